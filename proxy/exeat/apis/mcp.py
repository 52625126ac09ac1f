"""The Model Context Protocol: JSON-RPC messages as Streamable HTTP, the older SSE transport and stdio carry them."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from exeat.apis import mcp_headers
from exeat.apis.dialect import Role
from exeat.formats import JsonPath, json_edit, limits, parse_json
from exeat.formats.media import declares_other_charset
from exeat.formats.sse import SseEvent
from exeat.turn import ToolCall
from exeat.violation import Reason, Refused, Violation

type RequestId = str | int | float
type Error = Mapping[str, Any]
"""A whole JSON-RPC error response."""

MAX_BATCH = 1000

REFUSED = -32010
"""In the range that MCP leaves to implementations, clear of the codes that its SDKs use."""
_CODES = {Reason.MALFORMED_REQUEST: -32600, Reason.INTERNAL_ERROR: -32603}

_HEADER_MISMATCH = -32020
_UNFINISHED_SIGNS = (b"input_required", b"taskId", b"%d" % _HEADER_MISMATCH)

_TOOLS_CALL = "tools/call"
_ENVELOPE_KEYS = frozenset({"jsonrpc", "id", "method", "params", "result", "error"})
_CALL_KEYS = frozenset({"name", "arguments", "inputResponses", "requestState"})
_LISTEN = "subscriptions/listen"
_TASK_UPDATE = "tasks/update"
_ABOUT_TASK = ("tasks/get", "tasks/result", _TASK_UPDATE, "notifications/tasks", "notifications/tasks/status")
_TASK_KEYS = frozenset({"taskId", "inputResponses", "notifications"})
_JUDGED = (_TOOLS_CALL, _LISTEN, *_ABOUT_TASK)
# Since revision 2026-07-28 these methods can ask for input, and the Mcp-Name header repeats this parameter.
_NAMED_BY = {_TOOLS_CALL: "name", "prompts/get": "name", "resources/read": "uri"}


@dataclass(frozen=True, slots=True)
class Item:
    """One request, notification or response."""

    id: RequestId | None
    method: str | None
    tool_call: ToolCall | None = None
    """Also for a `tools/call` with no id, which a server may run without answering."""
    params: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def awaits_reply(self) -> bool:
        return self.id is not None and self.method is not None

    @property
    def is_subscription(self) -> bool:
        """It stays open, and only carries the server's notifications."""
        return self.method == _LISTEN

    @property
    def task_id(self) -> str | None:
        """The task whose state or result it asks for or brings, or that it gives input to."""
        return str(self.params.get("taskId")) if self.method in _ABOUT_TASK else None

    @property
    def task_ids(self) -> list[str]:
        """That one, or those that it subscribes to."""
        followed = _at(self.params, ("notifications", "taskIds")) if self.is_subscription else None
        if isinstance(followed, list):
            return list(map(str, followed))
        return [] if self.task_id is None else [self.task_id]

    @property
    def answers(self) -> list[dict[str, Any]]:
        """The fields of each form that the server asked to have filled in."""
        given = self.params.get("inputResponses")
        forms = (
            [_at(each, ("content",)) for each in given.values() if _is_form(each)] if isinstance(given, dict) else []
        )
        return [form for form in forms if isinstance(form, dict)]

    @property
    def retry(self) -> Any:
        """What it says that it retries, in the terms of `retried_with`. None if it is a first attempt."""
        state = self.params.get("requestState")
        return None if state is None and not self.params.get("inputResponses") else self.retried_with(state)

    @property
    def resent(self) -> Any:
        """Likewise, if it is sent again because the server rejected its headers."""
        return self.retry or self.retried_with(_HEADER_MISMATCH)

    def retried_with(self, state: Any) -> Any:
        """All that a retry of this request must repeat, with the state that the server gave. None if it has none."""
        if (key := _NAMED_BY.get(self.method or "")) is None:
            return None
        return [self.method, self.params.get(key), self.params.get("arguments") or {}, state]


def _is_form(answer: Any) -> bool:
    """As against a model's reply to sampling."""
    return isinstance(answer, dict) and ("action" in answer or "role" not in answer)


class Unfinished(NamedTuple):
    """An answer that leaves its call to go on: as a task, or else in a retry."""

    id: RequestId | None
    task_id: str | None
    state: Any = None
    is_rejected: bool = False
    """Its headers lacked an argument, so the tool did not run. Clients list the tools and send it once more."""


def unfinished(reply: bytes) -> list[Unfinished]:
    if not any(sign in reply for sign in _UNFINISHED_SIGNS) or (document := parse_json(reply)) is None:
        return []
    found = []
    for message in document.value if isinstance(document.value, list) else [document.value]:
        request_id, result = _at(message, ("id",)), _at(message, ("result",))
        kind = _at(result, ("resultType",))
        # Revision 2025-11-25 has a task one level down.
        if (task_id := _at(result, ("taskId",) if kind == "task" else ("task", "taskId"))) is not None:
            found.append(Unfinished(request_id, str(task_id)))
        elif kind == "input_required":
            found.append(Unfinished(request_id, None, result.get("requestState")))
        elif _at(message, ("error", "code")) == _HEADER_MISMATCH:
            found.append(Unfinished(request_id, None, is_rejected=True))
    return found


@dataclass(frozen=True, slots=True)
class Messages:
    body: bytes
    items: tuple[Item, ...]
    is_batch: bool
    value: Any = field(default=None, compare=False, repr=False)
    """The parsed body."""

    def without(self, refused: Collection[int]) -> bytes | None:
        """The body less the items at these indexes, with the others' bytes as they were. None if nothing is left."""
        if len(set(refused)) == len(self.items):
            return None
        return json_edit.remove_values(self.body, [(index,) for index in refused])


def read(body: bytes, headers: Iterable[tuple[str, str]] = ()) -> Messages:
    """Refuses whatever a server could read as another call than we do."""
    document = parse_json(body)
    if document is None:
        raise _ambiguous("the body is not one JSON value")
    if document.duplicate_keys:
        raise _ambiguous("an object repeats a key")
    is_batch = isinstance(document.value, list)
    messages = document.value if is_batch else [document.value]
    if not messages:
        raise _ambiguous("the batch is empty")
    if len(messages) > MAX_BATCH:
        raise limits.too_large("mcp", f"the MCP batch has more than {MAX_BATCH:,} messages")
    items = tuple(map(_read_item, messages))
    if sum(len(item.task_ids) for item in items) > MAX_BATCH:
        raise limits.too_large("mcp", f"the MCP message names more than {MAX_BATCH:,} tasks")
    for name, value in headers:
        _check_header(name.lower(), value.strip(" \t"), messages)
    return Messages(body, items, is_batch, document.value)


def read_line(line: bytes) -> Messages:
    """For stdio. JSON takes a carriage return for a space, but many servers start a new message there."""
    if len(line.strip().splitlines()) > 1:
        raise _ambiguous("it has a line break inside")
    return read(line)


def _ambiguous(cause: str) -> Refused:
    return limits.malformed("mcp", f"the MCP message cannot be judged: {cause}")


def _fold(key: str) -> str:
    """Go and .NET match keys without regard to case, and fold a few other letters into ASCII as they do."""
    return key.upper().casefold()


def _check_keys(members: Mapping[str, Any], known: Collection[str]) -> None:
    folded = {_fold(key): key for key in members}
    if len(folded) < len(members) or any(folded.get(key, key) != key for key in known):
        raise _ambiguous("a key differs from another, or from the protocol's, only by case")


def _is_id(value: object) -> bool:
    return type(value) in (str, int) or (isinstance(value, float) and value.is_integer())


def _read_item(message: Any) -> Item:
    if not isinstance(message, dict):
        raise _ambiguous("it is not a JSON object")
    _check_keys(message, _ENVELOPE_KEYS)
    request_id, method = message.get("id"), message.get("method")
    if request_id is not None and not _is_id(request_id):
        raise _ambiguous("its id is not a string or an integer")
    if "method" not in message:
        if "result" not in message and "error" not in message:
            raise _ambiguous("it has no method, result or error")
        return Item(request_id, None)
    if not isinstance(method, str):
        raise _ambiguous("its method is not a string")
    if (meant := _fold(method.partition("\0")[0].strip())) != method and meant in _JUDGED:
        raise _ambiguous(f"its method is nearly, but not exactly, {meant}")
    params = message.get("params")
    if method == _TOOLS_CALL:
        return Item(request_id, method, _read_call(params, request_id), message["params"])
    item = Item(request_id, method, None, params if isinstance(params, dict) else {})
    if method in _JUDGED:
        _check_keys(item.params, _TASK_KEYS)
        if isinstance(followed := item.params.get("notifications"), dict):
            _check_keys(followed, ("taskIds",))
    return item


def _read_call(params: Any, request_id: RequestId | None) -> ToolCall:
    if not isinstance(params, dict):
        raise _ambiguous(f"the params of {_TOOLS_CALL} are not an object")
    _check_keys(params, _CALL_KEYS)
    name, arguments = params.get("name"), params.get("arguments")
    if not isinstance(name, str) or not name or not name.isprintable() or name != name.strip():
        raise _ambiguous("the tool's name is not a printable string with no space around it")
    if arguments is None:
        arguments = {}
    if not isinstance(arguments, dict):
        raise _ambiguous("the tool's arguments are not an object")
    # Not deeper: a map of environment variables honestly holds both http_proxy and HTTP_PROXY.
    _check_keys(arguments, ())
    return ToolCall(name, arguments, None if request_id is None else str(request_id))


def _check_header(name: str, value: str, messages: Sequence[Mapping[str, Any]]) -> None:
    if name == "content-type" and declares_other_charset(value):
        raise _ambiguous("its Content-Type names a charset other than UTF-8")
    if name == "mcp-method" and any(message.get("method", value) != value for message in messages):
        raise _ambiguous("the Mcp-Method header disagrees with the body")
    if name == mcp_headers.NAME:
        decoded = mcp_headers.decode(value)
        for message in messages:
            key = _NAMED_BY.get(message.get("method", ""))
            if key and _at(message, ("params", key)) != decoded:
                raise _ambiguous("the Mcp-Name header disagrees with the body")


def error(request_id: RequestId | None, violation: Violation, record_id: str) -> Error:
    data: dict[str, Any] = {"reason": violation.reason.value, "rule": violation.rule, "record_id": record_id}
    if violation.retry_after is not None:
        data["retry_after"] = violation.retry_after
    details = {"code": _CODES.get(violation.reason, REFUSED), "message": violation.message, "data": data}
    return {"jsonrpc": "2.0", "id": request_id, "error": details}


def error_body(errors: Sequence[Error], *, is_batch: bool) -> bytes:
    """The whole reply, where nothing went upstream. It is one line, as stdio needs, and empty if there is no error."""
    if not errors:
        return b""
    return json.dumps(list(errors) if is_batch else errors[0], separators=(",", ":")).encode()


def refusal(body: bytes, violation: Violation, record_id: str) -> bytes:
    """Answers every request in a body that is refused whole, even one that `read` refuses, so that no client waits."""
    try:
        document = parse_json(body)
    except Refused:
        document = None
    value = document.value if document else None
    ids = [
        message["id"]
        for message in (value[:MAX_BATCH] if isinstance(value, list) else [value])
        if isinstance(message, dict) and _is_id(message.get("id")) and not message.keys() & {"result", "error"}
    ]
    errors = [error(request_id, violation, record_id) for request_id in ids or [None]]
    return error_body(errors, is_batch=bool(ids) and isinstance(value, list))


def merge_errors(reply: bytes, errors: Sequence[Error]) -> bytes:
    """Adds the errors for a batch's refused items to the JSON reply to the rest, which is empty after a 202."""
    if not errors:
        return reply
    if not reply.strip():
        return error_body(errors, is_batch=True)
    if parse_json(reply) is None:
        raise Refused(Violation(Reason.UPSTREAM_ERROR, "exeat.mcp", "the MCP server's reply to a batch is not JSON"))
    return json_edit.append_items(reply, errors)


def error_events(errors: Sequence[Error]) -> bytes:
    """The same for an SSE reply. Send them between its events, and after any byte order mark."""
    return b"".join(SseEvent.make("message", error_body([each], is_batch=False).decode()).raw for each in errors)


class Listed(NamedTuple):
    """A tool in the result of `tools/list`."""

    name: str
    definition: Mapping[str, Any]
    path: JsonPath

    def pinned(self) -> tuple[Any, Any]:
        """Its description and its input schema, each as a list if it is spelt in several ways."""
        given = self.definition
        fields = ([given[key] for key in given if _fold(key) == name] for name in ("description", "inputschema"))
        description, schema = (found[0] if len(found) == 1 else found or None for found in fields)
        return description, schema


def may_list_tools(reply: bytes) -> bool:
    return b'"tools"' in reply or b"\\u00" in reply


def listed_tools(reply: bytes) -> tuple[list[Listed], bool]:
    """Those of any result that is shaped like a list of tools, and whether such a reply repeats a key.

    The shape decides, since on the older transport the request came over another connection.
    """
    if not may_list_tools(reply) or (document := parse_json(reply)) is None:
        return [], False
    roots: list[JsonPath] = [()]
    if isinstance(document.value, list):
        roots = [(index,) for index in range(len(document.value))]
    lists = {
        root: tools for root in roots if isinstance(tools := _at(document.value, (*root, "result", "tools")), list)
    }
    listed = [
        Listed(name, tool, (*root, "result", "tools", index))
        for root, tools in lists.items()
        for index, tool in enumerate(tools)
        if isinstance(name := _at(tool, ("name",)), str)
    ]
    return listed, bool(lists) and document.duplicate_keys


def filter_tools(reply: bytes, is_allowed: Callable[[str], bool]) -> bytes:
    """The same object if all of the tools that it lists stay."""
    return json_edit.remove_values(reply, [each.path for each in listed_tools(reply)[0] if not is_allowed(each.name)])


def filter_event(event: SseEvent, is_allowed: Callable[[str], bool]) -> SseEvent:
    if not event.data:
        return event
    data = event.data.encode()
    filtered = filter_tools(data, is_allowed)
    return event if filtered is data else event.with_data(filtered.decode())


def _at(value: Any, path: JsonPath) -> Any:
    """Unlike `json_values.at`, this also reads objects that repeat a key, as a server's may."""
    for step in path:
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and isinstance(step, int) and step < len(value):
            value = value[step]
        else:
            return None
    return value


# Values that one side must hand back exactly as the other wrote them.
_HANDLES = (
    ("id",),
    ("params", "requestId"),
    ("params", "progressToken"),
    ("params", "_meta", "progressToken"),
    ("params", "cursor"),
    ("params", "requestState"),
    ("params", "taskId"),
    ("params", "_meta", "io.modelcontextprotocol/subscriptionId"),
    ("params", "_meta", "io.modelcontextprotocol/related-task", "taskId"),
    ("result", "_meta", "io.modelcontextprotocol/subscriptionId"),
    ("result", "_meta", "io.modelcontextprotocol/related-task", "taskId"),
    ("result", "nextCursor"),
    ("result", "requestState"),
    ("result", "taskId"),
    ("result", "task", "taskId"),
)
# Where content blocks stand, with `#` for an index and `*` for a name that the server chose.
_BLOCK = (
    r"(?:result(?:/result)?|params/(?:result|inputResponses/\*)"
    r"|(?:result|params)(?:/inputRequests/\*/params)?/messages/#)"
    r"/content(?:/#)?(?:/content/#)?"
)
_MEDIA = re.compile(_BLOCK + "/data")
_BLOB = re.compile(rf"(?:{_BLOCK}/resource|result/contents/#)/blob")
_ICON = re.compile(
    r"(?:result/(?:serverInfo|(?:tools|prompts|resources|resourceTemplates)/#)|(?:result|params)/info)/icons/#/src"
)
_INTRODUCTIONS = ("io.modelcontextprotocol/serverInfo", "io.modelcontextprotocol/clientInfo")
_BASE64 = re.compile(r"(?:data:image/[\w.+-]++;base64,)?+[A-Za-z0-9+/\r\n]*+=*+\s*+")


def role(document: Any, path: JsonPath) -> Role:
    """By position, so a tool argument that is merely named `data` or `id` is scanned."""
    if isinstance(document, list):
        document, path = _at(document, path[:1]), path[1:]
    if path[:2] == ("params", "arguments"):
        return Role.TOOL_ARGUMENTS if _at(document, ("method",)) == _TOOLS_CALL else Role.TEXT
    for handle in _HANDLES:
        if path[: len(handle)] == handle and not isinstance(_at(document, handle), dict | list):
            return Role.OPAQUE
    if _is_binary(document, path) or (path[:3] == ("params", "notifications", "taskIds") and len(path) == 4):
        return Role.OPAQUE
    if path[:2] == ("params", "inputResponses") and path[3:4] == ("content",) and _is_form(_at(document, path[:3])):
        is_for_tool = _at(document, ("method",)) in (_TOOLS_CALL, _TASK_UPDATE)
        return Role.TOOL_ARGUMENTS if is_for_tool else Role.TEXT
    # A finished task holds its tool's result one level down, and a result with a role is a model's reply to sampling.
    holder = path[:2] if path[:2] in (("result", "result"), ("params", "result")) else ("result",)
    in_result = path[: len(holder) + 1] in ((*holder, "content"), (*holder, "structuredContent"))
    return Role.TOOL_RESULT if in_result and _at(document, (*holder, "role")) is None else Role.TEXT


def _is_binary(document: Any, path: JsonPath) -> bool:
    if not path or path[-1] not in ("data", "blob", "src"):
        return False
    steps = ["#" if isinstance(step, int) else step if step.isalpha() else "?" for step in path]
    if len(steps) > 2 and steps[1] in ("inputRequests", "inputResponses"):
        steps[2] = "*"
    elif len(steps) > 2 and path[1] == "_meta" and path[2] in _INTRODUCTIONS:
        steps[1:3] = ["info"]
    shape = "/".join(steps)
    is_media = _MEDIA.fullmatch(shape) and _at(document, (*path[:-1], "type")) in ("image", "audio")
    if not (is_media or _BLOB.fullmatch(shape) or _ICON.fullmatch(shape)):
        return False
    return isinstance(value := _at(document, path), str) and _BASE64.fullmatch(value) is not None
