"""`exeat run --stop-on-halt`. Every process of the program holds its output, so that ends only when all are gone."""

import os
import pty
import subprocess
import sys
import termios

import psutil
import pytest

from exeat.clock import now
from exeat.store import controls
from tests.support.shimming import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="namespaces and subreapers are Linux's")

DAEMON = "trap '' TERM HUP; (setsid sh -c 'echo ready; exec sleep 100' &)"


@pytest.fixture
def start(tmp_path, state):
    started = []

    def run(script, *flags, stdin=subprocess.DEVNULL, prefix=()):
        (tmp_path / "p.yaml").write_text("on_violation: halt")
        (tmp_path / "hosts").touch()
        flags = ["--stop-on-halt", "--state", state.path, "--policy", "p.yaml", "--hosts-file", "hosts", *flags]
        command = [*prefix, sys.executable, "-m", "exeat", "run", *flags, "--", "sh", "-c", script]
        pipes = {"stdin": stdin, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
        return started[-1]

    yield run
    for process in started:
        with process:
            process.kill()


@pytest.mark.parametrize("flags", [(), ("--isolate",)])
def test_an_operators_halt_ends_the_program_and_a_child_that_left_its_session(start, store, flags):
    process = start(f"{DAEMON}; sleep 100; echo survived", *flags)
    assert process.stdout.readline() == "ready\n"
    store.transact(lambda tx: controls.halt(tx, "default", now(), "ann", "it looks wrong"))
    printed, said = process.communicate(timeout=60)
    assert (process.returncode, printed) == (125, "")
    assert "stopped the program, since default is halted by ann: it looks wrong" in said


def test_a_program_that_leaves_at_its_refusal_still_fails_and_does_not_start_again(start):
    process = start(f"{DAEMON}; curl -so /dev/null http://a.test/; exit 0")
    said = process.communicate(timeout=60)[1]
    assert process.returncode == 125 and "broke rules.network" in said
    printed, said = (again := start("echo ran")).communicate(timeout=60)
    assert (again.returncode, printed) == (125, "") and "did not start the program" in said


def test_another_agents_halt_changes_nothing_and_orphans_are_reaped(start, store):
    store.transact(lambda tx: controls.halt(tx, "other", now(), "ann"))
    process = start("(true & echo $!); read line; exit 7", stdin=subprocess.PIPE)
    orphan = int(process.stdout.readline())
    wait_for(lambda: not psutil.pid_exists(orphan))
    process.communicate("\n", timeout=60)
    assert process.returncode == 7


def test_the_terminal_comes_back_from_raw_mode(start, store):
    ours, theirs = pty.openpty()
    before = termios.tcgetattr(theirs)
    process = start("stty raw -echo; echo ready; sleep 100", stdin=theirs, prefix=("setsid", "--ctty", "--wait"))
    assert process.stdout.readline() == "ready\n"
    assert termios.tcgetattr(theirs) != before
    store.transact(lambda tx: controls.halt(tx, None, now(), "ann"))
    assert "every agent is halted" in process.communicate(timeout=60)[1]
    assert termios.tcgetattr(ours) == before
    os.close(ours), os.close(theirs)
