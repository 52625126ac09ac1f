"""Path patterns, and a trie of them. `*` stays within a segment; `**` is any number of segments, none included."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import unquote

from exeat.policy.globs import Glob, GlobIndex

ENCODED_SEPARATOR = re.compile(r"%2f|%5c", re.IGNORECASE)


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


class _Branch[T](GlobIndex["_Branch[T]"]):
    __slots__ = ("deep", "repeats", "values")

    def __init__(self, *, repeats: bool = False) -> None:
        super().__init__()
        self.deep: _Branch[T] | None = None
        self.repeats = repeats
        self.values: list[T] = []


class PathIndex[T]:
    """All live branches advance together, so time is linear in the path and nothing backtracks."""

    def __init__(self) -> None:
        self._root: _Branch[T] = _Branch()

    def add(self, pattern: PathPattern, value: T) -> None:
        branch = self._root
        for glob in pattern.segments:
            if glob is not None:
                branch = branch.setdefault(glob, _Branch())
            elif not branch.repeats:
                branch.deep = branch.deep or _Branch(repeats=True)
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
