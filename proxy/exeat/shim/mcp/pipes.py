"""Lines in and out of file descriptors.

They are left blocking: ours may be a terminal or a file, or be shared with other processes, as under `2>&1`.
"""

import asyncio
import contextlib
import os
import select
from collections import deque
from collections.abc import Callable

READ_BYTES = 256 * 1024
_BACKLOG_BYTES = 1024 * 1024


class Overlong(Exception):
    """A line passed the limit, and has been skipped to its end."""


class Inbox:
    """Bytes as they come. It owns the descriptor."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._ready = asyncio.Event()
        self._waits = True

    def stop_waiting(self) -> None:
        """The writer has exited. What it wrote is still read, but a process that it left behind is not waited for."""
        self._waits = False
        self._ready.set()

    async def read(self) -> bytes:
        loop = asyncio.get_running_loop()
        if self._waits:
            await _until_ready(self._descriptor, loop.add_reader, loop.remove_reader, self._ready)
        if not (self._waits or select.select([self._descriptor], [], [], 0)[0]):
            return b""
        try:
            return os.read(self._descriptor, READ_BYTES)
        except OSError:
            return b""

    def close(self) -> None:
        os.close(self._descriptor)


class Lines(Inbox):
    def __init__(self, descriptor: int, limit: int) -> None:
        super().__init__(descriptor)
        self.limit = limit
        self._buffer = bytearray()

    async def next(self) -> bytes | None:
        """Without its line feed, or None at the end."""
        searched, skipped = 0, False
        while (end := self._buffer.find(b"\n", searched)) < 0:
            if len(self._buffer) > self.limit:
                skipped = True
                self._buffer.clear()
            searched = len(self._buffer)
            if not (data := await self.read()) and not (self._buffer or skipped):
                return None
            self._buffer += data or b"\n"
        line = bytes(self._buffer[:end])
        del self._buffer[: end + 1]
        if skipped or len(line) > self.limit:
            raise Overlong
        return line


class Outbox:
    """Writes whole lines in order, whatever becomes of the task that sent them. It owns the descriptor."""

    def __init__(self, descriptor: int, on_broken: Callable[[], None] = lambda: None) -> None:
        self._descriptor, self._on_broken = descriptor, on_broken
        self._lines: deque[bytes] = deque()
        self._size = 0
        self._open = True
        self._changed, self._room = asyncio.Event(), asyncio.Event()
        self._room.set()
        self.done = asyncio.create_task(self._write_all())

    def send(self, line: bytes) -> None:
        if self._open:
            self._lines.append(line + b"\n")
            self._size += len(line) + 1
            self._changed.set()
            if self._size > _BACKLOG_BYTES:
                self._room.clear()

    async def room(self) -> None:
        """Waits while the reader is far behind."""
        await self._room.wait()

    def close(self) -> None:
        """After the lines that were sent."""
        self._open = False
        self._changed.set()

    async def _write_all(self) -> None:
        try:
            while self._open or self._lines:
                await self._changed.wait()
                self._changed.clear()
                while self._lines:
                    await self._write(self._lines.popleft())
        except OSError:
            self._on_broken()
        finally:
            self._open = False
            self._room.set()
            os.close(self._descriptor)

    async def _write(self, line: bytes) -> None:
        await write_all(self._descriptor, line)
        self._size -= len(line)
        if self._size <= _BACKLOG_BYTES:
            self._room.set()


async def write_all(descriptor: int, data: bytes) -> None:
    loop, rest = asyncio.get_running_loop(), memoryview(data)
    while rest:
        await _until_ready(descriptor, loop.add_writer, loop.remove_writer, asyncio.Event())
        # A pipe that is ready takes this much without blocking.
        with contextlib.suppress(BlockingIOError):
            rest = rest[os.write(descriptor, rest[: select.PIPE_BUF]) :]


async def _until_ready(
    descriptor: int,
    watch: Callable[[int, Callable[[], None]], object],
    unwatch: Callable[[int], object],
    ready: asyncio.Event,
) -> None:
    ready.clear()
    try:
        watch(descriptor, ready.set)
    except PermissionError:  # epoll refuses a plain file, which is always ready.
        await asyncio.sleep(0)
        return
    try:
        await ready.wait()
    finally:
        unwatch(descriptor)
