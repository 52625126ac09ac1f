"""The program's view of the file system: the host's or a part of it, with some paths covered and some read-only."""

import contextlib
import fcntl
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from . import host_paths, kernel, system_files
from .plan import CannotIsolate, Plan
from .root import NewRoot

# A scratch file system is mounted here. The program's own /proc goes on top, which puts it out of reach.
_STAGE = system_files.PROC
_BLANK_FILE, _BLANK_FOLDER = Path("file"), Path("folder")
# Not a regular file, so a program that loads .env if there is one goes on, and none can take it for an empty file.
_SEAL = Path("seal")
_MAX_WATCHED = 400
"""Each watch holds a descriptor."""


class View:
    def __init__(self, plan: Plan) -> None:
        self._root = NewRoot(plan.enclosure) if plan.enclosure else None
        self._layers = list(plan.enclosure.layers) if plan.enclosure else []
        self._inner_covers: dict[Path, Path] = {}
        self._versions: list[tuple[int, int, int] | None] = []
        self._hidden = [Path(path) for path in plan.hidden]
        self._not_there_yet = [path for path in self._hidden if not path.exists()]
        self._read_only = [Path(path) for path in plan.read_only if os.path.lexists(path)]
        self._visible = [Path(path).resolve(strict=True) for path in plan.visible]
        self._mounts = host_paths.read_mounts()
        self._name_service = system_files.name_service_files()
        self._working_folder = Path.cwd()
        self._console = system_files.terminal()
        host = kernel.clone_tree(Path("/"))
        kernel.mount_new("tmpfs", _STAGE)
        self._stage = os.open(_STAGE, os.O_PATH)
        (_STAGE / _BLANK_FILE).touch(0)
        (_STAGE / _BLANK_FOLDER).mkdir()
        (_STAGE / "host").mkdir()
        kernel.attach(host, _STAGE / "host")
        for path, content in self._name_service.items():
            (_STAGE / path.name).write_bytes(content)
        if plan.enclosure:
            os.mknod(_STAGE / _SEAL, stat.S_IFSOCK)
            self._inner_covers = dict.fromkeys(map(Path, plan.enclosure.sealed), _SEAL)
            for number, (name, target) in enumerate(plan.enclosure.redirects.items()):
                self._inner_covers[Path(name)] = link = Path(f"link{number}")
                (_STAGE / link).symlink_to(target)

    def build(self, sockets: set[Path]) -> None:
        # A sealed file must not be moved to where the next start would not look for it.
        holders = {path.parent for path in self._inner_covers}
        self._pin([*self._hidden, *self._read_only, *self._visible, *holders], _STAGE / "host")
        for folder in self._places(self._read_only + self._visible):
            if folder.is_dir():
                kernel.make_read_only(folder)
        self._protect_listed()
        # A socket that was mounted into this container is in none of our tables.
        self.cover_sockets(sockets | {mount.point for mount in self._mounts if mount.root.name})
        other_procs = [mount.point for mount in self._mounts if mount.kind == b"proc"]
        for folder in self._places(self._hidden) + other_procs:
            if os.path.isdir(folder) and not folder.is_relative_to(_STAGE):  # noqa: PTH112
                self._hide_folder(folder)
        kept = self._root.in_replaced_folders() if self._root else [self._working_folder, *self._visible]
        system_files.replace_system_folders(kept, self._console)
        if self._root:
            (_STAGE / "root").mkdir()
            self._root.enter(_STAGE / "root")
            self.protect_files()
        # The old working folder lies under the new mounts, and would lead around them.
        os.chdir(self._working_folder)
        self._watch_folders()

    def protect_files(self) -> None:
        """Also for later: when the host replaces a file, the kernel drops the mount that was on it."""
        for path, cover in self._inner_covers.items():
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                if (found := path.lstat()).st_dev != os.fstat(self._stage).st_dev and stat.S_ISREG(found.st_mode):
                    self._cover(path, cover)
        # This runs all day, and finding every place of a path is slow.
        if (
            versions := [_version(path) for path in (*self._read_only, *self._hidden, *self._name_service)]
        ) != self._versions:
            self._protect_listed()
            self._versions = versions

    def _protect_listed(self) -> None:
        for path in self._places(self._read_only):
            if (path.is_file() or (path.is_dir() and not self._has_layer(path))) and not os.statvfs(
                path
            ).f_flag & os.ST_RDONLY:
                kernel.make_read_only(path)
        covers = {path: _BLANK_FILE for path in self._places(self._hidden) if not path.is_dir()}
        covers |= {path: _BLANK_FOLDER for path in self._places(self._not_there_yet) if path.is_dir()}
        covers |= {path: Path(path.name) for path in self._name_service if os.path.lexists(path)}
        for path, cover in covers.items():
            if path.lstat().st_dev != os.fstat(self._stage).st_dev:
                self._cover(path, cover)

    def _has_layer(self, folder: Path) -> bool:
        return any(folder.is_relative_to(layer) for layer in self._layers)

    def cover_sockets(self, paths: Iterable[Path]) -> None:
        for path in self._places(path for path in paths if _is_socket(path)):
            # What we may not open, the program may not either.
            with contextlib.suppress(FileNotFoundError, PermissionError), contextlib.ExitStack() as stack:
                found = os.open(path, os.O_PATH)
                stack.callback(os.close, found)
                if stat.S_ISSOCK(os.fstat(found).st_mode):
                    self._cover(found, _BLANK_FILE)

    def _pin(self, paths: list[Path], copy: Path) -> None:
        """Stops the folders and links on the way to each path from being renamed or removed.

        The kernel refuses both for an entry that is a mount point anywhere in the namespace. These mounts go on an
        unreachable copy of the tree, since in the real one they would stop files being moved between the folders.
        """
        entries = {entry for path in paths for entry in host_paths.entries_on_the_way(path)}
        for entry in sorted(entries, reverse=True):
            if not entry.is_relative_to(_STAGE):
                is_folder = stat.S_ISDIR(entry.lstat().st_mode)
                self._cover(copy / entry.relative_to("/"), _BLANK_FOLDER if is_folder else _BLANK_FILE)

    def _hide_folder(self, folder: Path) -> None:
        if self._working_folder.is_relative_to(folder):
            raise CannotIsolate(
                f"the working folder is in {folder}, which the program must not see; start it elsewhere"
            )
        shown = {path: kernel.clone_tree(path) for path in self._visible if path.is_relative_to(folder)}
        kernel.mount_new("tmpfs", folder, "mode=755")
        for path, tree in shown.items():
            path.mkdir(parents=True, exist_ok=True)
            kernel.attach(tree, path)
        kernel.make_read_only(folder)

    def _watch_folders(self) -> None:
        """Asks for SIGIO when a file appears beside a protected one. Without it, the keeper's timer has to do."""
        files = [*self._hidden, *self._read_only]
        others = [*self._inner_covers][:_MAX_WATCHED]
        for folder in {path.parent for path in files + self._places(files) + others}:
            with contextlib.suppress(OSError):
                fcntl.fcntl(os.open(folder, os.O_RDONLY), fcntl.F_NOTIFY, fcntl.DN_CREATE | fcntl.DN_MULTISHOT)

    def _cover(self, target: Path | int, cover: Path) -> None:
        kernel.attach(kernel.clone_tree(cover, folder=self._stage, read_only=True, follow=False), target)

    def _places(self, paths: Iterable[Path]) -> list[Path]:
        paths = (path for path in paths if path not in self._inner_covers)
        return sorted({place for path in paths for place in host_paths.places(path, self._mounts)})


def _version(path: Path) -> tuple[int, int, int] | None:
    """Differs once the file has been replaced, even by one that got the same inode number."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino, status.st_ctime_ns


def _is_socket(path: Path) -> bool:
    try:
        return path.is_socket()
    except OSError:
        return False
