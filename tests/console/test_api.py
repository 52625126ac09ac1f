import time

from exeat.audit import CallInfo, body_hash
from exeat.audit.capture import Capture, CapturedMessage, seal
from exeat.console import traffic
from exeat.state import StateDir
from exeat.store import open_store, trail
from tests.support import stores
from tests.support.console import api_client, console_on, read
from tests.support.trails import SECOND, START, entry, fill

store_url = stores.store_url


async def pages(api, **parameters):
    found = [await read(api, "/calls", **parameters)]
    while cursor := found[-1]["cursor"]:
        found.append(await read(api, "/calls", **parameters, cursor=cursor))
    return found


def ids(found):
    return [call["id"] for page in found for call in page["calls"]]


async def test_every_node_shows_on_either_database(stack, store_url, tmp_path):
    state, now = StateDir(tmp_path / "state"), time.time_ns() // 1000
    store = stack.enter_context(open_store(state, store_url))
    api = await api_client(stack, await stack.enter_async_context(console_on(state, store)), state)
    records = fill(store, 9, origin="a", timestamp=now) + fill(store, 9, origin="b", timestamp=now)
    newest_first = records[::-1]
    assert ids(await pages(api, limit=4)) == [each["id"] for each in newest_first]
    wanted = [each["id"] for each in newest_first if each["agent"] == "ann" and each["violation"]]
    assert ids(await pages(api, agent="ann", decision="blocked", since="1h", limit=1)) == wanted
    assert ids(await pages(api, q="CAFÉ/7")) == [records[16]["id"], records[7]["id"]]
    assert ids(await pages(api, q="%")) == ids(await pages(api, agent="\0")) == []
    overview = await read(api, "/overview")
    assert [overview["totals"][name] for name in ("calls", "blocked", "usd")] == [18, 6, "0.063"]
    assert (await read(api, "/overview", agent="bob", tool="tool1"))["totals"]["calls"] == 4
    assert (await read(api, "/status"))["approvals"] == 0


async def test_filters_that_seldom_meet_are_bounded_and_go_on_by_cursor(api, store, monkeypatch):
    monkeypatch.setattr(traffic, "REACH", 10)
    (rare,) = fill(store, 1, agent="rare")
    fill(store, 199)
    found = await pages(api, agent="rare", tool="tool0")
    assert ids(found) == [rare["id"]]
    assert len(found) == 5


async def test_the_feed_gives_a_long_call_that_began_before_the_page_and_skips_a_burst(api, store):
    position = (await read(api, "/calls"))["position"]
    fill(store, 3)
    feed = await read(api, "/feed", position=position, agent="ann")
    assert len(feed["calls"]) == 2
    late = store.transact(lambda tx: trail.append(tx, tx.origin, entry(timestamp=START - SECOND)))
    feed = await read(api, "/feed", position=feed["position"])
    assert ids([feed]) == [late["id"]]
    fill(store, 130)
    feed = await read(api, "/feed", position=feed["position"])
    assert (len(feed["calls"]), feed["skipped"]) == (100, 30)


async def test_bad_parameters_get_a_400_that_names_them(api):
    queries = [
        *("limit=0", "limit=x", "limit=1&limit=2", "decision=maybe", "reason=none", "since=soon", "until=1e9"),
        *("cursor=zzz", f"cursor={'9' * 30}:1:a", "bodies=7", "colour=red", "agent=%ff", f"q={'x' * 201}"),
    ]
    cases = [(await api.get(f"/calls?{query}"), query.partition("=")[0]) for query in queries]
    cases += [
        (await api.get("/overview?window=1y"), "window"),
        (await api.get("/feed?position=a"), "position"),
        (await api.get("/conversation"), "name"),
        (await api.post("/halt", json={}), "agent"),
        (await api.post("/halt", json={"agent": ""}), "agent"),
        (await api.post("/halt", json={"agent": "a\nb"}), "agent"),
        (await api.post("/halt", content=rb'{"agent": "a", "reason": "\ud800"}'), "reason"),
        (await api.post("/halt?agent=a", json={"agent": None}), "agent"),
        (await api.post("/halt", content=b"[" * 100_000), "body"),
        (await api.post("/halt", json=[]), "body"),
        (await api.post("/approvals/1", json={"decision": "yes"}), "decision"),
        (await api.post("/drafts/replay", json={"text": "name: a", "limit": True}), "limit"),
    ]
    for response, name in cases:
        assert response.status_code == 400, response.request.url
        assert response.json()["error"]["parameter"] == name
        assert response.json()["error"]["message"].startswith(f"{name}: ")
    assert (await read(api, "/status"))["halts"] == []
    assert [(await api.get(path)).status_code for path in ("/calls/none", "/none", "/halt")] == [404, 404, 405]


async def test_a_draft_shows_its_errors_and_cannot_read_local_files(api, tmp_path):
    (private := tmp_path / "private.yaml").write_text("name: private\nnot_for_the_console: 1\n")

    async def errors(text):
        return (await api.post("/drafts/check", json={"text": text})).json()["errors"]

    assert await errors("name: a\nextends: preset:openai") == []
    assert [error["line"] for error in await errors("name: a\nrules:\n  alowed_tools: []")] == [3]
    assert [error["line"] for error in await errors("name: a\n\tb: c")] == [2]
    for text in (
        f"extends: {private}",
        f"credentials: {{a: {{source: 'file:{private}', hosts: [a.test], header: X}}}}",
        f"rules: {{behavior: [{{id: a, kind: must_match_json_schema, params: {{schema_path: '{private}'}}}}]}}",
    ):
        said = str(await errors(f"name: a\n{text}"))
        assert "only a local policy file" in said
        assert "not_for_the_console" not in said


async def test_tampering_shows_in_a_proof_and_on_the_overview(api, store):
    record = fill(store, 5, call=CallInfo(url="https://api.test/honest"))[2]
    assert (await read(api, f"/calls/{record['id']}/proof"))["ok"]
    assert (await api.post("/verify")).json()["message"] == "5 records verified"
    store.transact(
        lambda tx: tx.execute("UPDATE trail_records SET record = replace(record, 'honest', 'x') WHERE seq = 2")
    )
    assert not (await read(api, f"/calls/{record['id']}/proof"))["ok"]
    assert not (await api.post("/verify")).json()["ok"]
    assert "seq 2" in (await read(api, "/overview"))["verification"]["message"]


async def test_a_store_that_is_gone_is_named_as_the_cause(api, state):
    state.database.unlink()
    response = await api.get("/overview")
    assert response.status_code == 503
    assert "cannot use the store" in response.json()["error"]["message"]


async def test_tampering_shows_to_a_drafts_replay_and_then_on_the_overview(api, store):
    fill(store, 5)
    assert (await api.post("/drafts/replay", json={"text": "name: a"})).json()["calls"] == 5
    store.transact(lambda tx: tx.execute("DELETE FROM trail_records WHERE seq = 2"))
    response = await api.post("/drafts/replay", json={"text": "name: a"})
    assert (response.status_code, "seq 2" in response.text) == (409, True)
    assert not (await read(api, "/overview"))["verification"]["ok"]


async def test_reading_a_body_without_the_master_key_says_so_and_makes_none(api, store, state):
    made = entry(call=CallInfo(args_hash=body_hash(b"")))
    sealed = seal(state.key("capture"), made.id, Capture("GET", "https://a.test/", CapturedMessage()))
    store.transact(lambda tx: trail.append(tx, tx.origin, made, sealed))
    (state.keys / "master.key").unlink()
    response = await api.get(f"/calls/{made.id}/bodies")
    assert "cannot be opened without" in response.json()["error"]["message"]
    assert not (state.keys / "master.key").exists()
