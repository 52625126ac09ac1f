"""Peers that write HTTP by hand, for what no well-behaved client or server would do."""

import asyncio
import contextlib
import socket
import struct
from collections import defaultdict
from unittest import mock

import h2.config
import h2.connection
import h2.events
import h11
import httpx
import pytest

from exeat.addons import connection, link
from exeat.engine import ending
from tests.support.proxying import ALLOW_TEST_HOSTS, until

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
SECRETS = "rules: {network: {allowed_domains: ['*.test']}, secret_detection: {action: redact}}"
BLOCK_SECRETS = SECRETS.replace("redact", "block")


@pytest.fixture
def no_internal_errors(monkeypatch):
    """Failing closed hides a crash behind a refusal or a dropped connection, which a test may well expect."""
    log = mock.Mock()
    for module in (connection, link, ending):
        monkeypatch.setattr(module, "log", log)
    yield
    assert log.error.call_args_list == []


def to_port(port):
    return (f"::127.0.0.1:{port}",)


async def in_front_of(proxied, raw_server, handler, policy=ALLOW_TEST_HOSTS, *, tls=True):
    """A proxy that sends every name to `handler(reader, writer)`."""
    return await proxied(policy, connect_to=to_port(await raw_server(handler, tls=tls)))


async def h2_server(stack, upstream, handler):
    """Starts `handler(H2Peer)`, and gives the `connect_to` that leads there."""

    async def serve(reader, writer):
        stack.callback(writer.transport.abort)
        with contextlib.suppress(ConnectionError):
            await handler(H2Peer(reader, writer, client=False))

    server = await asyncio.start_server(serve, "127.0.0.1", 0, ssl=upstream.tls(("h2",)))
    stack.callback(server.close)
    return to_port(server.sockets[0].getsockname()[1])


async def read_request(reader):
    head = await reader.readuntil(b"\r\n\r\n")
    _, stated, rest = head.lower().partition(b"content-length: ")
    return head + await reader.readexactly(int(rest.split()[0]) if stated else 0)


async def read_response(reader, method="GET"):
    """Reads no further than the response's end, and raises `h11.RemoteProtocolError` if it is cut short."""
    parser = h11.Connection(h11.CLIENT, max_incomplete_event_size=1 << 20)
    parser.send(h11.Request(method=method, target="/", headers=[("Host", "x")]))
    parser.receive_data(await reader.readuntil(b"\r\n\r\n"))
    head, body = parser.next_event(), b""
    while not isinstance(event := parser.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            parser.receive_data(await reader.read(1))
        else:
            body += event.data
    return httpx.Response(head.status_code, headers=list(head.headers), content=body)


def reset(writer):
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    writer.transport.abort()


async def rest_of(reader):
    """All that comes until the peer closes or resets."""
    data = b""
    with contextlib.suppress(ConnectionError):
        while chunk := await reader.read(1 << 16):
            data += chunk
    return data


async def endings(proxy, count):
    """Each record's outcome and reason, once there are that many and the proxy holds nothing for any call."""
    engine = proxy.proxy.engine
    await until(
        lambda: not (engine.in_flight or engine.allowance.total or engine.unwritten or proxy.proxy.shared.tasks)
    )
    await until(lambda: len(proxy.records()) >= count)
    return [(record["outcome"], record["violation"] and record["violation"]["reason"]) for record in proxy.records()]


async def steady(measure, pause=0.25):
    """The value of a counter once it has stopped growing."""
    last = None
    while (now := await until(measure)) != last:
        last = now
        await asyncio.sleep(pause)
    return now


class H2Peer:
    """One end of an HTTP/2 connection. It validates nothing that it sends, and grants room only when told to."""

    def __init__(self, reader, writer, *, client):
        loose = {"validate_outbound_headers": False, "normalize_outbound_headers": False}
        self.h2 = h2.connection.H2Connection(h2.config.H2Configuration(client, header_encoding="latin-1", **loose))
        self.reader, self.writer = reader, writer
        self.heads, self.bodies, self.ended = {}, defaultdict(bytes), set()
        self.h2.initiate_connection()
        self.flush()

    @classmethod
    async def through(cls, proxy, host="a.test"):
        reader, writer = await proxy.connect(f"{host}:443", tls=False)
        context = proxy.tls()
        context.set_alpn_protocols(["h2"])
        await writer.start_tls(context, server_hostname=host)
        return cls(reader, writer, client=True)

    def flush(self):
        self.writer.write(self.h2.data_to_send())

    def request(self, path="/", *headers, method="GET", authority="a.test", body=b""):
        stream = self.h2.get_next_available_stream_id()
        start = [(":method", method), (":scheme", "https"), (":authority", authority), (":path", path)]
        self.h2.send_headers(stream, [*start, *headers], end_stream=not body)
        if body:
            self.h2.send_data(stream, body, end_stream=True)
        self.flush()
        return stream

    def answer(self, stream, body=b"ok"):
        self.h2.send_headers(stream, [(":status", "200")])
        self.h2.send_data(stream, body, end_stream=True)
        self.flush()

    async def read_until(self, condition):
        """False if the connection closed first."""
        while not condition():
            if not (data := await self.reader.read(1 << 16)):
                return False
            for event in self.h2.receive_data(data):
                if isinstance(event, h2.events.RequestReceived | h2.events.ResponseReceived):
                    self.heads[event.stream_id] = dict(event.headers)
                elif isinstance(event, h2.events.DataReceived):
                    self.bodies[event.stream_id] += event.data
                elif isinstance(event, h2.events.StreamEnded | h2.events.StreamReset):
                    self.ended.add(event.stream_id)
            self.flush()
        return True


async def splice(reader, writer, port):
    """As a parent proxy: accepts a CONNECT that has been read, and joins its sender to that port of loopback."""

    async def copy(source, target):
        with contextlib.closing(target):
            while data := await source.read(1 << 16):
                target.write(data)

    answers, onward = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
    await asyncio.gather(copy(reader, onward), copy(answers, writer))
