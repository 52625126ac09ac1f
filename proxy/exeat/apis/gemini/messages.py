"""Google's generateContent, on the Gemini API, on Vertex and inside Code Assist's envelope.

The API is JSON for protocol buffers, so every field also has a snake_case spelling.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from exeat.apis.dialect import (
    Dialect,
    Messages,
    Role,
    counts,
    extras,
    history_calls,
    names,
    other_fields,
    output_limit,
    refusal_fields,
    terms,
)
from exeat.apis.json_values import Object, arr, at, member, obj, objects, starts, text, tool_name, unreadable
from exeat.formats import JsonPath
from exeat.formats.json_edit import dump
from exeat.turn import Message, ModelReply, ModelRequest, StopReason, ToolCall, Usage
from exeat.violation import Violation

CALL_KEYS = ("functionCall", "function_call")
_FILTERED = {"SAFETY", "RECITATION", "BLOCKLIST", "PROHIBITED_CONTENT", "SPII", "IMAGE_SAFETY", "LANGUAGE"}
_PARTS = (
    ("contents", "*", "parts", "*"),
    ("contents", "parts", "*"),
    ("systeminstruction", "parts", "*"),
    ("candidates", "*", "content", "parts", "*"),
)
_OPAQUE_IN_CANDIDATE = (
    ("continuationtoken",),
    ("groundingmetadata", "googlemapswidgetcontexttoken"),
    ("groundingmetadata", "searchentrypoint", "sdkblob"),
)
_FETCHED_IN_CANDIDATE = (
    ("groundingmetadata", "groundingchunks"),
    ("groundingmetadata", "sourceflagginguris"),
    ("citationmetadata",),
    ("urlcontextmetadata",),
)
_OPAQUE_IN_PART = (
    ("thoughtsignature",),
    ("inlinedata", "data"),
    ("filedata", "fileuri"),
    ("functioncall", "id"),
    ("functionresponse", "id"),
    ("functionresponse", "parts", "*", "inlinedata", "data"),
    ("functionresponse", "parts", "*", "filedata", "fileuri"),
    ("toolcall", "id"),
    ("toolresponse", "id"),
)
_COUNTS = [f"{kind}TokenCount" for kind in ("prompt", "toolUsePrompt", "candidates", "thoughts", "cachedContent")]
_MODALITIES = {
    "promptTokensDetails": "input_{}_tokens",
    "toolUsePromptTokensDetails": "input_{}_tokens",
    "cacheTokensDetails": "cache_{}_read_tokens",
    "candidatesTokensDetails": "output_{}_tokens",
}
_GOOGLE_STATUSES = {
    402: "FAILED_PRECONDITION",
    403: "PERMISSION_DENIED",
    429: "RESOURCE_EXHAUSTED",
    502: "UNAVAILABLE",
    503: "UNAVAILABLE",
    504: "DEADLINE_EXCEEDED",
}


class Gemini(Dialect):
    def __init__(self, *, enveloped: bool = False) -> None:
        self.enveloped = enveloped

    def role(self, document: Any, path: JsonPath) -> Role:
        path = tuple(step.replace("_", "").lower() if isinstance(step, str) else step for step in path)
        if starts(path, ("*",)):
            path = path[1:]
        if starts(path, ("request",), ("response",), ("generatecontentrequest",)):
            path = path[1:]
        for place in _PARTS:
            if starts(path, place):
                return _part_role(path[len(place) :])
        if starts(path, ("candidates", "*")):
            if starts(path[2:], *_OPAQUE_IN_CANDIDATE):
                return Role.OPAQUE
            return Role.TOOL_RESULT if starts(path[2:], *_FETCHED_IN_CANDIDATE) else Role.TEXT
        return Role.OPAQUE if path in (("cachedcontent",), ("responseid",), ("continuationtoken",)) else Role.TEXT

    def read_request(self, document: Object) -> ModelRequest:
        body = obj(document.get("request")) if self.enveloped else document
        configs = [obj(body.get(key)) for key in ("generationConfig", "generation_config")]
        declared = [
            obj(function).get("name")
            for tool in _listed(body.get("tools"))
            for function in arr(tool.get("functionDeclarations") or tool.get("function_declarations"))
        ]
        return ModelRequest(
            model=text(document.get("model")).removeprefix("models/") or None,
            max_output_tokens=output_limit(
                [config.get(key) for config in configs for key in ("maxOutputTokens", "max_output_tokens")],
                [config.get(key) for config in configs for key in ("candidateCount", "candidate_count")],
            ),
            messages=Messages(_messages, body, "contents"),
            tools=names(declared),
            params=other_fields(body, "model", "contents", "systemInstruction", "system_instruction"),
        )

    def limit_path(self, document: Object) -> JsonPath:
        root = ("request",) if self.enveloped else ()
        body = obj(at(document, root))
        config = "generation_config" if "generation_config" in body else "generationConfig"
        return (
            *root,
            config,
            "max_output_tokens" if "max_output_tokens" in obj(body.get(config)) else "maxOutputTokens",
        )

    def unwrap(self, document: Object) -> tuple[JsonPath, Object]:
        """Where the reply stands in a document, and the reply."""
        if type(document.get("response")) is not dict:
            return (), document
        if "candidates" in document:
            raise unreadable("it has candidates both inside and outside its envelope")
        return ("response",), document["response"]

    def read_any(self, document: Any) -> ModelReply:
        if type(document) is not list:
            return super().read_any(document)
        chunks = [self.read_reply(chunk) for chunk in objects(document)] or [ModelReply()]
        calls = tuple(call for chunk in chunks for call in chunk.tool_calls)
        content = "".join(chunk.content for chunk in chunks)
        return replace(chunks[-1], content=content, tool_calls=calls, usage=self.usage_in(document))

    def read_reply(self, document: Object) -> ModelReply:
        _, body = self.unwrap(document)
        contents = [objects(member(each.get("content")).get("parts")) for each in objects(body.get("candidates"))]
        calls = tuple(call for parts in contents for call in _calls(parts))
        return ModelReply(
            model=text(body.get("modelVersion")) or None,
            content="\n".join(filter(None, map(_said, contents))),
            tool_calls=calls,
            stop_reason=stop_reason(body, bool(calls)),
            usage=self.usage(document),
            id=text(body.get("responseId")) or None,
        )

    def usage(self, document: Object) -> Usage | None:
        (tally := Tally()).add(obj(document.get("response")) or document)
        return tally.usage

    def usage_in(self, document: Any) -> Usage | None:
        tally = Tally()
        for chunk in map(obj, arr(document) or [document]):
            tally.add(obj(chunk.get("response")) or chunk)
        return tally.usage

    def logprobs(self, document: Object) -> Iterator[JsonPath]:
        root = ("response",) if "response" in document else ()
        for index, candidate in enumerate(arr(at(document, (*root, "candidates")))):
            if obj(candidate).get("logprobsResult"):
                yield (*root, "candidates", index, "logprobsResult")

    def write_reply(self, reply: ModelReply, said: str) -> Object:
        usage = reply.usage or Usage()
        body = {
            "candidates": [
                {"content": {"role": "model", "parts": [{"text": said}]}, "finishReason": "STOP", "index": 0}
            ],
            "usageMetadata": {
                "promptTokenCount": usage.input_tokens,
                "candidatesTokenCount": max(0, usage.output_tokens - usage.reasoning_tokens),
                "thoughtsTokenCount": usage.reasoning_tokens,
                "cachedContentTokenCount": usage.cache_read_tokens,
                "totalTokenCount": usage.total_tokens,
            },
            "modelVersion": reply.model or "",
            "responseId": reply.id or "exeat",
        }
        return self.wrap(body)

    def wrap(self, body: Object) -> Object:
        return {"response": body} if self.enveloped else body


class Tally:
    """What the chunks of one reply have said of its usage. After a hosted tool, a later one may leave counts out."""

    def __init__(self) -> None:
        self._metadata: Object = {}
        self._queries: set[str] = set()
        self._used_maps = self._is_by_prompt = False

    def add(self, body: Object) -> bool:
        """False if the chunk has nothing to say."""
        self._metadata |= (news := obj(body.get("usageMetadata")))
        for candidate in arr(body.get("candidates")):
            if grounding := obj(obj(candidate).get("groundingMetadata")):
                news = grounding
                for key in ("webSearchQueries", "imageSearchQueries"):
                    self._queries.update(filter(None, map(text, arr(grounding.get(key)))))
                self._used_maps |= any("maps" in obj(chunk) for chunk in arr(grounding.get("groundingChunks")))
                # Before Gemini 3, a grounded prompt has one fee however many searches it takes.
                self._is_by_prompt |= text(body.get("modelVersion")).startswith(("gemini-1", "gemini-2"))
        return bool(news)

    @property
    def usage(self) -> Usage | None:
        usage = self._metadata
        figures = counts(*map(usage.get, _COUNTS))
        if not figures or not figures[0]:
            return None
        searches = min(len(self._queries), 1) if self._is_by_prompt else len(self._queries)
        amounts = {"web_searches": searches, "maps_searches": int(self._used_maps)}
        for key, pattern in _MODALITIES.items():
            for detail in map(obj, arr(usage.get(key))):
                if (modality := text(detail.get("modality"))) in ("AUDIO", "IMAGE", "VIDEO"):
                    if (count := counts(detail.get("tokenCount"))) is None:
                        return None
                    unit = pattern.format(modality.lower())
                    amounts[unit] = amounts.get(unit, 0) + count[0]
        prompt, from_tools, candidates, thoughts, cached = figures
        said = terms(service_tier=usage.get("trafficType")) or terms(service_tier=usage.get("serviceTier"))
        return Usage(prompt + from_tools, candidates + thoughts, cached, 0, thoughts, extras(amounts), terms=said)


def google_error(violation: Violation, record_id: str) -> Object:
    code = violation.reason.status
    status = _GOOGLE_STATUSES.get(code, "INVALID_ARGUMENT")
    return {"error": {"code": code, "status": status, **refusal_fields(violation, record_id)}}


def stop_reason(body: Object, has_calls: bool) -> StopReason | None:
    reason = text(at(body, ("candidates", 0, "finishReason")))
    if reason in _FILTERED or at(body, ("promptFeedback", "blockReason")):
        return "content_filter"
    if reason == "STOP":
        return "tool_use" if has_calls else "end_turn"
    return None if not reason else "max_tokens" if reason == "MAX_TOKENS" else "error"


def is_partial(call: Object) -> bool:
    return any(call.get(key) for key in ("partialArgs", "partial_args", "willContinue", "will_continue"))


def _part_role(path: JsonPath) -> Role:
    if starts(path, *_OPAQUE_IN_PART):
        return Role.OPAQUE
    if starts(path, ("functioncall", "args"), ("functioncall", "partialargs"), ("toolcall", "args")):
        return Role.TOOL_ARGUMENTS
    is_result = starts(path, ("functionresponse", "response"), ("toolresponse", "response"), ("codeexecutionresult",))
    return Role.TOOL_RESULT if is_result else Role.TEXT


def _listed(value: Any) -> list[Object]:
    """Google takes one object where it documents a list."""
    return [value] if type(value) is dict else [obj(item) for item in arr(value)]


def _said(parts: list[Object]) -> str:
    return "".join(text(part.get("text")) for part in parts if not part.get("thought"))


def _calls(parts: list[Object]) -> Iterator[ToolCall]:
    for call in (member(part[key]) for part in parts for key in CALL_KEYS if part.get(key) is not None):
        if is_partial(call):
            raise unreadable("it holds part of a tool call outside a stream")
        yield ToolCall(tool_name(call.get("name")), call.get("args") or {}, text(call.get("id")) or None)


def _messages(body: Object) -> Iterator[Message]:
    if system := _said(_listed(obj(body.get("systemInstruction") or body.get("system_instruction")).get("parts"))):
        yield Message("system", system)
    for content in _listed(body.get("contents")):
        parts = _listed(content.get("parts"))
        results = [
            result for part in parts if (result := part.get("functionResponse") or part.get("function_response"))
        ]
        yield from (Message("tool", dump(obj(result).get("response")).decode()) for result in results)
        if (said := _said(parts)) or not results:
            yield Message("assistant" if content.get("role") == "model" else "user", said, history_calls(_calls(parts)))
