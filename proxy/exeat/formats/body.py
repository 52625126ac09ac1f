"""The way in: from a body or a request target to a document."""

import re
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import getitem
from typing import Any

from exeat.formats.charsets import UTF_8, Decoded, choose_codec, decode_text, is_utf_8, is_wide
from exeat.formats.document import Binary, Document, Edit, Edits, Piece, apply_edits
from exeat.formats.json_history import PartedDocument
from exeat.formats.json_load import load_every_copy
from exeat.formats.json_parts import Parted
from exeat.formats.media import HEAD_BYTES, is_binary, media_type, parameter
from exeat.formats.multipart import Multipart, boundary_of
from exeat.formats.spans import Spans
from exeat.formats.text import TextDocument, read_json, read_other, with_hidden_ascii
from exeat.formats.urlencoded import read_target

_CONTAINER = re.compile(r"[ \t\r\n]*+[{\[]")


def parse_body(data: bytes, content_type: str | None) -> Document:
    """Goes by the bytes, and by `content_type` where they leave a choice. Raises `Refused` past a limit."""
    if boundary := boundary_of(data, content_type):
        return Multipart(data, content_type, boundary, _parse_content)
    return _parse_content(data, content_type, None)


def parse_json(data: bytes) -> Document | None:
    """None if `data` is not one JSON value. Raises `Refused` past a limit."""
    if isinstance(data, Parted):
        return PartedDocument(data)
    document = read_json(data, decode_text(data, choose_codec(data, None)))
    return with_hidden_ascii(document) if document else None


def json_inside(text: str) -> Any:
    """The object or array that a string holds, or None. Raises `Refused` past a limit."""
    document = parse_json(text.encode(errors="replace")) if _CONTAINER.match(text) else None
    return document.value if document else None


def records_of(document: Document) -> Iterator[tuple[Any, Sequence[Piece], int]]:
    """In a body that is not one JSON value, those that it holds, as in a file with one a line.

    Each comes with its pieces, and with how many steps of their paths lead to it.
    """
    if isinstance(document, Multipart):
        for content in document.contents:
            yield from records_of(content)
    elif isinstance(document, TextDocument) and isinstance(document.layout, Spans):
        yield from ((value, pieces, 0) for value, pieces in document.layout.records())
    elif document.value is not None and not document.duplicate_keys and document.pieces:
        yield document.value, document.pieces, len(document.pieces[0].path) - 1


def edited_value(document: Document, edits: Edits, data: bytes) -> Any:
    """The value of `data`, which `document` gave for these edits. This uses up the document's own value."""
    if document.value is None:
        return None
    if isinstance(data, Parted):
        return data.value
    replaced = (_replace(document.value, document.pieces[index], each) for index, each in edits.items())
    if not (document.duplicate_keys or isinstance(document, PartedDocument)) and all(replaced):
        return document.value
    # The limits were checked before the edit, so this needs no walk.
    decoded = decode_text(data, choose_codec(data, None))
    try:
        return load_every_copy(data if decoded.is_bare_utf_8 else decoded.text)
    except ValueError:
        return None


def _replace(value: Any, piece: Piece, edits: Sequence[Edit]) -> bool:
    """False for a key, a number, or JSON inside a string."""
    try:
        holder = reduce(getitem, piece.path[:-1], value)
        if piece.is_key or isinstance(holder, str) or holder[piece.path[-1]] is not piece.text:
            return False
    except (LookupError, TypeError):
        return False
    holder[piece.path[-1]] = apply_edits(piece.text, edits)
    return True


def parse_target(target: str) -> Document:
    """A path and query. `rewrite` gives the target as UTF-8, with lone surrogates as the bytes they stand for."""
    spans = read_target(target)
    decoded = Decoded(target, UTF_8)
    return TextDocument(decoded.encode(target), decoded, spans.pieces, spans)


def _parse_content(data: bytes, content_type: str | None, field: str | None) -> Document:
    media = media_type(content_type)
    codec = choose_codec(data, parameter(content_type, "charset"))
    # An object is tried before anything else, which spares the usual request the look for binary.
    is_object = data.startswith(b'{"')
    if not is_object and _holds_binary(data, media, codec):
        return Binary(data)
    if isinstance(data, Parted) and codec == UTF_8:
        return PartedDocument(data)
    decoded = decode_text(data, codec)
    path = () if field is None else (field,)
    # A bare number or string is JSON only by its label: as plain text, an edit should not gain quotes.
    may_be_json = is_object or media.endswith("json") or _CONTAINER.match(decoded.text)
    if may_be_json and (document := read_json(data, decoded, field, path)):
        return with_hidden_ascii(document)
    if is_object and _holds_binary(data, media, codec):
        return Binary(data)
    return with_hidden_ascii(read_other(data, decoded, media, field, path))


def _holds_binary(data: bytes, media: str, codec: str) -> bool:
    """Also looks past a long text header, such as an installer's script in front of its archive."""
    if is_binary(data[:HEAD_BYTES], media, codec):
        return True
    if is_wide(codec) or (zero := data.find(b"\0", HEAD_BYTES)) < 0:
        return False
    sample = data[zero : zero + HEAD_BYTES]
    return not is_utf_8(sample) and is_binary(sample, "text/plain", codec)
