"""Finds the conversation that a request continues, when no header names it.

A request belongs to the conversation whose reply it carries. The opening prompt alone identifies nothing, or two runs
of one prompt would share a confirmation. The recipe for the engine, with `links` kept per agent:

1. With `X-Exeat-Conversation`, use that and skip the rest.
2. In the transaction of `begin_turn`, call `find_conversation`. On None, start a conversation under a random id.
3. Call `link_reply` with each reply as the client gets it, a replacement included, before the client has all of it.

History only selects a state that the proxy built itself. Forged or dropped history selects either nothing, which is a
new conversation with nothing earned, or a real conversation of the same agent with all its counts, however early the
reply that led there. So no edit sheds more than starting again would.

Runs that have had identical replies so far share a key. Each key therefore lists the conversations that wait to be
continued, and a request takes one. When none waits, as on a retry, it gets the one taken last.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, filterfalse, groupby, takewhile
from typing import NamedTuple, Protocol

from exeat.turn import LazyHistory, Message, ModelReply, ModelRequest, ToolCall

_MAX_WAITING = 256
_RECENT_REPLIES = 8
_END_ITEMS, _QUESTION, _START = 3, 1000, 64
# Past these lengths, ids and text do not repeat by chance, so they identify a reply even in a shortened history.
_UNIQUE_ID, _UNIQUE_TEXT = 16, 200
_REMINDER, _REMINDER_END = "<system-reminder>", "</system-reminder>"
_DIGIT = re.compile(r"\d")


class Ends(NamedTuple):
    """Of a request's history."""

    question: str
    first: ModelReply | None
    latest: ModelReply | None


class Links(Protocol):
    """A table of strings. A dict will do."""

    def get(self, key: str, /) -> str | None: ...

    def __setitem__(self, key: str, value: str, /) -> None: ...


def find_conversation(links: Links, request: ModelRequest) -> str | None:
    for key in _keys_to_try(request):
        if stored := links.get(key):
            last, *waiting = json.loads(stored)
            if waiting:
                last = waiting.pop()
                links[key] = json.dumps([last, *waiting])
            return str(last)
    return None


def link_reply(links: Links, conversation: str, request: ModelRequest, reply: ModelReply) -> None:
    link_by_id(links, conversation, request, reply)
    if _is_unique(reply):
        links[reply_key(reply)] = json.dumps([conversation])
    if reply.content.strip() or reply.tool_calls:
        key = _digest(_trace(request).key, reply_key(reply))
        last, *waiting = json.loads(links.get(key) or json.dumps([conversation]))
        waiting = [other for other in waiting if other != conversation]
        links[key] = json.dumps([last, *waiting[1 - _MAX_WAITING :], conversation])


def link_by_id(links: Links, conversation: str, request: ModelRequest, reply: ModelReply) -> None:
    """A request may continue a reply by its id, or name the same conversation at the provider again."""
    for held in filter(None, (reply.id, request.continues)):
        links[_digest("provider", held)] = json.dumps([conversation])


def find_by_id(links: Links, request: ModelRequest) -> str | None:
    stored = links.get(_digest("provider", request.continues)) if request.continues else None
    return str(json.loads(stored)[0]) if stored else None


def beginning(ends: Ends, reply: ModelReply | None = None) -> str | None:
    """How the first question and the first reply start, which every later request repeats.

    Where no rule counts a conversation's turns, this is name enough for it, and costs the same at any length.
    """
    if (first := ends.first or reply) is None:
        return None
    if first.tool_calls:
        return f"{ends.question}\0{first.tool_calls[0].name} {unique_id(first.tool_calls[0])}"
    return f"{ends.question}\0{''.join(first.content[: 4 * _START].split())[:_START]}"


def ends_of(request: ModelRequest) -> Ends:
    messages, count = request.messages, _END_ITEMS
    while True:
        start, end = messages.ends(count) if isinstance(messages, LazyHistory) else (messages, messages)
        opening = list(takewhile(lambda message: message.role != "assistant", start))
        first = _replies(start[len(opening) :]) if len(opening) < len(start) else []
        last = first if start is end else _replies(end)
        # A reply at the window's edge may have lost some of its items.
        if start is end or (
            last
            and (end[0].role != "assistant" or len(last) > 1)
            and any(message.role != "assistant" for message in start[len(opening) :])
        ):
            break
        count *= 3
    question = "".join(_without_reminders(each.content)[:_QUESTION] for each in opening if each.role == "user")
    return Ends(question, first[0], last[-1]) if first else Ends(question, None, None)


def unique_id(call: ToolCall) -> str:
    """Empty for an id that may repeat, and for one that a client made from the name since the provider gave none."""
    return call.id if call.id and len(call.id) >= _UNIQUE_ID and call.name not in call.id else ""


def opening_key(request: ModelRequest) -> str:
    """The system prompt and first user message, less what clients change between turns.

    That is reminders, and words with digits in the system prompt, such as times and request ids. `cache_control` is
    no part of a `Message`.
    """
    words: list[str] = []
    for message in request.messages:
        if message.role == "system":
            words += filterfalse(_DIGIT.search, _words(message.content))
        elif message.role == "user" and (asked := _words(message.content)):
            return _digest(" ".join(words), " ".join(asked))
    return _digest(" ".join(words))


def reply_key(reply: ModelReply) -> str:
    """Tool calls go by name and id, since clients write arguments anew and may drop the text beside them."""
    if reply.tool_calls:
        return _digest("calls", *(f"{call.name} {call.id or ''}" for call in reply.tool_calls))
    return _digest("text", "".join(reply.content.split()))


def last_reply_key(request: ModelRequest) -> str | None:
    """The `reply_key` of the newest reply in the request's history."""
    latest = ends_of(request).latest
    return reply_key(latest) if latest else None


def _keys_to_try(request: ModelRequest) -> Iterator[str]:
    """Older replies stand in for newer ones that the client edited, wrote itself or got only in part."""
    if request.continues:
        yield _digest("provider", request.continues)
    for history, reply in reversed(_trace(request).replies):
        yield _digest(history, reply_key(reply))
        if _is_unique(reply):
            yield reply_key(reply)
        if any(call.id for call in reply.tool_calls):
            # Where the provider gave no ids, clients add their own.
            bare = ModelReply(tool_calls=tuple(ToolCall(call.name, None) for call in reply.tool_calls))
            yield _digest(history, reply_key(bare))


class _Trace(NamedTuple):
    key: str
    """Of the opening and the replies so far."""
    replies: tuple[tuple[str, ModelReply], ...] = ()
    """The first and the latest few, each with the key of what came before it."""
    unfinished: tuple[Sequence[Message], ...] = ()
    """The model's last messages, whose reply may go on."""


def _trace(request: ModelRequest) -> _Trace:
    messages, start = request.messages, _Trace(opening_key(request))
    trace = messages.fold(_follow, start) if isinstance(messages, LazyHistory) else _follow(start, messages)
    return _follow(trace, [Message("user", "")])


def _follow(trace: _Trace, messages: Sequence[Message]) -> _Trace:
    end = len(messages)
    while end and messages[end - 1].role == "assistant":
        end -= 1
    if not end:
        return trace._replace(unfinished=(*trace.unfinished, messages))
    key, replies = trace.key, list(trace.replies)
    for reply in _replies([*chain.from_iterable(trace.unfinished), *messages[:end]]):
        replies.append((key, reply))
        key = _digest(key, reply_key(reply))
    del replies[1:-_RECENT_REPLIES]
    return _Trace(key, tuple(replies), (messages[end:],))


def _replies(messages: Sequence[Message]) -> list[ModelReply]:
    """Some APIs send one reply back as several items."""
    runs = (list(run) for role, run in groupby(messages, key=lambda message: message.role) if role == "assistant")
    return [
        ModelReply(
            content="".join(message.content for message in run),
            tool_calls=tuple(call for message in run for call in message.tool_calls),
        )
        for run in runs
    ]


def _is_unique(reply: ModelReply) -> bool:
    if reply.tool_calls:
        # Some servers number their calls, as in `functions.NAME:0`.
        return any(len((call.id or "").replace(call.name, "")) >= _UNIQUE_ID for call in reply.tool_calls)
    return len(reply.content) >= _UNIQUE_TEXT


def _without_reminders(text: str) -> str:
    first, *rest = text.split(_REMINDER)
    return " ".join([first, *(part.partition(_REMINDER_END)[2] for part in rest)]).strip()


def _words(text: str) -> list[str]:
    return _without_reminders(text).split()


def _digest(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]
