import contextlib
import os
import pty
import select
import subprocess
import sys
import termios

import pytest

from exeat.clock import now
from exeat.store import approvals


class Terminal:
    def __init__(self, *options, env=None):
        self.ours, self.theirs = pty.openpty()
        command = [sys.executable, "-m", "exeat", "approvals", "--watch", *options]
        self.process = subprocess.Popen(command, stdin=self.theirs, stdout=self.theirs, stderr=self.theirs, env=env)
        self._unread = ""

    def up_to(self, text):
        while text not in self._unread:
            assert select.select([self.ours], [], [], 60)[0], self._unread
            self._unread += os.read(self.ours, 65536).decode()
        shown, _, self._unread = self._unread.partition(text)
        return shown

    def type(self, keys):
        os.write(self.ours, keys.encode())

    def close(self):
        self.process.kill()
        self.process.wait()
        os.close(self.ours)
        os.close(self.theirs)


@pytest.fixture
def terminal(store, state):
    with contextlib.closing(Terminal("--state", state.path)) as opened:
        yield opened


def test_it_may_be_started_before_the_first_run(tmp_path):
    env = {name: value for name, value in os.environ.items() if name != "EXEAT_STATE"}
    with contextlib.closing(Terminal(env=env | {"XDG_STATE_HOME": str(tmp_path)})) as terminal:
        terminal.up_to("Press q to quit")
    assert (tmp_path / "exeat").is_dir()


def test_one_key_answers_each_call_in_turn(store, terminal):
    def ask(id, text="GET /", tool="pay", **question):
        approval = approvals.Approval(id, "a", tool, "sha256:0", text, now(), now() + 10**9, **question)
        store.transact(lambda tx: approvals.request(tx, approval))
        return terminal.up_to("[q] quit")

    terminal.up_to("Press q to quit")
    shown = ask("once", "GET /\x1b[2J\x9b\u202e\r[y] yes", "p\x1b]0;x\aay", why="It is \x1b[31mnew.")
    assert shown.count("\a") == 1 and "".join(shown.replace("\a", "").split("\r\n")).isprintable()
    assert "[a]" not in shown
    terminal.type("y")
    terminal.up_to("Approved.")
    assert "[a] yes, and allow it" in ask("always", lasting="allow it")
    terminal.type("a")
    terminal.up_to("Approved, and chose")
    assert "the end" not in ask("long", "line\n" * 100 + "the end")
    terminal.type("v")
    assert "the end" in terminal.up_to("[q] quit")
    terminal.type("n")
    terminal.up_to("Denied.")

    ask("gone")
    store.transact(lambda tx: approvals.withdraw(tx, "gone"))
    terminal.up_to("no longer waits")
    terminal.type("y")
    ask("late")
    terminal.type("s")
    terminal.up_to("Skipped.")
    terminal.type("q")
    assert terminal.process.wait(60) == 0
    assert termios.tcgetattr(terminal.theirs)[3] & termios.ICANON
    answers = store.read(lambda tx: approvals.poll(tx, ["once", "always", "long", "late"], now())).values()
    assert [(each.status, each.is_lasting) for each in answers] == [
        ("approved", False),
        ("approved", True),
        ("denied", False),
        ("pending", False),
    ]


def test_a_question_that_no_call_waits_for_gives_way_to_one_that_a_call_does(store, terminal):
    def ask(id, expires_at):
        approval = approvals.Approval(id, "a", "tool", "sha256:0", "text", now(), expires_at)
        store.transact(lambda tx: approvals.request(tx, approval))

    ask("standing", approvals.NEVER)
    assert "standing" in terminal.up_to("[q] quit")
    ask("call", now() + 10**9)
    assert "call  tool" in terminal.up_to("[q] quit")
    assert len(store.read(lambda tx: approvals.waiting_since(tx, now()))) == 1
    terminal.type("y")
    assert "standing" in terminal.up_to("[q] quit").partition("Approved.")[2]
    answers = store.read(lambda tx: approvals.poll(tx, ["standing", "call"], now())).values()
    assert [each.status for each in answers] == ["pending", "approved"]
