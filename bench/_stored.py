"""Holds what a store remembers against its trail. Nothing may be writing to it meanwhile."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence

from bench._mixed import listed
from exeat.audit.capture import open_capture
from exeat.audit.record import Record
from exeat.audit.shared_parts import is_group, split_names
from exeat.clock import now
from exeat.errors import AuditError
from exeat.policy.hosts import GRANT_RULE
from exeat.store import Transaction, captures, grants, marks


def breaches(tx: Transaction) -> list[str]:
    records = [json.loads(text) for (text,) in tx.all("SELECT record FROM trail_records ORDER BY origin, seq")]
    return _of_marks(tx, records) + _of_grants(tx, records) + _of_captures(tx, records) + _of_parts(tx)


def rows(tx: Transaction, table: str) -> int:
    return int(tx.all(f"SELECT COUNT(*) FROM {table}")[0][0])


def _of_marks(tx: Transaction, records: Sequence[Record]) -> list[str]:
    told: dict[str, set[str]] = defaultdict(set)
    for record in records:
        if record["call"]["tool"] == marks.CLEARED:
            told[record["agent"]].clear()
        told[record["agent"]].update(record.get("marks", ()))
    recorded = {f"{label} of {agent}" for agent, labels in told.items() for label in labels}
    held = [(agent, mark) for agent in marks.marked_agents(tx) for mark in marks.of(tx, agent)]
    stored, agents = {f"{mark.label} of {agent}" for agent, mark in held}, {r["id"]: r["agent"] for r in records}
    found = {
        "are recorded and were lost": recorded - stored,
        "are in no record": stored - recorded,
        "name no call of their agent": {mark.source for agent, mark in held if agents.get(mark.record_id) != agent},
    }
    return listed("marks", found)


def _of_grants(tx: Transaction, records: Sequence[Record]) -> list[str]:
    """Each agent has one host that it may be granted."""
    recorded, ever, unfounded = set(), set(), set()
    for record in records:
        agent, tool = record["agent"], record["call"]["tool"]
        if tool == "host.allow":
            recorded.add(agent)
            ever.add(agent)
        elif tool == "host.revoke":
            recorded.discard(agent)
        elif agent not in ever and any(step["rule"] == GRANT_RULE for step in record["trace"]):
            unfounded.add(record["id"])
    stored = {grant.agent for grant in grants.in_force(tx, now())}
    found = {"are recorded and were lost": recorded - stored, "have no record": stored - recorded}
    return listed("grants", found) + listed("calls", {"passed by a grant that had no record": unfounded})


def _of_captures(tx: Transaction, records: Sequence[Record]) -> list[str]:
    """Opening one checks its bodies against the record's hashes."""
    key, by_id, broken = tx.state.key("capture"), {record["id"]: record for record in records}, set()
    for (id,) in tx.all("SELECT id FROM captures"):
        try:
            open_capture(key, by_id[id], captures.get(tx, id) or b"")
        except (AuditError, KeyError):
            broken.add(id)
    return listed("captures", {"do not open whole": broken})


def _of_parts(tx: Transaction) -> list[str]:
    contents = {bytes(name): bytes(data) for name, data in tx.all("SELECT name, content FROM capture_contents")}
    lists = [bytes(names) for (names,) in tx.all("SELECT parts FROM captures WHERE parts IS NOT NULL")]
    lists += [contents[name] for name in filter(is_group, contents)]
    uses = Counter(name for names in lists for name in set(split_names(names)))
    counted = {bytes(name): count for name, count in tx.all("SELECT name, uses FROM capture_parts")}
    found = {
        "are kept for no capture": {name.hex() for name in contents.keys() - uses.keys()},
        "are miscounted": {name.hex() for name in uses.keys() | counted.keys() if uses[name] != counted.get(name)},
    }
    return listed("shared messages", found)
