import pytest

from exeat.errors import PolicyValidationError
from exeat.policy import load_policy, parse_policy


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ("filesystem: {writable: [~]}", "write ~/ for the home folder"),
        ("filesystem: {writable: [$HOME/a]}", "variables are not expanded"),
        ("filesystem: {writable: [~other/a]}", "only ~/ is expanded"),
        ("filesystem: {readable: ['a/*.pem']}", "no wildcard"),
        ("filesystem: {readable: 'a, b'}", r"write \[a, b\]"),
        ("filesystem: {writable: [. ~/.cache]}", "mistyped list"),
        ("filesystem: {protected: [“a”]}", "typographic quotes"),
        ("filesystem: {protected: ['a\\b']}", "separated by /"),
        ("filesystem: {hidden: [a]}", "sensitive_files.patterns"),
        ("ports: {host: [8081]}", "admin port"),
        ("ports: {publish: [8082]}", "admin port"),
        ("ports: {host: [0]}", "ports.host"),
        ("ports: {host: [true]}", "expected a number"),
        ("ports: {host: [3000], publish: [3000]}", "under both"),
    ],
)
def test_a_mistake_is_named(section, cause):
    with pytest.raises(PolicyValidationError, match=cause):
        parse_policy(f"rules: {{{section}}}")


def test_lists_add_up(tmp_path):
    (tmp_path / "base.yaml").write_text("filesystem: {writable: [a, my files]}\nports: {host: 5432}")
    (tmp_path / "p.yaml").write_text("extends: base.yaml\nfilesystem: {writable: b}\nports: {host: [6379]}")
    rules = load_policy(tmp_path / "p.yaml").rules
    assert (rules.filesystem.writable, rules.ports.host) == (("a", "my files", "b"), (5432, 6379))


def test_a_preset_adds_its_folders_and_never_turns_the_section_on_or_off(tmp_path):
    assert parse_policy("extends: preset:codex").rules.filesystem is None
    assert parse_policy("extends: preset:codex\nfilesystem: false").rules.filesystem is None
    (tmp_path / "base.yaml").write_text("filesystem: {writable: .}")
    (tmp_path / "p.yaml").write_text("extends: [base.yaml, preset:codex]")
    assert load_policy(tmp_path / "p.yaml").rules.filesystem.writable == ("~/.codex", ".")
