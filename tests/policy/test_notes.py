import pytest

from exeat.policy import notes_on, parse_policy

NETWORK = "network: {enabled: true, allowed_domains: [a.test]}\n"


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("name: x", "nothing passes the proxy"),
        ("allowed_tools:\n# - a", "p:1: allowed_tools is null or blank"),
        ("network: {allowed_domains: [a.test]}", "EnforceCore ignores this section"),
        ("network: {allowed_domains: ['*a.test']}", "other people's domains"),
        ("network: {allowed_domains: [a.test], denied_domains: ['*.test']}", "deny wins"),
        ("network: {allowed_domains: [10.0.0.1]}", "unless allowed_private lists it"),
        ("network: {tunnel_domains: [a.test]}", "the network rules do not allow it"),
        (NETWORK + "tools: {t: {match: {host: b.test}}}", "p:2: the tool t is on b.test"),
        (NETWORK + "tools: {t: {match: {host: a.test}}, u: {match: {host: a.test}}}", "same match as t"),
        ("extends: preset:openai\nallowed_tools: [x]", "does not list them: openai.chat"),
        (NETWORK + "pii: {categories: [person_name]}", "p:2: not detected without `backend: ner`: person_name"),
        (NETWORK + "pii: {categories: [email], actions: {iban: block}}", "not listed in categories: iban"),
        (
            NETWORK + "sensitivity_labels: {findings: {location: restricted}}",
            "pii_redaction lists it: location",
        ),
        (NETWORK + "resources: {max_memory_mb: 5}", "only sandboxed Python tools"),
        (NETWORK + "tools: {t: {clearance: public}}", "no effect without sensitivity_labels"),
        ("extends: preset:openai\ntools: {openai.*: {approval: required}}", "p:2: approval under openai.* does not"),
        ("tools: {a.*: {cost_usd: 1}, a.b*: {}, a.c: {cost_usd: 0}}", "does not apply to a.b*; write"),
        ("- {kind: max_turns, params: {limit: 1}}", "Shadow refuses one"),
    ],
)
def test_notes(text, note):
    assert note in "\n".join(notes_on(parse_policy(text, "p")))


DIFFERENT = (
    "rules: {allowed_tools: [a], pii_redaction: {strategy: hash}, resource_limits: {max_cost_usd: 1}, %s}\nname: mine\n"
)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (DIFFERENT % "", set()),
        (DIFFERENT % "network: {allowed_domains: [a.test]}" + "version: 2", set()),
        (DIFFERENT % "behavior: [{kind: max_turns, params: {limit: 1}, severity: critical}]" + "version: 1.0", set()),
        (DIFFERENT % "" + "version: 1.0\nextends: preset:openai", set()),
        (DIFFERENT % "" + "version: 1.0", {"EnforceCore"}),
        (DIFFERENT % "network_policy: {allowed_domains: [a.test]}", {"EnforceCore"}),
        ("rules: [{kind: max_turns, params: {limit: 1}}]", {"Shadow"}),
    ],
)
def test_another_system_is_named_only_for_its_files(text, named, tmp_path):
    (tmp_path / "old.yaml").write_text(text)
    for policy in (parse_policy(text), parse_policy("extends: old.yaml", str(tmp_path / "new.yaml"), local=True)):
        notes = "\n".join(notes_on(policy))
        assert "outlives restarts" in notes or named == {"Shadow"}
        assert {name for name in ("EnforceCore", "Shadow") if name in notes} == named


def test_a_plain_policy_has_no_notes():
    assert notes_on(parse_policy(NETWORK + "tools: {t: {match: {host: a.test}}}\npii:")) == ()


def test_a_glob_that_no_entry_silently_outranks_has_no_note():
    tools = "tools: {a.*: {approval: required, description: d}, a.read: {approval: none}, b.*: {cost_usd: 1}}"
    assert notes_on(parse_policy(NETWORK + tools)) == ()
