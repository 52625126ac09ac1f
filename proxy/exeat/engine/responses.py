"""An HTTP response on its way to the agent: passed on whole or in pieces, or replaced by a refusal."""

import math
from collections.abc import Awaitable, Callable

from exeat.apis import plain_error_body
from exeat.apis.git.protocol import Push
from exeat.apis.refusals import for_client
from exeat.engine.call import Call
from exeat.engine.copies import Copy, empty_copy
from exeat.engine.door import Rest
from exeat.engine.ports import Downstream, Upstream
from exeat.engine.reading import CodedBody, ResponseBody, is_heavy
from exeat.engine.streaming import Pump
from exeat.formats.sse import SseEvent
from exeat.http_messages import Headers, HttpRequest, HttpResponse, header, with_header
from exeat.redact import Inspected, RoleOf, buffer_response
from exeat.stage import Start
from exeat.violation import Violation

_MAX_RETRY_AFTER = 60


class Response:
    """Each way of passing it on stops short of the end, and returns what sends the rest."""

    def __init__(
        self,
        call: Call,
        request: HttpRequest,
        credentials: tuple[str, ...],
        head: HttpResponse,
        client: Downstream,
        upstream: Upstream,
    ) -> None:
        """`credentials` are the request's own, which the kept copy must not repeat."""
        self._call, self._credentials, self.head, self.client = call, credentials, head, client
        self._is_to_head = request.method == "HEAD"
        self.body = ResponseBody(call, head, upstream, bodiless=self._is_to_head or head.status in (204, 304))
        self.copy: Copy | None = None
        self.started = False
        """Its head has gone to the agent, so a refusal can only cut it off."""

    def keep(self, copy: Copy) -> Copy:
        self.copy = copy
        return copy

    def new_copy(self, headers: Headers = ()) -> Copy:
        return empty_copy(self._call, "response", headers, self._credentials)

    async def pass_on(self, role_of: RoleOf | None = None) -> Rest:
        if self._is_to_head or buffer_response(self.head.status, self.head.headers):
            return await self.whole(await self.inspect(lambda read: self._call.inspection.response(read, role_of)))
        return await self.in_pieces(role_of)

    async def inspect(self, inspect: Callable[[HttpResponse], Inspected[HttpResponse]]) -> Inspected[HttpResponse]:
        """Reads it to its end."""
        call, response = self._call, HttpResponse(self.head.status, self.head.headers, await self.body.read_all())
        with call.overhead:
            inspected = await call.engine.compute(is_heavy(call, response), inspect, response)
            self.keep(self.new_copy(inspected.stored.headers)).add(inspected.stored.body)
            self.body.count_decoded(len(inspected.decoded))
        return inspected

    async def whole(self, inspected: Inspected[HttpResponse]) -> Rest:
        sent, trailers = inspected.sent, await self._trailers()

        async def rest() -> None:
            self.client.respond(HttpResponse(sent.status, stamped(self._call, sent.headers), sent.body), trailers)

        return rest

    async def in_pieces(
        self,
        role_of: RoleOf | None,
        on_event: Callable[[SseEvent], SseEvent] | None = None,
        opening: bytes = b"",
        before_write: Callable[[list[bytes]], Awaitable[list[bytes]]] | None = None,
    ) -> Rest:
        """`opening` goes ahead of the server's own bytes.

        `before_write` may store what `on_event` has learnt, and edit what goes out. It also runs before the record.
        """
        call, head, copy = self._call, self.head, self.keep(self.new_copy())
        stage = await call.engine.compute(
            call.inspection.slow,
            lambda: call.inspection.response_stream(
                head.status, head.headers, copy.add, role_of=role_of, on_event=on_event
            ),
        )
        source = CodedBody(call, self.body, header(head.headers, "content-encoding"))
        headers: Headers | None = None

        def on_start(start: Start) -> None:
            nonlocal headers
            headers = start.headers
            copy.begin(start.stored)
            source.flows()

        async def write(pieces: list[bytes]) -> None:
            if before_write:
                pieces = await before_write(pieces)
            if headers is not None and not self.started:
                self.start(headers)
                pieces = [opening, *pieces]
            await self.write(pieces)

        pump = Pump(call, stage, source, write, on_start)
        await pump.run()
        if before_write:
            await before_write([])
        trailers = await self._trailers()

        async def rest() -> None:
            await pump.finish()
            self.client.end(trailers)

        return rest

    def start(self, headers: Headers) -> None:
        self.started = True
        self.client.start(self.head.status, stamped(self._call, headers))

    async def write(self, pieces: list[bytes]) -> None:
        if pieces:
            await self.client.write(b"".join(pieces))

    async def _trailers(self) -> Headers:
        trailers = self.body.trailers
        return (await inspect_head(self._call, HttpResponse(200, trailers))).sent.headers if trailers else ()


async def inspect_head(call: Call, head: HttpResponse) -> Inspected[HttpResponse]:
    return await call.engine.compute(call.inspection.slow, call.inspection.response, head)


def stamped(call: Call, headers: Headers) -> Headers:
    return with_header(headers, "x-exeat-id", call.id)


def refusal(
    call: Call,
    violation: Violation,
    body: bytes | None = None,
    status: int | None = None,
    content_type: str = "application/json",
) -> HttpResponse:
    """Without a `body`, in Exeat's own shape."""
    reason = violation.reason
    headers = [("content-type", content_type), ("x-exeat-reason", reason.value), ("x-exeat-id", call.id)]
    # The same call would run into the policy's time limit again.
    if not reason.retryable or violation.rule.endswith("max_call_duration_seconds"):
        headers.append(("x-should-retry", "false"))
    if reason.status == 429:
        headers.append(("retry-after", str(min(max(math.ceil(violation.retry_after or 1), 1), _MAX_RETRY_AFTER))))
    body = plain_error_body(call.explained(violation), call.id) if body is None else body
    return HttpResponse(status or reason.status, tuple(headers), body)


def refusal_to(request: HttpRequest, call: Call, violation: Violation, push: Push | None = None) -> HttpResponse:
    """In the shape that the request's client prints. `push` is the request, if it has been read as one."""
    return for_client(request, refusal(call, violation), call.explained(violation), call.id, push)
