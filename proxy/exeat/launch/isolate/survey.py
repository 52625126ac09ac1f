"""One walk through the open folders, for repositories, sensitive files and their other names."""

import os
import stat
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

_PACKAGES = frozenset({"node_modules", "site-packages", "__pycache__"})
"""What is installed is large, and its certificates and test keys are no secret of the user's."""
_MARKS_OF_GIT = frozenset({"HEAD", "objects", "refs"})


@dataclass
class Found:
    git_entries: list[Path] = field(default_factory=list)
    """Each `.git`, whether a folder or a file, and each bare repository."""
    sensitive: list[Path] = field(default_factory=list)
    locked: list[Path] = field(default_factory=list)
    """Folders that cannot be searched now, but that a program could unlock with chmod."""


def survey(roots: Collection[Path], skipped: Collection[Path], is_sensitive: Callable[[str], bool] | None) -> Found:
    found = Found(locked=[root for root in roots if _is_locked(root)])
    for folder, entries in _walk(roots, skipped):
        found.locked += [
            Path(each) for each in entries.values() if each.is_dir(follow_symlinks=False) and _is_locked(each)
        ]
        if _MARKS_OF_GIT.issubset(entries):
            found.git_entries.append(Path(folder))
        if ".git" in entries:
            found.git_entries.append(Path(folder, ".git"))
        if is_sensitive:
            found.sensitive += [Path(each) for each in entries.values() if is_sensitive(each.path) and _is_file(each)]
    return found


def hard_links(paths: Iterable[Path], roots: Iterable[Path], skipped: Collection[Path]) -> dict[Path, Path]:
    """The other names of these files, each with the name that was given."""
    shared = {
        (status.st_dev, status.st_ino): path
        for path in paths
        if os.path.isfile(path) and (status := path.stat()).st_nlink > 1  # noqa: PTH113 (Path's may raise)
    }
    inodes = {inode for _, inode in shared}
    return {
        Path(entry): first
        for _, entries in (_walk(roots, skipped) if shared else ())
        for entry in entries.values()
        if entry.inode() in inodes and (first := shared.get((entry.stat(follow_symlinks=False).st_dev, entry.inode())))
    }


def _is_locked(folder: os.PathLike[str]) -> bool:
    try:
        status = None if os.access(folder, os.R_OK | os.X_OK) else os.lstat(folder)
    except OSError:
        return False
    return status is not None and stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()


def _is_file(entry: os.DirEntry[str]) -> bool:
    return os.path.isfile(entry)  # noqa: PTH113


def _walk(roots: Iterable[Path], skipped: Collection[Path]) -> Iterator[tuple[str, dict[str, os.DirEntry[str]]]]:
    tops = {str(root) for root in roots}
    waiting, left_out = sorted(tops), tops | set(map(str, skipped))
    while waiting:
        try:
            with os.scandir(folder := waiting.pop()) as listing:
                entries = {entry.name: entry for entry in listing}
        except OSError:
            continue
        yield folder, entries
        waiting += [
            entry.path
            for name, entry in entries.items()
            if entry.is_dir(follow_symlinks=False)
            and name != ".git"
            and name not in _PACKAGES
            and entry.path not in left_out
            and not (name == "objects" and _MARKS_OF_GIT.issubset(entries))
        ]
