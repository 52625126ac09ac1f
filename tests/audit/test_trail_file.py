"""Each verdict on a file is asked of both the package and the stand-alone verifier, which must agree."""

import ast
import dataclasses
import gzip
import json
import subprocess
import sys

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from exeat.audit.chain import Tampered
from exeat.audit.checkpoint_log import read_checkpoints
from exeat.audit.keys import read_public_keys
from exeat.audit.proofs import read_proofs
from exeat.audit.record import Cause, Continues, OriginCount
from exeat.audit.trail_file import Unanchored, checkpoint_line, verify_file
from exeat.audit.verifier import Evidence
from exeat.errors import AuditError
from exeat.state import StateDir
from exeat.store import open_store
from exeat.store.trail_retention import drop_records
from tests.support.documents import places
from tests.support.trails import (
    AUDIT_FOLDER,
    DAY,
    SECOND,
    START,
    evidence_of,
    exported,
    fill,
    hashed_form,
    notary_of,
    rebuilt,
    standalone_verifier,
)

SIZE, SIGNED, EARLIER = 13, (0, 4, 9, 13), 9
STANDALONE = standalone_verifier()
VECTORS = AUDIT_FOLDER / "vectors"
seqs = st.integers(0, SIZE - 1)


def verdict(path, evidence):
    """Either "ok", "unreadable", or the origin and seq of the first bad record."""
    try:
        verify_file(path, evidence)
        ours = "ok"
    except Tampered as fault:
        ours = (fault.origin, fault.seq, fault.line)
    except AuditError:
        ours = "unreadable"
    try:
        keys = STANDALONE.load_keys(map(str, evidence.keys))
        notes = [note for each in evidence.checkpoints for note in STANDALONE.open_notes(each.note, keys)]
        STANDALONE.verify_trail(path, keys, notes)
        theirs = "ok"
    except STANDALONE.Bad as bad:
        theirs = (bad.origin, bad.seq, bad.line)
    except STANDALONE.Unreadable:
        theirs = "unreadable"
    assert ours == theirs
    return ours if isinstance(ours, str) else ours[:2]


@dataclasses.dataclass(repr=False)
class Export:
    path: object
    evidence: Evidence
    lines: list
    earlier: list = None

    def judge(self, lines):
        self.path.write_text("".join(f"{each if isinstance(each, str) else json.dumps(each)}\n" for each in lines))
        return verdict(self.path, self.evidence)

    @property
    def records(self):
        return [json.loads(line) for line in self.lines]


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    with open_store(StateDir(folder)) as store:
        notary = notary_of(store)
        fill(store, 4, "a")
        notary.sign()
        fill(store, 5, "a")
        earlier = exported(notary)
        fill(store, 4, "a")
        lines = exported(notary)
        return Export(folder / "trail.jsonl", evidence_of(notary), lines, earlier)


def edited(record, path, value):
    record = holder = json.loads(json.dumps(record))
    for key in path[:-1]:
        holder = holder[key]
    if value is ...:
        del holder[path[-1]]
    else:
        holder[path[-1]] = value
    return record


def test_an_honest_export_verifies_and_has_the_hashes_that_other_libraries_compute(export):
    assert export.judge(export.lines) == "ok"
    assert rebuilt(export.records) == export.records


def test_tampering_shows_when_any_field_is_removed(export):
    records = export.records
    for path in places(records[5]):
        assert export.judge([*records[:5], edited(records[5], path, ...), *records[6:]]) == ("a", 5), path


def test_tampering_shows_when_a_field_that_few_records_have_is_removed(store, tmp_path):
    origins, cause = (OriginCount("email", "request", "restored", 1),), Cause("1", "Bash", (Cause("2", "Read"),))
    rare = {"marks": ("private",), "run": "3", "continues": Continues("4", "retry"), "during": "Bash(git push)"}
    fill(store, 2, "a", origins=origins, cause=cause, **rare)
    lines = exported(notary := notary_of(store))
    export = Export(tmp_path / "trail.jsonl", evidence_of(notary), lines)
    assert export.judge(lines) == "ok"
    first, second = export.records
    for name in ("origins", "cause", *rare):
        assert export.judge([first, edited(second, (name,), ...)]) == ("a", 1), name


@settings(max_examples=200)
@given(seqs, st.data(), st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | st.just({}))
def test_tampering_shows_when_any_field_is_edited(export, seq, data, value):
    records = export.records
    path = data.draw(st.sampled_from([*places(records[seq]), ("added",), ("merkle", "added")]))
    changed = edited(records[seq], path, value)
    assume(json.dumps(changed) != json.dumps(records[seq]) and (seq or path != ("seq",)))
    assert export.judge([*records[:seq], changed, *records[seq + 1 :]])[1] == seq


@settings(max_examples=200)
@given(st.integers(1, SIZE - 1), st.data(), st.sampled_from(["", *'"\\{}[],:-.0179aefEnux\x00\x7f']))
def test_tampering_shows_when_any_character_is_edited(export, seq, data, character):
    line = export.lines[seq]
    at = data.draw(st.integers(0, len(line) - 1))
    changed = line[:at] + character + line[at + 1 :]
    assume(changed.replace("\\u00E9", "\\u00e9") != line)
    assert export.judge([*export.lines[:seq], changed, *export.lines[seq + 1 :]])[1] == seq


@given(st.sets(seqs, min_size=1, max_size=SIZE - 1))
def test_tampering_shows_when_records_are_deleted(export, gone):
    assume(gone != set(range(EARLIER, SIZE)))
    assert export.judge(line for seq, line in enumerate(export.lines) if seq not in gone) == ("a", min(gone))


@given(seqs, st.integers(0, SIZE))
def test_tampering_shows_when_a_record_is_inserted(export, copied, at):
    lines = [*export.lines[:at], export.lines[copied], *export.lines[at:]]
    assert export.judge(lines) == ("a", at + 1 if at == copied else at)


@given(st.permutations(range(SIZE)), seqs)
def test_tampering_shows_when_records_are_reordered(export, order, untouched):
    order = [*range(untouched), *(seq for seq in order if seq >= untouched)]
    moved = [at for at, seq in enumerate(order) if at != seq]
    assume(moved)
    assert export.judge(export.lines[seq] for seq in order) == ("a", moved[0])


def test_tampering_shows_when_the_file_is_cut_anywhere(export):
    for size in range(1, SIZE):
        assert export.judge(export.lines[:size]) == ("ok" if size == EARLIER else ("a", size))
        with pytest.raises(Tampered, match=f"seq {size}: the tail was cut off"):
            verify_file(export.path, export.evidence, latest=True)
        assert export.judge([*export.lines[:size], export.lines[size][:-40]]) == ("a", size)


@pytest.mark.parametrize("seq", range(SIZE))
def test_tampering_shows_when_the_chain_is_rebuilt(export, seq):
    before, record, after = export.records[:seq], export.records[seq], export.records[seq + 1 :]
    forged = record | {"agent": "mallory"}
    last_good = max(size for size in SIGNED if size <= seq)
    assert export.judge(rebuilt([*before, forged, *after])) == ("a", last_good)
    assert export.judge(rebuilt([*before, forged, record, *after])) == ("a", last_good)
    assert export.judge(rebuilt([*before, *after]))[1] in {last_good, SIZE - 1}


def test_tampering_shows_when_records_or_chains_are_added_with_correct_hashes(export):
    records = export.records
    assert export.judge(rebuilt([*records, records[0]])) == ("a", SIZE)
    assert export.judge([*records, *rebuilt([records[0] | {"origin": "b"}])]) == ("b", 0)
    assert export.judge(rebuilt([record | {"origin": "b"} for record in records])) == ("a", 0)


def test_tampering_shows_when_a_key_is_written_twice(export):
    twice = export.lines[2].replace('"decision":', '"decision":"allowed","decision":')
    assert json.loads(twice) == export.records[2]
    assert export.judge([*export.lines[:2], twice, *export.lines[3:]]) == ("a", 2)


def test_an_earlier_export_still_verifies_and_says_what_it_lacks(export):
    assert export.judge(export.earlier) == "ok"
    assert verify_file(export.path, export.evidence).chains[0].later == SIZE - EARLIER
    assert export.earlier == export.lines[:EARLIER]


@pytest.mark.parametrize("style", [{}, {"sort_keys": True}, {"separators": (" , ", " : "), "ensure_ascii": False}])
def test_an_export_that_a_script_wrote_again_verifies_and_a_cut_one_does_not(export, style):
    lines = [json.dumps(record, **style) for record in export.records]
    assert [export.judge(lines[:size]) for size in (SIZE, EARLIER, 4)] == ["ok", "ok", ("a", 4)]


def test_tampering_shows_in_a_signed_export_with_the_key_alone(export):
    first = checkpoint_line(export.evidence.checkpoints[-1:])
    alone = dataclasses.replace(export, evidence=Evidence(export.evidence.keys))
    assert alone.judge([first, *export.lines]) == alone.judge([json.loads(first), *export.records]) == "ok"
    for size in range(SIZE):
        assert alone.judge([first, *export.lines[:size]]) == ("a", size)
    assert alone.judge([first, *rebuilt(record | {"agent": "x"} for record in export.records)]) == ("a", 0)
    assert alone.judge([first.replace("\\n13\\n", "\\n12\\n"), *export.lines[:12]]) == ("a", None)
    assert alone.judge(export.lines) == "unreadable"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", " \n\n"])
def test_a_resaved_file_verifies(export, encoding, newline):
    text = newline.join(json.dumps(record, ensure_ascii=encoding == "cp1252") for record in export.records)
    export.path.write_bytes(text.encode(encoding))
    assert verdict(export.path, export.evidence) == "ok"


def test_a_compressed_file_verifies_unless_it_is_cut_short(export):
    export.path.write_bytes(packed := gzip.compress("\n".join(export.lines).encode()))
    assert verify_file(export.path, export.evidence).records == SIZE
    export.path.write_bytes(packed[:-20])
    with pytest.raises(AuditError, match="damaged or cut short"):
        verify_file(export.path, export.evidence)


@pytest.mark.parametrize("content", [b"", b"\xef\xbb\xbf\r\n", b"origin,seq\n", b"\x89PNG\x00\xff", b'{"a": 1}\n'])
def test_what_is_no_trail_is_unreadable(export, content):
    export.path.write_bytes(content)
    assert verdict(export.path, export.evidence) == "unreadable"


def test_a_key_alone_proves_nothing_about_a_file(export):
    export.judge(export.lines)
    with pytest.raises(Unanchored, match="not proven"):
        verify_file(export.path, Evidence(export.evidence.keys))
    assert not verify_file(export.path, Evidence(export.evidence.keys), open_ended=True).end_proven


def test_several_origins_may_interleave_but_none_may_be_left_out(tmp_path):
    with open_store(StateDir(tmp_path)) as store:
        fill(store, 3, "a"), fill(store, 3, "b")
        lines = exported(notary := notary_of(store))
        fill(store, 1, "c")
        notary.sign()
        export = Export(tmp_path / "trail.jsonl", evidence_of(notary), lines)
    assert export.judge(lines[at] for at in (3, 0, 1, 4, 5, 2)) == "ok"
    assert export.judge(lines[:3]) == ("b", 0)


def test_after_retention_the_rest_verifies_but_no_more_may_be_dropped(tmp_path):
    with open_store(StateDir(tmp_path)) as store:
        fill(store, 10, "a")
        notary = notary_of(store)
        drop_records(notary, notary.sign().checkpoints["a"], START + DAY, before=START + 7 * SECOND)
        lines = exported(notary)
        export = Export(tmp_path / "trail.jsonl", evidence_of(notary), lines)
    assert [record["seq"] for record in export.records] == [7, 8, 9, 10]
    assert export.judge(lines) == "ok"
    assert export.judge(lines[1:]) == ("a", 7)
    assert export.judge(lines[:-1]) == ("a", 0)


@pytest.mark.parametrize(("name", "expected"), json.loads((VECTORS / "expected.json").read_text()).items())
def test_the_published_vectors_get_their_published_answers(name, expected, capsys):
    keys, notes = VECTORS / "key.txt", VECTORS / "checkpoints.txt"
    evidence = Evidence(read_public_keys([str(keys)]), read_checkpoints(notes))
    kind = ["--checkpoint", str(notes)] if name.endswith(".jsonl") else ["--proof"]
    assert STANDALONE.main([str(VECTORS / name), "--key", str(keys), *kind]) == expected["exit"]
    assert capsys.readouterr().out.startswith("TAMPERED" if expected["exit"] else "OK")
    if name.endswith(".jsonl"):
        assert verdict(VECTORS / name, evidence) == (("example", expected["seq"]) if expected["exit"] else "ok")
    elif expected["exit"]:
        with pytest.raises(Tampered):
            read_proofs(VECTORS / name)[0].verify(evidence.keys)
    else:
        assert "example" in read_proofs(VECTORS / name)[0].verify(evidence.keys)


def test_the_published_hash_input_is_that_of_the_first_record():
    record = json.loads((VECTORS / "trail.jsonl").read_text().partition("\n")[0])
    assert (VECTORS / "record-0.canonical").read_bytes() == hashed_form(record)


def test_the_stand_alone_verifier_runs_on_cryptography_alone():
    nodes = list(ast.walk(ast.parse((AUDIT_FOLDER / "verify.py").read_text(), feature_version=(3, 9))))
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert {module.partition(".")[0] for module in modules} - sys.stdlib_module_names == {"cryptography"}
    command = [sys.executable, "../verify.py", "trail.jsonl", "--key", "key.txt", "--checkpoint", "checkpoints.txt"]
    assert subprocess.run(command, cwd=VECTORS, capture_output=True, text=True).stdout.startswith("OK: 5 records")
