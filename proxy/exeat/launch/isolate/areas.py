"""Which parts of the host's files a program gets under `rules.filesystem`, and with what access."""

import contextlib
import os
import pwd
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from exeat.errors import SetupError
from exeat.launch.isolate import toolchains
from exeat.launch.isolate.inside.host_paths import entries_on_the_way
from exeat.launch.isolate.inside.plan import Access
from exeat.policy.schema.isolation import Filesystem

OPEN = (Access.READ, Access.WRITE)
CACHES = (".cache", ".npm", ".cargo", ".m2", ".gradle", "go/pkg", ".yarn/berry", ".bun/install/cache")
"""In the home folder. A package manager must write to its own, so one that is not listed is private."""

_SYSTEM = (
    *("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32", "/etc", "/opt", "/nix", "/gnu", "/snap"),
    *("/var/lib/dpkg", "/var/lib/rpm", "/var/lib/ca-certificates", "/var/cache/fontconfig"),
)
_TEMPORARY = (Path("/tmp"), Path("/var/tmp"))
_REPLACED = (Path("/dev"), Path("/proc"), Path("/run"), Path("/sys"))
_KEY_FOLDERS = (".ssh", ".gnupg", ".aws", ".azure", ".kube", ".password-store")
"""They answer "Permission denied" and not "No such file", so that nobody takes the keys for lost."""


class Areas:
    """All paths but `named` are free of symbolic links."""

    def __init__(self, section: Filesystem, environ: Mapping[str, str], secret: Sequence[Path]) -> None:
        """Only looks. `secret` are Exeat's own paths, which cannot be listed."""
        self.work = Path.cwd()
        self._home_as_named = Path(environ.get("HOME") or _home_of_user() or "/nonexistent").absolute()
        self.home = resolved(self._home_as_named)
        self.access: dict[Path, Access] = {Path("/"): Access.CLOSED}
        self.links: dict[Path, Path] = {}
        self.listed: dict[Path, Access] = {}
        """What the policy names."""
        self.notes: list[str] = []
        self._plantable: dict[Path, bool] = {}
        self._secret = [resolved(path) for path in secret]
        self._key_folders = [resolved(self.home / name) for name in _KEY_FOLDERS]
        self._writable = [resolved(self.expand(text)) for text in section.writable]
        for key, access in (("readable", Access.READ), ("writable", Access.WRITE)):
            for text in getattr(section, key):
                self._list(text, f"rules.filesystem.{key}", access)
        self._lay_out(environ)

    def expand(self, text: str) -> Path:
        return self._home_as_named / text[2:] if text.partition("/")[0] == "~" else self.work / text

    def shown(self, path: Path) -> str:
        """As it could be written in the policy."""
        if path.is_relative_to(self.work):
            return str(path.relative_to(self.work))
        return f"~/{path.relative_to(self.home)}".removesuffix(".") if path.is_relative_to(self.home) else str(path)

    def area_of(self, path: Path) -> Path:
        return next(each for each in (path, *path.parents) if each in self.access)

    def at(self, path: Path) -> Access:
        return self.access[self.area_of(path)]

    def could_be_planted(self, path: Path) -> bool:
        """Whether a program under this policy can choose where the path leads."""
        if path.parent not in self._plantable:  # A folder on PATH has hundreds of programs.
            self._plantable[path.parent] = any(map(self._is_in_writable, entries_on_the_way(path.parent)))
        last_steps = entries_on_the_way(path) if os.path.islink(path) else ()  # noqa: PTH114
        return self._plantable[path.parent] or any(map(self._is_in_writable, (*last_steps, resolved(path))))

    def open(self, named: Path, access: Access) -> None:
        """For a path that the policy does not name, which therefore never opens a whole shared folder."""
        if (path := resolved(named)) == named and self.at(path) in (access, Access.WRITE):
            return
        is_wide = self.home.is_relative_to(path) or path in _TEMPORARY or any(map(path.is_relative_to, _REPLACED))
        if os.path.lexists(path) and not is_wide and not any(map(path.is_relative_to, self._key_folders)):
            self.keep_links(named)
            if self.at(path) not in (access, Access.WRITE):
                self.access[path] = access
                if access == Access.WRITE:
                    self._writable.append(path)
                    self._plantable.clear()

    def open_toolchains(self, program: str, own: Iterable[Path], environ: Mapping[str, str]) -> None:
        """`own` is Exeat's installation, for `exeat mcp` and the shim."""
        programs = [sys.executable, shutil.which(program, path=environ.get("PATH")), environ.get("SHELL")]
        venvs = [self.work / name / "bin/python" for name in (".venv", "venv", environ.get("VIRTUAL_ENV") or ".venv")]
        named = [Path(each).absolute() for each in programs if each]
        needed = toolchains.needed_by([*named, *venvs], environ, self.home, self.could_be_planted)
        for path in sorted({*own, Path(sys.base_prefix)}):
            self.open(path, Access.READ)
        for path in sorted(set(needed)):
            self.open(path, Access.READ)

    def create_missing(self) -> None:
        """Only what exists can be mounted, and an agent that starts for the first time has no folder yet."""
        for path, access in self.access.items():
            if access == Access.WRITE and not os.path.lexists(path):
                try:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    if path.suffix == ".json":
                        path.touch(0o600)
                        path.write_text("{}\n")
                    else:
                        path.mkdir(0o700)
                except OSError as error:
                    self.notes.append(f"{self.shown(path)} is under writable, but cannot be made: {error.strerror}")

    def final(self) -> dict[str, str]:
        """Without the areas that add nothing, since a file cannot be renamed from one mount to another."""
        kept = {
            path: access
            for path, access in self.access.items()
            if path.name and (access != self.at(path.parent) or access == Access.PRIVATE)
        }
        if self.at(self.work) not in OPEN:
            kept.setdefault(self.work, Access.CLOSED)
        return {str(path): access for path, access in kept.items()}

    def _list(self, text: str, key: str, access: Access) -> None:
        path = resolved(named := self.expand(text))
        if any(map(path.is_relative_to, self._secret)):
            raise SetupError(f"{key}: {text} holds Exeat's own keys or records, which cannot be opened")
        if not path.name:
            raise SetupError(f"{key}: {text} is the whole machine; name the folders, or leave the section out")
        if path in _REPLACED or path.is_relative_to("/proc") or path.is_relative_to("/sys"):
            raise SetupError(f"{key}: the program has a {text} of its own; name a device or a path in /run instead")
        if path == self.home and not text.startswith(("~", "/")):
            raise SetupError(
                f"{key}: `{text}` is your home folder here; start in a project's folder, or write ~/ if you mean it"
            )
        links = [entry for entry in entries_on_the_way(named) if entry.is_symlink() and self._is_in_writable(entry)]
        if links and not self._is_in_writable(path):
            self.notes.append(
                f"{key}: {text} stays closed, since it leads through a link that the program could have made; "
                f"if you mean {path}, write that"
            )
            self._writable = [each for each in self._writable if each != path]
            return
        self.keep_links(named)
        self.listed[path] = access

    def _lay_out(self, environ: Mapping[str, str]) -> None:
        self.access |= dict.fromkeys(_TEMPORARY, Access.PRIVATE)
        if self.home.name and os.path.isdir(self.home):  # noqa: PTH112 (Path's raises if it may not look)
            self.access[self.home] = Access.CLOSED
        for named in (self._home_as_named, Path("/var/run"), Path(environ.get("PWD") or "/")):
            self.keep_links(named)
        for name in _SYSTEM:
            if os.path.lexists(path := resolved(Path(name))):
                self.keep_links(Path(name))
                self.access[path] = Access.READ
        for path, access in sorted(self.listed.items()):
            if path == self.home or (
                self.at(path) != Access.WRITE and (access == Access.WRITE or os.path.lexists(path))
            ):
                self.access[path] = access
        for name in CACHES:
            path = resolved(self.home / name)
            if self.at(path) == Access.CLOSED and (name in (".cache", ".npm") or os.path.lexists(path)):
                self.keep_links(self.home / name)
                self.access[path] = Access.PRIVATE
        temporary = Path(environ.get("TMPDIR") or "/tmp")
        if self.at(path := resolved(temporary)) not in OPEN and path not in self.access:
            self.keep_links(temporary)
            self.access[path] = Access.PRIVATE
        for name, path in zip(_KEY_FOLDERS, self._key_folders, strict=True):
            holds_open = any(each.is_relative_to(path) for each in self.listed)
            if os.path.lexists(path) and not holds_open and self.listed.get(self.home) is None:
                self.keep_links(self.home / name)
                self.access[path] = Access.DENIED

    def keep_links(self, named: Path) -> None:
        for entry in entries_on_the_way(named.absolute()):
            with contextlib.suppress(OSError):
                self.links[entry] = entry.readlink()

    def _is_in_writable(self, entry: Path) -> bool:
        return str(entry).startswith(tuple(f"{folder}/" for folder in self._writable))


def resolved(path: Path) -> Path:
    """Unlike `Path.resolve`, it raises for no loop of links."""
    return Path(os.path.realpath(path))


def _home_of_user() -> str | None:
    try:
        return pwd.getpwuid(os.getuid()).pw_dir
    except KeyError:
        return None
