"""XML and HTML, read without building a tree. Whatever is not a well-formed tag is text, so nothing goes unscanned.

Entities that a document defines for itself are scanned where they are defined, and are never expanded or fetched.
"""

import html
import re
import sys
from collections.abc import Iterator
from html.entities import html5

from exeat.formats import limits
from exeat.formats.document import JsonPath, Piece
from exeat.formats.escapes import Escape, Escaping, no_escapes
from exeat.formats.spans import Spans

_ATTRIBUTE = re.compile(r"""\s*+([\w:@.-]++)(?:\s*+=\s*+(?:"([^"]*+)"|'([^']*+)'|([^\s"'<>]++)))?+""")
# The closing bracket is optional, so that the search goes on after a broken tag and never reads it twice.
_MARKUP = re.compile(
    r"<!--(?P<comment>.*?)(?:-->|\Z)"
    r"|<!\[CDATA\[(?P<cdata>.*?)(?:\]\]>|\Z)"
    r"|</?(?P<name>[^\W\d][\w:.-]*+)"
    r"""(?P<attributes>(?=\s)(?:\s*+[\w:@.-]++(?:\s*+=\s*+(?:"[^"]*+"|'[^']*+'|[^\s"'<>]++))?+)*+)?+"""
    r"\s*+(?P<close>/?>)?",
    re.DOTALL,
)
_RAW_TEXT_ENDS = {name: re.compile(f"</{name}", re.IGNORECASE) for name in ("script", "style")}
_REFERENCE = re.compile(r"&(?:#0*+([0-9]{1,7}+);?|#[xX]0*+([0-9a-fA-F]{1,6}+);?|([A-Za-z0-9]{1,32}+;))")
_START = re.compile(r"\s*+<(?:(\?xml|!doctype\s|html[\s>])|[^\W\d]|!--)", re.IGNORECASE)
_HTML_START = re.compile(r"\s*+<(?:!doctype\s++)?html", re.IGNORECASE)


def _resolve(reference: re.Match[str]) -> str:
    decimal, hexadecimal, name = reference.groups()
    if name:
        return html5.get(name, reference[0])
    code = int(decimal) if decimal else int(hexadecimal, 16)
    return chr(code) if code <= sys.maxunicode else reference[0]


def _decode(text: str) -> str:
    return _REFERENCE.sub(_resolve, text) if "&" in text else text


def _find_references(source: str, start: int, end: int) -> Iterator[Escape]:
    for reference in _REFERENCE.finditer(source, start, end):
        if (text := _resolve(reference)) != reference[0]:
            yield *reference.span(), len(text)


_TEXT = Escaping(_find_references, html.escape)
_UNQUOTED = Escaping(_find_references, lambda text: re.sub(r"[\s=`]", lambda c: f"&#{ord(c[0])};", html.escape(text)))
_NAME = Escaping(no_escapes, lambda text: re.sub(r"^[\d.-]|[^\w.-]|^\Z", "_", text))
_COMMENT = Escaping(no_escapes, lambda text: re.sub(r"(?<![^-])-|-\Z", "&#45;", html.escape(text)))
_CDATA = Escaping(no_escapes, lambda text: re.sub(r"(?:^\]?|\]\])(?=>)", r"\g<0>]]><![CDATA[", text))
_RAW_TEXT = Escaping(no_escapes, lambda text: text.replace("</", "<\\/"))


def looks_like_markup(text: str) -> bool:
    if not (match := _START.match(text)):
        return False
    return bool(match[1]) or (text.rstrip().endswith(">") and ("</" in text or "/>" in text))


def read_markup(text: str, *, is_html: bool) -> Spans:
    """Text has the name of the element that it opens as its key, and an attribute's value the attribute's name."""
    if min(text.count("<"), text.count(">")) > limits.MAX_SPANS:
        raise limits.too_many_spans()
    spans = Spans(text)
    is_html = is_html or _HTML_START.match(text) is not None
    element: str | None = None
    text_start = position = 0
    while match := _MARKUP.search(text, position):
        position = match.end()
        if match["name"] and not match["close"]:
            continue
        _add_value(spans, text_start, match.start(), element, _TEXT)
        if match["comment"] is not None:
            _add_value(spans, *match.span("comment"), None, _COMMENT)
        elif match["cdata"] is not None:
            _add_value(spans, *match.span("cdata"), element, _CDATA)
        else:
            _add_tag(spans, match)
            opens = text[match.start() + 1] != "/" and match["close"] == ">"
            element = _local(match["name"]) if opens else None
            if is_html and element and (closer := _RAW_TEXT_ENDS.get(element.lower())):
                found = closer.search(text, position)
                position = found.start() if found else len(text)
                _add_value(spans, match.end(), position, element, _RAW_TEXT)
        text_start = position
    _add_value(spans, text_start, len(text), element, _TEXT)
    return spans


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _add_tag(spans: Spans, tag: re.Match[str]) -> None:
    """The paths of its attributes start with its position, as those of an object's members share their start."""
    spans.add(*tag.span("name"), Piece(tag["name"], is_key=True), _NAME)
    if tag["attributes"]:
        for attribute in _ATTRIBUTE.finditer(spans.source, *tag.span("attributes")):
            spans.add(*attribute.span(1), Piece(attribute[1], is_key=True), _NAME)
            if (group := attribute.lastindex or 1) > 1:
                escaping = _UNQUOTED if group == 4 else _TEXT
                _add_value(spans, *attribute.span(group), _local(attribute[1]), escaping, (tag.start(),))


def _add_value(spans: Spans, start: int, end: int, key: str | None, escaping: Escaping, parent: JsonPath = ()) -> None:
    raw = spans.source[start:end]
    # The layout around a value is no part of it.
    if value := raw.strip():
        start += len(raw) - len(raw.lstrip())
        text = _decode(value) if escaping.find is _find_references else value
        spans.add(start, start + len(value), Piece(text, key, (*parent, key) if key else ()), escaping)
