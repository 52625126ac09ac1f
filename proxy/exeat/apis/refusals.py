"""A refusal in the shape that its client will print, for the clients that make nothing of Exeat's own JSON.

A request chooses only the wording of its refusal here, never whether it is refused.
"""

import re
from dataclasses import replace
from xml.sax.saxutils import escape

from exeat.apis.dialect import refusal_fields
from exeat.apis.git import protocol
from exeat.formats.json_edit import dump
from exeat.http_messages import HttpRequest, HttpResponse, header, with_header
from exeat.violation import Violation

_AWS_SERVICE = re.compile(r"(?:/|%2[Ff])([a-z0-9-]{1,40})(?:/|%2[Ff])aws4_request")
_S3_HOST = re.compile(r"(?:^|\.)s3[.-](?:[a-z0-9-]+\.){0,3}amazonaws\.com(?:\.cn)?$")
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LONGEST_IN_HEAD = 2000


def for_client(
    request: HttpRequest, plain: HttpResponse, violation: Violation, record_id: str, push: protocol.Push | None = None
) -> HttpResponse:
    """`plain` is Exeat's own shape, whose headers stay. `violation` is as the agent reads it."""
    agent, accepted = (header(request.headers, name) or "" for name in ("user-agent", "accept"))
    message = _UNPRINTABLE.sub("?", violation.message)
    if push or protocol.PUSH_RESULT in accepted:
        brief = f"refused by Exeat: {violation.reason.value}"
        return _with(plain, protocol.PUSH_RESULT, protocol.rejection(push, message.encode(), brief.encode()), 200)
    if protocol.FETCH_RESULT in accepted:
        return _with(plain, protocol.FETCH_RESULT, protocol.error(message.encode()), 200)
    if agent.startswith("git/"):
        return _with(plain, "text/plain; charset=utf-8", f"{message}\n".encode())
    if agent.startswith("pip/"):
        return _for_pip(plain, message, is_page="text/html" in accepted and not violation.reason.retryable)
    if agent.startswith("npm/"):
        return replace(plain, body=dump({"error": message, **refusal_fields(violation, record_id)}))
    if service := _aws_service(request):
        return _for_aws(request, plain, service, message, violation, record_id)
    return plain


def _with(plain: HttpResponse, content_type: str, body: bytes, status: int | None = None) -> HttpResponse:
    headers = with_header(with_header(plain.headers, "content-type", content_type), "cache-control", "no-store")
    return HttpResponse(status or plain.status, headers, body)


def _for_pip(plain: HttpResponse, message: str, *, is_page: bool) -> HttpResponse:
    """pip prints no body. For a file it prints the status line.

    It passes over an index that answers with an error, in silence. It passes over one of an unknown type too, and then
    prints the type. A refusal that may pass keeps its status, at which pip tries again.
    """
    line = message.encode("ascii", "replace").decode()[:_LONGEST_IN_HEAD]
    if not is_page:
        return replace(plain, reason=line)
    quoted = line.replace("\\", "/").replace('"', "'")
    return _with(plain, f'application/json; error="{quoted}"', plain.body, 203)


def _aws_service(request: HttpRequest) -> str | None:
    """As its signature names it. A request to a public bucket has none."""
    if match := _AWS_SERVICE.search(f"{header(request.headers, 'authorization')} {request.target}"):
        return match[1]
    is_sdk = header(request.headers, "amz-sdk-invocation-id")
    return "s3" if is_sdk and _S3_HOST.search(request.destination.host) else None


def _for_aws(
    request: HttpRequest, plain: HttpResponse, service: str, message: str, violation: Violation, record_id: str
) -> HttpResponse:
    """Each of AWS's protocols has its own envelope for a code and a message."""
    code = "ExeatRefused"
    error = f"<Error><Code>{code}</Code><Message>{escape(message)}</Message></Error>"
    is_query = (header(request.headers, "content-type") or "").startswith("application/x-www-form-urlencoded")
    if service.startswith("s3"):
        document = error
    elif service == "ec2":
        document = f"<Response><Errors>{error}</Errors><RequestID>{record_id}</RequestID></Response>"
    elif is_query or service in ("route53", "cloudfront"):
        document = f"<ErrorResponse>{error}<RequestId>{record_id}</RequestId></ErrorResponse>"
    else:
        own = {"type": "exeat_refusal", **refusal_fields(violation, record_id)}
        return replace(plain, body=dump({"__type": code, "message": message, "error": own}))
    return _with(plain, "application/xml", f'<?xml version="1.0" encoding="UTF-8"?>\n{document}'.encode())
