"""Clears up after processes that died with calls in flight."""

from collections.abc import Callable
from functools import partial
from typing import Any

from exeat.store import ledger, live_policies, liveness
from exeat.store.transaction import Transaction

_PER_COMMIT = 100  # Live calls wait for each commit.


def recover(transact: Callable[[Callable[[Transaction], Any]], Any], now: int) -> int:
    sealed = 0
    for owner in sorted(transact(_find_dead)):
        while (count := transact(partial(_seal_some, owner=owner, now=now))) is not None:
            sealed += count
    return sealed


def _find_dead(tx: Transaction) -> set[str]:
    tx.identity.renew()
    return liveness.dead(tx)


def _seal_some(tx: Transaction, owner: str, now: int) -> int | None:
    """None once nothing of the process is left."""
    intents = tx.all("SELECT id, agent FROM intents WHERE owner = ? ORDER BY agent, id LIMIT ?", (owner, _PER_COMMIT))
    for _, agent in intents:
        tx.lock_agent(agent)
    if intents:
        return sum(ledger.seal(tx, id, agent, now) for id, agent in intents)
    tx.execute("DELETE FROM approvals WHERE owner = ?", (owner,))
    live_policies.forget(tx, owner)
    tx.execute("DELETE FROM heartbeats WHERE owner = ?", (owner,))
    tx.identity.forget(owner)  # Safe before the commit: a process with no lock file counts as dead too.
    return None
