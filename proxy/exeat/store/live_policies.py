"""Which policy each running proxy holds for each agent, so that commands and the console can tell from the store."""

import contextlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from exeat.audit.record import format_time
from exeat.errors import AuditError
from exeat.store import liveness
from exeat.store.encryption import ColumnCipher
from exeat.store.transaction import Transaction

BUILT_IN = "built-in"


@dataclass(frozen=True, slots=True)
class LivePolicy:
    agent: str
    origin: str
    source: str
    """An absolute path on that node, a URL or `BUILT_IN`."""
    digest: str | None
    """None if no policy has loaded for the agent yet."""
    loaded_at: int | None
    fault: str | None
    """Why the last reload failed, while it still does."""

    def file_on(self, origin: str) -> Path | None:
        return Path(self.source) if origin == self.origin and self.source.startswith("/") else None

    def to_json(self) -> dict[str, Any]:
        return {
            "agent": self.agent,
            "origin": self.origin,
            "source": self.source,
            "digest": self.digest,
            "loaded_at": self.loaded_at and format_time(self.loaded_at),
            "fault": self.fault,
        }


def publish(tx: Transaction, policies: Iterable[LivePolicy], contents: Mapping[str, str]) -> None:
    """Replaces this process's rows. `contents` has each digest's JSON."""
    forget(tx, owner := tx.owner)
    tx.executemany(
        "INSERT INTO live_policies (owner, agent, origin, source, digest, loaded_at, fault) "
        "VALUES (?, ?, ?, ?, ?, ?, ?)",
        [(owner, *map(_encodable, astuple(each))) for each in policies],
    )
    tx.executemany(
        "INSERT INTO policy_contents (owner, digest, sealed) VALUES (?, ?, ?)",
        [(owner, digest, _cipher(tx).seal(text, digest)) for digest, text in contents.items()],
    )


def forget(tx: Transaction, owner: str) -> None:
    tx.execute("DELETE FROM live_policies WHERE owner = ?", (owner,))
    tx.execute("DELETE FROM policy_contents WHERE owner = ?", (owner,))


def is_published(tx: Transaction) -> bool:
    return tx.one("SELECT 1 FROM live_policies WHERE owner = ? LIMIT 1", (tx.identity.name,)) is not None


def running(tx: Transaction) -> list[LivePolicy]:
    """Workers that agree are listed once."""
    rows = tx.all("SELECT owner, agent, origin, source, digest, loaded_at, fault FROM live_policies ORDER BY 2, 3, 4")
    dead = liveness.dead(tx) if rows else set()
    alive = (LivePolicy(*columns) for owner, *columns in rows if owner not in dead)
    return list({(each.agent, each.origin, each.source, each.digest, each.fault): each for each in alive}.values())


def content(tx: Transaction, digest: str) -> dict[str, Any] | None:
    """None if no proxy holds it, or only those with another master key."""
    for (sealed,) in tx.all("SELECT sealed FROM policy_contents WHERE digest = ?", (digest,)):
        with contextlib.suppress(AuditError):
            return dict(json.loads(_cipher(tx).open(sealed, digest)))
    return None


def _cipher(tx: Transaction) -> ColumnCipher:
    return ColumnCipher(tx.state, "policy_contents", "")


def _encodable(value: object) -> object:
    """A path, and so a fault, may hold bytes that are not UTF-8."""
    return value.encode(errors="backslashreplace").decode().replace("\0", "") if isinstance(value, str) else value
