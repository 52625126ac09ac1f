import json
import os

import pytest
import typer
from typer.testing import CliRunner

from exeat.cli import control
from exeat.clock import now
from exeat.store import approvals, ledger
from exeat.store.ledger import Amount
from tests.support import stores
from tests.support.ledger import HOUR, Call, budget, records, usd

store, store_url = stores.store, stores.store_url


@pytest.fixture
def where(store_url, tmp_path):
    return ["--state", str(tmp_path / "state"), *(["--store", store_url] if store_url else [])]


@pytest.fixture
def run(where, monkeypatch):
    app = typer.Typer()
    control.register(app)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    return lambda *arguments, after=(): CliRunner().invoke(app, [*arguments, *where, *after])


def ask(store, id, text="POST /refund", **question):
    approval = approvals.Approval(id, "a", "refund", "sha256:0", text, now(), now() + HOUR, **question)
    store.transact(lambda tx: approvals.request(tx, approval))


def test_status_shows_spent_held_and_remaining_without_a_policy(store, run, exeat, where):
    store.transact(lambda tx: ledger.remember_limits(tx, "a", [budget("5"), budget(900, unit="tokens", tool="s*")] * 2))
    Call(store, now()).settle(Amount(usd("1.25").usd, 100))
    Call(store, now(), tool="other", reserve=usd("0.5"))
    (agent,) = json.loads(exeat("status", "--json", *where).stdout)["agents"]
    assert [[each[key] for key in ("limit", "spent", "held", "remaining")] for each in agent["budgets"]] == [
        ["5", "1.25", "0.5", "3.25"],
        [900, 100, 0, 800],
    ]
    assert (agent["in_flight"], agent["tools"]["search"]["total"]) == (1, {"usd": "1.25", "tokens": 100})
    assert "all tools total $5.00 $1.25 $0.50 $3.25 never" in " ".join(run("status").stdout.split())
    assert "knows no agent named b; it knows: a" in str(run("status", "b").exception)


def test_halts_refuse_calls_until_resumed_and_are_recorded(store, run):
    def reasons():
        return [Call(store, agent=agent).reason for agent in "ab"]

    assert reasons() == [None, None]
    assert run("halt", "a", "--reason", "runaway\x1b[2J").stdout == "Halted a.\n"
    assert run("halt", "a").stdout == "Already halted: a.\n"
    assert reasons() == ["halted", None]
    run("halt")
    assert reasons() == ["halted", "halted"]
    shown = run("status").stdout
    assert "HALTED: all agents" in shown and "runaway" in shown and "\x1b" not in shown
    still = run("resume", "b")
    assert (still.exit_code, "stays halted" in still.stderr) == (1, True)
    assert run("resume").stdout == "Resumed all agents, a.\n"
    assert reasons() == [None, None]
    assert [(each["call"]["kind"], each["call"]["tool"], each["agent"]) for each in records(store)] == [
        ("admin", "halt", "a"),
        ("admin", "halt", "*"),
        ("admin", "resume", "*"),
        ("admin", "resume", "a"),
    ]
    assert "no agent named typo" in run("halt", "typo").stderr
    assert "empty" in str(run("resume", "").exception)


def test_a_mistyped_state_folder_is_pointed_out(exeat, tmp_path):
    missing = exeat("status", "--state", tmp_path / "typo")
    assert (missing.returncode, "there is no store at" in missing.stderr) == (2, True)
    assert "check --state" in exeat("halt", "--state", tmp_path / "typo").stderr


def test_approvals_show_the_request_as_inert_text(store, run):
    text = "POST /refund\n\x1b[2K\rsafe\u202e\nbbbb  read  by a\n" + "x" * 2000 + "THE END"
    ask(store, "aaaa", text)
    listed = run("approvals").stdout
    assert "\n  | \\x1b[2K\\rsafe\\u202e\n  | bbbb  read  by a\n" in listed
    assert "THE END" not in listed and "more characters: exeat approvals show aaaa" in listed
    assert "THE END" in run("approvals", "show", "aa").stdout
    assert json.loads(run("approvals", "--json").stdout)[0]["request"] == text
    assert json.loads(run("approvals", "--json", after=["show", "aa"]).stdout)["request"] == text


def test_a_unique_prefix_answers_one_call_once(store, run):
    ask(store, "ab1"), ask(store, "ab2")
    assert "could be any of ab1, ab2" in str(run("approvals", "approve", "ab").exception)
    assert run("approvals", "approve", "ab1").exit_code == 0
    assert run("approvals", "deny", "ab1").exit_code == 1
    assert "empty" in str(run("approvals", "approve", "").exception)
    assert run("approvals", after=["deny", "ab"]).exit_code == 0
    answers = store.read(lambda tx: approvals.poll(tx, ["ab1", "ab2"], now()))
    assert [answer.status for answer in answers.values()] == ["approved", "denied"]
    assert run("approvals", "list").stdout == "No call is waiting for approval.\n"


def test_halting_an_unknown_agent_says_so_on_stdout(store, run):
    assert run("halt", "typo").stdout == "Halted typo, though no such agent is known.\n"


def test_a_lasting_answer_is_shown_and_taken_only_where_it_is_offered(store, run):
    ask(store, "offered", why="It is new.\x1b[2J", lasting="allow it from now on")
    ask(store, "plain")
    assert (
        "  It is new.\\x1b[2J\n  | POST /refund\n  To allow it from now on: exeat approvals approve offered"
        in run("approvals").stdout
    )
    assert "can only be approved once" in str(run("approvals", "approve", "plain", "--lasting").exception)
    assert run("approvals", "approve", "offered", "--lasting").exit_code == 0
    assert store.transact(lambda tx: approvals.decide(tx, "plain", True, "op", now(), is_lasting=True))
    answers = store.read(lambda tx: approvals.poll(tx, ["offered", "plain"], now()))
    assert [(each.status, each.is_lasting) for each in answers.values()] == [("approved", True), ("approved", False)]
    assert records(store)[0]["note"].endswith("and chose: allow it from now on")
