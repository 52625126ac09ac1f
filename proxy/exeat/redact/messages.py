"""Inspects a whole HTTP request or response."""

import re
from dataclasses import dataclass, replace
from typing import Any

from exeat.apis import Role
from exeat.checks.sizes import check_request_size
from exeat.formats import codings, limits
from exeat.http_messages import Headers, HttpRequest, HttpResponse, header, without
from exeat.redact.bodies import Body, RoleOf, inspect_body, restore_body
from exeat.redact.body_headers import RANGE, decode_body, why_fixed, with_body
from exeat.redact.credentials import is_signed
from exeat.redact.head import inspect_headers, inspect_target, safe_host
from exeat.redact.history import in_parts
from exeat.redact.joining import McpHistory
from exeat.redact.judge import Judge, Place
from exeat.scan import NER, Restorer
from exeat.violation import Reason, Refused, Violation

MAX_RESPONSE_BYTES = limits.MAX_DECODED_BYTES
"""How much of a response is held, decoded, when it can only be inspected whole."""
_SHORTEST = 11
"""As long as an SSN. Compressed bytes spell shorter values by chance."""
_RUN = re.compile(rb"[\t\n\r -~]{%d,}+" % _SHORTEST)
_MAX_COMPARED = 100


@dataclass(frozen=True, slots=True)
class Inspected[M: (HttpRequest, HttpResponse)]:
    sent: M
    """What goes on. The same object when nothing changed."""
    stored: M
    """Decoded and redacted, never restored, without credentials and without the headers that frame a body."""
    document: Any
    """The parsed JSON of what goes on, or None."""
    decoded: bytes
    """The body of `sent`, without its coding."""
    duplicate_keys: bool = False
    """An object repeats a key. `document` has the last copy, but the other side may read the first."""
    unrestored: bytes | None = None
    """What `decoded` was, if values have been restored in a response."""


def inspect_request(
    judge: Judge, request: HttpRequest, role_of: RoleOf | None, resigned: bool, is_history: bool
) -> Inspected[HttpRequest]:
    watched = judge.plan.watches["request"]
    fixed = "its signature forbids an edit" if watched and not resigned and is_signed(request) else None
    host = request.destination.host
    role = Role.TEXT if role_of else Role.TOOL_ARGUMENTS
    if judge.origins:
        judge.origins.expect_answer_to(request)
    target, stored_target = inspect_target(judge, host, request.target, role, Place("request", "URL", fixed))
    headers, stored_headers = inspect_headers(judge, request.headers, Place("request", "header", fixed), host)
    sent = request
    if target is not request.target or headers is not request.headers:
        sent = replace(request, target=target, headers=headers)

    fields = {name.lower(): value for name, value in request.headers}
    fixed = fixed or why_fixed(fields)
    try:
        decoded = _decode_request(judge, request)
        place = Place("request", "body", fixed)
        data = in_parts(decoded, judge.finder.key, judge.plan) if is_history else decoded
        body = inspect_body(judge, data, fields.get("content-type"), role_of, place)
        if body.sent is not data or has_metadata_to_drop(judge, request.headers, request.body, decoded, place):
            sent = with_body(sent, body.sent)
    except Refused as refusal:
        judge.violate(refusal.violation)
        judge.skip("request", refusal.violation.reason.value)
        body = Body(request.body, b"")

    destination = request.destination
    if (shown := safe_host(judge, host)) != host:
        destination = replace(destination, host=shown)
    stored = HttpRequest(request.method, request.scheme, destination, stored_target, stored_headers, body.stored)
    return Inspected(sent, stored, body.value, body.sent, body.duplicate_keys)


def _decode_request(judge: Judge, request: HttpRequest) -> bytes:
    rules = judge.plan.rules
    if violation := check_request_size(rules, len(request.body)):
        raise Refused(violation)
    return decode_body(request.headers, request.body, rules.inspection.max_request_bytes)


def response_place(status: int, part: str) -> Place:
    return Place("response", part, RANGE if status == 206 and part == "body" else None)


def inspect_response(
    judge: Judge,
    response: HttpResponse,
    role_of: RoleOf | None,
    restorer: Restorer | None,
    history: McpHistory | None = None,
) -> Inspected[HttpResponse]:
    headers, stored_headers = inspect_headers(judge, response.headers, response_place(response.status, "header"))
    sent = response if headers is response.headers else replace(response, headers=headers)
    sent, body = inspect_response_body(judge, sent, role_of, restorer, history)
    stored = HttpResponse(response.status, stored_headers, body.stored)
    return Inspected(sent, stored, body.value, body.sent, body.duplicate_keys, body.unrestored)


def inspect_response_body(
    judge: Judge,
    response: HttpResponse,
    role_of: RoleOf | None,
    restorer: Restorer | None,
    history: McpHistory | None = None,
) -> tuple[HttpResponse, Body]:
    content_type, place = header(response.headers, "content-type"), response_place(response.status, "body")
    try:
        headers, decoded = _decode_response(response)
        body = inspect_body(judge, decoded, content_type, role_of, place, history)
        if restorer is not None and decoded and response.status != 206:
            body = restore_body(body, content_type, role_of, restorer)
    except Refused as refusal:
        if refusal.violation.reason is Reason.CONTENT_VIOLATION:
            raise
        if judge.looks_at("response"):
            # A range of a compressed body cannot be decoded by itself, and that is no fault.
            if response.status != 206:
                judge.violate(unreadable(refusal.violation))
            judge.skip("response", "unreadable body")
        return response, Body(response.body, b"")
    if body.sent is decoded and not has_metadata_to_drop(judge, headers, response.body, decoded, place):
        return response, body
    return with_body(HttpResponse(response.status, headers), body.sent), body


def _decode_response(response: HttpResponse) -> tuple[Headers, bytes]:
    try:
        return response.headers, decode_body(response.headers, response.body, MAX_RESPONSE_BYTES)
    except Refused as refusal:
        if refusal.violation.reason is not Reason.UNSUPPORTED_ENCODING:
            raise
        # Clients ignore a coding such as `utf-8` and read the bytes. A real one gives binary, which is noted.
        return without(response.headers, {"content-encoding"}), response.body


def unreadable(cause: Violation) -> Violation:
    """The formats speak of a faulty request. In a response the fault is upstream's."""
    if cause.reason is Reason.REQUEST_TOO_LARGE:
        return too_large()
    message = f"the response cannot be inspected: {cause.message}"
    return Violation(Reason.UPSTREAM_ERROR, cause.rule, message)


def too_large() -> Violation:
    rule = "rules.post_call.redact_output"
    message = f"the response is over {MAX_RESPONSE_BYTES} bytes, too large to inspect; turn off {rule} for this tool"
    return Violation(Reason.OUTPUT_SIZE, rule, message)


def has_metadata_to_drop(judge: Judge, headers: Headers, body: bytes, decoded: bytes, place: Place) -> bool:
    """Judges the text that travels in a compressed body and is no part of what it decodes to.

    gzip's name, comment and extra fields, zstd's skippable frames and Brotli's metadata blocks hold their bytes as they
    are, so they show as runs of text. If a finding is to be redacted, compressing `decoded` afresh leaves it behind.
    """
    coding = header(headers, "content-encoding")
    if decoded is body or not judge.plan.watches[place.direction] or "aws-chunked" in (coding or "").lower():
        return False
    runs = dict.fromkeys(match[0] for layer in codings.layers(body, coding) for match in _RUN.finditer(layer))
    text = b"\n".join(runs).decode()
    by_value = {
        text[hit.start : hit.end]: hit
        for hit in judge.finder.in_text(text, Role.TEXT, place.direction)
        if hit.end - hit.start >= _SHORTEST and hit.label.name not in NER
    }
    # Compression leaves some of the content as it is, and that has been judged in its place.
    hits = [
        hit
        for number, (value, hit) in enumerate(by_value.items())
        if number >= _MAX_COMPARED or value.encode() not in decoded
    ]
    return bool(hits and judge.decide(text, hits, place._replace(part="compression metadata"))[0])
