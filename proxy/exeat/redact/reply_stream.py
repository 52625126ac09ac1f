"""A model's streamed reply on its way to the agent. An event takes these steps, each of which keeps the order:

1. The format's framing makes it from bytes, and its reader marks text, tool calls and the end (`apis`).
2. If it is part of a tool call, it waits for the call's last event (`reply_calls.Assembly`).
3. It is redacted, stored, and then restored (`reply_text`).
4. Tool calls and the last event wait for the engine's answer, which may put a stand-in for a call (`reply_calls.Gate`).
5. The framing turns it back into bytes.
"""

import math
import re
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from exeat.apis import Endpoint
from exeat.apis.dialect import Role
from exeat.apis.estimates import likely_input, likely_output
from exeat.apis.events import Reader, ReplyEvent
from exeat.apis.framing import Framing, MessageFraming
from exeat.apis.json_values import UNREADABLE
from exeat.apis.malformed import TolerantReader, Tolerate
from exeat.formats import JsonPath, limits
from exeat.redact.reply_calls import Assembly, Gate
from exeat.redact.reply_text import Rewriting, SignedText
from exeat.redact.rewriters import Passage, Redactor, Rewriter
from exeat.stage import Allow, Ask, End, Input, Output, Refuse, Send
from exeat.turn import ModelReply, ModelRequest, Usage
from exeat.violation import Reason, Refused, Violation

type Tap = Callable[[bytes], None]

MAX_HELD_BYTES = 64 * limits.MIB
"""Events that wait at one time, and likewise the text of a whole reply."""
STALL_SECONDS = 0.5
"""How long text and pings wait behind a held event. A stream that flows keeps its order, and so its bytes."""
KEEP_ALIVE_SECONDS = 10.0

_EVENT_OVERHEAD = 128
_USUAL_NAME = re.compile(r"[a-z_.]{1,64}+(?:[A-Z][a-z]{1,16}+){0,3}+")
"""Of an event. Clients go by it, so it is not left to a detector's chance match."""


def open_reply(
    endpoint: Endpoint,
    content_type: str | None,
    request: ModelRequest,
    *,
    redactor: Redactor | None = None,
    restorer: Rewriter | None = None,
    hide_usage: bool = False,
    hold_all: bool = False,
    keep_written: bool = False,
    tap: Tap | None = None,
    tolerate: Tolerate | None = None,
) -> "ReplyStream | None":
    """None if this is no stream of the endpoint's API. `tap` gets it as it may be stored: redacted, not restored.

    With `keep_written`, each `Ask` has what is needed to put its calls back, should they be given stand-ins.
    """
    if (parts := endpoint.stream_format(content_type, request, hide_usage=hide_usage)) is None:
        return None
    return ReplyStream(*parts, endpoint.role, request, redactor, restorer, hold_all, keep_written, tap, tolerate)


def open_socket_reply(
    endpoint: Endpoint,
    request: ModelRequest,
    *,
    redactor: Redactor | None = None,
    restorer: Rewriter | None = None,
    hold_all: bool = False,
    keep_written: bool = False,
    tap: Tap | None = None,
    tolerate: Tolerate | None = None,
) -> "ReplyStream":
    """The answer to one turn on a WebSocket. It is fed one message at a time, and each `Send` is one message."""
    return ReplyStream(
        *endpoint.socket_format(), endpoint.role, request, redactor, restorer, hold_all, keep_written, tap, tolerate
    )


class ReplyStream:
    """A `Stage` that is fed decoded bytes. Answer a `Refused` that it raises with `Refuse`.

    Unless it is refused, it gives one final `Ask`, at the latest from `flush` or once the earlier ones are answered.
    """

    def __init__(
        self,
        framing: Framing,
        reader: Reader,
        role: Callable[[Any, JsonPath], Role],
        request: ModelRequest,
        redactor: Redactor | None,
        restorer: Rewriter | None,
        hold_all: bool,
        keep_written: bool,
        tap: Tap | None,
        tolerate: Tolerate | None,
    ) -> None:
        self._framing = framing
        self._on_socket = isinstance(framing, MessageFraming)
        self._reader = reader
        self._request = request
        reader.expect(request)
        self._redactor = redactor
        self._tolerant = TolerantReader(reader, tolerate)
        self._gate = Gate(hold_all=hold_all, tolerate=self._tolerant.tolerate)
        self._assembly = Assembly()
        self._tap = tap
        self.on_event: Tap | None = None
        """Sees each event as the server sent it, before any of it can go on."""
        self._signed = SignedText(redactor.masking_filter, self._store) if redactor and tap else None
        store = self._signed.feed if self._signed else None
        self._redacting = Rewriting(redactor, reader, role, store) if redactor else None
        self._restoring = Rewriting(restorer, reader, role) if restorer else None
        self._passes = [each for each in (self._redacting, self._restoring) if each]
        self._keeps_written = keep_written
        self._stored_names: dict[ReplyEvent, str | None] = {}
        """For the events whose frames hold a value that is sent and not stored."""
        self._salvaged: list[bytes] = []
        self._held = 0
        self._clean_name: str | None = None
        self._pings: deque[ReplyEvent] = deque()
        self._sent_ahead: set[ReplyEvent] = set()
        self.ended = False
        self._shut = False
        self._client_has_end = False
        self._fed_at = self._moved_at = 0.0
        self._spoke_at: float | None = None
        self._loosened = False
        self._asked: Ask | None = None
        self.backlog = 0

    @property
    def deadline(self) -> float | None:
        if self._shut or not self._held or self._client_has_end or self._spoke_at is None:
            return None
        stalls_at = self._moved_at + STALL_SECONDS
        if self._pings:
            return stalls_at
        due = self._spoke_at + KEEP_ALIVE_SECONDS if self._keep_alive else math.inf
        if not self._loosened:
            for rewriting in self._passes:
                if rewriting.held.queue:
                    due = min(due, self._loosen_at)
        return None if due == math.inf else max(stalls_at, due)

    @property
    def _loosen_at(self) -> float:
        return min(self._fed_at + STALL_SECONDS, self._moved_at + 4 * STALL_SECONDS)

    @cached_property
    def _keep_alive(self) -> bool:
        event = self._reader.keep_alive()
        return event is not None and bool(self._framing.encode(event, event.data))

    @property
    def withheld(self) -> str | None:
        return "a tool call" if self._gate.dropped_call else "an event" if self._framing.cut_short else None

    def feed(self, data: Input, now: float) -> list[Output]:
        if isinstance(data, (Allow, Refuse)):
            return self._allow(data, now) if isinstance(data, Allow) else self._sends(self._last_words(data))
        if not data:
            return self._release(now)
        self._fed_at, self._loosened = now, False
        if not self._held:
            self._moved_at = now
        self.backlog += len(data)
        self._take(self._framing.feed, data, now)
        if outputs := self._release(now):
            self.backlog = len(data)
        return outputs

    def flush(self, now: float) -> list[Output]:
        self._take(lambda _: [*self._framing.flush(), ReplyEvent.end_of_input()], b"", now)
        return self._release(now)

    def _allow(self, answer: Allow, now: float) -> list[Output]:
        is_final = self._asked is not None and self._asked.final and not self._shut
        self._gate.allow(answer.stand_ins)
        self._asked, self._moved_at = None, now
        return [*self._release(now), End()] if is_final else self._release(now)

    def _last_words(self, refuse: Refuse) -> list[bytes]:
        self._close()
        if self._client_has_end:
            return []
        self._client_has_end = True
        if refuse.text is None:
            events = [self._reader.error(refuse.violation, refuse.record_id)]
        else:
            events = self._reader.ending(self.reply, refuse.text)
        return [*self._salvaged, *map(self._framing.send, events), *self._framing.closing()]

    def _sends(self, encoded: list[bytes]) -> list[Output]:
        if self._on_socket:
            return [Send(data) for data in encoded if data]
        return [Send(data)] if (data := b"".join(encoded)) else []

    @property
    def reply(self) -> ModelReply:
        progress = self._reader.progress
        usage = progress.usage
        if usage is None or not progress.usage_is_final:
            usage = usage or Usage(self._likely_input)
            output = max(usage.output_tokens, likely_output(progress.characters), progress.deltas)
            usage = replace(usage, output_tokens=output, estimated=True)
        calls = tuple(self._gate.tool_calls)
        stop_reason = "tool_use" if calls and progress.stop_reason == "end_turn" else progress.stop_reason
        model = progress.model or self._request.model
        return ModelReply(model, self._gate.content, calls, stop_reason, usage, progress.id)

    @cached_property
    def _likely_input(self) -> int:
        return likely_input(self._request)

    def _close(self) -> None:
        if self._signed and not self._shut:
            self._signed.flush()
        self._shut = True
        self._gate.shut()

    def _take(self, events: Callable[[bytes], Iterable[ReplyEvent | Refused]], data: bytes, now: float) -> None:
        """After a refusal nothing more gets out, but the rest is still metered."""
        first: Refused | None = None
        was_shut = self._shut
        try:
            for event in events(data):
                try:
                    if isinstance(event, Refused):
                        raise event
                    self._admit(event)
                except Refused as refusal:
                    first = first or refusal
                    self._stop_at(refusal, now)
        except Refused as refusal:
            first = first or refusal
            self._stop_at(refusal, now)
        if first is not None and not was_shut:
            raise first

    def _stop_at(self, refusal: Refused, now: float) -> None:
        """What came before an unreadable event is sound, and goes out ahead of the error."""
        if not self._shut and refusal.violation.rule == UNREADABLE:
            with suppress(Refused):
                self._rewrite([], Rewriting.flush)
            self._salvaged = self._let_out(now)
        self._close()

    def _admit(self, event: ReplyEvent) -> None:
        reader = self._reader
        if event.doc:
            reader.meter(event)
        if self.ended and (event.doc or event.is_raw or event.source is None):
            return
        self._held += event.size + _EVENT_OVERHEAD
        if self._held > MAX_HELD_BYTES or reader.progress.characters > MAX_HELD_BYTES:
            message = f"Exeat cannot hold more than {MAX_HELD_BYTES // limits.MIB} MiB of a streamed reply."
            raise Refused(Violation(Reason.OUTPUT_SIZE, "exeat.max_held_bytes", message))
        if self.on_event:
            self.on_event(event.data)
        self._tolerant.read(event)
        self.ended |= event.terminal
        if self._shut:
            return
        is_ping = event.ping and not event.terminal
        if (event.remarks or event.name != self._clean_name or event.is_raw) and self._redactor:
            self._redact_frame(event, self._redactor)
            # A ping may go ahead of the step that would redact it.
            if is_ping and event.is_raw:
                is_ping = self._redactor.rewrite_json(event.data, Role.TEXT)[0] is event.data
        if event.terminal:
            self._tolerant.end(event)
        elif is_ping:
            self._pings.append(event)
        events = self._assembly.feed(event)
        if event.terminal and self._tolerant.tolerated:
            events += self._assembly.flush()
        if self._tap and not self._redactor:
            for each in events:
                self._store(each, each.data)
        self._rewrite(events)

    def _rewrite(self, events: list[ReplyEvent], let_go: Callable[[Rewriting], list[ReplyEvent]] | None = None) -> None:
        """`let_go` takes from each pass what it would otherwise hold."""
        if redacting := self._redacting:
            events = redacting.feed(events) + let_go(redacting) if let_go else redacting.feed(events)
        if self._keeps_written:
            self._gate.keep_written(events)
        if restoring := self._restoring:
            events = restoring.feed(events) + let_go(restoring) if let_go else restoring.feed(events)
        for event in events:
            self._gate.feed(event)

    def _redact_frame(self, event: ReplyEvent, redactor: Redactor) -> None:
        """What stands outside an event's JSON."""
        name = event.name or ""
        names = Passage(name, name)
        if name and not _USUAL_NAME.fullmatch(name):
            names = redactor.rewrite_text(name, Role.TEXT)
        if names == (name, name):
            self._clean_name = event.name
        remarks = redactor.rewrite_text(event.remarks, Role.TEXT) if event.remarks else Passage("", "")
        if (names.sent, remarks.sent) != (name, event.remarks):
            event.reframe(event.name and names.sent)
        if self._tap and (names.stored, remarks.stored) != (names.sent, remarks.sent):
            self._stored_names[event] = event.name and names.stored

    def _store(self, event: ReplyEvent, data: bytes) -> None:
        if self._stored_names and event in self._stored_names:
            event = ReplyEvent(self._stored_names.pop(event), data, {})
        if self._tap and (data or event.source is not None):
            self._tap(self._framing.encode(event, data))

    def _release(self, now: float) -> list[Output]:
        if self._shut:
            return []
        if self._spoke_at is None:
            self._spoke_at = now
        is_stalled = self._held and now >= self._moved_at + STALL_SECONDS
        outputs = self._sends(self._relieve(now, self._spoke_at) if is_stalled else self._let_out(now))
        if self._asked is None and (ask := self._gate.pending):
            self._asked = ask
            outputs.append(ask)
        return outputs

    def _let_out(self, now: float) -> list[bytes]:
        encoded = []
        for event in self._gate.release():
            if event.size or event.source is not None:
                self._held -= event.size + _EVENT_OVERHEAD
            if event.terminal:
                self._client_has_end = True
            if event.ping and event in self._sent_ahead:
                self._sent_ahead.remove(event)
                continue
            if event.drops and not event.apply_drops():
                continue
            if event.doc and not event.misshapen:
                self._reader.sent(event)
            if self._pings and self._pings[0] is event:
                self._pings.popleft()
            else:
                self._moved_at = now
            encoded.append(self._framing.send(event))
        if encoded:
            self._spoke_at = now
        return encoded

    def _relieve(self, now: float, spoke_at: float) -> list[bytes]:
        """Something has been held for a while."""
        if now >= self._loosen_at:
            self._loosened = True
            lanes = {call.lane for call in self._reader.progress.open_calls.values()}
            paused = {lane for lane in lanes if not self._assembly.has_text(lane)}
            try:
                self._rewrite([], lambda rewriting: rewriting.loosen(paused))
            except Refused:
                self._close()
                raise
        encoded = self._let_out(now)
        encoded += map(self._framing.send, self._pings)
        self._sent_ahead.update(self._pings)
        self._pings.clear()
        if not encoded and not self._client_has_end and now >= spoke_at + KEEP_ALIVE_SECONDS:
            encoded += [self._framing.keep_alive(event) for event in [self._reader.keep_alive()] if event]
        if encoded:
            self._spoke_at = now
        return encoded
