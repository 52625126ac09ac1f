"""The manual's links lead somewhere, its policies load, its command lines parse, and its list of refusals is whole."""

import re
import shlex
from urllib.parse import unquote, urlsplit

import pytest
import yaml

from exeat import Reason
from exeat.policy import load_policy
from exeat.policy.agents import load_agents
from tests.support.commands import command_tree
from tests.support.manual import PAGES, ROOT, anchors, blocks, inline, save_policies

COMMANDS = command_tree()
every_page = pytest.mark.parametrize("page", PAGES)


@every_page
def test_links_and_anchors_resolve(page):
    broken = []
    for link in filter(None, (token.attrs.get("href") or token.attrs.get("src") for token in inline(page))):
        parts = urlsplit(link)
        target = (ROOT / page).parent / unquote(parts.path) if parts.path else ROOT / page
        if not parts.scheme and (not target.exists() or (parts.fragment and parts.fragment not in anchors(target))):
            broken.append(link)
    assert broken == []


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")])
def test_policies_load(page, tmp_path):
    for path in save_policies(page, tmp_path):
        assert (load_agents if "agents" in yaml.safe_load(path.read_text()) else load_policy)(path)


def invocations(line):
    """The words after each `exeat` that stands where a shell expects a command."""
    start = r"(?:^|[|;&(]|\$ | -- )\s*(?:\w+=\S+ +)*(?:\S*/)?exeat +"
    for found in re.finditer(f"(?=({start}))", line):
        rest = re.split(r"\s[|;&<>#]|\s2>|\)", line[found.end(1) :])[0]
        yield shlex.split(rest)


def fault_in(words):
    """What keeps these words from being a command line. Values are not judged, since their files do not exist."""
    command, words, arguments = COMMANDS, list(words), 0
    while words and (word := words.pop(0)) not in ("--", "--help"):
        options = {flag: each for each in command.params for flag in (*each.opts, *each.secondary_opts)}
        if word.startswith("-") and word != "-":
            flag, equals, _ = word.partition("=")
            if flag not in options:
                return f"no flag {flag}"
            if not (options[flag].is_flag or equals):
                if not words:
                    return f"{flag} needs a value"
                words.pop(0)
        elif hasattr(command, "commands"):
            if (command := command.commands.get(word)) is None:
                return f"no command {word}"
        else:
            arguments += 1
    counts = [each.nargs for each in command.params if each.param_type_name == "argument"]
    return "too many arguments" if -1 not in counts and arguments > sum(counts) else None


@pytest.mark.parametrize(
    ("line", "faults"),
    [
        ("exeat audit tail -n 3 | head  # exeat nothing", [None]),
        ("A=b scripts/exeat audit trail", ["no command trail"]),
        ('eval "$(exeat env --nope)"', ["no flag --nope"]),
        ("exeat run --isolate -- exeat doctor --direct", [None, "--direct needs a value"]),
        ("$ exeat check a b", ["too many arguments"]),
        ("kubectl -n exeat logs", []),
    ],
)
def test_wrong_command_lines_are_noticed(line, faults):
    assert [fault_in(words) for words in invocations(line)] == faults


@every_page
def test_command_lines_parse(page):
    lines = "".join(blocks(page, "sh", "bash", "console", "")).replace("\\\n", " ").splitlines()
    assert [(line, fault) for line in lines for words in invocations(line) if (fault := fault_in(words))] == []


def test_every_refusal_is_listed_with_its_status():
    rows = re.findall(r"^\| (\d{3}) \| (.+?) \|", (ROOT / "docs/policy.md").read_text(), re.MULTILINE)
    listed = {name: int(status) for status, names in rows for name in re.findall(r"\w+", names)}
    assert listed == {reason.value: reason.status for reason in Reason}
