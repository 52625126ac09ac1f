"""The one handle through which the store's modules reach either database."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import batched
from typing import Any

from exeat.state import StateDir
from exeat.store.database import Connection, Contended, Cursor, Dialect, Row
from exeat.store.identity import Identity

_LONGEST_NAME = 256
_ROWS_PER_STATEMENT = 100


class Transaction:
    """Takes SQL that both databases accept, with `?` for parameters and nowhere else."""

    def __init__(self, connection: Connection, dialect: Dialect, identity: Identity, *, shared: bool = False) -> None:
        """One that several pieces of work share puts off `upsert`, so it needs a `sync` before its commit."""
        self.dialect = dialect
        self._connection = connection
        self.identity = identity
        self.known: dict[Hashable, Any] = {}
        """The present values of rows that every call uses, under locks that are still held. None is edited in place."""
        self._shared = shared
        self._unwritten: dict[str, Mapping[Any, Row]] = {}
        self._locks: frozenset[str] = frozenset()

    @property
    def state(self) -> StateDir:
        return self.identity.state

    @property
    def origin(self) -> str:
        """The name of this node's chain."""
        return self.identity.origin

    @property
    def owner(self) -> str:
        """The name of this process, for rows that must not outlive it."""
        return self.identity.owner

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> Cursor:
        return self._connection.execute(sql, parameters)

    def executemany(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        self._connection.executemany(sql, rows)

    def all(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]:
        return self._connection.execute(sql, parameters).fetchall()

    def one(self, sql: str, parameters: Sequence[Any] = ()) -> Row | None:
        """The first row. The statement runs to its end, so SQLite leaves nothing open that would block a commit."""
        rows = self.all(sql, parameters)
        return rows[0] if rows else None

    def upsert[K](self, sql: str, rows: Mapping[K, Row]) -> None:
        """Of the rows with one key, only the last need be written. `sql` has `{}` for the list of values."""
        if self._shared:
            self._unwritten[sql] = {**self._unwritten.get(sql, {}), **rows}
        else:
            self.known.clear()
            self._write(sql, rows.values())

    def sync(self) -> None:
        """Write what `upsert` put off, and forget `known`. Call it before other SQL on the tables that they cover."""
        for sql, rows in self._unwritten.items():
            self._write(sql, rows.values())
        self._unwritten, self.known = {}, {}

    def _write(self, sql: str, rows: Iterable[Row]) -> None:
        for some in batched(rows, _ROWS_PER_STATEMENT):
            self.execute(_with_values(sql, len(some), len(some[0])), [value for row in some for value in row])

    def lock(self, key: str) -> None:
        """Keep other transactions that lock `key` waiting until this one ends. SQLite has one writer anyway.

        Waiting is safe only for a key that sorts after all those held. Any other key is merely tried, and if it is
        taken the work runs again with its keys locked in order, so no cycle of waits can form.
        """
        if self.dialect == "sqlite" or key in self._locks:
            return
        wanted = self._locks | {key}
        if not self._connection.lock(key, wait=key == max(wanted)):
            raise Contended(wanted)
        self._locks = wanted

    def lock_agent(self, agent: str) -> None:
        """One lock covers all that is kept about an agent, so a call needs only this and its origin's."""
        self.lock(f"agent:{agent}")

    def attempt[T](self, work: Callable[["Transaction"], T]) -> T:
        """Run `work` so that if it raises, its writes alone are undone."""
        before = self._locks, self.known.copy(), self._unwritten.copy()
        self.execute("SAVEPOINT work")
        try:
            result = work(self)
        except BaseException as error:
            try:
                self.execute("ROLLBACK TO work")
                self.execute("RELEASE work")
            except Exception as failure:
                raise Abandoned from (error if isinstance(error, Exception) else failure)
            # PostgreSQL gives up the locks taken since the savepoint.
            self._locks, self.known, self._unwritten = before
            raise
        self.execute("RELEASE work")
        return result


class Abandoned(BaseException):
    """The database ended the whole transaction, as SQLite does on a full disk. `__cause__` says why."""


def marks(count: int) -> str:
    """The placeholders for an `IN (…)` list or a row."""
    return ", ".join("?" * count)


@lru_cache(maxsize=256)
def _with_values(sql: str, rows: int, columns: int) -> str:
    return sql.format(", ".join([f"({marks(columns)})"] * rows))


def storable(name: str) -> str:
    """A name that an agent chose, as a key that both databases can index. Ordinary names stay as they are."""
    if len(name) <= _LONGEST_NAME and name.isprintable():
        return name
    # Both ends are kept, so that globs still match.
    start, end = ("".join(filter(str.isprintable, part)) for part in (name[:128], name[-48:]))
    return f"{start}#{hashlib.sha256(name.encode(errors='surrogatepass')).hexdigest()}#{end}"
