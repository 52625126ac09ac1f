"""Runs detectors over UTF-8 bytes: triggers choose the lines, RE2 finds the matches, validators confirm them."""

import threading
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from operator import neg
from pathlib import Path
from typing import NamedTuple

from exeat.scan import (
    assignments,
    identifiers,
    key_lines,
    nesting,
    phones,
    pieces,
    pii,
    secrets,
    surroundings,
    tables,
    vendors,
    wrapped,
)
from exeat.scan.blocks import Field, Opener, Reader
from exeat.scan.categories import SECRETS
from exeat.scan.cues import Vocabulary
from exeat.scan.detector import NEAR, Candidate, Detector, Hit, Span
from exeat.scan.fold import DISGUISE_BYTES, DISGUISE_SIGN, LONE_CHARACTER, fold
from exeat.scan.re2_patterns import compile_re2
from exeat.scan.replace import REPLACED
from exeat.scan.secret_names import LONGEST_NAME, Rule, rules_for
from exeat.scan.triggers import Triggers, build_triggers
from exeat.scan.views import Folded, View, Written

# Of two findings with the same span, the one whose detector comes first names the category.
_FINDING = (
    *vendors.DETECTORS,
    *secrets.DETECTORS,
    *assignments.DETECTORS,
    *surroundings.DETECTORS,
    *nesting.DETECTORS,
    *identifiers.DETECTORS,
    *pii.DETECTORS,
    *phones.DETECTORS,
    *wrapped.OPENERS,
)
# These find nothing themselves, but the lines that may open a block.
_OPENING = (key_lines.OPENING, nesting.NAMED, nesting.SECRET, tables.HEADER)
BUILT_IN = (*_FINDING, *_OPENING)
LAST_RANK = len(BUILT_IN)
_HEADER = BUILT_IN.index(tables.HEADER)
_CUED = frozenset(rank for rank, detector in enumerate(BUILT_IN) if detector.cues)
_KEY_RANK = len(vendors.DETECTORS)
_DISGUISE = compile_re2(DISGUISE_BYTES, latin1=True)
_LONE_CHARACTER = compile_re2(LONE_CHARACTER, latin1=True)
_BLOCK = 65536
_PAGE = 1024
"""Of a long paragraph, only the parts of this size that hold a context word are read line by line."""
_JOINED = 240
"""Reading the lines between two signs this near costs less than reading two runs."""
_WRAPPING_DEPTH = 2
_LONGEST_REREAD = 200


class _Shared(NamedTuple):
    triggers: Triggers
    ranks: list[list[int]]
    """For each trigger, the detectors that have it."""


_shared: dict[str, _Shared] = {}
_building = threading.Lock()


def _shared_triggers(engine: str, cache_dir: Path | None) -> _Shared:
    """One database serves every configuration, so a policy reload compiles nothing."""
    with _building:
        if engine not in _shared:
            signs, ranks = [DISGUISE_SIGN, *pieces.SIGNS], defaultdict(list)
            for rank, detector in enumerate(BUILT_IN):
                signs += detector.signs
                for trigger in detector.triggers:
                    ranks[trigger].append(rank)
            triggers = build_triggers(engine, list(dict.fromkeys(signs)), list(ranks), cache_dir)
            _shared[engine] = _Shared(triggers, list(ranks.values()))
        return _shared[engine]


def _line_end(data: bytes, position: int, limit: int) -> int:
    return data.find(b"\n", position, limit) + 1 or limit


def _line_start(data: bytes, position: int, limit: int) -> int:
    return data.rfind(b"\n", limit, max(position, limit)) + 1 or limit


def _runs(data: bytes, ends: list[int], base: int, start: int, stop: int, reach: int) -> list[Span]:
    """The runs of whole lines that hold one of the sorted `ends`, or begin within `reach` after one."""
    runs: list[Span] = []
    index = 0
    while index < len(ends):
        first, end = _line_start(data, base + ends[index] - 2, start), ends[index]
        while (following := bisect_right(ends, end + _JOINED, index)) > index:
            index, end = following, ends[following - 1]
        if runs and first <= runs[-1][1]:
            first = runs.pop()[0]
        runs.append((first, _line_end(data, max(start, base + end + reach - 1), stop)))
    return runs


def _signed_lines(triggers: Triggers, view: View, start: int, end: int, disguised: list[Span]) -> Iterator[Span]:
    """The lines that are worth the triggers. Adds those with a disguise to `disguised`."""
    data, known = view.data, view.signs if isinstance(view, Written) else None
    while start < end:
        stop = _line_end(data, start + _BLOCK, end)
        context = view.before(start) if start or view.lead else b""
        signs = known if known and not context and stop == end else triggers.signs(context + data[start:stop])
        if signs is None:
            yield start, stop
            if _DISGUISE.search(data, max(0, start - NEAR), stop):
                disguised.append((start, stop))
        elif signs:
            base = start - len(context)
            signs = sorted(signs)
            if disguises := bisect_left(signs, 0):
                disguised += _runs(data, list(map(neg, signs[disguises - 1 :: -1])), base, start, stop, NEAR + 1)
            if disguises < len(signs):
                yield from _runs(data, signs[disguises:], base, start, stop, 0)
        start = stop


def _is_coloured(data: bytes) -> bool:
    """One byte is found many times as fast as two."""
    return b"\x1b" in data and b"\x1b[" in data


def _value_span(detector: Detector, spans: Sequence[Span]) -> Span:
    for group in detector.value_groups:
        if spans[group][0] >= 0:
            break
    return spans[group]


def _passes_gates(detector: Detector, view: View, start: int, end: int) -> bool:
    """A line may have been read for another detector's sake, or not, depending on how a stream was cut."""
    line = (
        view.before(start).rpartition(b"\n")[2]
        + view.data[start : end + (view.data[end - 1] != 10)]
        + b"\n" * (end == len(view.data))
    )
    return detector.gate(line, 0, len(line))[0][0] >= 0


class Search:
    def __init__(
        self,
        categories: frozenset[str],
        custom: Sequence[Detector],
        engine: str,
        cache_dir: Path | None,
        depth: int = _WRAPPING_DEPTH,
    ) -> None:
        hidden = categories.intersection(SECRETS) if depth else None
        self._inner = Search(hidden, (), engine, cache_dir, depth - 1) if hidden else None
        self._categories = categories
        chosen = {
            rank: detector
            for rank, detector in enumerate(BUILT_IN)
            if not categories.isdisjoint(detector.categories) or (hidden and detector in wrapped.OPENERS)
        }
        self.built_in = [detector for rank, detector in chosen.items() if rank < len(_FINDING)]
        self._cues = frozenset(each.cues[0] for each in self.built_in if each.cues)
        self._vocabulary = Vocabulary(dict.fromkeys(cue for each in self.built_in for cue in each.cues))
        self._custom = custom
        self._wanted = frozenset(chosen)
        self._finding = frozenset(rank for rank in self._wanted if rank < len(_FINDING))
        self._opening = frozenset(rank for rank in self._wanted if rank >= len(_FINDING))
        self._cued = self._finding & _CUED
        self.has_blocks = bool(self._opening)
        self._triggers: Triggers | None
        self._triggers, self._ranks = _shared_triggers(engine, cache_dir) if chosen else (None, [])
        self.lead = lru_cache(maxsize=4096)(self._lead)

    @cached_property
    def _openers(self) -> dict[Detector, Opener]:
        return {
            key_lines.OPENING: key_lines.open_key,
            nesting.NAMED: nesting.open_named,
            nesting.SECRET: nesting.open_secret,
            tables.HEADER: partial(tables.open_table, lambda name: bool(self.lead(name[-LONGEST_NAME:]))),
        }

    def rules_for(self, name: str) -> list[Rule]:
        return [rule for rule in rules_for(name[-LONGEST_NAME:]) if rule.category in self._categories]

    def _lead(self, name: str) -> bytes:
        """A JSON key or a header as text to put before its value, if any detector would care."""
        is_telling = self.rules_for(name) or any(cue.names(name) for cue in self._cues)
        return f'{name}": "'.encode(errors="surrogatepass") if is_telling else b""

    def whole(self, name: str, data: bytes) -> list[Hit]:
        """All of `data` as the secret that its name says it is."""
        value = data.decode("latin-1")
        rules = [] if REPLACED.search(value) else self.rules_for(name)
        return [Hit(0, len(data), LAST_RANK, rule.category, data) for rule in rules if rule.test(value)][:1]

    def signs(self, data: bytes) -> list[int] | None:
        """Where the signs of built-in detectors and of disguises end. None if one could be anywhere."""
        if self._has_unsigned_disguise(data, 0):
            return None
        if self._triggers is None:
            return []
        signs = self._triggers.signs(data)
        is_clean = signs is None and not self._fired(self._triggers, data, self._wanted) and not _DISGUISE.search(data)
        return [] if is_clean else signs

    def _has_unsigned_disguise(self, data: bytes, start: int) -> bool:
        """A user's pattern may want even a single character."""
        if self._triggers is None:
            return bool(_DISGUISE.search(data, start))
        return bool(self._custom and _LONE_CHARACTER.search(data + b"\n"))

    def hits(
        self, data: bytes, start: int = 0, lead: bytes = b"", signs: Sequence[int] | None = None, *, blocks: bool = True
    ) -> list[Hit]:
        """Everything confirmed in `data[start:]`, overlaps included, in no order. `signs` spares the first pass."""
        if signs is None and self._triggers and not (start or lead or self._custom) and len(data) <= _BLOCK:
            signs = self._triggers.signs(data)
            if signs == []:
                return []
        hits = self._search(Written(data, start, lead, signs), self._wanted if blocks else self._finding)
        if not hits or not (openings := self._openings(data, hits)):
            return hits
        reader = Reader()
        found = [hit for hit in hits if hit.category]
        for field in reader.read(data, start, openings) + reader.close():
            found += (
                hit._replace(start=field.line.offset + hit.start, end=field.line.offset + hit.end)
                for hit in self.judge(field)
            )
        return found

    def openings(self, data: bytes) -> dict[int, list[Opener]]:
        """For a stream, which has its own reader of blocks."""
        view = Written(data, 0, b"")
        return self._openings(
            data, [*self._search(view, self._opening), *self._headers(view, 0, len(data), self._is_telling)]
        )

    def _openings(self, data: bytes, hits: list[Hit]) -> dict[int, list[Opener]]:
        lines: dict[int, list[Opener]] = defaultdict(list)
        start = end = 0
        for position, rank in sorted((hit.end - 1, hit.rank) for hit in hits if not hit.category):
            if position >= end:
                start, end = _line_start(data, position, end), _line_end(data, position, len(data))
            if (opener := self._openers[BUILT_IN[rank]]) not in lines[start]:
                lines[start].append(opener)
        return lines

    def judge(self, field: Field) -> list[Hit]:
        """The hits count their bytes from the start of the field's line."""
        value = field.line.text[field.start : field.end]
        data = value.encode("latin-1")
        if not data or (field.category and (field.category not in self._categories or REPLACED.search(value))):
            return []
        if field.category:
            hits = [
                Hit(
                    0,
                    len(data),
                    _KEY_RANK if field.category in key_lines.CATEGORIES else LAST_RANK,
                    field.category,
                    data,
                )
            ]
        else:
            hits = self.whole(field.name, data)
            if not self.rules_for(field.name):
                hits = self._search(Written(data, 0, self.lead(field.name[-LONGEST_NAME:])), self._cued)
        return [
            Hit(*field.line.original(field.start + hit.start, field.start + hit.end), hit.rank, hit.category, hit.value)
            for hit in hits
        ]

    def _search(self, written: Written, wanted: frozenset[int]) -> list[Hit]:
        data, start = written.data, written.start
        own = self._custom if wanted is self._wanted or wanted is self._finding else ()
        multiline: set[int] = set()
        stretches: list[Span] = []
        hits = self._search_lines(written, start, len(data), wanted, multiline, stretches)
        if self._has_unsigned_disguise(data, start):
            stretches = [(start, len(data))]
        if multiline or own:
            hits += self._search_whole(written, multiline, own)
        if not stretches or not (own or multiline or self._reveals(written, stretches)):
            return hits

        folded = Folded(written, stretches)
        revealed: list[Hit] = []
        for first, last in folded.stretches:
            revealed += self._search_lines(folded, first, last, wanted, multiline, [])
        revealed += self._search_whole(folded, multiline, own)
        if _HEADER in wanted and _is_coloured(data):
            revealed += (hit for span in folded.coloured() for hit in self._headers(folded, *span, self._is_telling))
        if not revealed:
            return hits
        # Folded, `user:p%2Fss@example.com` seems to end in an address. There the written reading is right.
        at_signs = {hit.end for hit in hits if data[hit.end : hit.end + 1] == b"@" and hit.category in SECRETS}
        revealed = [hit for hit in revealed if hit.category != "email" or data.find(b"@", *hit[:2]) not in at_signs]
        # In `%20ann@example.com` the written reading starts at `20`. The folded one is right.
        ends = {hit.end for hit in revealed if hit.category}
        return revealed + [
            hit for hit in hits if not (hit.category and hit.end in ends and folded.splits_a_disguise(hit.start))
        ]

    def _reveals(self, written: Written, stretches: list[Span]) -> bool:
        """Most disguises hide nothing. One pass over them all says so."""
        if self._triggers is None or _is_coloured(written.data):
            return True
        joined = b"".join(written.data[start:end] for start, end in stretches)
        signs = self._triggers.signs(fold(written.before(stretches[0][0]) + joined))
        return signs is None or max(signs, default=0) > 0

    def _search_lines(
        self,
        view: View,
        start: int,
        end: int,
        wanted: frozenset[int],
        multiline: set[int],
        stretches: list[Span],
    ) -> list[Hit]:
        """Also notes which detectors that cross lines must read the whole text, and where disguises are."""
        hits: list[Hit] = []
        data = view.data
        if self._triggers is None:
            return hits
        headed = view.start
        for begin, stop in _signed_lines(self._triggers, view, start, end, stretches):
            lines = data[begin:stop]
            context = b"\n" if begin and data[begin - 1] == 10 else view.before(begin)
            if not (fired := self._fired(self._triggers, context + lines, wanted)):
                continue
            if fired.pop(_HEADER, None) is not None:
                hits += self._headers(view.written, *view.original(begin, stop), tables.names_a_secret)
            if not _CUED.isdisjoint(fired):
                # A word reaches over one empty line at most.
                near = b"\n".join(view.before(begin).split(b"\n")[-3:]) + lines
                present = self._vocabulary.occurring(near)
                if _HEADER in wanted:
                    # A header explains the values as far as the next empty line, so it is looked for from them.
                    above = data.rfind(b"\n\n", headed, begin) + 1 or headed
                    if present or above < stop - len(near):
                        hits += self._cued_headers(view, above, stop)
                    headed = stop
            for rank, offset in fired.items():
                if rank in _CUED and present.isdisjoint(BUILT_IN[rank].cues):
                    continue
                if BUILT_IN[rank].multiline:
                    multiline.add(rank)
                else:
                    first = _line_start(data, begin + offset - len(context) - 2, begin)
                    hits += self._confirmed(rank, view, first, stop)
        return hits

    def _fired(self, triggers: Triggers, data: bytes, wanted: frozenset[int]) -> dict[int, int]:
        """For each detector with a trigger that matches, an offset no later than the end of the first match."""
        fired: dict[int, int] = {}
        for trigger, offset in triggers.fired(data).items():
            for rank in self._ranks[trigger]:
                if rank in wanted and offset < fired.get(rank, offset + 1):
                    fired[rank] = offset
        return fired

    def _has_cue(self, text: bytes) -> bool:
        return not self._cues.isdisjoint(self._vocabulary.occurring(text))

    def _is_telling(self, line: bytes) -> bool:
        return self._has_cue(line) or tables.names_a_secret(line)

    def _cued_headers(self, view: View, start: int, end: int) -> Iterator[Hit]:
        while start < end:
            stop = _line_end(view.data, start + _PAGE, end)
            if self._has_cue(view.data[start:stop]):
                yield from self._headers(view.written, *view.original(start, stop), self._has_cue)
            start = stop

    def _headers(self, view: View, start: int, end: int, is_telling: Callable[[bytes], bool]) -> list[Hit]:
        lines = tables.possible_headers(view.data, start, end) if _HEADER in self._wanted else ()
        return [
            Hit(*view.original(last - 1, last), _HEADER, "", b"")
            for first, last in lines
            if is_telling(view.data[first:last])
        ]

    def _search_whole(self, view: View, multiline: set[int], custom: Sequence[Detector]) -> list[Hit]:
        hits: list[Hit] = []
        for rank in multiline:
            if isinstance(view, Written) or BUILT_IN[rank] not in wrapped.OPENERS:
                hits += self._confirmed(rank, view, view.start, len(view.data))
        # A user's own name for a value wins over ours.
        for rank, detector in enumerate(custom, -len(custom)):
            for match in detector.regex.finditer(view.data, view.start):
                start, end = _value_span(detector, [*map(match.span, range(detector.regex.groups + 1))])
                if start < end and view.is_new(*match.span()):
                    hits.append(Hit(*view.original(start, end), rank, detector.categories[0], view.data[start:end]))
        return hits

    def _confirmed(self, rank: int, view: View, position: int, end: int) -> list[Hit]:
        detector, data = BUILT_IN[rank], view.data
        search, rest = detector.search, detector.groups.get("rest", 0)
        hits: list[Hit] = []
        while position < end and (whole := (spans := search(data, position, end))[0])[0] >= 0:
            position = spans[rest][0] if rest and spans[rest][0] >= 0 else whole[1]
            if not view.is_new(*whole):
                continue
            start, stop = _value_span(detector, spans)
            if rank >= len(_FINDING):
                hits.append(Hit(*view.original(stop - 1, stop), rank, "", b""))
            elif detector in wrapped.OPENERS:
                for category, (first, last), value in self._unwrapped(detector, data[start:stop]):
                    hits.append(Hit(*view.original(start + first, start + last), rank, category, value))
            elif found := self._validated(rank, view, spans, start, stop):
                hits += found
            elif detector.classify and whole[0] < start and position - start < _LONGEST_REREAD:
                # What a name turned out not to explain may hold another name, as in `"key": "password=…"`.
                position = min(position, start)
        return hits

    def _validated(self, rank: int, view: View, matched: list[Span], start: int, stop: int) -> list[Hit]:
        detector, data = BUILT_IN[rank], view.data
        value, after = data[start:stop].decode("latin-1"), data[stop : stop + 1].decode("latin-1")
        context = view.before(start).decode("latin-1")
        found = Candidate(value, context, after, start - matched[0][0], data, matched, detector.groups)
        if detector.accept and not detector.accept(found):
            return []
        spans: dict[Span, str] = {}
        if detector.classify:
            for category, span in detector.classify(found):
                if category in self._categories:
                    spans.setdefault(span, category)
        else:
            for span in detector.locate(found) if detector.locate else ((0, stop - start),):
                spans[span] = detector.categories[0]
        if not spans or (detector.gates and not _passes_gates(detector, view, start, matched[0][1])):
            return []
        hits = []
        for (first, last), category in spans.items():
            begin, end = start + first, start + last
            inside_a_word = data[end - 1 : end + 1].isalnum() and end < len(data)
            if not inside_a_word and (detector.multiline or not REPLACED.search(value, first, last)):
                hits.append(Hit(*view.original(begin, end), rank, category, data[begin:end]))
        return hits

    def _unwrapped(self, detector: Detector, run: bytes) -> Iterator[tuple[str, Span, bytes]]:
        for opened in wrapped.OPENERS[detector](run):
            hits = sorted(self._inner.hits(opened.data)) if self._inner else []
            if hits:
                span = opened.cover(run, hits[0].start)
                # Each is reported, so that an exemption for one does not let the others through.
                yield from ((hit.category, span, hit.value) for hit in hits)
                return
