"""`policy=` as a mapping, and as a URL. The checks on a remote policy itself are in e2e/test_remote_policy.py."""

import asyncio
import base64
import hmac
import json
from pathlib import Path

import pytest
import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

import exeat
from exeat.policy import load_policy
from exeat.shim.embedded import shut_down
from tests.support.manual import ROOT
from tests.support.proxying import Reply, until

KEY = Ed25519PrivateKey.generate()
PEM = KEY.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
CYCLE = {"rules": {}}
CYCLE["rules"]["again"] = CYCLE


@pytest.fixture(autouse=True)
def _own_folder(embedded, monkeypatch, tmp_path):
    embedded()
    monkeypatch.chdir(tmp_path)


def runs(policy, **options):
    return exeat.probe("shell", policy=policy, **options).allowed


@pytest.mark.parametrize("name", ["support-agent", "advisory-only"])
def test_a_mapping_is_the_policy_that_its_file_is(embedded, name):
    path = ROOT / f"policies/{name}.yaml"
    exeat.wrap_tools({"a": print}, yaml.safe_load(path.read_text()), blocked_replacement=None)["a"]()
    assert embedded.only_record()["policy"]["name"] == load_policy(path).name


@pytest.mark.parametrize(
    ("policy", "allowed"),
    [
        ({"rules": {"denied_tools": ("shell",)}}, False),
        ({"denied_tools": {"shell"}}, False),
        ({"denied_tools": "shell"}, False),
        ({"name": "open", "version": 1.0}, True),
        ({"extends": "base.yaml"}, False),
        ({"extends": Path("base.yaml"), "on_violation": "log"}, True),
        ({"tools": {"shell": {"cost_usd": 0.3}}, "resource_limits": {"max_cost_usd": 0.3}}, True),
        ({"apiVersion": "shadow.dev/v1alpha1", "rules": [{"kind": "no_call", "params": {"tool": "shell"}}]}, False),
        ([{"kind": "no_call", "params": {"tool": "shell"}}], False),
    ],
)
def test_the_spellings_of_a_file_hold_for_a_mapping(policy, allowed):
    Path("base.yaml").write_text("denied_tools: [shell]")
    assert runs(policy) == allowed


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ({"rules": {"denied_tool": []}}, r"^policy: rules\.denied_tool: unknown key; did you mean 'denied_tools'"),
        ({"rulez": {}}, "rulez: unknown key"),
        ({"on_violaton": "log"}, "on_violaton: unknown key"),
        ({"tools": {"a": {"cost_usd": float("nan")}}}, r"tools\.a\.cost_usd"),
        ({"rules": {"denied_tools": [print]}}, r"rules\.denied_tools\.0: expected text.*builtin_function"),
        (CYCLE, "contains itself"),
    ],
)
def test_a_fault_names_its_key_before_any_call(policy, cause):
    with pytest.raises(exeat.PolicyValidationError, match=cause):
        exeat.enforce(policy=policy)


@pytest.mark.parametrize("policy", [{}, 7, b"name: a"])
def test_fail_closed_what_is_no_policy_allows_nothing(policy):
    with pytest.raises(exeat.PolicyLoadError):
        runs(policy)


def test_a_mapping_is_copied_and_a_file_that_it_extends_is_followed():
    Path("base.yaml").write_text("name: base")
    policy = {"extends": "base.yaml", "denied_tools": []}
    tool = exeat.wrap_tools({"shell": lambda: True}, policy, blocked_replacement=False)["shell"]
    policy["denied_tools"].append("shell")
    assert (tool(), runs(policy)) == (True, False)
    Path("base.yaml").write_text("allowed_tools: []")
    assert not tool()


def test_tenants_may_be_named_like_keys_and_have_mappings():
    Path("closed.yaml").write_text("allowed_tools: []")
    with exeat.tenant("sandbox"):
        assert not runs({"sandbox": "closed.yaml", "tools": Path("other")})
    policies = {"a": {"name": "open"}, "b": {"allowed_tools": []}}
    assert [runs(policies, tenant=name) for name in "ab"] == [True, False]


def signed(version, denied=(), key=KEY):
    text = json.dumps({"version": version, "denied_tools": list(denied)})
    return Reply(text, headers={"X-Policy-Signature": f"ed25519={base64.b64encode(key.sign(text.encode())).decode()}"})


@pytest.fixture
def ask(upstream):
    async def allowed(**options):
        options = {"policy_key": PEM, "policy_ca": upstream.ca} | options
        return (await exeat.aprobe("shell", policy=f"https://127.0.0.1:{upstream.port}/p", **options)).allowed

    return allowed


async def test_a_remote_policy_is_cached_across_starts_and_never_rolled_back(ask, upstream):
    upstream.reply = signed(2, ["shell"])
    Path("policy.pub").write_bytes(PEM)
    assert await asyncio.gather(ask(), ask(policy_key="policy.pub"), ask(policy_key=[PEM.decode()])) == [False] * 3
    assert len(upstream.requests) == 1
    for upstream.reply in (signed(1), signed(3, key=Ed25519PrivateKey.generate()), Reply(status=503)):
        await asyncio.to_thread(shut_down)
        assert not await ask()
    assert len(upstream.requests) == 4


async def test_fail_closed_a_remote_policy_is_renewed_until_it_expires(ask, upstream):
    async def outcome():
        try:
            return await ask(policy_ttl=1)
        except exeat.PolicyServerError as error:
            return str(error)

    upstream.reply = Reply("name: unsigned")
    assert "not signed" in await outcome()
    for upstream.reply, expected in [(signed(1), "True"), (signed(2, ["shell"]), "False"), (signed(1), "is older")]:
        async with asyncio.timeout(30):
            while expected not in str(said := await outcome()):
                await asyncio.sleep(0.05)
    assert said.endswith("the last good policy has expired")


async def test_a_token_signs_as_for_the_proxy(upstream, monkeypatch):
    text = "denied_tools: [shell]"
    upstream.reply = Reply(text, headers={"X-Policy-Signature": hmac.digest(b"pass", text.encode(), "sha256").hex()})
    monkeypatch.setenv("EXEAT_POLICY_TOKEN", "pass")
    assert not await asyncio.to_thread(runs, f"https://127.0.0.1:{upstream.port}/p", policy_ca=upstream.ca)
    assert (await until(lambda: upstream.requests))[0].headers["authorization"] == "Bearer pass"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policy": "policy.yaml", "policy_key": PEM}, "goes with a URL"),
        ({"policy_key": PEM}, "needs a URL"),
        ({"policy": "https://127.0.0.1/p", "policy_key": "hidden"}, "neither a file"),
        ({"policy": "https://127.0.0.1/p", "policy_key": "policy.yaml"}, "Ed25519 public key"),
        ({"policy": "https://127.0.0.1/p", "policy_key": PEM, "policy_ttl": 0}, "policy_ttl="),
        ({"policy": "https://ann:hidden@127.0.0.1/p", "policy_key": PEM}, "no user name"),
    ],
)
def test_an_option_that_cannot_be_used_is_named(options, cause):
    with pytest.raises(exeat.SetupError, match=cause) as caught:
        exeat.enforce(**options)
    assert "hidden" not in str(caught.value)
