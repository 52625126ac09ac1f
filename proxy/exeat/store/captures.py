"""Sealed captures, by record id, the parts that they share, and their bounds of age and total size."""

from collections.abc import Collection, Iterable, Sequence
from itertools import batched

from exeat.audit.shared_parts import Gathered, Listing, Shared, is_group, split_names
from exeat.store.database import Row
from exeat.store.transaction import Transaction, marks, storable

_BATCH = 2000
_BATCH_BYTES = 64 << 20
_BATCH_PARTS = 10_000
"""With `_BATCH` and `_BATCH_BYTES`, bounds the time for which a deletion keeps calls from being recorded."""
_NAMES_STEP, _MOST_NAMES = 32, 512


def put(tx: Transaction, record_id: str, agent: str, timestamp: int, capture: bytes | Shared) -> None:
    if isinstance(capture, bytes):
        row = storable(record_id), timestamp, len(capture), capture
        tx.execute("INSERT INTO captures (id, timestamp, size, sealed) VALUES (?, ?, ?, ?)", row)
        return
    sealed, listing = capture
    tx.lock_agent(agent)
    _use(tx, listing.names, listing)
    tx.execute(
        "INSERT INTO captures (id, timestamp, size, sealed, agent, parts) VALUES (?, ?, ?, ?, ?, ?)",
        (storable(record_id), timestamp, len(sealed) + len(listing.names), sealed, agent, listing.names),
    )


def _use(tx: Transaction, listed: bytes, listing: Listing) -> None:
    """The store alone says what it has, so no worker's memory can leave a capture without a part."""
    names = dict.fromkeys(split_names(listed))
    counted = _for_names(tx, "UPDATE capture_parts SET uses = uses + 1 WHERE name IN ({}) RETURNING name", names)
    present = {bytes(name) for (name,) in counted}
    if missing := {name: listing.content(name) for name in names if name not in present}:
        sizes = [(name, len(content)) for name, content in missing.items()]
        tx.executemany("INSERT INTO capture_parts (name, uses, size) VALUES (?, 1, ?)", sizes)
        tx.executemany("INSERT INTO capture_contents (name, content) VALUES (?, ?)", missing.items())
        for group in filter(is_group, missing):
            _use(tx, missing[group], listing)


def _for_names(tx: Transaction, sql: str, names: Iterable[bytes]) -> list[Row]:
    rows = []
    for some in batched(names, _MOST_NAMES):
        # Padded, so that a few prepared statements serve every count.
        padded = some + some[:1] * (-len(some) % _NAMES_STEP)
        rows += tx.all(sql.format(marks(len(padded))), padded)
    return rows


def _contents(tx: Transaction, names: Iterable[bytes]) -> dict[bytes, bytes]:
    rows = _for_names(tx, "SELECT name, content FROM capture_contents WHERE name IN ({})", names)
    return {bytes(name): bytes(content) for name, content in rows}


def get(tx: Transaction, record_id: str) -> bytes | Gathered | None:
    if (row := tx.one("SELECT sealed, parts FROM captures WHERE id = ?", (storable(record_id),))) is None:
        return None
    if row[1] is None:
        return bytes(row[0])
    contents = _contents(tx, set(split_names(names := bytes(row[1]))))
    members = {member for name in filter(is_group, contents) for member in split_names(contents[name])}
    contents |= _contents(tx, members - contents.keys())
    # Retention may have dropped it between two of these statements.
    is_kept = tx.one("SELECT 1 FROM captures WHERE id = ?", (storable(record_id),))
    return Gathered(bytes(row[0]), names, contents) if is_kept else None


class _Release:
    """Works out what becomes of the parts when captures go."""

    def __init__(self, tx: Transaction) -> None:
        self._tx = tx
        self.uses: dict[bytes, int] = {}
        self._sizes: dict[bytes, int] = {}

    def release(self, lists: Sequence[bytes]) -> int:
        """Gives the bytes that are freed."""
        names = [name for listed in lists for name in set(split_names(listed))]
        query = "SELECT name, uses, size FROM capture_parts WHERE name IN ({})"
        for name, uses, size in _for_names(self._tx, query, {name for name in names if name not in self.uses}):
            self.uses[bytes(name)], self._sizes[bytes(name)] = uses, size
        unused = []
        for name in filter(self.uses.__contains__, names):
            self.uses[name] -= 1
            if self.uses[name] == 0:
                unused.append(name)
        groups = _contents(self._tx, filter(is_group, unused))
        return sum(self._sizes[name] for name in unused) + (self.release(list(groups.values())) if groups else 0)


def surplus(tx: Transaction, *, before: int | None, max_bytes: int | None) -> list[str]:
    """The ids of the next batch to drop, oldest first. Adds up every size, so call it from a read."""
    excess = 0
    if max_bytes is not None:
        sums = (tx.all(f"SELECT COALESCE(SUM(size), 0) FROM {table}") for table in ("captures", "capture_parts"))
        excess = sum(int(rows[0][0]) for rows in sums) - max_bytes
        if excess > 0:
            excess += max_bytes // 10  # Room to grow, or a full store would record a deletion at every check.
    ids: list[str] = []
    freed, parts = 0, _Release(tx)
    for record_id, timestamp, size in tx.all(
        "SELECT id, timestamp, size FROM captures ORDER BY timestamp LIMIT ?", (_BATCH,)
    ):
        is_full = freed >= _BATCH_BYTES or len(parts.uses) >= _BATCH_PARTS
        if is_full or (freed >= excess and (before is None or timestamp >= before)):
            break
        ids.append(record_id)
        listed = tx.all("SELECT parts FROM captures WHERE id = ? AND parts IS NOT NULL", (record_id,))
        freed += size + parts.release([bytes(names) for (names,) in listed])
    return ids


def drop(tx: Transaction, ids: Collection[str]) -> int:
    """With the parts that no other capture holds. Returns how many there were: another process may be quicker."""
    dropped = [
        row
        for some in batched(ids, _MOST_NAMES)
        for row in tx.all(f"DELETE FROM captures WHERE id IN ({marks(len(some))}) RETURNING agent, parts", some)
    ]
    for agent in sorted({agent for agent, _ in dropped if agent is not None}):
        tx.lock_agent(agent)
    parts = _Release(tx)
    parts.release([bytes(names) for _, names in dropped if names is not None])
    left = [(uses, name) for name, uses in parts.uses.items() if uses > 0]
    tx.executemany("UPDATE capture_parts SET uses = ? WHERE name = ?", left)
    unused = [name for name, uses in parts.uses.items() if uses <= 0]
    for table in ("capture_parts", "capture_contents"):
        _for_names(tx, f"DELETE FROM {table} WHERE name IN ({{}}) RETURNING 1", unused)
    return len(dropped)
