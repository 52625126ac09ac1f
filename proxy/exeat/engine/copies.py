"""The bodies of a call as they may be stored: their hashes, and the copies that replay needs."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from exeat.apis import Endpoint
from exeat.audit.capture import Capture, CapturedMessage, Facts
from exeat.engine.call import HEAVY_BYTES, Call
from exeat.engine.services import Engine
from exeat.formats import sniff
from exeat.formats.json_parts import Parted
from exeat.formats.media import HEAD_BYTES
from exeat.http_messages import Headers, HttpResponse, header, without
from exeat.policy import Rules
from exeat.redact import Inspection, open_reply
from exeat.redact.body_headers import decode_body
from exeat.redact.plan import Direction
from exeat.stage import run_whole
from exeat.turn import ModelRequest
from exeat.violation import Reason, Refused

MAX_KEPT_BYTES = 8 * 1024 * 1024
MAX_EXEMPT_BYTES = 1024 * 1024
"""Of a response that its tool is exempted from having searched, which may well be a download."""
EXEMPT, CREDENTIALS = "exempt from redaction", "may hold credentials"
DOWNLOAD, TOO_LARGE, UNREADABLE = "a download", "too large", "it could not be searched for secrets"

_MAX_RULES = 256
# An entry holds the rules that it was made from, so their id cannot be given to another object while it is here.
_secrets_only: dict[int, tuple[Rules, Rules]] = {}


class Copy:
    """One direction of a call, as it may be stored. Nothing that repeats one of `credentials` is kept."""

    __slots__ = ("_chunks", "_credentials", "_hash", "_masker", "headers", "omitted", "repeated", "size")

    def __init__(
        self,
        headers: Headers = (),
        omitted: str | None = None,
        credentials: tuple[str, ...] = (),
        masker: "Masker | None" = None,
    ) -> None:
        self.headers = headers
        self.omitted = omitted
        self.size = self.repeated = 0
        """`repeated` is how much of it an earlier request had, which need not be sealed again."""
        self._masker = masker
        """Set while the copy has not been searched for secrets."""
        self._credentials = credentials
        self._hash = hashlib.sha256()
        self._chunks: list[bytes] = []

    def begin(self, headers: Headers) -> None:
        """For a stream, whose headers are known only later."""
        self.headers = headers

    def read_as_reply(self, endpoint: Endpoint, request: ModelRequest) -> None:
        """It is a model's stream, where a value may be split between events."""
        if self._masker:
            self._masker = self._masker._replace(model=(endpoint, request))

    @property
    def is_unsearched(self) -> bool:
        return self._masker is not None

    def add(self, data: bytes) -> None:
        if isinstance(data, Parted) and not self.size:
            self._hash, self.repeated = data.sha256()
        else:
            self._hash.update(data)
        self.size += len(data)
        if self.omitted is None:
            self._chunks.append(data)
            if self.size > (self._masker.limit if self._masker else MAX_KEPT_BYTES):
                self.omit(TOO_LARGE)

    def omit(self, why: str) -> None:
        self.omitted = self.omitted or why
        self._chunks = []

    async def mask(self, engine: Engine) -> None:
        """At the call's end, off the event loop."""
        if self._masker:
            self._adopt(await engine.compute(True, self._masked, self._masker))

    def _mask_now(self) -> None:
        """For a call that ends early, with no chance to wait for a thread."""
        if self._masker:
            if self.size > HEAVY_BYTES:
                self.omit(UNREADABLE)
            self._adopt(self._masked(self._masker))

    def _masked(self, masker: "Masker") -> CapturedMessage:
        """Changes nothing, since its thread may outlive a call that is cancelled."""
        headers: Headers = ()
        try:
            headers = masker.headers(self.headers)
            body = b"".join(self._chunks)
            return CapturedMessage(headers, masker.body(self.headers, body) if body else None)
        except NotKept as why:
            return CapturedMessage(headers, None, str(why))
        except Exception:
            # The policy asked for no search, so a failed one costs the copy and not the call or its record.
            return CapturedMessage(headers, None, UNREADABLE)

    def _adopt(self, masked: CapturedMessage) -> None:
        self._masker, self.headers = None, masked.headers
        if masked.omitted:
            self.omit(masked.omitted)
        elif masked.body is not None:
            self._chunks, self._hash, self.size = [masked.body], hashlib.sha256(masked.body), len(masked.body)

    @property
    def digest(self) -> str:
        self._mask_now()
        return f"sha256:{self._hash.hexdigest()}"

    def message(self, credential_markers: tuple[bytes, ...]) -> CapturedMessage:
        self._mask_now()
        body = self._chunks[0] if len(self._chunks) == 1 else b"".join(self._chunks)
        if any(map(body.__contains__, (*credential_markers, *map(str.encode, self._credentials)))):
            self.omit(CREDENTIALS)
        kept, headers = self.omitted is None or not self.size, self.headers
        for secret in self._credentials:
            headers = tuple([pair for pair in headers if secret not in pair[1]])
        return CapturedMessage(headers, body if kept else None, None if kept else self.omitted)


def _why_not_kept(call: Call) -> str | None:
    """Why no body of this call may be stored, whichever door it came through."""
    if call.engine.capture_key is None:
        return "capture is off"
    # A tool is exempted from secret detection because credentials are its business.
    return EXEMPT if call.policy.rules.secret_detection and not call.tool.rules.secret_detection else None


def empty_copy(call: Call, direction: Direction, headers: Headers = (), credentials: tuple[str, ...] = ()) -> Copy:
    """For one direction of a call. The policy decides whether its body is kept, masked first, or only hashed."""
    own, general = call.tool.rules, call.policy.rules
    if (omitted := _why_not_kept(call)) or direction == "request" or own.post_call.redact_output:
        return Copy(headers, omitted, credentials)
    is_exempt, is_http = general.post_call.redact_output and not call.tool.api, call.kind != "function"
    masker = Masker(
        own,
        call.engine.key_of(call.agent),
        call.engine.cache_dir,
        limit=MAX_EXEMPT_BYTES if is_exempt else MAX_KEPT_BYTES,
        keeps_binary=not (is_exempt and is_http),
    )
    is_download = is_http and _lifts_size_limit(own) and not _lifts_size_limit(general)
    return Copy(headers, DOWNLOAD if is_download else None, credentials, masker)


def _lifts_size_limit(rules: Rules) -> bool:
    """In so many words, as the tools for package indexes do."""
    return "max_output_size_bytes" in rules.post_call.model_fields_set and rules.post_call.max_output_size_bytes is None


_OAUTH_FIELDS = tuple(
    spelling
    for name in (b"access_token", b"refresh_token", b"id_token", b"client_secret", b"device_code", b"code_verifier")
    for spelling in (b'"%s"' % name, b"%s=" % name)
)


def capture_of(
    method: str, url: str, status: int | None, copies: tuple[Copy, Copy | None], facts: Facts, login: bool
) -> Capture:
    """With `login`, the call could be an OAuth exchange, whose bodies are credentials even if nothing redacts them."""
    markers = _OAUTH_FIELDS if login else ()
    request, response = copies
    return Capture(
        method, url, request.message(markers), status, response.message(markers) if response else None, facts
    )


# A response that the policy lets through unsearched has the secrets in its copy masked.


class NotKept(Exception):
    """Its text says why."""


class Masker(NamedTuple):
    """Works on the whole copy at the call's end, so nothing that the agent waits for is held back or changed."""

    rules: Rules
    key: bytes
    cache_dir: Path
    limit: int
    keeps_binary: bool
    model: tuple[Endpoint, ModelRequest] | None = None

    def headers(self, headers: Headers) -> Headers:
        return self._inspection().response(HttpResponse(200, headers)).stored.headers

    def body(self, headers: Headers, body: bytes) -> bytes:
        """Decoded, and otherwise the same bytes unless they hold a secret. Raises `NotKept`."""
        inspection = self._inspection()
        try:
            body = decode_body(headers, body, self.limit)
            if not self.keeps_binary and not sniff(body[:HEAD_BYTES], header(headers, "content-type")).is_text:
                raise NotKept(DOWNLOAD)
            if not inspection.watches("response"):
                return body
            masked = self._search(inspection, without(headers, {"content-encoding"}), body)
        except Refused as refusal:
            raise NotKept(TOO_LARGE if refusal.violation.reason is Reason.REQUEST_TOO_LARGE else UNREADABLE) from None
        if any("binary" not in part for part in inspection.uninspected):
            raise NotKept(UNREADABLE)
        return masked if inspection.findings().findings else body

    def _search(self, inspection: Inspection, headers: Headers, body: bytes) -> bytes:
        kept: list[bytes] = []
        if self.model is None:
            run_whole(inspection.response_stream(200, headers, kept.append), body)
            return b"".join(kept)
        endpoint, request = self.model
        content_type, redactor = header(headers, "content-type"), inspection.redactor("response")
        if (reply := open_reply(endpoint, content_type, request, tap=kept.append, redactor=redactor)) is None:
            raise NotKept(UNREADABLE)
        run_whole(reply, body)
        return b"".join(kept)

    def _inspection(self) -> Inspection:
        """Its own, so that what it finds neither counts for the call nor refuses it."""
        return Inspection(_for_secrets(self.rules), key=self.key, on_violation="log", cache_dir=self.cache_dir)


def _for_secrets(rules: Rules) -> Rules:
    if (entry := _secrets_only.get(id(rules))) is None:
        if len(_secrets_only) >= _MAX_RULES:
            _secrets_only.clear()
        searched = rules.post_call.model_copy(update={"redact_output": True})
        changes = {"pii_redaction": None, "content_rules": None, "post_call": searched}
        entry = _secrets_only[id(rules)] = rules, rules.model_copy(update=changes)
    return entry[1]
