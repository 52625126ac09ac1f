"""What a stream's text is put through: the redactor, the restorer, and the watch for forbidden text.

Each has a filter for text that arrives in parts, which lets out what is final with the edits that it needs.
"""

import json
from bisect import bisect_left
from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from exeat.apis import Role
from exeat.checks.behavior.forbidden import Forbidden, ForbiddenFilter
from exeat.formats import Document, Edit, JsonPath, Piece, apply_edits, limits, parse_body, parse_json
from exeat.formats.charsets import UTF_8, decode_text
from exeat.formats.json_edit import dump
from exeat.formats.json_load import load
from exeat.formats.json_prefix import JsonPrefix, Token, may_be_json
from exeat.formats.text import read_other
from exeat.redact.finding import Hit, RoleAt, apart, disjoint, hits_of
from exeat.redact.issued import unfinished_link
from exeat.redact.judge import Judge, Place
from exeat.redact.restoring import TextSoFar, restoring_edits
from exeat.scan import Restorer
from exeat.violation import Refused

_LONG_RUN = 2**18
_BLOCK = 2**20
_OVERLAP = 2**16
_IN_NUMBER = "0123456789.eE+-"
_LONGEST_NUMBER = 400
_SIGNED_TEXT = frozenset({"text", "thinking", "content", "summary"})


class Passage(NamedTuple):
    sent: str
    stored: str


@dataclass(slots=True)
class Cleared:
    """The next stretch of the text as it came. No value reaches beyond it."""

    text: str
    sent: Sequence[Edit] = ()
    stored: Sequence[Edit] = ()
    """These also cover the values that are sent as they are."""

    def passage(self) -> Passage:
        return Passage(edited(self.text, self.sent), edited(self.text, self.stored))


class TextFilter(Protocol):
    def feed(self, text: str) -> Cleared: ...

    def flush(self) -> Cleared: ...


class RedactingFilter:
    """Runs every scanner's window over the same text, and lets out what all of them are done with.

    A window holds an unbroken run for ever, since it might be base64 around a secret. So a long run is searched in
    overlapping blocks instead, which keeps memory flat, until its line ends.
    """

    def __init__(self, judge: Judge, role: Role, place: Place, seen: set[str] | None = None) -> None:
        self._judge, self._place, self._seen = judge, place, seen
        self._is_fetched = role is Role.TOOL_RESULT
        watches = judge.plan.watches[place.direction]
        self._watches = [watch for watch in watches if watch.scopes is None or role.value in watch.scopes]
        self._windows = [watch.scanner.window() for watch in self._watches]
        self._held: list[str] = []
        self._size = 0
        """Characters taken and not yet let out."""
        self._hits: list[Hit] = []
        self._final = [0] * len(self._windows)
        """For each window, how much of the held text it is done with."""
        self._next_block = 0
        """In a long run, the size at which to search again."""
        self._origins = judge.origins if place.direction == "response" else None
        self._undecided = Cleared("")
        """Past the windows, but it could be the start of a secret that the response has already had."""

    def feed(self, text: str) -> Cleared:
        self._size += len(text)
        if self._next_block:
            text, hits = self._in_run(text)
        else:
            text, hits = self._through_windows(text, last=False)
            if self._size - len(text) > _LONG_RUN:
                self._held, self._next_block = [self._through_windows("", last=True)[0]], _BLOCK
        cleared = self._release(text, hits)
        if (origins := self._origins) and origins.expects_repeats:
            return self._without_repeats(cleared, origins.unfinished_repeat)
        return cleared

    def flush(self) -> Cleared:
        if self._next_block:
            text, self._held, self._next_block = "".join(self._held), [], 0
            cleared = self._release(text, self._search(text))
        else:
            cleared = self._release(*self._through_windows("", last=True))
        return self._without_repeats(cleared, len) if self._origins and self._origins.expects_repeats else cleared

    def _without_repeats(self, cleared: Cleared, unfinished: Callable[[str], int]) -> Cleared:
        """No window can look for them, since a value is known to be such a secret only once it is decided."""
        held = self._undecided
        text, size = held.text + cleared.text, len(held.text)
        sent, stored = [*held.sent, *moved(cleared.sent, size)], [*held.stored, *moved(cleared.stored, size)]
        hits = apart(self._judge.repeats_in(text), [edit[:2] for edit in (*sent, *stored)])
        cut = _before_hits(unfinished(text), [*hits, *sent, *stored])
        if ready := [hit._replace(is_fetched=self._is_fetched) for hit in hits if hit.start < cut]:
            more_sent, more_stored = self._judge.decide(text, ready, self._place)
            sent, stored = sorted([*sent, *more_sent]), sorted([*stored, *more_stored])
        later = (moved([edit for edit in edits if edit.start >= cut], -cut) for edits in (sent, stored))
        self._undecided = Cleared(text[cut:], *later)
        return Cleared(text[:cut], *([edit for edit in edits if edit.start < cut] for edits in (sent, stored)))

    def _release(self, text: str, hits: list[Hit]) -> Cleared:
        self._size -= len(text)
        if not hits:
            return Cleared(text)
        return self._decide(text, hits)

    def _decide(self, text: str, hits: list[Hit]) -> Cleared:
        if self._is_fetched:
            hits = [hit._replace(is_fetched=True) for hit in hits]
        sent, stored = self._judge.decide(text, hits, self._place)
        if self._seen is not None:
            self._seen.update(hit.value_in(text) for hit in hits)
        return Cleared(text, sent, stored)

    def _through_windows(self, text: str, last: bool) -> tuple[str, list[Hit]]:
        if not self._windows:
            return text, []
        if len(self._windows) == 1:
            text, findings = self._windows[0].flush() if last else self._windows[0].feed(text)
            return text, hits_of(self._watches[0], findings) if findings else []
        self._held.append(text)
        for number, window in enumerate(self._windows):
            final, findings = window.flush() if last else window.feed(text)
            self._hits += hits_of(self._watches[number], findings, self._final[number])
            self._final[number] += len(final)
        if not (cut := min(self._final)) or not (cut := _before_hits(cut, self._hits)):
            return "", []
        held = "".join(self._held)
        ready = [hit for hit in self._hits if hit.start < cut]
        self._hits = [h._replace(start=h.start - cut, end=h.end - cut) for h in self._hits if h.start >= cut]
        self._held = [held[cut:]]
        self._final = [final - cut for final in self._final]
        return held[:cut], ready

    def _in_run(self, text: str) -> tuple[str, list[Hit]]:
        self._held.append(text)
        # Past the first size a value is under way, and a search at each of its lines would take quadratic time.
        line_ends = "\n" in text and self._next_block == _BLOCK
        if self._size < self._next_block and not line_ends:
            return "", []
        held = "".join(self._held)
        hits = self._search(held)
        # A multiple of four keeps base64 in step.
        cut = _before_hits(max(0, len(held) - _OVERLAP) // 4 * 4, hits)
        hits, rest = [hit for hit in hits if hit.start < cut], held[cut:]
        if len(rest) > limits.MAX_EVENT_BYTES:
            raise limits.event_too_large()
        if line_ends and len(rest) < _LONG_RUN:
            self._held, self._next_block = [], 0
            more, later = self._through_windows(rest, last=False)
            return held[:cut] + more, hits + _moved_hits(later, cut)
        self._held, self._next_block = [rest], _BLOCK if len(rest) < _LONG_RUN else _BLOCK + 2 * len(rest)
        return held[:cut], hits

    def _search(self, text: str) -> list[Hit]:
        return [hit for watch in self._watches for hit in hits_of(watch, watch.scanner.find(text))]


class LinkKeepingFilter(RedactingFilter):
    """For a server's text. Only a whole link shows whether it is signed, so the start of one waits for its end."""

    _link, _has_ended = "", False
    _link_hits: Sequence[Hit] = ()

    def flush(self) -> Cleared:
        self._has_ended = True
        return super().flush()

    def _release(self, text: str, hits: list[Hit]) -> Cleared:
        hits, text = [*self._link_hits, *_moved_hits(hits, len(self._link))], self._link + text
        cut = len(text) if self._has_ended else _before_hits(unfinished_link(text), hits)
        self._link, self._link_hits = text[cut:], _moved_hits([hit for hit in hits if hit.start >= cut], -cut)
        return super()._release(text[:cut], [hit for hit in hits if hit.start < cut])


class AnswerFilter(RedactingFilter):
    """For what a model says. An answer in JSON is edited as a whole one would be: in its strings and numbers."""

    def __init__(self, judge: Judge, role: Role, place: Place, seen: set[str]) -> None:
        super().__init__(judge, role, place, seen)
        self._may_be_json: bool | None = None
        self._json = JsonPrefix()
        self._number: tuple[str, list[Hit]] | None = None
        """Waits for its end, since all of it goes in quotes if any of it is replaced."""
        self._is_over = False

    def flush(self) -> Cleared:
        self._is_over = True
        return super().flush()

    def _release(self, text: str, hits: list[Hit]) -> Cleared:
        if self._may_be_json is None:
            self._may_be_json = may_be_json(text)
        if self._may_be_json or self._number:
            if self._number or text[-1:] in _IN_NUMBER:
                text, hits = self._without_open_number(text, hits)
            if not hits:
                self._json.add(text)
        self._size -= len(text)
        return self._decide(text, hits) if hits else Cleared(text)

    def _without_open_number(self, text: str, hits: list[Hit]) -> tuple[str, list[Hit]]:
        if self._number:
            (before, earlier), self._number = self._number, None
            text, hits = before + text, earlier + _moved_hits(hits, len(before))
        number = text[len(text.rstrip(_IN_NUMBER)) :].lstrip(".eE+")
        if self._is_over or not 0 < len(number) <= _LONGEST_NUMBER:
            return text, hits
        cut = _before_hits(len(text) - len(number), hits)
        self._number = text[cut:], _moved_hits([hit for hit in hits if hit.start >= cut], -cut)
        return text[:cut], [hit for hit in hits if hit.start < cut]

    def _decide(self, text: str, hits: list[Hit]) -> Cleared:
        touched = self._json.read(text, [hit[:2] for hit in disjoint(hits)]) if self._may_be_json else None
        if touched is None:
            self._may_be_json = False
            return super()._decide(text, hits)
        hits, parts, numbers = sorted(hits, key=lambda hit: hit.start), [], []
        for token, spans in touched:
            first, last = (bisect_left(hits, at, key=lambda hit: hit.start) for at in (spans[0][0], spans[-1][1]))
            near = hits[first:last]
            for hit, (start, end, value) in zip(near, token.within([hit[:2] for hit in near]), strict=True):
                if start < end and not token.text.isalpha():
                    parts.append(hit._replace(start=start, end=end, value=value))
            numbers += [] if token.is_string or token.start < 0 else [token]
        cleared = super()._decide(text, parts)
        return Cleared(text, _quoting(numbers, cleared.sent), _quoting(numbers, cleared.stored))


def _quoting(numbers: Sequence[Token], edits: Sequence[Edit]) -> Sequence[Edit]:
    """An edit to a number makes a string of it."""
    result = list(edits)
    for number in reversed(numbers):
        first, last = (bisect_left(result, at, key=lambda edit: edit.start) for at in (number.start, number.end))
        if first < last:
            said = apply_edits(number.text, moved(result[first:last], -number.start))
            result[first:last] = [Edit(number.start, number.end, json.dumps(said))]
    return result


class RestoringFilter:
    def __init__(self, restorer: Restorer) -> None:
        self._restorer, self._window, self._so_far = restorer, restorer.window(), TextSoFar(restorer)
        self._parts, self._has_restored = self._so_far.parts, False

    def feed(self, text: str) -> Cleared:
        text, found = self._window.feed(text)
        edits = [Edit(*span) for span in self._so_far.fitted(text, found)] if found else ()
        self._has_restored |= bool(found)
        self._parts.append(text)
        return Cleared(text, edits)

    def flush(self) -> Cleared:
        text = self._window.flush()
        if self._has_restored:
            # The next request holds it as one text, so that is how it is noted.
            Restoring(self._restorer).rewrite_text("".join(self._parts) + text, Role.TEXT)
        return Cleared(text)


class WatchingFilter:
    """Shows `forbidden` what `inner` would send, and lets out only what it has passed."""

    def __init__(
        self, inner: TextFilter | None, forbidden: ForbiddenFilter, check_findings: Callable[[], None]
    ) -> None:
        self._inner, self._forbidden, self._check_findings = inner, forbidden, check_findings
        self._text = ""
        self._edits: list[Edit] = []
        self._passed = 0
        """Characters of the held text, once edited."""

    def feed(self, text: str) -> Cleared:
        self._check_findings()
        self._show(self._inner.feed(text) if self._inner else Cleared(text))
        return self._release()

    def flush(self) -> Cleared:
        self._check_findings()
        self._show(self._inner.flush() if self._inner else Cleared(""))
        self._passed += len(self._forbidden.flush())
        return self._release()

    def _show(self, cleared: Cleared) -> None:
        self._edits += moved(cleared.sent, len(self._text))
        self._text += cleared.text
        self._passed += len(self._forbidden.feed(edited(cleared.text, cleared.sent)))

    def _release(self) -> Cleared:
        """A replacement goes out whole or not at all."""
        grown, ready, cut = 0, 0, len(self._text)
        for edit in self._edits:
            if edit.start + grown + len(edit.text) > self._passed:
                cut = edit.start
                break
            grown, ready = grown + len(edit.text) - (edit.end - edit.start), ready + 1
        cut = min(cut, self._passed - grown)
        cleared = Cleared(self._text[:cut], self._edits[:ready])
        self._text, self._edits = self._text[cut:], moved(self._edits[ready:], -cut)
        self._passed -= cut + grown
        return cleared


class TextStream:
    """A stream of bare text, which has no events to put the edits in."""

    def __init__(self, text_filter: TextFilter) -> None:
        self._filter = text_filter

    def feed(self, text: str) -> Passage:
        return self._filter.feed(text).passage()

    def flush(self) -> Passage:
        return self._filter.flush().passage()


def edited(text: str, edits: Sequence[Edit]) -> str:
    return apply_edits(text, edits) if edits else text


def moved(edits: Sequence[Edit], by: int) -> list[Edit]:
    return [Edit(start + by, end + by, text) for start, end, text in edits]


def _moved_hits(hits: Sequence[Hit], by: int) -> list[Hit]:
    return [hit._replace(start=hit.start + by, end=hit.end + by) for hit in hits]


def _before_hits(cut: int, hits: Sequence[Hit | Edit]) -> int:
    """The nearest place at or before `cut` that is inside no hit."""
    for hit in sorted(hits, key=lambda hit: -hit.start):
        if hit.start < cut < hit.end:
            cut = hit.start
    return cut


class Rewriter(Protocol):
    """Any method may raise `Refused`. Only the redactor makes a stored copy that differs from what it was given."""

    def text_filter(self, role: Role = Role.TEXT) -> TextFilter: ...

    def rewrite_text(self, text: str, role: Role) -> Passage: ...

    def rewrite_json(self, data: bytes, role: RoleAt, skip: Container[JsonPath] = ()) -> tuple[bytes, bytes]:
        """As sent and as stored, each the same object if unchanged. What is at or below a path in `skip` is left."""


class Redactor:
    """Events repeat what their deltas said, so a value in a whole text or event is counted only once."""

    def __init__(self, judge: Judge, place: Place) -> None:
        self._judge, self._place = judge, place
        self._seen: set[str] = set()

    def text_filter(self, role: Role = Role.TEXT) -> TextFilter:
        return AnswerFilter(self._judge, role, self._place, self._seen)

    def masking_filter(self, role: Role) -> TextFilter:
        """For text that must be sent as it is. Counts and refuses nothing."""
        return RedactingFilter(self._judge.masking(), role, self._place)

    def rewrite_text(self, text: str, role: Role) -> Passage:
        if role is Role.TEXT and may_be_json(text):
            return _as_string(self, text, role)
        edits = self._judge.pieces([Piece(text)], role, self._place, self._seen)
        return Cleared(text, edits.sent.get(0, ()), edits.stored.get(0, ())).passage()

    def rewrite_json(self, data: bytes, role: RoleAt, skip: Container[JsonPath] = ()) -> tuple[bytes, bytes]:
        judge, direction = self._judge, self._place.direction
        if not judge.plan.watches[direction]:
            return data, data
        document = _parse(data)
        found = judge.finder.find(document.pieces, _skipping(role, skip), direction, recall=True)
        # Signatures and ids stay in a stream's copy, unless the policy lets through values that must be masked.
        masks, pieces = bool(found.opaque) and judge.lets_values_pass(direction), document.pieces
        opaque = {
            at: hits
            for at, hits in found.opaque.items()
            if (masks or pieces[at].key in _SIGNED_TEXT) and not _is_in(pieces[at].path, skip)
        }
        if not (found.hits or opaque or judge.expects_repeats):
            return data, data
        edits = judge.edits(pieces, found._replace(opaque=opaque), self._place, self._seen)
        judge.replace_repeats(pieces, _skipping(role, skip), found, self._place, self._seen, edits)
        sent = document.rewrite(edits.sent) if edits.sent else data
        return sent, sent if edits.stored == edits.sent else document.rewrite(edits.stored)


class Restoring:
    def __init__(self, restorer: Restorer) -> None:
        self._restorer = restorer

    def text_filter(self, role: Role = Role.TEXT) -> TextFilter:
        return RestoringFilter(self._restorer)

    def rewrite_text(self, text: str, role: Role) -> Passage:
        return _as_string(self, text, role) if "EXEAT_" in text else Passage(text, text)

    def rewrite_json(self, data: bytes, role: RoleAt, skip: Container[JsonPath] = ()) -> tuple[bytes, bytes]:
        document = _parse(data)
        edits = restoring_edits(document.pieces, _skipping(role, skip), self._restorer)
        return document.rewrite(edits) if edits else data, data


class Watching:
    """Stops forbidden text before the agent has seen all of it. It comes after `inner`, to see what the agent would."""

    def __init__(self, inner: Rewriter | None, forbidden: Forbidden, categories: Callable[[], Collection[str]]) -> None:
        self._inner, self._forbidden, self._categories = inner, forbidden, categories

    def check(self, text: str = "") -> None:
        if violation := self._forbidden.check(text, self._categories()):
            raise Refused(violation)

    def text_filter(self, role: Role = Role.TEXT) -> TextFilter:
        inner = self._inner.text_filter(role) if self._inner else None
        return WatchingFilter(inner, self._forbidden.text_filter(), self.check)

    def rewrite_text(self, text: str, role: Role) -> Passage:
        passage = self._inner.rewrite_text(text, role) if self._inner else Passage(text, text)
        if role is Role.TEXT:
            self.check(passage.sent)
        return passage

    def rewrite_json(self, data: bytes, role: RoleAt, skip: Container[JsonPath] = ()) -> tuple[bytes, bytes]:
        return self._inner.rewrite_json(data, role, skip) if self._inner else (data, data)


def _as_string(rewriter: Rewriter, text: str, role: Role) -> Passage:
    """As it is rewritten in a whole reply, where JSON inside a string is read too."""
    return Passage(*map(load, rewriter.rewrite_json(dump(text), role)))


def _is_in(path: JsonPath, paths: Container[JsonPath]) -> bool:
    return any(path[:size] in paths for size in range(1, len(path) + 1))


def _skipping(role: RoleAt, skip: Container[JsonPath]) -> RoleAt:
    if not skip:
        return role
    return lambda path: Role.OPAQUE if _is_in(path, skip) else role if isinstance(role, Role) else role(path)


def parse_text(data: bytes) -> Document:
    """What its protocol defines as UTF-8 text is read as such, even if it opens like a binary file."""
    document = parse_body(data, "text/plain")
    return read_other(data, decode_text(data, UTF_8), "", None, ()) if document.binaries else document


def _parse(data: bytes) -> Document:
    """Arguments that were cut off are no JSON, and still hold text."""
    return parse_json(data) or parse_text(data)
