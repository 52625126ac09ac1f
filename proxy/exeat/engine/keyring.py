"""The real keys that the proxy adds to requests. No message here ever quotes one."""

import os
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from exeat.errors import SetupError
from exeat.formats.charsets import marked_encoding
from exeat.policy import Credential, Destination, HostSet, Policy

_MAX_BYTES = 64 * 1024
_MIN_RECOGNISED = 6
"""A shorter value would be found in honest text by chance."""


def sources_of(credential: Credential) -> list[str]:
    aws = credential.aws_sigv4
    named = (aws.access_key_id, aws.secret_access_key, aws.session_token) if aws else (credential.source,)
    return [source for source in named if source]


@lru_cache(256)
def _hosts(policy: Policy) -> list[tuple[HostSet, Credential]]:
    return [(HostSet(credential.hosts), credential) for credential in policy.credentials.values()]


def credentials_for(policy: Policy, destination: Destination) -> list[Credential]:
    return [credential for hosts, credential in _hosts(policy) if hosts.match(destination)]


class Keyring:
    def __init__(self) -> None:
        self._files: dict[str, tuple[tuple[int, ...], str]] = {}
        self._previous: dict[str, str] = {}

    def check(self, policy: Policy) -> None:
        for name, credential in policy.credentials.items():
            for source in sources_of(credential):
                try:
                    self.read(source)
                except SetupError as error:
                    raise SetupError(f"{policy.source(f'credentials.{name}')}: credential {name}: {error}") from None

    def read(self, source: str) -> str:
        """A file is looked at for every call, so that a rotated key is used at once."""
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
                data = file.read(_MAX_BYTES)
        except OSError as error:
            raise SetupError(f"cannot read {name}: {error.strerror}") from None
        value = data.decode(marked_encoding(data) or "utf-8-sig", "replace").strip()
        if known and known[1] and known[1] != value:
            self._previous[f"file:{name}"] = known[1]
        self._files[name] = (stamp, value)
        return value

    def recognised(self, source: str) -> list[str]:
        """The values to scrub. The key before a rotation may still be valid, and a server may still show it."""
        values = (self.read(source), self._previous.get(source, ""))
        return [value for value in values if len(value) >= _MIN_RECOGNISED]


def _all(policies: Iterable[Policy]) -> Iterator[tuple[str, Credential]]:
    return (pair for policy in policies for pair in policy.credentials.items())


def key_files(policies: Iterable[Policy]) -> list[Path]:
    sources = (source for _, credential in _all(policies) for source in sources_of(credential))
    return [Path(source.removeprefix("file:")) for source in sources if source.startswith("file:")]


def with_stand_ins(
    environment: Mapping[str, str], policies: Iterable[Policy], keyring: Keyring | None
) -> dict[str, str]:
    """An agent's environment: no variable holds a real key, and those that clients insist on hold a stand-in."""
    result = dict(environment)
    for name, credential in _all(policies):
        stand_in = "exeat-stand-in-" + "".join(character if character.isalnum() else "-" for character in name)
        sources = sources_of(credential)
        for value in (value for source in sources for value in (keyring.recognised(source) if keyring else ())):
            for spelling in (value, quote(value, safe="")):
                result = {variable: text.replace(spelling, stand_in) for variable, text in result.items()}
        variables = [source.removeprefix("env:") for source in sources if source.startswith("env:")]
        variables += ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] if credential.aws_sigv4 else []
        result |= dict.fromkeys([*variables, *filter(None, [credential.env])], stand_in)
    return result
