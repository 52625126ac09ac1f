"""Writes text that agents chose into YAML, where it must stay text."""

import re
from collections.abc import Sequence

_PLAIN = re.compile(r"[A-Za-z][A-Za-z0-9_.-]{0,200}")
_KEYWORDS = frozenset({"true", "false", "null", "yes", "no", "on", "off"})
_LITERAL_NAME = re.compile(r"[^*?,\u2018\u2019\u201c\u201d]{1,300}")


def scalar(text: str) -> str:
    if _PLAIN.fullmatch(text) and text.lower() not in _KEYWORDS:
        return text
    escaped = (c if " " <= c <= "~" and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return f'"{"".join(escaped)}"'


def nested(keys: Sequence[str], *lines: str) -> str:
    """`lines` under each of `keys` in turn."""
    heads = (f"{'  ' * depth}{scalar(key)}:\n" for depth, key in enumerate(keys))
    return "".join((*heads, *(f"{'  ' * len(keys)}{line}\n" for line in lines)))


def comment(text: str) -> str:
    """One line of ASCII, since YAML ends a line at several characters."""
    return "# " + "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in text[:400])


def is_literal_name(name: str) -> bool:
    """Whether a list of tools can name this one and no other. Nothing escapes a `*` there."""
    return name.isprintable() and name == name.strip() and _LITERAL_NAME.fullmatch(name) is not None
