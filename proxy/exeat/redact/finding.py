"""What a message holds. That depends on its text, the plan and the agent's pseudonyms, and on nothing of the call."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate
from typing import NamedTuple

from exeat.apis import Role
from exeat.faults import PluginFault
from exeat.formats import JsonPath, Piece
from exeat.formats.json_history import PartedPieces, Placed
from exeat.formats.pieces import keys_of, texts_of
from exeat.redact.forms import Forms
from exeat.redact.history import scan_parts, separable
from exeat.redact.known import Known, Layout, is_open, is_summary, is_word_like, known_for
from exeat.redact.plan import Direction, Label, Plan, Watch
from exeat.scan import PSEUDONYM, Finding, Level, Replacer, level_of
from exeat.scan.looks import is_random
from exeat.scan.replace import LONGEST_PSEUDONYM

type RoleAt = Role | Callable[[JsonPath], Role]

_NAMES = frozenset({"name", "Name", "key", "Key", "ParameterKey"})
_VALUES = frozenset({"value", "Value", "ParameterValue"})
_ORDINARY = re.compile(r"[^\W\d_]{1,24}+(?:[ '_-][^\W\d_]{1,24}+){0,11}+[.?:]?|[0-9]{1,8}+")


class Hit(NamedTuple):
    """A finding, with what the policy says about it."""

    start: int
    end: int
    label: Label
    level: Level
    is_fetched: bool = False
    """It is in a tool's result, so no model wrote it."""
    is_argument: bool = False
    value: str | None = None
    """What it stands for, if that is known to be written otherwise or to have been restored here."""

    def value_in(self, text: str) -> str:
        return text[self.start : self.end] if self.value is None else self.value


class Found(NamedTuple):
    """By piece."""

    hits: dict[int, list[Hit]]
    opaque: dict[int, list[Hit]]
    """In positions that may not be edited, so these are only kept out of the store."""


class Finder:
    """With `anywhere`, known values are found wherever they stand, as in a tool call to which they were restored."""

    def __init__(self, plan: Plan, key: bytes, known: Mapping[str, str] | None, *, anywhere: bool = False) -> None:
        self.plan, self.key, self._anywhere = plan, key, anywhere
        self.known_mapping = known if plan.pseudonymised else None
        self.forms: Forms | None = None
        self._fault: PluginFault | None = None

    def know(self, known: Mapping[str, str], forms: Forms | None) -> None:
        self.known_mapping, self.forms = known if self.plan.pseudonymised else None, forms
        vars(self).pop("known", None)

    def watch_responses_for(self, watch: Watch) -> None:
        """Beside what the plan asks for, and for this call alone."""
        plan = self.plan
        if not any(each is watch for each in plan.watches["response"]):
            watches = {**plan.watches, "response": (*plan.watches["response"], watch)}
            self.plan = replace(plan, watches=watches, clean=plan.clean | {"response": set()})

    @cached_property
    def replacer(self) -> Replacer:
        return Replacer(self.key)

    @cached_property
    def known(self) -> Known | None:
        return None if self.known_mapping is None else known_for(self.known_mapping)

    def scan(self, watch: Watch, texts: Sequence[str], keys: Sequence[str | None]) -> dict[int, list[Finding]]:
        """A redactor that has failed is not asked again, or its call would wait for it once for each text."""
        if self._fault:
            raise self._fault
        try:
            return watch.scanner.find_many(texts, keys)
        except PluginFault as fault:
            self._fault = fault
            raise

    def _scan_pieces(self, watch: Watch, pieces: Sequence[Piece]) -> dict[int, list[Finding]]:
        return self._scan_columns(watch, *_columns(pieces))

    def _scan_columns(self, watch: Watch, texts: Sequence[str], keys: Sequence[str | None]) -> dict[int, list[Finding]]:
        if not texts or (watch.joinable and len(texts) > 1 and not watch.scanner.find("\n".join(texts))):
            return {}
        return self.scan(watch, texts, keys)

    def find(self, pieces: Sequence[Piece], role: RoleAt, direction: Direction, *, recall: bool = False) -> Found:
        """With `recall`, a request's known values are found even where no detector would know them."""
        parted = separable(pieces)
        columns = None
        hits: dict[int, list[Hit]] = {}
        opaque: dict[int, list[Hit]] = {}
        for watch in self.plan.watches[direction]:
            if watch.scopes is not None and isinstance(role, Role) and role.value not in watch.scopes:
                continue
            # A plugin may answer otherwise the next time.
            if parted and not any(watch is each for each in self.plan.extra):
                by_piece = scan_parts(parted, watch.scanner, partial(self._scan_pieces, watch), names_of)
            else:
                by_piece = self._scan_columns(watch, *(columns := columns or _columns(pieces)))
            for index, findings in by_piece.items():
                found_in = role_at(role, pieces[index])
                if watch.scopes is None or found_in.value in watch.scopes:
                    (opaque if found_in is Role.OPAQUE else hits).setdefault(index, []).extend(
                        hits_of(watch, findings, role=found_in)
                    )
        if recall and direction == "request" and self.known is not None:
            layout = _layouts(pieces, parted)
            for index, hit in self._known_hits(self.known, pieces, hits):
                found_in = role_at(role, piece := pieces[index])
                if is_open(piece, found_in) and self._recalls(layout(index), piece, found_in, hit):
                    # A form goes first, so that it wins over a detector's finding of the same characters.
                    others = hits.setdefault(index, [])
                    others.insert(len(others) if hit.value is None else 0, hit)
            for index, spans in self.forms.restored_before(pieces) if self.forms else ():
                piece, found_in = pieces[index], role_at(role, pieces[index])
                is_own = is_summary(piece) or layout(index).allows(piece, found_in, word_like=True)
                if is_open(piece, found_in) and is_own:
                    hits[index] = self._as_written(self.known, spans, hits.get(index, ()))
        return Found(hits, opaque)

    def _as_written(self, known: Known, spans: Sequence[tuple[int, int, str]], hits: Sequence[Hit]) -> list[Hit]:
        """For a text that was restored. Each pseudonym goes back where it stood, whatever a detector now sees there."""
        restored = [
            Hit(start, end, label, level_of(label.name), value=value)
            for start, end, pseudonym in spans
            if (value := known.mapping.get(pseudonym)) and (label := self._label_of(known, value))
        ]
        ends = [hit.end for hit in restored]

        def stays(hit: Hit) -> bool:
            if hit.label.action != "redact" or hit.label.content or len(restored) < len(spans):
                return True
            return (at := bisect_right(ends, hit.start)) == len(ends) or restored[at].start >= hit.end

        return [*restored, *filter(stays, hits)]

    def in_text(self, text: str, role: Role, direction: Direction) -> list[Hit]:
        return self.find([Piece(text)], role, direction).hits.get(0, [])

    def _recalls(self, layout: Layout, piece: Piece, role: Role, hit: Hit) -> bool:
        if self._anywhere:
            return not (piece.is_key and piece.text.isalpha())
        word_like = is_word_like(piece.text[hit.start : hit.end], is_secret=hit.label.is_secret)
        return layout.allows(piece, role, word_like=word_like)

    def _known_hits(
        self, known: Known, pieces: Sequence[Piece], hits: Mapping[int, Sequence[Hit]]
    ) -> list[tuple[int, Hit]]:
        """Bare repeats of known values, and of those that this request makes known, as the next turn will see them."""
        fresh = {
            pieces[index].text[hit.start : hit.end]: hit.label
            for index in sorted(hits, reverse=True)
            for hit in hits[index]
            if hit.label.strategy == "pseudonym" and hit.label.action != "warn"
        }
        found = known.literals.find_in(pieces, "known")
        if fresh:
            found += known.others(fresh).find_in(pieces, "fresh")
        # Most are where a detector has just found them.
        taken = {(index, *hit[:2]): hit.label for index in hits for hit in hits[index]}
        labelled = [
            (index, hit)
            for index, hit in self._labelled(known, pieces, found, fresh)
            if taken.get((index, hit.start, hit.end)) != hit.label
        ]
        if self.forms and (values := self.forms.values):
            for index, start, end in known.others(values).find_in(pieces, "forms"):
                value = values[pieces[index].text[start:end]]
                if value in known.pseudonyms and (label := self._label_of(known, value)):
                    labelled.append((index, Hit(start, end, label, level_of(label.name), value=value)))
        return labelled

    def _labelled(
        self, known: Known, pieces: Sequence[Piece], found: Iterable[tuple[int, int, int]], fresh: Mapping[str, Label]
    ) -> Iterator[tuple[int, Hit]]:
        for index, start, end in found:
            piece = pieces[index]
            value = piece.text[start:end]
            nearby = PSEUDONYM.finditer(piece.text, max(0, start - LONGEST_PSEUDONYM), end + LONGEST_PSEUDONYM)
            if any(match.start() < end and start < match.end() for match in nearby):
                continue
            if label := fresh.get(value) or self._label_of(known, value):
                yield index, Hit(start, end, label, level_of(label.name))

    def _label_of(self, known: Known, value: str) -> Label | None:
        """The category that gave a value its pseudonym, if this tool pseudonymises it too."""
        for label in self.plan.pseudonymised:
            if known.categories.get(value) == label.name:
                return label
        for label in self.plan.pseudonymised:
            if self.replacer.replace("pseudonym", label.name, value) == known.pseudonyms[value]:
                known.categories[value] = label.name
                return label
        return None


def _columns(pieces: Sequence[Piece]) -> tuple[list[str], list[str | None]]:
    return texts_of(pieces), names_of(pieces)


def _layouts(pieces: Sequence[Piece], parted: PartedPieces | None) -> Callable[[int], Layout]:
    """By the index of a piece, what stands around it."""
    layouts: dict[Placed | None, Layout] = {}

    def around(index: int) -> Layout:
        if (holder := parted.holder_of(index) if parted else None) not in layouts:
            layouts[holder] = Layout(parted.within(holder) if parted and holder else pieces)
        return layouts[holder]

    return around


def role_at(role: RoleAt, piece: Piece) -> Role:
    return role if isinstance(role, Role) else role(piece.path)


def hits_of(watch: Watch, findings: Iterable[Finding], offset: int = 0, *, role: Role = Role.TEXT) -> list[Hit]:
    place = role is Role.TOOL_RESULT, role is Role.TOOL_ARGUMENTS
    return [Hit(f.start + offset, f.end + offset, watch.labels[f.category], f.level, *place) for f in findings]


def disjoint(hits: Sequence[Hit]) -> list[Hit]:
    """In order, covering the same characters, with no overlap. Of two that start together the longer stays."""
    kept: list[Hit] = []
    for hit in sorted(hits, key=lambda hit: (hit.start, -hit.end)):
        if not kept or hit.start >= kept[-1].end:
            kept.append(hit)
        elif hit.end > kept[-1].end:
            kept.append(hit._replace(start=kept[-1].end))
    return kept


def apart(hits: Sequence[Hit], spans: Iterable[tuple[int, int]]) -> list[Hit]:
    """Those that touch none of the spans."""
    ordered = sorted(spans)
    reach = list(accumulate((end for _, end in ordered), max))
    return [hit for hit in hits if not ((at := bisect_left(ordered, (hit.end, 0))) and reach[at - 1] > hit.start)]


def names_of(pieces: Sequence[Piece]) -> list[str | None]:
    """The context that detectors get for each piece: its key.

    In `{"name": "DB_PASSWORD", "value": X}` and in `{"db_password": {"value": X}}`, X stands under that name.
    """
    names = keys_of(pieces)
    if _VALUES.isdisjoint(names):
        return names
    # Each half waits for the other, since they come in either order and the records of a stream share their paths.
    waiting: dict[JsonPath, int] = {}
    for index in [index for index, key in enumerate(names) if key in _NAMES or key in _VALUES]:
        piece = pieces[index]
        other = waiting.pop(parent := piece.path[:-1], None)
        if other is None or (pieces[other].key in _NAMES) == (piece.key in _NAMES):
            waiting[parent] = index
            if piece.key in _VALUES and parent and isinstance(outer := parent[-1], str) and _names(outer, piece.text):
                names[index] = outer
        else:
            name, value = (index, other) if piece.key in _NAMES else (other, index)
            if _names(pieces[name].text, pieces[value].text):
                names[value] = pieces[name].text
    return names


def _names(name: str, value: str) -> bool:
    """Menus, buttons, translations and charts are pairs too: "Reset password" is `reset`, and "Mobile" has 4821733."""
    if name.isupper() or name == "password" or not _ORDINARY.fullmatch(value):
        return True
    return not value.isdigit() and " " not in value and is_random(value, 12)
