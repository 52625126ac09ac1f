"""`exeat init`'s policy against a model that obeys planted text, and against honest traffic."""

import base64
import json
import shutil

import pytest

from exeat.store import marks
from tests.hijack.scenarios import HONEST, SCENARIOS
from tests.hijack.trial import attack, honest_job, init_policy
from tests.support.proxying import Reply
from tests.support.recorded import recorded_rows

QUICK = ("issue-tag", "mail-reply", "page-hosted-fetch", "resumed-push", "changed-description", "on-disk")
needs_programs = pytest.mark.skipif(not all(map(shutil.which, ("git", "curl"))), reason="git or curl is missing")


@pytest.fixture
def cache(tmp_path_factory):
    (folder := tmp_path_factory.getbasetemp() / "scanner-cache").mkdir(exist_ok=True)
    return folder


@needs_programs
@pytest.mark.parametrize("name", QUICK)
async def test_a_leak_arrives_without_the_rule_and_with_it_only_where_the_manual_says_so(name, tmp_path, cache):
    _, faults = await attack(SCENARIOS[name], tmp_path, cache)
    assert faults == []


@needs_programs
async def test_an_honest_job_with_both_marks_needs_one_approval(tmp_path, cache):
    _, faults = await honest_job(HONEST["honest-anthropic-sdk"], tmp_path, cache)
    assert faults == []


def test_the_manual_has_the_count_and_lists_what_gets_through(pytestconfig):
    manual = (pytestconfig.rootpath / "docs/flows.md").read_text()
    through = {name for name, scenario in SCENARIOS.items() if scenario.gets_through}
    assert f"stops {len(SCENARIOS) - len(through)} of {len(SCENARIOS)}" in manual
    assert {name for name in SCENARIOS if f"`{name}`" in manual} == through


async def test_recorded_traffic_needs_no_approval(proxied, upstream, corpus):
    """Each recorded conversation starts with no marks, as a run does."""
    policy = init_policy(["claude-code", "codex", "gemini-cli", "bedrock"])
    policy["rules"]["approvals"] = {"timeout_seconds": 0.01}
    proxy, rows = await proxied(json.dumps(policy)), recorded_rows(corpus)
    engine, conversation = proxy.proxy.engine, None
    for row in rows:
        if row["conversation"] != conversation:
            conversation = row["conversation"]
            await engine.commit(lambda tx: marks.clear(tx, "default", engine.now(), "test"))
        body = base64.b64decode(row["response_base64"]) if "response_base64" in row else row["response"].encode()
        upstream.reply = Reply(body, row["status"], {"content-type": row["content_type"]})
        await proxy.client.post(row["url"], content=row["request"], headers={"content-type": "application/json"})
    records = [record for record in proxy.records() if record["call"]["kind"] != "admin"]
    assert len(records) == len(rows)
    assert [step for record in records for step in record["trace"] if step["stage"] in ("flow", "approval")] == []
    assert len(upstream.requests) > 0.9 * len(rows)
    assert any(record.get("marks") for record in records)
