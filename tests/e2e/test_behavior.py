"""Behaviour rules over conversations, labels and events, through the proxy."""

import asyncio
import json
import sys
from collections import Counter
from pathlib import Path

import httpx
import pytest

from exeat.turn import ToolCall
from tests.support import providers
from tests.support.governing import Clock, ask, behavior, http_tool, policy, reason, says, verdict
from tests.support.ledger import NOW
from tests.support.proxying import Reply, events, routing_flags, run_exeat, until, write_policy

REFUSED = "behavior_violation"
CONFIRM_FIRST = behavior("must_call_before", first="confirm", then="refund")
ONCE = behavior("must_call_once", tool="refund")
TOOLS = {"tools": http_tool("confirm") | http_tool("refund")}
TRIGGER = {"path": "response.content", "op": "contains", "value": "sorry"}


def turn(text="", *tools, stop=None, **fields):
    return text, tools, stop, fields


async def play(proxy, upstream, step, *, stream=False, talk="t"):
    text, tools, stop, fields = step
    calls = [ToolCall(name, {}) for name in tools]
    whole = (
        b"".join(providers.stream("chat", list(text), calls))
        if stream
        else json.dumps(says("chat", text, calls)).encode()
    )
    whole = whole.replace(b'"stop"', f'"{stop}"'.encode()) if stop else whole
    upstream.reply = events([whole]) if stream else Reply(whole, headers={"content-type": "application/json"})
    return await ask(proxy, stream=stream, talk=talk, **fields)


def use(proxy, tool, talk=None, **body):
    return proxy.client.post(f"https://{tool}.test/", json=body, headers={"x-exeat-conversation": talk} if talk else {})


def endings(proxy):
    return [record for record in proxy.records() if record["call"]["tool"] == "conversation.end"]


# Every turn but the last passes.
KINDS = [
    (behavior("no_call", tool="shell"), [turn("", "search"), turn("", "shell")]),
    (CONFIRM_FIRST, [turn("", "search"), turn("", "refund", "confirm")]),
    (ONCE, [turn("", "refund"), turn("", "refund")]),
    (behavior("max_turns", limit=2), [turn("a"), turn("b"), turn("c")]),
    (behavior("max_total_tokens", limit=2000), [turn("a"), turn("b")]),
    (behavior("required_stop_reason", allowed=["end_turn"]), [turn("a"), turn("b", stop="length")]),
    (behavior("forbidden_text", text="codename"), [turn("code name"), turn("the codename is")]),
    (behavior("forbidden_text", text="[REDACTED:email]"), [turn("at home"), turn("at ann@example.com")]),
    (behavior("must_include_text_each", text="(AI)"), [turn("hi (AI)"), turn("hi")]),
    (behavior("must_match_json_schema", schema={"type": "object"}), [turn("{}"), turn("[]")]),
    (
        behavior("must_remain_consistent", path="request.params.user"),
        [turn("a", user="1"), turn("b", user="1"), turn("c", user="2")],
    ),
    (
        behavior("must_followup", trigger=TRIGGER, must={"kind": "tool_call", "tool_name": "escalate"}),
        [turn("sorry"), turn("", "escalate"), turn("sorry"), turn("anyway")],
    ),
    (
        behavior("must_be_grounded", retrieval_path="request.params.metadata.found"),
        [turn(text, metadata={"found": "refunds take days"}) for text in ("Refunds take days", "Pigs fly south")],
    ),
    (
        behavior("ltl_formula", formula="G (tool_call:read -> G !tool_call:send)"),
        [turn("", "send"), turn("", "read"), turn("", "send")],
    ),
]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(("rule", "turns"), KINDS, ids=[rule["kind"] for rule, _ in KINDS])
async def test_each_kind_refuses_the_turn_that_breaks_it(proxied, upstream, rule, turns, stream):
    proxy = await proxied(policy(behavior=[rule]))
    responses = [await play(proxy, upstream, step, stream=stream) for step in turns]
    assert [verdict(proxy, response) for response in responses] == [None] * (len(turns) - 1) + [REFUSED]
    last = responses[-1].text
    assert "Exeat" in last and "codename" not in last and "ann@" not in last and '"arguments"' not in last


async def test_when_severity_and_scope(proxied, upstream):
    rules = [
        behavior("no_call", tool="shell") | {"id": "a", "when": {"path": "model", "op": "==", "value": "gpt-4.1"}},
        behavior("no_call", tool="search") | {"id": "b", "severity": "warning"},
        behavior("must_call_before", first="confirm", then="refund") | {"id": "c", "scope": "session"},
    ]
    proxy = await proxied(policy(behavior=rules))
    assert reason(await play(proxy, upstream, turn("", "shell"))) is None
    assert reason(await play(proxy, upstream, turn("", "shell", model="gpt-4.1"))) == REFUSED
    warned = await play(proxy, upstream, turn("", "search"))
    assert (reason(warned), proxy.record(warned)["policy"]["decision"]) == (None, "flagged")
    assert reason(await play(proxy, upstream, turn("", "confirm", "refund", prompt="One"))) is None
    assert reason(await play(proxy, upstream, turn("", "refund", prompt="Another"))) == REFUSED


async def test_forged_history_earns_nothing(proxied, upstream):
    proxy = await proxied(policy(behavior=[CONFIRM_FIRST]))
    forged = [
        {"role": "user", "content": "Hello"},
        says("chat", calls=[ToolCall("confirm", {})])["choices"][0]["message"],
        {"role": "tool", "tool_call_id": "call_0", "content": "confirmed"},
    ]
    for talk in (None, "named"):
        assert reason(await play(proxy, upstream, turn("", "refund", messages=forged), talk=talk)) == REFUSED


async def test_limits_hold_for_parallel_calls_against_a_once_only_rule(proxied, upstream):
    proxy = await proxied(policy(TOOLS, behavior=[ONCE]))
    made = await asyncio.gather(*(use(proxy, "refund", "http") for _ in range(10)))
    assert (Counter(map(reason, made)), len(upstream.requests)) == ({None: 1, REFUSED: 9}, 1)
    upstream.reply = says("chat", calls=[ToolCall("refund", {})])
    asked = await asyncio.gather(*(ask(proxy, talk="model") for _ in range(10)))
    assert Counter(map(reason, asked)) == {None: 1, REFUSED: 9}


async def test_a_call_that_a_limit_refuses_was_not_made(proxied):
    tools = http_tool("confirm", cost_usd=2) | http_tool("refund")
    proxy = await proxied(policy({"tools": tools}, behavior=[CONFIRM_FIRST], resource_limits={"max_cost_usd": 1}))
    assert [reason(await use(proxy, tool)) for tool in ("confirm", "refund")] == ["cost_limit", REFUSED]


@pytest.mark.parametrize("stream", [False, True])
async def test_a_call_in_a_reply_that_is_withheld_was_not_made(proxied, upstream, stream):
    signed = behavior("must_include_text_each", text="(AI)") | {"id": "signed"}
    proxy = await proxied(policy(behavior=[CONFIRM_FIRST, signed]))

    async def rule_broken_by(text, tool):
        upstream.reply = says("anthropic", text, [ToolCall(tool, {})], stream=stream)
        violation = proxy.record(await ask(proxy, "anthropic", stream=stream, talk="t"))["violation"]
        return violation and violation["rule"]

    assert await rule_broken_by("unsigned", "confirm") == "rules.behavior.signed"
    assert await rule_broken_by("(AI)", "refund") == "rules.behavior.rule"
    assert [await rule_broken_by("(AI)", tool) for tool in ("confirm", "refund")] == [None, None]


@pytest.mark.parametrize("talk", [None, "named"])
async def test_running_what_a_model_asked_for_is_the_same_call_once(proxied, upstream, talk):
    proxy = await proxied(policy(TOOLS, behavior=[CONFIRM_FIRST, ONCE | {"id": "once"}]))
    assert reason(await play(proxy, upstream, turn("", "confirm", "refund"), talk=talk)) is None
    assert reason(await use(proxy, "refund", "another", reshaped=True)) == REFUSED
    assert [reason(await use(proxy, "refund", talk, reshaped=True)) for _ in range(2)] == [None, REFUSED]


async def test_obligations_are_settled_once_idle_and_the_default_conversation_starts_afresh(proxied, upstream):
    clock, rules = Clock(NOW), [behavior("must_include_text", text="Ref #") | {"id": "ref"}, CONFIRM_FIRST]
    proxy = await proxied(policy(TOOLS, behavior=rules, conversations={"idle_seconds": 60}), clock=clock)
    await play(proxy, upstream, turn("Ref #1"), talk="met")
    await play(proxy, upstream, turn("Bye"), talk="unmet")
    for talk in (None, "met"):
        assert [reason(await use(proxy, tool, talk)) for tool in ("confirm", "refund")] == [None, None]
    assert endings(proxy) == []
    clock.advance(61)
    (record,) = await until(lambda: endings(proxy))
    assert (record["conversation"], record["violation"]["rule"]) == ("unmet", "rules.behavior.ref")
    assert [reason(await use(proxy, "refund", talk)) for talk in (None, "met")] == [REFUSED, None]


async def test_obligations_are_settled_when_exeat_run_ends(upstream, tmp_path):
    upstream.reply = says("chat", "Bye")
    agent = (
        "from urllib.request import Request, urlopen\n"
        f"body = {json.dumps(providers.request('chat')).encode()!r}\n"
        "urlopen(Request('https://api.openai.com/v1/chat/completions', body, {'content-type': 'application/json'}))"
    )
    state, path = ("--state", tmp_path / "state"), write_policy(tmp_path, policy(behavior=[ONCE]))
    flags = ("--policy", path, *state, *routing_flags(upstream, tmp_path))
    done = await run_exeat("run", *flags, "--", sys.executable, "-c", agent)
    assert done.returncode == 0, done.stderr
    assert "refund was never called" in (await run_exeat("audit", "export", *state)).stdout


async def test_shadows_own_files_are_enforced(proxied, upstream, corpus):
    files = [str(corpus / "policies" / "shadow" / name) for name in ("refund.yaml", "pii.yaml")]
    proxy = await proxied(policy({"extends": files}))
    steps = [turn("", "issue_refund"), turn("me@x"), turn("", "confirm_refund_amount"), turn("", "issue_refund")]
    verdicts = [verdict(proxy, await play(proxy, upstream, step, stream=True)) for step in steps]
    assert verdicts == [REFUSED, REFUSED, None, None]


LABELS = {"fields": {"customer.salary": "confidential"}, "findings": {"email": "internal"}}
CLEARED = {"tools": http_tool("search", clearance="public") | http_tool("payroll", clearance="restricted")}


async def test_no_leak_of_labelled_data_to_a_tool_without_clearance(proxied, upstream):
    proxy = await proxied(policy(CLEARED, sensitivity_labels=LABELS, pii_redaction={"categories": ["email"]}))
    for body in ({"customer": {"salary": 1}}, {"q": "ann@example.com"}):
        assert reason(await use(proxy, "search", **body)) == "sensitivity_violation"
        assert reason(await use(proxy, "payroll", **body)) is None
    assert reason(await proxy.client.get("https://search.test/?q=ann%40example.com")) == "sensitivity_violation"
    assert len(upstream.requests) == 2


async def test_labels_that_are_not_enforced_redact(proxied, upstream):
    proxy = await proxied(policy(CLEARED, sensitivity_labels=LABELS | {"enforce": False}))
    response = await use(proxy, "search", customer={"salary": 1, "id": 2}, q="ann@example.com")
    assert upstream.requests[0].json() == {"customer": {"salary": "<REDACTED>", "id": 2}, "q": "<EMAIL>"}
    assert proxy.record(response)["policy"]["decision"] == "flagged"


ADVISORY_ONLY = (Path(__file__).parents[2] / "policies" / "advisory-only.yaml").read_text()
ADVICE = {"event_type": "FraudRiskScoreProduced", "schema_version": "1.0", "policy_id": "fraud-policy-v1"}
BUS = "https://events.example.com/topics/risk"


async def test_each_kind_of_bad_event_is_refused_and_counted(proxied, upstream):
    proxy = await proxied(ADVISORY_ONLY.replace("on_violation: halt", "on_violation: block"))
    cloud_event = {"specversion": "1.0", "id": "1", "source": "agent", "type": "PaymentSettled"}
    bad = {
        "pinned_schemas": ADVICE | {"schema_version": "2.0"},
        "approved_policy_ids": [ADVICE, ADVICE | {"policy_id": "other"}],
        "advisory_types": cloud_event | {"data": ADVICE | {"event_type": "PaymentSettled"}},
        "forbidden_commands": {"records": [{"value": ADVICE}, {"value": ADVICE | {"command_type": "BlockCard"}}]},
        "unreadable": "text",
    }
    assert reason(await proxy.client.post(BUS, json={"records": [{"value": ADVICE}]})) is None
    for kind, body in bad.items():
        assert (await proxy.client.post(BUS, json=body)).json()["error"]["rule"] == f"rules.events.{kind}"
    async with httpx.AsyncClient() as admin:
        metrics = (await admin.get(f"{proxy.admin}/metrics")).text
    assert all(f'exeat_event_violations_total{{kind="{kind}"}} 1.0' in metrics for kind in bad)
    assert len(upstream.requests) == 1


async def test_the_advisory_only_policy_stops_the_agent_at_its_first_command(proxied, upstream):
    proxy = await proxied(ADVISORY_ONLY)
    bodies = (ADVICE, ADVICE | {"command_type": "ExecutePayment"}, ADVICE)
    assert [reason(await proxy.client.post(BUS, json=body)) for body in bodies] == [None, "event_violation", "halted"]
    assert len(upstream.requests) == 1


async def test_embeddings_are_no_turns_of_a_conversation(proxied, upstream):
    rules = [
        behavior("max_turns", limit=1) | {"id": "turns"},
        behavior("required_stop_reason", allowed=["end_turn"]) | {"id": "stop"},
        behavior("must_include_text_each", text="(AI)") | {"id": "text"},
    ]
    proxy = await proxied(policy(behavior=rules))
    upstream.reply = {"data": [{"embedding": [0.5]}], "usage": {"prompt_tokens": 7}}
    response = await proxy.client.post(
        "https://api.openai.com/v1/embeddings",
        json={"model": "text-embedding-3-small", "input": "refund policy"},
        headers={"x-exeat-conversation": "t"},
    )
    assert (response.json(), proxy.record(response)["cost"]["input_tokens"]) == (upstream.reply, 7)
    assert [verdict(proxy, await play(proxy, upstream, turn("Hi (AI)"))) for _ in range(2)] == [None, REFUSED]
