"""Every way in which a tool call reaches Exeat, behind one shape, so that a test states a rule once.

A `Site` is one policy with a proxy, its servers, a stdio MCP server and both shims, all on one trail. Each door has
tools of its own there, so no door spends another's limits. `await site.send(door, Attempt())` gives an `Outcome`.
"""

import asyncio
import contextlib
import functools
import json
import os
import re
import socket
import ssl
import sys
import types
from dataclasses import dataclass, field
from unittest import mock
from urllib.parse import unquote_plus, urlencode

import httpx
import yaml
from typer.testing import CliRunner
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

import exeat
from exeat.cli.main import build_app
from exeat.policy import load_policy
from exeat.turn import ToolCall
from tests.support import packs, providers, proxying
from tests.support.forking import start_exeat
from tests.support.governing import decide, waiting_now
from tests.support.proxying import Upstream, until
from tests.support.recordings import replayed
from tests.support.shimming import shut_down

TOOLS = ("act", "other")
"""A rule is about `act`. It leaves `other` alone."""


@dataclass(frozen=True)
class Attempt:
    tool: str = "act"
    arguments: dict = field(default_factory=lambda: {"note": "hello"})
    result: str = "all done"
    model: str = "gpt-4o"
    hosted: tuple = ()
    """The tools of the request to the model."""
    approved: bool | None = None
    """What a person answers if asked. With None, nobody does."""


@dataclass(frozen=True)
class Outcome:
    """In names, the door's own tools read `act` and `other`."""

    decision: str
    reason: str | None
    rule: str | None
    steps: list
    """Those that are no pass, as (stage, verdict, rule, source, subject). A source is the text of its line."""
    received: str | None
    """What whoever runs the tool got, if it got the call."""
    delivered: str
    """What the agent got back."""
    asked: bool
    """A person was asked to approve it."""


class Door:
    kind = "http"
    """The module of the engine that reads it."""
    lacks = types.MappingProxyType({})
    """What a rule may need and this door does not have, with the reason."""
    records = 1
    keeps_bodies = True
    sends = True

    def __init__(self, name):
        self.name = name

    def tool(self, which):
        return f"{self.name}_{which}"

    def host(self, which):
        return f"{self.name}-{which}.test".replace("_", "-")

    def declared(self):
        """Its part of every policy."""
        return {"tools": {self.tool(which): {"match": {"host": self.host(which)}} for which in TOOLS}}

    def carriers(self):
        """The tools that carry its calls, which `allowed_tools` must list too."""
        return []

    def request(self, attempt):
        """The URL, content type and body of a POST."""
        return f"https://{self.host(attempt.tool)}/", "application/json", json.dumps(attempt.arguments)

    def answer(self, attempt, body):
        """The server's content type and chunks."""
        return "application/json", [json.dumps({"said": attempt.result}).encode()]

    async def send(self, site, attempt):
        """Gives what the agent got."""
        url, content_type, body = self.request(attempt)
        headers = {"content-type": content_type, "x-exeat-conversation": self.name}
        return (await site.proxy.client.post(url, content=body, headers=headers)).text

    def received(self, site, attempt, delivered):
        return "\n".join(site.received) or None


NO_MODEL = {"model": "no model is asked for"}
NO_HOST = {"host": "it dials no host"}
NO_PIN = {"pin": "no MCP server or model request describes its tools"}
FLAT = {"event": "an event is a JSON object, and its values are flat text"}
SHARED = {"alone": "a tool with rules or a budget of its own must be sent alone"}


class Json(Door):
    lacks = NO_MODEL | NO_PIN


class Query(Door):
    lacks = NO_MODEL | NO_PIN | FLAT | {"body": "it has no body"}

    def request(self, attempt):
        return f"https://{self.host(attempt.tool)}/?{urlencode(attempt.arguments)}", "text/plain", ""


class Form(Door):
    lacks = NO_MODEL | NO_PIN | FLAT

    def request(self, attempt):
        return f"https://{self.host(attempt.tool)}/", "application/x-www-form-urlencoded", urlencode(attempt.arguments)


class Tunnel(Door):
    kind, keeps_bodies = "tunnel", False
    lacks = NO_MODEL | NO_PIN | dict.fromkeys(("arguments", "text", "body", "result"), "its bytes are encrypted")

    def declared(self):
        return super().declared() | {"rules": {"network": {"tunnel_domains": [self.host(each) for each in TOOLS]}}}

    async def send(self, site, attempt):
        trust = ssl.create_default_context(cafile=site.upstream.ca)
        trust.load_verify_locations(site.proxy.ca)  # A host that is not allowed is intercepted.
        async with httpx.AsyncClient(proxy=site.proxy.url, verify=trust, timeout=60) as client:
            try:
                return (await client.post(self.request(attempt)[0], json=attempt.arguments)).text
            except httpx.ProxyError as error:
                return str(error)


class Grpc(Door):
    kind, keeps_bodies = "grpc", False
    lacks = (
        NO_MODEL
        | NO_PIN
        | {
            "arguments": "a message has no field names without its schema",
            "edits": "a binary message cannot be edited",
            "patterns": "content rules read text, and a message is binary",
        }
    )

    @staticmethod
    def _framed(text):
        """A protobuf message with one string."""
        size, length = len(data := text.encode()), b""
        while size > 127:
            size, length = size >> 7, length + bytes([size & 127 | 128])
        message = b"\x0a" + length + bytes([size]) + data
        return b"\0" + len(message).to_bytes(4) + message

    def answer(self, attempt, body):
        return "application/grpc", [self._framed(attempt.result)]

    async def send(self, site, attempt):
        headers = {"content-type": "application/grpc", "te": "trailers"}
        url, body = f"https://{self.host(attempt.tool)}/Tools/Run", self._framed(" ".join(attempt.arguments.values()))
        return (await site.proxy.new_client(http2=True).post(url, content=body, headers=headers)).text


class Socket(Door):
    kind, keeps_bodies, lacks = "websocket", False, NO_MODEL | NO_PIN

    def is_last(self, message):
        return True

    async def send(self, site, attempt):
        url, _, body = self.request(attempt)
        got, options = [], {"ssl": site.proxy.tls(), "additional_headers": {"x-exeat-conversation": self.name}}
        with contextlib.suppress(InvalidStatus, ConnectionClosed):
            async with connect(url.replace("https", "wss"), proxy=site.proxy.url, **options) as line:
                site.expected_records = self.records
                await line.send(body)
                while not got or not self.is_last(got[-1]):
                    got.append(await line.recv())
        return "\n".join(got)


class Model(Door):
    """The model asks for the tool, and the agent would run it. The reply's text stands for the result."""

    kind = "model"
    lacks = {  # noqa: RUF012
        "host": "the tool that a model asks for dials nothing yet",
        "price": "a tool is charged when it runs, not when a model asks for it",
        "body": "the arguments are in the reply, not in a request",
        "tool result": "a model's reply is not a tool's result",
    }

    def __init__(self, name, *, stream=False):
        self.name, self.stream = name, stream

    def declared(self):
        server = {"match": {"host": self.host("api")}, "api": "openai"}
        return {"tools": {self.tool("api"): server}}

    def carriers(self):
        return [self.tool("api")]

    def request(self, attempt):
        body = providers.request("responses", stream=self.stream, model=attempt.model)
        body |= {"tools": attempt.hosted} if attempt.hosted else {}
        return f"https://{self.host('api')}/v1/responses", "application/json", json.dumps(body)

    def _reply(self, attempt):
        return "responses", attempt.result, [ToolCall(self.tool(attempt.tool), attempt.arguments)]

    def answer(self, attempt, body):
        if self.stream:
            return "text/event-stream", providers.stream(*self._reply(attempt))
        return "application/json", [json.dumps(providers.reply(*self._reply(attempt))).encode()]

    def received(self, site, attempt, delivered):
        return delivered if "function_call" in delivered else None


class Turn(Socket, Model):
    lacks, records = Model.lacks, 2

    def request(self, attempt):
        url, content_type, body = super().request(attempt)
        return url, content_type, json.dumps({"type": "response.create", **json.loads(body)})

    def answer(self, attempt, body):
        return None, [json.dumps(event).encode() for _, event in providers.events(*self._reply(attempt))]

    def is_last(self, message):
        return json.loads(message)["type"] in ("response.completed", "response.failed", "error")


class Served(Door):
    """Tools that share a server. With `several`, a call of `spare` goes in the same request."""

    def __init__(self, name, *, several=False):
        self.name, self.several = name, several
        self.lacks = NO_MODEL | (SHARED if several else {}) | ({} if self.kind == "mcp" else NO_PIN)

    def host(self, which):
        return super().host(which).replace("-act.", ".").replace("-other.", "-twin.")

    def server(self, which):
        return self.host(which).removesuffix(".test")

    def declared(self):
        return {"tools": {self.server(each): {"match": {"host": self.host(each)}, "api": self.kind} for each in TOOLS}}

    def carriers(self):
        return [name for which in TOOLS for name in (self.server(which), self.tool(which).replace(which, "spare"))]

    def received(self, site, attempt, delivered):
        return next(
            (body for body in site.received if f'"{attempt.tool}"' in body or f" {attempt.tool}(" in body), None
        )


class Mcp(Served):
    kind = "mcp"

    def tool(self, which):
        return f"{self.server(which)}.{which}"

    def message(self, attempt, number=1):
        params = {"name": attempt.tool, "arguments": attempt.arguments}
        return {"jsonrpc": "2.0", "id": number, "method": "tools/call", "params": params}

    def request(self, attempt):
        body = [self.message(Attempt("spare"), 2), self.message(attempt)] if self.several else self.message(attempt)
        return f"https://{self.host(attempt.tool)}/mcp", "application/json", json.dumps(body)

    def answer(self, attempt, body):
        def result(message):
            text = "fine" if message["params"]["name"] == "spare" else attempt.result
            return {"jsonrpc": "2.0", "id": message["id"], "result": {"content": [{"type": "text", "text": text}]}}

        asked = json.loads(body)
        return "application/json", [json.dumps([*map(result, asked)] if self.several else result(asked)).encode()]


STDIO_SERVER = """
import json, sys
for line in sys.stdin:
    with open("received", "a") as log:
        log.write(line)
    with open("script") as script:
        for message in json.load(script):
            print(json.dumps(message | ({} if "method" in message else {"id": json.loads(line)["id"]})), flush=True)
"""


class Stdio(Mcp):
    kind = "stdio"

    def __init__(self, name):
        super().__init__(name)
        self.lacks = NO_MODEL | NO_HOST

    def server(self, which):
        return self.name

    def declared(self):
        return {"tools": {self.name: {"api": "mcp"}}}

    async def send(self, site, attempt, notifications=()):
        message, log = self.message(attempt, len(site.known)), site.folder / "received"
        result = json.loads(self.answer(attempt, json.dumps(message))[1][0])
        (site.folder / "script").write_text(json.dumps([*notifications, result]))
        log.write_text("")
        (reader, writer), got = await site.wrapper(self.name), []
        writer.write(json.dumps(message).encode() + b"\n")
        while not got or "id" not in json.loads(got[-1]):
            got.append((await reader.readline()).decode())
            assert got[-1], (site.folder / "stderr").read_text()
        site.received += log.read_text().splitlines()
        return "".join(got)


class GraphQl(Served):
    kind = "graphql"

    def tool(self, which):
        return f"{self.server(which)}.mutation.{which}"

    def request(self, attempt):
        declared = ", ".join(f"${name}: Any" for name in attempt.arguments)
        given = ", ".join(f"{name}: ${name}" for name in attempt.arguments)
        query = f"mutation({declared}) {{ {'spare' * self.several} {attempt.tool}({given}) }}"
        body = json.dumps({"query": query, "variables": attempt.arguments})
        return f"https://{self.host(attempt.tool)}/graphql", "application/json", body

    def answer(self, attempt, body):
        return "application/json", [json.dumps({"data": {attempt.tool: attempt.result}}).encode()]


class Git(Door):
    """A push, with the attempt's values as its options."""

    kind = "git"
    lacks = (
        NO_MODEL
        | NO_PIN
        | {
            "arguments": "git names them, as `refs` and `options`",
            "edits": "a push is never edited",
            "tool result": "content rules read text, and a server's report is binary",
        }
    )

    def declared(self):
        return {"tools": {self.tool(which): {"match": {"host": self.host(which)}, "api": "git"} for which in TOOLS}}

    def request(self, attempt):
        url, body = (
            f"https://{self.host(attempt.tool)}/git-receive-pack",
            packs.push(options=attempt.arguments.values()),
        )
        return url, "application/x-git-receive-pack-request", body

    def answer(self, attempt, body):
        return "application/x-git-receive-pack-result", [packs.lines(b"\2" + attempt.result.encode())]


def command(*arguments):
    """`exeat ARGUMENTS`, in this process. Its logging would outlive the captured stream, so it is left as it is."""
    with mock.patch("exeat.telemetry.logs.configure"):
        return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


@functools.cache
def printed_shim():
    module = sys.modules["printed_shim"] = types.ModuleType("printed_shim")
    exec(compile(command("shim").stdout, "printed_shim.py", "exec"), vars(module))
    return module


class Shim(Door):
    kind, lacks = "function", NO_MODEL | NO_HOST

    def __init__(self, name, *, printed=False):
        self.name, self.printed = name, printed

    def declared(self):
        return {}

    @contextlib.contextmanager
    def enforcing(self, site, which="act", **options):
        """Gives the decorator. A refusal ends the block."""
        shim = printed_shim() if self.printed else exeat
        if not self.printed:
            options |= {"policy": site.path, "state": site.proxy.state.path, "plugins": site.plugins}
        with mock.patch.dict(os.environ, HTTP_PROXY=site.proxy.url), contextlib.suppress(shim.EnforcementViolation):
            yield shim.enforce(tool_name=self.tool(which), **options)

    async def send(self, site, attempt):
        async def function(**arguments):
            site.received.append(json.dumps(arguments))
            return attempt.result

        with self.enforcing(site, attempt.tool) as enforce:
            return await enforce(function)(**attempt.arguments)
        return ""


class Wrapped(Shim):
    """`wrap_tools` with a replacement, under the site's policy as a mapping."""

    async def send(self, site, attempt):
        async def function(**arguments):
            site.received.append(json.dumps(arguments))
            return attempt.result

        name, options = self.tool(attempt.tool), {"state": site.proxy.state.path, "plugins": site.plugins}
        tools = exeat.wrap_tools({name: function}, yaml.safe_load(site.text), blocked_replacement="", **options)
        try:
            return await tools[name](**attempt.arguments)
        except exeat.EnforcementViolation:
            assert site.received, "a tool that never ran gives its replacement"
            return ""


class Judged(Model):
    """`judge_turn` of the printed shim, given the request and the reply that the door `whole` carries."""

    kind = "turn"

    def declared(self):
        return {"tools": {self.tool("api"): {}}}

    async def send(self, site, attempt):
        request = self.request(attempt)[2]
        (reply,) = self.answer(attempt, request)[1]
        with mock.patch.dict(os.environ, HTTP_PROXY=site.proxy.url):
            options = {"tool_name": self.tool("api"), "conversation": self.name}
            return ((await printed_shim().ajudge_turn(request, reply, "openai", **options)).response or b"").decode()


class LocalModel(Shim):
    """`guard_model`. No rule on a tool's arguments applies to a prompt, so it has a test beside the table."""

    def __init__(self, name, *, stream=False):
        self.name, self.stream = name, stream

    async def send(self, site, attempt):
        model = types.SimpleNamespace(
            generate=lambda prompt: attempt.result, stream=lambda prompt: iter(attempt.result)
        )
        options, got = {"state": site.proxy.state.path, "conversation": self.name}, []
        model = exeat.guard_model(model, site.path, tool_name=self.name, **options)
        with contextlib.suppress(exeat.EnforcementViolation):
            await asyncio.to_thread(lambda: got.extend((model.stream if self.stream else model.generate)("Hello")))
        return "".join(got)


class Explain(Door):
    """`exeat explain`, given the request of another door."""

    sends = False

    def __init__(self, name, door, lacks=()):
        self.name, self.kind, self._door = name, door.kind, door
        self.tool, self.host, self.declared, self.carriers = door.tool, door.host, door.declared, door.carriers
        self.lacks = {**door.lacks, **dict(lacks)} | {
            "result": "nothing is sent, so nothing comes back",
            "memory": "it starts from nothing spent, with no halt",
            "person": "it asks nobody, and says that the call would wait",
        }

    async def send(self, site, attempt):
        url, content_type, body = self._door.request(attempt)
        flags = ["--policy", site.path, "--state", site.proxy.state.path, *site.plugin_flags, "--json"]
        flags += ["--header", f"content-type: {content_type}", "--data", body]
        done = await asyncio.to_thread(command, "explain", "POST", url, *flags)
        assert done.exit_code == (json.loads(done.stdout)["decision"] == "blocked")
        return done.stdout


_JSON, _MODEL = Json("json"), Model("whole")
DOORS = {
    door.name: door
    for door in (
        _JSON,
        Query("query"),
        Form("form"),
        Tunnel("tunnel"),
        Grpc("grpc"),
        Socket("socket"),
        _MODEL,
        Model("streamed", stream=True),
        Turn("turn"),
        Mcp("mcp"),
        Mcp("batch", several=True),
        Stdio("stdio"),
        GraphQl("graphql"),
        GraphQl("fields", several=True),
        Git("git"),
        Shim("embedded"),
        Shim("printed", printed=True),
        Wrapped("wrapped"),
        Judged("judged"),
        Explain("explain", _JSON),
        Explain("explain_model", _MODEL, {"tool": "nothing is sent, so no model asks for a tool"}),
    )
}


def merged(*parts):
    """Mappings merge, and lists add up."""
    if all(isinstance(part, dict) for part in parts):
        keys = dict.fromkeys(key for part in parts for key in part)
        return {key: merged(*(part[key] for part in parts if key in part)) for key in keys}
    if all(isinstance(part, list) for part in parts):
        return list({json.dumps(item): item for part in parts for item in part}.values())
    return parts[-1]


def policy_for(doors, *parts):
    """YAML with a key on each line, so that a wrong source shows."""
    base = {"name": "doors", "version": "1", "rules": {"network": {"allowed_domains": ["*.test"]}}}
    document = merged(base, *(door.declared() for door in doors), *parts)
    return yaml.dump(json.loads(json.dumps(document)), Dumper=yaml.CSafeDumper, sort_keys=False)


class Site:
    def __init__(self, folder, text, upstream, proxy, plugins, stack):
        self.folder, self.text, self.path = folder, text, folder / "policy.yaml"
        self.upstream, self.proxy, self.plugins, self._stack = upstream, proxy, plugins, stack
        self.plugin_flags = [word for name in plugins for word in ("--plugin", name)]
        self.known, self.received, self.expected_records = set(), [], 1
        self.bodiless = set()
        """The records of doors whose bodies are never kept."""
        self._wrapper = self._current = None
        upstream.app = self._serve

    async def wrapper(self, name):
        """The reader and the writer of the one `exeat mcp` process."""
        if self._wrapper is None:
            flags = ["--policy", self.path, "--state", self.proxy.state.path, "--name", name, *self.plugin_flags]
            (to_it, stdin), (from_it, stdout) = socket.socketpair(), socket.socketpair()
            with stdin, stdout:
                words = ["mcp", *flags, "--", sys.executable, "-S", "-c", STDIO_SERVER]
                process = start_exeat(words, self.folder, stdin, stdout)
            reader, unused = await asyncio.open_connection(sock=from_it, limit=1 << 24)
            _, writer = await asyncio.open_connection(sock=to_it)
            self._stack.callback(unused.close)
            self._stack.push_async_callback(asyncio.to_thread, process.join, 60)
            self._stack.callback(writer.close)
            self._wrapper = reader, writer
        return self._wrapper

    async def send(self, door, attempt):
        self._current, self.received, self.expected_records, asked = (door, attempt), [], 1, False
        sending = asyncio.create_task(asyncio.wait_for(door.send(self, attempt), 20))
        while attempt.approved is not None and not (await asyncio.wait([sending], timeout=0.02))[0]:
            for approval in waiting_now(self.proxy):
                asked = True
                await decide(self.proxy, approval, attempt.approved)
        delivered = await sending
        if door.sends:
            records = await self.new_records(self.expected_records)
            self.bodiless |= {record["id"] for record in records if not door.keeps_bodies}
            # A turn has its socket's record beside its own.
            record = min(records, key=lambda each: each["policy"]["decision"] == "allowed")
            decision = record["policy"]["decision"]
        else:
            record = json.loads(delivered)
            decision = record["decision"]
        steps = [self._step(door, step) for step in record["trace"] if step["verdict"] != "pass"]
        violation = record["violation"] or {}
        reason, rule = violation.get("reason"), _plain(door, violation.get("rule"))
        return Outcome(decision, reason, rule, steps, door.received(self, attempt, delivered), delivered, asked)

    async def new_records(self, count=1):
        def enough():
            calls = [each for each in self.proxy.records() if each["call"]["kind"] != "admin"]
            return len(new := [each for each in calls if each["id"] not in self.known]) >= count and new

        records = await until(enough)
        self.known |= {record["id"] for record in records}
        return records

    def _step(self, door, step):
        if source := step["source"]:
            if isinstance(door, Wrapped):  # A mapping has no lines.
                source = load_policy(self.path).source(step["rule"])
            path, _, number = source.rpartition(":")
            assert self.path.name in path, source
            source = self.text.splitlines()[int(number) - 1].strip()
        return (
            step["stage"],
            step["verdict"],
            *(_plain(door, each) for each in (step["rule"], source, step.get("subject"))),
        )

    async def replay_faults(self):
        """By record: what a replay under the next version changes, or leaves undecided though its body was kept."""
        text = self.text.replace("version: '1'", "version: '2'", 1)
        assert text != self.text
        result = await replayed(self.proxy.state, text)
        assert result.calls == len(self.known)
        records = {record["id"]: record for record in self.proxy.records()}
        faults = {each.id: f"{each.before} -> {each.after} ({each.rule})" for each in result.changed}
        for each in result.undecided:
            if each.id not in self.bodiless and _can_be_decided(records[each.id]):
                faults[each.id] = f"{each.before}, and undecided since {each.why}"
        return faults

    async def _serve(self, scope, receive, send):
        door, attempt = self._current
        if scope["type"] == "websocket":
            await receive()
            await send({"type": "websocket.accept"})
            while (message := await receive())["type"] == "websocket.receive":
                self.received.append(message["text"])
                for chunk in door.answer(attempt, message["text"])[1]:
                    await send({"type": "websocket.send", "text": chunk.decode()})
            return
        body, more = b"", True
        while more:
            if (message := await receive())["type"] == "http.disconnect":
                return
            body, more = body + message["body"], message["more_body"]
        text = (scope["query_string"] + body).decode(errors="replace")
        self.received.append(unquote_plus(text) if isinstance(door, Query | Form) else text)
        content_type, chunks = door.answer(attempt, body)
        headers = [(b"content-type", content_type.encode())]
        headers += (
            [(b"content-length", b"%d" % len(chunks[0]))]
            if content_type == "application/json" or door.kind == "git"
            else []
        )
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        for chunk in chunks:
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body", "body": b""})


def _can_be_decided(record):
    """A refused request, item of a batch or piece of a response is not stored. Replay runs no plugins."""
    rule = (record["violation"] or {}).get("rule", "")
    if rule.startswith("plugins."):
        return False
    if record["policy"]["decision"] != "blocked":
        return True
    cut_off = rule.startswith(("rules.content_rules", "rules.secret_detection", "rules.post_call"))
    return record["call"]["args_hash"] is not None and record["outcome"] == "refused" and not cut_off


def _plain(door, text):
    """Less what differs between doors by design: their tools' names, and where those stand in a list."""
    for which in TOOLS if text else ():
        text = text.replace(door.tool(which), which).replace(door.host(which), f"{which}.test")
    return text and re.sub(r"\.\d+$", "", text)


@functools.cache
def _upstream(folder):
    """One for all sites, so that each host's certificate is made once."""
    upstream = Upstream(folder)
    upstream.tls = functools.cache(upstream.tls)
    return upstream


@contextlib.asynccontextmanager
async def opened(folders, text, plugins=()):
    """A site in a new folder of pytest's `tmp_path_factory`."""
    folder = folders.mktemp("site")
    async with contextlib.AsyncExitStack() as stack:
        upstream = await stack.enter_async_context(_upstream(folders.getbasetemp() / "doors-upstream").running())
        # The fixture's own function, since a site may serve many tests, or one example of a property.
        proxy = await proxying.proxied.__wrapped__(stack, upstream, folder)(text, plugins=plugins)
        stack.callback(shut_down)
        yield Site(folder, text, upstream, proxy, plugins, stack)
