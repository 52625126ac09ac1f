import importlib
import json
import os
import pkgutil
import re
import subprocess
import sys

import pytest
import typer
from typer.main import get_group
from typer.testing import CliRunner

from exeat import cli
from exeat.cli.main import build_app
from tests.support.commands import command_tree


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {"EXEAT_STATE": str(tmp_path / "state"), "HOME": str(tmp_path)})
    return lambda *arguments, **options: CliRunner().invoke(build_app(), arguments, **options)


def test_every_command_can_be_reached_and_the_help_lists_it(run):
    app = typer.Typer()
    for module in pkgutil.iter_modules(cli.__path__):
        if register := getattr(importlib.import_module(f"exeat.cli.{module.name}"), "register", None):
            register(app)
    shown = run("--help").stdout
    assert "<bool>" not in shown + run("audit", "--help").stdout
    assert re.search("Start here.*Policy.*Trail.*Control.*More", shown, re.DOTALL)
    for name, command in get_group(app).commands.items():
        assert command.hidden or f"│ {name} " in shown
        assert "--verbose" in run(name, "--help").stdout


@pytest.mark.parametrize("line", ["--verbose status", "status --verbose", "audit tail --verbose", "status"])
def test_verbose_works_before_and_after_the_commands_name(run, line):
    run(*line.split())
    assert ("EXEAT_VERBOSE" in os.environ) == ("--verbose" in line)


def test_natural_variants_are_accepted(run, tmp_path):
    (tmp_path / "p.yaml").write_text("rules: {pii_redaction: {categories: [email]}}")
    assert "p.yaml is valid" in run("check", "--policy", "p.yaml").stdout
    assert "name one policy" in str(run("check", "other.yaml", "--policy", "p.yaml").exception)
    assert run("scan", "--policy", "p.yaml", input="to ada@mail.example.org").stdout == "to <EMAIL>"
    assert json.loads(run("env", "--json").stdout)["HTTPS_PROXY"] == "http://127.0.0.1:8080"
    assert "contradict" in str(run("env", "--json", "--format", "shell").exception)


def test_a_character_that_the_locale_lacks_is_spelt_out(tmp_path):
    (tmp_path / "p.yaml").write_text("name: café", encoding="utf-8")
    command, plain = [sys.executable, "-m", "exeat", "check", "p.yaml"], os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, cwd=tmp_path, env=plain, capture_output=True, timeout=120)
    assert (done.returncode, rb"caf\xe9" in done.stdout) == (0, True), done.stderr


def test_runs_help_leads_with_five_options_and_cuts_none_short(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    shown = run("run", "--help").stdout
    assert "<list[str]>" not in shown and "default: (" not in shown
    first = shown.partition("\nOptions:")[2].partition("\n\n")[0]
    assert re.findall(r"(?m)^  (--[a-z]+)", first) == ["--isolate", "--policy", "--learn", "--admin", "--state"]
    assert all(flag in shown for option in command_tree().commands["run"].params[1:] for flag in option.opts)
