"""A document's pieces in columns. A search needs only texts and keys, so a piece and its path are made on demand."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, overload

from exeat.formats.document import Piece

WIDTH = 4
_new = tuple.__new__  # A third of the cost of calling a NamedTuple.


class Columns(Sequence[Piece]):
    __slots__ = ()

    @abstractmethod
    def texts(self) -> list[str]: ...

    @abstractmethod
    def keys(self) -> list[str | None]: ...

    @abstractmethod
    def at(self, index: int) -> Piece:
        """`index` is not negative."""

    @overload
    def __getitem__(self, index: int) -> Piece: ...
    @overload
    def __getitem__(self, index: slice) -> list[Piece]: ...
    def __getitem__(self, index: int | slice) -> Piece | list[Piece]:
        found = range(len(self))[index]
        return self.at(found) if isinstance(found, int) else list(map(self.at, found))


class Pieces(Columns):
    """`cells` has a piece's four fields in a row. With None for `is_key`, the path is that of the object around it.

    A piece that has been made stays the same object, since some callers tell equal ones apart.
    """

    __slots__ = ("_made", "cells")

    def __init__(self) -> None:
        self.cells: list[Any] = []
        self._made: dict[int, Piece] = {}

    def append(self, piece: Piece) -> None:
        self.cells += piece

    def texts(self) -> list[str]:
        return self.cells[::WIDTH]

    def keys(self) -> list[str | None]:
        return self.cells[1::WIDTH]

    def at(self, index: int) -> Piece:
        if piece := self._made.get(index):
            return piece
        text, key, path, is_key = self.cells[WIDTH * index : WIDTH * index + WIDTH]
        if is_key is None:
            path, is_key = (*path, text if key is None else key), key is None
        return self._made.setdefault(index, _new(Piece, (text, key, path, is_key)))

    def __len__(self) -> int:
        return len(self.cells) // WIDTH

    def __iter__(self) -> Iterator[Piece]:
        return map(self.at, range(len(self)))


def texts_of(pieces: Sequence[Piece]) -> list[str]:
    return pieces.texts() if isinstance(pieces, Columns) else [piece.text for piece in pieces]


def keys_of(pieces: Sequence[Piece]) -> list[str | None]:
    return pieces.keys() if isinstance(pieces, Columns) else [piece.key for piece in pieces]
