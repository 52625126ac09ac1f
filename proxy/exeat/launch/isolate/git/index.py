"""Tells git to leave alone the tracked files that are sealed, with their skip-worktree bit.

Without it `git status` shows them as changed, and `git add -A` and `git stash` fail. The bit is in the developer's own
index, so the last run to end takes it off again. What a killed run left is taken off by the next.
"""

import fcntl
import hashlib
import os
import time
from collections.abc import Collection
from pathlib import Path

from exeat.launch.isolate.git.command import Git
from exeat.launch.isolate.git.repository import Repository

_TRIES, _PAUSE_SECONDS = 20, 0.1


class SkippedFiles:
    def __init__(self, repository: Repository, object_format: str, git: Git, folder: Path, scratch: Path) -> None:
        """`folder` is shared between runs, and `scratch` is this one's."""
        assert repository.work_tree
        self._git, self._work_tree = git, repository.work_tree
        name = hashlib.sha256(bytes(repository.git_dir)).hexdigest()[:32]
        self._list = folder / f"{name}.skipped"
        self._held: int | None = None
        # A git folder of ours, since the repository's own settings can name filters, and may be an earlier run's work.
        own = scratch / name
        (own / "refs").mkdir(parents=True)
        (own / "HEAD").write_text("ref: refs/heads/none\n")
        extension = "[extensions]\nobjectformat = sha256\n" if object_format == "sha256" else ""
        (own / "config").write_text(f"[core]\nrepositoryformatversion = 1\n{extension}")
        for shared in repository.git_dir.glob("sharedindex.*"):
            (own / shared.name).symlink_to(shared)
        self._variables = {
            "GIT_DIR": str(own),
            "GIT_WORK_TREE": str(repository.work_tree),
            "GIT_INDEX_FILE": str(repository.git_dir / "index"),
            "GIT_OBJECT_DIRECTORY": str(repository.common_dir / "objects"),
            "GIT_CONFIG_GLOBAL": os.devnull,
            "GIT_CONFIG_NOSYSTEM": "1",
        }

    def mark(self, names: Collection[bytes]) -> bool:
        """False if git could not do it."""
        if not names and not self._list.exists():
            return True
        self._held = os.open(self._list, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        fcntl.flock(self._held, fcntl.LOCK_SH)
        if (tags := self._tags()) is None:
            return False
        fresh = [name for name in names if tags.get(name) == b"H"]
        os.write(self._held, b"".join(name + b"\0" for name in fresh))
        return self._update("--skip-worktree", fresh)

    def unmark(self) -> bool:
        if self._held is None:
            return True
        with os.fdopen(self._held, "r+b") as held:
            try:
                fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
            held.seek(0)
            if not (names := set(held.read().split(b"\0")[:-1])):
                return True
            if (tags := self._tags()) is None or not self._update("--no-skip-worktree", names & tags.keys()):
                return False
            held.truncate(0)
            return True

    def inner_repositories(self) -> list[Path]:
        """The `.git` of each that the index lists, which `git status` enters."""
        entries = (self._run("ls-files", "--stage", "-z") or b"").split(b"\0")
        names = (each.partition(b"\t")[2] for each in entries if each.startswith(b"160000 "))
        return [self._work_tree / os.fsdecode(name) / ".git" for name in names]

    def _tags(self) -> dict[bytes, bytes] | None:
        listed = self._run("ls-files", "-t", "-z")
        return None if listed is None else {entry[2:]: entry[:1] for entry in listed.split(b"\0")[:-1]}

    def _update(self, flag: str, names: Collection[bytes]) -> bool:
        """An editor's `git status` may hold the index for a moment."""
        for _ in range(_TRIES if names else 0):
            if self._run("update-index", flag, "-z", "--stdin", given=b"\0".join(names) + b"\0") is not None:
                return True
            time.sleep(_PAUSE_SECONDS)
        return not names

    def _run(self, *arguments: str, given: bytes = b"") -> bytes | None:
        return self._git.run(
            "-c", "core.splitIndex=false", *arguments, given=given, cwd=self._work_tree, **self._variables
        )
