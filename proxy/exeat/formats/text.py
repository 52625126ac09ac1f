"""A whole text body: picks the format that its characters are in, and writes edits back in its charset."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from exeat.formats import limits
from exeat.formats.charsets import UTF_8, Decoded, is_wide
from exeat.formats.document import Document, Edit, Edits, JsonPath, Piece, apply_edits
from exeat.formats.json_lines import read_lines, starts_with_record
from exeat.formats.json_text import JsonText
from exeat.formats.markup import looks_like_markup, read_markup
from exeat.formats.pieces import Pieces
from exeat.formats.spans import Spans
from exeat.formats.urlencoded import is_form, read_form

_LINE_TYPES = ("ndjson", "jsonl", "jsonlines", "json-seq", "event-stream")
_ASCII_RUN = re.compile(r"[\t\n\r -~]{6,}+")
_MAX_RECHECKS = 100


@dataclass(slots=True)
class TextDocument:
    data: bytes
    decoded: Decoded
    pieces: Sequence[Piece]
    layout: JsonText | Spans
    value: Any = None
    duplicate_keys: bool = False
    binaries: Sequence[bytes] = ()

    def rewrite(self, edits: Edits) -> bytes:
        if not any(edits.values()):
            return self.data
        return self.decoded.encode(apply_edits(self.decoded.text, self.layout.splices(edits)))


def read_json(data: bytes, decoded: Decoded, key: str | None = None, path: JsonPath = ()) -> TextDocument | None:
    pieces = Pieces()
    text = JsonText.read(decoded.text, pieces, key, path, utf_8=data if decoded.is_bare_utf_8 else None)
    return TextDocument(data, decoded, pieces, text, text.value, text.duplicate_keys) if text else None


def read_other(data: bytes, decoded: Decoded, media: str, key: str | None, path: JsonPath) -> TextDocument:
    """Any text that is not one JSON value."""
    text = decoded.text
    if media.endswith(_LINE_TYPES) or starts_with_record(text):
        spans = read_lines(text)
    elif media.endswith(("/xml", "+xml", "/html")) or looks_like_markup(text):
        spans = read_markup(text, is_html=media == "text/html")
    elif key is None and is_form(text, declared=media == "application/x-www-form-urlencoded"):
        spans = read_form(text)
    else:
        spans = Spans(text)
        spans.add(0, len(text), Piece(text, key, path))
    return TextDocument(data, decoded, spans.pieces, spans)


def with_hidden_ascii(document: TextDocument) -> Document:
    """Adds the ASCII in the bytes that the charset made into something else, since a server may ignore the charset."""
    if document.decoded.codec == UTF_8:
        return document
    hidden = Spans(document.data.decode("latin-1"))
    unseen = Counter(_ASCII_RUN.findall(hidden.source))
    if "a".encode(document.decoded.codec) == b"a":
        unseen -= Counter(_ASCII_RUN.findall(document.decoded.text))
    for run in _ASCII_RUN.finditer(hidden.source):
        if run[0] in unseen:
            hidden.add(*run.span(), Piece(run[0]))
    return _TwoReadings(document, hidden) if hidden.pieces else document


class _TwoReadings:
    binaries: Sequence[bytes] = ()

    def __init__(self, declared: TextDocument, hidden: Spans) -> None:
        self._declared = declared
        self._hidden = hidden
        self.pieces = [*declared.pieces, *hidden.pieces]
        self.value = declared.value
        # Wide JSON is no JSON at all in ASCII. In any other charset, it may be other JSON.
        self.duplicate_keys = declared.duplicate_keys or (
            self.value is not None and not is_wide(declared.decoded.codec)
        )

    def rewrite(self, edits: Edits) -> bytes:
        count = len(self._declared.pieces)
        declared = {index: each for index, each in edits.items() if index < count and each}
        hidden = self._hidden.splices({index - count: each for index, each in edits.items() if index >= count})
        if not declared:
            return apply_edits(self._hidden.source, map(_as_bytes, hidden)).encode("latin-1")
        result = self._declared.rewrite(declared)
        values = {self._hidden.source[edit.start : edit.end].encode("latin-1") for edit in hidden}
        if len(values) > _MAX_RECHECKS or any(value in result for value in values):
            raise limits.malformed("charset", "the body mixes two charsets and cannot be redacted in both; use UTF-8")
        return result


def _as_bytes(edit: Edit) -> Edit:
    return edit._replace(text=edit.text.encode(errors="replace").decode("latin-1"))
