"""A private key whose lines are texts of their own: a notebook's source, a patch, a log, or the rows of a page."""

import re
from collections.abc import Iterator, Sequence

from exeat.scan.categories import level_of
from exeat.scan.values import Finding

HEADER_REACH = 64
"""A header stands within this many characters of its text's end."""
_FULL_LINE = 40
_LONGEST_LINE = 200
_MOST_BETWEEN = 64
"""Texts between two lines, such as tags or the other fields of a log."""

_HEADER = re.compile(r"BEGIN ([A-Z0-9 ]{0,24})PRIVATE KEY(?: BLOCK)? ?----(?:\\[nr]|[^A-Za-z])*+\Z")
_LINE = re.compile(r"(?:[^A-Za-z]*[^A-Za-z0-9+/=])?([A-Za-z0-9+/=]{4,}+)(?:\\[nr]|[^A-Za-z])*+")


def after(texts: Sequence[str], keys: Sequence[str | None], header: int) -> Iterator[tuple[int, Finding]]:
    """The key material in the texts that follow `texts[header]`, if that ends by opening a key."""
    if not (opening := _HEADER.search(texts[header][-HEADER_REACH:])):
        return
    category = "ssh_private_key" if "SSH" in opening[1] else "private_key"
    level, latest = level_of(category), header
    last: tuple[int, Finding] | None = None
    for index in range(header + 1, len(texts)):
        if index - latest > _MOST_BETWEEN:
            return
        text = texts[index]
        if "PRIVATE KEY" in text:
            if last and "END " in text:
                yield last
            return
        if len(text) > _LONGEST_LINE or not (line := _LINE.fullmatch(text)):
            continue
        found = index, Finding(category, *line.span(1), level)
        # Both cases of letters tell a line from a digest.
        if len(line[1]) >= _FULL_LINE and line[1] not in (line[1].lower(), line[1].upper()):
            yield found
            latest, last = index, None
        elif latest > header and not last and _goes_on(keys, latest, index):
            last = found


def _goes_on(keys: Sequence[str | None], earlier: int, later: int) -> bool:
    """The names of fields and tags have no key either."""
    return keys[later] == keys[earlier] and (keys[later] is not None or later == earlier + 1)
