import sys

import pytest

from exeat.policy import parse_policy
from exeat.policy.gaps import left_open
from tests.support.doors import command
from tests.support.proxying import run_exeat, write_policy

HOST = "network: {allowed_domains: [a.test]}\n"
SERVER = HOST + "tools: {t: {match: {host: a.test}, %s}}"


def told(text):
    return "\n".join(gap.text for gap in left_open(parse_policy(text, "p")))


@pytest.mark.parametrize(
    ("words", "opened", "closed"),
    [
        ("flagged and let through", "on_violation: log", "on_violation: block"),
        ("every public host is allowed", "network: false", HOST),
        ("that is not denied", "network: {deny_all_other: false}", HOST),
        (
            "tunnel to a.test",
            "network: {allowed_domains: a.test, tunnel_domains: a.test}",
            "network: {allowed_domains: b.test, tunnel_domains: a.test}",
        ),
        ("`api: none`", SERVER % "api: none", SERVER % "api: openai"),
        ("Write rules.provider_tools", HOST, HOST + "rules: {provider_tools: {}}"),
        ("search engine", HOST + "rules: {provider_tools: {allow: web_*}}", HOST + "rules: {provider_tools: {}}"),
        ("stranger's account", HOST, "network: {allowed_domains: a.test, pin_keys: true}"),
        ("batch job", HOST + "denied_tools: [shell]", HOST + "denied_tools: ['http:a.test']"),
        ("gRPC responses", HOST + "rules: {secret_detection: {}}", HOST),
        (
            "overshoot",
            HOST + "rules: {resource_limits: {max_cost_usd: 1}}",
            HOST + "rules: {resource_limits: {max_cost_usd: 1, default_max_output_tokens: 9}}",
        ),
        ("resources or prompts", SERVER % "api: mcp, approval: required", SERVER % "api: mcp"),
        ("as it first sees it", "rules: {tool_pinning: {}}", HOST),
        ("in a writable folder", "rules: {filesystem: {writable: [.]}}", HOST),
        ("builds the name", "rules: {sensitive_files: {}}", HOST),
    ],
)
def test_nothing_unenforced_each_gap_is_told_only_while_it_is_open(words, opened, closed):
    assert words in told(opened) and words not in told(closed)


def test_a_policy_that_allows_no_host_leaves_nothing_open():
    assert told("rules: {secret_detection: {}}") == ""


async def test_nothing_unenforced_check_ends_with_what_is_open_and_start_up_says_it(tmp_path):
    text = HOST + "on_violation: log"
    path = write_policy(tmp_path, text)
    ending = command("check", path).stdout.partition("This policy leaves open:\n")[2]
    assert ending == "".join(f"  - {line}\n" for line in told(text).splitlines()) != ""
    ran = await run_exeat("run", "--policy", path, "--state", tmp_path / "state", "--", sys.executable, "-c", "")
    line = "left open: violations are only flagged; hosts that a provider reaches for the agent; uploads under"
    assert line in ran.stderr and line in (tmp_path / "state" / "run.log").read_text()
