"""HTTP messages as plain values, free of any proxy library."""

from collections.abc import Container

from exeat.policy import Destination
from exeat.values import frozen

type Headers = tuple[tuple[str, str], ...]
"""In wire order and wire case. Latin-1 maps each byte to one character, so values keep their bytes."""

_DEFAULT_PORTS = {"http": 80, "https": 443}


@frozen
class HttpRequest:
    method: str
    scheme: str
    destination: Destination
    target: str
    """The path and query, as sent."""
    headers: Headers = ()
    body: bytes = b""

    @property
    def origin(self) -> str:
        host, port = self.destination.host, self.destination.port
        host = f"[{host}]" if ":" in host else host
        return (
            f"{self.scheme}://{host}" if _DEFAULT_PORTS.get(self.scheme) == port else f"{self.scheme}://{host}:{port}"
        )

    @property
    def url(self) -> str:
        return self.origin + self.target


@frozen
class HttpResponse:
    status: int
    headers: Headers = ()
    body: bytes = b""
    reason: str | None = None
    """Printable ASCII for HTTP/1's status line, in place of the usual phrase."""


def header(headers: Headers, name: str) -> str | None:
    """The value of a header, given its lower-case name. Repeats are joined, as in RFC 9110 section 5.3."""
    found, length = None, len(name)
    for key, value in headers:
        if len(key) == length and key.lower() == name:
            found = value if found is None else f"{found}, {value}"
    return found


def stated_length(headers: Headers) -> int | None:
    length = header(headers, "content-length") or ""
    return int(length) if length.isascii() and length.isdigit() and len(length) < 20 else None


def without(headers: Headers, names: Container[str]) -> Headers:
    return tuple([pair for pair in headers if pair[0].lower() not in names])


def with_header(headers: Headers, name: str, value: str) -> Headers:
    return (*without(headers, {name}), (name, value))


def is_upgrade(message: HttpRequest | HttpResponse) -> bool:
    return header(message.headers, "upgrade") == "websocket"
