"""Decides for one call what becomes of findings: edits, flags and refusals. It also counts them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from exeat.apis import Role
from exeat.formats import Edit, Piece, apply_edits, parse_body
from exeat.formats.base64_files import EncodedFile
from exeat.redact.encoded import files_to_open
from exeat.redact.finding import Finder, Found, Hit, RoleAt, apart, disjoint, role_at
from exeat.redact.issued import Message, Site
from exeat.redact.origins import Origins, restorer_of
from exeat.redact.plan import Direction, Label, Plan
from exeat.redact.restoring import restoring_edits
from exeat.scan import Finding, Level
from exeat.scan.categories import LINK_SIGNATURE
from exeat.violation import Reason, Refused, Violation

REMOVED = "<REMOVED>"
"""Stands for a content rule's match. Were nothing left, the text on both sides could join into a new match."""
_DEEPEST_FILE = 2


class Place(NamedTuple):
    """A part of a message."""

    direction: Direction
    part: str
    fixed: str | None = None
    """Why nothing here may be edited."""
    link: str | None = None
    """The URL in a response's header, when its parts are what is judged."""
    depth: int = 0
    """How many encoded files it is inside."""

    def __str__(self) -> str:
        return f"the {self.direction}'s {self.part}"


@dataclass(slots=True)
class Decision:
    """By piece. `stored` also covers the findings that travel on."""

    sent: dict[int, list[Edit]] = field(default_factory=dict)
    stored: dict[int, list[Edit]] = field(default_factory=dict)


class Judge:
    """Holds what one call has found so far."""

    def __init__(self, finder: Finder, on_violation: str) -> None:
        self.finder = finder
        self.origins: Origins | None = None
        self.flags: list[Violation] = []
        self.uninspected: list[str] = []
        self.minted: dict[str, str] = {}
        self.decisions = 0
        """Rises with each finding or pseudonym that is decided, so that text can be known to hold none."""
        self.counts: Counter[tuple[str, Direction, str, Level, bool]] = Counter()
        self.hosts: dict[str, list[Hit]] = {}
        """The host names that hold a finding, so that each is searched once."""
        self.deferred: dict[str, Violation] | None = None
        """If set, a content rule's refusal of a reply's tool arguments is left here, by the text that matched."""
        self._on_violation = on_violation
        self._minted_by_value: dict[str, str] = {}

    @property
    def plan(self) -> Plan:
        return self.finder.plan

    def follow(self, origins: Origins) -> None:
        self.origins = origins
        self._watch_for_echoes(origins)

    def _watch_for_echoes(self, origins: Origins) -> None:
        if watch := origins.echo_watch:
            self.finder.watch_responses_for(watch)

    def masking(self, *, recall: bool = False, with_pseudonyms: bool = False) -> "Judge":
        """With `recall`, it also masks the values that have pseudonyms."""
        known = self.finder.known_mapping if recall else None
        kind = _PseudonymJudge if with_pseudonyms else MaskingJudge
        finder = Finder(self.plan, self.finder.key, known, anywhere=True)
        finder.forms = self.finder.forms
        return kind(finder, self._on_violation)

    def lets_values_pass(self, direction: Direction) -> bool:
        passing = ("warn", "block") if self._on_violation == "log" else ("warn",)
        return not self.plan.actions[direction].isdisjoint(passing)

    def violate(self, violation: Violation) -> None:
        """Raises, unless the rule or the policy asks only for a flag."""
        if not violation.advisory and self._on_violation != "log":
            raise Refused(violation)
        if violation not in self.flags:
            self.flags.append(violation)

    def skip(self, direction: Direction, why: str) -> None:
        """Something goes uninspected."""
        if (note := f"{direction}: {why}") not in self.uninspected:
            self.uninspected.append(note)
        if self.plan.rules.inspection.uninspectable == "block":
            rule = "rules.inspection.uninspectable"
            message = f"the {direction} cannot be inspected ({why}); set {rule} to allow for this tool"
            self.violate(Violation(Reason.CONTENT_VIOLATION, rule, message))

    def looks_at(self, direction: Direction) -> bool:
        rules = self.plan.rules
        strict = rules.inspection.uninspectable == "block" and (direction == "request" or rules.post_call.redact_output)
        return strict or bool(self.plan.watches[direction])

    def pieces(
        self,
        pieces: Sequence[Piece],
        role: RoleAt,
        place: Place,
        seen: set[str] | None = None,
        *,
        recall: bool = True,
    ) -> Decision:
        """Finds, and then decides."""
        if not pieces or not self.plan.watches[place.direction]:
            return Decision()
        found = self.finder.find(pieces, role, place.direction, recall=recall)
        may_open = place.depth < _DEEPEST_FILE
        files = files_to_open(self.finder, self.origins, pieces, role, found, place.direction) if may_open else ()
        decision = self.edits(pieces, found, place, seen)
        for index, file in files:
            self._edit_inside(file, index, role_at(role, pieces[index]), place, seen, decision)
        # A login travels in a URL or a header under any name, so there only the detectors count.
        if place.part not in ("URL", "header"):
            self.replace_repeats(pieces, role, found, place, seen, decision)
        if place.direction == "request" and self.origins and self.origins.may_restore:
            self._restore(self.origins, pieces, role, place, decision)
        return decision

    @property
    def expects_repeats(self) -> bool:
        """The response has had a secret, which may come again where no detector would know it."""
        return self.origins is not None and self.origins.expects_repeats

    def repeats_in(self, text: str) -> list[Hit]:
        """For a stretch of a response."""
        return disjoint([hit for _, hit in self.origins.repeats([Piece(text)], "response")]) if self.origins else []

    def replace_repeats(
        self,
        pieces: Sequence[Piece],
        role: RoleAt,
        found: Found,
        place: Place,
        seen: set[str] | None,
        decision: Decision,
    ) -> None:
        """Adds to a decision, since only that shows which of the message's own values are secrets to withhold."""
        repeats: dict[int, list[Hit]] = {}
        for index, hit in self.origins.repeats(pieces, place.direction) if self.origins else ():
            repeats.setdefault(index, []).append(hit)
        for index, hits in repeats.items():
            taken = [*found.hits.get(index, ()), *decision.stored.get(index, ()), *decision.sent.get(index, ())]
            hits[:] = () if role_at(role, pieces[index]) is Role.OPAQUE else apart(hits, [each[:2] for each in taken])
        more = self.edits(pieces, Found({index: hits for index, hits in repeats.items() if hits}, {}), place, seen)
        for edits, added in ((decision.sent, more.sent), (decision.stored, more.stored)):
            edits.update({index: sorted([*edits.get(index, ()), *each]) for index, each in added.items()})

    def _restore(
        self, origins: Origins, pieces: Sequence[Piece], role: RoleAt, place: Place, decision: Decision
    ) -> None:
        """Puts back the values that this request may carry. Its stored copy keeps their pseudonyms."""

        def ask(pseudonym: str) -> str | None:
            self.decisions += 1
            value, violation = origins.judge(pseudonym, place.fixed)
            if violation:
                self.violate(violation)
            return value

        for index, found in restoring_edits(pieces, role, restorer_of(ask, origins.forms), is_reply=False).items():
            taken = decision.sent.get(index, [])
            free = [edit for edit in found if not any(e.start < edit.end and edit.start < e.end for e in taken)]
            decision.sent[index] = sorted([*taken, *free])
            for start, end, form in free:
                origins.restored_as(pieces[index].text[start:end], form)
        self._watch_for_echoes(origins)

    def _edit_inside(
        self, file: EncodedFile, index: int, role: Role, place: Place, seen: set[str] | None, decision: Decision
    ) -> None:
        document = parse_body(file.data, None)
        inside = self.pieces(document.pieces, role, place._replace(depth=place.depth + 1), seen)
        for outer, edits in ((decision.sent, inside.sent), (decision.stored, inside.stored)):
            if any(edits.values()):
                outer[index] = sorted([*outer.get(index, ()), file.holding(document.rewrite(edits))])

    def edits(self, pieces: Sequence[Piece], found: Found, place: Place, seen: set[str] | None = None) -> Decision:
        edits = Decision()
        message = Message(pieces, place.link) if found.hits else None
        # What was fetched goes first, so that a model's quotation of it does not pass for the model's own writing.
        for index in sorted(found.hits, key=lambda at: (not any(hit.is_fetched for hit in found.hits[at]), at)):
            text = pieces[index].text
            sent, stored = self.decide(text, found.hits[index], place, seen, Site(text, message, pieces[index]))
            if sent:
                edits.sent[index] = sent
            if stored:
                edits.stored[index] = stored
        for index, hits in found.opaque.items():
            edits.stored[index] = self.masks(pieces[index].text, [*hits, *found.hits.get(index, ())])
        return edits

    def decide(
        self, text: str, hits: Sequence[Hit], place: Place, seen: set[str] | None = None, site: Site | None = None
    ) -> tuple[list[Edit], list[Edit]]:
        """The edits to what is sent, and to what is stored. Values in `seen` are not counted again."""
        by_action: dict[str, list[Hit]] = {"block": [], "redact": [], "warn": []}
        kept: list[Hit] = []
        self.decisions += len(hits)
        site = site or Site(text)
        for hit in hits:
            (kept if self._keeps(hit, site, place) else by_action[self._action(hit.label, place)]).append(hit)
        by_action = {action: disjoint(found) for action, found in by_action.items()}
        for action, found in by_action.items():
            for hit in found:
                value = hit.value_in(text)
                if seen is None or value not in seen:
                    fixed = action == "block" and place.fixed is not None
                    self.counts[hit.label.category, place.direction, self._outcome(action), hit.level, fixed] += 1
                    if seen is not None:
                        seen.add(value)
                if action == "redact":
                    continue
                violation = replace(_violation(hit.label, place), subject=hit.label.name)
                if self.deferred is not None and action == "block" and hit.label.content and hit.is_argument:
                    self.deferred[value] = violation
                else:
                    self.violate(violation)
        redacted = by_action["redact"]
        sent = [Edit(h.start, h.end, self._replacement(h, site, place)) for h in redacted]
        if self.origins and (read := [h[:2] for h in redacted if h.label.strategy == "pseudonym" and h.value is None]):
            self.origins.forms.note_read(text, read)
        passed = [hit for hit in by_action["block"] + by_action["warn"] if not hit.label.content]
        if (sent or passed) and self.lets_values_pass(place.direction):
            passed += self._laid_bare(text, disjoint(redacted + passed), place.direction)
        for hit in kept:
            pseudonym = self._mint(hit.label, hit.value_in(text))
            if self.origins and place.direction == "response":
                self.origins.delivered(hit, site, pseudonym)
        if passed:
            return sent, self.masks(text, redacted + passed + kept)
        if kept:
            # Stored as if it were replaced, so that playback gives the value back and replay finds nothing new.
            return sent, [
                Edit(h.start, h.end, self._stand_in(h.label, h.value_in(text))) for h in disjoint(redacted + kept)
            ]
        return sent, sent

    def _laid_bare(self, text: str, hits: Sequence[Hit], direction: Direction) -> list[Hit]:
        """Values that run into one of `hits`, and that another scanner can only see once that is replaced."""
        if not any(text[hit.start - 1 : hit.start].isalnum() or text[hit.end : hit.end + 1].isalnum() for hit in hits):
            return []
        blanked = apply_edits(text, [Edit(hit.start, hit.end, " " * (hit.end - hit.start)) for hit in hits])
        return [hit for hit in self.finder.in_text(blanked, Role.TEXT, direction) if not hit.label.content]

    def _keeps(self, hit: Hit, site: Site, place: Place) -> bool:
        label = hit.label
        if self.origins is None or label.content or label.action != "redact" or place.part == "host name":
            return False
        return self.origins.keeps(hit, site, place.direction, place.part, is_fixed=bool(place.fixed))

    def survey(self, pieces: Sequence[Piece], more: Iterable[tuple[int, Hit]]) -> dict[int, list[tuple[Finding, Edit]]]:
        surveyed: dict[int, list[tuple[Finding, Edit]]] = {}
        by_piece = self.finder.find(pieces, Role.TEXT, "request").hits
        for index, hit in more:
            by_piece.setdefault(index, []).append(hit)
        for index, hits in by_piece.items():
            named = [hit for hit in hits if not hit.label.content and hit.label.name != LINK_SIGNATURE]
            for start, end, label, level, *_ in disjoint(named):
                replacement = self.finder.replacer.replace(label.strategy, label.name, pieces[index].text[start:end])
                found = Finding(label.name, start, end, level), Edit(start, end, replacement)
                surveyed.setdefault(index, []).append(found)
        return surveyed

    def masks(self, text: str, hits: Sequence[Hit]) -> list[Edit]:
        return [
            Edit(
                hit.start,
                hit.end,
                self.finder.replacer.replace("placeholder", hit.label.name, text[hit.start : hit.end]),
            )
            for hit in disjoint(hits)
        ]

    def _action(self, label: Label, place: Place) -> str:
        if label.action == "warn":
            return "warn"
        if place.fixed:
            return "block"
        return "redact" if self._on_violation == "redact" else label.action

    def _outcome(self, action: str) -> str:
        return "warn" if action == "block" and self._on_violation == "log" else action

    def _replacement(self, hit: Hit, site: Site, place: Place) -> str:
        label, value = hit.label, hit.value_in(site.text)
        if place.direction == "request":
            return self._mint(label, value)
        stand_in = self._stand_in(label, value)
        if self.origins and label.strategy == "pseudonym":
            self.origins.withheld(hit, site, stand_in)
        return stand_in

    def _mint(self, label: Label, value: str) -> str:
        """For a value that the agent has, and so may be given again."""
        stand_in = self._stand_in(label, value)
        if label.strategy == "pseudonym" and value:
            self.minted[stand_in], self._minted_by_value[value] = value, stand_in
        return stand_in

    def _stand_in(self, label: Label, value: str) -> str:
        if label.content:
            return "" if label.content.leaves_nothing else REMOVED
        # A value keeps its first pseudonym, even where another context makes it another category.
        known = self.finder.known if label.strategy == "pseudonym" else None
        first = known and (known.pseudonyms.get(value) or self._minted_by_value.get(value))
        return first or self.finder.replacer.replace(label.strategy, label.name, value)


class MaskingJudge(Judge):
    """For a stored copy: masks personal data and secrets whatever their action, and counts and refuses nothing."""

    def decide(
        self, text: str, hits: Sequence[Hit], place: Place, seen: set[str] | None = None, site: Site | None = None
    ) -> tuple[list[Edit], list[Edit]]:
        found = [hit for hit in hits if not hit.label.content]
        masks = self.masks(text, found + self._laid_bare(text, disjoint(found), place.direction))
        return masks, masks


class _PseudonymJudge(MaskingJudge):
    """For a person, who can have a pseudonym revealed but not a placeholder."""

    def masks(self, text: str, hits: Sequence[Hit]) -> list[Edit]:
        return [
            mask._replace(text=self._stand_in(hit.label, hit.value_in(text)))
            if hit.label.strategy == "pseudonym"
            else mask
            for hit, mask in zip(disjoint(hits), super().masks(text, hits), strict=True)
        ]


def _violation(label: Label, place: Place) -> Violation:
    if label.content:
        return label.content.violation(str(place))
    found = f"{place} holds a value of the kind {label.name}"
    if label.action == "warn":
        return Violation(Reason.CONTENT_VIOLATION, label.rule, found, advisory=True)
    why = f", and {place.fixed}" if place.fixed else ""
    advice = "" if label.from_plugin else f", or exempt it or change its action under {label.rule}"
    message = f"{found}{why}; take it out{advice}"
    return Violation(Reason.CONTENT_VIOLATION, label.rule, message)
