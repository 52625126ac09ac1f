"""What could get a bad event past `on_violation: log`. The parity table has the rule itself, through every door."""

import json

import pytest

from exeat.errors import PolicyValidationError
from exeat.policy import parse_policy
from tests.support.governing import ask, http_tool, policy, reason

PAY = json.dumps({"event_type": "ExecutePayment"})
EXEMPT = {"secret_detection": False, "pii_redaction": False, "inspection": {"uninspectable": "allow"}}


@pytest.mark.parametrize("mandatory", [True, False])
async def test_fail_closed_neither_an_unreadable_message_nor_a_tools_own_rules_lift_it(proxied, upstream, mandatory):
    tools = http_tool("bus", rules=EXEMPT) | http_tool("queue", api="mcp")
    events = {"forbidden_commands": ["ExecutePayment"], "mandatory": mandatory}
    proxy = await proxied(policy({"on_violation": "log", "tools": tools}, events=events, denied_tools=["bus"]))

    async def post(host, body, **headers):
        headers = {"content-type": "application/json", **headers}
        return reason(await proxy.client.post(f"https://{host}.test/", content=body, headers=headers))

    assert await post("bus", '{"event_type": "Scored"}') is None
    said = [
        await post("bus", PAY),
        await post("bus", PAY, **{"content-encoding": "odd"}),
        await post("queue", PAY[:-1]),
    ]
    assert len(upstream.requests) == (1 if mandatory else 4)
    upstream.reply = {"choices": [{"message": {"tool_calls": "send"}}]}
    said.append(reason(await ask(proxy)))
    refusals = ["event_violation", "unsupported_encoding", "malformed_request", "upstream_error"]
    assert said == (refusals if mandatory else [None] * 4)


@pytest.mark.parametrize("override", ["false", "{mandatory: false}"])
def test_a_tool_cannot_write_the_section(override):
    with pytest.raises(PolicyValidationError, match=r"tools\.bus\.rules\.events: this applies to the whole agent"):
        parse_policy(f"rules: {{events: {{mandatory: true}}}}\ntools: {{bus: {{rules: {{events: {override}}}}}}}")
