"""gRPC, whose request cannot be read whole first, since the client may be waiting for the server's next message."""

import asyncio
from collections.abc import Callable
from typing import NoReturn
from urllib.parse import quote

from exeat.engine.call import Call
from exeat.engine.copies import Copy
from exeat.engine.ports import Downstream, Upstream
from exeat.faults import malformed
from exeat.formats import codings, media_type
from exeat.http_messages import Headers, HttpRequest, HttpResponse, header, without
from exeat.policy import Tool
from exeat.violation import Refused, Violation

_PREFIX = 5
"""A compression flag and a 32-bit length."""
# gRPC's codes for our HTTP statuses: invalid argument, permission denied, resource exhausted, unavailable, deadline.
_CODES = {400: 3, 415: 3, 403: 7, 402: 8, 413: 8, 429: 8, 502: 14, 503: 14, 504: 4}


def is_grpc(head: HttpRequest, tool: Tool) -> bool:
    """A tool whose body must be read or shown before it is admitted gets no exception by calling itself gRPC."""
    if tool.api or tool.approval or tool.arguments or tool.rules.sensitivity_labels:
        return False
    return speaks_grpc(head)


def speaks_grpc(head: HttpRequest) -> bool:
    media = media_type(header(head.headers, "content-type"))
    return media in ("application/grpc", "application/grpc+proto") and header(head.headers, "te") == "trailers"


def status(explained: Violation, record_id: str) -> Headers:
    """A refusal as gRPC's trailers. Its clients read no other part of one."""
    return (
        ("grpc-status", str(_CODES[explained.reason.status])),
        ("grpc-message", quote(explained.message, safe=" :;,()/*")),
        ("x-exeat-reason", explained.reason.value),
        ("x-exeat-id", record_id),
    )


def refusal(plain: HttpResponse, explained: Violation) -> HttpResponse:
    """A head that is also the trailers."""
    said = (("content-type", "application/grpc"), *status(explained, header(plain.headers, "x-exeat-id") or ""))
    return HttpResponse(plain.status, (*without(plain.headers, dict(said)), *said))


async def forward(call: Call, head: HttpRequest, copy: Copy, client: Downstream, upstream: Upstream) -> NoReturn:
    """Runs beside the response, which decides when the call is over."""
    copy.omit("a stream of messages")
    await _send_messages(call, copy, header(head.headers, "grpc-encoding"), client, upstream)
    while True:
        await asyncio.Future()


async def _send_messages(call: Call, copy: Copy, coding: str | None, client: Downstream, upstream: Upstream) -> None:
    waiting, held = bytearray(), 0
    while data := await client.read():
        waiting += data
        if len(waiting) > held:
            call.hold(len(waiting) - held)
            held = len(waiting)
        while len(waiting) >= _PREFIX:
            size = int.from_bytes(waiting[1:_PREFIX])
            if waiting[0] > 1:
                raise Refused(malformed("the body is not a series of gRPC messages"))
            call.limit_request(size)
            if len(waiting) < _PREFIX + size:
                break
            frame = bytes(waiting[: _PREFIX + size])
            del waiting[: _PREFIX + size]
            heavy = frame[0] == 1 or call.is_heavy(size)
            call.trace.at("content")
            await call.engine.compute(heavy, _inspect, call, copy, frame, coding)
            await upstream.write(frame)
    if waiting:
        raise Refused(malformed("the body ends inside a gRPC message"))
    upstream.end()


def _inspect(call: Call, copy: Copy, frame: bytes, coding: str | None) -> None:
    message = frame[_PREFIX:]
    if frame[0]:
        packed, message = message, codings.decode(message, coding, call.tool.rules.inspection.max_request_bytes)
        for layer in codings.layers(packed, coding):  # gzip's name and comment are no part of what it decodes to.
            _search(call, layer)
    _search(call, message, copy.add)


def _search(call: Call, data: bytes, tap: Callable[[bytes], None] | None = None) -> None:
    # The prefix makes it binary to the inspection, which is then searched and never rewritten.
    binary = bytes(_PREFIX) + data
    if call.inspection.message(binary, False, "request", tap=tap) != binary:
        raise Refused(malformed("a gRPC message holds a value that must be redacted, and cannot be edited"))
