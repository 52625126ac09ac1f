"""A request's parts as the store keeps them: each once for an agent, however many of its captures hold it.

A capture lists names. A name is a keyed hash of a part's bytes, or the hash of a group of such names, which keeps the
list short.
"""

import hashlib
import hmac
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, islice
from typing import NamedTuple

from exeat.formats.json_parts import RUN, Part, Parted, Run, facts_of

NAME_BYTES = 17
_TEXT, _GROUP = b"t", b"g"
# A client moves its cache markers on every turn. Kept aside, they do not make a new part of an old message.
_MARKER = re.compile(rb',[ \t\r\n]*+"cache_control":[ \t\r\n]*+\{[ -z\t\r\n]{0,200}+\}')
_MAX_MARKERS = 8

type Marker = tuple[int, int, str]
"""The position of its part, where it stands in what is stored of that, and its text."""


class _NamedRun(NamedTuple):
    listed: bytes
    """The name of its group, or else `members`."""
    members: bytes
    markers: Sequence[Marker]


class Listing:
    """What a capture lists, and what the store may lack of that."""

    def __init__(self, key: bytes, agent: str, body: Parted, seal: Callable[[bytes, bytes], bytes]) -> None:
        """`seal` takes a name and a text. It is called here for each part that this process has not met."""
        self._key, self._seal, self._runs = _naming_key(key, agent), seal, body.runs
        self._sealed: dict[bytes, bytes] = {}
        self._named = facts_of(body.runs, self._name_run, self._key)
        self.names = b"".join([run.listed for run in self._named])
        firsts = accumulate([len(run.parts) for run in body.runs], initial=0)
        self.markers: list[Marker] = [
            (first + position, offset, marker)
            for run, first in zip(self._named, firsts, strict=False)
            for position, offset, marker in run.markers
        ]

    def _name_run(self, run: Run) -> _NamedRun:
        named = facts_of(run.parts, self._name_part, self._key)
        members = b"".join([name for name, _ in named])
        markers = [(position, *marker) for position, (_, own) in enumerate(named) for marker in own]
        return _NamedRun(_group_name(members) if len(named) == RUN else members, members, markers)

    def _name_part(self, part: Part) -> tuple[bytes, Sequence[tuple[int, str]]]:
        text, markers = _without_markers(part.source)
        name = _TEXT + hmac.digest(self._key, text, "sha256")[: NAME_BYTES - 1]
        self._sealed[name] = self._seal(name, text)
        return name, markers

    def content(self, name: bytes) -> bytes:
        """A group's names, or a sealed text."""
        if is_group(name):
            return next(run.members for run in self._named if run.listed == name)
        return self._sealed.get(name) or self._seal(name, _without_markers(self._parts[name].source)[0])

    @cached_property
    def _parts(self) -> Mapping[bytes, Part]:
        """For those that this process has met, and that retention has dropped or a failure kept from the store."""
        names = split_names(b"".join([run.members for run in self._named]))
        return dict(zip(names, [part for run in self._runs for part in run.parts], strict=True))


class Shared(NamedTuple):
    """A capture on its way to the store."""

    sealed: bytes
    listing: Listing


class Gathered(NamedTuple):
    """One that has come from there, with the contents of its parts."""

    sealed: bytes
    names: bytes
    contents: Mapping[bytes, bytes]


def split_names(names: bytes) -> list[bytes]:
    return [names[start : start + NAME_BYTES] for start in range(0, len(names), NAME_BYTES)]


def is_group(name: bytes) -> bool:
    return name.startswith(_GROUP)


def assemble(
    names: bytes, markers: Sequence[Marker], contents: Mapping[bytes, bytes], unseal: Callable[[bytes, bytes], bytes]
) -> bytes:
    """Raises `LookupError` if a part is missing or a group was changed."""
    texts: list[bytes] = []
    for name in split_names(names):
        if is_group(name) and _group_name(contents[name]) != name:
            raise LookupError
        texts += [unseal(leaf, contents[leaf]) for leaf in split_names(contents[name] if is_group(name) else name)]
    for position, offset, marker in reversed(markers):
        texts[position] = texts[position][:offset] + marker.encode() + texts[position][offset:]
    return b"".join(texts)


@lru_cache(maxsize=1024)
def _naming_key(key: bytes, agent: str) -> bytes:
    """No two agents get one name for a text, and nobody without the key can tell what a name stands for."""
    return hmac.digest(key, b"capture parts\0" + agent.encode(errors="surrogatepass"), "sha256")


def _group_name(members: bytes) -> bytes:
    return _GROUP + hashlib.sha256(members).digest()[: NAME_BYTES - 1]


def _without_markers(source: bytes) -> tuple[bytes, tuple[tuple[int, str], ...]]:
    if b'"cache_control"' not in source:
        return source, ()
    markers, removed = [], 0
    for match in islice(_MARKER.finditer(source), _MAX_MARKERS):
        markers.append((match.start() - removed, match[0].decode()))
        removed += len(match[0])
    return _MARKER.sub(b"", source, _MAX_MARKERS), tuple(markers)
