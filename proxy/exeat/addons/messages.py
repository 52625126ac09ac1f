"""Between mitmproxy's messages and the engine's: their headers, where a request is going, and who sent it.

Headers that belong to one connection never cross. The engine judges what is read here.
"""

import base64
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

from mitmproxy import http
from mitmproxy.net.http import status_codes
from mitmproxy.net.http.validate import validate_headers

from exeat.engine.ports import Arrival, Login
from exeat.http_messages import Headers, HttpRequest
from exeat.policy import Destination

_HOP_BY_HOP = frozenset(
    {
        "connection",
        "expect",
        "http2-settings",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
        # Alt-Svc would send the agent to HTTP/3, around the proxy.
        "alt-svc",
        # With no extension agreed, WebSocket messages are never compressed.
        "sec-websocket-extensions",
    }
)
_FRAMING = frozenset({"content-length", "host"})
_LINE_BREAK = re.compile(rb"[\r\n\0]")
_READ_AS_BREAK = re.compile(rb"[\r\n\0\v\f]")
"""Some parsers end a line at a vertical tab or a form feed, and others refuse the message."""
WEBSOCKET_UPGRADE: Headers = (("Connection", "Upgrade"), ("Upgrade", "websocket"))

_METHOD = re.compile(rb"[A-Za-z-]{1,32}")
_TARGET = re.compile(rb"/[^\x00-\x20\x7f#]*|\*")


@lru_cache(256)
def _folded(name: str | bytes) -> bytes:
    return (name.encode() if isinstance(name, str) else name).lower()


class IndexedHeaders(http.Headers):
    """The HTTP/1 layers look up framing headers some twenty times a call, and mitmproxy searches the list each time.

    Only for headers that will not be edited.
    """

    def __init__(self, fields: Sequence[tuple[bytes, bytes]]) -> None:
        self.fields = tuple(fields)
        self._values = {name.lower(): value for name, value in fields}
        if len(self._values) < len(fields):
            repeats: dict[bytes, list[bytes]] = {name: [] for name in self._values}
            for name, value in fields:
                repeats[name.lower()].append(value)
            self._values = {name: b", ".join(values) for name, values in repeats.items()}

    def get(self, key: str, default: Any = None) -> Any:
        value = self._values.get(_folded(key))
        return default if value is None else value.decode("utf-8", "surrogateescape")

    def __getitem__(self, key: str | bytes) -> str:
        return self._values[_folded(key)].decode("utf-8", "surrogateescape")

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and _folded(key) in self._values

    def __bytes__(self) -> bytes:
        return b"".join([b"%s: %s\r\n" % field for field in self.fields])


def framing_fault(message: http.Message) -> str | None:
    """Why two readers could disagree about where this message or one of its headers ends."""
    try:
        validate_headers(message)
    except ValueError:
        return "it has an invalid header name, or Content-Length and Transfer-Encoding headers that conflict"
    if _READ_AS_BREAK.search(b"".join(chain.from_iterable(message.headers.fields))):
        return "a header holds a line break"
    if message.headers.get("transfer-encoding", "chunked").lower() != "chunked":
        return "it uses a Transfer-Encoding other than chunked"
    return None


def end_to_end(headers: http.Headers) -> Headers:
    kept: list[tuple[str, str]] = []
    hops: dict[str, str] = {}
    for raw_name, raw_value in headers.fields:
        name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1")
        if (lowered := name.lower()) in _HOP_BY_HOP:
            hops[lowered] = value.lower()
        else:
            kept.append((name, value))
    if not hops:
        return tuple(kept)
    if named := {token.strip() for token in hops.get("connection", "").split(",")} - _FRAMING - {"", "keep-alive"}:
        kept = [pair for pair in kept if pair[0].lower() not in named]
    if hops.get("upgrade") == "websocket":
        kept.extend(WEBSOCKET_UPGRADE)
    if hops.get("te") == "trailers":  # gRPC servers insist on it.
        kept.append(("te", "trailers"))
    return tuple(kept)


def wire_headers(headers: Headers, *, lower: bool = False) -> http.Headers:
    fields = [((name.lower() if lower else name).encode("latin-1"), value.encode("latin-1")) for name, value in headers]
    if _LINE_BREAK.search(b"".join([value for _, value in fields])):
        raise ValueError("a header holds a line break")
    return IndexedHeaders(fields)


def wire_response(status: int, headers: Headers, *, h2: bool = False, reason: str | None = None) -> http.Response:
    phrase = (reason or status_codes.RESPONSES.get(status, "")).encode()
    version = b"HTTP/2.0" if h2 else b"HTTP/1.1"
    return http.Response(version, status, phrase, wire_headers(headers, lower=h2), None, None, 0.0, None)


class Unroutable(Exception):
    """The request names no destination that a call could be made to."""


def login_of(request: http.Request) -> Login | None:
    scheme, _, encoded = request.headers.get("proxy-authorization", "").partition(" ")
    try:
        name, _, token = base64.b64decode(encoded.strip(), validate=True).decode().partition(":")
    except ValueError:
        return None
    return Login(name, token) if scheme.lower() == "basic" else None


def destination_of(request: http.Request) -> Destination:
    if not request.host:
        raise Unroutable("this is a proxy, and the request names no host; point HTTPS_PROXY at it instead")
    try:
        return Destination.parse(request.host, request.port)
    except ValueError:
        raise Unroutable("its host is not a valid name or address") from None


def read_arrival(
    agent: str, request: http.Request, connected: Destination | None, secure: bool, server_name: str | None
) -> Arrival:
    """`connected` is the target of the CONNECT that the request came through, if any."""
    scheme = ("https" if secure else "http") if connected else request.scheme
    destination = connected or destination_of(request)
    if scheme not in ("http", "https"):
        raise Unroutable("its URL is neither http nor https")
    headers = end_to_end(request.headers)
    hosts = [value for name, value in headers if name.lower() == "host"]
    authority = request.data.authority.decode("latin-1")
    if authority and not hosts:
        headers = (("host", authority), *headers)
    method, target = request.data.method, request.data.path
    fault = framing_fault(request)
    if len(hosts) > 1:
        fault = "it has more than one Host header"
    if not _METHOD.fullmatch(method) or method.upper() == b"CONNECT":
        method, fault = b"INVALID", "its method is not valid here"
    if not _TARGET.fullmatch(target) or (target == b"*" and method != b"OPTIONS"):
        target, fault = b"/", "its target is not a path, or holds a space, a control character or a fragment"
    head = HttpRequest(method.upper().decode(), scheme, destination, target.decode("utf-8", "surrogateescape"), headers)
    claims = tuple(claim for claim in (server_name, authority, *hosts) if claim)
    return Arrival(agent, head, claims, fault, takes_trailers=request.is_http2)
