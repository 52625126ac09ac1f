"""Runs the guarded code, a step at a time, in this process or in the sandbox's."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, Protocol

from exeat.shim.portable.streams import AsyncScreenedStream, ScreenedStream


class Steppable(Protocol):
    async def step(self, how: str, value: Any = None) -> tuple[str, Any]:
        """`how` is `call` or `await`, then for a generator `send`, `throw` or `close`.

        Gives `return` or `yield` with a value, or says what the call made: `coroutine`, `iterator` or `aiterator`.
        """

    def stop(self) -> None:
        """Let go of the code, and of any process that it runs in."""


class LocalBody:
    def __init__(self, call: Callable[[], Any], any_iterator: bool = False) -> None:
        """With `any_iterator`, every iterator is a stream. Otherwise only lazy results are, so a file stays a file."""
        self._call, self._any_iterator = call, any_iterator
        self._made: Any = None
        self.streaming = False

    async def step(self, how: str, value: Any = None) -> tuple[str, Any]:
        if how in ("call", "await"):
            made = self._made = self._call() if how == "call" else await self._made
            if inspect.iscoroutine(made):
                return "coroutine", None
            if inspect.isasyncgen(made) or isinstance(
                made, AsyncIterator if self._any_iterator else AsyncScreenedStream
            ):
                return "aiterator", None
            if _is_lazy(made) or isinstance(made, Iterator if self._any_iterator else ScreenedStream):
                return "iterator", None
            return "return", made
        self.streaming = how != "close"
        made, is_async = self._made, isinstance(self._made, AsyncIterator)
        method = getattr(made, f"a{how}" if is_async else how, None)
        try:
            if how == "close":
                closed: Any = method() if method else None
                return "return", await closed if is_async and method else None
            if how == "send" and (value is None or method is None):
                return "yield", await anext(made) if is_async else next(made)
            if method is None:
                raise value
            return "yield", await method(value) if is_async else method(value)
        except (StopIteration, StopAsyncIteration) as done:
            return "return", getattr(done, "value", None)

    def stop(self) -> None:
        self._made = None


def _is_lazy(result: Any) -> bool:
    """A generator, or what `map`, `zip`, `iter` and itertools give, which are good for nothing but iterating."""
    return isinstance(result, Iterator) and type(result).__module__ in ("builtins", "itertools")
