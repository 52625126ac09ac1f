"""A screened stream as its reader holds it: a generator that is also a context manager, and that leaves a result."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable, Generator
from dataclasses import dataclass, field
from typing import Any

from exeat.violation import Violation


@dataclass(frozen=True)
class StreamResult:
    """What came of one stream."""

    record_id: str | None = None
    """None if it was never read."""
    tool_name: str = ""
    policy_name: str | None = None
    decision: str | None = None
    """`allowed`, `redacted`, `flagged` or `blocked`. None if the engine did not say."""
    violation: Violation | None = None
    tokens_total: int = 0
    """The pieces that were taken from the source."""
    total_redactions: int = 0
    categories: list[str] = field(default_factory=list)
    """Of all that was found, redacted or not."""
    counts: dict[str, int] = field(default_factory=dict)
    """By category."""


class ScreenedStream(Generator[Any, Any, Any]):
    def __init__(self, items: Generator[Any, Any, Any], source: Any, on_close: Callable[[], None]) -> None:
        self._items, self._source, self._on_close = items, source, on_close

    def send(self, value: Any) -> Any:
        return self._items.send(value)

    def throw(self, *error: Any) -> Any:
        return self._items.throw(*error)

    def close(self) -> None:
        try:
            self._items.close()
        finally:
            self._on_close()

    def __enter__(self) -> ScreenedStream:
        return self

    def __exit__(self, *failure: object) -> None:
        try:
            self.close()
        finally:
            if hasattr(self._source, "close"):  # It may never have been started.
                self._source.close()


class AsyncScreenedStream(AsyncGenerator[Any, Any]):
    def __init__(self, items: AsyncGenerator[Any, Any], source: Any, on_close: Callable[[], None]) -> None:
        self._items, self._source, self._on_close = items, source, on_close

    async def asend(self, value: Any) -> Any:
        return await self._items.asend(value)

    async def athrow(self, *error: Any) -> Any:
        return await self._items.athrow(*error)

    async def aclose(self) -> None:
        try:
            await self._items.aclose()
        finally:
            self._on_close()

    async def __aenter__(self) -> AsyncScreenedStream:
        return self

    async def __aexit__(self, *failure: object) -> None:
        try:
            await self.aclose()
        finally:
            if hasattr(self._source, "aclose"):
                await self._source.aclose()
