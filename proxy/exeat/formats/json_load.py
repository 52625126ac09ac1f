"""What counts as JSON in traffic. Whatever a common client or server would read is read, so that it can be judged.

- NaN, Infinity and lone surrogates are taken. Bytes that are not UTF-8 become lone surrogates, so none is lost.
- Integers are exact. One of many hundreds of digits may come as a `Decimal`.
- Of a repeated key the last copy counts. Readers differ on that, so what decides uses `load_unambiguous` or
  `load_every_copy`.
- A byte order mark and a charset belong to a whole body. An event or a string that starts with a mark is not JSON.
- What is not JSON raises `ValueError`. JSON that is nested too deeply raises `TooDeep`, a refusal, so that it is never
  mistaken for plain text.
"""

import json
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import jiter
import orjson

from exeat.formats import limits
from exeat.formats.charsets import choose_codec, decode_text
from exeat.violation import Refused

WHITESPACE = " \t\r\n"
LARGE = limits.MIB
"""Past this size, the parser of a document must let other threads run, as only Python's own does."""


class TooDeep(Refused):
    def __init__(self) -> None:
        super().__init__(limits.too_deep("the JSON", limits.MAX_DEPTH).violation)


class RepeatedKey(Refused):
    def __init__(self) -> None:
        super().__init__(limits.malformed("json", "an object in the JSON repeats a key; send each key once").violation)


class Repeating(dict[str, Any]):
    """An object that repeats a key."""

    pairs: list[tuple[str, Any]]


def _keep_copies(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        result = Repeating(result)
        result.pairs = pairs
    return result


def _refuse_copies(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(result := dict(pairs)) < len(pairs):
        raise RepeatedKey
    return result


def _integer(digits: str) -> int | Decimal:
    # int() is quadratic, and Python refuses long input for that reason.
    return int(digits) if len(digits) < 600 else Decimal(digits)


# These decide. jiter and orjson are tried first for their speed, and only their acceptance is trusted.
_LAST_COPY = json.JSONDecoder(parse_int=_integer)
_EVERY_COPY = json.JSONDecoder(parse_int=_integer, object_pairs_hook=_keep_copies)
_ONE_COPY = json.JSONDecoder(parse_int=_integer, object_pairs_hook=_refuse_copies)
_WITH_CONTROLS = json.JSONDecoder(parse_int=_integer, strict=False)


def load(source: str | bytes) -> Any:
    try:
        return jiter.from_json(source.encode() if isinstance(source, str) else source, cache_mode="keys")
    except ValueError:
        return _within_depth(_decode(source, _LAST_COPY))


def load_body(data: bytes) -> Any:
    """As `load`, in the charset that the bytes show."""
    decoded = decode_text(data, choose_codec(data, None))
    return load(data if decoded.is_bare_utf_8 else decoded.text)


def load_unambiguous(source: str | bytes) -> Any:
    """Raises `RepeatedKey`."""
    try:
        data = source.encode() if isinstance(source, str) else source
        return jiter.from_json(data, catch_duplicate_keys=True, cache_mode="keys")
    except ValueError:
        return _within_depth(_decode(source, _ONE_COPY))


def load_every_copy(source: str | bytes) -> Any:
    """For a document, whose own walk checks the depth. `members` gives the copies of a repeated key."""
    if len(source) <= LARGE:
        try:
            data = source.encode() if isinstance(source, str) else source
            return jiter.from_json(data, catch_duplicate_keys=True, cache_mode="keys")
        except ValueError:
            pass
    return _decode(source, _EVERY_COPY)


def load_strict(source: str | bytes) -> Any:
    """Only what every reader takes alike: no NaN, lone surrogate or repeated key. All else raises `ValueError`."""
    orjson.loads(source)
    try:
        return load_unambiguous(source)
    except Refused as refusal:
        raise ValueError(refusal.violation.message) from None


def salvage(source: bytes) -> Any:
    """What can be made of a message that was refused, to find whom to answer, or None. Never for a verdict."""
    try:
        return _decode(source, _WITH_CONTROLS)
    except (ValueError, TooDeep):
        return None


def is_json(source: str | bytes) -> bool:
    """Also true of JSON that is too deep, which is then refused where it is loaded."""
    try:
        orjson.loads(source)
    except ValueError:
        try:
            _decode(source, _LAST_COPY)
        except ValueError:
            return False
        except TooDeep:
            pass
    return True


def value_at(text: str, start: int) -> tuple[Any, int]:
    """The value that starts there in a text that has been loaded, and where it ends."""
    return _LAST_COPY.raw_decode(text, start)


def unambiguous_at(text: str) -> tuple[Any, int]:
    """The value that a text starts with, and where it ends. Raises `RepeatedKey`. The caller checks the depth."""
    try:
        return _ONE_COPY.raw_decode(text)
    except RecursionError:
        raise TooDeep from None


def breaks_within(start: str) -> bool:
    """Whether the start of a long text already shows that it is not JSON."""
    try:
        _decode(start, _LAST_COPY)
    except json.JSONDecodeError as error:
        return error.pos < len(start) // 2 and not error.msg.startswith("Unterminated")
    return False


def members(node: Mapping[Any, Any]) -> Iterable[tuple[Any, Any]]:
    """An object's keys and values, with every copy that was kept."""
    return node.pairs if isinstance(node, Repeating) else node.items()


def _decode(source: str | bytes, decoder: json.JSONDecoder) -> Any:
    try:
        return decoder.decode(source if isinstance(source, str) else source.decode(errors="surrogateescape"))
    except RecursionError:
        raise TooDeep from None


def _within_depth(value: Any) -> Any:
    level = [value]
    for _ in range(limits.MAX_DEPTH + 1):
        if not (level := [node for node in level if type(node) is dict or type(node) is list]):
            return value
        level = [item for node in level for item in (node.values() if type(node) is dict else node)]
    raise TooDeep
