"""Base64 and hex runs that may hide a secret, and how to open them."""

import binascii
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from exeat.scan.detector import LONG_RUN, Detector, Span

_B64 = "[A-Za-z0-9+/_-]"
# Four base64 characters that decode to three of ASCII text. Five such groups in a row are rare in anything else.
_GROUP_END = "[AC-HQS-Xgi-nwyz0-3][ABEFIJMNQRUVYZcdghklopstwx014589][A-Za-z0-9+/_-]"
TEXT_GROUP = f"(?:[CDI-Za-f]{_GROUP_END})"
_TEXT_AS_BASE64 = f"{TEXT_GROUP}{{5}}"
# Hyperscan skips quickly to a capital or a literal. A group starts with a capital unless its first byte is past `g`,
# so only a short secret that is nearly all late lower-case letters lacks this. The literals are `pass` and `toke`.
_SIGN = f"[CDI-Z]{_GROUP_END}{TEXT_GROUP}{{2}}|cGFzc|Bhc3[MN]|wYXNz|dG9rZ|Rva2V|0b2tl"
_HAS_SIGN = re.compile(_SIGN.encode())
_TEXT_AS_HEX = "(?:[2-7][0-9A-Fa-f]){16}"
_LINES = rf"[A-Za-z0-9+/]{{40,}}{_TEXT_AS_BASE64}\r?\n(?:[A-Za-z0-9+/]{{60,}}\r?\n)*[A-Za-z0-9+/]+={{0,2}}"
_STANDARD = bytes.maketrans(b"-_", b"+/")
_NOT_TEXT = bytes(0 if byte in b"\t\r\n" or 32 <= byte < 127 else 1 for byte in range(256))

OUTLINE = rf"(?:{_B64}*{_B64}{{20}}(?:\r?\n{_B64}*)?)+=*"
"""What a stream holds back for these detectors. Their own patterns would give the automaton too many states."""


@dataclass(frozen=True, slots=True)
class Opened:
    data: bytes
    end: int
    """How much of the run was decoded."""
    skipped: int | None = None
    """For base64 on one line, how many characters were left out to align it."""

    def cover(self, run: bytes, secret_start: int) -> Span:
        """The part of the run that must go: all of it, less leading path segments that are no part of the encoding."""
        if self.skipped is None:
            return 0, self.end
        noise = self.data[:secret_start].translate(_NOT_TEXT).rfind(1) + 1
        first = self.skipped + noise // 3 * 4
        last = min(first + 8, self.skipped + secret_start // 3 * 4)
        starts = [at for at in range(first, last + 1, 4) if first and run[at - 1] in b"/_-"]
        return (starts[-1] if starts else 0), self.end


def _from_base64(run: bytes) -> bytes:
    run = run.rstrip(b"=").translate(_STANDARD)
    return binascii.a2b_base64((run[:-1] if len(run) % 4 == 1 else run) + b"==")


def _open_base64(run: bytes) -> Iterator[Opened]:
    """The run may begin with something else, such as a URL's path, so every alignment is tried."""
    for skipped in range(4) if _HAS_SIGN.search(run) else ():
        yield Opened(_from_base64(run[skipped:]), len(run), skipped)


def _open_lines(run: bytes) -> Iterator[Opened]:
    if not any(len(line) >= 60 and _HAS_SIGN.search(line) for line in run.split()):
        return
    body, _, last = run.rpartition(b"\n")
    if len(last) % 4 or (len(last) < 16 and 1 in _from_base64(last).translate(_NOT_TEXT)):
        run = body.rstrip()  # The last line is a word that follows the block.
    yield Opened(_from_base64(re.sub(rb"\s", b"", run)), len(run))


def _open_hex(run: bytes) -> Iterator[Opened]:
    for skipped in range(2):
        digits = run[skipped:]
        yield Opened(binascii.a2b_hex(digits[: len(digits) // 2 * 2]), len(run))


OPENERS: dict[Detector, Callable[[bytes], Iterator[Opened]]] = {
    Detector("base64", f"{_B64}*{_TEXT_AS_BASE64}{_B64}*={{0,2}}", _TEXT_AS_BASE64, sign=_SIGN): _open_base64,
    Detector("base64", _LINES, "[A-Za-z0-9+/]{60}", multiline=True, sign=_SIGN): _open_lines,
    Detector("hex", f"[0-9A-Fa-f]*{_TEXT_AS_HEX}[0-9A-Fa-f]*", _TEXT_AS_HEX, sign=LONG_RUN): _open_hex,
}
