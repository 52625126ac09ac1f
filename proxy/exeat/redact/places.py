"""The other side of a call, and what makes two calls go to the same place."""

import posixpath
import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

from exeat.formats import Piece

_MAX_PLACES = 64
_MAX_IDENTIFIERS = 4096
_LONGEST_IDENTIFIER = 2048
# Arguments that say how, or how much, to read.
_OPTIONS = frozenset({
    "head", "tail", "offset", "limit", "length", "count", "size", "start", "end", "line", "startline", "endline",
    "startindex", "linenumber", "range", "viewrange", "perpage", "pagesize", "pagetoken", "cursor", "startcursor",
    "after", "before", "first", "last", "depth", "encoding", "format", "bodyformat", "responseformat", "field",
    "expand", "sort", "orderby", "direction", "timeout",
})  # fmt: skip
# These are options only with such a value. A shell's command, or an order's number, says what is read.
_READS = re.compile(r"(?:view|read|get|list|show|fetch|find|search|query|describe)\w*", re.IGNORECASE)
_OPTIONS_IF = dict.fromkeys(("method", "command", "action", "operation"), _READS) | {"order": re.compile(r"\D+")}
_OPTION_STARTS = ("max", "include", "exclude")
# Servers name these differently when they read and when they write.
_SAME_AS = {"ref": "branch", "filepath": "path", "relativepath": "path", "filename": "path", "file": "path"}
_VAGUE = frozenset({"id", "ids", "key", "name", "number"})
_LINE = re.compile(r"[^\r\n]++")
_AROUND_HEADING = " \t:=<>#*`'\"[]-"
_VERB = re.compile(r"^_*+[A-Za-z][a-z0-9]*+[_-]*+")


class Counterpart(NamedTuple):
    """Where a call goes, and so where its response comes from."""

    host: str
    """Or, for a call that has none, its server."""
    server: str
    path: str | None = None
    """The place, for a plain HTTP call."""
    arguments: Any = None
    """What names the place, for a call whose path says nothing."""
    is_write: bool = False
    """It may leave what it is sent on the server."""
    is_model: bool = False
    read_at: Sequence[Sequence[str]] | None = None
    """The places of the earlier call whose result this one fetches."""

    def places(self) -> list[tuple[str, ...]]:
        """What identifies each thing that the call reads. There are several if it takes a list of them."""
        if self.path is not None:
            return [(path_place(self.path),)]
        if self.read_at is not None:
            return list(map(tuple, self.read_at))
        arguments = self.arguments if isinstance(self.arguments, Mapping) else {}
        choices = [
            found
            for name, value in arguments.items()
            if not _is_option(_plain(name), value) and (found := list(_identifiers(name, value, depth=0)))
        ]
        return [tuple(sorted(place)) for place in islice(product(*choices), _MAX_PLACES)]

    def identifiers(self) -> frozenset[str]:
        """It goes to a place if all that identifies that place is among these."""
        if self.path is not None:
            return frozenset({path_place(self.path)})
        if self.read_at is not None:
            return frozenset(each for place in self.read_at for each in place)
        return frozenset(islice(_identifiers("", self.arguments, depth=2), _MAX_IDENTIFIERS))

    def writes_file(self) -> bool:
        names = self.arguments if self.is_write and isinstance(self.arguments, Mapping) else ()
        return any(_SAME_AS.get(plain, plain) == "path" for plain in map(_plain, names))


class Headings:
    """Where a response names each of several things that were read, on a line or in a field of its own."""

    def __init__(self, places: Sequence[tuple[str, ...]], pieces: Sequence[Piece]) -> None:
        self._only = places[0] if len(places) == 1 else ()
        shared = set.intersection(*map(set, places)) if places else set()
        named = {own[0].partition("=")[2]: place for place in places if len(own := list(set(place) - shared)) == 1}
        pieces = pieces if named else ()
        self._order = {id(piece): at for at, piece in enumerate(pieces)}
        self._starts: list[tuple[int, int]] = []
        self._places: list[tuple[str, ...]] = []
        for at, piece in enumerate(pieces):
            for line in _LINE.finditer(piece.text):
                if place := named.get(posixpath.normpath(line[0].strip(_AROUND_HEADING))):
                    self._starts.append((at, line.start()))
                    self._places.append(place)

    def over(self, piece: Piece, position: int) -> tuple[str, ...]:
        """The place of what stands there. Of several, empty if nothing before it says."""
        at = bisect_right(self._starts, (self._order.get(id(piece), -1), position))
        return self._places[at - 1] if at else self._only


def path_place(path: str) -> str:
    return path.rstrip("/") or "/"


def qualified(function: str, arguments: Any) -> Any:
    """Functions share no server to say whose `id` it is, so that of `get_customer` counts as `customer_id`."""
    if not isinstance(arguments, Mapping):
        return arguments
    noun = _VERB.sub("", function.rpartition(".")[2]).removesuffix("s") or function.rpartition(".")[0]
    return {noun + name if _plain(name) in _VAGUE else name: value for name, value in arguments.items()}


def _identifiers(name: object, value: Any, *, depth: int) -> Iterator[str]:
    """`depth` is how many objects may be entered."""
    if isinstance(value, list):
        for item in value:
            yield from _identifiers(name, item, depth=depth) if not isinstance(item, list) else ()
    elif isinstance(value, Mapping):
        for key, item in value.items() if depth else ():
            yield from _identifiers(key, item, depth=depth - 1)
    elif type(value) is int or (type(value) is str and 0 < len(value) <= _LONGEST_IDENTIFIER):
        plain = _plain(name).removesuffix("s")
        plain = _SAME_AS.get(plain, plain)
        if plain == "branch":
            value = str(value).removeprefix("refs/heads/")
        elif plain == "path" and ".." not in str(value):  # After a link, `..` leads elsewhere.
            value = posixpath.normpath(str(value))
        yield f"{plain}={value}"


def _plain(name: object) -> str:
    return "".join(filter(str.isalnum, str(name))).lower()


def _is_option(name: str, value: Any) -> bool:
    if pattern := _OPTIONS_IF.get(name):
        return isinstance(value, str) and pattern.fullmatch(value) is not None
    is_page_number = name == "page" and type(value) is int
    return is_page_number or name in _OPTIONS or name.removesuffix("s") in _OPTIONS or name.startswith(_OPTION_STARTS)
