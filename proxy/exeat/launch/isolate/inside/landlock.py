"""A second wall behind the mounts: Landlock opens only what lies in an area, by whatever route it was reached."""

import errno
import fcntl
import os
import stat
import struct

from . import kernel
from .plan import Access, Enclosure

ADVICE = "rules.filesystem needs Linux 5.19 or newer, with landlock among the security modules that are on"

# From linux/landlock.h. Version 1 would refuse every move of a file between folders.
_OLDEST_VERSION = 2
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_ASK_VERSION, _PATH_BENEATH = 1, 1
_EXECUTE, _WRITE_FILE, _READ_FILE, _READ_DIR, _TRUNCATE = 1, 1 << 1, 1 << 2, 1 << 3, 1 << 14
_READ = _EXECUTE | _READ_FILE | _READ_DIR
_OF_FILES = _EXECUTE | _WRITE_FILE | _READ_FILE | _TRUNCATE
_BY_MODE = {os.O_RDONLY: _READ_FILE, os.O_WRONLY: _WRITE_FILE | _TRUNCATE, os.O_RDWR: _OF_FILES}
_OWN_FOLDERS = ("/dev", "/proc", "/run")


def version() -> int:
    """Raises OSError if there is none that will do."""
    if (found := kernel.syscall(_CREATE_RULESET, 0, 0, _ASK_VERSION)) < _OLDEST_VERSION:
        raise OSError(errno.EOPNOTSUPP, f"the kernel has version {found}")
    return found


def restrict(enclosure: Enclosure) -> None:
    """Holds for this process and all that it starts."""
    everything = (_TRUNCATE << 1 if version() > _OLDEST_VERSION else _TRUNCATE) - 1
    ruleset = kernel.syscall(_CREATE_RULESET, struct.pack("Q", everything), 8, 0)

    def allow(descriptor: int, rights: int) -> None:
        rights &= everything if stat.S_ISDIR(os.fstat(descriptor).st_mode) else everything & _OF_FILES
        kernel.syscall(_ADD_RULE, ruleset, _PATH_BENEATH, struct.pack("=Qi", rights, descriptor), 0)

    by_access: dict[str, int] = {Access.READ: _READ, Access.WRITE: everything, Access.PRIVATE: everything}
    rules = {"/": _READ_DIR, "/sys": _READ}
    rules |= {path: by_access[access] for path, access in enclosure.areas.items() if access in by_access}
    rules |= dict.fromkeys((*_OWN_FOLDERS, *enclosure.lent), everything)
    for path, rights in rules.items():
        if os.path.lexists(path):
            allow(descriptor := os.open(path, os.O_PATH | os.O_NOFOLLOW), rights)
            os.close(descriptor)
    # /dev/stdout opens its file anew, and that may be a log in a closed folder.
    for descriptor in range(3):
        try:
            allow(descriptor, _BY_MODE[fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE])
        except OSError as error:
            if error.errno not in (errno.EBADF, errno.EBADFD):  # Closed, or a pipe, which needs no rule.
                raise
    kernel.syscall(_RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)
