"""Starts the keeper, and takes from it the socket on which the proxy serves the namespaces."""

import asyncio
import contextlib
import json
import os
import socket
import stat
import subprocess
import sys
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from pathlib import Path

from exeat.errors import SetupError
from exeat.launch.child import run_child
from exeat.launch.isolate.inside import landlock
from exeat.launch.isolate.inside.plan import Enclosure, Plan
from exeat.secrecy import bare_environment

# Until the keeper blocks it, Ctrl-C should end the process without a traceback.
_BOOTSTRAP = """
import signal, sys
mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
sys.path.append(sys.argv[1])
from inside.keeper import main
main(int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:], mask)
"""
_MAX_REPLY = 65536


def check_available() -> None:
    """Build the namespaces once with nothing in them. Raises SetupError with the reason if that fails."""
    if sys.platform != "linux":
        raise SetupError("--isolate needs Linux namespaces; on this system, run the agent in a container")
    _check_streams()
    ours, theirs = socket.socketpair()
    with ours:
        with theirs, _written(Plan()) as orders:
            command = _keeper_command(theirs, orders, [])
            keeper = subprocess.Popen(command, env=bare_environment(), pass_fds=[theirs.fileno(), orders])
        try:
            _take_listener(ours).close()
        finally:
            ours.close()
            keeper.wait()


def check_landlock() -> None:
    try:
        landlock.version()
    except OSError as error:
        raise SetupError(f"cannot isolate the program: no Landlock ({error.strerror}); {landlock.ADVICE}") from error


async def run_isolated(
    argv: Sequence[str],
    *,
    environment: Callable[[str], Mapping[str, str]],
    serve: Callable[[socket.socket], Awaitable[None]],
    hidden: Sequence[Path],
    read_only: Sequence[Path],
    visible: Sequence[Path],
    local_servers: Mapping[int, str] | None = None,
    published: Sequence[socket.socket] = (),
    enclosure: Enclosure | None = None,
) -> int:
    """Run `argv` in isolation, with signals and status as under `run_child`.

    `environment` gets the proxy's URL as the program sees it, and returns all of the program's variables. `serve` is
    given the listening socket for that URL to keep. It may return once it accepts, or run until it is cancelled; if
    it raises, the program is killed. `visible` names folders that stay readable inside a `hidden` one.
    What is left on `sys.path` is read-only too. `local_servers` has the loopback ports that lead to the proxy, each
    with the HOST:PORT that it stands for. `published` sockets lead to the same ports inside. Without an `enclosure`,
    the program sees the rest of the host's files.
    """
    if not argv:
        raise SetupError("name the program to run, after --")
    _check_streams()
    read_only = [*read_only, *_close_import_path(read_only)]
    plan = Plan(
        hidden=_names(hidden),
        read_only=_names(read_only),
        visible=_names(visible),
        local_servers=list((local_servers or {}).items()),
        published=[listener.fileno() for listener in published],
        enclosure=enclosure,
    )
    ours, theirs = socket.socketpair()
    with ours, theirs, _written(plan) as orders:
        ours.setblocking(False)
        for descriptor in (theirs.fileno(), orders, *plan.published):
            os.set_inheritable(descriptor, True)
        # The namespaces' first process is a fork of the keeper, and so has its environment.
        command = _keeper_command(theirs, orders, argv)
        keeper = asyncio.create_task(run_child(command, bare_environment()))
        serving = asyncio.create_task(_serve(ours, environment, serve))
        try:
            await asyncio.wait([keeper, serving], return_when=asyncio.FIRST_COMPLETED)
            if serving.done():
                serving.result()
            return await keeper
        finally:
            keeper.cancel()
            serving.cancel()
            await asyncio.wait([keeper, serving])


async def _serve(
    channel: socket.socket,
    environment: Callable[[str], Mapping[str, str]],
    serve: Callable[[socket.socket], Awaitable[None]],
) -> None:
    loop = asyncio.get_running_loop()
    answered = asyncio.Event()
    loop.add_reader(channel, answered.set)
    try:
        await answered.wait()
    finally:
        loop.remove_reader(channel)
    listener = _take_listener(channel)
    try:
        host, port = listener.getsockname()
        variables = dict(environment(f"http://{host}:{port}"))
        await loop.sock_sendall(channel, json.dumps(variables).encode() + b"\n")
    except BaseException:
        listener.close()
        raise
    await serve(listener)


def _take_listener(channel: socket.socket) -> socket.socket:
    reply, descriptors, _, _ = socket.recv_fds(channel, _MAX_REPLY, 1)
    if not descriptors:
        raise SetupError(f"cannot isolate the program: {reply.decode(errors='replace') or 'the set-up process died'}")
    os.set_inheritable(descriptors[0], False)
    return socket.socket(fileno=descriptors[0])


def _close_import_path(read_only: Sequence[Path]) -> list[Path]:
    """The proxy imports some modules late, so the program must not be able to plant one where it looks.

    Entries that the program needs to write to, or could create, leave `sys.path`. The rest are returned.
    """
    work = Path.cwd()

    def can_stay(entry: Path) -> bool:
        protected = any(entry.is_relative_to(path.resolve()) for path in read_only)
        installed = entry.is_relative_to(Path(sys.base_prefix).resolve()) or entry.name == "site-packages"
        apart = not entry.is_relative_to(work) and not work.is_relative_to(entry)
        return entry.exists() and (protected or installed or apart)

    sys.path[:] = [entry for entry in sys.path if can_stay(Path(entry).resolve())]
    return [Path(entry) for entry in sys.path]


def _check_streams() -> None:
    """The standard streams are the only descriptors that go in, and two kinds would lead out again."""
    for descriptor, name in enumerate(("input", "output", "error")):
        try:
            mode = os.fstat(descriptor).st_mode
        except OSError:
            continue
        if stat.S_ISDIR(mode) or (stat.S_ISSOCK(mode) and _can_be_redialled(descriptor)):
            raise SetupError(
                f"cannot isolate the program: standard {name} is a folder or a network socket, "
                "which would lead out of the namespaces; put a pipe in between"
            )


def _can_be_redialled(descriptor: int) -> bool:
    with socket.socket(fileno=os.dup(descriptor)) as stream:
        return stream.family != socket.AF_UNIX or stream.type == socket.SOCK_DGRAM


def _names(paths: Sequence[Path]) -> list[str]:
    return [str(path.absolute()) for path in paths]


@contextlib.contextmanager
def _written(plan: Plan) -> Iterator[int]:
    """A descriptor to read it from. It may be too long for an argument, and the program could read that."""
    with os.fdopen(os.memfd_create("plan"), "w+") as file:
        file.write(plan.to_json())
        file.seek(0)
        yield file.fileno()


def _keeper_command(channel: socket.socket, orders: int, argv: Sequence[str]) -> list[str]:
    python = [sys.executable, "-I", "-S", "-X", f"utf8={sys.flags.utf8_mode}"]
    return [*python, "-c", _BOOTSTRAP, str(Path(__file__).parent), str(channel.fileno()), str(orders), *argv]


def installation() -> list[Path]:
    """What the next start of Exeat runs outside isolation: the package, its environment and a checkout's launcher."""
    package = Path(__file__).parents[2]
    checkout = package.parents[1]
    launcher = ("scripts", "requirements", "pyproject.toml") if (checkout / "scripts/venv.sh").exists() else ()
    return [package, Path(sys.prefix), *(checkout / name for name in launcher)]
