"""Files that an auditor is handed. Whatever still verifies must say what the original said."""

import json

import pytest

from exeat.audit.chain import Tampered
from exeat.audit.checkpoint import parse_notes
from exeat.audit.keys import PublicKey
from exeat.audit.proofs import ConsistencyProof, read_proofs
from exeat.audit.trail_file import verify_file
from exeat.audit.verifier import Evidence
from exeat.errors import AuditError
from tests.support.fuzzing import damaged_bytes, damaged_text, damaged_value, fuzz
from tests.support.trails import AUDIT_FOLDER

VECTORS = AUDIT_FOLDER / "vectors"
KEYS = [PublicKey.parse((VECTORS / "key.txt").read_text().strip())]
NOTES = (VECTORS / "checkpoints.txt").read_text()
PROOFS = [VECTORS / "inclusion.json", VECTORS / "consistency.json"]
TRAILS = [(VECTORS / name).read_bytes() for name in ("trail.jsonl", "retained.jsonl")]


def lines_of(trail):
    return [json.loads(line) for line in trail.decode("utf-8-sig").split("\n") if line.strip()]


def records_of(trail):
    return [line for line in lines_of(trail) if "merkle" in line]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("evidence") / "file"


@fuzz(200, damaged_text, [NOTES])
def test_tampering_shows_in_any_damaged_note(sample):
    signed = {note.body for note in parse_notes(NOTES)}
    try:
        notes = [note.authenticate(KEYS) for note in parse_notes(sample)]
    except (ValueError, Tampered):
        return
    assert {note.body for note in notes} <= signed
    assert parse_notes("".join(note.note for note in notes)) == notes


@fuzz(200, damaged_value, [json.loads(path.read_text()) for path in PROOFS])
def test_tampering_shows_in_any_damaged_proof(file, sample):
    def claims(path):
        return [(proof.verify(KEYS), getattr(proof, "record", None)) for proof in read_proofs(path)]

    file.write_text(json.dumps(sample))
    try:
        proven = claims(file)
    except (AuditError, Tampered):
        return
    genuine = [claim for path in PROOFS for claim in claims(path)]
    # Damage can copy one signed note over the other, and a tree does extend itself.
    (both,) = read_proofs(VECTORS / "consistency.json")
    genuine += [(ConsistencyProof(note, [], note).verify(KEYS), None) for note in (both.old, both.checkpoint)]
    assert all(claim in genuine for claim in proven)


def check_trail(file, trail):
    file.write_bytes(trail)
    try:
        verify_file(file, Evidence(KEYS))
    except (AuditError, Tampered):
        return
    assert records_of(trail) in map(records_of, TRAILS)


@fuzz(200, damaged_bytes, TRAILS)
def test_tampering_shows_in_a_trail_with_damaged_bytes(file, sample):
    check_trail(file, sample)


@fuzz(200, damaged_value, [lines_of(trail) for trail in TRAILS])
def test_tampering_shows_in_a_trail_with_damaged_values(file, sample):
    check_trail(file, "".join(json.dumps(line) + "\n" for line in sample or ()).encode())
