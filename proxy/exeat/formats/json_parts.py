"""A JSON object's bytes, cut into parts that come again: its members, and the items of its lists of objects.

A conversation's requests share nearly all of their parts. Whatever depends on one part alone is worked out once and
kept with it, so a turn costs what it adds. `json_history` does the cutting.
"""

import hashlib
import secrets
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, chain, compress, product
from typing import Any, Literal, Self
from weakref import WeakValueDictionary

from exeat.formats.document import JsonPath
from exeat.formats.pieces import Pieces
from exeat.formats.recent import Recent

type PartKind = Literal["member", "opening", "item", "end"]
"""An opening is a member up to its list's bracket. The bracket that closes a list starts the next part."""

RUN = 16
_HASH_BYTES = 400
_NOTHING_HASHED = hashlib.sha256()


@dataclass(slots=True, eq=False)
class Part:
    """Calls share it, so nothing in it is ever edited."""

    kind: PartKind
    source: bytes
    """With the punctuation that leads up to it."""
    value_start: int
    name: str
    """Of the member, or of the list that it is in."""
    value: Any
    pieces: Pieces
    """An item's paths have the index at which it was first seen."""
    index: int
    depth_cost: int
    weight: int
    """The memory that it takes, by estimate."""
    generation: object = None
    facts: dict[Hashable, Any] = field(default_factory=dict)
    """What has been worked out from it, under a key that covers everything else that went in."""


class Run:
    """Up to `RUN` items that follow each other, or one part of another kind. It sums up their facts."""

    __slots__ = ("cost", "facts", "generation", "kind", "name", "offsets", "parts", "sources", "starts", "values")

    def __init__(self, parts: tuple[Part, ...]) -> None:
        self.parts, self.kind, self.name = parts, parts[0].kind, parts[0].name
        self.sources, self.values = [part.source for part in parts], [part.value for part in parts]
        self.offsets = list(accumulate(map(len, self.sources), initial=0))
        self.starts = list(accumulate([len(part.pieces) for part in parts], initial=0))
        """The index of each part's first piece, and last their count."""
        self.cost = self.starts[-1] + sum([part.depth_cost for part in parts])
        """Towards the limit on pieces."""
        self.generation: object = None
        self.facts: dict[Hashable, Any] = {}


class _List:
    __slots__ = ("__weakref__", "items", "runs")

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.items: list[Any] = []


# An entry holds its list, so that id cannot be given to another object while it is here. It goes with its body.
_lists: WeakValueDictionary[int, _List] = WeakValueDictionary()


class Parted(bytes):
    """One JSON object in UTF-8 that repeats no key. It goes wherever its bytes would."""

    runs: Sequence[Run]
    indexes: list[int]
    """For each run of items, the index of its first in their list."""
    memory: Recent
    value: dict[str, Any]
    _lists: list[_List]

    @classmethod
    def of(cls, data: bytes, runs: Sequence[Run], memory: Recent) -> Self:
        body = cls(data)
        body.runs, body.indexes, body.memory, body.value, body._lists = runs, [], memory, {}, []
        for run in runs:
            if run.kind == "item":
                listed = body._lists[-1]
                body.indexes.append(len(listed.items))
                listed.runs.append(run)
                listed.items += run.values
                continue
            body.indexes.append(0)
            if run.kind == "member":
                body.value[run.name] = run.values[0]
            elif run.kind == "opening":
                body._lists.append(listed := _List())
                body.value[run.name], _lists[id(listed.items)] = listed.items, listed
        return body

    def sha256(self) -> tuple["hashlib._Hash", int]:
        """Goes on from the longest start that has been hashed before, and gives that start's size too."""
        state, memory, known = _NOTHING_HASHED, self.memory, len(self)
        for run in self.runs:
            if (following := memory.latest.get(key := (state, run))) is None:
                if (following := memory.recall(key)) is None:
                    following = state.copy()
                    following.update(b"".join(run.sources))
                    known -= run.offsets[-1]
                memory.keep(key, following, _HASH_BYTES)
            state = following
        return state.copy(), known

    def abridged(self, paths: Collection[JsonPath]) -> tuple[bytes, dict[bytes, list[bytes]]]:
        """With stand-ins for the items that no path leads into, and what each stands for. Indexes stay as they are."""
        wanted, mark = {path[:2] for path in paths}, secrets.token_hex(16).encode()
        short: list[bytes] = []
        left_out: dict[bytes, list[bytes]] = {}

        def leave_out(first: Part, others: Sequence[bytes]) -> None:
            stand_in = b'"%b%d"%b' % (mark, len(left_out), b",0" * len(others))
            left_out[stand_in] = [first.source[first.value_start :], *others]
            short.extend((first.source[: first.value_start], stand_in))

        entered = {path[0] for path in wanted if len(path) > 1}
        for run, first in zip(self.runs, self.indexes, strict=True):
            if run.kind != "item":
                short += run.sources
            elif run.name not in entered or wanted.isdisjoint(product([run.name], range(first, first + RUN))):
                leave_out(run.parts[0], run.sources[1:])
            else:
                for index, part in enumerate(run.parts, first):
                    if (run.name, index) in wanted:
                        short.append(part.source)
                    else:
                        leave_out(part, ())
        return b"".join(short), left_out


def facts_of[H: (Part, Run), T](holders: Sequence[H], work: Callable[[H], T], key: Hashable = None) -> list[T]:
    """What `work` gives for each, which must not be None. Without a `key`, the function itself is the key."""
    key = key or work
    return [
        fact if (fact := holder.facts.get(key)) is not None else holder.facts.setdefault(key, work(holder))
        for holder in holders
    ]


def gather[T](runs: Sequence[Run], work: Callable[[Part], Sequence[T]], key: Hashable = None) -> list[T]:
    """What `work` lists for each part, as one list."""
    key = key or work
    lists = facts_of(runs, lambda run: list(chain.from_iterable(facts_of(run.parts, work, key))), key)
    return list(chain.from_iterable(lists))


def holds_word(body: bytes, word: bytes) -> bool:
    """As `in`, for a word with no JSON punctuation or white space, which cannot lie across two parts."""
    if not isinstance(body, Parted):
        return word in body

    def in_run(run: Run) -> bool:
        return any(facts_of(run.parts, lambda part: word in part.source, (holds_word, word)))

    return any(facts_of(body.runs, in_run, (holds_word, word)))


def runs_of(items: Any) -> Sequence[Run]:
    """Empty, unless this is a list in the value of a `Parted` that is still in use."""
    listed = _lists.get(id(items))
    return listed.runs if listed else ()


def items_where(runs: Sequence[Run], test: Callable[[Part], bool], key: Hashable = None) -> list[int]:
    """The indexes of a list's items that pass."""
    key = key or test
    passing = facts_of(runs, lambda run: list(compress(range(RUN), facts_of(run.parts, test, key))), key)
    firsts = accumulate([len(run.parts) for run in runs], initial=0)
    return [first + index for own, first in zip(passing, firsts, strict=False) for index in own]
