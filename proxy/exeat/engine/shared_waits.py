"""Lets many calls wait for one answer."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from dataclasses import dataclass
from typing import Any

LINGER_SECONDS = 15.0
"""A client that times out often tries again. Its question stays meanwhile, so the person is not asked afresh."""


@dataclass(slots=True)
class _Wait[T]:
    task: asyncio.Task[T]
    waiters: int = 0
    timer: asyncio.TimerHandle | None = None


class SharedWaits[T]:
    def __init__(self) -> None:
        self._open: dict[Hashable, _Wait[T]] = {}
        self._tasks: set[asyncio.Task[T]] = set()

    async def join(self, key: Hashable, start: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """The result of the wait under `key`, which is started if there is none. Any caller may leave early."""
        wait = self._open.get(key) or self._begin(key, start)
        wait.waiters += 1
        if wait.timer:
            wait.timer.cancel()
        try:
            return await asyncio.shield(wait.task)
        finally:
            wait.waiters -= 1
            if not (wait.waiters or wait.task.done()):
                wait.timer = asyncio.get_running_loop().call_later(LINGER_SECONDS, self._end, key, wait)

    async def close(self) -> None:
        for key, wait in list(self._open.items()):
            self._end(key, wait)
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _begin(self, key: Hashable, start: Callable[[], Coroutine[Any, Any, T]]) -> _Wait[T]:
        wait = self._open[key] = _Wait(asyncio.create_task(start()))
        self._tasks.add(wait.task)
        wait.task.add_done_callback(self._tasks.discard)
        wait.task.add_done_callback(lambda _: self._end(key, wait))
        return wait

    def _end(self, key: Hashable, wait: _Wait[T]) -> None:
        if self._open.get(key) is wait:
            del self._open[key]
        if wait.timer:
            wait.timer.cancel()
        if not (wait.task.cancel() or wait.task.cancelled()):
            wait.task.exception()  # Marks it as seen, since nobody may be waiting.
