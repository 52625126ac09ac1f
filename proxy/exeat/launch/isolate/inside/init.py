"""Process 1: starts the program, reaps orphans, and ends with it. The kernel then kills whatever is left."""

import asyncio
import contextlib
import json
import os
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

from . import kernel, landlock, privileges, system_files
from .network import Sockets
from .plan import Enclosure, step
from .relay import DirectRelay

TO_GROUP = 0x80
"""The keeper sends each signal as one byte, with this bit if the process group got it too."""

_PR_SET_PDEATHSIG = 1
_NOT_FOUND, _NOT_RUNNABLE, _SIGNALLED = 127, 126, 128
_NO_DESCRIPTOR_IS_HIGHER = 2**31 - 1


def main(
    channel: socket.socket, keeper: int, sockets: Sockets, enclosure: Enclosure | None, argv: list[str], mask: set[int]
) -> NoReturn:
    close_all_but(keeper, channel.fileno(), *(each.fileno() for each in sockets.all()))
    with step("mount /proc", "a container that masks parts of its own /proc forbids this"):
        system_files.mount_proc()
    with step("give up privileges"):
        privileges.confine()
        kernel.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if enclosure:
        with step("apply Landlock", landlock.ADVICE):
            landlock.restrict(enclosure)
    with channel, sockets.proxy, channel.makefile("rb") as replies:
        address = sockets.proxy.getsockname()
        socket.send_fds(channel, [b"ready"], [sockets.proxy.fileno()])
        if not (reply := replies.readline()):
            os._exit(0)
    environment = json.loads(reply)
    relay = DirectRelay(address, environment.get("HTTPS_PROXY", ""))
    os.set_blocking(keeper, False)
    early = _read_signals(keeper)
    program = _start(argv, environment, mask)
    for number in early:
        os.kill(program.pid, number & ~TO_GROUP)
    # The relay needs two descriptors for each one of the program's.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    loop = asyncio.new_event_loop()
    loop.add_reader(keeper, _pass_signals, keeper, program.pid)
    loop.add_signal_handler(signal.SIGCHLD, _reap, program.pid)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGCHLD})
    server = loop.run_until_complete(relay.start(sockets))
    loop.run_until_complete(server.serve_forever())
    raise AssertionError("the relay stopped")


def close_all_but(*kept: int) -> None:
    """The standard streams stay too."""
    low = 3
    for descriptor in sorted([*kept, _NO_DESCRIPTOR_IS_HIGHER]):
        if descriptor >= low:
            os.closerange(low, descriptor)
            low = descriptor + 1


def shell_status(wait_status: int) -> int:
    code = os.waitstatus_to_exitcode(wait_status)
    return code if code >= 0 else _SIGNALLED - code


def _start(argv: list[str], environment: dict[str, str], mask: set[int]) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(
            argv, env=environment, preexec_fn=lambda: signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        )
    except FileNotFoundError:
        status = _NOT_FOUND
        cause = "its interpreter is missing" if "/" in argv[0] and Path(argv[0]).exists() else "not found"
    except OSError as error:
        status, cause = _NOT_RUNNABLE, str(error.strerror)
    print(f"exeat: cannot run {argv[0]!r}: {cause}", file=sys.stderr, flush=True)
    os._exit(status)


def _read_signals(keeper: int) -> bytes:
    try:
        if not (numbers := os.read(keeper, 64)):
            os._exit(_SIGNALLED + signal.SIGKILL)
    except BlockingIOError:
        return b""
    return numbers


def _pass_signals(keeper: int, program: int) -> None:
    for number in _read_signals(keeper):
        with contextlib.suppress(ProcessLookupError):
            if not (number & TO_GROUP and os.getpgid(program) == os.getpgrp()):
                os.kill(program, number & ~TO_GROUP)


def _reap(program: int) -> None:
    while (ended := os.waitpid(-1, os.WNOHANG))[0]:
        if ended[0] == program:
            os._exit(shell_status(ended[1]))
