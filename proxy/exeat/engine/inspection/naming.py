"""The name that each piece of a body stands under, which detectors take as its context."""

from collections.abc import Sequence

from exeat.formats import JsonPath, Piece

_NAMES = frozenset({"name", "Name", "key", "Key", "ParameterKey"})
_VALUES = frozenset({"value", "Value", "ParameterValue"})


def names_of(pieces: Sequence[Piece]) -> list[str | None]:
    """Its key. In a pair such as `{"name": "DB_PASSWORD", "value": …}`, the value stands under the name."""
    names = [None if piece.is_key else piece.key for piece in pieces]
    if _VALUES.isdisjoint(names):
        return names
    # Each half waits for the other, since they come in either order and the records of a stream share their paths.
    waiting: dict[JsonPath, int] = {}
    for index, piece in enumerate(pieces):
        if piece.is_key or not (piece.key in _NAMES or piece.key in _VALUES):
            continue
        other = waiting.pop(parent := piece.path[:-1], None)
        if other is None or (pieces[other].key in _NAMES) == (piece.key in _NAMES):
            waiting[parent] = index
        else:
            name, value = (index, other) if piece.key in _NAMES else (other, index)
            names[value] = pieces[name].text
    return names
