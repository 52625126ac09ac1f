"""Which records a reader wants."""

import re
from dataclasses import dataclass

from exeat.audit.record import parse_time

_DURATION = re.compile(r"([0-9]{1,6})([smhd])")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}


@dataclass(frozen=True, slots=True, kw_only=True)
class RecordFilter:
    """Every field that is set must match exactly. `since` is inclusive and `until` is not."""

    since: int | None = None
    until: int | None = None
    agent: str | None = None
    tool: str | None = None
    decision: str | None = None
    reason: str | None = None
    conversation: str | None = None


EVERYTHING = RecordFilter()


def parse_duration(text: str) -> int | None:
    """Such as `90m`, in microseconds."""
    found = _DURATION.fullmatch(text)
    return int(found[1]) * _SECONDS[found[2]] * 1_000_000 if found else None


def parse_moment(text: str, now: int) -> int:
    """An ISO 8601 time, or an age such as `90m`. Raises ValueError."""
    age = parse_duration(text)
    return parse_time(text) if age is None else now - age
