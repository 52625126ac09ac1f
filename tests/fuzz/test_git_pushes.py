"""Damaged pushes, read by Exeat and by git itself."""

import contextlib
import shutil
import subprocess
import zlib

import pytest
from hypothesis import note

from exeat.apis.git import protocol
from exeat.apis.git.history import History
from exeat.apis.git.pack import Pack
from exeat.policy import Rules
from exeat.redact import Inspection
from exeat.violation import Refused
from tests.fuzz.rig import SECRET, holds_secret
from tests.support import packs
from tests.support.fuzzing import damaged_bytes, fuzz
from tests.support.packs import BLOB, OFS_DELTA, REF_DELTA, TAG, command, delta, lines

RULES = Rules.model_validate({"secret_detection": {"categories": ["github_token"]}})
TEXT = (BLOB, b"".join(b"line %d of a file\n" % number for number in range(300)))
SIZE = len(TEXT[1])
FOLDER = packs.tree(a=TEXT)
ROOT = packs.tree(src=FOLDER, b=(BLOB, b"\0binary"))
CLEAN = [TEXT, FOLDER, ROOT, packs.commit(ROOT), (TAG, b"object 1\n\nOne\n"), (BLOB, b"\0binary")]
CLEAN += [(OFS_DELTA, delta(SIZE, (0, 900), b"more\n", (900, 3000)), 0)]
CLEAN += [
    (REF_DELTA, delta(SIZE, (5, 50), b"x"), packs.id_of(*TEXT)),
    (REF_DELTA, delta(99, (0, 9), ROOT[1]), b"m" * 20),
]
TELLING = [
    (BLOB, b"key " + SECRET + b"\n"),
    (BLOB, b"\0\1" + SECRET + b"\0"),
    packs.commit(ROOT, message=SECRET.decode()),
    (OFS_DELTA, delta(SIZE, (0, 2000), b" " + SECRET[:9], SECRET[9:] + b" ", (2000, 3000)), 0),
    (REF_DELTA, delta(99, (0, 9), SECRET, (9, 9)), b"m" * 20),
]
HEADS = [
    lines(b"shallow " + b"3" * 40, command() + b"\0 report-status push-options", command("refs/tags/v1")) + lines(b"o"),
    lines(b"push-cert\0 side-band-64k", b"nonce 1\n", b"\n", command() + b"\n", b"-----BEGIN X\n", b"push-cert-end\n"),
]


def damaged_pack(rng):
    """The damage is to an object, which is then packed properly, or to the pack, whose checksum is then put right."""
    objects = [*CLEAN, *rng.sample(TELLING, rng.randint(0, 1))]
    if rng.random() < 0.3:
        return packs.sealed(damaged_bytes(rng, [packs.pack(*objects)[:-20]]))
    kind, data, *base = objects[index := rng.randrange(len(objects))]
    objects[index] = (kind, damaged_bytes(rng, [data]), *base)
    return packs.pack(*objects)


@fuzz(300, damaged_bytes, HEADS)
def test_commands_are_read_or_refused(sample):
    assert len(protocol.without_thin_packs(sample)) - len(sample) in (0, 8, 9)
    with contextlib.suppress(Refused):
        push = protocol.read_push(sample)
        assert push.refs and sample[: push.pack_start].endswith(b"0000")
        assert protocol.rejection(push, b"no", b"no")[-4:] in (b"0000", b"")


@fuzz(300)
def test_a_pack_that_passes_holds_no_secret(rng):
    note(body := damaged_pack(rng))
    search, history = Inspection(RULES, key=b"k" * 32).push_search(), History(20, 10**6)
    try:
        found = list(Pack(body, 0, 20, 10**6).objects())
    except Refused as refusal:
        assert refusal.violation.reason in ("malformed_request", "request_too_large")
        return
    for each in found:
        history.add(each)
        search.add(each)
    assert len(found) == int.from_bytes(body[8:12]) >= len(history.files) + history.unnamed
    with contextlib.suppress(Refused):
        search.decide(history)
        assert not any(holds_secret(each.data) for each in found)


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_the_objects_are_those_that_git_unpacks(tmp_path):
    subprocess.run(["git", "init", "-q", "--bare", "--template=", tmp_path], check=True)

    @fuzz(40)
    def case(rng):
        kind, data, base = rng.choice(CLEAN[6:8])
        note(body := packs.pack(TEXT, (kind, damaged_bytes(rng, [data]) if rng.random() < 0.8 else data, base)))
        unpacking = ["git", "-c", "core.fsync=none", "unpack-objects", "-q"]
        is_taken = subprocess.run(unpacking, input=body, cwd=tmp_path, capture_output=True).returncode == 0
        files = list(tmp_path.glob("objects/??/*"))
        theirs = {zlib.decompress(file.read_bytes()).partition(b"\0")[2] for file in files}
        for file in files:
            file.unlink()
        try:
            ours = {each.data for each in Pack(body, 0, 20, 10**6).objects()}
        except Refused:
            assert not is_taken
        else:
            assert not is_taken or ours == theirs

    case()
