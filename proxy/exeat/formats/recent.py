"""A table that keeps what has been used lately, within a bound on memory."""

import threading
from collections.abc import Hashable
from typing import Any

_ENTRY_BYTES = 200


class Recent:
    """Two generations, of which the older is dropped whole. So a hit in `latest` needs no lock and no bookkeeping."""

    def __init__(self, max_bytes: int) -> None:
        self.latest: dict[Hashable, Any] = {}
        self.generation = object()
        self._earlier: dict[Hashable, Any] = {}
        self._room = self._size = max_bytes // 2
        self._lock = threading.Lock()

    def recall(self, key: Hashable) -> Any:
        """From either generation, or None. It lasts only if it is kept again."""
        found = self.latest.get(key)
        return self._earlier.get(key) if found is None else found

    def keep(self, key: Hashable, value: Any, size: int = 0) -> None:
        self.charge(_ENTRY_BYTES + size)
        self.latest[key] = value

    def charge(self, size: int) -> None:
        """For memory that an entry holds."""
        with self._lock:
            self._room -= size
            if self._room < 0:
                self._earlier, self.latest, self.generation = self.latest, {}, object()
                self._room = self._size - size
