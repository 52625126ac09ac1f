import codecs
import os

import pytest

from exeat.errors import SetupError
from exeat.policy import Destination, load_policy, parse_policy
from exeat.policy.editing import CannotEdit, edit_file, merged_into
from exeat.policy.loader import _PRESET_FOLDER

HOST = {"rules": {"network": {"allowed_domains": ["new.test"]}}}
START = "rules:\n  network:\n"

# What the edit adds stands between « and ».
ADDITIONS = [
    START + "    allowed_domains: [a.test«, new.test»]  # ours\n",
    START + '    allowed_domains: [ "a.test"«, "new.test"» ]\n',
    START + "    allowed_domains: [«new.test»]\n",
    START + "    allowed_domains: [a.test«, new.test»,]\n",
    START + "    allowed_domains: [a.test,\n      b.test«,\n      new.test»]\n",
    START + "    allowed_domains: [\n      a.test,  # ours\n«      new.test,\n»    ]\n",
    START + "    allowed_domains: [\n      a.test«,»  # ours\n«      new.test\n»    ]\n",
    START
    + "    allowed_domains:\n      - a-b.test  # ours\n«      - new.test\n»      # - old.test\n\n    pin_keys: true\n",
    START + "    allowed_domains:\n    -   a.test«\n    - new.test»",
    START + "    allowed_domains:\n      -  # a-b\n        a.test\n«      - new.test\n»",
    START + "    allowed_domains:« [new.test]»  # none yet\n    pin_keys: true\n",
    START + "    allowed_domains: «[»a.test«, new.test]»\n",
    START
    + "    denied_domains:\n      - b.test\n«    allowed_domains: [new.test]\n»  # Secrets.\n  secret_detection: {}\n",
    START + "    denied_domains:\n«    allowed_domains: [new.test]\n»\n  secret_detection: {}\n",
    START + "«    allowed_domains: [new.test]\n»  secret_detection: {}\n",
    "rules:\n    secret_detection: {}\t# on\n«    network:\n      allowed_domains: [new.test]\n»name: x\n",
    "extends: preset:openai\n«rules:\n  network:\n    allowed_domains: [new.test]\n»# The end.\n",
    "---\ndescription: |\n  Text.\n«rules:\n  network:\n    allowed_domains: [new.test]\n»\n...\n",
    "rules: {network: {pin_keys: true«, allowed_domains: [new.test]»}}",
    "rules: {«network: {allowed_domains: [new.test]}»}",
    '{\n  "name": "é😀"«,\n  "rules": {"network": {"allowed_domains": ["new.test"]}}»\n}\n',
    "network_policy:\n  allowed_domains: [a.test«, new.test»]\n",
    "rules:\n  network_policy:\n    allowed_domains: [a.test«, new.test»]\n",
    "denied_tools: [x]\n«network:\n  allowed_domains: [new.test]\n»",
    "rules:\n  - {id: r, kind: no_call, params: {tool: x}}\n«network:\n  allowed_domains: [new.test]\n»",
    "rules:\n  denied_tools: &d [x]\n  denied_models: *d\n«  network:\n    allowed_domains: [new.test]\n»",
]


def before_and_after(marked):
    pieces = marked.replace("»", "«").split("«")
    return "".join(pieces[::2]), "".join(pieces)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("marked", ADDITIONS)
def test_a_host_is_added_and_no_other_character_changes(marked, newline):
    before, after = before_and_after(marked.replace("\n", newline))
    assert merged_into(before, HOST) == after
    assert merged_into(after, HOST) == after
    assert parse_policy(after).network.allowed.match(Destination("new.test", 443))


def test_a_pattern_that_yaml_would_misread_is_quoted():
    settings = {"rules": {"network": {"allowed_domains": ["*.a.test", "[2001:db8::1]:8443"]}}}
    edited = merged_into(START + "    allowed_domains:\n      - b.test\n", settings)
    assert parse_policy(edited).network.allowed.patterns == ("b.test", "*.a.test", "[2001:db8::1]:8443")


def test_a_limit_is_replaced_where_it_stands():
    settings = {"rules": {"rate_limits": {"global_limit": {"max_calls": 20}}}}
    text = "rules:\n  rate_limits: {global: {max_calls: 10, window_seconds: 60}}  # ours\n"
    assert merged_into(text, settings) == text.replace("10", "20")


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (START + "    allowed_domains: &hosts [a.test]\n    tunnel_domains: *hosts\n", HOST),
        (START + "    denied_domains: &hosts [a.test]\n    allowed_domains: *hosts\n", HOST),
        ("rules: {network: false}", HOST),
        ("- {kind: no_call, params: {tool: x}}", HOST),
        ("rules: [", HOST),
        ("extends: base.yaml", {"rules": {"allowed_tools": ["x"]}}),
    ],
)
def test_an_edit_that_would_change_more_than_was_meant_is_refused(text, settings):
    with pytest.raises(CannotEdit):
        merged_into(text, settings)


@pytest.mark.parametrize("preset", ["openai", "ollama", "claude-code"])
def test_a_real_policy_only_gains_the_host(preset):
    text = (_PRESET_FOLDER / f"{preset}.yaml").read_text()
    before, after = parse_policy(text), parse_policy(merged_into(text, HOST))
    assert after.network.allowed.patterns == (*before.network.allowed.patterns, "new.test")
    assert after.tools == before.tools


@pytest.mark.parametrize(
    ("mark", "codec"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (codecs.BOM_UTF32_BE, "utf-32-be"),
        (b"", "utf-16-le"),
        (b"", "cp1252"),
    ],
)
def test_a_file_keeps_its_encoding_its_mode_and_its_inode(tmp_path, mark, codec):
    before, after = before_and_after(("# Café\n" + ADDITIONS[0] + "\x1a").replace("\n", "\r\n"))
    (path := tmp_path / "exeat.yaml").write_bytes(mark + before.encode(codec))
    path.chmod(0o640)
    was = path.stat()
    edit_file(path, HOST)
    assert path.read_bytes() == mark + after.encode(codec)
    assert (path.stat().st_ino, path.stat().st_mode) == (was.st_ino, was.st_mode)
    assert load_policy(path).network.allowed.patterns == ("a.test", "new.test")


def test_a_write_that_fails_leaves_the_file_as_it_was(tmp_path, monkeypatch):
    before, _ = before_and_after(ADDITIONS[0])
    (path := tmp_path / "exeat.yaml").write_text(before)

    def full_disk(descriptor, data, offset, write=os.pwrite):
        if offset >= len(before):
            raise OSError(28, "No space left on device")
        return write(descriptor, data[: len(before) - offset], offset)

    monkeypatch.setattr(os, "pwrite", full_disk)
    with pytest.raises(SetupError, match="No space left"):
        edit_file(path, HOST)
    assert path.read_text() == before
