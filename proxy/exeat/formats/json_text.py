"""JSON text as pieces. Reading is one parse and one walk; `json_edit` finds positions only to rewrite."""

import re
from decimal import Decimal
from functools import lru_cache
from typing import Any

from exeat.formats import limits
from exeat.formats.document import JsonPath
from exeat.formats.json_edit import STRING_END, PieceEditor
from exeat.formats.json_load import LARGE, WHITESPACE, Repeating, TooDeep, breaks_within, load_every_copy
from exeat.formats.pieces import WIDTH, Pieces

_STRING_OR_REST = re.compile(f'"{STRING_END.pattern}?', re.DOTALL)
_OPENERS = frozenset('{["' + WHITESPACE)
_BRACKETS = frozenset({"{}", "[]", '""'})

# A number is a piece when it is long enough for a phone, an identity number or a card, or its key hints at a secret.
_LONG_NUMBER = 1_000_000
_SECRET_KEY = re.compile(r"pass|pwd|secret|token(?!s)|key|credential|auth|pin\b|otp|cv[vc]|ssn")

_PROBE = 16 * 1024
# Paths take memory in proportion to their length, so values below this depth count as several pieces.
_SHALLOW = 16


def _count_strings(source: str) -> int:
    """Exact for valid JSON."""
    if "\\" not in source:
        return source.count('"') // 2
    if '\\\\"' in source:
        source = source.replace("\\\\", "")
    return (source.count('"') - source.count('\\"')) // 2


def check_counts(source: str) -> None:
    """Refuses before the parser builds millions of objects."""
    if _count_strings(source) > limits.MAX_PIECES:
        raise limits.too_many_pieces()
    if source.count("[") + source.count("{") > limits.MAX_PIECES:
        structure = _STRING_OR_REST.sub("", source)
        if structure.count("[") + structure.count("{") > limits.MAX_PIECES:
            raise limits.too_many_pieces()


def _hints_at_secret(key: str | None) -> bool:
    return key is not None and _is_secret_word(key[-64:])


@lru_cache(maxsize=1024)
def _is_secret_word(key_ending: str) -> bool:
    return _SECRET_KEY.search(key_ending.lower()) is not None


def looks_like_json(text: str) -> bool:
    text = text.strip(WHITESPACE)
    return text[:1] + text[-1:] in _BRACKETS


class JsonText(PieceEditor):
    """One JSON value, whose pieces are appended to a list that it may share with the rest of a body."""

    __slots__ = ("_depth_cost", "_layer", "_number_count", "duplicate_keys", "value")

    def __init__(self, source: str, pieces: Pieces, layer: int) -> None:
        self._source = source
        self._pieces = pieces
        self._first = len(pieces)
        self._layer = layer
        self.value: Any = None
        self.duplicate_keys = False

    @classmethod
    def read(
        cls,
        source: str,
        pieces: Pieces,
        key: str | None = None,
        path: JsonPath = (),
        layer: int = 0,
        utf_8: bytes | None = None,
    ) -> "JsonText | None":
        """None, with nothing appended, if `source` is not JSON. `utf_8` spares encoding it again."""
        text = cls(source, pieces, layer)
        if len(source) > LARGE:
            if breaks_within(source[:_PROBE]):
                return None  # So JSON's limits do not apply to it.
            check_counts(source)
            utf_8 = None
        try:
            value = load_every_copy(utf_8 or source)
        except ValueError:
            return None
        if layer > limits.MAX_LAYERS:
            raise limits.too_deep("JSON inside strings", limits.MAX_LAYERS)
        text._collect(value, key, path)
        return text

    @classmethod
    def inside(cls, source: str, pieces: Pieces, key: str | None, path: JsonPath, layer: int = 0) -> "JsonText | None":
        """JSON that is the value of a string or field. None where that value is better scanned as it stands."""
        if not looks_like_json(source):
            return None
        first = len(pieces)
        try:
            text = cls.read(source, pieces, key, path, layer)
        except TooDeep:
            del pieces.cells[WIDTH * first :]
            return None
        return text if len(pieces) > first else None

    @classmethod
    def walk(cls, value: Any, pieces: Pieces, key: str, path: JsonPath) -> int:
        """Appends the pieces of a value inside a document. Gives what its depth counts towards the limit on pieces."""
        text = cls("", pieces, 0)
        text._collect(value, key, path)
        return text._depth_cost

    def _collect(self, value: Any, key: str | None, path: JsonPath) -> None:
        self.value = value
        self._inner = {}
        self._numbers = set()
        self._number_count = self._depth_cost = 0
        self._visit(value, key, path)
        if len(self._pieces) > limits.MAX_PIECES:
            raise limits.too_many_pieces()

    def _visit(self, node: Any, key: str | None, path: JsonPath) -> None:
        kind = type(node)
        if kind is str:
            self._string(node, key, path)
        elif kind is dict or kind is list or kind is Repeating:
            if len(path) >= _SHALLOW:
                self._charge_depth(len(node), len(path))
            if kind is list:
                self._array(node, key, path)
                return
            if kind is Repeating:
                self.duplicate_keys = True
            cells = self._pieces.cells
            for name, item in node.items() if kind is dict else node.pairs:
                if type(item) is str and item[:1] not in _OPENERS:
                    cells += (name, None, path, None, item, name, path, None)
                else:
                    cells += (name, None, path, None)
                    if item is not None and type(item) is not bool:
                        self._visit(item, name, (*path, name))
        elif kind is not bool and node is not None:
            if not -_LONG_NUMBER < node < _LONG_NUMBER or _hints_at_secret(key):
                self._number(node, key, path)
            self._number_count += 1

    def _array(self, items: list[Any], key: str | None, path: JsonPath) -> None:
        bound = 0 if _hints_at_secret(key) else _LONG_NUMBER
        for index, item in enumerate(items):
            kind = type(item)
            if kind is float or kind is int:
                if not -bound < item < bound:
                    self._number(item, key, (*path, index))
                self._number_count += 1
            elif kind is str:
                self._string(item, key, (*path, index))
            else:
                self._visit(item, key, (*path, index))

    def _string(self, text: str, key: str | None, path: JsonPath) -> None:
        if text[:1] in _OPENERS and (inner := JsonText.inside(text, self._pieces, key, path, self._layer + 1)):
            self._inner[inner._first] = (len(self._pieces), inner)
        else:
            self._pieces.cells += (text, key, path, False)

    def _number(self, number: int | float | Decimal, key: str | None, path: JsonPath) -> None:
        if isinstance(number, float) and abs(number) < 2**63 and number.is_integer():
            number = int(number)
        if len(self._pieces) >= limits.MAX_PIECES:
            raise limits.too_many_pieces()
        self._numbers.add(self._number_count)
        self._pieces.cells += (str(number), key, path, False)

    def _charge_depth(self, size: int, depth: int) -> None:
        if depth >= limits.MAX_DEPTH:
            raise TooDeep
        self._depth_cost += size * (depth // _SHALLOW)
        if self._depth_cost > limits.MAX_PIECES:
            raise limits.too_many_pieces()
