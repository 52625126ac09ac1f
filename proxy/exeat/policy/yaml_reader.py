"""A strict YAML reader that remembers where each value was written.

Scalars follow YAML 1.2, so `no` and `12:30` are text. Fractions are exact `Decimal`s, and keys are always text.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from exeat.errors import PolicyLoadError
from exeat.formats.charsets import marked_encoding

MAX_BYTES = 8 * 1024 * 1024
MAX_VALUES = 500_000
"""With aliases expanded."""
MAX_DEPTH = 64

# Stands for a byte that is not UTF-8. Harmless in a comment; in a value we would have to guess the code page.
_UNDECODED = "\U0010fffd"
_WORDS = dict.fromkeys(("", "~", "null", "Null", "NULL")) | {
    spelling: word == "true" for word in ("true", "false") for spelling in (word, word.title(), word.upper())
}
_INTEGER = re.compile(r"-?(?:0|[1-9][0-9]{0,40})")
_FRACTION = re.compile(r"-?(?:(?:0|[1-9][0-9]{0,40})?\.[0-9]{1,40}(?:[eE][-+]?[0-9]{1,2})?|[0-9][eE][-+][0-9]{1,2})")
_TEXT_TAG = "tag:yaml.org,2002:str"
# The parser refuses a tab before a comment, and would add the spaces on a blank line to a pattern above it.
_IDLE_SPACE = re.compile(r"(?m)^(?:[ \t]++$| *+\t[ \t]*+(?=#))")
# The parser takes these for line breaks and most editors do not, so what follows would be a setting that nobody sees.
_CUT_COMMENT = re.compile(r"(?m)^(?>.*?(?<!\S)#).*?([\x85\u2028\u2029])[^\S\n\x85\u2028\u2029]*+[^\s#]")
_LINE_BREAK = re.compile("[\n\x85\u2028\u2029]")


@dataclass(slots=True)
class Node:
    value: Any
    """A scalar, a list of nodes, or a dict of nodes."""
    file: str
    line: int
    """Of its key, where it has one. 0 for a value that is from no file."""

    @property
    def where(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file

    def holding(self, value: Any) -> "Node":
        return Node(value, self.file, self.line)

    def get(self, *keys: str) -> "Node | None":
        node = self
        for key in keys:
            if not isinstance(node.value, dict) or key not in node.value:
                return None
            node = node.value[key]
        return node

    def items(self) -> "list[Node]":
        """As a list: a single value is a list of one, and null is empty."""
        return self.value if isinstance(self.value, list) else [] if self.value is None else [self]

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: node.plain() for key, node in self.value.items()}
        return [node.plain() for node in self.value] if isinstance(self.value, list) else self.value


def read_yaml(path: Path) -> Node:
    """Raises PolicyLoadError with the file, line and cause."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise PolicyLoadError(f"{path}: cannot be read: {error.strerror}") from error
    return parse_yaml(data, str(path))


def parse_yaml(content: str | bytes, name: str) -> Node:
    if len(content) > MAX_BYTES:
        raise PolicyLoadError(f"{name}: the file is too large; the limit is {MAX_BYTES >> 20} MiB")
    text = _decode(content, name) if isinstance(content, bytes) else content
    text = re.sub("[\ud800-\udfff]", _UNDECODED, text).lstrip("\ufeff").rstrip("\x1a\x00")
    text = _IDLE_SPACE.sub("", text.replace("\r\n", "\n").replace("\r", "\n"))
    _check_characters(text, name)
    try:
        return _Builder(name, text).document()
    except yaml.MarkedYAMLError as error:
        raise PolicyLoadError(_syntax_message(error, text, name)) from None


def _check_characters(text: str, name: str) -> None:
    if found := yaml.reader.Reader.NON_PRINTABLE.search(text):
        cause = f"control character U+{ord(found[0]):04X}; is this a text file?"
    elif found := _CUT_COMMENT.search(text):
        cause = f"U+{ord(found[1]):04X} ends this comment, which an editor may not show; remove that character"
    else:
        return
    line = text.count("\n", 0, found.start()) + 1
    raise PolicyLoadError(f"{name}:{line}: {cause}")


def _decode(data: bytes, name: str) -> str:
    encoding = marked_encoding(data)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError:
        raise PolicyLoadError(f"{name}: the file is not valid {encoding}; save it as UTF-8") from None


def _syntax_message(error: yaml.MarkedYAMLError, text: str, name: str) -> str:
    lines = text.split("\n")
    number = min(error.problem_mark.line if error.problem_mark else 0, text.rstrip().count("\n"))
    start = error.context_mark.line if error.context_mark else number
    line, cause = lines[number], str(error.problem)
    indent = line[: len(line) - len(line.lstrip())]
    if "\t" in indent:
        cause = "a tab in the indentation; YAML is indented with spaces"
    elif indent.strip(" ") or any(
        ":\xa0" in near or "-\xa0" in near for near in lines[max(number - 1, 0) : number + 1]
    ):
        cause = "a no-break space on this line or the one before; YAML needs plain spaces"
    elif line.startswith("```"):
        cause = "a Markdown code fence; remove the ``` lines"
    elif "alias" in str(error.context):
        cause = "a value that starts with * needs quotes"
    elif "invalid Unicode character escape" in cause:
        cause = "YAML has no surrogate pairs such as \\ud83d\\ude00; write the character itself"
    elif "escape" in cause:
        cause += "; put a pattern with backslashes in single quotes"
    elif error.context and start != number:
        cause += f" ({error.context} that starts on line {start + 1})"
    return f"{name}:{number + 1}: invalid YAML: {cause}"


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _scalar(text: str) -> Any:
    if text in _WORDS:
        return _WORDS[text]
    if _INTEGER.fullmatch(text):
        return int(text)
    return Decimal(text) if _FRACTION.fullmatch(text) else text


class _Builder:
    """Builds from the parser's events, so that a bomb is refused before it is expanded."""

    def __init__(self, name: str, text: str) -> None:
        self._name = name
        self._lines = _LINE_BREAK.split(text)
        self._events: Iterator[Any] = iter(yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
        self._anchors: dict[str, tuple[Node, int, int]] = {}
        self._size = 0
        self._deepest = 0
        self._duplicates: list[str] = []

    def document(self) -> Node:
        root = Node(None, self._name, 1)
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self._events), 0)
                if node.value is not None and root.value is not None:
                    raise self._error(event, "a second YAML document; a file holds one")
                root = root if node.value is None else node
        if self._duplicates:
            raise PolicyLoadError("\n".join(self._duplicates[:50]))
        return root

    def _error(self, event: Any, cause: str) -> PolicyLoadError:
        return PolicyLoadError(f"{self._name}:{_line(event)}: {cause}")

    def _count(self, event: Any, size: int, depth: int) -> None:
        self._size += size
        self._deepest = max(self._deepest, depth)
        if self._size > MAX_VALUES:
            raise self._error(event, f"too large: more than {MAX_VALUES:,} values once aliases are expanded")
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested more than {MAX_DEPTH} levels deep")

    def _node(self, event: Any, depth: int) -> Node:
        line = _line(event)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"unknown alias *{event.anchor}; a value that starts with * needs quotes")
            target, size, height = self._anchors[event.anchor]
            self._count(event, size, depth + height)
            return Node(target.value, self._name, line)
        if event.tag not in (None, _TEXT_TAG):
            raise self._error(event, f"the tag {event.tag!r} is not supported; a value that starts with ! needs quotes")
        size, deepest, self._deepest = self._size, self._deepest, depth
        self._count(event, 1, depth)
        node = Node(self._value(event, depth), self._name, line)
        if event.anchor:
            self._anchors[event.anchor] = (node, self._size - size, self._deepest - depth)
        self._deepest = max(deepest, self._deepest)
        return node

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.ScalarEvent):
            self._size += len(event.value) // 64
            if event.style in ("|", ">") and depth > 1:
                return self._block(event)
            return self._text(event) if event.style or event.tag else _scalar(self._text(event))
        if isinstance(event, yaml.MappingStartEvent):
            return self._mapping(depth)
        items = []
        while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
            self._check_dashes(item)
            items.append(self._node(item, depth + 1))
        return items

    def _block(self, event: Any) -> str:
        """Less the comments under it, which YAML takes for more text, so that a pattern would match nothing.

        A block at the top level is prose, such as `refusal_text`, and is not read this way.
        """
        text, end = self._text(event), event.end_mark.line + bool(event.end_mark.column)
        lines = [line.lstrip(" \t") for line in self._lines[_line(event) : end] if line]
        comments = "".join(takewhile(lambda line: line.startswith("#"), reversed(lines[1:])))
        if not comments:
            return text
        kept = text.rsplit("#", comments.count("#"))[0]
        bare = kept.rstrip(" ")
        return (bare.rstrip("\n") if bare.endswith("\n") else kept[:-1]) + "\n" * text.endswith("\n")

    def _check_dashes(self, item: Any) -> None:
        """To YAML, an item that is indented too far is more text of the one above, and a list would lose both."""
        if isinstance(item, yaml.ScalarEvent) and not item.style and item.end_mark:
            first = _line(item)
            for number, line in enumerate(self._lines[first : item.end_mark.line + 1], first + 1):
                if line.lstrip().startswith("- "):
                    raise PolicyLoadError(f"{self._name}:{number}: this dash is indented further than the one above")

    def _text(self, event: Any) -> str:
        if _UNDECODED in event.value:
            raise self._error(event, "this value is not UTF-8, and its code page is unknown; save the file as UTF-8")
        return str(event.value)

    def _mapping(self, depth: int) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be text; one that starts with *, [ or { needs quotes")
            key, node = self._text(event), self._node(next(self._events), depth + 1)
            self._size += len(key) // 64
            node.line = _line(event)
            if key in entries:
                self._duplicates.append(f"{node.where}: duplicate key {key!r}, first on line {entries[key].line}")
            entries.setdefault(key, node)
        if merged := entries.pop("<<", None):
            for source in merged.items():
                if not isinstance(source.value, dict):
                    raise PolicyLoadError(f"{merged.where}: << takes a mapping or a list of mappings")
                entries = source.value | entries
        return entries
