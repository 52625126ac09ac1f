"""Carries what an MCP client and its server write, and what each is to read, over one connection.

Both ends are alike. A stream has one piece in flight at most, so a reader that is slow holds up no other stream.
"""

import asyncio
import os
import struct
from collections.abc import Awaitable, Callable, Sequence

from exeat.shim.mcp.pipes import READ_BYTES, Inbox, write_all

PROTOCOL, PATH = "exeat-mcp/1", "/v1/mcp"
CLIENT, SERVER = range(2)

_HEAD = struct.Struct(">BBI")
"""A frame's kind, its stream and its size."""
_DATA, _TAKEN, _UNWANTED = range(3)
"""Data of no bytes ends a stream."""


class Bridge:
    def __init__(self, read: Callable[[], Awaitable[bytes]], write: Callable[[bytes], Awaitable[None]]) -> None:
        self._read, self._write = read, write
        self._buffer = bytearray()
        self._writing = asyncio.Lock()
        self._pieces: Sequence[asyncio.Queue[bytes]] = [asyncio.Queue(1) for _ in (CLIENT, SERVER)]
        self._receipts: Sequence[asyncio.Queue[bool]] = [asyncio.Queue(1) for _ in (CLIENT, SERVER)]

    async def send(self, stream: int, source: Inbox) -> None:
        """Until it ends, or its reader has gone. The source is then closed."""
        try:
            while True:
                await self._frame(_DATA, stream, data := await source.read())
                if not (await self._receipts[stream].get() and data):
                    return
        finally:
            source.close()

    async def deliver(self, stream: int, sink: int) -> None:
        """Likewise."""
        try:
            while data := await self._pieces[stream].get():
                try:
                    await write_all(sink, data)
                except OSError:
                    break
                await self._frame(_TAKEN, stream)
        finally:
            os.close(sink)
        await self._frame(_UNWANTED, stream)

    async def listen(self) -> None:
        """Until the connection ends, or the other end breaks the protocol."""
        try:
            while True:
                kind, stream, size = _HEAD.unpack(await self._take(_HEAD.size))
                if stream not in (CLIENT, SERVER) or size > READ_BYTES:
                    return
                data = await self._take(size)
                if kind == _DATA:
                    self._pieces[stream].put_nowait(data)
                else:
                    self._receipts[stream].put_nowait(kind == _TAKEN)
        except (EOFError, asyncio.QueueFull):
            return

    async def _take(self, size: int) -> bytes:
        while len(self._buffer) < size:
            if not (data := await self._read()):
                raise EOFError
            self._buffer += data
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data

    async def _frame(self, kind: int, stream: int, data: bytes = b"") -> None:
        async with self._writing:
            await self._write(_HEAD.pack(kind, stream, len(data)) + data)
