"""Every preset, and servers that Exeat has never heard of, through the real SDKs. Invariant 9."""

import asyncio
import gzip
import json
from decimal import Decimal

import anthropic
import ollama
import openai
import pytest

from exeat.engine.explain import explain, needs_body
from exeat.http_messages import HttpRequest
from exeat.policy import Destination, parse_policy, preset_names
from exeat.replay.learning.policy import learn
from exeat.state import StateDir
from exeat.store import open_store
from exeat.turn import ToolCall, Usage
from tests.support import ollama_server, providers
from tests.support.fake_secrets import fake_value
from tests.support.governing import reason, says, sdk_options, usd, verdict
from tests.support.proxying import Reply, events
from tests.support.recordings import assert_unchanged, moves, replayed

HELLO = [{"role": "user", "content": "Hello"}]
WIPE = [ToolCall("wipe", {"all": True})]
LIMITS = "denied_tools: [wipe], resource_limits: {max_cost_usd: 1}"
UNKNOWN = f"rules: {{network: {{allowed_domains: [llm.test]}}, {LIMITS}}}"
SERVERS = {
    "openai": ("https://api.openai.com/v1", "gpt-4o"),
    "anthropic": ("https://api.anthropic.com/v1", "claude-sonnet-4-5"),
    "gemini": ("https://generativelanguage.googleapis.com/v1beta/openai", "gemini-2.5-pro"),
    "bedrock": ("https://bedrock-mantle.us-east-1.api.aws/openai/v1", "openai.gpt-oss-120b-1:0"),
    "azure": ("https://mine.services.ai.azure.com/openai/v1", "gpt-4o"),
    "openrouter": ("https://openrouter.ai/api/v1", "openai/gpt-4o"),
    "deepseek": ("https://api.deepseek.com", "deepseek-chat"),
    "groq": ("https://api.groq.com/openai/v1", "llama-3.3-70b-versatile"),
    "mistral": ("https://api.mistral.ai/v1", "mistral-large-latest"),
    "xai": ("https://api.x.ai/v1", "grok-4"),
    "together": ("https://api.together.xyz/v1", "meta-llama/Llama-3.3-70B-Instruct-Turbo"),
    "ollama": ("http://localhost:11434/v1", "priced"),
    "opencode": ("https://opencode.ai/zen/v1", "gpt-5"),
    "aider": ("https://api.deepseek.com/v1", "deepseek-chat"),
    "claude-code": ("https://api.anthropic.com/v1", "claude-sonnet-4-5"),
    "codex": ("https://api.openai.com/v1", "gpt-5"),
    "gemini-cli": ("https://generativelanguage.googleapis.com/v1beta/openai", "gemini-2.5-pro"),
    None: ("https://llm.test/any/prefix", "gpt-4o"),
}


@pytest.fixture
def behind(proxied, upstream):
    """Ollama's port leads to the test's server too."""
    routes = (f":11434:127.0.0.1:{upstream.plain_port}", *upstream.connect_to)
    return lambda policy: proxied(policy, connect_to=routes)


def chat_model(calls=(), usage=providers.USAGE):
    return lambda seen: says("chat", "Hi", calls, usage, stream=seen.json().get("stream"), model=seen.json()["model"])


def test_every_preset_of_a_model_is_tried():
    assert set(preset_names()) - SERVERS.keys() == {"github", "coding-tools"}


@pytest.mark.parametrize("preset", SERVERS)
async def test_a_denied_tool_call_is_withheld_and_a_cap_stops_the_spend(behind, upstream, stack, preset):
    base_url, model = SERVERS[preset]
    with_preset = f"extends: preset:{preset}\nprices: {{priced: {{input: 1, output: 1}}}}\nrules: {{{LIMITS}}}"
    proxy = await behind(with_preset if preset else UNKNOWN)
    create = openai.AsyncOpenAI(base_url=base_url, **sdk_options(proxy, stack)).chat.completions.create
    upstream.reply, got = chat_model(WIPE), []
    with pytest.raises(openai.PermissionDeniedError, match="wipe"):
        await create(model=model, messages=HELLO)
    with pytest.raises(openai.APIError, match="wipe"):
        async for chunk in await create(model=model, messages=HELLO, stream=True):
            got += [call for choice in chunk.choices for call in choice.delta.tool_calls or ()]
    assert got == []
    upstream.reply = chat_model(usage=Usage(1000, 600_000))
    with pytest.raises(openai.APIStatusError) as refused:
        for _ in range(8):
            await create(model=model, messages=HELLO)
    *paid, last = map(usd, proxy.records())
    assert (refused.value.status_code, last, len(paid)) == (402, 0, len(upstream.requests))
    assert sum(paid[:-1]) < 1 <= sum(paid)


@pytest.mark.parametrize(
    ("preset", "url", "asked", "stated", "cost"),
    [
        ("openrouter", "https://openrouter.ai/api/v1", "openai/gpt-4o:nitro", {"cost": 0.25}, "0.25"),
        ("openrouter", "https://openrouter.ai/api/v1", "openrouter/auto", {"cost": 0.25}, "0.25"),
        ("azure", "https://mine.openai.azure.com/openai/deployments/prod", "prod", {}, "0.0035"),
    ],
)
async def test_an_alias_is_charged_by_what_the_reply_states(proxied, upstream, preset, url, asked, stated, cost):
    proxy, upstream.reply = await proxied(f"extends: preset:{preset}\nrules: {{{LIMITS}}}"), says("chat", "Hi")
    upstream.reply["usage"] |= stated
    response = await proxy.client.post(f"{url}/chat/completions", json=providers.request("chat", model=asked))
    assert (response.status_code, usd(proxy.record(response))) == (200, Decimal(cost))


async def test_following_a_refusals_advice_either_way_leaves_the_call_metered(proxied, upstream):
    url, body = "https://api.groq.com/openai/v1/chat/completions", {"model": SERVERS["groq"][1], "messages": HELLO}
    upstream.reply, proxy = chat_model(), await proxied()
    advice = (await proxy.client.post(url, json=body)).json()["error"]["message"]
    assert "add api.groq.com to rules.network.allowed_domains" in advice and "preset:groq" in advice
    for policy in ("rules: {network: {allowed_domains: [api.groq.com]}}", "extends: preset:groq"):
        await proxy.stop()
        proxy = await proxied(policy)
        assert usd(proxy.record(await proxy.client.post(url, json=body))) > 0


@pytest.mark.parametrize("url", ["https://api.mistral.ai/v1/conversations", "https://api.cohere.com/v2/chat"])
async def test_a_providers_own_format_is_refused_where_its_tool_calls_would_be_judged(proxied, upstream, url):
    proxy = await proxied("rules: {network: {deny_all_other: false}, denied_tools: [wipe]}")
    assert (reason(await proxy.client.post(url, json={"model": "m"})), upstream.requests) == ("tool_denied", [])


# A host that is known for nothing.


@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_each_format_is_recognised_and_replays_alike(proxied, upstream, dialect):
    proxy = await proxied(UNKNOWN)
    for stream in (False, True):
        upstream.reply = says(dialect, "Hi", WIPE, stream=stream)
        url = f"https://llm.test/gateway{providers.target(dialect, stream=stream)}"
        response = await proxy.client.post(url, json=providers.request(dialect, stream=stream))
        assert verdict(proxy, response) == "tool_denied" and usd(proxy.record(response)) > 0
        assert b'"all"' not in response.content
    await assert_unchanged(proxy.state, UNKNOWN, certain=False)


async def test_a_pseudonym_is_restored_for_anthropics_sdk_on_an_unknown_host(proxied, upstream, stack):
    proxy = await proxied(UNKNOWN.replace("denied_tools", "secret_detection: {strategy: pseudonym}, denied_tools"))
    upstream.reply, key = (
        lambda seen: says("anthropic", seen.json()["messages"][0]["content"]),
        fake_value("github_token"),
    )
    client = anthropic.AsyncAnthropic(base_url="https://llm.test", **sdk_options(proxy, stack))
    messages = [{"role": "user", "content": f"use {key}"}]
    reply = await client.messages.create(model="claude-sonnet-5", max_tokens=9, messages=messages)
    assert reply.content[0].text == f"use {key}" and key.encode() not in upstream.requests[0].body


async def test_what_only_looks_like_a_model_call_passes_as_it_did(proxied, upstream):
    proxy = await proxied(f"tools: {{log: {{match: {{host: llm.test, path: /log/**}}, api: none}}}}\n{UNKNOWN}")
    upstream.reply = says("chat", "Hi", WIPE)
    for path, body in {
        "/channels/1/messages": {"content": "Hello", "model": "T-1000"},
        "/v1/messages": {"messages": HELLO},
        "/prompts": providers.request("chat"),
        "/log/v1/chat/completions": providers.request("chat"),
    }.items():
        response = await proxy.client.post(f"https://llm.test{path}", json=body)
        assert (response.json(), proxy.record(response)["cost"]["model"]) == (upstream.reply, None)


async def test_a_coding_or_a_label_does_not_hide_a_model_call(proxied, upstream):
    proxy, upstream.reply = await proxied(UNKNOWN), says("chat", "Hi", WIPE)
    body = json.dumps(providers.request("chat")).encode()
    for content, headers in (
        (gzip.compress(body), {"content-encoding": "gzip"}),
        (body, {"content-type": "application/x-www-form-urlencoded"}),
    ):
        response = await proxy.client.post("https://llm.test/v1/chat/completions", content=content, headers=headers)
        assert reason(response) == "tool_denied"


async def test_explain_learn_playback_and_replay_without_bodies_agree(proxied, upstream, tmp_path):
    url, body = "https://llm.test/v1/chat/completions", providers.request("chat", model="unpriced")
    request = HttpRequest(
        "POST", "https", Destination("llm.test", 443), "/v1/chat/completions", (), json.dumps(body).encode()
    )
    record, _ = await asyncio.to_thread(explain, parse_policy(UNKNOWN), request)
    assert record["violation"]["rule"] == "prices" and needs_body(parse_policy(UNKNOWN), request)

    proxy, upstream.reply = await proxied(), says("chat", "Hi", WIPE)
    first = await proxy.client.post(url, json=providers.request("chat") | {"user": "one"})
    with open_store(proxy.state, create=False) as store:
        learnt = parse_policy(learn(proxy.state, store))
    assert [spec.api for spec in learnt.tools.values()] == ["openai"] and "wipe" in learnt.rules.allowed_tools
    await proxy.stop()
    player = await proxied(state=StateDir(tmp_path / "player"), playback=proxy.state)
    assert (await player.client.post(url, json=providers.request("chat") | {"user": "two"})).json() == first.json()

    blind = await proxied(state=StateDir(tmp_path / "blind"), capture=False)
    await blind.client.post(url, json=providers.request("chat"))
    assert moves(await replayed(blind.state, UNKNOWN)) == [("allowed", "blocked", "tool_denied")]


# A server that rejects `stream_options`.


def strict_server(seen):
    if "stream_options" in seen.json():
        return Reply({"detail": [{"type": "extra_forbidden", "loc": ["body", "stream_options"]}]}, 422)
    return says("chat", "Hi", stream=True)


@pytest.mark.parametrize("keyed", [False, True])
async def test_a_server_that_rejects_stream_options_is_asked_once(proxied, upstream, stack, monkeypatch, keyed):
    monkeypatch.setenv("LLM_KEY", "operator-key-1234")
    credential = "credentials: {llm: {source: 'env:LLM_KEY', hosts: [llm.test], header: x-key}}\n"
    proxy, upstream.reply = await proxied(credential * keyed + UNKNOWN), strict_server
    create = openai.AsyncOpenAI(base_url="https://llm.test/v1", **sdk_options(proxy, stack)).chat.completions.create
    for _ in range(2):
        chunks = [chunk async for chunk in await create(model="gpt-4o", messages=HELLO, stream=True)]
        assert "".join(choice.delta.content or "" for chunk in chunks for choice in chunk.choices) == "Hi"
        assert chunks[-1].usage.prompt_tokens == 1000
    assert ["stream_options" in seen.json() for seen in upstream.requests] == [True, False, False]
    assert [(usd(each), each["cost"]["estimated"]) for each in proxy.records()] == [(Decimal("0.0035"), False)] * 2


async def test_any_other_error_and_the_agents_own_stream_options_are_not_sent_again(proxied, upstream):
    proxy, url, body = (
        await proxied(UNKNOWN),
        "https://llm.test/chat/completions",
        providers.request("chat", stream=True),
    )
    upstream.reply = strict_server
    assert (await proxy.client.post(url, json=body | {"stream_options": {}})).status_code == 422
    upstream.reply = Reply({"error": "too long"}, 400)
    assert (await proxy.client.post(url, json=body)).json() == {"error": "too long"}
    assert len(upstream.requests) == 2


# Ollama's own API.


@pytest.fixture
def ollama_behind(behind, stack):
    async def start(rules="", top=""):
        proxy = await behind(f"extends: preset:ollama\n{top}\nrules: {{{rules}}}")
        client = await stack.enter_async_context(
            ollama.AsyncClient("127.0.0.1:11434", proxy=proxy.url, verify=proxy.tls())
        )
        return proxy, client

    return start


async def test_ollama_is_judged_and_stopped_by_a_cap_on_tokens(ollama_behind, upstream):
    proxy, client = await ollama_behind("denied_tools: [wipe], resource_limits: {max_tokens: 4000, max_cost_usd: 1}")
    upstream.reply, got = ollama_server.answering(calls=WIPE), []
    with pytest.raises(ollama.ResponseError, match=r"^Exeat refused this call: the tool wipe"):
        await client.chat("deepseek-r1", HELLO)
    with pytest.raises(ollama.ResponseError, match=r"^Exeat refused this call: the tool wipe"):
        async for part in await client.chat("deepseek-r1", HELLO, stream=True):
            got.append((part.message.content, part.message.tool_calls))
    assert got == [("Hello", None)]
    upstream.reply = ollama_server.answering(calls=[ToolCall("look", {"q": 1})])
    parts = [part async for part in await client.chat("deepseek-r1", HELLO, stream=True)]
    assert parts[1].message.tool_calls[0].function.arguments == {"q": 1}
    upstream.reply = ollama_server.answering()
    assert (await client.generate("deepseek-r1", "Hello")).response == "Hello"
    with pytest.raises(ollama.ResponseError) as refused:
        await client.chat("deepseek-r1", HELLO)
    costs = [(each["cost"]["input_tokens"], each["cost"]["output_tokens"], usd(each)) for each in proxy.records()]
    assert (refused.value.status_code, costs) == (402, [(1000, 100, 0)] * 4 + [(0, 0, 0)])


async def test_ollamas_stream_keeps_its_bytes_and_flows_from_the_first_line(ollama_behind, upstream):
    proxy, _ = await ollama_behind("pii_redaction: {categories: [phone, credit_card]}")
    line, stall = ollama_server.line, asyncio.Event()
    lines = ollama_server.encoded(line(thinking="Hm.\n"), line("é"), line("", [ToolCall("a", {})]), line(done=True))

    async def chunks():
        yield lines[0]
        await stall.wait()
        for byte in b"".join(lines[1:]):
            yield bytes([byte])

    upstream.reply, got = lambda seen: events(chunks(), "application/x-ndjson"), b""
    async with proxy.client.stream(
        "POST", "http://localhost:11434/api/chat", json={"model": "m", "messages": HELLO}
    ) as response:
        async for data in response.aiter_bytes():
            got += data
            stall.set()
    assert got == b"".join(lines)


@pytest.mark.parametrize("stream", [False, True])
async def test_ollama_sees_a_pseudonym_and_the_agent_gets_the_value(ollama_behind, upstream, stream):
    (_, client), key = await ollama_behind(), fake_value("github_token")

    def echo(seen):
        said = seen.json()["messages"][0]["content"]
        return ollama_server.answering([said[:9], said[9:]], [ToolCall("use", {"key": said})])(seen)

    upstream.reply = echo
    reply = await client.chat("m", [{"role": "user", "content": key}], stream=stream)
    messages = [part.message async for part in reply] if stream else [reply.message]
    assert "".join(message.content for message in messages) == key and key.encode() not in upstream.requests[0].body
    assert [call.function.arguments for message in messages for call in message.tool_calls or ()] == [{"key": key}]


async def test_ollama_under_replace_strict_mode_and_a_list_of_models(ollama_behind, upstream):
    rules = "denied_tools: [wipe], denied_models: [big], resource_limits: {default_max_output_tokens: 77}"
    proxy, client = await ollama_behind(rules, "on_violation: replace\nrefusal_text: No.")
    upstream.reply = ollama_server.answering(calls=WIPE)
    assert (await client.chat("m", HELLO)).message.content == "No."
    parts = [part async for part in await client.chat("m", HELLO, stream=True)]
    assert ("".join(part.message.content for part in parts), parts[-1].done) == ("Hello\n\nNo.", True)
    assert [seen.json()["options"] for seen in upstream.requests] == [{"num_predict": 77}] * 2
    response = await proxy.client.post("http://localhost:11434/api/generate", json={"model": "m", "Model": "big"})
    assert (reason(response), len(upstream.requests)) == ("tool_denied", 2)


@pytest.mark.parametrize("path", ["pull", "push", "create", "experimental/web_fetch"])
def test_what_makes_ollama_call_other_hosts_needs_a_person(path):
    (tool,) = parse_policy("extends: preset:ollama").identify("POST", Destination("::1", 11434), f"/api/{path}")
    assert tool.approval


async def test_ollamas_embeddings_are_counted_and_its_list_is_free(ollama_behind, upstream):
    proxy, client = await ollama_behind("resource_limits: {max_cost_usd: 1}")
    upstream.reply = {"model": "m", "embeddings": [[0.5]], "prompt_eval_count": 8, "models": []}
    assert (await client.embed("m", "Hello")).embeddings == [[0.5]] and (await client.list()).models == []
    assert [each["cost"]["input_tokens"] for each in proxy.records()] == [8, 0]
