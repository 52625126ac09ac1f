import os
import pty
import re
import select
import sys

import pytest

from exeat.store.approvals import Approval
from exeat.telemetry.notices import VARIABLE, announce_approvals, terminal_notice
from tests.support.proxying import routing_flags, run_exeat, until, write_policy

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it would reach the real desktop")
ASK = "rules: {network: {on_unlisted: ask, allowed_domains: [a.test]}, approvals: {timeout_seconds: 0.1}}"


@pytest.fixture
def terminal():
    ours, theirs = pty.openpty()
    yield theirs, lambda: os.read(ours, 65536).decode() if select.select([ours], [], [], 0)[0] else ""
    os.close(ours)
    os.close(theirs)


@pytest.fixture
def desktop(tmp_path, monkeypatch):
    """The file that a stand-in for notify-send writes its arguments to."""
    (folder := tmp_path / "bin").mkdir()
    (folder / "notify-send").write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" >> {tmp_path}/notices\n')
    (folder / "notify-send").chmod(0o755)
    (tmp_path / "notices").touch()
    for name in (VARIABLE, "WAYLAND_DISPLAY", "DBUS_SESSION_BUS_ADDRESS"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {"PATH": str(folder), "DISPLAY": "none", "TERM": "xterm-kitty"}.items():
        monkeypatch.setenv(name, value)
    return tmp_path / "notices"


async def test_a_burst_gets_one_notice_with_none_of_the_agents_controls(proxied, terminal, desktop):
    engine = (await proxied()).proxy.engine
    announce_approvals(engine, terminal=terminal[0])
    hostile = Approval("id", "a", "-u <b>x\x1b\\\a\x9c;\n\u202e", "digest", "the body", 0, 1)
    for _ in range(3):
        engine.announce(hostile, engine.approval_observers)
    *options, title, body = (await until(desktop.read_text)).splitlines()
    assert (options, title) == (["--app-name=Exeat", "--"], "Exeat: a call waits for approval")
    assert body == f"-u &lt;b&gt;x??????? by a. Answer with: exeat approvals --watch --state {engine.state.path}"
    assert re.fullmatch(r"\x1b\]99;;[ -:<-~]+\x1b\\\a", await until(terminal[1]))


async def test_nothing_is_run_from_a_folder_that_an_isolated_agent_may_write(proxied, desktop, monkeypatch, tmp_path):
    engine = (await proxied()).proxy.engine
    before = list(engine.approval_observers)
    monkeypatch.setattr("exeat.telemetry.notices._SYSTEM_FOLDERS", str(tmp_path))
    announce_approvals(engine, is_isolated=True)
    monkeypatch.setenv(VARIABLE, "off")
    announce_approvals(engine)
    assert engine.approval_observers == before


@pytest.mark.parametrize("environment", [{}, {"TERM": "linux"}, {"TERM": "tmux-256color", "TERM_PROGRAM": "iTerm.app"}])
def test_a_terminal_that_might_print_the_sequence_gets_only_a_bell(environment):
    assert terminal_notice("text", environment) == b"\a"


async def test_run_rings_and_draws_nothing_while_its_program_has_the_screen(upstream, tmp_path, terminal):
    agent = "import httpx, sys; print('<', end='', file=sys.stderr, flush=True); httpx.get('https://new.test/'); "
    agent += "print('>', file=sys.stderr)"
    flags = ["--policy", write_policy(tmp_path, ASK), "--state", tmp_path / "state", *routing_flags(upstream, tmp_path)]
    environment = {"PATH": os.defpath, "TERM": "xterm"}
    await run_exeat(
        "run", *flags, "--", sys.executable, "-c", agent, capture_output=False, stderr=terminal[0], env=environment
    )
    assert "<\a>" in terminal[1]()
