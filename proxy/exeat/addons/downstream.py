"""The agent's side of a call."""

import asyncio
from contextlib import nullcontext

import wsproto
from mitmproxy import http
from mitmproxy.proxy.layers.http import _events as wire
from mitmproxy.proxy.layers.http._base import HttpEvent

from exeat.addons.http2 import WINDOW_BYTES
from exeat.addons.layers import Http
from exeat.addons.link import Link
from exeat.addons.messages import wire_headers, wire_response
from exeat.addons.streams import Stream
from exeat.addons.websocket import Counting, WebSocket
from exeat.engine.ports import Socket
from exeat.http_messages import Headers, HttpResponse, header, with_header, without

_NO_BODY = (101, 204, 304)
_NOT_IN_HTTP2 = frozenset({"connection", "upgrade"})
"""An HTTP/1.1 server may offer an upgrade in any response. RFC 9113 section 8.2.2."""


class AgentSide(Stream):
    """The engine's `Downstream`."""

    def __init__(self, link: Link, protocol: Http, stream_id: int, request: http.Request) -> None:
        super().__init__(link, protocol, stream_id)
        self.request = request
        self.task: asyncio.Task[None] | None = None
        self.last = False
        """The connection closes after this response."""
        self.answered = False
        self.switched = False
        self.waiting: Counting = nullcontext
        """For bytes that wait for a slow agent."""
        self.holding: Counting = nullcontext
        """For the start of a WebSocket message. It may refuse."""
        self.pair: list[WebSocket] = []
        self._awaits_continue = request.headers.get("expect", "").lower() == "100-continue" and not request.is_http10
        self._unsent = 0
        self._late_head: tuple[int, Headers] | None = None

    async def read(self) -> bytes:
        if self._awaits_continue:
            self._awaits_continue = False
            if not self.inbox.ended:
                self.emit(wire.ResponseHeaders(self.id, wire_response(100, (), h2=self.h2)))
        return await self.inbox.read()

    def _head(self, status: int, headers: Headers, *, end: bool, reason: str | None = None) -> HttpEvent:
        # A client that was never told to continue may not send its body, and the next request would be read as it.
        closing = self.last or (self._awaits_continue and not self.inbox.ended) or self.request.is_http10
        if self.h2:
            headers = without(headers, _NOT_IN_HTTP2)
        elif closing and status != 101:
            headers = with_header(headers, "connection", "close")
        return wire.ResponseHeaders(self.id, wire_response(status, headers, h2=self.h2, reason=reason), end)

    def respond(self, response: HttpResponse, trailers: Headers = ()) -> None:
        headers, body = response.headers, response.body
        if response.status in _NO_BODY or self.request.method == "HEAD":
            body = b""
        elif (length := header(headers, "content-length")) != str(len(body)) and (length or not self.h2):
            headers = with_header(headers, "content-length", str(len(body)))
        if response.status == 101:
            self.switched = True
            self.inbox.ended = self.link.paces_peer = False
        events = [self._head(response.status, headers, end=not body and not trailers, reason=response.reason)]
        if body:
            self._unsent += len(body)
            events.append(wire.ResponseData(self.id, body))
        self._finish(events, trailers)

    def start(self, status: int, headers: Headers) -> None:
        if not self.h2 and not self.request.is_http10 and header(headers, "content-length") is None:
            headers = (*headers, ("Transfer-Encoding", "chunked"))
        if self.h2 and header(headers, "grpc-status") is not None:
            # gRPC reads a status from the head only if the same frame ends the stream.
            self._late_head = (status, headers)
        else:
            self.emit(self._head(status, headers, end=False))

    def _send_late_head(self, *, end: bool) -> None:
        if head := self._late_head:
            self._late_head = None
            self.emit(self._head(*head, end=end))

    def write_nowait(self, data: bytes) -> None:
        if data:  # An empty chunk would end an HTTP/1.1 body.
            self._send_late_head(end=False)
            self._unsent += len(data)
            self.emit(wire.ResponseData(self.id, data))

    async def write(self, data: bytes) -> None:
        self.write_nowait(data)
        await self.drain()

    async def drain(self) -> None:
        if self.backed_up:
            # While a response flows, the server may also get a window ahead.
            with self.waiting(self._unsent + (0 if self.answered else WINDOW_BYTES)):
                await super().drain()
        self._unsent = 0

    def end(self, trailers: Headers = ()) -> None:
        self._send_late_head(end=not trailers)
        self._finish([], trailers)

    def _finish(self, events: list[HttpEvent], trailers: Headers) -> None:
        if trailers and self.h2:
            events.append(wire.ResponseTrailers(self.id, wire_headers(trailers, lower=True)))
        self.answered = True
        self.emit(*events, wire.ResponseEndOfMessage(self.id))

    def reset(self) -> None:
        self.answered = True
        if self.h2:
            self.emit(wire.ResponseProtocolError(self.id, "cut off", wire.ErrorCode.KILL))
        elif self.request.is_http10:
            self.link.reset()
        else:
            self.link.close()

    def socket(self, limit: int) -> Socket:
        role = wsproto.ConnectionType.SERVER
        return WebSocket(role, self.inbox.read, self.write_nowait, self.drain, limit, self.holding, self.pair)
