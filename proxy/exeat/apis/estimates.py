"""Token counts before the provider gives them: a bound to reserve, and a likely figure to charge if it never does."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from exeat.apis.dialect import stated
from exeat.apis.json_values import Object, arr, at, obj, text
from exeat.formats.json_edit import dump
from exeat.formats.json_parts import Part, Run, facts_of, gather, runs_of
from exeat.turn import ModelRequest

CHARACTERS_PER_TOKEN = 4
DEFAULT_OUTPUT_TOKENS = 1024
"""Reserved for a request that states no limit. It can spend more, up to the model's own limit."""
TEMPLATE_TOKENS = 128
"""What a provider puts around the messages."""
TOOL_PROMPT_TOKENS = 1024
"""What a provider adds to teach the model to call tools."""
IMAGE_TOKENS = 5_000
HELD_ELSEWHERE_TOKENS = 20_000
"""An allowance, and no bound, for each thing that the provider fetches: a file, an earlier turn, a search."""
SEARCHES = 3
"""Reserved for a search tool that states no `max_uses`."""
CACHE_LIFETIMES = ("1h", "12h")
"""Those that cost more than a provider's usual one."""

LIKELY_TEMPLATE_TOKENS = 8
MESSAGE_TOKENS = 4
LIKELY_TOOL_PROMPT_TOKENS = 32
SHORT_PROSE_BYTES = 4096
"""This much prose counts two bytes a token, since a short text can be far from the average."""

_LONG_TOOL_PROMPTS = ("claude", "nova")
_UNREAD = ("model", "role", "type")
_PROSE = b"abcdefghijklmnopqrstuvwxyz "
_MINI_IMAGE_TOKENS = 50_000
_BASE64_PER_TOKEN = {"audio": 48, "video": 48, "text": 1, "document": 8}
_AUDIO_FORMATS = {"wav", "mp3", "flac", "opus", "aac", "ogg", "m4a"}
_IMAGE_FORMATS = {"png", "jpeg", "gif", "webp"}
_REFERENCES = ("file_id", "file_url", "fileUri", "file_uri", "s3Location", "cachedContent", "cached_content")
_COUNTED = frozenset({"ttl", "type", "source", "data", "file_data", *_REFERENCES})
"""An object with none of these keys is neither media nor a mark."""
_CACHE_MARKS = ("cache_control", "cachePoint")
# JSON that the model reads as text, however much it looks like an image.
_FREE_FORM = {
    "tools", "functions", "toolConfig", "toolUse", "json", "args", "response", "response_format", "text",
    "output_config", "output_format", "outputConfig", "generationConfig", "generation_config",
}  # fmt: skip
_GOOGLE_SEARCHES = frozenset({"googleSearch", "google_search", "googleSearchRetrieval", "google_search_retrieval"})
_LARGEST_CONTAINER = 64
_CLIENT_TOOLS = ("function", "custom", "namespace")

type _Counts = tuple[int, int, int]
"""The bytes of a text, those that are prose, and the tokens that frame it or that it gives by number."""


@dataclass(slots=True)
class Bound:
    tokens: int
    audio_tokens: int = 0
    cache_lifetime: str | None = None
    """One of `CACHE_LIFETIMES`, if the request asks for it."""
    uses: dict[str, int] = field(default_factory=dict)
    """Of the hosted tools that have a fee, in the units of `Usage.extra`."""
    encoded: int = 0
    """Bytes of the body that are media."""


def likely_output(characters: int) -> int:
    return -(-characters // CHARACTERS_PER_TOKEN)


def likely_input(request: ModelRequest) -> int:
    size = len(dump(dict(request.params)))
    for message in request.messages:
        size += 16 + len(message.content) + sum(len(dump(call.arguments)) for call in message.tool_calls)
    return max(1, likely_output(size))


def input_bound(request: ModelRequest, document: Any, body_size: int) -> Bound:
    """No tokenizer makes more than one token of a byte, so the body's size bounds its text. Media count by kind."""
    return _with_media(request, document, body_size + TEMPLATE_TOKENS + TOOL_PROMPT_TOKENS * bool(request.tools))


def input_guess(request: ModelRequest, document: Any) -> Bound:
    """A cautious guess, from the text that the model reads and not the JSON around it."""
    size, prose, framing = _text_of(document)
    framing += LIKELY_TEMPLATE_TOKENS
    if request.tools:
        is_long = not request.model or any(family in request.model for family in _LONG_TOOL_PROMPTS)
        framing += TOOL_PROMPT_TOKENS if is_long else LIKELY_TOOL_PROMPT_TOKENS
    guess = _with_media(request, document, size + framing)
    prose = max(prose - guess.encoded // 2, 0)  # Under half of base64 is lower-case letters.
    short = min(prose, SHORT_PROSE_BYTES)
    guess.tokens -= prose - (short + 1) // 2 - (prose - short) // CHARACTERS_PER_TOKEN
    return guess


def _text_of(document: Any) -> _Counts:
    texts: list[bytes] = []
    counts: list[_Counts] = []
    tokens, stack = 0, [document]
    while stack:
        value = stack.pop()
        if type(value) is str:
            texts.append(value.encode("utf-8", "replace"))
        elif type(value) is list and (runs := runs_of(value)):
            counts += facts_of(runs, _text_of_run)
        elif type(value) is list:
            tokens += sum(type(inner) is int for inner in value)
            stack += value
        elif type(value) is dict:
            tokens += MESSAGE_TOKENS * ("role" in value)
            for key, inner in value.items():
                if type(inner) is not str and _is_free_form(value, key):
                    if runs := runs_of(inner):
                        counts += (*facts_of(runs, _written_run), (1, 0, 0))
                    else:
                        stack.append(dump(inner))
                elif type(inner) is not str or key not in _UNREAD:
                    stack.append(inner)
        elif type(value) is bytes:
            texts.append(value)
    return _sum([*counts, _measure(b"".join(texts), tokens)])


def _measure(read: bytes, tokens: int = 0) -> _Counts:
    """Tokenizers pack lower-case letters and spaces tightly. Digits, signs and other scripts they do not."""
    return len(read), len(read) - len(read.translate(None, _PROSE)), tokens


def _sum(counts: Sequence[_Counts]) -> _Counts:
    size, prose, tokens = map(sum, zip(*counts, strict=True))
    return size, prose, tokens


def _text_of_run(run: Run) -> _Counts:
    return _sum(facts_of(run.parts, lambda part: _text_of(part.value), _text_of))


def _written_run(run: Run) -> _Counts:
    """As JSON, each item with a comma or a bracket."""
    return _sum(facts_of(run.parts, lambda part: _measure(dump(part.value) + b","), _measure))


def _is_free_form(holder: Object, key: str) -> bool:
    return key in _FREE_FORM or (key == "input" and text(holder.get("type")).endswith("tool_use"))


def _with_media(request: ModelRequest, document: Any, tokens: int) -> Bound:
    """`tokens` has counted each byte of media as one."""
    bound = Bound(tokens)
    # This model counts an image as many more tokens, to charge as much for it as its larger sibling.
    image = _MINI_IMAGE_TOKENS if "4o-mini" in (request.model or "") else IMAGE_TOKENS
    for value in _counted(document):
        _count(value, bound, image)
    tools = [obj(tool) for tool in arr(request.params.get("tools") or at(request.params, ("toolConfig", "tools")))]
    if any(at(tool, (key, "ttl")) == "1h" for tool in tools for key in _CACHE_MARKS):
        bound.cache_lifetime = "1h"
    hosted = [tool for tool in tools if _is_hosted(tool)]
    for tool in hosted:
        for unit, count in _uses(tool).items():
            bound.uses[unit] = bound.uses.get(unit, 0) + count
    bound.tokens += HELD_ELSEWHERE_TOKENS * (len(hosted) + bool(request.continues))
    return bound


def _counted(document: Any) -> list[Object]:
    """The objects that may be media or marks, last first."""
    found, stack = list[Object](), [document]
    while stack:
        value = stack.pop()
        if type(value) is dict:
            if not _COUNTED.isdisjoint(value):
                found.append(value)
            stack += [v for key, v in value.items() if type(v) in (dict, list) and not _is_free_form(value, key)]
        elif runs := runs_of(value):
            found += reversed(gather(runs, _counted_in_part))
        else:
            stack += [inner for inner in arr(value) if type(inner) in (dict, list)]
    return found


def _counted_in_part(part: Part) -> tuple[Object, ...]:
    return tuple(value for value in reversed(_counted(part.value)) if _changes_bound(value))


def _changes_bound(value: Object) -> bool:
    return "ttl" in value or _media(value)[0] is not None or any(value.get(key) for key in _REFERENCES)


def container_gigabytes(tool: Object) -> int:
    """The memory of the container that one of OpenAI's tools runs in, or 0 if it has none."""
    container = tool.get("container") or tool.get("environment")
    if tool.get("type") != "code_interpreter" and not text(obj(container).get("type")).startswith("container"):
        return 0
    return min(stated(text(obj(container).get("memory_limit")).removesuffix("g")) or 1, _LARGEST_CONTAINER)


def _uses(tool: Object) -> dict[str, int]:
    kind = text(tool.get("type"))
    if kind.startswith("web_search") or not _GOOGLE_SEARCHES.isdisjoint(tool):
        return {"web_searches": stated(tool.get("max_uses")) or SEARCHES}
    if kind == "file_search":
        return {"storage_searches": SEARCHES}
    if kind == "image_generation":
        return {"images": 1}
    if "googleMaps" in tool or "google_maps" in tool:
        return {"maps_searches": 1}
    return {"container_gigabytes": size} if (size := container_gigabytes(tool)) else {}


def _is_hosted(tool: Object) -> bool:
    declares = tool.keys() & {"input_schema", "functionDeclarations", "function_declarations", "toolSpec", "cachePoint"}
    return not declares and tool.get("type") not in _CLIENT_TOOLS


def _count(value: Object, bound: Bound, image: int) -> None:
    if value.get("ttl") in CACHE_LIFETIMES:
        bound.cache_lifetime = value["ttl"]
    kind, encoded = _media(value)
    bound.encoded += encoded
    if kind == "image":
        bound.tokens += image - encoded
    elif kind is not None and encoded:
        tokens = encoded // _BASE64_PER_TOKEN[kind] + IMAGE_TOKENS * (kind in ("document", "video"))
        bound.tokens += tokens - encoded
        bound.audio_tokens += tokens * (kind == "audio")
    elif kind is not None or any(value.get(key) for key in _REFERENCES):
        bound.tokens += HELD_ELSEWHERE_TOKENS


def _media(value: Object) -> tuple[str | None, int]:
    """The kind of media that an object holds or points to, and how many bytes of the body that takes."""
    kind = text(value.get("type"))
    if kind in ("image_url", "input_image", "computer_screenshot"):
        url = text(value.get("image_url")) or text(obj(value.get("image_url")).get("url"))
        return "image", len(url)
    if obj(value.get("source")).get("type") == "url":
        return "image" if kind == "image" else "document", 0
    data = text(value.get("data") or value.get("file_data") or obj(value.get("source")).get("bytes"))
    if not data or kind == "text":
        return None, 0
    media_type = text(value.get("media_type") or value.get("mimeType") or value.get("mime_type"))
    family = (media_type or data[:64].removeprefix("data:")).partition("/")[0]
    form = text(value.get("format"))
    if family in ("image", "audio", "video", "text"):
        return family, len(data)
    if form in _IMAGE_FORMATS or form in _AUDIO_FORMATS:
        return "image" if form in _IMAGE_FORMATS else "audio", len(data)
    if form == "pdf" or media_type == "application/pdf" or data.startswith(("data:application/pdf", "JVBER")):
        return "document", len(data)
    return ("video", len(data)) if form in ("mp4", "mov", "webm", "mkv") else (None, 0)
