"""What a request carries that is never edited: binary data, and the files that a model API takes as base64."""

import binascii
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from urllib.parse import unquote

from exeat.apis import Role
from exeat.formats import Piece, codings
from exeat.redact.finding import RoleAt, hits_of, role_at
from exeat.redact.history import facts_at, under_keys
from exeat.redact.judge import Judge, Place
from exeat.violation import Refused

GZIP_MAGIC = b"\x1f\x8b\x08"

_KEYS = frozenset({"file_data", "bytes", "data", "url", "image_url", "video_url", "audio_url", "file_url"})
_HOLDERS_OF_DATA = frozenset({"source", "inlineData", "inline_data", "input_audio"})
"""Under any other key, `data` is encrypted reasoning."""
_URL_SAFE = bytes.maketrans(b"-_", b"+/")
_NOT_BASE64 = re.compile(rb"[^A-Za-z0-9+/]++")


def encoded_uploads(pieces: Sequence[Piece], role: RoleAt) -> Iterator[int]:
    """The pieces that the provider will decode."""
    for index in under_keys(pieces, _KEYS):
        piece = pieces[index]
        if not piece.text or (piece.key == "data" and _HOLDERS_OF_DATA.isdisjoint(piece.path[-2:])):
            continue
        if role_at(role, piece) is Role.OPAQUE:
            yield index


def _decode(text: str) -> bytes:
    """An upload that is no base64 is searched as it is written too."""
    payload = unquote(text.partition(",")[2]) if text.startswith("data:") else text
    data = payload.encode(errors="replace")
    with suppress(binascii.Error):
        return binascii.a2b_base64(data, strict_mode=True)
    digits = _NOT_BASE64.sub(b"", data.translate(_URL_SAFE))
    decoded = binascii.a2b_base64(digits + b"A" * (-len(digits) % 4))
    return (
        decoded
        if (text.startswith("data:") and ";base64," in text[:200]) or b" " not in data
        else decoded + b"\n" + data
    )


class UploadSearch:
    """For one body, all of whose gzip data together expands to no more than a request may hold."""

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._watches = [watch for watch in judge.plan.watches["request"] if watch.has_secrets]
        self._left = judge.plan.rules.inspection.max_request_bytes

    def is_secret_in(self, pieces: Sequence[Piece], index: int) -> bool:
        """As `holds_secret`, for an encoded upload. A history's screenshot that is clean is searched once."""
        facts, own = facts_at(pieces, index)
        key = own, *[watch.scanner for watch in self._watches]
        # A plugin may answer otherwise the next time.
        if key in facts and not self._judge.plan.extra:
            return False
        data = _decode(pieces[index].text)
        if not (found := self.holds_secret(data)) and not data.startswith(GZIP_MAGIC):
            facts[key] = True
        return found

    def holds_secret(self, data: bytes) -> bool:
        """Refuses the call, unless the policy lets the secret travel on."""
        if not self._watches:
            return False
        found = False
        for layer in self.layers(data):
            hits = [hit for watch in self._watches for hit in hits_of(watch, watch.scanner.find_secrets(layer))]
            if hits := [hit for hit in hits if hit.label.is_secret]:
                self._judge.decide("", hits, Place("request", "binary upload", "binary data is never edited"))
                found = True
        return found

    def layers(self, data: bytes) -> tuple[bytes, ...]:
        return (data, self._expanded(data)) if data.startswith(GZIP_MAGIC) else (data,)

    def _expanded(self, data: bytes) -> bytes:
        """As far as it is valid."""
        steps: list[bytes] = []
        with suppress(Refused):
            for step in codings.decoder_for("gzip").steps(data) if self._left > 0 else ():
                steps.append(step)
                self._left -= len(step)
                if self._left <= 0:
                    break
        return b"".join(steps)
