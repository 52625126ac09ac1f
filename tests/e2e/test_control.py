"""People in control: approvals and halts."""

import asyncio
import json

import httpx
import pytest

from exeat.engine import approval
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.governing import (
    Stall,
    ask,
    behavior,
    decide,
    halt,
    http_tool,
    policy,
    reason,
    recorded,
    says,
    standing,
    url,
    usd,
    verdict,
    waiting,
    waiting_now,
)
from tests.support.model_streams import sdk_read
from tests.support.proxying import until

PAY = {"tools": http_tool("pay", approval="required")}


def pay(proxy, **body):
    return asyncio.create_task(proxy.client.post("https://pay.test/", json=body))


async def test_an_operator_sees_the_redacted_request_and_approves_it(proxied, upstream):
    proxy = await proxied(policy(PAY, pii_redaction={"categories": ["email"]}))
    call = pay(proxy, to="ann@example.com", amount=12)
    await waiting(proxy)
    (shown,) = json.loads((await proxy.command("approvals", "--json")).stdout)
    assert "POST https://pay.test/" in shown["request"] and "ann@" not in shown["request"]
    assert upstream.requests == []
    assert (await proxy.command("approvals", "approve", shown["id"])).returncode == 0
    assert (await call).headers["x-exeat-id"] == shown["id"]
    assert shown["request"].endswith(upstream.requests[0].body.decode())
    assert [record["call"]["tool"] for record in proxy.records()] == ["approval.approve", "pay"]


async def test_a_large_request_is_summarised_and_goes_on_whole(proxied, upstream):
    proxy = await proxied(policy(PAY))
    call = pay(proxy, first="word " * 150_000, amount=12, last="text " * 150_000)
    (question,) = await waiting(proxy)
    assert len(question.request) < 3000 and '"amount":12' in question.request
    assert "parts are left out" in question.why
    await decide(proxy, question, True)
    assert ((await call).status_code, len(upstream.requests[0].json()["last"])) == (200, 750_000)


async def test_an_approval_covers_one_request_and_not_its_twin(proxied, upstream):
    proxy = await proxied(policy(PAY))
    calls = [pay(proxy, amount=12) for _ in range(2)]
    first, second = await waiting(proxy, 2)
    await decide(proxy, first, True)
    await until(lambda: any(call.done() for call in calls))
    assert (waiting_now(proxy), await decide(proxy, first, True)) == ([second], False)
    await decide(proxy, second, False)
    answers = {response.headers["x-exeat-id"]: reason(response) for response in await asyncio.gather(*calls)}
    assert (answers, len(upstream.requests)) == ({first.id: None, second.id: "approval_denied"}, 1)


async def test_fail_closed_a_timeout_denies(proxied, upstream):
    proxy = await proxied(policy(PAY, approvals={"timeout_seconds": 0.1}))
    response = await pay(proxy)
    assert (response.status_code, reason(response), upstream.requests) == (403, "approval_denied", [])
    assert [record["call"]["tool"] for record in proxy.records()] == ["approval.expire", "pay"]


async def test_a_client_that_leaves_takes_its_question_with_it(proxied, upstream):
    proxy = await proxied(policy(PAY))
    call = pay(proxy)
    (question,) = await waiting(proxy)
    call.cancel()
    (record,) = await recorded(proxy)
    assert (record["outcome"], waiting_now(proxy), await decide(proxy, question, True)) == ("aborted", [], False)
    assert upstream.requests == []


async def test_only_so_many_calls_may_wait(proxied, monkeypatch):
    monkeypatch.setattr(approval, "MAX_WAITING", 3)
    proxy = await proxied(policy(PAY))
    calls = [pay(proxy) for _ in range(5)]
    await until(lambda: sum(call.done() for call in calls) == 2)
    for question in await waiting(proxy, 3):
        await decide(proxy, question, True)
    assert sorted(response.status_code for response in await asyncio.gather(*calls)) == [200, 200, 200, 429, 429]


@pytest.mark.parametrize("approve", [True, False])
async def test_a_call_in_a_models_stream_waits_while_its_text_flows(proxied, upstream, approve):
    proxy = await proxied(policy(PAY))
    upstream.reply = says("anthropic", "Paying", [ToolCall("pay", {"amount": 12})], stream=True)
    body = providers.request("anthropic", stream=True)
    async with proxy.client.stream("POST", url("anthropic"), json=body) as response:
        pieces, received = response.aiter_bytes(), b""
        while b"Paying" not in received:
            received += await anext(pieces)
        (question,) = await waiting(proxy)
        assert b"tool_use" not in received and '"amount": 12' in question.request
        await decide(proxy, question, approve)
        received += b"".join([piece async for piece in pieces])
    record = proxy.record(response)
    assert (record["cost"]["output_tokens"], record["timing"]["overhead_us"] >= 0) == (100, True)
    if approve:
        assert [call.arguments for call in sdk_read("anthropic", received).calls] == [{"amount": 12}]
    else:
        assert b"tool_use" not in received and verdict(proxy, response) == "approval_denied"


async def test_approving_a_models_call_does_not_approve_a_url_that_nobody_saw(proxied, upstream):
    proxy = await proxied(policy(PAY))
    upstream.reply = says("chat", calls=[ToolCall("pay", {"amount": 12})])
    asking = asyncio.create_task(ask(proxy))
    await decide(proxy, *await waiting(proxy), True)
    assert reason(await asking) is None
    call = asyncio.create_task(proxy.client.post("https://pay.test/?account=other", json={"amount": 12}))
    await decide(proxy, *await waiting(proxy), False)
    assert reason(await call) == "approval_denied"


async def test_nobody_is_asked_about_a_models_call_that_a_rule_refuses(proxied, upstream):
    rule = behavior("must_call_before", first="confirm", then="pay")
    proxy = await proxied(policy(PAY, behavior=[rule], approvals={"timeout_seconds": 1}))
    upstream.reply = says("chat", calls=[ToolCall("pay", {})])
    assert reason(await ask(proxy)) == "behavior_violation"


async def test_a_halt_cuts_streams_and_held_calls_and_lasts_until_resumed(proxied, upstream):
    proxy = await proxied(policy(PAY))
    upstream.reply = Stall().stream(providers.stream("chat", ["Hel", "lo"])[:3])
    model, plain = (
        asyncio.create_task(ask(proxy, stream=True)),
        asyncio.create_task(proxy.client.get("https://a.test/")),
    )
    held = pay(proxy)
    await waiting(proxy)
    await until(lambda: len(upstream.requests) == 2)
    assert (await proxy.command("halt", "default")).returncode == 0

    assert reason(await held) == "halted" and waiting_now(proxy) == []
    assert '"code":"halted"' in (await model).text and usd(proxy.record(await model)) > 0
    with pytest.raises(httpx.TransportError):
        await plain
    await until(lambda: all(seen.disconnected.is_set() for seen in upstream.requests))
    assert [record["violation"]["reason"] for record in await recorded(proxy, 3)] == ["halted"] * 3
    assert standing(proxy).in_flight == 0

    await proxy.stop()
    proxy, upstream.reply = await proxied(policy({"on_violation": "log"})), "ok"
    assert reason(await proxy.client.get("https://a.test/")) == "halted"
    assert (await proxy.command("resume")).returncode == 0
    assert reason(await proxy.client.get("https://a.test/")) is None
    assert [record["call"]["tool"] for record in proxy.records() if record["call"]["kind"] == "admin"] == [
        "halt",
        "resume",
    ]


async def test_a_halt_cuts_a_tunnel(proxied, raw_server):
    async def echo(reader, writer):
        while data := await reader.read(100):
            writer.write(data)

    port = await raw_server(echo)
    network = {"allowed_domains": ["db.test:5432"], "tunnel_domains": ["db.test:5432"]}
    proxy = await proxied(policy(network=network), connect_to=(f"db.test:5432:127.0.0.1:{port}",))
    reader, writer = await proxy.connect("db.test:5432", tls=False)
    writer.write(b"hello")
    assert await reader.readexactly(5) == b"hello"
    await halt(proxy)
    (record,) = await recorded(proxy)
    assert (record["violation"]["reason"], await reader.read()) == ("halted", b"")


async def test_on_violation_halt_stops_the_agents_other_calls(proxied, upstream):
    proxy = await proxied(policy({"on_violation": "halt"}, denied_tools=["shell"]))
    upstream.reply = Stall().whole({})
    other = asyncio.create_task(ask(proxy))
    await until(lambda: upstream.requests)
    upstream.reply = says("chat", calls=[ToolCall("shell", {})])
    assert [reason(await call) for call in (ask(proxy), other, ask(proxy))] == ["tool_denied", "halted", "halted"]


async def test_on_violation_redact_cures_content_and_blocks_the_rest(proxied, upstream):
    patterns = [{"name": "codename", "pattern": "bluebird"}]
    proxy = await proxied(
        policy({"on_violation": "redact"}, content_rules={"block_patterns": patterns}, denied_tools=["shell"])
    )
    assert reason(await proxy.client.post("https://a.test/", json={"q": "about bluebird today"})) is None
    assert b"bluebird" not in upstream.requests[0].body and b"today" in upstream.requests[0].body
    upstream.reply = says("chat", calls=[ToolCall("shell", {})])
    assert reason(await ask(proxy)) == "tool_denied"
