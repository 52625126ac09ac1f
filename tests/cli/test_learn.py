"""`run --learn`, and what `learn` keeps."""

import json
import os
import pty
import sys

import pytest

from exeat.cli.learn import LearningRun
from exeat.cli.proxy_options import ProxyOptions
from exeat.cli.proxy_setup import roster_of
from exeat.errors import SetupError
from exeat.policy import Destination, load_policy, notes_on, parse_policy
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.fake_secrets import fake
from tests.support.proxying import routing_flags, run_exeat
from tests.support.recordings import ask, model_reply, replayed, rpc

MESSAGES = "https://api.anthropic.com/v1/messages"
OWN = """\
# Mine.
agent: shop
tools:
  deploy: {match: {host: ci.test, methods: [POST]}, approval: required}  # Careful.
rules:
  network: {allowed_domains: [ci.test], denied_domains: [bad.test]}
  approvals: {timeout_seconds: 0.05}
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    (folder := tmp_path / "shop").mkdir()
    monkeypatch.chdir(folder)
    return folder


def tool(policy, method, host, path):
    """Its name if the policy lets it through."""
    (found,) = policy.identify(method, place := Destination(host, 443), path)
    return found.name if policy.network.allowed.match(place) and found.name not in policy.rules.denied else None


@pytest.fixture
def learning(proxied, project, tmp_path):
    async def start(**options):
        given = ProxyOptions(state=tmp_path / "state")
        run = LearningRun(given, roster_of(given, follow=False)[0], "claude")
        proxy = await proxied(roster=run.roster, **options)
        return run, proxy

    return start


async def test_only_unlisted_public_hosts_are_opened(learning, project, upstream):
    (project / "exeat.yaml").write_text(OWN)
    run, proxy = await learning(names={"inner.test": ["127.0.0.1"]})
    key = fake("github_token")
    sent = await proxy.client.post("https://api.test/v1/notes", json={"note": key})
    assert (proxy.record(sent)["policy"]["decision"], key.encode() in upstream.requests[0].body) == ("flagged", False)
    await proxy.client.get("https://docs.test/3/library/")
    await proxy.client.post("https://m.test/mcp", json=rpc("read_file"))
    for url, reason in [
        ("bad.test", "domain_denied"),
        ("inner.test:8443", "address_denied"),
        ("ci.test", "approval_denied"),
    ]:
        assert (await proxy.client.post(f"https://{url}/")).headers["x-exeat-reason"] == reason

    (project / "elsewhere").write_text("untouched")
    (project / "exeat.learned.yaml").symlink_to("elsewhere")
    run.offer()
    assert [(project / name).read_text() for name in ("exeat.yaml", "elsewhere")] == [OWN, "untouched"]
    text, policy = (project / "exeat.learned.yaml").read_text(), load_policy("exeat.learned.yaml")
    assert "# Mine." in text and "# Careful." in text and "api.test, 1 call. REVIEW" in text
    assert policy.agent == "shop" and policy.tools["deploy"].approval and policy.rules.secret_detection
    assert tool(policy, "GET", "docs.test", "/other") and tool(policy, "POST", "api.test", "/v1/notes")
    assert policy.tool(tool(policy, "POST", "m.test", "/mcp")).api == "mcp"
    closed = [("POST", "docs.test", "/3/"), ("DELETE", "api.test", "/v1/notes"), ("GET", "inner.test", "/")]
    assert [tool(policy, *call) for call in closed] == [None] * 3


async def test_a_policy_that_lacked_nothing_is_left_alone(learning, project, capsys):
    (project / "exeat.yaml").write_text("extends: preset:github\nsecret_detection: {}")
    run, proxy = await learning()
    await proxy.client.get("https://api.github.com/")
    run.offer()
    assert "lacked nothing" in capsys.readouterr().err and not (project / "exeat.learned.yaml").exists()


async def test_a_policy_that_cannot_be_edited_is_extended(learning, project):
    (project / "exeat.yaml").write_text("rules: {denied_tools: &both [a.test], network: {allowed_domains: *both}}")
    run, proxy = await learning()
    await proxy.client.get("https://docs.test/")
    run.offer()
    assert load_policy("exeat.learned.yaml").rules.network.allowed_domains == ("a.test", "docs.test")


@pytest.mark.parametrize("options", [{"reload": True}, {"policy": "https://a.test/p"}, {"agents": "agents.yaml"}])
def test_learning_takes_one_local_policy(options):
    with pytest.raises(SetupError, match="one local policy"):
        LearningRun(ProxyOptions(**options), None, "claude")


async def test_run_learn_offers_a_coding_agents_policy_and_keeps_the_status(project, upstream, tmp_path):
    fetch = "import urllib.request as u; u.urlopen('https://docs.test/a'); exit(7)"
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "r+b", 0) as screen, os.fdopen(theirs, "r+b", 0) as terminal:
        screen.write(b"y\n")
        flags = ["--learn", *routing_flags(upstream, tmp_path), "--", sys.executable, "-c", fetch]
        done = await run_exeat("run", *flags, cwd=project, stdin=terminal, stderr=terminal, capture_output=False)
        shown = screen.read(65536).decode()
    assert done.returncode == 7 and "docs.test, 1 call: reading" in shown and "nothing passes" not in shown
    policy = load_policy("exeat.yaml")
    assert (policy.on_violation, policy.rules.allowed_tools, notes_on(policy)) == ("feedback", None, ())
    assert tool(policy, "GET", "docs.test", "/b") and policy.agent.startswith("shop-")
    assert [path.name for path in project.iterdir()] == ["exeat.yaml"]


async def test_a_coding_agent_is_not_held_to_the_tools_and_paths_of_one_job(proxied, project, upstream):
    proxy = await proxied("on_violation: log")
    upstream.reply = providers.reply("anthropic", "", [ToolCall("Bash", {"command": "ls"})])
    await proxy.client.post(MESSAGES, json=providers.request("anthropic"))
    await proxy.client.get("https://index.test/simple/requests/")
    (project / "exeat.yaml").touch()
    printed = await proxy.command("learn")
    policy = parse_policy(printed.stdout)
    assert (policy.on_violation, policy.rules.allowed_tools, printed.stderr) == ("feedback", None, "")
    assert "claude-code.token" in policy.tools and tool(policy, "GET", "index.test", "/simple/flask/")


async def test_approvals_are_kept_or_named(proxied, project, upstream):
    (project / "exeat.yaml").write_text(
        text := """
        on_violation: log
        agent: shop
        tools:
          issue: {match: {host: api.github.com, methods: [GET], path: /repos/**}, approval: required}
          wipe: {approval: required}
          refund: {match: {host: pay.test}, approval: required}
        """.replace("\n        ", "\n")
    )
    proxy = await proxied(text)
    await proxy.client.get("https://api.github.com/repos/acme/shop")
    upstream.reply = model_reply(calls=[ToolCall("wipe", {}), ToolCall("lookup", {})])
    await ask(proxy)
    printed = await proxy.command("learn")
    policy = parse_policy(printed.stdout)
    names = (tool(policy, "GET", "api.github.com", "/repos/acme/shop"), "wipe", "lookup", "openai.chat")
    assert [policy.tool(name).approval for name in names] == [True, True, False, False]
    assert policy.agent == "shop" and "wipe" in policy.rules.allowed_tools
    assert [name in printed.stderr for name in ("refund", "issue", "wipe")] == [True, False, False]


async def test_hosted_tools_are_learnt_with_their_hosts(proxied, project, upstream):
    proxy, upstream.reply = await proxied("on_violation: log"), providers.reply("anthropic", "Done")
    hosted = {
        "tools": [{"type": "web_search_20250305", "name": "web_search"}],
        "mcp_servers": [{"type": "url", "name": "crm", "url": "https://crm.test/mcp"}],
    }
    await proxy.client.post(MESSAGES, content=json.dumps(providers.request("anthropic") | hosted))
    text = (await proxy.command("learn")).stdout
    policy = parse_policy(text)
    assert (
        policy.rules.provider_tools.allow == ("mcp", "web_search")
        and "crm.test" in policy.rules.network.allowed_domains
    )
    assert [change.after for change in (await replayed(proxy.state, text)).changed] == ["allowed"]
