"""A model's request and reply as a program holds them, as the JSON of their API, and back."""

from __future__ import annotations

import base64
import dataclasses
import datetime
import enum
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import PurePath
from typing import Any

from exeat.errors import SetupError
from exeat.shim.portable.values import MAX_DEPTH, fields_of
from exeat.violation import Violation

_LEFT_OUT = ("NotGiven", "Omit")
_OF_THE_CLIENT = (
    "extra_headers",
    "extra_query",
    "timeout",
    "api_key",
    "ResponseMetadata",
    "sdkHttpResponse",
    "httpOptions",
)
"""What an SDK keeps beside a body. Headers may hold a key."""
_GEMINI_DATA = ("args", "response", "parsed", "labels", "properties", "parametersJsonSchema", "responseJsonSchema")
"""The keys below these are the user's own."""
_BESIDE_CONTENTS = ("systemInstruction", "tools", "toolConfig", "safetySettings", "cachedContent", "labels")


@dataclass(frozen=True)
class TurnVerdict:
    """It is true if the program may go on with the reply."""

    allowed: bool
    violations: list[Violation] = field(default_factory=list)
    """This turn's own: the one that refuses it first, then those that only flag it."""
    replacement: Any = None
    """What stands in for a refused reply, under `on_violation: replace` or `feedback`."""
    response: Any = None
    """What to go on with: the reply after redaction, or its replacement, or None."""
    record_id: str | None = None

    def __bool__(self) -> bool:
        return self.allowed


def request_json(request: Any, model: str | None) -> bytes:
    """From a body, or from the keyword arguments of an SDK's call."""
    if (data := _as_bytes(request)) is not None:
        if model is None:
            return data
        try:
            request = json.loads(data)
        except (ValueError, RecursionError):
            return data
    body = _as_plain(request, "request")
    if isinstance(body, dict):
        extra = body.pop("extra_body", None)
        body.update(extra if isinstance(extra, dict) else {}, **({"model": model} if model else {}))
        body = _without_client(_gemini_request(_camel_case(body)) if "contents" in body else body)
    return json.dumps(body, separators=(",", ":")).encode()


def response_json(response: Any) -> bytes:
    if (data := _as_bytes(response)) is not None:
        return data
    body = _as_plain(response, "response")
    if isinstance(body, dict):
        body = _without_client(_camel_case(body) if body.keys() & {"candidates", "prompt_feedback"} else body)
    return json.dumps(body, separators=(",", ":")).encode()


def in_form_of(original: Any, data: bytes) -> Any:
    """A reply as text, as bytes or as the SDK's class, if that is how the original came. Else a dict."""
    if isinstance(original, (bytes, bytearray, memoryview)):
        return data
    if isinstance(original, str):
        return data.decode()
    if not hasattr(original, "model_validate_json"):
        return json.loads(data)
    try:
        return type(original).model_validate_json(data)
    except ValueError:  # OpenAI's and Anthropic's SDKs do not validate what a server sends either.
        return type(original).model_construct(**json.loads(data))


def _as_bytes(message: Any) -> bytes | None:
    """An HTTP client's request or response has its body as `content`."""
    if isinstance(message, str):
        return message.encode("utf-8", "backslashreplace")
    data = message if isinstance(message, (bytes, bytearray, memoryview)) else getattr(message, "content", None)
    return bytes(data) if isinstance(data, (bytes, bytearray, memoryview)) else None


def _as_plain(value: Any, what: str, depth: int = 0) -> Any:
    if depth > MAX_DEPTH:
        raise SetupError(f"the {what} contains itself, or is nested more than {MAX_DEPTH} levels deep")
    if isinstance(value, enum.Enum):
        return value.value
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, (bytes, bytearray, memoryview)):
        return base64.b64encode(value).decode()
    if isinstance(value, (datetime.date, datetime.timedelta, PurePath, Decimal)):
        return float(value) if isinstance(value, Decimal) else str(value)
    if depth and callable(value):  # A function that is offered as a tool, or a class that is the answer's schema.
        return {"name": getattr(value, "__name__", type(value).__name__)}
    if hasattr(value, "model_dump"):
        value = value.model_dump(by_alias=True, exclude_none=True, warnings=False)
    elif dataclasses.is_dataclass(value) or not isinstance(value, tuple):
        value = fields_of(value) or value
    if isinstance(value, Mapping):
        given = ((key, item) for key, item in value.items() if type(item).__name__ not in _LEFT_OUT)
        return {str(key): _as_plain(item, what, depth + 1) for key, item in given}
    if isinstance(value, (list, tuple, set, frozenset)):
        return [_as_plain(item, what, depth + 1) for item in value]
    if depth and not isinstance(value, Iterator):  # Such as an image, which no rule reads.
        return f"<{type(value).__name__}>"
    advice = "give a dict, JSON or the SDK's own object, with lists in place of streams and generators"
    raise SetupError(f"the {what} {'holds' if depth else 'is'} a {type(value).__name__}; {advice}")


def _without_client(body: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in body.items() if key not in _OF_THE_CLIENT}


def _camel_case(value: Any) -> Any:
    """Gemini's SDK writes in snake case, and with nulls, what its API writes in camel case."""
    if isinstance(value, list):
        return [_camel_case(item) for item in value]
    if not isinstance(value, dict):
        return value
    named = ((re.sub("_([a-z])", lambda found: found[1].upper(), key), item) for key, item in value.items())
    return {key: item if key in _GEMINI_DATA else _camel_case(item) for key, item in named if item is not None}


def _gemini_request(arguments: dict[str, Any]) -> dict[str, Any]:
    config = arguments.pop("config", None)
    config = _without_client(config) if isinstance(config, dict) else {}
    body = {**arguments, **{key: config.pop(key) for key in _BESIDE_CONTENTS if key in config}}
    body["contents"] = _gemini_contents(body.get("contents", []))
    if instruction := _gemini_contents(body.get("systemInstruction", [])):
        body["systemInstruction"] = instruction[0]
    if isinstance(tools := body.get("tools"), list):
        is_function = [isinstance(tool, dict) and "name" in tool for tool in tools]
        body["tools"] = [
            {"functionDeclarations": [tool]} if yes else tool for tool, yes in zip(tools, is_function, strict=True)
        ]
    return {**body, "generationConfig": config} if config else body


def _gemini_contents(given: Any) -> list[Any]:
    """The SDK also takes bare text and parts, and joins those that follow each other into one message."""
    contents: list[Any] = []
    joined: Any = None
    for each in given if isinstance(given, list) else [given]:
        if isinstance(each, dict) and ("parts" in each or "role" in each):
            contents.append(each)
            continue
        for part in each if isinstance(each, list) else [each]:
            role = "model" if isinstance(part, dict) and "functionCall" in part else "user"
            if not (contents and contents[-1] is joined and contents[-1]["role"] == role):
                contents.append(joined := {"role": role, "parts": []})
            contents[-1]["parts"].append({"text": part} if isinstance(part, str) else part)
    return contents
