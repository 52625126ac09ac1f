"""A policy that would refuse a model's tool call also withholds one that cannot be read, key by key."""

import asyncio
import json

import pytest

from exeat.policy import Rules
from exeat.policy.schema.tools import ToolSpec
from exeat.turn import ToolCall
from tests.support.governing import ask, behavior, decide, policy, reason, says, waiting

ARGUMENTS = {"path": "../../etc/.env", "event_type": "Paid", "amount": 5, "to": "ann@example.com"}
UNREADABLE = {"choices": [{"message": {"tool_calls": "send"}}]}

# Each of these refuses two calls of `send` with the arguments above.
JUDGING_RULES = {
    "allowed_tools": [],
    "denied_tools": ["send"],
    "rate_limits": {"per_tool": {"send": {"max_calls": 1}}},
    "behavior": [behavior("no_call", tool="send")],
    "events": {"advisory_types": ["Scored"]},
    "content_rules": {"block_patterns": [{"name": "path_traversal"}]},
    "flow": {"action": "block"},
    "sensitive_files": {},
    "sensitivity_labels": {"fields": {"amount": "restricted"}},
}
JUDGING_TOOL_KEYS = {
    "approval": "required",
    "arguments": [{"path": "amount", "op": "<", "value": 1}],
    "rules": {"sensitive_files": {}},
}
# These are as strict as they can be while the model's own request still passes.
OTHER_RULES = {
    "allowed_models": ["gpt-4o"],
    "denied_models": ["send"],
    "default_strategy": "mask",
    "pii_redaction": {},
    "secret_detection": {"action": "block"},
    "inspection": {"uninspectable": "block"},
    "resource_limits": {"budgets": [{"tool": "send", "max_cost_usd": 0}]},
    "post_call": {"max_output_size_bytes": 10_000},
    "conversations": {"idle_seconds": 1},
    "approvals": {"timeout_seconds": 0.01},
    "sandbox": {},
    "filesystem": {"writable": ["."]},
    "ports": {"host": [5432]},
    "provider_tools": {},
}
OTHER_TOOL_KEYS = {
    "description": "Sends.",
    "api": "mcp",
    "cost_usd": 1,
    "clearance": "public",
    "restores": ["email"],
    "flow": ["sink"],
}


def test_every_key_of_a_policy_is_tried_here():
    assert {*JUDGING_RULES, *OTHER_RULES, "network", "tool_pinning"} == Rules.model_fields.keys()
    assert {*JUDGING_TOOL_KEYS, *OTHER_TOOL_KEYS, "match"} == ToolSpec.model_fields.keys()


async def is_refused(proxy, upstream):
    """For a readable reply, and for an unreadable one."""
    verdicts = []
    for upstream.reply in (says("chat", "", [ToolCall("send", ARGUMENTS)] * 2), UNREADABLE):
        verdicts.append(reason(await ask(proxy)) is not None)
    assert len(upstream.requests) == 2
    return verdicts


@pytest.mark.parametrize("key", [*JUDGING_RULES, *JUDGING_TOOL_KEYS])
async def test_fail_closed_a_key_that_refuses_a_call_withholds_an_unreadable_one(proxied, upstream, key):
    rules, spec = ({key: JUDGING_RULES[key]}, {}) if key in JUDGING_RULES else ({}, {key: JUDGING_TOOL_KEYS[key]})
    tools = {"send": spec, "http:api.openai.com": {"flow": ["untrusted", "private"]}}
    proxy = await proxied(policy({"tools": tools}, approvals=OTHER_RULES["approvals"], **rules))
    assert await is_refused(proxy, upstream) == [True, True]


async def test_fail_closed_tool_pinning_withholds_an_unreadable_call_which_could_be_of_a_changed_tool(
    proxied, upstream
):
    assert await is_refused(await proxied(policy(tool_pinning={})), upstream) == [False, True]


async def test_the_other_keys_refuse_neither(proxied, upstream):
    proxy = await proxied(policy({"tools": {"send": OTHER_TOOL_KEYS}}, **OTHER_RULES))
    assert await is_refused(proxy, upstream) == [False, False]


async def test_no_leak_to_an_approver_of_what_the_tools_own_rules_redact(proxied, upstream):
    proxy = await proxied(policy({"tools": {"send": {"approval": "required", "rules": {"pii_redaction": {}}}}}))
    upstream.reply = says("chat", "", [ToolCall("send", {"to": "ann@example.com", "note": "Zoë \ud800"})])
    asking = asyncio.create_task(ask(proxy))
    (approval,) = await waiting(proxy)
    await decide(proxy, approval, True)
    assert json.loads(approval.request.removeprefix("send")) == {"to": "<EMAIL>", "note": "Zoë \ud800"}
    assert reason(await asking) is None
