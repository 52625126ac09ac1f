"""Calls that wait for a person. An approval has its call's id, so it covers that one request.

Those of one agent that share a topic are listed once, and answered together.
"""

import json
from collections.abc import Collection
from dataclasses import dataclass
from itertools import batched
from typing import Any

from exeat.audit.capture import AnswerStatus
from exeat.audit.record import admin_entry, format_time
from exeat.store import liveness, tool_pins, trail
from exeat.store.encryption import ColumnCipher
from exeat.store.transaction import Transaction, marks, storable
from exeat.wording import counted

NEVER = 253_402_214_400_000_000
"""The expiry, in the year 9999, of a question that no call waits for. It has no owner, so it outlasts a restart."""


@dataclass(frozen=True, slots=True)
class Approval:
    id: str
    agent: str
    tool: str
    digest: str
    request: str
    """Redacted, but written by the agent: show it as text only."""
    requested_at: int
    expires_at: int
    why: str = ""
    """Plain sentences that stand above the request. They may quote the agent too."""
    lasting: str | None = None
    """The wording of a second kind of yes, which covers later calls as well."""

    def to_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "agent": self.agent,
            "tool": self.tool,
            "digest": self.digest,
            "request": self.request,
            "requested_at": format_time(self.requested_at),
            "expires_at": format_time(self.expires_at),
            "why": self.why,
            "lasting": self.lasting,
        }


@dataclass(frozen=True, slots=True)
class ApprovalAnswer:
    status: AnswerStatus
    actor: str | None = None
    digest: str | None = None
    """Of the request that was judged."""
    is_lasting: bool = False


def request(tx: Transaction, approval: Approval, topic: str | None = None) -> None:
    id, agent, tool, digest = approval.id, approval.agent, storable(approval.tool), approval.digest
    cipher = ColumnCipher(tx.state, "approvals", agent)
    sealed = cipher.seal(approval.request, id, tool, digest)
    question = cipher.seal(json.dumps([approval.why, approval.lasting]), id, "question")
    owner = "" if approval.expires_at == NEVER else tx.owner
    tx.execute(
        "INSERT INTO approvals (id, owner, agent, tool, digest, requested_at, expires_at, status, request, question, "
        "topic) VALUES (?, ?, ?, ?, ?, ?, ?, 'pending', ?, ?, ?)",
        (id, owner, agent, tool, digest, approval.requested_at, approval.expires_at, sealed, question, topic),
    )


def count_waiting(tx: Transaction, agent: str, now: int) -> int:
    """The count stands until the transaction ends."""
    tx.lock("approvals")
    query = "SELECT COUNT(*) FROM approvals WHERE agent = ? AND status = 'pending' AND expires_at > ? AND owner <> ''"
    return int(tx.all(query, (agent, now))[0][0])


def pending(tx: Transaction, now: int) -> list[Approval]:
    """Those that a live call waits for, oldest first, and then those that no call waits for."""
    waiting = []
    for id, agent, _, tool, digest, sealed, question, requested_at, expires_at in _waiting(
        tx, now, "tool", "digest", "request", "question", "requested_at", "expires_at"
    ):
        text = ColumnCipher(tx.state, "approvals", agent).open(sealed, id, tool, digest)
        why, lasting = _open_question(tx, id, agent, question)
        waiting.append(Approval(id, agent, tool, digest, text, requested_at, expires_at, why, lasting))
    return waiting


def pending_ids(tx: Transaction, now: int) -> list[str]:
    """As `pending`, with nothing decrypted."""
    return [id for id, _, _ in _waiting(tx, now)]


def waiting_since(tx: Transaction, now: int) -> dict[str, int]:
    """By id, when each question was put that a call waits for."""
    return {id: at for id, _, _, at, end in _waiting(tx, now, "requested_at", "expires_at") if end != NEVER}


def topics(tx: Transaction, agent: str, now: int) -> dict[str, str]:
    """The id that each of the agent's open topics is listed under."""
    return {topic: id for id, whose, topic in _waiting(tx, now) if topic and whose == agent}


def _waiting(tx: Transaction, now: int, *columns: str) -> list[list[Any]]:
    """Each row starts with its id, agent and topic."""
    rows = tx.all(
        f"SELECT {', '.join(('owner', 'id', 'agent', 'topic', *columns))} FROM approvals "
        "WHERE status = 'pending' AND expires_at > ? ORDER BY owner = '', requested_at, id",
        (now,),
    )
    dead = liveness.dead(tx) if rows else set()
    first: dict[object, list[Any]] = {}
    for owner, id, agent, topic, *rest in rows:
        if owner not in dead:
            first.setdefault((agent, topic) if topic else id, [id, agent, topic, *rest])
    return list(first.values())


def decide(tx: Transaction, id: str, approve: bool, actor: str, now: int, *, is_lasting: bool = False) -> bool:
    """False if it was decided, expired or withdrawn first. Only a yes can last, and only where that was offered."""
    status = "approved" if approve else "denied"
    tx.lock("approvals")
    row = tx.one(
        "UPDATE approvals SET status = ?, actor = ? WHERE id = ? AND status = 'pending' AND expires_at > ? "
        "RETURNING agent, tool, digest, question, topic",
        (status, storable(actor), storable(id), now),
    )
    if row:
        agent, tool, digest, question, topic = row
        note = f"{actor} {status} call {id} to {tool} ({digest})"
        lasting = _open_question(tx, id, agent, question)[1] if approve and is_lasting else None
        tx.execute(
            "UPDATE approvals SET status = ?, actor = ?, is_lasting = ? "
            "WHERE id = ? OR (agent = ? AND topic = ? AND status = 'pending' AND expires_at > ?)",
            (status, storable(actor), int(bool(lasting)), id, agent, topic, now),
        )
        note += f", and chose: {lasting}" if lasting else ""
        together = tool_pins.note_answered(tx, id, now)
        for other in together if lasting else ():
            decide(tx, other, approve, actor, now)
        _record(tx, "approve" if approve else "deny", agent, now, note)
    return row is not None


def note_revealed(tx: Transaction, approval: Approval, pseudonyms: Collection[str], actor: str, now: int) -> None:
    note = f"{actor} revealed {counted(len(pseudonyms), 'value')} of call {approval.id} to {approval.tool}"
    _record(tx, "reveal", approval.agent, now, f"{note}: {', '.join(pseudonyms)}")


def poll(tx: Transaction, ids: Collection[str], now: int) -> dict[str, ApprovalAnswer]:
    """An answer for every id. Only reads, so it reports an expiry that `expire` has not yet recorded."""
    answers = dict.fromkeys(ids, ApprovalAnswer("withdrawn"))
    for some in batched(ids, 500):
        query = (
            f"SELECT id, status, actor, digest, expires_at, is_lasting FROM approvals WHERE id IN ({marks(len(some))})"
        )
        for id, status, actor, digest, expires_at, is_lasting in tx.all(query, some):
            answers[id] = ApprovalAnswer(
                "expired" if status == "pending" and expires_at <= now else status, actor, digest, bool(is_lasting)
            )
    return answers


def expire(tx: Transaction, now: int) -> list[str]:
    """Deny and record those that nobody answered in time, and return their ids."""
    tx.lock("approvals")
    rows = tx.all(
        "UPDATE approvals SET status = 'expired' WHERE status = 'pending' AND expires_at <= ? "
        "RETURNING id, agent, tool, digest",
        (now,),
    )
    for id, agent, tool, digest in rows:
        _record(tx, "expire", agent, now, f"nobody answered in time, so call {id} to {tool} ({digest}) is denied")
    return [row[0] for row in rows]


def withdraw(tx: Transaction, id: str) -> None:
    """The call has its answer, or has gone."""
    tx.lock("approvals")
    tx.execute("DELETE FROM approvals WHERE id = ?", (id,))


def _open_question(tx: Transaction, id: str, agent: str, sealed: bytes | None) -> tuple[str, str | None]:
    if sealed is None:
        return "", None
    why, lasting = json.loads(ColumnCipher(tx.state, "approvals", agent).open(sealed, id, "question"))
    return why, lasting


def _record(tx: Transaction, action: str, agent: str, now: int, note: str) -> None:
    trail.append(tx, tx.origin, admin_entry(f"approval.{action}", now, note, agent=agent), None)
