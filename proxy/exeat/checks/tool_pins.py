"""What is pinned of an MCP tool, and whether a later sight of it is a change.

A tool is seen in its server's listing, and in model requests as each client rewrites it. Two sights through the same
view must be equal. Two through different views need only agree in what both of them say.
"""

import difflib
import hashlib
import json
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from exeat.wording import printable

type Mask = Callable[[str], str]
"""Replaces what the policy redacts."""

LISTING = ""
"""In place of a client, for a server's own `tools/list`."""

_MAX_VIEWS = 16
_MAX_RETIRED = 64
_SETS = ("required", "enum", "type")
_SEPARATORS = re.compile(r"(?:[^\w*]|_)++")
_HIDDEN = re.compile("[\U000e0000-\U000e01ef]++")
_CUT_MARK = re.compile(r"\.\.\. ?(\[truncated\])?\Z")
_LONG_ENOUGH_TO_CUT = 1000
_PROSE_LENGTH = 40
_COMBINATORS = ("anyOf", "oneOf", "allOf")
_FLATTENING_NOTE = re.compile(r"\AInput constraint: [^\n]*+")
"""Claude Code's, for a schema whose root it has flattened."""
_GEMINIS_NAME, _ADDED_BY_GEMINI = re.compile("mcp_[^_]"), "wait_for_previous"
_MAX_COMPARED_LINES = 2000


def key_of(name: str) -> str:
    """Clients join a server's name to a tool's in different ways, and replace different characters in both."""
    return _SEPARATORS.sub("_", name).casefold()


def keys_of(name: str) -> tuple[str, str]:
    """For a name that a client gave: as it stands, and less the prefix that says that it is an MCP tool."""
    return (key := key_of(name)), key.removeprefix("mcp_")


def _canonical(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _canonical(value[name], name) for name in sorted(value)}
    if isinstance(value, list):
        items = list(map(_canonical, value))
        return sorted(items, key=repr) if key in _SETS else items
    return value if value is None or isinstance(value, str | int | float) else str(value)


@dataclass(frozen=True)
class Sighting:
    name: str
    client: str
    view: str
    """All that may decide how the client rewrites a tool: the family of the model, and after a space the rest."""
    description: str
    schema: Any

    @classmethod
    def of(cls, name: str, client: str, view: str, description: Any, schema: Any) -> "Sighting":
        said = description if isinstance(description, str) else json.dumps(_canonical(description or ""))
        schema, is_geminis = _canonical(schema), client != LISTING and _GEMINIS_NAME.match(name)
        if is_geminis and isinstance(schema, dict) and isinstance(schema.get("properties"), dict):
            schema["properties"].pop(_ADDED_BY_GEMINI, None)
        return cls(name, client, view, said if description else "", schema)

    @property
    def source(self) -> tuple[str, str]:
        return self.client, self.name

    @property
    def family(self) -> str:
        return self.view.partition(" ")[0]

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps([self.description, self.schema]).encode()).hexdigest()

    def masked(self, mask: Mask) -> "Sighting":
        def within(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: within(item) for name, item in value.items()}
            return list(map(within, value)) if isinstance(value, list) else mask(value) if type(value) is str else value

        return replace(self, description=mask(self.description), schema=within(self.schema))


class Change(NamedTuple):
    sighting: Sighting
    question: str | None = None
    """The id under which it waits for a person."""
    denied_at: int | None = None
    is_current: bool = True
    """False once the same client has shown the pinned tool again."""


@dataclass
class Pin:
    trusted: list[Sighting] = field(default_factory=list)
    retired: list[str] = field(default_factory=list)
    """Digests of what was trusted before a change was accepted. A session that began earlier still has that."""
    changes: list[Change] = field(default_factory=list)

    @classmethod
    def load(cls, text: str) -> "Pin":
        trusted, retired, changes = json.loads(text)
        return cls([Sighting(**each) for each in trusted], retired, [Change(Sighting(**s), *r) for s, *r in changes])

    def dump(self) -> str:
        changes = [[asdict(sighting), *rest] for sighting, *rest in self.changes]
        return json.dumps([list(map(asdict, self.trusted)), self.retired, changes])

    @property
    def is_changed(self) -> bool:
        return any(change.is_current for change in self.changes)

    @property
    def questions(self) -> set[str]:
        return {change.question for change in self.changes if change.question}

    def see(self, sightings: Sequence[Sighting], mask: Mask) -> None:
        """Those of one message, which may hold the same tool twice."""
        differing = {seen.source: seen for seen in sightings if not self._admit(seen, mask)}
        restored = {seen.source for seen in sightings} - differing.keys()
        earlier, self.changes = self.changes, []
        for change in earlier:
            source = change.sighting.source
            if source not in restored and source not in differing:
                self.changes.append(change)
            # Two sessions of one client may take turns with the old and the new, so there the question stands.
            elif source in restored and (change.denied_at or change.sighting.client != LISTING):
                self.changes.append(change._replace(is_current=False))
        for seen in differing.values():
            # One answer covers both only if the question has shown all that this says.
            same = (change for change in earlier if _is_same(change.sighting, seen, says_no_more=True))
            self.changes.append(next(same, Change(seen))._replace(sighting=seen, is_current=True))
        del self.changes[:-_MAX_VIEWS]

    def _admit(self, seen: Sighting, mask: Mask) -> bool:
        if seen.digest in self.retired:
            return True
        if any(change.sighting == seen for change in self.changes):
            return False
        held = self.held_against(seen)

        def fits(name: str) -> bool:
            # A value in the pin may have been redacted since, on its way to the client or to the model.
            own = (each for each in held if each.name == name)
            return all(_is_same(each, seen) or _is_same(each.masked(mask), seen) for each in own)

        if held and not any(map(fits, {each.name for each in held})):
            return False
        if not any((each.source, each.view) == (seen.source, seen.view) for each in self.trusted):
            self.trusted.append(seen)
            if len(self.trusted) > _MAX_VIEWS:
                del self.trusted[next((at for at, each in enumerate(self.trusted) if at and each.client != LISTING), 1)]
        return True

    def held_against(self, seen: Sighting) -> list[Sighting]:
        """The nearest of what is trusted. A client's tool of another name is another tool, though it has this key."""
        others = [each for each in self.trusted if not _is_sibling(each, seen)]
        own = [each for each in others if each.client == seen.client]
        return (
            [each for each in own if each.view == seen.view]
            or [e for e in others if e.client == LISTING]
            or own
            or others
        )

    def accept(self, question: str) -> None:
        accepted = [change.sighting for change in self.changes if change.question == question]
        kept = [each for each in self.trusted if any(_is_sibling(each, new) for new in accepted)]
        self.retired = [*self.retired, *(each.digest for each in self.trusted if each not in kept)][-_MAX_RETIRED:]
        self.trusted = [*kept, *accepted]
        self.changes = [change for change in self.changes if change.question != question]

    def open(self, change: Change, question: str) -> None:
        self.changes[self.changes.index(change)] = Change(change.sighting, question)

    def close(self, question: str, denied_at: int | None) -> None:
        self.changes = [
            change._replace(question=None, denied_at=denied_at) if change.question == question else change
            for change in self.changes
        ]


def _is_sibling(one: Sighting, other: Sighting) -> bool:
    return one.client == other.client and one.name != other.name


# Two views of one tool.


def _is_same(old: Sighting, new: Sighting, *, says_no_more: bool = False) -> bool:
    if old.digest == new.digest:
        return True
    if (old.client, old.view) == (new.client, new.view):
        return False
    # Where the old view shows all that the new one could, more words are a change. Otherwise they are new to us.
    is_whole = says_no_more or old.client == LISTING or (old.client, old.family) == (new.client, new.family)

    def agree(before: str, after: str) -> bool:
        if not set(_HIDDEN.findall(after)) <= set(_HIDDEN.findall(before)):
            return False
        before, after = _plain(before), _plain(after)
        return (
            before == after
            or (new.client != LISTING and _is_cut_from(after, before, needs_mark=False))
            or (old.client != LISTING and not says_no_more and _is_cut_from(before, after, needs_mark=is_whole))
        )

    if not agree(_description(old, new), _description(new, old)):
        return False
    if not _parameters(new.schema) <= _parameters(old.schema):
        return False
    described = dict(_descriptions(old.schema))
    if not all(agree(described[path], text) for path, text in _descriptions(new.schema) if path in described):
        return False
    if not is_whole:
        return True
    said = set(_prose(old.schema))
    plainly = set(map(_plain, said))
    more = {text for text in set(_prose(new.schema)) - said if _plain(text) not in plainly or _HIDDEN.search(text)}
    return len(more) * len(said) <= _MAX_COMPARED_LINES and all(any(agree(e, text) for e in said) for text in more)


def _description(sighting: Sighting, other: Sighting) -> str:
    is_noted = _has_branches(other.schema) and sighting.client != LISTING
    return _FLATTENING_NOTE.sub("", sighting.description) if is_noted else sighting.description


def _plain(text: str) -> str:
    """Clients normalise text, and drop what is invisible."""
    words = unicodedata.normalize("NFKC", text).split()
    return " ".join(
        filter(None, (word if word.isprintable() else "".join(filter(str.isprintable, word)) for word in words))
    )


def _is_cut_from(part: str, whole: str, *, needs_mark: bool) -> bool:
    mark = _CUT_MARK.search(part, max(0, len(part) - 20))
    looks_cut = (mark and mark[1]) or (not needs_mark and (mark or len(part) >= _LONG_ENOUGH_TO_CUT))
    return bool(looks_cut) and whole.startswith(part[: mark.start()].rstrip() if mark else part)


def _parameters(schema: Any) -> set[str]:
    """Where the root has branches, they may refer to any definition."""
    if _has_branches(schema):
        return set(_property_names(schema))
    properties = schema.get("properties") if isinstance(schema, dict) else None
    return set(properties) if isinstance(properties, dict) else set()


def _has_branches(schema: Any) -> bool:
    return isinstance(schema, dict) and not schema.keys().isdisjoint(_COMBINATORS)


def _descriptions(schema: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str]]:
    for name, item in schema.items() if isinstance(schema, dict) else ():
        if name == "description" and isinstance(item, str) and item:
            yield path, item
        yield from _descriptions(item, (*path, name))


def _property_names(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and isinstance(value.get("properties"), dict):
        yield from value["properties"]
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _property_names(item)


def _prose(value: Any) -> Iterator[str]:
    """The texts that have room for an instruction, wherever they stand."""
    if isinstance(value, dict):
        for name, item in value.items():
            if name not in ("$schema", "$ref"):
                yield from (*_prose(name), *_prose(item))
    elif isinstance(value, list):
        yield from (text for item in value for text in _prose(item))
    elif isinstance(value, str) and (len(value) > _PROSE_LENGTH or value.count(" ") > 2 or _HIDDEN.search(value)):
        yield value


# For a person.


def difference(old: Sighting | None, new: Sighting) -> str:
    """A unified diff, in which no character is invisible."""
    before, after = _lines(old) if old else [], _lines(new)
    if len(before) + len(after) > _MAX_COMPARED_LINES:  # Matching lines up is quadratic.
        both = set(before) & set(after)
        lines = [f"{sign}{line}" for sign, side in (("-", before), ("+", after)) for line in side if line not in both]
    else:
        lines = list(difflib.unified_diff(before, after, lineterm=""))[3:]
        lines = ["..." if line.startswith("@@") else line for line in lines]
    return "\n".join(map(printable, lines))


def _lines(sighting: Sighting) -> list[str]:
    schema = json.dumps(sighting.schema, indent=2, ensure_ascii=False)
    parts = (("description:", sighting.description), ("input schema:", schema))
    return [line for title, text in parts for line in (title, *(f"  {each}" for each in text.split("\n")))]
