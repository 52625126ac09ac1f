"""Ways to lay a policy out that release 0.1.0 read as their authors meant."""

import pytest

from exeat.errors import PolicyError
from exeat.policy import load_policy, parse_policy
from exeat.policy.yaml_reader import parse_yaml

PATTERN = "rules:\n  secret_detection:\n    patterns:\n    - name: ticket\n      pattern: {}"
INDENT = " " * 8


@pytest.mark.parametrize("style", ["|-", ">-"])
@pytest.mark.parametrize(
    "after",
    [
        "# Ticket numbers.",
        "# Such as TKT-1 # or 2\n",
        f"\n{INDENT}  #one\n\n{INDENT}# two\n  # three\nname: a\n",
        "\t# After a tab.\n",
        "    \nname: a\n",
    ],
)
def test_comments_and_spaces_under_a_pattern_are_no_part_of_it(style, after):
    text = "# A comment that ends oddly\u2028\n" + PATTERN.format(f"{style}\n{INDENT}x#?TKT-[0-9]+\n{INDENT}{after}")
    (pattern,) = parse_policy(text, "p").rules.secret_detection.patterns
    assert pattern.pattern == "x#?TKT-[0-9]+"


@pytest.mark.parametrize(
    ("block", "value"),
    [
        ("|\n    one \n    # A comment.\n", "one \n"),
        ("|\n    one\n    # two\n    three\n", "one\n# two\nthree\n"),
        ("|-\n    #[0-9]+\n", "#[0-9]+"),
        ("|-\n         \n    one\n", "\none"),
    ],
)
def test_the_rest_of_a_block_is_text(block, value):
    assert parse_yaml(f"a:\n  b: {block}", "f").plain() == {"a": {"b": value}}


def test_a_line_separator_may_stand_between_comments_but_not_before_a_setting():
    assert parse_yaml("a: 1\n# one\u2028\u2028 # two\n", "f").plain() == {"a": 1}
    with pytest.raises(PolicyError, match="ends this comment"):
        parse_yaml("a: 1\n# one\u2028# two\u2028b: 2\n", "f")


def extending(folder, section, key, value):
    (folder / "base.yaml").write_text(f"rules: {{{section}: {{{key}: [first]}}}}")
    (folder / "child.yaml").write_text(f"extends: base.yaml\nrules: {{{section}: {{{key}: '{value}'}}}}")
    return getattr(getattr(load_policy(folder / "child.yaml").rules, section), key)


@pytest.mark.parametrize(
    ("section", "key"),
    [("sensitive_files", "patterns"), ("sensitive_files", "allow"), ("events", "forbidden_commands")],
)
def test_one_file_or_command_with_a_space_joins_the_parents_list(tmp_path, section, key):
    assert extending(tmp_path, section, key, "Login Data") == ("first", "Login Data")
    with pytest.raises(PolicyError, match="expected a list"):
        extending(tmp_path, section, key, "one, two")
