"""An engine inside the agent's process, one for each state folder and set of plugins, with a proxy's upkeep."""

import asyncio
import os
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import structlog

from exeat.engine.checkpoint_jobs import CheckpointJobs
from exeat.engine.plugins.api import Plugin
from exeat.engine.plugins.running import Plugins
from exeat.engine.ports import Login
from exeat.engine.services import Engine
from exeat.engine.upkeep import Upkeep
from exeat.errors import SetupError
from exeat.fleet.file_watch import FileWatch
from exeat.policy import Policy, load_policy
from exeat.runs import enclosing_run
from exeat.shim.policy_sources import Follower, Remote, Source, Written
from exeat.state import StateDir
from exeat.store import open_store

type _Stamped = tuple[Policy, list[Any]]

_CLOSING_SECONDS = 30
_MAX_PREPARED = 4096

chores = threading.Lock()
"""Held while upkeep may hold a file lock, which a fork must not copy."""


class Pause:
    """The one thing that an embedded call suspends on. Whoever drives it decides how to wait."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def __await__(self) -> Generator["Pause", None, None]:
        yield self


class _PausingEngine(Engine):
    async def sleep(self, seconds: float) -> None:
        await Pause(seconds)


class _Tenants:
    def __init__(self) -> None:
        self.policies: dict[str, Policy] = {}

    def identify(self, login: Login | None, source: str) -> str | None:
        return None


class _SameThread(ThreadPoolExecutor):
    """Upkeep has a thread to itself, and its last work comes at exit, when Python starts no more."""

    def submit[T](self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        done: Future[T] = Future()
        try:
            with chores:
                done.set_result(function(*args, **kwargs))
        except Exception as error:
            done.set_exception(error)
        return done


class Host:
    """Not safe across threads by itself: `embedded` lets in one at a time."""

    def __init__(self, state: StateDir, url: str | None, durability: str, plugins: Sequence[Plugin] = ()) -> None:
        if durability not in ("process", "power"):
            raise SetupError("EXEAT_DURABILITY is `process` or `power`")
        _keep_logs_off_stdout()
        store = open_store(state, url, durability="power" if durability == "power" else "process")
        self._tenants = _Tenants()
        self._prepared: dict[tuple[str, Source], Policy] = {}
        self._files: dict[Path, _Stamped] = {}
        self._followers: dict[Remote, Follower] = {}
        self.engine = _PausingEngine(
            state, store, self._tenants, inline=True, plugins=Plugins(plugins), agent_run=enclosing_run()
        )
        try:
            store.recover(self.engine.now())
            self._upkeep = Upkeep(self.engine, CheckpointJobs(store, state))
            self._stop_exporting = _export(self.engine)
        except BaseException:
            self.engine.close()
            store.close()
            raise
        self._closing: Future[None] = Future()
        self._thread = threading.Thread(target=self._keep_up, name="exeat-upkeep", daemon=True)
        self._thread.start()

    async def enrol(self, tenant: str | None, source: Source) -> tuple[str, Policy]:
        """The agent and its policy. A file is read again when it, or one that it extends, has changed."""
        policy = await self._current(source)
        agent = tenant or policy.agent
        if self._prepared.get((agent, source)) is not policy:
            self.engine.prepare(agent, policy)
            if len(self._prepared) >= _MAX_PREPARED:  # A program may make a new mapping for every call.
                self._prepared.clear()
            self._prepared[agent, source] = self._tenants.policies[agent] = policy
        return agent, policy

    def close(self) -> None:
        """Write the records that wait, and sign a checkpoint."""
        self._closing.set_result(None)
        self._thread.join(_CLOSING_SECONDS)
        self._stop_exporting()
        self.engine.close()

    async def _current(self, source: Source) -> Policy:
        if isinstance(source, Remote):
            if source not in self._followers:
                self._followers[source] = Follower(source, self.engine.state)
            return await self._followers[source].current(self.engine)
        if isinstance(source, Written):
            return source.current()
        return source if isinstance(source, Policy) else self._load(source)

    def _load(self, path: Path) -> Policy:
        known = self._files.get(path)
        if known is None or known[1] != _stamps(known[0]):
            known = self._files[path] = _read(path)
        return known[0]

    def _keep_up(self) -> None:
        async def until_closed() -> None:
            self._upkeep.start()
            await asyncio.wrap_future(self._closing)
            await self._upkeep.stop()

        loop = asyncio.SelectorEventLoop()
        loop.set_default_executor(_SameThread())
        self._task = loop.create_task(until_closed())
        loop.run_until_complete(self._task)
        loop.close()


def _export(engine: Engine) -> Callable[[], None]:
    if not os.environ.get("EXEAT_OTLP"):
        return lambda: None
    from exeat.telemetry.otel import export_records

    return export_records(engine)


def _read(path: Path) -> _Stamped:
    """The stamps are those of what was read, even if a file is edited meanwhile."""

    def load() -> tuple[_Stamped, Sequence[Path]]:
        policy = load_policy(path)
        return (policy, _stamps(policy)), policy.files

    return FileWatch(path).read(load)


def _stamps(policy: Policy) -> list[Any]:
    try:
        return [(seen.st_ino, seen.st_size, seen.st_mtime_ns, seen.st_ctime_ns) for seen in map(os.stat, policy.files)]
    except OSError:
        return [object()]


def _keep_logs_off_stdout() -> None:
    """structlog prints to stdout, where the host may speak a protocol. The host's own loggers stay as they are."""
    theirs = structlog.get_config()["logger_factory"]
    if not isinstance(theirs, structlog.PrintLoggerFactory | structlog.WriteLoggerFactory):
        return

    def factory(*args: Any) -> Any:
        frame = sys._getframe(1)
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("structlog"):
            frame = frame.f_back
        ours = frame.f_globals.get("__name__", "").startswith("exeat.")
        return structlog.PrintLogger(sys.stderr) if ours else theirs(*args)

    structlog.configure(logger_factory=factory)
