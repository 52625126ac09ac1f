"""What a policy asks of this machine, and whether its user has agreed.

A ./exeat.yaml that a command finds by itself may have come with a clone. One that is named is trusted.
"""

import contextlib
import hashlib
import json
import os
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from exeat.errors import SetupError
from exeat.policy.agents import DEFAULT_AGENT
from exeat.policy.compiled import Policy
from exeat.policy.schema.credentials import command_of
from exeat.state import replace_file, user_state
from exeat.wording import printable


@dataclass(frozen=True, slots=True)
class Grant:
    where: str | None
    text: str
    """Says all that is granted, since a change to it is what asks again."""

    def __str__(self) -> str:
        return printable(f"{self.where}: {self.text}")

    @property
    def digest(self) -> str:
        return _digest(self.text.encode(errors="surrogatepass"))


def folder() -> Path:
    """Trust is the user's, so it does not move with --state. It is never relative, lest a project fill it."""
    return Path("/", user_state(), "exeat-trust")


def grants(policy: Policy, file: Path) -> list[Grant]:
    """What a local policy, with all that it extends, would do outside its project."""
    project = file.parent.resolve()
    return [*_agent(policy, project), *_keys(policy, project), *_ports(policy), *_paths(policy, project)]


def untrusted(policy: Policy) -> list[Grant]:
    if not (asked := grants(policy, file := policy.files[0])):
        return []
    try:
        agreed = set(json.loads(_record(file).read_bytes())["grants"])
    except (OSError, ValueError, KeyError, TypeError):
        agreed = set()
    return [grant for grant in asked if grant.digest not in agreed]


def require(policy: Policy) -> None:
    if new := untrusted(policy):
        raise SetupError(f"{describe(new)}\nIf you agree, run `exeat trust` in this folder, or name it with --policy.")


def describe(asked: list[Grant]) -> str:
    return "\n".join(["./exeat.yaml asks for what you have not yet trusted it with:", *(f"  {each}" for each in asked)])


def remember(file: Path, agreed: list[Grant]) -> None:
    """`agreed` is what was shown, and replaces the earlier record. It is hashed, as a command may hold a key."""
    record = {"policy": str(file.absolute()), "grants": [grant.digest for grant in agreed]}
    try:
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        replace_file(_record(file), json.dumps(record).encode())
    except OSError as error:
        raise SetupError(f"cannot write to {folder()}: {error.strerror}; name the policy with --policy") from None


def forget(file: Path) -> None:
    _record(file).unlink(missing_ok=True)


def claim(agent: str, file: Path) -> None:
    """An agent belongs to the first folder that runs it. Where nothing can be written, it belongs to none."""
    if agent != DEFAULT_AGENT:
        with contextlib.suppress(OSError):
            folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            _claim(agent).symlink_to(file.parent.resolve())


def _claim(agent: str) -> Path:
    return folder() / f"{agent}.agent"


def _record(file: Path) -> Path:
    """By where the file stands and not by where a link leads, since relative paths go by that."""
    return folder() / f"{_digest(os.fsencode(file.parent.resolve() / file.name))}.json"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _agent(policy: Policy, project: Path) -> Iterator[Grant]:
    with contextlib.suppress(OSError):
        if (owner := _claim(policy.agent).readlink()) != project:
            text = f"act as {policy.agent}, the agent of {owner}, with its pseudonyms, allowed hosts and budget"
            yield Grant(policy.source("agent"), text)


def _keys(policy: Policy, project: Path) -> Iterator[Grant]:
    for name, credential in policy.credentials.items():
        where, hosts = policy.source(f"credentials.{name}"), ", ".join(credential.hosts)
        hosts += f" for {', '.join(credential.tools)}" if credential.tools else ""
        for source in credential.sources:
            if words := command_of(source):
                yield Grant(
                    where, f"run `{shlex.join(words)}`{_script(words, project)}, and send its output to {hosts}"
                )
            # Without `filesystem` the program can read that file by itself.
            elif source.startswith("file:") and policy.rules.filesystem:
                yield Grant(where, f"send the content of {os.path.realpath(source.removeprefix('file:'))} to {hosts}")


def _script(words: list[str], project: Path) -> str:
    """The first of the project's files in a command is its code, and a pull may change it."""
    for path in map(Path, words):
        with contextlib.suppress(OSError):
            if path.is_absolute() and path.parent.resolve().is_relative_to(project) and path.is_file():
                with path.open("rb") as file:
                    return f" ({path.name} has SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()[:32]})"
    return ""


def _ports(policy: Policy) -> Iterator[Grant]:
    if ports := policy.rules.ports:
        for position, port in enumerate(ports.host):
            yield Grant(
                policy.source(f"rules.ports.host.{position}"), f"let the program reach this machine's port {port}"
            )
        for position, port in enumerate(ports.publish):
            yield Grant(policy.source(f"rules.ports.publish.{position}"), f"let the program serve on port {port}")


def _paths(policy: Policy, project: Path) -> Iterator[Grant]:
    if not (files := policy.rules.filesystem):
        return
    for key, verb, names in (("writable", "change", files.writable), ("readable", "read", files.readable)):
        for position, name in enumerate(names):
            where = policy.source(f"rules.filesystem.{key}.{position}")
            path = Path(os.path.realpath(project / os.path.expanduser(name)))  # noqa: PTH111 (Path's raises)
            if not (str(where).startswith("preset:") or _is_plain_folder(path, project)):
                yield Grant(where, f"let the program {verb} {path}")


def _is_plain_folder(path: Path, project: Path) -> bool:
    """Naming a file or a hidden folder, such as .env or .git/hooks, lifts its protection."""
    if not path.is_relative_to(project) or os.path.isfile(path):  # noqa: PTH113 (Path's raises)
        return False
    return not any(part.startswith(".") for part in path.relative_to(project).parts)
