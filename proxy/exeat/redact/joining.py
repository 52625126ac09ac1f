"""Guesses which strings continue one another where no API says so: those at the same position of successive messages.

Each string is also searched by itself, with its key. The joined text only adds the values that no message shows whole.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

from exeat.apis import Role
from exeat.apis.json_values import at, obj
from exeat.formats import Document, Edit, Piece
from exeat.formats.sse import SseEvent
from exeat.redact.finding import Found, Hit, RoleAt, apart, disjoint, role_at
from exeat.redact.holdback import Channel, HoldBack, Part, covering, spread
from exeat.redact.judge import Decision, Judge, Place
from exeat.redact.plan import ScanWindow
from exeat.redact.rewriters import parse_text
from exeat.scan import NER, Level

QUIET_SECONDS = 0.25
"""How long an event waits when nothing follows it."""
MODEL_QUIET_SECONDS = 0.75
"""The same for a model's text, which is sure to go on."""

_PATIENCE = 4
"""In a stream that flows, an event waits this many times as long."""
_TAIL = 256
_LONGEST_VALUE = 8192
_MAX_CHANNELS = 64
_MAX_EVENTS = 4096
_MAX_BYTES = 4 * 2**20
_LABELS = frozenset(
    {"id", "type", "object", "model", "role", "event", "status", "finish_reason", "system_fingerprint", "obfuscation"}
    | {"service_tier", "created", "timestamp", "item_id", "modelVersion", "responseId", "jsonrpc", "method"}
)
"""Each event states these afresh."""


class _String(NamedTuple):
    found: Found
    """Of its message."""
    piece: int
    own: Sequence[Hit]
    """What it holds by itself."""


class _Guessed(Channel[_String]):
    """Unlike a filter, it lets a part go before that is final, and still finds the rest of the value."""

    def __init__(self, windows: list[ScanWindow], role: Role, *, is_prose: bool) -> None:
        super().__init__()
        self._windows, self._role = windows, role
        self._is_prose = is_prose
        """A model's text, so its parts are known to belong together."""
        self._finals = [0] * len(windows)
        self._latest = ""
        self._gone = ""
        """The end of the text that has been let out."""
        self._decided: dict[str, int] = {}
        """For each action, where the last value that crossed messages ends."""
        self.is_closed = False

    def feed(self, string: _String, text: str) -> Part[_String]:
        part = self.add(string, text)
        self._latest, text = text, text[-_LONGEST_VALUE:]
        for number, window in enumerate(self._windows):
            if self.size - self._finals[number] > 4 * _LONGEST_VALUE or len(text) < len(self._latest):
                window.flush()
                self._finals[number] = self.size - len(text)
            self._finals[number] += len(window.feed(text)[0])
        self.final = max(min(self._finals, default=self.size), self.size - _LONGEST_VALUE)
        return part

    def is_restated_by(self, text: str) -> bool:
        """Short pieces of one text repeat too, and so may the lines of a value that began earlier."""
        is_distinct = len(text) > 8 or (len(text) > 2 and text.isalpha())
        if text != self._latest or not is_distinct or self._is_prose:
            return False
        start = self.size - len(text)
        return self.final >= start if self._windows else all(end <= start for end in self._decided.values())

    def close(self) -> None:
        self._windows, self.final, self.is_closed = [], self.size, True

    def settle(self, end: int, judge: Judge, place: Place) -> int:
        """Edits the values that cross messages and start before `end`, up to which the text now goes out.

        Returns where the text that must be kept starts.
        """
        (parts, text, base), keep = self._joined(), end - _TAIL
        if self._gone or len(parts) > 1:
            found = judge.finder.in_text(text, self._role, "response")
            for action in ("block", "redact", "warn"):
                for hit in disjoint([hit for hit in found if hit.label.action == action]):
                    start, stop = base + hit.start, base + hit.end
                    if start < end <= stop + 1:
                        keep = min(keep, start - _TAIL)
                    touched = covering(parts, start, stop)
                    if start < end and touched and self._crosses(hit, start, stop, touched):
                        self._edit(text, hit, base, touched, judge, place)
        elif any(hit.end >= len(text.rstrip()) for hit in parts[0].source.own):
            keep = base
        return keep

    def settle_repeats(self, end: int, judge: Judge, place: Place) -> None:
        """Likewise, once the messages' own values are decided, for the secrets that the response has had."""
        parts, text, base = self._joined()
        taken = [
            (part.start + start - base, part.start + stop - base)
            for part in parts
            for start, stop in [edit[:2] for edit in (*part.sent, *part.stored)] + [hit[:2] for hit in part.source.own]
        ]
        for hit in apart(judge.repeats_in(text), taken):
            start = base + hit.start
            touched = covering(parts, start, base + hit.end)
            if start < end and touched and (len(touched) > 1 or start < touched[0].start):
                self._edit(text, hit, base, touched, judge, place)

    def let_go(self, end: int, keep: int) -> None:
        _, text, base = self._joined()
        while self.parts and self.parts[0].end <= end:
            self.parts.popleft()
        self._gone = text[max(0, max(keep, end - _LONGEST_VALUE) - base) : end - base]

    def _joined(self) -> tuple[list[Part[_String]], str, int]:
        """The parts that are held, their text after what was kept of the rest, and where that starts."""
        parts = list(self.parts)
        text = self._gone + "".join(part.text for part in parts)
        return parts, text, self.size - len(text)

    def _edit(self, text: str, hit: Hit, base: int, parts: Sequence[Part[_String]], judge: Judge, place: Place) -> None:
        start, stop, action = base + hit.start, base + hit.end, hit.label.action
        is_new = start >= self._decided.get(action, 0)
        self._decided[action] = stop
        sent, stored = judge.decide(text, [hit], place, None if is_new else {text[hit.start : hit.end]})
        if not is_new:
            sent, stored = ([Edit(hit.start, hit.end, "") for _ in edits] for edits in (sent, stored))
        spread(parts, sent, stored, base)
        for part in parts:
            hits, piece = part.source.found.hits, part.source.piece
            first, last = start - part.start, stop - part.start
            hits[piece] = [
                o for o in hits.get(piece, ()) if o.label.action != action or o.start < first or o.end > last
            ]

    def _crosses(self, hit: Hit, start: int, stop: int, parts: Sequence[Part[_String]]) -> bool:
        """Whether a hit in the joined text is a value that no message shows whole."""
        first, last = parts[0], parts[-1]
        spans = [
            (part, part.start + own.start, part.start + own.end)
            for part in parts
            for own in part.source.own
            if own.label is hit.label
        ]
        if any(begin <= start and stop <= end for _, begin, end in spans):
            return False
        if self._is_prose or hit.label.is_secret or hit.label.content:
            return True
        # Numbers and names join into look-alikes, and an event that is one address takes in the words around it.
        if hit.label.name in NER or hit.level is Level.LOW:
            return False
        if len({part for part, begin, end in spans if begin < stop and start < end}) > 1:
            return False
        is_whole_events = start <= first.start and stop == last.end
        return not (is_whole_events and any((begin, end) == (part.start, part.end) for part, begin, end in spans))


class _Message(NamedTuple):
    document: Document
    role: RoleAt
    found: Found
    parts: Sequence[Part[_String]]


class _Positions:
    def __init__(self, *, holds: bool) -> None:
        self._holds = holds
        self._channels: dict[Hashable, _Guessed] = {}

    def add(self, judge: Judge, document: Document, role: RoleAt, lane: Hashable, *, is_prose: bool) -> _Message:
        found, parts = judge.finder.find(document.pieces, role, "response"), []
        joinable = [(index, piece) for index, piece in enumerate(document.pieces) if _may_join(piece, is_prose)]
        for index, piece in {piece.path: (index, piece) for index, piece in joinable[:_MAX_CHANNELS]}.values():
            key, its_role = (lane, piece.path), role_at(role, piece)
            channel = self._channels.get(key)
            if channel and channel.is_restated_by(piece.text):
                channel.close()
            elif its_role is not Role.OPAQUE:
                if channel is None or channel.is_closed:
                    channel = self._open(key, judge, its_role, is_prose)
                parts.append(channel.feed(_String(found, index, found.hits.get(index, ())), piece.text))
        return _Message(document, role, found, parts)

    def _open(self, key: Hashable, judge: Judge, role: Role, is_prose: bool) -> _Guessed:
        if len(self._channels) >= 4 * _MAX_CHANNELS:
            self._channels.pop(next(iter(self._channels))).close()
        watches = judge.plan.watches["response"] if self._holds else ()
        windows = [watch.scanner.window() for watch in watches if watch.scopes is None or role.value in watch.scopes]
        channel = self._channels[key] = _Guessed(windows, role, is_prose=is_prose)
        return channel


def _decide(messages: Sequence[_Message], judge: Judge, place: Place) -> list[Decision]:
    """For messages that go out now."""
    ends = {cast(_Guessed, part.channel): part.end for message in messages for part in message.parts}
    kept = [channel.settle(end, judge, place) for channel, end in ends.items()]
    decisions = [judge.edits(message.document.pieces, message.found, place) for message in messages]
    for (channel, end), keep in zip(ends.items(), kept, strict=True):
        if judge.expects_repeats:
            channel.settle_repeats(end, judge, place)
        channel.let_go(end, keep)
    for message, decision in zip(messages, decisions, strict=True):
        for part in message.parts:
            for edits, more in ((decision.sent, part.sent), (decision.stored, part.stored)):
                if more:
                    edits[part.source.piece] = [*more, *edits.get(part.source.piece, ())]
        if judge.expects_repeats:
            judge.replace_repeats(message.document.pieces, message.role, message.found, place, None, decision)
    return decisions


class McpHistory:
    """What one MCP server has lately said unasked. It may outlive a call, and serves one thread at a time.

    Nothing is held back, since the server may be waiting for an answer. So the start of a split value has gone, and
    the part that completes it is replaced. An answer to a request is whole, and continues nothing.
    """

    def __init__(self) -> None:
        self._positions = _Positions(holds=False)

    def decide(self, judge: Judge, document: Document, role: RoleAt, place: Place) -> Decision:
        method = obj(document.value).get("method")
        if type(method) is not str or not judge.plan.watches["response"]:
            return judge.pieces(document.pieces, role, place)
        lane = hash((method, str(at(document.value, ("params", "progressToken")))))
        return _decide([self._positions.add(judge, document, role, lane, is_prose=False)], judge, place)[0]


class _Held(NamedTuple):
    event: SseEvent
    since: float
    message: _Message | None
    offset: int
    """How many bytes came before it."""


class JoinedEvents:
    """Takes server-sent events, and gives each back as it is sent and as it is stored.

    An event waits, for a time, while the end of one of its strings could still become a match.
    """

    def __init__(self, judge: Judge, place: Place) -> None:
        self._judge, self._place = judge, place
        self._positions = _Positions(holds=True)
        self._held: HoldBack[_Held, _String] = HoldBack()
        self._quiet = QUIET_SECONDS
        self._fed_at = 0.0
        self._size = 0

    @property
    def deadline(self) -> float | None:
        queue = self._held.queue
        return min(self._fed_at + self._quiet, self._due(queue[0][0])) if queue else None

    def feed(self, events: Sequence[SseEvent] | None, now: float) -> list[tuple[SseEvent, SseEvent]]:
        """None means that nothing has arrived. Only that is a pause, and time spent on a backlog is not."""
        if events is None:
            return self._release(now, everything=now >= self._fed_at + self._quiet)
        self._add(events, now)
        return self._release(self._fed_at, everything=False)

    def flush(self, events: Sequence[SseEvent], now: float) -> list[tuple[SseEvent, SseEvent]]:
        self._add(events, now)
        return self._release(now, everything=True)

    def _add(self, events: Sequence[SseEvent], now: float) -> None:
        for event in events:
            message = None
            if event.data:
                self._fed_at, document = now, parse_text(event.data.encode())
                if (lane := _lane(document.value)) is not None:
                    self._quiet = MODEL_QUIET_SECONDS
                message = self._positions.add(self._judge, document, Role.TOOL_RESULT, lane, is_prose=lane is not None)
            self._held.add(_Held(event, now, message, self._size), message.parts if message else ())
            self._size += len(event.raw)

    def _due(self, held: _Held) -> float:
        return held.since + _PATIENCE * self._quiet

    def _release(self, now: float, *, everything: bool) -> list[tuple[SseEvent, SseEvent]]:
        def is_due(held: _Held) -> bool:
            count = len(self._held.queue)
            is_full = count > _MAX_EVENTS or (self._size - held.offset > _MAX_BYTES and count > 1)
            return everything or is_full or self._due(held) <= now

        if not (ready := [held for held, _ in self._held.release(is_due)]):
            return []
        decisions = iter(_decide([held.message for held in ready if held.message], self._judge, self._place))
        return [_edited(held, next(decisions) if held.message else Decision()) for held in ready]


def _edited(held: _Held, decision: Decision) -> tuple[SseEvent, SseEvent]:
    event, message = held.event, held.message
    if message is None or not (decision.sent or decision.stored):
        return event, event
    sent, stored = (
        event.with_data(message.document.rewrite(edits).decode(errors="replace")) if edits else event
        for edits in (decision.sent, decision.stored)
    )
    return sent, stored


def _lane(value: Any) -> str | None:
    """For an event in the shape of some model API, which choice or block it adds to."""
    doc = obj(value)
    for key in ("choices", "candidates"):
        if type(first := at(doc, (key, 0))) is dict:
            return str((first.get("index") or 0, at(first, ("delta", "tool_calls", 0, "index"))))
    if str(doc.get("type")).endswith(("content_block_delta", ".delta")):
        return str([doc.get(key) for key in ("index", "output_index", "content_index")])
    return None


def _may_join(piece: Piece, is_prose: bool) -> bool:
    is_long_number = not is_prose and len(piece.text) > 8 and piece.text.isdigit() and piece.key not in (None, "text")
    return bool(piece.text) and not piece.is_key and piece.key not in _LABELS and not is_long_number
