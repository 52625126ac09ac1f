"""The scanner: one configuration's detectors, exemptions and model behind `find`."""

import logging
import re
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, partial
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any, NamedTuple

import re2

from exeat.errors import SetupError
from exeat.scan import key_lines, pieces
from exeat.scan.categories import BY_MODEL, LINK_SIGNATURE, NER, PII, SECRETS, expand, level_of
from exeat.scan.detector import CONTEXT, Detector, Hit
from exeat.scan.ner import Recogniser, recogniser_for
from exeat.scan.prefix import Automaton
from exeat.scan.re2_patterns import compile_re2
from exeat.scan.replace import REPLACED, marker_pattern
from exeat.scan.search import LAST_RANK, Search
from exeat.scan.secret_names import LONGEST_NAME
from exeat.scan.syntax import is_anchored, parse
from exeat.scan.triggers import chosen_engine
from exeat.scan.values import Finding, ScanConfig
from exeat.scan.views import count_characters
from exeat.scan.window import Window
from exeat.scan.wrapped import OPENERS, OUTLINE

_BATCH = 64
_LARGE_PIECE = 4096
_GLUED = re.compile(rb"[A-Za-z0-9](?:[.-]|::)?\Z")
_LONGEST_CHAIN = 4


class _Signed(NamedTuple):
    """A text that has had its first pass."""

    data: bytes
    signs: list[int]


def _text_of(ends: list[int], sign: int) -> int:
    return bisect_left(ends, abs(sign))


def _encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def _encode_each(texts: Sequence[str]) -> list[bytes]:
    """One by one, since a single wide character would slow the encoding of them all."""
    try:
        return list(map(str.encode, texts))
    except UnicodeEncodeError:
        return list(map(_encode, texts))


def _compile(pattern: str, what: str) -> Any:
    try:
        return compile_re2(pattern)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error.args[0]
        raise SetupError(f"{what} is not valid RE2 syntax: {cause}") from None


class Scanner:
    """Safe to use from several threads at once. Findings are in order and never overlap."""

    def __init__(self, config: ScanConfig, cache_dir: Path | None = None) -> None:
        if unknown := config.categories.difference(PII, NER, SECRETS):
            raise SetupError(f"there is no category named {', '.join(sorted(unknown))}")
        self._config = config
        self._categories = expand(config.categories) | ({LINK_SIGNATURE} if config.link_signatures else set())
        self._custom = [Detector(each.name, each.pattern, trigger="") for each in config.patterns]
        self._custom_regexes = [_compile(each.pattern, f"the pattern {each.name!r}") for each in config.patterns]
        self._anchored = any(is_anchored(parse(each.pattern)) for each in config.patterns)
        self._exempt_values = frozenset(map(_encode, config.exempt_values))
        self._exempt_patterns = [_compile(pattern, "an exempt pattern") for pattern in config.exempt_patterns]
        self._search = Search(self._categories, self._custom, chosen_engine(), cache_dir)
        self._built_in = Search(self._categories, (), chosen_engine(), cache_dir)
        self._secrets = Search(self._categories.intersection(SECRETS), (), chosen_engine(), cache_dir)
        self._recogniser = self._load_recogniser()
        self.slow = self._recogniser is not None
        """Whether a model runs, so that scanning belongs off the event loop."""
        # Built-in detectors know to leave replacements alone. Users' patterns do not.
        names = [*self._categories, *(each.name for each in config.patterns)]
        self._markers = [marker_pattern(names)] if config.patterns else []

    def _load_recogniser(self) -> Recogniser | None:
        if (ner := self._config.ner) is None:
            return None
        try:
            recogniser = recogniser_for(ner.model)
        except SetupError as error:
            if not ner.fallback:
                raise
            logging.getLogger(__name__).warning("names and places will not be detected: %s", error)
            return None
        return None if self._categories.isdisjoint(BY_MODEL) else recogniser

    def find(self, text: str, key: str | None = None) -> list[Finding]:
        """`key` is the JSON key or field name that the text stands under."""
        return self._find(text, "", key)

    def find_many(self, texts: Sequence[str], keys: Sequence[str | None]) -> dict[int, list[Finding]]:
        """The findings of each text that has any, by index."""
        telling = {key for key in set(keys) if key and self._search.lead(key[-LONGEST_NAME:])}
        doubtful = self._doubtful(texts)
        if telling:
            doubtful |= {index: None for index, key in enumerate(keys) if key in telling}
        if not doubtful:
            return {}
        findings = {}
        for index in sorted(doubtful):
            if found := self._find(texts[index], "", keys[index], doubtful[index]):
                findings[index] = found
        for index in doubtful if self._config.joins_key_lines else ():
            self._add_across(texts, keys, index, findings)
        return findings

    def _add_across(
        self, texts: Sequence[str], keys: Sequence[str | None], source: int, findings: dict[int, list[Finding]]
    ) -> None:
        for index, line in pieces.across(texts, keys, source):
            if line.category in self._categories and not self._is_exempt(_encode(texts[index][line.start : line.end])):
                others = [each for each in findings.get(index, ()) if each.end <= line.start or each.start >= line.end]
                findings[index] = sorted([*others, line], key=lambda each: each.start)

    def find_secrets(self, data: bytes) -> list[Finding]:
        """Searches bytes that need not be text for the built-in secrets. Offsets count bytes."""
        return [self._finding(hit, hit.start, hit.end) for hit in self._resolve(self._secrets.hits(data))]

    def exempts(self, value: str) -> bool:
        return self._is_exempt(_encode(value))

    def window(self, key: str | None = None) -> Window:
        return Window(
            self._automaton,
            lambda text, context, hits: self._find(text, context, key, in_blocks=hits),
            self._search if self._search.has_blocks else None,
            by_sentence=self.slow,
            whole=bool(key and self._search.rules_for(key)),
        )

    @cached_property
    def _automaton(self) -> Automaton:
        detectors = self._search.built_in
        loose = dict.fromkeys(each.pattern for each in detectors if each not in OPENERS)
        outlines = (OUTLINE,) if any(each in OPENERS for each in detectors) else ()
        return _automaton_for((*(each.pattern for each in self._custom), *outlines), (*loose, *self._markers))

    def _doubtful(self, texts: Sequence[str]) -> dict[int, _Signed | None]:
        """The texts that need a search of their own. Small ones are ruled out together, in one pass."""
        doubtful: dict[int, _Signed | None] = {}
        for first in range(0, len(texts), _BATCH):
            batch = texts[first : first + _BATCH]
            small: Sequence[int] = range(first, first + len(batch))
            if max(map(len, batch)) > _LARGE_PIECE:
                doubtful |= {index: None for index in small if len(texts[index]) > _LARGE_PIECE}
                small = [index for index in small if len(texts[index]) <= _LARGE_PIECE]
                batch = [texts[index] for index in small]
            encoded = _encode_each(batch)
            data = b"\n".join(encoded)
            signs = None if self.slow or self._anchored else self._search.signs(data)
            if signs is None or (self._custom and any(regex.search(data) for regex in self._custom_regexes)):
                doubtful |= dict.fromkeys(small)
            elif signs:
                # A sign ends inside its text, or with the line end that follows it.
                ends = list(accumulate([len(each) + 1 for each in encoded]))
                for number, own in groupby(sorted(signs, key=abs), partial(_text_of, ends)):
                    start = ends[number] - len(encoded[number]) - 1
                    doubtful[small[number]] = _Signed(
                        encoded[number], [sign - start if sign > 0 else sign + start for sign in own]
                    )
        return doubtful

    def _find(
        self,
        text: str,
        context: str,
        key: str | None,
        signed: _Signed | None = None,
        in_blocks: list[Hit] | None = None,
    ) -> list[Finding]:
        """A stream reads blocks as they arrive, and passes what it found `in_blocks`, in characters of `text`."""
        prefix = _encode(context) if context else b""
        data, signs = signed or (prefix + _encode(text), None)
        start = len(prefix)
        lead = self._search.lead(key[-LONGEST_NAME:]) if key else b""
        hits = self._search.hits(data, start, lead, signs, blocks=in_blocks is None)
        if in_blocks:
            hits += _in_bytes(in_blocks, text, start)
        if key and lead:
            hits += self._search.whole(key, data)
        if self._recogniser:
            hits += self._recognised(self._recogniser, text, start)
        if not hits:
            return []
        if self._markers:
            hits = self._outside_markers(hits, data, start)
        findings = []
        byte, character = start, 0
        for hit in self._with_glued(self._resolve(hits), data, start, lead):
            first = character + count_characters(data[byte : hit.start])
            byte, character = hit.end, first + count_characters(data[hit.start : hit.end])
            findings.append(self._finding(hit, first, character))
        return findings

    def _recognised(self, recogniser: Recogniser, text: str, byte: int) -> Iterator[Hit]:
        threshold = self._config.ner.threshold if self._config.ner else 0
        # The model would take earlier replacements for names, or join them to real ones.
        readable = REPLACED.sub(lambda marker: "\n" * len(marker[0]), text)
        hits = [
            Hit(start, end, LAST_RANK + 1 + BY_MODEL.index(category), category, _encode(text[start:end]))
            for start, end, category in recogniser.find(readable, self._categories, threshold)
        ]
        return _in_bytes(hits, text, byte)

    def _outside_markers(self, hits: list[Hit], data: bytes, start: int) -> list[Hit]:
        spans = [match.span() for match in compile_re2(self._markers[0]).finditer(data, start)]

        def inside(hit: Hit) -> bool:
            index = bisect_right(spans, (hit.start, len(data)))
            return index > 0 and spans[index - 1][1] >= hit.end

        return [hit for hit in hits if not inside(hit)]

    def _with_glued(self, hits: list[Hit], data: bytes, floor: int, lead: bytes) -> Iterator[Hit]:
        """Adds values that run straight into a finding. Replacing that finding would bring them to light."""
        for hit in hits:
            chain = [hit]
            while len(chain) < _LONGEST_CHAIN and _GLUED.search(
                data[max(floor, chain[-1].start - 3) : chain[-1].start]
            ):
                base, end = max(0, floor - CONTEXT), chain[-1].start
                found = self._built_in.hits(data[base:end], floor - base, b"" if base else lead, blocks=False)
                before = self._resolve([each for each in found if base + each.end >= end - 1])
                if not before:
                    break
                chain += (each._replace(start=base + each.start, end=base + each.end) for each in reversed(before))
            yield from reversed(chain)
            floor = hit.end

    def _is_exempt(self, value: bytes) -> bool:
        if value in self._exempt_values:
            return True
        return bool(self._exempt_patterns) and any(regex.fullmatch(value) for regex in self._exempt_patterns)

    def _resolve(self, hits: list[Hit]) -> list[Hit]:
        """Overlapping hits become one, so that no part of either is left. The longest names it."""
        merged: list[Hit] = []
        best = (0, 0)
        exempt: dict[str, int] = {}
        # A key's lines are exempt with it.
        for hit in sorted(hits, key=lambda hit: (hit.start, -hit.end, hit.rank, hit.category)):
            if self._is_exempt(hit.value):
                exempt[hit.category] = max(hit.end, exempt.get(hit.category, 0))
                continue
            if hit.category in key_lines.CATEGORIES and hit.end <= exempt.get(hit.category, 0):
                continue
            weight = (hit.end - hit.start, -hit.rank)
            if merged and hit.start < merged[-1].end:
                last = merged[-1]
                merged[-1] = (hit if weight > best else last)._replace(start=last.start, end=max(last.end, hit.end))
                best = max(best, weight)
            else:
                merged.append(hit)
                best = weight
        return merged

    def _finding(self, hit: Hit, start: int, end: int) -> Finding:
        level = self._config.patterns[hit.rank].level if hit.rank < 0 else level_of(hit.category)
        return Finding(hit.category, start, end, level)


def _in_bytes(hits: list[Hit], text: str, byte: int) -> Iterator[Hit]:
    character = 0
    for hit in sorted(hits):
        byte, character = byte + len(_encode(text[character : hit.start])), hit.start
        yield hit._replace(start=byte, end=byte + len(_encode(text[hit.start : hit.end])))


_automaton_for = lru_cache(maxsize=32)(Automaton)
_building = threading.Lock()


@lru_cache(maxsize=128)
def _cached_scanner(config: ScanConfig, cache_dir: Path | None, _engine: str) -> Scanner:
    with _building:
        return Scanner(config, cache_dir)


def scanner_for(config: ScanConfig, cache_dir: Path | None = None) -> Scanner:
    """Raises SetupError for a bad pattern, or for a missing NER model unless the fallback is allowed."""
    return _cached_scanner(config, cache_dir, chosen_engine())
