from decimal import Decimal

import pytest

from exeat.errors import PolicyLoadError
from exeat.policy.yaml_reader import MAX_BYTES, parse_yaml, read_yaml

TEXT = "# café — “note”\nname: a\nlist:\n  - 1\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_reads_like_a_clean_file(encoding, newline):
    assert parse_yaml(TEXT.replace("\n", newline).encode(encoding), "f") == parse_yaml(TEXT, "f")


def test_scalars_mean_what_they_say():
    node = parse_yaml("[no, on, 12:30, 010, 1234e56, 2026-01-02, 1.10, 7, true, ~, '7', !!str 7]", "f")
    words = ["no", "on", "12:30", "010", "1234e56", "2026-01-02"]
    assert node.plain() == [*words, Decimal("1.10"), 7, True, None, "7", "7"]


def test_anchors_and_merge_keys_work():
    assert parse_yaml("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}\n---\n", "f").plain()["b"] == {"x": 1, "y": 3}


def test_a_hash_in_a_block_of_text_is_no_comment():
    text = "a: |\n  Sorry.\n  # Ticket 12\n\t# a comment\n\t\nb: 1\n"
    assert parse_yaml(text, "f").plain() == {"a": "Sorry.\n# Ticket 12\n", "b": 1}


def test_long_values_may_be_wrapped():
    assert parse_yaml("a: one\n  - two\nb:\n- one\n  two - three\n- 'one\n  - two'\n", "f").plain() == {
        "a": "one - two",
        "b": ["one two - three", "one - two"],
    }


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 30))
TOWER = "a0: &a0 x\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 2000))
FAULTS = {
    "f:3: duplicate key 'a', first on line 1": "a: 1\nb: 2\n'a': 3\n",
    "f:2: invalid YAML: a tab in the indentation": "a:\n\tb: 1\n",
    "f:2: invalid YAML: a value that starts with * needs quotes": "a:\n  - *.a.test\n",
    "no-break space": "a:\xa01\nb: 2\n",
    "code fence": "```yaml\na: 1\n```\n",
    "single quotes": 'a: "\\d+"\n',
    "starts on line 1": "a: [1,\nb: 2\nc: 3\n",
    "f:2: this value is not UTF-8": "a: 1\nb: é\n".encode("cp1252"),
    "f:1: the tag": "a: !!python/object/apply:os.getcwd []\n",
    "starts with ! needs quotes": "formula: ! tool_call:x\n",
    "f:2: a second YAML document": "a: 1\n---\nb: 2\n",
    "f:1: unknown alias": "a: &a [*a]\n",
    "a key must be text": "[a]: 1\n",
    "f:4: this dash is indented further": "a:\n  - one\n\n   - two\n",
    "f:2: U+2028 ends this comment": "a: 1\n# harmless\u2028b: 2\n",
    "f:1: U+0085 ends this comment": "a: 1 # harmless\x85b: 2\n",
    "write the character itself": '{"a": "\\ud83d\\ude00"}',
    "control character": b"PK\x03\x04",
    "not valid utf-16": b"\xff\xfea\x00b",
    "once aliases are expanded": BOMB,
    "f:1: nested more than 64": "[" * 70 + "]" * 70,
    "levels deep": TOWER,
    "the limit is 8 MiB": b"#" * (MAX_BYTES + 1),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_yaml_names_its_line_and_cause(message):
    with pytest.raises(PolicyLoadError) as caught:
        parse_yaml(FAULTS[message], "f")
    assert message in str(caught.value)


def test_a_folder_is_not_a_file(tmp_path):
    with pytest.raises(PolicyLoadError, match="cannot be read: Is a directory"):
        read_yaml(tmp_path)
