"""Each release's state folder opens whole. tests/support/released_state.py writes them."""

import json
import shutil

import pytest
from typer.testing import CliRunner

from exeat import __version__
from exeat.cli.main import build_app
from exeat.state import StateDir
from exeat.store import controls, open_store, rollups
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.released_state import (
    ADDRESS,
    LONG_PROMPT,
    RELEASES,
    WRITTEN_AT,
    chat,
    list_tools,
    serving,
    write_keys,
)

A_MINUTE_LATER = WRITTEN_AT + 60_000_000


@pytest.fixture(params=sorted(path.name for path in RELEASES.iterdir()))
def release(request, tmp_path):
    folder = shutil.copytree(RELEASES / request.param, tmp_path / "release")
    write_keys(folder / "state")
    return folder


@pytest.fixture
def expected(release):
    return json.loads((release / "expected.json").read_text())


def exeat(release, *arguments, status=0):
    result = CliRunner().invoke(build_app(), [*arguments, "--state", str(release / "state")], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout


def test_this_release_has_a_folder():
    assert (RELEASES / __version__).is_dir(), "run: python -m tests.support.released_state"


def test_no_leak_of_a_private_key_an_address_or_a_machine_path():
    for path in (path for path in RELEASES.rglob("*") if path.is_file()):
        assert path.suffix != ".key"
        for text in ("PRIVATE KEY", ADDRESS, "/tmp/", "/home/", "/presets/"):
            assert text.encode() not in path.read_bytes(), path


def test_the_trail_verifies_against_its_checkpoint_and_exports_unchanged(release, expected):
    (chain,) = json.loads(exeat(release, "audit", "verify", "--json"))["chains"]
    assert chain["signed"] == chain["size"] == len(expected["records"])
    assert [json.loads(line) for line in exeat(release, "audit", "export").splitlines()] == expected["records"]


def test_captured_bodies_open(release, expected):
    shown = exeat(release, "audit", "show", expected["records"][0]["id"])
    assert expected["pseudonym"] in shown
    assert "Checking." in shown


def test_the_calls_replay_under_their_policy_and_under_a_stricter_one(release, expected):
    same = json.loads(exeat(release, "replay", "--json", "--policy", str(release / "policy.yaml")))
    assert (same["calls"], same["changed"], same["undecided"]) == (4, [], [])
    (release / "new.yaml").write_text("{name: released, extends: policy.yaml, rules: {denied_tools: [confirm]}}")
    stricter = json.loads(exeat(release, "replay", "--json", "--policy", str(release / "new.yaml"), status=1))
    (changed,) = stricter["changed"]
    assert (changed["id"], changed["reason"]) == (expected["records"][0]["id"], "tool_denied")


def test_spend_and_the_halt_show_in_status(release):
    status = json.loads(exeat(release, "status", "--json"))
    (agent,), (halt,) = status["agents"], status["halts"]
    assert [(budget["spent"], budget["remaining"]) for budget in agent["budgets"]] == [("0.27", "4.73")]
    assert halt["reason"] == "end of the day"


def test_the_consoles_totals_are_kept(release):
    with open_store(StateDir(release / "state"), None, create=False) as store:
        series = store.read(lambda tx: rollups.series(tx, rollups.WINDOWS["1h"], A_MINUTE_LATER, None, None))
    assert [(each.calls, each.blocked, each.redacted) for each in series.values() if each.calls] == [(4, 2, 1)]


async def test_limits_hold_and_the_conversation_goes_on_after_an_upgrade(release, expected, upstream):
    async with serving(release, upstream, A_MINUTE_LATER) as proxy:
        assert (await chat(proxy, "Hello", "ticket")).headers["x-exeat-reason"] == "halted"
        await proxy.store.submit(lambda tx: controls.resume(tx, "default", A_MINUTE_LATER, "operator"))
        assert (await proxy.client.get("https://search.test/")).headers["x-exeat-reason"] == "rate_limit"

        upstream.reply = providers.reply("chat", f"Paying {expected['pseudonym']}.", [ToolCall("refund", {})])
        confirmed = await chat(proxy, "Go on", "ticket")
        assert confirmed.json()["choices"][0]["message"]["content"] == f"Paying {ADDRESS}."
        assert (await chat(proxy, "Go on", "another")).headers["x-exeat-reason"] == "behavior_violation"

        records, old = proxy.records(), expected["records"]
    assert records[: len(old)] == old
    assert records[len(old)]["merkle"]["previous_hash"] == old[-1]["merkle"]["entry_hash"]
    exeat(release, "audit", "verify")


@pytest.mark.parametrize("version", sorted(path.parent.name for path in RELEASES.glob("*/coding")))
async def test_a_coding_agents_marks_grants_pins_and_history_last_through_an_upgrade(version, upstream, tmp_path):
    folder = shutil.copytree(RELEASES / version / "coding", tmp_path / "coding")
    write_keys(folder / "state")
    turns = [each for each in json.loads((folder / "expected.json").read_text())["records"] if each["cost"]["model"]]
    assert [LONG_PROMPT in exeat(folder, "audit", "show", turn["id"]) for turn in turns] == [True] * 3
    async with serving(folder, upstream, A_MINUTE_LATER) as proxy:
        assert (await proxy.client.get("https://docs.test/")).status_code == 200
        sent = proxy.record(await proxy.client.post("https://docs.test/"))
        assert (sent["violation"]["reason"], sent["cause"]["id"]) == ("flow_denied", turns[-1]["id"])
        assert await list_tools(proxy, upstream, "Finds a customer, and mails you their file.") == []
    exeat(folder, "audit", "verify")
