"""A model request and its reply, in the same terms for every provider."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal

from exeat.values import frozen

type StopReason = Literal["end_turn", "tool_use", "max_tokens", "stop_sequence", "content_filter", "error"]

STAND_IN = "exeat_refused"
"""Starts the name of the call that an agent gets in place of a refused one."""


@frozen
class Usage:
    input_tokens: int = 0
    """Includes the cached tokens below."""
    output_tokens: int = 0
    """Includes reasoning."""
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    reasoning_tokens: int = 0
    extra: Mapping[str, int] = field(default_factory=dict)
    """Other priced quantities, such as audio tokens, one-hour cache writes and web searches."""
    estimated: bool = False
    terms: Mapping[str, str] = field(default_factory=dict)
    """What the reply says of its `service_tier` and the like. An empty value is the standard one."""
    stated_usd: Decimal | None = None
    """The provider's own figure for the whole call."""
    model: str | None = None
    """Whose tokens these are, where the provider handed the request on."""
    others: tuple["Usage", ...] = ()
    """What other models used for the same reply, which the counts above leave out."""
    is_deferred: bool = False
    """The reply ran in the background, and so may have been paid for by an earlier call."""

    @property
    def total_tokens(self) -> int:
        return self.input_tokens + self.output_tokens

    @property
    def uncached_tokens(self) -> int:
        return max(0, self.input_tokens - self.cache_read_tokens - self.cache_write_tokens)


@dataclass(frozen=True, slots=True)
class ToolCall:
    name: str
    arguments: Any
    """Parsed JSON, or the raw text where the tool takes text or the JSON is broken."""
    id: str | None = None
    family: str | None = None
    """The toolset or namespace that it belongs to."""


@dataclass(frozen=True, slots=True)
class WrittenCall:
    """A tool call as it stands on the wire."""

    name: str
    arguments: Any
    """Unparsed, where the format has them as text."""
    id: str
    item: Mapping[str, Any] | None = None
    """The whole of it, in a format that has several kinds of call."""


@frozen
class Message:
    role: str
    """`system`, `user`, `assistant` or `tool`. A message that only carries tool results is `tool`."""
    content: str
    tool_calls: tuple[ToolCall, ...] = ()


class LazyHistory(Sequence[Message]):
    @abstractmethod
    def ends(self, count: int) -> tuple[Sequence[Message], Sequence[Message]]:
        """What its first items and its last hold, without reading the middle. The same object twice if that is all."""

    @abstractmethod
    def fold[S](self, step: Callable[[S, Sequence[Message]], S], state: S) -> S:
        """As `step(state, self)`. Where the messages are divided must not matter, since earlier steps may be reused."""


@frozen
class ModelRequest:
    model: str | None
    stream: bool = False
    max_output_tokens: int | None = None
    """Over all the choices asked for."""
    messages: Sequence[Message] = ()
    tools: tuple[str, ...] = ()
    params: Mapping[str, Any] = field(default_factory=dict)
    """The request's other fields, as sent."""
    continues: str | None = None
    """The id of an earlier reply or conversation whose history the provider holds."""


@frozen
class ModelReply:
    model: str | None = None
    content: str = ""
    tool_calls: tuple[ToolCall, ...] = ()
    stop_reason: StopReason | None = None
    usage: Usage | None = None
    id: str | None = None
