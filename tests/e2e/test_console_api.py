import asyncio
import json
import re
import signal
import sys
from pathlib import Path

import jsonschema_rs
import yaml

from exeat.console.api import OPERATIONS, PREFIX
from exeat.console.options import admin_token
from exeat.state import StateDir
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.console import api_client, read
from tests.support.fake_secrets import fake
from tests.support.proxying import events, until

CHAT = "https://api.openai.com/v1/chat/completions"
POLICY = """
name: console
extends: preset:openai
tools:
  refund: {match: {host: shop.test}, approval: required}
rules:
  network: {allowed_domains: [shop.test]}
  pii_redaction: {categories: [email], strategy: placeholder}
  secret_detection: {action: redact}
  resource_limits: {max_cost_usd: 5}
"""


async def test_every_operation_answers_as_the_openapi_description_says(stack, proxied, upstream):
    proxy = await proxied(POLICY)
    api = await api_client(stack, proxy.admin, proxy.state)
    description, asked, everything = await read(api, "/openapi.json"), set(), []

    async def ask(method, path, id=None, status=200, **given):
        operation = description["paths"][PREFIX + path][method.lower()]
        if method == "GET":
            assert given.keys() <= {each["name"] for each in operation["parameters"]}
        elif given:
            jsonschema_rs.validate(operation["requestBody"]["content"]["application/json"]["schema"], given)
        where = {"params" if method == "GET" else "json": given}
        response = await api.request(method, path.format(id=id), **where)
        assert response.status_code == status, response.text
        schema = operation["responses"][str(status)]["content"]["application/json"]["schema"]
        jsonschema_rs.validate(schema | {"components": description["components"]}, response.json())
        asked.add((method, PREFIX + path))
        everything.append(response.text)
        return response.json()

    secret = fake("github_token")
    upstream.reply = events(providers.stream("chat", ["Look", "ing."], [ToolCall("find", {"order": 1})]))
    prompt = providers.request("chat", f"ann@example.com has {secret}", stream=True, max_tokens=50)
    chat = (await proxy.client.post(CHAT, json=prompt, headers={"x-exeat-conversation": "c1"})).headers["x-exeat-id"]
    for _ in range(2):
        await proxy.client.get("https://paste.test/x")
    upstream.reply = {}
    held = asyncio.create_task(proxy.client.post("https://shop.test/", content="word " * 1000))
    await until(lambda: _waits(api))

    (waiting,) = (await ask("GET", "/approvals"))["approvals"]
    whole = await ask("GET", "/approvals/{id}", waiting["id"])
    assert len(whole["request"]) == len(waiting["request"]) + waiting["cut"] > 5000
    assert (await ask("POST", "/approvals/{id}/reveal", waiting["id"]))["values"] == []
    await ask("POST", "/approvals/{id}", waiting["id"], decision="deny")
    assert (await held).headers["x-exeat-reason"] == "approval_denied"
    await ask("POST", "/approvals/{id}", waiting["id"], 404, decision="approve")

    assert (await ask("POST", "/halt", agent="default", reason="test"))["changed"]
    assert (await ask("GET", "/agents"))["agents"][0]["halted"]
    assert len((await ask("GET", "/status"))["halts"]) == 1
    assert (await ask("POST", "/resume", agent=None))["halts"] == []

    record = await ask("GET", "/calls/{id}", chat)
    assert record in proxy.records()
    assert (await ask("GET", "/calls/{id}/proof", chat))["proof"]["record"] == record
    bodies = await ask("GET", "/calls/{id}/bodies", chat)
    assert [part["finding"] for part in bodies["request"]["body"] if "finding" in part] == ["email", "github_token"]
    (turn,) = (await ask("GET", "/conversation", name="c1"))["turns"]
    assert [message["role"] for message in turn["messages"]] == ["user", "assistant"]
    assert turn["messages"][1]["content"] == [{"text": "Looking."}]
    assert turn["messages"][1]["tool_calls"] == [{"name": "find", "arguments": [{"text": '{"order": 1}'}]}]

    assert (await ask("GET", "/calls", q="<email> has"))["calls"] == []
    assert [call["id"] for call in (await ask("GET", "/calls", q="<email> has", bodies=True))["calls"]] == [chat]
    assert len((await ask("GET", "/feed", position="start"))["calls"]) == len(proxy.records())
    await ask("GET", "/calls", status=400, limit=0)
    assert (await ask("POST", "/verify"))["ok"]
    totals = (await ask("GET", "/overview", window="1h"))["totals"]
    assert (totals["calls"], totals["blocked"], totals["redactions"]) == (4, 3, 2)
    assert float(totals["usd"]) == float(record["cost"]["usd"]) > 0

    commonest = (await ask("GET", "/refusals"))["groups"][0]
    assert (commonest["subject"], commonest["blocked"]) == ("paste.test", 2)
    assert commonest["edit"]["diff"].count("\n+") == 1 and "paste.test" in commonest["edit"]["diff"]
    draft = yaml.safe_load(POLICY)
    draft["rules"]["network"]["allowed_domains"] += yaml.safe_load(commonest["allow"])["rules"]["network"][
        "allowed_domains"
    ]
    assert not (await ask("POST", "/drafts/check", text="name: [a"))["ok"]
    await ask("POST", "/drafts/replay", status=400, text="name: [a")
    changed = (await ask("POST", "/drafts/replay", text=json.dumps(draft)))["changed"]
    assert [(each["url"], each["before"], each["after"]) for each in changed] == [
        ("https://paste.test/x", "blocked", "allowed")
    ] * 2

    assert (await ask("POST", "/grants", **commonest["grant"], duration="5m"))["host"] == "paste.test"
    assert (await proxy.client.get("https://paste.test/x")).status_code == 200
    assert len((await ask("GET", "/grants"))["grants"]) == 1
    await ask("POST", "/grants", status=400, agent="default", host="127.0.0.1")
    await ask("POST", "/grants/revoke", **commonest["grant"])
    await ask("POST", "/grants/revoke", status=404, **commonest["grant"])
    (live,) = (await ask("GET", "/agents"))["policies"]
    assert "api.openai.com" in (await ask("GET", "/policies/{id}", live["digest"]))["text"]
    await ask("GET", "/policies/{id}", "sha256:0", 404)

    await ask("POST", "/session", token=admin_token(proxy.state))
    await ask("DELETE", "/session")
    await ask("GET", "/openapi.json")
    described = {(method.upper(), path) for path, methods in description["paths"].items() for method in methods}
    assert asked == described == {(each.method, PREFIX + each.path) for each in OPERATIONS}
    assert not any(value in text for text in everything for value in (secret, "ann@example.com"))


async def _waits(api):
    return (await read(api, "/status"))["approvals"]


async def started(stack, *arguments):
    """The process, and what it said up to how to log in."""
    command = (sys.executable, "-m", "exeat", *map(str, arguments))
    process = await asyncio.create_subprocess_exec(
        *command, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.STDOUT
    )
    stack.push_async_callback(process.wait)
    stack.callback(lambda: process.returncode is None and process.kill())
    said = (await process.stdout.readuntil(b"exeat console --token")).decode()
    return process, said, re.search(r"The console is at (http://[0-9.]+:[0-9]+)", said)[1]


async def test_an_agent_that_may_call_loopback_gets_into_neither_console(stack, proxied):
    first = await proxied()
    await first.client.get("https://a.test/")
    await first.stop()
    process, said, separate = await started(stack, "console", "--state", first.state.path, "--listen", "0")
    token = (await first.command("console", "--token")).stdout.strip()
    assert token == admin_token(first.state)
    assert token not in said
    api = await api_client(stack, separate, first.state)
    assert [call["url"] for call in (await read(api, "/calls"))["calls"]] == ["https://a.test/"]

    loopback = "rules: {network: {deny_all_other: false, allowed_private: [127.0.0.0/8]}}"
    proxy = await proxied(loopback, names={"rebound.test": ["127.0.0.1"]})
    for address in (proxy.admin, proxy.admin.replace("127.0.0.1", "rebound.test")):
        response = await proxy.client.get(f"{address}/api/v1/calls", headers={"authorization": f"Bearer {token}"})
        assert response.headers["x-exeat-reason"] == "address_denied"
    assert (await proxy.client.get(f"{separate}/healthz")).status_code == 200
    assert (await proxy.client.get(f"{separate}/api/v1/calls")).status_code == 401
    assert (await proxy.client.post(f"{separate}/api/v1/halt", json={"agent": None})).status_code == 401
    assert (await proxy.client.get(separate.replace("127.0.0.1", "rebound.test"))).status_code == 403

    process.send_signal(signal.SIGINT)
    assert await process.wait() == 0


def test_a_mistyped_state_folder_is_an_error_and_is_not_made(exeat, tmp_path):
    for flags in (["--token"], []):
        done = exeat("console", "--state", "typo", *flags)
        assert (done.returncode, done.stdout) == (2, "")
        assert "check --state" in done.stderr
    assert not (tmp_path / "typo").exists()


async def test_the_demo_leaves_the_console_open_on_its_traffic(stack, tmp_path):
    state = StateDir(tmp_path / "demo")
    process, said, url = await started(stack, "demo", "--console", "--state", state.path)
    api = await api_client(stack, url, state)
    assert admin_token(state) not in said
    calls = [call for call in (await read(api, "/calls"))["calls"] if call["kind"] != "admin"]
    assert len(calls) == len(re.findall(r"-> \d{3} ", said)) > 0
    process.terminate()
    assert await process.wait() == 0


def test_the_manual_lists_every_operation():
    manual = (Path(__file__).parents[2] / "docs" / "console.md").read_text()
    listed = set(re.findall(r"^\| `([A-Z]+) (/\S+)` \|", manual, re.MULTILINE))
    assert listed | {("GET", "/openapi.json")} == {(each.method, each.path) for each in OPERATIONS}
