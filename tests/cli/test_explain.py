import json
import os
import socket
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from exeat.cli.main import build_app
from exeat.errors import SetupError
from tests.support.fake_secrets import fake

POLICY = """\
extends: preset:openai
tools:
  pay: {match: {host: pay.test}, approval: required}
rules:
  network:
    allowed_domains: ['*.test', 127.0.0.1]
    tunnel_domains: [pinned.test]
  denied_models: [gpt-4o]
"""


@pytest.fixture
def explain(tmp_path, monkeypatch):
    attempts = []
    monkeypatch.setattr("exeat.telemetry.logs.configure", lambda *_: None)
    monkeypatch.setattr(socket.socket, "connect", lambda *arguments: attempts.append(arguments))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments, **_: attempts.append(arguments))
    (tmp_path / "p.yaml").write_text(POLICY)
    flags = ["--policy", str(tmp_path / "p.yaml"), "--state", str(tmp_path / "state")]
    yield lambda *arguments, **options: CliRunner().invoke(build_app(), ["explain", *arguments, *flags], **options)
    assert attempts == [] and not (tmp_path / "state").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (("get", "a.test/x"), 0, "allowed: http:a.test"),
        (("GET", "https://other.example/"), 1, "p.yaml:6"),
        (("GET", "http://127.0.0.1/"), 1, "address_denied"),
        (("GET", "https://a.test/", "-H", "Host: b.test"), 1, "exeat.host_mismatch"),
        (("POST", "https://pay.test/"), 0, "for whom it would wait"),
        (("GET", "https://pinned.test/"), 0, "is tunnelled"),
        (("POST", "https://api.openai.com/v1/chat/completions", "-d", '{"model": "gpt-4o"}'), 1, "denied_models"),
    ],
)
def test_each_verdict_is_shown_with_its_rule(explain, arguments, status, said):
    result = explain(*arguments)
    assert (result.exit_code, said in result.stdout) == (status, True), result.stdout


def test_a_body_is_shown_as_the_server_would_get_it(explain):
    secret = fake("github_token")
    shown = explain("POST", "https://a.test/", "-d", "@-", input=f"\x1b[2J key {secret}").stdout
    assert "\\x1b[2J key EXEAT_" in shown and secret not in shown
    as_json = json.loads(explain("POST", "https://a.test/", "-d", secret, "--json").stdout)
    assert (as_json["decision"], as_json["redaction"]["input_redactions"]) == ("redacted", 1)


@pytest.mark.parametrize(
    "arguments",
    [("https://a.test/", "GET"), ("GET", "ftp://a.test/"), ("GET", "https://a.test:0x/"), ("GET", "https://a.test:0/")],
)
def test_bad_usage_names_the_cause(explain, arguments):
    assert isinstance(explain(*arguments).exception, SetupError)


def test_a_model_call_with_no_body_is_judged_by_host_and_tool(explain, tmp_path):
    url = "https://api.openai.com/v1/chat/completions"
    (tmp_path / "p.yaml").write_text(POLICY + "  resource_limits: {max_cost_usd: 1}\n")
    done = explain("POST", url)
    assert done.exit_code == 0 and "allowed: openai.chat" in done.stdout and "--data" in done.stdout
    assert "--data" in json.loads(explain("POST", url, "--json").stdout)["unjudged"]
    (tmp_path / "p.yaml").write_text(POLICY + "  denied_tools: [openai.chat]\n")
    done = explain("POST", url)
    assert done.exit_code == 1 and "tool_denied" in done.stdout and "--data" not in done.stdout


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_refusal_shows_in_the_status_although_the_reader_has_gone(tmp_path, flags):
    (tmp_path / "p.yaml").write_text(POLICY)
    command = [sys.executable, "-m", "exeat", "explain", "GET", "https://a.example/", "--policy", "p.yaml", *flags]
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as gone:
        done = subprocess.run(command, cwd=tmp_path, stdout=gone, stderr=subprocess.PIPE, timeout=120)
    assert (done.returncode, done.stderr) == (1, b"")
