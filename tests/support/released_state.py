"""Writes the state folder that later releases must open: `python -m tests.support.released_state`.

The folder holds no private key. The master and signing keys are derived from a seed, and the CA and the
cache of compiled patterns are made afresh.
"""

import asyncio
import contextlib
import hashlib
import json
import shutil
import sqlite3
import tempfile
from pathlib import Path
from unittest import mock

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from exeat import __version__
from exeat.addons.listeners import bind
from exeat.addons.proxy import Proxy
from exeat.addons.settings import Settings
from exeat.audit.record import parse_time
from exeat.engine.roster import OneAgent
from exeat.policy import load_policy
from exeat.state import StateDir, write_once
from exeat.store import controls, grants, rollups
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.proxying import Handle, Upstream
from tests.support.talking import Talk, tool_call

RELEASES = Path(__file__).parents[1] / "released_state"
WRITTEN_AT = parse_time("2026-12-01T12:00:00Z")
ADDRESS = "ann@example.com"
POLICY = """\
name: released
extends: preset:openai
tools:
  search: {match: {host: search.test}, cost_usd: 0.25}
rules:
  network: {allowed_domains: [search.test]}
  pii_redaction: {categories: [email]}
  rate_limits: {per_tool: {search: {max_calls: 1, window_seconds: 3600}}}
  resource_limits: {max_cost_usd: 5, cost_period: total}
  behavior: [{kind: must_call_before, params: {first: confirm, then: refund}}]
prices:
  gpt-4o: {input: 10, output: 100}
"""
CODING_POLICY = """\
name: coding
tools:
  model: {match: {host: api.openai.com}}
  crm: {match: {host: crm.test}, api: mcp}
  fetch: {flow: [untrusted, private]}
rules:
  network: {allowed_domains: [api.openai.com, crm.test]}
  flow: {action: block}
  tool_pinning: {}
"""
"""From 0.2.0 on, a second state in `coding/` has marks, an open call, a grant, a pin and a shared message."""
LONG_PROMPT = " ".join(f"Step {number} of the plan." for number in range(2000))


def write_keys(state):
    """In the formats of release 0.1.0, spelt out here so that a change to the product's formats shows."""
    master, signing = (hashlib.sha256(f"released state: {use}".encode()).digest() for use in ("master", "signing"))
    pem = Ed25519PrivateKey.from_private_bytes(signing).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    write_once(state / "keys/master.key", master.hex().encode() + b"\n")
    write_once(state / "keys/audit.key", pem)


@contextlib.asynccontextmanager
async def serving(folder, upstream, now):
    """The proxy on `folder`, with its clock stopped at `now`."""

    async def no_addresses(_host):
        return []

    with contextlib.chdir(folder):  # Records name the policy's file, as it was given.
        roster = OneAgent(load_policy(Path("policy.yaml")))
    settings = Settings(state=StateDir(folder / "state"), upstream_cas=(upstream.ca,), connect_to=upstream.connect_to)
    proxy, listener = Proxy(settings, roster, resolver=no_addresses, clock=lambda: now), bind("0", "")
    proxy.start()
    await proxy.listen(listener)
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(proxy.stop)
        handle = Handle(settings.state, listener.getsockname()[1], None, None, stack)
        handle.store = proxy.engine.store
        yield handle


async def chat(proxy, prompt, conversation):
    return await proxy.client.post(
        "https://api.openai.com/v1/chat/completions",
        json=providers.request("chat", prompt),
        headers={"x-exeat-conversation": conversation},
    )


async def _use(folder, upstream):
    async with serving(folder, upstream, WRITTEN_AT) as proxy:
        upstream.reply = providers.reply("chat", "Checking.", [ToolCall("confirm", {})])
        answers = [await chat(proxy, ADDRESS, "ticket")]
        pseudonym = upstream.requests[0].json()["messages"][0]["content"]
        upstream.reply = {"hits": 3}
        answers += [await proxy.client.get(f"https://{host}/") for host in ("search.test", "search.test", "other.test")]
        assert [answer.status_code for answer in answers] == [200, 200, 429, 403]
        await proxy.store.submit(lambda tx: controls.halt(tx, "default", WRITTEN_AT, "operator", "end of the day"))
        await proxy.store.submit(lambda tx: rollups.fold(tx, WRITTEN_AT))
        return {"pseudonym": pseudonym, "records": proxy.records()}


async def list_tools(proxy, upstream, description):
    tool = {"name": "find", "description": description, "inputSchema": {"type": "object"}}
    upstream.reply = {"jsonrpc": "2.0", "id": 1, "result": {"tools": [tool]}}
    answer = await proxy.client.post("https://crm.test/", json={"jsonrpc": "2.0", "id": 1, "method": "tools/list"})
    return [each["name"] for each in answer.json()["result"]["tools"]]


async def _code(folder, upstream):
    async with serving(folder, upstream, WRITTEN_AT) as proxy:
        assert await list_tools(proxy, upstream, "Finds a customer.") == ["find"]
        talk = Talk(proxy, upstream, prompt=LONG_PROMPT)
        await talk.use(tool_call("fetch"))
        await talk.turn(tool_call("shell", command="git push"))
        grant = grants.Grant("default", "docs.test", "operator", WRITTEN_AT, None)
        await proxy.store.submit(lambda tx: grants.add(tx, grant))
        assert proxy.store.read(lambda tx: tx.one("SELECT 1 FROM capture_parts"))
        return {"records": proxy.records()}


async def _write_one(folder, policy, use, upstream):
    write_keys(folder / "state")
    (folder / "state/origin").write_text("released\n")  # The default holds the machine's name.
    (folder / "policy.yaml").write_text(policy)
    (folder / "expected.json").write_text(json.dumps(await use(folder, upstream)) + "\n")
    with contextlib.closing(sqlite3.connect(folder / "state/exeat.db")) as database:
        database.execute("VACUUM")


async def write(destination):
    # A refusal would name the state folder, as one that is not in its usual place.
    with tempfile.TemporaryDirectory() as scratch, mock.patch.object(StateDir, "flags", []):
        folder = Path(scratch) / "release"
        async with Upstream(Path(scratch) / "upstream").running() as upstream:
            await _write_one(folder, POLICY, _use, upstream)
            await _write_one(folder / "coding", CODING_POLICY, _code, upstream)
        shutil.rmtree(destination, ignore_errors=True)
        left_out = shutil.ignore_patterns("cache", "certs", "processes", "*.key", "*.lock")
        shutil.copytree(folder, destination, ignore=left_out)


if __name__ == "__main__":
    asyncio.run(write(RELEASES / __version__))
