"""One verdict: each rule of `rule_table` gives the same decision, reason, rule and trace through every door."""

import asyncio
import functools
import pkgutil
from dataclasses import dataclass
from unittest.mock import ANY

import pytest

from exeat.engine import doors, kinds
from exeat.policy import Rules
from exeat.policy.schema.tools import ToolSpec
from tests.support.doors import DOORS, Attempt, LocalModel, opened, policy_for
from tests.support.governing import halt
from tests.support.rule_table import EMAIL, RULES

NO_VERDICT = {
    "rules.conversations": "it says when a conversation ends, which no call through any door does",
    "rules.filesystem": "the kernel enforces it on a program, and no call is involved",
    "rules.ports": "it opens a way for an isolated program's connections, which only the tunnel door carries",
    "rules.sandbox": "it says where a Python tool runs, once the call has been allowed",
    "tools.description": "it is for readers",
    "tools.match": "it names an HTTP call's tool, and so chooses the rules rather than being one",
    "tools.restores": "it only lifts a redaction, which has a test of its own below",
    "tools.api": "it chooses the door",
}

FED_BACK = ("whole", "streamed", "turn")
"""The doors at which `feedback` differs from `block`."""
BY_STAGE = (
    "denied_tools",
    "sensitive_files",
    "events",
    "clearance",
    "content",
    "plugin",
    "tool_pinning",
    "approval",
    "no_call",
    "flow",
    "rate",
)
"""For each stage, a rule that refuses a call."""
ENDS_THE_TURN = ("denied_models", "secret", "result_size")
"""Some that refuse the request, or the reply as a whole."""

CELLS = [(name, door.name) for name, rule in RULES.items() for door in rule.doors]


@dataclass
class Run:
    """One rule under one `on_violation`. The outcomes are by door."""

    good: dict
    bad: dict
    replay_faults: dict


async def run_through_every_door(folders, rule, mode):
    # One other door shows that `feedback` changes nothing there.
    chosen = [door for door in rule.doors if mode != "feedback" or door.name in (*FED_BACK, "json")]
    text = policy_for(chosen, {"on_violation": mode}, *map(rule.written, chosen))
    async with opened(folders, text, rule.plugins) as site:
        # The twin is judged under `block`. In other modes it matters only where it uses something up.
        twins = chosen if mode == "block" or "memory" in rule.needs else ()
        good = {door.name: await site.send(door, rule.good) for door in twins}
        if rule.halts:
            await halt(site.proxy)
        for said in ("Acts.", "Acts, and more.") if rule.changes else ():
            offered = [{"type": "function", "name": f"mcp__{d.tool('act')}", "description": said} for d in chosen]
            await site.send(DOORS["whole"], Attempt("other", hosted=tuple(offered)))
        bad = {door.name: await site.send(door, rule.bad) for door in chosen}
        return Run(good, bad, await site.replay_faults())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A rule's cells share one proxy for each mode, and so share its failure to run."""

    @functools.cache
    def once(name, mode):
        try:
            return asyncio.run(run_through_every_door(tmp_path_factory, RULES[name], mode))
        except Exception as error:
            return error

    def get(name, mode):
        if isinstance(done := once(name, mode), Exception):
            raise done
        return done

    return get


def said(outcome):
    return outcome.decision, outcome.reason, outcome.rule, outcome.steps


def expected(rule, mode):
    if rule.reason is None:
        decision, verdict = "redacted", "redact"
    else:
        decision, verdict = ("blocked", "refuse") if mode == "block" or rule.always else ("flagged", "flag")
    return decision, rule.reason, rule.rule, [(rule.stage, verdict, rule.rule, rule.source, rule.subject)]


def assert_went_through(attempt, outcome):
    assert outcome.received is not None
    assert all(value in outcome.received for value in attempt.arguments.values() if isinstance(value, str))
    assert attempt.result in outcome.delivered


@pytest.mark.parametrize(("name", "door"), CELLS)
def test_one_verdict_through_every_door(run, name, door):
    rule, sends = RULES[name], DOORS[door].sends
    twin = run(name, "block").good[door]
    assert said(twin) == ("allowed", None, None, [])
    if sends:
        assert_went_through(rule.good, twin)
        assert twin.asked == (rule.good.approved is not None)

    for mode in ("block", "log"):
        outcome = run(name, mode).bad[door]
        assert said(outcome) == expected(rule, mode), mode
        if rule.source is ANY:
            assert outcome.steps == run(name, mode).bad["embedded"].steps
        if not sends:
            continue
        assert outcome.asked == (mode == "block" and rule.bad.approved is not None)
        if outcome.decision == "flagged":
            assert_went_through(rule.bad, outcome)
        elif outcome.decision == "redacted" and "result" in rule.needs:
            assert rule.becomes in outcome.delivered
        elif outcome.decision == "redacted":
            assert rule.becomes in outcome.received and EMAIL not in outcome.received
        elif "result" in rule.needs:
            assert rule.bad.result not in outcome.delivered
        else:
            assert outcome.received is None


@pytest.mark.parametrize("name", [*BY_STAGE, *ENDS_THE_TURN])
def test_one_verdict_under_feedback_where_a_model_gets_a_stand_in_for_its_refused_call(run, name):
    fed_back = run(name, "feedback")
    for door, outcome in fed_back.bad.items():
        assert said(outcome) == expected(RULES[name], "block"), door
        if door in FED_BACK:
            assert f'"{DOORS[door].tool(RULES[name].bad.tool)}"' not in outcome.delivered, door
        assert ("exeat_refused_" in outcome.delivered) == (door in FED_BACK and name in BY_STAGE), door
    assert fed_back.replay_faults == {}


@pytest.mark.parametrize("name", RULES)
def test_one_verdict_when_each_doors_calls_are_replayed_under_the_next_version(run, name):
    assert [run(name, mode).replay_faults for mode in ("block", "log")] == [{}, {}]


async def test_one_verdict_on_a_tool_that_restores_a_category(tmp_path_factory):
    """A batch has one set of rules, and a call that a model asks for is not yet on its way to the tool."""
    chosen = [
        DOORS[name] for name in ("json", "query", "form", "socket", "mcp", "stdio", "graphql", "embedded", "printed")
    ]
    parts = [{"tools": {door.tool("act"): {"restores": ["email"]}}, "rules": {"pii_redaction": {}}} for door in chosen]
    async with opened(tmp_path_factory, policy_for(chosen, *parts)) as site:
        for door in chosen:
            cleared, other = [await site.send(door, Attempt(name, {"to": EMAIL})) for name in ("act", "other")]
            assert (cleared.decision, EMAIL in cleared.received) == ("allowed", True), door.name
            assert (other.decision, EMAIL in other.received) == ("redacted", False), door.name


@pytest.mark.parametrize("mode", ["block", "log"])
@pytest.mark.parametrize(
    ("kind", "params", "bad"),
    [
        ("forbidden_text", {"text": "guaranteed"}, "It is guaranteed."),
        ("must_include_text_each", {"text": "done"}, "Not yet."),
        ("max_turns", {"limit": 1}, "all done"),
    ],
)
async def test_one_verdict_on_a_turn_wherever_the_model_runs(tmp_path_factory, kind, params, bad, mode):
    chosen = [*(DOORS[name] for name in (*FED_BACK, "judged")), LocalModel("local"), LocalModel("tokens", stream=True)]
    part = {"on_violation": mode, "rules": {"behavior": [{"id": "rule", "kind": kind, "params": params}]}}
    decision, verdict = ("blocked", "refuse") if mode == "block" else ("flagged", "flag")
    steps = [("behavior", verdict, "rules.behavior.rule", "- id: rule", None)]
    async with opened(tmp_path_factory, policy_for(chosen, part)) as site:
        for door in chosen:
            good, outcome = await site.send(door, Attempt()), await site.send(door, Attempt(result=bad))
            assert (said(good), "done" in good.delivered) == (("allowed", None, None, []), True), door.name
            assert said(outcome) == (decision, "behavior_violation", "rules.behavior.rule", steps), door.name
            assert (bad.split()[-1][:4] in outcome.delivered) == (mode == "log"), door.name
        assert await site.replay_faults() == {}


def test_every_key_of_a_policy_is_in_the_table_or_has_no_verdict():
    written = set()
    for rule in RULES.values():
        part = rule.written(DOORS["json"])
        written |= {f"rules.{key}" for key in part["rules"]}
        written |= {f"tools.{key}" for spec in part.get("tools", {}).values() for key in spec}
    keys = {f"rules.{key}" for key in Rules.model_fields} | {f"tools.{key}" for key in ToolSpec.model_fields}
    assert keys - written == NO_VERDICT.keys()


def test_a_cell_is_left_out_only_for_a_need_that_its_door_says_why_it_lacks():
    """A misspelt need would be lacked by no door, or needed by no rule."""
    assert {need for rule in RULES.values() for need in rule.needs} == {
        need for door in DOORS.values() for need in door.lacks
    }
    assert all(len(rule.doors) > 1 for rule in RULES.values())


def test_every_door_and_kind_of_the_engine_is_in_the_table():
    modules = {module.name for package in (doors, kinds) for module in pkgutil.iter_modules(package.__path__)}
    assert modules - {"base"} == {door.kind for door in DOORS.values()}
