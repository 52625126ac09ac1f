"""Runs work in a child process, so that it never competes with calls for the proxy's interpreter."""

import asyncio
import contextlib
import os
import pickle
import sys
from collections.abc import Callable
from typing import Any

from exeat.console.options import ConsoleOptions
from exeat.console.problems import Json, Problem
from exeat.console.site import Site
from exeat.secrecy import bare_environment
from exeat.store.opening import Handover

type Work = Callable[[Site, Any], Json]

_IDLE_SECONDS = 120
_QUEUE_SECONDS = 20


class Child:
    """Does one job at a time. It starts with the first, and ends when none has come for a while."""

    def __init__(self, handover: Handover, options: ConsoleOptions, niceness: int = 0) -> None:
        self._setup = (handover, options)
        self._niceness = niceness
        self._turn = asyncio.Lock()
        self._process: asyncio.subprocess.Process | None = None
        self._idle: asyncio.TimerHandle | None = None
        self._closed = False

    async def run(self, work: Work, given: object, seconds: float | None) -> tuple[int, bytes]:
        """The status and the JSON of the answer, which this process never has to parse."""
        try:
            await asyncio.wait_for(self._turn.acquire(), _QUEUE_SECONDS)
        except TimeoutError:
            raise Problem(503, "the console is busy with a replay, a verification or a search; try again") from None
        try:
            async with asyncio.timeout(seconds):
                return await self._exchange(pickle.dumps((*self._setup, work, given)))
        except BaseException as error:
            self._kill()
            if isinstance(error, TimeoutError):
                raise Problem(503, f"that took over {seconds} seconds and was stopped; ask for less") from None
            if isinstance(error, OSError | EOFError):
                raise Problem(503, "the console's child process ended early; it may be out of memory") from None
            raise
        finally:
            self._turn.release()

    async def _exchange(self, job: bytes) -> tuple[int, bytes]:
        if self._idle:
            self._idle.cancel()
        if self._closed:
            raise Problem(503, "the console is stopping")
        if self._process is None or self._process.returncode is not None:
            # With -P, nothing is imported from the working directory, where an agent may write.
            command = (
                sys.executable,
                "-I" if sys.flags.isolated else "-P",
                "-m",
                "exeat.console.child_main",
                str(self._niceness),
            )
            # An agent of the same user could read the variables that it starts with, so the rest follow by pipe.
            python = {name: value for name, value in os.environ.items() if name.startswith("PYTHON") or name == "HOME"}
            job = pickle.dumps(dict(os.environ)) + job
            pipe = asyncio.subprocess.PIPE
            self._process = await asyncio.create_subprocess_exec(
                *command,
                stdin=pipe,
                stdout=pipe,
                stderr=asyncio.subprocess.DEVNULL,
                env=bare_environment() | python,
            )
        jobs, answers = self._process.stdin, self._process.stdout
        assert jobs
        assert answers
        jobs.write(job)
        await jobs.drain()
        head = await answers.readexactly(6)
        body = await answers.readexactly(int.from_bytes(head[2:]))
        self._idle = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._kill)
        return int.from_bytes(head[:2]), body

    def _kill(self) -> None:
        if process := self._process:
            self._process = None
            with contextlib.suppress(ProcessLookupError):
                process.kill()

    async def close(self) -> None:
        self._closed, process = True, self._process
        self._kill()
        if process:
            await process.wait()
