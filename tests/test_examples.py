"""The manual's examples run, with the test's own servers in place of the addresses that they name.

Those of the shim, its adapters, stdio MCP, plugins and signed policies run beside the other tests of those parts.
"""

import asyncio
import hmac
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from decimal import Decimal
from pathlib import Path

import pytest
import yaml

from exeat.policy import load_policy
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.fake_secrets import fake
from tests.support.governing import ask, reason, says, waiting
from tests.support.manual import ROOT, blocks, inline, save_policies
from tests.support.operating import client_of
from tests.support.proxying import ALLOW_TEST_HOSTS, Reply, routing_flags, until

PROGRAMS = Path(sys.executable).parent
MESSAGES = "https://api.anthropic.com/v1/messages"
FETCH = "import urllib.request as u; print(u.urlopen('{}').read().decode())"
CATCHING_AGENT = """
import time, exeat
print("sending", flush=True)
try:
    exeat.enforce(tool_name="publish")(print)({"event_type": "ExecutePayment"})
except exeat.ExeatError:
    time.sleep(60)
print("went on")
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")


class Reader:
    """Someone who types the manual's lines in an empty folder. Under `run` and `serve`, every host is `upstream`."""

    def __init__(self, folder, upstream, served):
        self.folder, self._served = folder, served
        path = os.pathsep.join(map(str, (folder / "scripts", PROGRAMS, os.environ["PATH"])))
        self.environment = os.environ | {"PATH": path, "EXEAT_STATE": str(folder / "state")}
        routed = f'case $1 in run) shift; set -- run {shlex.join(routing_flags(upstream, folder))} "$@";; esac'
        self.install("exeat", f'{routed}\nexec {shlex.quote(str(PROGRAMS / "exeat"))} "$@"')

    def write(self, name, text):
        (self.folder / name).write_text(text)

    def read(self, name):
        return (self.folder / name).read_text()

    def install(self, name, script):
        (self.folder / "scripts").mkdir(exist_ok=True)
        self.write(f"scripts/{name}", f"#!/bin/sh\n{script}\n")
        (self.folder / "scripts" / name).chmod(0o755)

    async def type(self, script):
        """What it printed. It must succeed, or exit 1 if the page marks it `# refused`."""
        options = {"cwd": self.folder, "env": self.environment, "capture_output": True, "text": True, "timeout": 120}
        done = await asyncio.to_thread(subprocess.run, ["sh", "-ec", script], **options)
        assert done.returncode == script.endswith("# refused"), f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout

    async def type_each(self, block):
        return [await self.type(line) for line in block.splitlines()]

    async def serve(self, line):
        """Starts an `exeat serve` line on free ports of loopback."""
        settings, _, flags = re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", line).partition("exeat serve")
        environment = self.environment | dict(word.split("=", 1) for word in shlex.split(settings))
        return await self._served(None, *shlex.split(flags), cwd=self.folder, env=environment)


@pytest.fixture
def reader(tmp_path, upstream, served):
    return Reader(tmp_path, upstream, served)


async def asked_for(proxy, upstream, tool, arguments):
    """The rule that refuses this call when a model asks for it, or None."""
    upstream.reply = providers.reply("anthropic", "", [ToolCall(tool, arguments)])
    violation = proxy.record(await proxy.client.post(MESSAGES, json=providers.request("anthropic"))).get("violation")
    return violation and violation["rule"]


@on_linux
async def test_readme(reader, upstream, tmp_path_factory):
    reader.write("agent.py", FETCH.format("https://api.openai.com/v1/models"))
    reader.install("claude", "exec curl -fsS https://api.anthropic.com/v1/models")
    reader.environment["HOME"] = str(tmp_path_factory.mktemp("home"))
    upstream.reply = "some models"
    install, start, beside, other = blocks("README.md", "sh")
    await reader.type(install.splitlines()[1])  # The demo has tests of its own.
    assert (Path(reader.environment["HOME"]) / ".local/bin/exeat").samefile(reader.folder / "scripts/exeat")
    first = await reader.type(other.splitlines()[0])
    _, isolated = await reader.type_each(start)
    _, trail = await reader.type_each(beside.partition("\n")[2])  # Its first line waits for a key.
    assert first.strip() == isolated == "some models"
    assert "openai.models" in trail and "anthropic.models" in trail


async def test_readme_policy(proxied, upstream):
    proxy = await proxied(*blocks("README.md", "yaml"))
    assert await asked_for(proxy, upstream, "Read", {"path": ".env"}) == "rules.sensitive_files"
    assert reason(await proxy.client.delete("https://api.github.com/repos/acme/shop")) == "tool_denied"
    held = asyncio.create_task(proxy.client.post("https://api.github.com/repos/acme/shop/issues", json={}))
    assert [approval.tool for approval in await waiting(proxy)] == ["github.create_issue"]
    held.cancel()


async def test_policy_reference(proxied, upstream):
    proxy = await proxied(blocks("docs/policy.md", "yaml")[0])
    assert reason(await proxy.client.post("https://en.wikipedia.org/")) == "tool_denied"
    read = await proxy.client.get("https://en.wikipedia.org/", params={"q": "ann@example.com"})
    assert proxy.record(read)["call"]["tool"] == "wiki.read"
    assert ["ann" in seen.target for seen in upstream.requests] == [False]


async def test_coding_agents(reader, proxied, upstream):
    page = "docs/coding-agents.md"
    (policy,), (start, tail, explain) = blocks(page, "yaml"), blocks(page, "sh")
    reader.install("claude", "true")
    await reader.type(start.splitlines()[0])  # The next line needs the agent itself.
    assert "claude-code.account" in load_policy(reader.folder / "exeat.yaml").tools
    reader.write("exeat.yaml", policy)
    await reader.type_each(explain)

    proxy, secret = await proxied(policy), fake("github_token")
    upstream.reply = providers.reply("anthropic", "", [ToolCall("Bash", {"command": "cat .env"})])
    answer = await proxy.client.post(MESSAGES, json=providers.request("anthropic", secret))
    assert secret.encode() not in upstream.requests[0].body
    assert answer.status_code == 200
    assert [block["name"][:14] for block in answer.json()["content"]] == ["exeat_refused_"]
    assert "anthropic.messages" in await reader.type(tail)


async def test_migrating(reader, upstream):
    """The example for LangGraph runs with the adapters' tests, and the last one in test_sbom.py."""
    page, served = "docs/migrating.md", "denied_tools: [execute_shell]"
    save_policies(page, reader.folder)
    *checks, fatal, _ = blocks(page, "sh")
    printed = await reader.type_each("".join(checks))
    assert "Shadow refuses one" in printed[-1]

    upstream.reply = Reply(served, headers={"X-Policy-Signature": hmac.digest(b"t", served.encode(), "sha256").hex()})
    program = "\n".join(block for block in blocks(page, "python") if "langgraph" not in block)
    reader.write(
        "example.py", program.replace("https://policies.example.com", f"http://127.0.0.1:{upstream.plain_port}")
    )
    await reader.type("POLICY_TOKEN=t python example.py")

    reader.write("agent.py", CATCHING_AGENT)
    assert await reader.type(fatal.splitlines()[0]) == "sending\n"
    assert "default" in await reader.type(fatal.splitlines()[1])


async def test_redaction(reader):
    page = "docs/redaction.md"
    reader.write("exeat.yaml", blocks(page, "yaml")[0])
    reader.write("notes.txt", "Ask ann@example.com\n")
    text, spans = await reader.type_each(blocks(page, "sh")[-1])
    assert text.startswith("Ask ")
    assert "ann@" not in text
    assert [(span["category"], span["start"], span["end"]) for span in json.loads(spans)] == [("email", 4, 19)]


async def test_audit_and_reports(reader, proxied):
    proxy = await proxied()
    record = proxy.record(await proxy.client.get("https://a.test/"))
    await proxy.stop()
    reader.write("new.yaml", ALLOW_TEST_HOSTS)
    examples = "".join([*blocks("docs/audit-and-replay.md", "sh"), *blocks("docs/audit.md", "sh")])
    await reader.type_each(examples.replace("3f2a9c1e", record["id"][:8]))
    assert record["id"] in reader.read("proof.json")

    # Neither that agent nor, as time goes by, that period has this call.
    examples = blocks("docs/reports.md", "sh")[0].replace("billing", "default")
    _, report = await reader.type_each(re.sub(r"\d{4}-Q\d", record["timestamp"][:7], examples))
    assert "Article 12" in reader.read("report.html")
    assert json.loads(report)["summary"]["calls"] == 1


async def test_the_stand_alone_verifier(reader):
    (reader.folder / "audit").symlink_to(ROOT / "audit")
    assert await reader.type(*blocks("audit/README.md", "sh"))


async def test_playback_and_replay(reader, upstream):
    page = "docs/replay.md"
    reader.write("exeat.yaml", "rules: {network: {allowed_domains: [a.test]}}")
    reader.write("new.yaml", "rules: {network: {allowed_domains: [b.test]}}")
    reader.write("agent.py", FETCH.format("https://a.test/"))
    upstream.reply = "recorded once"
    assert set(await reader.type_each(blocks(page, "sh")[0])) == {"recorded once\n"}
    assert len(upstream.requests) == 1

    typed, *shown = blocks(page, "console")[0].splitlines()
    assert shown[0].split(maxsplit=2)[2] in await reader.type(f"{typed.removeprefix('$ ')} --state recorded || true")


async def test_budgets(proxied, upstream):
    caps, images, prices = blocks("docs/budgets.md", "yaml")
    proxy = await proxied(caps)
    assert proxy.record(await proxy.client.get("https://search.example.com/"))["cost"]["usd"] == "0.005"
    other_model = providers.request("chat", model="o3")
    refused = await proxy.client.post("https://api.openai.com/v1/chat/completions", json=other_model)
    assert proxy.record(refused)["violation"]["rule"] == "rules.allowed_models"
    await proxy.stop()

    proxy = await proxied(images + "rules: {resource_limits: {max_cost_usd: 1}}")
    drawn = await proxy.client.post("https://api.openai.com/v1/images/generations", json={"prompt": "A heron"})
    assert proxy.record(drawn)["cost"]["usd"] == "0.08"
    await proxy.stop()

    proxy, upstream.reply = await proxied("extends: preset:openai\n" + prices), says("chat", model="my-deployment")
    usage = providers.USAGE
    cost = proxy.record(await ask(proxy, model="my-deployment"))["cost"]
    assert Decimal(cost["usd"]) == Decimal(3 * usage.input_tokens + 15 * usage.output_tokens) / 10**6


async def test_tools(reader, proxied, upstream):
    page = "docs/tools.md"
    proxy = await proxied(blocks(page, "yaml")[0])
    refused = await asked_for(proxy, upstream, "issue_refund", {"amount": 101})
    assert refused.startswith("tools.issue_refund.arguments")
    mutation = await proxy.client.post("https://api.example.com/graphql", json={"query": "mutation { merge }"})
    assert reason(mutation) == "tool_denied"
    assert len(upstream.requests) == 1

    held = asyncio.create_task(asked_for(proxy, upstream, "issue_refund", {"amount": 100}))
    (approval,) = await waiting(proxy)
    listed, _ = await reader.type_each(blocks(page, "console")[0].replace("$ ", "").replace("ID", approval.id[:8]))
    assert "issue_refund" in listed
    assert await held is None


EVENT = {"event_type": "FraudRiskScoreProduced", "schema_version": "1.0", "policy_id": "fraud-policy-v1"}


@pytest.mark.parametrize(
    ("block", "tool", "good", "change", "rule"),
    [
        (
            1,
            "issue_refund",
            {"amount": 5, "items": [{"currency": "EUR"}]},
            {"items": [{"currency": "GBP"}]},
            "arguments",
        ),
        (2, "search", {"query": "herons"}, {"customer": {"ssn": "x"}}, "fields.customer.ssn"),
        (3, "bus.publish", EVENT, {"command_type": "FreezeAccount"}, "forbidden_commands"),
    ],
)
async def test_conditions_labels_and_events(proxied, upstream, block, tool, good, change, rule):
    proxy = await proxied("extends: preset:anthropic\n" + blocks("docs/behavior.md", "yaml")[block])
    assert await asked_for(proxy, upstream, tool, good) is None
    assert rule in await asked_for(proxy, upstream, tool, good | change)


async def test_credentials(proxied, upstream, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", key := fake("openai_api_key"))
    proxy = await proxied(blocks("docs/credentials.md", "yaml")[0])
    await proxy.client.get("https://api.openai.com/v1/models", headers={"authorization": "Bearer placeholder"})
    assert upstream.requests[0].headers["authorization"] == f"Bearer {key}"


async def test_certificates(reader, proxied, upstream):
    proxy, upstream.reply = await proxied(), "trusted"
    line = blocks("docs/certificates.md", "sh")[0].replace("exeat env", f"exeat env --listen 127.0.0.1:{proxy.port}")
    assert await reader.type(line + 'curl -fsS --proxy "${HTTPS_PROXY:?}" https://a.test/') == "trusted"
    await reader.type(blocks("certs/README.md", "sh")[0].splitlines()[0])  # The next line needs Docker.
    assert "SSL_CERT_FILE=/etc/exeat/certs/bundle.pem" in reader.read("agent.env").splitlines()


@on_linux
@pytest.mark.skipif(not shutil.which("node"), reason="node is not installed")
async def test_containers(reader, upstream):
    isolate, *_, doctor = blocks("docs/containers.md", "sh")
    reader.write("exeat.yaml", ALLOW_TEST_HOSTS)
    reader.write("agent.js", "fetch('https://a.test/').then(response => console.log(response.status))")
    assert await reader.type(isolate) == "200\n"
    checks = await reader.type(re.sub(r"--direct \S+", f"--direct 127.0.0.1:{upstream.port}", doctor))
    assert f"port {upstream.port} refused" in checks


async def test_the_one_file_shim(reader):
    page = "docs/frameworks.md"
    reader.write("policy.yaml", *blocks(page, "yaml"))
    reader.write("agent.py", "import exeat; print(exeat.__file__, bool(exeat.probe('execute_shell')))")
    assert await reader.type(*blocks(page, "sh")) == f"{reader.folder / 'exeat.py'} False\n"


async def test_a_shared_proxy(reader):
    page = "docs/shared-proxy.md"
    save_policies(page, reader.folder)
    add, serve, variables = "".join(blocks(page, "sh")).splitlines()
    token = (await reader.type(f"{add}; echo $TOKEN")).strip()
    proxy = await reader.serve(serve)
    await reader.type(f"TOKEN={token}; {variables}")
    assert f"HTTPS_PROXY=http://support:{token}@exeat.internal:8080" in reader.read("agent.env").splitlines()
    response = await client_of(proxy, "support", token).get("https://crm.example.com/")
    assert (proxy.record(response)["agent"], response.status_code) == ("support", 200)


async def test_console(reader):
    _, serve, curl = blocks("docs/console.md", "sh")
    reader.write("exeat.yaml", ALLOW_TEST_HOSTS)
    proxy = await reader.serve(serve)
    refused = await proxy.client.get("https://not.listed/")
    named = curl.replace("http://127.0.0.1:8081", proxy.admin).replace("curl", "curl -H 'Host: exeat.example.com'")
    assert refused.headers["x-exeat-id"] in await reader.type(named)


async def test_traces_and_webhooks(reader, upstream):
    (_, traces), (secret, webhooks) = (block.splitlines() for block in blocks("docs/monitoring.md", "sh"))
    reader.write("exeat.yaml", ALLOW_TEST_HOSTS)
    await reader.type(secret)
    upstream.reply = b""
    both = traces + webhooks.removeprefix("exeat serve")
    proxy = await reader.serve(re.sub(r"https?://[^/ ]+", f"http://127.0.0.1:{upstream.plain_port}", both))
    await proxy.client.get("https://not.listed/")
    (hook,) = await until(lambda: [seen for seen in upstream.requests if seen.target == "/exeat"])
    assert hook.json()["type"] == "violation" and hook.headers["webhook-signature"].startswith("v1,")
    await proxy.stop()
    assert "/v1/traces" in [seen.target for seen in upstream.requests]


async def test_the_recipes_for_a_check_a_detector_and_an_api(reader):
    page, package = "CONTRIBUTING.md", shutil.copytree(ROOT / "proxy/exeat", reader.folder / "copy/exeat")

    def add(path, opening, addition):
        """Puts it first in the table, function or class that the page names."""
        source, found = re.subn(rf"(?m)^{opening}.*\n", lambda line: line[0] + addition, (package / path).read_text())
        assert found == 1, f"{path} has no {opening}"
        (package / path).write_text(source)

    def row(start):
        (code,) = [token.content for token in inline(page) if token.content.startswith(start)]
        return f"{code},\n"

    key, check, call, wire_format = blocks(page, "python")
    add("policy/schema/rules.py", "class ToolRules", textwrap.indent(key, "    "))
    (package / "checks/argument_count.py").write_text(check)
    add("engine/tools.py", "import json", "from exeat.checks.argument_count import check_count\n")
    add("engine/tools.py", "CHECKS =", f"{call.strip()},\n")
    add("scan/categories.py", "VENDOR_KEYS", '"acme_token",\n')
    add("scan/vendors.py", "_PREFIXED", row('("acme_token"'))
    add("policy/providers.py", "PROVIDERS", row('Provider("acme"'))
    (package / "apis/acme").mkdir()
    (package / "apis/acme/__init__.py").write_text(wire_format)

    reader.environment["PYTHONPATH"] = str(package.parent)
    network = {"allowed_domains": ["api.acme.test", "a.test"]}
    rules = {"network": network, "secret_detection": {}, "resource_limits": {"max_cost_usd": 1}, "max_arguments": 3}
    reader.write("exeat.yaml", yaml.dump({"rules": rules}))
    assert "over 3 arguments" in await reader.type("exeat explain GET 'https://a.test/?a=1&b=2&c=3&d=4'  # refused")
    # Under a budget, only a call that is metered passes.
    body = shlex.quote(json.dumps(providers.request("chat", "Use acme_" + "a1B2" * 8)))
    assert "acme_token" in await reader.type(f"exeat explain POST https://api.acme.test/v1/talk --data {body}")
