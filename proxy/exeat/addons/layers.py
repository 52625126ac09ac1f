"""mitmproxy's HTTP layers, with bounds where they have none, and one write for a batch of events."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import h11
from h11._readers import ChunkedReader, ContentLengthReader
from mitmproxy import connection, http
from mitmproxy.net.http import http1
from mitmproxy.options import Options
from mitmproxy.proxy import commands, events
from mitmproxy.proxy.context import Context
from mitmproxy.proxy.layer import CommandGenerator, Layer
from mitmproxy.proxy.layers.http import _http1
from mitmproxy.proxy.layers.http._base import HttpConnection, HttpEvent, ReceiveHttp
from mitmproxy.proxy.layers.http._events import RequestHeaders, RequestProtocolError

from exeat.addons.http2 import Http2, Http2Client, Http2Server, NotHttp, Resume
from exeat.addons.messages import IndexedHeaders

MAX_HEAD_BYTES = 256 * 1024
H2_PREFACE = b"PRI * HTTP/2.0"
_REQUEST_START = re.compile(rb"[A-Za-z-]{1,32}(?: |\Z)")
_INTERIM = re.compile(rb"HTTP/1\.[01] 1(?!01)\d\d\b")
_HEAD_END = re.compile(rb"\n\r?\n")


def new_context(client: connection.Client) -> Context:
    return Context(client, _options())


@cache
def _options() -> Options:
    """Every option that the layers read. They are ours alone, even inside someone's mitmdump."""
    options = Options()
    options.add_option("proxy_debug", bool, False, "")
    options.add_option("validate_inbound_headers", bool, True, "")
    options.add_option("normalize_outbound_headers", bool, True, "")
    options.http2_ping_keepalive = 58
    return options


@dataclass
class Batch(events.Event):
    """Events whose bytes should share one TLS record."""

    items: Sequence[HttpEvent]


@dataclass
class LastWords(events.Event):
    """Bytes to send before closing, where there is no request to answer."""

    data: bytes


class BrokenBody(commands.Command):
    """The chunks of a request's body cannot be told apart. Nothing more is read from this connection."""

    def __init__(self, stream_id: int) -> None:
        self.stream_id = stream_id


class Http(Layer):
    """Speaks the version of HTTP that was agreed by the time it starts."""

    def __init__(self, context: Context, peer: connection.Connection) -> None:
        super().__init__(context)
        self._peer = peer
        self.protocol: HttpConnection | None = None

    def handle_event(self, event: events.Event) -> CommandGenerator[None]:
        """No HTTP layer waits for a command's reply, so this skips the `handle_event` that could pause one."""
        if self.protocol is None:
            if self._peer.error:
                return
            kinds = (Http1Server, Http2Server) if self._peer is self.context.client else (Http1Client, Http2Client)
            self.protocol = kinds[self._peer.alpn == b"h2"](self.context)
        if isinstance(event, Batch):
            yield from self._send(self.protocol, event)
        elif isinstance(event, Resume):
            assert isinstance(self.protocol, Http2)
            yield from self.protocol.resume(event.stream_id)
        elif isinstance(event, LastWords):
            yield commands.SendData(self._peer, event.data)
            yield commands.CloseConnection(self._peer)
        else:
            yield from self.protocol._handle_event(event)

    def _send(self, protocol: HttpConnection, batch: Batch) -> CommandGenerator[None]:
        output: list[bytes] = []
        later: list[commands.Command] = []
        send = protocol.send if isinstance(protocol, _Http1) else protocol._handle_event
        for item in batch.items:
            for command in send(item):
                if isinstance(command, commands.SendData):
                    output.append(command.data)
                else:
                    later.append(command)
        if output:
            yield commands.SendData(self._peer, b"".join(output))
        yield from later

    def _handle_event(self, event: events.Event) -> CommandGenerator[None]:
        yield from self.handle_event(event)


def _without_trailers(read: Any) -> Any:
    """mitmproxy crashes on HTTP/1.1 trailers. RFC 9110 section 6.5.1 lets a proxy drop them."""

    def reader(buffer: Any) -> Any:
        event = read(buffer)
        if event is None and len(buffer) > MAX_HEAD_BYTES:
            raise h11.RemoteProtocolError("a chunk header or trailer is too long")
        return h11.EndOfMessage() if isinstance(event, h11.EndOfMessage) else event

    reader.read_eof = read.read_eof  # type: ignore[attr-defined]
    return reader


class _Http1(_http1.Http1Connection):
    def read_body(self, event: events.Event) -> CommandGenerator[None]:
        reader = self.body_reader
        if type(reader) is ContentLengthReader and type(event) is events.DataReceived:
            return self._read_stated_length(reader)
        if isinstance(reader, ChunkedReader):
            self.body_reader = _without_trailers(reader)
        return super().read_body(event)

    def _read_stated_length(self, reader: ContentLengthReader) -> CommandGenerator[None]:
        """As mitmproxy does, less h11's events and two copies of the bytes."""
        assert self.request and self.stream_id is not None
        waiting = self.buf._data
        if size := min(reader._remaining, len(waiting)):
            data = bytes(waiting) if size == len(waiting) else bytes(waiting[:size])
            del waiting[:size]
            reader._remaining -= size
            yield ReceiveHttp(self.ReceiveData(self.stream_id, data))
        if not reader._remaining:
            if self.request.data.method.upper() != b"CONNECT":
                yield ReceiveHttp(self.ReceiveEndOfMessage(self.stream_id))
            is_request = self.conn is self.context.client
            yield from self.mark_done(request=is_request, response=not is_request)

    def make_pipe(self) -> CommandGenerator[None]:
        """mitmproxy strips leading line ends here, and a WebSocket frame may start with those bytes."""
        self.state = self.passthrough
        if early := self.buf.maybe_extract_at_most(len(self.buf)):
            yield from self.passthrough(events.DataReceived(self.conn, bytes(early)))

    def _give_up(self, cause: str) -> CommandGenerator[None]:
        self.state = self._ignore
        yield NotHttp(cause)

    def _ignore(self, event: events.Event) -> CommandGenerator[None]:
        self.buf.maybe_extract_at_most(len(self.buf))
        yield from ()


class Http1Server(_Http1, _http1.Http1Server):
    def read_headers(self, event: events.ConnectionEvent) -> CommandGenerator[None]:
        if not isinstance(event, events.DataReceived):
            yield commands.CloseConnection(self.conn)
            return
        # RFC 9112 section 2.2: empty lines before a request are ignored.
        waiting = self.buf._data
        if waiting.startswith((b"\r", b"\n")):
            self.buf.maybe_extract_at_most(len(waiting) - len(waiting.lstrip(b"\r\n")))
        if not waiting:
            return
        if not _REQUEST_START.match(waiting):
            yield from self._give_up("it is not HTTP")
            return
        lines = self.buf.maybe_extract_lines()
        if (sum(map(len, lines)) if lines else len(self.buf)) > MAX_HEAD_BYTES:
            yield from self._give_up(f"its headers pass {MAX_HEAD_BYTES // 1024} KiB")
            return
        if not lines:
            return
        # httpx leaves out the brackets around an IPv6 address, which `run` may send here from the agent's loopback.
        lines[0] = lines[0].replace(b" http://::1:", b" http://[::1]:", 1)
        try:
            self.request = http1.read_request_head(list(map(bytes, lines)))
            self.request.data.headers = IndexedHeaders(self.request.data.headers.fields)
            size = http1.expected_http_body_size(self.request)
        except (ValueError, IndexError):
            yield from self._give_up("its request line, host name, headers or length are not valid HTTP")
            return
        yield ReceiveHttp(RequestHeaders(self.stream_id, self.request, size == 0))
        self.body_reader = _http1.make_body_reader(size)
        self.state = self.read_body
        yield from self.state(event)

    def read_body(self, event: events.Event) -> CommandGenerator[None]:
        is_stated = type(self.body_reader) is ContentLengthReader
        return super().read_body(event) if is_stated else self._read_chunks(event)

    def _read_chunks(self, event: events.Event) -> CommandGenerator[None]:
        """mitmproxy would close at a bad chunk, with no word of why."""
        closing: commands.Command | None = None
        for command in super().read_body(event):
            if isinstance(command, commands.CloseConnection) and isinstance(event, events.DataReceived):
                closing = command
            elif closing and isinstance(command, ReceiveHttp) and isinstance(command.event, RequestProtocolError):
                self.state, closing = self._ignore, None
                yield BrokenBody(self.stream_id)
            else:
                yield command
        if closing:
            yield closing

    @property
    def far_ahead(self) -> bool:
        """Whether more of the requests that follow this one has arrived than should wait in memory."""
        return len(self.buf) > MAX_HEAD_BYTES and self.state == self.wait


class Http1Client(_Http1, _http1.Http1Client):
    _response: http.Response | None = None

    def read_headers(self, event: events.ConnectionEvent) -> CommandGenerator[None]:
        # mitmproxy would take 100 Continue or 103 Early Hints for the response.
        waiting = self.buf._data
        while _INTERIM.match(waiting) and _HEAD_END.search(waiting):
            self.buf.maybe_extract_lines()
        if len(waiting) > MAX_HEAD_BYTES and not _HEAD_END.search(waiting, 0, MAX_HEAD_BYTES):
            yield from self._give_up(f"its headers pass {MAX_HEAD_BYTES // 1024} KiB")
        else:
            yield from super().read_headers(event)

    @property
    def response(self) -> http.Response | None:
        return self._response

    @response.setter
    def response(self, response: http.Response | None) -> None:
        """Indexed as soon as it is parsed, before its framing is looked up."""
        if response:
            response.data.headers = IndexedHeaders(response.data.headers.fields)
        self._response = response

    @property
    def idle(self) -> bool:
        return self.stream_id is None and self.state == self.read_headers
