"""The test plays both the client and the server, over real pipes."""

import asyncio
import contextlib
import json
import os

import anyio
import pytest

from exeat.engine.checkpoint_jobs import CheckpointJobs
from exeat.engine.roster import OneAgent
from exeat.engine.services import Engine
from exeat.engine.upkeep import Upkeep
from exeat.errors import SetupError
from exeat.policy import load_policy
from exeat.redact import Inspection
from exeat.shim.mcp.pipes import Lines, Outbox
from exeat.shim.mcp.relay import Relay, name_server
from exeat.state import StateDir
from exeat.store import approvals, controls, open_store
from tests.support.proxying import until, write_policy
from tests.support.recordings import assert_unchanged, moves, replayed

EMAIL = "jane.roe@example.com"
REDACT = {"pii_redaction": {"categories": ["email"]}}
LINE_LIMIT = 1 << 20


def message(id=None, method=None, **members):
    return {"jsonrpc": "2.0", **({} if id is None else {"id": id}), **({"method": method} if method else {}), **members}


def call(id, tool="look", **arguments):
    return message(id, "tools/call", params={"name": tool, "arguments": arguments})


def result(id, text="ok"):
    return message(id, result={"content": [{"type": "text", "text": text}]})


def cancel(id):
    return message(None, "notifications/cancelled", params={"requestId": id})


def refusal(answer):
    return answer["id"], answer["error"]["data"]["reason"]


class Peer:
    def __init__(self):
        self.read_by_relay, writing = os.pipe()
        self.reading, self.written_by_relay = os.pipe()
        self.outbox, self._lines = Outbox(writing), Lines(self.reading, 1 << 30)

    def say(self, *lines):
        for line in lines:
            self.outbox.send(line if isinstance(line, bytes) else json.dumps(line).encode())

    async def line(self):
        return await asyncio.wait_for(self._lines.next(), 20)

    async def hear(self):
        return json.loads(await self.line())

    @contextlib.asynccontextmanager
    async def streams(self):
        """For the SDK to play this side."""
        from mcp.shared.message import SessionMessage
        from mcp.types import jsonrpc_message_adapter

        (to_sdk, read), (write, from_sdk) = (anyio.create_memory_object_stream(100) for _ in range(2))

        async def listen():
            while line := await self._lines.next():
                await to_sdk.send(SessionMessage(jsonrpc_message_adapter.validate_json(line)))

        async def speak():
            async for each in from_sdk:
                self.say(each.message.model_dump_json(by_alias=True, exclude_unset=True).encode())

        async with to_sdk, read, write, from_sdk, anyio.create_task_group() as group:
            group.start_soon(listen)
            group.start_soon(speak)
            yield read, write
            group.cancel_scope.cancel()


class Wire:
    def __init__(self, engine, server):
        self.engine, self.client, self.server = engine, Peer(), Peer()
        self.relay = Relay(engine, server, None, self.client.written_by_relay, self.server.written_by_relay)
        self.readers = asyncio.gather(
            self.relay.read_client(Lines(self.client.read_by_relay, LINE_LIMIT)),
            self.relay.read_server(Lines(self.server.read_by_relay, LINE_LIMIT)),
        )

    async def round_trip(self, request, text="ok"):
        """Also shows that nothing was on its way to either side."""
        self.client.say(request)
        assert await self.server.hear() == request
        self.server.say(result(request["id"], text))
        answer = await self.client.hear()
        assert answer["id"] == request["id"]
        return answer

    async def refused(self, request):
        self.client.say(request)
        return refusal(await self.client.hear())[1]

    async def close(self):
        self.client.outbox.close()
        self.server.outbox.close()
        await self.readers
        await self.relay.finish()

    def records(self):
        rows = self.engine.store.read(lambda tx: tx.all("SELECT record FROM trail_records ORDER BY seq"))
        return [record for (body,) in rows if (record := json.loads(body))["call"]["kind"] != "admin"]

    async def outcomes(self):
        """Of the tool calls, once both sides have left."""
        await self.close()
        assert self.engine.store.read(lambda tx: tx.all("SELECT id FROM intents")) == []
        assert not self.engine.in_flight
        return [(r["call"]["tool"], r["outcome"]) for r in self.records() if r["call"]["method"] == "tools/call"]

    def waiting(self):
        return self.engine.store.read(lambda tx: approvals.pending(tx, self.engine.now()))


@pytest.fixture
def wired(stack, tmp_path):
    def start(tools=None, top=None, **rules):
        document = {"tools": {"crm": {"api": "mcp"}, **(tools or {})}, "rules": rules, **(top or {})}
        policy, state = load_policy(write_policy(tmp_path, json.dumps(document))), StateDir(tmp_path / "state")
        store = stack.enter_context(open_store(state))
        engine = Engine(state, store, OneAgent(policy))
        stack.callback(engine.close)
        upkeep = Upkeep(engine, CheckpointJobs(store, state))
        upkeep.start()
        stack.push_async_callback(upkeep.stop)
        wire = Wire(engine, name_server(policy, None)[0])
        stack.push_async_callback(wire.close)
        return wire

    return start


async def test_the_real_sdks_retries_tasks_and_subscriptions(wired, tmp_path):
    from mcp import MCPError

    from tests.support.mcp_server import build, client_on, export_and_write_back

    own = {"rules": {"pii_redaction": {"categories": ["email"], "strategy": "pseudonym"}}}
    wire = wired(
        {"crm.export": own | {"cost_usd": 0.5}, "crm.write": own, "crm.refund": {"cost_usd": 1}},
        behavior=[{"id": "once", "kind": "must_call_once", "params": {"tool": "crm.refund"}}],
        rate_limits={"per_tool": {"crm": {"max_concurrent": 1}, "crm.refund": {"max_calls": 1}}},
        secret_detection={"strategy": "pseudonym"},
    )
    server = build([])._lowlevel_server
    async with wire.server.streams() as ends, anyio.create_task_group() as group:
        group.start_soon(server.run, *ends, server.create_initialization_options())
        async with client_on(wire.client.streams(), [4, 5]) as client, client.listen(tools_list_changed=True):
            assert (await client.call_tool("refund", {"order": "A1"})).content[0].text == "refunded 5"
            with pytest.raises(MCPError, match="Exeat"):
                await client.call_tool("refund", {"order": "A1"})
            await export_and_write_back(client)
        group.cancel_scope.cancel()
    await wire.close()
    assert sum(float(record["cost"]["usd"]) for record in wire.records()) == 1.5
    await assert_unchanged(StateDir(tmp_path / "state"), (tmp_path / "policy.yaml").read_text(), certain=False)


async def test_a_tasks_notification_is_under_its_tools_rules(wired, tmp_path):
    wire = wired({"crm.export": {"rules": REDACT}})
    wire.client.say(call(1, "export"))
    await wire.server.hear()
    params = {"taskId": "t1", "result": result(1, EMAIL)["result"]}
    wire.server.say(message(1, result={"resultType": "task", "taskId": "t1"}))
    wire.server.say(message(None, "notifications/tasks", params=params))
    await wire.client.hear()
    assert (await wire.client.hear())["params"]["result"] == result(1, "<EMAIL>")["result"]
    await assert_unchanged(StateDir(tmp_path / "state"), (tmp_path / "policy.yaml").read_text(), certain=False)


async def test_replay_judges_the_input_of_a_retry_again(wired, tmp_path):
    wire = wired(top={"on_violation": "log"}, sensitive_files={})
    request = call(1)
    request["params"]["inputResponses"] = {"q": {"action": "accept", "content": {"path": "/home/me/.env"}}}
    await wire.round_trip(request)
    assert wire.records()[0]["policy"]["decision"] == "flagged"
    await assert_unchanged(StateDir(tmp_path / "state"), (tmp_path / "policy.yaml").read_text())


async def test_clean_lines_keep_their_bytes_and_their_order(wired):
    wire = wired(**REDACT)
    lines = [b'{"id":%d, "method":"tools/call","params":{"name":"a","arguments":{"n":1.0}}}\r' % n for n in range(20)]
    wire.client.say(*lines)
    assert [await wire.server.line() for _ in lines] == lines
    replies = [b'{ "result":{"n":1.50}, "id":%d}' % n for n in reversed(range(20))]
    replies.insert(7, b'{"method":"notifications/progress","params":{"progress":1}}')
    wire.server.say(*replies)
    assert [await wire.client.line() for _ in replies] == replies
    assert await wire.outcomes() == [("crm.a", "completed")] * 20
    assert len(wire.records()) == 20


async def test_redaction_total_in_every_kind_of_message(wired):
    wire = wired(**REDACT)
    steps = [
        (wire.client, call(1, to=EMAIL)),
        (wire.server, message(None, "notifications/message", params={"data": EMAIL})),
        (wire.server, message(1, "sampling/createMessage", params={"systemPrompt": EMAIL})),
        (wire.client, message(1, result={"role": "assistant", "content": {"type": "text", "text": EMAIL}})),
        (wire.server, message("e", "elicitation/create", params={"message": EMAIL})),
        (wire.client, message("e", result={"action": "accept", "content": {"to": EMAIL}})),
        (wire.client, message(None, "notifications/roots/list_changed", params={"why": EMAIL})),
        (wire.server, message(1, error={"code": 1, "message": EMAIL})),
        (wire.client, call(2, text="x " * 200_000 + EMAIL)),
        (wire.server, result(2, "x " * 200_000 + EMAIL)),
    ]
    for sender, sent in steps:
        sender.say(sent)
        receiver = wire.server if sender is wire.client else wire.client
        assert await receiver.line() == json.dumps(sent).replace(EMAIL, "<EMAIL>").encode()
    await wire.close()
    assert {record["policy"]["decision"] for record in wire.records()} == {"redacted"}
    assert EMAIL not in json.dumps(wire.records())


@pytest.mark.parametrize(
    ("terms", "rules", "arguments", "reason"),
    [
        ({}, {"denied_tools": ["crm.act"]}, {}, "tool_denied"),
        ({}, {"allowed_tools": ["crm.look"]}, {}, "tool_denied"),
        ({"arguments": [{"path": "n", "op": "<=", "value": 5}]}, {}, {"n": 6}, "tool_denied"),
        ({"cost_usd": 2}, {"resource_limits": {"max_cost_usd": 1}}, {}, "cost_limit"),
        ({}, {"sensitive_files": {}}, {"path": "app/.env"}, "content_violation"),
        (
            {},
            {"content_rules": {"block_patterns": [{"name": "path_traversal"}]}},
            {"path": "../../../etc/passwd"},
            "content_violation",
        ),
        (
            {"clearance": "public"},
            {"sensitivity_labels": {"fields": {"salary": "restricted"}}},
            {"salary": 1},
            "sensitivity_violation",
        ),
        (
            {},
            {"behavior": [{"kind": "must_call_before", "params": {"first": "crm.look", "then": "crm.act"}}]},
            {},
            "behavior_violation",
        ),
        ({}, {"inspection": {"max_request_bytes": 2000}}, {"text": "x" * 2000}, "request_too_large"),
    ],
)
async def test_a_refused_call_never_reaches_the_server(wired, terms, rules, arguments, reason):
    wire = wired({"crm.act": terms}, **rules)
    wire.client.say(call(1, "act", **arguments))
    answer = await wire.client.hear()
    assert refusal(answer) == (1, reason)
    await wire.round_trip(call(2))
    assert await wire.outcomes() == [("crm.act", "refused"), ("crm.look", "completed")]
    assert answer["error"]["data"]["record_id"] == wire.records()[0]["id"]


async def test_limits_hold_item_by_item_in_a_batch(wired):
    wire = wired(denied_tools=["crm.drop"], rate_limits={"per_tool": {"crm.look": {"max_calls": 2}}})
    batch = [call(1), call(2, "drop"), call(None, "drop"), call(3), call(4), [call(5, "drop")], message(None, "hello")]
    wire.client.say(batch)
    assert [await wire.server.hear() for _ in range(3)] == [call(1), call(3), message(None, "hello")]
    wire.server.say([result(3), result(1)])
    answers = await wire.client.hear()
    assert [*map(refusal, answers[:3])] == [(2, "tool_denied"), (4, "rate_limit"), (None, "malformed_request")]
    assert answers[3:] == [result(3), result(1)]
    refused = [("crm.drop", "refused")] * 2 + [("crm.look", "refused")]
    assert await wire.outcomes() == refused + [("crm.look", "completed")] * 2


@pytest.mark.parametrize(
    ("line", "id"),
    [
        (b"not json", None),
        (b"[]", None),
        (json.dumps([call(1)])[:-1].encode(), None),
        (json.dumps([call(1)]).encode() + b"[]", None),
        (json.dumps([call(n) for n in range(1001)]).encode(), None),
        (b'{"id":7,"method":"ping","method":"tools/call","params":{"name":"drop"}}', 7),
        (b'{"id":7,"method":"ping","params":\r%s\r}' % json.dumps(call(8, "drop")).encode(), 7),
    ],
    ids=["text", "empty", "cut", "trailing", "too many", "repeated key", "line break"],
)
async def test_fail_closed_on_a_line_that_cannot_be_judged(wired, line, id):
    wire = wired()
    wire.client.say(line)
    assert (await wire.client.hear())["id"] == id
    await wire.round_trip(call(1))
    assert [record["outcome"] for record in wire.records()] == ["refused", "completed"]


async def test_overlong_lines_are_skipped_whole(wired):
    wire = wired()
    assert await wire.refused(b" " * 2 * LINE_LIMIT + json.dumps(call(1)).encode()) == "request_too_large"
    wire.client.say(call(2))
    assert await wire.server.hear() == call(2)
    wire.server.say(result(2, "x" * LINE_LIMIT))
    assert refusal(await wire.client.hear()) == (2, "output_size")
    assert (await wire.server.hear())["method"] == "notifications/cancelled"
    await wire.round_trip(call(3))


async def test_only_messages_that_can_be_read_reach_the_client(wired):
    wire = wired()
    wire.client.say(call(1))
    await wire.server.hear()
    wire.server.say(b"Listening!", b"[INFO] up", b"", b"\xff", b'{"level":1}', result(99))
    wire.server.say(b'{"id":1,"result":{},"result":{}}', result(1))
    assert refusal(await wire.client.hear()) == (1, "upstream_error")
    await wire.round_trip(call(2))


async def test_a_tools_own_rules_hold_whatever_the_order_and_the_ids(wired):
    wire = wired({"crm.private": {"rules": REDACT}})
    wire.client.say(call(1, "private"), call(2), call(1), call("1"))
    assert [refusal(await wire.client.hear())[0] for _ in range(2)] == [1, "1"]
    assert [(await wire.server.hear())["id"] for _ in range(2)] == [1, 2]
    progress = message(None, "notifications/progress", params={"message": EMAIL})
    wire.server.say(result(2, EMAIL), progress, result(1.0, EMAIL))
    assert [EMAIL.encode() in await wire.client.line() for _ in range(3)] == [True, False, False]
    assert await wire.round_trip(call(1), EMAIL) == result(1, EMAIL)


async def test_one_record_for_a_cancelled_call_whose_id_stays_taken_until_it_is_answered(wired):
    wire = wired({"crm.look": {"cost_usd": 0.25}})
    wire.client.say(call(1), cancel(1))
    assert [await wire.server.hear() for _ in range(2)] == [call(1), cancel(1)]
    assert await wire.refused(call(1)) == "malformed_request"
    wire.server.say(result(1, "late"), message(None, "hello"))
    assert await wire.client.hear() == message(None, "hello")
    assert await wire.round_trip(call(1)) == result(1)
    assert [outcome for _, outcome in await wire.outcomes()] == ["aborted", "refused", "completed"]
    assert wire.records()[0]["cost"]["usd"] == "0.25"


async def test_one_record_when_the_server_dies(wired):
    wire = wired({"crm.pay": {"approval": "required"}})
    wire.client.say(call(1, "pay"), call(2))
    await wire.server.hear()
    wire.server.outbox.close()
    assert {refusal(await wire.client.hear()) for _ in range(2)} == {(1, "upstream_error"), (2, "upstream_error")}
    assert await wire.refused(call(3)) == "upstream_error"
    assert [outcome for _, outcome in await wire.outcomes()] == ["failed"] * 3


async def test_one_record_when_the_client_leaves(wired):
    wire = wired({"crm.pay": {"approval": "required"}})
    wire.client.say(call(1, "pay"), call(2), call(3, "slow"))
    wire.client.outbox.close()
    assert [await wire.server.hear(), await wire.server.hear(), await wire.server.line()] == [
        call(2),
        call(3, "slow"),
        None,
    ]
    wire.server.say(result(2))
    assert await wire.client.hear() == result(2)
    assert sorted(await wire.outcomes()) == [("crm.look", "completed"), ("crm.pay", "aborted"), ("crm.slow", "aborted")]
    assert wire.waiting() == []


async def test_a_client_that_stops_reading_ends_the_calls_and_the_servers_input(wired):
    wire = wired()
    wire.client.say(call(1))
    await wire.server.hear()
    os.close(wire.client.reading)
    wire.server.say(message(None, "hello"))
    assert await wire.server.line() is None
    assert await wire.outcomes() == [("crm.look", "aborted")]


@pytest.mark.parametrize("approve", [True, False])
async def test_other_calls_pass_one_that_waits_for_approval(wired, approve):
    wire = wired({"crm.pay": {"approval": "required"}}, **REDACT)
    wire.client.say(call(1, "pay", to=EMAIL))
    await wire.round_trip(call(2))
    (asked,) = wire.waiting()
    assert asked.tool == "crm.pay"
    await wire.engine.commit(lambda tx: approvals.decide(tx, asked.id, approve, "operator", wire.engine.now()))
    if approve:
        assert await wire.server.hear() == call(1, "pay", to="<EMAIL>")
    else:
        assert refusal(await wire.client.hear()) == (1, "approval_denied")


@pytest.mark.parametrize("reason", ["timeout", "halted"])
async def test_a_call_that_is_cut_off_is_cancelled_at_the_server(wired, reason):
    wire = wired(resource_limits={"max_call_duration_seconds": 0.05 if reason == "timeout" else 60})
    wire.client.say(call(1))
    await wire.server.hear()
    if reason == "halted":
        await wire.engine.commit(lambda tx: controls.halt(tx, None, wire.engine.now(), "operator"))
    assert refusal(await wire.client.hear()) == (1, reason)
    assert (await wire.server.hear())["params"] == {"requestId": 1, "reason": reason}
    assert await wire.outcomes() == [("crm.look", "refused")]


async def test_the_server_is_answered_when_its_request_or_the_clients_reply_is_refused(wired):
    wire = wired(post_call={"max_output_size_bytes": 500}, inspection={"max_request_bytes": 2000})
    wire.server.say(message(1, "sampling/createMessage", params={"systemPrompt": "x" * 500}), message(2, "roots/list"))
    assert refusal(await wire.server.hear()) == (1, "output_size")
    assert await wire.client.hear() == message(2, "roots/list")
    wire.client.say(message(2, result={"roots": ["x" * 2000]}))
    assert refusal(await wire.server.hear()) == (2, "request_too_large")
    assert refusal(await wire.round_trip(call(1), "x" * 500)) == (1, "output_size")


async def test_max_concurrent_leaves_room_for_the_answer_that_a_call_waits_for(wired):
    wire = wired(rate_limits={"global_limit": {"max_concurrent": 1}})
    wire.client.say(call(1))
    await wire.server.hear()
    assert await wire.refused(call(2)) == "rate_limit"
    wire.client.say(message(9, result={"roots": []}))
    assert await wire.server.hear() == message(9, result={"roots": []})


async def test_fail_closed_when_the_scanner_crashes(wired, monkeypatch):
    wire = wired(**REDACT)
    with monkeypatch.context() as patch:
        patch.setattr(Inspection, "request", lambda *_, **__: 1 / 0)
        assert await wire.refused(call(1)) == "internal_error"
    monkeypatch.setattr(Inspection, "response", lambda *_: 1 / 0)
    wire.server.say(message(None, "hello"))
    await until(lambda: len(wire.records()) == 2)
    assert refusal(await wire.round_trip(call(2))) == (2, "internal_error")


async def test_log_mode_passes_and_flags(wired):
    wire = wired(top={"on_violation": "log"}, denied_tools=["crm.look"])
    assert await wire.round_trip(call(1)) == result(1)
    assert wire.records()[0]["policy"]["decision"] == "flagged"


def test_the_servers_name(tmp_path):
    def named(tools, name=None):
        return name_server(load_policy(write_policy(tmp_path, f"tools: {{{tools}}}")), name)[0].name

    assert named("a: {api: mcp}, b: {}") == "a"
    assert named("") == named("a: {api: mcp}, b: {api: mcp}") == "mcp"
    assert named("a: {api: mcp}", "files") == "files"
    for tools, name in (("a: {cost_usd: 1}", "a"), ("", "*"), ("", "")):
        with pytest.raises(SetupError, match="--name"):
            named(tools, name)


@pytest.mark.parametrize("capture", [True, False])
async def test_records_replay_under_their_servers_terms(wired, capture):
    server = {"api": "mcp", "cost_usd": 0.25, "arguments": [{"path": "n", "op": "<", "value": 5}]}
    rules = {"resource_limits": {"max_cost_usd": 0.75}, "denied_tools": ["shell"], **REDACT}
    wire = wired({"crm": server}, **rules)
    wire.engine.capture_key = wire.engine.capture_key if capture else None
    await wire.round_trip(message(1, "tools/list"))
    await wire.round_trip(call(2), EMAIL)
    assert [await wire.refused(each) for each in (call(3, n=9), call(4, "shell"))] == ["tool_denied"] * 2
    await wire.round_trip(call(5, n=1))
    assert await wire.refused(call(6)) == "cost_limit"
    await wire.close()

    def text(**changes):
        return f"tools: {json.dumps({'crm': server | changes})}\nrules: {json.dumps(rules)}"

    await assert_unchanged(wire.engine.state, text(), certain=False)
    assert moves(await replayed(wire.engine.state, text(cost_usd=0.1))) == [("blocked", "allowed", "cost_limit")]
    waiting = await replayed(wire.engine.state, text(approval="required"))
    assert wire.records()[0]["id"] not in [each.id for each in waiting.undecided if "approval" in each.why]
