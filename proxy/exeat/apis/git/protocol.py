"""The lines around a pack: a push's commands, a server's capabilities, and refusals that git prints.

A push has the same form in every version of the protocol. Whatever servers could read in two ways is refused.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile
from typing import Any, Literal, NamedTuple

from exeat.formats import limits
from exeat.http_messages import HttpRequest
from exeat.policy.routes import path_readings
from exeat.violation import Refused

type Service = Literal["read", "fetch", "push", "other"]

FLUSH = b"0000"
"""By itself, it is the probe with which git tries its login before a large push."""
PUSH_RESULT = "application/x-git-receive-pack-result"
FETCH_RESULT = "application/x-git-upload-pack-result"
PUSH_ADVERTISEMENT = "application/x-git-receive-pack-advertisement"
MAX_LINES = 100_000
RULE = "exeat.git"

_LONGEST_PACKET = 65520
_LONGEST_IN_BAND = 995
"""What fits a packet of the older `side-band`."""
_LENGTH = re.compile(rb"[0-9a-fA-F]{4}")
_ID = rb"([0-9a-fA-F]{64}|[0-9a-fA-F]{40})"
_COMMAND = re.compile(_ID + rb" " + _ID + rb" ([^\x00-\x20\x7f]++)")
_SHALLOW = re.compile(rb"shallow " + _ID + rb"\n?")


class Ref(NamedTuple):
    name: str
    old: str
    new: str

    @property
    def is_created(self) -> bool:
        return not self.old.strip("0")

    @property
    def is_deleted(self) -> bool:
        return not self.new.strip("0")


@dataclass(frozen=True, slots=True)
class Push:
    refs: tuple[Ref, ...]
    options: tuple[str, ...] = ()
    capabilities: frozenset[bytes] = frozenset()
    remarks: bytes = b""
    """The rest of its text: what the client says of itself, and a signed push's certificate."""
    pack_start: int = 0

    @property
    def id_bytes(self) -> int:
        return len(self.refs[0].new) // 2

    @property
    def arguments(self) -> dict[str, Any]:
        refs = [{"name": ref.name, "old": ref.old, "new": ref.new, "deleted": ref.is_deleted} for ref in self.refs]
        return {"refs": refs, "options": list(self.options)}


def service_of(request: HttpRequest) -> Service:
    """A body is a push if any reading of the path says so, and a fetch only if all of them do."""
    if request.method in ("GET", "HEAD") and not request.body:
        return "read"
    ends = {"".join(reading.segments[-1:]).lower() for reading in path_readings(request.target)}
    if "git-receive-pack" in ends:
        return "push"
    return "fetch" if request.method == "POST" and ends == {"git-upload-pack"} else "other"


def malformed(what: str) -> Refused:
    return limits.malformed("git", f"the push cannot be read: {what}")


def text_of(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


class _Packets:
    def __init__(self, data: bytes) -> None:
        self._data, self.at, self._count = data, 0, 0

    def until_flush(self) -> Iterator[bytes]:
        data = self._data
        while (length := data[self.at : self.at + 4]) != FLUSH:
            size = int(length, 16) if _LENGTH.fullmatch(length) else 0
            if not 4 <= size <= min(_LONGEST_PACKET, len(data) - self.at):
                raise malformed("its lines are cut short, or are not in git's format")
            if (count := self._count + 1) > MAX_LINES:
                raise limits.too_large("git", f"the push has over {MAX_LINES:,} refs and options")
            self.at, self._count = self.at + size, count
            yield data[self.at - size + 4 : self.at]
        self.at += 4


def read_push(body: bytes) -> Push:
    packets = _Packets(body)
    lines = list(dropwhile(_SHALLOW.fullmatch, packets.until_flush()))
    if not lines:
        raise malformed("it names no ref")
    lines[0], _, remarks = lines[0].partition(b"\0")
    capabilities = frozenset(remarks.split())
    if lines[0] == b"push-cert":
        if lines.pop() != b"push-cert-end\n":
            raise malformed("its certificate has no end")
        certificate = b"".join(lines[1:])
        lines, remarks = _certified(certificate), remarks + b"\n" + certificate
    refs = tuple(_ref(line.removesuffix(b"\n")) for line in lines)
    width = 64 if b"object-format=sha256" in capabilities else 40
    if any(len(ref.old) != width or len(ref.new) != width for ref in refs):
        raise malformed("its ids do not fit its object format")
    options = packets.until_flush() if b"push-options" in capabilities else ()
    texts = tuple(text_of(option.removesuffix(b"\n")) for option in options)
    return Push(refs, texts, capabilities, remarks, packets.at)


def _certified(certificate: bytes) -> list[bytes]:
    """The commands, which stand between the header and the signature."""
    commands, _, signature = certificate.partition(b"\n\n")[2].partition(b"\n-----BEGIN ")
    # git takes the last such line for the start of the signature, and all before it for commands.
    if b"\0" in certificate or b"\n-----BEGIN " in signature or b"push-cert-end" in certificate:
        raise malformed("its certificate can be read in two ways")
    return commands.removesuffix(b"\n").split(b"\n")


def _ref(line: bytes) -> Ref:
    if (match := _COMMAND.fullmatch(line)) is None or b".." in match[3]:
        raise malformed("a command is not two ids and the name of a ref")
    return Ref(text_of(match[3]), match[1].decode().lower(), match[2].decode().lower())


def without_thin_packs(advertisement: bytes) -> bytes:
    """With the capability `no-thin`, at which git sends changed files and folders whole. Anything else stays."""
    packets = _Packets(advertisement)
    try:
        for _ in range(2):  # The name of the service comes first, in a section of its own.
            for line in packets.until_flush():
                if b"\0" in line:
                    start, offered = packets.at - len(line) - 4, line.removesuffix(b"\n") + b" no-thin\n"
                    return advertisement[:start] + packet(offered) + advertisement[packets.at :]
    except Refused:
        pass
    return advertisement


# Refusals. git shows the body of an error status only for its first GET, so these go with the status 200.


def packet(data: bytes) -> bytes:
    data = data[: _LONGEST_PACKET - 4]
    return b"%04x%s" % (len(data) + 4, data)


def error(message: bytes) -> bytes:
    """git prints it as `fatal: remote error: MESSAGE`."""
    return packet(b"ERR " + message + b"\n")


def rejection(push: Push | None, message: bytes, brief: bytes) -> bytes:
    """Rejects every ref, as a server's hook would. A push that was not read is taken to be from git itself."""
    if push is None:
        return _in_band(2, message + b"\n") + _in_band(3, brief + b"\n") + FLUSH
    has_bands = not push.capabilities.isdisjoint((b"side-band-64k", b"side-band"))
    report = b""
    if not push.capabilities.isdisjoint((b"report-status", b"report-status-v2")):
        names = (ref.name.encode("utf-8", "surrogateescape") for ref in push.refs)
        # Without a side band, each ref's own line is the only place for the message.
        lines = (packet(b"ng %s %s\n" % (name, brief if has_bands else message)) for name in names)
        report = packet(b"unpack ok\n") + b"".join(lines) + FLUSH
    if not has_bands:
        return report
    return _in_band(2, message + b"\n") + (_in_band(1, report) or _in_band(3, brief + b"\n")) + FLUSH


def _in_band(band: int, data: bytes) -> bytes:
    starts = range(0, len(data), _LONGEST_IN_BAND)
    return b"".join(packet(bytes([band]) + data[start : start + _LONGEST_IN_BAND]) for start in starts)
