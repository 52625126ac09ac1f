"""Makes the namespaces, keeps the mounts in place, and stands for the program towards `run_child`."""

import contextlib
import errno
import os
import re
import signal
import socket
import sys
import time
from pathlib import Path
from typing import NoReturn

from . import init, privileges
from .host_paths import HostSockets
from .mounts import View
from .network import open_network
from .plan import CannotIsolate, Plan, step

_FORWARDED = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2}
_WATCH_SECONDS = 0.5
_FAILED = 2
_NOT_ALLOWED = (
    "this system does not let this user do that. Look at the sysctls user.max_user_namespaces, "
    "kernel.unprivileged_userns_clone and kernel.apparmor_restrict_unprivileged_userns, "
    "or in a container at its seccomp profile"
)


def main(channel_descriptor: int, plan_descriptor: int, argv: list[str], mask: set[int]) -> NoReturn:
    """`mask` is the signal mask that the program should start with."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {*_FORWARDED, signal.SIGCHLD, signal.SIGIO})
    with os.fdopen(plan_descriptor) as orders:
        plan = Plan.from_json(orders.read())
    init.close_all_but(channel_descriptor, *plan.published)
    channel = socket.socket(fileno=channel_descriptor)
    try:
        privileges.check_machine()
        with step("list the host's sockets"):
            host_sockets = HostSockets()
        _enter_namespaces()
        sockets = open_network(dict(plan.local_servers), [socket.socket(fileno=each) for each in plan.published])
        with step("arrange the mounts", "" if _has_mount_calls() else "Linux 5.12 or newer is needed"):
            view = View(plan)
            view.build(host_sockets.at_start)
        with step("start the first process"):
            from_keeper, to_init = os.pipe()
            child = os.fork()
        if not child:
            init.main(channel, from_keeper, sockets, plan.enclosure, argv, mask)
    except CannotIsolate as error:
        channel.sendall(str(error).encode(errors="backslashreplace"))
        # Leave only when the reason has been read, or it could be taken for the program's own exit.
        channel.recv(1)
        os._exit(_FAILED)
    for inherited in (channel, *sockets.all()):
        inherited.close()
    os.close(from_keeper)
    try:
        status = _keep(child, to_init, view, host_sockets)
    except OSError as error:
        print(f"exeat: stopped the program, because a file could not be protected again: {error}", file=sys.stderr)
        status = _FAILED
    _take_back_terminal()
    os._exit(status)


def _enter_namespaces() -> None:
    user, group = os.geteuid(), os.getegid()
    with step("create the namespaces", _NOT_ALLOWED):
        try:
            os.unshare(os.CLONE_NEWUSER | os.CLONE_NEWNET | os.CLONE_NEWNS | os.CLONE_NEWPID | os.CLONE_NEWIPC)
        except OSError as error:
            if error.errno == errno.ENOSPC:
                error.strerror = "no more of them are allowed"
            raise
        Path("/proc/self/setgroups").write_bytes(b"deny")
        Path("/proc/self/uid_map").write_bytes(b"%d %d 1" % (user, user))
        Path("/proc/self/gid_map").write_bytes(b"%d %d 1" % (group, group))
        # From a mount namespace of its own, the program could rename files that are mount points only in this one.
        Path("/proc/sys/user/max_user_namespaces").write_bytes(b"0")


def _has_mount_calls() -> bool:
    return [int(number) for number in re.findall(r"\d+", os.uname().release)[:2]] >= [5, 12]


def _take_back_terminal() -> None:
    """A shell with job control cannot return the terminal to our process group, which has no id inside."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTOU})
    for descriptor in range(3):
        with contextlib.suppress(OSError):
            try:
                os.killpg(os.tcgetpgrp(descriptor), 0)
            except ProcessLookupError:
                os.tcsetpgrp(descriptor, os.getpgrp())


def _keep(child: int, to_init: int, view: View, host_sockets: HostSockets) -> int:
    next_survey = time.monotonic() + _WATCH_SECONDS
    while True:
        received = signal.sigtimedwait({*_FORWARDED, signal.SIGCHLD, signal.SIGIO}, _WATCH_SECONDS)
        ended, status = os.waitpid(child, os.WNOHANG)
        if ended:
            return init.shell_status(status)
        if received and received.si_signo in _FORWARDED:
            # `run_child` passes on only what did not go to the whole process group.
            to_group = received.si_pid != os.getppid()
            with contextlib.suppress(BrokenPipeError):
                os.write(to_init, bytes([received.si_signo | (init.TO_GROUP if to_group else 0)]))
        # A file that vanishes while we work is covered when its successor appears.
        with contextlib.suppress(FileNotFoundError):
            view.protect_files()
        if time.monotonic() >= next_survey:
            view.cover_sockets(host_sockets.bound_since())
            next_survey = time.monotonic() + _WATCH_SECONDS
