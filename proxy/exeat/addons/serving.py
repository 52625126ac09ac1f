"""The life of a serving process, alone or as one of several workers."""

import asyncio
import contextlib
import signal
import socket
from collections.abc import Coroutine
from enum import Enum
from typing import Any

import structlog
import uvloop

from exeat.addons.listeners import address_of
from exeat.addons.proxy import Proxy
from exeat.addons.tuning import tune_process
from exeat.errors import ExeatError
from exeat.state import StateDir

log = structlog.get_logger()


class Order(bytes, Enum):
    """From the supervisor to a worker. Each is one byte."""

    CONNECTION = b"c"
    ADMIN = b"a"
    RELOAD = b"r"
    DRAIN = b"d"
    DROP = b"x"


class WorkerNews(bytes, Enum):
    """From a worker to the supervisor."""

    READY = b"r"
    TAKEN = b"t"
    LEAVING = b"l"


def run_loop(serving: Coroutine[Any, Any, None]) -> None:
    """uvloop's sockets, timers and callbacks are native code."""
    asyncio.run(serving, loop_factory=uvloop.new_event_loop)


def announce(listener: socket.socket, admin: socket.socket, state: StateDir, **more: object) -> None:
    log.info("listening", proxy=address_of(listener), admin=address_of(admin), ca=str(state.certs / "ca.pem"), **more)


async def serve_alone(proxy: Proxy, listener: socket.socket, admin: socket.socket) -> None:
    stopping, loop = asyncio.Event(), asyncio.get_running_loop()

    def stop() -> None:
        if stopping.is_set():  # A second signal cuts the wait short.
            proxy.drop_connections()
        stopping.set()

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop)
    loop.add_signal_handler(signal.SIGHUP, proxy.reload)
    tune_process(proxy.upkeep)
    proxy.start()
    await proxy.listen(listener)
    proxy.listen_admin(admin)
    announce(listener, admin, proxy.settings.state)
    await stopping.wait()
    await _drain(proxy)


async def _drain(proxy: Proxy) -> None:
    log.info("draining", calls=len(proxy.engine.in_flight))
    await proxy.stop(proxy.settings.drain_seconds)
    log.info("stopped")


class Worker:
    """Serves the connections that the supervisor sends down `channel`, and ends when that closes."""

    def __init__(self, proxy: Proxy, channel: socket.socket, admin: socket.socket) -> None:
        self._proxy, self._channel, self._admin = proxy, channel, admin
        self._stopping = asyncio.Event()
        self._adopting: set[asyncio.Task[None]] = set()
        self._abandoned = False
        self._failure: ExeatError | None = None

    async def serve(self) -> None:
        loop = asyncio.get_running_loop()
        # A terminal or systemd signals the supervisor too, so only the supervisor counts signals.
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._leave)
        loop.add_signal_handler(signal.SIGHUP, self._proxy.reload)
        tune_process(self._proxy.upkeep)
        self._proxy.guard(self._admin.getsockname()[:2])
        self._proxy.start()
        loop.add_reader(self._channel, self._obey)
        self._report(WorkerNews.READY)
        await self._stopping.wait()
        await asyncio.gather(*self._adopting)
        if self._abandoned:
            self._proxy.drop_connections()
        await _drain(self._proxy)
        if self._failure:
            raise self._failure

    def _leave(self) -> None:
        """What the supervisor sent before it heard is still served: it answers with the order to drain."""
        self._report(WorkerNews.LEAVING)

    def _obey(self) -> None:
        try:
            order, descriptors, _, _ = socket.recv_fds(self._channel, 1, 1)
        except OSError:
            order, descriptors = b"", []
        if order == Order.CONNECTION:
            self._report(WorkerNews.TAKEN)
            for descriptor in descriptors:
                task = asyncio.create_task(self._adopt(socket.socket(fileno=descriptor)))
                self._adopting.add(task)
                task.add_done_callback(self._adopting.discard)
        elif order == Order.ADMIN:
            try:
                self._proxy.listen_admin(self._admin)
            except ExeatError as error:
                self._failure = error
                self._leave()
        elif order == Order.RELOAD:
            self._proxy.reload()
        elif order == Order.DRAIN:
            self._stopping.set()
        else:
            if not order:
                log.warning("the supervisor has gone")
                asyncio.get_running_loop().remove_reader(self._channel)
            self._abandoned = True
            self._proxy.drop_connections()
            self._stopping.set()

    async def _adopt(self, accepted: socket.socket) -> None:
        try:
            await self._proxy.adopt(accepted)
        except OSError:  # The agent has already hung up.
            accepted.close()

    def _report(self, report: WorkerNews) -> None:
        with contextlib.suppress(OSError):
            self._channel.send(report)
