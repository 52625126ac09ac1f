"""The one object through which the engine inspects a call."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from exeat.apis import Role
from exeat.audit.record import FindingCount, RedactionInfo
from exeat.formats import Edit, Piece
from exeat.formats.sse import SseEvent
from exeat.http_messages import Headers, HttpRequest, HttpResponse
from exeat.policy import Destination, Rules
from exeat.redact.bodies import SURELY_TEXT, RoleOf, inspect_body, restore_body
from exeat.redact.body_headers import with_body
from exeat.redact.body_stream import BodyStream
from exeat.redact.credentials import MASK
from exeat.redact.finding import Finder, Hit, RoleAt
from exeat.redact.head import hits_in_host_names, host_hits, safe_host, safe_target
from exeat.redact.history import in_parts
from exeat.redact.joining import McpHistory
from exeat.redact.judge import Judge, Place
from exeat.redact.messages import Inspected, inspect_request, inspect_response
from exeat.redact.origins import Origins
from exeat.redact.places import Counterpart
from exeat.redact.plan import Direction, Watch, plan_for, secret_watches
from exeat.redact.pushes import PushSearch
from exeat.redact.rewriters import RedactingFilter, Redactor, Restoring, Rewriter, TextStream
from exeat.redact.vault import Vault
from exeat.scan import Finding, Restorer
from exeat.violation import Violation

_NOTHING_FOUND = RedactionInfo()


class Inspection:
    """One per call, and cheap to make. Every method but `safe_url` and `findings` may raise `Refused`.

    `key` is the agent's. `known` maps its pseudonyms to their values: pass it for model calls, even when empty, and
    keep it the same object from call to call, since the search for those values is cached on it.
    """

    def __init__(
        self,
        rules: Rules,
        *,
        key: bytes,
        on_violation: str = "block",
        cache_dir: Path | None = None,
        known: Mapping[str, str] | None = None,
        extra: tuple[Watch, ...] = (),
    ) -> None:
        self._judge = judge = Judge(Finder(plan_for(rules, cache_dir, extra), key, known), on_violation)
        self._cache_dir = cache_dir
        self._last: tuple[HttpRequest, HttpRequest] | None = None
        self.slow = judge.plan.slow
        """NER or a plugin's redactor is on, so keep this off the event loop."""
        self.flags: list[Violation] = judge.flags
        """Warnings, and under `on_violation: log` what would have refused the call."""
        self.uninspected: list[str] = judge.uninspected
        self.minted: dict[str, str] = judge.minted
        """What the vault must remember of this call, as its rows. Whoever stores them takes them out."""

    def meet(self, other: Counterpart, vault: Vault, restores: frozenset[str]) -> None:
        """From here on, a value's origin decides where it goes. `restores` are the categories that pass anyway."""
        judge = self._judge
        judge.follow(
            origins := Origins(judge.plan, judge.finder.key, vault, other, restores, self.minted, judge.violate)
        )
        if other.is_model:
            judge.finder.know(vault.values, origins.forms)

    @property
    def origins(self) -> Origins | None:
        return self._judge.origins

    @property
    def stored_request(self) -> HttpRequest | None:
        """The request that was last inspected, as it may be stored."""
        return self._last[1] if self._last else None

    def masked_json(self, data: bytes, *, with_pseudonyms: bool = False) -> bytes:
        """Without personal data and secrets, whatever their action. Counts and refuses nothing."""
        masker = Redactor(
            self._judge.masking(recall=True, with_pseudonyms=with_pseudonyms), Place("request", "content")
        )
        return masker.rewrite_json(data, Role.TEXT)[0]

    def defer_arguments(self) -> Mapping[str, Violation]:
        """From now on content rules do not refuse tool arguments. The caller must, for each text that appears here."""
        if self._judge.deferred is None:
            self._judge.deferred = {}
        return self._judge.deferred

    def blocked_matches(self, pieces: Sequence[Piece], direction: Direction) -> dict[int, list[Hit]]:
        """Where content rules would refuse these tool arguments. Counts and refuses nothing."""
        found = self._judge.finder.find(pieces, Role.TOOL_ARGUMENTS, direction).hits
        return {at: [h for h in hits if h.label.content and h.label.action == "block"] for at, hits in found.items()}

    def host(self, destination: Destination) -> None:
        """Refuses a secret in a host name, which a look-up alone would carry out."""
        if hits := host_hits(self._judge, destination.host):
            self._judge.decide(destination.host, hits, Place("request", "host name", "a host name cannot be edited"))

    def safe_url(self, request: HttpRequest) -> str:
        """The URL for records, also of a call that was refused before inspection."""
        if self._last is not None and self._last[0] is request:
            return self._last[1].url
        try:
            host = request.destination.host
            destination = Destination(safe_host(self._judge, host), request.destination.port)
            target = safe_target(self._judge, host, request.target)
            return HttpRequest(request.method, request.scheme, destination, target).url
        except Exception:
            # The record of a call that broke the scanner must still be written.
            return f"{request.scheme}://{MASK}"

    def request(
        self, request: HttpRequest, role_of: RoleOf | None = None, *, resigned: bool = False, is_history: bool = False
    ) -> Inspected[HttpRequest]:
        """Without `role_of` this is a plain HTTP tool. `resigned`: the engine signs it afresh, so it may be edited.

        With `is_history`, most of it is likely to come again, and what is found in each message is remembered.
        """
        inspected = inspect_request(self._judge, request, role_of, resigned, is_history)
        self._last = request, inspected.stored
        return inspected

    def in_parts(self, body: bytes) -> bytes:
        """The same bytes of a model's request, in a form that is quicker to read and edit."""
        return in_parts(body, self._judge.finder.key, self._judge.plan)

    def response(
        self,
        response: HttpResponse,
        role_of: RoleOf | None = None,
        restorer: Restorer | None = None,
        *,
        history: McpHistory | None = None,
    ) -> Inspected[HttpResponse]:
        """Redacts, then restores. With an empty body, as for HEAD, 204 and 304, the framing headers stay.

        `history` is for an MCP server whose messages come one to a call. Give the same object each time.
        """
        return inspect_response(self._judge, response, role_of, restorer, history)

    def with_body[M: (HttpRequest, HttpResponse)](self, message: M, decoded: bytes) -> M:
        """The message with another body, and its length, coding and digests right."""
        return with_body(message, decoded)

    def response_stream(
        self,
        status: int,
        headers: Headers,
        tap: Callable[[bytes], None] | None = None,
        *,
        role_of: RoleOf | None = None,
        on_event: Callable[[SseEvent], SseEvent] | None = None,
    ) -> BodyStream:
        """`tap` gets the body as it may be stored. `on_event` gets each server-sent event with data, once redacted."""
        return BodyStream(self._judge, status, headers, tap, role_of, on_event)

    def push_search(self) -> PushSearch:
        """The first one may have to compile a scanner, so keep this off the event loop."""
        return PushSearch(self._judge, secret_watches(self._judge.plan, self._cache_dir))

    def text_stream(self, role: Role = Role.TEXT) -> TextStream:
        """For a response that comes as bare text. `role` says which content rules apply."""
        return TextStream(RedactingFilter(self._judge, role, Place("response", "stream")))

    def message(
        self,
        data: bytes,
        is_text: bool,
        direction: Direction,
        role_of: RoleOf | None = None,
        restorer: Restorer | None = None,
        tap: Callable[[bytes], None] | None = None,
        *,
        history: McpHistory | None = None,
    ) -> bytes:
        """A WebSocket message: the same object when nothing changed. `tap` gets it as it may be stored."""
        content_type = SURELY_TEXT if is_text else None
        body = inspect_body(self._judge, data, content_type, role_of, Place(direction, "WebSocket message"), history)
        if tap is not None:
            tap(body.stored)
        return body.sent if restorer is None else restore_body(body, content_type, role_of, restorer).sent

    def redactor(self, direction: Direction) -> Redactor:
        return Redactor(self._judge, Place(direction, "stream"))

    def restoring(self, restorer: Restorer) -> Rewriter:
        return Restoring(restorer)

    def watches(self, direction: Direction) -> bool:
        """Whether anything is looked for. If not, a stream needs no redactor."""
        return bool(self._judge.plan.watches[direction])

    def pieces(self, pieces: Sequence[Piece], direction: Direction, role: RoleAt) -> dict[int, list[Edit]]:
        """The edits to make, for callers with their own containers."""
        return self.stored_pieces(pieces, direction, role)[0]

    def stored_pieces(
        self, pieces: Sequence[Piece], direction: Direction, role: RoleAt
    ) -> tuple[dict[int, list[Edit]], dict[int, list[Edit]]]:
        """As `pieces`, and also the edits for a stored copy, which cover the findings that travel on."""
        edits = self._judge.pieces(pieces, role, Place(direction, "content"))
        return edits.sent, edits.stored

    def survey(self, pieces: Sequence[Piece], *, host_names: bool = True) -> dict[int, list[tuple[Finding, Edit]]]:
        """Personal data and secrets, each with its replacement whatever its action. Counts and refuses nothing.

        With `host_names`, a short text's dotted names are also read as `host` reads them.
        """
        return self._judge.survey(pieces, hits_in_host_names(self._judge, pieces) if host_names else ())

    def findings(self) -> RedactionInfo:
        if not self._judge.counts:
            return _NOTHING_FOUND
        counts = tuple(
            FindingCount(category, direction, action, level.name.lower(), count, fixed)
            for (category, direction, action, level, fixed), count in sorted(self._judge.counts.items())
        )
        inputs, outputs = (
            sum(found.count for found in counts if found.action == "redact" and found.direction == direction)
            for direction in ("request", "response")
        )
        return RedactionInfo(inputs, outputs, counts)
