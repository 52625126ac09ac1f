"""Captures that share their requests' parts."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from exeat.audit import CallInfo
from exeat.audit.capture import Capture, CapturedMessage, open_capture, seal, seal_sharing
from exeat.audit.record import body_hash
from exeat.errors import AuditError
from exeat.formats.recent import Recent
from exeat.state import StateDir
from exeat.store import captures, open_store, schema, trail
from exeat.store.trail_retention import drop_captures, drop_records
from tests.support.histories import in_parts, turns
from tests.support.trails import DAY, SECOND, START, entry, notary_of, sql

KEY = b"k" * 32


class Worker:
    def __init__(self, store):
        self.store, self._memory = store, Recent(1 << 24)

    def sealed(self, number, body, agent="ann"):
        call = CallInfo("http", "model", "POST", "https://a.test/", 200, body_hash(body), body_hash(b"reply"))
        made, request = entry(number, agent=agent, call=call), CapturedMessage((), in_parts(body, self._memory, agent))
        capture = Capture("POST", "https://a.test/", request, 200, CapturedMessage((), b"reply"))
        return made, seal_sharing(KEY, made.id, agent, capture)

    def record(self, number, body, agent="ann"):
        made, sealed = self.sealed(number, body, agent)
        return self.store.transact(lambda tx: trail.append(tx, tx.origin, made, sealed))


def opened(store, record):
    stored = store.read(lambda tx: captures.get(tx, record["id"]))
    if capture := stored and open_capture(KEY, record, stored):
        assert capture.response.body == b"reply"
    return capture and capture.request.body


def names(store, table="capture_contents"):
    return {bytes(name) for (name,) in store.read(lambda tx: tx.all(f"SELECT name FROM {table}"))}


def held_by(store, records):
    return {name for each in records for name in store.read(lambda tx, r=each: captures.get(tx, r["id"])).contents}


def size(store):
    query = "SELECT (SELECT SUM(size) FROM captures) + (SELECT SUM(LENGTH(content)) FROM capture_contents)"
    return store.read(lambda tx: tx.all(query))[0][0]


def test_each_message_is_stored_once_whichever_worker_has_the_turn_and_wherever_the_markers_are(store):
    workers, bodies = [Worker(store), Worker(store)], [turns(count) for count in range(2, 61, 2)]
    records = [workers[number % 2].record(number, body) for number, body in enumerate(bodies)]
    assert [opened(store, record) for record in records] == bodies
    members = len(("model", "messages", "max_tokens", "system", "the end"))
    assert sum(name.startswith(b"t") for name in names(store)) == 60 + members
    assert b"story" not in repr(store.read(lambda tx: tx.all("SELECT * FROM capture_contents"))).encode()


def test_a_capture_from_before_there_were_parts_opens_unchanged(store_url, tmp_path, monkeypatch):
    made = entry(call=CallInfo("http", "model", "POST", "https://a.test/", 200, body_hash(b"old"), body_hash(b"reply")))
    capture = Capture("POST", "https://a.test/", CapturedMessage((), b"old"), 200, CapturedMessage((), b"reply"))
    state, released = StateDir(tmp_path / "state"), {n: text for n, text in schema.migrations().items() if n <= 3}
    with monkeypatch.context() as patch:
        patch.setattr(schema, "migrations", lambda: released)
        with open_store(state, store_url) as store:
            record = store.transact(lambda tx: trail.append(tx, tx.origin, made, seal(KEY, made.id, capture)))
    with open_store(state, store_url) as store:
        assert opened(store, record) == b"old"
        assert drop_captures(notary_of(store), START, before=START + DAY, max_bytes=None) == 1


def test_agents_share_nothing(store):
    ann, bob = (Worker(store).record(0, turns(40), agent) for agent in ("ann", "bob"))
    assert held_by(store, [ann]).isdisjoint(held_by(store, [bob]))


def test_retention_leaves_exactly_the_parts_of_the_captures_that_are_left(store):
    worker, notary = Worker(store), notary_of(store)
    bodies = [turns(40), turns(42), turns(44, first=20), turns(20, word="other"), turns(46, first=20)]
    records = [worker.record(number, body) for number, body in enumerate(bodies)]
    for gone in range(1, 6):
        if gone % 2:
            assert drop_captures(notary, START, before=START + gone * SECOND, max_bytes=None) == 1
        else:
            checkpoint = notary.sign().sound().checkpoints[store.origin]
            assert drop_records(notary, checkpoint, START + DAY, before=START + gone * SECOND)
        assert [opened(store, record) for record in records] == [None] * gone + bodies[gone:]
        assert names(store) == names(store, "capture_parts") == held_by(store, records[gone:])
    assert opened(store, worker.record(9, bodies[-1])) == bodies[-1]


def test_the_bound_on_size_counts_parts_and_drops_no_more_than_it_must(store):
    worker = Worker(store)
    records = [worker.record(n, turns(30 + n % 3, word=f"story{n // 3}")) for n in range(12)]
    assert drop_captures(notary_of(store), START, before=None, max_bytes=(whole := size(store))) == 0
    assert drop_captures(notary_of(store), START, before=None, max_bytes=whole * 6 // 10) == 6
    assert size(store) <= whole * 6 // 10 and all(opened(store, record) for record in records[6:])


def test_a_write_that_is_undone_leaves_nothing_and_costs_later_captures_nothing(store):
    made, sealed = (worker := Worker(store)).sealed(0, turns(40))
    with pytest.raises(ZeroDivisionError):
        store.transact(lambda tx: (trail.append(tx, tx.origin, made, sealed), 1 / 0))
    assert names(store) == set()
    assert opened(store, worker.record(1, turns(42))) == turns(42)


@pytest.mark.parametrize("kind", [b"t", b"g"])
@pytest.mark.parametrize("damage", ["missing", "swapped", "listed otherwise"])
def test_a_changed_part_is_noticed(store, kind, damage):
    record = Worker(store).record(0, turns(40))
    stored = store.read(lambda tx: captures.get(tx, record["id"]))
    one, other, *_ = sorted(name for name in stored.contents if name.startswith(kind))
    if damage == "missing":
        sql(store, "DELETE FROM capture_contents WHERE name = ?", one)
    elif damage == "swapped":
        sql(store, "UPDATE capture_contents SET content = ? WHERE name = ?", stored.contents[other], one)
    else:
        sql(store, "UPDATE captures SET parts = ?", stored.names + one)
    with pytest.raises(AuditError, match="was changed"):
        opened(store, record)


def test_workers_and_retention_at_once_lose_and_leak_nothing(store, store_url):
    state, bodies = store.read(lambda tx: tx.state), {}

    def work(seed):
        with open_store(state, store_url) as own:
            worker, rng = Worker(own), random.Random(seed)
            for number in range(15):
                record = worker.record(number, body := turns(rng.randrange(20, 50), size=40))
                bodies[record["id"]] = record, body
                assert opened(own, record) in (body, None)
                if rng.random() < 0.4:
                    drop_captures(notary_of(own), START, before=START + min(number, 12) * SECOND, max_bytes=None)

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(work, range(3)))
    left = [(record, body) for record, body in bodies.values() if opened(store, record)]
    assert len(left) >= 9 and all(opened(store, record) == body for record, body in left)
    assert names(store) == held_by(store, [record for record, _ in left])
    drop_captures(notary_of(store), START, before=START + DAY, max_bytes=None)
    assert names(store) == names(store, "capture_parts") == set()
