"""What a model call is charged, however its reply arrives or fails to."""

import base64
import gzip
import json
from decimal import Decimal
from urllib.parse import urlsplit

import httpx
import pytest

from exeat.formats import codings
from exeat.turn import ToolCall, Usage
from tests.support import providers
from tests.support.governing import Stall, ask, policy, reason, recorded, says, standing, url, usd
from tests.support.model_streams import cut
from tests.support.proxying import Reply, events, until
from tests.support.recorded import recorded_rows, stated_tokens

SHELL = ToolCall("execute_shell", {"command": "make clean"})
JSON = {"content-type": "application/json"}


async def test_every_recorded_exchange_is_charged_the_providers_own_tokens(proxied, upstream, corpus):
    rows = [row for row in recorded_rows(corpus) if row["status"] == 200]
    proxy = await proxied(policy(network={"allowed_domains": sorted({urlsplit(row["url"]).hostname for row in rows})}))
    expected = {}
    for row in rows:
        body = base64.b64decode(row["response_base64"]) if "response_base64" in row else row["response"].encode()
        row["streamed"], row["body"] = "stream" in row["content_type"], body
        upstream.reply = events(cut(body, len(body) // 3 + 1), row["content_type"])
        response = await proxy.client.post(row["url"], content=row["request"], headers=JSON)
        assert (response.status_code, reason(response)) == (200, None), row["conversation"]
        assert response.content == body or upstream.requests[-1].body != row["request"].encode()
        expected[response.headers["x-exeat-id"]] = (*(stated_tokens(row) or (0, 0)), False)
    costs = {record["id"]: record["cost"] for record in proxy.records()}
    assert {id: (c["input_tokens"], c["output_tokens"], c["estimated"]) for id, c in costs.items()} == expected
    assert len(expected) > 100


@pytest.mark.parametrize("coding", ["identity", "gzip", "br", "zstd"])
async def test_every_coding_gives_the_same_text_and_cost(proxied, upstream, coding):
    proxy = await proxied(policy(pii_redaction={"categories": ["email"]}))
    plain = b"".join(providers.stream("anthropic", ["Write to ann@exa", "mple.com", " today"]))
    headers = {"content-type": "text/event-stream", "content-encoding": coding}
    upstream.reply = Reply(iter(cut(codings.encode(plain, coding), 37)), headers=headers)
    response = await ask(proxy, "anthropic", stream=True)
    said = [json.loads(line[6:]).get("delta", {}) for line in response.text.splitlines() if line.startswith("data: ")]
    assert "".join(delta.get("text", "") for delta in said) == "Write to <EMAIL> today"
    assert usd(proxy.record(response)) == Decimal("0.0045")


async def test_a_zstd_request_is_scanned_limited_and_metered(proxied, upstream):
    limits = {"default_max_output_tokens": 50}
    proxy = await proxied(policy(pii_redaction={"categories": ["email"]}, resource_limits=limits))
    upstream.reply = says("responses", "ok", stream=True)
    body = json.dumps(providers.request("responses", "Ask ann@example.com", stream=True)).encode()
    headers = JSON | {"content-encoding": "zstd"}
    response = await proxy.client.post(url("responses"), content=codings.encode(body, "zstd"), headers=headers)
    (seen,) = upstream.requests
    sent = json.loads(codings.decode(seen.body, seen.headers.get("content-encoding")))
    assert (sent["input"], sent["max_output_tokens"]) == ("Ask <EMAIL>", 50)
    assert usd(proxy.record(response)) == Decimal("0.0035")


@pytest.mark.parametrize("stream", [False, True])
async def test_cache_tokens_are_charged_once_at_their_own_price(proxied, upstream, stream):
    prices = {"my-model": {"input": 3, "output": 15, "cache_read": 0.3, "cache_write": 3.75}}
    proxy = await proxied(policy({"prices": prices}))
    usage = Usage(12_307, 550, cache_write_tokens=12_304)
    upstream.reply = says("anthropic", "ok", usage=usage, stream=stream, model="my-model")
    cost = proxy.record(await ask(proxy, "anthropic", stream=stream, model="my-model"))["cost"]
    assert (cost["usd"], cost["input_tokens"], cost["output_tokens"]) == ("0.054399", 12_307, 550)


async def test_a_chat_stream_without_include_usage_is_charged_and_shows_no_extra_chunk(proxied, upstream):
    proxy = await proxied(policy())
    upstream.reply = says("chat", "ok", stream=True)
    response = await ask(proxy, stream=True)
    assert upstream.requests[0].json()["stream_options"] == {"include_usage": True}
    assert response.content == b"".join(providers.stream("chat", "ok", usage=None))
    assert usd(proxy.record(response)) == Decimal("0.0035")


@pytest.mark.parametrize("stream", [False, True])
async def test_a_reply_with_no_usage_is_charged_by_estimate(proxied, upstream, stream):
    proxy = await proxied(policy())
    upstream.reply = says("chat", "word" * 100, usage=None, stream=stream)
    record = proxy.record(await ask(proxy, prompt="four" * 1000, stream=stream))
    assert (record["cost"]["estimated"], record["cost"]["output_tokens"]) == (True, 100)
    assert 1000 <= record["cost"]["input_tokens"] < 1100 and usd(record) > 0


async def test_embeddings_on_a_compatible_server_are_metered(proxied, upstream):
    tools = {"local": {"match": {"host": "llm.test"}, "api": "openai"}}
    proxy = await proxied(policy({"tools": tools, "prices": {"e": {"input": 2, "output": 0}}}))
    upstream.reply = {"data": [], "model": "e", "usage": {"prompt_tokens": 500, "total_tokens": 500}}
    response = await proxy.client.post("https://llm.test/v1/embeddings", json={"model": "e", "input": "hello"})
    assert usd(proxy.record(response)) == Decimal("0.001")


@pytest.mark.parametrize("h2", [False, True])
async def test_an_aborted_stream_is_charged_once_for_what_it_got(proxied, upstream, h2):
    proxy = await proxied(policy(resource_limits={"max_cost_usd": 1}))
    upstream.reply = Stall().stream(providers.stream("anthropic", ["word" * 50, "last"])[:4])
    client, body = proxy.new_client(http2=h2), providers.request("anthropic", stream=True)
    async with client.stream("POST", url("anthropic"), json=body) as response:
        async for line in response.aiter_lines():
            if "last" in line:
                break
    await client.aclose()
    (record,) = await recorded(proxy)
    cost = record["cost"]
    assert (record["outcome"], cost["estimated"]) == ("aborted", True)
    assert (cost["input_tokens"], cost["output_tokens"]) == (1000, 51)
    assert (standing(proxy).spent["total"].usd, standing(proxy).held.usd) == (usd(record), 0)
    await until(upstream.requests[0].disconnected.is_set)


@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_fail_closed_a_stream_cut_anywhere_is_charged_and_hides_its_denied_call(proxied, upstream, dialect):
    proxy = await proxied(policy(denied_tools=["execute_shell"]))
    whole = b"".join(providers.stream(dialect, "On it", [SHELL]))
    start = whole.index(b"execute_shell")
    for end in [start + 20, *range(start + 90, len(whole), len(whole) // 8), len(whole) - 1]:
        upstream.reply = events([whole[:end]], providers.stream_type(dialect))
        body, received = providers.request(dialect, stream=True), b""
        try:
            async with proxy.client.stream("POST", url(dialect, stream=True), json=body) as response:
                async for chunk in response.aiter_bytes():
                    received += chunk
        except httpx.TransportError:
            pass
        assert b'"execute_shell"' not in received, end
    records = await recorded(proxy, len(upstream.requests))
    assert all(usd(record) > 0 for record in records)
    assert records[0]["cost"]["estimated"]


WHOLE = json.dumps(providers.reply("chat", calls=[SHELL], usage=None)).encode()


@pytest.mark.parametrize(
    "reply",
    [
        Reply(WHOLE[:-20], headers=JSON),
        Reply(b"<html>" + WHOLE + b"</html>", headers={"content-type": "text/html"}),
        Reply(b'{"choices": [],' + WHOLE[1:-1] + b',"choices": []}', headers=JSON),
        Reply(gzip.compress(WHOLE)[:-12], headers=JSON | {"content-encoding": "gzip"}),
    ],
    ids=["truncated", "html", "repeated key", "truncated gzip"],
)
async def test_fail_closed_a_malformed_reply_is_withheld_and_charged_by_estimate(proxied, upstream, reply):
    proxy = await proxied(policy(denied_tools=["execute_shell"]))
    upstream.reply = reply
    response = await ask(proxy)
    assert (response.status_code, reason(response)) == (502, "upstream_error")
    assert "execute_shell" not in response.text
    record = proxy.record(response)
    assert record["cost"]["estimated"] and usd(record) > 0


async def test_under_log_an_unreadable_reply_passes_flagged(proxied, upstream):
    proxy = await proxied(policy({"on_violation": "log"}))
    upstream.reply = '{"no JSON'
    response = await ask(proxy)
    record = proxy.record(response)
    assert (response.text, record["policy"]["decision"], record["cost"]["estimated"]) == ('{"no JSON', "flagged", True)


async def test_an_empty_reply_hides_nothing_and_passes(proxied, upstream):
    proxy = await proxied(policy())
    upstream.reply = Reply(b"", 202)
    assert (await proxy.client.get("https://api.openai.com/v1/chat/deferred-completion/1")).status_code == 202


async def test_a_providers_error_passes_and_costs_nothing(proxied, upstream):
    proxy = await proxied(policy(resource_limits={"max_cost_usd": 1}))
    upstream.reply = Reply({"error": {"message": "overloaded"}}, 529)
    response = await ask(proxy, "anthropic", stream=True)
    assert (response.status_code, reason(response), usd(proxy.record(response))) == (529, None, 0)
    assert not standing(proxy).held
