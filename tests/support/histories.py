"""Conversations that grow, lose turns and move their cache markers, in each wire format."""

import base64
import json

from exeat.formats.json_history import cut
from exeat.formats.json_parts import Parted
from exeat.formats.recent import Recent
from tests.support import providers

MARK = {"cache_control": {"type": "ephemeral"}}
STYLES = (
    {"separators": (",", ":"), "ensure_ascii": False},
    {},
    {"indent": 1},
)


def written(document, style=STYLES[0]):
    return json.dumps(document, **style).encode(errors="backslashreplace")


def in_parts(data, memory=None, scope="agent"):
    body = cut(data, memory or Recent(1 << 24), scope)
    assert isinstance(body, Parted)
    return body


def message(dialect, kind, content):
    """`kind` is user, assistant, call, result, thought or image. A call's and a result's content is any JSON."""
    text = content if isinstance(content, str) else json.dumps(content)
    role = "user" if kind in ("user", "result", "image") else "assistant"
    image = base64.b64encode(b"\x89PNG\0" + text.encode(errors="replace")).decode()
    if dialect == "anthropic":
        block = {
            "call": {"type": "tool_use", "id": "toolu_1", "name": "run", "input": content},
            "result": {"type": "tool_result", "tool_use_id": "toolu_1", "content": text},
            "thought": {"type": "thinking", "thinking": text, "signature": "c2ln"},
            "image": {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": image}},
        }.get(kind, {"type": "text", "text": text})
        return {"role": role, "content": [block]}
    if dialect == "chat":
        return {
            "call": {"role": role, "tool_calls": [{"id": "c", "function": {"name": "run", "arguments": text}}]},
            "result": {"role": "tool", "tool_call_id": "c", "content": text},
            "image": {"role": role, "content": [{"type": "image_url", "image_url": {"url": text}}]},
        }.get(kind, {"role": role, "content": text})
    if dialect == "responses":
        return {
            "call": {"type": "function_call", "call_id": "c", "name": "run", "arguments": text},
            "result": {"type": "function_call_output", "call_id": "c", "output": text},
            "thought": {"type": "reasoning", "summary": [{"type": "summary_text", "text": text}]},
        }.get(kind, {"role": role, "content": [{"type": "input_text", "text": text}]})
    part = {
        "call": {"functionCall": {"name": "run", "args": content}},
        "result": {"functionResponse": {"name": "run", "response": content}},
        "image": {"inlineData": {"mimeType": "image/png", "data": image}},
    }.get(kind, {"text": text})
    return {"role": "model" if role == "assistant" else role, "parts": [part]}


def document(dialect, messages, *, marked=(), **fields):
    key = {"responses": "input", "gemini": "contents"}.get(dialect, "messages")
    marked = {at % len(messages) for at in marked} if messages else ()
    listed = [each | MARK if at in marked else each for at, each in enumerate(messages)]
    return providers.request(dialect) | {key: listed} | fields


def turns(count, *, first=0, word="turn", size=600):
    """An Anthropic request, whose last two messages have the markers."""
    texts = (f"{word} {number} " + f"{number * 7919:x} of the story " * (size // 20) for number in range(first, count))
    messages = [message("anthropic", "assistant" if at % 2 else "user", text) for at, text in enumerate(texts, first)]
    return written(document("anthropic", messages, marked=(-1, -2), system="Be brief."))
