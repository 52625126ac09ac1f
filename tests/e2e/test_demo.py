import json
import re


def test_the_demo_shows_each_job_and_its_lines_agree_with_its_trail(exeat, tmp_path):
    done = exeat("demo", "--state", "kept")
    assert done.returncode == 0, done.stdout + done.stderr
    shown = [(int(status), reason) for status, reason in re.findall(r"-> (\d{3}) (\w+)", done.stdout)]
    records = [json.loads(line) for line in exeat("audit", "export", "--state", "kept").stdout.splitlines()]
    records = [record for record in records if record["call"]["kind"] != "admin"]
    assert shown == [
        (each["call"]["status"], (each["violation"] or {"reason": "allowed"})["reason"]) for each in records
    ]
    reasons = {"allowed", "domain_denied", "tool_denied", "behavior_violation", "rate_limit", "cost_limit"}
    assert {reason for _, reason in shown} == reasons | {"approval_denied"}
    assert "The tracker saw 0 calls." in done.stdout
    assert records[-1]["during"] == "shell(curl)"
    assert re.search(r"the model got +Write to <EMAIL> about the token EXEAT_GITHUB_TOKEN_", done.stdout)
    assert "TAMPERED" in done.stdout
    assert done.stdout.rindex("$ exeat") == done.stdout.index("$ exeat replay")

    again = exeat("demo", "--state", "kept")
    assert again.returncode == 2
    assert "already holds a trail" in again.stderr
