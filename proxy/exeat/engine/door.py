"""What the pipeline asks of a door, and the frozen values that it gets. A door translates, and decides nothing."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

from exeat.audit.capture import Facts
from exeat.audit.record import CallKind, CostInfo
from exeat.checks.behavior.turns import Turn
from exeat.engine.allowance import CALL_BYTES
from exeat.engine.copies import Copy
from exeat.engine.ports import AddressCheck
from exeat.formats import Document, JsonPath
from exeat.http_messages import Headers, HttpRequest
from exeat.policy import Tool
from exeat.redact.places import Counterpart
from exeat.store import Transaction
from exeat.store.ledger import Amount
from exeat.turn import ModelRequest, ToolCall
from exeat.values import frozen
from exeat.violation import Violation

type Behavior = Callable[[Transaction], Sequence[Violation]]
"""Runs behaviour rules within a transaction. It returns their flags, and a refusal undoes the transaction."""


class _Unknown(Enum):
    UNKNOWN = "unknown"


UNKNOWN = _Unknown.UNKNOWN
"""The arguments of a tunnel, of a recorded call whose body is gone, or of a message that calls no tool."""


class Head(NamedTuple):
    """What is known of a call before its body is read."""

    request: HttpRequest | None = None
    """Where it goes. The policy names the tool from this."""
    tool: Tool | None = None
    """In its place, for a call that has no URL."""
    inner: Tool | None = None
    """The tool of that server which is called, if the door knows it already."""
    method: str | None = None
    conversation: str | None = None
    claims: tuple[str, ...] = ()
    """The other places that name the host."""
    fault: Violation | None = None
    """Why the call cannot be read at all."""
    size: int = CALL_BYTES
    """The memory that it counts for so far."""


class Part(NamedTuple):
    """A place in a request that sensitivity labels apply to."""

    document: Document
    fields: Any = None
    """The arguments that stand there."""
    data: bytes | None = None
    """The document's bytes, if it may be edited."""
    at: JsonPath = ()
    """Where `fields` are in it."""


@dataclass(frozen=True, slots=True, eq=False)
class ToolUse:
    """A tool and its arguments, in the same terms whichever door they came through."""

    tool: Tool
    arguments: Any = UNKNOWN
    readings: Sequence[Any] = ()
    """All that a server might take for the arguments, if there is more to it than `arguments`."""
    answers: Sequence[Any] = ()
    """Further arguments, which the tool asked for once it was called. Each holds only some of them."""
    parts: Sequence[Part] | None = None
    """By default the arguments, which cannot be edited."""
    cleared_as: Tool | None = None
    """The tool whose clearance holds for them, if it is another."""
    aliases: Sequence[str] = ()
    """Other names that cover the tool in the policy's lists."""
    links: Sequence[str] = ()
    """Where the paths among the arguments really lead."""
    headers: Headers = ()
    """Those that may say what kind of event it is."""
    is_prompt: bool = False
    """The arguments are a conversation, which speaks of files and events without touching them."""
    is_query: bool = False
    """It has no body, and so publishes nothing."""
    is_alone: bool = False
    """Content rules judge it by itself: it can be refused alone, or its rules are not those of what carries it."""

    @property
    def made(self) -> ToolCall:
        return ToolCall(self.tool.name, None if self.arguments is UNKNOWN else self.arguments)


class Intent(NamedTuple):
    """What a request asks for."""

    own: ToolUse
    """The request as a whole."""
    purpose: Literal["tool", "model", "carrier"] = "tool"
    """It is a tool's call, or a request to a model, or it only carries other calls or messages."""
    inner: Sequence[ToolUse] = ()
    """The calls that a carrier holds."""
    is_divisible: bool = False
    """Some of them can be refused while the rest go on."""
    other: Counterpart | None = None
    """Where it goes, if there is anything in it to inspect."""
    tool: Tool | None = None
    """The tool that the call turns out to be, where its body names one."""
    body: bytes | None = None
    """The decoded body to send, if it is no longer the one that came."""
    occupies: bool = True
    """False for a channel that only carries other calls, which must leave them room under `max_concurrent`."""
    grace: float | None = 0
    """Seconds to add to the time limit. None if the door, or each call within, keeps that limit itself."""

    def price(self, tool: Tool) -> Decimal:
        return sum((use.tool.cost_usd for use in self.inner), Decimal(0)) if self.inner else tool.cost_usd


class Redacted(NamedTuple):
    """A request after inspection, as it may be stored and shown."""

    copy: Copy
    body: bytes
    url: str | None = None
    headers: Headers = ()
    document: Any = None
    """The parsed JSON of what goes on."""
    description: str | None = None
    """What an approver is shown in place of the headers and the body."""


class ModelInput(NamedTuple):
    """What a turn takes to a model."""

    request: ModelRequest
    body: bytes = b""


class Claim(NamedTuple):
    """What a call asks to have reserved, where that is more than its tool's price."""

    reserve: Amount
    least: Callable[[], Amount] | None = None
    """Asked only if `reserve`, a guess or a loose bound, does not fit. If this fits, the call runs alone."""
    behavior: Behavior | None = None
    estimate: CostInfo = CostInfo()
    """What the record says if the call never settles."""
    model_input: ModelInput | None = None


class Asked(NamedTuple):
    """The tool calls in a model's reply. A refusal of one refuses the reply, unless that one is `separable`."""

    calls: Sequence[ToolCall]
    uses: Sequence[ToolUse]
    """One for each call."""
    turn: Turn | None = None
    behavior: Callable[[Transaction, Turn | None], Sequence[Violation]] | None = None
    """Judges the rest of the turn in the same transaction, so that calls in a refused reply were not made."""
    separable: Container[ToolUse] = ()
    """The uses that the door can take out of the reply."""
    broken: Mapping[ToolUse, Violation] = MappingProxyType({})
    """What the inspection of the reply has found against some of them."""

    def without(self, refused: Container[ToolUse]) -> "Asked":
        pairs = list(zip(self.calls, self.uses, strict=True))
        return self._replace(
            calls=[made for made, use in pairs if use not in refused],
            uses=[use for use in self.uses if use not in refused],
            turn=self.turn and self.turn.without([made for made, use in pairs if use in refused]),
        )


type JudgeAsked = Callable[[Asked], Awaitable[Mapping[ToolUse, Violation]]]
"""Gives the calls that are refused while the rest of the reply goes on."""
type Rest = Callable[[], Awaitable[None]]


@frozen
class Result:
    """What came of a call."""

    cost: CostInfo = field(default_factory=CostInfo)
    status: int | None = None
    response: Copy | None = None
    facts: Facts = field(default_factory=Facts)
    kind: CallKind | None = None
    """If it has turned into another."""
    is_held: bool = False
    """The agent has had nothing, not even the status."""
    behavior: Callable[[Transaction], None] | None = None
    """What the conversation still has to learn, in the transaction of the record."""
    rest: Rest | None = None
    """Gives the agent the end of the response, or the refusal. It runs only once the record is written."""


class Door(ABC):
    """One call's two ends. The pipeline calls these in the order in which they stand, and any may raise `Refused`."""

    is_heavy = False
    """Once the request is read: whether work on it belongs on a thread."""

    @abstractmethod
    async def head(self) -> Head: ...

    @abstractmethod
    async def read(self) -> Intent: ...

    def without(self, refused: Mapping[ToolUse, Violation]) -> Intent | None:
        """What is left of a divisible intent, if anything. The agent is told of the rest."""
        return None

    async def redact(self, body: bytes | None) -> Redacted | None:
        """Inspect the request, with this decoded body in place of its own. None if there is nothing to inspect."""
        return None

    async def plan(self) -> Claim | None:
        return None

    @abstractmethod
    async def send(self, check: AddressCheck) -> None:
        """The call is admitted. `check` is for each address that would be dialled."""

    @abstractmethod
    async def reply(self, judge: JudgeAsked) -> Result:
        """Pass the response on, all but its end. No tool call in it may reach the agent before `judge` returns."""

    @abstractmethod
    def stop(self, violation: Violation | None) -> Result:
        """In place of any of the above, or after them. There is no violation if the agent has left."""

    def fail(self, violation: Violation) -> Result:
        """`stop` has itself failed, so this uses nothing that depends on the kind of traffic."""
        return Result()
