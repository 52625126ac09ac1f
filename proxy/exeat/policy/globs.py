"""Patterns whose only wildcard is `*`, indexed so that a look-up does not try them one by one."""

import sys
from collections.abc import Iterable

type Glob = tuple[str, ...]
"""The literal parts between the stars. One part means no star."""
type _ByEnds[T] = dict[tuple[int, int], dict[str, T]]
"""By the lengths of the first and last literal, then by those two joined."""


class GlobIndex[T]:
    """Globs are filed under their first and last literal, so only those that share both are ever compared."""

    __slots__ = ("_exact", "_more_stars", "_one_star")

    def __init__(self) -> None:
        self._exact: dict[str, T] = {}
        self._one_star: _ByEnds[T] | None = None
        # Then by the literals between the ends.
        self._more_stars: _ByEnds[dict[Glob, T]] | None = None

    def setdefault(self, glob: Glob, value: T) -> T:
        """The value filed under the glob, which is `value` if there was none."""
        # Interned, so that the nodes of a large trie share their keys and stay in the processor's cache.
        if len(glob) == 1:
            return self._exact.setdefault(sys.intern(glob[0]), value)
        lengths, ends = (len(glob[0]), len(glob[-1])), sys.intern(glob[0] + glob[-1])
        if len(glob) == 2:
            self._one_star = self._one_star or {}
            return self._one_star.setdefault(lengths, {}).setdefault(ends, value)
        self._more_stars = self._more_stars or {}
        return self._more_stars.setdefault(lengths, {}).setdefault(ends, {}).setdefault(glob[1:-1], value)

    def find(self, text: str) -> list[T]:
        found = [self._exact[text]] if text in self._exact else []
        if self._one_star:
            for (head, tail), by_ends in self._one_star.items():
                if head <= (end := len(text) - tail) and (ends := text[:head] + text[end:]) in by_ends:
                    found.append(by_ends[ends])
        if self._more_stars:
            for (head, tail), groups in self._more_stars.items():
                if head <= (end := len(text) - tail) and (globs := groups.get(text[:head] + text[end:])):
                    found += [value for inner, value in globs.items() if _in_order(inner, text, head, end)]
        return found


def _in_order(parts: Glob, text: str, start: int, end: int) -> bool:
    for part in parts:
        if (start := text.find(part, start, end)) < 0:
            return False
        start += len(part)
    return True


class NameSet:
    """Globs over tool and model names, in any case."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self.patterns = tuple(patterns)
        self._index: GlobIndex[list[tuple[int, int, int]]] = GlobIndex()
        for position, pattern in enumerate(self.patterns):
            glob = tuple(pattern.casefold().split("*"))
            self._index.setdefault(glob, []).append((-sum(map(len, glob)), len(glob), position))

    def match(self, name: str) -> int | None:
        """The position of the most specific pattern that matches: the one with the most literal text."""
        found = self._index.find(name.casefold())
        return min(ranks[0] for ranks in found)[2] if found else None

    def matches(self, name: str) -> list[int]:
        """The positions of all the patterns that match, in order."""
        return sorted(rank[2] for ranks in self._index.find(name.casefold()) for rank in ranks)

    def __contains__(self, name: str) -> bool:
        return bool(self._index.find(name.casefold()))
