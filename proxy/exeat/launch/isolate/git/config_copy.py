"""The program's git works on a copy of .git/config, from which only the tracking of branches is taken back.

`git push -u`, `git checkout -b x origin/x` and `git branch -m` must write that file, and fail if they cannot. Inside,
it is a link to the copy, and git follows the link when it writes. The copy has no write permission, which git does not
need, so anything else that tries gets an error.
"""

import contextlib
import re
from collections.abc import Collection
from pathlib import Path

from exeat.launch.isolate.git.command import Git, Settings
from exeat.launch.isolate.git.repository import read

_TRACKING = re.compile(r"branch\.[^\s]+\.(remote|merge|description|vscode-merge-base|gh-merge-base)")
_READ_ONLY = 0o444


class ConfigCopy:
    def __init__(self, real: Path, copy: Path, drafts: Path, git: Git) -> None:
        """The program can write in the folder of `copy`, and not in `drafts`."""
        self.real, self.copy, self._git = real, copy, git
        self._draft = drafts / copy.name
        self.unkept: set[str] = set()
        """The keys that differ in the copy, and that the real file will not get."""
        self._original = self._seen = b""
        self._at_start = self._read_real()
        self._start_again(self._at_start)

    def synchronise(self) -> None:
        """Either side may have changed. The real file wins."""
        if (changed := self._read_copy()) != self._seen and changed:
            before, after = self._git.parse(self._seen), self._git.parse(changed)
            if before is not None and after is not None and self._take_back(before, after):
                self._seen = changed
        if (current := self._read_real()) != self._original and current:
            self._start_again(current)

    def undo(self, words: Collection[str]) -> list[str]:
        """Puts back the keys that a `git config` with these arguments has changed, and returns them."""
        self.synchronise()
        names = {word.lower() for word in words}
        refused = sorted(
            key for key in self.unkept if not names.isdisjoint({key.lower(), key.lower().rpartition(".")[0]})
        )
        if refused:
            original = self._git.parse(self._original) or {}
            self._replace_copy(
                self._edited(self._seen, {key: original.get(key, []) for key in refused}) or self._original
            )
            self.unkept.difference_update(refused)
        return refused

    def changed_outside(self) -> list[str]:
        """The keys that the real file has gained, lost or changed, other than those that would be taken back."""
        before, after = (self._git.parse(each) or {} for each in (self._at_start, self._read_real()))
        return sorted(key for key, values in _changes(before, after).items() if not _is_harmless(key, values, before))

    def _take_back(self, before: Settings, after: Settings) -> bool:
        """False if it has to be tried again."""
        changes = _changes(before, after)
        original = self._git.parse(self._original) or {}
        kept = {key: values for key, values in changes.items() if _is_harmless(key, values, original)}
        self.unkept = {key for key in self.unkept | changes.keys() if after.get(key) != original.get(key)} - kept.keys()
        return not kept or self._write_real(kept)

    def _write_real(self, changes: Settings) -> bool:
        """In place, under git's own lock: the kernel would drop the link that covers a file which is replaced."""
        lock = self.real.with_name(f"{self.real.name}.lock")
        try:
            lock.touch(exist_ok=False)
        except OSError:
            return False
        try:
            if not (current := self._read_real()) or not (content := self._edited(current, changes)):
                return False
            with self.real.open("r+b") as file:
                file.write(content)
                file.truncate()
            if current == self._original:
                self._original = content
            return True
        finally:
            lock.unlink(missing_ok=True)

    def _edited(self, content: bytes, changes: Settings) -> bytes | None:
        self._draft.write_bytes(content)
        edit = ("config", "--file", self._draft)
        for key, values in changes.items():
            if len(values) != 1:
                self._git.run(*edit, "--unset-all", "--", key)
            for value in values:
                if self._git.run(*edit, "--add" if values[1:] else "--replace-all", "--", key, value) is None:
                    return None
        return self._draft.read_bytes()

    def _start_again(self, content: bytes) -> None:
        self._original = content
        self.unkept.clear()
        self._replace_copy(content)

    def _replace_copy(self, content: bytes) -> None:
        self._seen = content
        self._draft.write_bytes(content)
        self._draft.chmod(_READ_ONLY)
        with contextlib.suppress(OSError):  # The program may have put a folder in its place.
            self._draft.replace(self.copy)
        self._draft.unlink(missing_ok=True)

    def _read_copy(self) -> bytes:
        return read(self.copy, follow=False)

    def _read_real(self) -> bytes:
        return read(self.real, follow=False)


def _changes(before: Settings, after: Settings) -> Settings:
    return {key: after.get(key, []) for key in before | after if before.get(key) != after.get(key)}


def _is_harmless(key: str, values: list[str], original: Settings) -> bool:
    """A branch's `remote` may also be a URL, where the developer's next push would go."""
    if not (match := _TRACKING.fullmatch(key)):
        return False
    if match[1] == "remote":
        return all(value == "." or f"remote.{value}.url" in original for value in values)
    return match[1] != "merge" or all(value.startswith("refs/") for value in values)
