"""The commits and files that a pack's objects make, as far as the pack itself shows them.

This only names things for people. No verdict depends on it, so it passes over whatever it cannot read.
"""

import contextlib
import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from exeat.apis.git.pack import GitObject, Type
from exeat.apis.git.protocol import text_of

SHORT_ID = 10

_LONGEST_LINE = 4096
"""A longer name or subject is left out, since half a secret could not be masked."""
_LINK = re.compile(rb"^(tree|parent) ((?:[0-9a-f]{2}){20,32})$", re.MULTILINE)
_ENTRY_END = re.compile(rb"(?:100644|100755|120000|40000|0644|0755|644|755) ([^\x00-\x1f/]{1,255})\Z")


class Commit(NamedTuple):
    id: str
    subject: str
    tree: bytes
    parents: tuple[bytes, ...]


class Position(NamedTuple):
    """Where a file or a folder first appears."""

    path: str
    """It starts with `…` if its start is not known."""
    commit: Commit | None


class History:
    """Is given every object, and keeps at most `room` bytes of folders and subjects, and as many of paths."""

    def __init__(self, id_bytes: int, room: int) -> None:
        self._id_bytes, self._room, self._room_for_paths = id_bytes, room, room
        self._commits: dict[bytes, Commit] = {}
        self._trees: dict[bytes, bytes] = {}
        self._fragments: list[bytes] = []
        """What may be changes to folders that only the server holds."""
        self._blobs: set[bytes] = set()
        self.tags: list[str] = []
        self._changes = 0

    def add(self, found: GitObject) -> None:
        data = found.data
        if found.id is None:
            self._changes += 1
            if b"\0" in data and self._fits(len(data)):
                self._fragments.append(data)
        elif found.type is Type.BLOB:
            self._blobs.add(found.id)
        elif found.type is Type.TREE:
            if self._fits(len(data)):
                self._trees[found.id] = data
        else:
            head, _, message = data[: 16 * _LONGEST_LINE].partition(b"\n\n")
            line, end, _ = message[:_LONGEST_LINE].partition(b"\n")
            is_whole = end or len(data) == len(head) + 2 + len(line)
            subject = text_of(line) if is_whole and self._fits(len(line)) else ""
            if found.type is Type.TAG:
                self.tags.append(subject)
            else:
                links = [bytes.fromhex(match[2].decode()) for match in _LINK.finditer(head[:1024])] or [b""]
                self._commits[found.id] = Commit(found.id.hex(), subject, links[0], tuple(links[1:]))

    def _fits(self, size: int) -> bool:
        if size > self._room:
            return False
        self._room -= size
        return True

    @cached_property
    def commits(self) -> list[Commit]:
        """Each after its parents."""
        ordered: list[Commit] = []
        left = dict(self._commits)
        while left:
            stack = [left.popitem()[1]]
            while stack:
                if parent := next((each for each in stack[-1].parents if each in left), None):
                    stack.append(left.pop(parent))
                else:
                    ordered.append(stack.pop())
        return ordered

    @property
    def files(self) -> list[str]:
        """The paths of those that the pack holds whole."""
        return sorted({position.path for made, position in self.positions.items() if made in self._blobs})

    @property
    def unnamed(self) -> int:
        """How many other files and folders it adds or changes."""
        return len(self._blobs - self.positions.keys()) + self._changes

    @cached_property
    def positions(self) -> dict[bytes, Position]:
        """By id."""
        found: dict[bytes, Position] = {}
        for commit in self.commits:
            self._walk(commit.tree, Position("", commit), found)
        for fragment in self._fragments:
            for name, made in self._entries_in(fragment):
                self._walk(made, Position(name, None), found)
        # The name of a changed folder is not sent with it, but the names within it are. The outermost go first.
        loose = [made for made in self._trees if made not in found]
        inner = {entry for made in loose for _, entry in self._entries_of(made) if entry in self._trees}
        for made in loose:
            if made not in inner:
                self._walk(made, Position("…", None), found)
        return found

    def _walk(self, root: bytes, position: Position, found: dict[bytes, Position]) -> None:
        if root in found or not self._holds(root):
            return
        found[root], stack = position, [root]
        while stack:
            folder = found[tree := stack.pop()].path
            for name, made in self._entries_of(tree):
                if made not in found and (size := len(folder) + len(name)) < min(_LONGEST_LINE, self._room_for_paths):
                    self._room_for_paths -= size
                    found[made] = Position(f"{folder}/{name}" if folder else name, position.commit)
                    stack += [made] * (made in self._trees)

    def _holds(self, made: bytes) -> bool:
        return made in self._blobs or made in self._trees

    def _entries_of(self, tree: bytes) -> list[tuple[str, bytes]]:
        """Only those whose objects are in the pack."""
        from dulwich.objects import parse_tree

        with contextlib.suppress(Exception):
            entries = parse_tree(self._trees.get(tree, b""), self._id_bytes)
            named = ((name, bytes.fromhex(made.decode())) for name, _, made in entries)
            return [(text_of(name), made) for name, made in named if self._holds(made)]
        return []

    def _entries_in(self, fragment: bytes) -> Iterator[tuple[str, bytes]]:
        """A new entry is inserted with its name. Of a changed one, only the id is."""
        at = 0
        while (at := fragment.find(b"\0", at) + 1) > 0:
            made = fragment[at : at + self._id_bytes]
            if self._holds(made) and (name := _name_before(fragment[max(0, at - 264) : at - 1])):
                yield name, made


def _name_before(data: bytes) -> str:
    """A delta may copy the mode, and the start of the name too, from the entry that stood there before."""
    if match := _ENTRY_END.search(data):
        return f"…/{text_of(match[1])}"
    _, gap, rest = data.rpartition(b"\n")
    return f"…{text_of(rest)}" if gap and rest else ""
