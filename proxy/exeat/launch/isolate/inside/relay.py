"""Serves clients that ignore the proxy variables: answers their queries, and carries their connections to the proxy.

It also carries connections from the host's loopback to the ports that are published.
"""

import asyncio
import base64
import contextlib
import socket
import struct
from collections.abc import Awaitable, Callable
from functools import partial
from urllib.parse import unquote_to_bytes, urlsplit

from .network import LOOPBACK, POOL, Sockets
from .resolver import Resolver

_SO_ORIGINAL_DST = 80
_CHUNK = 256 * 1024
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)

type _Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class DirectRelay:
    def __init__(self, proxy: tuple[str, int], proxy_url: str) -> None:
        """`proxy_url` is the program's own. The relay presents the credentials in it, if there are any."""
        self._proxy = proxy
        self._resolver = Resolver(POOL)
        credentials = unquote_to_bytes(urlsplit(proxy_url).netloc.rpartition("@")[0])
        self._authorization = credentials and b"Proxy-Authorization: Basic %s\r\n" % base64.b64encode(credentials)

    async def start(self, sockets: Sockets) -> asyncio.Server:
        sockets.resolver.setblocking(False)
        asyncio.get_running_loop().add_reader(sockets.resolver, self._answer, sockets.resolver)
        for listener, target in sockets.local.items():
            await _serve(listener, partial(self._connect, target))
        for listener in sockets.published:
            await _serve(listener, _reach_program)
        return await _serve(sockets.relay, partial(self._connect, None))

    def _answer(self, queries: socket.socket) -> None:
        with contextlib.suppress(OSError):
            query, client = queries.recvfrom(4096)
            if reply := self._resolver.answer(query):
                queries.sendto(reply, client)

    def _dialled_by(self, client: socket.socket) -> str:
        port, address = struct.unpack_from("!2xH4s", client.getsockopt(socket.SOL_IP, _SO_ORIGINAL_DST, 16))
        if not (name := self._resolver.name_at(address)):
            raise ConnectionRefusedError
        return f"{name}:{port}"

    async def _connect(self, server: str | None, client: socket.socket) -> _Streams:
        """With no `server`, the address that the client dialled says where it goes."""
        target = (server or self._dialled_by(client)).encode()
        reader, writer = await asyncio.open_connection(*self._proxy)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(writer.close)
            writer.write(b"CONNECT %s HTTP/1.1\r\nHost: %s\r\n%s\r\n" % (target, target, self._authorization))
            if not (await reader.readuntil(b"\r\n\r\n")).partition(b" ")[2].startswith(b"200"):
                raise ConnectionRefusedError
            on_failure.pop_all()
        return reader, writer


async def _reach_program(client: socket.socket) -> _Streams:
    """A server that listens on `localhost` may have taken either family."""
    port = client.getsockname()[1]
    try:
        return await asyncio.open_connection(LOOPBACK, port)
    except ConnectionRefusedError:
        return await asyncio.open_connection("::1", port)


async def _serve(listener: socket.socket, connect: Callable[[socket.socket], Awaitable[_Streams]]) -> asyncio.Server:
    async def carry(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        client = to_client.get_extra_info("socket")
        with contextlib.closing(to_client):
            try:
                from_server, to_server = await connect(client)
                with contextlib.closing(to_server):
                    async with asyncio.TaskGroup() as copies:
                        copies.create_task(_copy(from_client, to_server))
                        copies.create_task(_copy(from_server, to_client))
            except* (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
                # A reset, so that the client does not take a cut-off reply for a whole one.
                with contextlib.suppress(OSError):
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)

    return await asyncio.start_server(carry, sock=listener, backlog=socket.SOMAXCONN)


async def _copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    while data := await source.read(_CHUNK):
        sink.write(data)
        await sink.drain()
    sink.write_eof()
