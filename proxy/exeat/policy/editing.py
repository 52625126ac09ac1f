"""Merges settings into a policy's text, and changes no other character of it.

ruamel.yaml says where each value stands. The text is spliced and not written out again, which would refold it.
"""

import fcntl
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, AliasEvent, MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.composer import Composer
from ruamel.yaml.error import YAMLError

from exeat.errors import PolicyError, SetupError
from exeat.formats.charsets import marked_encoding
from exeat.policy.compat import RULE_KEYS, SECTION_ALIASES
from exeat.policy.merge import adds_up
from exeat.policy.yaml_reader import parse_yaml

type _Path = tuple[str, ...]

_OLD_NAMES = SECTION_ALIASES | {"global": "global_limit"}
_LINE_END = re.compile(r"\r\n?|\n|\Z")
_DASH = re.compile(r"(?<![^\r\n])( *)-")
_PLAIN = re.compile(r"[A-Za-z][A-Za-z0-9_.-]*")
_KEYWORDS = frozenset({"true", "false", "null", "yes", "no", "on", "off"})
# The policy's reader takes these and ruamel.yaml does not. Each becomes one character, so that places stay the same.
_UNDECODED = re.compile("[\ud800-\udfff]")
_ALIAS = "*"
_PADDING = "\x1a\x00"


class CannotEdit(Exception):
    """The text is written in a way that a splice could change more than was meant."""


class Whole(dict[str, Any]):
    """A new mapping among the settings, which is written as it is."""


@dataclass(frozen=True, slots=True)
class _Splice:
    start: int
    end: int
    text: str


class _Composer(Composer):
    def compose_node(self, parent: Any, index: Any) -> Any:
        """An alias has a place of its own, and not its anchor's."""
        if not self.parser.check_event(AliasEvent):
            return super().compose_node(parent, index)
        event = self.parser.get_event()
        return ScalarNode(None, "", event.start_mark, event.end_mark, style=_ALIAS)


def merged_into(text: str, settings: dict[str, Any]) -> str:
    """Mappings merge, lists gain the items that they lack, and any other value is replaced."""
    body = text.lstrip("\ufeff").rstrip(_PADDING)
    before, after = text[: len(text) - len(text.lstrip("\ufeff"))], text[len(text.rstrip(_PADDING)) :]
    try:
        for path, value in _leaves(settings, ()):
            body = _with(body, path, value)
    except (YAMLError, PolicyError):
        raise CannotEdit("its YAML cannot be edited safely") from None
    return before + body + after


def edit_file(path: Path, settings: dict[str, Any]) -> None:
    """Writes in place. A new file would lack the mount that keeps an isolated agent from changing this one."""
    try:
        with path.open("r+b", buffering=0) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            text, codec = decode(old := file.readall())
            try:
                _overwrite(file.fileno(), merged_into(text, settings).encode(codec, _errors(codec)))
            except OSError:
                _overwrite(file.fileno(), old)
                raise
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from None


def decode(data: bytes) -> tuple[str, str]:
    """The text with its byte order mark, and the codec that gives the same bytes back."""
    family = marked_encoding(data) or ("utf-16" if b"\0" in data[:2] else None)
    codec = f"{family}-{'be' if data[0] in (0, 0xFE) else 'le'}" if family else "utf-8"
    try:
        return data.decode(codec, _errors(codec)), codec
    except UnicodeDecodeError:
        raise CannotEdit(f"it is not valid {codec}") from None


def _errors(codec: str) -> str:
    return "surrogateescape" if codec == "utf-8" else "strict"


def _overwrite(descriptor: int, data: bytes) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], done)
    os.ftruncate(descriptor, len(data))
    os.fsync(descriptor)


def _leaves(value: Any, path: _Path) -> Iterator[tuple[_Path, Any]]:
    if isinstance(value, dict) and not isinstance(value, Whole):
        for key, each in value.items():
            yield from _leaves(each, (*path, key))
    else:
        yield path, value


def _with(text: str, path: _Path, value: Any) -> str:
    document = parse_yaml(text, "policy").plain()
    if not isinstance(document, dict):
        raise CannotEdit("it is not a mapping")
    written = _as_written(document, path)
    old: Any = document
    for key in written:
        old = old.get(key) if isinstance(old, dict) else None
    new = value
    if isinstance(value, list):
        items = old if isinstance(old, list) else [] if old is None else [old]
        if old is None and path != ("extends",) and not adds_up(path):
            raise CannotEdit("the list is in a file that this one extends")
        if items and isinstance(value[0], dict):
            raise CannotEdit("an item of the list may have to change")
        if not (value := [item for item in value if item not in items]):
            return text
        new = [*items, *value]
    reader = YAML(typ="safe", pure=True)
    reader.Composer = _Composer
    root = reader.compose(_UNDECODED.sub("?", text).replace("\t", " "))
    splice = _Text(text).change(root, written, new, value if isinstance(old, list) else None)
    edited = text[: splice.start] + splice.text + text[splice.end :]
    if parse_yaml(edited, "policy").plain() != _replaced(document, written, new):
        raise CannotEdit("that part of it is shared through a YAML anchor, or written in an unusual way")
    return edited


def _as_written(document: dict[str, Any], path: _Path) -> _Path:
    """A section may go by an older name, and stand outside `rules`."""

    def spelt(mapping: Any, key: str) -> str | None:
        keys = mapping if isinstance(mapping, dict) else ()
        return next((each for each in keys if _OLD_NAMES.get(each, each) == key), None)

    if path[0] == "rules" and path[1] in RULE_KEYS:
        is_flat = "rules" not in document and any(key in RULE_KEYS for key in document)
        if spelt(document, path[1]) or is_flat or isinstance(document.get("rules"), list):
            path = path[1:]
    written: list[str] = []
    value: Any = document
    for key in path:
        written.append(spelt(value, key) or key)
        value = value.get(written[-1]) if isinstance(value, dict) else None
    return tuple(written)


def _replaced(document: Any, path: _Path, value: Any) -> Any:
    if not path:
        return value
    mapping = document if isinstance(document, dict) else {}
    return mapping | {path[0]: _replaced(mapping.get(path[0]), path[1:], value)}


class _Text:
    def __init__(self, text: str) -> None:
        self._text = text
        self._newline = next(_LINE_END.finditer(text))[0] or "\n"
        self._is_json = text.lstrip().startswith("{")

    def change(self, mapping: MappingNode, path: _Path, value: Any, added: list[Any] | None) -> _Splice:
        """`added` is set where the path leads to a list, which keeps its items."""
        key, node = next((pair for pair in mapping.value if pair[0].value == path[0]), (None, None))
        rest = _replaced(None, path[1:], value)
        if key is None or node is None:
            return self._append(mapping, {path[0]: rest})
        if path[1:] and isinstance(node, MappingNode):
            return self.change(node, path[1:], value, added)
        if added and isinstance(node, SequenceNode):
            return self._append(node, added)
        if not isinstance(node, ScalarNode) or (path[1:] and node.value.lower() in ("false", "off", "no")):
            raise CannotEdit(f"`{path[0]}` is turned off, or is not what it should be")
        if node.style == _ALIAS:
            raise CannotEdit(f"`{path[0]}` is a YAML alias")
        if node.value or node.style:
            return _Splice(node.start_mark.index, self._end(node), self._flow(rest))
        colon = self._text.index(":", key.end_mark.index) + 1
        if mapping.flow_style or not isinstance(rest, dict):
            return _Splice(colon, colon, f" {self._flow(rest)}")
        return self._lines_after(colon, self._block(rest), key.start_mark.column + 2)

    def _append(self, node: MappingNode | SequenceNode, new: dict[str, Any] | list[Any]) -> _Splice:
        if not node.flow_style:
            last = self._end(node)
            if isinstance(node, MappingNode):
                return self._lines_after(last, self._block(new), node.value[0][0].start_mark.column)
            dash = next(_DASH.finditer(self._text, node.start_mark.index - self._column(node.start_mark.index)))
            return self._lines_after(last, self._block(new), len(dash[1]))
        inside = self._flow(new, is_quoted=bool(node.value) and getattr(node.value[-1], "style", None) == '"')[1:-1]
        if not node.value:
            return _Splice(node.start_mark.index + 1, node.start_mark.index + 1, inside)
        end = self._end_of_children(node)
        start = _children(node)[-2 if isinstance(node, MappingNode) else -1].start_mark
        is_one_a_line = not self._text[start.index - self._column(start.index) : start.index].strip()
        if not is_one_a_line:
            return _Splice(end, end, f", {inside}")
        # A comment after the last item stays on that item's line.
        line_end, indent = self._line_end(end), self._newline + " " * self._column(start.index)
        tail = self._text[end:line_end]
        if node.end_mark.index <= line_end:
            return _Splice(end, end, f",{indent}{inside}")
        has_comma = tail.lstrip().startswith(",")
        return _Splice(end, line_end, f"{tail}{indent}{inside}," if has_comma else f",{tail}{indent}{inside}")

    def _lines_after(self, index: int, lines: list[str], column: int) -> _Splice:
        end = self._line_end(index)
        return _Splice(end, end, "".join(f"{self._newline}{' ' * column}{line}" for line in lines))

    def _line_end(self, index: int) -> int:
        return next(_LINE_END.finditer(self._text, index)).start()

    def _column(self, index: int) -> int:
        return index - 1 - max(self._text.rfind("\n", 0, index), self._text.rfind("\r", 0, index))

    def _end(self, node: Node) -> int:
        """After its last character. A block's own end is past the comments that follow it."""
        if isinstance(node, ScalarNode):
            return len(self._text[: node.end_mark.index].rstrip()) if node.value or node.style else 0
        return int(node.end_mark.index) if getattr(node, "flow_style", False) else self._end_of_children(node)

    def _end_of_children(self, node: Node) -> int:
        return max(map(self._end, _children(node)))

    def _block(self, value: dict[str, Any] | list[Any]) -> list[str]:
        if isinstance(value, list):
            return [f"- {self._flow(item)}" for item in value]
        lines = []
        for key, each in value.items():
            if isinstance(each, dict):
                lines += [f"{self._flow(key)}:", *(f"  {line}" for line in self._block(each))]
            else:
                lines.append(f"{self._flow(key)}: {self._flow(each)}")
        return lines

    def _flow(self, value: Any, *, is_quoted: bool = False) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{self._flow(key)}: {self._flow(each)}" for key, each in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(self._flow(item, is_quoted=is_quoted) for item in value) + "]"
        if isinstance(value, Decimal):
            return f"{value:f}"
        is_plain = isinstance(value, str) and _PLAIN.fullmatch(value) and value.lower() not in _KEYWORDS
        return str(value) if is_plain and not (is_quoted or self._is_json) else json.dumps(value)


def _children(node: Node) -> list[Node]:
    return [each for pair in node.value for each in pair] if isinstance(node, MappingNode) else list(node.value)
