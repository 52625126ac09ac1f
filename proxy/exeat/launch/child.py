"""Runs the agent as a child that behaves as if it had been started directly.

The child stays in our process group, so job control, pipelines and the terminal work unchanged.
"""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from exeat.errors import SetupError
from exeat.secrecy import bare_environment

_FORWARDED = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
_NOT_FOUND, _NOT_RUNNABLE, _SIGNALLED = 127, 126, 128
_SETTLE_SECONDS = 0.001
"""Any timer lets the loop hand over the signals that have already arrived."""


async def run_child(
    argv: Sequence[str], env: Mapping[str, str], *, stdin: int | None = None, stdout: int | None = None
) -> int:
    """Run `argv` with exactly `env`, and return its status as a shell reports it.

    Call it on the main thread. It owns the loop's handlers for the forwarded signals until it returns. Cancelling it
    kills the child. `stdin` and `stdout` are descriptors to give it in place of ours, and are closed here.
    """
    if not argv:
        raise SetupError("name the program to run, after --")
    # A signal that we ignore, as under nohup, is caught only once the child has inherited that.
    ignored = [number for number in _FORWARDED if signal.getsignal(number) == signal.SIG_IGN]
    inbox = _Inbox()
    with inbox.catching(set(_FORWARDED).difference(ignored)), contextlib.closing(_Sentinel()) as sentinel:
        try:
            # Descriptors that we inherited, as from <(...), are the child's too. Our own all close on exec.
            child = await asyncio.create_subprocess_exec(*argv, env=env, stdin=stdin, stdout=stdout, close_fds=False)
        except OSError as error:
            return _cannot_run(argv[0], error)
        finally:
            for descriptor in {stdin, stdout}:
                if descriptor is not None:
                    os.close(descriptor)
        sentinel.watch(child.pid)
        forwarding = asyncio.create_task(_forward(inbox, sentinel, child.pid))
        try:
            with inbox.catching(ignored):
                status = await child.wait()
        finally:
            forwarding.cancel()
            if child.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    child.kill()
                await child.wait()
    return status if status >= 0 else _SIGNALLED - status


class _Inbox:
    """Repeats of a signal that is still waiting merge, as they do in the sentinel."""

    def __init__(self) -> None:
        self._waiting: dict[int, None] = {}
        self._arrived = asyncio.Event()

    @contextlib.contextmanager
    def catching(self, numbers: Iterable[int]) -> Iterator[None]:
        loop = asyncio.get_running_loop()
        before = {number: signal.getsignal(number) for number in numbers}
        for number in before:
            loop.add_signal_handler(number, self._put, number)
        try:
            yield
        finally:
            for number, handler in before.items():
                loop.remove_signal_handler(number)
                signal.signal(number, handler or signal.SIG_DFL)

    async def take(self) -> int:
        while not self._waiting:
            self._arrived.clear()
            await self._arrived.wait()
        del self._waiting[number := next(iter(self._waiting))]
        return number

    async def drop_repeat(self, number: int) -> bool:
        await asyncio.sleep(_SETTLE_SECONDS)
        repeated = number in self._waiting
        self._waiting.pop(number, None)
        return repeated

    def _put(self, number: int) -> None:
        self._waiting[number] = None
        self._arrived.set()


class _Sentinel:
    """Our end of sentinel.py."""

    def __init__(self) -> None:
        command = [sys.executable, "-I", "-S", str(Path(__file__).with_name("sentinel.py"))]
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {*_FORWARDED, signal.SIGTSTP})
        try:
            pipe = subprocess.PIPE
            self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0, env=bare_environment())
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def watch(self, pid: int) -> None:
        self._send(pid)

    def also_received(self, number: int) -> bool:
        assert self._process.stdout
        self._send(number)
        return self._process.stdout.read(1) == b"y"

    def close(self) -> None:
        with self._process:
            self._process.kill()

    def _send(self, number: int) -> None:
        assert self._process.stdin
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(b"%d\n" % number)


async def _forward(inbox: _Inbox, sentinel: _Sentinel, pid: int) -> None:
    while True:
        number = await inbox.take()
        to_group = sentinel.also_received(number)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if not to_group or os.getpgid(pid) != os.getpgrp():
                os.kill(pid, number)
                continue
            # A quick second Ctrl-C may have merged with the first in the sentinel, and would look like ours alone.
            while await inbox.drop_repeat(number):
                sentinel.also_received(number)


def _cannot_run(program: str, error: OSError) -> int:
    missing = isinstance(error, FileNotFoundError)
    cause = error.strerror
    if missing:
        cause = "its interpreter is missing" if "/" in program and Path(program).exists() else "not found"
    print(f"exeat: cannot run {program!r}: {cause}", file=sys.stderr)
    return _NOT_FOUND if missing else _NOT_RUNNABLE
