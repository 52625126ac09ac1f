"""`run --stop-on-halt`: ends the program, and every process that it started, once its agent is halted.

On Linux the proxy adopts the program's orphans, so a new session or a double fork hides no process. Elsewhere it knows
those that it has seen below the program at one of its surveys.
"""

import asyncio
import contextlib
import ctypes
import os
import signal
import sys
import termios
import time
from collections.abc import Callable, Coroutine
from typing import Any

import psutil

from exeat.engine.services import Engine
from exeat.errors import AuditError
from exeat.store.controls import Halt
from exeat.wording import printable

HALTED = 125
"""The exit status, which stands beside a shell's 126 and 127."""

_PR_SET_CHILD_SUBREAPER = 36
_GLANCE_SECONDS = 0.05
_SURVEY_SECONDS = 1
_KILL_SECONDS = 10


async def until_halted(engine: Engine, run: Coroutine[Any, Any, int]) -> int:
    """The status of the program that `run` starts, or `HALTED`. An agent that is halted already is not started."""
    if halt := await _fresh_halt(engine):
        run.close()
        return _report("did not start the program", halt)
    restore_terminal = _terminal_restorer()
    with contextlib.closing(_Descendants()) as descendants:
        running = asyncio.create_task(run)
        try:
            while not (_halt_of(engine) or (await asyncio.wait([running], timeout=_GLANCE_SECONDS))[0]):
                descendants.survey()
            # The program may have left on the very refusal that halted it, and its children behind.
            if (halt := _halt_of(engine) or await _fresh_halt(engine)) is None:
                return running.result()
            descendants.kill()  # In case the program is still being started, this is done again below.
        finally:
            running.cancel()
            await asyncio.wait([running])
        survivors = descendants.kill()
    restore_terminal()
    left = f" (but could not end process {', '.join(map(str, survivors))})" if survivors else ""
    return _report(f"stopped the program{left}", halt)


def _halt_of(engine: Engine) -> Halt | None:
    return next((halt for halt in engine.halts for agent in engine.roster.policies if halt.covers(agent)), None)


async def _fresh_halt(engine: Engine) -> Halt | None:
    with contextlib.suppress(AuditError):  # Without the store no call passes either.
        await engine.read_halts()
    return _halt_of(engine)


def _report(what: str, halt: Halt) -> int:
    why = f"{halt.agent or 'every agent'} is halted by {halt.actor}" + (f": {halt.reason}" if halt.reason else "")
    print(printable(f"exeat: {what}, since {why}. `exeat resume` lifts the halt."), file=sys.stderr, flush=True)
    return HALTED


class _Descendants:
    """The processes that start below this one from now on. An earlier one, as from `> >(tee log)`, is spared."""

    def __init__(self) -> None:
        self._self = psutil.Process()
        self._earlier = set(self._self.children())
        self._seen: set[psutil.Process] = set()
        self._dead: set[psutil.Process] = set()
        self._next_survey = 0.0
        _adopt_orphans(True)

    def survey(self) -> None:
        """Also reaps orphans. Whatever the proxy started itself is waited for before a second survey finds it dead."""
        if time.monotonic() < self._next_survey:
            return
        self._next_survey = time.monotonic() + _SURVEY_SECONDS
        found = self._find()
        dead = {process for process in found if not _is_alive(process)}
        for process in dead & self._dead:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(process.pid, os.WNOHANG)
        self._seen, self._dead = found - dead, dead

    def kill(self) -> list[int]:
        """Returns the ids of those that would not end. All are stopped first, so that none answers another's death."""
        deadline, foreign = time.monotonic() + _KILL_SECONDS, set[psutil.Process]()
        while (living := set(filter(_is_alive, self._find())) - foreign) and time.monotonic() < deadline:
            for number in (signal.SIGSTOP, signal.SIGKILL):
                for process in living:
                    try:
                        process.send_signal(number)
                    except psutil.AccessDenied:
                        foreign.add(process)
                    except psutil.NoSuchProcess:
                        pass
            time.sleep(0.01)
        return sorted(process.pid for process in living | foreign)

    def close(self) -> None:
        _adopt_orphans(False)

    def _find(self) -> set[psutil.Process]:
        found = _families({self._self}) - {self._self}
        return (found | _families(set(filter(_is_alive, self._seen - found)))) - _families(self._earlier)


def _families(processes: set[psutil.Process]) -> set[psutil.Process]:
    found = set(processes)
    for process in processes:
        with contextlib.suppress(psutil.Error):
            found.update(process.children(recursive=True))
    return found


def _is_alive(process: psutil.Process) -> bool:
    """One whose first thread has left looks dead while its other threads run on."""
    try:
        return bool(process.is_running() and (process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1))
    except psutil.Error:
        return False


def _adopt_orphans(wanted: bool) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (wanted, 0, 0, 0)))


def _terminal_restorer() -> Callable[[], None]:
    """A program that is killed cannot take the terminal out of raw mode."""
    is_ours = False
    with contextlib.suppress(OSError):
        is_ours = os.tcgetpgrp(0) == os.getpgrp()
    modes = termios.tcgetattr(0) if is_ours else None

    def restore() -> None:
        if modes is None:
            return
        with contextlib.suppress(OSError, termios.error):
            if os.tcgetpgrp(0) == os.getpgrp():
                termios.tcsetattr(0, termios.TCSAFLUSH, modes)

    return restore
