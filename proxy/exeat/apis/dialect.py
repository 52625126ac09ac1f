"""What every wire format has to say about whole requests and replies. Streams are in `events`."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from enum import Enum
from functools import cached_property
from typing import Any, overload

from exeat.apis.json_values import Object, arr, obj, text, unreadable
from exeat.formats import JsonPath
from exeat.formats.json_edit import dump, set_value
from exeat.formats.json_load import load
from exeat.formats.json_parts import Part, gather, runs_of
from exeat.turn import LazyHistory, Message, ModelReply, ModelRequest, ToolCall, Usage
from exeat.values import frozen
from exeat.violation import Refused, Violation

MAX_COUNT = 10**10
"""No call uses this many tokens, and a larger figure could overflow the ledger."""
_MAX_USD = 10**6
_UNSAID = ("", "auto", "unspecified", "traffic_type_unspecified")
_STANDARD = ("default", "standard", "standard_only", "on_demand", "global", "not_available")
_WORD = re.compile(r"[a-z_]{1,24}")


class Role(Enum):
    """What a string is, given where it stands in a request, reply or event."""

    TEXT = "text"
    TOOL_ARGUMENTS = "tool_arguments"
    TOOL_RESULT = "tool_results"
    OPAQUE = "opaque"
    """Signed, encrypted, binary or an identifier: an edit would break the call."""


@frozen
class Prepared:
    body: bytes
    """The same object when nothing had to be added."""
    request: ModelRequest
    hide_usage: bool = False
    """We asked for usage that the client did not ask for."""


class Dialect(ABC):
    is_conversation = True
    """Its replies can hold words and tool calls, which a vector of embeddings cannot."""

    @abstractmethod
    def role(self, document: Any, path: JsonPath) -> Role: ...

    @abstractmethod
    def read_request(self, document: Object) -> ModelRequest: ...

    @abstractmethod
    def limit_path(self, document: Object) -> JsonPath | None:
        """Where an output limit goes in this request, if it can have one."""

    @abstractmethod
    def read_reply(self, document: Object) -> ModelReply: ...

    @abstractmethod
    def usage(self, document: Object) -> Usage | None:
        """The figures in a whole reply, if they can be believed. Never raises."""

    @abstractmethod
    def write_reply(self, reply: ModelReply, said: str) -> Object:
        """A whole reply that says `said`."""

    def read_any(self, document: Any) -> ModelReply:
        """A whole reply, which may be any JSON value."""
        if type(document) is not dict:
            raise unreadable("it is not a JSON object")
        return self.read_reply(document)

    def usage_in(self, document: Any) -> Usage | None:
        """As `usage`, for any JSON value."""
        return self.usage(obj(arr(document)[-1] if arr(document) else document))

    def may_be_continued(self, request: ModelRequest) -> bool:
        """Whether the next request could name this one's reply, in place of repeating the history."""
        return bool(request.continues) or "thread" in request.params

    def logprobs(self, document: Object) -> Iterable[JsonPath]:
        return ()

    def ask_for_usage(self, body: bytes, request: ModelRequest) -> Prepared:
        return Prepared(body, request)

    def limit_output(self, body: bytes, request: ModelRequest, limit: int) -> tuple[bytes, ModelRequest]:
        try:
            document = load(body)
        except ValueError:
            return body, request
        if type(document) is not dict or (path := self.limit_path(document)) is None:
            return body, request
        body = set_value(body, path, limit)
        return body, replace(self.read_request(load(body)), model=request.model, stream=request.stream)


class Messages(LazyHistory):
    """A request's history, read on first use: most calls never look at it."""

    def __init__(self, read: Callable[[Object], Iterator[Message]], document: Object, key: str = "messages") -> None:
        """`read` gives what stands outside the list under `key`, and then the messages of each item, one by one."""
        self._read, self._document, self._key = read, document, key
        self._runs = runs_of(document.get(key))

    @cached_property
    def _items(self) -> tuple[Message, ...]:
        return (*self._outside, *gather(self._runs, self._of_item, self._read))

    @cached_property
    def _outside(self) -> tuple[Message, ...]:
        """Those that are not remembered with a part."""
        return tuple(self._read(self._document | {self._key: []} if self._runs else self._document))

    def _of_item(self, part: Part) -> tuple[Message, ...]:
        return tuple(self._read({self._key: [part.value]}))

    def fold[S](self, step: Callable[[S, Sequence[Message]], S], state: S) -> S:
        state = step(state, self._outside)
        for run in self._runs:
            if (last := run.facts.get(key := (step, self._read))) is None or last[0] != state:
                last = run.facts[key] = state, step(state, gather([run], self._of_item, self._read))
            state = last[1]
        return state

    def ends(self, count: int) -> tuple[Sequence[Message], Sequence[Message]]:
        document, key = self._document, self._key
        if len(arr(document.get(key))) <= count or "_items" in self.__dict__:
            return self._items, self._items
        first, last = {**document, key: document[key][:count]}, {key: document[key][-count:]}
        return tuple(self._read(first)), tuple(self._read(last))

    @overload
    def __getitem__(self, index: int) -> Message: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Message]: ...
    def __getitem__(self, index: int | slice) -> Message | Sequence[Message]:
        return self._items[index]

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Message]:
        return iter(self._items)


def refusal_fields(violation: Violation, record_id: str) -> Object:
    """Every error shape has these under `error`, so one check reads any refusal."""
    # A message may name a tool or a path that holds a lone surrogate, which JSON in UTF-8 cannot carry.
    message = violation.message.encode(errors="replace").decode()
    return {"message": message, "reason": violation.reason.value, "rule": violation.rule, "id": record_id}


def plain_error_body(violation: Violation, record_id: str) -> bytes:
    """For a call that is no model API."""
    return dump({"error": {"type": "exeat_refusal", **refusal_fields(violation, record_id)}})


def other_fields(document: Object, *read: str) -> Object:
    return {key: value for key, value in document.items() if key not in read}


def prose(content: Any) -> str:
    """The text of a message whose content is a string or a list of parts."""
    if type(content) is str:
        return content
    return "".join(part if type(part) is str else text(obj(part).get("text")) for part in arr(content))


def history_calls(calls: Iterable[ToolCall]) -> tuple[ToolCall, ...]:
    """The calls in a request's history. Nobody runs these, so a broken one refuses nothing."""
    try:
        return tuple(calls)
    except Refused:
        return ()


def names(tools: Iterable[Any]) -> tuple[str, ...]:
    return tuple(name for name in map(text, tools) if name)


def stated(value: Any) -> int | None:
    """A positive number in a request. Servers also take `100.0` and `"100"`."""
    if type(value) is str and value.isascii() and value.isdigit() and len(value) < 20:
        value = int(value)
    if type(value) in (int, float) and value >= 1:
        return int(min(value, MAX_COUNT))
    return None


def is_zero(limit: Any) -> bool:
    """For the APIs in which a limit of 0 asks for no output. In the others it is no limit at all."""
    return type(limit) is int and limit == 0


def output_limit(limits: Iterable[Any], choices: Iterable[Any] = ()) -> int | None:
    """Where a request states several limits, we cannot know which one the server obeys."""
    limit = max(filter(None, map(stated, limits)), default=None)
    return limit and min(limit * max(filter(None, map(stated, choices)), default=1), MAX_COUNT)


def counts(*values: Any) -> list[int] | None:
    """Token counts, with 0 for absent ones. None if any is negative, absurd or no integer."""
    if all(value is None or (type(value) is int and 0 <= value <= MAX_COUNT) for value in values):
        return [value or 0 for value in values]
    return None


def usage_in_headers(headers: Mapping[str, str]) -> Usage | None:
    """Bedrock states it there, whichever format it hosts."""
    given, made, read, written = (
        stated(headers.get(f"x-amzn-bedrock-{name}-token-count")) or 0
        for name in ("input", "output", "cache-read-input", "cache-write-input")
    )
    return Usage(given + read + written, made, read, written) if given else None


def extras(amounts: Mapping[str, int]) -> dict[str, int]:
    """`Usage.extra`: the amounts that are not zero."""
    return {name: amount for name, amount in amounts.items() if amount}


def terms(**given: Any) -> dict[str, str]:
    """`Usage.terms`. A value goes into records, so one that is no plain word is only `other`."""
    found = {}
    for name, value in given.items():
        if type(value) is str and (word := value[:32].lower().removeprefix("on_demand_")) not in _UNSAID:
            found[name] = "" if word in _STANDARD else word if _WORD.fullmatch(word) else "other"
    return found


def stated_cost(usage: Object) -> Decimal | None:
    """In USD, as OpenRouter, Perplexity and xAI give it beside the counts."""
    if (cost := usage.get("cost")) is None:
        ticks = usage.get("cost_in_usd_ticks")
        return _usd(Decimal(ticks).scaleb(-10)) if type(ticks) is int else None
    own = _usd(cost.get("total_cost") if type(cost) is dict else cost)
    if own is None or not usage.get("is_byok"):
        return own
    # With the user's own key at the model's maker, `cost` is only the gateway's fee.
    upstream = _usd(obj(usage.get("cost_details")).get("upstream_inference_cost"))
    return None if upstream is None else own + upstream


def _usd(value: Any) -> Decimal | None:
    if type(value) not in (int, float, Decimal) or not 0 <= value <= _MAX_USD:
        return None
    return abs(round(Decimal(str(value)), 12).normalize()) + 0


def binary_url(value: Any) -> Role:
    """A base64 data URL is opaque. Any other URL is text."""
    head = text(value)[:200]
    return Role.OPAQUE if head.startswith("data:") and ";base64," in head else Role.TEXT
