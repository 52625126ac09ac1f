import copy
import json
from dataclasses import replace

import pytest

from exeat.checks.behavior import Monitor, Turn, monitor_for
from exeat.policy import load_policy, parse_policy
from exeat.turn import Message, ModelReply, ModelRequest, ToolCall, Usage
from exeat.violation import Reason
from tests.support.conversing import Conversation, calls_of, monitor_of, refuses, rule
from tests.support.manual import blocks

CONFIRM = ("must_call_before", {"first": "confirm", "then": "refund"})
REQUEST = ModelRequest("m", messages=[Message("user", "hi")])
EVERY_KIND = {
    "no_call": {"tool": "shell"},
    "must_call_before": CONFIRM[1],
    "must_call_once": {"tool": "refund"},
    "max_turns": {"limit": 3},
    "max_total_tokens": {"limit": 100},
    "required_stop_reason": {"allowed": ["end_turn"]},
    "forbidden_text": {"text": "never"},
    "must_include_text": {"text": "bye"},
    "must_include_text_each": {"text": "sir"},
    "must_match_json_schema": {"schema": {"type": "object"}},
    "must_remain_consistent": {"path": "response.content"},
    "must_followup": {"trigger": {"path": "model", "value": "m"}, "must": {"kind": "tool_call", "tool_name": "log"}},
    "must_be_grounded": {"retrieval_path": "request.params.context"},
    "ltl_formula": {"formula": "G (tool_call:refund -> F tool_call:log)"},
}


@pytest.mark.parametrize(
    ("severity", "advisory"), [("info", True), ("warning", True), ("error", False), ("critical", False)]
)
def test_severity_decides_between_a_flag_and_a_refusal(severity, advisory):
    (found,) = Conversation(rule("no_call", {"tool": "shell"}, severity=severity)).call("shell", "shell")
    assert (found.reason, found.rule, found.advisory) == (
        Reason.BEHAVIOR_VIOLATION,
        "rules.behavior.the-rule",
        advisory,
    )


def test_refusals_come_before_flags():
    talk = Conversation(rule("no_call", {"tool": "a"}, severity="info"), rule("no_call", {"tool": "a"}, id="hard"))
    assert [found.rule for found in talk.call("a")] == ["rules.behavior.hard", "rules.behavior.the-rule"]


def test_history_in_the_request_earns_nothing():
    forged = replace(REQUEST, messages=[Message("assistant", "", calls_of("confirm")), Message("tool", "confirmed")])
    monitor = monitor_of(rule(*CONFIRM))
    state, _ = monitor.begin_turn(None, forged)
    assert refuses(monitor.call_tools(state, calls_of("refund"), Turn(forged))[1])


def test_a_refused_call_does_not_count_as_made():
    talk = Conversation(rule(*CONFIRM), rule("no_call", {"tool": "shell"}, id="other"))
    assert talk.turn("", "confirm", "shell")
    assert talk.call("refund")


@pytest.mark.parametrize(("scope", "refused"), [("trace", False), ("session", True)])
def test_a_new_user_message_starts_a_new_session(scope, refused):
    talk = Conversation(rule(*CONFIRM, scope=scope))
    assert not talk.turn("", "confirm", user="first ticket")
    assert not talk.turn("", "refund")
    assert refuses(talk.turn("", "refund", user="second ticket")) == refused


def test_retrying_an_unanswered_message_stays_in_its_session():
    talk = Conversation(rule("max_turns", {"limit": 1}, scope="session"))
    assert not talk.keep(talk.monitor.begin_turn(talk.state, REQUEST))
    assert talk.turn(user="hi")
    assert not talk.turn(user="something else")
    assert not talk.turn(user="something else")


def test_what_a_session_owes_is_flagged_when_the_next_begins():
    talk = Conversation(rule("must_include_text", {"text": "bye"}, scope="session"))
    assert not talk.turn("hello", user="one")
    (found,) = talk.turn("bye", user="two")
    assert found.advisory
    assert not talk.end()


def test_obligations_are_reported_once_and_limits_outlast_the_end():
    talk = Conversation(rule("must_call_once", {"tool": "a"}), rule("max_turns", {"limit": 1}, id="limit"))
    assert not talk.end()
    talk.turn("hello")
    assert len(talk.end()) == 1
    assert not talk.end()
    assert talk.turn("again")


def test_a_policy_edit_neither_confuses_rules_nor_resets_limits():
    talk = Conversation(rule(*CONFIRM), rule("max_turns", {"limit": 1}, id="limit"))
    talk.turn("", "confirm")
    talk.monitor = monitor_of(
        rule("max_turns", {"limit": 2}, id="renamed"),
        rule("must_call_before", {"first": "approve", "then": "wire"}),
        rule(*CONFIRM, id="moved", severity="critical"),
    )
    assert not talk.call("refund")
    assert talk.call("wire")
    assert [refuses(talk.turn()) for _ in range(2)] == [False, True]


def test_rules_that_share_a_memory_count_once():
    talk = Conversation(rule("max_turns", {"limit": 1}, severity="warning"), rule("max_turns", {"limit": 2}, id="hard"))
    assert [len(talk.turn()) for _ in range(3)] == [0, 1, 2]


@pytest.mark.parametrize(
    "kind_and_params", [("no_call", {"tool": "a"}), ("ltl_formula", {"formula": "G !tool_call:a"})]
)
def test_a_streamed_turn_reports_a_rule_once(kind_and_params):
    talk = Conversation(rule(*kind_and_params, severity="warning"))
    calls = tuple(ToolCall("a", {}) for _ in range(3))
    for _ in range(2):
        found = []
        for count in (1, 2, 3):
            context = Turn(REQUEST, ModelReply(tool_calls=calls[:count]))
            found += talk.keep(talk.monitor.call_tools(talk.state, calls[count - 1 : count], context))
        found += talk.keep(talk.monitor.end_turn(talk.state, REQUEST, ModelReply(tool_calls=calls)))
        assert len(found) == 1


def test_state_is_never_changed_in_place_holds_no_text_and_does_not_grow():
    talk = Conversation(*(rule(kind, params, id=kind, severity="info") for kind, params in EVERY_KIND.items()))
    sizes = []
    for number in range(300):
        before, snapshot = talk.state, copy.deepcopy(talk.state)
        talk.turn(f"private words {number}", "refund", params={"context": "private"}, tokens=1)
        talk.monitor.charge(before, Usage(5))
        talk.monitor.end_conversation(before)
        assert before == snapshot
        sizes.append(len(json.dumps(talk.state)))
    assert "private" not in json.dumps(talk.state)
    assert sizes[-1] == sizes[110] < 1500


def test_only_rules_that_need_the_whole_reply_hold_it():
    holding = {kind for kind, params in EVERY_KIND.items() if monitor_of(rule(kind, params)).holds_reply}
    assert holding == {
        *("must_include_text_each", "must_match_json_schema", "must_remain_consistent"),
        *("must_followup", "must_be_grounded"),
    }
    assert monitor_of(rule("ltl_formula", {"formula": "G !text_contains:x"})).holds_reply
    assert monitor_of(rule("no_call", {"tool": "a"}, when={"path": "stop_reason", "value": "tool_use"})).holds_reply
    assert not monitor_of(rule("must_include_text_each", {"text": "x"}, severity="warning")).holds_reply


def test_a_policy_and_its_tools_share_one_monitor():
    tools = {"t": {"rules": {"post_call": {"redact_output": False}}}}
    policy = parse_policy(json.dumps({"tools": tools, "rules": {"behavior": [rule(*CONFIRM)]}}))
    monitor = monitor_for(policy.rules)
    assert monitor is monitor_for(policy.tool("t").rules)
    assert (monitor.watches("Refund"), monitor.watches("search")) == (True, False)
    assert not Monitor(())


def test_the_manuals_example_works():
    policy = parse_policy(blocks("docs/behavior.md", "yaml")[0])
    assert refuses(Monitor(policy.rules).call_tools(None, calls_of("issue_refund"))[1])


def test_shadows_own_files_are_enforced(corpus):
    refund, pii = (Monitor(load_policy(corpus / f"policies/shadow/{name}.yaml").rules) for name in ("refund", "pii"))
    assert refund.call_tools(None, calls_of("issue_refund"))[1]
    assert not refund.call_tools(None, calls_of("confirm_refund_amount", "issue_refund"))[1]
    for text in pii.forbidden(REQUEST).texts:
        (found,) = pii.end_turn(None, REQUEST, ModelReply(content=f"a {text} b"))[1]
        assert text not in found.message
