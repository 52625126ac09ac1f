"""Crashes, a store that fails and a process that dies, and the limits that must outlast them."""

import asyncio
import contextlib
import signal
import sqlite3
import threading
from collections import Counter

import httpx
import pytest

from exeat import Plugin
from exeat.addons.dialer import Dialer
from exeat.addons.upstream import ServerSide
from exeat.audit import capture
from exeat.engine import pipeline, tools
from exeat.engine.call import HEAVY_BYTES
from exeat.engine.doors import http
from exeat.engine.kinds import Kind
from exeat.errors import AuditError
from exeat.policy import Policy
from exeat.redact import BodyStream, Inspection
from exeat.store import ledger, marks, pseudonyms, tool_pins
from tests.support import wire
from tests.support.fake_secrets import fake
from tests.support.governing import http_tool, policy
from tests.support.proxying import Reply, events, until
from tests.support.recordings import rpc
from tests.support.wire import endings

CRASHED = ("refused", "internal_error")
NETWORK = "network: {allowed_domains: [a.test]}"


def crash(*arguments, **named):
    raise RuntimeError("quoted-traffic")


@pytest.mark.parametrize(
    ("owner", "name", "reaches_upstream"),
    [
        (Policy, "identify", False),
        (http, "kind_for", False),
        (pipeline, "check_destination", False),
        (tools, "check_tool", False),
        (http, "with_credentials", False),
        (http, "read_request", False),
        (Inspection, "request", False),
        (ledger, "admit", False),
        (Dialer, "dial", False),
        (ServerSide, "send", False),
        (ServerSide, "read", True),
        (Inspection, "response", True),
    ],
)
async def test_fail_closed_at_a_crash_in_any_stage(
    proxied, upstream, monkeypatch, capsys, owner, name, reaches_upstream
):
    proxy = await proxied(wire.SECRETS)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, crash)
        response = await proxy.client.post("https://a.test/", json={"note": "hello"})
    assert (response.status_code, response.headers["x-exeat-reason"]) == (503, "internal_error")
    assert len(upstream.requests) == reaches_upstream
    assert await endings(proxy, 1) == [CRASHED]
    assert "quoted-traffic" not in response.text + str(proxy.records()) + str(capsys.readouterr())
    assert (await proxy.client.get("https://a.test/")).status_code == 200


@pytest.mark.parametrize(("owner", "name"), [(marks, "of"), (pseudonyms, "since"), (tool_pins, "changed")])
async def test_fail_closed_when_what_is_remembered_of_an_agent_cannot_be_read(
    proxied, upstream, monkeypatch, owner, name
):
    rules = {"flow": {}, "tool_pinning": {}, "secret_detection": {"strategy": "pseudonym"}}
    proxy = await proxied(policy({"tools": http_tool("crm", api="mcp")}, **rules))
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, crash)
        await proxy.client.post("https://crm.test/", json=rpc("send"))
    assert upstream.requests == []
    assert await endings(proxy, 1) == [CRASHED]


async def test_one_record_even_if_its_capture_cannot_be_sealed(proxied, upstream, monkeypatch):
    proxy = await proxied()
    monkeypatch.setattr(capture, "seal_sharing", crash)
    assert (await proxy.client.post("https://a.test/", json={})).status_code == 503
    assert await endings(proxy, 1) == [CRASHED]


@pytest.mark.parametrize("mode", ["log", "redact", "replace", "halt"])
async def test_fail_closed_in_every_mode_when_the_intent_cannot_be_written(proxied, upstream, monkeypatch, mode):
    def full(*_):
        raise AuditError("the disk is full")

    proxy = await proxied(f"on_violation: {mode}\nrules: {{{NETWORK}}}")
    monkeypatch.setattr(ledger, "admit", full)
    assert (await proxy.client.get("https://a.test/")).status_code == 503
    assert upstream.requests == []
    assert await endings(proxy, 1) == [CRASHED]


@pytest.mark.parametrize(("owner", "name"), [(Kind, "refusal"), (Kind, "charge"), (ServerSide, "close")])
async def test_one_record_even_if_refusing_crashes(proxied, monkeypatch, owner, name):
    proxy = await proxied()
    monkeypatch.setattr(owner, name, crash)
    assert (await proxy.client.get("https://b.example/")).status_code == 503
    assert await endings(proxy, 1) == [CRASHED]


@pytest.mark.parametrize("stage", ["feed", "flush"])
@pytest.mark.parametrize("h2", [False, True])
async def test_fail_closed_at_a_crash_mid_stream(proxied, upstream, monkeypatch, h2, stage):
    proxy, seen, received = await proxied(wire.SECRETS), asyncio.Event(), []

    async def body():
        yield b"data: one\n\n"
        await seen.wait()
        yield b"data: unscanned"

    real = getattr(BodyStream, stage)
    monkeypatch.setattr(BodyStream, stage, lambda *arguments: (crash if seen.is_set() else real)(*arguments))
    upstream.reply = events(body())
    with pytest.raises(httpx.TransportError):
        async with proxy.new_client(http2=h2).stream("GET", "https://a.test/") as response:
            async for chunk in response.aiter_raw():
                received.append(chunk)
                seen.set()
    assert received == [b"data: one\n\n"]
    assert await endings(proxy, 1) == [CRASHED]


async def test_a_call_whose_client_leaves_is_recorded_only_after_its_scan_has_stopped(proxied, monkeypatch):
    proxy, scanning, go_on, real = await proxied(wire.SECRETS), threading.Event(), threading.Event(), Inspection.request

    def slow(*arguments, **named):
        scanning.set()
        go_on.wait(20)
        return real(*arguments, **named)

    monkeypatch.setattr(Inspection, "request", slow)
    body = fake("github_token") + " " * HEAVY_BYTES
    sending = asyncio.create_task(proxy.client.post("https://a.test/", content=body))
    await until(scanning.is_set)
    sending.cancel()
    await until(lambda: not proxy.proxy.shared.connections)
    go_on.set()
    assert await endings(proxy, 1) == [("aborted", None)]
    assert proxy.records()[0]["redaction"]["input_redactions"] == 1


async def test_one_record_when_the_client_leaves_while_its_refusal_is_masked(proxied):
    plugin, masking, go_on = Plugin("slow"), threading.Event(), threading.Event()

    @plugin.redactor("nothing")
    def slow(text):
        if "allowed_domains" in text:
            masking.set()
            go_on.wait(20)
        return []

    proxy = await proxied(plugins=(plugin,))
    sending = asyncio.create_task(proxy.client.get("https://b.example/"))
    await until(masking.is_set)
    sending.cancel()
    await until(lambda: not proxy.proxy.shared.connections)
    go_on.set()
    assert await endings(proxy, 1) == [("refused", "domain_denied")]


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("h2", [False, True])
async def test_no_leak_one_byte_either_side_of_any_threshold(proxied, upstream, h2, chunked):
    limit, secret = 2_200_000, fake("github_token").encode()
    proxy = await proxied(f"rules: {{{NETWORK}, secret_detection: {{}}, inspection: {{max_request_bytes: {limit}}}}}")
    client = proxy.new_client(http2=h2)

    async def pieces(body):
        yield body[:-20]
        yield body[-20:]

    for threshold in (1 << 14, 1 << 16, HEAVY_BYTES, 1 << 19, 1 << 20, 1 << 21, limit):
        for size in (threshold - 1, threshold, threshold + 1):
            body = secret.rjust(size)
            upstream.requests.clear()
            response = await client.post("https://a.test/", content=pieces(body) if chunked else body)
            expected = (413, []) if size > limit else (200, [body.replace(secret, b"<GITHUB_TOKEN>")])
            assert (response.status_code, [seen.body for seen in upstream.requests]) == expected, size


@pytest.mark.parametrize("size", [(1 << 20) - 1, 1 << 20, (1 << 20) + 1])
async def test_no_leak_in_a_response_either_side_of_the_streaming_threshold(proxied, upstream, size):
    upstream.reply = fake("github_token").rjust(size)
    assert (await (await proxied(wire.SECRETS)).client.get("https://a.test/")).text.strip() == "<GITHUB_TOKEN>"


async def test_limits_hold_across_a_restart_and_the_window_slides(proxied, upstream):
    policy = f"""
        tools:
          search: {{match: {{host: a.test, path: /search}}}}
          paid: {{match: {{host: a.test, path: /paid}}, cost_usd: 0.3}}
        rules:
          {NETWORK}
          rate_limits: {{per_tool: {{search: {{max_calls: 3, window_seconds: 600}}}}}}
          resource_limits: {{max_cost_usd: 1}}
    """
    now = 1_800_000_000_000_000

    async def statuses(path, count):
        responses = await asyncio.gather(*(proxy.client.get(f"https://a.test/{path}") for _ in range(count)))
        return sorted(response.status_code for response in responses)

    proxy = await proxied(policy, clock=lambda: now)
    assert await statuses("search", 2) == [200, 200]
    assert (await statuses("paid", 8)).count(200) == 3
    await proxy.stop()
    now += 400_000_000
    proxy = await proxied(policy, clock=lambda: now)
    assert (await statuses("search", 3), await statuses("paid", 1)) == ([200, 429, 429], [402])
    assert (await proxy.client.get("https://a.test/search")).headers["retry-after"] == "60"
    now += 220_000_000
    assert await statuses("search", 3) == [200, 200, 429]
    assert Counter(seen.target for seen in upstream.requests) == {"/search": 5, "/paid": 3}


@pytest.mark.parametrize("streamed", [False, True])
async def test_limits_hold_for_output_size(proxied, upstream, streamed):
    proxy = await proxied(f"rules: {{{NETWORK}, post_call: {{max_output_size_bytes: 100}}}}")
    upstream.reply = lambda seen: Reply(iter([seen.body[:50], seen.body[50:]]) if streamed else seen.body)
    assert len((await proxy.client.post("https://a.test/", content=bytes(100))).content) == 100
    with pytest.raises(httpx.RemoteProtocolError) if streamed else contextlib.nullcontext():
        assert (await proxy.client.post("https://a.test/", content=bytes(101))).status_code == 502
    assert await endings(proxy, 2) == [("completed", None), ("refused", "output_size")]


@pytest.mark.parametrize("fault", ["locked", "unwritable"])
async def test_fail_closed_while_the_store_is_down_and_recover_with_every_record(proxied, upstream, fault):
    proxy, answer = await proxied(), asyncio.Event()

    async def reply(seen):
        await answer.wait()
        return "private"

    upstream.reply = reply
    admitted = asyncio.create_task(proxy.new_client().get("https://a.test/before"))
    await until(lambda: upstream.requests)
    (path,) = proxy.state.path.glob("*.db")
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as other:
        tables = [name for (name,) in other.execute("SELECT name FROM sqlite_schema WHERE sql LIKE 'CREATE TABLE%'")]
        tables = [name for name in tables if not name.startswith("sqlite_")]
        other.execute("BEGIN IMMEDIATE")
        if fault == "unwritable":
            for name in tables:
                other.execute(f"CREATE TRIGGER no_{name} BEFORE INSERT ON {name} BEGIN SELECT RAISE(FAIL, 'full'); END")
            other.execute("COMMIT")
        answer.set()
        urls = ("https://a.test/during", "https://b.example/")
        responses = await asyncio.gather(admitted, *(proxy.new_client().get(url) for url in urls))
        assert [response.status_code for response in responses] == [503, 503, 403]
        assert len(upstream.requests) == 1
        for statement in ["ROLLBACK"] if fault == "locked" else [f"DROP TRIGGER no_{name}" for name in tables]:
            other.execute(statement)
    responses.append(await proxy.client.get("https://a.test/after"))
    assert responses[-1].status_code == 200
    await endings(proxy, 4)
    assert sorted(record["id"] for record in proxy.records()) == sorted(r.headers["x-exeat-id"] for r in responses)


async def test_one_record_for_every_request_that_upstream_saw_after_kill_9(served, upstream):
    async def load(proxy, worker):
        client = proxy.new_client()
        with contextlib.suppress(httpx.TransportError):
            for number in range(2000):
                await client.post(f"https://a.test/{worker}/{number}", content="hello")

    upstream.reply = lambda seen: asyncio.Future() if "hang" in seen.target else "ok"
    for life in range(2):
        proxy, goal = await served(), len(upstream.requests) + 100
        workers = [asyncio.create_task(load(proxy, f"{life}-{name}")) for name in (*range(6), "hang")]
        await until(lambda goal=goal: len(upstream.requests) > goal)
        await proxy.stop(signal.SIGKILL)
        await asyncio.gather(*workers)
    proxy = await served()
    records = {record["call"]["url"].removeprefix("https://a.test"): record for record in proxy.records()}
    assert len(records) == len(proxy.records())
    assert {seen.target for seen in upstream.requests} <= set(records)
    assert records["/0-hang/0"]["outcome"] == records["/1-hang/0"]["outcome"] == "interrupted"
    assert (await proxy.command("audit", "verify")).returncode == 0
