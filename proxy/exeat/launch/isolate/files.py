"""`rules.filesystem` for one run: from the policy and the disk as it is now, to what the keeper builds."""

import contextlib
import fcntl
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from exeat.checks.sensitive_files import is_sensitive_name
from exeat.launch.isolate.areas import CACHES, OPEN, Areas, resolved
from exeat.launch.isolate.explanations import Explainer
from exeat.launch.isolate.git.session import INSIDE, MOMENT, GitSession
from exeat.launch.isolate.inside.plan import Access, Enclosure
from exeat.launch.isolate.launcher import installation
from exeat.launch.isolate.survey import Found, hard_links, survey
from exeat.policy import Rules
from exeat.state import StateDir

_SYSTEM_KEYS = ("shadow*", "gshadow*", "ssh/ssh_host_*_key", "ssl/private/*")
"""In /etc. A program that root starts would own them."""
_POLICY = "is part of the policy, which the program must not change, not even with `git checkout`"
_OWN = "is part of Exeat's own installation, which the program must not change; install Exeat apart, as with pipx"


class Guarded(NamedTuple):
    """What Exeat keeps from the program under any policy."""

    hidden: Sequence[Path]
    read_only: Sequence[Path]


class _Originals:
    """Each file is held open, or its successor could get the same inode number."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._held = {path: os.open(path, os.O_PATH) for path in filter(os.path.isfile, paths)}

    def replaced(self) -> Iterator[Path]:
        """Lets go of them."""
        for path, descriptor in self._held.items():
            if os.path.exists(path) and not os.path.samestat(os.fstat(descriptor), path.stat()):  # noqa: PTH110
                yield path
            os.close(descriptor)


class Files:
    def __init__(
        self, rules: Rules, state: StateDir, guarded: Guarded, program: str, environ: Mapping[str, str], scratch: Path
    ) -> None:
        assert rules.filesystem
        self._areas = areas = Areas(rules.filesystem, environ, guarded.hidden)
        areas.open_toolchains(program, [*installation(), *map(Path, filter(_is_installed, sys.path))], environ)
        areas.access[resolved(state.certs)] = Access.READ
        areas.keep_links(state.certs)
        areas.create_missing()
        self._skipped = [*(resolved(areas.home / name) for name in CACHES), *map(resolved, guarded.hidden)]
        self._skipped += [path for path, access in areas.access.items() if access not in OPEN]
        named = rules.sensitive_files
        found = self._survey(partial(is_sensitive_name, patterns=named.patterns, allow=named.allow) if named else None)
        locked = [path for path in dict.fromkeys(found.locked) if areas.at(path) == Access.WRITE]
        areas.access |= dict.fromkeys(locked, Access.DENIED)
        areas.notes += [
            f"{areas.shown(path)} is closed, since it cannot be searched; `chmod u+rx` it" for path in locked
        ]
        self._git = git = GitSession(found.git_entries, areas, environ, scratch)
        listed = {
            areas.expand(text): "is listed under rules.filesystem.protected" for text in rules.filesystem.protected
        }
        reasons = dict.fromkeys(guarded.read_only, _POLICY) | listed | git.protected
        reasons = {path: why for path, why in reasons.items() if areas.listed.get(resolved(path)) != Access.WRITE}
        sealed = {resolved(path) for path in found.sensitive}.difference(areas.listed)
        for name, first in hard_links([*sealed, *reasons], self._roots(), self._skipped).items():
            if first in sealed:
                sealed.add(name)
            else:
                reasons.setdefault(name, reasons[first])
        self._sealed = sorted(path for path in sealed if areas.at(path) in OPEN)
        self.read_only = [*reasons, *locked]
        self._originals = _Originals(
            path for path in reasons if areas.could_be_planted(path) and path not in git.followed
        )
        self.could_be_planted = areas.could_be_planted
        self._layers = [*git.layered, *filter(areas.could_be_planted, _own_environment(areas))]
        self._scratch = scratch
        explained = {resolved(path): self._how_to_open(resolved(path), why) for path, why in reasons.items()}
        explained |= {resolved(path): f"{areas.shown(resolved(path))} {_OWN}" for path in installation()}
        self.explainer = Explainer(areas, explained, self._sealed)
        self._unmade = [path for path in listed if not os.path.lexists(path) and areas.could_be_planted(path)]

    def enclosure(self) -> Enclosure:
        areas = self._areas
        keys = [path for pattern in _SYSTEM_KEYS for path in Path("/etc").glob(pattern) if path not in areas.listed]
        lent = {str(path): str(path) for path in self._sockets()}
        return Enclosure(
            areas=areas.final(),
            links={str(link): str(content) for link, content in areas.links.items()},
            sealed=[str(path) for path in (*self._sealed, *keys)],
            lent=lent | {str(INSIDE): str(self._git.shared)},
            layers={str(folder): tempfile.mkdtemp(dir=self._scratch) for folder in self._layers},
            redirects=self._git.redirects,
        )

    def prepare_git(self, inherited: Mapping[str, str]) -> dict[str, str]:
        """Returns the variables to add. `finish` has to follow."""
        self._git.take_commondirs()
        self._git.leave_alone(self._sealed)
        return self._git.variables(self._sealed, inherited)

    async def serve(self) -> None:
        await self._git.serve()

    def finish(self) -> Iterator[str]:
        yield from self._git.finish(self._survey(None).git_entries)
        for path in self._originals.replaced():
            yield f"warning: {self._areas.shown(path)} was replaced during the run, {MOMENT}; read it before you use it"
        for path in filter(os.path.lexists, self._unmade):
            yield f"warning: {self._areas.shown(path)} was made during the run, so it was not protected"

    def outline(self) -> str:
        writable = [self._areas.shown(path) for path, access in self._areas.listed.items() if access == Access.WRITE]
        return (
            f"the program can write to {', '.join([*writable, 'a private /tmp'])}, but not to git's hooks and settings "
            "or the policy. The rest of your home folder, such as ~/.ssh, is closed. "
            "To open a path, add it to rules.filesystem.readable or writable"
        )

    def notes(self) -> Iterator[str]:
        areas = self._areas
        yield from (*areas.notes, *self._git.notes)
        if areas.at(areas.work) not in OPEN:
            yield "the working folder is closed; add . to rules.filesystem.writable or .readable"
        for path in self._unmade:
            yield f"{areas.shown(path)} does not exist, so it cannot be protected"
        for path in self._sockets():
            yield f"{areas.shown(path)} is a socket: the program can do whatever its server does, unrecorded"
        for folder in set(self._layers).difference(self._git.layered):
            yield (
                f"Exeat runs from {areas.shown(folder)}, so what the program installs there lasts only for this run; "
                "to keep it, install Exeat apart, as with pipx"
            )

    def _how_to_open(self, path: Path, why: str) -> str:
        shown = self._areas.shown(path)
        return f"{shown} {why}; to allow changes, add it to rules.filesystem.writable"

    def _sockets(self) -> list[Path]:
        named = (path for path, access in self._areas.listed.items() if access == Access.WRITE)
        return [path for path in named if os.path.lexists(path) and stat.S_ISSOCK(path.lstat().st_mode)]

    def _roots(self) -> list[Path]:
        """A hidden folder of the home is some program's own, with its own keys and clones, unless the work is in it."""
        areas = self._areas

        def is_a_programs(path: Path) -> bool:
            is_hidden = path.is_relative_to(areas.home) and str(path.relative_to(areas.home)).startswith(".")
            return (
                is_hidden
                and path != areas.home
                and not areas.work.is_relative_to(path)
                and not path.is_relative_to(areas.work)
            )

        return [path for path in areas.listed if not is_a_programs(path)]

    def _survey(self, is_sensitive: Callable[[str], bool] | None) -> Found:
        return survey(self._roots(), self._skipped, is_sensitive)


def _is_installed(entry: str) -> bool:
    return Path(entry).name in ("site-packages", "dist-packages")


def _own_environment(areas: Areas) -> list[Path]:
    venv = resolved(Path(sys.prefix))
    return [venv] if sys.prefix != sys.base_prefix and not areas.work.is_relative_to(venv) else []


@contextlib.contextmanager
def scratch_folder(state: StateDir) -> Iterator[Path]:
    """A run holds a lock on its own, so those that killed runs left can be told and removed."""
    (runs := state.path / "isolated").mkdir(exist_ok=True)
    with _locked(runs, fcntl.LOCK_EX) as everything, contextlib.ExitStack() as stack:
        for stale in runs.glob("run-*"):
            with contextlib.suppress(OSError), _locked(stale, fcntl.LOCK_EX | fcntl.LOCK_NB):
                _remove(stale)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=runs))
        stack.enter_context(_locked(folder, fcntl.LOCK_EX))
        stack.callback(_remove, folder)
        fcntl.flock(everything, fcntl.LOCK_UN)
        yield folder


@contextlib.contextmanager
def _locked(folder: Path, how: int) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, how)
        yield descriptor
    finally:
        os.close(descriptor)


def _remove(folder: Path) -> None:
    """The kernel leaves a layer's work folder with no permissions."""
    for work in folder.glob("tmp*/work/work"):
        with contextlib.suppress(OSError):
            work.chmod(0o700)
    shutil.rmtree(folder, ignore_errors=True)
