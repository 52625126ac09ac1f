"""Reads bodies under the policy's size limits and the proxy's bound on memory."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Iterator

from exeat.engine.call import HEAVY_BYTES, Call
from exeat.engine.ports import Pipe, Upstream
from exeat.faults import upstream_error
from exeat.formats import codings
from exeat.formats.limits import MAX_DECODED_BYTES
from exeat.http_messages import Headers, HttpRequest, HttpResponse, header, stated_length
from exeat.redact.body_headers import decode_body
from exeat.redact.uploads import GZIP_MAGIC
from exeat.violation import Reason, Refused, Violation

STALL_SECONDS = 60
"""A request's body holds memory while it arrives, so it may not pause for longer."""
_WHAT = "the response"


def is_heavy(call: Call, message: HttpRequest | HttpResponse) -> bool:
    if call.is_heavy(len(message.body)):
        return True
    # A small body can expand to the limit. Most do not, and need not wait for a thread behind large scans.
    coding = header(message.headers, "content-encoding") or ("gzip" if message.body.startswith(GZIP_MAGIC) else None)
    return codings.expands_past(message.body, coding, HEAVY_BYTES)


def decoded(call: Call, request: HttpRequest) -> bytes:
    return decode_body(request.headers, request.body, call.tool.rules.inspection.max_request_bytes)


async def read_request(call: Call, headers: Headers, client: Pipe) -> bytes:
    call.trace.at("request")
    call.limit_request(stated_length(headers) or 0)
    chunks: list[bytes] = []
    size = 0
    while not client.exhausted:
        chunks.append(await (client.read() if client.ended else call.overhead.paused(_read_in_time(client))))
        size += len(chunks[-1])
        call.limit_request(size)
        call.hold(len(chunks[-1]))
    return b"".join(chunks)


async def discard_request(client: Pipe) -> None:
    """Reads what is left of a body, for as long as it keeps coming."""
    with contextlib.suppress(Refused):
        while not client.exhausted:
            await _read_in_time(client)


async def _read_in_time(client: Pipe) -> bytes:
    try:
        async with asyncio.timeout(STALL_SECONDS):
            return await client.read()
    except TimeoutError:
        message = f"the request's body paused for {STALL_SECONDS} s"
        raise Refused(Violation(Reason.TIMEOUT, "exeat.stalled_request", message)) from None


class ResponseBody:
    def __init__(self, call: Call, head: HttpResponse, upstream: Upstream, *, bodiless: bool) -> None:
        self._call, self._upstream = call, upstream
        self._length = None if bodiless else stated_length(head.headers)
        self._received = self._delivered = 0
        self._ahead: deque[bytes] = deque()
        call.limit_output(self._length or 0, _WHAT)

    @property
    def trailers(self) -> Headers:
        return self._upstream.trailers

    @property
    def exhausted(self) -> bool:
        return self._upstream.exhausted and not self._ahead

    async def peek(self) -> bytes:
        """The next bytes that have not been peeked at, or none at the end. `read` still gives them."""
        if data := b"" if self._upstream.exhausted else await self._receive():
            self._ahead.append(data)
        return data

    async def read(self) -> bytes:
        return self._ahead.popleft() if self._ahead else await self._receive()

    async def _receive(self) -> bytes:
        data = await self._upstream.read()
        self._received += len(data)
        # The last bytes of a stated length complete the response for the agent, so they come together with its end.
        while data and self._length is not None and self._received >= self._length and not self._upstream.exhausted:
            await self._upstream.read()
        self._call.limit_output(self._received, _WHAT)
        return data

    async def read_all(self) -> bytes:
        chunks: list[bytes] = []
        while not self.exhausted:
            chunks.append(await self.read())
            self._call.hold(len(chunks[-1]))
            if self._received > MAX_DECODED_BYTES:
                message = f"the response must be read whole to be judged, and is over {MAX_DECODED_BYTES} bytes"
                raise Refused(Violation(Reason.OUTPUT_SIZE, "exeat.max_response_bytes", message))
        return b"".join(chunks)

    def count_decoded(self, size: int) -> None:
        """The limit is on what the agent reads, so compression does not get a body under it."""
        self._delivered += size
        self._call.limit_output(self._delivered, _WHAT)


class CodedBody:
    """A response as it came, held to the output limit by its decoded size though it may go on with its coding."""

    def __init__(self, call: Call, body: ResponseBody, coding: str | None) -> None:
        self._call, self._body = call, body
        self._left = call.tool.rules.post_call.max_output_size_bytes or 0
        self._is_held = True
        self._decoder: codings.Decoder | None = None
        if coding and self._left:
            with contextlib.suppress(Refused):
                self._decoder = codings.decoder_for(coding)

    def flows(self) -> None:
        """What is read from here on passes, and holds no memory."""
        self._is_held = False

    @property
    def exhausted(self) -> bool:
        return self._body.exhausted

    async def next(self) -> bytes | None:
        if self._body.exhausted:
            return None
        data = await self._body.read()
        if self._decoder is not None and self._left >= 0:
            self._body.count_decoded(await self._call.engine.compute(True, self._size, self._decoder, data))
        if self._is_held:
            self._call.hold(len(data))
        return data

    def _size(self, decoder: codings.Decoder, data: bytes) -> int:
        size = 0
        try:
            for step in decoder.steps(data):
                if (size := size + len(step)) > self._left:
                    break
        except Refused:
            # A range of a coded body cannot be decoded. Anything else is for the inspection to refuse.
            self._decoder = None
        self._left -= size
        return size


class DecodedBody:
    """A response without its coding, in pieces of a bounded size however far it expands."""

    exhausted = False

    def __init__(self, body: ResponseBody, decoder: codings.Decoder) -> None:
        self._body, self._decoder = body, decoder
        self._pieces: Iterator[bytes] = iter(())
        self._has_more = True

    async def next(self) -> bytes | None:
        if self._decoder.is_identity:
            return await self._body.read() or None
        while (piece := next(self._pieces, None)) is None:
            if not self._has_more:
                return None
            data = await self._body.read()
            self._has_more, self._pieces = bool(data), self._expand(data)
        self._body.count_decoded(len(piece))
        return piece

    def _expand(self, data: bytes) -> Iterator[bytes]:
        try:
            yield from filter(None, self._decoder.steps(data) if data else [self._decoder.flush()])
        except Refused:
            raise Refused(upstream_error("the reply is not valid in its Content-Encoding")) from None
