"""Finds the most specific of many (host, methods, path) patterns: by host first, then path, then method."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from operator import attrgetter

from exeat.policy.destination import Destination
from exeat.policy.hosts import HostIndex, HostPattern, parse_host_pattern
from exeat.policy.paths import ENCODED_SEPARATOR, PathIndex, PathPattern, parse_path_pattern
from exeat.policy.readings import Reading

ANY_PATH = "/**"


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
