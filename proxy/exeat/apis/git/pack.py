"""The objects in a pack, one at a time, within bounds on how far it may expand.

A thin pack has deltas on objects that only the server holds. Those are given with line ends for what they copy.
"""

import hashlib
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from exeat.apis.git.protocol import malformed
from exeat.violation import Reason, Refused, Violation

RULE = "rules.inspection.max_request_bytes"
"""Each bound is a multiple of it. One object may be as large as a request."""
MOST_INFLATED = 8
MOST_RESOLVED = 64
"""With its deltas applied, which in a long history is every version of every file."""
MOST_HELD = 2
"""The bases that wait for their deltas."""
MOST_OBJECTS = 1 / 128
MOST_INSTRUCTIONS = 1 / 4
"""In all of its deltas."""

_HEADER = 12
_LONGEST_NUMBER = 10
_MOST_CHANGES = 1000
_LISTED_BYTES = 256
"""About what it takes to list one object."""
_OFS_DELTA, _REF_DELTA = 6, 7


class Type(IntEnum):
    COMMIT = 1
    TREE = 2
    BLOB = 3
    TAG = 4


class GitObject(NamedTuple):
    offset: int
    """Where it stands in the pack, which tells it from the others."""
    type: Type | None
    """Unknown, like its id, if it is built on an object that the pack lacks."""
    id: bytes | None
    data: bytes
    base: int | None = None
    """The offset of the object that it changes, which was given earlier."""
    changes: tuple[tuple[int, int], ...] = ()
    """Where it differs from that: each stretch that was inserted, and each place where two copies meet."""
    missing: bytes | None = None
    """The id of the object that the pack lacks."""


@dataclass(slots=True)
class _Entry:
    offset: int
    kind: int
    base: int | bytes | None
    """An offset or an id."""
    weight: int = 1
    """How many objects are built on it, with itself."""
    deltas: list["_Entry"] = field(default_factory=list)


class Pack:
    """Making one checks the pack's form and its stated sizes. Both that and `objects` raise `Refused`."""

    def __init__(self, body: bytes, start: int, id_bytes: int, limit: int) -> None:
        self._body, self._limit, self._id_bytes = body, limit, id_bytes
        self._hash = hashlib.sha1 if id_bytes == 20 else hashlib.sha256
        self._entries: dict[int, _Entry] = {}
        self._waiting: dict[bytes, list[_Entry]] = {}
        self._resolved = self._instructions = self._peak = 0
        if start < len(body):
            self._index(start)

    @property
    def memory(self) -> int:
        """About how many bytes it takes to go through the objects."""
        return self._peak + _LISTED_BYTES * len(self._entries)

    def _index(self, start: int) -> None:
        body, inflated = self._body, 0
        if body[start : start + 8] not in (b"PACK\0\0\0\2", b"PACK\0\0\0\3"):
            raise malformed("what follows its commands is not a pack")
        count, at = int.from_bytes(body[start + 8 : start + _HEADER]), start + _HEADER
        if count > (most := int(MOST_OBJECTS * self._limit)):
            raise too_large(f"the pack has over {most:,} objects")
        for _ in range(count):
            size = self._bounded(_stated_size(body, at))
            if (inflated := inflated + size) > MOST_INFLATED * self._limit:
                raise too_large(f"the pack expands to over {MOST_INFLATED * self._limit:,} bytes")
            kind, base, data, end = self._unpack(at)
            self._entries[at] = entry = _Entry(at, kind, at - base if isinstance(base, int) else base)
            if isinstance(entry.base, bytes):
                self._waiting.setdefault(entry.base, []).append(entry)
            elif entry.base is not None:
                if entry.base == at or entry.base not in self._entries:
                    raise malformed("a delta in its pack points at no object")
                self._entries[entry.base].deltas.append(entry)
            built = _delta_sizes(data)[1] if kind == _OFS_DELTA else 0
            # An object is in memory with the parts that it is joined from, and a delta's result with its base too.
            self._peak, at = max(self._peak, 2 * size, 3 * min(built, self._limit)), end
        if body[at : at + self._id_bytes + 1] != self._hash(memoryview(body)[start:at]).digest():
            raise malformed("its pack does not end with its checksum")
        for entry in reversed(self._entries.values()):
            entry.weight += sum(delta.weight for delta in entry.deltas)

    def _unpack(self, at: int) -> tuple[int, int | bytes | None, bytes, int]:
        from dulwich.pack import unpack_object_at

        try:
            unpacked, end = unpack_object_at(self._body, at, self._hash)
        except Exception as error:
            cause = "is cut short, or is not the size that it states" if isinstance(error, zlib.error) else "is broken"
            raise malformed(f"an object in its pack {cause}") from None
        return unpacked.pack_type_num, unpacked.delta_base, b"".join(unpacked.decomp_chunks), end

    def _bounded(self, size: int) -> int:
        if size > self._limit:
            raise too_large(f"a file in the pack is over {self._limit:,} bytes")
        return size

    def objects(self) -> Iterator[GitObject]:
        """Each of them once, and a delta after its base. It can be called only once."""
        for entry in self._entries.values():
            if entry.base is None:
                kind, data = Type(entry.kind), self._unpack(entry.offset)[2]
                yield from self._family(entry, GitObject(entry.offset, kind, self._id_of(kind, data), data))
        for missing, entries in list(self._waiting.items()):
            for entry in entries:
                yield from self._family(entry, self._applied(entry, None)._replace(missing=missing))

    def _family(self, entry: _Entry, found: GitObject) -> Iterator[GitObject]:
        """Depth first and the largest branch last, so that few bases are held at a time."""
        bases: list[tuple[GitObject, list[_Entry]]] = []
        held = 0
        while True:
            yield found
            if deltas := entry.deltas + self._waiting.pop(found.id or b"", []):
                bases.append((found, sorted(deltas, key=lambda delta: -delta.weight)))
                if (held := held + len(found.data)) > MOST_HELD * self._limit:
                    raise too_large(f"the pack's deltas need over {MOST_HELD * self._limit:,} bytes of memory")
            if not bases:
                return
            base, deltas = bases[-1]
            entry = deltas.pop()
            if not deltas:
                held -= len(bases.pop()[0].data)
            found = self._applied(entry, base)

    def _applied(self, entry: _Entry, base: GitObject | None) -> GitObject:
        delta = self._unpack(entry.offset)[2]
        base_size, size, at = _delta_sizes(delta)
        if base and base_size != len(base.data):
            raise malformed("a delta in its pack does not fit its base")
        # Where nothing counts on its offsets, a small change to a huge file on the server stays small.
        if is_full_size := bool(base or entry.deltas):
            self._resolved += self._bounded(size)
            if self._resolved > MOST_RESOLVED * self._limit:
                raise too_large(f"the pack's deltas expand to over {MOST_RESOLVED * self._limit:,} bytes")
        source, data, stated = memoryview(base.data if base else b""), bytearray(), 0
        changes: list[tuple[int, int]] = []
        most = int(MOST_INSTRUCTIONS * self._limit)
        for inserted, start, length in _instructions(delta, at):
            self._instructions += 1
            if self._instructions > most:
                raise too_large(f"the pack's deltas have over {most:,} parts")
            if (stated := stated + length) > size or (not inserted and start + length > base_size):
                raise malformed("a delta in its pack does not fit its base")
            joins = changes and (changes[-1][1] == len(data) or len(changes) > _MOST_CHANGES)
            begins = changes.pop()[0] if joins else len(data)
            changes.append((begins, len(data) + len(inserted)))
            data += inserted or (source[start : start + length] if base else b"\n" * (length if is_full_size else 2))
        if stated != size:
            raise malformed("a delta in its pack is not the size that it states")
        if base is None:
            return GitObject(entry.offset, None, None, bytes(data))
        changes.append((len(data), len(data)))
        whole = bytes(data)
        made = self._id_of(base.type, whole) if base.type else None
        return GitObject(entry.offset, base.type, made, whole, base.offset, tuple(changes), base.missing)

    def _id_of(self, kind: Type, data: bytes) -> bytes:
        digest = self._hash(b"%s %d\0" % (kind.name.lower().encode(), len(data)))
        digest.update(data)
        return digest.digest()


def too_large(what: str) -> Refused:
    message = f"{what}, which is more than is searched; push fewer commits at a time, or raise {RULE}"
    return Refused(Violation(Reason.REQUEST_TOO_LARGE, RULE, message))


def _number(data: bytes, at: int) -> tuple[int, int]:
    """Seven bits to a byte, the lowest first. Also gives where it ends."""
    value = 0
    for index, byte in enumerate(data[at : at + _LONGEST_NUMBER]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
    raise malformed("a size in its pack is cut short, or too long")


def _stated_size(body: bytes, at: int) -> int:
    """Read before dulwich sees the object, since that inflates whatever size is stated."""
    value, end = _number(body, at)
    if (kind := value >> 4 & 7) not in (*Type, _OFS_DELTA, _REF_DELTA):
        raise malformed("an object in its pack is of no known type")
    if kind == _OFS_DELTA:
        _number(body, end)
    return value >> 7 << 4 | value & 15


def _delta_sizes(delta: bytes) -> tuple[int, int, int]:
    """That of its base and that of its result, and where its instructions start."""
    base, at = _number(delta, 0)
    return base, *_number(delta, at)


def _instructions(delta: bytes, at: int) -> Iterator[tuple[bytes, int, int]]:
    """The bytes to insert, or else where to copy from; and the length."""
    try:
        while at < len(delta):
            code, at = delta[at], at + 1
            if code < 0x80:
                if not 0 < code <= len(delta) - at:
                    raise IndexError
                yield delta[at : at + code], 0, code
                at += code
                continue
            value = 0
            for bit in range(7):
                if code >> bit & 1:
                    value, at = value | delta[at] << 8 * bit, at + 1
            yield b"", value & 0xFFFFFFFF, value >> 32 or 0x10000
    except IndexError:
        raise malformed("a delta in its pack is broken") from None
