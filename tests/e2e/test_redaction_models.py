"""Model calls: pseudonyms, opaque fields, and streams as the real SDKs read them."""

import asyncio
import base64
import json
import random

import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve

from exeat.clock import now as wall_clock
from exeat.policy import load_policy
from exeat.scan import PSEUDONYM
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.inspecting import AWS_KEY, EMAIL, PASSWORD, PEM, cut
from tests.support.model_streams import sdk_read
from tests.support.proxying import Reply, events, write_policy
from tests.support.recorded import recorded_rows
from tests.support.redacting import (
    CODINGS,
    PSEUDONYMS,
    ask,
    assert_kept_nowhere,
    model_reply,
    model_url,
    policy,
    stored_captures,
)

DAY = 86_400_000_000


@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_a_blocked_value_ends_a_model_stream_before_any_of_it_is_out(proxied, upstream, dialect):
    proxy = await proxied(policy("secret_detection: {action: block}"))
    upstream.reply = model_reply(dialect, ["Use ", *cut(AWS_KEY, 4), " now"], stream=True)
    response = await ask(proxy.client, dialect, stream=True)
    assert b"aws_access_key" in response.content and b"AKIA" not in response.content
    assert proxy.record(response)["violation"]["reason"] == "content_violation"
    # The compiled patterns hold the prefix that all such keys share, so this looks for one character more.
    await assert_kept_nowhere(proxy, AWS_KEY[:5], AWS_KEY[4:12], AWS_KEY[-8:], '"AKIA"', "Use AKIA")


async def pseudonym_of(client, upstream, text):
    upstream.reply = model_reply("chat", "Noted")
    await ask(client, "chat", text)
    return PSEUDONYM.search(upstream.requests[-1].body.decode())[0]


async def echoed(client, upstream, text):
    upstream.reply = model_reply("chat", text)
    return (await ask(client, "chat")).json()["choices"][0]["message"]["content"]


@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_redaction_total_a_value_split_at_every_position(proxied, upstream, dialect):
    proxy = await proxied(policy())
    text, calls = f"To {EMAIL}, {AWS_KEY}.", [ToolCall("send", {"to": EMAIL, "signature": AWS_KEY})]
    for deltas in [*([text[:at], text[at:]] for at in range(1, len(text))), list(text)]:
        upstream.reply = model_reply(dialect, deltas, calls, stream=True)
        response = await ask(proxy.client, dialect, stream=True)
        read = sdk_read(dialect, response.content)
        assert read.text == "To <EMAIL>, <AWS_ACCESS_KEY>."
        assert read.calls[0].arguments == {"to": "<EMAIL>", "signature": "<AWS_ACCESS_KEY>"}
    await assert_kept_nowhere(proxy, EMAIL, AWS_KEY)


@pytest.mark.parametrize("coding", CODINGS)
async def test_a_private_key_is_held_whole_in_every_coding(proxied, upstream, coding):
    proxy = await proxied(policy())
    for dialect in providers.DIALECTS:
        body = CODINGS[coding][0](b"".join(providers.stream(dialect, cut(f"Key:\n{PEM}\nDone", 20))))
        headers = {"content-type": providers.stream_type(dialect), "content-encoding": coding}
        upstream.reply = Reply(iter(cut(body, 97)), headers=headers)
        response = await ask(proxy.client, dialect, stream=True)
        assert sdk_read(dialect, response.content).text == "Key:\n<PRIVATE_KEY>\nDone"


@pytest.mark.parametrize(
    ("dialect", "ping"), [("anthropic", providers.sse("ping", {"type": "ping"})), ("chat", b": still here\n\n")]
)
async def test_pings_pass_while_text_is_held(proxied, upstream, dialect, ping):
    proxy, pinged = await proxied(policy()), asyncio.Event()

    async def reply():
        for event in providers.stream(dialect, ["Write to ", EMAIL[:8], EMAIL[8:]]):
            if EMAIL[8:].encode() in event:
                yield ping
                await pinged.wait()
            yield event

    upstream.reply, got = events(reply()), b""
    asked = providers.request(dialect, stream=True)
    async with proxy.client.stream("POST", model_url(dialect, True), json=asked) as response:
        async for chunk in response.aiter_bytes():
            if ping in (got := got + chunk) and not pinged.is_set():
                assert b"Write to" in got and b"ada" not in got
                pinged.set()
    assert sdk_read(dialect, got).text == "Write to <EMAIL>"


@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_pseudonyms_are_restored_in_text_and_tool_arguments(proxied, upstream, dialect):
    proxy = await proxied(policy(PSEUDONYMS))
    upstream.reply = model_reply(dialect, "Noted")
    await ask(proxy.client, dialect, f"{EMAIL} has\n{PEM}")
    mail, key = (match[0] for match in PSEUDONYM.finditer(upstream.requests[0].body.decode()))
    text, calls = f"For {mail}.", [ToolCall("write", {"config": f"key: {key}", "to": mail})]
    splits = [[text[:at], text[at:]] for at in range(1, len(text))]
    for stream, deltas in [(False, text), *((True, split) for split in splits)]:
        upstream.reply = model_reply(dialect, deltas, calls, stream=stream)
        read = sdk_read(dialect, (await ask(proxy.client, dialect, stream=stream)).content, stream=stream)
        assert (read.text, read.calls[0].arguments) == (f"For {EMAIL}.", {"config": f"key: {PEM}", "to": EMAIL})
    await assert_kept_nowhere(proxy, EMAIL, PEM.split("\n")[1])


async def test_pseudonyms_are_restored_in_each_turn_on_a_websocket(proxied, stack):
    got = []

    async def provider(socket):
        async for message in socket:
            got.append(message)
            pseudonym = PSEUDONYM.search(message)[0]
            for _, event in providers.events("responses", cut(f"{pseudonym} has {AWS_KEY}", 5)):
                await socket.send(json.dumps(event))

    port = (await stack.enter_async_context(serve(provider, "127.0.0.1", 0))).sockets[0].getsockname()[1]
    rules = policy("pii_redaction: {strategy: pseudonym}, secret_detection: {}")
    proxy = await proxied(rules, connect_to=(f":80:127.0.0.1:{port}",))
    async with connect("ws://api.openai.com/v1/responses", proxy=proxy.url) as socket:
        for address in (EMAIL, f"not.{EMAIL}"):
            await socket.send(json.dumps({"type": "response.create", **providers.request("responses", address)}))
            said = ""
            while (event := json.loads(await socket.recv()))["type"] != "response.completed":
                said += event.get("delta", "")
            assert said == event["response"]["output"][0]["content"][0]["text"] == f"{address} has <AWS_ACCESS_KEY>"
    assert len(got) == 2 and EMAIL not in "".join(got)
    await assert_kept_nowhere(proxy, EMAIL, AWS_KEY)


async def test_pseudonyms_hold_across_proxies_and_restarts_until_they_expire(proxied, upstream):
    ahead = [0]
    rules = policy(f"{PSEUDONYMS}, inspection: {{pseudonym_ttl_days: 2}}")

    def start():
        return proxied(rules, clock=lambda: wall_clock() + ahead[0])

    first, second = await start(), await start()
    pseudonym = await pseudonym_of(first.client, upstream, EMAIL)
    assert await echoed(second.client, upstream, pseudonym) == EMAIL
    await first.stop()
    restarted = await start()
    assert await echoed(restarted.client, upstream, pseudonym) == EMAIL
    ahead[0] = 3 * DAY
    for proxy in (second, restarted, await start()):
        assert await echoed(proxy.client, upstream, pseudonym) == pseudonym
    assert await pseudonym_of(second.client, upstream, EMAIL) == pseudonym
    assert await echoed(restarted.client, upstream, pseudonym) == EMAIL


class ByLoginName:
    def __init__(self, policies):
        self.policies = policies

    def identify(self, login, source):
        return login and login.name


async def test_no_leak_of_a_pseudonym_to_another_agent(proxied, upstream, tmp_path):
    shared = load_policy(write_policy(tmp_path, policy(PSEUDONYMS)))
    proxy = await proxied(roster=ByLoginName({"one": shared, "two": shared}))
    one, two = (proxy.new_client(proxy=proxy.url.replace("//", f"//{name}:t@")) for name in ("one", "two"))
    pseudonym = await pseudonym_of(one, upstream, EMAIL)
    assert await pseudonym_of(two, upstream, EMAIL) != pseudonym
    assert [await echoed(client, upstream, pseudonym) for client in (one, two)] == [EMAIL, pseudonym]


async def test_a_value_redacted_in_a_response_cannot_be_had_by_echo(proxied, upstream):
    proxy = await proxied(policy(PSEUDONYMS))
    upstream.reply = EMAIL
    pseudonym = (await proxy.client.get("https://a.test/")).text
    assert PSEUDONYM.fullmatch(pseudonym) and await echoed(proxy.client, upstream, pseudonym) == pseudonym


async def test_the_history_reaches_the_provider_as_it_did_before(proxied, upstream):
    proxy, url = await proxied(policy(PSEUDONYMS)), model_url("anthropic")
    asked = providers.request("anthropic", f'password = "{PASSWORD}"') | {"system": f"Serve {EMAIL}"}
    produced = []

    def answer(seen):
        said = " ".join(match[0] for match in PSEUDONYM.finditer(seen.body.decode()))
        reply = providers.reply("anthropic", said, [ToolCall("login", {"with": said})])
        reply["content"].insert(0, {"type": "thinking", "thinking": said, "signature": "c2ln"})
        produced.append(reply["content"])
        return reply

    def send(proxy, *later):
        messages = asked["messages"] + list(later)
        return proxy.client.post(url, json={key: asked[key] for key in ("model", "system")} | {"messages": messages})

    upstream.reply = answer
    thinking, text, call = content = (await send(proxy)).json()["content"]
    assert thinking == produced[0][0]
    assert text["text"] == call["input"]["with"] == f"{EMAIL} {PASSWORD}"
    await proxy.stop()
    await send(await proxied(policy(PSEUDONYMS)), {"role": "assistant", "content": content})
    first, second = upstream.requests
    assert second.body.startswith(first.body[:-2]) and second.json()["messages"][1]["content"] == produced[0]
    assert PASSWORD.encode() not in second.body and EMAIL.encode() not in second.body


def thinking_stream(dialect, parts):
    if dialect == "bedrock":
        named = providers.events(dialect, "Done")
        named[1:1] = [
            ("contentBlockDelta", {"contentBlockIndex": 1, "delta": {"reasoningContent": {"text": part}}})
            for part in parts
        ]
        return providers.encode(dialect, named)
    named = providers.events(dialect, parts)
    named[1][1]["content_block"] = {"type": "thinking", "thinking": "", "signature": ""}
    for _, event in named[2 : 2 + len(parts)]:
        event["delta"] = {"type": "thinking_delta", "thinking": event["delta"]["text"]}
    return providers.encode(dialect, named)


@pytest.mark.parametrize("dialect", ["anthropic", "bedrock"])
async def test_no_leak_streamed_thinking_is_untouched_and_stored_masked(proxied, upstream, dialect):
    proxy = await proxied(policy(PSEUDONYMS))
    pseudonym = await pseudonym_of(proxy.client, upstream, EMAIL)
    chunks = thinking_stream(dialect, [f"{pseudonym} has {AWS_KEY[:6]}", f"{AWS_KEY[6:]} or {AWS_KEY}"])
    upstream.reply = events(chunks, providers.stream_type(dialect))
    assert (await ask(proxy.client, dialect, stream=True)).content == b"".join(chunks)
    stored = stored_captures(proxy)[-1].response.body
    assert stored.count(b"<AWS_ACCESS_KEY>") == 2 and pseudonym.encode() in stored
    await assert_kept_nowhere(proxy, EMAIL, AWS_KEY[6:])


@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_no_leak_a_stream_with_a_warning_is_stored_masked(proxied, upstream, dialect):
    proxy = await proxied(policy("pii_redaction: {action: warn}"))
    deltas, calls = ["To ", EMAIL[:8], EMAIL[8:]], [ToolCall("send", {"to": EMAIL})]
    upstream.reply = model_reply(dialect, deltas, calls, stream=True)
    read = sdk_read(dialect, (await ask(proxy.client, dialect, stream=True)).content)
    assert (read.text, read.calls[0].arguments) == (f"To {EMAIL}", {"to": EMAIL})
    read = sdk_read(dialect, stored_captures(proxy)[0].response.body)
    assert (read.text, read.calls[0].arguments) == ("To <EMAIL>", {"to": "<EMAIL>"})


def opaque_requests(value):
    """Each has `value` in its API's opaque places, and once in a tool argument that is merely named like one."""
    lookalike = {"signature": value}
    anthropic = [
        {"type": "thinking", "thinking": value, "signature": value},
        {"type": "redacted_thinking", "data": value},
        {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": value}},
        {"type": "web_search_tool_result", "content": [{"type": "web_search_result", "encrypted_content": value}]},
        {"type": "text", "text": "a", "citations": [{"type": "web_search_result_location", "encrypted_index": value}]},
        {"type": "tool_use", "id": value, "name": "t", "input": lookalike},
    ]
    responses = [
        {"type": "reasoning", "id": value, "encrypted_content": value},
        {"type": "compaction", "encrypted_content": value},
        {"role": "user", "content": [{"type": "input_image", "image_url": f"data:image/png;base64,{value}"}]},
        {"type": "function_call", "call_id": value, "name": "t", "arguments": json.dumps(lookalike)},
    ]
    function = {"name": "t", "arguments": json.dumps(lookalike)}
    chat = [
        {"role": "user", "content": [{"type": "input_audio", "input_audio": {"data": value, "format": "wav"}}]},
        {"role": "assistant", "tool_calls": [{"id": value, "type": "function", "function": function}]},
    ]
    gemini = [
        {"inlineData": {"mimeType": "image/png", "data": value}},
        {"thoughtSignature": value, "functionCall": {"id": value, "name": "t", "args": lookalike}},
    ]
    bedrock = [
        {"reasoningContent": {"reasoningText": {"text": value, "signature": value}}},
        {"image": {"format": "png", "source": {"bytes": value}}},
        {"toolUse": {"toolUseId": value, "name": "t", "input": lookalike}},
    ]
    servers = [{"type": "url", "url": "https://a.test/", "name": "s", "authorization_token": value}]
    return {
        "anthropic": {"mcp_servers": servers, "messages": [{"role": "assistant", "content": anthropic}]},
        "responses": {"previous_response_id": value, "input": responses},
        "chat": {"messages": chat},
        "gemini": {"contents": [{"role": "model", "parts": gemini}]},
        "bedrock": {"messages": [{"role": "assistant", "content": bedrock}]},
    }


async def test_opaque_fields_are_left_alone_by_position(proxied, upstream):
    proxy = await proxied(policy())
    for dialect, fields in opaque_requests(AWS_KEY).items():
        upstream.reply, body = model_reply(dialect, "Fine"), json.dumps(fields | providers.request(dialect) | fields)
        await proxy.client.post(model_url(dialect), content=body)
        assert upstream.requests[-1].body.decode() == "<AWS_ACCESS_KEY>".join(body.rsplit(AWS_KEY, 1))
    await assert_kept_nowhere(proxy, AWS_KEY)


async def test_redaction_total_recorded_traffic_passes_with_both_bodies_unchanged(proxied, upstream, corpus):
    rows = recorded_rows(corpus)
    proxy = await proxied("rules: {network: {enabled: false}, secret_detection: {enabled: true}}")
    chance, changed = random.Random(0), []
    for number, row in enumerate(rows):
        body = base64.b64decode(row["response_base64"]) if "response_base64" in row else row["response"].encode()
        chunks = iter(cut(body, chance.randint(200, 4000))) if "stream" in row["content_type"] else body
        upstream.reply = Reply(chunks, row["status"], {"content-type": row["content_type"]})
        response = await proxy.client.post(
            row["url"], content=row["request"], headers={"content-type": "application/json"}
        )
        arrived = upstream.requests.pop().body if upstream.requests else None
        if (arrived, response.status_code, response.content) != (row["request"].encode(), row["status"], body):
            changed.append((number, row["conversation"], arrived == row["request"].encode(), response.content == body))
    assert rows and changed == []
