"""What the programs on PATH need in order to run, wherever they are installed.

A folder on PATH opens the parts of its prefix that programs load from, and not the prefix itself: ~/.cargo holds a
token beside its bin, and a project's bin has the project around it.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

_PARTS = ("bin", "sbin", "lib", "lib64", "libexec", "include", "share", "ssl", "tools")
_PARTS_OF_DOT_LOCAL = ("bin", "lib")
_MARKS = ("pyvenv.cfg", "conda-meta", "go.env", "jmods", "shims", "Cellar")
"""A prefix with one of these is a toolchain and nothing else."""
_COMPANIONS = {
    "rustup": ("$RUSTUP_HOME", "~/.rustup", "~/.cargo/config.toml", "~/.cargo/env"),
    "pyenv": ("~/.python-version",),
    "asdf": ("~/.tool-versions",),
    "mise": ("~/.tool-versions", "~/.config/mise/config.toml"),
    "uv": ("$UV_PYTHON_INSTALL_DIR", "~/.local/share/uv/python"),
    "volta": ("~/.volta/tools",),
}
_MAX_FIRST_LINE = 256


def needed_by(
    programs: Iterable[Path], environ: Mapping[str, str], home: Path, is_writable: Callable[[Path], bool]
) -> Iterator[Path]:
    """Paths to open for reading, as they are named. Some do not exist.

    Where `is_writable`, an earlier run may have planted a link, so only one to a Python is followed from there.
    """
    named = [Path(each) for each in dict.fromkeys(environ.get("PATH", "").split(os.pathsep)) if each.startswith("/")]
    folders = [folder for folder in named if not home.is_relative_to(os.path.realpath(folder))]
    waiting = list(programs)
    for folder in folders:
        if is_writable(folder):
            waiting += [folder / "python"]
        else:
            yield from (folder, *_around(Path(os.path.realpath(folder)), home))
            waiting += _programs_in(folder)
    seen = set()
    while waiting:
        if (program := waiting.pop()) in seen or not (os.path.isfile(program) and os.access(program, os.X_OK)):  # noqa: PTH113
            continue
        seen.add(program)
        if is_writable(program):
            if _is_python(real := Path(os.path.realpath(program))):
                yield from (program, *_around(real.parent, home))
            continue
        for name in _COMPANIONS.get(program.name, ()):
            yield Path(environ.get(name[1:], "/nonexistent")) if name.startswith("$") else home / name[2:]
        real = Path(os.path.realpath(program))
        yield program
        for folder in {program.parent, real.parent}.difference(folders):
            yield from _around(folder, home)
        waiting += _interpreter_of(real)


def _programs_in(folder: Path) -> list[Path]:
    """In the system's folders, only a link can lead somewhere else."""
    is_system = Path(os.path.realpath(folder)).is_relative_to("/usr") and not folder.is_relative_to("/usr/local")
    try:
        with os.scandir(folder) as entries:
            return [Path(entry) for entry in entries if not is_system or _leads_away(entry)]
    except OSError:
        return []


def _leads_away(entry: os.DirEntry[str]) -> bool:
    if entry.name in _COMPANIONS or not entry.is_symlink():
        return entry.name in _COMPANIONS
    target = os.readlink(entry)  # noqa: PTH115 (there are thousands)
    return target.startswith("/") and not target.startswith(("/usr/", "/bin/", "/lib/", "/etc/"))


def _around(folder: Path, home: Path) -> list[Path]:
    """What goes with a program in this folder."""
    if "node_modules" in folder.parts:
        return [Path(*folder.parts[: folder.parts.index("node_modules") + 1])]
    prefix = folder.parent
    if folder.name not in ("bin", "sbin", "shims", "condabin") or home.is_relative_to(prefix):
        return []
    if any(os.path.lexists(prefix / mark) for mark in _MARKS):
        return [prefix]
    return [prefix / part for part in (_PARTS_OF_DOT_LOCAL if prefix.name == ".local" else _PARTS)]


def _is_python(program: Path) -> bool:
    return program.name.startswith(("python", "pypy")) and any(program.parent.parent.glob("lib*/*/os.py"))


def _interpreter_of(program: Path) -> list[Path]:
    with contextlib.suppress(OSError):
        with program.open("rb") as file:
            line = file.readline(_MAX_FIRST_LINE)
        if line.startswith(b"#!") and b"\0" not in line:
            return [Path(os.fsdecode(word)) for word in line[2:].split()[:1] if word.startswith(b"/")]
    return []
