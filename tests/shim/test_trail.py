import datetime
import json

import pytest

import exeat
from tests.support.doors import command
from tests.support.trails import SECOND, START, fill, notary_of, sql

THIRD = datetime.datetime.fromtimestamp(START // SECOND + 2, datetime.UTC)


@pytest.fixture
def trail(state, store):
    fill(store, 9)
    notary_of(store).sign().sound()
    fill(store, 3, conversation="late")
    return exeat.Trail(state.path)


@pytest.mark.parametrize(
    ("filters", "count"),
    [
        ({}, 12),
        ({"agent": "bob", "tool": "tool1"}, 3),
        ({"decision": "blocked"}, 4),
        ({"agent": "."}, 0),
        ({"reason": exeat.Reason.TOOL_DENIED, "conversation": "late"}, 1),
        ({"since": THIRD}, 10),
        ({"until": THIRD.isoformat()}, 2),
        ({"since": THIRD.date()}, 12),
        ({"since": "1s"}, 0),
    ],
)
def test_it_gives_what_export_prints(trail, state, filters, count):
    flags = [word for name, value in filters.items() for word in (f"--{name}", value)]
    printed = command("audit", "export", "--unverified", "--state", state.path, *flags).stdout
    assert list(trail.records(**filters)) == list(map(json.loads, printed.splitlines()))
    assert trail.count(**filters) == len(printed.splitlines()) == count


@pytest.mark.parametrize(
    ("filters", "cause"),
    [
        ({"tool_name": "a"}, "no filter 'tool_name'"),
        ({"decision": "block"}, "did you mean 'blocked'"),
        ({"reason": "tool"}, "no reason 'tool'"),
        ({"since": "yesterday"}, "since= takes"),
        ({"agent": 7}, "agent= takes a string"),
    ],
)
def test_a_bad_filter_is_named_at_once(trail, filters, cause):
    with pytest.raises(exeat.SetupError, match=cause):
        trail.records(**filters)


def test_a_record_is_found_by_the_start_of_its_id(trail):
    first = next(trail.records())
    assert trail.get(first["id"][:13]) == first
    with pytest.raises(exeat.AuditError, match="no record"):
        trail.get("z")


def test_verification_names_the_first_bad_record(trail, store):
    assert trail.verify() == exeat.Verification(True, records=12, signed=9)
    sql(store, "UPDATE trail_records SET record = replace(record, 'tool0', 'tool9') WHERE seq = 4")
    found = trail.verify()
    assert not found and (found.origin, found.seq) == (store.origin, 4) and "seq 4" in found.problem


def test_an_export_verifies_with_the_key_alone(trail, state, tmp_path):
    export, key = tmp_path / "trail.jsonl", state.keys / "audit.pub"
    assert command("audit", "export", "--state", state.path, "--output", export).exit_code == 0
    assert exeat.Trail().verify(export, keys=key).signed == 12
    export.write_text("".join(export.read_text().splitlines(keepends=True)[:-1]))
    assert not exeat.Trail().verify(export, keys=key)


def test_a_store_that_is_gone_does_not_verify(trail, state, store):
    store.close()
    state.database.unlink()
    assert "missing" in trail.verify().problem


def test_it_writes_nothing(trail, state, store, tmp_path):
    def files():
        return {path: path.read_bytes() for path in state.path.rglob("*") if path.is_file() and path.stat().st_size}

    store.close()
    before = files()
    assert trail.verify() and list(trail.records())
    assert {path: data for path, data in files().items() if not path.name.endswith("-shm")} == before
    with pytest.raises(exeat.AuditError, match="no store"):
        exeat.Trail(tmp_path / "typo").records()
    assert not (tmp_path / "typo").exists()
