"""An HTTP/1.1 client and server that do little, so that the proxy between them is what is measured."""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass

from bench._processes import HOST, Certificates

STREAM_HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
STREAM_END = b"0\r\n\r\n"
BROKEN = (OSError, asyncio.IncompleteReadError)

type Answer = Callable[[str, bytes, asyncio.StreamWriter], Awaitable[None]]
"""Gets a request's target and body, and writes the response."""


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


def json_response(body: bytes) -> bytes:
    return b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: %d\r\n\r\n%b" % (len(body), body)


async def _head(reader: asyncio.StreamReader) -> tuple[str, dict[str, str]]:
    """The second word of the first line, which is a target or a status, and the headers."""
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")[:-2]
    return first.split()[1], {name.lower(): value.strip() for name, value in (line.split(":", 1) for line in lines)}


async def _body(reader: asyncio.StreamReader, headers: dict[str, str]) -> AsyncIterator[bytes]:
    if "transfer-encoding" not in headers:
        yield await reader.readexactly(int(headers.get("content-length", 0)))
        return
    while size := int(await reader.readuntil(b"\r\n"), 16):
        yield (await reader.readexactly(size + 2))[:-2]
    await reader.readexactly(2)


@contextlib.asynccontextmanager
async def serving(certificates: Certificates, answer: Answer) -> AsyncIterator[int]:
    """Gives the port of a TLS server."""

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(*BROKEN):
            while True:
                target, headers = await _head(reader)
                await answer(target, b"".join([part async for part in _body(reader, headers)]), writer)

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates.chain_and_key)
    server = await asyncio.start_server(converse, HOST, 0, ssl=context, backlog=1024)
    with contextlib.closing(server):
        yield server.sockets[0].getsockname()[1]


@dataclass(frozen=True)
class Tunnel:
    """TLS inside a CONNECT."""

    authority: str
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    @classmethod
    async def open(cls, proxy_port: int, trust: ssl.SSLContext, authority: str, headers: str = "") -> "Tunnel":
        reader, writer = await asyncio.open_connection(HOST, proxy_port)
        try:
            writer.write(f"CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n{headers}\r\n".encode())
            await _head(reader)
            await writer.start_tls(trust, server_hostname=authority.rpartition(":")[0])
        except BaseException:
            writer.transport.abort()
            raise
        return cls(authority, reader, writer)

    def send(self, target: str, body: bytes, *, withheld: int = 0, headers: str = "", method: str = "POST") -> None:
        """Announces `withheld` more bytes than it sends. Each of `headers` has its line end."""
        head = f"{method} {target} HTTP/1.1\r\nHost: {self.authority}\r\nContent-Type: application/json\r\n{headers}"
        self.writer.write(f"{head}Content-Length: {len(body) + withheld}\r\n\r\n".encode() + body)

    async def response(self) -> tuple[int, AsyncIterator[bytes]]:
        status, headers = await _head(self.reader)
        return int(status), _body(self.reader, headers)

    async def post(self, target: str, body: bytes, headers: str = "") -> tuple[int, bytes]:
        self.send(target, body, headers=headers)
        status, parts = await self.response()
        return status, b"".join([part async for part in parts])

    def close(self) -> None:
        self.writer.close()
