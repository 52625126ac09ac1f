"""Everything that one run does for the repositories in its writable folders."""

import asyncio
import contextlib
import os
import re
import shlex
import socket
import sys
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from exeat.launch.isolate.areas import OPEN, Areas, resolved
from exeat.launch.isolate.git import commondir
from exeat.launch.isolate.git.command import TRUE, Git, Settings, is_true, last
from exeat.launch.isolate.git.config_copy import ConfigCopy
from exeat.launch.isolate.git.index import SkippedFiles
from exeat.launch.isolate.git.repository import Repository, expanded, read
from exeat.launch.isolate.inside.plan import Access

INSIDE = Path("/run/exeat")
"""Where the program sees the shared folder."""
HOOKS = "holds git's hooks, which your own git runs outside the sandbox"
SETTINGS = "holds git's settings, which can name commands that your own git runs outside the sandbox"
MOMENT = "which lets the program change it too"
POINTER = "tells git where its hooks and settings are"

_SYNC_SECONDS = 0.5
_MAX_QUESTION = 65536
_CARRIED = (
    *("user.name", "user.email", "author.name", "author.email", "committer.name", "committer.email", "safe.directory"),
    *("init.defaultbranch", "core.autocrlf", "core.eol", "pull.rebase", "pull.ff", "push.default"),
    *("push.autosetupremote", "filter.lfs.clean", "filter.lfs.smudge", "filter.lfs.process", "filter.lfs.required"),
)
"""The user's settings that decide what a commit holds. They apply even where the file that has them is closed."""
_USUAL = re.compile(
    r"core\.(repositoryformatversion|filemode|bare|logallrefupdates|ignorecase|symlinks|worktree|autocrlf)"
    r"|core\.sparsecheckout(cone)?|index\.sparse"
    r"|(user|branch|extensions)\..*|(remote|submodule)\..*\.(url|fetch|active|promisor|partialclonefilter|mirror)"
)
# It enforces nothing. It makes `git config` fail aloud, where the change would otherwise be lost in silence.
_WRAPPER = """#!/bin/sh
case " $* " in *" config "*) ;; *) exec {git} "$@" ;; esac
{git} "$@" || exit
for copy in {inside}/*.config; do
    [ "$copy" -nt {inside}/settled ] && exec {python} -I -S -c {question} "$@"
done
exit 0
"""
_QUESTION = f"""
import os, socket, sys
with socket.socket(socket.AF_UNIX) as proxy:
    proxy.settimeout(60)
    proxy.connect("{INSIDE}/ask")
    proxy.sendall(os.fsencode("\\0".join(sys.argv[1:]))[:{_MAX_QUESTION}])
    proxy.shutdown(socket.SHUT_WR)
    sys.exit(proxy.makefile().read() or 0)
"""


class GitSession:
    def __init__(self, entries: Collection[Path], areas: Areas, environ: Mapping[str, str], scratch: Path) -> None:
        """`entries` are as the survey found them. `scratch` is private to this run, and its parent to Exeat."""
        self._areas, self._environ, self._scratch = areas, environ, scratch
        self._git = Git(environ, areas.could_be_planted)
        self.shared = scratch / "shared"
        (self.shared / "bin").mkdir(parents=True)
        self.protected: dict[Path, str] = {}
        """Each with what it is."""
        self.layered: list[Path] = []
        self.notes: list[str] = []
        self._known = set(filter(Repository.at, entries))
        self._copies: dict[Path, ConfigCopy] = {}
        self._skipped: list[SkippedFiles] = []
        self._missing: list[Path] = []
        self._commondirs: set[Path] = set()
        self._held = contextlib.ExitStack()
        self._one_at_a_time = threading.Lock()
        self._listener = socket.socket(socket.AF_UNIX)
        self._settings: dict[Repository, Settings] = {}
        self._own: Repository | None = None
        for entry in entries:
            self._add(entry)
        self._look_around()

    @property
    def redirects(self) -> dict[str, str]:
        return {str(real): str(INSIDE / each.copy.name) for real, each in self._copies.items()}

    @property
    def followed(self) -> Collection[Path]:
        """The files whose changes `finish` tells of, or that it removes."""
        return {*self._copies, *self._commondirs}

    def variables(self, sealed: Collection[Path], inherited: Mapping[str, str]) -> dict[str, str]:
        """Writes the files that they name."""
        settings = self._settings[self._own] if self._own else self._git.in_force(None)
        carried: Settings = {}
        if inherited.get("GIT_CONFIG_NOSYSTEM", "").lower() not in TRUE:
            carried["include.path"] = [inherited.get("GIT_CONFIG_SYSTEM", "/etc/gitconfig")]
        # aider writes a name into .git/config if it finds none, even where variables give one, and stops if it cannot.
        for key in ("name", "email"):
            if value := inherited.get(f"GIT_AUTHOR_{key.upper()}") or inherited.get(f"GIT_COMMITTER_{key.upper()}"):
                carried[f"user.{key}"] = [value]
        carried |= {key: settings[key] for key in _CARRIED if key in settings}
        (self.shared / "gitconfig").write_bytes(os.fsencode("".join(_written(carried))))
        (self.shared / "ignore").write_bytes(b"\n".join([self._users_excludes(settings), *self._excludes(sealed), b""]))
        parameters = [*inherited.get("GIT_CONFIG_PARAMETERS", "").split("\0"), f"'core.excludesfile={INSIDE}/ignore'"]
        found = {"GIT_CONFIG_SYSTEM": f"{INSIDE}/gitconfig", "GIT_CONFIG_PARAMETERS": " ".join(parameters).strip()}
        if "GIT_CONFIG_NOSYSTEM" in inherited:
            found["GIT_CONFIG_NOSYSTEM"] = "0"
        # The Gemini command line turns the system's file off, and keeps the user's.
        own_files = ("~/.gitconfig", f"{inherited.get('XDG_CONFIG_HOME') or '~/.config'}/git/config")
        is_open = any(self._areas.at(resolved(self._areas.expand(name))) in OPEN for name in own_files)
        if not (is_open or "GIT_CONFIG_GLOBAL" in inherited):
            carried.pop("include.path", None)
            (self.shared / "user-gitconfig").write_bytes(os.fsencode("".join(_written(carried))))
            found["GIT_CONFIG_GLOBAL"] = f"{INSIDE}/user-gitconfig"
        if self._copies and self._git.program:
            words = {"git": self._git.program, "python": sys.executable, "question": _QUESTION, "inside": str(INSIDE)}
            wrapper = self.shared / "bin/git"
            wrapper.write_text(_WRAPPER.format_map({name: shlex.quote(word) for name, word in words.items()}))
            wrapper.chmod(0o755)
            (self.shared / "settled").touch()
            folder = os.open(self.shared, os.O_PATH)
            self._listener.bind(f"/proc/self/fd/{folder}/ask")  # A socket's path has to be short.
            os.close(folder)
            self._listener.listen()
            found["PATH"] = _with_wrapper(inherited.get("PATH", os.defpath), Path(self._git.program).parent)
        return found

    def take_commondirs(self) -> None:
        for path in self._commondirs:
            self._held.enter_context(commondir.taken(path))

    def leave_alone(self, sealed: Collection[Path]) -> None:
        for repository, settings in self._settings.items():
            if tree := repository.work_tree:
                object_format = last(settings, "extensions.objectformat")
                skipped = SkippedFiles(repository, object_format, self._git, self._scratch.parent, self._scratch)
                self._skipped.append(skipped)
                if not skipped.mark([bytes(each.relative_to(tree)) for each in sealed if each.is_relative_to(tree)]):
                    self.notes.append(
                        f"git could not be told to skip the sensitive files in {tree}; `git add -A` may fail"
                    )

    async def serve(self) -> None:
        """Until it is cancelled."""
        if self._copies:
            async with await asyncio.start_server(self._answer, sock=self._listener):
                while True:
                    await asyncio.sleep(_SYNC_SECONDS)
                    await asyncio.to_thread(self._synchronise)

    def finish(self, entries: Iterable[Path]) -> Iterator[str]:
        """Once the program has ended, with what a new survey has found. Gives what the developer should know."""
        self._listener.close()
        self._held.close()
        self._synchronise()
        for real, copy in self._copies.items():
            if copy.unkept:
                yield self._not_kept(real, sorted(copy.unkept), "these changes lasted only for the run")
            if keys := copy.changed_outside():
                yield (
                    f"warning: {self._areas.shown(real)} was replaced, {MOMENT}. These changed outside during the run: "
                    f"{', '.join(keys[:10])}. If that was not you, put them back before you use git"
                )
        if not all([each.unmark() for each in self._skipped]):  # noqa: C419 (each must run)
            yield "git still skips some sensitive files, until the next run or `git update-index --no-skip-worktree`"
        suspects = [path for path in self._missing if os.path.lexists(path)]
        listed = [entry for index in self._skipped for entry in index.inner_repositories()]
        made = [Repository.at(entry) for entry in dict.fromkeys((*entries, *listed)) if entry not in self._known]
        made += [submodule for repository in self._settings for submodule in repository.submodules()]
        guarded = {repository.common_dir for repository in self._settings}
        for repository in filter(None, made):
            files = [repository.git_dir / "config.worktree"]
            if repository.common_dir not in guarded:
                suspects += [each for each in repository.common_dir.glob("hooks/*") if each.suffix != ".sample"][:1]
                files.append(repository.config)
            suspects += [file for file in files if file not in self.protected and self._is_unusual(file)]
        for path in dict.fromkeys(suspects):
            yield f"warning: {self._areas.shown(path)} is new, and git may run it; read it before you use git there"

    def _add(self, entry: Path) -> None:
        if (repository := Repository.at(entry)) is None:
            return
        areas = self._areas
        if entry != repository.git_dir:  # A file or a link.
            self._protect(entry if entry.is_file() else entry / "hooks", POINTER if entry.is_file() else HOOKS)
        if areas.at(repository.common_dir) not in OPEN:
            if not repository.points_back(self._git):
                self.notes.append(f"{areas.shown(entry)} leads to {repository.common_dir}; list that to use git there")
                return
            areas.open(repository.common_dir, areas.at(entry.parent))
        for each in (repository, *repository.submodules()):
            if each not in self._settings and areas.at(each.common_dir) == Access.WRITE:
                self._settings[each] = each.settings(self._git)
                self._guard(each, self._settings[each])

    def _guard(self, repository: Repository, settings: Settings) -> None:
        areas = self._areas
        for folder in repository.hook_folders(settings, areas.home):
            self._guard_hooks(folder)
        for file in repository.other_settings(settings, self._git, areas.home):
            if (
                file.name == "config.worktree"
                and not os.path.lexists(file)
                and areas.at(resolved(file)) == Access.WRITE
            ):
                file.touch()
            self._protect(file, SETTINGS)
        if not os.path.lexists(repository.config):
            repository.config.touch()
        if self._protect(repository.config, SETTINGS):
            self._guard_commondir(repository, settings)
            # Through a link, an earlier run could have any file copied in.
            real = repository.config
            if real not in self._copies and self._git.parse(read(real, follow=False)):
                copy = self.shared / f"{len(self._copies)}.config"
                self._copies[real] = ConfigCopy(real, copy, self._scratch, self._git)
        for git_dir, entry in repository.linked().items():
            if entry is None or not os.path.lexists(entry):
                continue
            # Git would take a worktree that it cannot see for a deleted one, and prune it.
            is_out_of_reach = areas.at(entry) != Access.WRITE
            for path in [git_dir] if is_out_of_reach else [git_dir / "commondir", git_dir / "gitdir"]:
                self._protect(path, POINTER)

    def _guard_commondir(self, repository: Repository, settings: Settings) -> None:
        """Beside a `commondir`, git ignores core.worktree, which matters only if that is not where `.git` stands."""
        folder, named = repository.common_dir, last(settings, "core.worktree")
        is_elsewhere = named and folder.name == ".git" and resolved(folder / named) != folder.parent
        if is_elsewhere or not os.access(folder, os.W_OK):
            self.protected[folder] = SETTINGS
        else:
            self.protected[folder / "commondir"] = POINTER
            self._commondirs.add(folder / "commondir")

    def _guard_hooks(self, folder: Path) -> None:
        if resolved(folder) in self._areas.listed and self._areas.listed[resolved(folder)] == Access.WRITE:
            return
        if self._areas.work.is_relative_to(resolved(folder)):
            self.notes.append("core.hooksPath is the working folder itself, so git's hooks cannot be protected")
            return
        if self._areas.at(resolved(folder)) == Access.WRITE and not os.path.lexists(folder):
            folder.mkdir(parents=True)
        if folder.match(".husky/_") and self._protect(folder.parent, HOOKS):
            self.layered.append(resolved(folder))  # `npm install` writes it anew, and it runs what is beside it.
        self._protect(folder, HOOKS)
        with contextlib.suppress(OSError):
            for hook in folder.iterdir():
                if hook.is_symlink() or (hook.is_file() and hook.stat().st_nlink > 1):
                    self._protect(hook, HOOKS)

    def _protect(self, path: Path, what: str) -> bool:
        real = resolved(path)
        if self._areas.listed.get(real) == Access.WRITE or not self._areas.could_be_planted(path):
            return False
        if os.path.lexists(real):
            self.protected[path] = what
        else:
            self._missing.append(real)
        return True

    def _look_around(self) -> None:
        areas = self._areas
        entry = next(
            (each / ".git" for each in (areas.work, *areas.work.parents) if os.path.lexists(each / ".git")), None
        )
        self._own = next((each for each in self._settings if entry and each.work_tree == entry.parent), None)
        if entry and areas.at(entry) not in OPEN and not areas.home.is_relative_to(entry.parent):
            self.notes.append(
                f"git will not find its repository; add {areas.shown(entry.parent)} to rules.filesystem.writable"
            )
        if self._own and is_true(self._settings[self._own], "commit.gpgsign"):
            self.notes.append(
                "git is set to sign commits, which needs its key or its agent's socket under rules.filesystem"
            )

    def _users_excludes(self, settings: Settings) -> bytes:
        """Without them, `git add -A` would take in what the user's own git never shows."""
        home = self._areas.home
        usual = Path(self._environ.get("XDG_CONFIG_HOME") or home / ".config", "git/ignore")
        named = last(settings, "core.excludesfile")
        git_dir = str(self._own.git_dir if self._own else os.devnull)
        users = (
            self._git.run("config", "--global", "--includes", "core.excludesfile", GIT_DIR=git_dir) if named else b""
        )
        if named != os.fsdecode(users or b"").rstrip("\n"):  # The repository's own choice may be an earlier run's.
            file = resolved(expanded(named, self._areas.work, home))
            return read(file) if self._areas.at(file) in OPEN and re.search("ignore|exclude", file.name) else b""
        return read(expanded(named, self._areas.work, home) if named else usual)

    def _excludes(self, sealed: Collection[Path]) -> Iterator[bytes]:
        trees = {each.work_tree for each in self._settings} | {self._areas.work}
        for path in sealed:
            if tree := next((folder for folder in path.parents if folder in trees), None):
                yield b"/" + re.sub(rb"([\\*?\[ ])", rb"\\\1", bytes(path.relative_to(tree))).replace(b"\n", b"?")

    def _synchronise(self) -> None:
        with self._one_at_a_time:
            for copy in self._copies.values():
                with contextlib.suppress(OSError):
                    copy.synchronise()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            words = os.fsdecode(await reader.read(_MAX_QUESTION)).split("\0")
            writer.write((await asyncio.to_thread(self._undo, words)).encode(errors="replace"))
            await writer.drain()

    def _undo(self, words: list[str]) -> str:
        with self._one_at_a_time:
            refused = {real: keys for real, copy in self._copies.items() if (keys := copy.undo(words))}
        return "\n".join(f"exeat: {self._not_kept(real, keys, 'not changed')}" for real, keys in refused.items())

    def _not_kept(self, real: Path, keys: list[str], outcome: str) -> str:
        shown = self._areas.shown(real)
        return (
            f"{shown} {SETTINGS}; {outcome}: {', '.join(keys[:10])}. "
            f"Use `git -c KEY=VALUE`, or add {shown} to rules.filesystem.writable"
        )

    def _is_unusual(self, settings: Path) -> bool:
        """So is a file that is too large to read."""
        if not (content := read(settings)):
            return os.path.isfile(settings) and settings.stat().st_size > 0  # noqa: PTH113 (Path's may raise)
        return not all(map(_USUAL.fullmatch, self._git.parse(content) or ()))


def _written(settings: Settings) -> Iterator[str]:
    for key, values in settings.items():
        section, *inner, name = key.split(".")
        for value in values:
            quoted = value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
            yield f'[{section}{"".join(f' "{each}"' for each in inner)}]\n\t{name} = "{quoted}"\n'


def _with_wrapper(path: str, real: Path) -> str:
    """Just before the real git, so that whatever came first still does."""
    folders = path.split(os.pathsep)
    at = next((index for index, folder in enumerate(folders) if Path(folder) == real), 0)
    return os.pathsep.join([*folders[:at], str(INSIDE / "bin"), *folders[at:]])
