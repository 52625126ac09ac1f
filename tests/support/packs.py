"""Pushes and packs built by hand, for what git itself would not send."""

import hashlib
import zlib

COMMIT, TREE, BLOB, TAG, OFS_DELTA, REF_DELTA = 1, 2, 3, 4, 6, 7
OLD, NEW = "1" * 40, "2" * 40


def lines(*each):
    return b"".join(b"%04x%s" % (len(line) + 4, line) for line in each) + b"0000"


def command(name="refs/heads/agent/work", old=OLD, new=NEW):
    return f"{old} {new} {name}".encode()


def push(*objects, refs=("refs/heads/agent/work",), options=(), capabilities="report-status side-band-64k"):
    options = [option.encode() for option in options]
    first, *rest = map(command, refs)
    head = lines(b"%s\0 %s%s" % (first, capabilities.encode(), b" push-options" * bool(options)), *rest)
    return head + (lines(*options) if options else b"") + pack(*objects)


def number(value):
    return bytes([value & 127 | 128]) + number(value >> 7) if value > 127 else bytes([value])


def pack(*objects):
    """Each is a type and its data. A delta also has its base: an id, or the position of an earlier one."""
    body, offsets = b"PACK\0\0\0\2" + len(objects).to_bytes(4), []
    for kind, data, *base in objects:
        offsets.append(len(body))
        body += number(len(data) >> 4 << 7 | kind << 4 | len(data) & 15)
        body += _distance(offsets[-1] - offsets[base[0]]) if kind == OFS_DELTA else b"".join(base)
        body += zlib.compress(data, 1)
    return sealed(body)


def sealed(body):
    return body + hashlib.sha1(body).digest()


def _distance(value):
    data = bytes([value & 127])
    while value := value >> 7:
        value -= 1
        data = bytes([value & 127 | 128]) + data
    return data


def delta(base_size, *parts):
    """Each part is bytes to insert, or the start and length of a copy."""
    size, data = 0, b""
    for part in parts:
        if isinstance(part, bytes):
            pieces = [part[at : at + 127] for at in range(0, len(part), 127)]
            size, data = size + len(part), data + b"".join(bytes([len(piece)]) + piece for piece in pieces)
        else:
            size, data = size + part[1], data + b"\xff" + part[0].to_bytes(4, "little") + part[1].to_bytes(3, "little")
    return number(base_size) + number(size) + data


def id_of(kind, data):
    return hashlib.sha1(b"%s %d\0%s" % ((b"commit", b"tree", b"blob", b"tag")[kind - 1], len(data), data)).digest()


def tree(**entries):
    """Of objects, by name."""
    modes = {TREE: b"40000", BLOB: b"100644"}
    return TREE, b"".join(
        b"%s %s\0%s" % (modes[each[0]], name.encode(), id_of(*each)) for name, each in entries.items()
    )


def commit(root, *parents, message="Change"):
    links = [f"tree {id_of(*root).hex()}", *(f"parent {id_of(*parent).hex()}" for parent in parents)]
    people = [f"{role} Test <test@shop.example.net> 1700000000 +0000" for role in ("author", "committer")]
    return COMMIT, "\n".join([*links, *people, "", message, ""]).encode()
