"""Joins the steps into a `ReplyStream`, and minds the clock for what they hold."""

import re
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from exeat.apis.base import JsonPath, Pending, Rewriter, Role, Tap, Tolerate
from exeat.apis.estimates import likely_input, likely_output
from exeat.apis.json_values import UNREADABLE, at
from exeat.apis.stream.events import Event
from exeat.apis.stream.framing import DONE, Framing
from exeat.apis.stream.gate import Assembly, Gate
from exeat.apis.stream.reader import Reader
from exeat.apis.stream.rewriting import Rewriting
from exeat.apis.stream.shadow import Shadow
from exeat.apis.stream.unread import Unread
from exeat.formats import limits
from exeat.formats.json_edit import remove_value
from exeat.turn import ModelReply, ModelRequest, Usage
from exeat.violation import Reason, Refused, Violation

MAX_HELD_BYTES = 64 * limits.MIB
"""Events that wait at one time, and likewise the text of a whole reply."""
STALL_SECONDS = 0.5
"""How long text and pings wait behind a held event. A stream that flows keeps its order, and so its bytes."""
KEEP_ALIVE_SECONDS = 10.0

_EVENT_OVERHEAD = 128
_NULL_USAGE = b',"usage":null'
_USUAL_NAME = re.compile(r"[a-z_.]{1,64}+(?:[A-Z][a-z]{1,16}+){0,3}+")
"""Of an event. Clients go by it, so it is not left to a detector's chance match."""


class Pipeline[Output]:
    def __init__(
        self,
        framing: Framing[Output],
        reader: Reader,
        role: Callable[[Any, JsonPath], Role],
        request: ModelRequest,
        *,
        redactor: Rewriter | None = None,
        restorer: Rewriter | None = None,
        hold_all: bool = False,
        tap: Tap | None = None,
        tolerate: Tolerate | None = None,
    ) -> None:
        self._framing = framing
        self._reader = reader
        self._request = request
        self._redactor = redactor
        self._unread = Unread(reader, tolerate)
        self._gate = Gate(hold_all=hold_all, tolerate=self._unread.tolerate)
        self._passes: list[Rewriting] = []
        onward: Callable[[Event], None] = self._gate.push
        if restorer is not None:
            self._passes.append(Rewriting(restorer, reader, role, onward))
            onward = self._passes[0].push
        self._shadow = None if tap is None else Shadow(redactor, reader, _storing(tap, framing))
        if self._shadow is not None:
            onward = _both(self._shadow.push, onward)
        if redactor is not None:
            self._passes.insert(0, Rewriting(redactor, reader, role, onward))
            onward = self._passes[0].push
        self._assembly = Assembly(onward)
        self._past_assembly = onward
        self._salvaged: list[bytes] = []
        self._held = 0
        self._clean_name: str | None = None
        self._pings: list[Event] = []
        self.ended = False
        self._shut = False
        self._client_has_end = False
        self._fed_at = self._moved_at = self._spoke_at = time.monotonic()

    @property
    def pending(self) -> Pending | None:
        return self._gate.pending

    @property
    def withheld(self) -> str | None:
        return "a tool call" if self._gate.dropped_call else "an event" if self._framing.cut_short else None

    def feed(self, data: bytes) -> Output:
        now = self._fed_at = time.monotonic()
        if not self._held:
            self._moved_at = now
        self._take(lambda: self._framing.feed(data))
        return self._release(now)

    def flush(self) -> Output:
        end = Event(None, b"", {})
        end.terminal, end.drops = True, [()]
        self._take(lambda: [*self._framing.flush(), end])
        return self._release(time.monotonic())

    def tick(self) -> Output:
        return self._release(time.monotonic())

    def approve(self) -> Output:
        self._gate.approve()
        now = self._moved_at = time.monotonic()
        return self._release(now)

    def refuse(self, violation: Violation, record_id: str, text: str | None) -> Output:
        self._close()
        if self._client_has_end:
            return self._framing.join([])
        self._client_has_end = True
        events = [self._reader.error(violation, record_id)] if text is None else self._reader.ending(self.reply, text)
        return self._framing.join([*self._salvaged, *map(self._framing.send, events), *self._framing.closing()])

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
        if self._shadow is not None and not self._shut:
            self._shadow.flush()
        self._shut = True
        self._gate.shut()

    def _take(self, events: Callable[[], Iterable[Event | Refused]]) -> None:
        """After a refusal nothing more gets out, but the rest is still metered."""
        first: Refused | None = None
        was_shut = self._shut
        try:
            for event in events():
                try:
                    if isinstance(event, Refused):
                        raise event
                    self._admit(event)
                except Refused as refusal:
                    first = first or refusal
                    self._stop_at(refusal)
        except Refused as refusal:
            first = first or refusal
            self._stop_at(refusal)
        if first is not None and not was_shut:
            raise first

    def _stop_at(self, refusal: Refused) -> None:
        """What came before an unreadable event is sound, and goes out ahead of the error."""
        if not self._shut and refusal.violation.rule == UNREADABLE:
            last = Event(None, b"", {})
            last.closes = last.drops = [()]
            with suppress(Refused):
                self._past_assembly(last)
            self._salvaged = self._let_out(time.monotonic())
        self._close()

    def _admit(self, event: Event) -> None:
        reader = self._reader
        if event.doc:
            reader.meter(event)
        if self.ended and (event.doc or event.is_raw or event.source is None):
            return
        self._held += event.size + _EVENT_OVERHEAD
        if self._held > MAX_HELD_BYTES or reader.progress.characters > MAX_HELD_BYTES:
            message = f"Exeat cannot hold more than {MAX_HELD_BYTES // limits.MIB} MiB of a streamed reply."
            raise Refused(Violation(Reason.OUTPUT_SIZE, "exeat.max_held_bytes", message))
        if event.doc:
            self._unread.read(event)
        elif event.is_raw:
            self._unread.read_raw(event)
        elif event.data is DONE:
            event.terminal = True
            self._end(lambda: reader.read_done(event))
        self.ended |= event.terminal
        if self._shut:
            return
        if (event.remarks or event.name != self._clean_name or event.is_raw) and self._redactor:
            self._redact_frame(event, self._redactor)
        if event.terminal:
            self._end(reader.end)
            event.closes = [()]
        elif event.ping:
            self._pings.append(event)
        self._assembly.push(event)
        if event.terminal and self._unread.tolerated:
            self._assembly.give_up()

    def _redact_frame(self, event: Event, redactor: Rewriter) -> None:
        """What stands outside an event's JSON. Without its source, an event is written afresh."""
        if event.remarks and redactor.rewrite_text(event.remarks, Role.TEXT) != event.remarks:
            event.source = None
        name = event.name
        if not name or _USUAL_NAME.fullmatch(name) or (name := redactor.rewrite_text(name, Role.TEXT)) == event.name:
            self._clean_name = event.name
        else:
            event.name, event.source = name, None
        # A ping may go ahead of the step that would redact it.
        if event.ping and event.is_raw:
            event.ping = redactor.rewrite_json(event.data, lambda _: Role.TEXT) == event.data

    def _end(self, finish: Callable[[], None]) -> None:
        try:
            finish()
        except Refused as refusal:
            self._unread.tolerate(refusal)

    def _release(self, now: float) -> Output:
        if self._shut:
            return self._framing.join([])
        if self._held and now - self._moved_at >= STALL_SECONDS:
            return self._framing.join(self._relieve(now))
        return self._framing.join(self._let_out(now))

    def _let_out(self, now: float) -> list[bytes]:
        encoded = []
        for event in self._gate.release():
            if event.size or event.source is not None:
                self._held -= event.size + _EVENT_OVERHEAD
            if event.drops and not _apply_drops(event):
                continue
            if event.doc and not event.misshapen:
                self._reader.sent(event)
            if event.terminal:
                self._client_has_end = True
            if event.ping:
                self._pings.pop(0)
            else:
                self._moved_at = now
            encoded.append(self._framing.send(event))
        if encoded:
            self._spoke_at = now
        return encoded

    def _relieve(self, now: float) -> list[bytes]:
        """Something has been held for a while."""
        if now - self._fed_at >= STALL_SECONDS or now - self._moved_at >= 4 * STALL_SECONDS:
            lanes = {call.lane for call in self._reader.progress.open_calls.values()}
            paused = {lane for lane in lanes if not self._assembly.has_text(lane)}
            try:
                for rewriting in self._passes:
                    rewriting.loosen(paused)
                if self._shadow is not None:
                    self._shadow.loosen(paused)
            except Refused:
                self._close()
                raise
        encoded = self._let_out(now)
        for ping in self._pings:
            encoded.append(self._framing.send(ping))
            ping.drops = [()]
        self._pings.clear()
        if not encoded and not self._client_has_end and now - self._spoke_at >= KEEP_ALIVE_SECONDS:
            encoded += [self._framing.send(event) for event in [self._reader.keep_alive()] if event]
        if encoded:
            self._spoke_at = now
        return encoded


def _storing(tap: Tap, framing: Framing[Any]) -> Callable[[Event], None]:
    def store(event: Event) -> None:
        if event.data or event.source is not None:
            tap(framing.encode(event))

    return store


def _both(first: Callable[[Event], None], second: Callable[[Event], None]) -> Callable[[Event], None]:
    def push(event: Event) -> None:
        first(event)
        second(event)

    return push


def _apply_drops(event: Event) -> bool:
    """Returns whether anything of the event is left to send."""
    if () in event.drops:
        return False
    event.edited = True
    if event.drops == [("usage",)] and event.data.count(_NULL_USAGE) == 1 == event.data.count(b'"usage"'):
        event.data = event.data.replace(_NULL_USAGE, b"")
        return True
    # From the back, so that removing one item of a list does not move the next.
    for path in sorted(event.drops, key=lambda path: [(str(type(step)), step) for step in path], reverse=True):
        event.data = remove_value(event.data, path)
        with suppress(LookupError, TypeError):
            del at(event.doc, path[:-1])[path[-1]]
    return True
