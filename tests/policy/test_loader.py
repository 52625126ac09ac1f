from pathlib import Path

import pytest

from exeat.errors import PolicyError, PolicyValidationError
from exeat.policy import BUILT_IN_CONTENT_RULES, find_policy, load_policy, parse_policy


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Writes the files, and loads the last."""
    monkeypatch.chdir(tmp_path)

    def write_and_load(**files):
        for name, text in files.items():
            path = Path(f"{name.replace('__', '/')}.yaml")
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)
        return load_policy(path)

    return write_and_load


BASE = """\
name: base
on_violation: halt
tools:
  Search: {match: {host: a.test, methods: [GET]}, cost_usd: 1}
rules:
  allowed_tools: [a]
  denied_tools: [x]
  network:
    allowed_domains: [a.test]
    allowed_private: [10.0.0.0/8]
    tunnel_domains: [a.test]
  pii_redaction: {categories: [email], strategy: mask}
  secret_detection: {enabled: false}
  content_rules:
  rate_limits: {per_tool: {a: {max_calls: 1, window_seconds: 5}, b: {max_calls: 2}}, global: {max_calls: 3}}
  resource_limits: {max_cost_usd: 5, budgets: [{max_tokens: 1}, {max_tokens: 2, period: day}]}
  behavior:
    - {id: one, kind: no_call, params: {tool: a}}
    - {id: two, kind: no_call, params: {tool: b}}
"""


@pytest.mark.parametrize(
    "rest", ["", "tools:\nrules:\n", "rules: {rate_limits: {per_tool: }, denied_tools: , network: }"]
)
def test_a_child_never_resets_what_it_omits(load, rest):
    base, child = load(base=BASE), load(child=f"extends: base.yaml\n{rest}")
    assert (child.rules, child.tools, child.on_violation) == (base.rules, base.tools, "halt")


def test_the_merge_rules(load):
    policy = load(
        base=BASE,
        child="""\
extends: [base.yaml]
tools:
  search: {match: {host: b.test}}
allowed_tools: [b]
denied_tools: y
network_policy:
  allowed_domains: [a.test, b.test]
  allowed_private: ["::1"]
  tunnel_domains: [b.test]
pii: {categories: [phone]}
secret_detection: {action: block}
content_rules: {block_patterns: [{name: sql_injection, action: log}, {name: own, pattern: x, reason: why}]}
rate_limits: {per_tool: {A: {max_calls: 9}}, global_limit: null}
resources: {budgets: [{max_tokens: 7, period: total}]}
behavior: [{id: one, kind: max_turns, params: {limit: 3}}]
""",
    )
    rules, (search,) = policy.rules, policy.tools.values()
    assert (search.match[0].host, search.match[0].methods, search.cost_usd) == ("b.test", (), 1)
    assert (rules.allowed_tools, rules.denied_tools) == (("b",), ("x", "y"))
    assert rules.network.allowed_domains == rules.network.tunnel_domains == ("a.test", "b.test")
    assert rules.network.allowed_private == ("10.0.0.0/8", "::1/128")
    assert (rules.pii_redaction.categories, rules.pii_redaction.strategy) == (("phone",), "mask")
    assert rules.secret_detection.action == "block"
    actions = {rule.name: rule.action for rule in rules.content_rules.block_patterns}
    assert actions == dict.fromkeys((*BUILT_IN_CONTENT_RULES, "own"), "block") | {"sql_injection": "warn"}
    assert [(rate.limit, rate.window_seconds) for rate in policy.tool("a").rates] == [(9, 5)]
    assert [budget.limit for budget in policy.budgets] == [5, 7, 2]
    assert [(rule.id, rule.kind) for rule in rules.behavior] == [("one", "max_turns"), ("two", "no_call")]
    sources = [policy.source(f"rules.network.allowed_domains.{position}") for position in (0, 1)]
    assert sources == ["base.yaml:9", "child.yaml:7"]
    assert [path.name for path in policy.files] == ["child.yaml", "base.yaml"]


def test_a_shared_base_does_not_undo_an_override(load):
    policy = load(
        base="on_violation: log",
        strict="extends: base.yaml\non_violation: halt",
        other="extends: base.yaml",
        top="extends: [strict.yaml, other.yaml]",
    )
    assert (policy.name, policy.on_violation) == ("top", "halt")


def test_shadow_files_load_directly_and_through_extends(load):
    rule = "{kind: must_call_before, params: {first: a, second: b}, severity: warn}"
    bare = load(bare=f"- {rule}")
    both = load(
        full=f"apiVersion: shadow.dev/v1alpha1\nrules: [{{kind: max_turns, params: {{limit: 1}}}}, {rule}]",
        top="extends: [bare.yaml, full.yaml]\nrules: {denied_tools: [x]}",
    )
    assert (bare.rules.behavior[0].params.then, bare.rules.behavior[0].severity) == ("b", "warning")
    assert [rule.kind for rule in both.rules.behavior] == ["must_call_before", "max_turns"]
    assert both.rules.behavior[0].id == bare.rules.behavior[0].id


def test_paths_are_relative_to_the_file_that_holds_them(load, tmp_path):
    policy = load(
        sub__schema='{"type": "number", "minimum": 0.1}',
        sub__base="""
behavior: [{kind: must_match_json_schema, params: {schema_path: schema.yaml}}]
credentials: {k: {source: "file:key", hosts: [a.test], query: key}}
sandbox: {working_directory: work}
pii: {backend: ner, ner_model: ./model}
""",
        top="extends: sub\\base.yaml",
    )
    assert policy.rules.behavior[0].params.json_schema == {"type": "number", "minimum": 0.1}
    assert policy.credentials["k"].source == f"file:{tmp_path}/sub/key"
    assert policy.rules.sandbox.working_directory == f"{tmp_path}/sub/work"
    assert policy.rules.pii_redaction.ner_model == f"{tmp_path}/sub/model"
    assert tmp_path / "sub/schema.yaml" in policy.files


@pytest.mark.parametrize(
    "text",
    [
        "extends: base.yaml",
        "extends: preset:../../x",
        "behavior: [{kind: must_match_json_schema, params: {schema_path: base.yaml}}]",
        "behavior: {kind: must_match_json_schema, params: {schema_path: base.yaml}}",
        "credentials: {k: {source: 'env:K', hosts: [a.test], header: X}}",
        "pii: {ner_model: /models/x}",
        "tools: {t: {rules: {pii_config: {ner_model: ../x}}}}",
        "sandbox: {working_directory: /}",
    ],
)
def test_fail_closed_remote_text_names_nothing_local(load, text):
    load(base="name: x")
    with pytest.raises(PolicyValidationError, match=r"only a local policy|unknown preset"):
        parse_policy(text, "remote", local=False)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a": "extends: b.yaml", "b": "extends: a.yaml"}, "a.yaml:1: extends: a cycle: b.yaml -> a.yaml -> b.yaml"),
        ({"a": "\nextends: openai"}, "a.yaml:2: extends: there is no file openai; did you mean preset:openai?"),
        ({"a": "extends: preset:opnai"}, "did you mean 'openai'?"),
        ({"a": "extends:\n- preset: openai"}, "no space after the colon"),
        ({"a": "\n\nrules: {netwrk: {}}", "b": "extends: a.yaml"}, "a.yaml:3: rules.netwrk: unknown key"),
        ({"a": "extends: preset:github\ndenied_tools: rm shell"}, "a.yaml:2: rules.denied_tools: expected a list"),
        ({"a": "denied_tools: rm shell", "b": "extends: a.yaml\ndenied_tools: [x]"}, "a.yaml:1: rules.denied_tools"),
        ({"a": "denied_tools:\n  -rm"}, "a space after the dash"),
        ({"a": "denied_tools: rm;shell"}, "write a list as [a, b]"),
        ({"a": "denied_tools: [rm\uff0cshell]"}, "write a list as [a, b]"),
        ({"a": "tools: {t: {match: {host: a.test, path: /a%2f../b}}}"}, "a.yaml:1: tools.t.match.path: write the path"),
        ({"a": "extends: https://a.test/base.yaml"}, "a.yaml:1: extends: a URL cannot be extended"),
        ({"a": "agents: {a: {policy: p.yaml}}"}, "give it with --agents"),
        ({"a": "# nothing"}, "a.yaml:1: the policy is empty"),
        ({"a": "just words"}, "expected a mapping"),
        ({"a": "- {kind: must_match_json_schema, params: {schema_path: no.json}}"}, "no.json: cannot be read"),
    ],
)
def test_faults_across_files(load, files, message):
    with pytest.raises(PolicyError) as caught:
        load(**files)
    assert message in str(caught.value)


@pytest.mark.parametrize("kind", [str, Path])
def test_a_url_is_not_taken_for_a_file_or_quoted(kind):
    with pytest.raises(PolicyError, match="a URL cannot be used here") as caught:
        load_policy(kind("https://a.test/policy?sig=hidden"))
    assert "hidden" not in str(caught.value)


def test_find_policy_says_which_it_chose(load):
    policy, sentence = find_policy(None)
    assert policy.name == "built-in" and "built-in" in sentence
    assert policy.rules.secret_detection and "api.anthropic.com" in policy.network.allowed.patterns
    load(exeat="name: here", other="name: given")
    assert [find_policy(path)[0].name for path in (None, Path("other.yaml"))] == ["here", "given"]


def test_every_outside_policy_loads(corpus):
    files = sorted((corpus / "policies").glob("*/*.yaml"))
    policies = [load_policy(path) for path in files]
    assert policies
    assert all(policy.rules.behavior or policy.rules.pii_redaction for policy in policies)


def test_a_dash_or_semicolon_is_refused_only_where_it_would_deny_nothing(load):
    policy = load(a="behavior: [{id: 'one; two', kind: no_call, params: {tool: -x}}]\nallowed_tools: [-x]")
    assert policy.rules.behavior[0].id == "one; two"
