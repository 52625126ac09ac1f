"""Appending to the trail, and finding records in it. Nothing here verifies: see `trail_verify`."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from exeat.audit import merkle
from exeat.audit.chain import Chain, to_line
from exeat.audit.filters import EVERYTHING, RecordFilter
from exeat.audit.record import Entry, Record, parse_time
from exeat.audit.shared_parts import Shared
from exeat.errors import AuditError
from exeat.store import captures
from exeat.store.transaction import Transaction, marks, storable

type Position = Mapping[str, int]
"""How many records of each origin a reader has seen."""


class Columns(NamedTuple):
    """The parts of a record that filters use."""

    origin: str
    seq: int
    id: str
    timestamp: int
    agent: str
    tool: str | None
    decision: str
    reason: str | None
    conversation: str | None


@dataclass(frozen=True, slots=True)
class Page:
    records: list[Record]
    cursor: str | None
    """Gives the next page, if there is one."""


COLUMNS = ", ".join(Columns._fields)
_INSERT = f"INSERT INTO trail_records ({COLUMNS}, nodes, record) VALUES ({marks(len(Columns._fields) + 2)})"
_MOVE_HEAD = """INSERT INTO trail_heads (origin, size, last_hash, frontier) VALUES {} ON CONFLICT (origin)
    DO UPDATE SET size = excluded.size, last_hash = excluded.last_hash, frontier = excluded.frontier"""
_COMPARISONS = {"since": "timestamp >= ?", "until": "timestamp < ?"}


def append(tx: Transaction, origin: str, entry: Entry, capture: bytes | Shared | None = None) -> Record:
    """The head does not outlive the transaction, so it moves with the commit or not at all."""
    tx.lock(f"~trail:{origin}")  # Sorts after other keys, so it can be waited for.
    chain = head(tx, origin)
    record, nodes = chain.append(entry)
    tx.execute(_INSERT, (*columns_of(record), b"".join(nodes), to_line(record)))
    moved = tx.known["head", origin] = chain.size, chain.last_hash, b"".join(chain.frontier)
    tx.upsert(_MOVE_HEAD, {origin: (origin, *moved)})
    if capture is not None:
        captures.put(tx, entry.id, entry.agent, entry.timestamp, capture)
    return record


def columns_of(record: Record) -> Columns:
    tool, violation, conversation = record["call"]["tool"], record["violation"], record["conversation"]
    return Columns(
        record["origin"],
        record["seq"],
        storable(record["id"]),
        parse_time(record["timestamp"]),
        storable(record["agent"]),
        tool and storable(tool),
        record["policy"]["decision"],
        violation and violation["reason"],
        conversation and storable(conversation),
    )


def head(tx: Transaction, origin: str) -> Chain:
    query = "SELECT size, last_hash, frontier FROM trail_heads WHERE origin = ?"
    row = tx.known.get(("head", origin)) or tx.one(query, (origin,))
    return Chain(origin) if row is None else Chain(origin, row[0], row[1], merkle.split_hashes(row[2]))


def sizes(tx: Transaction) -> dict[str, int]:
    """How many records each origin has written, those that retention dropped included."""
    tx.sync()
    return dict(tx.all("SELECT origin, size FROM trail_heads ORDER BY origin"))


def unrecorded(tx: Transaction) -> int:
    """How many calls were admitted and have no record yet."""
    return int(tx.all("SELECT COUNT(*) FROM intents")[0][0])


def first_seq(tx: Transaction, origin: str) -> int | None:
    row = tx.one("SELECT seq FROM trail_records WHERE origin = ? ORDER BY seq LIMIT 1", (origin,))
    return None if row is None else int(row[0])


def find(tx: Transaction, record_id: str) -> Record | None:
    row = tx.one("SELECT record FROM trail_records WHERE id = ?", (storable(record_id),))
    return None if row is None else load(row[0])


def find_by_prefix(tx: Transaction, prefix: str, limit: int = 5) -> list[Record]:
    bounds = (storable(prefix), storable(prefix) + "\U0010ffff")
    rows = tx.all("SELECT record FROM trail_records WHERE id >= ? AND id < ? ORDER BY id LIMIT ?", (*bounds, limit))
    return [load(text) for (text,) in rows]


def count(tx: Transaction, wanted: RecordFilter = EVERYTHING) -> int:
    condition, parameters = where(wanted)
    return int(tx.all(f"SELECT COUNT(*) FROM trail_records WHERE {condition}", parameters)[0][0])


def page(
    tx: Transaction,
    wanted: RecordFilter = EVERYTHING,
    *,
    cursor: str | None = None,
    limit: int = 50,
    oldest_first: bool = False,
) -> Page:
    """Records of all origins by time, newest first. A late page costs what the first does."""
    condition, parameters = where(wanted)
    beyond, order = (">", "ASC") if oldest_first else ("<", "DESC")
    if cursor is not None:
        key = _read_cursor(cursor)
        condition += f" AND timestamp {beyond}= ? AND (timestamp, origin, seq) {beyond} (?, ?, ?)"
        parameters += [key[0], *key]
    rows = tx.all(
        f"SELECT timestamp, seq, origin, record FROM trail_records WHERE {condition} "
        f"ORDER BY timestamp {order}, origin {order}, seq {order} LIMIT ?",
        [*parameters, limit + 1],
    )
    following = ":".join(map(str, rows[limit - 1][:3])) if 0 < limit < len(rows) else None
    return Page([load(row[3]) for row in rows[:limit]], following)


def after(
    tx: Transaction, position: Position, wanted: RecordFilter = EVERYTHING, *, limit: int = 500
) -> tuple[list[Record], Position]:
    """What was appended since `position` (first `sizes(tx)`), looking at up to `limit` records of each origin.

    Times do not follow the order of commits, so a live feed needs this rather than `page`.
    """
    records, reached = [], {}
    for origin, size in sizes(tx).items():
        start = max(position.get(origin, 0), first_seq(tx, origin) or 0)
        reached[origin] = min(size, start + limit)
        records += [load(text) for _, text in lines(tx, origin, start, reached[origin], wanted)]
    return records, reached


def lines(
    tx: Transaction, origin: str, start: int, end: int, wanted: RecordFilter = EVERYTHING
) -> list[tuple[Any, ...]]:
    """The `(seq, JSON text)` of records `start` to `end - 1`."""
    condition, parameters = where(wanted)
    # The limit keeps the subquery whole, so the planner cannot swap the range for a scan of a filter's index.
    return tx.all(
        "SELECT seq, record FROM (SELECT * FROM trail_records WHERE origin = ? AND seq >= ? AND seq < ? "
        f"ORDER BY seq LIMIT ?) AS stretch WHERE {condition} ORDER BY seq",
        [origin, start, end, max(end - start, 0), *parameters],
    )


def where(wanted: RecordFilter) -> tuple[str, list[Any]]:
    given = {name: value for name, value in dataclasses.asdict(wanted).items() if value is not None}
    condition = " AND ".join(_COMPARISONS.get(name, f"{name} = ?") for name in given)
    return condition or "1 = 1", [storable(value) if isinstance(value, str) else value for value in given.values()]


def load(text: str) -> Record:
    try:
        record: Record = orjson.loads(text)
    except ValueError:
        raise AuditError("a record in the store is not JSON; `exeat audit verify` says which") from None
    return record


def _read_cursor(cursor: str) -> tuple[int, str, int]:
    try:
        timestamp, seq, origin = cursor.split(":", 2)
        if len(timestamp) > 18 or len(seq) > 18:
            raise ValueError
        return int(timestamp), storable(origin), int(seq)
    except ValueError:
        raise AuditError("that is not a cursor which an earlier page gave") from None


def discard_scratch_records(tx: Transaction) -> None:
    """Keeps a dry run's store small. Nothing accounts for the deletion, so a real trail would no longer verify."""
    tx.execute("DELETE FROM trail_records")
