"""A program that prints a key. It runs with the proxy's rights, and nothing that it prints is ever shown."""

import asyncio
import contextlib
import os
import shutil
import signal
import subprocess
from collections.abc import Callable
from pathlib import Path

from exeat.errors import SetupError
from exeat.policy.schema.credentials import command_of

MAX_KEY_BYTES = 64 * 1024
_EAGER_RENEWALS = 3
_RENEWAL_PAUSE_SECONDS = 10


class KeyCommand:
    """Times are in seconds. All but its construction happens on one event loop."""

    def __init__(self, source: str, could_be_planted: Callable[[Path], bool] | None = None) -> None:
        """The program is looked up once. What it runs is not, so its PATH lacks what an isolated agent can write."""
        name, *self.arguments = command_of(source)
        folders = _search_path()
        safe = [folder for folder in folders if not (could_be_planted and could_be_planted(Path(folder, "any")))]
        self._search_path = os.pathsep.join(safe)
        if not (program := shutil.which(name, path=os.pathsep.join([*safe, *folders]))):
            raise SetupError(f"{name} is not a program that can be run" if "/" in name else f"{name} is not on PATH")
        self.program = program
        self.key = self.previous = ""
        self._made_at: float | None = None
        self._running: asyncio.Task[None] | None = None
        self._rejections = 0

    async def refresh(self, now: float, ttl: float, timeout: float) -> None:
        """Calls that come while it runs share that run, and one that gives up does not end it."""
        if self._made_at is not None and 0 <= now - self._made_at < ttl:
            return
        if self._running is None:
            self._running = asyncio.create_task(self._renew(now, timeout))
            self._running.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.shield(self._running)

    def accepted(self) -> None:
        self._rejections = 0

    def rejected(self, key: str, now: float) -> None:
        """A server that takes no key at all must not have the program run for every call."""
        if key != self.key or self._made_at is None:
            return
        self._rejections += 1
        if self._rejections <= _EAGER_RENEWALS or now - self._made_at >= _RENEWAL_PAUSE_SECONDS:
            self._made_at = None

    async def _renew(self, now: float, timeout: float) -> None:
        name = Path(self.program).name
        try:
            async with asyncio.timeout(timeout):
                status, output = await self._run()
        except TimeoutError:
            raise SetupError(
                f"{name} did not finish in {timeout:g} s; raise timeout_seconds if it needs more"
            ) from None
        except OSError as error:
            raise SetupError(f"{name} cannot be run: {error.strerror}") from None
        finally:
            self._running = None
        if len(output) > MAX_KEY_BYTES:
            raise SetupError(f"{name} printed more than a key")
        if status:
            raise SetupError(f"{name} failed with status {status}; run the command by hand to see why")
        key = output.decode("utf-8-sig", "replace").strip()
        if not (key and key.isascii() and key.isprintable()):
            raise SetupError(f"{name} should print the key alone, as one line of printable ASCII")
        if key != self.key:
            self.previous, self.key = self.key, key
        self._made_at = now

    async def _run(self) -> tuple[int, bytes]:
        """Its exit ends the wait, and not the pipe's closing: a daemon that it starts may keep that open."""
        loop, output = asyncio.get_running_loop(), bytearray()
        reading, writing = os.pipe()
        os.set_blocking(reading, False)
        environment = {name: value for name, value in os.environ.items() if not name.startswith("EXEAT_")}
        with os.fdopen(reading, "rb", buffering=0) as pipe:
            with os.fdopen(writing, "wb") as theirs:
                child = await asyncio.create_subprocess_exec(
                    self.program,
                    *self.arguments,
                    stdin=subprocess.DEVNULL,
                    stdout=theirs,
                    stderr=subprocess.DEVNULL,
                    # Many programs load code or settings from the folder that they start in, and the agent writes ours.
                    cwd="/",
                    env=environment | {"PATH": self._search_path},
                    start_new_session=True,
                )

            def kill() -> None:
                if child.returncode is None:
                    with contextlib.suppress(ProcessLookupError, PermissionError):
                        os.killpg(child.pid, signal.SIGKILL)

            def collect() -> None:
                data = None
                while len(output) <= MAX_KEY_BYTES and (data := pipe.read(MAX_KEY_BYTES)):
                    output.extend(data)
                if data is not None:
                    loop.remove_reader(reading)
                if len(output) > MAX_KEY_BYTES:
                    kill()

            loop.add_reader(reading, collect)
            try:
                status = await child.wait()
                collect()
            finally:
                loop.remove_reader(reading)
                kill()
                await child.wait()
        return status, bytes(output)


def _search_path() -> list[str]:
    """Folders in the project, such as a virtual environment's, come last, so they cannot shadow a real program."""
    here = Path.cwd()
    folders = [Path(folder) for folder in os.get_exec_path() if Path(folder).is_absolute()]
    folders.sort(key=lambda folder: folder.is_relative_to(here) or folder.resolve().is_relative_to(here))
    return list(map(str, folders))
