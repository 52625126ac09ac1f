"""Runs pieces of work in order, with as few commits as their locks allow."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from exeat.store.connections import Connections
from exeat.store.database import PATIENCE_SECONDS, Connection, Contended, Unavailable
from exeat.store.transaction import Abandoned, Transaction


@dataclass(slots=True)
class Job:
    work: Callable[[Transaction], Any]
    result: Any = None
    error: Exception | None = None
    locks: frozenset[str] = frozenset()
    """What an earlier try found that it needs."""


def commit_some(connections: Connections, jobs: Sequence[Job]) -> int:
    """Commit the first jobs, at least one, and return how many. An AuditError is for all of them."""
    with connections.writer() as connection:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            connection.begin()
            if done := _try(connections, connection, jobs):
                return done
            if time.monotonic() > deadline:
                raise Unavailable(f"other nodes have kept its rows locked for {PATIENCE_SECONDS:g} seconds")


def commit_at_once(connections: Connections, jobs: Sequence[Job]) -> int:
    """As `commit_some`, but commits none rather than wait for anything."""
    with connections.free_writer() as connection:
        return _try(connections, connection, jobs) if connection and connection.try_begin() else 0


def _try(connections: Connections, connection: Connection, jobs: Sequence[Job]) -> int:
    alone = len(jobs) == 1  # Then ROLLBACK does a savepoint's job.
    tx = Transaction(connection, connections.database.dialect, connections.identity, shared=not alone)
    for key in sorted(jobs[0].locks):
        tx.lock(key)
    done = 0
    for job in jobs:
        try:
            job.result, job.error = job.work(tx) if alone else tx.attempt(job.work), None
        except Contended as contended:
            job.locks |= contended.keys
            break
        except Abandoned as abandoned:
            diagnosis = connections.diagnose(abandoned.__cause__)
            raise Unavailable(diagnosis[1] if diagnosis else "the transaction was cut short") from None
        except Exception as error:
            job.error = _own_error(connections, error)
            if job.error is None:
                break
        done += 1
    if not done or (alone and jobs[0].error):
        connection.execute("ROLLBACK")
    else:
        tx.sync()
        connection.commit()
    return done


def _own_error(connections: Connections, error: Exception) -> Exception | None:
    """The error that a job ends with, or None if it should run again."""
    match connections.diagnose(error):
        case None:
            return error
        case ("statement", cause):
            return connections.failure(cause)
        case ("conflict", _):
            return None
    raise error
