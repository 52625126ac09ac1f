"""Inspects one decoded body: its text piece by piece, and an upload's binary parts as bytes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from exeat.apis import Role
from exeat.formats import Document, Edit, JsonPath, parse_body, parse_json
from exeat.formats.body import edited_value, records_of
from exeat.redact.credentials import MASK
from exeat.redact.finding import RoleAt
from exeat.redact.history import under_keys
from exeat.redact.joining import McpHistory
from exeat.redact.judge import Judge, Place
from exeat.redact.plan import Direction
from exeat.redact.restoring import restoring_edits
from exeat.redact.rewriters import parse_text
from exeat.redact.uploads import UploadSearch, encoded_uploads
from exeat.scan import Restorer

type RoleOf = Callable[[Any, JsonPath], Role]
"""Gives the role of the string at a path in a parsed JSON document."""

SURELY_TEXT = "\n"
"""In place of a content type, for a text frame or an event. No header can hold it."""

_BATCH_KEYS = frozenset({"custom_id", "key", "request", "response"})
_CREDENTIAL_FIELDS = frozenset({"authorization_token"})
"""Anthropic's `mcp_servers` carry one for the provider. It travels on, and like a header it is not stored."""


class Body(NamedTuple):
    sent: bytes
    """The same object when nothing changed."""
    stored: bytes
    value: Any = None
    duplicate_keys: bool = False
    unrestored: bytes | None = None
    """What `sent` was, if values have been restored in it."""


def _plain_role(direction: Direction) -> Role:
    """What a plain HTTP tool is sent are its arguments, and what it answers is its result."""
    return Role.TOOL_ARGUMENTS if direction == "request" else Role.TOOL_RESULT


def inspect_body(
    judge: Judge,
    data: bytes,
    content_type: str | None,
    role_of: RoleOf | None,
    place: Place,
    history: McpHistory | None = None,
) -> Body:
    if not data:
        return Body(data, data)
    if judge.looks_at(place.direction):
        document = _parse(data, content_type)
    elif _may_be_json(data) and (parsed := parse_json(data)):
        document = parsed
    else:
        return Body(data, data)
    role = _roles(document, role_of, place.direction)
    edits = history.decide(judge, document, role, place) if history else judge.pieces(document.pieces, role, place)
    search = UploadSearch(judge) if place.direction == "request" and (role_of or document.binaries) else None
    if search and role_of and judge.looks_at("request"):
        for index in encoded_uploads(document.pieces, role):
            if search.is_secret_in(document.pieces, index):
                edits.stored[index] = [Edit(0, len(document.pieces[index].text), MASK)]
            judge.skip("request", "encoded upload")
    if role_of and place.direction == "request":
        for index in under_keys(document.pieces, _CREDENTIAL_FIELDS):
            edits.stored[index] = [Edit(0, len(document.pieces[index].text), MASK)]
    sent = document.rewrite(edits.sent) if edits.sent else data
    stored = sent if edits.stored == edits.sent else document.rewrite(edits.stored)
    for binary in document.binaries:
        if search and search.holds_secret(binary):
            stored = stored.replace(binary, MASK.encode()) if binary in stored else MASK.encode()
        judge.skip(place.direction, "binary part" if document.pieces else "binary body")
    value = document.value if sent is data else edited_value(document, edits.sent, sent)
    return Body(sent, stored, value, document.duplicate_keys)


def restore_body(body: Body, content_type: str | None, role_of: RoleOf | None, restorer: Restorer) -> Body:
    document = _parse(body.sent, content_type)
    edits = restoring_edits(document.pieces, _roles(document, role_of, "response"), restorer)
    if not edits:
        return body
    sent = document.rewrite(edits)
    return body._replace(sent=sent, value=edited_value(document, edits, sent), unrestored=body.sent)


def json_value(data: bytes) -> Any:
    document = parse_json(data)
    return None if document is None else document.value


def _parse(data: bytes, content_type: str | None) -> Document:
    return parse_text(data) if content_type == SURELY_TEXT else parse_body(data, content_type)


def _roles(document: Document, role_of: RoleOf | None, direction: Direction) -> RoleAt:
    if role_of is None:
        return _plain_role(direction)
    if document.value is None:
        return _roles_in_batch(document, role_of)
    role = partial(role_of, document.value)
    if document.duplicate_keys:
        # Which block type the other side reads is unknown, so no position is sure to be opaque.
        return lambda path: Role.TEXT if (found := role(path)) is Role.OPAQUE else found
    return role


def _roles_in_batch(document: Document, role_of: RoleOf) -> RoleAt:
    """A batch's file has a call on each line. The lines' paths are equal, so they are told apart as objects."""
    owners = {
        id(piece.path): (value, depth)
        for value, pieces, depth in records_of(document)
        if type(value) is dict and not _BATCH_KEYS.isdisjoint(value)
        for piece in pieces
    }

    def role(path: JsonPath) -> Role:
        owner = owners.get(id(path))
        return role_of(owner[0], path[owner[1] :]) if owner else Role.TEXT

    return role if owners else Role.TEXT


def _may_be_json(data: bytes) -> bool:
    """Spares a download the decoding. The bytes left out are white space, byte order marks and UTF-16's zeros."""
    return data[:4096].lstrip(b" \t\r\n\0\xef\xbb\xbf\xff\xfe")[:1] in b"{["
