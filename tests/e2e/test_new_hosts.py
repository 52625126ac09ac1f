"""Hosts that a person allows while the agent runs: with `exeat allow`, or when asked."""

import asyncio
import json
import re
import shlex
import ssl
import sys

import httpx
import pytest
from websockets.asyncio.client import connect

from exeat.engine import shared_waits
from exeat.fleet.roster import LiveRoster
from exeat.store import grants
from tests.e2e.test_model_sockets import Session, answer
from tests.support import stores
from tests.support.commands import invoke
from tests.support.fake_secrets import fake
from tests.support.governing import Clock, ask, decide, halt, reason, recorded, says, waiting, waiting_now
from tests.support.operating import client_of, write_agents
from tests.support.proxying import routing_flags, run_exeat, until, write_policy
from tests.support.recordings import assert_unchanged, moves, replayed
from tests.support.wire import in_front_of, rest_of

store_url = stores.store_url
NEW = "https://new.test/"


def network(top=None, rules=None, **keys):
    return json.dumps({**(top or {}), "rules": {"network": {"allowed_domains": ["a.test"], **keys}, **(rules or {})}})


ASK = network(on_unlisted="ask")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(proxy, *arguments):
    store = ("--store", proxy.store_url) if proxy.store_url else ()
    return asyncio.to_thread(invoke, *arguments, "--state", proxy.state.path, *store)


def force(proxy, host):
    """Past the command's own checks."""
    engine = proxy.proxy.engine
    return engine.commit(lambda tx: grants.add(tx, grants.Grant("default", host, "test", engine.now())))


def get(proxy, url=NEW):
    return asyncio.create_task(proxy.client.get(url))


async def is_refused(proxy, url=NEW):
    return reason(await get(proxy, url)) == "domain_denied"


def admin_tools(proxy):
    return [record["call"]["tool"] for record in proxy.records() if record["call"]["kind"] == "admin"]


async def test_the_command_in_a_refusal_allows_the_host_at_once_in_every_proxy(proxied, upstream, store_url):
    text = network({"agent": "shop"})
    first, second = await proxied(text, store=store_url), await proxied(text, store=store_url)
    other = await proxied(network({"agent": "blog"}), store=store_url)
    message = (await get(first)).json()["error"]["message"]
    words = shlex.split(re.search("`exeat (.*?)`", message)[1])
    assert words == ["allow", "new.test", "--agent", "shop", "--state", str(first.state.path)]
    assert "Allowed new.test for shop until" in invoke(*words, *(("--store", store_url) if store_url else ())).stdout
    assert [await is_refused(proxy) for proxy in (first, second, other)] == [False, False, True]
    assert await is_refused(first, "https://sub.new.test/") and len(upstream.requests) == 2
    assert "may also reach new.test" in (await command(first, "status", "shop")).stdout

    assert (await command(first, "allow", "--revoke", "NEW.test.", "--agent", "shop")).exit_code == 0
    await until(lambda: is_refused(second))
    assert admin_tools(first) == ["host.allow", "host.revoke"]


@pytest.mark.parametrize("capture", [True, False])
async def test_replay_honours_a_grant_for_the_calls_that_had_it(proxied, capture):
    proxy = await proxied(network(), capture=capture)
    assert await is_refused(proxy)
    await command(proxy, "allow", "new.test")
    assert not await is_refused(proxy)
    await command(proxy, "allow", "new.test", "--revoke")
    await until(lambda: not proxy.proxy.engine.grants)  # A call in flight would be cut.
    assert await is_refused(proxy)
    await assert_unchanged(proxy.state, network(), certain=capture)
    denied = moves(await replayed(proxy.state, network(denied_domains=["new.test"])))
    assert set(denied) == {("allowed", "blocked", "domain_denied")}


async def test_explain_knows_the_grants(proxied, tmp_path):
    proxy = await proxied(network())
    explaining = ("explain", "GET", NEW, "--policy", tmp_path / "policy.yaml")
    assert (await command(proxy, *explaining)).exit_code == 1
    await command(proxy, "allow", "new.test")
    explained = await command(proxy, *explaining)
    assert (explained.exit_code, "exeat.grant" in explained.stdout) == (0, True)


async def test_a_grant_ends_on_time_and_takes_its_open_tunnel_with_it(proxied, raw_server):
    text = network(tunnel_domains=["t.test"])
    proxy = await in_front_of(proxied, raw_server, lambda reader, _: rest_of(reader), text, tls=False)
    await command(proxy, "allow", "t.test", "--for", "1h")
    reader, _ = await proxy.connect("t.test:443", tls=False)
    proxy.proxy.engine.now = Clock(proxy.proxy.engine.now() + 3601 * 10**6)
    assert await rest_of(reader) == b""
    (record,) = await recorded(proxy)
    assert (record["call"]["kind"], record["violation"]["rule"]) == ("tunnel", "exeat.grant")
    assert await is_refused(proxy, "http://t.test/")
    await assert_unchanged(proxy.state, text, certain=False)


async def test_fail_closed_no_grant_overrides_the_deny_list_or_an_address_check(proxied, upstream):
    proxy = await proxied(network(denied_domains=["*.bad.test"]), names={"inner.test": ["127.0.0.1"]}, connect_to=())
    local = f"127.0.0.1:{upstream.plain_port}"
    for host in ("x.bad.test", local):
        assert "would still be refused" in str((await command(proxy, "allow", host)).exception)
        assert "exeat allow" not in (await get(proxy, f"http://{host}/")).text
    for host in ("x.bad.test", local, "inner.test:*"):
        await force(proxy, host)
    urls = (f"http://inner.test:{upstream.plain_port}/", "http://x.bad.test/", f"http://{local}/")
    assert [reason(await get(proxy, url)) for url in urls] == ["address_denied", "domain_denied", "address_denied"]
    assert upstream.requests == []


async def test_a_grant_also_covers_a_host_that_the_provider_is_asked_to_reach(proxied, upstream):
    text = network({"extends": "preset:anthropic"}, {"provider_tools": {"allow": ["mcp"]}})
    proxy, upstream.reply = await proxied(text), says("anthropic", "Done.")
    servers = [{"type": "url", "url": "https://new.test/mcp", "name": "new"}]
    assert "`exeat allow new.test " in (await ask(proxy, "anthropic", mcp_servers=servers)).text
    await command(proxy, "allow", "new.test")
    await until(lambda: proxy.proxy.engine.grants)
    assert (await ask(proxy, "anthropic", mcp_servers=servers)).status_code == 200
    await assert_unchanged(proxy.state, text)


async def test_a_saved_host_works_in_the_run_and_then_belongs_to_the_file(proxied, tmp_path):
    (folder := tmp_path / "elsewhere").mkdir()
    path = write_policy(folder, text := "extends: preset:openai  # ours\n")
    running = await proxied(roster=LiveRoster.of_policy(str(path), follow=False))
    assert f"saved in {path}" in (await command(running, "allow", "new.test", "--save")).stdout
    assert path.read_text() == f"{text}rules:\n  network:\n    allowed_domains: [new.test]\n"
    assert not await is_refused(running)
    assert "already listed at preset:openai" in (await command(running, "allow", "api.openai.com", "--save")).stdout
    path.write_text(text)
    later = await proxied(roster=LiveRoster.of_policy(str(path), follow=False))
    assert (await is_refused(running), await is_refused(later)) == (False, True)
    await running.stop()
    assert "No host is allowed" in (await command(later, "allow")).stdout


async def test_status_shows_a_failed_reload_until_it_is_mended(proxied, tmp_path):
    path = write_policy(tmp_path, network())
    proxy = await proxied(roster=LiveRoster.of_policy(str(path)))

    async def failure():
        return re.search("RELOAD FAILED.*\n.*", (await command(proxy, "status")).stdout)

    async def is_mended():
        return not await failure()

    assert f"running under {path}" in (await command(proxy, "status")).stdout
    path.write_text("rules: {}\nrules: {}\n")
    assert f"{path}:2: duplicate key" in (await until(failure, pause=0.1))[0]
    path.write_text(network())
    await until(is_mended, pause=0.1)
    await proxy.stop()
    assert json.loads((await command(proxy, "status", "--json")).stdout)["policies"] == []


async def test_in_a_fleet_a_grant_is_for_one_agent(proxied, tmp_path):
    proxy = await proxied(roster=LiveRoster.of_agents(write_agents(tmp_path, one=network(), two=network())))
    assert "several agents are running: one, two" in str((await command(proxy, "allow", "new.test")).exception)
    await command(proxy, "allow", "new.test", "--agent", "two")
    assert [(await client_of(proxy, name).get(NEW)).status_code for name in ("one", "two")] == [403, 200]


async def test_twenty_calls_in_two_workers_ask_once_and_the_next_asks_again(proxied, upstream, store_url):
    proxies = [await proxied(ASK, store=store_url) for _ in range(2)]
    announced = []
    for proxy in proxies:
        proxy.proxy.engine.approval_observers.append(announced.append)
    calls = [get(proxy, f"{NEW}{number}") for proxy in proxies for number in range(10)]
    engine = proxies[0].proxy.engine
    await until(lambda: all(sum(w.waiters for w in p.proxy.engine.questions._open.values()) == 10 for p in proxies))
    await until(lambda: len(engine.store.read(lambda tx: tx.all("SELECT id FROM approvals"))) == 2)
    (question,) = waiting_now(proxies[0])
    assert (upstream.requests, proxies[0].resolved) == ([], [])
    await decide(proxies[0], question, True)
    assert [response.status_code for response in await asyncio.gather(*calls)] == [200] * 20
    assert len(announced) == 1

    calls = [get(proxy) for proxy in proxies]
    await until(lambda: len(engine.store.read(lambda tx: tx.all("SELECT id FROM approvals"))) == 2)
    await decide(proxies[0], *waiting_now(proxies[0]), True, is_lasting=True)
    await asyncio.gather(*calls)
    assert [(await get(proxy)).status_code for proxy in proxies] == [200, 200]
    assert admin_tools(proxies[0]) == ["approval.approve", "approval.approve", "host.allow"]


@pytest.mark.parametrize("capture", [True, False])
async def test_each_answer_about_a_host_stands_in_replay(proxied, capture):
    proxy = await proxied(ASK, capture=capture)
    for approve, is_lasting in ((False, False), (True, False), (True, True)):
        call = get(proxy)
        await decide(proxy, *await waiting(proxy), approve, is_lasting=is_lasting)
        assert reason(await call) == (None if approve else "approval_denied")
    assert (await get(proxy)).status_code == 200
    await assert_unchanged(proxy.state, ASK, certain=False)
    assert moves(await replayed(proxy.state, network())) == [("allowed", "blocked", "domain_denied")] * 2


async def test_a_yes_to_the_host_is_no_yes_to_its_tool(proxied, upstream):
    text = network({"tools": {"pay": {"match": {"host": "new.test"}, "approval": "required"}}}, on_unlisted="ask")
    proxy = await proxied(text)
    call = get(proxy)
    await decide(proxy, *await waiting(proxy), True)
    await decide(proxy, *await waiting(proxy), False)
    assert (reason(await call), upstream.requests) == ("approval_denied", [])
    await assert_unchanged(proxy.state, text)


async def test_nobody_is_asked_about_a_host_that_is_refused_anyway(proxied):
    rules = {"denied_tools": ["http:tool.test"], "secret_detection": {}}
    proxy = await proxied(network(rules=rules, on_unlisted="ask", denied_domains=["bad.test"]))
    hosts = ("bad.test", "127.0.0.1", "localhost", "tool.test", f"{fake('github_token')}.test")
    reasons = [reason(await get(proxy, f"http://{host}/")) for host in hosts]
    assert reasons == ["domain_denied"] * 3 + ["tool_denied", "content_violation"]
    logging = await proxied(network({"on_violation": "log"}, on_unlisted="ask"))
    assert logging.record(await get(logging))["violation"]["reason"] == "domain_denied"


async def test_an_unanswered_question_is_a_refusal_that_names_the_command(proxied):
    proxy = await proxied(network(rules={"approvals": {"timeout_seconds": 0.1}}, on_unlisted="ask"))
    response = await get(proxy)
    assert (reason(response), "`exeat allow new.test " in response.text) == ("approval_denied", True)


async def test_the_command_answers_a_question_that_waits(proxied):
    proxy = await proxied(ASK)
    covered, other = get(proxy, "https://x.new.test/"), get(proxy, "https://other.test/")
    await waiting(proxy, 2)
    assert "answers 1 waiting question" in (await command(proxy, "allow", "*.new.test")).stdout
    assert (await covered).status_code == 200
    await halt(proxy)
    assert reason(await other) == "halted"


async def test_a_question_outlasts_a_client_that_times_out_but_not_for_long(proxied, monkeypatch):
    proxy = await proxied(ASK)

    async def abandoned(url):
        count, call = len(proxy.records()), get(proxy, url)
        (question,) = await waiting(proxy)
        call.cancel()
        await until(lambda: len(proxy.records()) > count)
        return question

    first = await abandoned(NEW)
    assert await decide(proxy, first, True, is_lasting=True)
    await until(lambda: "host.allow" in admin_tools(proxy))
    assert (await get(proxy)).status_code == 200
    monkeypatch.setattr(shared_waits, "LINGER_SECONDS", 0)
    await abandoned("https://other.test/")
    await until(lambda: not waiting_now(proxy))


async def test_a_tunnel_waits_and_then_shows_the_servers_own_certificate(proxied, upstream):
    proxy = await proxied(network(on_unlisted="ask", tunnel_domains=["new.test"]))
    client = proxy.new_client(verify=ssl.create_default_context(cafile=upstream.ca))
    call = asyncio.create_task(client.get(NEW))
    await decide(proxy, *await waiting(proxy), False)
    with pytest.raises(httpx.ProxyError, match="403"):
        await call
    call = asyncio.create_task(client.get(NEW))
    await decide(proxy, *await waiting(proxy), True)
    assert (await call).status_code == 200


async def test_one_yes_covers_every_turn_of_a_websocket(proxied, upstream, stack):
    proxy, session = await proxied(ASK), Session()
    upstream.app = session.app
    socket = connect("wss://api.openai.com/v1/responses", proxy=proxy.url, ssl=proxy.tls())
    opening = asyncio.create_task(stack.enter_async_context(socket))
    await decide(proxy, *await waiting(proxy), True)
    session.socket = await opening
    assert [await session.turn(answer("Hi")) for _ in range(2)] == [answer("Hi")] * 2
    await session.socket.close()
    await recorded(proxy, 3)
    await assert_unchanged(proxy.state, ASK, certain=False)


AGENT = """
import json, subprocess, sys, time
from pathlib import Path
import httpx

def can_write():
    try:
        Path("exeat.yaml").open("a").close()
    except OSError:
        return False
    return True

own = [sys.executable, "-m", "exeat", "allow", "new.test", "--state", "state"]
tries = [subprocess.run(own + more, capture_output=True) for more in ([], ["--save"])]
seen = {"command works": not all(each.returncode and b"ask its user" in each.stderr for each in tries)}
seen["before"] = httpx.get("https://new.test/").status_code
Path("tried").touch()
while not Path("allowed").exists():
    time.sleep(0.02)
print(json.dumps(seen | {"after": httpx.get("https://new.test/").status_code, "can write": can_write()}))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")
async def test_an_isolated_agent_cannot_allow_a_host_and_saving_one_leaves_its_policy_closed(upstream, tmp_path):
    write_policy(tmp_path, network({"agent": "shop"}), "exeat.yaml")
    flags = ["--state", "state", *routing_flags(upstream, tmp_path)]
    running = asyncio.create_task(run_exeat("run", "--isolate", *flags, "--", sys.executable, "-c", AGENT))
    try:
        await until(lambda: running.done() or (tmp_path / "tried").exists(), 90)
        assert "for shop" in invoke("allow", "new.test", "--save", "--state", "state").stdout
    finally:
        (tmp_path / "allowed").touch()
    done = await running
    assert json.loads(done.stdout) == {"command works": False, "before": 403, "after": 200, "can write": False}
