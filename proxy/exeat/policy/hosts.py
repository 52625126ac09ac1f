"""The one host matcher: allow, deny and tunnel lists, tools, credentials and providers all use it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import itemgetter

from exeat.policy.destination import Destination, is_address, normal_host, normal_label
from exeat.policy.globs import GlobIndex

REGION = "{region}"
GRANT_RULE = "exeat.grant"
"""Stands for a policy's key where a person has allowed the host."""
# Narrower than `*` on purpose: anyone can register the bucket behind NAME.s3.amazonaws.com or NAME.s3-REGION.….
_AWS_REGION = re.compile(
    r"(?:eusc-)?[a-z]{2}(?:-gov|-iso[a-z]?)?-(?:central|(?:north|south)(?:east|west)?|east|west)-[0-9]{1,2}"
)
_WEB_PORTS = frozenset({80, 443})
_CACHED_DESTINATIONS = 256
_SCHEMES = ("http", "https", "ws", "wss")


@dataclass(frozen=True, slots=True)
class HostPattern:
    labels: tuple[str, ...]
    """From the top-level domain down. An IP address is one label."""
    subdomains: bool
    """Written with a leading `*`: one or more further labels."""
    ports: frozenset[int] | None
    """None is any port."""

    @property
    def host(self) -> str:
        return ".".join(("*",) * self.subdomains + self.labels[::-1])

    @property
    def rank(self) -> tuple[int, ...]:
        """Greater is more specific."""
        literal = sum(1 if label == REGION else len(label.replace("*", "")) for label in self.labels)
        exact = not self.subdomains and not any("*" in label or label == REGION for label in self.labels)
        return (exact, len(self.labels), literal, not self.subdomains, -len(self.ports) if self.ports else -3)


@lru_cache(maxsize=32768)
def parse_host_pattern(text: str) -> HostPattern:
    host, port = _split_port(_without_url(text.strip()))
    ports = None if port == "*" else _WEB_PORTS if port is None else frozenset({_port(port)})
    if host.startswith("."):
        raise ValueError(f"write *{host} for the subdomains, and {host[1:]} for the name itself")
    if "*" not in host and REGION not in host:
        return HostPattern(_labels(normal_host(host)), False, ports)
    labels = host.removesuffix(".").split(".")
    if "**" in host:
        raise ValueError("write one star: a leading *. already covers every depth")
    if any(map(str.isdigit, labels)) and all(label.strip("*").isdigit() or label == "*" for label in labels):
        raise ValueError("an IP address cannot hold a wildcard; list each address")
    subdomains = labels[0] == "*"
    return HostPattern(tuple(map(_pattern_label, reversed(labels[subdomains:]))), subdomains, ports)


def host_entry(destination: Destination) -> str:
    """As `allowed_domains` takes it. A parsed host holds no wildcard."""
    entry = str(destination)
    return entry.rpartition(":")[0] if destination.port in _WEB_PORTS else entry


def example_of(text: str) -> Destination:
    """A destination that the pattern matches."""
    pattern = parse_host_pattern(text)
    return Destination(pattern.host.replace(REGION, "us-east-1").replace("*", "x"), max(pattern.ports or _WEB_PORTS))


def normal_entry(text: str) -> str:
    """One spelling for each pattern. Raises ValueError."""
    pattern = parse_host_pattern(text)
    host = f"[{pattern.host}]" if ":" in pattern.host else pattern.host
    return host if pattern.ports == _WEB_PORTS else f"{host}:{min(pattern.ports) if pattern.ports else '*'}"


def _without_url(text: str) -> str:
    scheme, separator, rest = text.partition("://")
    if separator and scheme.lower() not in _SCHEMES:
        raise ValueError("only http, https, ws and wss URLs can stand for a host; write HOST:PORT")
    authority, _, path = (rest if separator else text).partition("/")
    if "@" in authority:
        raise ValueError("a host cannot carry a user name or password; see `credentials`")
    if path.isdigit() and not separator:
        raise ValueError("this list takes names and single addresses; ranges belong in `allowed_private`")
    if path not in ("", "*", "**") or "?" in authority or "#" in authority:
        raise ValueError("a host cannot have a path or query; write the host alone, and declare a tool for the path")
    return authority


def _split_port(authority: str) -> tuple[str, str | None]:
    if "]:" in authority or authority.count(":") == 1:
        host, _, port = authority.rpartition(":")
        return host, port
    return authority, None


def _port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and 0 < int(text) < 65536):
        raise ValueError("the port must be from 1 to 65535, or *")
    return int(text)


def _pattern_label(label: str) -> str:
    if label == REGION:
        return label
    if "*" not in label:
        return normal_label(label)
    if not label.isascii():
        raise ValueError("a part of a name that holds a wildcard must be ASCII")
    normal_label(label.replace("*", "x"))
    return label.lower()


def _labels(host: str) -> tuple[str, ...]:
    return (host,) if is_address(host) else tuple(host.split(".")[::-1])


class _Branch[T](GlobIndex["_Branch[T]"]):
    __slots__ = ("below", "here", "region")

    def __init__(self) -> None:
        super().__init__()
        self.region: _Branch[T] | None = None
        # By port; None is any port.
        self.here: dict[int | None, list[tuple[tuple[int, ...], T]]] = {}
        self.below: dict[int | None, list[tuple[tuple[int, ...], T]]] = {}


class HostIndex[T]:
    """A trie of labels: a look-up costs one step a label, however many patterns there are."""

    def __init__(self) -> None:
        self._root: _Branch[T] = _Branch()

    def add(self, pattern: HostPattern, value: T) -> None:
        branch = self._root
        for label in pattern.labels:
            if label == REGION:
                branch.region = branch.region or _Branch()
                branch = branch.region
            else:
                branch = branch.setdefault(tuple(label.split("*")), _Branch())
        by_port = branch.below if pattern.subdomains else branch.here
        ports: Iterable[int | None] = pattern.ports or (None,)
        entry = (pattern.rank, value)
        for port in ports:
            by_port.setdefault(port, []).append(entry)

    def find(self, destination: Destination) -> list[T]:
        """The values of the patterns that match, the most specific first."""
        tables = []
        branches = [self._root]
        for label in _labels(destination.host):
            following = []
            for branch in branches:
                if branch.below:
                    tables.append(branch.below)
                following += branch.find(label)
                if branch.region and _AWS_REGION.fullmatch(label):
                    following.append(branch.region)
            if not (branches := following):
                break
        tables += [branch.here for branch in branches]
        found = [entry for table in tables for port in (destination.port, None) for entry in table.get(port, ())]
        return [value for _, value in sorted(found, key=itemgetter(0), reverse=True)]


class HostSet:
    """A list of host patterns in a policy, under the dotted key `rule`."""

    granted: tuple[str, ...] = ()
    """Those of `patterns` that a person added."""

    def __init__(self, patterns: Iterable[str] = (), rule: str = "", *, every_port: bool = False) -> None:
        """With `every_port`, a pattern that names no port covers all of them, as a deny list must."""
        self.patterns = tuple(patterns)
        self._index: HostIndex[str] = HostIndex()
        for position, text in enumerate(self.patterns):
            pattern = parse_host_pattern(text)
            if every_port and pattern.ports == _WEB_PORTS:
                pattern = replace(pattern, ports=None)
            self._index.add(pattern, f"{rule}.{position}")
        self._find = lru_cache(_CACHED_DESTINATIONS)(self._index.find)

    def match(self, destination: Destination) -> str | None:
        """The key of the most specific entry that matches."""
        found = self._find(destination) if self.patterns else None
        return found[0] if found else None


class WidenedHostSet(HostSet):
    """A policy's list, which is not compiled again, and after it the hosts that a person has allowed."""

    def __init__(self, listed: HostSet, granted: tuple[str, ...]) -> None:
        super().__init__(granted)
        self._listed = listed
        self.patterns, self.granted = (*listed.patterns, *granted), (*listed.granted, *granted)

    def match(self, destination: Destination) -> str | None:
        return self._listed.match(destination) or (GRANT_RULE if super().match(destination) else None)
