import json

import pytest

from exeat.clock import now
from exeat.store import grants, live_policies
from exeat.store.live_policies import LivePolicy
from tests.support.commands import invoke

HOUR = 3600 * 10**6


@pytest.fixture
def allow(state, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: invoke("allow", *arguments, "--state", state.path)


def granted(store):
    return [(each.agent, each.host) for each in store.read(lambda tx: grants.in_force(tx, now()))]


def running(store, **files):
    rows = [LivePolicy(agent, store.origin, str(file), "sha256:0", 1, None) for agent, file in files.items()]
    store.transact(lambda tx: live_policies.publish(tx, rows, {}))


def project(folder, text="name: x\n"):
    (folder / "src").mkdir(parents=True)
    (folder / "exeat.yaml").write_text(text)
    return folder / "exeat.yaml"


@pytest.mark.parametrize(
    ("typed", "entry"),
    [
        ("https://API.Example.com/", "api.example.com"),
        ("bücher.example:8443", "xn--bcher-kva.example:8443"),
        ("*.example.com:*", "*.example.com:*"),
        ("[2606:4700:0::1]", "[2606:4700::1]"),
    ],
)
def test_a_host_has_one_spelling(store, allow, typed, entry):
    result = allow(typed)
    assert granted(store) == [("default", entry)] and "no proxy on" in result.stderr
    assert entry in allow().stdout
    assert [allow("--revoke", entry).exit_code for _ in range(2)] == [0, 1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["*"], "other people's domains"),
        (["*.com"], "other people's domains"),
        (["*example.com"], "other people's domains"),
        ([""], "the host is not valid"),
        (["a.test/path"], "cannot have a path"),
        (["a\x1b[2J.test"], "the host is not valid"),
        (["a.test", "--for", "0m"], "expected a time such as"),
        (["a.test", "--for", "soon"], "expected a time such as"),
        (["a.test", "--for", "1h", "--save"], "only one of"),
        (["a.test", "--agent", ""], "name is empty"),
        (["--save"], "name the host"),
        (["a.test", "--save"], "has no policy file here"),
        (["a.test", "--policy", "missing.yaml"], "cannot be read"),
    ],
)
def test_bad_input_names_its_cause_and_allows_nothing(store, allow, arguments, cause):
    message = str(allow(*arguments).exception)
    assert cause in message and message.isprintable()
    assert granted(store) == []


def test_a_grant_lasts_eight_hours_unless_told_otherwise(store, allow):
    for arguments, hours in (((), 8), (("--for", "2d"), 48), (("--for", "forever"), None)):
        assert json.loads(allow("a.test", "--json", *arguments).stdout)["host"] == "a.test"
        (grant,) = store.read(lambda tx: grants.in_force(tx, now()))
        assert (grant.expires_at and (grant.expires_at - grant.since) / HOUR) == hours


def test_the_agent_is_the_projects_or_the_only_one_running(store, allow, tmp_path, monkeypatch):
    shop, idle = project(tmp_path / "shop", "agent: [broken"), project(tmp_path / "idle", "agent: idle")
    running(store, shop=shop)
    allow("only.test")
    running(store, shop=shop, blog=project(tmp_path / "blog"))
    assert "say which with --agent" in str(allow("unclear.test").exception)
    for folder, host in ((shop.parent, "root.test"), (shop.parent / "src", "below.test"), (idle.parent, "idle.test")):
        monkeypatch.chdir(folder)
        allow(host)
    assert granted(store) == [("idle", "idle.test"), *(("shop", f"{name}.test") for name in ("below", "only", "root"))]


def test_saving_edits_the_named_agents_file_and_never_what_it_extends(store, allow, tmp_path, monkeypatch):
    (base := tmp_path / "base.yaml").write_text(shared := "rules: {network: {denied_domains: [bad.test]}}")
    shop, blog = project(tmp_path / "shop", "extends: ../base.yaml\n"), project(tmp_path / "blog")
    running(store, shop=shop)
    monkeypatch.chdir(blog.parent)
    assert allow("new.test", "--save", "--agent", "shop").exit_code == 0
    assert "has no policy file here" in str(allow("new.test", "--save", "--agent", "other").exception)
    assert "on the deny list" in str(allow("bad.test", "--save", "--policy", base).exception)
    assert ("new.test" in shop.read_text(), blog.read_text(), base.read_text()) == (True, "name: x\n", shared)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("rules: {network: false}", "already allows every public host"),
        ("rules: {network: {allowed_domains: &a [a.test], tunnel_domains: *a}}", "was not changed"),
        ("rules: {netwrk: {}}", "did you mean"),
    ],
)
def test_a_file_that_cannot_take_the_host_is_left_alone(store, allow, tmp_path, text, said):
    (path := tmp_path / "exeat.yaml").write_text(text)
    result = allow("new.test", "--save")
    assert said in f"{result.stdout}{result.exception}"
    assert (path.read_text(), granted(store)) == (text, [])
