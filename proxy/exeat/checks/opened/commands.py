"""Gives each word of one command its role, by the table."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from exeat.checks.opened.table import COMMANDS, COMMON_OPTIONS, READERS, UNKNOWN, Command, Roles
from exeat.checks.opened.words import TEMPLATE_WORDS, Glob, Role, may_be_identifier

_FIRST_WORD = re.compile(r"\s*+!?(?:sudo )?([\w./-]++)[ \t]++(--?\w|(?=\S))")
_PROSE = re.compile(r" (?:the|to|is|are|your|my|our|and|of|for|from|with|that) ")
_OPENERS = (READERS - {"copy", "install", "more", "paste"}) | {
    "source",
    "grep",
    "sed",
    "awk",
    "curl",
    "tar",
    "sh",
    "bash",
}
_EXCLUDING = re.compile(r"--?(?:exclude|ignore|skip|omit)")
_TAKES_FILE = re.compile(r"(?:file|from|config|key|cert|state)$")
_AWK_OPENS = re.compile(r"getline|system|ARGV|print[^;}]{0,200}?[>|]")
_PLAIN_PATH = re.compile(r"(?:\.*+/|[\w~])[\w./-]*+")
_FILE_PROPERTY = re.compile(r"file|path|key|cert|store|config|env|location|cred|secret", re.IGNORECASE)
_NAME_PART = re.compile(r"[^._-]++")
# Not those that link, swap or keep a backup, by which the file's secrets would come to have another name.
_PLAIN_COPY = frozenset({"-n", "-i", "-f", "-v", "-p", "-u", "--no-clobber", "--update", "--force", "--verbose"})
_NAME_TESTS = frozenset({"-name", "-iname", "-path", "-ipath", "-wholename", "-regex", "-iregex"})


@dataclass(slots=True)
class Reading:
    """One command's words."""

    values: list[tuple[Role, str]] = field(default_factory=list)
    options: dict[str, str] = field(default_factory=dict)
    """Those that are given, each with its last value."""
    runs: list[list[str]] = field(default_factory=list)
    """The commands that it starts."""
    stdin: Role = Role.TEXT


def program_name(word: str) -> str:
    """`/usr/bin/python3.12` is `python`."""
    name = word.rpartition("/")[2].lower().removesuffix(".exe")
    return name if name in COMMANDS else name.rstrip("0123456789.")


def opens_files(text: str) -> bool:
    """Whether text that could be anything starts as a command that opens files does."""
    first = _FIRST_WORD.match(text)
    return first is not None and first[1].rpartition("/")[2] in _OPENERS


def starts_as_command(text: str) -> bool:
    first = _FIRST_WORD.match(text)
    if first is None or _PROSE.search(text, 0, 200):
        return False
    return first[1] in COMMANDS or first[1] == "find" or first[1].startswith(("/", "./")) or bool(first[2])


def read_command(name: str, arguments: Sequence[str]) -> Reading:
    if name == "find":
        return _read_find(arguments)
    if name in ("fd", "fdfind"):
        return _read_fd(arguments)
    if name == "cmd" and arguments and arguments[0].lower() in ("/c", "/k"):
        return Reading([(Role.LINE, " ".join(arguments[1:]))])
    if name == "zip" and "-x" in arguments:  # It excludes every name up to the next option.
        at = arguments.index("-x")
        end = next((i for i in range(at + 1, len(arguments)) if arguments[i].startswith("-")), len(arguments))
        arguments = [*arguments[:at], *arguments[end:]]
    reading = _read(COMMANDS.get(name, UNKNOWN), deque(arguments))
    reading.values = list(_corrected(name, reading))
    if name in ("cp", "mv") and _starts_from_template(reading):
        reading.values[-1] = Role.NAME, reading.values[-1][1]
    if name not in COMMANDS:
        # It may be a wrapper that the table lacks.
        for at, word in enumerate(arguments):
            if COMMANDS.get(word, UNKNOWN).operands[0] is Role.PROGRAM and word != ".":
                reading.runs.append(list(arguments[at:]))
                break
    return reading


def _corrected(name: str, reading: Reading) -> Iterator[tuple[Role, str]]:
    """The few roles that depend on more than a word's place."""
    only_prints = name.endswith("awk") and any(
        role is Role.CODE and not _AWK_OPENS.search(word) for role, word in reading.values
    )
    for role, word in reading.values:
        if name == "rg" and role is Role.GLOB and "--files" in reading.options:
            role = Role.NAME
        elif name == "yq" and role is Role.CODE and _PLAIN_PATH.fullmatch(word):  # Its filter may be left out.
            role = Role.FILE
        elif only_prints and role is Role.OPERAND and word.partition("=")[0].isidentifier() and "=" in word:
            role = Role.TEXT
        yield role, word


def _starts_from_template(reading: Reading) -> bool:
    """As `cp .env.example .env` does, which is the first step of most projects' set-up, and reads no secret."""
    files = [word for role, word in reading.values if role is Role.FILE]
    if len(files) != 2 or not reading.options.keys() <= _PLAIN_COPY or any(isinstance(each, Glob) for each in files):
        return False
    source, target = (set(_NAME_PART.findall(each.rpartition("/")[2].lower())) for each in files)
    own = source.difference(TEMPLATE_WORDS)
    return bool(own) and own != source and own <= target


def _read(command: Command, words: deque[str]) -> Reading:
    reading, roles, has_options = Reading(), command.operands, True
    operands: list[str] = []
    while words:
        word = words.popleft()
        role = _role_at(roles, len(operands))
        if has_options and word == "--":
            has_options = False
        elif has_options and word.startswith("-") and word != "-":
            for option in _read_option(command, word, words, reading):
                roles = command.when.get(option, roles)
        elif not operands and word in command.subcommands:
            command = command.subcommands[word]
            roles = command.operands
        elif role in (Role.ARGV, Role.LINE):
            words.appendleft(word)
            _take(role, words, reading)
        else:
            operands.append(word)
            has_options = has_options and role is not Role.PROGRAM
    if roles[0] is Role.PROGRAM and any(role in (Role.CODE, Role.SCRIPT) for role, _ in reading.values):
        roles = (Role.OPERAND,)
    reading.values += [(_role_at(roles, at), word) for at, word in enumerate(operands)]
    has_source = reading.runs or any(
        role in (Role.CODE, Role.SCRIPT, Role.LINE, Role.PROGRAM) and word not in ("-", "/dev/stdin")
        for role, word in reading.values
    )
    reading.stdin = Role.TEXT if has_source and command.stdin in (Role.CODE, Role.SCRIPT) else command.stdin
    return reading


def _role_at(roles: Roles, position: int) -> Role:
    return roles[min(position, len(roles) - 1)]


def _read_option(command: Command, word: str, words: deque[str], reading: Reading) -> Iterator[str]:
    """Takes `--name=value`, `--name value`, `-name value` or `-abcVALUE`, and yields each option in it."""
    name, has_value, value = word.partition("=")
    if name.startswith(("-D", "-P")) and name[2:] and may_be_identifier(value) and not _FILE_PROPERTY.search(name):
        return  # A build's property, such as `-Dexpression=project.env`.
    roles = command.options.get(name)
    if roles is None and (has_value or Role.FILE not in command.operands or name.startswith("--exclude")):
        roles = COMMON_OPTIONS.get(name)
    names = [name]
    if roles is None and not word.startswith("--"):
        names = []
        for at, letter in enumerate(word[1:12], 2):
            names.append(name := f"-{letter}")
            if roles := command.options.get(name):
                has_value = value = word[at:]
                break
        else:
            if not has_value:
                has_value = value = word[2:]
    if roles is None and has_value:
        opens_nothing = command.operands in ((Role.TEXT,), (Role.NAME,)) or _EXCLUDING.match(name)
        roles = (Role.TEXT if opens_nothing and not _TAKES_FILE.search(name) else Role.OPERAND,)
    if has_value:
        words.appendleft(value)
    reading.options.update(dict.fromkeys(names, ""))
    for role in roles or ():
        if words:
            reading.options[name] = words[0]
            names.append(f"{name}={words[0]}")
            _take(role, words, reading)
    yield from names


def _take(role: Role, words: deque[str], reading: Reading) -> None:
    if role is Role.ARGV:
        reading.runs.append(list(words))
        words.clear()
    elif role is Role.LINE:
        reading.values.append((role, " ".join(words)))
        words.clear()
    else:
        reading.values.append((role, words.popleft()))


def _read_find(arguments: Sequence[str]) -> Reading:
    """What it looks for is opened only by an action."""
    reading, words = Reading(), deque(arguments)
    found: list[str] = []
    while words and not words[0].startswith(("-", "(", "!")):
        found.append(words.popleft())
    groups, is_negated, since = [(False, len(found))], False, len(found)
    while words:
        word = words.popleft()
        is_excluded = is_negated != groups[-1][0]
        if word == "(":
            groups.append((is_excluded, len(found)))
        elif word == ")" and len(groups) > 1:
            since = groups.pop()[1]
        elif word in _NAME_TESTS and words:
            since, pattern = len(found), words.popleft()
            if not is_excluded:
                found.append(pattern.replace("\\", "") if "regex" in word else Glob(pattern))
        elif word == "-prune" and (not words or words[0] in ("-o", "-or")):
            del found[since:]
        elif word in ("-exec", "-execdir", "-ok", "-okdir"):
            argv = []
            while words and (word := words.popleft()) not in (";", "+"):
                argv.append(word)
            reading.runs += filled(argv, "{}", found)
        elif word == "-delete":
            reading.runs.append(["rm", *found])
        elif word in ("-fprint", "-fprint0", "-fprintf", "-fls", "-files0-from") and words:
            reading.values.append((Role.FILE, words.popleft()))
        elif not word.startswith("-") and words and words[0].startswith("-") and word != "!" and not found:
            found.append(word)  # A starting point after `-L`.
        is_negated = word in ("!", "-not") and not is_negated
    reading.values += [(Role.NAME, name) for name in found]
    return reading


def _read_fd(arguments: Sequence[str]) -> Reading:
    at = next((i for i, word in enumerate(arguments) if word in ("-x", "-X", "--exec", "--exec-batch")), len(arguments))
    found = [
        f"*.{word}" if before in ("-e", "--extension") else word.replace("\\", "").strip("^$")
        for before, word in zip(["", *arguments], arguments[:at], strict=False)
        if not word.startswith("-") and before not in ("-E", "--exclude")
    ]
    argv = list(arguments[at + 1 :])
    runs = filled(argv if "{}" in "".join(argv) else [*argv, "{}"], "{}", found) if argv else []
    return Reading([(Role.NAME, name) for name in found], runs=runs)


def filled(argv: Sequence[str], mark: str, names: Sequence[str]) -> list[list[str]]:
    """The command once for each name, which stands in place of the mark."""
    if len(argv) * len(names) > 10_000:
        return [list(argv), ["cat", *names]]
    return [[name if word == mark else word.replace(mark, name) for word in argv] for name in names or [mark]]
