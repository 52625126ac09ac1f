"""Runs detectors over UTF-8 bytes: triggers choose the lines, RE2 finds the matches, validators confirm them."""

import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from exeat.scan import assignments, phones, pii, secrets, surroundings, vendors, wrapped
from exeat.scan.categories import SECRETS
from exeat.scan.detector import CONTEXT, Candidate, Detector, Span, compile_re2
from exeat.scan.fold import DISGUISE_BYTES
from exeat.scan.replace import REPLACED
from exeat.scan.triggers import Triggers, build_triggers
from exeat.scan.views import Folded, View, Written

# Of two findings with the same span, the one whose detector comes first names the category.
BUILT_IN = (
    *vendors.DETECTORS,
    *secrets.DETECTORS,
    *assignments.DETECTORS,
    *surroundings.DETECTORS,
    *pii.DETECTORS,
    *phones.DETECTORS,
    *wrapped.OPENERS,
)
_DISGUISED = len(BUILT_IN)
_BLOCK = 16384
_WRAPPING_DEPTH = 2

_triggers: dict[str, Triggers] = {}
_building = threading.Lock()


def _shared_triggers(engine: str, cache_dir: Path | None) -> Triggers:
    """One database serves every configuration, so a policy reload compiles nothing."""
    with _building:
        if engine not in _triggers:
            signs = [*dict.fromkeys(each.sign or each.trigger for each in BUILT_IN), DISGUISE_BYTES]
            triggers = [*(each.trigger for each in BUILT_IN), DISGUISE_BYTES]
            _triggers[engine] = build_triggers(engine, signs, triggers, cache_dir)
        return _triggers[engine]


class Hit(NamedTuple):
    start: int
    end: int
    rank: int
    category: str
    value: bytes
    """Without its disguises, for exemptions."""


def _line_end(data: bytes, position: int, limit: int) -> int:
    return data.find(b"\n", position, limit) + 1 or limit


def _line_start(data: bytes, position: int, limit: int) -> int:
    return data.rfind(b"\n", limit, max(position, limit)) + 1 or limit


def _signed_lines(triggers: Triggers, view: View, start: int, end: int) -> Iterator[Span]:
    """The runs of whole lines that hold a sign or closely follow one, in order."""
    data, known = view.data, view.signs if isinstance(view, Written) else None
    while start < end:
        stop = _line_end(data, start + _BLOCK, end)
        context = view.before(start)
        signs = known if known and not context and stop == end else triggers.signs(context + data[start:stop])
        first = last = start
        if signs is None:
            last = stop
        base = start - len(context)
        for sign in sorted(signs or ()):
            position = base + sign
            if position > last + CONTEXT:
                if first < last:
                    yield first, last
                first = _line_start(data, position - 2, last)
            if position + CONTEXT > last:
                last = data.find(b"\n", position + CONTEXT, stop) + 1 or stop
        if first < last:
            yield first, last
        start = stop


def _value_span(detector: Detector, match: Any) -> Span:
    for group in detector.value_groups:
        span: Span = match.span(group)
        if span[0] >= 0:
            break
    return span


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
        self.built_in = {
            rank: detector
            for rank, detector in enumerate(BUILT_IN)
            if detector.category in categories or (hidden and detector in wrapped.OPENERS)
        }
        self._custom = custom
        self._wanted = frozenset((*self.built_in, _DISGUISED))
        self._disguise = compile_re2(DISGUISE_BYTES, latin1=True)
        self._triggers = _shared_triggers(engine, cache_dir) if self.built_in else None

    def signs(self, data: bytes) -> list[int] | None:
        """Where the signs of built-in detectors and of disguises end. None if one could be anywhere."""
        if self._triggers is None:
            return None if self._disguise.search(data) else []
        signs = self._triggers.signs(data)
        return [] if signs is None and self._wanted.isdisjoint(self._triggers.fired(data)) else signs

    def hits(self, data: bytes, start: int = 0, lead: bytes = b"", signs: Sequence[int] | None = None) -> list[Hit]:
        """Everything confirmed in `data[start:]`, overlaps included, in no order. `signs` spares the first pass."""
        written = Written(data, start, lead, signs)
        multiline: set[int] = set()
        stretches: list[Span] = []
        hits = self._search_lines(written, start, len(data), multiline, stretches)
        if self._triggers is None and (disguise := self._disguise.search(data, start)):
            stretches.append((disguise.start(), len(data)))
        if multiline or self._custom:
            hits += self._search_whole(written, multiline)
        if not stretches:
            return hits

        folded = Folded(written, stretches)
        revealed: list[Hit] = []
        for first, last in folded.stretches:
            revealed += self._search_lines(folded, first, last, multiline, None)
        revealed += self._search_whole(folded, multiline)
        if not revealed:
            return hits
        # Folded, `user:p%2Fss@example.com` seems to end in an address. There the written reading is right.
        at_signs = {hit.end for hit in hits if data[hit.end : hit.end + 1] == b"@" and hit.category in SECRETS}
        revealed = [hit for hit in revealed if hit.category != "email" or data.find(b"@", *hit[:2]) not in at_signs]
        # In `%20ann@example.com` the written reading starts at `20`. The folded one is right.
        ends = {hit.end for hit in revealed}
        return revealed + [hit for hit in hits if not (hit.end in ends and folded.splits_a_disguise(hit.start))]

    def _search_lines(
        self, view: View, start: int, end: int, multiline: set[int], stretches: list[Span] | None
    ) -> list[Hit]:
        """Also notes which detectors that cross lines must read the whole text, and where disguises are."""
        hits: list[Hit] = []
        data = view.data
        if self._triggers is None:
            return hits
        for begin, stop in _signed_lines(self._triggers, view, start, end):
            context = view.before(begin)
            for rank, offset in self._triggers.fired(context + data[begin:stop]).items():
                if rank not in self._wanted:
                    continue
                first = _line_start(data, begin + offset - len(context) - 2, begin)
                if rank == _DISGUISED:
                    if stretches is not None:
                        stretches.append((first, stop))
                elif BUILT_IN[rank].multiline:
                    multiline.add(rank)
                else:
                    hits += self._confirmed(rank, view, first, stop)
        return hits

    def _search_whole(self, view: View, multiline: set[int]) -> list[Hit]:
        hits: list[Hit] = []
        for rank in multiline:
            if isinstance(view, Written) or BUILT_IN[rank] not in wrapped.OPENERS:
                hits += self._confirmed(rank, view, view.start, len(view.data))
        # A user's own name for a value wins over ours.
        for rank, detector in enumerate(self._custom, -len(self._custom)):
            for match in detector.regex.finditer(view.data, view.start):
                start, end = _value_span(detector, match)
                if start < end and view.is_new(*match.span()):
                    hits.append(Hit(*view.original(start, end), rank, detector.category, view.data[start:end]))
        return hits

    def _confirmed(self, rank: int, view: View, position: int, end: int) -> Iterator[Hit]:
        detector, data = BUILT_IN[rank], view.data
        rest = detector.groups.get("rest", 0)
        while position < end and (match := detector.regex.search(data, position, end)):
            whole = match.span()
            position = unused if rest and (unused := match.start(rest)) >= 0 else whole[1]
            if not view.is_new(*whole):
                continue
            start, stop = _value_span(detector, match)
            if detector in wrapped.OPENERS:
                for category, (first, last), value in self._unwrapped(detector, data[start:stop]):
                    yield Hit(*view.original(start + first, start + last), rank, category, value)
                continue
            value_text = data[start:stop].decode("latin-1")
            before, after = view.before(start).decode("latin-1"), data[stop : stop + 1].decode("latin-1")
            candidate = Candidate(value_text, before, after, match, detector.groups)
            if detector.accept and not detector.accept(candidate):
                continue
            for first, last in detector.locate(candidate) if detector.locate else ((0, stop - start),):
                inside_a_word = data[start + last - 1 : start + last + 1].isalnum() and start + last < len(data)
                if not inside_a_word and (detector.multiline or not REPLACED.search(value_text, first, last)):
                    span = view.original(start + first, start + last)
                    yield Hit(*span, rank, detector.category, data[start + first : start + last])

    def _unwrapped(self, detector: Detector, run: bytes) -> Iterator[tuple[str, Span, bytes]]:
        for opened in wrapped.OPENERS[detector](run):
            hits = sorted(self._inner.hits(opened.data)) if self._inner else []
            if hits:
                span = opened.cover(run, hits[0].start)
                # Each is reported, so that an exemption for one does not let the others through.
                yield from ((hit.category, span, hit.value) for hit in hits)
                return
