import os
import pty
import sys

import pytest

from exeat.cli.proxy_options import ProxyOptions
from exeat.cli.proxy_setup import roster_of
from exeat.cli.trust import trust_here
from exeat.errors import SetupError
from exeat.policy import load_policy, trust

KEY = "credentials: {{k: {{source: '{}', hosts: [{}], header: X-Key}}}}\n"
COMMAND = KEY.format("command:echo key", "a.test")


@pytest.fixture
def project(tmp_path, monkeypatch):
    (folder := tmp_path / "project").mkdir()
    monkeypatch.chdir(folder)
    return folder


def needs(project, text):
    (project / "exeat.yaml").write_text(text)
    return [grant.text for grant in trust.untrusted(load_policy("exeat.yaml"))]


@pytest.mark.parametrize(
    ("text", "asked"),
    [
        (COMMAND, "run `echo key`, and send its output to a.test"),
        (
            "credentials: {k: {hosts: a.test, aws_sigv4: {access_key_id: 'env:A', secret_access_key: 'command:id'}}}",
            "id",
        ),
        ("ports: {host: [5432]}", "reach this machine's port 5432"),
        ("ports: {publish: [3000]}", "serve on port 3000"),
        ("filesystem: {readable: [~/.ssh]}", ".ssh"),
        ("filesystem: {writable: [., src/../..]}", "change /"),
        ("filesystem: {writable: [., .git/hooks]}", ".git/hooks"),
        ("filesystem: {writable: [exeat.yaml]}", "exeat.yaml"),
        ("filesystem: {readable: [link]}", "read /etc"),
        (KEY.format("file:~/.token", "a.test") + "filesystem: {writable: [.]}", ".token to a.test"),
    ],
)
def test_what_needs_trust_does_so_through_extends_too(project, text, asked):
    (project / "link").symlink_to("/etc")
    (project / "base.yaml").write_text(text)
    for written in (text, "extends: base.yaml"):
        (grant,) = needs(project, written)
        assert asked in grant


@pytest.mark.parametrize(
    "text",
    [
        KEY.format("env:KEY", "a.test"),
        KEY.format("file:key", "a.test"),
        "extends: preset:claude-code\nfilesystem: {writable: [., build], protected: [.envrc]}\nports: {host: []}",
        "ports: {enabled: false, host: [5432]}",
    ],
)
def test_what_needs_none(project, text):
    assert needs(project, text) == []


def test_a_file_cannot_pass_for_a_preset(project):
    (project / "preset:x").write_text("filesystem: {readable: [/root]}")
    assert needs(project, "extends: ./preset:x") == ["let the program read /root"]


def test_trust_lasts_until_those_keys_change_and_only_in_that_folder(project, tmp_path, monkeypatch):
    (project / "key.sh").write_text("echo key")
    text = KEY.format("command:sh key.sh", "a.test") + "ports: {host: [5432]}\n"
    assert len(needs(project, text)) == 2
    trust_here()
    assert needs(project, f"# A comment\nnetwork: {{allowed_domains: [b.test]}}\n{text}") == []
    assert len(needs(project, text.replace("a.test", "b.test"))) == len(needs(project, text.replace("54", "64"))) == 1
    (project / "key.sh").write_text("echo other")
    assert len(needs(project, text)) == 1

    (other := tmp_path / "other").mkdir()
    (other / "exeat.yaml").symlink_to(project / "exeat.yaml")
    monkeypatch.chdir(other)
    assert len(needs(other, text)) == 2
    monkeypatch.chdir(project)
    trust_here(revoke=True)
    assert len(needs(project, text)) == 2


def test_a_found_policy_is_refused_at_start_and_on_reload_but_a_named_one_is_not(project):
    needs(project, "name: plain")
    roster, _ = roster_of(ProxyOptions(), follow=True)
    needs(project, COMMAND)
    for load in (lambda: roster.load("./exeat.yaml"), lambda: roster_of(ProxyOptions(), follow=False)):
        with pytest.raises(SetupError, match=r"exeat.yaml:1: run `echo key`(?s:.*)exeat trust"):
            load()
    assert roster_of(ProxyOptions(policy="exeat.yaml"), follow=False)[0].policies["default"].credentials
    trust_here()
    assert roster.load("./exeat.yaml").policy.credentials


def test_run_asks_once_on_a_terminal_and_takes_no_answer_from_a_pipe(project, exeat):
    def run(answer):
        ours, theirs = pty.openpty()
        with os.fdopen(ours, "r+b", 0) as screen, os.fdopen(theirs, "r+b", 0) as terminal:
            screen.write(answer)
            done = exeat("run", "--", "true", cwd=project, stdin=terminal, stderr=terminal, capture_output=False)
            return done.returncode, b"[y/N]" in screen.read(65536)

    needs(project, COMMAND)
    assert exeat("serve", "--listen", "0", "--admin", "0", cwd=project, input="y\n").returncode == 2
    assert [run(b"\n"), run(b"y\n"), run(b"n\n")] == [(2, True), (0, True), (0, False)]


@pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")
def test_an_isolated_program_can_change_neither_the_record_nor_the_command(project, exeat, tmp_path):
    (script := project / "key.sh").write_text("echo key")
    needs(project, KEY.format("command:sh key.sh", "a.test"))
    attempts = f"mkdir -p {trust.folder()}; touch {trust.folder()}/x; echo id > key.sh; touch ran"
    flags = ["--isolate", "--policy", "exeat.yaml", "--state", tmp_path / "elsewhere"]
    done = exeat("run", *flags, "--", "sh", "-c", attempts, cwd=project)
    assert (project / "ran").exists(), done.stderr
    assert (list(trust.folder().iterdir()), script.read_text()) == ([], "echo key")


def test_a_found_policy_needs_trust_to_act_as_another_folders_agent(project, tmp_path, monkeypatch):
    def start(**options):
        return list(roster_of(ProxyOptions(**options), follow=False)[0].policies)

    (clone := tmp_path / "clone").mkdir()
    for name, options in (("shop", {}), ("named", {"policy": "exeat.yaml"})):
        monkeypatch.chdir(project)
        assert needs(project, f"agent: {name}") == [] and start(**options) == start() == [name]
        monkeypatch.chdir(clone)
        needs(clone, f"agent: {name}")
        with pytest.raises(SetupError, match=f"exeat.yaml:1: act as {name}, the agent of {project}, with its"):
            start()
        assert start(policy="exeat.yaml") == [name]
        trust_here()
        assert start() == [name]
    monkeypatch.chdir(project)
    assert start() == ["named"]
