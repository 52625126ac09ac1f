"""Removes rows whose time has passed. Nothing depends on when it runs: readers check expiry themselves."""

from exeat.store import meters
from exeat.store.transaction import Transaction

_ROWS = 2000
_KEYS = {
    "pseudonyms": "agent, pseudonym",
    "conversations": "agent, name",
    "aliases": "agent, digest",
    "credits": "agent, digest",
    "open_calls": "agent, record_id, position",
    "approvals": "id",
}
_DECISIONS_KEPT = 3_600_000_000  # The waiting process has long since read them.


def sweep(tx: Transaction, now: int) -> bool:
    """Does a bounded amount of work, since calls wait for it. True if it should be run again."""
    more = meters.sweep(tx, now, _ROWS)
    skip = " FOR UPDATE SKIP LOCKED" if tx.dialect == "postgresql" else ""
    for table, key in _KEYS.items():
        # A conversation stays until `idle` has handed it over to have its obligations settled.
        expired = "expires_at <= ?" + (" AND idle_at IS NULL" if table == "conversations" else "")
        cutoff = now - _DECISIONS_KEPT if table == "approvals" else now
        delete = f"DELETE FROM {table} WHERE ({key}) IN (SELECT {key} FROM {table} WHERE {expired} LIMIT ?{skip})"
        more |= tx.execute(delete, (cutoff, _ROWS)).rowcount == _ROWS
    return more
