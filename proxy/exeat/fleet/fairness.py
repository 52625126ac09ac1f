"""An engine on which a flood waits in its own agent's queue, not in the queues that all agents share."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from typing import Any

from exeat.engine.services import Engine
from exeat.errors import AuditError
from exeat.store import Transaction

calling_agent: ContextVar[str | None] = ContextVar("calling_agent", default=None)
"""Set by the task that serves a call."""

SCANS_PER_AGENT = 2
"""One fewer than there are threads."""
COMMITS_PER_AGENT = 64


class _AgentQueue:
    def __init__(self) -> None:
        self.scans = asyncio.Semaphore(SCANS_PER_AGENT)
        self.commits = asyncio.Semaphore(COMMITS_PER_AGENT)
        self.failure: AuditError | None = None


class FairEngine(Engine):
    @cached_property
    def _queues(self) -> dict[str, _AgentQueue]:
        return defaultdict(_AgentQueue)

    def _queue(self) -> _AgentQueue | None:
        agent = calling_agent.get()
        return self._queues[agent] if agent and len(self.roster.policies) > 1 else None

    async def commit[T](self, work: Callable[[Transaction], T]) -> T:
        if (queue := self._queue()) is None:
            return await super().commit(work)
        earlier = queue.failure
        async with queue.commits:
            # As in the store's own queue, all who wait fail together rather than each after its own timeout.
            if queue.failure is not earlier:
                raise AuditError(str(queue.failure))
            try:
                return await super().commit(work)
            except AuditError as error:
                queue.failure = AuditError(str(error))
                raise

    async def compute[T](self, heavy: bool, function: Callable[..., T], *arguments: Any) -> T:
        if not heavy:
            return function(*arguments)
        if (queue := self._queue()) is None:
            return await super().compute(heavy, function, *arguments)
        async with queue.scans:
            return await super().compute(heavy, function, *arguments)
