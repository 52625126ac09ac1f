"""What each agent has read that is untrusted or private, and the sinks that a person has let it use even so."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from exeat.audit.record import Record, admin_entry, format_time
from exeat.store import open_calls, trail
from exeat.store.transaction import Transaction, storable

CLEARED = "flow.clear"
"""The tool of the `admin` record. It has a `run` if only that run's marks went."""
_KEPT_SOURCES = 8


class Mark(NamedTuple):
    label: str
    record_id: str
    source: str
    """The call that brought it, such as `Read(config.py)`."""
    marked_at: int

    def to_json(self) -> dict[str, Any]:
        return {"label": self.label, "id": self.record_id, "source": self.source, "time": format_time(self.marked_at)}


def add(tx: Transaction, agent: str, run: str, new: Iterable[Mark], *, is_sure: bool = True) -> None:
    tx.lock_agent(agent)
    rows = [
        (agent, run, mark.label, mark.record_id, storable(mark.source), mark.marked_at, int(is_sure)) for mark in new
    ]
    tx.executemany(
        "INSERT INTO marks (agent, run, label, record_id, source, marked_at, is_sure) VALUES (?, ?, ?, ?, ?, ?, ?) "
        "ON CONFLICT (agent, run, label, record_id, source) DO UPDATE SET is_sure = excluded.is_sure",
        rows,
    )
    sure = "FROM marks WHERE agent = ? AND run = ? AND label = ? AND is_sure = 1"
    for label in {row[2] for row in rows} if is_sure else ():
        newest = f"SELECT record_id, source {sure} ORDER BY marked_at DESC LIMIT {_KEPT_SOURCES}"
        tx.execute(f"DELETE {sure} AND (record_id, source) NOT IN ({newest})", (agent, run, label) * 2)


def withdraw(tx: Transaction, agent: str, record_id: str) -> None:
    """The call has ended, and the agent got nothing of its result."""
    tx.lock_agent(agent)
    tx.execute("DELETE FROM marks WHERE agent = ? AND record_id = ? AND is_sure = 0", (agent, record_id))


def of(tx: Transaction, agent: str) -> list[Mark]:
    """From all its runs, newest first."""
    query = "SELECT label, record_id, source, marked_at FROM marks WHERE agent = ? ORDER BY marked_at DESC, source"
    return [Mark(*row) for row in tx.all(query, (agent,))]


def sure_labels(tx: Transaction, agent: str, run: str) -> set[str]:
    query = "SELECT DISTINCT label FROM marks WHERE agent = ? AND run = ? AND is_sure = 1"
    return {label for (label,) in tx.all(query, (agent, run))}


def marked_agents(tx: Transaction) -> list[str]:
    return [agent for (agent,) in tx.all("SELECT DISTINCT agent FROM marks ORDER BY agent")]


def cover(tx: Transaction, agent: str, run: str, sink: str) -> None:
    tx.lock_agent(agent)
    insert = "INSERT INTO covered_sinks (agent, run, sink) VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
    tx.execute(insert, (agent, run, storable(sink)))


def is_covered(tx: Transaction, agent: str, run: str, sink: str) -> bool:
    query = "SELECT 1 FROM covered_sinks WHERE agent = ? AND run = ? AND sink = ?"
    return tx.one(query, (agent, run, storable(sink))) is not None


def clear(tx: Transaction, agent: str, now: int, actor: str) -> Record | None:
    """All its marks, and the answers that were given about them. None if it had no mark."""
    return _clear(tx, agent, None, now, f"{actor} cleared the marks of {agent}")


def end_run(tx: Transaction, agent: str, run: str, now: int) -> Record | None:
    open_calls.end_run(tx, agent, run)
    return _clear(tx, agent, run, now, "the run has ended, and its marks with it")


def _clear(tx: Transaction, agent: str, run: str | None, now: int, note: str) -> Record | None:
    tx.lock_agent(agent)
    where, values = ("agent = ?", (agent,)) if run is None else ("agent = ? AND run = ?", (agent, run))
    tx.execute(f"DELETE FROM covered_sinks WHERE {where}", values)
    if not tx.execute(f"DELETE FROM marks WHERE {where}", values).rowcount:
        return None
    return trail.append(tx, tx.origin, replace(admin_entry(CLEARED, now, note, agent=agent), run=run), None)
