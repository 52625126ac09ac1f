"""Tool calls that are open: from the reply that asks for one, to the request that brings its result."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import orjson

from exeat.store.transaction import Transaction, marks, storable

_HOUR = 3_600_000_000
_KEPT = 24 * _HOUR
LIKELY_FOR = _HOUR
"""Some calls are never answered, and must not be blamed all day."""
_MOST = 64
_COLUMNS = "record_id, position, conversation, details"


class OpenCall(NamedTuple):
    record_id: str
    """Of the model call that asked for it."""
    position: int
    conversation: str
    tool: str
    briefs: Sequence[str] = ()
    """What it does, in a few redacted words. A script has one for each command."""
    words: Sequence[int] = ()
    """Keyed hashes of the words in its arguments."""
    runs_commands: bool = False
    inner: Sequence[str] = ()
    """The tools that its code calls."""


class Answer(NamedTuple):
    """How a request shows which calls it brings results for. Any one of these is enough."""

    conversation: str | None
    reply_id: str | None
    call_ids: Sequence[str]


def add(tx: Transaction, agent: str, run: str, calls: Iterable[tuple[OpenCall, str]], reply_id: str, now: int) -> None:
    """Each call comes with the model's id for it, or an empty one."""
    tx.lock_agent(agent)
    tx.executemany(
        f"INSERT INTO open_calls (agent, run, call_id, reply_id, expires_at, {_COLUMNS}) "
        f"VALUES ({marks(9)}) ON CONFLICT DO NOTHING",
        [
            (agent, run, storable(id), storable(reply_id), now + _KEPT, *call[:3], orjson.dumps(call[3:]).decode())
            for call, id in calls
        ],
    )


def during(tx: Transaction, agent: str, run: str, moment: int) -> list[OpenCall]:
    """Newest reply first. Another run's calls are left out."""
    rows = tx.all(
        f"SELECT {_COLUMNS} FROM open_calls WHERE agent = ? AND expires_at BETWEEN ? AND ? "
        "AND (run IN (?, '') OR ? = '') ORDER BY expires_at DESC, position LIMIT ?",
        (agent, moment + _KEPT - LIKELY_FOR, moment + _KEPT, run, run, _MOST),
    )
    return [OpenCall(*row[:3], *orjson.loads(row[3])) for row in rows]


def answered_by(tx: Transaction, agent: str, answer: Answer) -> list[OpenCall]:
    selects, values = [], []
    for column, given in zip(
        ("conversation", "reply_id", "call_id"), (answer[:1], answer[1:2], answer[2]), strict=True
    ):
        if keys := [storable(each) for each in given[-_MOST:] if each]:
            selects.append(f"SELECT {_COLUMNS} FROM open_calls WHERE agent = ? AND {column} IN ({marks(len(keys))})")
            values += [agent, *keys]
    rows = tx.all(" UNION ".join(selects), values) if selects else ()
    return [OpenCall(*row[:3], *orjson.loads(row[3])) for row in rows]


def close(tx: Transaction, agent: str, calls: Iterable[OpenCall]) -> None:
    tx.lock_agent(agent)
    delete = "DELETE FROM open_calls WHERE agent = ? AND record_id = ? AND position = ?"
    tx.executemany(delete, [(agent, call.record_id, call.position) for call in calls])


def end_run(tx: Transaction, agent: str, run: str) -> None:
    tx.lock_agent(agent)
    tx.execute("DELETE FROM open_calls WHERE agent = ? AND run = ?", (agent, run))
