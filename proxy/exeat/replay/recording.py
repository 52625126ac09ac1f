"""Reads the trail as calls: each record with its capture, its moments, and what it lacks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from urllib.parse import urlsplit

from exeat.audit.capture import Capture, Facts, open_capture
from exeat.audit.filters import EVERYTHING, RecordFilter
from exeat.audit.record import Entry, Record
from exeat.engine.doors import turn
from exeat.errors import AuditError
from exeat.formats import media_type
from exeat.http_messages import HttpRequest, HttpResponse, header, with_header
from exeat.policy import Destination
from exeat.state import StateDir
from exeat.store import Store, captures, trail
from exeat.violation import Reason, StageName, Violation

_PAGE = 500
_WHOLE_REPLY_STAGES = frozenset(
    {"tool", "arguments", "events", "labels", "flow", "approval", "tool calls", "behavior", "limits"}
)


@dataclass(frozen=True)
class Recorded:
    entry: Entry
    capture: Capture | None
    why_no_capture: str = "its bodies were not kept, or have expired"

    @property
    def judged_at(self) -> int:
        return self.entry.admitted_at or self.facts.get("judged_at") or self.entry.timestamp

    @property
    def settled_at(self) -> int:
        return max(self.judged_at, self.facts.get("settled_at") or self.entry.timestamp + self.entry.timing.duration_us)

    @property
    def facts(self) -> Facts:
        return self.capture.facts if self.capture else Facts()

    @property
    def ending(self) -> Violation | None:
        """What stopped the call, as against a flag."""
        return self.entry.violation if self.entry.outcome in ("refused", "failed") else None

    @property
    def stage(self) -> StageName | None:
        """That of its last refusal."""
        return next((step.stage for step in reversed(self.entry.trace) if step.verdict == "refuse"), None)

    @property
    def closed_early(self) -> bool:
        """The server ended a model's stream properly, but before the reply's last event."""
        return self.facts.get("closed_early", False)

    @cached_property
    def head(self) -> HttpRequest | None:
        """None if the call has no URL, or its host was withheld."""
        url = self.capture.url if self.capture else self.entry.call.url
        headers = self.capture.request.headers if self.capture else ()
        return request_head(self.entry.call.method or "", url or "", headers)

    @property
    def is_turn(self) -> bool:
        """A program handed it in, as a request to a model and its reply."""
        return (self.entry.call.kind, self.entry.call.method) == ("function", turn.METHOD)

    @property
    def has_response(self) -> bool:
        """It is answered as over HTTP, and not with a function's result."""
        return self.head is not None or self.is_turn

    @property
    def request_body(self) -> bytes | None:
        unread = any(part.startswith("request: ") and not _is_kept(part) for part in self.entry.call.uninspected)
        return self.capture.request.body if self.capture and not unread else None

    @property
    def response(self) -> HttpResponse | None:
        """What the server answered, as far as it got."""
        capture = self.capture
        if not capture or not capture.response or capture.response.body is None:
            return None
        status = capture.facts.get("upstream_status", capture.status)
        if status is None or status < 200 or "response: unreadable body" in self.entry.call.uninspected:
            return None
        return HttpResponse(status, capture.response.headers, capture.response.body)

    @property
    def result(self) -> bytes | None:
        """What a function or a stdio server gave: no bytes if nothing, and None if it was not kept."""
        response = self.capture.response if self.capture else None
        return response.body if response else b""

    @property
    def has_refused_text(self) -> bool:
        """A behaviour rule refused a local model's reply, and all that the rule saw of it was kept."""
        is_refused = self.facts.get("form") == "local_turn" and self.stage == "behavior"
        return is_refused and self.entry.admitted_at is not None and not self.has_lost_values

    @property
    def has_lost_values(self) -> bool:
        """Its kept bodies have stand-ins where the rules saw values."""
        return bool(self.entry.redaction.findings or self.entry.origins)

    @property
    def may_be_joined(self) -> bool:
        """Release 0.1 kept a generator's items as one array, with no word of their own sizes."""
        is_array = self.entry.call.kind == "function" and (self.result or b"").startswith(b"[")
        return is_array and "output_bytes" not in self.facts

    @property
    def response_is_whole(self) -> bool:
        """A reply that was refused for what it asked for had been read to its end."""
        return self.entry.outcome == "completed" or self.stage in _WHOLE_REPLY_STAGES

    @property
    def why_no_request(self) -> str:
        if self.entry.call.kind in ("tunnel", "websocket"):
            return f"what passed through the {self.entry.call.kind} cannot be judged again"
        if self.capture:
            return f"its request's body was not kept ({self.capture.request.omitted or 'it could not be read'})"
        if self.entry.call.args_hash is None:
            return "it was refused before its body could be kept"
        return self.why_no_capture

    @property
    def why_no_response(self) -> str:
        if self.entry.admitted_at is None:
            return "it was refused, so no response was recorded"
        if self.capture is None:
            return self.why_no_capture
        if self.capture.response and self.capture.response.omitted:
            return f"its response's body was not kept ({self.capture.response.omitted})"
        return "its response was not recorded to its end"


def _is_kept(uninspected: str) -> bool:
    """Bytes and uploads are not searched as text, but the capture has them."""
    return "binary" in uninspected or uninspected.endswith("encoded upload")


def is_unreadable(uninspected: Iterable[str]) -> bool:
    """Only `on_violation: log` let the request's body pass. It is stored and hashed as if it were empty."""
    return any(part.removeprefix("request: ") in Reason for part in uninspected)


def framed(response: HttpResponse) -> HttpResponse:
    """A capture keeps no length. Events go without one, as they came."""
    if response.status in (204, 304) or is_events(response):
        return response
    return replace(response, headers=with_header(response.headers, "content-length", str(len(response.body))))


def is_events(response: HttpResponse) -> bool:
    return media_type(header(response.headers, "content-type")).endswith(("event-stream", "eventstream"))


def request_head(method: str, url: str, headers: tuple[tuple[str, str], ...] = ()) -> HttpRequest | None:
    scheme, _, rest = url.partition("://")
    authority, slash, path = rest.partition("/")
    try:
        parts = urlsplit(f"//{authority}")
        destination = Destination.parse(parts.hostname or "", parts.port or (80 if scheme == "http" else 443))
    except ValueError:
        return None
    return None if authority == "REDACTED" else HttpRequest(method, scheme, destination, slash + path or "/", headers)


class Recording:
    """Only ever reads, and makes no key."""

    def __init__(self, state: StateDir, store: Store) -> None:
        self._store = store
        self._key = state.key("capture") if (state.keys / "master.key").exists() else None

    def records(self, wanted: RecordFilter = EVERYTHING) -> Iterator[Record]:
        """Of all origins, in the order that the calls began, a page at a time."""
        cursor = None
        while True:
            page = self._store.read(partial(trail.page, wanted=wanted, cursor=cursor, limit=_PAGE, oldest_first=True))
            yield from page.records
            if (cursor := page.cursor) is None:
                return

    def open(self, record: Record) -> Recorded:
        entry = Entry.from_json(record)
        sealed = self._store.read(lambda tx: captures.get(tx, entry.id)) if entry.call.args_hash else None
        if sealed is None:
            return Recorded(entry, None)
        if self._key is None:
            return Recorded(entry, None, "its bodies cannot be opened without keys/master.key")
        try:
            return Recorded(entry, open_capture(self._key, record, sealed))
        except AuditError:
            return Recorded(entry, None, "its capture was changed, or needs another keys/master.key")


def is_live_call(record: Record) -> bool:
    return record["call"]["kind"] != "admin" and not record.get("played_back")
