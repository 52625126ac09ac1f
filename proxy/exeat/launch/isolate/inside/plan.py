"""What the keeper is asked to build, and how it says that it cannot."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple


class Access(StrEnum):
    """What stands at a path, and below it as far as the next path that has its own."""

    READ = "read"
    WRITE = "write"
    PRIVATE = "private"
    """An empty folder that lasts for the run."""
    CLOSED = "closed"
    """An empty folder that cannot be written."""
    DENIED = "denied"
    """A folder that cannot be entered."""


class Enclosure(NamedTuple):
    """A root that holds only what is listed. No path has a symbolic link on the way to it."""

    areas: Mapping[str, str]
    """The `Access` of each."""
    links: Mapping[str, str]
    """The host's symbolic links that lead to the areas, with their contents."""
    sealed: Sequence[str]
    """Files that cannot be opened."""
    lent: Mapping[str, str]
    """Each shows this file or folder of the host, writable, whatever else would hide it."""
    layers: Mapping[str, str]
    """Changes to each of these folders go to that empty one instead, where the kernel can do it."""
    redirects: Mapping[str, str]
    """Files that appear as symbolic links."""


class Plan(NamedTuple):
    """Paths are absolute, with their symbolic links unresolved."""

    hidden: Sequence[str] = ()
    read_only: Sequence[str] = ()
    visible: Sequence[str] = ()
    local_servers: Sequence[tuple[int, str]] = ()
    """The loopback ports that lead to the proxy, each with the HOST:PORT that it stands for."""
    published: Sequence[int] = ()
    """Descriptors of sockets that listen on the host. Each leads to the same port inside."""
    enclosure: Enclosure | None = None

    def to_json(self) -> str:
        return json.dumps(self)

    @classmethod
    def from_json(cls, text: str) -> "Plan":
        plan = cls(*json.loads(text))
        return plan._replace(enclosure=plan.enclosure and Enclosure(*plan.enclosure))


class CannotIsolate(Exception):
    """Isolation cannot be set up. The message is for the user."""


@contextlib.contextmanager
def step(action: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        raise CannotIsolate(f"could not {action} ({cause}){advice and '; '}{advice}") from error
