"""Normalisation: escapes are decoded, what is invisible (terminal codes too) is dropped, and look-alikes become ASCII.

A "disguise" is one escape or one such character. `\\n` and `\\"` are not disguises: they are everywhere in source code,
so the detectors allow for them instead, which keeps such text on the fast path.
"""

import html
import unicodedata
from collections import defaultdict
from urllib.parse import unquote

from exeat.scan.deferred import regex

_INVISIBLE = (
    (0xAD, 0xAD),
    (0x300, 0x36F),
    (0x61C, 0x61C),
    (0x115F, 0x1160),
    (0x17B4, 0x17B5),
    (0x180B, 0x180F),
    (0x200B, 0x200F),
    (0x202A, 0x202E),
    (0x2060, 0x206F),
    (0x3164, 0x3164),
    (0xFE00, 0xFE0F),
    (0xFEFF, 0xFEFF),
    (0xFFA0, 0xFFA0),
    (0xE0000, 0xE01EF),
)
# Wide spaces, raised and circled forms, small and full-width forms, mathematical alphabets.
_COMPATIBLE = (
    (0xA0, 0xA0),
    (0x2000, 0x200A),
    (0x2024, 0x2024),
    (0x202F, 0x202F),
    (0x205F, 0x205F),
    (0x2460, 0x24EA),
    (0x3000, 0x3000),
    (0xFE50, 0xFE6B),
    (0xFF01, 0xFF5E),
    (0x1D400, 0x1D7FF),
)
# The zero of every script's decimal digits. Listed, since asking `unicodedata` would slow every start.
_OTHER_ZEROS = (
    0x660, 0x6F0, 0x7C0, 0x966, 0x9E6, 0xA66, 0xAE6, 0xB66, 0xBE6, 0xC66, 0xCE6, 0xD66, 0xDE6, 0xE50, 0xED0, 0xF20,
    0x1040, 0x1090, 0x17E0, 0x1810, 0x1946, 0x19D0, 0x1A80, 0x1A90, 0x1B50, 0x1BB0, 0x1C40, 0x1C50, 0xA620, 0xA8D0,
    0xA900, 0xA9D0, 0xA9F0, 0xAA50, 0xABF0, 0x104A0, 0x10D30, 0x11066, 0x110F0, 0x11136, 0x111D0, 0x112F0, 0x11450,
    0x114D0, 0x11650, 0x116C0, 0x11730, 0x118E0, 0x11950, 0x11C50, 0x11D50, 0x11DA0, 0x11F50, 0x16A60, 0x16AC0,
    0x16B50, 0x1E140, 0x1E2F0, 0x1E4F0, 0x1E950, 0x1FBF0,
)  # fmt: skip
_LOOK_ALIKES = (
    ("аеорсухіјѕԁһԛԝӏк", "aeopcyxijsdhqwlk"),
    ("АВЕКМНОРСТХУІЈЅԚԜ", "ABEKMHOPCTXYIJSQW"),
    ("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧ", "ABEZHIKMNOPTYX"),
    ("αεικνορτυχϲϳ", "aeikvoptuxcj"),
    ("ıɑɡօս", "iagou"),
    ("‐‑‒–−", "-----"),
)


def _plain_forms() -> dict[int, str]:
    table = {code: "" for first, last in _INVISIBLE for code in range(first, last + 1)}
    for first, last in _COMPATIBLE:
        for code in range(first, last + 1):
            plain = unicodedata.normalize("NFKC", chr(code))
            if len(plain) == 1 and plain.isascii():
                table[code] = plain
    table.update({zero + digit: str(digit) for zero in _OTHER_ZEROS for digit in range(10)})
    for odd, usual in _LOOK_ALIKES:
        table.update(zip(map(ord, odd), usual, strict=True))
    return table


_PLAIN = _plain_forms()

_HEX = "[0-9A-Fa-f]"
_MORE = f"%[89ABab]{_HEX}"
_ENTITIES = (
    "amp|lt|gt|quot|apos|nbsp|commat|period|colon|sol|plus|equals|lowbar|hyphen|dash|ndash|minus|num|lpar|rpar"
    "|shy|zwj|zwnj|ZeroWidthSpace"
)
_ESC = (r"\x1b", r"\\\\?(?:u001[Bb]|x1[Bb]|033|e)")
_PARAMETERS = "[0-9;:?]{0,36}"
TERMINAL_CODE = "|".join(rf"{escape}(?:\[{_PARAMETERS}[A-Za-z]|\(B)" for escape in _ESC)
"""A control sequence (ECMA-48, 5.4) such as a colour, with its escape character as it is or written out."""
_CODE_POINT = rf"(?:u{_HEX}{{4}}|x[2-7]{_HEX})"
_SURROGATES = rf"u[Dd][89ABab]{_HEX}{{2}}\\\\?u{_HEX}{{4}}"
# Every branch is bounded and starts with a literal, so Python's engine skips quickly to the next one.
_ESCAPES = (
    TERMINAL_CODE,
    f"%(?:25){{0,2}}[0-7]{_HEX}",
    f"%(?:[CDcd]{_HEX}|[Ee]{_HEX}{_MORE}|[Ff][0-4]{_MORE}{_MORE}){_MORE}",
    f"&(?:amp;)?(?:#[0-9]{{1,7}}|#[xX]{_HEX}{{1,6}}|{_ENTITIES});",
    rf"\\\\?(?:{_SURROGATES}|{_CODE_POINT}|/)",
)
LONGEST_DISGUISE = 48
_BYTE = r"\x{:02x}"


def _class_of(codes: list[int], spell: str) -> str:
    runs: list[list[int]] = []
    for code in sorted(codes):
        if runs and runs[-1][1] == code - 1:
            runs[-1][1] = code
        else:
            runs.append([code, code])
    return "[" + "".join(f"{spell.format(first)}-{spell.format(last)}" for first, last in runs) + "]"


def _utf8_branches() -> list[str]:
    endings = defaultdict(list)
    for code in _PLAIN:
        *head, last = chr(code).encode()
        endings[tuple(head)].append(last)
    # Most scripts have their digits at the same place in their block, and fewer branches compile sooner.
    middles: dict[tuple[str, str], list[int]] = defaultdict(list)
    for start, lasts in endings.items():
        lead = start[: max(1, len(start) - 1)]
        middles["".join(map(_BYTE.format, lead)), _class_of(lasts, _BYTE)].extend(start[len(lead) :])
    return [first + (_class_of(codes, _BYTE) if codes else "") + last for (first, last), codes in middles.items()]


_IN_UTF8 = "|".join(_utf8_branches())
DISGUISE_BYTES = "|".join((*_ESCAPES, _IN_UTF8))
"""Matches one disguise in UTF-8, in syntax that Python, RE2 and Hyperscan read alike."""
LONE_CHARACTER = rf"(?:^|')\\{_CODE_POINT}'[,\s]"
"""Source has whole tables of single characters in quotes, and those spell nothing."""
DISGUISE_SIGN = "|".join((*_ESCAPES[:-1], _IN_UTF8, rf"\\/|\\{_CODE_POINT}(?:[^']|'[^,\s])|[^']\\{_CODE_POINT}'"))
"""For the first pass. It matches at or just after every disguise but a `LONE_CHARACTER`."""

_ODD_CHARACTER = _class_of(list(_PLAIN), "{:c}")
DISGUISE = regex("|".join((*_ESCAPES, _ODD_CHARACTER)))
SUSPECT = regex(r"[\x1b%&\\" + _ODD_CHARACTER[1:])
"""Text without one of these holds no part of a disguise's start."""
UNFINISHED = regex(rf"(?:[%&\\][%&\\#;0-9A-Za-z]{{0,20}}|(?:{'|'.join(_ESC)})(?:\[{_PARAMETERS}|\()?)\Z")

DISGUISE_IN_BYTES = regex(f"({DISGUISE_BYTES})".encode())
_MEMO_SIZE = 20_000


def reveal(disguise: str) -> str:
    """What one disguise stands for."""
    if "[" in disguise or "(" in disguise:  # Only a terminal code has a bracket.
        return ""
    if disguise[0] == "%":
        disguise = chr(int(disguise[-2:], 16)) if disguise.count("%") == 1 else unquote(disguise)
    elif disguise[0] == "&":
        disguise = html.unescape("&" + disguise[5:] if disguise.startswith("&amp;") and disguise[5:] else disguise)
    elif disguise[0] == "\\":
        units = [chr(int(unit[1:] or "2f", 16)) for unit in disguise.split("\\") if unit]
        disguise = "".join(units).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return disguise.translate(_PLAIN)


class _Revealed(dict[bytes, bytes]):
    def __missing__(self, disguise: bytes) -> bytes:
        if len(self) > _MEMO_SIZE:
            self.clear()
        self[disguise] = plain = reveal(disguise.decode()).encode()
        return plain


_REVEALED = _Revealed()


def fold_parts(data: bytes) -> tuple[list[bytes], list[bytes]]:
    """The text in parts, as written and as folded. The parts at odd indexes are the disguises."""
    written = DISGUISE_IN_BYTES.split(data)
    folded = written.copy()
    folded[1::2] = map(_REVEALED.__getitem__, written[1::2])
    return written, folded


def fold(data: bytes) -> bytes:
    parts = DISGUISE_IN_BYTES.split(data)
    parts[1::2] = map(_REVEALED.__getitem__, parts[1::2])
    return b"".join(parts)
