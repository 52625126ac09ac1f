"""Tells dead processes from live ones.

On one machine a file lock settles it. Across machines a process is dead only when it has no session on the server,
has sent no heartbeat for a whole lease, and the judge has itself been connected for that long. So a reconnect, a
paused process and a restart of the database all leave a live node's calls alone.
"""

from exeat.store.transaction import Transaction

LEASE_SECONDS = 10.0
BEATS_PER_LEASE = 5

_CLOCK = "(extract(epoch FROM clock_timestamp()) * 1000000)::bigint"
_OWNED = ("intents", "approvals", "live_policies", "heartbeats")
_OWNERS = " UNION ".join(f"SELECT owner FROM {table} WHERE owner <> ''" for table in _OWNED)


def announce(tx: Transaction, owner: str) -> None:
    """On a new PostgreSQL connection. The lock is shared, since the server may not have dropped the old session."""
    tx.execute("SELECT pg_advisory_lock_shared(?::bigint)", (_session_lock(owner),))
    beat(tx, owner)


def beat(tx: Transaction, owner: str) -> None:
    tx.execute(
        f"INSERT INTO heartbeats (owner, seen_at) VALUES (?, {_CLOCK}) "
        "ON CONFLICT (owner) DO UPDATE SET seen_at = excluded.seen_at",
        (owner,),
    )


def dead(tx: Transaction) -> set[str]:
    identity = tx.identity
    # Rows first: whoever wrote one had its lock file by then.
    owners = {owner for (owner,) in tx.all(_OWNERS)}
    local = identity.neighbours()
    suspects = {owner for owner in owners | local.keys() if owner != identity.name and not local.get(owner)}
    if tx.dialect == "sqlite" or not suspects:
        return suspects

    lease = int(LEASE_SECONDS * 1_000_000)
    recent = {owner for (owner,) in tx.all(f"SELECT owner FROM heartbeats WHERE seen_at > {_CLOCK} - ?", (lease,))}
    watched = tx.one(
        "SELECT 1 FROM pg_stat_get_activity(pg_backend_pid()) "
        "WHERE extract(epoch FROM clock_timestamp() - backend_start) > ?",
        (LEASE_SECONDS,),
    )
    silent = {owner for owner in suspects if owner in local or (watched and owner not in recent)}
    return {
        owner
        for owner in silent
        if tx.one("SELECT 1 WHERE pg_try_advisory_xact_lock(?::bigint)", (_session_lock(owner),))
    }


def _session_lock(owner: str) -> int:
    from exeat.store.postgres import lock_number

    return lock_number(f"process:{owner}")
