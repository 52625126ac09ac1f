import asyncio
import json
import os
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import exeat as shim
from exeat.audit.capture import open_capture
from exeat.policy import parse_policy
from exeat.shim.one_file import assemble
from exeat.shim.portable.connected import ProxyTransport
from exeat.store import captures
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.manual import ROOT, blocks
from tests.support.proxying import run_exeat, until
from tests.support.recordings import assert_unchanged, replayed
from tests.support.shimming import EMAIL, REDACT

OLDEST = next(Path.home().glob(".pyenv/versions/3.10*/bin/python"), None)
PYTHONS = [sys.executable, pytest.param(OLDEST, marks=pytest.mark.skipif(not OLDEST, reason="no Python 3.10"))]
REFUNDS = """
    tools:
      confirm: {match: {host: shop.test}, cost_usd: 0.4}
      refund: {cost_usd: 0.4}
    rules:
      network: {allowed_domains: [shop.test]}
      pii_redaction: {categories: [email]}
      resource_limits: {max_cost_usd: 1}
      behavior: [{kind: must_call_before, params: {first: confirm, then: refund}}]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("agent")
    (made / "exeat.py").write_text(assemble())
    return made


async def agent(python, folder, proxy, program):
    """Runs with the standard library and the one file alone."""
    command = [python, "-S", "-W", "error", "-c", textwrap.dedent(program)]
    environment = {"https_proxy": proxy.url, "NO_PROXY": "*"}
    done = await asyncio.to_thread(subprocess.run, command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.stderr == ""
    return done.stdout.split()


async def test_the_command_prints_the_file():
    assert (await run_exeat("shim")).stdout == assemble()


@pytest.mark.parametrize("python", PYTHONS)
async def test_a_rule_and_a_budget_span_http_and_functions_in_one_chain(proxied, folder, python):
    proxy = await proxied(REFUNDS)
    program = f"""
        from exeat import *
        @enforce
        def refund(to):
            return to
        try:
            print(refund({EMAIL!r}))
        except EnforcementViolation as error:
            print(type(error).__name__, error.violation.reason)
    """
    assert await agent(python, folder, proxy, program) == ["BehaviorViolationError", "behavior_violation"]
    assert (await proxy.client.post("https://shop.test/")).status_code == 200
    assert await agent(python, folder, proxy, program) == ["<EMAIL>"]
    assert await agent(python, folder, proxy, program) == ["CostLimitError", "cost_limit"]
    assert (await proxy.client.post("https://shop.test/")).status_code == 402
    records = proxy.records()
    assert [record["call"]["kind"] for record in records] == ["function", "http", "function", "function", "http"]
    hashes = [record["merkle"]["entry_hash"] for record in records]
    assert [record["merkle"]["previous_hash"] for record in records] == [None, *hashes[:-1]]
    assert proxy.resolved == []


@pytest.mark.parametrize("python", PYTHONS)
async def test_the_one_file_has_every_name_and_the_sandbox(proxied, folder, python):
    proxy = await proxied(f"{REDACT}\nsandbox: {{max_cpu_seconds: 0.2}}\nresources: {{max_call_duration_seconds: 9}}")
    program = f"""
        import asyncio, dataclasses, os, exeat
        print(all(hasattr(exeat, name) for name in {shim.__all__!r}), exeat.is_sensitive_file("a/.env"))
        @dataclasses.dataclass(frozen=True, slots=True)
        class Row:
            to: str
            process: int
        @exeat.enforce()
        async def look():
            return Row({EMAIL!r}, os.getpid())
        row = asyncio.run(look())
        print(row.to, row.process != os.getpid(), "".join(exeat.stream_enforce({EMAIL!r})))
        for guard in (exeat.enforce, exeat.enforce(policy="p.yaml")):
            try:
                guard(lambda: sum(range(10**9)))()
            except exeat.ExeatError as error:
                print(type(error).__name__)
    """
    expected = ["True", "True", "<EMAIL>", "True", "<EMAIL>", "SandboxTimeoutError", "SetupError"]
    assert await agent(python, folder, proxy, program) == expected


@pytest.mark.parametrize("python", PYTHONS)
async def test_the_one_file_judges_turns_replaces_tools_and_sums_up_streams(proxied, folder, python):
    forbidden = "behavior: [{kind: forbidden_text, params: {text: sure}}]"
    proxy = await proxied(f"on_violation: replace\nrefusal_text: Sorry\ndenied_tools: [shell]\n{forbidden}\n{REDACT}")
    program = f"""
        import types, exeat
        verdict = exeat.judge_turn({providers.request("chat")}, {providers.reply("chat", "For sure")})
        print(verdict.allowed, verdict.replacement["choices"][0]["message"]["content"])
        print(exeat.wrap_tools({{"shell": print}}, blocked_replacement="no")["shell"]("ran"))
        with exeat.stream_enforce({EMAIL!r}, result_out=(results := [])) as stream:
            print(*stream, *results[0].categories)
        model = exeat.guard_model(types.SimpleNamespace(generate=lambda prompt: "For sure"))
        for attempt in (lambda: model.generate(""), lambda: exeat.probe("shell", policy={{"name": "a"}})):
            try:
                attempt()
            except exeat.ExeatError as error:
                print(type(error).__name__)
    """
    expected = ["False", "Sorry", "no", "<EMAIL>", "email", "BehaviorViolationError", "SetupError"]
    assert await agent(python, folder, proxy, program) == expected


async def test_one_record_and_no_hold_when_the_agent_dies(proxied, folder):
    proxy = await proxied("rate_limits: {global_limit: {max_concurrent: 1}}")
    await agent(sys.executable, folder, proxy, "import exeat, os; exeat.enforce(os._exit)(0)")
    assert [record["outcome"] for record in await until(proxy.records)] == ["aborted"]
    assert await agent(sys.executable, folder, proxy, "import exeat; exeat.enforce(print)('ran')") == ["ran"]
    await until(lambda: proxy.proxy.engine.allowance.total == 0)


async def test_a_call_that_a_model_asked_for_counts_once(proxied, upstream, monkeypatch):
    proxy = await proxied("""
        extends: preset:openai
        rate_limits: {per_tool: {lookup: {max_calls: 1}}}
        behavior: [{kind: must_call_once, params: {tool: lookup}}]
    """)
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    upstream.reply = providers.reply("chat", calls=[ToolCall("lookup", {"city": "Oslo", "days": 2})])
    url = f"https://api.openai.com{providers.target('chat')}"
    assert (await proxy.client.post(url, json=providers.request("chat"))).status_code == 200

    @shim.enforce
    async def lookup(city, unit="C", **more):
        return city

    assert await lookup("Oslo", days=2) == "Oslo"
    with pytest.raises(shim.EnforcementViolation):
        await lookup("Oslo", days=2)


async def test_the_capture_is_redacted_json(proxied, monkeypatch):
    proxy = await proxied("pii_redaction: {categories: [email], action: warn}")
    monkeypatch.setenv("HTTP_PROXY", proxy.url)

    @shim.enforce
    async def rows(to):
        shim.report_cost("0.5")
        yield to
        yield 2

    assert [row async for row in rows(EMAIL)] == [EMAIL, 2]
    (record,), engine = proxy.records(), proxy.proxy.engine
    kept = open_capture(engine.capture_key, record, engine.store.read(lambda tx: captures.get(tx, record["id"])))
    assert (json.loads(kept.request.body), json.loads(kept.response.body)) == ({"to": "<EMAIL>"}, ["<EMAIL>", 2])
    assert kept.facts["reported_cost"]["usd"] == "0.5"


@pytest.mark.parametrize("shape", ["value", "items", "tokens", "left early"])
async def test_a_result_that_passes_unsearched_is_kept_without_its_secrets(proxied, monkeypatch, shape):
    proxy = await proxied("secret_detection: {enabled: true}\npost_call: {redact_output: false}")
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    text = f"the key is {(key := 'ghp_' + 'aB3x' * 9)}\n"

    async def parts():
        for part in [text[:20], text[20:]] if shape == "tokens" else [text]:
            yield part

    async def value():
        return text

    if shape == "value":
        assert await shim.enforce(value)() == text
    elif shape == "left early":
        stream = shim.enforce(parts)()
        assert await anext(stream) == text
        await stream.aclose()
    else:
        assert "".join([part async for part in shim.enforce(parts, tokens=shape == "tokens")()]) == text
    (record,), engine = proxy.records(), proxy.proxy.engine
    kept = open_capture(engine.capture_key, record, engine.store.read(lambda tx: captures.get(tx, record["id"])))
    masked = text.replace(key, "<GITHUB_TOKEN>")
    assert json.loads(kept.response.body) == (masked if shape in ("value", "tokens") else [masked])
    assert record["policy"]["decision"] == "allowed"


async def test_replay_judges_a_result_that_passed_unsearched(proxied, monkeypatch):
    proxy = await proxied(unsearched := "post_call: {redact_output: false}")
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    assert await asyncio.to_thread(shim.enforce(lambda: EMAIL)) == EMAIL
    await assert_unchanged(proxy.state, unsearched)
    for policy, after in [(REDACT, "redacted"), ("post_call: {max_output_size_bytes: 5}", "blocked")]:
        assert [change.after for change in (await replayed(proxy.state, policy)).changed] == [after]


@pytest.mark.parametrize(
    "message",
    [
        {"op": "end", "cost": {"usd": "-5"}},
        {"op": "end", "cost": {"usd": "Infinity"}},
        {"op": "end", "cost": {"usd": "lots"}},
        {"op": "end", "cost": {"input_tokens": -1}},
        {"op": "end", "cost": []},
        {"op": "begin", "tool": "other"},
    ],
)
async def test_a_bad_message_ends_its_own_call_at_full_price(proxied, monkeypatch, message):
    proxy = await proxied("tools: {paid: {cost_usd: 0.4}}")
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    line, stranger = ProxyTransport(), ProxyTransport()
    terms, _ = await line.ask({"op": "begin", "tool": "paid"}, b"{}", False)
    assert (await stranger.ask({"op": "end", "id": terms["id"]}, b"", False))[0]["refused"]["id"] != terms["id"]
    assert (await line.ask(message, b"", False))[0]["refused"]["id"] == terms["id"]
    with pytest.raises(shim.PolicyServerError):
        await line.ask({"op": "end"}, b"", False)
    assert [record["cost"]["usd"] for record in proxy.records() if record["id"] == terms["id"]] == ["0.4"]
    line.drop()
    stranger.drop()


async def test_the_login_in_the_proxy_url_names_the_agent(proxied, monkeypatch):
    class Roster:
        policies = dict.fromkeys(["billing"], parse_policy("name: p"))

        def identify(self, login, source):
            return login.name if login and login.token == "a@b" else None

    proxy = await proxied(roster=Roster())
    tool = shim.enforce(asyncio.sleep)
    monkeypatch.setenv("EXEAT_CONVERSATION", "run-1")
    monkeypatch.setenv("http_proxy", url := proxy.url.replace("//", "//billing:a%40b@"))
    await tool(0)
    assert [(record["agent"], record["conversation"]) for record in proxy.records()] == [("billing", "run-1")]
    assert (await proxy.new_client(proxy=url).get("http://exeat.invalid/v1/ping")).json()["agent"] == "billing"
    monkeypatch.setenv("http_proxy", proxy.url.replace("//", "//billing:mistaken@"))
    with pytest.raises(shim.PolicyServerError, match="does not know this agent") as caught:
        await tool(0)
    assert "mistaken" not in str(caught.value)


async def test_fail_closed_without_our_proxy(raw_server, monkeypatch):
    heard = []

    async def foreign(reader, writer):
        heard.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}")
        heard.append(await reader.read())

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for url, cause in [
            ("", "are not set"),
            ("socks5://127.0.0.1:x", "should be"),
            (f"http://127.0.0.1:{closed.getsockname()[1]}", "cannot reach"),
            (f"127.0.0.1:{await raw_server(foreign)}", "is not Exeat"),
        ]:
            monkeypatch.setenv("HTTP_PROXY", url)
            with pytest.raises(shim.PolicyServerError, match=cause):
                await asyncio.to_thread(shim.enforce(pytest.fail), EMAIL)
    await until(lambda: len(heard) == 2)
    assert EMAIL.encode() not in b"".join(heard)


def test_the_examples_in_the_manual_run(tmp_path):
    page = (ROOT / "docs/shim.md").read_text()
    (tmp_path / "policy.yaml").write_text(*blocks("docs/shim.md", "yaml"))
    (tmp_path / "examples.py").write_text("\n".join(blocks("docs/shim.md", "python")))
    done = subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, env=os.environ, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(f"`{name}" in page for name in shim.__all__ if name not in ("PluginLoadError", "ComplianceError"))
