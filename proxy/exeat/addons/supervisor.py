"""Runs several workers behind one port.

It accepts each connection and passes it to a worker, which spreads them evenly and loses none while a worker is
replaced; SO_REUSEPORT does neither. It has no thread and no store, so it is safe to fork at any time.
"""

import contextlib
import os
import selectors
import shutil
import signal
import socket
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

import structlog
from prometheus_client.multiprocess import mark_process_dead

from exeat.addons.proxy import Proxy
from exeat.addons.serving import Order, Worker, WorkerNews, announce, run_loop
from exeat.errors import SetupError
from exeat.faults import describe
from exeat.state import StateDir
from exeat.telemetry.options import WorkerMetrics

log = structlog.get_logger()

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_PAUSES = (0.1, 30.0)
_STEADY_SECONDS = 30
"""A worker that lived this long is replaced without delay."""
_MAX_UNTAKEN = 64
_TICK_SECONDS = 0.1
_CLOSING_SECONDS = 60
"""What a worker gets beyond the drain, to write its last records."""
_FAILED = b"!"
"""Followed by the cause, up to the channel's end."""


@dataclass(eq=False)
class _Slot:
    number: int
    pid: int = 0
    channel: socket.socket | None = None
    ready: bool = False
    started_at: float = 0
    """Or, while it has no process, when it may have one."""
    pause: float = _PAUSES[0]
    starts: int = 0
    last_turn: float = 0
    untaken: deque[socket.socket] = field(default_factory=deque)
    """Kept until the worker has them, so that another can be given them if it dies first."""
    last_words: bytes = b""


class Supervisor:
    def __init__(
        self,
        count: int,
        make_proxy: Callable[[WorkerMetrics], Proxy],
        listener: socket.socket,
        admin: socket.socket,
        state: StateDir,
        drain_seconds: float,
    ) -> None:
        """`make_proxy` runs in each worker, so one that is restarted reads the agents and policies as they are then."""
        self._make_proxy, self._listener, self._admin, self._state = make_proxy, listener, admin, state
        self._address = listener.getsockname()[:2]
        self._drain_seconds = drain_seconds
        self._slots = [_Slot(number) for number in range(count)]
        self._folder = state.create().path / "metrics" / str(os.getpid())
        self._selector = selectors.PollSelector()
        self._signals, self._signal_end = socket.socketpair()
        self._waiting: deque[socket.socket] = deque()
        self._admin_slot: _Slot | None = None
        self._announced = self._accepting = False
        self._deadline: float | None = None
        self._failure: str | None = None

    def run(self) -> None:
        """Raises SetupError if a worker cannot start in the first place."""
        shutil.rmtree(self._folder, ignore_errors=True)
        self._folder.mkdir(mode=0o700, parents=True)
        self._signal_end.setblocking(False)
        signal.set_wakeup_fd(self._signal_end.fileno())
        for number in _SIGNALS:
            signal.signal(number, lambda *_: None)
        self._selector.register(self._signals, selectors.EVENT_READ, self._signalled)
        try:
            while self._deadline is None or any(slot.pid for slot in self._slots):
                self._tend()
                for key, _ in self._selector.select(_TICK_SECONDS):
                    key.data()
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)
        if self._failure:
            raise SetupError(self._failure)

    def _tend(self) -> None:
        now, ready = time.monotonic(), [slot for slot in self._slots if slot.ready]
        if self._deadline is not None:
            for slot in self._slots:
                if slot.pid and now > self._deadline:
                    os.kill(slot.pid, signal.SIGKILL)
            return
        # The first starts alone: it makes the CA, the store and the scanners' cache, or says once why it cannot.
        for slot in self._slots if self._announced or ready else self._slots[:1]:
            if not slot.pid and now >= slot.started_at:
                self._start(slot)
        if self._admin_slot is None and ready and self._tell(ready[0], Order.ADMIN):
            self._admin_slot = ready[0]
        if not self._announced and len(ready) == len(self._slots):
            self._announced = True
            announce(self._listener, self._admin, self._state, workers=[slot.pid for slot in self._slots])
        self._hand_out()
        self._set_accepting(self._announced and not self._waiting)

    # Connections.

    def _set_accepting(self, accepting: bool) -> None:
        """While no worker has room, connections wait in the kernel's queue."""
        if accepting and not self._accepting:
            self._selector.register(self._listener, selectors.EVENT_READ, self._accept)
        elif self._accepting and not accepting:
            self._selector.unregister(self._listener)
        self._accepting = accepting

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            self._waiting.append(self._listener.accept()[0])

    def _hand_out(self) -> None:
        """In turn, passing over a worker that has fallen behind."""
        while self._waiting:
            able = (slot for slot in self._slots if slot.ready and len(slot.untaken) < _MAX_UNTAKEN)
            ranked = sorted(able, key=lambda slot: (len(slot.untaken), slot.last_turn))
            chosen = next((slot for slot in ranked if self._tell(slot, Order.CONNECTION, self._waiting[0])), None)
            if chosen is None:
                return
            chosen.untaken.append(self._waiting.popleft())
            chosen.last_turn = time.monotonic()

    def _tell(self, slot: _Slot, order: Order, accepted: socket.socket | None = None) -> bool:
        if slot.channel is None:
            return False
        try:
            return bool(
                socket.send_fds(slot.channel, [order], [accepted.fileno()]) if accepted else slot.channel.send(order)
            )
        except OSError:
            return False

    # Signals.

    def _signalled(self) -> None:
        for number in self._signals.recv(64):
            if number == signal.SIGHUP:
                self._tell_all(Order.RELOAD)
            elif self._deadline is None:
                self._stop()
            else:
                self._tell_all(Order.DROP)

    def _tell_all(self, order: Order) -> None:
        for slot in self._slots:
            self._tell(slot, order)

    def _stop(self) -> None:
        self._deadline = time.monotonic() + self._drain_seconds + _CLOSING_SECONDS
        self._hand_out()
        self._set_accepting(False)
        self._listener.close()
        self._tell_all(Order.DRAIN)

    # Workers.

    def _hear(self, slot: _Slot) -> None:
        assert slot.channel
        try:
            reports = slot.channel.recv(4096)
        except OSError:
            reports = b""
        if not reports:
            self._bury(slot)
        elif slot.last_words:
            slot.last_words += reports
        else:
            reports, mark, cause = reports.partition(_FAILED)
            slot.last_words = mark + cause
            for report in reports:
                self._note(slot, WorkerNews(bytes([report])))

    def _note(self, slot: _Slot, report: WorkerNews) -> None:
        if report is WorkerNews.TAKEN:
            slot.untaken.popleft().close()
            return
        slot.ready = report is WorkerNews.READY
        if not slot.ready:
            self._tell(slot, Order.DRAIN)
        elif slot.starts > 1:
            log.info("a worker was restarted", worker=slot.number, pid=slot.pid)

    def _bury(self, slot: _Slot) -> None:
        assert slot.channel
        self._selector.unregister(slot.channel)
        slot.channel.close()
        status = os.waitstatus_to_exitcode(os.waitpid(slot.pid, 0)[1])
        mark_process_dead(slot.number, str(self._folder))  # type: ignore[no-untyped-call]
        cause = slot.last_words[1:].decode(errors="replace") or (
            f"it was ended by signal {-status}" if status < 0 else f"it exited with status {status}"
        )
        self._waiting += slot.untaken
        slot.untaken.clear()
        slot.pid, slot.channel, slot.ready, slot.last_words = 0, None, False, b""
        if self._admin_slot is slot:
            self._admin_slot = None
        if self._deadline is not None:
            return
        if self._announced:
            self._postpone(slot, cause)
        else:
            self._failure = cause
            self._stop()

    def _postpone(self, slot: _Slot, cause: str) -> None:
        now = time.monotonic()
        pause = _PAUSES[0] if now - slot.started_at > _STEADY_SECONDS else slot.pause
        slot.started_at, slot.pause = now + pause, min(pause * 2, _PAUSES[1])
        log.error("a worker ended", worker=slot.number, error=cause, restart_in_seconds=pause)

    def _start(self, slot: _Slot) -> None:
        slot.started_at, slot.starts = time.monotonic(), slot.starts + 1
        ours, theirs = socket.socketpair()
        # Until the child has its own handlers, a signal to it would be written to the supervisor's wake-up socket.
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        try:
            if not (pid := os.fork()):
                ours.close()
                self._become_worker(slot, theirs)
        except OSError as error:
            ours.close()
            self._postpone(slot, f"it cannot be started: {error.strerror}")
            return
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
            theirs.close()
        ours.setblocking(False)
        slot.pid, slot.channel = pid, ours
        self._selector.register(ours, selectors.EVENT_READ, partial(self._hear, slot))

    def _become_worker(self, slot: _Slot, channel: socket.socket) -> NoReturn:
        status, supervisor = 1, os.getppid()
        try:
            signal.set_wakeup_fd(-1)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
            self._close_inherited()
            structlog.contextvars.bind_contextvars(worker=slot.number)
            proxy = self._make_proxy(WorkerMetrics(self._folder, slot.number))
            proxy.guard(self._address)
            proxy.metrics.restarts.inc(slot.starts > 1)
            run_loop(Worker(proxy, channel, self._admin).serve())
            status = 0
        except BaseException as error:
            cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else None
            channel.sendall(_FAILED + (cause or describe(error)).encode(errors="replace"))
        finally:
            if os.getppid() != supervisor:
                shutil.rmtree(self._folder, ignore_errors=True)
            os._exit(status)

    def _close_inherited(self) -> None:
        """A copy of another worker's channel would hide the supervisor's death from that worker."""
        held = [self._listener, self._signals, self._signal_end, *self._waiting]
        for slot in self._slots:
            held += [*slot.untaken, *filter(None, [slot.channel])]
        for each in held:
            each.close()
