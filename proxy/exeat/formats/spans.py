"""Text formats that are a row of values at known places: lines, form fields, the parts of markup."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from exeat.formats import limits
from exeat.formats.document import Edit, Edits, Piece
from exeat.formats.escapes import VERBATIM, Escaping
from exeat.formats.json_text import JsonText
from exeat.formats.pieces import Pieces


def by_owner(edits: Edits, firsts: Sequence[int]) -> Iterator[tuple[int, Edits]]:
    """Sorts edits among owners of consecutive pieces, given the index of each owner's first piece."""
    groups: defaultdict[int, dict[int, Sequence[Edit]]] = defaultdict(dict)
    for index, changes in edits.items():
        if changes:
            groups[bisect_right(firsts, index) - 1][index] = changes
    return iter(sorted(groups.items()))


class Spans:
    def __init__(self, source: str) -> None:
        self.source = source
        self.pieces = Pieces()
        self._firsts: list[int] = []
        self._spans: list[tuple[int, int, Escaping, JsonText | None]] = []

    def add(self, start: int, end: int, piece: Piece, escaping: Escaping = VERBATIM) -> None:
        """`piece` is what `source[start:end]` decodes to. If that is JSON, its pieces are added instead."""
        if start == end:
            return
        first = len(self.pieces)
        if len(self._spans) >= limits.MAX_SPANS:
            raise limits.too_many_spans()
        inner = None if piece.is_key else JsonText.inside(piece.text, self.pieces, piece.key, piece.path)
        if not inner:
            self.pieces.append(piece)
        self._firsts.append(first)
        self._spans.append((start, end, escaping, inner))

    def records(self) -> Iterator[tuple[Any, Sequence[Piece]]]:
        """Each span that is JSON: its value and its pieces."""
        for span, first, last in zip(self._spans, self._firsts, [*self._firsts[1:], None], strict=False):
            if (inner := span[3]) and not inner.duplicate_keys:
                yield inner.value, self.pieces[first:last]

    def splices(self, edits: Edits) -> list[Edit]:
        """Edits to the pieces, as edits to the source."""
        result = []
        for owner, own in by_owner(edits, self._firsts):
            start, end, escaping, inner = self._spans[owner]
            result += escaping.lift(inner.splices(own) if inner else own[self._firsts[owner]], self.source, start, end)
        return result
