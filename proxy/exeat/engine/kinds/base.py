"""What a door asks of a kind of traffic, and the ways of reading a request that kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import parse_qs

from exeat.engine.call import Call
from exeat.engine.door import Claim, Intent, JudgeAsked, Part, Rest, Result, ToolUse
from exeat.engine.reading import decoded, is_heavy
from exeat.engine.responses import Response, refusal_to
from exeat.engine.tools import reads_arguments
from exeat.formats import JsonPath, media_type, parse_body, parse_target
from exeat.http_messages import HttpRequest, HttpResponse, header, is_upgrade
from exeat.policy import LABELS, Tool
from exeat.redact import Inspected, RoleOf
from exeat.violation import Reason, Refused, StageName, Violation


class Kind(ABC):
    role_of: RoleOf | None = None
    """Which strings of its JSON are what. Without it, a request is arguments and a response is a result."""

    def __init__(self, call: Call, head: HttpRequest) -> None:
        self.call, self.head = call, head

    @abstractmethod
    async def read(self, request: HttpRequest) -> Intent: ...

    def without(self, refused: Mapping[ToolUse, Violation]) -> Intent | None:
        return None

    async def search(self) -> None:
        """Just before `inspect_request`, for a body that has to be unpacked in steps."""
        return

    def describe(self) -> str | None:
        """The inspected request for an approver, where its stored body would not serve."""
        return None

    def inspect_request(self, request: HttpRequest, *, resigned: bool) -> Inspected[HttpRequest]:
        return self.call.inspection.request(request, self.role_of, resigned=resigned)

    async def offering(self, inspected: Inspected[HttpRequest], *, resigned: bool) -> Inspected[HttpRequest]:
        """The request, less the tools in it that may not be offered."""
        return inspected

    def plan(self, inspected: Inspected[HttpRequest], *, resigned: bool) -> tuple[HttpRequest, Claim | None]:
        """What to send, and what to reserve for it."""
        return inspected.sent, None

    def admitted(self) -> None:
        return

    async def amended(self, response: Response) -> HttpRequest | None:
        """What to send in its place, if the server has turned the request down for something that `plan` added."""
        return None

    async def reply(self, response: Response, judge: JudgeAsked) -> Rest:
        return await response.pass_on(self.role_of)

    def charge(self, violation: Violation | None, *, sent: bool) -> Result | None:
        """None if the call costs its tool's price."""
        return None

    def refusal(self, violation: Violation) -> HttpResponse:
        return refusal_to(self.head, self.call, violation)

    def last_words(self, violation: Violation) -> bytes | None:
        """What ends a response that has started, if its format has a way to say that it failed."""
        return None


def read_or_flag[Read](call: Call, stage: StageName, read: Callable[[], Read]) -> Read | None:
    """Under `on_violation: log`, a request that cannot be judged goes on."""
    try:
        return read()
    except Refused as refused:
        call.trace.enforce(stage, refused.violation)
        return None


# A request whose query and body are its tool's arguments.


async def with_arguments(call: Call, use: ToolUse, request: HttpRequest) -> ToolUse:
    if not reads_arguments(use):
        return use
    return await call.engine.compute(is_heavy(call, request), _with_arguments, call, use, request)


def _with_arguments(call: Call, use: ToolUse, request: HttpRequest) -> ToolUse:
    content_type, body = (
        header(request.headers, "content-type"),
        read_or_flag(call, "content", lambda: decoded(call, request)),
    )
    if body is None or (document := read_or_flag(call, "content", lambda: parse_body(body, content_type))) is None:
        return use
    query = _fields(request.target.partition("?")[2])
    if media_type(content_type) == "application/x-www-form-urlencoded" and document.value is None:
        in_body = Part(document, _fields(body.decode("utf-8", "replace")))
    else:
        in_body = Part(document, document.value, body)
    return replace(
        use,
        arguments=in_body.fields,
        readings=_readings(in_body.fields, query),
        parts=(Part(parse_target(request.target), query), in_body),
        headers=request.headers,
        is_query=not body and request.method in ("GET", "HEAD", "OPTIONS"),
    )


def _fields(encoded: str) -> dict[str, Any]:
    fields = parse_qs(encoded, keep_blank_values=True, errors="replace")
    return {name: values[0] if len(values) == 1 else values for name, values in fields.items()}


def _readings(body: Any, query: dict[str, Any]) -> list[Any]:
    """A server may read a name from either place, so a rule holds for both."""
    if body is None:
        return [query]
    if not (query and isinstance(body, dict)):
        return [body]
    return [body, body | query] if body.keys() & query.keys() else [body | query]


# A request whose body names the tools that it calls, as MCP's and GraphQL's do.


def refuse_socket(call: Call, request: HttpRequest) -> None:
    if is_upgrade(request):
        message = f"{call.tool.name} is judged request by request, which a WebSocket would get around; use POST"
        call.trace.enforce("tool", Violation(Reason.TOOL_DENIED, f"{call.tool.rule}.api", message))


def labelled_parts(
    call: Call, tool: Tool, target: str, body: bytes, content_type: str | None, fields: Any = None, at: JsonPath = ()
) -> tuple[Part, ...]:
    """For labelled findings anywhere in the request, and labelled fields in those that stand `at` a path."""
    if not tool.rules.sensitivity_labels:
        return ()
    document = read_or_flag(call, "request", lambda: parse_body(body, content_type))
    in_url = Part(parse_target(target))
    return (in_url,) if document is None else (in_url, Part(document, fields, body, at))


def best_cleared(uses: Iterable[ToolUse], server: Tool) -> Tool:
    """It decides for the request around several calls, since the others have their own arguments judged."""
    return max((use.tool for use in uses), key=_clearance, default=server)


def _clearance(tool: Tool) -> int:
    """A tool that has no labels applied to it is cleared for all."""
    section = tool.rules.sensitivity_labels
    return LABELS.index(tool.clearance or section.default_clearance) if section else len(LABELS)
