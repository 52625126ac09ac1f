"""Responses flow as they come, whole, and in flat memory."""

import asyncio
import contextlib
import gzip
import itertools

import psutil
import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from tests.support import wire
from tests.support.fake_secrets import fake
from tests.support.proxying import Reply, events, until
from tests.support.wire import H2Peer, endings, in_front_of, read_request, steady

no_internal_errors = wire.no_internal_errors
pytestmark = pytest.mark.usefixtures("no_internal_errors")

both_versions = pytest.mark.parametrize("h2", [False, True])
MIB = 1 << 20
EVENT_HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"
BINARY = {"content-type": "application/octet-stream"}


BLOCK = b"\x00\xff" * 8192


class Endless:
    """Servers of a binary body that count how much of it they were able to send, and give up at 256 MiB."""

    def __init__(self):
        self.sent, self.connections, self.closed = 0, 0, asyncio.Event()

    async def http1(self, reader, writer):
        await read_request(reader)
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Type: application/octet-stream\r\n\r\n")
        with contextlib.suppress(ConnectionError):
            while self.sent < 256 * MIB:
                writer.write(BLOCK)
                self.sent += len(BLOCK)
                await writer.drain()
                await asyncio.sleep(0)
        self.closed.set()

    async def http2(self, peer):
        """The first stream gets the body, and later ones a short answer."""
        self.connections += 1
        await peer.read_until(lambda: peer.heads)
        peer.h2.send_headers(1, [(":status", "200"), *BINARY.items()])
        peer.ended.clear()

        def has_room():
            return not self.closed.is_set() and peer.h2.local_flow_control_window(1) >= len(BLOCK)

        while self.sent < 256 * MIB and await peer.read_until(lambda: peer.ended or has_room()):
            if not peer.ended:
                peer.h2.send_data(1, BLOCK)
                self.sent += len(BLOCK)
                peer.flush()
            elif (stream := peer.ended.pop()) == 1:
                self.closed.set()
            else:
                peer.answer(stream, b"small")
        self.closed.set()


@both_versions
async def test_the_first_event_arrives_while_upstream_waits(proxied, upstream, h2):
    proxy, seen = await proxied(wire.SECRETS), asyncio.Event()

    async def body():
        yield b"data: one\n\n"
        await seen.wait()
        yield b"data: two\n\n"

    upstream.reply, chunks = events(body()), []
    async with proxy.new_client(http2=h2).stream("GET", "https://a.test/") as response:
        async for chunk in response.aiter_raw():
            chunks.append(chunk)
            seen.set()
    assert chunks == [b"data: one\n\n", b"data: two\n\n"]
    assert proxy.record(response)["outcome"] == "completed"


@pytest.mark.parametrize("coded", [False, True])
@both_versions
async def test_an_event_fed_byte_by_byte_arrives_whole(proxied, upstream, h2, coded):
    proxy, text = await proxied(wire.SECRETS), 'data: {"a": "é %s"}\n\ndata: end\n\n'
    data = (text % fake("github_token")).encode()

    async def body():
        for byte in gzip.compress(data) if coded else data:
            yield bytes([byte])
            await asyncio.sleep(0.001)

    upstream.reply = events(body())
    upstream.reply.headers |= {"content-encoding": "gzip"} if coded else {}
    assert (await proxy.new_client(http2=h2).get("https://a.test/")).text == text % "<GITHUB_TOKEN>"


@pytest.mark.parametrize("chunked", [False, True])
@both_versions
async def test_a_2_mib_event_before_a_close_arrives_whole(proxied, raw_server, h2, chunked):
    event = b"data: " + b"word " * (2 * MIB // 5) + b"\n\n"
    framed = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(event), event)

    async def server(reader, writer):
        await read_request(reader)
        writer.write(EVENT_HEAD + (framed if chunked else b"\r\n" + event))

    client = (await in_front_of(proxied, raw_server, server, wire.SECRETS)).new_client(http2=h2)
    assert [(await client.get("https://a.test/")).content == event for _ in range(20)] == [True] * 20


@both_versions
async def test_a_slow_reader_slows_the_server_and_a_cancel_closes_it(proxied, raw_server, stack, upstream, h2):
    body = Endless()
    route = (
        await wire.h2_server(stack, upstream, body.http2)
        if h2
        else wire.to_port(await raw_server(body.http1, tls=True))
    )
    proxy = await proxied(wire.SECRETS, connect_to=route)
    client = proxy.new_client(http2=h2)
    async with client.stream("GET", "https://a.test/") as response:
        assert await steady(lambda: body.sent) < 48 * MIB
        chunks = response.aiter_raw()
        while response.num_bytes_downloaded < 48 * MIB:
            await anext(chunks)
        assert await steady(lambda: body.sent) < 144 * MIB
    await client.aclose()
    await body.closed.wait()
    assert await endings(proxy, 1) == [("aborted", None)]


async def test_a_stream_that_is_not_read_stalls_no_other_and_can_be_cancelled_alone(proxied, stack, upstream):
    body = Endless()
    peer = await H2Peer.through(await proxied(connect_to=await wire.h2_server(stack, upstream, body.http2)))
    peer.h2.increment_flow_control_window(MIB)
    big = peer.request()
    assert await steady(lambda: body.sent) < 8 * MIB
    small = peer.request()
    await peer.read_until(lambda: small in peer.ended)
    peer.h2.reset_stream(big)
    last = peer.request()
    await peer.read_until(lambda: last in peer.ended)
    await body.closed.wait()
    assert (peer.bodies[small], peer.bodies[last], body.connections) == (b"small", b"small", 1)


async def test_large_downloads_leave_the_proxys_memory_flat(served, upstream):
    proxy = await served(wire.SECRETS)
    upstream.reply = lambda seen: Reply(itertools.repeat(BLOCK * 16, int(seen.target[1:]) * 4), headers=BINARY)
    process = psutil.Process(proxy.process.pid)
    await proxy.client.get("https://a.test/1")
    peak = start = process.memory_info().rss
    for version in ("--http1.1", "--http2"):
        flags = ("-sS", version, "--limit-rate", "80M", "--proxy", proxy.url, "--cacert", proxy.ca, "-o", "/dev/null")
        curl = await asyncio.create_subprocess_exec(
            "curl", *flags, "-w", "%{size_download}", "https://a.test/128", stdout=asyncio.subprocess.PIPE
        )
        while curl.returncode is None:
            peak = max(peak, process.memory_info().rss)
            await asyncio.sleep(0.05)
        assert int(await curl.stdout.read()) == 128 * MIB
    assert peak - start < 50 * MIB


@pytest.fixture
def echo_server(stack, upstream):
    async def start(received, *, tls=True):
        async def echo(socket):
            async for message in socket:
                received(message)
                await socket.send(fake("github_token") if message == "tell" else message)

        context = upstream.tls(("http/1.1",)) if tls else None
        server = await stack.enter_async_context(serve(echo, "127.0.0.1", 0, ssl=context, max_size=None))
        return wire.to_port(server.sockets[0].getsockname()[1])

    return start


@pytest.mark.parametrize("tls", [False, True])
async def test_websocket_messages_are_redacted_both_ways(proxied, echo_server, tls):
    received = []
    proxy = await proxied(wire.SECRETS, connect_to=await echo_server(received.append, tls=tls))
    where = {"uri": "wss://a.test/", "ssl": proxy.tls()} if tls else {"uri": "ws://a.test/"}
    secret, large = fake("github_token"), b"\x00\xff" * MIB
    async with connect(**where, proxy=proxy.url, max_size=None) as socket:
        for sent, expected in (
            ([secret[:9], secret[9:]], "<GITHUB_TOKEN>"),
            ("tell", "<GITHUB_TOKEN>"),
            (large, large),
        ):
            await socket.send(sent)
            assert await socket.recv() == expected
        await (await socket.ping())
    assert (received, socket.close_code) == (["<GITHUB_TOKEN>", "tell", large], 1000)
    assert await endings(proxy, 1) == [("completed", None)]
    assert proxy.records()[0]["call"]["kind"] == "websocket"


async def test_a_refused_websocket_says_why(proxied, echo_server):
    received = []
    proxy = await proxied(wire.BLOCK_SECRETS, connect_to=await echo_server(received.append))
    with pytest.raises(InvalidStatus, match="403"):
        await connect("wss://a.example/", proxy=proxy.url, ssl=proxy.tls())
    async with connect("wss://a.test/", proxy=proxy.url, ssl=proxy.tls()) as socket:
        await socket.send(fake("github_token"))
        with pytest.raises(ConnectionClosedError, match=r"1008.*content_violation"):
            await socket.recv()
    assert received == []
    assert await endings(proxy, 2) == [("refused", "domain_denied"), ("refused", "content_violation")]


async def test_an_unfinished_websocket_message_counts_against_the_bound(proxied, echo_server):
    received = []
    proxy = await proxied(connect_to=await echo_server(received.append))
    proxy.proxy.engine.allowance.limit = 2 * MIB
    async with connect("wss://a.test/", proxy=proxy.url, ssl=proxy.tls()) as socket:
        with pytest.raises(ConnectionClosedError):
            await socket.send(bytes(4 * MIB))
            await socket.recv()
    assert (await endings(proxy, 1), received) == ([("refused", "rate_limit")], [])


async def test_a_hundred_thousand_websocket_messages_leave_memory_flat(served, echo_server):
    echoes = itertools.count()
    proxy = await served(wire.SECRETS, "--connect-to", *await echo_server(lambda _: next(echoes), tls=False))
    process, sizes = psutil.Process(proxy.process.pid), []
    async with connect("ws://a.test/", proxy=proxy.url, max_queue=None) as socket:
        for _ in range(50):
            batch = [f"message {number} " + "x" * 300 for number in range(1000)]
            for message in batch:
                await socket.send(message)
            assert [await socket.recv() for _ in batch] == batch
            sizes.append(process.memory_info().rss)
    assert next(echoes) == 50_000
    assert sizes[-1] - sizes[2] < 8 * MIB
    await until(proxy.records)


async def test_a_connection_is_not_idle_while_flow_control_holds_back_a_response(proxied, upstream):
    proxy = await proxied()
    upstream.reply = Reply(bytes(200_000))
    peer = await H2Peer.through(proxy)
    stream = peer.request()
    await peer.read_until(lambda: peer.bodies[stream])
    (connection,) = proxy.proxy.shared.connections
    connection.sweep(float("inf"))
    for which in (None, stream):
        peer.h2.increment_flow_control_window(200_000, which)
    peer.flush()
    assert await peer.read_until(lambda: stream in peer.ended)
    assert len(peer.bodies[stream]) == 200_000
