"""The pure parts of the benchmarks: their checks must be able to fail, and their sums must be right."""

import json

import pytest

from bench import _content, _stored, soak
from bench._conversation import Conversation, check_received
from bench._load import in_turns, median_ratio, read_summary, require_metered
from bench._mixed import Traffic
from bench._processes import MIB, Invalid
from bench._streams import Stream
from exeat.store import grants, marks, trail
from tests.support import providers
from tests.support.trails import START, entry, sql


@pytest.mark.parametrize("size", [2000, 100_000])
def test_requests_have_the_stated_size_and_differ_by_seed(size):
    bodies = [_content.request(size, seed) for seed in range(16)]
    assert len(set(bodies)) == 16 and bodies[0] == _content.request(size, 0)
    assert all(0.95 < len(body) / size < 1.1 and json.loads(body)["messages"][-1]["role"] == "user" for body in bodies)


def test_the_conversation_has_the_stated_size_and_its_check_can_fail():
    conversation = Conversation(0, 200)
    last = conversation.request(200)
    assert 840_000 < len(last) < 930_000 and last.count(b'"cache_control"') == 4
    check_received(last, conversation, redacts=False)
    for body, fault in ((last, "reached the provider"), (conversation.request(199), "shorter")):
        with pytest.raises(Invalid, match=fault):
            check_received(body, conversation, redacts=True)


def test_ratios_pair_neighbouring_turns_and_the_order_alternates():
    assert median_ratio([1, 20, 3], [2, 10, 30]) == 0.5
    assert list(in_turns("ab", 2)) == [(0, "a"), (0, "b"), (1, "b"), (1, "a")]


def test_a_summary_gives_every_status_and_no_errors_as_statuses():
    statuses = "Status code distribution:\n  [200]\t7 responses\n  [429]\t2 responses\n"
    errors = "Error distribution:\n  [1]\tPost: EOF\n"
    assert read_summary(f"  Total data:\t900 bytes\n{statuses}{errors}") == ({200: 7, 429: 2}, 900)
    assert read_summary(errors) == ({}, 0)


def metered(outcome="completed", status=200, uninspected=(), result_hash="h", **cost):
    call = {"tool": "chat", "status": status, "uninspected": uninspected, "result_hash": result_hash}
    usage = {"usd": "0.0035", "estimated": False, "input_tokens": 1000, "output_tokens": 100}
    return {"outcome": outcome, "call": call, "cost": usage | cost}


@pytest.mark.parametrize(
    "records",
    [
        [],
        [metered(), metered()],
        [metered("refused")],
        [metered(status=502)],
        [metered(usd="0")],
        [metered(estimated=True)],
        [metered(output_tokens=0)],
        [metered(uninspected=["response"])],
        [metered(result_hash="other")],
    ],
)
def test_only_a_metered_call_counts_as_work(records):
    require_metered([metered()], 1, {"h": 1})
    with pytest.raises(Invalid):
        require_metered(records, 1, {"h": 1})


def test_delay_is_counted_by_when_a_tokens_last_character_arrives():
    _, first, second, *_ = providers.stream("chat", ["on", "e two three"])
    stream = Stream(["one", " two", " three"], [1, 2, 3], [(1.1, first), (2.5, second[:9]), (3.5, second[9:])])
    assert (stream.delays(), stream.events_behind()) == ([2.5, 1.5, 0.5], [2, 1, 0])
    with pytest.raises(Invalid, match="text changed"):
        Stream(["one"], [1], [(1.1, first)]).arrivals()


@pytest.mark.parametrize(
    ("recorded", "killed", "breach"),
    [
        ({"allowed.0": ["completed"], "allowed.1": ["completed"]}, False, None),
        ({"allowed.0": ["interrupted"]}, True, None),
        ({"allowed.0": ["completed"]}, False, "have no record"),
        ({"allowed.1": ["interrupted"]}, True, "have no record"),
        ({"allowed.0": ["completed", "interrupted"]}, True, "have several records"),
        ({"allowed.0": ["completed"], "allowed.2": ["completed"]}, True, "never made"),
        ({"allowed.0": ["completed"], "allowed.1": ["failed"]}, False, "wrong outcome"),
    ],
)
def test_the_soak_finds_each_kind_of_breach(recorded, killed, breach):
    traffic = Traffic(0)
    traffic.sent, traffic.upstream_saw = {"allowed.0", "allowed.1"}, ["allowed.0"]
    records = [{"call": {"url": f"/?call={name}"}, "outcome": each} for name in recorded for each in recorded[name]]
    assert [breach in line for line in traffic.breaches(records, killed=killed)] == ([True] if breach else [])


@pytest.mark.parametrize(
    ("damage", "breach"),
    [
        ("DELETE FROM marks", "marks are recorded and were lost"),
        ("UPDATE marks SET label = 'untrusted'", "marks are in no record"),
        ("UPDATE marks SET record_id = 'other'", "marks name no call"),
        ("DELETE FROM grants", "grants are recorded and were lost"),
        ("UPDATE grants SET agent = 'bob'", "grants have no record"),
        ("INSERT INTO captures (id, timestamp, size, sealed) VALUES ('1', 1, 1, x'01')", "captures do not open"),
        ("INSERT INTO capture_contents VALUES (x'74', x'01')", "messages are kept for no capture"),
        ("INSERT INTO capture_parts VALUES (x'74', 1, 1)", "messages are miscounted"),
    ],
)
def test_the_soak_finds_a_store_that_disagrees_with_its_trail(store, damage, breach):
    def fill(tx):
        record = trail.append(tx, tx.origin, entry(marks=("private",)))
        marks.add(tx, "ann", "", [marks.Mark("private", record["id"], "Read", START)])
        grants.add(tx, grants.Grant("ann", "a.test", "operator", START))

    store.transact(fill)
    assert store.read(_stored.breaches) == []
    sql(store, damage)
    assert breach in "\n".join(store.read(_stored.breaches))


def test_the_soak_finds_growth():
    assert soak.growth([(90 * MIB, 15), (91 * MIB, 16)]) == []
    assert soak.growth([(90 * MIB, 15), (110 * MIB, 45)]) == ["memory grew by 20.0 MiB", "30 more descriptors are open"]
