"""Runs git outside the namespaces, on files that the program may have written, and so never lets it start anything."""

import os
import shutil
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path

type Settings = dict[str, list[str]]
"""Each key, as git spells it, with its values."""

TRUE = ("true", "yes", "on", "1")
_SECONDS = 60
_INERT = {"GIT_ALLOW_PROTOCOL": "none", "GIT_OPTIONAL_LOCKS": "0", "LC_ALL": "C"}


class Git:
    def __init__(self, environ: Mapping[str, str], could_be_planted: Callable[[Path], bool]) -> None:
        folders = [each for each in environ.get("PATH", os.defpath).split(os.pathsep) if each.startswith("/")]
        found = (shutil.which("git", path=folder) for folder in folders)
        self.program = next((each for each in found if each and not could_be_planted(Path(each))), None)
        kept = ("HOME", "XDG_CONFIG_HOME", "GIT_CONFIG_GLOBAL", "GIT_CONFIG_SYSTEM", "GIT_CONFIG_NOSYSTEM")
        self._environ = _INERT | {name: environ[name] for name in kept if name in environ}
        self._environ["PATH"] = os.pathsep.join(each for each in folders if not could_be_planted(Path(each)))

    def run(self, *arguments: str | Path, given: bytes = b"", cwd: Path = Path("/"), **variables: str) -> bytes | None:
        """What it printed, or None if it failed."""
        if self.program is None:
            return None
        try:
            done = subprocess.run(
                [self.program, *arguments],
                input=given,
                capture_output=True,
                cwd=cwd,
                env=self._environ | variables,
                timeout=_SECONDS,
                check=False,
            )
        except (OSError, ValueError, subprocess.TimeoutExpired):
            return None
        return None if done.returncode else done.stdout

    def parse(self, content: bytes) -> Settings | None:
        """One file's own settings, without those that it includes."""
        listed = self.run("config", "--file", "-", "--no-includes", "--list", "-z", given=content)
        return None if listed is None else _settings(listed)

    def in_force(self, git_dir: Path | None) -> Settings:
        """With the user's and the system's."""
        return _settings(self.run("config", "--list", "-z", GIT_DIR=str(git_dir or os.devnull)) or b"")


def _settings(listed: bytes) -> Settings:
    settings: Settings = {}
    for entry in os.fsdecode(listed).split("\0")[:-1]:
        key, has_value, value = entry.partition("\n")
        settings.setdefault(key, []).append(value if has_value else "true")
    return settings


def last(settings: Settings, key: str) -> str:
    return settings.get(key, [""])[-1]


def is_true(settings: Settings, key: str) -> bool:
    return last(settings, key).lower() in TRUE
