"""A private key, line by line. Each line's key material is a finding, and whatever a tool put around it stays."""

import re

from exeat.scan import looks
from exeat.scan.blocks import Field, Line
from exeat.scan.deferred import regex
from exeat.scan.detector import LONG_RUN, Detector, Span
from exeat.scan.line_prefixes import Shape, shape_of, text_start

CATEGORIES = ("private_key", "ssh_private_key")
LONGEST_LINE = 600
FULL_LINE = regex(r"(?<![A-Za-z0-9+/])(?=[0-9+/]*+(?:[a-z][a-z0-9+/]*+[A-Z]|[A-Z][A-Z0-9+/]*+[a-z]))[A-Za-z0-9+/]{60}")
"""A line that has this may turn out to be part of a key."""

_WIDTHS = (64, 70, 76)
_OPENSSH_WIDTH = 70
_MOST_STRAYS = 4
"""Lines in a row that are not the key's: its headers, or another service's in a log."""
_MOST_UNDECIDED = 200

_LONG_RUN = regex(LONG_RUN)
"""About one line of a key in ten million lacks it."""

_ARMOUR = regex(r"---- ?(BEGIN|END) ([A-Z0-9 ]{3,40}?) ?----|(Private|Public)-(?:Lines|(MAC)): ")
_RUN = regex(r"(?:\\[nr])*+([A-Za-z0-9+/]++={0,2}|=[A-Za-z0-9+/]{4})")
_ENDS_THE_LINE = regex(r"""(?:\\[nr]|[^A-Za-z0-9])*+(?:\Z|END )|(?:\\[nr])+"[,}]""")
_KEY_FILE = regex(r"(?:\.key|\bid_(?:rsa|dsa|ecdsa|ed25519)|priv(?:ate)?[_-]?(?:key)?\.pem|[_-]key\.pem)[:-]")

# How the unencrypted forms begin in DER: PKCS #1 and #8, SEC 1, then encrypted PKCS #8, then OpenSSH's own.
_BEGINNING = regex(
    rb"\x30(?:\x82..|\x81.|[\x20-\x7f])(?:\x02\x01[\x00\x01]"
    rb"(?:\x02[\x41\x81\x82]|\x30.\x06[\x03\x07\x09][\x2a\x2b]|\x04[\x1c\x20\x30\x42])"
    rb"|\x30.\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x05\x0d)|openssh-key-v1\x00",
    re.DOTALL,
)
# An RSA key goes on after its public exponent, with integers of a half or all of the modulus's length. In a
# certificate or a public key, the only such integer opens a sequence.
_INTEGER = regex(
    rb"\x02\x03\x01\x00\x01\x02[\x81\x82]|(?<!\x30\x82..)(?<!\x30\x81.)(?<!\x03\x81.\x00)(?<!\x03\x82..\x00)"
    rb"\x02(?:\x81(?:[\x81\xc1]\x00[\x80-\xff]|[\x80\xc0][\x01-\x7f])"
    rb"|\x82\x01(?:[\x01\x81]\x00[\x80-\xff]|[\x00\x80][\x01-\x7f]))",
    re.DOTALL,
)


# OpenSSH has the private exponent after the public one, which in a public key follows the algorithm's name.
_OPENSSH_EXPONENTS = regex(rb"(?<!ssh-rsa)\x00\x00\x00\x03\x01\x00\x01\x00\x00[\x00-\x02]")


def begins_a_key(text: str) -> bool:
    return bool(_BEGINNING.match(looks.decoded(text[:64])))


def category_of(label: str) -> str:
    """For the words after BEGIN or END. Nothing for a certificate or a public key."""
    if "PRIVATE KEY" not in label:
        return ""
    return "ssh_private_key" if "SSH" in label else "private_key"


def category_by_content(lines: list[str]) -> str:
    """For lines of base64 with neither a first nor a last line to say what they are."""
    data = looks.decoded(
        "".join(line for line in lines if len(line) == len(lines[0]))[: 64 * _MOST_UNDECIDED].rstrip("=")
    )
    if len(lines[0]) == _OPENSSH_WIDTH and len(lines) > 1 and len(lines[1]) == _OPENSSH_WIDTH:
        return "" if data.isascii() or data.startswith((b"SSHSIG", b"\x00\x00\x00")) else "ssh_private_key"
    if data.startswith(b"openssh-key") or _OPENSSH_EXPONENTS.search(data, 7):
        return "ssh_private_key"
    if _BEGINNING.match(data):
        return "private_key"
    # Too near the start, what comes before an integer cannot be seen.
    return "private_key" if len(lines[0]) == _WIDTHS[0] and _INTEGER.search(data, 5) else ""


def _is_no_word(run: str) -> bool:
    return run.endswith("=") or looks.is_drawn(run)


class KeyLines:
    patient = False
    nests = False

    def __init__(self, shape: Shape, category: str | None, mark: str = "") -> None:
        """`category` is None while it is not known what the lines are, and empty if they are no secret.

        `mark` is a prefix that base64 could have too.
        """
        self._shape, self._category, self._mark = shape, category, mark
        self._strays, self._had_lines = 0, False
        self._lines: list[Field] = []
        """While the category is not known."""
        self._short: list[Field] = []
        """A last line that could be a word, until END follows. PGP has its checksum there too."""

    @property
    def undecided(self) -> Line | None:
        waiting = self._lines or self._short
        return waiting[0].line if waiting else None

    def read(self, line: Line, fields: list[Field]) -> bool:
        text = line.text
        armour = _ARMOUR.search(text)
        if armour and armour[1] != "END" and not armour[4]:
            self.close(fields)
            return False
        start, indent = text_start(text, self._shape)
        runs = [run.span(1) for run in _RUN.finditer(text, start - indent, armour.start() if armour else len(text))]
        runs = [run for run in runs if text[slice(*run)].strip("+/")]
        full = [self._unmarked(text, *run) for run in runs if self._is_full(text, *run)]
        # In a JSON log, the line ends where its line break is written out.
        endings = [run for run in runs if text.startswith(("\\n", "\\r"), run[1])] or runs
        last = next((run for run in reversed(endings) if _ENDS_THE_LINE.match(text, run[1])), None)
        if full:
            self._short, self._had_lines = [], True
            self._take([Field(line, *run) for run in full], fields)
        if last and not self._is_full(text, *last) and (last := self._unmarked(text, *last))[1] - last[0] > 1:
            is_sure = _is_no_word(text[slice(*last)]) and (bool(full) or not text[start : last[0]].strip("\"' "))
            if is_sure:
                self._take([Field(line, *last)], fields)
            elif ((last[1] - last[0]) % 2 == 0 or text[last[0]] == "=") and not (
                armour and text[slice(*last)].isdigit()
            ):
                self._short = [*self._short[-1:], Field(line, *last)]
        elif not armour:
            self._short = []
        if armour:
            if self._category is None:
                self._category = category_of(armour[2] or "SSH PRIVATE KEY")
            self._take(self._lines + self._short if self._had_lines else [], fields)
            return False
        self._strays = 0 if full else self._strays + 1
        if self._strays > (_MOST_STRAYS if self._category else 2 if last else 0):
            self.close(fields)
            return False
        return True

    def close(self, fields: list[Field]) -> None:
        if self._category is None and self._lines:
            self._category = category_by_content([each.line.text[each.start : each.end] for each in self._lines])
            self._take(self._lines, fields)

    def _take(self, found: list[Field], fields: list[Field]) -> None:
        if self._category is None:
            self._lines += found
            del self._lines[:-_MOST_UNDECIDED]
        elif self._category:
            fields += (each._replace(category=self._category) for each in found)

    def _is_full(self, text: str, start: int, end: int) -> bool:
        """Both cases of letters tell a line from a digest, and a dot after it gives away a path."""
        run = text[start:end]
        return len(run) >= 40 and run not in (run.lower(), run.upper()) and not re.match(r"[.-]\w", text[end : end + 2])

    def _unmarked(self, text: str, start: int, end: int) -> Span:
        """Leaves out a diff's `+` or a comment's `//`, which the width of a full line gives away."""
        if end - start in _WIDTHS:
            self._mark = ""
        for mark in ("+", "//") if not self._mark else ():
            if text.startswith(mark, start) and end - start - len(mark) in _WIDTHS:
                self._mark = mark
        return (start + len(self._mark) if text.startswith(self._mark, start) else start), end


def open_key(line: Line, fields: list[Field]) -> KeyLines | None:
    text = line.text
    armours = list(_ARMOUR.finditer(text))
    if armours and (armours[-1][1] == "END" or armours[-1][4]):
        return None
    if armours:
        armour = armours[-1]
        category = category_of(armour[2] or f"SSH {armour[3].upper()} KEY")
        lead = text[: armour.start()].rstrip("-")
        return KeyLines(shape_of(text), category, next((mark for mark in ("+", "//") if lead.endswith(mark)), ""))
    if len(line.raw) > LONGEST_LINE or not (full := FULL_LINE.search(text)):
        return None
    shape = shape_of(text)
    start = text_start(text, shape)[0]
    run = _RUN.match(text, full.start())
    if not run or not any(len(run[1]) - len(mark) in _WIDTHS and run[1].startswith(mark) for mark in ("", "+", "//")):
        return None
    if not _LONG_RUN.search(f"{run[1]} ") or not looks.is_drawn(run[1]):
        return None
    is_alone = not text[start : full.start()].strip("\"' ") and _ENDS_THE_LINE.match(text, run.end())
    block = KeyLines(shape, "private_key" if is_alone and _KEY_FILE.search(text, 0, start) else None)
    return block if block.read(line, fields) else None


_FIRST_LINE = "---- ?BEGIN [A-Z]|-Lines: "
_OPENS = f"{_FIRST_LINE}|[A-Za-z0-9+/]{{62}}"
OPENING = Detector(CATEGORIES, _OPENS, _OPENS, sign=(_FIRST_LINE, LONG_RUN))
