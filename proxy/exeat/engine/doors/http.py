"""An HTTP request and its response. What they say is for the call's kind to read."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from decimal import Decimal
from functools import cached_property

from exeat.audit.capture import Facts
from exeat.audit.record import CostInfo
from exeat.engine import key_pins, tool_pins
from exeat.engine.call import Call
from exeat.engine.conversation import HEADER
from exeat.engine.copies import Copy, empty_copy
from exeat.engine.credentials import with_credentials
from exeat.engine.door import Claim, Door, Head, Intent, JudgeAsked, Redacted, Rest, Result, ToolUse
from exeat.engine.doors import grpc
from exeat.engine.doors.websocket import WebSocket
from exeat.engine.ending import ending_of, first_of
from exeat.engine.kinds import Kind, kind_for, recognise
from exeat.engine.kinds.model import Model
from exeat.engine.pipeline import Pipeline
from exeat.engine.ports import AddressCheck, Arrival, Downstream, Upstream
from exeat.engine.reading import discard_request, is_heavy, read_request
from exeat.engine.responses import Response, refusal, refusal_to
from exeat.engine.services import Engine
from exeat.faults import malformed, upstream_error
from exeat.formats import codings
from exeat.http_messages import HttpRequest, HttpResponse, header, is_upgrade, with_header, without
from exeat.redact import Inspected
from exeat.redact.credentials import credentials_in
from exeat.violation import Refused, Violation


async def relay(engine: Engine, arrival: Arrival, client: Downstream, server: Callable[[Call], Upstream]) -> None:
    call = Call(engine, arrival.agent, "http")
    upstream = server(call)
    await Pipeline(call, HttpDoor(call, arrival, client, upstream)).run()
    try:
        upstream.close()
    except Exception as error:
        ending_of(call.id, error)  # The call is over, so this is only logged.


class HttpDoor(Door):
    def __init__(self, call: Call, arrival: Arrival, client: Downstream, upstream: Upstream) -> None:
        self._call, self._arrival, self._client, self._upstream = call, arrival, client, upstream
        self._request = arrival.request
        self._inspected: Inspected[HttpRequest]
        self._copy: Copy
        self._check: AddressCheck
        self._intent: Intent | None = None
        self._is_resigned = self._is_duplex = False
        self._is_sent = False
        """The request has gone upstream, so it is charged."""
        self._status: int | None = None
        self._response: Response | WebSocket | None = None

    @cached_property
    def _kind(self) -> Kind:
        """First asked for once the body is read, or when the call is refused before that."""
        return kind_for(self._call, self._arrival.request)

    @cached_property
    def _credentials(self) -> tuple[str, ...]:
        return credentials_in(self._arrival.request)

    # The request.

    async def head(self) -> Head:
        request, fault = self._request, self._arrival.fault
        return Head(
            request,
            conversation=header(request.headers, HEADER),
            claims=self._arrival.claims,
            fault=malformed(f"the request is not valid HTTP: {fault}") if fault else None,
        )

    async def read(self) -> Intent:
        call, head = self._call, self._request
        self._upstream, self._is_resigned = with_credentials(call, head, self._upstream)
        self._is_duplex = grpc.is_grpc(head, call.tool)
        if not (self._is_duplex or is_upgrade(head)) and (body := await read_request(call, head.headers, self._client)):
            self._request = HttpRequest(head.method, head.scheme, head.destination, head.target, head.headers, body)
        self.is_heavy = is_heavy(call, self._request)
        await recognise(call, self._request)
        self._intent = await self._kind.read(self._request)
        return self._intent

    def without(self, refused: Mapping[ToolUse, Violation]) -> Intent | None:
        self._intent = self._kind.without(refused)
        return self._intent

    async def redact(self, body: bytes | None) -> Redacted:
        call = self._call
        await self._kind.search()
        self._inspected = inspected = await call.engine.compute(
            self.is_heavy or call.inspection.slow, self._inspect, body
        )
        if len(inspected.decoded) > len(self._request.body):
            call.hold(len(inspected.decoded))
        stored = inspected.stored
        return Redacted(self._copy, stored.body, stored.url, stored.headers, inspected.document, self._kind.describe())

    def _inspect(self, body: bytes | None) -> Inspected[HttpRequest]:
        inspection = self._call.inspection
        request = self._request if body is None else inspection.with_body(self._request, body)
        inspected = self._kind.inspect_request(request, resigned=self._is_resigned)
        self._copy = empty_copy(self._call, "request", inspected.stored.headers, self._credentials)
        self._copy.add(inspected.stored.body)
        return inspected

    async def plan(self) -> Claim | None:
        if tool_pins.is_on(self._call):
            self._inspected = await self._kind.offering(self._inspected, resigned=self._is_resigned)
        if key_pins.is_on(self._call) and not self._is_resigned:  # An operator's key replaces all of the agent's.
            request, is_model = self._inspected, isinstance(self._kind, Model)
            self._upstream = await key_pins.judge(self._call, request.sent, request.decoded, self._upstream, is_model)
        self._request, claim = await self._call.engine.compute(
            self.is_heavy, lambda: self._kind.plan(self._inspected, resigned=self._is_resigned)
        )
        return claim

    async def send(self, check: AddressCheck) -> None:
        self._kind.admitted()
        self._check = check
        await self._dispatch()

    async def _dispatch(self) -> None:
        await self._upstream.connect(self._request, self._check)
        self._is_sent = True
        self._upstream.send(_outbound(self._request), more=self._is_duplex)

    # The response.

    async def reply(self, judge: JudgeAsked) -> Result:
        if not self._is_duplex:
            return self._result(None, await self._answer(judge))
        messages = grpc.forward(self._call, self._request, self._copy, self._client, self._upstream)
        return self._result(None, await first_of(self._answer(judge), messages))

    async def _answer(self, judge: JudgeAsked) -> Rest:
        call, request = self._call, self._arrival.request
        call.trace.at("upstream")
        head = await self._upstream.head()
        self._status = head.status
        if head.status == 101 and is_upgrade(request) and is_upgrade(head):
            self._response = WebSocket(call, self._kind, self._copy, self._client, self._upstream)
            return await self._response.relay(head)
        if not 200 <= head.status <= 999:
            advice = "a host in rules.network.tunnel_domains may speak any protocol"
            raise Refused(upstream_error(f"the server answered {head.status}, which is no final response; {advice}"))
        call.trace.at("response")
        self._response = Response(call, request, self._credentials, head, self._client, self._upstream)
        if amended := await self._kind.amended(self._response):
            self._upstream.close()
            self._request, self._is_sent = amended, False
            await self._dispatch()
            return await self._answer(judge)
        return await self._kind.reply(self._response, judge)

    def _result(self, violation: Violation | None, rest: Rest | None, refused_with: int | None = None) -> Result:
        call, response, sent = self._call, self._response, self._is_sent
        charged = self._kind.charge(violation, sent=sent) if call.is_named else None
        price = self._intent.price(call.tool) if sent and self._intent else Decimal(0)
        facts = charged.facts if charged else Facts()
        return Result(
            charged.cost if charged else CostInfo(price),
            refused_with or self._status,
            response.copy if response else None,
            facts | Facts(upstream_status=self._status) if refused_with else facts,
            "websocket" if isinstance(response, WebSocket) else None,
            not self._is_started,
            charged.behavior if charged else None,
            rest,
        )

    # An early end.

    @property
    def _is_started(self) -> bool:
        return self._response is not None and self._response.started

    def stop(self, violation: Violation | None) -> Result:
        call, client, response = self._call, self._client, self._response
        if isinstance(response, WebSocket) and response.started:
            response.close(violation)
        self._upstream.close()
        if violation is None:
            return self._result(None, None)
        is_grpc = self._arrival.takes_trailers and grpc.speaks_grpc(self._arrival.request)
        if not self._is_started:
            answer = self._kind.refusal(violation) if call.is_named else refusal_to(self._request, call, violation)
            answer = grpc.refusal(answer, call.explained(violation)) if is_grpc else answer
            # A client stops sending at an error. At a success that comes early, git waits for ever.
            responding = self._responding(answer, after_body=answer.status < 300 and not is_grpc)
            return self._result(violation, responding, answer.status)
        words = None if call.closed else self._kind.last_words(violation)

        async def rest() -> None:
            if words is not None:
                client.write_nowait(words)
                client.end()
            elif is_grpc:
                client.end(grpc.status(call.explained(violation), call.id))

        return self._result(violation, rest)

    def fail(self, violation: Violation) -> Result:
        if self._is_started:
            return Result(status=self._status)
        return Result(status=violation.reason.status, rest=self._responding(refusal(self._call, violation)))

    def _responding(self, response: HttpResponse, *, after_body: bool = False) -> Rest:
        async def rest() -> None:
            if after_body:
                await discard_request(self._client)
            self._client.respond(response)

        return rest


def _outbound(request: HttpRequest) -> HttpRequest:
    """Less what is meant for the proxy, and less the codings that it could not read in the response."""
    headers = without(request.headers, {HEADER})
    if accepted := header(headers, "accept-encoding"):
        offers = [offer.strip() for offer in accepted.split(",")]
        readable = [offer for offer in offers if offer.partition(";")[0].lower() in (*codings.SUPPORTED, "identity")]
        if len(readable) < len(offers):
            headers = with_header(headers, "accept-encoding", ", ".join(readable) or "identity")
    return request if headers == request.headers else replace(request, headers=headers)
