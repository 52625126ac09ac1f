"""The halt switch. Each change and its `admin` record share a transaction."""

from dataclasses import dataclass, replace
from typing import Any

from exeat.audit.record import PolicyInfo, admin_entry, format_time
from exeat.store import trail
from exeat.store.transaction import Transaction, storable
from exeat.violation import Reason, Violation


@dataclass(frozen=True, slots=True)
class Halt:
    agent: str | None
    """None halts every agent, including those added later."""
    since: int
    actor: str
    reason: str

    def covers(self, agent: str) -> bool:
        return self.agent in (None, agent)

    def to_json(self) -> dict[str, Any]:
        return {"agent": self.agent, "since": format_time(self.since), "actor": self.actor, "reason": self.reason}


def halt(
    tx: Transaction, agent: str | None, now: int, actor: str, reason: str = "", policy: PolicyInfo | None = None
) -> bool:
    """False, with no record, if that halt is already in force. The record names the `policy` that caused it, if any."""
    if agent == "":
        raise ValueError("an agent's name cannot be empty")
    tx.lock("halts")
    tx.sync()
    reason = "".join(character if character.isprintable() else " " for character in reason)
    added = tx.execute(
        "INSERT INTO halts (agent, since, actor, reason) VALUES (?, ?, ?, ?) ON CONFLICT (agent) DO NOTHING",
        (agent or "", now, storable(actor), reason),
    ).rowcount
    if added:
        note = f"{actor} halted {agent or 'all agents'}" + (f": {reason}" if reason else "")
        _record(tx, "halt", agent, now, note, policy)
    return bool(added)


def resume(tx: Transaction, agent: str | None, now: int, actor: str) -> list[Halt]:
    """Lift the agent's own halt, or with None every halt, and return those lifted."""
    tx.lock("halts")
    tx.sync()
    lifted = [halt for halt in halts(tx) if agent is None or halt.agent == agent]
    for halt in lifted:
        tx.execute("DELETE FROM halts WHERE agent = ?", (halt.agent or "",))
        _record(tx, "resume", halt.agent, now, f"{actor} resumed {halt.agent or 'all agents'}")
    return lifted


def halts(tx: Transaction) -> list[Halt]:
    rows = tx.all("SELECT agent, since, actor, reason FROM halts ORDER BY agent")
    return [Halt(agent or None, since, actor, reason) for agent, since, actor, reason in rows]


def refusal(agent: str) -> Violation:
    """The operator's reason is not for the agent to read, so it is left out."""
    return Violation(Reason.HALTED, "exeat.halt", f"agent {agent} is halted until an operator runs `exeat resume`")


def _record(
    tx: Transaction, action: str, agent: str | None, now: int, note: str, policy: PolicyInfo | None = None
) -> None:
    entry = admin_entry(action, now, note, agent=agent or "*")
    trail.append(tx, tx.origin, replace(entry, policy=replace(policy, decision="allowed")) if policy else entry, None)
