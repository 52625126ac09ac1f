"""Where a repository keeps what git runs: its hooks, its settings, and the files that point to them.

See gitrepository-layout(5).
"""

import contextlib
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from exeat.launch.isolate.areas import resolved
from exeat.launch.isolate.git.command import Git, Settings, is_true, last

_MAX_BYTES = 1 << 20
_MAX_INCLUDES = 50


@dataclass(frozen=True)
class Repository:
    git_dir: Path
    common_dir: Path
    """Holds the hooks and settings. It is another folder only for a linked worktree."""
    work_tree: Path | None = None

    @classmethod
    def at(cls, entry: Path) -> "Repository | None":
        """`entry` is a `.git`, or a folder such as one."""
        work_tree = entry.parent if entry.name == ".git" else None
        git_dir = resolved(entry) if os.path.isdir(entry) else pointed_to(entry, "gitdir: ")  # noqa: PTH112
        if git_dir is None or not any(os.path.lexists(git_dir / name) for name in ("HEAD", "config")):
            return None
        return cls(git_dir, pointed_to(git_dir / "commondir") or git_dir, work_tree)

    @property
    def config(self) -> Path:
        return self.common_dir / "config"

    def settings(self, git: Git) -> Settings:
        """Git leaves out those of a folder that it takes for broken, but a program can mend what it broke."""
        found = git.in_force(self.git_dir)
        return found if "core.repositoryformatversion" in found else found | (git.parse(read(self.config)) or {})

    def points_back(self, git: Git) -> bool:
        """Whether the git folder names this work tree as its own. A `.git` file alone could have been planted."""
        if self.git_dir != self.common_dir:
            is_linked = self.git_dir.parent == self.common_dir / "worktrees"
            return (
                is_linked
                and (back := pointed_to(self.git_dir / "gitdir")) is not None
                and back.parent == self.work_tree
            )
        named = last(git.parse(read(self.config)) or {}, "core.worktree")
        return bool(named) and resolved(self.git_dir / named) == self.work_tree

    def submodules(self) -> Iterator["Repository"]:
        """Also those that are not checked out. A name may hold slashes."""
        walks = (os.walk(each / "modules") for each in {self.git_dir, self.common_dir})
        for folder, inner, files in chain.from_iterable(walks):
            if "HEAD" in files:
                inner.clear()
                yield (submodule := Repository(Path(folder), Path(folder)))
                yield from submodule.submodules()

    def linked(self) -> dict[Path, Path | None]:
        """The git folder of each linked worktree, with its `.git` file."""
        return {each: pointed_to(each / "gitdir") for each in self.common_dir.glob("worktrees/*")}

    def hook_folders(self, settings: Settings, home: Path) -> list[Path]:
        """Git goes back to its own folder when core.hooksPath is unset, so both count."""
        named = last(settings, "core.hookspath")
        return [self.common_dir / "hooks", *([expanded(named, self.work_tree or self.git_dir, home)] if named else [])]

    def other_settings(self, settings: Settings, git: Git, home: Path) -> list[Path]:
        """The files that `config` includes, under any condition, and the worktrees' own."""
        files = [self.config]
        if is_true(settings, "extensions.worktreeconfig"):
            files += [each / "config.worktree" for each in (self.common_dir, *self.linked())]
        for file in files:
            if b"include" in (content := read(file)).lower() and len(files) < _MAX_INCLUDES:
                for key, values in (git.parse(content) or {}).items():
                    if key.startswith(("include.", "includeif.")) and key.endswith(".path"):
                        files += [path for each in values if (path := expanded(each, file.parent, home)) not in files]
        return files[1:]


def read(path: Path, *, follow: bool = True) -> bytes:
    """Nothing for what is missing, too large or no regular file, such as a pipe that would block."""
    try:
        with contextlib.ExitStack() as stack:
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY | (0 if follow else os.O_NOFOLLOW))
            stack.callback(os.close, descriptor)
            status = os.fstat(descriptor)
            return (
                os.read(descriptor, _MAX_BYTES)
                if stat.S_ISREG(status.st_mode) and status.st_size <= _MAX_BYTES
                else b""
            )
    except OSError:
        return b""


def pointed_to(file: Path, prefix: str = "") -> Path | None:
    text = os.fsdecode(read(file)).rstrip("\r\n")
    is_pointer = text.startswith(prefix) and text != prefix and "\0" not in text
    return resolved(file.parent / text.removeprefix(prefix)) if is_pointer else None


def expanded(text: str, folder: Path, home: Path) -> Path:
    return home / text[2:] if text.startswith("~/") else folder / text
