"""Shortens a request that is too large for a person to read."""

import re

from exeat.audit.record import body_hash

MAX_SHOWN_CHARACTERS = 1024 * 1024
_MAX_SHOWN_BINARY = 16 * 1024
_START_OF_BINARY = 512
_END_OF_STRING = 500
_END_OF_TEXT = 32 * 1024
# The closing quote is optional, so no character is read twice.
_STRING = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?')


def body_text(body: bytes) -> str:
    """Of a large binary body, only what comes before its first zero byte can mean much to a reader."""
    if len(body) > _MAX_SHOWN_BINARY and (zero := body.find(b"\0", 0, _MAX_SHOWN_BINARY)) >= 0:
        start = body[: max(zero, _START_OF_BINARY)].decode("utf-8", "backslashreplace")
        return f"[{len(body):,} bytes that are not text, {body_hash(body)}. Only their start is shown.]\n{start}"
    return body.decode("utf-8", "backslashreplace")


def summarise(request: str) -> tuple[str, str]:
    """What to show, and a sentence for the person if that is not all.

    Long strings lose their middles first, so that a large attachment does not hide the fields around it.
    """
    if len(request) <= MAX_SHOWN_CHARACTERS:
        return request, ""
    shown = _STRING.sub(lambda string: _ends(string[0], _END_OF_STRING), request)
    if len(shown) > MAX_SHOWN_CHARACTERS:
        shown = _ends(shown, _END_OF_TEXT)
    return shown, f"The request has {len(request):,} characters, so parts are left out here. A yes covers all of it."


def _ends(text: str, kept: int) -> str:
    if len(text) <= 3 * kept:
        return text
    return f"{text[:kept]}[... {len(text) - 2 * kept:,} characters left out ...]{text[-kept:]}"
