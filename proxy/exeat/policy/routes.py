"""Matches a request to (host, methods, path) patterns, in each way that servers and gateways may read it.

The most specific pattern wins: by host first, then path, then method. In a path, `*` stays within a segment, and `**`
is any number of segments, none included.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple
from urllib.parse import unquote, unquote_plus

from exeat.policy.destination import Destination
from exeat.policy.globs import Glob, GlobIndex
from exeat.policy.hosts import HostIndex, HostPattern, parse_host_pattern
from exeat.violation import Reason, Refused, Violation

ENCODED_SEPARATOR = re.compile(r"%2f|%5c", re.IGNORECASE)

MAX_SPELLINGS = 32
MAX_SEGMENTS = 4096
"""Over all the spellings of a path."""

_OVERRIDE_HEADERS = frozenset({"x-http-method-override", "x-http-method", "x-method-override"})
_MAX_METHODS = 4
_AMBIGUOUS = re.compile(r"[%;\\#]|//|/\.")
_DOTS = (".", "..")
# What some server does to a path before routing it: (pattern, replacement, whether honest paths hold the pattern).
_REWRITES = (
    (re.compile(r"^//+[^/]*"), "", False),  # URL parsers take //a/b for a host and a path.
    (re.compile(r";[^/]*"), "", False),  # Servlet containers drop parameters.
    (re.compile(r"%(?:25)+"), "%", True),  # A gateway decodes, and the server behind it decodes again.
    (re.compile(r"%2f", re.IGNORECASE), "/", True),
    (re.compile(r"%5c", re.IGNORECASE), "/", True),
    (re.compile(r"\\"), "/", False),
    (re.compile(r"(?:;|%3b)[^/]*", re.IGNORECASE), "", False),
    (re.compile(r"%(?:3f|23|00).*", re.IGNORECASE | re.DOTALL), "", True),
)

ANY_PATH = "/**"


@dataclass(frozen=True, slots=True)
class PathPattern:
    segments: tuple[Glob | None, ...]
    """Percent-decoded. None is `**`."""

    @property
    def rank(self) -> tuple[int, ...]:
        """Greater is more specific."""
        sizes = [sum(map(len, glob)) for glob in self.segments if glob is not None]
        return (len(sizes) - sizes.count(0), len(sizes) - len(self.segments), sum(sizes), len(sizes))

    def casefold(self) -> "PathPattern":
        return PathPattern(tuple(glob and tuple(map(str.casefold, glob)) for glob in self.segments))


@lru_cache(maxsize=32768)
def parse_path_pattern(text: str) -> PathPattern:
    if not text.startswith("/") and text != "**":
        raise ValueError("a path starts with /")
    if "?" in text or "#" in text:
        raise ValueError("a path cannot hold a query or fragment; tools are told apart by host, method and path")
    if "{" in text:
        raise ValueError("write * for a segment that varies, or %7B for a real brace")
    segments = [segment for segment in text.split("/") if segment]
    if any(unquote(segment) in (".", "..") for segment in ENCODED_SEPARATOR.sub("/", text).split("/")):
        raise ValueError("write the path without . and .. segments")
    if any("**" in segment and segment != "**" for segment in segments):
        raise ValueError("** must be a whole segment, as in /a/**; within a segment write *")
    return PathPattern(tuple(None if part == "**" else tuple(map(unquote, part.split("*"))) for part in segments))


class _PathBranch[T](GlobIndex["_PathBranch[T]"]):
    __slots__ = ("deep", "repeats", "values")

    def __init__(self, *, repeats: bool = False) -> None:
        super().__init__()
        self.deep: _PathBranch[T] | None = None
        self.repeats = repeats
        self.values: list[T] = []


class PathIndex[T]:
    """All live branches advance together, so time is linear in the path and nothing backtracks."""

    def __init__(self) -> None:
        self._root: _PathBranch[T] = _PathBranch()

    def add(self, pattern: PathPattern, value: T) -> None:
        branch = self._root
        for glob in pattern.segments:
            if glob is not None:
                branch = branch.setdefault(glob, _PathBranch())
            elif not branch.repeats:
                branch.deep = branch.deep or _PathBranch(repeats=True)
                branch = branch.deep
        branch.values.append(value)

    def find(self, segments: Sequence[str]) -> list[T]:
        branches = {self._root, self._root.deep or self._root}
        for segment in segments:
            following = set()
            for branch in branches:
                if branch.repeats:
                    following.add(branch)
                for child in branch.find(segment):
                    following.add(child)
                    following.add(child.deep or child)
            branches = following
        return [value for branch in branches for value in branch.values]


class Reading(NamedTuple):
    segments: tuple[str, ...]
    """Percent-decoded, so a segment may hold a slash."""
    tentative: bool = False
    """An honest spelling such as `/@scope%2fpkg` gives this reading too. It counts only where a rule names the path."""


def path_readings(target: str) -> list[Reading]:
    """The normal form first: no query, decoded, without dot segments, empty segments or a trailing slash."""
    path = target.partition("?")[0]
    if path.count("/") > MAX_SEGMENTS:
        raise _too_ambiguous()
    if not _AMBIGUOUS.search(path):
        return [Reading(tuple(filter(None, path.split("/"))))]
    readings: dict[tuple[str, ...], bool] = {}
    for spelling, tentative in _spellings(path).items():
        raw = spelling.removeprefix("/").removesuffix("/").split("/")
        decoded = [unquote(segment) for segment in raw]
        merged = [segment for segment in decoded if segment]
        # No honest client hides a dot segment, so every reading of one must be allowed.
        tentative = tentative and not any(segment in _DOTS for segment in merged)
        for segments, doubt in (
            (_resolve(merged), tentative),
            (_resolve(decoded), tentative),
            (tuple(map(unquote, _resolve(raw))), tentative),
            (tuple(merged), tentative),
            (tuple(decoded), True),
        ):
            readings[segments] = readings.get(segments, True) and doubt
    return [Reading(*reading) for reading in readings.items()]


def method_readings(method: str, target: str, headers: Iterable[tuple[str, str]]) -> list[str]:
    """The request's own method, then any that an override header or a `_method` parameter asks for."""
    asked = [value for name, value in headers if name.lower().replace("_", "-") in _OVERRIDE_HEADERS]
    if query := target.partition("?")[2]:
        pairs = (pair.partition("=") for pair in query.split("&"))
        asked += [unquote_plus(value) for name, _, value in pairs if unquote_plus(name) == "_method"]
    if not asked:
        return [method.upper()] if method else []
    methods = dict.fromkeys([method.upper(), *(part.strip().upper() for value in asked for part in value.split(","))])
    if len(methods) > _MAX_METHODS:
        raise _too_ambiguous()
    return list(filter(None, methods))


def _spellings(path: str) -> dict[str, bool]:
    spellings = {path.partition("#")[0]: False, path: False}
    for pattern, replacement, honest in _REWRITES:
        for spelling, tentative in list(spellings.items()):
            rewritten = pattern.sub(replacement, spelling)
            spellings[rewritten] = spellings.get(rewritten, True) and (tentative or honest)
        if len(spellings) > MAX_SPELLINGS or sum(spelling.count("/") for spelling in spellings) > MAX_SEGMENTS:
            raise _too_ambiguous()
    return spellings


def _resolve(segments: list[str]) -> tuple[str, ...]:
    """RFC 3986 section 5.2.4, then without the empty segments."""
    kept: list[str] = []
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    return tuple(filter(None, kept))


def _too_ambiguous() -> Refused:
    message = "the method and path can be read in too many ways to judge; send a shorter path in its plain form"
    return Refused(Violation(Reason.MALFORMED_REQUEST, "exeat.path_readings", message))


@dataclass(frozen=True, slots=True)
class Route[T]:
    host: str
    methods: Sequence[str]
    """Empty is any method."""
    path: str
    value: T


@dataclass(frozen=True, slots=True)
class _Entry[T]:
    route: Route[T]
    rank: tuple[int, ...]
    tentative_only: bool


type _Indexer = Callable[[tuple[PathPattern, ...]], PathIndex[int]]


def _index(patterns: tuple[PathPattern, ...]) -> PathIndex[int]:
    index: PathIndex[int] = PathIndex()
    for number, pattern in enumerate(patterns):
        index.add(pattern, number)
    return index


class _Site[T]:
    """The routes of one host pattern. Its indexes give positions in `entries`, and are one if case is moot."""

    __slots__ = ("entries", "exact", "folded", "rank")

    def __init__(self, rank: tuple[int, ...], routes: list[tuple[int, Route[T]]], index: _Indexer) -> None:
        patterns, entries = [], []
        for position, route in routes:
            # Whoever writes /projects/g%2Fp also means that request as read by a server that decodes the slash.
            for path in {route.path, ENCODED_SEPARATOR.sub("/", route.path)}:
                patterns.append(pattern := parse_path_pattern(path))
                order = (*pattern.rank, bool(route.methods), -len(route.methods), position)
                entries.append(_Entry(route, order, path != route.path))
        self.rank, self.entries = rank, tuple(entries)
        self.exact = index(tuple(patterns))
        self.folded = index(tuple(pattern.casefold() for pattern in patterns))

    def find(self, segments: Sequence[str], *, fold: bool) -> list[_Entry[T]]:
        return [self.entries[number] for number in (self.folded if fold else self.exact).find(segments)]


class Routes[T]:
    """Of two routes that are equally specific, the later wins, so a policy overrides what it extends."""

    def __init__(self, routes: Iterable[Route[T]]) -> None:
        by_host: dict[HostPattern, list[tuple[int, Route[T]]]] = {}
        for position, route in enumerate(routes):
            by_host.setdefault(parse_host_pattern(route.host), []).append((position, route))
        self._hosts: HostIndex[_Site[T]] = HostIndex()
        # Hosts with the same paths share a trie, so a policy of many hosts stays in the processor's cache for longer.
        index = cache(_index)
        for pattern, group in by_host.items():
            self._hosts.add(pattern, _Site(pattern.rank, group, index))

    def at(self, destination: Destination) -> "HostRoutes[T] | None":
        """None where no route names this host."""
        sites = self._hosts.find(destination)
        return HostRoutes(sites) if sites else None


class HostRoutes[T]:
    def __init__(self, sites: list[_Site[T]]) -> None:
        self._sites = sites
        self._groups = [list(group) for _, group in groupby(sites, attrgetter("rank"))]

    def find(self, method: str, reading: Reading, *, fold: bool = False) -> Route[T] | None:
        for sites in self._groups:
            entries = [
                entry
                for site in sites
                for entry in site.find(reading.segments, fold=fold)
                if (not entry.route.methods or method in entry.route.methods)
                and (reading.tentative or not entry.tentative_only)
            ]
            if entries:
                return max(entries, key=attrgetter("rank")).route
        return None

    def find_in_any_case(self, method: str, reading: Reading) -> Iterator[Route[T] | None]:
        """The route as written, then the one that a server which ignores case would take, where that can differ."""
        yield self.find(method, reading)
        folded = tuple(map(str.casefold, reading.segments))
        if folded != reading.segments or any(site.folded is not site.exact for site in self._sites):
            yield self.find(method, Reading(folded, reading.tentative), fold=True)
