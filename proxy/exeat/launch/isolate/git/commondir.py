"""Takes the name `commondir` in a git folder, with a file that leads back to that folder.

Git takes its hooks and settings from wherever that file leads, and a mount can protect only what exists. The last run
to end removes it. One that a killed run left is removed by the next.
"""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

_ITSELF = b"./\n"
"""libgit2 takes a path for relative only if it starts so."""


@contextlib.contextmanager
def taken(path: Path) -> Iterator[None]:
    descriptor = _share(path)
    try:
        if not os.fstat(descriptor).st_size:
            os.write(descriptor, _ITSELF)
            os.fsync(descriptor)  # Git stops at an empty one.
        yield
    finally:
        with contextlib.suppress(OSError):  # Another run still holds it.
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(descriptor).st_nlink and os.pread(descriptor, 16, 0) in (_ITSELF, b""):
                path.unlink()
        os.close(descriptor)


def _share(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o644)
        fcntl.flock(descriptor, fcntl.LOCK_SH)
        if os.fstat(descriptor).st_nlink:
            return descriptor
        os.close(descriptor)  # A run that ended has just removed it.
