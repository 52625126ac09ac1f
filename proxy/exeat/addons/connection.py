"""One connection from an agent: its CONNECT, its TLS, and a task for each request on it."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import structlog
from mitmproxy import connection
from mitmproxy.net.http import http1
from mitmproxy.proxy import commands, events
from mitmproxy.proxy.layers.http import _events as wire
from mitmproxy.proxy.layers.http._base import HttpEvent, ReceiveHttp

from exeat.addons import loopback, messages
from exeat.addons.dialer import Dialer
from exeat.addons.downstream import AgentSide
from exeat.addons.http2 import NotHttp
from exeat.addons.layers import H2_PREFACE, BrokenBody, Http, Http1Server, LastWords, new_context
from exeat.addons.link import Link
from exeat.addons.messages import wire_response
from exeat.addons.tls import Tls, server_name
from exeat.addons.tunnel import TunnelSides
from exeat.addons.upstream import Pool, ServerSide
from exeat.engine.call import Call
from exeat.engine.doors import http, tunnel
from exeat.engine.ports import OWN_HOST, Gone, Login, Upstream
from exeat.engine.services import Engine
from exeat.faults import describe, malformed
from exeat.fleet.fairness import calling_agent
from exeat.http_messages import HttpResponse
from exeat.policy import Destination
from exeat.shim import server as shim_server
from exeat.violation import Refused

log = structlog.get_logger()

IDLE_SECONDS = 300
_OPENING_SECONDS = 30
_CHALLENGE = HttpResponse(
    407,
    (("Proxy-Authenticate", 'Basic realm="exeat"'), ("Content-Type", "application/json")),
    b'{"error": {"message": "Exeat does not know this agent. Use HTTPS_PROXY=http://NAME:TOKEN@HOST:PORT."}}\n',
)


@dataclass
class Shared:
    """What all of a proxy's connections use."""

    engine: Engine
    tls: Tls
    dialer: Dialer
    connections: set["AgentConnection"] = field(default_factory=set)
    tasks: set[asyncio.Task[None]] = field(default_factory=set)
    draining: bool = False
    playback: Callable[[Call], Upstream] | None = None
    """Makes what stands in for the server of a call. With it, nothing is ever dialled."""
    loopback: Dialer | None = None
    """Dials the agent's own loopback traffic, if that is carried."""


class AgentConnection(Link):
    def __init__(self, shared: Shared) -> None:
        self._client = connection.Client(peername=("", 0), sockname=("", 0), timestamp_start=time.time())
        super().__init__(self._client)
        self._shared = shared
        self._engine = shared.engine
        self._pool = Pool(shared.dialer, shared.tls, self._client)
        self._loopback_pool = shared.loopback and Pool(shared.loopback, shared.tls, self._client)
        self._streams: dict[int, AgentSide] = {}
        self._http: Http
        self._agent: str | None = None
        self._login: Login | None = None
        self._source = ""
        self._connected: Destination | None = None
        self._unused = False
        """A CONNECT was accepted, and nothing on it has been recorded yet."""
        self._far_ahead = False
        self.idle_since = time.monotonic()
        """When it opened, or when its last call ended."""

    @property
    def holder(self) -> tuple[str | None, str | None]:
        """Its agent, or until that is known, its address."""
        return (self._agent, None) if self._agent else (None, self._source)

    @property
    def idle(self) -> bool:
        """Whether closing it would cut off no call."""
        return self._unused or not self._streams

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._client.peername = self.address("peername")
        self._source = self._client.peername[0]
        self._shared.connections.add(self)
        self.on_close, self.paces_peer = self._closed, True
        self._http = Http(new_context(self._client), self._client)
        self.start(self._http, self._command)

    def handle(self, event: events.Event) -> None:
        super().handle(event)
        protocol = self._http.protocol
        if (far_ahead := isinstance(protocol, Http1Server) and protocol.far_ahead) != self._far_ahead:
            self._far_ahead = far_ahead
            (self.hold if far_ahead else self.release)(Http1Server)

    def sweep(self, now: float) -> None:
        """Close the connection if its agent is no longer known, or if it has had no call for too long."""
        if self._agent and self._engine.roster.identify(self._login, self._source) != self._agent:
            self.abort()
        elif not self._streams and (self._shared.draining or now - self.idle_since > IDLE_SECONDS):
            self.close()
        elif self._shared.draining:
            for stream in self._streams.values():
                stream.last = True

    def _command(self, command: commands.Command) -> None:
        if isinstance(command, ReceiveHttp):
            self._event(command.event)
        elif isinstance(command, NotHttp):
            self._spawn(self._unreadable(command.cause))
        elif isinstance(command, BrokenBody):
            if (stream := self._streams.get(command.stream_id)) and not stream.answered:
                stream.last = True
                stream.inbox.fail(Refused(malformed("the request is not valid HTTP: its chunks are not well formed")))
            else:
                self.close()

    def _event(self, event: HttpEvent) -> None:
        if isinstance(event, wire.RequestHeaders):
            opened = self._streams[event.stream_id] = AgentSide(self, self._http, event.stream_id, event.request)
            opened.last = self._shared.draining
            opened.task = self._spawn(self._serve(opened))
        elif stream := self._streams.get(event.stream_id):
            if isinstance(event, wire.RequestData):
                stream.inbox.put(event.data)
            elif isinstance(event, wire.RequestEndOfMessage):
                stream.inbox.end()
            elif isinstance(event, wire.RequestProtocolError):
                _abandon(stream)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        # Never eager, even under mitmdump's task factory: the layers are still running.
        task = asyncio.Task(work)
        self._shared.tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._shared.tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("connection dropped after an internal error", error=describe(error))
            self.abort()

    def _closed(self) -> None:
        self._shared.connections.discard(self)
        self._pool.close()
        if self._loopback_pool:
            self._loopback_pool.close()
        for stream in self._streams.values():
            _abandon(stream)
        if self._unused and self._agent and self._connected:
            if self._client.error:
                log.warning(
                    "an agent broke off TLS; give it the variables of `exeat env` so that it "
                    "trusts the CA, or, if it pins a certificate, list the host in rules.network.tunnel_domains"
                )
            self._spawn(tunnel.record_unused(self._engine, self._agent, self._connected))

    async def _serve(self, stream: AgentSide) -> None:
        try:
            if self._connected is None:
                self._login = messages.login_of(stream.request)
                self._agent = self._engine.roster.identify(self._login, self._source)
            if self._agent is None:
                stream.respond(_CHALLENGE)
            elif self._connected is None and stream.request.data.method == b"CONNECT":
                await self._connect(self._agent, stream)
            else:
                await self._relay(self._agent, stream)
        except messages.Unroutable as fault:
            stream.last = True
            stream.respond(await self._reject(str(fault)))
        finally:
            stream.forget()
            if self._streams.get(stream.id) is stream:
                del self._streams[stream.id]
            self.idle_since = time.monotonic()

    async def _relay(self, agent: str, stream: AgentSide) -> None:
        calling_agent.set(agent)
        self._unused = False
        arrival = messages.read_arrival(agent, stream.request, self._connected, self._client.tls, self._client.sni)
        stream.last |= arrival.fault is not None
        allowance, shared = self._engine.allowance, len(self._engine.roster.policies) > 1
        stream.waiting = partial(allowance.waiting, agent)
        stream.holding = partial(allowance.holding, agent, shared=shared)
        if arrival.request.destination.host == OWN_HOST:
            await shim_server.answer(self._engine, arrival, stream)
        elif self._loopback_pool and not arrival.fault and self._is_own_business(agent, arrival.request.destination):
            await loopback.carry_request(arrival.request, stream, ServerSide(self._loopback_pool))
        else:
            server = self._shared.playback or (lambda _: ServerSide(self._pool, stream.pair))
            await http.relay(self._engine, arrival, stream, server)
        if not stream.answered:
            stream.reset()
        if stream.switched or (not stream.h2 and (arrival.fault or stream.inbox.error)):
            self.handle(LastWords(b""))
        # Until its last bytes have left, the stream still holds memory, and its connection is not idle.
        stream.inbox.discard()
        await stream.drain()

    def _is_own_business(self, agent: str, destination: Destination) -> bool:
        return loopback.is_own_business(destination, self._engine.roster.policies[agent], self._source)

    async def _connect(self, agent: str, stream: AgentSide) -> None:
        destination = messages.destination_of(stream.request)
        if self._shared.loopback and self._is_own_business(agent, destination):
            await loopback.carry_tunnel(destination, TunnelSides(stream, self._shared.loopback, self._accept))
            return
        if not self._shared.playback and await tunnel.is_tunnelled(self._engine, agent, destination):
            sides = TunnelSides(stream, self._shared.dialer, self._accept)
            try:
                await tunnel.relay(self._engine, agent, destination, sides)
            finally:
                sides.close()
            return
        # Clients drop the body of a refused CONNECT, so every other one is accepted, and judged inside.
        self._accept()
        self._connected, self._unused = destination, True
        try:
            async with asyncio.timeout(_OPENING_SECONDS):
                await self._intercept(destination)
        except (TimeoutError, ValueError):
            await self._reject("what followed the CONNECT is neither TLS nor HTTP")
            self.close()

    def _accept(self) -> None:
        assert isinstance(self._http.protocol, Http1Server)
        early = bytes(self._http.protocol.buf).lstrip(b"\r\n")
        self.strip()
        self.paces_peer = False
        self.raw.put(early)
        self.send(b"HTTP/1.1 200 Connection established\r\n\r\n")

    async def _intercept(self, destination: Destination) -> None:
        opening = b""
        while True:
            if not (data := await self.read()):
                self.close()
                return
            opening += data
            try:
                self._client.sni = server_name(opening)
            except EOFError:
                continue
            if not H2_PREFACE.startswith(opening):
                break
        context = new_context(self._client)
        self._http = Http(context, self._client)
        self._streams.clear()
        self.paces_peer = True
        if opening.startswith(b"\x16"):
            # The leaf is for the name that the agent asked for, so that it can read a refusal of that name too.
            name = Destination.parse(self._client.sni, destination.port).host if self._client.sni else destination.host
            self.start(self._shared.tls.accept(context, name, self._http), self._command, opening)
        else:
            self._client.alpn = b"h2" if opening.startswith(H2_PREFACE) else None
            self.start(self._http, self._command, opening)

    async def _unreadable(self, cause: str) -> None:
        response = await self._reject(cause)
        headers = (*response.headers, ("Content-Length", str(len(response.body))), ("Connection", "close"))
        head = http1.assemble_response_head(wire_response(response.status, headers))  # type: ignore[no-untyped-call]
        self.handle(LastWords(head + response.body))

    async def _reject(self, cause: str) -> HttpResponse:
        self._unused = False
        agent = self._agent or self._engine.roster.identify(None, self._source)
        if agent is None:
            return _CHALLENGE
        advice = "; a host in rules.network.tunnel_domains may speak any protocol" if self._connected else ""
        violation = malformed(f"the request is refused: {cause}{advice}")
        return await tunnel.reject(self._engine, agent, self._connected, violation)


def _abandon(stream: AgentSide) -> None:
    """The agent has gone. Cancelling waits a turn, so that a task that has not started still leaves its record."""
    if not stream.broken:
        stream.fail(Gone())
        if stream.task and not stream.answered:
            asyncio.get_running_loop().call_soon(stream.task.cancel)
