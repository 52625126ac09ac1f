"""Reads and verifies the audit trail from Python, as the `audit` commands do. Nothing here writes a record or signs."""

import datetime
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict, Unpack, get_args

from exeat.audit.chain import Tampered
from exeat.audit.evidence import gather
from exeat.audit.filters import RecordFilter, parse_moment
from exeat.audit.record import Decision, Record
from exeat.audit.trail_file import Unanchored, verify_file
from exeat.clock import now
from exeat.errors import SetupError
from exeat.policy import suggest
from exeat.policy.loader import agent_here
from exeat.state import StateDir
from exeat.store import Store, open_store, trail
from exeat.store.trail_export import export_lines, extent_of
from exeat.store.trail_reading import one_record, open_trail
from exeat.store.trail_verify import verify_store
from exeat.violation import Reason

type _File = str | os.PathLike[str]


class _Filters(TypedDict, total=False):
    since: str | datetime.date | None
    until: str | datetime.date | None
    agent: str | None
    tool: str | None
    decision: str | None
    reason: str | None
    conversation: str | None


_CHOICES = {"decision": get_args(Decision.__value__), "reason": tuple(each.value for each in Reason)}


@dataclass(frozen=True)
class Verification:
    """It is true if the trail is what was written."""

    ok: bool
    records: int = 0
    """How many were verified. None count once one is at fault."""
    signed: int = 0
    """How many of those a signed checkpoint covers. The rest are only consistent with each other."""
    problem: str | None = None
    origin: str | None = None
    seq: int | None = None
    """With `origin`, the first record at fault."""

    def __bool__(self) -> bool:
        return self.ok


class Trail:
    """Holds nothing open, so each call sees the trail as it is then. The defaults are those of the commands."""

    def __init__(self, state: _File | None = None, *, store: str | None = None, checkpoints: _File | None = None):
        self._state = _path(state or os.environ.get("EXEAT_STATE"))
        self._url = store or os.environ.get("EXEAT_STORE") or None
        self._checkpoints = _path(checkpoints or os.environ.get("EXEAT_CHECKPOINTS"))

    def records(self, **filters: Unpack[_Filters]) -> Iterator[Record]:
        """What `audit export --unverified` prints, in its order, read a page at a time."""
        wanted = _filter(filters)
        with self._open() as store:
            extent = store.read(extent_of)

        def read() -> Iterator[Record]:
            with self._open() as store:
                yield from map(trail.load, export_lines(store, extent, wanted))

        return read()

    def count(self, **filters: Unpack[_Filters]) -> int:
        wanted = _filter(filters)
        with self._open() as store:
            return store.read(lambda tx: trail.count(tx, wanted))

    def get(self, record_id: str) -> Record:
        """By its id, or the start of that. Raises `AuditError` unless exactly one record fits."""
        if not isinstance(record_id, str):
            raise SetupError(f"a record's id is a string, not {type(record_id).__name__}")
        with self._open() as store:
            return one_record(store, record_id)

    def verify(
        self,
        file: _File | None = None,
        *,
        keys: _File | Iterable[_File] = (),
        witnesses: _File | Iterable[_File] = (),
    ) -> Verification:
        """Checks the store, or an export, as `audit verify` does. What cannot be read raises."""
        path = _path(file)
        evidence = gather(path, self._state, self._checkpoints, keys=_names(keys), witnesses=_names(witnesses))
        try:
            if path:
                report = verify_file(path, evidence)
            else:
                with open_trail(StateDir.locate(self._state), self._url, lambda: evidence) as store:
                    report = verify_store(store, evidence)
        except Tampered as fault:
            return Verification(False, problem=str(fault), origin=fault.origin, seq=fault.seq)
        except Unanchored as doubt:
            return Verification(False, problem=str(doubt))
        return Verification(True, report.records, sum(max(each.signed - each.first, 0) for each in report.chains))

    def _open(self) -> Store:
        return open_store(StateDir.locate(self._state), self._url, create=False)


def _path(given: _File | None) -> Path | None:
    return Path(given).expanduser().absolute() if given else None


def _names(given: _File | Iterable[_File]) -> list[str]:
    return [os.fspath(given)] if isinstance(given, str | os.PathLike) else [os.fspath(each) for each in given]


def _filter(given: _Filters) -> RecordFilter:
    wanted: dict[str, Any] = {}
    for name, value in given.items():
        if name not in _Filters.__annotations__:
            raise SetupError(f"there is no filter {name!r}; {suggest(name, _Filters.__annotations__)}")
        if value is None:
            continue
        if name in ("since", "until"):
            wanted[name] = _moment(name, value)
        elif not isinstance(value, str):
            raise SetupError(f"{name}= takes a string, not {type(value).__name__}")
        elif value not in _CHOICES.get(name, (value,)):
            raise SetupError(f"there is no {name} {value!r}; {suggest(value, _CHOICES[name])}")
        else:
            wanted[name] = agent_here() if (name, value) == ("agent", ".") else str(value)
    return RecordFilter(**wanted)


def _moment(name: str, value: object) -> int:
    """A `datetime` with no zone is local time, as everywhere in Python. Text and dates are UTC, as in the commands."""
    if isinstance(value, datetime.datetime):
        value = value.astimezone(datetime.UTC)
    try:
        return parse_moment(str(value), now())
    except ValueError:
        raise SetupError(f"{name}= takes a datetime, or text such as 2026-12-20T10:30:00Z or 90m") from None
