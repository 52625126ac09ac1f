"""Edits JSON while every other byte stays: values by their path, and the text of a document's pieces by their index.

Where an object repeats a key, a path leads to every copy, so the result is the same whichever copy a server reads.
Paths do not lead into JSON inside strings; pieces do. Input that is not JSON, or not of the path's shape, is refused.
"""

import json
import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import orjson

from exeat.formats import limits
from exeat.formats.charsets import choose_codec, decode_text
from exeat.formats.document import Edit, Edits, JsonPath, apply_edits
from exeat.formats.escapes import Escape, Escaping
from exeat.formats.json_load import WHITESPACE, load, load_every_copy, value_at
from exeat.formats.json_parts import Parted
from exeat.formats.pieces import WIDTH, Pieces
from exeat.violation import Refused

STRING_END = re.compile(r'[^"\\]*+(?:\\.[^"\\]*+)*+"')
_QUOTE_OR_NUMBER = re.compile(r'"|-?(?:[0-9][0-9.eE+-]*+|Infinity)|NaN')
_ESCAPE = re.compile(r"\\(?:u[dD][89abAB]..\\u[dD][c-fC-F]..|u....|.)")
_GAP = re.compile(r"[ \t\r\n,:]*+")


class _Member(NamedTuple):
    name: str | int
    start: int
    value_start: int
    end: int


def dump(value: Any) -> bytes:
    """Compact UTF-8, for anything that `json_load` gives."""
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:
        return _dump(value).encode()


def set_value(data: bytes, path: JsonPath, value: Any) -> bytes:
    """Missing keys are added at the end of their object, and a parent that is not an object becomes one."""
    return _edit_at(data, [path], lambda text, root: _set(text, root, path, value))


def set_values(data: bytes, values: Mapping[JsonPath, Any], *, add: bool = False) -> bytes:
    """In one pass. A path that leads nowhere changes nothing, or with `add` makes at most one key in an object."""
    return _edit_at(data, values, lambda text, root: _replace(text, root, values, add)) if values else data


def remove_value(data: bytes, path: JsonPath) -> bytes:
    """A path that leads nowhere changes nothing."""
    return remove_values(data, [path])


def remove_values(data: bytes, paths: Collection[JsonPath]) -> bytes:
    """In one pass, so every index is that of the array as it was."""
    return _edit_at(data, paths, lambda text, root: _remove(text, root, paths)) if paths else data


def append_items(data: bytes, items: Sequence[Any]) -> bytes:
    """Adds to the array that `data` is. Any other value becomes the first item of a new array."""

    def append(text: str, root: _Member) -> list[Edit]:
        added = _dump(list(items))[1:-1]
        if text[root.start] == "[":
            return [_insertion(root, _members(text, root), added)]
        return [Edit(root.start, root.end, f"[{text[root.start : root.end]},{added}]")]

    return _edit(data, append) if items else data


def split_array(text: str, most: int) -> list[str] | None:
    """The items as they are written. None for anything but an array of at most `most` items."""
    try:
        value = load_every_copy(text)  # An item that is too deep is refused alone, where it is read.
    except (ValueError, Refused):
        return None
    if type(value) is not list or len(value) > most:
        return None
    return [text[item.start : item.end] for item in _members(text, _root(text))]


def _edit_at(data: bytes, paths: Collection[JsonPath], plan: Callable[[str, _Member], list[Edit]]) -> bytes:
    """Of a history, only the messages that the paths lead into are read."""
    if not isinstance(data, Parted):
        return _edit(data, plan)
    short, left_out = data.abridged(paths)
    if (edited := _edit(short, plan)) is short:
        return data
    whole, position = [], 0
    for stand_in, sources in left_out.items():
        if (start := edited.find(stand_in, position)) >= 0:  # Or else its whole list has been replaced.
            whole += [edited[position:start], *sources]
            position = start + len(stand_in)
    return b"".join([*whole, edited[position:]])


def _edit(data: bytes, plan: Callable[[str, _Member], list[Edit]]) -> bytes:
    decoded = decode_text(data, choose_codec(data, None))
    text = decoded.text
    try:
        load(data if decoded.is_bare_utf_8 else text)
    except ValueError:
        raise _unfit("it is not valid JSON") from None
    edits = plan(text, _root(text))
    return decoded.encode(apply_edits(text, edits)) if edits else data


def _root(text: str) -> _Member:
    start = len(text) - len(text.lstrip(WHITESPACE))
    return _Member("", start, start, len(text.rstrip(WHITESPACE)))


def _unfit(cause: str) -> Refused:
    return limits.malformed("json", f"the body cannot be edited: {cause}")


def _dump(value: Any) -> str:
    """In ASCII, which every charset has."""
    try:
        return json.dumps(value, separators=(",", ":"))
    except TypeError:  # Python's encoder has no way to write a very long integer.
        if isinstance(value, dict):
            return "{" + ",".join(f"{json.dumps(key)}:{_dump(item)}" for key, item in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ",".join(map(_dump, value)) + "]"
        if isinstance(value, Decimal):
            return str(value)
        raise


def _skip_gap(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _members(text: str, parent: _Member) -> list[_Member]:
    opener = text[parent.value_start]
    if opener not in "[{":
        return []
    members: list[_Member] = []
    end = parent.value_start + 1
    while text[start := _skip_gap(text, end)] not in "]}":
        name: str | int = len(members)
        value_start = start
        if opener == "{":
            name, end = value_at(text, start)
            value_start = _skip_gap(text, end)
        _, end = value_at(text, value_start)
        members.append(_Member(name, start, value_start, end))
    return members


def _insertion(parent: _Member, members: list[_Member], added: str) -> Edit:
    position = members[-1].end if members else parent.value_start + 1
    return Edit(position, position, f",{added}" if members else added)


def _set(text: str, parent: _Member, path: JsonPath, value: Any) -> list[Edit]:
    if path:
        members = _members(text, parent)
        if found := [member for member in members if member.name == path[0]]:
            return [edit for member in found for edit in _set(text, member, path[1:], value)]
        for name in reversed(path):
            if isinstance(name, int):
                raise _unfit(f"it has no array item {name}")
            value = {name: value}
        if text[parent.value_start] == "{":
            return [_insertion(parent, members, _dump(value)[1:-1])]
    return [Edit(parent.value_start, parent.end, _dump(value))]


def _replace(text: str, parent: _Member, values: Mapping[JsonPath, Any], add: bool) -> list[Edit]:
    if () in values:
        return [Edit(parent.value_start, parent.end, _dump(values[()]))]
    below: dict[str | int, dict[JsonPath, Any]] = {}
    for path, value in values.items():
        below.setdefault(path[0], {})[path[1:]] = value
    members = [member for member in _members(text, parent) if member.name in below]
    edits = [edit for member in members for edit in _replace(text, member, below[member.name], add)]
    for name in below.keys() - {member.name for member in members} if add else ():
        edits += [edit for path, value in below[name].items() for edit in _set(text, parent, (name, *path), value)]
    return edits


def _remove(text: str, parent: _Member, paths: Collection[JsonPath]) -> list[Edit]:
    below: dict[str | int, set[JsonPath]] = {}
    for path in paths:
        below.setdefault(path[0], set()).add(path[1:])
    members = _members(text, parent)
    edits: list[Edit] = []
    any_kept = False
    for index, member in enumerate(members):
        if () not in (rest := below.get(member.name, set())):
            any_kept = True
            edits += _remove(text, member, rest) if rest else ()
        elif any_kept:
            edits.append(Edit(members[index - 1].end, member.end, ""))
        else:
            edits.append(Edit(member.start, members[index + 1].start if index + 1 < len(members) else member.end, ""))
    return edits


def _find_escapes(source: str, start: int, end: int) -> Iterator[Escape]:
    return ((*match.span(), 1) for match in _ESCAPE.finditer(source, start, end))


_IN_STRING = Escaping(_find_escapes, lambda text: json.dumps(text)[1:-1])
_IN_INNER_STRING = Escaping(_find_escapes, lambda text: json.dumps(text, ensure_ascii=False)[1:-1])
"""The string around it sees to the charset, so a value that is put back keeps its letters."""


class PieceEditor:
    """Finds the pieces of one JSON value in its source. Whoever reads the value fills this in."""

    __slots__ = ("_first", "_inner", "_numbers", "_pieces", "_source")

    _source: str
    _pieces: Pieces
    _first: int
    """The index of this value's first piece."""
    _inner: "dict[int, tuple[int, PieceEditor]]"
    """JSON inside strings, by its first piece: the piece that follows it, and its own editor."""
    _numbers: set[int]
    """Which of the numbers are pieces, counting from the start."""

    def splices(self, edits: Edits, escaping: Escaping = _IN_STRING) -> list[Edit]:
        """Edits to this value's pieces, as edits to its source. Pieces and tokens come in the same order."""
        result: list[Edit] = []
        edited = sorted(edits)
        index, numbers, end = self._first, 0, 0
        while edited and index <= edited[-1] and (token := _QUOTE_OR_NUMBER.search(self._source, end)):
            start, end = token.span()
            following = index + 1
            if self._source[start] != '"':
                numbers += 1
                if numbers - 1 not in self._numbers:
                    continue
                if edits.get(index):
                    result.append(Edit(start, end, json.dumps(apply_edits(self._pieces[index].text, edits[index]))))
            elif index in self._inner:
                following, inner = self._inner[index]
                end = self._string_end(end, len(inner._source))
                if within := edited[bisect_left(edited, index) : bisect_left(edited, following)]:
                    changes = inner.splices({each: edits[each] for each in within}, _IN_INNER_STRING)
                    result += escaping.lift(changes, self._source, start + 1, end - 1)
            else:
                end = self._string_end(end, len(self._pieces.cells[WIDTH * index]))
                if index in edits:
                    result += escaping.lift(edits[index], self._source, start + 1, end - 1)
            index = following
        return result

    def _string_end(self, start: int, length: int) -> int:
        """A string is written no shorter than it reads, so most of it can be skipped, unless that splits an escape."""
        skipped = start + length
        rest = STRING_END.match(self._source, start if self._source[skipped - 1] == "\\" else skipped)
        assert rest
        return rest.end()
