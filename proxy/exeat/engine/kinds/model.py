"""Calls to a model's API."""

import asyncio
import contextlib
import re
from dataclasses import replace
from typing import Any

from exeat.apis import ModelApi
from exeat.apis.json_values import UNREADABLE
from exeat.engine import provider_work, tool_pins
from exeat.engine.call import Call, is_policy_violation
from exeat.engine.door import Claim, Intent, JudgeAsked, Rest, Result, ToolUse
from exeat.engine.kinds.base import Kind, with_arguments
from exeat.engine.model_turn import GRACE_SECONDS, ModelTurn
from exeat.engine.reading import DecodedBody, ResponseBody, decoded, is_heavy
from exeat.engine.responses import Response, inspect_head, refusal
from exeat.engine.streaming import Pump
from exeat.formats import codings, media_type, parse_json
from exeat.formats.charsets import codec_named
from exeat.formats.json_edit import remove_value
from exeat.formats.json_load import load_body
from exeat.http_messages import HttpRequest, HttpResponse, header, is_upgrade, with_header, without
from exeat.policy import Destination
from exeat.redact import Inspected, ReplyStream, open_reply
from exeat.redact.body_headers import BODY_HEADERS
from exeat.redact.credentials import is_signed
from exeat.redact.messages import unreadable
from exeat.turn import Usage
from exeat.violation import Reason, Refused, Violation

_PEEK_BYTES = 64 * 1024
_MAX_MODEL_LENGTH = 256
_STREAM_OPTIONS = "stream_options"
_NAMES_STREAM_OPTIONS = re.compile(rb"stream.?options|include.?usage", re.IGNORECASE)


class Model(Kind):
    def __init__(self, call: Call, head: HttpRequest, api: ModelApi) -> None:
        super().__init__(call, head)
        self._api, self.endpoint = api, api.endpoint(head.method, head.target)
        self.role_of = self.endpoint.role
        self.turn = ModelTurn(call, self.endpoint, head.destination.host)
        self._received: HttpRequest | None = None
        self._asking: tuple[HttpRequest, bytes] | None = None
        """The request as it was sent and its decoded body, while that has a `stream_options` of ours."""
        self._is_amended = False

    async def read(self, request: HttpRequest) -> Intent:
        self._received = request
        await self.turn.meter.see_request(request)
        if body := await self._put_back(request):
            request = replace(request, headers=without(request.headers, BODY_HEADERS), body=body)
        use = await with_arguments(self.call, ToolUse(self.call.tool, is_prompt=True), request)
        if is_upgrade(request) and self.endpoint.has_socket_turns:
            return Intent(use, "model", other=self.turn.counterpart, occupies=False, grace=None)
        return Intent(use, "model", other=self.turn.counterpart, body=body)

    async def _put_back(self, request: HttpRequest) -> bytes | None:
        """The decoded body with the calls that were fed back and the sandbox's notes, if it has any."""
        call = self.call
        if not ((self.turn.feedback.is_on or call.engine.isolation) and request.body):
            return None
        call.trace.at("content")
        given = await call.engine.compute(is_heavy(call, request), decoded, call, request)
        body = await self.turn.complete(given, fixed=is_signed(request))
        return None if body is given else body

    async def offering(self, inspected: Inspected[HttpRequest], *, resigned: bool) -> Inspected[HttpRequest]:
        call, sent, given = self.call, inspected.sent, inspected.decoded
        fixed = is_signed(sent) and not resigned
        if (body := await tool_pins.hide_in_request(call, sent, inspected.document, given, fixed=fixed)) is given:
            return inspected
        return await call.engine.compute(
            call.is_heavy(len(body)),
            lambda: replace(
                inspected, sent=call.inspection.with_body(sent, body), decoded=body, document=load_body(body)
            ),
        )

    def inspect_request(self, request: HttpRequest, *, resigned: bool) -> Inspected[HttpRequest]:
        return self.call.inspection.request(request, self.role_of, resigned=resigned, is_history=True)

    def plan(self, inspected: Inspected[HttpRequest], *, resigned: bool) -> tuple[HttpRequest, Claim]:
        sent, document = inspected.sent, inspected.document
        is_opaque_socket = is_upgrade(sent) and not self.endpoint.has_socket_turns
        kind = "unmetered" if is_opaque_socket else self.endpoint.kind_of(document)
        fixed, ambiguous = is_signed(sent) and not resigned, inspected.duplicate_keys
        body = provider_work.judge_request(
            self.call, sent, document, inspected.decoded, is_free=kind == "free", fixed=fixed, ambiguous=ambiguous
        )
        body, claim = self.turn.plan(document, body, kind, fixed=fixed or document is None, ambiguous=ambiguous)
        if self.turn.hide_usage and _STREAM_OPTIONS not in self.turn.request.params:
            self._asking = sent, body
            if self._server in self.call.engine.strict_servers:
                return self._without_asking(sent, body), claim
        return sent if body is inspected.decoded else self.call.inspection.with_body(sent, body), claim

    # Some compatible servers reject `stream_options`. Most of those state their usage unasked.

    @property
    def _server(self) -> tuple[Destination, str | None]:
        return self.head.destination, (self.turn.request.model or "")[:_MAX_MODEL_LENGTH]

    def _without_asking(self, sent: HttpRequest, body: bytes) -> HttpRequest:
        self._asking, self.turn.hide_usage = None, False
        return self.call.inspection.with_body(sent, remove_value(body, (_STREAM_OPTIONS,)))

    async def amended(self, response: Response) -> HttpRequest | None:
        head, engine = response.head, self.call.engine
        if self._is_amended and head.status == 200 and self._server not in engine.strict_servers:
            engine.strict_servers.append(self._server)
        if (asking := self._asking) is None or head.status not in (400, 422):
            return None
        error = await _start_of(response.body, header(head.headers, "content-encoding"), whole=True)
        if not _NAMES_STREAM_OPTIONS.search(error):
            return None
        self._is_amended = True
        self.call.trace.passed("upstream", f"sent again without {_STREAM_OPTIONS}, which the server rejects")
        return await engine.compute(self.call.is_heavy(len(asking[1])), self._without_asking, *asking)

    # The reply.

    async def reply(self, response: Response, judge: JudgeAsked) -> Rest:
        call, turn, endpoint, head = self.call, self.turn, self.endpoint, response.head
        if not 200 <= head.status < 300:
            turn.count(Usage())
            return await response.whole(
                await response.inspect(lambda read: call.inspection.response(read, self.role_of))
            )
        turn.meter.see_response(head.headers)
        if endpoint.kind != "metered" and not endpoint.has_reply:
            return await response.pass_on(self.role_of)
        if endpoint.has_reply:
            turn.expect_reply()
        if stream_type := await self._stream_type(head, response.body):
            copy, options = response.new_copy(), turn.stream_options()
            stream = open_reply(
                endpoint, stream_type, turn.request, hide_usage=turn.hide_usage, tap=copy.add, **options
            )
            if stream is not None:
                inspected = await inspect_head(call, replace(head, headers=without(head.headers, BODY_HEADERS)))
                response.keep(copy).begin(inspected.stored.headers)
                copy.read_as_reply(endpoint, turn.request)
                source = DecodedBody(response.body, _decoder_for(header(head.headers, "content-encoding")))
                response.start(inspected.sent.headers)
                return await self._streamed(stream, Pump(call, stream, source, response.write), response, judge)
        inspected = await response.inspect(self._inspect)
        if endpoint.has_reply and (
            stand_ins := await turn.judge_whole(judge, inspected.unrestored or inspected.decoded)
        ):
            body = turn.feedback.with_stand_ins(endpoint.without_logprobs(inspected.decoded), stand_ins)
            inspected = replace(inspected, sent=call.inspection.with_body(inspected.sent, body))
        return await response.whole(inspected)

    async def _stream_type(self, head: HttpResponse, body: ResponseBody) -> str | None:
        """A stream that was asked for and says that it is one starts at once. Any other reply goes by its bytes."""
        request, label = self.turn.request, header(head.headers, "content-type")
        if request.stream and self.endpoint.names_stream(media_type(label)):
            return label
        start = await _start_of(body, header(head.headers, "content-encoding"), lines=request.stream)
        return self.endpoint.stream_type(start, label, request)

    # A whole reply.

    def _inspect(self, response: HttpResponse) -> Inspected[HttpResponse]:
        turn, endpoint = self.turn, self.endpoint
        headers = {name.lower(): value for name, value in response.headers}
        if endpoint.has_reply:
            turn.feedback.expect_calls()
        try:
            inspected = self.call.inspection.response(
                response, self.role_of, turn.restorer if endpoint.has_reply else None
            )
        except Refused:
            turn.count(endpoint.usage_of(turn.request, _parsed(response), headers, len(response.body)))
            raise
        turn.count(endpoint.usage_of(turn.request, inspected.document, headers, len(inspected.decoded)))
        if not endpoint.has_reply:
            return inspected
        try:
            turn.read(endpoint.read_reply(inspected.document, headers, inspected.decoded))
        except Refused as refused:
            turn.tolerate(refused.violation)
        return self._without_logprobs(inspected)

    def _without_logprobs(self, inspected: Inspected[HttpResponse]) -> Inspected[HttpResponse]:
        """Their tokens spell out a value in parts that no scan would know."""
        inspection, without_them = self.call.inspection, self.endpoint.without_logprobs
        actions = {found.action for found in inspection.findings().findings if found.direction == "response"}
        if actions or (inspection.origins and inspection.origins.counts()):
            inspected = replace(inspected, stored=replace(inspected.stored, body=without_them(inspected.stored.body)))
        if "redact" in actions and (decoded := without_them(inspected.decoded)) != inspected.decoded:
            return replace(inspected, sent=inspection.with_body(inspected.sent, decoded))
        return inspected

    # A streamed reply.

    async def _streamed(self, stream: ReplyStream, pump: Pump, response: Response, judge: JudgeAsked) -> Rest:
        async def read_on() -> None:
            with contextlib.suppress(Refused, TimeoutError):
                async with asyncio.timeout(GRACE_SECONDS):
                    await pump.drain()

        async def rest() -> None:
            await pump.finish(release=True)
            await read_on()
            response.client.end()

        try:
            await self.turn.relay(stream, pump, judge)
        except Refused as refused:
            if is_policy_violation(refused.violation) and refused.violation.reason is not Reason.OUTPUT_SIZE:
                await self.turn.cut_short(refused.violation)
                await read_on()
            raise
        return rest

    # The end.

    def charge(self, violation: Violation | None, *, sent: bool) -> Result:
        return self.turn.charge(violation, sent=sent)

    def refusal(self, violation: Violation) -> HttpResponse:
        call, turn, text = self.call, self.turn, self.turn.replacement_text(violation)
        if text is None or self._received is None or not self.endpoint.has_reply:
            response = refusal(
                call, violation, self._api.error_body(call.explained(violation), call.id, self.head.target)
            )
            if violation.rule == UNREADABLE:  # A retry would pay for the same reply again.
                response = replace(response, headers=with_header(response.headers, "x-should-retry", "false"))
            is_final = response.status >= 500 and header(response.headers, "x-should-retry")
            if is_final and header(self.head.headers, "amz-sdk-invocation-id"):
                return replace(response, status=424)  # The AWS SDKs go by the status alone.
            return response
        request = turn.request if turn.request.model else self.endpoint.read_request(_parsed(self._received))
        reply = replace(turn.reply, model=turn.reply.model or request.model)
        content_type, body = self.endpoint.replacement(reply, text, stream=request.stream, hide_usage=turn.hide_usage)
        return refusal(call, violation, body, 200, content_type)

    def last_words(self, violation: Violation) -> bytes | None:
        # A stream that the server broke off must look broken to any client.
        if violation.reason is Reason.UPSTREAM_ERROR and violation.rule != UNREADABLE:
            return None
        return None if (words := self.turn.last_words(violation)) is None else b"".join(words)


async def _start_of(body: ResponseBody, coding: str | None, *, lines: bool = False, whole: bool = False) -> bytes:
    """Enough of a body to tell its format. With `lines`, that is past the first line of JSON.

    With `whole`, as much as is ever peeked at.
    """
    start, size = b"", 0
    try:
        decoder = codings.decoder_for(coding)
    except Refused:
        decoder = codings.decoder_for(None)
    while size < _PEEK_BYTES and (data := await body.peek()):
        size += len(data)
        try:
            for step in decoder.steps(data):
                if len(start := (start + step[:_PEEK_BYTES]).lstrip()) >= _PEEK_BYTES:
                    return start
        except Refused:
            return b""
        is_json = start.startswith(b"{")
        if not whole and ((not lines or b"\n{" in start) if is_json else len(start) >= len(b"event:")):
            break
    return start


def _decoder_for(coding: str | None) -> codings.Decoder:
    """Clients ignore a charset given as a coding. Any other unknown one could hide a tool call."""
    try:
        return codings.decoder_for(None if codec_named(coding) else coding)
    except Refused as refused:
        raise Refused(unreadable(refused.violation)) from None


def _parsed(message: HttpRequest | HttpResponse) -> Any:
    try:
        document = parse_json(codings.decode(message.body, header(message.headers, "content-encoding")))
    except Refused:
        return None
    return document and document.value
