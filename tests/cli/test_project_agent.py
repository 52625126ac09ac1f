"""Every command means the same agent by a folder."""

import json

import pytest
from typer.testing import CliRunner

from exeat.cli.main import build_app
from exeat.cli.proxy_options import ProxyOptions
from exeat.cli.proxy_setup import roster_of
from exeat.errors import PolicyError, SetupError
from exeat.fleet.roster import LiveRoster
from exeat.policy import agent_here, parse_policy
from exeat.policy.agents import name_fault
from exeat.policy.project import agent_for
from tests.support.proxying import run_exeat

POLICY = """
tools: {paid: {match: {host: a.test}, cost_usd: 1}}
rules: {network: {allowed_domains: [a.test]}, resource_limits: {max_cost_usd: 1}}
"""


def command(*arguments):
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    return result.stdout


def test_init_gives_folders_of_one_name_different_agents(tmp_path, monkeypatch):
    monkeypatch.setenv("EXEAT_STATE", str(tmp_path / "state"))
    agents = []
    for parent in ("work", "home", "work"):
        (folder := tmp_path / parent / "shop").mkdir(parents=True, exist_ok=True)
        monkeypatch.chdir(folder)
        assert agent_here() in ("default", *agents[:1])
        command("init", "--force")
        agents.append(agent_here())
    assert agents[0] == agents[2] != agents[1] and agents[0].startswith("shop-")


@pytest.mark.parametrize("name", ["exeat", ".hidden", "-x", "a b/c", "日本語", "x" * 200, "\udcff"])
def test_any_folder_gives_a_valid_name(tmp_path, name):
    assert name_fault(agent_for(tmp_path / name)) is None


@pytest.mark.parametrize("name", ["exeat", ".", "a b", "''"])
def test_a_bad_name_is_refused(name):
    with pytest.raises(PolicyError, match="agent"):
        parse_policy(f"agent: {name}")


def test_a_reload_cannot_change_the_agent(tmp_path):
    (path := tmp_path / "p.yaml").write_text("agent: one")
    roster = LiveRoster.of_policy(str(path))
    assert roster.identify(None, "127.0.0.1") == "one"
    path.write_text("agent: two")
    with pytest.raises(SetupError, match="from one to two, which needs a restart"):
        roster.load(str(path))


async def test_projects_have_their_own_budgets_and_commands_agree(upstream, tmp_path, monkeypatch):
    monkeypatch.setenv("EXEAT_STATE", str(tmp_path / "state"))
    route = ["--connect-to", f"a.test:80:127.0.0.1:{upstream.plain_port}"]
    twice = ["curl", "-s", "-w", "%{http_code} ", *["-o", "/dev/null", "http://a.test/"] * 2]
    for agent in ("one", "two"):
        (folder := tmp_path / agent).mkdir()
        (folder / "exeat.yaml").write_text(f"agent: {agent}{POLICY}")
        done = await run_exeat("run", *route, "--", *twice, cwd=folder)
        assert done.stdout == "200 402 ", done.stderr

    monkeypatch.chdir(tmp_path / "two")
    assert [each["agent"] for each in json.loads(command("status", ".", "--json"))["agents"]] == ["two"]
    lines = command("audit", "tail", "--agent", ".", "--json").splitlines()
    assert [json.loads(line)["agent"] for line in lines] == ["two", "two"]
    assert command("halt", ".") == "Halted two.\n"
    replayed = (await run_exeat("replay", cwd=tmp_path / "two")).stdout
    assert "2 replayed, 0 changed" in replayed and "not theirs: one" in replayed


def test_an_agents_file_that_is_not_used_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.yaml").write_text("name: p")
    assert "agents.yaml" not in roster_of(ProxyOptions(), follow=False)[1]
    added = CliRunner().invoke(build_app(), ["agent", "add", "support", "--policy", "p.yaml"])
    assert "exeat serve --agents agents.yaml" in added.stderr
    assert "--agents agents.yaml" in roster_of(ProxyOptions(), follow=False)[1]
