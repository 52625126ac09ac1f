"""Servers and clients that hang, reset, truncate, lie, drip, or frame a message in two ways."""

import asyncio
import contextlib
import resource

import httpx
import psutil
import pytest

from exeat.addons import connection
from exeat.engine import reading
from tests.support import wire
from tests.support.proxying import Reply, until
from tests.support.wire import OK, H2Peer, endings, in_front_of, read_request, read_response, rest_of

no_internal_errors = wire.no_internal_errors
pytestmark = pytest.mark.usefixtures("no_internal_errors")

both_versions = pytest.mark.parametrize("h2", [False, True])
FAILED, MALFORMED = ("failed", "upstream_error"), ("refused", "malformed_request")
STATUS = b"HTTP/1.1 200 OK\r\n"
CHUNKED = STATUS + b"Content-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
POST = b"POST / HTTP/1.1\r\nHost: a.test\r\n"
SMUGGLED = b"GET /smuggled HTTP/1.1\r\nHost: a.test\r\n\r\n"

BAD_RESPONSES = {
    "nothing": b"",
    "not HTTP": b"SSH-2.0-server\r\n\r\n",
    "half a head": STATUS + b"Content-Le",
    "short body": STATUS + b"Content-Length: 10\r\n\r\nhalf",
    "two lengths": STATUS + b"Content-Length: 2\r\nContent-Length: 3\r\n\r\nabc",
    "negative length": STATUS + b"Content-Length: -1\r\n\r\nabc",
    "length and chunks": STATUS + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    "coded transfer": STATUS + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
    "return in a header": STATUS + b"A: b\rSet-Cookie: c\r\nContent-Length: 0\r\n\r\n",
    "endless head": STATUS + b"A: " + b"a" * 300_000,
    "odd status": b"HTTP/1.1 42 What\r\nContent-Length: 0\r\n\r\n",
    "unasked upgrade": b"HTTP/1.1 101 Switching\r\nUpgrade: raw\r\nConnection: upgrade\r\n\r\nbytes",
}


@pytest.mark.parametrize("resets", [False, True])
@both_versions
async def test_one_record_and_a_502_for_each_broken_response(proxied, raw_server, h2, resets):
    async def server(reader, writer):
        name = (await read_request(reader)).partition(b"\r\n\r\n")[2].decode()
        writer.write(BAD_RESPONSES[name])
        if resets:
            wire.reset(writer)

    proxy = await in_front_of(proxied, raw_server, server)
    client = proxy.new_client(http2=h2)
    for name in BAD_RESPONSES:
        response = await client.post("https://a.test/", content=name)
        assert (response.status_code, response.headers["x-exeat-reason"]) == (502, "upstream_error"), name
    assert await endings(proxy, len(BAD_RESPONSES)) == [FAILED] * len(BAD_RESPONSES)


@pytest.mark.parametrize("url", ["http://a.test/", "https://a.test/"])
@pytest.mark.parametrize("resets", [False, True])
async def test_a_server_that_hangs_up_at_once_gives_a_502(proxied, raw_server, url, resets):
    async def server(reader, writer):
        if resets:
            wire.reset(writer)

    proxy = await in_front_of(proxied, raw_server, server, tls=False)
    assert [(await proxy.client.get(url)).status_code for _ in range(5)] == [502] * 5


@pytest.mark.parametrize(
    ("start", "finish"),
    [
        (CHUNKED + b"9\r\ndata: a\n\n\r\n", lambda writer: None),
        (CHUNKED + b"9\r\ndata: a\n\n\r\n", wire.reset),
        (CHUNKED + b"9\r\ndata: a\n\n\r\n", lambda writer: writer.write(b"zz\r\n")),
        (STATUS + b"Content-Length: 5000000\r\n\r\ndata: a\n\n", lambda writer: None),
        (STATUS + b"\r\ndata: a\n\n", wire.reset),
    ],
    ids=["closed", "reset", "bad chunk", "short of its length", "reset with no length"],
)
@both_versions
async def test_a_response_cut_off_never_looks_whole(proxied, raw_server, h2, start, finish):
    seen = asyncio.Event()

    async def server(reader, writer):
        await read_request(reader)
        writer.write(start)
        await seen.wait()
        finish(writer)

    proxy = await in_front_of(proxied, raw_server, server)
    with pytest.raises(httpx.TransportError):
        async with proxy.new_client(http2=h2).stream("GET", "https://a.test/") as response:
            async for _ in response.aiter_raw():
                seen.set()
    assert seen.is_set()
    assert await endings(proxy, 1) == [FAILED]


@pytest.mark.parametrize("part", [b"", b"half"])
async def test_an_http2_server_cannot_end_short_of_its_length(proxied, stack, upstream, part):
    async def server(peer):
        await peer.read_until(lambda: peer.heads)
        peer.h2.send_headers(1, [(":status", "200"), ("content-length", "9")], end_stream=not part)
        if part:
            peer.h2.send_data(1, part)
            peer.h2.send_headers(1, [("trailing", "1")], end_stream=True)
        peer.flush()

    proxy = await proxied(connect_to=await wire.h2_server(stack, upstream, server))
    assert (await proxy.new_client(http2=True).get("https://a.test/")).status_code == 502


async def test_bytes_past_a_stated_length_answer_no_later_request(proxied, raw_server):
    async def server(reader, writer):
        while await read_request(reader):
            writer.write(OK + STATUS + b"Content-Length: 6\r\n\r\nforged")

    proxy = await in_front_of(proxied, raw_server, server)
    assert [(await proxy.client.get("https://a.test/")).text for _ in range(3)] == ["ok"] * 3


@pytest.mark.parametrize("start", [b"", STATUS + b"A: ", STATUS + b"Content-Length: 9999\r\n\r\n"])
async def test_a_server_that_hangs_or_drips_is_cut_at_the_time_limit(proxied, raw_server, start):
    closed = asyncio.Event()

    async def server(reader, writer):
        await read_request(reader)
        writer.write(start)
        closing = asyncio.create_task(rest_of(reader))
        while not (await asyncio.wait([closing], timeout=0.02))[0]:
            writer.write(b"a" if start else b"")
        closed.set()

    policy = "rules: {network: {allowed_domains: [a.test]}, resource_limits: {max_call_duration_seconds: 0.4}}"
    proxy = await in_front_of(proxied, raw_server, server, policy, tls=False)
    response = await proxy.client.get("http://a.test/")
    assert (response.status_code, response.headers["x-should-retry"]) == (504, "false")
    await closed.wait()
    assert await endings(proxy, 1) == [("refused", "timeout")]


BAD_REQUESTS = {
    "length and chunks": POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    "two lengths": POST + b"Content-Length: 0\r\nContent-Length: 41\r\n\r\n",
    "signed length": POST + b"Content-Length: +0\r\n\r\n",
    "two codings": POST + b"Transfer-Encoding: chunked\r\nTransfer-Encoding: identity\r\n\r\n0\r\n\r\n",
    "unknown coding": POST + b"Transfer-Encoding: xchunked\r\n\r\n0\r\n\r\n",
    "coded transfer": POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
    "space before a colon": POST + b"Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n",
    "folded header": POST + b"A: b\r\n Transfer-Encoding: chunked\r\n\r\n",
    "return in a header": POST + b"A: b\rContent-Length: 41\r\n\r\n",
    "form feed in a header": POST + b"A: b\fContent-Length: 41\r\n\r\n",
    "vertical tab in a header": POST + b"A: b\vContent-Length: 41\r\n\r\n",
    "chunks in 1.0": b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    "bad chunk": POST + b"Transfer-Encoding: chunked\r\n\r\n0x1\r\na\r\n0\r\n\r\n",
    "two hosts": POST + b"Host: a.test\r\n\r\n",
    "fragment": b"GET /a#/../b HTTP/1.1\r\nHost: a.test\r\n\r\n",
    "inner CONNECT": b"CONNECT b.test:443 HTTP/1.1\r\n\r\n",
    "huge head": POST + b"A: " + b"a" * 270_000 + b"\r\n\r\n",
    "not HTTP": b"\x00\x01\x02 anything\r\n\r\n",
}


@pytest.mark.parametrize("name", BAD_REQUESTS)
async def test_a_request_that_could_be_read_two_ways_is_refused_and_nothing_follows_it(proxied, upstream, name):
    proxy = await proxied()
    reader, writer = await proxy.connect("a.test:443")
    writer.write(BAD_REQUESTS[name] + SMUGGLED)
    response = await read_response(reader)
    assert (response.status_code, response.headers["x-exeat-reason"]) == (400, "malformed_request")
    assert await rest_of(reader) == b""
    assert await endings(proxy, 1) == [MALFORMED]
    assert upstream.requests == []


@pytest.mark.parametrize(
    ("path", "headers", "options"),
    [
        ("/", [("a", "b\r\n\r\n" + SMUGGLED.decode() + "c")], {}),
        ("/", [("a: b\r\nc", "d")], {}),
        ("/ HTTP/1.1\r\nA: b", [], {}),
        ("/a b", [], {}),
        ("http://b.test/", [], {}),
        ("/", [], {"method": "GET /smuggled"}),
        ("/", [("transfer-encoding", "chunked")], {"method": "POST", "body": b"0\r\n\r\n" + SMUGGLED}),
        ("/", [("content-length", "0")], {"method": "POST", "body": SMUGGLED}),
        ("/", [("host", "b.test")], {}),
        ("/", [], {"authority": "b.test"}),
    ],
)
async def test_http2_cannot_smuggle_a_request_to_an_http1_server(proxied, raw_server, path, headers, options):
    received = []

    async def server(reader, writer):
        received.append(await reader.read(4096))

    proxy = await in_front_of(proxied, raw_server, server)
    peer = await H2Peer.through(proxy)
    stream = peer.request(path, *headers, **options)
    await peer.read_until(lambda: stream in peer.ended)
    ((outcome, _),) = await endings(proxy, 1)
    assert (outcome, received) == ("refused", [])


@pytest.mark.parametrize("leave", [wire.reset, lambda writer: writer.close()], ids=["reset", "close"])
@pytest.mark.parametrize("rest", [b"Content-Length: 9\r\n\r\nhalf", b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"])
async def test_half_a_request_never_goes_upstream(proxied, upstream, rest, leave):
    proxy = await proxied()
    _, writer = await proxy.connect("a.test:443")
    writer.write(POST + rest)
    await until(lambda: proxy.proxy.engine.in_flight)
    leave(writer)
    assert await endings(proxy, 1) == [("aborted", None)]
    assert upstream.requests == []


async def test_a_request_may_drip_but_not_stall(proxied, upstream, monkeypatch):
    proxy = await proxied()
    reader, writer = await proxy.connect("a.test:443")
    for byte in POST + b"Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n":
        writer.write(bytes([byte]))
        await asyncio.sleep(0.001)
    assert (await read_response(reader)).status_code == 200
    monkeypatch.setattr(reading, "STALL_SECONDS", 0.1)
    writer.write(POST + b"Content-Length: 9\r\n\r\nhalf")
    assert (await read_response(reader)).status_code == 504
    assert [seen.body for seen in upstream.requests] == [b"hi"]


async def test_one_record_for_each_call_whenever_its_client_leaves(proxied, upstream):
    proxy = await proxied(wire.SECRETS)

    async def leave_after(turns):
        _, writer = await proxy.connect("a.test:80", tls=False)
        writer.write(b"GET /%d HTTP/1.1\r\nHost: a.test\r\n\r\n" % turns)
        await asyncio.sleep(turns / 5000)
        writer.close()

    for turns in range(60):
        await leave_after(turns)
    await endings(proxy, 60)
    assert sorted(record["call"]["url"] for record in proxy.records()) == sorted(
        f"http://a.test/{n}" for n in range(60)
    )
    await until(lambda: not proxy.proxy.shared.connections)


async def test_one_record_for_each_stream_that_is_reset_at_once(proxied):
    proxy = await proxied()
    peer = await H2Peer.through(proxy)
    for _ in range(150):
        peer.h2.reset_stream(peer.request())
    last = peer.request()
    await peer.read_until(lambda: last in peer.ended)
    assert peer.heads[last][":status"] == "200"
    assert len(await endings(proxy, 151)) == 151


async def test_bytes_that_break_tls_close_the_connection(proxied):
    proxy = await proxied()
    reader, writer = await proxy.connect("a.test:443")
    with writer.get_extra_info("socket").dup() as under_tls:
        under_tls.send(b"\x17\x03\x03\x00\x20" + bytes(32))
    await until(lambda: not proxy.proxy.shared.connections)
    with contextlib.suppress(OSError):
        assert await reader.read() == b""


async def test_a_thousand_idle_connections_stop_nobody_and_are_closed(proxied, monkeypatch):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4096)), hard))
    proxy = await proxied()
    await proxy.client.get("https://a.test/")
    descriptors, idle = psutil.Process().num_fds(), []
    for number in range(1000):
        idle.append(await asyncio.open_connection("127.0.0.1", proxy.port))
        idle[-1][1].write((b"", b"GET http://a.test/ HTTP/1.1\r\nHo")[number % 2])
    assert (await proxy.new_client().get("https://a.test/")).status_code == 200
    monkeypatch.setattr(connection, "IDLE_SECONDS", 0)
    for reader, writer in idle:
        assert await rest_of(reader) == b""
        writer.close()
    await until(lambda: psutil.Process().num_fds() < descriptors + 20)


async def test_request_bodies_in_flight_are_bounded(proxied, upstream):
    proxy = await proxied()
    allowance = proxy.proxy.engine.allowance
    allowance.limit = 3_000_000
    _, writer = await proxy.connect("a.test:443")
    writer.write(POST + b"Content-Length: 2000001\r\n\r\n" + bytes(2_000_000))
    await until(lambda: allowance.total > 2_000_000)
    refusal = await proxy.client.post("https://a.test/", content=bytes(2_000_000))
    assert (refusal.status_code, refusal.headers["retry-after"], upstream.requests) == (429, "1", [])
    writer.close()
    await endings(proxy, 2)
    assert (await proxy.client.post("https://a.test/", content=bytes(2_000_000))).status_code == 200


async def test_responses_that_nobody_reads_count_against_the_bound(proxied, upstream):
    proxy = await proxied()
    proxy.proxy.engine.allowance.limit = 3_000_000
    upstream.reply = Reply(bytes(900_000))
    peer = await H2Peer.through(proxy)
    for _ in range(4):
        stream = peer.request()
        await peer.read_until(lambda stream=stream: stream in peer.heads)
    assert [head[":status"] for head in peer.heads.values()] == ["200", "200", "200", "429"]
    peer.writer.close()
    assert len(await endings(proxy, 4)) == 4
