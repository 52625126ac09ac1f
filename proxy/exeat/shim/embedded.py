"""The transport to an engine in this process.

The engine was written for one thread, so callers take turns, and none keeps its turn while it waits for a person.
A coroutine's turns are taken for it by a worker thread, so a locked store or a long scan never holds up its loop.
"""

import asyncio
import atexit
import contextlib
import os
import queue
import threading
import time
from collections.abc import Callable, Coroutine
from typing import Any

import structlog

from exeat.engine.plugins.api import Plugin
from exeat.errors import PolicyLoadError, SetupError
from exeat.faults import describe
from exeat.policy.agents import DEFAULT_AGENT
from exeat.shim.engine_thread import Host, Pause, chores
from exeat.shim.policy_sources import Source, Tenants
from exeat.shim.server import Dialogue, Head, Message
from exeat.state import StateDir

log = structlog.get_logger()

_MAX_TENANT = 200


class _Process:
    """All that a fork must leave behind."""

    def __init__(self) -> None:
        self.turn = threading.RLock()
        self.busy = False
        self.hosts: dict[tuple[object, ...], Host] = {}
        self.transports: set[EmbeddedTransport] = set()
        self.jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._worker = threading.Thread(target=self._work, name="exeat-engine", daemon=True)
        self._starting = threading.Lock()

    def start_worker(self) -> None:
        with self._starting:
            if self._worker.ident is None:
                self._worker.start()

    def _work(self) -> None:
        while True:
            try:
                self.jobs.get()()
            except Exception as error:
                log.error("an abandoned call was not recorded", error=describe(error))

    def host(self, state: str | None, plugins: tuple[Plugin, ...]) -> Host:
        environment = os.environ
        folder = state or environment.get("EXEAT_STATE") or str(StateDir.locate().path)
        url, durability = environment.get("EXEAT_STORE") or None, environment.get("EXEAT_DURABILITY") or "process"
        if (host := self.hosts.get(key := (folder, url, durability, plugins))) is None:
            self.start_worker()
            host = self.hosts[key] = Host(StateDir.locate(folder), url, durability, plugins)
        return host


class EmbeddedTransport:
    def __init__(
        self,
        policy: Source | Tenants,
        tenant: str | None,
        state: str | None,
        plugins: tuple[Plugin, ...] = (),
    ) -> None:
        if tenant is not None and not (isinstance(tenant, str) and tenant.isprintable() and len(tenant) <= _MAX_TENANT):
            raise SetupError(f"a tenant's name is up to {_MAX_TENANT} printable characters")
        self._agent, self._state, self._plugins = tenant, state, plugins
        if isinstance(policy, Tenants):
            self._agent = tenant or DEFAULT_AGENT
            if self._agent not in policy:
                raise PolicyLoadError("this tenant has no policy; add it to policy=, or choose one with tenant=")
            policy = policy[self._agent]
        self._policy = policy
        self._process = _process
        self._dialogue: Dialogue | None = None
        self._steps: Coroutine[Any, Any, Any] | None = None

    async def ask(self, head: Head, payload: bytes, blocking: bool) -> Message:
        self._steps = self._answer(head, payload)
        try:
            while isinstance(step := self._advance() if blocking else await self._elsewhere(self._advance), Pause):
                if blocking:
                    time.sleep(step.seconds)
                else:
                    await asyncio.sleep(step.seconds)
        except asyncio.CancelledError:
            await self._elsewhere(self.abandon)
            raise
        answer: Message = step
        return answer

    def drop(self) -> None:
        # The collector may get here at any moment, even within a transaction, so the worker does the writing.
        if self._dialogue and self._dialogue.over:
            self._process.transports.discard(self)
        elif self._process is _process:
            self._process.jobs.put(self.abandon)

    def abandon(self) -> None:
        with self._process.turn:
            self._process.transports.discard(self)
            if self._steps:
                self._steps.close()
            if self._dialogue:
                self._steps = self._dialogue.abandon()
                self._advance()

    async def _answer(self, head: Head, payload: bytes) -> Message:
        if self._dialogue is None:
            host = self._process.host(self._state, self._plugins)
            self._dialogue = Dialogue(host.engine, *await host.enrol(self._agent, self._policy))
            self._process.transports.add(self)
        return await self._dialogue.answer(head, payload)

    def _advance(self) -> Any:
        """The answer, or a `Pause`."""
        process = self._process
        assert self._steps is not None
        with process.turn:
            if process.busy:
                raise SetupError("an enforced call was made from within Exeat's own work, by a finaliser or a signal")
            try:
                process.busy = True
                return self._steps.send(None)
            except StopIteration as done:
                return done.value
            finally:
                process.busy = False

    async def _elsewhere(self, job: Callable[[], Any]) -> Any:
        """Jobs run in order, and run even if the wait for them is cancelled."""
        loop = asyncio.get_running_loop()
        done: asyncio.Future[Any] = loop.create_future()

        def run() -> None:
            try:
                tell, outcome = done.set_result, job()
            except Exception as error:
                tell, outcome = done.set_exception, error
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(lambda: done.cancelled() or tell(outcome))

        self._process.start_worker()
        self._process.jobs.put(run)
        return await done


def shut_down() -> None:
    """Record the calls that are still open, and sign each trail. It runs at exit; a later call starts afresh."""
    with _process.turn:
        for transport in list(_process.transports):
            transport.abandon()
        hosts, _process.hosts = _process.hosts, {}
    for host in hosts.values():
        host.close()
        host.engine.store.close()


def _before_fork() -> None:
    _process.turn.acquire()
    chores.acquire()


def _after_fork(in_child: bool) -> None:
    global _process
    chores.release()
    _process.turn.release()
    if in_child:
        _inherited.append(_process)
        _process = _Process()


_process = _Process()
_inherited: list[_Process] = []
"""The parent's engines, kept so that nothing of theirs is finalised here."""

atexit.register(shut_down)
os.register_at_fork(
    before=_before_fork, after_in_parent=lambda: _after_fork(False), after_in_child=lambda: _after_fork(True)
)
