"""The two ends of a call, as the engine sees them. The proxy, playback and replay each supply their own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from typing import Protocol

from exeat.http_messages import Headers, HttpRequest, HttpResponse
from exeat.policy import Destination
from exeat.values import frozen

OWN_HOST = "exeat.invalid"
"""The proxy answers it itself. It is never resolved or dialled."""

type AddressCheck = Callable[[IPv4Address | IPv6Address], None]
"""Raises `Refused` for an address that must not be dialled."""


class Gone(Exception):
    """The agent's side of the connection has closed. A failure of the other side is `Refused(upstream_error)`."""


@dataclass(frozen=True, slots=True)
class Login:
    """What an agent put in its proxy URL."""

    name: str
    token: str = field(repr=False)


@frozen
class Arrival:
    """A request's head, as a door saw it."""

    agent: str
    request: HttpRequest
    claims: tuple[str, ...] = ()
    """The other places that name the host: TLS server name, `:authority`, Host."""
    fault: str | None = None
    """Why the request is not valid HTTP."""
    takes_trailers: bool = False
    """Whether a response's trailers would reach the agent."""


@dataclass(frozen=True, slots=True)
class SocketMessage:
    data: bytes
    is_text: bool


@dataclass(frozen=True, slots=True)
class SocketClose:
    code: int
    reason: str = ""


class Socket(Protocol):
    """One side of a WebSocket."""

    async def receive(self) -> SocketMessage | SocketClose: ...

    async def send(self, message: SocketMessage) -> None: ...

    def close(self, closing: SocketClose) -> None: ...


class Pipe(Protocol):
    """A stream of bytes in both directions."""

    @property
    def ended(self) -> bool:
        """Whether everything has arrived, so that no read would wait."""

    @property
    def exhausted(self) -> bool:
        """Whether the next read would find the end."""

    async def read(self) -> bytes:
        """The next bytes, or none at the end."""

    async def write(self, data: bytes) -> None:
        """Returns once the other side has room for more."""

    def end(self, trailers: Headers = ()) -> None:
        """There is nothing more to write."""


class Downstream(Pipe, Protocol):
    """The agent's side: the request's body is read, and the response is written."""

    def respond(self, response: HttpResponse, trailers: Headers = ()) -> None:
        """Send a whole response."""

    def start(self, status: int, headers: Headers) -> None:
        """Send the head of a response whose body follows."""

    def write_nowait(self, data: bytes) -> None:
        """For a few bytes from outside the call's own task, such as a keep-alive."""

    def reset(self) -> None:
        """Break off a response, so that the agent cannot take it for a whole one."""

    def socket(self, limit: int) -> Socket:
        """The WebSocket that follows a 101 response. A message over `limit` bytes raises `Refused`."""


class Upstream(Pipe, Protocol):
    """The server's side: the request is written, and the response's body is read."""

    @property
    def trailers(self) -> Headers:
        """Known once the body has been read to its end."""

    async def connect(self, request: HttpRequest, check: AddressCheck) -> None:
        """Resolve, check every address, connect and verify. Nothing of the request is sent."""

    def send(self, request: HttpRequest, *, more: bool = False) -> None:
        """Send a request. With `more`, its body follows through `write` and `end`."""

    async def head(self) -> HttpResponse:
        """The response, without its body."""

    def socket(self, limit: int) -> Socket: ...

    def close(self) -> None:
        """Let go of the call, cancelling it if it is not over."""


class Tunnel(Protocol):
    """A CONNECT that may be passed through uninspected."""

    async def dial(self, destination: Destination, check: AddressCheck) -> Pipe: ...

    def accept(self) -> Pipe:
        """Answer the CONNECT, and give the agent's side."""

    def server_name(self, opening: bytes) -> str | None:
        """The TLS server name in the agent's first bytes. Raises `EOFError` if it takes more bytes to tell."""

    def refuse(self, response: HttpResponse) -> None: ...
