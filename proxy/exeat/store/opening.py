"""Opening a store, in this process or in a child, and the three ways to run work in it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self, cast

from exeat.errors import AuditError, SetupError
from exeat.state import StateDir, replace_file
from exeat.store import schema
from exeat.store.connections import Connections
from exeat.store.database import Database, Durability
from exeat.store.identity import Identity
from exeat.store.sqlite import Sqlite
from exeat.store.transaction import Transaction
from exeat.store.writer import Job, Writer, commit_some

_ELSEWHERE = "store.txt"


class Store:
    """Work is a function of a `Transaction`. It may run again after a conflict, so it changes nothing outside.

    If it raises, its writes alone are undone and its caller gets the exception. A failure of the database is an
    AuditError, after which the work may or may not have been committed.
    """

    def __init__(self, connections: Connections) -> None:
        self._connections = connections
        self._own_writer = Writer(connections)

    @property
    def origin(self) -> str:
        return self._connections.identity.origin

    @property
    def database(self) -> Database:
        return self._connections.database

    @property
    def name(self) -> str:
        """Where the store is, without any password."""
        return self._connections.database.name

    def transact[T](self, work: Callable[[Transaction], T]) -> T:
        """Run and commit on the caller's thread."""
        job = Job(work)
        commit_some(self._connections, [job])
        if job.error is not None:
            raise job.error
        return cast(T, job.result)

    async def submit[T](self, work: Callable[[Transaction], T]) -> T:
        """Run in the order submitted, without making the loop wait. Cancelling the wait does not cancel the work."""
        return cast(T, await self._writer().put(Job(work)))

    def read[T](self, work: Callable[[Transaction], T]) -> T:
        """Run on the caller's thread against one snapshot, without holding up any writer."""
        if self._connections.in_memory:
            return self.transact(work)
        with self._connections.reader() as tx:
            return work(tx)

    def healthy(self) -> bool:
        """Whether a write commits now. Blocks for a few seconds when it does not."""
        try:
            self.transact(lambda tx: tx.execute("UPDATE probe SET writes = writes + 1").rowcount)
        except AuditError:
            return False
        return True

    def recover(self, now: int) -> int:
        """Seal the intents of dead processes, and return how many there were. Blocks."""
        from exeat.store.recovery import recover

        return 0 if self._connections.in_memory else recover(self.transact, now)

    def close(self) -> None:
        """Commit what is queued. Intents that are still open are left for the next `recover`."""
        self._writer().stop()
        self._connections.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _writer(self) -> Writer:
        if self._own_writer.pid != os.getpid():  # A fork copies the parent's queue but not its thread.
            self._own_writer = Writer(self._connections)
        return self._own_writer


def open_store(
    state: StateDir, url: str | None = None, *, durability: Durability = "process", create: bool = True
) -> Store:
    """With `create` off, a store that does not exist is an error, and one that is up to date is not written to."""
    if not url and (marker := state.path / _ELSEWHERE).exists():
        raise SetupError(
            f"the proxy on {state.path} uses {marker.read_text().strip()}; give that as --store or EXEAT_STORE, "
            f"or delete {marker} to use SQLite"
        )
    database = _postgres(url, durability) if url else Sqlite(state.database, durability)
    connections = Connections(database, Identity(state))
    store = Store(connections)
    try:
        if create:
            state.create()
            used = not url and any(state.path.glob("checkpoints/*"))
            if used and state.database.exists() and not state.database.stat().st_size:
                raise AuditError(f"{state.database} is empty; restore it from a backup, or delete it to start afresh")
            _ = store.origin
        else:
            absent = not url and not state.database.exists()
            missing = list(schema.migrations()) if absent else store.read(schema.missing)
            if len(missing) == len(schema.migrations()):
                raise AuditError(
                    f"there is no store at {database.name}; `exeat run` or `exeat serve` makes one. "
                    "If one has run, check --state and --store"
                )
            if not missing:
                return store
        with connections.writer(create=create):
            return store
    except BaseException:
        store.close()
        raise


def note_shared_store(state: StateDir, store: Store) -> None:
    """Without this, a command that lacks `--store` would halt, or report on, an empty SQLite file instead."""
    replace_file(state.path / _ELSEWHERE, f"{store.name}\n".encode())


def open_memory_store(state: StateDir) -> Store:
    """An empty store that vanishes when closed, for dry runs. `state` supplies only keys."""
    connections = Connections(Sqlite(None, "process"), Identity(state, throwaway=True), in_memory=True)
    with connections.writer(create=True):
        return Store(connections)


def _postgres(url: str, durability: Durability) -> Database:
    if not url.startswith(("postgresql://", "postgres://")):
        raise SetupError("--store takes a postgresql:// URL; leave it out to use SQLite in the state folder")
    try:
        from exeat.store.postgres import Postgres
    except ImportError as error:
        raise SetupError("a PostgreSQL store needs psycopg: pip install 'exeat[postgres]'") from error
    return Postgres(url, durability)


@dataclass(frozen=True)
class Handover:
    """Can be pickled. It may hold the database's password, so it travels by pipe, never as an argument."""

    state: StateDir
    database: Database = field(repr=False)

    @classmethod
    def of(cls, store: Store, state: StateDir) -> "Handover":
        return cls(StateDir(state.path), store.database)

    def open(self) -> Store:
        return Store(Connections(self.database, Identity(self.state)))
