"""Pinned MCP tools, and the answers to the questions about those that have changed.

Such a question is a row of `approvals` that belongs to no process and never expires.
"""

from collections.abc import Collection, Mapping
from itertools import batched
from typing import Any, NamedTuple

from exeat.store.encryption import ColumnCipher
from exeat.store.transaction import Transaction, marks


class Row(NamedTuple):
    version: int
    """As it was read, or 0 for a tool that has no pin."""
    text: str
    is_changed: bool


class Answer(NamedTuple):
    status: str
    at: int | None


def changed(tx: Transaction, agent: str) -> set[str]:
    return {tool for (tool,) in tx.all("SELECT tool FROM tool_pins WHERE agent = ? AND is_changed = 1", (agent,))}


def count(tx: Transaction, agent: str) -> int:
    return int(tx.all("SELECT COUNT(*) FROM tool_pins WHERE agent = ?", (agent,))[0][0])


def load(tx: Transaction, agent: str, tools: Collection[str]) -> dict[str, Row]:
    cipher = ColumnCipher(tx.state, "tool_pins", agent)
    return {
        tool: Row(version, cipher.open(sealed, tool), bool(is_changed))
        for tool, version, sealed, is_changed in _select(tx, agent, tools, "tool, version, sealed, is_changed")
    }


def save(tx: Transaction, agent: str, rows: Mapping[str, Row]) -> bool:
    """False, with nothing written, if someone else has written one of them since it was read."""
    tx.lock_agent(agent)
    if any(rows[tool].version != version for tool, version in _select(tx, agent, rows, "tool, version")):
        return False
    cipher = ColumnCipher(tx.state, "tool_pins", agent)
    tx.executemany(
        "INSERT INTO tool_pins (agent, tool, version, is_changed, sealed) VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT (agent, tool) DO UPDATE "
        "SET version = excluded.version, is_changed = excluded.is_changed, sealed = excluded.sealed",
        [
            (agent, tool, row.version + 1, int(row.is_changed), cipher.seal(row.text, tool))
            for tool, row in rows.items()
        ],
    )
    return True


def _select(tx: Transaction, agent: str, tools: Collection[str], columns: str) -> list[tuple[Any, ...]]:
    query = f"SELECT {columns} FROM tool_pins WHERE agent = ? AND tool IN "
    return [row for some in batched(tools, 500) for row in tx.all(f"{query}({marks(len(some))})", (agent, *some))]


def answers(tx: Transaction, agent: str) -> dict[str, Answer]:
    """By id, for each of the agent's questions, those that still wait too."""
    rows = tx.all("SELECT id, status, answered_at FROM approvals WHERE agent = ? AND owner = ''", (agent,))
    return {id: Answer(status, at) for id, status, at in rows}


def note_answered(tx: Transaction, id: str, now: int) -> list[str]:
    """Returns the questions that were asked together with this one, if it is about a tool."""
    row = tx.one(
        "UPDATE approvals SET answered_at = ? WHERE id = ? AND owner = '' RETURNING agent, requested_at", (now, id)
    )
    query = "SELECT id FROM approvals WHERE owner = '' AND status = 'pending' AND agent = ? AND requested_at = ?"
    return [other for (other,) in tx.all(query, row)] if row else []
