"""Finds values that already have a pseudonym where no detector would, and says where they may be replaced."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice

from exeat.apis import Role
from exeat.formats import JsonPath, Piece
from exeat.formats.json_history import PartedPieces
from exeat.formats.json_parts import Part, Parted, Run
from exeat.formats.pieces import texts_of
from exeat.redact.history import grow, shifted, under_keys
from exeat.scan import Finding, level_of

_MIN_LENGTH = 6
"""Shorter values turn up in ordinary text by chance."""
_FEW = 100
"""Up to here, one search for each value is quicker than splitting the text into words."""
_MAX_AGENTS = 256
_MAX_VERSIONS = 32
_WORD = re.compile(r"[A-Za-z0-9]++")

type _Spans = Sequence[tuple[int, tuple[int, int]]]
"""Each with the index of its piece."""


class Literals:
    """Finds any of some strings, unless a letter or digit is glued to it. Time is linear however many they are."""

    def __init__(self, values: Iterable[str], earlier: "Literals | None" = None) -> None:
        """A part that `earlier` has searched is searched again only if it holds a value that is new."""
        self._values = {value for value in values if len(value) >= _MIN_LENGTH}
        self._version = object()
        self._added_since = self._added_to(earlier) if earlier else {}
        self._searched: list[str] = []
        self._by_first_word: dict[str, set[tuple[int, int]]] = defaultdict(set)
        for value in self._values:
            if len(self._values) > _FEW and (word := _WORD.search(value)):
                self._by_first_word[word[0]].add((word.start(), len(value)))
                for letter in "nrt" if word.start() == 0 else "":  # Of an escape that stands before it.
                    self._by_first_word[letter + word[0]].add((-1, len(value)))
            else:
                self._searched.append(value)

    def _added_to(self, earlier: "Literals") -> dict[object, set[str]]:
        if not earlier._values <= self._values or (len(earlier._values) > _FEW) != (len(self._values) > _FEW):
            return {}
        added = self._values - earlier._values
        steps = islice({earlier._version: set(), **earlier._added_since}.items(), _MAX_VERSIONS)
        return {version: before | added for version, before in steps if len(before) + len(added) <= _FEW}

    def find_in(self, pieces: Sequence[Piece], slot: str) -> list[tuple[int, int, int]]:
        """As `find`. A part keeps the last result for each `slot`."""
        if not self._values:
            return []
        if type(pieces) is not PartedPieces:
            return list(self.find(texts_of(pieces)))
        found = shifted(pieces.starts, [self._in_run(pieces.body, run, slot) for run in pieces.runs])
        return [(index, start, end) for index, (start, end) in found]

    def _in_run(self, body: Parted, run: Run, slot: str) -> _Spans:
        version, spans = run.facts.get(slot) or (None, ())
        if version is not self._version:
            spans = shifted(run.starts, [self._in_part(body, part, slot) for part in run.parts])
            run.facts[slot] = self._version, spans
        return spans

    def _in_part(self, body: Parted, part: Part, slot: str) -> _Spans:
        version, spans = part.facts.get(slot) or (None, ())
        if version is not self._version:
            texts, added = part.pieces.texts(), self._added_since.get(version)
            if added is None or any(map("\0".join(texts).__contains__, added)):
                before, spans = len(spans), [(index, (start, end)) for index, start, end in self.find(texts)]
                grow(body, part, max(0, len(spans) - before))
            part.facts[slot] = self._version, spans
        return spans

    def find(self, texts: Sequence[str]) -> Iterator[tuple[int, int, int]]:
        """Yields the index of the text, then start and end."""
        if not self._values:
            return
        joined = "\0".join(texts)
        present = [value for value in self._searched if value in joined]
        if not present and not self._by_first_word:
            return
        for index, text in enumerate(texts):
            for start, end in self._spans(text, present):
                if not (_splits_word(text, start) or _splits_word(text, end)):
                    yield index, start, end

    def _spans(self, text: str, present: Sequence[str]) -> Iterator[tuple[int, int]]:
        for value in present:
            start = text.find(value)
            while start >= 0:
                yield start, start + len(value)
                start = text.find(value, start + len(value))
        if self._by_first_word and not self._by_first_word.keys().isdisjoint(_WORD.findall(text)):
            for word in _WORD.finditer(text):
                for offset, length in self._by_first_word.get(word[0], ()):
                    start = word.start() - offset
                    if 0 <= start <= len(text) - length and text[start : start + length] in self._values:
                        yield start, start + length


class LiteralScanner:
    """A scanner for a few given values, each with its category."""

    slow = False

    def __init__(self) -> None:
        self.categories: dict[str, str] = {}
        self._literals: Literals | None = None

    def add(self, value: str, category: str) -> None:
        self.categories[value], self._literals = category, None

    def find_many(self, texts: Sequence[str], keys: Sequence[str | None] = ()) -> dict[int, list[Finding]]:
        self._literals = self._literals or Literals(self.categories)
        found: dict[int, list[Finding]] = {}
        for index, start, end in sorted(self._literals.find(texts)):
            category = self.categories[texts[index][start:end]]
            found.setdefault(index, []).append(Finding(category, start, end, level_of(category)))
        return found

    def find(self, text: str) -> list[Finding]:
        return self.find_many([text]).get(0, [])

    def find_secrets(self, data: bytes) -> list[Finding]:
        return []

    def window(self) -> "_LiteralWindow":
        return _LiteralWindow(self)


class _LiteralWindow:
    """Holds back only an ending that could be the start of a value."""

    def __init__(self, scanner: LiteralScanner) -> None:
        self._scanner, self._held = scanner, ""

    def feed(self, text: str) -> tuple[str, list[Finding]]:
        text = self._held + text
        cut = min((open_start(text, value) for value in self._scanner.categories), default=len(text))
        found = self._scanner.find(text)
        cut = min([cut, *(each.start for each in found if each.start < cut < each.end)])
        self._held = text[cut:]
        return text[:cut], [each for each in found if each.end <= cut]

    def flush(self) -> tuple[str, list[Finding]]:
        text, self._held = self._held, ""
        return text, self._scanner.find(text)


def open_start(text: str, value: str) -> int:
    """Where the text ends in a start of the value, or else its length."""
    at = text.find(value[0], max(0, len(text) - len(value) + 1))
    while at >= 0 and not value.startswith(text[at:]):
        at = text.find(value[0], at + 1)
    return len(text) if at < 0 else at


def _splits_word(text: str, at: int) -> bool:
    pair = text[at - 1 : at + 1]
    follows_escape = text.endswith(("\\n", "\\r", "\\t"), 0, at)
    return at > 0 and len(pair) == 2 and pair.isascii() and pair.isalnum() and not follows_escape


class Known:
    """An agent's pseudonyms, looked up by value."""

    def __init__(self, mapping: Mapping[str, str], earlier: "Known | None" = None) -> None:
        self.mapping = mapping
        pairs = sorted(mapping.items())
        self.size = len(pairs)
        # Sorted, so that every worker picks the same one if a value has two.
        self.pseudonyms = {value: pseudonym for pseudonym, value in pairs}
        self.literals: Literals = Literals(self.pseudonyms, earlier.literals if earlier else None)
        self._others: dict[frozenset[str], Literals] = earlier._others if earlier else {}
        self.categories: dict[str, str] = {}
        """By value, filled in as values turn up."""

    def others(self, values: Iterable[str]) -> Literals:
        """For those that have no pseudonym. The same ones get the same object, whose searches parts remember."""
        unknown = frozenset(value for value in values if value not in self.pseudonyms)
        if (literals := self._others.get(unknown)) is None:
            literals = Literals(unknown)
            if len(self._others) >= _MAX_VERSIONS:
                self._others.clear()
            if len(unknown) <= _FEW:
                self._others[unknown] = literals
        return literals


_cache: dict[int, Known] = {}


def known_for(mapping: Mapping[str, str]) -> Known:
    """Cached while `mapping` is the same object, of the same length."""
    known = _cache.get(id(mapping))
    if known is None or known.size != len(mapping):
        if len(_cache) >= _MAX_AGENTS:
            _cache.clear()
        known = Known(mapping, known)
        if mapping:
            _cache[id(mapping)] = known
    return known


_SPELT = r"(?:[A-Z]?[a-z]{1,20}+|[A-Z]{1,20}+)"
_ONE_WORD = re.compile(rf"{_SPELT}|[0-9]{{1,8}}+")
_TWO_WORDS = re.compile(rf"{_SPELT}[ _.-]?{_SPELT}")
_SETTINGS = frozenset({"model", "type", "service_tier", "reasoning_effort", "tool_choice", "anthropic_version"})
_DECLARATIONS = frozenset(
    {"tools", "functions", "tool_choice", "toolConfig", "tool_config", "response_format", "generationConfig"}
)
_SCHEMA_KEYS = frozenset({"type", "name", "required", "format", "$ref", "allowedFunctionNames"})
_CALLS = frozenset(
    {"function", "custom", "function_call", "functionCall", "function_response", "functionResponse", "toolUse"}
)


def is_word_like(value: str, *, is_secret: bool) -> bool:
    """Whether honest text could hold it. Two words that are no secret are somebody's name."""
    return bool(_ONE_WORD.fullmatch(value) or (is_secret and _TWO_WORDS.fullmatch(value)))


def is_summary(piece: Piece) -> bool:
    """Of reasoning. A stream may have been restored before its last event showed that it was signed."""
    return piece.key == "text" and piece.path[-3:-2] == ("summary",)


def is_open(piece: Piece, role: Role) -> bool:
    """Whether a known value in it may be replaced."""
    return role is not Role.OPAQUE or is_summary(piece)


class Layout:
    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._pieces = pieces

    def allows(self, piece: Piece, role: Role, *, word_like: bool) -> bool:
        if role is Role.TEXT and self._is_structural(piece):
            return False
        if not word_like:
            return True
        # A restored value comes back in what the model itself said, and there only.
        if piece.is_key:
            return False
        if role is Role.TOOL_ARGUMENTS:
            return True
        is_own = any(piece.path[:size] in self._own_turns for size in range(len(piece.path)))
        return is_own and role is Role.TEXT and piece.key not in ("type", "role", "status")

    def _is_structural(self, piece: Piece) -> bool:
        path = piece.path
        if len(path) == 1 and piece.key in _SETTINGS:
            return True
        if path and path[0] in _DECLARATIONS:
            return piece.is_key or piece.key in _SCHEMA_KEYS
        if piece.key == "name":
            return not _CALLS.isdisjoint(path[-2:-1]) or path[:-1] in self._calls
        return piece.key == "type" and piece.text.replace("_", "").isalpha() and piece.text.islower()

    @cached_property
    def _own_turns(self) -> set[JsonPath]:
        return {piece.path[:-1] for piece in self._under("role") if piece.text in ("assistant", "model")}

    @cached_property
    def _calls(self) -> set[JsonPath]:
        return {piece.path[:-1] for piece in self._under("type") if piece.text.endswith(("tool_use", "_call"))}

    def _under(self, key: str) -> Iterator[Piece]:
        return map(self._pieces.__getitem__, under_keys(self._pieces, frozenset({key})))
