"""The real keys that the proxy adds to requests. No message here ever quotes one."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from exeat.engine.key_command import MAX_KEY_BYTES, KeyCommand
from exeat.errors import SetupError
from exeat.formats.charsets import marked_encoding
from exeat.policy import Credential, Destination, HostSet, Policy
from exeat.policy.schema.credentials import COMMAND

_MIN_RECOGNISED = 6
"""A shorter value would be found in honest text by chance."""


@lru_cache(256)
def _hosts(policy: Policy) -> list[tuple[HostSet, str, Credential]]:
    return [(HostSet(credential.hosts), name, credential) for name, credential in policy.credentials.items()]


def credentials_for(policy: Policy, destination: Destination) -> dict[str, Credential]:
    return {name: credential for hosts, name, credential in _hosts(policy) if hosts.match(destination)}


class Keyring:
    def __init__(self, could_be_planted: Callable[[Path], bool] | None = None) -> None:
        self._could_be_planted = could_be_planted
        self._files: dict[str, tuple[tuple[int, ...], str]] = {}
        self._previous: dict[str, str] = {}
        self._commands: dict[str, KeyCommand] = {}

    def check(self, policy: Policy) -> None:
        """No command runs before a call needs its key, since it may ask a person to unlock a vault."""
        for name, credential in policy.credentials.items():
            for source in credential.sources:
                try:
                    (self.command if source.startswith(COMMAND) else self.read)(source)
                except SetupError as error:
                    raise SetupError(f"{policy.source(f'credentials.{name}')}: credential {name}: {error}") from None

    def command(self, source: str) -> KeyCommand:
        return self._commands.get(source) or self._commands.setdefault(
            source, KeyCommand(source, self._could_be_planted)
        )

    def read(self, source: str) -> str:
        """A file is looked at for every call, so that a rotated key is used at once. A command's key is its latest."""
        if source.startswith(COMMAND):
            return self.command(source).key
        kind, _, name = source.partition(":")
        value = os.environ.get(name, "").strip() if kind == "env" else self._read_file(name)
        if not value:
            raise SetupError(f"{source} is empty or not set")
        if not (value.isascii() and value.isprintable()):
            raise SetupError(f"{source} should hold one line of printable ASCII")
        return value

    def _read_file(self, name: str) -> str:
        try:
            status = Path(name).stat()
            stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            known = self._files.get(name)
            if known and known[0] == stamp:
                return known[1]
            with Path(name).open("rb") as file:
                data = file.read(MAX_KEY_BYTES)
        except OSError as error:
            raise SetupError(f"cannot read {name}: {error.strerror}") from None
        value = data.decode(marked_encoding(data) or "utf-8-sig", "replace").strip()
        if known and known[1] and known[1] != value:
            self._previous[f"file:{name}"] = known[1]
        self._files[name] = (stamp, value)
        return value

    def recognised(self, source: str) -> list[str]:
        """The values to scrub. The key before a rotation may still be valid, and a server may still show it."""
        key = self.read(source)
        previous = self.command(source).previous if source.startswith(COMMAND) else self._previous.get(source, "")
        return [value for value in (key, previous) if len(value) >= _MIN_RECOGNISED]


def _all(policies: Iterable[Policy]) -> Iterator[tuple[str, Credential]]:
    return (pair for policy in policies for pair in policy.credentials.items())


def key_files(policies: Iterable[Policy]) -> list[Path]:
    sources = (source for _, credential in _all(policies) for source in credential.sources)
    return [Path(source.removeprefix("file:")) for source in sources if source.startswith("file:")]


def command_files(policies: Iterable[Policy]) -> list[Path]:
    """The programs that print keys, and the files that they are given. To change one is to get the proxy's rights."""
    files = []
    for source in (source for _, credential in _all(policies) for source in credential.commands):
        with contextlib.suppress(SetupError):  # Another agent's program may be missing here.
            command = KeyCommand(source)
            files += [word for word in (command.program, *command.arguments) if word.startswith("/")]
    return [Path(name) for name in filter(os.path.isfile, files)]


def with_stand_ins(
    environment: Mapping[str, str], policies: Iterable[Policy], keyring: Keyring | None
) -> dict[str, str]:
    """An agent's environment: no variable holds a real key, and those that clients insist on hold a stand-in."""
    result = dict(environment)
    for name, credential in _all(policies):
        stand_in = "exeat-stand-in-" + "".join(character if character.isalnum() else "-" for character in name)
        sources = credential.sources
        for value in (value for source in sources for value in (keyring.recognised(source) if keyring else ())):
            for spelling in (value, quote(value, safe="")):
                result = {variable: text.replace(spelling, stand_in) for variable, text in result.items()}
        variables = [source.removeprefix("env:") for source in sources if source.startswith("env:")]
        variables += ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] if credential.aws_sigv4 else []
        result |= dict.fromkeys([*variables, *filter(None, [credential.env])], stand_in)
    return result
