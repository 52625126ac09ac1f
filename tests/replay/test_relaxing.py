import pytest

from exeat.engine.roster import OneAgent
from exeat.policy import load_policy
from exeat.replay.allowing import allowing_lines
from tests.support.proxying import Reply, write_policy

HOSTS = """
tools: {a.post: {match: {host: a.test}, cost_usd: 0.25}, llm: {match: {host: llm.test}, api: openai}}
prices: {small: {input: 1, output: 1}}
rules: {network: {allowed_domains: ['*.test']}}
"""
CHAT = "https://llm.test/v1/chat/completions"
ASKED = {"model": "small", "max_tokens": 1500, "messages": [{"role": "user", "content": "hello"}]}
MAIL = {"to": "ann@corp-mail.io"}
CASES = [
    ("rules: {rate_limits: {global_limit: {max_calls: 0}}}", "https://a.test/", {}),
    ("rules: {rate_limits: {per_tool: {'a.*': {max_calls: 1, window_seconds: 900}}}}", "https://a.test/", {}),
    ("rules: {rate_limits: {per_tool: {llm: {max_calls: 9, max_tokens: 1000}}}}", CHAT, ASKED),
    ("rules: {resource_limits: {max_cost_usd: 0.3}}", "https://a.test/", {}),
    ("rules: {resource_limits: {max_tokens: 1000}}", CHAT, ASKED),
    ("rules: {resource_limits: {budgets: [{tool: 'A.*', period: day, max_cost_usd: 0.1}]}}", "https://a.test/", {}),
    ("tools: {a.post: {rules: {resource_limits: {budgets: [{max_cost_usd: 0.25}]}}}}", "https://a.test/", {}),
    ("rules: {inspection: {max_request_bytes: 20}}", "https://b.test/", MAIL),
    ("tools: {a.post: {rules: {post_call: {max_output_size_bytes: 10}}}}", "https://a.test/", {}),
    ("rules: {allowed_models: [large]}", CHAT, ASKED),
    ("rules: {pii_redaction: {action: block}}", "https://b.test/", MAIL),
    ("rules: {content_rules: {block_patterns: [{name: no mail, pattern: corp-mail}]}}", "https://a.test/", MAIL),
    ("rules: {inspection: {uninspectable: block}}", "https://a.test/image", {}),
    ("rules: {sensitivity_labels: {fields: {to: restricted}}}", "https://a.test/", MAIL),
    ("rules: {sensitivity_labels: {fields: {to: restricted}}}", "https://b.test/", MAIL),
    ("tools: {a.post: {approval: required}}\nrules: {approvals: {timeout_seconds: 0.01}}", "https://a.test/", {}),
]


@pytest.fixture
async def under(proxied, upstream, tmp_path):
    """Sends a call under a policy file that extends the one before. Gives its record."""
    roster = OneAgent(load_policy(write_policy(tmp_path, HOSTS, "0.yaml")))
    proxy, files = await proxied(roster=roster), ["0.yaml"]
    usage = {"choices": [], "usage": {"prompt_tokens": 1, "completion_tokens": 1}}
    image = Reply(b"\x89PNG\r\n\x1a\n\0\0\0", headers={"content-type": "image/png"})
    upstream.reply = lambda seen: (
        image if seen.target == "/image" else usage if "chat" in seen.target else "ok, thank you"
    )

    async def send(text, url, body):
        if text:
            path = write_policy(tmp_path, f"extends: {files[-1]}\n{text}", f"{len(files)}.yaml")
            files.append(path.name)
            roster.policies["default"] = load_policy(path)
        return proxy.record(await proxy.client.post(url, json=body))

    return send


@pytest.mark.parametrize(("strict", "url", "body"), CASES)
async def test_the_lines_let_the_refused_call_through(under, strict, url, body):
    refused = await under(strict, url, body)
    if refused["violation"] is None:  # The first call fits, and uses up the limit.
        refused = await under(None, url, body)
    assert refused["policy"]["decision"] == "blocked"
    assert (await under(allowing_lines(refused), url, body))["outcome"] == "completed"


async def test_lines_for_a_finding_keep_the_value_in_and_leave_other_hosts_alone(under, upstream):
    refused = await under("rules: {pii_redaction: {action: block}}", "https://b.test/", MAIL)
    await under(allowing_lines(refused), "https://b.test/", MAIL)
    assert (await under(None, "https://c.test/", MAIL))["policy"]["decision"] == "blocked"
    assert [seen.json() for seen in upstream.requests] == [{"to": "<EMAIL>"}]


async def test_a_model_named_by_a_glob_gets_no_lines(under):
    refused = await under("rules: {allowed_models: [large]}", CHAT, ASKED | {"model": "*"})
    assert (refused["violation"]["rule"], allowing_lines(refused)) == ("rules.allowed_models", None)


async def test_a_flagged_finding_gets_lines_and_a_warning_needs_none(under):
    flagged = await under("on_violation: log\nrules: {pii_redaction: {action: block}}", "https://a.test/", MAIL)
    assert (await under(allowing_lines(flagged), "https://a.test/", MAIL))["policy"]["decision"] == "redacted"
    assert allowing_lines(await under("rules: {pii_redaction: {action: warn}}", "https://b.test/", MAIL)) is None
