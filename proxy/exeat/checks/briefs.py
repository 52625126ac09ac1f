"""A tool call in a few words, such as `git push`. They go into records, so they leave out all that could be data."""

import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any
from urllib.parse import urlsplit

from exeat.checks.opened.commands import program_name

_MOST_COMMANDS = 8
_MOST_IN_CODE = 32
_READ_CHARACTERS = 4000
_QUOTED = re.compile(r"""'[^']*+'?|"(?:[^"\\]|\\.)*+"?|\\.|(?<!\S)#[^\n]*+""", re.DOTALL)
_COMMAND_IN_CODE = re.compile(r'\b(?:cmd|command)"?:\s?"((?:[^"\\]|\\.)*+)')
_TOOL_IN_CODE = re.compile(r"\btools\.(\w{1,128}+)\(", re.ASCII)
_BETWEEN = re.compile(r"[;|\n(`]|(?<![<>])&(?!>)")
_NAME = re.compile(r"[\w.+-]{1,40}", re.ASCII)
_SUBCOMMAND = re.compile(r"[a-z][a-z-]{1,15}")
_HOST = re.compile(r"[a-z0-9.:-]{1,100}")
_SHELLS = ("sh", "bash", "zsh", "dash")
_PRELUDES = frozenset({"sudo", "env", "time", "exec", "then", "do", "else", "if", "while", "nohup", "command"})
_IDLE = frozenset({"cd", "export", "set", "source", "fi", "done", "for", "true", ""})
_HAVE_SUBCOMMANDS = frozenset(
    "git gh glab npm pnpm yarn bun pip uv poetry cargo go docker kubectl helm terraform aws gcloud az apt apt-get "  # noqa: SIM905
    "brew gem bundle composer dotnet mvn gradle".split()
)


def script_of(arguments: Any) -> str | None:
    """The shell text among a call's arguments, or in code that calls a shell tool, as Codex's models write."""
    if isinstance(arguments, str):
        quoted = _COMMAND_IN_CODE.findall(arguments[:_READ_CHARACTERS])
        return "\n".join(each.replace("\\n", "\n").replace('\\"', '"') for each in quoted) or None
    if not isinstance(arguments, Mapping):
        return None
    given = arguments.get("command") or arguments.get("cmd") or arguments.get("commands")
    if given and isinstance(given, list) and all(isinstance(word, str) for word in given):
        if "commands" in arguments:
            return "\n".join(given)
        return given[-1] if program_name(given[0]) in _SHELLS else " ".join(word for word in given if " " not in word)
    return given if isinstance(given, str) else None


def tools_in_code(arguments: Any) -> list[str]:
    """The MCP and web tools that such code calls, which have names like `mcp__desk__reply` and `web__run`."""
    found = _TOOL_IN_CODE.findall(arguments) if isinstance(arguments, str) else ()
    return [name for name in dict.fromkeys(found) if "__" in name][:_MOST_IN_CODE]


def briefs_of(arguments: Any) -> list[str]:
    """One for each command of a script, or else the host of a URL or the name of a file."""
    if script := script_of(arguments):
        return list(dict.fromkeys(_commands(script)))[:_MOST_COMMANDS]
    if not isinstance(arguments, Mapping):
        return []
    if isinstance(url := arguments.get("url"), str):
        return _host(url)
    for key in ("file_path", "filePath", "path", "absolute_path"):
        if isinstance(path := arguments.get(key), str) and _NAME.fullmatch(name := path.rpartition("/")[2]):
            return [name]
    return []


def _host(url: str) -> list[str]:
    try:
        host = urlsplit(url).hostname or ""
    except ValueError:
        return []
    return [host] if _HOST.fullmatch(host) else []


def _commands(script: str) -> Iterator[str]:
    # What follows `<<` is a document, and no command.
    bare = _QUOTED.sub("?", script[:_READ_CHARACTERS]).partition("<<")[0]
    for command in _BETWEEN.split(bare):
        words = command.split()
        while words and (words[0] in _PRELUDES or "=" in words[0]):
            del words[0]
        if not words or not _NAME.fullmatch(program := program_name(words[0])) or program in _IDLE:
            continue
        if program == "python" and words[1:2] == ["-m"] and words[2:3] == ["pip"]:
            program, words = "pip", words[2:]
        rest = (word for before, word in pairwise(words) if before not in ("-C", "-c"))
        first = next((word for word in rest if not word.startswith("-")), "")
        yield f"{program} {first}" if program in _HAVE_SUBCOMMANDS and _SUBCOMMAND.fullmatch(first) else program
