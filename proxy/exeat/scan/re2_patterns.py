"""RE2, as the scanner uses it: on bytes, since for a str the binding would encode the whole text on every call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import re2

type Span = tuple[int, int]
type SpanSearch = Callable[[bytes, int, int], list[Span]]
"""Searches between two offsets. Gives the span of the match and then of each group, with (-1, -1) for none."""


def re2_options(*, latin1: bool = False) -> Any:
    options = re2.Options()
    options.log_errors = False
    options.max_mem = 64 << 20
    if latin1:
        options.encoding = re2.Options.Encoding.LATIN1
    return options


def compile_re2(pattern: str, *, latin1: bool = False) -> Any:
    return re2.compile(pattern.encode(errors="surrogatepass"), re2_options(latin1=latin1))


def span_search(compiled: Any) -> SpanSearch:
    """Goes round the binding's Python layer, which costs more than searching a line does."""
    return partial(compiled._regexp.Match, re2._Anchor.UNANCHORED)
