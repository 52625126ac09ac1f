"""Cuts a request into parts, and parses only those that it has not met before.

A part is known by all of its bytes, which are compared, so no two can be taken for one. Whatever is unusual is left to
the parser of whole documents, which alone refuses.
"""

import re
import sys
from bisect import bisect_right
from collections.abc import Hashable, Iterator, Sequence
from itertools import accumulate, chain
from typing import Any, NamedTuple

from exeat.formats import limits
from exeat.formats.charsets import UTF_8, decode_text
from exeat.formats.document import Edit, Edits, JsonPath, Piece, apply_edits
from exeat.formats.json_load import unambiguous_at
from exeat.formats.json_parts import RUN, Part, Parted, PartKind, Run, gather
from exeat.formats.json_text import JsonText, check_counts
from exeat.formats.pieces import WIDTH, Columns, Pieces
from exeat.formats.recent import Recent
from exeat.formats.text import read_json
from exeat.violation import Refused

SMALLEST = 8 * 1024
"""A smaller body costs less whole."""
ALWAYS = 256 * 1024
"""From this size on a body is cut at first sight, as a history that loses its oldest turn each time needs."""
LARGEST = 8 * limits.MIB
_MAX_PARTS = 20_000
_LEAST_MEAN_PART = 32
_FIRST_WINDOW = 4096
_SAMPLE = 256
_RUN_BYTES = 2000

_WS = rb"[ \t\r\n]*+"
_KEY = rb'%b"([ !#-\[\]-~]*+)"%b:%b(\[(?=%b\{))?' % (_WS, _WS, _WS, _WS)
_FIRST_MEMBER = re.compile(rb"\{" + _KEY)
_NEXT_MEMBER = re.compile(_WS + b"," + _KEY)
_FIRST_ITEM = re.compile(_WS)
_NEXT_ITEM = re.compile(_WS + b"," + _WS)
_LIST_END = re.compile(_WS + rb"\]")
_END = re.compile(_WS + rb"\}" + _WS + rb"\Z")
_FOLLOWING = {"opening": re.compile(_WS + rb"\{"), **dict.fromkeys(("member", "item"), re.compile(_WS + rb"[,\]}]"))}


class _Unusual(Exception):
    pass


def parted(data: bytes, memory: Recent, scope: Hashable) -> bytes:
    """A `Parted` where that is likely to pay, and otherwise `data`. Two scopes share nothing."""
    if isinstance(data, Parted) or not SMALLEST <= len(data) <= LARGEST or not data.startswith(b"{"):
        return data
    return cut(data, memory, scope) if len(data) >= ALWAYS or _comes_again(data, memory, scope) else data


def _comes_again(data: bytes, memory: Recent, scope: Hashable) -> bool:
    """Whether an earlier body had the same bytes at one of two places well into this one. An error costs only time."""
    furthest, is_known = 1 << len(data).bit_length() - 1, False
    for offset in (furthest // 2, furthest // 4):
        # Anchored at an object, so that an edit further up moves nothing.
        at = max(data.find(b'{"', offset, 2 * offset), offset)
        key = scope, hash(data[at - _SAMPLE : at + _SAMPLE])
        is_known |= memory.recall(key) is not None
        memory.keep(key, True)
    return is_known


def cut(data: bytes, memory: Recent, scope: Hashable) -> bytes:
    """A `Parted`, or `data` if it is unusual."""
    try:
        if len(data) > 2 * limits.MAX_PIECES:
            check_counts(data.decode("latin-1"))
        runs = _Cutter(data, memory, scope).runs()
    except (_Unusual, ValueError, Refused):
        return data
    names = [run.name for run in runs if run.kind in ("member", "opening")]
    if len(set(names)) < len(names) or sum([run.cost for run in runs]) > limits.MAX_PIECES:
        return data
    return Parted.of(data, runs, memory)


class _Cutter:
    """Asks the memory what followed the last two parts, and compares that with the bytes.

    One part would not say what follows it, where a short message such as "go on" is repeated.
    """

    def __init__(self, data: bytes, memory: Recent, scope: Hashable) -> None:
        self._data, self._memory, self._scope = data, memory, scope
        self._position = self._index = 0
        self._runs: list[Run] = []
        self._loose: list[Part] = []
        self._before_loose: Hashable = None
        self._last: tuple[Hashable, Part | None] = scope, None

    def runs(self) -> list[Run]:
        left = min(_MAX_PARTS, 100 + len(self._data) // _LEAST_MEAN_PART)
        while left > 0:
            if self._takes_run():
                left -= RUN
            elif self._take_part().kind == "end":
                return self._runs
            else:
                left -= 1
        raise _Unusual

    def _takes_run(self) -> bool:
        memory, key = self._memory, (Run, self._last)
        run: Run | None = memory.recall(key)
        if run is None or not all(map(self._data.startswith, run.sources, map(self._position.__add__, run.offsets))):
            return False
        if key not in memory.latest:
            _keep_run(memory, key, run)
        self._close_run()
        self._runs.append(run)
        self._position, self._index = self._position + run.offsets[-1], self._index + RUN
        self._last = run.parts[-2], run.parts[-1]
        return True

    def _take_part(self) -> Part:
        memory, key = self._memory, self._last
        part: Part = memory.recall(key)
        if not (part and _stands_at(part, self._data, self._position)):
            part = _read(self._data, self._position, key[1], self._index, memory, self._scope)
        if memory.latest.get(key) != part:
            _keep(memory, key, part)
        is_item = part.kind == "item"
        if not is_item:
            self._close_run()
        if not self._loose:
            self._before_loose = key
        self._loose.append(part)
        if not is_item or len(self._loose) == RUN:
            self._close_run()
        self._position, self._index = self._position + len(part.source), self._index + 1 if is_item else 0
        self._last = key[1] or key[0], part
        return part

    def _close_run(self) -> None:
        if self._loose:
            self._runs.append(run := _run_of(tuple(self._loose), self._memory))
            if len(self._loose) == RUN:
                _keep_run(self._memory, (Run, self._before_loose), run)
            self._loose = []


def _run_of(parts: tuple[Part, ...], memory: Recent) -> Run:
    run: Run | None = memory.latest.get(key := (RUN, parts))
    if run is None:
        _keep_run(memory, key, run := memory.recall(key) or Run(parts))
    return run


def _stands_at(part: Part, data: bytes, position: int) -> bool:
    """A number may go on, and a list may no longer hold objects."""
    if not data.startswith(part.source, position):
        return False
    end = position + len(part.source)
    return end == len(data) if part.kind == "end" else _FOLLOWING[part.kind].match(data, end) is not None


def _read(data: bytes, position: int, previous: Part | None, index: int, memory: Recent, scope: Hashable) -> Part:
    kind, name, start = _lead(data, position, previous)
    value, end = _value_at(data, start) if kind in ("member", "item") else (None, start)
    if kind == "item" and type(value) is not dict:
        raise _Unusual
    source = data[position:end]
    part: Part | None = memory.recall(key := (scope, kind, name, source))
    part = part or _part(kind, source, start - position, name, value, index)
    if key not in memory.latest:
        _keep(memory, (scope, kind, name, part.source), part)
    return part


def _lead(data: bytes, position: int, previous: Part | None) -> tuple[PartKind, str, int]:
    """What starts here, its name, and where its value starts."""
    if previous and previous.kind != "member":
        if item := (_FIRST_ITEM if previous.kind == "opening" else _NEXT_ITEM).match(data, position):
            return "item", previous.name, item.end()
        if not (bracket := _LIST_END.match(data, position)):
            raise _Unusual
        position = bracket.end()
    if member := (_NEXT_MEMBER if previous else _FIRST_MEMBER).match(data, position):
        return "opening" if member[2] else "member", member[1].decode(), member.end()
    if previous and _END.match(data, position):
        return "end", "", len(data)
    raise _Unusual


def _value_at(data: bytes, start: int) -> tuple[Any, int]:
    """Decodes little more than the value takes."""
    size = _FIRST_WINDOW
    while True:
        text, is_all = data[start : start + size].decode(errors="surrogateescape"), start + size >= len(data)
        try:
            value, end = unambiguous_at(text)
            if end < len(text) or is_all:
                return value, start + (end if text.isascii() else len(text[:end].encode(errors="surrogateescape")))
        except ValueError:
            if is_all:
                raise
        size *= 4


def _part(kind: PartKind, source: bytes, value_start: int, name: str, value: Any, index: int) -> Part:
    pieces = Pieces()
    if kind in ("member", "opening"):
        pieces.append(Piece(name, None, (name,), True))
    depth_cost = JsonText.walk(value, pieces, name, _path(kind, name, index))
    # The bytes, the texts, a copy of those for what is worked out from them, and the objects that hold them.
    texts = sum(map(sys.getsizeof, pieces.texts())) + 4 * sum(map(len, pieces.cells[2::WIDTH]))
    objects = source.count(b",") + source.count(b"[") + source.count(b"{")
    weight = 1200 + 2 * len(source) + 2 * texts + 100 * (len(pieces) + objects)
    return Part(kind, source, value_start, name, value, pieces, index, depth_cost, weight)


def _path(kind: PartKind, name: str, index: int) -> JsonPath:
    return (name, index) if kind == "item" else (name,)


def _keep(memory: Recent, key: Hashable, part: Part) -> None:
    """However many entries lead to a part, it counts once in each generation."""
    memory.keep(key, part, 0 if part.generation is memory.generation else part.weight)
    part.generation = memory.generation


def _keep_run(memory: Recent, key: Hashable, run: Run) -> None:
    if run.generation is memory.generation:
        memory.keep(key, run)
        return
    # A run sums up its parts' facts, which are never larger than a small share of their weight.
    weights = [part.weight // 8 + part.weight * (part.generation is not memory.generation) for part in run.parts]
    memory.keep(key, run, _RUN_BYTES + sum(weights))
    run.generation = memory.generation
    for part in run.parts:
        part.generation = memory.generation


class Placed(NamedTuple):
    """A part in a document."""

    part: Part
    run: int
    position: int
    """In that run."""
    first: int
    """The index of its first piece."""


class PartedPieces(Columns):
    """A whole document's pieces. None is copied, and the path of one that has moved is made when it is asked for."""

    def __init__(self, body: Parted) -> None:
        self.body, self.runs = body, body.runs
        self.starts = list(accumulate([run.starts[-1] for run in body.runs], initial=0))
        """The index of each run's first piece, and last their count."""

    def holder_of(self, index: int) -> Placed:
        number = bisect_right(self.starts, index) - 1
        run, start = self.runs[number], self.starts[number]
        position = bisect_right(run.starts, index - start) - 1
        return Placed(run.parts[position], number, position, start + run.starts[position])

    def within(self, holder: Placed) -> Sequence[Piece]:
        return _at(self.body.indexes[holder.run] + holder.position, holder.part, holder.part.pieces)

    def __len__(self) -> int:
        return self.starts[-1]

    def __iter__(self) -> Iterator[Piece]:
        runs = zip(self.runs, self.body.indexes, strict=True)
        parts = chain.from_iterable(enumerate(run.parts, first) for run, first in runs)
        return chain.from_iterable(_at(index, part, part.pieces) for index, part in parts)

    def texts(self) -> list[str]:
        return gather(self.runs, lambda part: part.pieces.texts(), Pieces.texts)

    def keys(self) -> list[str | None]:
        return gather(self.runs, lambda part: part.pieces.keys(), Pieces.keys)

    def at(self, index: int) -> Piece:
        part, run, position, first = self.holder_of(index)
        return _at(self.body.indexes[run] + position, part, [part.pieces.at(index - first)])[0]


def _at(index: int, part: Part, pieces: Sequence[Piece]) -> Sequence[Piece]:
    if index == part.index or part.kind != "item":
        return pieces
    return [Piece(text, key, (part.name, index, *path[2:]), is_key) for text, key, path, is_key in pieces]


class PartedDocument:
    binaries: Sequence[bytes] = ()
    duplicate_keys = False

    def __init__(self, body: Parted) -> None:
        self.pieces, self.value = PartedPieces(body), body.value

    def rewrite(self, edits: Edits) -> bytes:
        pieces, body = self.pieces, self.pieces.body
        by_part: dict[Placed, list[tuple[int, tuple[Edit, ...]]]] = {}
        for index in sorted(index for index in edits if edits[index]):
            holder = pieces.holder_of(index)
            by_part.setdefault(holder, []).append((index - holder.first, tuple(edits[index])))
        if not by_part:
            return body
        runs, changed = list(body.runs), {holder.run: list(body.runs[holder.run].parts) for holder in by_part}
        try:
            for holder, own in by_part.items():
                changed[holder.run][holder.position] = _edited(holder.part, tuple(own), body.memory)
        except (_Unusual, ValueError, Refused):
            whole = read_json(bytes(body), decode_text(body, UTF_8))
            assert whole
            return whole.rewrite(edits)
        for number, parts in changed.items():
            runs[number] = _run_of(tuple(parts), body.memory)
        return Parted.of(b"".join(chain.from_iterable([run.sources for run in runs])), runs, body.memory)


def _edited(part: Part, edits: tuple[tuple[int, tuple[Edit, ...]], ...], memory: Recent) -> Part:
    edited: Part | None = memory.recall(key := (part, edits))
    if edited and key in memory.latest:
        return edited
    if edited is None:
        first = 0 if part.kind == "item" else 1
        if edits[0][0] < first:  # The name of a member.
            raise _Unusual
        text = part.source[part.value_start :].decode(errors="surrogateescape")
        layout = JsonText.read(text, Pieces(), part.name, _path(part.kind, part.name, part.index))
        assert layout
        text = apply_edits(text, layout.splices({index - first: each for index, each in edits}))
        source = part.source[: part.value_start] + text.encode(errors="surrogateescape")
        edited = _part(part.kind, source, part.value_start, part.name, unambiguous_at(text)[0], part.index)
    _keep(memory, key, edited)
    memory.charge(200 * sum(len(each) for _, each in edits))
    return edited
