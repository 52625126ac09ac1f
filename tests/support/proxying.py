"""The real proxy, real servers and real clients, all on loopback.

`upstream` is an HTTP server. `proxied(policy)` runs the proxy in the test's own event loop, and `served(policy)` as
the `exeat serve` process. Every name is sent to those servers by `--connect-to` or by an injected resolver, so not even
a broken guard could dial anything else.
"""

import asyncio
import contextlib
import inspect
import ipaddress
import json
import signal
import socket
import ssl
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass, field
from unittest import mock

import httpx
import pytest
from hypercorn.asyncio import serve
from hypercorn.config import Config

from exeat.addons.listeners import bind
from exeat.addons.proxy import Proxy
from exeat.addons.settings import Settings
from exeat.certs import open_authority, pem
from exeat.engine.roster import OneAgent
from exeat.policy import load_policy
from exeat.state import StateDir
from exeat.store import open_store

ALLOW_TEST_HOSTS = "rules: {network: {allowed_domains: ['*.test']}}"


async def until(condition, timeout=20, pause=0.01):
    """Waits for a plain or async function to return something true, and returns that."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if result := await result if inspect.isawaitable(result) else result:
            return result
        assert time.monotonic() < deadline, f"{condition} did not become true"
        await asyncio.sleep(pause)


@dataclass
class Seen:
    """A request as the server got it."""

    method: str
    target: str
    headers: httpx.Headers
    body: bytes
    http_version: str
    client_port: int
    disconnected: asyncio.Event = field(default_factory=asyncio.Event)

    def json(self):
        return json.loads(self.body)


@dataclass
class Reply:
    """`body` is bytes, text, a JSON value, or an iterator of chunks (async or not; pass a list as `iter(...)`)."""

    body: object = b""
    status: int = 200
    headers: dict = field(default_factory=dict)


def events(chunks, content_type="text/event-stream"):
    return Reply(iter(chunks) if isinstance(chunks, list) else chunks, headers={"content-type": content_type})


class Upstream:
    """Answers for every host name, over TLS (HTTP/1.1 and 2) on `port` and in the clear on `plain_port`.

    Set `reply` to a `Reply`, to a body, or to a function of a `Seen` that gives one. Or set `app` to an ASGI app.
    """

    def __init__(self, folder):
        self.requests = []
        self.reply = {"ok": True}
        self.app = None
        # A server needs no bundle of the machine's roots, which takes longer to make than all else here.
        with mock.patch("exeat.certs.trust.machine_roots", list):
            self._authority = open_authority(StateDir(folder).create())
        self._folder = folder
        self.ca = folder / "certs" / "ca.pem"

    def key_pair(self, host):
        """The private key and the certificate for that name, in PEM."""
        leaf = self._authority.leaf(host)
        return pem.encode_key(leaf.key), pem.encode(leaf.certificate)

    def tls(self, protocols=("h2", "http/1.1"), name=None):
        """A server context with a certificate for `name`, or else for whatever name is asked for."""

        def context_for(host):
            path = self._folder / "leaf.pem"
            path.write_bytes(b"".join(self.key_pair(host)))
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(path)
            context.set_alpn_protocols(protocols)
            return context

        def choose(connection, host, _):
            if host and name is None:
                connection.context = known.get(host) or known.setdefault(host, context_for(host))

        known, default = {}, context_for(name or "127.0.0.1")
        default.sni_callback = choose
        return default

    @contextlib.asynccontextmanager
    async def running(self, protocols=("h2", "http/1.1"), name=None):
        config, stop = Config(), asyncio.Event()
        secure, plain = bind("0", ""), bind("0", "")
        self.port, self.plain_port = secure.getsockname()[1], plain.getsockname()[1]
        config.bind, config.insecure_bind = [f"fd://{secure.detach()}"], [f"fd://{plain.detach()}"]
        config.certfile = config.keyfile = "unused"
        config.create_ssl_context = lambda: self.tls(protocols, name)
        config.errorlog, config.graceful_timeout, config.keep_alive_timeout, config.backlog = None, 0, 120, 1024
        config.keep_alive_max_requests = 10**9
        task = asyncio.create_task(serve(self._application, config, shutdown_trigger=stop.wait, mode="asgi"))
        try:
            yield self
        finally:
            stop.set()
            await asyncio.wait([task], timeout=0.2)
            task.cancel()

    @property
    def connect_to(self):
        return (f":443:127.0.0.1:{self.port}", f":80:127.0.0.1:{self.plain_port}")

    async def _application(self, scope, receive, send):
        if scope["type"] == "lifespan":
            while (kind := (await receive())["type"]) == "lifespan.startup":
                await send({"type": f"{kind}.complete"})
            await send({"type": "lifespan.shutdown.complete"})
        elif self.app:
            await self.app(scope, receive, send)
        else:
            await self._answer(scope, receive, send)

    async def _answer(self, scope, receive, send):
        body, more = bytearray(), True
        while more:
            message = await receive()
            body += message.get("body", b"")
            more = message.get("more_body")
        target = (scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")).decode()
        headers = httpx.Headers(scope["headers"])
        seen = Seen(scope["method"], target, headers, bytes(body), scope["http_version"], scope["client"][1])
        self.requests.append(seen)
        answering = asyncio.create_task(self._send(seen, send))
        await receive()
        if not answering.done():
            seen.disconnected.set()
            answering.cancel()

    async def _send(self, seen, send):
        reply = self.reply(seen) if callable(self.reply) else self.reply
        reply = await reply if inspect.isawaitable(reply) else reply
        reply = reply if isinstance(reply, Reply) else Reply(reply)
        body, headers = reply.body, {name.lower(): value for name, value in reply.headers.items()}
        if isinstance(body, dict | list):
            body, headers = json.dumps(body), {"content-type": "application/json"} | headers
        if isinstance(body, str):
            body, headers = body.encode(), {"content-type": "text/plain; charset=utf-8"} | headers
        if isinstance(body, bytes):
            body, headers = iter([body]), {"content-length": str(len(body))} | headers
        encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": reply.status, "headers": encoded})
        async for chunk in body if hasattr(body, "__aiter__") else _asynchronous(body):
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body", "body": b""})


async def _asynchronous(chunks):
    for chunk in chunks:
        yield chunk


class Handle:
    """A running proxy, as a test sees it."""

    def __init__(self, state, port, admin_port, store_url, stack):
        self.state, self.port, self.store_url, self._stack = state, port, store_url, stack
        self.url, self.admin = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{admin_port}"
        self.ca = state.certs / "ca.pem"
        self.client = self.new_client()

    def tls(self):
        return ssl.create_default_context(cafile=self.ca)

    def new_client(self, **options):
        client = httpx.AsyncClient(**{"proxy": self.url, "verify": self.tls(), "timeout": 60} | options)
        self._stack.push_async_callback(client.aclose)
        return client

    def records(self):
        with open_store(self.state, self.store_url, create=False) as store:
            rows = store.read(lambda tx: tx.all("SELECT record FROM trail_records ORDER BY origin, seq"))
        return [json.loads(body) for (body,) in rows]

    def record(self, response):
        """Of the call that got this response. It must be there at once."""
        (found,) = [record for record in self.records() if record["id"] == response.headers["x-exeat-id"]]
        return found

    async def connect(self, authority, *, tls=True, server_name=None):
        """A raw (reader, writer) inside a CONNECT."""
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port, limit=1 << 24)
        self._stack.callback(writer.transport.abort)
        writer.write(f"CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n\r\n".encode())
        assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200")
        if tls:
            await writer.start_tls(self.tls(), server_hostname=server_name or authority.rpartition(":")[0])
        return reader, writer

    async def command(self, *arguments):
        """Runs `exeat ARGUMENTS` on this proxy's state."""
        store = ("--store", self.store_url) if self.store_url else ()
        return await run_exeat(*arguments, "--state", self.state.path, *store)


async def run_exeat(*arguments, **options):
    """Off the event loop, so that the test's servers keep answering."""
    command = [sys.executable, "-m", "exeat", *map(str, arguments)]
    options = {"capture_output": True, "text": True, "timeout": 120} | options
    return await asyncio.to_thread(subprocess.run, command, **options)


def write_policy(folder, text, name="policy.yaml"):
    path = folder / name
    path.write_text(textwrap.dedent(text))
    return path


def routing_flags(upstream, folder):
    """For `serve` and `run`: ports 80 and 443 lead to `upstream`, and no other name resolves."""
    (folder / "hosts").touch()
    rules = [word for rule in upstream.connect_to for word in ("--connect-to", rule)]
    return [*rules, "--upstream-ca", str(upstream.ca), "--hosts-file", str(folder / "hosts")]


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as opened:
        yield opened


@pytest.fixture
async def upstream(stack, tmp_path):
    return await stack.enter_async_context(Upstream(tmp_path / "upstream").running())


@pytest.fixture
def proxied(stack, upstream, tmp_path):
    """`names` gives the loopback addresses that names resolve to. The handle has `.proxy` and `.resolved` too."""

    async def start(policy=ALLOW_TEST_HOSTS, *, names=None, roster=None, clock=None, **settings):
        resolved = []

        async def resolver(host):
            resolved.append(host)
            addresses = [ipaddress.ip_address(address) for address in (names or {}).get(host, ())]
            assert all((getattr(address, "ipv4_mapped", None) or address).is_loopback for address in addresses)
            return addresses

        defaults = {"state": StateDir(tmp_path / "state"), "upstream_cas": (upstream.ca,)}
        options = Settings(**defaults | {"connect_to": upstream.connect_to} | settings)
        roster = roster or OneAgent(load_policy(write_policy(tmp_path, policy)))
        proxy = Proxy(options, roster, resolver=resolver, **({"clock": clock} if clock else {}))
        listener, admin = bind("0", ""), bind("0", "")
        proxy.start()
        await proxy.listen(listener)
        proxy.listen_admin(admin)
        own = await stack.enter_async_context(contextlib.AsyncExitStack())
        own.push_async_callback(proxy.stop)
        handle = Handle(options.state, listener.getsockname()[1], admin.getsockname()[1], options.store, own)
        handle.proxy, handle.resolved, handle.stop = proxy, resolved, own.aclose
        return handle

    return start


@pytest.fixture
def served(stack, upstream, tmp_path):
    """The handle has `.process`, and `.log()` for the lines so far. With `policy=None`, give `--agents`."""

    async def start(policy=ALLOW_TEST_HOSTS, *flags, state=None, store=None, **popen):
        state = StateDir(state or tmp_path / "state")
        log = tmp_path / f"serve-{time.monotonic_ns()}.log"
        command = [sys.executable, "-m", "exeat", "serve", "--listen", "0", "--admin", "0", "--state", state.path]
        command += ["--policy", write_policy(tmp_path, policy)] if policy else []
        command += [*(("--store", store) if store else ()), *flags, *routing_flags(upstream, tmp_path)]
        with log.open("w") as output:
            process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, **popen)

        async def stop(number=signal.SIGTERM):
            process.send_signal(number)
            return await asyncio.to_thread(process.wait, 60)

        def lines():
            return [json.loads(line) for line in log.read_text().split("\n")[:-1] if line.startswith("{")]

        def listening():
            assert process.poll() is None, log.read_text()
            return next((line for line in lines() if line["event"] == "listening"), None)

        stack.push_async_callback(stop, signal.SIGKILL)
        ready = await until(listening, 90)
        ports = (int(ready[name].rpartition(":")[2]) for name in ("proxy", "admin"))
        handle = Handle(state, *ports, store, stack)
        handle.process, handle.stop, handle.log, handle.log_path = process, stop, lines, log
        return handle

    return start


@pytest.fixture
def raw_server(stack, upstream):
    """Starts `handler(reader, writer)` on a port of its own, and gives that port."""

    async def start(handler, *, tls=False):
        async def guarded(reader, writer):
            with contextlib.closing(writer), contextlib.suppress(ConnectionError, asyncio.IncompleteReadError):
                await handler(reader, writer)

        context = upstream.tls(("http/1.1",)) if tls else None
        server = await asyncio.start_server(guarded, "127.0.0.1", 0, ssl=context, family=socket.AF_INET)
        stack.callback(server.close)
        return server.sockets[0].getsockname()[1]

    return start
