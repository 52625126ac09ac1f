"""What `exeat init` finds in a folder. The folder may be a stranger's, so its files only choose among safe things."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from exeat.policy.git_remote import Remote, remote_of

CODEX_UNSANDBOXED = "danger-full-access"
"""Codex's own sandbox needs namespaces, which `--isolate` forbids."""
AGENT_PRESETS = {
    "claude": "claude-code",
    "codex": "codex",
    "gemini": "gemini-cli",
    "opencode": "opencode",
    "aider": "aider",
}
"""By the name of the program."""

_MANIFESTS = {
    "pip": ("pyproject.toml", "requirements*.txt", "setup.py", "Pipfile"),
    "npm": ("package.json",),
    "cargo": ("Cargo.toml",),
    "go": ("go.mod",),
    "bundler": ("Gemfile",),
    "composer": ("composer.json",),
    "maven": ("pom.xml",),
    "gradle": ("build.gradle*",),
}
_SETTINGS = {"pip": ("~/.config/pip/pip.conf", "~/.pip/pip.conf", "~/.config/uv/uv.toml"), "npm": ("~/.npmrc",)}
_HOLDS_LOGIN = re.compile(r"://[^/\s]*@|auth|token|password|key", re.IGNORECASE)

_DATABASE_PORTS = (1433, 3306, 5432, 6379, 27017)
_NEIGHBOURS = 5
_SERVICE_FILES = ("compose*.y*ml", "docker-compose*.y*ml", ".env", ".env.example", ".env.local", ".env.development")
_SERVICE_PORT = re.compile(r"(?<![0-9])([0-9]{4,5})\}?:[0-9]{4,5}\b|(?:localhost|127\.0\.0\.1):([0-9]{4,5})\b")
_DEV_SERVERS = {"vite": 5173, "next": 3000, "nuxt": 3000, "react-scripts": 3000, "astro": 4321, "@angular/cli": 4200}
_READ_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Project:
    programs: tuple[str, ...] = ()
    """The coding agents that are installed."""
    remote: Remote | None = None
    managers: tuple[str, ...] = ()
    databases: tuple[int, ...] = ()
    dev_servers: tuple[int, ...] = ()


def look_at(folder: Path) -> Project:
    packages = _text(folder / "package.json")
    servers = {port for name, port in _DEV_SERVERS.items() if f'"{name}"' in packages}
    return Project(
        programs=tuple(filter(shutil.which, AGENT_PRESETS)),
        remote=remote_of(folder),
        managers=tuple(name for name, files in _MANIFESTS.items() if any(_matching(folder, files))),
        databases=tuple(sorted(set(_database_ports(folder)))),
        dev_servers=tuple(sorted(servers | ({8000} if (folder / "manage.py").is_file() else set()))),
    )


def agent_for(folder: Path) -> str:
    """Two projects may share a folder's name, but not its path. The same folder keeps its spend under `--force`."""
    return f"{name_for(folder)}-{hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:6]}"


def name_for(folder: Path) -> str:
    return "-".join(re.findall(r"[A-Za-z0-9_]+", folder.resolve().name))[:40] or "project"


def manager_settings(managers: Iterable[str]) -> tuple[list[str], list[str]]:
    """The user's files that say which index to use: those that are safe to read, and those that hold a login."""
    texts = {name: _text(Path(os.path.expanduser(name))) for each in managers for name in _SETTINGS.get(each, ())}  # noqa: PTH111
    closed = [name for name, text in texts.items() if _HOLDS_LOGIN.search(text)]
    return [name for name, text in texts.items() if text and name not in closed], closed


def _database_ports(folder: Path) -> Iterator[int]:
    """Only a database's usual port, or one just above it, so that a file cannot ask for a debugger's or Docker's."""
    for path in _matching(folder, _SERVICE_FILES):
        for found in _SERVICE_PORT.finditer(re.sub(r"(?m)^[ \t]*#.*", "", _text(path))):
            port = int(found[1] or found[2])
            if any(0 <= port - usual < _NEIGHBOURS for usual in _DATABASE_PORTS):
                yield port


def _matching(folder: Path, patterns: Iterable[str]) -> Iterator[Path]:
    return (path for pattern in patterns for path in folder.glob(pattern))


def _text(path: Path) -> str:
    try:
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            return file.read(_READ_BYTES).decode(errors="replace")
    except OSError:
        return ""
