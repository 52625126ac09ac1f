"""What `init` makes of a folder. Its package indexes are in test_policy.py."""

import asyncio
import base64
import os
import secrets
import shutil
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from exeat.cli.main import build_app
from exeat.policy import Destination, load_policy, notes_on, package_indexes, trust
from exeat.policy.git_remote import parse_remote
from tests.support.fake_secrets import fake
from tests.support.git_hosting import Hosting
from tests.support.proxying import Reply, routing_flags, run_exeat

pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")

PASSWORD = secrets.token_hex(12)


class Folder:
    """A project, with a home and a PATH that hold nothing of this machine's user."""

    def __init__(self, root):
        self.home, self.path, self.bin = root, root / "work", root / "bin"
        self.path.mkdir()
        self.bin.mkdir()
        for name in ("git", "sh", "sed"):
            (self.bin / name).symlink_to(shutil.which(name))

    def install(self, name, script="true"):
        (self.bin / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.bin / name).chmod(0o755)

    def git(self, *arguments):
        subprocess.run(["git", *arguments], check=True, capture_output=True)

    def with_remote(self, url):
        self.git("init")
        self.git("remote", "add", "origin", url)

    def init(self, *flags):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PATH", str(self.bin))
            self.said = CliRunner().invoke(build_app(), ["init", *flags], catch_exceptions=False).output
        self.text = (self.path / "exeat.yaml").read_text()
        return load_policy("exeat.yaml")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    made = Folder(tmp_path)
    monkeypatch.chdir(made.path)
    for name in [name for name in os.environ if name.startswith(("GIT_", "XDG_CONFIG"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    return made


def test_an_empty_folder_gets_every_protection_in_few_lines(folder):
    policy = folder.init()
    rules = policy.rules
    assert policy.on_violation == "feedback" and rules.network.pin_keys and rules.network.on_unlisted == "ask"
    assert all((rules.sensitive_files, rules.provider_tools, rules.flow, rules.tool_pinning, policy.budgets))
    assert rules.filesystem.writable == (".",) and (rules.ports.host, rules.ports.publish) == ((), ())
    assert "openai.chat" in policy.tools and notes_on(policy) == () and folder.text.count("\n") < 30
    assert trust.grants(policy, policy.files[0]) == [] and policy.tool("Read").flow == {"private"}


def test_only_the_installed_agents_providers_are_opened(folder):
    folder.install("claude")
    assert "claude-code.token" in folder.init().tools
    assert "exeat run --isolate -- claude" in folder.said
    assert "openai.chat" not in load_policy("exeat.yaml").tools
    assert "claude-code.token" not in folder.init("--force", "--preset", "openai").tools


async def test_codex_can_search_under_the_cap_and_is_marked_by_it(folder, proxied):
    folder.install("codex")
    folder.init()
    proxy = await proxied(folder.text)
    for url in ("https://api.openai.com/v1/alpha/search", "https://chatgpt.com/backend-api/codex/alpha/search"):
        record = proxy.record(await proxy.client.post(url, json={"model": "gpt-5", "input": "flask 4"}))
        assert (record["call"]["status"], record["cost"]["usd"], record["marks"]) == (200, "0.01", ["untrusted"])


def test_ports_come_from_the_projects_files_and_are_trusted(folder):
    ports = ["5433:5432", "2375:5432", "8081:80", "127.0.0.1:${REDIS_PORT:-6379}:6379"]
    (folder.path / "compose.yaml").write_text(f"services: {{db: {{ports: {ports}}}}}\n# 3306:3306\n")
    (folder.path / ".env").write_text(f"MONGO=mongodb://app:{PASSWORD}@localhost:27017/x\nDEBUG=localhost:9229\n")
    (folder.path / "package.json").write_text('{"devDependencies": {"vite": "7"}}')
    policy = folder.init("--no-packages")
    assert (policy.rules.ports.host, policy.rules.ports.publish) == ((5433, 6379, 27017), (5173,))
    assert trust.untrusted(policy) == [] and "5433" in folder.said and PASSWORD not in folder.text


@pytest.fixture
def index(monkeypatch, folder):
    """Stands in for asking pip and its index, which test_policy.py covers."""

    def survey(pip, probes, survey):
        survey.hosts[Destination("index.test", 443)] = "pip"

    monkeypatch.setattr(package_indexes, "_survey_pip", survey)
    folder.install("pip")


def test_the_indexes_of_the_projects_package_managers_are_opened(folder, index):
    assert "packages.pip" not in folder.init().tools
    (folder.path / "pyproject.toml").touch()
    (folder.path / "Cargo.toml").touch()
    for name, url in ((".pip", "https://index.test/"), (".config/pip", f"https://me:{PASSWORD}@index.test/")):
        (folder.home / name).mkdir(parents=True)
        (folder.home / name / "pip.conf").write_text(f"[global]\nindex-url = {url}\n")
    policy = folder.init("--force")
    assert "packages.pip" in policy.tools and policy.rules.filesystem.readable == ("~/.pip/pip.conf",)
    assert "cargo" in folder.said and "~/.config/pip/pip.conf holds a login" in folder.said


def test_a_file_of_indexes_changes_nothing_else_in_the_policy_that_extends_it(folder, index):
    (folder.path / "exeat.yaml").write_text("extends: preset:anthropic")
    folder.init("--packages", "packages.yaml")
    (folder.path / "exeat.yaml").write_text("extends: [preset:anthropic, packages.yaml]")
    policy = load_policy("exeat.yaml")
    assert (policy.name, policy.agent, policy.on_violation) == ("exeat", "default", "block")
    assert policy.rules.network.allowed_domains == ("api.anthropic.com", "index.test")


@pytest.mark.parametrize(
    ("url", "place"),
    [
        ("https://git.test/acme/shop.git", "git.test:443/acme/shop.git"),
        ("https://me@Git.test:8443/a/b/shop/", "git.test:8443/a/b/shop"),
        ("git@git.test:acme/shop.git", "git.test:443/acme/shop.git"),
        ("ssh://git@git.test:2222/acme/shop.git", "git.test:443/acme/shop.git"),
        ("https://me:p@ss@git.test/shop.git?token=x", "git.test:443/shop.git"),
        ("https://me:12/ss@git.test/shop.git", None),
        ("me.x:pass@git.test:shop.git", "git.test:443/shop.git"),
        ("https://git.test/*/**", None),
        ("https://git.test/a/../b", None),
        ("https://git.test", None),
        ("/srv/shop.git", None),
        ("file:///srv/shop.git", None),
        ("git://git.test/shop.git", None),
    ],
)
def test_remotes(url, place):
    remote = parse_remote(url)
    assert (remote and f"{remote.destination}{remote.path}") == place


@pytest.mark.parametrize("login", [f"me:{PASSWORD}", f"{PASSWORD}{PASSWORD}"], ids=["password", "token"])
def test_no_leak_of_a_login_in_the_remotes_url(folder, login):
    folder.with_remote(f"https://{login}@github.com/acme/shop")
    policy = folder.init()
    assert PASSWORD not in folder.text + folder.said and "URL holds a login" in folder.said
    github = Destination("github.com", 443)
    for method, path, name in [
        ("POST", "/acme/shop/git-receive-pack", "push"),
        ("GET", "/acme/shop/info/refs", "push"),
        ("GET", "/acme/shop/issues", "github.read"),
        ("POST", "/acme/other/git-receive-pack", "http:github.com"),
    ]:
        assert [tool.name for tool in policy.identify(method, github, path)] == [name]
    assert notes_on(policy) == ()


def test_every_request_of_a_push_belongs_to_the_tool_that_has_the_login(folder):
    folder.with_remote("https://github.com/acme/shop.git")
    policy, github = folder.init(), Destination("github.com", 443)
    for method, path, name in [
        ("GET", "/acme/shop.git/info/refs?service=git-receive-pack", "push"),
        ("POST", "/acme/shop.git/git-receive-pack", "push"),
        ("POST", "/acme/shop.git/git-upload-pack", "push"),
        ("GET", "/acme/other.git/info/refs", "github.fetch"),
    ]:
        assert [tool.name for tool in policy.identify(method, github, path)] == [name]


def test_the_login_comes_from_gh_only_if_it_has_one(folder):
    folder.with_remote("git@github.com:acme/shop.git")
    folder.install("gh", "exit 1")
    assert not folder.init().credentials and "gh auth login" in folder.said
    folder.install("gh", f"echo {PASSWORD}")
    policy = folder.init("--force")
    assert policy.credentials["git"].source.startswith("command:gh auth token") and trust.untrusted(policy) == []
    assert PASSWORD not in folder.text + folder.said


@pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")
async def test_an_isolated_agent_pushes_a_branch_to_an_ssh_remote_and_never_holds_the_login(folder, upstream, tmp_path):
    hosting = Hosting(tmp_path, upstream)
    hosting.commit({"app.py": "print(1)\n"})
    hosting.seed("trunk")
    folder.git("remote", "set-url", "origin", "git@git.test:acme/shop.git")
    folder.git("symbolic-ref", "refs/remotes/origin/HEAD", "refs/remotes/origin/trunk")
    folder.git("config", "--global", "credential.helper", "store")
    (tmp_path / ".git-credentials").write_text(f"https://ada:{PASSWORD}@git.test\n")
    login, answer = f"Basic {base64.b64encode(f'ada:{PASSWORD}'.encode()).decode()}", upstream.reply
    upstream.reply = lambda seen: answer(seen) if seen.headers.get("authorization") == login else Reply(b"", 401)
    await asyncio.to_thread(folder.init)
    hosting.commit({"app.py": "print(2)\n"})
    hosting.git("branch", "feature")
    hosting.commit({"settings.py": f"TOKEN = '{fake('github_token')}'\n"})
    script = """
        git push origin feature; git push origin feature:trunk; git push origin HEAD:refs/heads/leak
        git ls-remote https://git.test/acme/private.git; cat ~/.git-credentials; env
    """
    flags = ["--isolate", *routing_flags(upstream, tmp_path)]
    done = await run_exeat("run", *flags, "--", "sh", "-c", script, cwd=folder.path)
    refs = hosting.refs()
    assert set(refs) == {"refs/heads/trunk", "refs/heads/feature"}, done.stderr
    assert refs["refs/heads/trunk"] != refs["refs/heads/feature"] and "settings.py" in done.stderr
    assert all(seen.target.startswith("/acme/shop.git/") for seen in upstream.requests)
    assert PASSWORD not in done.stdout + done.stderr + folder.text
