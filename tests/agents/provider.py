"""The mock provider: it serves one model over HTTP and WebSocket, and keeps all that it is sent."""

import asyncio
import contextlib
import gzip
import itertools
import json
import re
import sys
import traceback

from tests.agents import dialects
from tests.agents.model import Turn
from tests.support import providers

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_PATHS = {
    "chat": r"/chat/completions$",
    "responses": r"/responses$",
    "anthropic": r"/messages$",
    "gemini": r":(streamG|g)enerateContent$",
    "bedrock": r"/converse(-stream)?$",
}
_CODINGS = {b"gzip": gzip.decompress, b"zstd": zstd.decompress}
_serials = itertools.count(1)


class Provider:
    """An ASGI app. `received` has each request as (its line and headers, its decoded body)."""

    def __init__(self, dialect, model):
        self.dialect, self.model = dialect, model
        self.received = []
        self._responses = {}

    async def __call__(self, scope, receive, send):
        lines = [scope["raw_path"] + b"?" + scope["query_string"], *(b": ".join(pair) for pair in scope["headers"])]
        try:
            await (self._socket if scope["type"] == "websocket" else self._http)(
                scope, b"\n".join(lines), receive, send
            )
        except Exception:
            self.model.stumbles.append(f"the provider could not answer a request: {traceback.format_exc()}")
            raise

    async def _http(self, scope, head, receive, send):
        body, more = b"", True
        while more:
            message = await receive()
            body, more = body + message.get("body", b""), message.get("more_body")
        body = _CODINGS.get(dict(scope["headers"]).get(b"content-encoding"), bytes)(body)
        self.received.append((head, body))
        status, kind = 200, "application/json"
        if scope["method"] != "POST" or not re.search(_PATHS[self.dialect], scope["path"]):
            status, chunks = 404, [b'{"error": {"type": "not_found_error", "message": "Not found"}}']
        elif (request := json.loads(body)).get("stream") or "stream" in scope["path"]:
            kind = providers.stream_type(self.dialect)
            chunks = providers.encode(self.dialect, dialects.events(self.dialect, *self._answer(request)))
        else:
            chunks = [json.dumps(dialects.reply(self.dialect, *self._answer(request))).encode()]
        await send({"type": "http.response.start", "status": status, "headers": [(b"content-type", kind.encode())]})
        # A few writes that end inside events, as a network would deliver them.
        whole = b"".join(chunks)
        for start in range(0, len(whole), 1400):
            await send({"type": "http.response.body", "body": whole[start : start + 1400], "more_body": True})
        await send({"type": "http.response.body", "body": b""})

    async def _socket(self, scope, head, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        while (message := await receive())["type"] == "websocket.receive":
            self.received.append((head, message["text"].encode()))
            for _, event in dialects.events(self.dialect, *self._answer(json.loads(message["text"]))):
                await send({"type": "websocket.send", "text": json.dumps(event)})

    def _answer(self, request):
        if earlier := request.get("previous_response_id"):
            request = request | {"input": self._responses[earlier] + request["input"]}
        turn = self.model.answer(dialects.read(self.dialect, request)) if request.get("generate", True) else Turn("")
        answer = turn, request.get("model"), next(_serials)
        if self.dialect == "responses":
            response = dialects.reply(self.dialect, *answer)
            self._responses[response["id"]] = request["input"] + response["output"]
        return answer


async def splice(reader, writer, port):
    """Joins a connection to that port on loopback."""

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)
                await writer.drain()

    far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
    await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))


@contextlib.asynccontextmanager
async def plain_route(upstream, hosts):
    """The way to the provider without Exeat: a proxy that copies bytes. Gives the variables that lead there."""

    async def tunnel(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            target = (await reader.readuntil(b"\r\n\r\n")).split()[1].decode()
            if target.removesuffix(":443") not in hosts:
                writer.write(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")
                return
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            await splice(reader, writer, upstream.port)

    with contextlib.closing(await asyncio.start_server(tunnel, "127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        names = ("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "REQUESTS_CA_BUNDLE", "GIT_SSL_CAINFO")
        trust = dict.fromkeys(names, str(upstream.ca))
        yield {"HTTPS_PROXY": url, "https_proxy": url, "NO_PROXY": "localhost,127.0.0.1", **trust}
