import gzip
import json
import sys
import textwrap

import httpx
import openai
import pytest

from exeat.errors import SetupError
from exeat.state import StateDir
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.fake_secrets import fake
from tests.support.proxying import Reply, Upstream, events, routing_flags, run_exeat, write_policy
from tests.support.recordings import ask, model_reply, rpc

EMAIL, OTHER_EMAIL = "ada@mail.example.org", "bob@mail.example.org"
POLICY = """
extends: [preset:openai, preset:anthropic, preset:gemini, preset:bedrock]
tools: {files: {match: {host: m.test}, api: mcp}}
rules:
  network: {allowed_domains: ['*.test', 'down.test:1']}
  pii_redaction: {categories: [email]}
"""


@pytest.fixture
def playing(proxied, upstream, tmp_path):
    """Stops the recording proxy and starts one that plays it. Nothing may reach the server afterwards."""
    reached = []

    async def start(recorder, policy=POLICY, folder="other"):
        await recorder.stop()
        upstream.reply = reached.append
        return await proxied(policy, state=StateDir(tmp_path / folder), playback=StateDir(tmp_path / "state"))

    yield start
    assert reached == []


async def test_every_dialect_plays_back_whole_and_streamed(proxied, upstream, playing):
    proxy, recorded = await proxied(POLICY), {}
    for dialect in providers.DIALECTS:
        for stream in (False, True):
            upstream.reply = model_reply(dialect, ["Hel", "lo"], [ToolCall("look", {"q": 1})], stream=stream)
            recorded[dialect, stream] = await ask(proxy, dialect=dialect, stream=stream)
    player = await playing(proxy)
    for (dialect, stream), first in recorded.items():
        again = await ask(player, dialect=dialect, stream=stream)
        assert (again.status_code, again.content) == (200, first.content)
        assert again.headers["content-type"] == first.headers["content-type"]
        assert player.record(again)["note"] == f"played back from record {first.headers['x-exeat-id']}"
    assert player.resolved == []


async def test_repeated_requests_get_their_answers_in_order_errors_included(proxied, upstream, playing):
    proxy = await proxied(POLICY)
    for upstream.reply in (Reply("busy", 429, {"retry-after": "1"}), "one", "two"):
        await proxy.client.get("https://a.test/poll")
    await proxy.client.get("https://down.test:1/")
    player = await playing(proxy)
    answers = [await player.client.get("https://a.test/poll") for _ in range(4)]
    assert [(each.status_code, each.text) for each in answers] == [
        (429, "busy"),
        (200, "one"),
        (200, "two"),
        (429, "busy"),
    ]
    assert answers[0].headers["retry-after"] == "1"
    assert (await player.client.get("https://down.test:1/")).headers["x-exeat-reason"] == "upstream_error"


async def test_a_stream_that_broke_breaks_again(proxied, upstream, playing, raw_server):
    async def breaking(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        head = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
        writer.write(head + b"9\r\ndata: 1\n\n\r\n")

    port = await raw_server(breaking)
    proxy = await proxied(POLICY, connect_to=(f"a.test:80:127.0.0.1:{port}", *upstream.connect_to))
    upstream.reply = events(providers.stream("anthropic", ["Hel", "lo"])[:3])
    cut_short = await ask(proxy, dialect="anthropic", stream=True)
    with pytest.raises(httpx.TransportError):
        await proxy.client.get("http://a.test/")
    player = await playing(proxy)
    assert (await ask(player, dialect="anthropic", stream=True)).text == cut_short.text
    with pytest.raises(httpx.TransportError):
        await player.client.get("http://a.test/")


async def test_volatile_fields_hit_and_whatever_changes_the_answer_misses(proxied, upstream, playing):
    proxy, upstream.reply = await proxied(POLICY), model_reply("anthropic")
    tools = [{"name": "t", "input_schema": {"properties": {"cache_control": {"type": "string"}}}}]
    await ask(proxy, "Hello", "anthropic", metadata={"user_id": "one"}, tools=tools)
    await proxy.client.post("https://a.test/?a=1&b=2", json={"user": "ann", "n": 1})
    player = await playing(proxy)
    marked = [{"role": "user", "content": [{"cache_control": {"type": "ephemeral"}, "type": "text", "text": "Hello"}]}]
    other_schema = [{"name": "t", "input_schema": {"properties": {}}}]
    for changes, status in [
        ({"metadata": {"user_id": "two"}}, 200),
        ({"messages": marked}, 200),
        ({"temperature": 0}, 502),
        ({"model": "claude-haiku-4-5"}, 502),
        ({"tools": other_schema}, 502),
    ]:
        body = providers.request("anthropic", "Hello") | {"tools": tools} | changes
        response = await player.client.post("https://api.anthropic.com/v1/messages", json=body)
        assert response.status_code == status, changes
    for query, body, headers, status in [
        ("b=2&a=1", {"n": 1, "user": "ann"}, {"x-request-id": "7"}, 200),
        ("a=1&b=2", {"user": "bob", "n": 1}, {}, 502),
        ("a=1&b=3", {"user": "ann", "n": 1}, {}, 502),
        ("a=1&b=2", {"user": "ann", "n": 1}, {"range": "bytes=0-1"}, 502),
    ]:
        assert (await player.client.post(f"https://a.test/?{query}", json=body, headers=headers)).status_code == status


async def test_no_leak_in_a_miss_which_shows_the_nearest_request_and_is_not_retried(proxied, upstream, playing):
    warning = f"{POLICY}  secret_detection: {{action: warn}}"
    proxy, secret, upstream.reply = await proxied(warning), fake("github_token"), model_reply()
    await ask(proxy, "Something else altogether")
    near = await ask(proxy, f"Weather in Oslo {secret} for {EMAIL}")
    player = await playing(proxy, warning)
    assert (await ask(player, f"Weather in Oslo {secret} for {EMAIL}")).status_code == 200
    client = openai.AsyncOpenAI(api_key="none", http_client=player.new_client())
    with pytest.raises(openai.APIStatusError) as raised:
        messages = [{"role": "user", "content": f"Weather in Rome {secret} for {EMAIL}"}]
        await client.chat.completions.create(model=providers.MODELS["chat"], messages=messages)
    said = raised.value.response.text
    assert raised.value.response.headers["x-exeat-reason"] == "playback_miss"
    assert all(part in said for part in (near.headers["x-exeat-id"], "messages[0].content", "Rome", "Oslo"))
    assert len(player.records()) == 2
    assert not any(value in said + json.dumps(player.records()) for value in (secret[:12], EMAIL))


@pytest.mark.parametrize("stream", [False, True])
async def test_pseudonyms_match_and_are_restored_in_a_folder_with_its_own(proxied, upstream, playing, tmp_path, stream):
    upstream.reply = lambda seen: model_reply(text=seen.json()["messages"][0]["content"], stream=stream)
    live = await proxied(POLICY, state=StateDir(tmp_path / "other"))
    await ask(live, EMAIL, stream=stream)
    await live.stop()
    proxy = await proxied(POLICY)
    for address in (EMAIL, OTHER_EMAIL):
        await ask(proxy, address, stream=stream)
    player = await playing(proxy)
    for address in (OTHER_EMAIL, EMAIL):
        assert address in (await ask(player, address, stream=stream)).text
    assert (await ask(player, "eve@mail.example.org", stream=stream)).status_code == 502


async def test_playback_into_the_same_folder_does_not_feed_on_itself(proxied, upstream, playing):
    proxy = await proxied(POLICY)
    for upstream.reply in ("one", "two"):
        await proxy.client.get("https://a.test/")
    for count in (1, 4):
        proxy = await playing(proxy, folder="state")
        assert [(await proxy.client.get("https://a.test/")).text for _ in range(count)] == (["one", "two"] * 2)[:count]


@pytest.mark.parametrize("as_events", [False, True])
async def test_an_mcp_answer_takes_the_new_requests_id(proxied, upstream, playing, as_events):
    proxy, answer = await proxied(POLICY), {"jsonrpc": "2.0", "id": 1, "result": {"content": []}}
    upstream.reply = events([providers.sse("message", answer)]) if as_events else answer
    await proxy.client.post("https://m.test/", json=rpc("read"))
    player = await playing(proxy)
    response = await player.client.post("https://m.test/", json=rpc("read", 7))
    assert json.loads(response.text.rpartition("data:")[2]) == answer | {"id": 7}


async def test_the_policy_still_applies_and_a_body_that_was_not_kept_is_a_miss(proxied, upstream, playing):
    proxy, upstream.reply = await proxied(POLICY), {"access_token": "t"}
    for host in ("a.test", "b.test"):
        await proxy.client.get(f"https://{host}/")
    player = await playing(proxy, POLICY.replace("'*.test'", "a.test"))
    assert "was not kept" in (await player.client.get("https://a.test/")).json()["error"]["message"]
    assert (await player.client.get("https://b.test/")).headers["x-exeat-reason"] == "domain_denied"


async def test_playback_costs_nothing_even_under_a_spent_budget(proxied, upstream, playing):
    proxy, upstream.reply = await proxied(POLICY), model_reply()
    await ask(proxy)
    player = await playing(proxy, f"{POLICY}  resource_limits: {{max_cost_usd: 0.001}}", "state")
    response = await ask(player)
    assert (response.status_code, player.record(response)["cost"]["usd"]) == (200, "0")


async def test_a_folder_with_nothing_to_play_is_refused_at_start(proxied, playing, tmp_path):
    with pytest.raises(SetupError, match="no recording"):
        await proxied(POLICY, playback=StateDir(tmp_path / "nowhere"))
    assert not (tmp_path / "nowhere").exists()
    proxy = await proxied(POLICY, capture=False)
    await proxy.client.get("https://a.test/")
    with pytest.raises(SetupError, match="capture was off"):
        await playing(proxy)


AGENT = f"""
    import json, uuid, httpx, openai
    client = openai.OpenAI(api_key="none")
    messages = [{{"role": "user", "content": "Find the order of {EMAIL}"}}]
    common = dict(model="gpt-4o", user=str(uuid.uuid4()))
    asked = client.chat.completions.create(messages=messages, **common).choices[0].message
    call = asked.tool_calls[0]
    found = httpx.post("https://orders.test/find", json=json.loads(call.function.arguments)).text
    messages += [asked, {{"role": "tool", "tool_call_id": call.id, "content": found}}]
    print(call.function.arguments, found)
    for chunk in client.chat.completions.create(messages=messages, stream=True, **common):
        print(chunk.choices[0].delta.content or "", end="|")
"""


async def test_a_real_sdk_run_repeats_with_its_upstream_stopped(tmp_path):
    def reply(seen):
        if seen.target == "/find":
            return {"order": 42}
        who = seen.json()["messages"][0]["content"].split()[-1]
        if seen.json().get("stream"):
            return model_reply(text=["Order 42 is for ", who], stream=True)
        return model_reply(text="", calls=[ToolCall("find", {"who": who})])

    async def run(state, *flags):
        command = ("--", sys.executable, "-c", textwrap.dedent(AGENT))
        return await run_exeat("run", "--policy", policy, "--state", tmp_path / state, *routing, *flags, *command)

    policy = write_policy(tmp_path, POLICY)
    async with Upstream(tmp_path / "server").running() as server:
        server.reply, routing = reply, routing_flags(server, tmp_path)
        live = await run("recorded")
    assert live.returncode == 0, live.stderr
    assert live.stdout.count(EMAIL) == 2 and len(server.requests) == 3
    played = await run("played", "--playback", tmp_path / "recorded")
    assert (played.returncode, played.stdout) == (0, live.stdout), played.stderr


UNSEARCHED = {
    "one tool": """
tools: {search: {match: {host: s.test}, rules: {post_call: {redact_output: false}}}}
rules: {network: {allowed_domains: [s.test]}, secret_detection: {action: block}, pii_redaction: {}}
""",
    "whole policy": """
extends: [preset:openai, preset:anthropic, preset:gemini, preset:bedrock]
rules:
  network: {allowed_domains: [s.test]}
  secret_detection: {}
  pii_redaction: {}
  post_call: {redact_output: false}
""",
}


@pytest.mark.parametrize("text", UNSEARCHED.values(), ids=UNSEARCHED)
async def test_no_leak_an_unsearched_response_plays_back_with_its_secrets_masked(proxied, upstream, playing, text):
    proxy, secret = await proxied(text), fake("github_token")
    clean, found, login = (json.dumps(each) for each in ({"to": EMAIL}, {"key": secret}, {"access_token": "abc"}))

    def in_pieces(body):
        coded = gzip.compress(body.encode())
        return Reply(
            iter([coded[:9], coded[9:]]), headers={"content-encoding": "gzip", "content-type": "application/json"}
        )

    replies = {"clean": clean, "whole": Reply(found, headers={"x-note": secret}), "coded": in_pieces(found)}
    for path, upstream.reply in (replies | {"login": in_pieces(login)}).items():
        response = await proxy.client.get(f"https://s.test/{path}")
        assert response.text == {"clean": clean, "login": login}.get(path, found)
        assert proxy.record(response)["policy"]["decision"] == "allowed"
    player = await playing(proxy, text)
    assert (await player.client.get("https://s.test/clean")).text == clean
    for path in ("whole", "coded"):
        again = await player.client.get(f"https://s.test/{path}")
        assert "GITHUB_TOKEN" in again.json()["key"] and secret not in str(again.headers)
    missed = await player.client.get("https://s.test/login")
    assert missed.headers["x-exeat-reason"] == "playback_miss" and "will not help" in missed.text


@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_no_leak_of_a_secret_split_across_an_unsearched_stream(proxied, upstream, playing, dialect):
    proxy, secret = await proxied(text := UNSEARCHED["whole policy"]), fake("github_token")
    upstream.reply = model_reply(dialect, ["Use " + secret[:20], secret[20:] + " now"], stream=True)
    assert secret[20:].encode() in (await ask(proxy, dialect=dialect, stream=True)).content
    again = await ask(await playing(proxy, text), dialect=dialect, stream=True)
    assert all(part in again.content for part in (b"Use", b"GITHUB_TOKEN", b"now"))
    assert not any(half.encode() in again.content for half in (secret[:20], secret[20:]))


async def test_downloads_are_not_kept_and_the_miss_says_what_would_help(proxied, upstream, playing):
    unchanged = "{post_call: {redact_output: false, max_output_size_bytes: null}}"
    index = f"index: {{match: {{host: s.test, path: /i}}, rules: {unchanged}}}"
    proxy = await proxied(text := UNSEARCHED["one tool"].replace("tools: {", f"tools: {{{index}, "))
    for path, upstream.reply in (("i", "a list"), ("wheel", Reply(b"PK\x03\x04" + bytes(99)))):
        await proxy.client.get(f"https://s.test/{path}")
    player = await playing(proxy, text)
    for path in ("i", "wheel"):
        missed = await player.client.get(f"https://s.test/{path}")
        assert "(a download)" in missed.text and "redact_output: true" in missed.text


async def test_the_older_mcp_transport_is_a_clear_miss(proxied, upstream, playing):
    proxy = await proxied(POLICY)
    upstream.reply = events([b"event: endpoint\r\ndata: /messages\r\n\r\n"])
    await proxy.client.get("https://m.test/sse")
    missed = await (await playing(proxy)).client.get("https://m.test/sse")
    assert missed.headers["x-exeat-reason"] == "playback_miss" and "Streamable HTTP" in missed.text


async def test_a_very_long_number_is_matched_to_its_last_digit(proxied, playing):
    proxy, start = await proxied(POLICY), b'{"n": ' + b"9" * 700
    await proxy.client.post("https://a.test/", content=start + b"1}")
    player = await playing(proxy)
    answers = [await player.client.post("https://a.test/", content=start + end) for end in (b"1}", b"2}")]
    assert [answer.headers.get("x-exeat-reason") for answer in answers] == [None, "playback_miss"]


async def test_a_body_that_cannot_be_read_is_not_taken_for_an_empty_one(proxied, playing):
    proxy, deep = await proxied("on_violation: log"), b"[" * 300 + b"]" * 300
    await proxy.client.post("https://a.test/deep", content=deep)
    await proxy.client.post("https://a.test/empty")
    player = await playing(proxy, "on_violation: log")
    for path, body, reason in (("deep", b"", "playback_miss"), ("empty", deep, "playback_miss"), ("empty", b"", None)):
        response = await player.client.post(f"https://a.test/{path}", content=body)
        assert response.headers.get("x-exeat-reason") == reason
