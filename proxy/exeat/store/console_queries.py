"""Reads for the console that cost the same however much the store holds."""

import dataclasses
from typing import NamedTuple

from exeat.audit.filters import RecordFilter
from exeat.store import trail
from exeat.store.transaction import Transaction, storable

_RAREST_FIRST = ("conversation", "reason", "tool", "decision", "agent")


class RecordPosition(NamedTuple):
    """Where a record stands among those of all origins."""

    timestamp: int
    origin: str
    seq: int


def scan(
    tx: Transaction, wanted: RecordFilter, after: RecordPosition | None, count: int, *, oldest_first: bool = False
) -> list[tuple[RecordPosition, str | None]]:
    """Looks at the next `count` records of one filter's index, and gives the JSON of those that pass all filters.

    Filters that are each common and never meet would make `trail.page` read the whole of an index.
    """
    rarest = [name for name in _RAREST_FIRST if getattr(wanted, name) is not None][:1]
    condition, parameters = trail.where(
        dataclasses.replace(wanted, **{name: None for name in _RAREST_FIRST if name not in rarest})
    )
    beyond, order = (">", "ASC") if oldest_first else ("<", "DESC")
    if after:
        condition += f" AND timestamp {beyond}= ? AND (timestamp, origin, seq) {beyond} (?, ?, ?)"
        parameters += [after.timestamp, after.timestamp, storable(after.origin), after.seq]
    passes, values = trail.where(wanted)
    rows = tx.all(
        f"SELECT timestamp, origin, seq, CASE WHEN {passes} THEN record END FROM trail_records WHERE {condition} "
        f"ORDER BY timestamp {order}, origin {order}, seq {order} LIMIT ?",
        [*values, *parameters, count],
    )
    return [(RecordPosition(*row[:3]), row[3]) for row in rows]
