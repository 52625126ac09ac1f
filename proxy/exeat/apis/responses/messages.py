"""Whole requests and replies of the Responses API."""

from collections.abc import Iterator
from typing import Any

from exeat.apis.chat.messages import long_writes
from exeat.apis.dialect import (
    Dialect,
    Messages,
    Role,
    binary_url,
    counts,
    extras,
    history_calls,
    names,
    other_fields,
    output_limit,
    prose,
    stated_cost,
    terms,
)
from exeat.apis.estimates import container_gigabytes
from exeat.apis.json_values import Object, arguments_of, arr, at, obj, objects, starts, text, tool_name
from exeat.formats import JsonPath
from exeat.turn import Message, ModelReply, ModelRequest, StopReason, ToolCall, Usage

_RUN_BY_PROVIDER = {
    "clock_call",
    "code_interpreter_call",
    "file_search_call",
    "image_generation_call",
    "mcp_call",
    "multi_agent_call",
    "web_search_call",
}
_NAMED = {"function_call", "custom_tool_call", "mcp_approval_request"}
_ARGUMENT_KEYS = ("arguments", "input", "action", "actions", "operation")
_NOT_ARGUMENTS = ("type", "id", "call_id", "status", "execution", "caller", "created_by")
_OPAQUE_TOP = (
    ("id",),
    ("item_id",),
    ("obfuscation",),
    ("previous_response_id",),
    ("prompt_cache_key",),
    ("conversation",),
    ("stream_id",),
    ("response_id",),
    ("buffer_id",),
    ("tools", "*", "authorization"),
    ("tools", "*", "headers", "Authorization"),
)
_OPAQUE_IN_ITEM = {
    "reasoning": "encrypted_content",
    "compaction": "encrypted_content",
    "compaction_summary": "encrypted_content",
    "program": "fingerprint",
    "image_generation_call": "result",
}
_OPAQUE_IN_EVENT = {
    "content_part_buffer.append": "data",
    "response.audio.delta": "delta",
    "response.image_generation_call.partial_image": "partial_image_b64",
}
_FETCHED_IN_ITEM: dict[str, tuple[JsonPath, ...]] = {
    "mcp_call": (("error",),),
    "mcp_list_tools": (("tools",), ("error",)),
    "web_search_call": (("action", "sources"),),
}
SHELL_OUTPUT = "response.shell_call_output_content"
_MEDIA_PARTS = {"input_image", "input_file", "input_audio", "computer_screenshot", "image"}


class Responses(Dialect):
    def __init__(self, *, takes_limit: bool = True) -> None:
        self._takes_limit = takes_limit

    def role(self, document: Any, path: JsonPath) -> Role:
        kind = text(obj(document).get("type"))
        if starts(path, ("response",)) and kind.startswith("response."):
            document, path = document["response"], path[1:]
        elif starts(path, ("steer",)) and kind.startswith("response.steer."):
            document, path = document["steer"], path[1:]
        if kind.startswith(SHELL_OUTPUT) and starts(path, ("delta",), ("output",)):
            return Role.TOOL_RESULT
        if starts(path, ("input", "*"), ("output", "*")):
            return _item_role(obj(at(document, path[:2])), path[2:])
        if starts(path, ("item",)):
            return _item_role(obj(at(document, path[:1])), path[1:])
        is_opaque = starts(path, *_OPAQUE_TOP) or (kind in _OPAQUE_IN_EVENT and path == (_OPAQUE_IN_EVENT[kind],))
        if is_opaque:
            return Role.OPAQUE
        return Role.TOOL_RESULT if starts(path, ("annotation",), ("part", "annotations")) else Role.TEXT

    def read_request(self, document: Object) -> ModelRequest:
        get = document.get
        conversation = text(get("conversation")) or text(at(document, ("conversation", "id")))
        return ModelRequest(
            model=text(get("model")) or None,
            stream=bool(get("stream")) or get("type") == "response.create",
            max_output_tokens=output_limit([get("max_output_tokens")]),
            messages=Messages(_messages, document, "input"),
            tools=names(tool.get("name") or tool.get("type") for tool in map(obj, arr(get("tools")))),
            params=other_fields(document, "model", "input", "instructions"),
            continues=text(get("previous_response_id")) or conversation or None,
        )

    def may_be_continued(self, request: ModelRequest) -> bool:
        return True

    def limit_path(self, document: Object) -> JsonPath | None:
        return ("max_output_tokens",) if self._takes_limit else None

    def read_reply(self, document: Object) -> ModelReply:
        items = objects(document.get("output"))
        calls = tuple(read_call(item) for item in items if is_call(item))
        parts = [obj(part) for item in items if item.get("type") == "message" for part in arr(item.get("content"))]
        return ModelReply(
            model=text(document.get("model")) or None,
            content="".join(text(part.get("text")) or text(part.get("refusal")) for part in parts),
            tool_calls=calls,
            stop_reason=stop_reason(document, bool(calls)),
            usage=self.usage(document),
            id=text(document.get("id")) or None,
        )

    def usage(self, document: Object) -> Usage | None:
        usage = obj(document.get("usage"))
        figures = counts(
            usage.get("input_tokens"),
            usage.get("output_tokens", -1),
            at(usage, ("input_tokens_details", "cached_tokens")),
            at(usage, ("input_tokens_details", "cache_write_tokens")),
            at(usage, ("output_tokens_details", "reasoning_tokens")),
        )
        cost = stated_cost(usage)
        if not figures or not (figures[0] or cost):
            return None
        given, made, read, written, reasoning = figures
        drawn = _image_usage(document)
        return Usage(
            given,
            made,
            read,
            written,
            reasoning,
            _hosted_uses(document, counts_images=not drawn) | long_writes(obj(usage.get("input_tokens_details"))),
            terms=terms(service_tier=document.get("service_tier")),
            stated_usd=cost,
            others=drawn,
            is_deferred=document.get("background") is True,
        )

    def logprobs(self, document: Object) -> Iterator[JsonPath]:
        for index, item in enumerate(arr(document.get("output"))):
            for place, part in enumerate(arr(obj(item).get("content"))):
                if obj(part).get("logprobs"):
                    yield ("output", index, "content", place, "logprobs")

    def write_reply(self, reply: ModelReply, said: str) -> Object:
        return write_response(reply, [write_message(said)])


def is_call(item: Object) -> bool:
    """Whether the client is asked to act on an output item. An unknown kind of call counts."""
    kind = text(item.get("type"))
    if kind in _NAMED:
        return True
    if kind == "shell_call":
        return not text(at(item, ("environment", "type"))).startswith("container")
    return kind.endswith("_call") and kind not in _RUN_BY_PROVIDER and item.get("execution") != "server"


def is_signed(item: Object) -> bool:
    """Whether it is reasoning that has to return as it came."""
    return item.get("type") == "reasoning" and bool(item.get("encrypted_content"))


def argument_key(item: Object) -> str | None:
    """The key of the string that holds a named call's arguments."""
    kind = text(item.get("type"))
    return None if kind not in _NAMED else "input" if kind == "custom_tool_call" else "arguments"


def read_call(item: Object) -> ToolCall:
    """A built-in tool goes by the name under which a request declares it, such as `shell`."""
    call_id = text(item.get("call_id")) or text(item.get("id")) or None
    if key := argument_key(item):
        arguments = arguments_of(item.get(key)) if key == "arguments" else item.get(key) or ""
        return ToolCall(tool_name(item.get("name")), arguments, call_id, text(item.get("namespace")) or None)
    given = {key: item[key] for key in _ARGUMENT_KEYS if item.get(key)}
    arguments = next(iter(given.values())) if len(given) == 1 else given or other_fields(item, *_NOT_ARGUMENTS)
    return ToolCall(tool_name(text(item.get("type")).removesuffix("_call")), arguments, call_id)


def stop_reason(response: Object, has_calls: bool) -> StopReason | None:
    match response.get("status"):
        case "completed":
            return "tool_use" if has_calls else "end_turn"
        case "incomplete" if at(response, ("incomplete_details", "reason")) == "steered":
            return "tool_use" if has_calls else "end_turn"
        case "incomplete":
            is_filtered = at(response, ("incomplete_details", "reason")) == "content_filter"
            return "content_filter" if is_filtered else "max_tokens"
        case "failed" | "cancelled":
            return "error"
    return None


def write_message(said: str) -> Object:
    part = {"type": "output_text", "text": said, "annotations": [], "logprobs": []}
    return {"id": "msg_exeat", "type": "message", "role": "assistant", "status": "completed", "content": [part]}


def write_response(reply: ModelReply, output: list[Object]) -> Object:
    usage = reply.usage or Usage()
    return {
        "id": reply.id or "resp_exeat",
        "object": "response",
        "created_at": 0,
        "status": "completed",
        "error": None,
        "incomplete_details": None,
        "model": reply.model or "",
        "output": output,
        "parallel_tool_calls": True,
        "tool_choice": "auto",
        "tools": [],
        "usage": {
            "input_tokens": usage.input_tokens,
            "input_tokens_details": {
                "cached_tokens": usage.cache_read_tokens,
                "cache_write_tokens": usage.cache_write_tokens,
            },
            "output_tokens": usage.output_tokens,
            "output_tokens_details": {"reasoning_tokens": usage.reasoning_tokens},
            "total_tokens": usage.total_tokens,
        },
    }


def _hosted_uses(response: Object, *, counts_images: bool) -> dict[str, int]:
    items = [item for item in map(obj, arr(response.get("output"))) if text(item.get("type")).endswith("_call")]
    (reported,) = counts(at(response, ("tool_usage", "web_search", "num_requests"))) or [0]
    if not (items or reported):
        return {}
    tools, kinds = [obj(tool) for tool in arr(response.get("tools"))], [item["type"] for item in items]
    # Opening and reading a page cost nothing; searching does.
    searches = sum(
        item["type"] == "web_search_call" and at(item, ("action", "type")) in ("search", None) for item in items
    )
    is_preview = text(response.get("model")).startswith("gpt-4") and any(
        text(tool.get("type")).startswith("web_search_preview") for tool in tools
    )
    containers = {
        text(item.get("container_id") or at(item, ("environment", "container_id")))
        for item in items
        if item["type"] in ("code_interpreter_call", "shell_call") and not is_call(item)
    }
    return extras(
        {
            "preview_searches" if is_preview else "web_searches": max(searches, reported),
            "storage_searches": kinds.count("file_search_call"),
            "container_gigabytes": len(containers) * max([1, *map(container_gigabytes, tools)]),
            "images": kinds.count("image_generation_call") * counts_images,
        }
    )


def _image_usage(response: Object) -> tuple[Usage, ...]:
    """The image tool is a model of its own, with its own rates."""
    if not (used := obj(at(response, ("tool_usage", "image_gen")))).get("output_tokens"):
        return ()
    images = (at(used, (f"{side}_tokens_details", "image_tokens")) for side in ("input", "output"))
    if not (figures := counts(used.get("input_tokens"), used["output_tokens"], *images)):
        return ()
    given, made, seen, drawn = figures
    tools = (tool for tool in map(obj, arr(response.get("tools"))) if tool.get("type") == "image_generation")
    model = text(next(tools, {}).get("model")) or "gpt-image-1"
    return (Usage(given, made, extra=extras({"input_image_tokens": seen, "output_image_tokens": drawn}), model=model),)


def _item_role(item: Object, path: JsonPath) -> Role:
    kind = text(item.get("type"))
    if path in (("id",), ("call_id",), ("approval_request_id",), ("container_id",)):
        return Role.OPAQUE
    if kind in _OPAQUE_IN_ITEM and path == (_OPAQUE_IN_ITEM[kind],):
        return Role.OPAQUE
    if is_signed(item) and path[-1:] == ("text",) and starts(path, ("summary", "*"), ("content", "*")):
        return Role.OPAQUE
    if starts(path, ("content", "*", "annotations"), *_FETCHED_IN_ITEM.get(kind, ())):
        return Role.TOOL_RESULT
    if starts(path, ("content", "*"), ("output",), ("outputs", "*")):
        depth = 2 if starts(path, ("content",), ("output", "*"), ("outputs",)) else 1
        part, rest = obj(at(item, path[:depth])), path[depth:]
        if part.get("type") == "encrypted_content" and rest == ("encrypted_content",):
            return Role.OPAQUE
        if text(part.get("type")) in _MEDIA_PARTS:
            if rest in (("file_id",), ("file_data",), ("input_audio", "data")):
                return Role.OPAQUE
            if rest in (("image_url",), ("file_url",), ("url",)):
                return binary_url(at(part, rest))
    if kind.endswith("_output") or starts(path, ("output",), ("outputs",), ("results",)):
        return Role.TOOL_RESULT
    is_argument = kind.endswith("_call") or kind in _NAMED
    return Role.TOOL_ARGUMENTS if is_argument and path and path[0] in (*_ARGUMENT_KEYS, "code") else Role.TEXT


def _messages(document: Object) -> Iterator[Message]:
    if instructions := prose(document.get("instructions")):
        yield Message("system", instructions)
    if type(given := document.get("input")) is str:
        yield Message("user", given)
    for item in map(obj, arr(given)):
        if is_call(item):
            yield Message("assistant", "", history_calls(map(read_call, [item])))
        elif text(item.get("type")).endswith("_output"):
            output = item.get("output")
            yield Message("tool", prose(output) or "".join(text(obj(part).get("stdout")) for part in arr(output)))
        elif role := text(item.get("role")):
            yield Message("system" if role == "developer" else role, prose(item.get("content")))
