"""Context words: whether one leads up to a value, in the same statement."""

import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import re2

from exeat.scan.deferred import regex
from exeat.scan.fold import fold
from exeat.scan.line_prefixes import without_prefixes
from exeat.scan.re2_patterns import Span, SpanSearch, re2_options, span_search
from exeat.scan.replace import REPLACED

_REACH = 48
"""The most characters between a word and its value."""
_SEEN = 4 * _REACH
_LONGEST_PREFIX = 160
_GAP = "[ _.'-]{0,2}"
_UNSPACED = regex("[\u0e00-\u0e7f\u3040-\u9fff\uac00-\ud7a3]")
_ESCAPE = regex(r"(?:\\[nrt]|[0-9\[]m)\Z")

_FILLERS = (
    "n(?:um(?:ber|mer|ero)?|br|o|r)s?|val(?:ue)?|text|str(?:ing)?|raw|full|formatted|digits|e164|code|href|content"
    "|home|work|office|main|primary|secondary|mobile|cell|business|personal|private|contact|day|evening|alt|new|old"
    "|us|uk|intl|a|answer|is|of|on|file|date|id|card|account|ssn|plain"
)
# `PhoneWindow` and `card_width` are about something else.
_GOES_ON = regex(rf"(?:_|(?=[A-Z][a-z]))(?!(?i:{_FILLERS})(?![a-z]))[A-Za-z]")
_ANOTHER_NAME = regex(rf"(?:[:=,|\d]|  ).*?(?<!\w)(?!(?i:{_FILLERS})\b)[^\W\d]\w*[\"']? ?[:=]")
_ANOTHER_STATEMENT = regex(r";|。|(?:\A|\w{4}|\d)[.!] +(?!(?:It|That|No|Nr|Num\w*)\b)[A-Z]")
_ANSWER = regex(
    r"(?:\W*(?:A|Answer|User|Customer|Patient|Caller|Client|Me|value)\W?[:=]|<\w+>)?"
    r"[\s\"'`*(]*(?:(?i:sure|yes|ok|okay)[,.!] )?(?:(?i:it's|it is|that's|is) )?"
)
_LEADS_ON = regex(r"(?:[:?=>(\[|]|：|？|\b(?:is|was|at|on|to))[\s*\"'`]*\Z")
_ROW = regex(r"[,;]\S|[\t|]|\S  +\S|\A\W?\d|[.,;})]\s*\Z")
_NUMBER = regex(rb"\d{5}\d*+ ")
_LEADER = regex(r"[ .]{4,}")
_LINE_BREAK = regex(r"\n|\r\n|\\n|\\r\\n")


def _spellings(word: str) -> set[str]:
    """Folding changes look-alike letters and drops accents, in the context as anywhere."""
    if word.isascii():
        return {word}
    cases = (word, word.capitalize(), word.upper())
    # Without its accents, a short word or phrase is too often an English one.
    bare = [unicodedata.normalize("NFD", word)] if len(word) > (8 if " " in word else 4) else []
    return {word} | {fold(each.encode()).decode().lower() for each in (*cases, *bare)}


def _pattern(spelling: str) -> str:
    parts = (part.replace("*", r"[^ \n]{0,8}") for part in spelling.strip("*").split(" "))
    return _GAP.join(parts)


def _alternatives(words: Iterable[str]) -> str:
    return "|".join(sorted({_pattern(each) for word in words for each in _spellings(word)}))


def _is_letter(character: str) -> bool:
    return unicodedata.category(character)[0] in "LM" and not _UNSPACED.match(character)


def _is_edge(text: str, at: int) -> bool:
    """Whether a word may begin or end here. camelCase and snake_case count as words."""
    if at in (0, len(text)) or not (_is_letter(text[at - 1]) and _is_letter(text[at])):
        return True
    left, right = text[at - 1], text[at : at + 2]
    return right[0].isupper() and (left.islower() or right[1:].islower() or right == "ID")


def _compiled(pattern: str) -> Any:
    options = re2_options()
    options.longest_match, options.case_sensitive = True, False
    return re2.compile(pattern.encode(), options)


def _statement(context: str) -> tuple[bytes, bytes]:
    """The end of the value's line. And the line above, if the value is all of an answer to it."""
    # An earlier replacement ends the context: it is shorter than what it replaced, and may name a category.
    context = REPLACED.split(context)[-1]
    *above, line = _LINE_BREAK.split(context) if "\n" in context or "\\n" in context else (context,)
    asked = ""
    if above and len(line) < _LONGEST_PREFIX and _ANSWER.fullmatch(without_prefixes(line)):
        asked = next((text for text in map(without_prefixes, reversed(above[-2:])) if text.strip()), "")
    return line[-(_SEEN // 2 if line.isascii() else _SEEN) :].encode("latin-1"), asked[-_SEEN:].encode("latin-1")


class Cue:
    """A list from `exeat.scan.words`. Nothing is compiled until a text has a number that it could explain."""

    def __init__(self, words: Iterable[str], between: str = ".") -> None:
        """`between` is the class of characters that may stand between the word and the value."""
        self.words = tuple(words)
        self._between = regex(f"{between}{{0,{_REACH}}}")

    @cached_property
    def rough(self) -> str:
        """Matches wherever one of the words occurs. The short ones occur inside too many others, so they need edges."""
        spellings = {each for word in self.words for each in _spellings(word)}
        short = sorted(each for each in spellings if each.isascii() and len(each) < 7 and "*" not in each)
        others = "|".join(sorted(map(_pattern, spellings.difference(short))))
        if not short:
            return f"(?i:{others})"
        any_case, lower = f"(?i:{_alternatives(short)})", _alternatives(short)
        capital = _alternatives(word.title() for word in short)
        before = r"(?:^|[^A-Za-z]|\\[nrt]|[0-9\[]m)"
        upper = _alternatives(word.upper() for word in short)
        return (
            rf"(?:{before}{any_case}|{capital}|[a-z](?:{upper}))[sS]?(?:\b|[_\d]|[A-Z][a-z]|ID)"
            rf"|(?:{before}(?:{lower})|{capital})s?[A-Z]" + (f"|(?i:{others})" if others else "")
        )

    @cached_property
    def _regex(self) -> Any:
        return _compiled(_alternatives(self.words))

    @cached_property
    def _search(self) -> SpanSearch:
        return span_search(self._regex)

    @cached_property
    def _open_ends(self) -> tuple[Any, Any]:
        """The words that may have letters before them, and after them."""
        starts, ends = ([word for word in self.words if word[side] == "*"] for side in (0, -1))
        return _compiled(_alternatives(starts)), _compiled(_alternatives(ends))

    def has(self, word: str) -> bool:
        return self._regex.fullmatch(word.encode()) is not None

    def _spans(self, data: bytes) -> Iterator[Span]:
        """From the last. No word holds a number, so the text before one is read only if it is needed."""
        end = len(data)
        for start in reversed([0, *(number.end() for number in _NUMBER.finditer(data))]):
            spans = [(start, start)]
            while spans[-1][1] < end and (span := self._search(data, spans[-1][1], end)[0])[0] >= 0:
                spans.append(span)
            yield from spans[:0:-1]
            end = start

    def _whole_words(self, data: bytes) -> Iterator[tuple[str, str]]:
        """From the last, each with what follows it."""
        for start, end in self._spans(data):
            head, rest = data[:start].decode(errors="replace"), data[end:].decode(errors="replace")
            word = data[start:end].decode(errors="replace")
            text, last = head + word + rest, len(head) + len(word)
            if not (_is_edge(text, len(head)) or _ESCAPE.search(head) or self._open_ends[0].fullmatch(data[start:end])):
                continue
            if rest[:1] in ("s", "S") and _is_edge(text, last + 1) and not _is_edge(text, last):
                rest = rest[1:]
            elif not _is_edge(text, last) and not self._open_ends[1].fullmatch(data[start:end]):
                continue
            if not _GOES_ON.match(rest):
                yield word, rest

    def names(self, label: str) -> bool:
        """Whether a key or a column's header holds one of the words."""
        return next(self._whole_words(label.encode(errors="replace")), None) is not None

    def leading(self, context: str) -> Iterator[str]:
        """The words that speak of what comes after `context`, the nearest first."""
        line, asked = _statement(context)
        found = self._whole_words(line)
        if asked and not any(self._whole_words(line)):
            is_row = _ROW.search(asked.decode("latin-1"))
            found = (
                (word, gap)
                for word, gap in self._whole_words(asked)
                if _LEADS_ON.search(gap) or (len(gap) < 12 and not is_row)
            )
        return (word for word, gap in found if self._reaches(_LEADER.sub("  ", gap)))

    def _reaches(self, gap: str) -> bool:
        if not self._between.fullmatch(gap) or _ANOTHER_STATEMENT.search(gap):
            return False
        return not ((":" in gap or "=" in gap) and _ANOTHER_NAME.search(gap))


class Vocabulary:
    """Says in one pass which cues have a word in a text."""

    def __init__(self, cues: Iterable[Cue]) -> None:
        self._cues = tuple(cues)

    @cached_property
    def _set(self) -> Any:
        together = re2.Set.SearchSet(re2_options())
        for cue in self._cues:
            together.Add(cue.rough.encode())
        together.Compile()
        return together

    def occurring(self, data: bytes) -> set[Cue]:
        return {self._cues[index] for index in self._set.Match(data) or ()} if self._cues else set()
