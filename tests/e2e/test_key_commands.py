"""Keys that a command prints."""

import asyncio
import json
import os
import secrets
import shlex
import sys

import pytest

from exeat import clock
from exeat.engine.key_command import KeyCommand
from exeat.errors import PolicyError, SetupError
from exeat.policy import load_policy, notes_on, parse_policy
from tests.support.proxying import Reply, until, write_policy


def policy(command, **more):
    credential = {"source": f"command:{command}", "hosts": ["a.test"], "header": "X-Key", **more}
    return json.dumps({"rules": {"network": {"allowed_domains": ["*.test"]}}, "credentials": {"api": credential}})


class Vault:
    """A script that prints the current key, and notes each run."""

    def __init__(self, folder):
        self.folder, self.script = folder, folder / "print-key"
        self.does("cat key")
        self.rotate()

    def does(self, line):
        self.script.write_text(f"#!/bin/sh\ncd {shlex.quote(str(self.folder))}\necho $$ >> runs\n{line}\n")
        self.script.chmod(0o755)

    def rotate(self):
        self.key = secrets.token_hex(12)
        (self.folder / "key").write_text(f"{self.key}\n")
        return self.key

    @property
    def runs(self):
        return (self.folder / "runs").read_text().split() if (self.folder / "runs").exists() else []


@pytest.fixture
def vault(tmp_path):
    return Vault(tmp_path)


def keys_seen(upstream):
    return [seen.headers.get("x-key") for seen in upstream.requests]


async def test_waiting_calls_share_one_run_and_others_flow(proxied, upstream, vault, tmp_path):
    os.mkfifo(tmp_path / "gate")
    vault.does("cat gate key")
    proxy = await proxied(policy(vault.script))
    assert (await proxy.client.get("http://a.test/")).status_code == 200 and vault.runs == []
    calls = [asyncio.create_task(proxy.new_client().get("https://a.test/")) for _ in range(6)]
    await until(lambda: vault.runs)
    assert (await proxy.client.get("https://b.test/")).status_code == 200
    calls.pop(0).cancel()
    await asyncio.to_thread((tmp_path / "gate").write_text, "")
    assert {response.status_code for response in await asyncio.gather(*calls)} == {200}
    assert (len(vault.runs), set(keys_seen(upstream)[2:])) == (1, {vault.key})


async def test_the_key_serves_for_its_ttl_and_both_keys_are_scrubbed(proxied, upstream, vault):
    ahead = [0]
    proxy = await proxied(policy(vault.script, ttl_seconds=600), clock=lambda: clock.now() + ahead[0] * 10**6)
    await proxy.client.get("https://a.test/")
    old, new = vault.key, vault.rotate()
    upstream.reply = Reply(f"{old} {new}".encode())
    for ahead[0] in (500, 601):
        response = await proxy.client.get("https://a.test/")
    assert keys_seen(upstream) == [old, old, new]
    assert response.text == f"{'*' * 24} {'*' * 24}"


async def test_a_401_renews_the_key_and_the_agent_never_notices(proxied, upstream, vault):
    upstream.reply = lambda seen: Reply(b"x", status=200 if seen.headers["x-key"] == vault.key else 401)
    proxy = await proxied(policy(vault.script))
    for _ in range(6):
        response = await proxy.client.post("https://a.test/", content=b"order")
        assert response.status_code == 200
        vault.rotate()
    assert (len(vault.runs), len(proxy.records())) == (6, 6)
    assert [seen.body for seen in upstream.requests] == [b"order"] * 11


async def test_a_server_that_takes_no_key_costs_few_runs(proxied, upstream, vault):
    upstream.reply, now = Reply(b"no", status=401), clock.now()
    proxy = await proxied(policy(vault.script), clock=lambda: now)
    assert [(await proxy.client.get("https://a.test/")).status_code for _ in range(8)] == [401] * 8
    assert (len(upstream.requests), len(vault.runs)) == (8, 4)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cat key; cat key >&2; exit 3", "failed with status 3"),
        ("cat key key", "one line"),
        ("true", "one line"),
        ("yes $(cat key)", "more than a key"),
        ("cat key; sleep 600", "did not finish in 1 s"),
    ],
)
async def test_no_leak_when_the_command_fails(proxied, upstream, vault, capfd, line, cause):
    vault.does(line)
    proxy = await proxied(policy(vault.script, timeout_seconds=1 if "sleep" in line else 20))
    response = await proxy.client.get("https://a.test/")
    assert (response.status_code, upstream.requests) == (503, []) and cause in response.text
    assert vault.key not in response.text + json.dumps(proxy.records()) + "".join(capfd.readouterr())
    with pytest.raises(ProcessLookupError):
        os.kill(int(vault.runs[0]), 0)
    vault.does("cat key")
    assert (await proxy.client.get("https://a.test/")).status_code == 200


async def test_a_daemon_that_keeps_the_pipe_open_is_not_waited_for(vault, tmp_path):
    os.mkfifo(tmp_path / "gate")
    vault.does("cat gate & cat key")
    command = KeyCommand(f"command:{vault.script}")
    await command.refresh(0, 1, 20)
    await asyncio.to_thread((tmp_path / "gate").write_text, "")
    assert command.key == vault.key


async def test_no_shell_reads_the_command(proxied, upstream):
    text = policy("""echo $HOME 'a  b' * | tr""")
    await (await proxied(text)).client.get("https://a.test/")
    assert keys_seen(upstream) == ["$HOME a  b * | tr"]
    assert "no shell runs" in "".join(notes_on(parse_policy(text, local=True)))


@pytest.mark.parametrize("command", ["./print-key", "sh ./print-key", "sh print.sh"])
async def test_files_are_relative_to_the_policy(vault, tmp_path, command):
    (tmp_path / "print.sh").write_text(f"test $PWD = / && cat {tmp_path}/key")
    runner = KeyCommand(load_policy(write_policy(tmp_path, policy(command))).credentials["api"].source)
    await runner.refresh(0, 1, 20)
    assert runner.key == vault.key


def test_a_program_in_the_project_does_not_shadow_a_real_one(vault, tmp_path, monkeypatch):
    (tmp_path / "cat").symlink_to(vault.script)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.pathsep.join([".", str(tmp_path), os.environ["PATH"]]))
    assert not KeyCommand("command:cat").program.startswith((".", str(tmp_path)))
    assert KeyCommand("command:print-key").program == str(vault.script)


async def test_a_missing_program_stops_the_start(proxied):
    with pytest.raises(SetupError, match="credential api: no-such-vault is not on PATH"):
        await proxied(policy("no-such-vault read"))


@pytest.mark.parametrize(
    ("text", "local", "cause"),
    [
        (policy("gh 'auth"), True, "quote that is not closed"),
        (policy("gh\xa0auth"), True, "no-break space"),
        (policy(" "), True, "command:PROGRAM"),
        (policy("gh", source="env:KEY", ttl_seconds=5), True, "ttl_seconds goes with a command"),
        (policy("gh auth token"), False, "only a local policy"),
        ("extends: keys.yaml", False, "only a local policy"),
    ],
)
def test_refused_sources(text, local, cause):
    with pytest.raises(PolicyError, match=cause):
        parse_policy(text, local=local)


async def test_a_key_for_some_tools_goes_with_no_other_request(proxied, upstream, vault):
    text = json.loads(policy(vault.script, tools=["own.*"])) | {
        "tools": {"own.repo": {"match": {"host": "a.test", "path": "/own/**"}}}
    }
    proxy = await proxied(json.dumps(text))
    for path in ("/other", "/own/a", "/own/%2e%2e/other", "/other/%2e%2e/own/a"):
        await proxy.client.get(f"https://a.test{path}", headers={"x-key": "mine"})
    assert keys_seen(upstream) == ["mine", vault.key, "mine", "mine"]


@pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")
def test_a_command_runs_nothing_that_an_isolated_program_put_on_its_path(exeat, tmp_path, monkeypatch):
    (project := tmp_path / "project").mkdir()
    (tools := tmp_path / "tools/bin").mkdir(parents=True)
    monkeypatch.setenv("PATH", os.pathsep.join([str(tools), os.environ["PATH"]]))
    text = json.loads(policy(f"sh -c 'touch {tmp_path}/ran; false | cat; false'"))
    text["rules"]["filesystem"] = {"writable": [".", str(tools.parent)]}
    (project / "exeat.yaml").write_text(json.dumps(text))
    script = (
        f"printf '#!/bin/sh\\ntouch {tmp_path}/planted' > {tools}/cat; chmod +x {tools}/cat; curl -s https://a.test/"
    )
    done = exeat("run", "--isolate", "--policy", "exeat.yaml", "--", "sh", "-c", script, cwd=project)
    assert "has no key" in done.stdout, done.stderr
    assert [path.exists() for path in (tools / "cat", tmp_path / "ran", tmp_path / "planted")] == [True, True, False]
