"""Secrets that take several strings of one body: a key's lines in a notebook, a flag and its value, a Secret."""

from collections.abc import Iterator, Sequence

from exeat.scan.categories import level_of
from exeat.scan.deferred import regex
from exeat.scan.key_lines import category_of
from exeat.scan.nesting import FLAG_SIGN, secret_entry
from exeat.scan.secret_names import categories_under
from exeat.scan.values import Finding

_REACH = 64
"""A key's first or last line stands within this many characters of its text's end."""
_FULL_LINE = 40
_LONGEST_LINE = 200
_MOST_BETWEEN = 64
"""Texts between two lines, such as tags or the other fields of a log."""

_ARMOUR = regex(r"(BEGIN|END) ([A-Z0-9 ]{0,24}PRIVATE KEY)(?: BLOCK)? ?----(?:\\[nr]|[^A-Za-z])*+\Z")
_LINE = regex(r"(?:(?:[^A-Za-z]*|.{0,120}?[:\s-]\d+)[^A-Za-z0-9+/=])?([A-Za-z0-9+/=]{4,}+)(?:\\[nr]|[^A-Za-z])*+")
_FLAG = regex(r"--?([A-Za-z][\w-]{2,40})")

SIGNS = (FLAG_SIGN, r"Secret\n", "PRIVATE KEY")
"""These make the texts that `across` starts from doubtful."""

type _Found = Iterator[tuple[int, Finding]]


def across(texts: Sequence[str], keys: Sequence[str | None], index: int) -> _Found:
    """What `texts[index]` gives away in the others."""
    text = texts[index]
    if "PRIVATE KEY" in text[-_REACH:] and (armour := _ARMOUR.search(text[-_REACH:])):
        yield from _key_lines(texts, keys, index, category_of(armour[2]), 1 if armour[1] == "BEGIN" else -1)
    elif text == "Secret" and keys[index] == "kind":
        yield from _entries(texts, keys, index)
    elif (flag := _FLAG.fullmatch(text)) and index + 1 < len(texts) and keys[index + 1] == keys[index]:
        value = texts[index + 1]
        for category in categories_under(flag[1], value.encode(errors="replace").decode("latin-1")):
            if value[0] != "-" and " " not in value:
                yield index + 1, Finding(category, 0, len(value), level_of(category))


def may_reach_out(texts: Sequence[str], index: int) -> bool:
    """Whether `across` could find anything else if more texts stood before or after these."""
    text = texts[index]
    return "PRIVATE KEY" in text[-_REACH:] or text == "Secret" or (index + 1 == len(texts) and text.startswith("-"))


def _key_lines(texts: Sequence[str], keys: Sequence[str | None], armour: int, category: str, step: int) -> _Found:
    """Reads down from the first line, or up from the last."""
    level, latest = level_of(category), armour
    short: tuple[int, Finding] | None = None
    for index in range(armour + step, len(texts) if step > 0 else -1, step):
        text = texts[index]
        if abs(index - latest) > _MOST_BETWEEN or "----" in text:
            if short and step > 0 and "END " in text:
                yield short
            return
        if len(text) > _LONGEST_LINE or not (line := _LINE.fullmatch(text)):
            continue
        found = index, Finding(category, *line.span(1), level)
        # Both cases of letters tell a line from a digest.
        if len(line[1]) >= _FULL_LINE and line[1] not in (line[1].lower(), line[1].upper()):
            yield from (found, short) if short and step < 0 else (found,)
            latest, short = index, None
        elif (latest == armour) == (step < 0) and not short and _goes_on(keys, latest, index):
            short = found


def _goes_on(keys: Sequence[str | None], one: int, other: int) -> bool:
    """The names of fields and tags have no key either."""
    return keys[other] == keys[one] and (keys[other] is not None or abs(other - one) == 1)


def _entries(texts: Sequence[str], keys: Sequence[str | None], kind: int) -> _Found:
    """The values of the nearest `data` on either side, up to the next field of the object itself."""
    for step in (-1, 1):
        nearby = range(kind + step, max(-1, min(len(texts), kind + step * 4 * _MOST_BETWEEN)), step)
        section = next(
            (at for at in nearby if keys[at] is None and texts[at] in ("data", "stringData", "apiVersion")), None
        )
        if section is None or texts[section] == "apiVersion":
            continue
        for index in range(section + 2, len(texts), 2):
            name = keys[index]
            if name is None or name != texts[index - 1] or name in ("kind", "type", "apiVersion"):
                break
            if category := secret_entry(name, texts[index], encoded=texts[section] == "data"):
                yield index, Finding(category, 0, len(texts[index]), level_of(category))
