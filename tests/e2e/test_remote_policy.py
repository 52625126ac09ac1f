"""Policies from a server, over TLS on loopback."""

import asyncio
import base64
import hmac
import os
import re
import shutil
import subprocess

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from exeat.checks.tools import check_tool
from exeat.errors import PolicyError, SetupError
from exeat.fleet.roster import LiveRoster
from exeat.fleet.sources import RemoteOptions, RemoteSource
from exeat.own_requests import Client
from exeat.policy import Destination, parse_policy
from exeat.policy.remote import Expired
from exeat.state import StateDir
from tests.support.manual import blocks
from tests.support.operating import admin_get, allowing, passes, reaches
from tests.support.proxying import Reply, until
from tests.support.wire import splice

TOKEN = "the-policy-token"
KEY = Ed25519PrivateKey.generate()
POLICY = allowing("a.test")


def hmac_signed(text, token=TOKEN):
    return Reply(text, headers={"X-Policy-Signature": hmac.digest(token.encode(), text.encode(), "sha256").hex()})


def key_signed(text, key=KEY):
    return Reply(text, headers={"X-Policy-Signature": f"ed25519={base64.b64encode(key.sign(text.encode())).decode()}"})


@pytest.fixture
def server(upstream, tmp_path):
    """Set `.policy` to its reply. `.load()` is what a process that has just started would get."""

    def options(**changes):
        usual = {"state": StateDir(tmp_path / "state"), "token": TOKEN, "client": Client((upstream.ca,))}
        return RemoteOptions(**usual | changes)

    upstream.url, upstream.options = f"https://127.0.0.1:{upstream.port}/policy?sig=hidden", options
    upstream.policy = hmac_signed(POLICY)
    upstream.reply = lambda seen: upstream.policy if seen.target.startswith("/policy") else {"ok": True}
    upstream.load = lambda **changes: asyncio.to_thread(RemoteSource(upstream.url, options(**changes)).load)
    return upstream


async def test_it_is_fetched_with_the_token(server):
    assert (await server.load()).policy.version == "1"
    assert server.requests[0].headers["authorization"] == f"Bearer {TOKEN}"


async def test_it_is_fetched_through_the_parent_proxy_which_never_sees_the_token(server, raw_server, monkeypatch):
    heads = []

    async def parent(reader, writer):
        heads.append(await reader.readuntil(b"\r\n\r\n"))
        await splice(reader, writer, server.port)

    monkeypatch.setattr("exeat.own_requests.is_local", lambda _: False)
    loaded = await server.load(client=Client((server.ca,), f"http://me:pw@127.0.0.1:{await raw_server(parent)}"))
    assert loaded.policy.version == "1"
    assert heads[0].startswith(b"CONNECT") and base64.b64encode(b"me:pw") in heads[0] and TOKEN.encode() not in heads[0]
    assert "proxy-authorization" not in server.requests[0].headers


@pytest.mark.parametrize(
    ("reply", "options", "cause"),
    [
        (Reply(POLICY), {}, "not signed"),
        (hmac_signed(POLICY, "another"), {}, "not the HMAC"),
        (Reply(POLICY + "name: x", headers=hmac_signed(POLICY).headers), {}, "not the HMAC"),
        (key_signed(POLICY), {}, "give the key with --policy-key"),
        (hmac_signed(POLICY), {"keys": (KEY.public_key(),)}, "no Ed25519 signature"),
        (key_signed(POLICY, Ed25519PrivateKey.generate()), {"keys": (KEY.public_key(),)}, "no Ed25519 signature"),
        (hmac_signed("extends: base.yaml"), {}, "only a local policy"),
        (hmac_signed("credentials: {k: {source: 'env:HOME', hosts: [a.test], header: K}}"), {}, "only a local policy"),
        (hmac_signed("plugins: [x]"), {}, "plugins"),
        (Reply(status=302, headers={"location": "/elsewhere"}), {}, "redirects are not followed"),
        (Reply(b"#" * (9 << 20)), {}, "larger than 8 MiB"),
        (hmac_signed(POLICY), {"client": Client()}, "not trusted"),
    ],
    ids=range(12),
)
async def test_what_cannot_be_trusted_is_refused(server, reply, options, cause):
    server.policy = reply
    with pytest.raises(PolicyError, match=cause) as raised:
        await server.load(**options)
    assert not re.search(f"hidden|{TOKEN}", str(raised.value))
    assert all(seen.target.startswith("/policy") for seen in server.requests)


@pytest.mark.parametrize(
    ("url", "token", "cause"),
    [
        ("http://policies.test/p", TOKEN, "needs https"),
        ("https://me:secret@policies.test/p", TOKEN, "no user name"),
        ("https://policies.test/p", None, "needs --policy-key"),
    ],
)
def test_an_unsafe_set_up_is_refused_before_any_request(tmp_path, url, token, cause):
    with pytest.raises(SetupError, match=cause):
        RemoteSource(url, RemoteOptions(state=StateDir(tmp_path), token=token))


@pytest.mark.parametrize(("old", "new"), [("1.9", "1.10"), ("v2", "v10"), ("2026-01-31", "2026-02-01"), ("3", "3.0")])
async def test_an_older_policy_is_refused_after_a_restart(server, old, new):
    for version, host in ((old, "old.test"), (new, "new.test"), (old, "old.test")):
        server.policy = key_signed(allowing(host, version))
        loaded = await server.load(keys=(KEY.public_key(),))
    assert loaded.policy.version == new and "is older than" in loaded.fault


async def test_an_edited_cache_is_not_believed(server, tmp_path):
    await server.load()
    (cache,) = (tmp_path / "state/remote-policies").glob("*.json")
    bodies = (base64.b64encode(text.encode()).decode() for text in (POLICY, allowing("b.test")))
    cache.write_text(cache.read_text().replace(*bodies))
    server.policy = Reply(status=500)
    with pytest.raises(PolicyError, match="answered 500"):
        await server.load()


async def test_fail_closed_a_valid_cache_serves_a_stale_one_refuses_and_it_recovers(server, proxied):
    text = "rules: {network: {allowed_domains: [a.test]}, pii_redaction: {categories: [email]}}"
    server.policy = hmac_signed(text)
    await server.load()
    server.policy = Reply(status=503)
    cached = await asyncio.to_thread(LiveRoster.of_policy, server.url, remote=server.options())
    assert await passes((await proxied(roster=cached)).client, "https://a.test/")

    brief = await asyncio.to_thread(LiveRoster.of_policy, server.url, remote=server.options(life_seconds=1.5))
    proxy = await proxied(roster=brief)
    await reaches(proxy, "exeat_expired_policies", 1)
    refused = await proxy.client.get("https://a.test/late?to=ann@corp-mail.io")
    assert refused.status_code == 503 and "remote policy has expired" in refused.text
    assert "ann@" not in proxy.record(refused)["call"]["url"]
    assert not any("late" in seen.target for seen in server.requests)
    assert (await admin_get(proxy, "/readyz")).status_code == 503
    server.policy = hmac_signed(allowing("b.test"))
    await until(lambda: passes(proxy.client, "https://b.test/"))


def test_fail_closed_an_expired_policy_allows_no_function_or_tunnel():
    policy = Expired(parse_policy("on_violation: log\nrules: {network: {tunnel_domains: [t.test]}}"))
    assert check_tool(policy.tool("read_file"), policy.rules) and policy.on_violation == "block"
    assert policy.network.tunnel.match(Destination("t.test", 443)) is None


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
async def test_the_documented_recipe_signs_a_policy_that_an_agents_file_can_name(server, served, tmp_path):
    (recipe,) = [block for block in blocks("docs/operations.md", "sh") if "pkeyutl" in block]
    (tmp_path / "policy.yaml").write_text(POLICY)
    subprocess.run(["sh", "-ec", recipe], cwd=tmp_path, check=True, env={"PATH": os.environ["PATH"]})
    server.policy = Reply((tmp_path / "signed.yaml").read_bytes())
    (tmp_path / "agents.yaml").write_text(f"agents: {{bot: {{policy: '{server.url}', sources: 127.0.0.1}}}}")
    proxy = await served(None, "--agents", tmp_path / "agents.yaml", "--policy-key", tmp_path / "policy.pub")
    assert await passes(proxy.client, "https://a.test/") and not await passes(proxy.client, "https://b.test/")
