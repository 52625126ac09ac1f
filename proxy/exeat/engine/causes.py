"""Ties a call to the model's tool call that was open at the time. This is attribution, and refuses nothing."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from exeat.apis import model_api
from exeat.audit.record import Cause, Entry
from exeat.checks.behavior import identity
from exeat.checks.briefs import briefs_of, script_of, tools_in_code
from exeat.checks.flow import client_of
from exeat.engine.call import Call
from exeat.engine.door import UNKNOWN, Asked, Intent
from exeat.http_messages import HttpRequest
from exeat.store import Transaction, open_calls
from exeat.store.open_calls import Answer, OpenCall
from exeat.turn import ModelRequest, ToolCall

_WORD = re.compile(r"[a-z0-9][a-z0-9._-]{1,100}+")
_NOT_LETTERS = re.compile(r"[^a-z0-9]++")
_READ_CHARACTERS = 2000
_MOST_WORDS = 48
_MOST_OPENED = 128
_MOST_OTHERS = 10
_FETCHING = ("clone", "fetch", "pull", "install", "ci")


class Causes:
    """For one call. A model's turn closes tool calls and opens others. Any other call is tied to one."""

    __slots__ = ("_arguments", "_call", "_is_wanted", "_opened", "request")

    def __init__(self, call: Call) -> None:
        self._call, self._is_wanted, self._opened = call, True, 0
        self._arguments: Any = None
        self.request: HttpRequest | None = None

    def see_head(self, request: HttpRequest | None) -> None:
        self.request = request

    def see(self, intent: Intent) -> None:
        self._is_wanted = intent.purpose != "model"
        self._arguments = None if intent.own.arguments is UNKNOWN else intent.own.arguments

    # A model's turn.

    def answered(self, tx: Transaction, request: ModelRequest) -> list[OpenCall]:
        """The open calls whose results this request brings."""
        conversation = self._call.conversation
        if (latest := conversation.ends(request).latest) is None and not request.continues:
            return []
        ids = [id for made in (latest.tool_calls if latest else ()) if (id := identity.unique_id(made))]
        answer = Answer(conversation.follow(tx, request), request.continues, ids)
        return open_calls.answered_by(tx, self._call.agent, answer)

    def close(self, tx: Transaction, request: ModelRequest) -> list[OpenCall]:
        if calls := self.answered(tx, request):
            open_calls.close(tx, self._call.agent, calls)
            self._call.conversation.go_on_as(calls[0].conversation)
        return calls

    def describe(self, calls: Sequence[ToolCall]) -> list[OpenCall]:
        """It scans, so it comes before the transaction."""
        call = self._call
        return [
            OpenCall(
                call.id,
                0,
                "",
                call.name_of(call.policy.tool(made.name)),
                [call.masked(brief) for brief in briefs_of(made.arguments)],
                self._hashed(str(made.arguments)),
                script_of(made.arguments) is not None,
                [call.name_of(call.policy.tool(name)) for name in tools_in_code(made.arguments)],
            )
            for made in calls
        ]

    def open(self, tx: Transaction, asked: Asked, described: Sequence[OpenCall]) -> None:
        call, turn = self._call, asked.turn
        if turn and turn.reply:
            call.conversation.begin_with(turn.request, turn.reply)
        name, room = call.conversation.name or "", max(0, _MOST_OPENED - self._opened)
        rows = [
            (each._replace(position=position, conversation=name), identity.unique_id(made))
            for position, (each, made) in enumerate(zip(described[:room], asked.calls, strict=False), self._opened)
        ]
        reply_id = turn.reply.id if turn and turn.reply else None
        open_calls.add(tx, call.agent, call.run, rows, reply_id or "", call.engine.now())
        self._opened += len(rows)

    # Any other call.

    @property
    def is_wanted(self) -> bool:
        """It may have a cause, and the store has not been asked."""
        return self._is_wanted and not (self._call.is_named and model_api(self._call.tool.api))

    def find(self, tx: Transaction) -> None:
        call = self._call
        if not self.is_wanted:
            return
        self._is_wanted = False  # First, so that a look-up which fails cannot also hold up the record of that.
        if calls := open_calls.during(tx, call.agent, call.run, call.timestamp):
            likeliest, *others = self._ranked(calls) if len(calls) > 1 else calls
            listed = tuple(Cause(each.record_id, each.tool) for each in others[:_MOST_OTHERS])
            call.trace.caused_by(Cause(likeliest.record_id, likeliest.tool, listed), self.brief(likeliest))

    def with_cause(self, tx: Transaction, entry: Entry) -> Entry:
        self.find(tx)
        trace = self._call.trace
        return entry if entry.cause is trace.cause else replace(entry, cause=trace.cause, during=trace.during)

    def brief(self, cause: OpenCall) -> str:
        """Of a script's commands, the one that this call's client suggests."""
        client, target = self._client, self.request.target if self.request else ""
        verb = "push" if "git-receive-pack" in target else ""

        def fit(brief: str) -> tuple[bool, bool]:
            program, _, subcommand = brief.partition(" ")
            is_client = bool(client) and client.startswith(program)
            return is_client, is_client and (subcommand == verb if verb else subcommand in _FETCHING)

        briefs = cause.briefs or cause.inner
        return f"{cause.tool}({max(briefs, key=fit)})" if briefs else cause.tool

    @property
    def _client(self) -> str:
        return client_of(self.request) if self.request else ""

    def _ranked(self, calls: Sequence[OpenCall]) -> list[OpenCall]:
        """By the tool's name, the host, the client and the words in common. The newest wins a tie."""
        call, request, client = self._call, self.request, self._client
        name = _letters(call.tool.name.rpartition(".")[2]) if call.is_named else ""
        host = set(self._hashed(request.destination.host)) if request else set()
        words = set(self._hashed(f"{request.target.replace('/', ' ') if request else ''} {self._arguments or ''}"))

        def likelihood(each: OpenCall) -> tuple[bool, bool, bool, int, bool]:
            return (
                bool(name) and _letters(each.tool).endswith(name),
                not host.isdisjoint(each.words),
                each.runs_commands and any(client.startswith(brief.partition(" ")[0]) for brief in each.briefs),
                len(words.intersection(each.words)),
                each.runs_commands,
            )

        return sorted(calls, key=likelihood, reverse=True)

    def _hashed(self, text: str) -> list[int]:
        key = self._call.engine.key_of(self._call.agent)
        words = list(dict.fromkeys(_WORD.findall(text[:_READ_CHARACTERS].lower())))[:_MOST_WORDS]
        return [int.from_bytes(hashlib.blake2b(word.encode(), key=key, digest_size=3).digest()) for word in words]


def _letters(name: str) -> str:
    return _NOT_LETTERS.sub("", name.lower())
