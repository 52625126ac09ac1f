"""Guards, hooks, redactors and observers, through the proxy and through the shim."""

import asyncio
import dataclasses
import json
import os
import re
import shlex
import subprocess
import sys
import threading
import traceback

import pytest
from structlog.testing import capture_logs

import exeat
from exeat import Abort, Plugin
from exeat.engine.plugins import observing
from exeat.engine.plugins.threads import Runner
from exeat.shim.embedded import shut_down
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.governing import reason
from tests.support.manual import ROOT, blocks
from tests.support.proxying import events, run_exeat, until, write_policy
from tests.support.recordings import ask, assert_unchanged, model_reply, replayed, rpc
from tests.support.shimming import EMAIL, embedded  # noqa: F401

POLICY = """
tools: {crm: {match: {host: mcp.test}, api: mcp}}
rules:
  network: {allowed_domains: ['*.test', api.openai.com]}
  pii_redaction: {categories: [email]}
"""
LOG = f"on_violation: log\n{POLICY}"
TICKET = "TKT-20481"


@pytest.fixture
def plugin():
    return Plugin("desk")


@pytest.fixture
def stuck():
    """Something to hang on until the test is over."""
    released = threading.Event()
    yield released
    released.set()


def tickets(text):
    return [match.span() for match in re.finditer(r"(?i)TKT-\d{5}", text)]


def no_shell(call):
    return "no shells" if call.tool.endswith("shell") else None


async def test_no_leak_to_a_guard_which_sees_frozen_redacted_values(proxied, upstream, plugin):
    seen = []
    plugin.on_pre_call(seen.append)
    proxy = await proxied(POLICY, plugins=(plugin,), capture=False)
    headers = {"authorization": "Bearer hunter2"}
    response = await proxy.client.post(f"https://a.test/?to={EMAIL}", json={"to": [EMAIL]}, headers=headers)
    (call,) = seen
    assert (call.kind, call.id, call.method) == ("http", response.headers["x-exeat-id"], "POST")
    assert call.arguments == {"to": ("<EMAIL>",)}
    assert "jane" not in repr(call) and "hunter2" not in repr(call)
    with pytest.raises(TypeError):
        call.arguments["to"] = ()
    with pytest.raises(dataclasses.FrozenInstanceError):
        call.url = ""


@pytest.mark.parametrize(
    ("text", "aborts", "decision"), [(POLICY, False, "blocked"), (LOG, False, "flagged"), (LOG, True, "blocked")]
)
async def test_a_guard_follows_on_violation_and_an_abort_always_refuses(
    proxied, upstream, plugin, text, aborts, decision
):
    async def abort(call):
        await asyncio.sleep(0)
        raise Abort(f"ask {EMAIL}")

    plugin.on_pre_call(abort) if aborts else plugin.guard(lambda call: f"ask {EMAIL}")
    proxy = await proxied(text, plugins=(plugin,))
    record = proxy.record(await proxy.client.get("https://a.test/"))
    assert (record["policy"]["decision"], len(upstream.requests)) == (decision, decision == "flagged")
    assert record["violation"]["rule"] == "plugins.desk"
    assert record["violation"]["message"].endswith("ask <EMAIL>")


@pytest.mark.parametrize("fault", ["raises", "exits", "hangs", "hangs async", "exits async", "answers oddly"])
@pytest.mark.parametrize("part", ["guard", "redactor"])
async def test_fail_closed_when_a_guard_or_redactor_breaks(proxied, upstream, stuck, part, fault):
    async def exits():
        sys.exit()

    def broken(value):
        return {
            "raises": lambda: int(EMAIL),
            "exits": sys.exit,
            "hangs": stuck.wait,
            "hangs async": lambda: asyncio.sleep(60) if part == "guard" else stuck.wait(),
            "exits async": exits if part == "guard" else sys.exit,
            "answers oddly": lambda: [(0, 10**6)],
        }[fault]()

    plugin = Plugin("desk", timeout=0.1 if "hangs" in fault else 30)
    plugin.guard(broken) if part == "guard" else plugin.redactor("ticket")(broken)
    proxy = await proxied(LOG, plugins=(plugin,))
    with capture_logs() as logs:
        response = await proxy.client.post("https://a.test/", json={"to": EMAIL})
    assert (response.status_code, reason(response), upstream.requests) == (503, "internal_error", [])
    assert "the plugin desk" in proxy.record(response)["violation"]["message"]
    assert logs and "jane" not in repr(logs) + response.text


async def test_a_waiting_guard_holds_up_no_other_call(proxied, upstream, stuck):
    plugin, entered = Plugin("desk", timeout=60), []
    plugin.on_pre_call(lambda call: "slow" in call.url and (entered.append(call), stuck.wait()))
    proxy = await proxied(POLICY, plugins=(plugin,))
    slow = asyncio.create_task(proxy.client.get("https://a.test/slow"))
    await until(lambda: entered)
    assert (await proxy.client.get("https://a.test/quick")).status_code == 200
    stuck.set()
    assert (await slow).status_code == 200


@pytest.mark.parametrize("stream", [False, True])
async def test_a_guard_judges_what_a_model_asks_for_and_replay_keeps_its_verdict(proxied, upstream, plugin, stream):
    seen = []
    plugin.guard(seen.append)
    plugin.guard(no_shell)
    upstream.reply = model_reply(calls=[ToolCall("shell", {"command": f"mail {EMAIL}"})], stream=stream)
    text = f"{POLICY}  post_call: {{redact_output: false}}\n"
    proxy = await proxied(text, plugins=(plugin,))
    response = await ask(proxy, stream=stream)
    assert "no shells" in response.text and "command" not in response.text
    assert [call.kind for call in seen] == ["http", "tool"]
    assert seen[1].arguments == {"command": "mail <EMAIL>"}
    assert proxy.record(response)["tool_calls"] == [{"name": "shell", "decision": "blocked"}]
    await assert_undisturbed(proxy, text)


async def assert_undisturbed(proxy, text):
    assert (await replayed(proxy.state, f"{text}\ndescription: edited\n")).changed == []


async def test_a_guard_judges_each_mcp_call_alone_and_in_a_batch(proxied, upstream, plugin):
    plugin.guard(no_shell)
    upstream.reply = [{"jsonrpc": "2.0", "id": 2, "result": {}}]
    proxy = await proxied(POLICY, plugins=(plugin,))
    assert reason(await proxy.client.post("https://mcp.test/", json=rpc("shell"))) == "tool_denied"
    batch = await proxy.client.post("https://mcp.test/", json=[rpc("shell"), rpc("search", 2)])
    assert [seen.json() for seen in upstream.requests] == [[rpc("search", 2)]]
    assert "no shells" in batch.text
    await assert_undisturbed(proxy, POLICY)


async def test_redaction_total_for_a_plugins_values(proxied, upstream, plugin):
    plugin.redactor("ticket")(tickets)
    upstream.reply = {"said": TICKET}
    proxy = await proxied(POLICY, plugins=(plugin,))
    response = await proxy.client.post(f"https://a.test/?t={TICKET}", json=[TICKET], headers={"x-note": TICKET})
    (seen,) = upstream.requests
    assert (seen.json(), seen.headers["x-note"], response.json()) == (["<TICKET>"], "<TICKET>", {"said": "<TICKET>"})
    assert {found["category"] for found in proxy.record(response)["redaction"]["findings"]} == {"plugin.ticket"}
    assert reason(await proxy.client.get(f"https://{TICKET}.a.test/")) == "content_violation"
    binary = b"\x89PNG\r\n\x1a\n\0\0" + TICKET.encode()
    assert reason(await proxy.client.post("https://a.test/", content=binary)) == "content_violation"
    assert "20481" not in seen.target + json.dumps(proxy.records())
    await assert_unchanged(proxy.state, POLICY)


async def test_redaction_total_for_a_plugins_values_split_across_a_stream(proxied, upstream, plugin):
    plugin.redactor("ticket")(tickets)
    proxy = await proxied(POLICY, plugins=(plugin,))
    text = f"See {TICKET}\nand {EMAIL} on {TICKET}"
    wanted = "See <TICKET>\nand <EMAIL> on <TICKET>"
    upstream.reply = events([character.encode() for character in text], "text/plain")
    assert (await proxy.client.get("https://a.test/")).text == wanted
    upstream.reply = events(providers.stream("chat", list(text)))
    lines = (await ask(proxy, stream=True)).text.splitlines()
    chunks = [json.loads(line[5:]) for line in lines if line.startswith("data: {")]
    assert "".join(choice["delta"].get("content") or "" for each in chunks for choice in each["choices"]) == wanted


async def test_fail_closed_when_a_redactor_breaks_on_a_stalled_stream(proxied, upstream, plugin):
    async def stalls():
        for chunk in providers.stream("chat", ["bo", "om"], [ToolCall("search", {"for": "something"})])[:5]:
            yield chunk
        await asyncio.Event().wait()

    plugin.redactor("ticket")(lambda text: [(0, 99)] if text == "boom" else [])
    upstream.reply = events(stalls())
    proxy = await proxied(LOG, plugins=(plugin,))
    response = await asyncio.wait_for(ask(proxy, stream=True), 20)
    assert '"bo' not in response.text and proxy.record(response)["violation"]["reason"] == "internal_error"


async def test_no_slow_scan_runs_on_the_event_loop(proxied, upstream, plugin, monkeypatch):
    """A plugin's redactor makes an inspection slow just as NER does, and it is quicker to load."""
    on_loop, submit = [], Runner.submit

    def watched(runner, job):
        if threading.current_thread() is threading.main_thread():
            on_loop.append("".join(traceback.format_stack(limit=14)))
        return submit(runner, job)

    monkeypatch.setattr(Runner, "submit", watched)
    plugin.redactor("ticket")(tickets)
    for text in (POLICY, LOG):
        proxy = await proxied(f"{text}  denied_tools: [shell]\n", plugins=(plugin,))
        upstream.reply = events([b"data: 1\n\n"])
        await proxy.client.get(f"https://a.test/{TICKET}", headers={"x-exeat-conversation": "first"})
        await proxy.client.get(f"https://{TICKET}.a.test/")
        await proxy.client.get("https://elsewhere.example/")
        await proxy.client.post("https://mcp.test/", json=rpc("search"))
        for stream in (False, True):
            upstream.reply = model_reply(calls=[ToolCall("shell", {})], stream=stream)
            await ask(proxy, stream=stream)
        await proxy.stop()
    assert not on_loop, "\n\n".join(dict.fromkeys(on_loop))


class Backend:
    def __init__(self):
        self.records, self.closed = [], False

    async def write(self, record):
        self.records.append(record)

    def close(self):
        self.closed = True


async def test_observers_hear_everything_and_a_broken_or_stuck_one_touches_nothing(proxied, upstream, plugin, stuck):
    heard, ended, violations, redactions, backend = [], [], [], [], Backend()
    plugin.subscribe(lambda event: stuck.wait())
    plugin.on_post_call(lambda entry: int(EMAIL))
    plugin.subscribe(lambda event: heard.append(event.kind))
    plugin.on_post_call(ended.append)
    plugin.on_violation(violations.append)
    plugin.on_redaction(redactions.append)
    plugin.audit_backend(backend)
    proxy = await proxied(POLICY, plugins=(plugin,))
    with capture_logs() as logs:
        assert (await proxy.client.post("https://a.test/", json=[EMAIL])).status_code == 200
        await proxy.client.get("https://elsewhere.example/")
        await until(lambda: len(heard) == 4)
        stuck.set()
        await proxy.stop()
    assert heard == ["redaction", "call", "violation", "call"]
    assert redactions + violations == ended and [entry.outcome for entry in ended] == ["completed", "refused"]
    assert (backend.records, backend.closed) == (proxy.records(), True)
    assert [line["plugin"] for line in logs if line["event"] == "an observer failed"] == ["desk"] * 2
    assert "jane" not in repr(logs)


async def test_an_observer_that_falls_behind_misses_events_and_that_is_logged(proxied, plugin, stuck, monkeypatch):
    monkeypatch.setattr(observing, "MAX_WAITING", 1)
    plugin.subscribe(lambda event: stuck.wait())
    proxy = await proxied(POLICY, plugins=(plugin,))
    with capture_logs() as logs:
        assert [(await proxy.client.get("https://a.test/")).status_code for _ in range(3)] == [200] * 3
    stuck.set()
    assert any("too far behind" in line["event"] for line in logs)


async def test_a_subscriber_hears_of_an_approval(proxied, plugin):
    heard = []
    plugin.subscribe(heard.append)
    text = "tools: {pay: {match: {host: a.test}, approval: required}}\nrules: {network: {allowed_domains: [a.test]}}"
    proxy = await proxied(text, plugins=(plugin,))
    waiting = asyncio.create_task(proxy.client.get("https://a.test/"))
    await until(lambda: heard)
    waiting.cancel()
    assert (heard[0].kind, heard[0].tool) == ("approval", "pay")


def test_the_embedded_shim_runs_the_manuals_plugin(embedded, capsys):  # noqa: F811
    manual = {}
    exec(*blocks("docs/plugins.md", "python"), manual)
    options, ran = embedded() | {"plugins": [manual["plugin"]]}, []
    assert exeat.enforce(ran.append, tool_name="note", **options)("ORD-12345678") is None
    assert "".join(exeat.stream_enforce(["a ORD-1", "2345678 b"], **options)) == "a <ORDER_ID> b"
    with pytest.raises(exeat.ToolDeniedError, match="being counted"):
        exeat.enforce(ran.append, tool_name="move_stock", **options)("x")
    shut_down()
    assert ran == ["<ORDER_ID>"]
    assert "default plugins.shop" in capsys.readouterr().out


async def test_fail_closed_when_a_guard_hangs_in_the_embedded_shim(embedded, stuck):  # noqa: F811
    plugin = Plugin("desk", timeout=0.1)
    plugin.guard(lambda call: stuck.wait())

    @exeat.enforce(**embedded("on_violation: log"), plugins=[plugin])
    async def tool():
        pytest.fail("it ran")

    with pytest.raises(exeat.PolicyEvaluationError, match="no answer within"):
        await tool()
    assert embedded.only_record()["outcome"] == "refused"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent", "no plugin named"), ("absent:x", "ModuleNotFoundError"), ("os:sep", "neither"), (":", "did not load")],
)
def test_a_failed_load_is_an_error_at_start(embedded, monkeypatch, name, cause):  # noqa: F811
    options = embedded()
    with pytest.raises(exeat.PluginLoadError, match=cause):
        exeat.enforce(**options, plugins=[name])
    monkeypatch.setenv("EXEAT_PLUGINS", name)
    with pytest.raises(exeat.PluginLoadError, match=cause):
        exeat.enforce(**options)


def test_a_connected_shim_cannot_name_plugins():
    with pytest.raises(exeat.SetupError, match="--plugin"):
        exeat.enforce(plugins=["desk"])


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment in which the example package is installed. Nothing is downloaded."""
    folder = tmp_path_factory.mktemp("site")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    command = [sys.executable, "-m", "pip", "install", *offline, "--target", folder, ROOT / "examples/plugin"]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    return os.environ | {"PYTHONPATH": str(folder)}


async def test_the_example_package_works_in_each_worker(served, upstream, installed, tmp_path):
    trail, text = tmp_path / "trail.jsonl", POLICY.replace("crm:", "issue_refund: {match: {host: a.test}}, crm:")
    setting, _, _, *flags = shlex.split(blocks("docs/plugins.md", "sh")[0].splitlines()[1])
    proxy = await served(text, "--workers", "2", *flags, cwd=tmp_path, env=installed | dict([setting.split("=")]))
    for amount, status in ((500, 403), (500, 403), (5, 200), (5, 200)):
        response = await proxy.new_client().post("https://a.test/", json={"amount": amount, "for": "CUST-123456"})
        assert response.status_code == status
    assert [seen.json()["for"] for seen in upstream.requests] == ["<CUSTOMER_ID>"] * 2
    assert await proxy.stop() == 0
    assert sorted(map(json.loads, trail.read_text().splitlines()), key=lambda each: each["seq"]) == proxy.records()
    assert [line["plugins"] for line in proxy.log() if line["event"] == "plugins loaded"] == [["helpdesk"]] * 2


async def test_an_installed_plugin_runs_only_when_named(installed, tmp_path):
    common = ("--policy", write_policy(tmp_path, POLICY), "--state", tmp_path / "state")
    explain = ("explain", "POST", "https://a.test/", "-d", "CUST-123456", *common)
    assert "CUSTOMER_ID" not in (await run_exeat(*explain, env=installed)).stdout
    assert "<CUSTOMER_ID>" in (await run_exeat(*explain, env=installed | {"EXEAT_PLUGINS": "helpdesk"})).stdout
    flags = ("--listen", "0", "--admin", "0", "--workers", "2", "--plugin", "helpdsk")
    misspelt = await run_exeat("serve", *common, *flags, env=installed)
    assert misspelt.returncode == 2 and "installed: helpdesk" in misspelt.stderr
