"""Finds Unicode tag characters. They show as nothing, and a model reads them as the ASCII that they mirror.

Their one honest use is in flags (UTS #51, annex C). Only the three that Unicode recommends are spared, since a row of
flags that are merely well formed can spell anything.
"""

import re
from collections.abc import Iterable, Sequence

from exeat.scan.categories import Level
from exeat.scan.deferred import regex
from exeat.scan.values import Finding

_BLACK_FLAG, _TAGS, _CANCEL = 0x1F3F4, 0xE0000, 0xE007F
_SLASHES = r"\\{1,8}"


def _escaped(code: int) -> str:
    """As it stands in JSON that is quoted within other text."""
    units = chr(code).encode("utf-16-be").hex()
    return f"{_SLASHES}u(?i:{units[:4]}){_SLASHES}u(?i:{units[4:]})"


def _flag(region: str) -> str:
    codes = (_BLACK_FLAG, *(_TAGS + ord(letter) for letter in region), _CANCEL)
    return "".join(f"(?:{chr(code)}|{_escaped(code)})" for code in codes)


_BOUND = "(?:" + "|".join(_escaped(_TAGS + at) for at in (0, 1, 0x20, 0x7F)) + ")"
"""Source code names the block by a range of escapes."""
_SPARED = "|".join((*map(_flag, ("gbeng", "gbsct", "gbwls")), f"(?<=-){_BOUND}", f"{_BOUND}(?=-)"))
# A client in JavaScript joins the halves of a pair that come in different strings.
_RAW = "[\U000e0000-\U000e007f]|\udb40[\udc00-\udc7f]?"
_TOKEN = regex(rf"{_SPARED}|(?P<hidden>{_RAW}|({_SLASHES})u[Dd][Bb]40\2u[Dd][Cc][0-7][0-9A-Fa-f])")
_RAW_SIGN = regex("[\U000e0000-\U000e007f\udb40]")
_UNFINISHED = regex("(?:\U0001f3f4[\U000e0061-\U000e007a]{0,5}|\udb40)?(?:\\\\[\\\\u0-9A-Fa-f]*+)?\\Z")
_LONGEST_TOKEN = 200


class HiddenTextScanner:
    slow = False

    def __init__(self, category: str) -> None:
        self._category = category

    def find(self, text: str) -> list[Finding]:
        return self.runs(_TOKEN.finditer(text)) if _may_hide(text) else []

    def find_many(self, texts: Sequence[str], keys: Sequence[str | None]) -> dict[int, list[Finding]]:
        return {index: found for index, text in enumerate(texts) if _may_hide(text) and (found := self.find(text))}

    def find_secrets(self, data: bytes) -> list[Finding]:
        return []

    def window(self) -> "_Window":
        return _Window(self)

    def runs(self, tokens: Iterable[re.Match[str]], offset: int = 0) -> list[Finding]:
        spans: list[list[int]] = []
        for start, end in (token.span() for token in tokens if token["hidden"]):
            if spans and spans[-1][1] == start:
                spans[-1][1] = end
            else:
                spans.append([start, end])
        return [Finding(self._category, start + offset, end + offset, Level.HIGH) for start, end in spans]


def _may_hide(text: str) -> bool:
    return "b40\\" in text or "B40\\" in text or not (text.isascii() or _RAW_SIGN.search(text) is None)


class _Window:
    """Holds back only an ending that could be the start of a flag or of an escape."""

    def __init__(self, scanner: HiddenTextScanner) -> None:
        self._scanner = scanner
        self._held = " "
        """After the last character that was let out."""

    def feed(self, text: str) -> tuple[str, list[Finding]]:
        text = self._held + text
        unfinished = _UNFINISHED.search(text, max(1, len(text) - _LONGEST_TOKEN))
        return self._release(text, unfinished.start() if unfinished else len(text))

    def flush(self) -> tuple[str, list[Finding]]:
        released, self._held = self._release(self._held, len(self._held)), " "
        return released

    def _release(self, text: str, cut: int) -> tuple[str, list[Finding]]:
        tokens = [token for token in _TOKEN.finditer(text, 1) if token.start() < cut] if _may_hide(text) else []
        if tokens and tokens[-1].end() > cut:
            cut = tokens.pop().start()
        self._held = text[cut - 1 :]
        return text[1:cut], self._scanner.runs(tokens, -1)
