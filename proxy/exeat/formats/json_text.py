"""JSON text as pieces. Reading is one parse and one walk; source positions are found only to rewrite."""

import json
import re
from bisect import bisect_left
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from typing import Any

import jiter

from exeat.formats import limits
from exeat.formats.document import Edit, Edits, JsonPath, Piece, apply_edits
from exeat.formats.escapes import Escape, Escaping

WHITESPACE = " \t\r\n"
_STRING_END = re.compile(r'[^"\\]*+(?:\\.[^"\\]*+)*+"')
_STRING_OR_REST = re.compile(f'"{_STRING_END.pattern}?', re.DOTALL)
_QUOTE_OR_NUMBER = re.compile(r'"|-?(?:[0-9][0-9.eE+-]*+|Infinity)|NaN')
_ESCAPE = re.compile(r"\\(?:u[dD][89abAB]..\\u[dD][c-fC-F]..|u....|.)")
_OPENERS = frozenset('{["' + WHITESPACE)
_BRACKETS = frozenset({"{}", "[]", '""'})

# A number is a piece when it is long enough for a phone, an identity number or a card, or its key hints at a secret.
_LONG_NUMBER = 1_000_000
_SECRET_KEY = re.compile(r"pass|pwd|secret|token(?!s)|key|credential|auth|pin\b|otp|cv[vc]|ssn")

# Past this size the count of values needs a check, and the parser must let other threads run, as only EXACT does.
_SMALL = limits.MIB
_PROBE = 16 * 1024
# Paths take memory in proportion to their length, so values below this depth count as several pieces.
_SHALLOW = 16

_new = tuple.__new__  # A third of the cost of calling a NamedTuple.


def _find_escapes(source: str, start: int, end: int) -> Iterator[Escape]:
    return ((*match.span(), 1) for match in _ESCAPE.finditer(source, start, end))


_IN_STRING = Escaping(_find_escapes, lambda text: json.dumps(text)[1:-1])


class _Repeating(dict[str, Any]):
    """An object that repeats a key."""

    pairs: list[tuple[str, Any]]


class TooDeep(Exception):
    """Arrays and objects are nested past the limit."""


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        result = _Repeating(result)
        result.pairs = pairs
    return result


def _integer(digits: str) -> int | Decimal:
    # int() is quadratic, and Python refuses long input for that reason.
    return int(digits) if len(digits) < 600 else Decimal(digits)


EXACT = json.JSONDecoder(object_pairs_hook=_object, parse_int=_integer)


def load(source: str | bytes) -> Any:
    """Bytes are UTF-8. Raises `ValueError` or `RecursionError`."""
    if len(source) <= _SMALL:
        try:
            data = source.encode() if isinstance(source, str) else source
            return jiter.from_json(data, catch_duplicate_keys=True, cache_mode="keys")
        except ValueError:
            pass  # jiter is twice as fast, but refuses repeated keys, lone surrogates and very long numbers.
    return EXACT.decode(source if isinstance(source, str) else source.decode(errors="surrogateescape"))


def _count_strings(source: str) -> int:
    """Exact for valid JSON."""
    if "\\" not in source:
        return source.count('"') // 2
    if '\\\\"' in source:
        source = source.replace("\\\\", "")
    return (source.count('"') - source.count('\\"')) // 2


def _breaks_early(source: str) -> bool:
    """Whether a long text shows at its start that it is not JSON, so that JSON's limits do not apply to it."""
    try:
        EXACT.decode(source[:_PROBE])
    except json.JSONDecodeError as error:
        return error.pos < _PROBE // 2 and not error.msg.startswith("Unterminated")
    except RecursionError:
        raise TooDeep from None
    return False


def _check_counts(source: str) -> None:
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


class JsonText:
    """One JSON value, whose pieces are appended to a list that it may share with the rest of a body."""

    __slots__ = (
        "_depth_cost",
        "_first",
        "_inner",
        "_layer",
        "_number_count",
        "_numbers",
        "_pieces",
        "_source",
        "duplicate_keys",
        "value",
    )

    def __init__(self, source: str, pieces: list[Piece], layer: int) -> None:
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
        pieces: list[Piece],
        key: str | None = None,
        path: JsonPath = (),
        layer: int = 0,
        utf_8: bytes | None = None,
    ) -> "JsonText | None":
        """None, with nothing appended, if `source` is not JSON. `utf_8` spares encoding it again."""
        text = cls(source, pieces, layer)
        if len(source) > _SMALL:
            if _breaks_early(source):
                return None
            _check_counts(source)
            utf_8 = None
        try:
            value = load(utf_8 or source)
        except ValueError:
            return None
        except RecursionError:
            raise TooDeep from None
        if layer > limits.MAX_LAYERS:
            raise limits.too_deep("JSON inside strings", limits.MAX_LAYERS)
        text._collect(value, key, path)
        return text

    @classmethod
    def inside(
        cls, source: str, pieces: list[Piece], key: str | None, path: JsonPath, layer: int = 0
    ) -> "JsonText | None":
        """JSON that is the value of a string or field. None where that value is better scanned as it stands."""
        if not looks_like_json(source):
            return None
        first = len(pieces)
        try:
            text = cls.read(source, pieces, key, path, layer)
        except TooDeep:
            del pieces[first:]
            return None
        return text if len(pieces) > first else None

    def _collect(self, value: Any, key: str | None, path: JsonPath) -> None:
        self.value = value
        self._inner: dict[int, tuple[int, JsonText]] = {}
        self._numbers: set[int] = set()
        self._number_count = self._depth_cost = 0
        self._visit(value, key, path)
        if len(self._pieces) > limits.MAX_PIECES:
            raise limits.too_many_pieces()

    def _visit(self, node: Any, key: str | None, path: JsonPath) -> None:
        kind = type(node)
        if kind is str:
            self._string(node, key, path)
        elif kind is dict or kind is list or kind is _Repeating:
            if len(path) >= _SHALLOW:
                self._charge_depth(len(node), len(path))
            if kind is list:
                self._array(node, key, path)
                return
            if kind is _Repeating:
                self.duplicate_keys = True
            append = self._pieces.append
            for name, item in node.items() if kind is dict else node.pairs:
                here = (*path, name)
                append(_new(Piece, (name, None, here, True)))
                if type(item) is str and item[:1] not in _OPENERS:
                    append(_new(Piece, (item, name, here, False)))
                elif item is not None:
                    self._visit(item, name, here)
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
            else:
                self._visit(item, key, (*path, index))

    def _string(self, text: str, key: str | None, path: JsonPath) -> None:
        first = len(self._pieces)
        if text[:1] in _OPENERS and (inner := JsonText.inside(text, self._pieces, key, path, self._layer + 1)):
            self._inner[first] = (len(self._pieces), inner)
        else:
            self._pieces.append(_new(Piece, (text, key, path, False)))

    def _number(self, number: int | float | Decimal, key: str | None, path: JsonPath) -> None:
        if isinstance(number, float) and abs(number) < 2**63 and number.is_integer():
            number = int(number)
        if len(self._pieces) >= limits.MAX_PIECES:
            raise limits.too_many_pieces()
        self._numbers.add(self._number_count)
        self._pieces.append(Piece(str(number), key, path))

    def _charge_depth(self, size: int, depth: int) -> None:
        if depth >= limits.MAX_DEPTH:
            raise TooDeep
        self._depth_cost += size * (depth // _SHALLOW)
        if self._depth_cost > limits.MAX_PIECES:
            raise limits.too_many_pieces()

    def splices(self, edits: Edits) -> list[Edit]:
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
                    changes = inner.splices({each: edits[each] for each in within})
                    result += _IN_STRING.lift(changes, self._source, start + 1, end - 1)
            else:
                end = self._string_end(end, len(self._pieces[index].text))
                if index in edits:
                    result += _IN_STRING.lift(edits[index], self._source, start + 1, end - 1)
            index = following
        return result

    def _string_end(self, start: int, length: int) -> int:
        """A string is written no shorter than it reads, so most of it can be skipped, unless that splits an escape."""
        skipped = start + length
        rest = _STRING_END.match(self._source, start if self._source[skipped - 1] == "\\" else skipped)
        assert rest
        return rest.end()
