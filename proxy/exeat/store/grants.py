"""Hosts that a person has allowed for an agent, beside its policy. Each change and its record share a transaction."""

from dataclasses import dataclass
from typing import Any

from exeat.audit.record import admin_entry, format_time
from exeat.policy import Destination, HostSet
from exeat.store import approvals, trail
from exeat.store.transaction import Transaction, storable

DEFAULT_DURATION = "8h"

_TOPIC = "host "
_IN_FORCE = (
    "(expires_at IS NULL OR expires_at > ?) AND (is_saved = 0 OR EXISTS "
    "(SELECT 1 FROM live_policies AS live WHERE live.agent = grants.agent AND live.loaded_at <= grants.since))"
)


@dataclass(frozen=True, slots=True)
class Grant:
    agent: str
    host: str
    actor: str
    since: int
    expires_at: int | None = None
    is_saved: bool = False
    """The host is in the policy's file too. The grant is for proxies that read the file before it was there."""

    def holds(self, now: int, policy_loaded_at: int) -> bool:
        return policy_loaded_at <= self.since if self.is_saved else self.expires_at is None or now < self.expires_at

    @property
    def term(self) -> str:
        if self.is_saved:
            return "until its proxy reads the policy again"
        return f"until {format_time(self.expires_at)[:19]}Z" if self.expires_at else "until it is taken back"

    def to_json(self) -> dict[str, Any]:
        return {
            "agent": self.agent,
            "host": self.host,
            "actor": self.actor,
            "since": format_time(self.since),
            "expires_at": self.expires_at and format_time(self.expires_at),
            "saved": self.is_saved,
        }


def topic_of(destination: Destination) -> str:
    """Of the question whether a host may be reached."""
    return f"{_TOPIC}{destination}"


def add(tx: Transaction, grant: Grant) -> int:
    """Replaces an earlier grant of that host. Calls that wait for it are approved, and their questions counted."""
    tx.lock("grants")
    tx.execute(f"DELETE FROM grants WHERE NOT ({_IN_FORCE})", (grant.since,))
    tx.execute(
        "INSERT INTO grants (agent, host, actor, since, expires_at, is_saved) VALUES (?, ?, ?, ?, ?, ?) "
        "ON CONFLICT (agent, host) DO UPDATE SET actor = excluded.actor, since = excluded.since, "
        "expires_at = excluded.expires_at, is_saved = excluded.is_saved",
        (grant.agent, grant.host, storable(grant.actor), grant.since, grant.expires_at, int(grant.is_saved)),
    )
    covered = HostSet([grant.host])
    answered = sum(
        approvals.decide(tx, id, True, grant.actor, grant.since)
        for topic, id in approvals.topics(tx, grant.agent, grant.since).items()
        if topic.startswith(_TOPIC) and covered.match(_destination_in(topic))
    )
    how = "and saved it in the policy" if grant.is_saved else grant.term
    _record(tx, "host.allow", grant.agent, grant.since, f"{grant.actor} allowed {grant.host} for {grant.agent} {how}")
    return answered


def add_unless_there(tx: Transaction, grant: Grant) -> None:
    """For an answer that several workers hear."""
    tx.lock("grants")
    query = "SELECT 1 FROM grants WHERE agent = ? AND host = ? AND expires_at IS NULL AND is_saved = 0"
    if not tx.one(query, (grant.agent, grant.host)):
        add(tx, grant)


def revoke(tx: Transaction, agent: str, host: str, actor: str, now: int) -> Grant | None:
    """None, with no record, if there was no such grant."""
    tx.lock("grants")
    found = next((each for each in in_force(tx, now) if (each.agent, each.host) == (agent, host)), None)
    if found:
        tx.execute("DELETE FROM grants WHERE agent = ? AND host = ?", (agent, host))
        _record(tx, "host.revoke", agent, now, f"{actor} took back {host} from {agent}")
    return found


def in_force(tx: Transaction, now: int) -> list[Grant]:
    query = f"SELECT agent, host, actor, since, expires_at, is_saved FROM grants WHERE {_IN_FORCE} ORDER BY agent, host"
    return [
        Grant(agent, host, actor, since, expires_at, bool(is_saved))
        for agent, host, actor, since, expires_at, is_saved in tx.all(query, (now,))
    ]


def _destination_in(topic: str) -> Destination:
    host, _, port = topic.removeprefix(_TOPIC).rpartition(":")
    return Destination.parse(host, int(port))


def _record(tx: Transaction, action: str, agent: str, now: int, note: str) -> None:
    trail.append(tx, tx.origin, admin_entry(action, now, note, agent=agent), None)
