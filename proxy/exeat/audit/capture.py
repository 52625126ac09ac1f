"""The redacted request and response of a call: compressed, encrypted, and bound to its record."""

import json
import os
import sys
import threading
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Literal, TypedDict

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from exeat.audit.record import Record, body_hash
from exeat.audit.shared_parts import Gathered, Listing, Shared, assemble
from exeat.errors import AuditError
from exeat.formats.json_edit import dump
from exeat.formats.json_parts import Parted

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_WHOLE, _LISTING, _PART = b"\x01", b"\x02", b"\x03"
"""The first byte of a capture in each format, and of a part."""
_NONCE_END = 13
# Skipping short matches saves an eighth of the time, and costs 3% in size.
_QUICK: dict[int, int] = {zstd.CompressionParameter.compression_level: 1, zstd.CompressionParameter.min_match: 7}

_threads = threading.local()
_cipher = lru_cache(maxsize=4)(AESGCM)


@dataclass(frozen=True, slots=True)
class CapturedMessage:
    headers: tuple[tuple[str, str], ...] = ()
    """Without credentials."""
    body: bytes | None = b""
    """Decoded and redacted, or None if it was not kept."""
    omitted: str | None = None
    """Why the body was not kept."""


type AnswerStatus = Literal["pending", "approved", "denied", "expired", "withdrawn"]
type Answered = tuple[str, AnswerStatus, str | None, *tuple[bool, ...]]
"""A tool that waited for approval, the answer, who gave it, and whether it lasts. Captures of 0.1 lack the last."""
type Form = Literal["function", "block", "model", "local_turn", "producer"]
"""What the shim guards. A model's text is prose to content rules, and all that a producer sends must be an event.

A `local_turn` is a `model` that behaviour rules also take for a turn.
"""


class Facts(TypedDict, total=False):
    """What replay needs beside the bodies. The keys are stored as they are spelt here."""

    judged_at: int
    """When admission refused the call."""
    settled_at: int
    upstream_status: int | None
    """The server's own, where the agent got a refusal's."""
    closed_early: bool
    """The server ended a model's stream properly, but before the reply's last event."""
    output_bytes: int
    """The size that the limit on output was held against, which redaction does not keep."""
    approvals: list[Answered]
    behavior: list[str]
    """The ids of the policy's behaviour rules."""
    argument_rules: str
    """A digest of its rules on the values of arguments."""
    form: Form
    reported_cost: dict[str, Any]
    route: list[Any]
    """Of a turn that a program handed in."""
    mcp_server: str
    mcp_answers: str
    """The forms that came with a call to a stdio server, redacted, as a JSON array."""


@dataclass(frozen=True, slots=True)
class Capture:
    method: str
    url: str
    request: CapturedMessage
    status: int | None = None
    response: CapturedMessage | None = None
    facts: Facts = field(default_factory=Facts)


def seal(key: bytes, record_id: str, capture: Capture) -> bytes:
    """Format 1, which holds its bodies."""
    return _encrypt(key, _WHOLE, record_id.encode(), _packed(capture, capture.request.body))


def seal_sharing(key: bytes, record_id: str, agent: str, capture: Capture) -> bytes | Shared:
    """Format 2 for a request that has parts, which then lists them in place of its body."""
    if not isinstance(body := capture.request.body, Parted):
        return seal(key, record_id, capture)
    listing = Listing(key, agent, body, partial(_encrypt, key, _PART))
    packed = _packed(capture, None, listing.markers)
    return Shared(_encrypt(key, _LISTING, record_id.encode() + listing.names, packed), listing)


def _packed(capture: Capture, request_body: bytes | None, *more: object) -> bytes:
    request, response = capture.request, capture.response
    messages = [request] if response is None else [request, response]
    heads = [(each.headers, None if each.body is None else len(each.body), each.omitted) for each in messages]
    index = dump([capture.method, capture.url, capture.status, capture.facts, heads, *more])
    return b"".join([index, b"\n", request_body or b"", (response and response.body) or b""])


def _encrypt(key: bytes, kind: bytes, bound_to: bytes, plain: bytes) -> bytes:
    nonce = os.urandom(_NONCE_END - len(kind))
    return kind + nonce + _cipher(key).encrypt(nonce, _compress(plain), kind + bound_to)


def _decrypt(key: bytes, bound_to: bytes, blob: bytes) -> bytes:
    return zstd.decompress(_cipher(key).decrypt(blob[1:_NONCE_END], blob[_NONCE_END:], blob[:1] + bound_to))


def _compress(data: bytes) -> bytes:
    """Making a compressor costs more than a small capture does. Each frame stands alone, whatever came before it."""
    if (compressor := getattr(_threads, "compressor", None)) is None:
        compressor = _threads.compressor = zstd.ZstdCompressor(options=_QUICK)
    return compressor.compress(data, zstd.ZstdCompressor.FLUSH_FRAME)


def open_capture(key: bytes, record: Record, stored: bytes | Gathered) -> Capture:
    """Raises `AuditError` unless it was sealed for this record and its bodies have the record's hashes."""
    blob, names, contents = Gathered(stored, b"", {}) if isinstance(stored, bytes) else stored
    try:
        index, _, bodies = _decrypt(key, record["id"].encode() + names, blob).partition(b"\n")
        method, url, status, facts, heads, *markers = json.loads(index)
        if markers:
            bodies = assemble(names, markers[0], contents, partial(_decrypt, key)) + bodies
    except (InvalidTag, ValueError, LookupError):
        raise AuditError(
            f"the capture of {record['id']} was changed, belongs to another record or needs another keys/master.key"
        ) from None
    messages = []
    for (headers, size, omitted), name in zip(heads, ("args_hash", "result_hash"), strict=False):
        body = None
        if size is not None:
            body, bodies = bodies[:size], bodies[size:]
            if body_hash(body) != (record["call"][name] or body_hash(b"")):
                raise AuditError(f"the captured body of {record['id']} does not match the record's {name}")
        messages.append(CapturedMessage(tuple(map(tuple, headers)), body, omitted))
    return Capture(method, url, messages[0], status, messages[1] if len(messages) > 1 else None, facts)
