"""Notices that files have changed, and waits until they are whole.

It polls, since that sees renames, swapped links and network file systems alike.
"""

import contextlib
import fcntl
import os
import signal
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from exeat.errors import PolicyLoadError

type _Stamps = dict[Path, tuple[int, ...] | None]

_PIPE = ()
"""The stamp of a pipe, such as the shell's <(...). It can be read only once, so it never counts as changed."""
_QUIET_SECONDS = 0.15
_WRITER_SECONDS = 10
_RETRY_SECONDS = 2.0
_READINGS = 5


class FileWatch:
    def __init__(self, path: Path) -> None:
        self._read: _Stamps = {path.absolute(): None}
        self._seen: _Stamps = {}
        self._seen_at = self._read_at = 0.0

    def read[T](self, load: Callable[[], tuple[T, Iterable[Path]]]) -> T:
        """`load` gives a value and the files it came from. It runs again if one of them may have changed under it."""
        files, self._read_at = list(self._read), time.monotonic()
        for _ in range(_READINGS):
            self._read = stamps_of(files)
            value, used = load()
            files = list(used)
            after = stamps_of(files)
            if after.items() <= self._read.items() or _PIPE in after.values():
                self._read = after
                return value
        raise PolicyLoadError(f"{files[0]}: it keeps changing while it is read")

    def due(self, failing: bool) -> bool:
        """The cure for a fault may lie outside the files: a missing parent, a key file, a lack of descriptors."""
        again = failing and time.monotonic() > self._read_at + _RETRY_SECONDS
        return self.changed() or (again and self.untouched())

    def changed(self) -> bool:
        stamps, now = stamps_of(self._read), time.monotonic()
        if stamps != self._seen:
            self._seen, self._seen_at = stamps, now
        return stamps != self._read and self._settled(now)

    def untouched(self) -> bool:
        """As of the last call of `changed`."""
        return self._seen == self._read

    def _settled(self, now: float) -> bool:
        quiet = now - self._seen_at
        return quiet > _WRITER_SECONDS or (quiet > _QUIET_SECONDS and not any(map(_open_for_writing, self._seen)))


def stamps_of(paths: Iterable[Path]) -> _Stamps:
    stamps: _Stamps = dict.fromkeys(paths)
    for path in stamps:
        with contextlib.suppress(OSError):
            status = path.stat()
            stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            stamps[path] = stamp if path.is_file() else _PIPE
    return stamps


def _open_for_writing(path: Path) -> bool:
    """Linux refuses a read lease on such a file. It tells only the file's owner, and not on every file system."""
    if sys.platform != "linux":
        return False
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            # A writer that arrives during the lease raises a signal, and the default one would end the process.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        finally:
            os.close(descriptor)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
