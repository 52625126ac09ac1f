"""The Responses API over a WebSocket, where each turn is a call."""

import asyncio
import json
from decimal import Decimal

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from exeat.policy.remote import Expired
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.governing import behavior, halt, policy, recorded, standing, usd, waiting, waiting_now

SHELL = ToolCall("shell", {"command": "make clean"})


def answer(text="", *calls):
    return [value for _, value in providers.events("responses", text, calls)]


class Session:
    """The server answers each message with the next list in `script`."""

    def __init__(self):
        self.script, self.seen = [], []

    async def app(self, scope, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        while (message := await receive())["type"] == "websocket.receive":
            self.seen.append(json.loads(message["text"]))
            for event in self.script.pop(0):
                await send({"type": "websocket.send", "text": json.dumps(event)})

    async def begin(self, reply, prompt="Hello", **fields):
        self.script = [reply]
        await self.socket.send(json.dumps({"type": "response.create", "model": "gpt-4o", "input": prompt, **fields}))

    async def turn(self, reply, prompt="Hello", **fields):
        await self.begin(reply, prompt, **fields)
        received = []
        while not received or received[-1]["type"] not in ("response.completed", "response.failed", "error"):
            received.append(json.loads(await asyncio.wait_for(self.socket.recv(), 20)))
        return received


@pytest.fixture
def opened(proxied, upstream, stack):
    async def start(text):
        proxy, session = await proxied(text), Session()
        upstream.app = session.app
        socket = connect("wss://api.openai.com/v1/responses", proxy=proxy.url, ssl=proxy.tls())
        session.socket = await stack.enter_async_context(socket)
        return proxy, session

    return start


async def test_each_turn_is_scanned_metered_and_recorded_until_the_budget_is_spent(opened):
    limits = {"resource_limits": {"max_cost_usd": 0.007}, "rate_limits": {"global_limit": {"max_concurrent": 1}}}
    proxy, session = await opened(policy(pii_redaction={"categories": ["email"]}, **limits))
    assert await session.turn(answer("Hi"), "I am ann@example.com") == answer("Hi")
    assert "bob@" not in json.dumps(await session.turn(answer(["Ask bob@exa", "mple.com"])))
    (refusal,) = await session.turn(answer("Never sent"))
    assert "cost_limit" in json.dumps(refusal)
    assert [message["input"] for message in session.seen] == ["I am <EMAIL>", "Hello"]
    await session.socket.close()
    records = await recorded(proxy, 4)
    assert [usd(record) for record in records] == [Decimal("0.0035")] * 2 + [0, 0]
    assert {record["call"]["kind"] for record in records} == {"websocket"}
    assert standing(proxy).in_flight == 0


@pytest.mark.parametrize("mode", ["block", "replace"])
async def test_a_call_refused_mid_turn_is_charged_and_the_socket_serves_on(opened, mode):
    proxy, session = await opened(policy({"on_violation": mode}, denied_tools=["shell"]))
    received = await session.turn(answer("Running", SHELL))
    text = json.dumps(received)
    assert "Running" in text and "Exeat" in text and "function_call" not in text
    assert (received[-1]["type"] == "response.completed") == (mode == "replace")
    assert await session.turn(answer("Fine")) == answer("Fine")
    outcomes = [(record["outcome"], usd(record)) for record in proxy.records()]
    assert outcomes == [("refused", Decimal("0.0035")), ("completed", Decimal("0.0035"))]


async def test_turns_share_a_conversation_through_the_previous_response(opened):
    _, session = await opened(policy(behavior=[behavior("must_call_before", first="confirm", then="refund")]))
    refund = answer("", ToolCall("refund", {}))
    await session.turn(answer("", ToolCall("confirm", {})))
    assert await session.turn(refund, previous_response_id="resp_1") == refund
    assert "behavior_violation" in json.dumps(await session.turn(refund, "Start over"))


async def test_a_turn_is_held_to_the_output_size_limit(opened):
    _, session = await opened(policy(post_call={"max_output_size_bytes": 5000}))
    assert "output_size" in json.dumps((await session.turn(answer(["word "] * 100)))[-1])
    assert await session.turn(answer("Fine")) == answer("Fine")


async def test_fail_closed_a_reply_outside_any_turn_closes_the_socket(opened):
    _, session = await opened(policy(denied_tools=["shell"]))
    notice = {"type": "codex.rate_limits", "plan": "caf\u00e9"}
    await session.turn([*answer("Hi"), notice, *answer("", SHELL)])
    assert json.loads(await session.socket.recv()) == notice
    with pytest.raises(ConnectionClosed):
        await session.socket.recv()


@pytest.mark.parametrize("ending", ["halted", "aborted"])
async def test_a_turn_that_is_cut_off_is_charged_by_estimate(opened, ending):
    proxy, session = await opened(policy())
    await session.begin(answer(["Hel", "lo"])[:4])
    while "Hel" not in await session.socket.recv():
        pass
    if ending == "halted":
        await halt(proxy)
        while (event := json.loads(await session.socket.recv()))["type"] != "error":
            pass
        assert "exeat resume" in json.dumps(event)
        with pytest.raises(ConnectionClosed):
            await session.socket.recv()
    await session.socket.close()
    turn, _ = await recorded(proxy, 2)
    assert ending == (turn["violation"]["reason"] if turn["violation"] else turn["outcome"])
    assert turn["cost"]["estimated"] and usd(turn) > 0 and not standing(proxy).held


async def test_a_client_that_leaves_mid_approval_takes_its_question_with_it(opened):
    proxy, session = await opened(policy({"tools": {"shell": {"approval": "required"}}}))
    await session.begin(answer("", SHELL))
    await waiting(proxy)
    await session.socket.close()
    turn, _ = await recorded(proxy, 2)
    assert (turn["outcome"], waiting_now(proxy)) == ("aborted", [])


async def test_a_socket_whose_turns_cannot_be_metered_is_refused_under_a_cap(proxied, upstream):
    proxy, upstream.app = await proxied(policy(resource_limits={"max_cost_usd": 1})), Session().app
    with pytest.raises(InvalidStatus, match="402"):
        await connect("wss://api.openai.com/v1/audio/live", proxy=proxy.url, ssl=proxy.tls())


async def test_a_reply_that_is_not_utf8_fails_its_turn_as_the_servers_fault(proxied, upstream):
    async def app(scope, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        await receive()
        for event in answer("caf\u00e9"):
            await send({"type": "websocket.send", "bytes": json.dumps(event, ensure_ascii=False).encode("latin-1")})
        await receive()

    proxy, session, upstream.app = await proxied(policy()), Session(), app
    async with connect("wss://api.openai.com/v1/responses", proxy=proxy.url, ssl=proxy.tls()) as session.socket:
        assert "not UTF-8" in json.dumps(await session.turn([]))
    assert (await recorded(proxy, 2))[0]["outcome"] == "failed"


async def test_fail_closed_a_turn_under_an_expired_policy_closes_the_socket(opened):
    proxy, session = await opened(policy())
    policies = proxy.proxy.engine.roster.policies
    policies["default"] = Expired(policies["default"])
    with pytest.raises(ConnectionClosed):
        await session.turn(answer("Never sent"))
    await recorded(proxy)
    assert (session.seen, proxy.proxy.engine.in_flight) == ([], set())


async def test_a_turn_runs_under_the_same_reading_of_its_request_as_the_handshake(proxied, upstream):
    paid = {"match": {"host": "api.openai.com", "methods": ["POST"], "path": "/v1/responses"}, "cost_usd": 1}
    proxy, session = await proxied(policy({"tools": {"paid": paid}})), Session()
    upstream.app, override = session.app, {"X-HTTP-Method-Override": "POST"}
    url = "wss://api.openai.com/v1/responses"
    async with connect(url, proxy=proxy.url, ssl=proxy.tls(), additional_headers=override) as session.socket:
        await session.turn(answer("Hi"))
    assert [record["call"]["tool"] for record in await recorded(proxy, 2)] == ["paid", "paid"]
