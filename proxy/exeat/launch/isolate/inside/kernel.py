"""The system calls that the standard library lacks."""

import ctypes
import os
import stat
from pathlib import Path

_libc = ctypes.CDLL(None, use_errno=True)

# Calls added since Linux 5.1 have the same number on x86-64 and AArch64.
_OPEN_TREE, _MOVE_MOUNT, _MOUNT_SETATTR = 428, 429, 442
_PIVOT_ROOT = {"x86_64": 155, "aarch64": 41}
_AT_FDCWD, _AT_SYMLINK_NOFOLLOW, _AT_EMPTY_PATH, _AT_RECURSIVE = -100, 0x100, 0x1000, 0x8000
_OPEN_TREE_CLONE = 1
_MOVE_MOUNT_F_EMPTY_PATH, _MOVE_MOUNT_T_EMPTY_PATH = 0x4, 0x40
_READ_ONLY = bytes((ctypes.c_uint64 * 4)(1))  # struct mount_attr, with MOUNT_ATTR_RDONLY to be set
_MS_NOSUID = 2
_CAPABILITY_VERSION_3 = 0x20080522


def mount_new(kind: str, target: Path, options: str = "") -> None:
    _call("mount", kind.encode(), bytes(target), kind.encode(), _MS_NOSUID, options.encode(), about=target)


def clone_tree(source: Path, *, folder: int = _AT_FDCWD, read_only: bool = False, follow: bool = True) -> int:
    """A detached bind mount of `source` and the mounts below it, for `attach`."""
    flags = _OPEN_TREE_CLONE | _AT_RECURSIVE | os.O_CLOEXEC | (0 if follow else _AT_SYMLINK_NOFOLLOW)
    tree = _call("syscall", _OPEN_TREE, folder, bytes(source), flags, about=source)
    if read_only:
        _call("syscall", _MOUNT_SETATTR, tree, b"", _AT_EMPTY_PATH | _AT_RECURSIVE, _READ_ONLY, len(_READ_ONLY))
    return tree


def attach(tree: int, target: Path | int) -> None:
    """Mount `tree` and close it. A symbolic link at `target` is covered, not followed."""
    try:
        if isinstance(target, int):
            flags = _MOVE_MOUNT_F_EMPTY_PATH | _MOVE_MOUNT_T_EMPTY_PATH
            _call("syscall", _MOVE_MOUNT, tree, b"", target, b"", flags)
        else:
            _call("syscall", _MOVE_MOUNT, tree, b"", _AT_FDCWD, bytes(target), _MOVE_MOUNT_F_EMPTY_PATH, about=target)
    finally:
        os.close(tree)


def graft(tree: int, target: Path) -> None:
    """As `attach`, but makes the mount point if there is none."""
    if not os.path.lexists(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        (target.mkdir if stat.S_ISDIR(os.fstat(tree).st_mode) else target.touch)()
    attach(tree, target)


def make_read_only(path: Path) -> None:
    attach(clone_tree(path, read_only=True), path)


def freeze(mount: Path) -> None:
    """Makes this mount read-only, and not those below it."""
    _call("syscall", _MOUNT_SETATTR, _AT_FDCWD, bytes(mount), 0, _READ_ONLY, len(_READ_ONLY), about=mount)


def pivot_root(new: Path, old: Path) -> None:
    syscall(_PIVOT_ROOT[os.uname().machine], bytes(new), bytes(old))


def syscall(number: int, *arguments: int | bytes) -> int:
    return _call("syscall", number, *arguments)


def prctl(option: int, first: int = 0, second: int | bytes = 0) -> None:
    _call("prctl", option, first, second, 0, 0)


def clear_capabilities() -> None:
    _call("capset", bytes((ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3)), bytes(24))


def _call(name: str, *arguments: int | bytes, about: Path | None = None) -> int:
    result: int = getattr(_libc, name)(*(ctypes.c_long(item) if isinstance(item, int) else item for item in arguments))
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number), about and str(about))
    return result
