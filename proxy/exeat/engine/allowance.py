"""Bounds on what calls in flight may hold, so that neither a flood nor one agent can take the whole process."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from exeat.violation import Reason, Refused, Violation

MAX_HELD_BYTES = 512 * 1024 * 1024
CALL_BYTES = 64 * 1024
"""What each call counts for before it has a body, which also bounds the number of calls."""


class Allowance:
    def __init__(self, limit: int = MAX_HELD_BYTES) -> None:
        self.limit = limit
        self.total = 0
        self._by_agent: Counter[str] = Counter()

    def take(self, agent: str, size: int, *, shared: bool) -> None:
        """Where agents share the proxy, each may hold only half of what the others leave."""
        own = self._by_agent[agent]
        room = self.limit - (self.total - own)
        if own + size > (room // 2 if shared else room):
            message = "this agent has used its share of the proxy's memory for calls; try again shortly"
            raise Refused(Violation(Reason.RATE_LIMIT, "exeat.capacity", message, retry_after=1))
        self._by_agent[agent] += size
        self.total += size

    def release(self, agent: str, size: int) -> None:
        self._by_agent[agent] -= size
        self.total -= size

    @contextmanager
    def holding(self, agent: str, size: int, *, shared: bool) -> Iterator[None]:
        self.take(agent, size, shared=shared)
        try:
            yield
        finally:
            self.release(agent, size)

    @contextmanager
    def waiting(self, agent: str, size: int) -> Iterator[None]:
        """For bytes that wait for a slow reader. It is too late to refuse them, but they leave less for new calls."""
        self._by_agent[agent] += size
        self.total += size
        try:
            yield
        finally:
            self.release(agent, size)
