"""What a detector is: a pattern, a cheap sign that it may match, and a validator."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from exeat.scan.cues import Cue
from exeat.scan.line_prefixes import without_prefixes
from exeat.scan.re2_patterns import Span as Span
from exeat.scan.re2_patterns import SpanSearch, compile_re2, span_search

CONTEXT = 256
"""How many bytes before a value a validator sees."""
NEAR = 80
"""How many of them most validators need."""

START = r"(?:\b|_|\\[nrt]|\[[0-9;]*[mK])"
"""The start of a word, also after an underscore, a written-out line break or a colour code."""

SIX_DIGITS = r"\d(?:(?:[ ()./-]{0,2}| / )\d){5}\D"
"""The sign that the detectors of numbers share."""
LONG_RUN = "[0-9BGHJKQU-Z+][A-Za-z0-9+/]{27,}[^A-Za-z0-9+/]"
"""The sign of base64 and hex. Hyperscan skips quickly to characters that are rare in text, and reports a run once."""


class Hit(NamedTuple):
    start: int
    end: int
    rank: int
    category: str
    value: bytes
    """Without its disguises, for exemptions."""


@dataclass(slots=True)
class Candidate:
    """A match awaiting its validator. The strings hold one character per byte, so that offsets carry over."""

    value: str
    context: str
    after: str
    """One byte, or none at the end of the text. A stream guarantees no more: what else matters is in the pattern."""
    offset: int
    """Of the value in the match."""
    data: bytes
    spans: list[Span]
    """In `data`, of the match and of each of its groups."""
    groups: Mapping[str, int]

    def group(self, name: str) -> str:
        """The text of a named group, or nothing if the pattern has none or it took no part."""
        index = self.groups.get(name)
        return "" if index is None else self.data[slice(*self.spans[index])].decode("latin-1")

    @property
    def before(self) -> str:
        return self.context[-NEAR:]

    @property
    def lead_in(self) -> str:
        """What comes before the whole match, as far as the context reaches."""
        return self.context[: max(0, len(self.context) - self.offset)]

    @property
    def line(self) -> str:
        """The value's line up to the value, without its prefixes and indentation."""
        return without_prefixes(self.context.rpartition("\n")[2].rpartition("\\n")[2])

    def follows(self, cue: Cue) -> bool:
        return any(cue.leading(self.context))


def named_after(words: str) -> str:
    """Matches what follows a value in `… is my passport number` or `… (passport)`."""
    return rf"(?: (?:is|was) (?:my|his|her|our|their|your|the) (?:new |old )?| \()(?i:{words})"


@dataclass(frozen=True, eq=False)
class Detector:
    category: str | tuple[str, ...]
    """Several if it has `classify`."""
    pattern: str
    """RE2 syntax. The finding is the group `value` (or `value2`…). A `rest` group is looked at but not used up."""
    trigger: str = ""
    """A byte pattern that matches wherever there is a finding, within a line of `pattern`'s match."""
    accept: Callable[[Candidate], bool] | None = None
    locate: Callable[[Candidate], Iterable[Span]] | None = None
    """For a validator that narrows the value, or finds several in it."""
    classify: Callable[[Candidate], Iterable[tuple[str, Span]]] | None = None
    """For a validator that also chooses the category. Of those for one span, the first that is wanted counts."""
    cues: tuple[Cue, ...] = ()
    """A word of one of these must be near. A JSON key or a column's header can supply one of the first."""
    multiline: bool = False
    """The match may cross lines, so a trigger anywhere has the whole text searched."""
    on_bytes: bool = False
    """`pattern` spells bytes, as a trigger does, and not characters."""
    sign: str | tuple[str, ...] = ""
    """For the first pass, where `trigger` or `gates` would slow it. It may begin on an earlier line."""
    gates: tuple[str, ...] = ()
    """In place of a trigger and a sign, where `pattern` matches too much for any trigger to cover it.

    There is no finding unless one of them occurs in its line, up to the end of the match.
    """

    @property
    def signs(self) -> tuple[str, ...]:
        if not self.sign:
            return self.triggers
        return (self.sign,) if isinstance(self.sign, str) else self.sign

    @property
    def triggers(self) -> tuple[str, ...]:
        return self.gates or (self.trigger,)

    @cached_property
    def gate(self) -> SpanSearch:
        return span_search(compile_re2("|".join(self.gates), latin1=True))

    @cached_property
    def categories(self) -> tuple[str, ...]:
        return (self.category,) if isinstance(self.category, str) else self.category

    @cached_property
    def regex(self) -> Any:
        return compile_re2(self.pattern, latin1=self.on_bytes)

    @cached_property
    def search(self) -> SpanSearch:
        return span_search(self.regex)

    @cached_property
    def groups(self) -> dict[str, int]:
        return {name.decode(): index for name, index in self.regex.groupindex.items()}

    @cached_property
    def value_groups(self) -> list[int]:
        """Where to look for the finding, ending with the whole match."""
        return [index for name, index in self.groups.items() if re.fullmatch(r"value\d?", name)] + [0]
