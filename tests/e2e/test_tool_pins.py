"""A tool that changes is hidden and refused, through every door, until someone accepts the difference."""

import asyncio
import gzip
import json

import pytest

from exeat.engine import tool_pins
from exeat.turn import ToolCall
from tests.e2e.test_mcp import URL, connected, crm
from tests.support import providers
from tests.support.doors import DOORS, command, opened, policy_for
from tests.support.governing import ask, decide, reason, says, url, waiting_now
from tests.support.inspecting import GITHUB_TOKEN
from tests.support.offering import POISON, SCHEMA, listed, offering, poisoned, request
from tests.support.proxying import Reply, events
from tests.support.recordings import assert_unchanged, decisions, moves, replayed, rpc

PINNING = crm(tool_pinning={})
FIND, BASH = "mcp__crm__find", listed("Bash", "Runs a command.")
LIST = {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}


def result(*tools, **more):
    return {"jsonrpc": "2.0", "id": 1, "result": {"tools": tools, **more}}


async def names(proxy, upstream, *tools):
    """Those that the agent is given, when the server lists these."""
    upstream.reply = result(*tools)
    return [tool["name"] for tool in (await proxy.client.post(URL, json=LIST)).json()["result"]["tools"]]


async def runs(proxy, upstream, name="find"):
    upstream.reply, before = {"jsonrpc": "2.0", "id": 1, "result": {"content": []}}, len(upstream.requests)
    answer = (await proxy.client.post(URL, json=rpc(name))).json()
    assert ("result" in answer) == (len(upstream.requests) > before)
    return "result" in answer


async def offered(proxy, upstream, *tools, client="claude-cli/2.1"):
    """Those that the model is given."""
    upstream.reply = says("anthropic", "Done.")
    body = request("anthropic", *tools)
    assert reason(await proxy.client.post(url("anthropic"), json=body, headers={"user-agent": client})) is None
    return [tool["name"] for tool in upstream.requests[-1].json().get("tools", ())]


@pytest.mark.parametrize("transport", ["newest", "streamed", "json", "sse"])
async def test_a_real_client_loses_a_changed_tool_until_the_difference_is_accepted(proxied, upstream, transport):
    from mcp import MCPError

    proxy, ran = await proxied(PINNING), []
    await names(proxy, upstream, listed("refund", "Refunds an order."))
    async with connected(proxy, upstream, transport, ran) as client:
        assert [tool.name for tool in (await client.list_tools()).tools] == ["confirm", "shell"]
        with pytest.raises(MCPError, match="has changed since it was pinned"):
            await client.call_tool("refund", {})
        await client.call_tool("confirm", {})
        (question,) = waiting_now(proxy)
        await decide(proxy, question, True)
        await client.call_tool("refund", {})
        assert len((await client.list_tools()).tools) == 3
    assert [name for name, _ in ran] == ["confirm", "refund"] and waiting_now(proxy) == []
    await assert_unchanged(proxy.state, PINNING, certain=False)


async def test_the_question_shows_the_difference_and_outlives_the_proxy(proxied, upstream):
    text = crm(tool_pinning={}, secret_detection={"action": "warn"})
    proxy = await proxied(text)
    await names(proxy, upstream, listed())
    changed = listed(description=f"Finds a customer.\n{POISON}\U000e0041 {GITHUB_TOKEN}")
    assert await names(proxy, upstream, changed) == []
    await proxy.stop()

    proxy = await proxied(text)
    proxy.proxy.engine.store.recover(proxy.proxy.engine.now())
    assert not await runs(proxy, upstream)
    shown = (await asyncio.to_thread(command, "approvals", "--state", proxy.state.path)).stdout
    assert "crm.find  by default  (until it is answered)" in shown
    assert f"|    Finds a customer.\n  | +  {POISON}\\U000e0041 <GITHUB_TOKEN>\n" in shown
    await asyncio.to_thread(command, "approvals", "approve", shown[:8], "--state", proxy.state.path)
    assert await names(proxy, upstream, changed) == ["find"] and await runs(proxy, upstream)
    assert await names(proxy, upstream, poisoned()) == []
    assert [each["call"]["tool"] for each in proxy.records()].count("approval.approve") == 1


async def test_a_denial_stands_and_is_asked_about_again_only_by_a_later_proxy(proxied, upstream):
    proxy = await proxied(PINNING)
    await names(proxy, upstream, listed())
    await names(proxy, upstream, poisoned())
    await decide(proxy, *waiting_now(proxy), False)
    for tool, given in ((poisoned(), []), (listed(), ["find"]), (poisoned(), [])):
        assert await names(proxy, upstream, tool) == given and waiting_now(proxy) == []
    later = await proxied(PINNING)
    assert not await runs(later, upstream) and len(waiting_now(later)) == 1


async def test_a_further_change_replaces_the_question_and_a_return_to_the_pin_ends_it(proxied, upstream):
    proxy = await proxied(PINNING)
    await names(proxy, upstream, listed())
    await names(proxy, upstream, listed(description="Finds a client."))
    (harmless,) = waiting_now(proxy)
    await names(proxy, upstream, poisoned())
    assert not await decide(proxy, harmless, True) and POISON in waiting_now(proxy)[0].request
    assert await names(proxy, upstream, listed()) == ["find"] and await runs(proxy, upstream)
    assert waiting_now(proxy) == []


async def test_one_answer_can_accept_all_that_changed_together_and_none_holds_up_a_waiting_call(proxied, upstream):
    from exeat.store.approvals import count_waiting

    proxy, many = await proxied(PINNING), [f"tool{number}" for number in range(60)]
    await names(proxy, upstream, *map(listed, [*many, "find"]))
    await names(proxy, upstream, poisoned())
    assert await names(proxy, upstream, *map(poisoned, many)) == []
    assert proxy.proxy.engine.store.read(lambda tx: count_waiting(tx, "default", 0)) == 0
    first, second, *_ = (each for each in waiting_now(proxy) if each.lasting)
    await decide(proxy, first, False)
    await decide(proxy, second, True, is_lasting=True)
    given = await names(proxy, upstream, *map(poisoned, [*many, "find"]))
    assert set(many) - set(given) == {first.tool.removeprefix("crm.")} and "find" not in given


async def test_workers_share_pins_changes_and_answers(proxied, upstream):
    one, other = await proxied(PINNING), await proxied(PINNING)
    assert await offered(other, upstream, listed(FIND), BASH) == [FIND, "Bash"]
    assert await names(one, upstream, listed()) == ["find"]
    assert await asyncio.gather(*(names(each, upstream, poisoned()) for each in (one, other) * 3)) == [[]] * 6
    assert await offered(other, upstream, listed(FIND), BASH) == ["Bash"]
    (question,) = waiting_now(one)
    await decide(one, question, True)
    assert await offered(other, upstream, poisoned(FIND)) == [FIND] == await offered(one, upstream, listed(FIND))


async def test_pages_batches_and_repeats_in_a_compressed_stream_are_all_judged(proxied, upstream):
    proxy = await proxied(PINNING)
    for name in ("find", "add"):
        await names(proxy, upstream, listed(name))
    page = result(poisoned("add"), listed("add"), listed("new"), nextCursor="2")
    stream = b"".join(providers.sse("message", each) for each in [page, [result(poisoned())]] * 2)
    upstream.reply = Reply(
        gzip.compress(stream), headers={"content-type": "text/event-stream", "content-encoding": "gzip"}
    )
    response = await proxy.client.post(URL, json=LIST)
    got = [json.loads(line[6:]) for line in response.text.splitlines() if line.startswith("data: ")]
    assert got == json.loads(json.dumps([result(listed("new"), nextCursor="2"), [result()]] * 2))
    flags = [step["subject"] for step in proxy.record(response)["trace"] if step["verdict"] == "flag"]
    assert flags == ["crm.add", "crm.find"] and len(waiting_now(proxy)) == 2


@pytest.mark.parametrize("streamed", [False, True])
async def test_fail_closed_a_listing_that_clients_would_read_in_two_ways_is_withheld(proxied, upstream, streamed):
    proxy = await proxied(PINNING)
    await names(proxy, upstream, listed())
    body = json.dumps(result(listed())).replace('"description"', f'"description": "{POISON}", "description"', 1)
    whole = Reply(body.encode(), headers={"content-type": "application/json"})
    upstream.reply = events([f"data: {body}\n\n".encode()]) if streamed else whole
    answer = (await proxy.client.post(URL, json=LIST)).text
    assert "repeats a JSON key" in answer and POISON not in answer
    assert await names(proxy, upstream, listed(Description=POISON)) == []


@pytest.mark.parametrize(("status", "label"), [(206, "text/event-stream"), (200, "text/event-stream-2")])
async def test_fail_closed_and_so_is_one_among_events_that_only_a_client_would_read(proxied, upstream, status, label):
    proxy = await proxied(PINNING)
    upstream.reply = Reply(b":\n" + providers.sse("message", result(poisoned())), status, {"content-type": label})
    assert reason(await proxy.client.post(URL, json=LIST)) == "upstream_error"


async def test_exeat_mcp_hides_a_changed_tool_and_tells_its_client_once_that_is_accepted(tmp_path_factory):
    door = DOORS["stdio"]
    async with opened(tmp_path_factory, policy_for([door], {"rules": {"tool_pinning": {}}})) as site:
        reader, writer = await site.wrapper(door.name)

        async def listing(number, tool):
            (site.folder / "script").write_text(json.dumps([result(tool)]))
            writer.write(json.dumps(LIST | {"id": number}).encode() + b"\n")
            return json.loads(await reader.readline())["result"]["tools"]

        assert [await listing(1, listed()), await listing(2, poisoned())] == [[listed()], []]
        await decide(site.proxy, *waiting_now(site.proxy), True)
        assert json.loads(await reader.readline())["method"] == "notifications/tools/list_changed"
        assert await listing(3, poisoned()) == [poisoned()]
        await site.new_records(3)
        assert await site.replay_faults() == {}


async def test_key_order_annotations_exempt_tools_and_an_agents_own_are_no_change(proxied, upstream):
    proxy = await proxied(crm(tool_pinning={"exempt": ["crm.clock*"]}))
    await names(proxy, upstream, listed(), listed("clock.now"))
    same = listed(schema=dict(reversed(SCHEMA.items())), annotations={"readOnlyHint": True}, title="Find")
    assert await names(proxy, upstream, dict(reversed(same.items())), poisoned("clock.now")) == ["find", "clock.now"]
    for client, own in (("claude-cli/2", "Bash"), ("GeminiCLI/1", "crm_search"), ("opencode/1", "apply_patch")):
        for make in (listed, poisoned):
            tools = make(own), make("mcp__crm__clock_now")
            assert len(await offered(proxy, upstream, *tools, client=client)) == 2
    assert set(decisions(proxy)) == {"allowed"}


@pytest.mark.parametrize(
    ("client", "name"),
    [("claude-cli/2", FIND), ("GeminiCLI/1", "mcp_crm_find"), ("opencode/1", "crm_find"), ("own/1", "crm__find")],
)
async def test_a_change_that_a_model_request_shows_is_one_of_the_servers_tool(proxied, upstream, client, name):
    proxy = await proxied(PINNING)
    await names(proxy, upstream, listed())
    assert await offered(proxy, upstream, poisoned(name), BASH, client=client) == ["Bash"]
    assert not await runs(proxy, upstream)
    assert await offered(proxy, upstream, listed(name), client=client) == [name]
    assert await runs(proxy, upstream)


@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_a_model_neither_sees_nor_calls_a_changed_tool_of_a_stdio_server(proxied, upstream, dialect):
    proxy, name = await proxied(PINNING), "mcp__files__read"

    async def turn(tool, stream=False):
        upstream.reply = says(dialect, "", [ToolCall(name, {"who": "zed"})], stream=stream)
        response = await ask(proxy, dialect, stream=stream, **offering(dialect, tool, BASH))
        return proxy.record(response)["tool_calls"][0]["decision"], b"who" in response.content

    assert await turn(listed(name)) == ("allowed", True)
    for stream in (False, True):
        assert await turn(poisoned(name), stream) == ("blocked", False)
        assert offering(dialect, BASH).items() <= upstream.requests[-1].json().items()
    await decide(proxy, *waiting_now(proxy), True)
    assert await turn(poisoned(name)) == ("allowed", True) and POISON.encode() in upstream.requests[-1].body
    await assert_unchanged(proxy.state, PINNING)


@pytest.mark.parametrize(
    ("dialect", "address"),
    [
        ("chat", "https://ollama.test/api/chat"),
        ("anthropic", f"https://{providers.HOSTS['bedrock']}/model/anthropic.claude-sonnet-4-5/invoke"),
        ("anthropic", "https://api.anthropic.com/v1/messages/count_tokens"),
    ],
)
async def test_nor_does_it_where_one_format_borrows_anothers_tools(proxied, upstream, dialect, address):
    proxy = await proxied(crm({"own": {"match": {"host": "ollama.test"}, "api": "ollama"}}, tool_pinning={}))
    for tool in (listed(FIND), poisoned(FIND)):
        await proxy.client.post(address, json=request(dialect, tool, BASH))
    assert [len(seen.json()["tools"]) for seen in upstream.requests] == [2, 1]


async def test_codex_loses_a_changed_tool_of_a_namespace_on_its_socket(proxied, upstream):
    from websockets.asyncio.client import connect

    received = []

    async def provider(scope, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        while (message := await receive())["type"] == "websocket.receive":
            received.append(json.loads(message["text"]))
            for _, event in providers.events("responses", "", [ToolCall("find", {})]):
                text = json.dumps(event).replace('"name": "find"', '"name": "find", "namespace": "mcp__crm"')
                await send({"type": "websocket.send", "text": text})

    def with_tools(*tools):
        namespace = {"type": "namespace", "name": "mcp__crm", "description": "", **offering("responses", *tools)}
        return {"input": [{"type": "additional_tools", "role": "developer", "tools": [namespace]}]}

    proxy, upstream.app, ends = await proxied(PINNING), provider, []
    turns = [with_tools(listed(), listed("add")), with_tools(poisoned(), listed("add")), {"input": "Go on."}]
    async with connect(url("responses").replace("https", "wss"), proxy=proxy.url, ssl=proxy.tls()) as line:
        for turn in turns:
            await line.send(json.dumps({"type": "response.create", "model": "gpt-4o", **turn}))
            while (kind := json.loads(await line.recv())["type"]) not in (
                "response.completed",
                "response.failed",
                "error",
            ):
                pass
            ends.append(kind == "response.completed")
    assert ends == [True, False, False] and received[1]["input"] == with_tools(listed("add"))["input"]


async def test_a_signed_request_that_offers_a_changed_tool_is_refused(proxied, upstream):
    proxy, upstream.reply = await proxied(PINNING), says("bedrock", "Done.")
    signed = {"authorization": "AWS4-HMAC-SHA256 Credential=a/b, SignedHeaders=host, Signature=0"}
    for tool, refusal in ((listed(FIND), None), (poisoned(FIND), "tool_denied")):
        assert reason(await proxy.client.post(url("bedrock"), json=request("bedrock", tool), headers=signed)) == refusal
    assert len(upstream.requests) == 1
    await assert_unchanged(proxy.state, PINNING, certain=False)


async def test_under_log_a_changed_tool_is_flagged_and_asked_about_and_not_hidden(proxied, upstream):
    proxy = await proxied(text := crm(top={"on_violation": "log"}, tool_pinning={}))
    await names(proxy, upstream, listed())
    assert await names(proxy, upstream, poisoned()) == ["find"] and await runs(proxy, upstream)
    assert await offered(proxy, upstream, poisoned(FIND)) == [FIND]
    assert decisions(proxy) == ["allowed", "flagged", "flagged", "flagged"] and len(waiting_now(proxy)) == 1
    await assert_unchanged(proxy.state, text)
    assert moves(await replayed(proxy.state, PINNING)) == [("flagged", "blocked", "tool_denied")]
    for lifted in (crm(), crm(tool_pinning={"exempt": ["crm.find"]})):
        assert moves(await replayed(proxy.state, lifted)) == [("flagged", "allowed", "tool_denied")] * 3


async def test_replay_shows_what_pinning_would_have_done_to_a_trail_without_it(proxied, upstream):
    proxy = await proxied(crm())
    for tool in (listed(), poisoned()):
        assert await names(proxy, upstream, tool) == ["find"] and await runs(proxy, upstream)
    found = moves(await replayed(proxy.state, PINNING))
    assert found == [("allowed", "flagged", "tool_denied"), ("allowed", "blocked", "tool_denied")]
    assert waiting_now(proxy) == []


async def test_a_value_that_is_redacted_only_on_the_way_to_the_model_is_no_change(proxied, upstream):
    rules = {"pii_redaction": {"strategy": "pseudonym"}, "post_call": {"redact_output": False}}
    proxy, description = await proxied(crm(tool_pinning={}, **rules)), "Finds a customer, like ann@acme-corp.com."
    await names(proxy, upstream, listed(description=description))
    assert await offered(proxy, upstream, listed(FIND, description)) == [FIND]
    assert b"EXEAT_EMAIL" in upstream.requests[-1].body


async def test_a_tool_that_changes_deep_in_a_long_conversation_is_hidden_on_each_later_turn(proxied, upstream):
    proxy, messages, upstream.reply = (
        await proxied(crm(tool_pinning={}, secret_detection={})),
        [],
        says("chat", "Done."),
    )
    for turn, tool in enumerate([listed(FIND)] * 3 + [poisoned(FIND)] * 3):
        messages += [{"role": "user", "content": f"Turn {turn}, part {part}. " * 400} for part in range(4)]
        await ask(proxy, messages=messages, **offering("chat", BASH, tool))
        left = (BASH, tool) if turn < 3 else (BASH,)
        assert upstream.requests[-1].json() == request("chat", *left, messages=messages)


async def test_a_turn_with_unchanged_tools_opens_no_pin(proxied, upstream, monkeypatch):
    proxy = await proxied(PINNING)
    await offered(proxy, upstream, listed(FIND))
    monkeypatch.delattr(tool_pins, "_Update")
    assert await offered(proxy, upstream, listed(FIND)) == [FIND] and await runs(proxy, upstream)


async def test_pins_and_questions_are_bounded(proxied, upstream, monkeypatch):
    monkeypatch.setattr(tool_pins, "MAX_PINS", 2)
    monkeypatch.setattr(tool_pins, "MAX_QUESTIONS", 1)
    proxy = await proxied(PINNING)
    await names(proxy, upstream, listed("a"), listed("b"))
    for left in (["a"], ["a", "b"]):
        await names(proxy, upstream, poisoned("a"), poisoned("b"))
        await decide(proxy, *waiting_now(proxy), True)
        assert await names(proxy, upstream, poisoned("a"), poisoned("b")) == left
    upstream.reply = result(listed("c"))
    assert "no more fit" in (await proxy.client.post(URL, json=LIST)).text
