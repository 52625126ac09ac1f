"""One run under `--isolate`: what the policy asks of it, what to tell the developer, and the run itself."""

import asyncio
import contextlib
import os
import re
import shutil
import socket
import sys
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from pathlib import Path

from exeat.errors import SetupError
from exeat.launch.isolate import explanations
from exeat.launch.isolate.files import Files, Guarded, scratch_folder
from exeat.launch.isolate.git.command import Git
from exeat.launch.isolate.inside.network import listeners_at
from exeat.launch.isolate.launcher import check_landlock, installation, run_isolated
from exeat.policy import Policy
from exeat.policy.project import CODEX_UNSANDBOXED
from exeat.state import StateDir
from exeat.wording import printable

_FILES_ARE_OPEN = "your files are open to the program, ~/.ssh included; rules.filesystem closes them"
_NO_SANDBOX = f"{CODEX_UNSANDBOXED}|--dangerously-bypass|--yolo"
_CODEX_NOTE = (
    "Codex's own sandbox cannot start inside this one, so its commands fail unless that is off; "
    f"give it --sandbox {CODEX_UNSANDBOXED}, and rules.filesystem still holds"
)
_MAX_MET = 10


class Sandbox(contextlib.ExitStack):
    """It is also the engine's `Isolation`."""

    signs = tuple(sign.encode() for sign in explanations.SIGNS)

    def __init__(self, policy: Policy, state: StateDir, guarded: Guarded, argv: Sequence[str]) -> None:
        super().__init__()
        self._policy, self._state, self._argv = policy, state, argv
        self._guarded = Guarded([state.path, *guarded.hidden], guarded.read_only)
        self._files: Files | None = None
        self._published: list[socket.socket] = []
        self._variables: Mapping[str, str] = {}
        self._met: dict[str, None] = {}
        self._last_words: list[str] = []

    def prepare(self, admin: socket.socket | None, *, reloads: bool) -> list[str]:
        """Returns what to say before the program starts. Raises SetupError if it must not."""
        rules, notes = self._policy.rules, []
        if rules.ports and admin and (port := admin.getsockname()[1]) in (*rules.ports.host, *rules.ports.publish):
            raise SetupError(f"rules.ports lists {port}, the admin port, which can never be listed; change one of them")
        for port in rules.ports.publish if rules.ports else ():
            if port in self._policy.network.local_servers:
                raise SetupError(f"rules.ports.publish lists {port}, where the policy also has a server on the host")
            try:
                self._published += map(self.enter_context, listeners_at(port))
            except OSError as error:
                notes.append(f"port {port} is not published in this run: {os.strerror(error.errno or 0)} on the host")
        if rules.filesystem is None:
            return [*notes, _FILES_ARE_OPEN, *_own_environment_in_the_way(), *self._policy_in_the_way()]
        check_landlock()
        if Path(self._argv[0]).name == "codex" and not re.search(_NO_SANDBOX, " ".join(self._argv)):
            notes.append(_CODEX_NOTE)
        try:
            scratch = self.enter_context(scratch_folder(self._state))
            self._files = files = Files(rules, self._state, self._guarded, self._argv[0], os.environ, scratch)
            if reloads and not {*self._policy.files} <= {*files.read_only}:
                raise SetupError(
                    "with --reload, a policy under rules.filesystem.writable would let the program change its own rules"
                )
            self.callback(lambda: self._last_words.extend(files.finish()))
            self._variables = files.prepare_git(os.environ)
        except OSError as error:
            raise SetupError(f"cannot apply rules.filesystem: {error.filename}: {error.strerror}") from error
        return [printable(note) for note in (*notes, files.outline(), *files.notes(), *self._policy_in_the_way())]

    async def run(
        self, environment: Callable[[str], Mapping[str, str]], serve: Callable[[socket.socket], Awaitable[None]]
    ) -> int:
        files, network = self._files, self._policy.network
        local = {port: f"localhost:{port}" for port in network.host_ports}
        beside = asyncio.create_task(files.serve() if files else asyncio.sleep(0))
        try:
            return await run_isolated(
                self._argv,
                environment=lambda url: {**environment(url), **self._variables},
                serve=serve,
                local_servers={port: str(server) for port, server in network.local_servers.items()} | local,
                published=self._published,
                hidden=self._guarded.hidden,
                read_only=[*(files or self._guarded).read_only, *installation()],
                visible=[self._state.certs],
                enclosure=files.enclosure() if files else None,
            )
        finally:
            beside.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await beside

    def could_be_planted(self, path: Path) -> bool:
        return self._files is not None and self._files.could_be_planted(path)

    def explain(self, output: str) -> Sequence[str]:
        return self._files.explainer.of_output(output) if self._files else ()

    def note(self, explanation: str) -> None:
        if len(self._met) < _MAX_MET:
            self._met[explanation] = None

    def last_words(self) -> list[str]:
        """Once it is closed."""
        return [printable(line) for line in (*self._met, *self._last_words)]

    def _policy_in_the_way(self) -> Iterator[str]:
        """Git replaces a file to check out another version of it, which a mount forbids."""
        work = Path.cwd()
        git = Git(os.environ, self._files.could_be_planted if self._files else lambda path: path.is_relative_to(work))
        protected = (self._files or self._guarded).read_only
        names = [
            path.relative_to(work) for path in self._policy.files if path.is_relative_to(work) and path in protected
        ]
        if not names or not (
            refs := git.run("for-each-ref", "--count=200", "--format=%(objectname)", "refs/heads", cwd=work)
        ):
            return
        for name in names:
            asked = b"".join(b"%s:./%s\n" % (ref, bytes(name)) for ref in refs.split())
            found = (git.run("cat-file", "--batch-check=%(objectname)", given=asked, cwd=work) or b"").splitlines()
            if len({b"" if line.endswith(b" missing") else line for line in found}) > 1:
                yield (
                    f"{name} differs between branches, and the program cannot change it, so `git checkout` will leave "
                    f'it as it is with "Device or resource busy"; to allow that, add it to rules.filesystem.writable'
                )


def _own_environment_in_the_way() -> Iterator[str]:
    venv, pip = Path(sys.prefix), shutil.which("pip") or shutil.which("python")
    if sys.prefix != sys.base_prefix and (venv.is_relative_to(Path.cwd()) or (pip and Path(pip).is_relative_to(venv))):
        yield (
            f'Exeat runs from {venv}, so installing there fails with "Read-only file system"; '
            "install Exeat apart, as with pipx"
        )
