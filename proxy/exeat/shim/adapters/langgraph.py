"""LangGraph runs LangChain's tools and models, so it has that adapter's functions, and one for a graph's stream."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from exeat.shim.adapters.guarding import MODEL_TOOL, missing
from exeat.shim.adapters.langchain import guard_model, guard_tool, guard_tools, without_text
from exeat.shim.portable.api import screened_stream
from exeat.shim.portable.session import Session

try:
    from langchain_core.messages import BaseMessageChunk
except ImportError as error:
    raise missing(error, "langchain-core") from error

__all__ = ["guard_model", "guard_stream", "guard_tool", "guard_tools"]

_Place = Callable[[Any], Any]
"""Gives the event that a chunk came in, with another chunk in its place."""

_MOST_OPEN = 200
_DEEPEST = 3


def guard_stream(stream: Any, policy: Any = None, **options: Any) -> Any:
    """The events of `graph.astream()` or `graph.stream()`, screened. It is used as `stream_enforce` is."""
    return screened_stream(stream, "model", _Events().take, policy, **{"tool_name": MODEL_TOOL, **options})


@dataclass
class _Message:
    """One that is arriving in chunks. Those of nodes that run side by side come mixed."""

    lane: int
    place: _Place
    latest: Any
    rest: Any = None
    """The sum of all but the text, since a value can also be split between a tool call's chunks."""


class _Events:
    def __init__(self) -> None:
        self._open: dict[Any, _Message] = {}
        self._lanes = itertools.count()

    async def take(self, session: Session, event: Any, last: bool) -> list[Any]:
        if last:
            shown = [each for key in list(self._open) for each in await self._close(session, key)]
            await session.finish()
            return shown
        if (found := _chunk_in(event)) is None:
            return [await session.screen("item", event)]
        chunk, place = found
        # `astream_events` repeats a message at each level of the graph.
        key = chunk.id, event.get("run_id") if isinstance(event, dict) else None
        shown = []
        if key not in self._open:
            if len(self._open) >= _MOST_OPEN:
                shown += await self._close(session, next(iter(self._open)))
            self._open[key] = _Message(next(self._lanes), place, chunk)
        message = self._open[key]
        message.place, message.latest = place, chunk
        if text := str(chunk.text):
            if message.rest is not None and message.rest.content:  # Reasoning, which belongs before the answer.
                shown += await self._release_rest(session, message)
            shown += _text_event(message, await session.text(text, lane=message.lane))
        rest = chunk.model_copy(update=without_text(chunk))
        message.rest = rest if message.rest is None else message.rest + rest
        return shown + (await self._close(session, key) if getattr(chunk, "chunk_position", None) == "last" else [])

    async def _close(self, session: Session, key: Any) -> list[Any]:
        message = self._open.pop(key)
        shown = _text_event(message, await session.text("", last=True, lane=message.lane))
        return shown + await self._release_rest(session, message)

    async def _release_rest(self, session: Session, message: _Message) -> list[Any]:
        rest, message.rest = message.rest, None
        return [] if rest is None else [message.place(await session.screen("item", rest))]


def _text_event(message: _Message, text: str) -> list[Any]:
    latest = message.latest
    own = {name: getattr(latest, name) for name in ("role", "tool_call_id") if hasattr(latest, name)}
    return [message.place(type(latest)(content=text, id=latest.id, name=latest.name, **own))] if text else []


def _chunk_in(event: Any, depth: int = 0) -> tuple[Any, _Place] | None:
    """Modes, subgraphs and versions each wrap `(chunk, metadata)` in a tuple or a dict of their own."""
    if isinstance(event, BaseMessageChunk):
        return event, lambda chunk: chunk
    if depth >= _DEEPEST:
        return None
    if type(event) is tuple and event:
        at = 0 if isinstance(event[0], BaseMessageChunk) and _is_metadata(event[1:]) else len(event) - 1
        if inner := _chunk_in(event[at], depth + 1):
            put = inner[1]
            return inner[0], lambda chunk: (*event[:at], put(chunk), *event[at + 1 :])
    if type(event) is dict and (name := _payload_key(event)) and (inner := _chunk_in(event[name], depth + 1)):
        within = inner[1]
        return inner[0], lambda chunk: {**event, name: within(chunk)}
    return None


def _is_metadata(rest: tuple[Any, ...]) -> bool:
    return len(rest) == 1 and isinstance(rest[0], dict) and "langgraph_node" in rest[0]


def _payload_key(event: dict[Any, Any]) -> str | None:
    """A graph's state is a dict too, and all of that is screened."""
    if event.keys() == {"chunk"}:
        return "chunk"
    return "data" if event.keys() >= {"type", "ns", "data"} or event.keys() >= {"event", "run_id", "data"} else None
