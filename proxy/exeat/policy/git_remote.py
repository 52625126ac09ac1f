"""Where a project pushes, and how the proxy can get the login for that. Nothing here keeps or shows a remote's URL."""

import os
import re
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlsplit

from exeat.policy.destination import Destination

_SCP_LIKE = re.compile(r"(?:(?P<user>[^@/]+)@)?(?P<host>[^:/@]+):(?P<path>.+)")
_PATH = re.compile(r"(?:/(?!\.+(?:/|$))(?:[A-Za-z0-9._~+-]|%20)+)+")
_USER = re.compile(r"[A-Za-z0-9._@+-]{1,30}")
_SECONDS = 10
_NO_PROMPTS = {"GIT_TERMINAL_PROMPT": "0", "GIT_ASKPASS": "", "SSH_ASKPASS": "", "GCM_INTERACTIVE": "never"}


@dataclass(frozen=True, slots=True)
class Login:
    command: str
    """It prints the password."""
    username: str


@dataclass(frozen=True, slots=True)
class Remote:
    destination: Destination
    path: str
    scheme: str
    """`https`, `http` or `ssh`. An ssh remote's destination is the same host over HTTPS."""
    is_usual_ssh: bool = False
    """It is written as git@HOST, which `run --isolate` turns into HTTPS."""
    has_login: bool = False
    """The URL itself holds one."""
    default_branch: str | None = None
    login: Login | None = None


def remote_of(folder: Path) -> Remote | None:
    """`origin`, or else the first. None if there is none that HTTP could reach."""
    git = ("git", "-C", str(folder))
    if not (names := _ask(*git, "remote").split()):
        return None
    name = "origin" if "origin" in names else names[0]
    if not (remote := parse_remote(_ask(*git, "remote", "get-url", "--push", "--", name))):
        return None
    prefix = f"refs/remotes/{name}/"
    branch = _ask(*git, "symbolic-ref", "--quiet", f"{prefix}HEAD").removeprefix(prefix)
    login = None if remote.has_login or remote.scheme == "http" else _login(remote)
    return replace(remote, default_branch=branch if branch and branch.isprintable() else None, login=login)


def parse_remote(url: str) -> Remote | None:
    try:
        if "://" not in url and (short := _SCP_LIKE.fullmatch(url)):
            return _over_ssh(short["user"], short["host"], None, "/" + short["path"].lstrip("/"))
        parts = urlsplit(url)
        if parts.scheme in ("ssh", "git+ssh"):
            return _over_ssh(parts.username, parts.hostname or "", parts.port, parts.path)
        destination = Destination.parse(parts.hostname or "", parts.port or {"https": 443, "http": 80}[parts.scheme])
        # A name alone may be a token, but is far more often an account's.
        has_login = bool(parts.password or parts.query or len(parts.username or "") > 30)
        return Remote(destination, _plain(parts.path), parts.scheme, has_login=has_login)
    except (ValueError, KeyError):
        return None


def _over_ssh(user: str | None, host: str, port: int | None, path: str) -> Remote:
    is_usual = user == "git" and port in (None, 22)
    if "." not in host and (named := re.search(r"^hostname (\S+)$", _ask("ssh", "-G", "--", host), re.MULTILINE)):
        host, is_usual = named[1], is_usual and named[1] == host
    return Remote(Destination.parse(host, 443), _plain(path), "ssh", is_usual)


def _plain(path: str) -> str:
    """A password with a slash in it spills into the path, and a star there would be a glob."""
    if not _PATH.fullmatch(path := path.rstrip("/")):
        raise ValueError("not a repository's path")
    return path


def _login(remote: Remote) -> Login | None:
    """Only a way that works now is offered. Git looks for it outside the project, whose settings it must not obey."""
    host = str(remote.destination).removesuffix(":443")
    if remote.destination.is_address or "." not in host:
        return None
    answer = _ask("git", "-C", "/", "credential", "fill", given=f"url=https://{host}\n")
    found = dict(line.partition("=")[::2] for line in answer.splitlines())
    if found.get("password") not in (None, "", "x-oauth-basic"):
        command = f"sh -c 'echo url=https://{host} | git credential fill | sed -n s/^password=//p'"
        return Login(command, name if _USER.fullmatch(name := found.get("username", "")) else "git")
    if host == "github.com" and _ask("gh", "auth", "token", "--hostname", host):
        return Login(f"gh auth token --hostname {host}", "x-access-token")
    return None


def _ask(*command: str, given: str = "") -> str:
    """Nothing if it fails. Its errors are dropped, since they may quote a URL."""
    try:
        done = subprocess.run(
            command,
            input=given.encode(),
            env=os.environ | _NO_PROMPTS,
            capture_output=True,
            timeout=_SECONDS,
            check=True,
            start_new_session=True,
        )
    except (OSError, subprocess.SubprocessError):
        return ""
    return done.stdout.decode(errors="replace").strip()
