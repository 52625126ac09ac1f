"""Searches a request part by part, so that a message is searched once however many turns carry it.

What is kept depends on a part's bytes and a scanner alone. Roles, actions, origins and counts are for each call.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import Any

from exeat.formats import Piece
from exeat.formats.json_history import PartedPieces, parted
from exeat.formats.json_parts import Part, Parted, Run, facts_of, gather
from exeat.formats.limits import MIB
from exeat.formats.pieces import keys_of, texts_of
from exeat.formats.recent import Recent
from exeat.redact.plan import Plan
from exeat.scan import Finding
from exeat.scan.pieces import across, may_reach_out

type Findings = dict[int, list[Finding]]
"""By piece."""

MAX_BYTES = 128 * MIB
"""For all of a worker's agents."""
memory = Recent(MAX_BYTES)

_FINDING_BYTES = 300
_DESCRIBE_THEIR_HOLDER = frozenset({"value", "Value", "ParameterValue", "role", "type"})
"""Such a member bears on how the other members of its object are read."""


def in_parts(data: bytes, key: bytes, plan: Plan) -> bytes:
    """`key` is the agent's. Gives the same bytes, which may now know their parts."""
    return parted(data, memory, (key, *[watch.scanner for watch in plan.watches["request"]]))


def separable(pieces: Sequence[Piece]) -> PartedPieces | None:
    """The same pieces, if each part of them can be read alone."""
    if type(pieces) is PartedPieces and _DESCRIBE_THEIR_HOLDER.isdisjoint(pieces.body.value):
        return pieces
    return None


def scan_parts(
    pieces: PartedPieces,
    scanner: object,
    scan: Callable[[Sequence[Piece]], Findings],
    names_of: Callable[[Sequence[Piece]], list[str | None]],
) -> Findings:
    """What `scan` gives for all the pieces at once."""
    if _runs_over(pieces, names_of):
        return scan(pieces)

    def scan_part(part: Part) -> list[tuple[int, list[Finding]]]:
        found = scan(part.pieces)
        grow(pieces.body, part, sum(map(len, found.values())))
        return list(found.items())

    return dict(_by_piece(pieces, scan_part, scanner))


def _by_piece[T](
    pieces: PartedPieces, work: Callable[[Part], Sequence[tuple[int, T]]], key: Hashable
) -> list[tuple[int, T]]:
    """`work` says something of some of a part's pieces, by their indexes there."""

    def of_run(run: Run) -> list[tuple[int, T]]:
        return shifted(run.starts, facts_of(run.parts, work, key))

    return shifted(pieces.starts, facts_of(pieces.runs, of_run, key))


def shifted[T](starts: Sequence[int], lists: Sequence[Sequence[tuple[int, T]]]) -> list[tuple[int, T]]:
    return [(start + index, fact) for start, own in zip(starts, lists, strict=False) for index, fact in own]


def grow(body: Parted, part: Part, findings: int) -> None:
    """For what is kept with a part beyond its own size."""
    if findings:
        part.weight += findings * _FINDING_BYTES
        body.memory.charge(findings * _FINDING_BYTES)


def _runs_over(pieces: PartedPieces, names_of: Callable[[Sequence[Piece]], list[str | None]]) -> bool:
    """Whether a secret that takes several strings, such as a key with a line in each, looks otherwise part by part."""

    def names(part: Part) -> list[str | None]:
        return names_of(part.pieces)

    def reaching_out(part: Part) -> list[tuple[int, list[tuple[int, Finding]]]]:
        texts = part.pieces.texts()
        starts = [index for index in range(len(texts)) if may_reach_out(texts, index)]
        keys = names(part) if starts else []
        return [(start, [(at - start, each) for at, each in across(texts, keys, start)]) for start in starts]

    if not (alone := _by_piece(pieces, reaching_out, across)):
        return False
    texts, keys = pieces.texts(), gather(pieces.runs, names, names_of)
    return any(found != [(at - start, each) for at, each in across(texts, keys, start)] for start, found in alone)


def facts_at(pieces: Sequence[Piece], index: int) -> tuple[dict[Hashable, Any], int]:
    """What is kept with a piece's part, and the piece's index there. Without parts, nothing is kept."""
    if type(pieces) is not PartedPieces:
        return {}, index
    holder = pieces.holder_of(index)
    return holder.part.facts, index - holder.first


def under_keys(pieces: Sequence[Piece], keys: frozenset[str]) -> list[int]:
    """The indexes of those that are the value of one of these keys."""

    def indexes(some: Sequence[Piece]) -> list[int]:
        own = keys_of(some)
        return [] if keys.isdisjoint(own) else [index for index, key in enumerate(own) if key in keys]

    if type(pieces) is not PartedPieces:
        return indexes(pieces)
    return [index for index, _ in _by_piece(pieces, lambda part: [(at, None) for at in indexes(part.pieces)], keys)]


def of_lengths(pieces: Sequence[Piece], lengths: set[int]) -> list[int]:
    """The indexes of those that have one of these lengths, without the white space around them."""
    if type(pieces) is not PartedPieces:
        return [index for index, text in enumerate(texts_of(pieces)) if len(text.strip()) in lengths]
    runs = zip(pieces.starts, facts_of(pieces.runs, _by_length), strict=False)
    return sorted(start + index for start, own in runs for length in lengths & own.keys() for index in own[length])


def _by_length(run: Run) -> dict[int, list[int]]:
    indexes: dict[int, list[int]] = {}
    for index, text in enumerate(chain.from_iterable(part.pieces.texts() for part in run.parts)):
        indexes.setdefault(len(text.strip()), []).append(index)
    return indexes
