import codecs
from concurrent.futures import ThreadPoolExecutor

import pytest

from exeat.errors import PolicyError, SetupError
from exeat.policy.agents import AgentSpec, load_agents, token_digest
from exeat.policy.agents_edit import add_agent, remove_agent

DIGEST = token_digest("a token")
NEW = AgentSpec(policy="new: #1.yaml", token_sha256=DIGEST, sources=("10.0.0.0/8",))
COMMENTED = f"""\
# Who may connect.
agents:
    # The first.
    one:
        policy: one.yaml  # Reviewed.
        sources:
        - 10.1.0.0/16

    # The second.
    two: {{policy: two.yaml, token_sha256: {DIGEST}}}
# The end.
"""


@pytest.fixture
def file(tmp_path):
    return tmp_path / "agents.yaml"


def test_policies_are_relative_to_the_file(file):
    file.write_text(
        f"agents:\n  a: {{policy: p/a.yaml, token_sha256: 'SHA256:{DIGEST.upper()}'}}\n"
        "  b: {policy: 'https://p.test/b', sources: 10.0.0.7}\n"
    )
    a, b = load_agents(file).values()
    assert (a.policy, a.token_sha256) == (str(file.parent / "p/a.yaml"), DIGEST)
    assert (b.policy, b.sources) == ("https://p.test/b", ("10.0.0.7/32",))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "agents.yaml:1: the agents file is empty"),
        ("agents:\n  a: {policy: p}", "agents.yaml:2: agents.a: nothing identifies"),
        ("agents:\n  a: {policy: p, token_sha256: the-token-itself}", "64 hex digits"),
        (f"agents:\n  a: {{policy: p, token_sha256: {token_digest('')}}}", "empty token"),
        ("agents:\n  a: {policy: p, source: [10.0.0.1]}", "did you mean 'sources'"),
        ("agents:\n  a: {policy: p, sources: [10.0.0.1/8]}", "write 10.0.0.0/8"),
        ("agents:\n  a: {policy: p, sources: [10.0.0.1], require_both: true}", "require_both needs"),
        ("agents:\n  'a:b': {policy: p, sources: [10.0.0.1]}", "goes into a proxy URL"),
        ("agents:\n  exeat: {policy: p, sources: [10.0.0.1]}", "Exeat's own records"),
        ("agents:\n  a: {policy: p, sources: 10.0.0.1}\n  b: {policy: p, sources: 10.0.0.1/32}", ":3: .* identifies a"),
        ("agents:\n  a: {policy: p, sources: 10.0.0.1}\n  a: {policy: q, sources: 10.0.0.2}", "duplicate key"),
    ],
)
def test_a_fault_is_named(file, text, cause):
    file.write_text(text)
    with pytest.raises(PolicyError, match=cause) as raised:
        load_agents(file)
    assert "the-token-itself" not in str(raised.value)


@pytest.mark.parametrize(("mark", "newline"), [(b"", "\n"), (codecs.BOM_UTF8, "\r\n")])
def test_edits_keep_comments_line_ends_and_mode(file, mark, newline):
    before = mark + COMMENTED.replace("\n", newline).encode()
    file.write_bytes(before)
    file.chmod(0o640)
    assert add_agent(file, "new", NEW)
    assert load_agents(file)["new"].policy == str(file.parent / NEW.policy)
    assert remove_agent(file, "new")
    assert (file.read_bytes(), file.stat().st_mode & 0o777) == (before, 0o640)
    assert remove_agent(file, "one")
    assert list(load_agents(file)) == ["two"]
    assert "# The second." in file.read_text() and "10.1" not in file.read_text()
    assert remove_agent(file, "two") and load_agents(file) == {}
    assert add_agent(file, "new", NEW) and "# The end." in file.read_text()


@pytest.mark.parametrize(
    "data", [b'{"agents": {"two": {"policy": "p", "sources": "::1"}}}', COMMENTED.encode("utf-16")]
)
def test_a_layout_that_cannot_be_edited_is_written_afresh(file, data):
    file.write_bytes(data)
    before = load_agents(file)
    assert not add_agent(file, "new", NEW)
    assert before.items() <= load_agents(file).items() and "new" in load_agents(file)


def test_an_edit_that_would_break_the_file_changes_nothing(file):
    file.write_text(COMMENTED)
    with pytest.raises(SetupError, match="already has one"):
        add_agent(file, "one", NEW)
    with pytest.raises(PolicyError, match="already identifies one"):
        add_agent(file, "three", AgentSpec(policy="p", sources=("10.1.0.0/16",)))
    with pytest.raises(SetupError, match="did you mean 'two'"):
        remove_agent(file, "twoo")
    assert file.read_text() == COMMENTED


def test_edits_at_once_lose_none_and_go_through_a_link(file, tmp_path):
    file.symlink_to(tmp_path / "real.yaml")
    spec = AgentSpec(policy="p", token_sha256=DIGEST)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda number: add_agent(file, f"a{number}", spec), range(16)))
    assert file.is_symlink() and len(load_agents(file)) == 16


@pytest.mark.parametrize("text", ["", "# Who may connect.\n"])
def test_an_empty_file_takes_its_first_agent(file, text):
    file.write_text(text)
    assert add_agent(file, "new", NEW)
    assert list(load_agents(file)) == ["new"] and file.read_text().startswith(text + "agents:")
