"""A column's header names every cell below it: in CSV, in Markdown, and in what databases and other tools print."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from exeat.scan import looks
from exeat.scan.blocks import Field, Line
from exeat.scan.categories import IDENTIFIERS
from exeat.scan.deferred import regex
from exeat.scan.detector import Detector, Span
from exeat.scan.line_prefixes import Shape, shape_of, text_start
from exeat.scan.secret_names import CATEGORIES, rules_for

_MOST_STRAYS = 2
"""Lines in a row that do not fit, such as the halves of a cell with a line break."""
_MOST_COLUMNS = 400

_BARS = "\\||\xe2\x94[\x82\x83]|\xe2\x95\x91"
_QUOTED = r""" *+(?:"(?:[^"]|"")*+"|'(?:[^']|'')*+'(?= *+(?:[,;)]|\Z)))"""
# In the order in which they are tried on a header. The last one is for columns that spaces line up.
_DELIMITERS = {
    "|": regex(rf"((?:\\\||(?!{_BARS}).)*+)(?:{_BARS}|\Z)"),
    **{mark: regex(rf"({_QUOTED}[^{mark}]*+|[^{mark}]*+)(?:{mark}|\Z)") for mark in "\t,;"},
    " ": regex(r"(\S++(?: \S++)*+)"),
}
_LABEL = regex(r"(?:#|[^\W\d][^\s=:;,{}<>\[\]\"]{0,40}(?: [^\s=:;,{}<>\[\]\"]{1,24}){0,4})?")
_RULE = regex("(?:[-+=|: \t]|\xe2[\x94\x95].)*+")
_COLUMN_LIST = regex(r"(?i)(?:insert into|copy) \S+ ?\(([^()]*)\)(?: values| from (stdin);)?\s*\Z")
_TUPLE = regex(r"(?i)(?:values ?)?\((.*)\)[,;]?\s*\Z")


def _cells(text: str, start: int, end: int, delimiter: str) -> list[Span]:
    """Without their padding and quotes."""
    cells = []
    for cell in _DELIMITERS[delimiter].finditer(text, start, end):
        padded = cell[1].lstrip(" ")
        first, value = cell.end(1) - len(padded), padded.rstrip(" ")
        quotes = 2 if value[:2] == "**" == value[-2:] else int(value[:1] == value[-1:] and value[:1] in "\"'`")
        cells.append((first + quotes, first + len(value) - quotes) if len(value) > 1 else (first, first + len(value)))
        if cell.end(1) == end or len(cells) > _MOST_COLUMNS:
            break
    return cells


class _Column(NamedTuple):
    name: str
    number: int
    start: int
    """In bytes from the start of the line's own text, as is `end`."""
    end: int


class _Table:
    patient = True
    nests = False
    undecided = None

    def __init__(self, shape: Shape, delimiter: str, width: int, columns: Sequence[_Column], *, tuples: bool) -> None:
        self._shape, self._delimiter, self._width, self._columns = shape, delimiter, width, columns
        self._tuples = tuples
        self._strays = 0

    def read(self, line: Line, fields: list[Field]) -> bool:
        text = line.text
        start, indent = text_start(text, self._shape)
        if _RULE.fullmatch(text, start):
            return bool(text[start - indent :].strip())
        base, end = start - indent, len(text)
        if self._delimiter == "\t" and text.startswith("\t", base):
            start = base
        if self._tuples and (row := _TUPLE.match(text, start)):
            start, end = row.span(1)
        cells = _cells(text, start, end, self._delimiter)
        if self._width == 1 and not (len(cells) == 1 and re.search(r"\d", text[start:])):
            return False
        aligned = self._delimiter == " " and len(cells) != self._width
        if len(cells) != self._width and (
            len(cells) < 2 or not (aligned or abs(len(cells) - self._width) <= self._width // 3)
        ):
            self._strays += 1
            return self._strays <= _MOST_STRAYS and self._width > 2 and self._delimiter in ",;"
        self._strays = 0
        for name, number, left, right in self._columns:
            below = (
                [cell for cell in cells if cell[0] - base < right and cell[1] - base > left]
                if aligned
                else cells[number : number + 1]
            )
            for first, last in below:
                if self._could_be(name, text[first:last], is_data=first > 0 and text[first - 1] in ",;\t\"'"):
                    fields.append(Field(line, first, last, name))
        return True

    def close(self, fields: list[Field]) -> None:
        """Nothing waits."""

    def _could_be(self, name: str, value: str, *, is_data: bool) -> bool:
        """A manual's table has words such as "required" under "Password", and a list of arguments has names."""
        if not rules_for(name):
            return len(value) > 5
        if " " in value or len(value) < 6:
            return False
        is_code = re.fullmatch(r"[A-Za-z]*[_.][A-Za-z_.]+\d?|.*[()].*|\w+=\w+", value)
        return looks.is_chosen_password(value) or looks.is_drawn(value) or (is_data and not is_code)


def _header(text: str, shape: Shape, is_telling: Callable[[str], bool]) -> _Table | None:
    start, indent = text_start(text, shape)
    base, end = start - indent, len(text)
    if listed := _COLUMN_LIST.match(text, start):
        start, end = listed.span(1)
    for delimiter in _DELIMITERS:
        cells = _cells(text, start, end, delimiter)
        if len(cells) < 2 and delimiter != " ":
            continue
        names = [text[first:last].encode("latin-1").decode(errors="replace") for first, last in cells]
        # A list of arguments ends in a comma, and a sentence in a full stop.
        if (
            not names
            or not all(map(_LABEL.fullmatch, names))
            or (delimiter in ",;" and (not names[-1] or names[-1][-1] in ".?!"))
        ):
            return None
        if any(name.count("(") != name.count(")") for name in names) or (len(names) == 1 and names[0].count(" ") > 2):
            return None
        columns = [
            _Column(name, number, first - base, last - base)
            for number, (name, (first, last)) in enumerate(zip(names, cells, strict=True))
            if is_telling(name) and (delimiter != " " or not name.lower().endswith("pass"))
        ]
        copied = bool(listed and listed[2])
        return (
            _Table(shape, "\t" if copied else delimiter, len(cells), columns, tuples=bool(listed)) if columns else None
        )
    return None


def open_table(is_telling: Callable[[str], bool], line: Line, fields: list[Field]) -> _Table | None:
    text = line.text
    shape = shape_of(text)
    # `name | ssn` could be a service's name and one word.
    start = text_start(text, shape)[0]
    is_cell = re.fullmatch(r"[a-z_]+ +\| ", text[:start]) and not re.search("[,;\t]", text[start:])
    has_secrets = names_a_secret(text.encode("latin-1") + b"\n")
    return _header(
        text, () if is_cell else shape, lambda name: is_telling(name) and (has_secrets or not rules_for(name))
    )


_REST = r"[^\n=:{}<>\[\]]*\n"
# Source code has a space after its commas, and many lines that end in `token`.
_SECRET = (
    r"""(?i:password|passwd|passphrase|pwd|secret|token|(?:api|access|private)[ _-]?key)[\w"`*]*"""
    rf"""(?:(?: ?[|\t]|[,;][\w"]|  | [^ -~\r\n]|(?:, [\w`"]+)*\) (?i:values|from)){_REST})"""
    r"""|(?i:password|passwd|passphrase|pwd)"?(?:, [\w, ]*\w)?\r?\n"""
    r"""|(?:[,;|\t"]| \| |\w  )[ \w-]*(?i:secret|token|api.?key)"?\r?\n"""
)
# It starts at the line's end and looks back, which the engine does much faster than trying each position.
_ENDING = regex(
    rb"\n(?:(?<=[A-Za-z\x80-\xff\"|*`#\d ]\n)|(?<=[A-Za-z\x80-\xff\"|*`#\d ]\r\n)|(?<=stdin;\n)|(?<=[A-Za-z]\)\n))"
)
_SENTENCE_OR_CODE = regex(rb"(?:[={}]| [a-z]+ [a-z]+ [a-z]+ [a-z]+ [a-z]+ [a-z])")
HEADER = Detector(
    (*CATEGORIES, "phone", "ssn", "credit_card", "passport", *IDENTIFIERS), _SECRET, _SECRET, on_bytes=True
)
"""Stands for all headers. Those for personal data have no trigger: they are looked for above each number."""


def names_a_secret(line: bytes) -> bool:
    return HEADER.search(line, 0, len(line))[0][0] >= 0


def possible_headers(data: bytes, start: int, end: int) -> Iterator[Span]:
    """The lines that end as a header does, and hold neither a sentence nor an assignment."""
    for line in _ENDING.finditer(data, start, end):
        first = data.rfind(b"\n", start, line.start()) + 1 or start
        if not _SENTENCE_OR_CODE.search(data, first, line.end()):
            yield first, line.end()
