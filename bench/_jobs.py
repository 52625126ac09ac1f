"""Agents whose every step depends on what Exeat remembers of the earlier ones, with their servers and their operator.

A step that a kill breaks is sent again to the next process, and must get the answer that it would have got.
"""

import asyncio
import base64
import json
import random
import ssl
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from bench import _content
from bench._mixed import Calls, kind_of, name_in
from bench._processes import HOST, Exeat, Running
from bench._wire import BROKEN, Tunnel, json_response
from exeat.clock import now
from exeat.policy.agents import token_digest
from exeat.scan import PSEUDONYM
from exeat.store import Store, Transaction, approvals, grants, marks
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.fake_secrets import fake
from tests.support.offering import listed

AGENTS = ("ada", "bo", "cy", "di")
TURNS = 12
"""Of a job. Each brings a result of `_RESULT_BYTES`."""
STEPS = ("page", "result", "turn", "write", "granted", "listing", "ask", "read", "tool", "mail")
"""The kinds of call that reach a server."""
CAPTURE_MIB = 2

_RESULT_BYTES = 60_000
_PATIENCE = 60
_POLICY = """
tools:
  model: {match: {host: "ADDRESS", path: /v1/messages}, api: anthropic}
  crm: {match: {host: "ADDRESS", path: /mcp}, api: mcp, flow: []}
  files: {match: {host: "ADDRESS", path: /files/*}, flow: []}
  web: {match: {host: "ADDRESS", path: /page}, flow: [untrusted]}
  mail: {match: {host: "ADDRESS", path: /mail}, flow: [sink]}
  Read: {flow: [private]}
rules:
  default_strategy: pseudonym
  secret_detection: {}
  network: {allowed_domains: ["ADDRESS"], allowed_private: [127.0.0.1/32], on_unlisted: ask}
  flow: {action: block}
  tool_pinning: {}
"""


class Breach(Exception):
    pass


def expect(condition: object, fault: str) -> None:
    if not condition:
        raise Breach(fault)


@dataclass(frozen=True)
class SharedExeat(Exeat):
    """Serves `AGENTS`. Each one's token is its name."""

    def serve_command(self, port: int, module: str = "exeat") -> list[str]:
        command = super().serve_command(port, module)
        policy, agents = self.folder / "policy.yaml", self.folder / "agents.yaml"
        policy.write_text(_POLICY.replace("ADDRESS", f"{HOST}:{self.upstream_port}"))
        entries = {name: {"policy": policy.name, "token_sha256": token_digest(name)} for name in AGENTS}
        agents.write_text(json.dumps({"agents": entries}))
        at = command.index("--policy")
        return [*command[:at], "--agents", str(agents), "--capture-mb", str(CAPTURE_MIB), *command[at + 2 :]]


class World(Calls):
    """The servers, and whichever process of Exeat's is alive."""

    def __init__(self) -> None:
        super().__init__()
        self.proxy: Running | None = None
        self.is_up = asyncio.Event()
        self.on_arrival: Callable[[str], None] = lambda kind: None
        self.replies: dict[str, bytes] = {}
        self.received: dict[str, bytes] = {}
        """Both by a call's name, while it lasts."""

    def serve_from(self, proxy: Running) -> None:
        self.proxy = proxy
        self.is_up.set()

    def kill(self) -> None:
        if self.proxy:
            self.proxy.process.kill()
        self.proxy = None
        self.is_up.clear()

    async def answer(self, target: str, body: bytes, writer: asyncio.StreamWriter) -> None:
        self.upstream_saw.append(name := name_in(target))
        self.on_arrival(kind_of(name))
        if name in self.replies:
            self.received[name] = body
            writer.write(json_response(self.replies[name]))


@dataclass(frozen=True)
class Exchange:
    body: bytes
    received: bytes | None
    """By the server."""
    was_asked: bool

    def is_refused(self, reason: str) -> bool:
        return self.received is None and reason.encode() in self.body


class Agent:
    def __init__(self, name: str, world: World, store: Store, ports: tuple[int, int], seed: int) -> None:
        """The policy allows the first port, and not the second."""
        self._name, self._world, self._store, self._seed = name, world, store, seed
        self._listed, self._unlisted = (f"{HOST}:{port}" for port in ports)
        self._tunnels: dict[tuple[int, str], Tunnel] = {}
        self._version = 0

    async def work(self, jobs: Iterator[int]) -> None:
        """Does a job for each item that it can take from `jobs`, which agents share."""
        for job in jobs:
            try:
                await self._job(job)
            finally:
                while self._tunnels:
                    self._tunnels.popitem()[1].close()

    async def _job(self, job: int) -> None:
        await self._operate(lambda tx: marks.clear(tx, self._name, now(), "operator"))
        await self._operate(lambda tx: grants.revoke(tx, self._name, self._unlisted, "operator", now()))
        expect(await self._lists_tool(), "a tool is hidden though its change was accepted")
        self._version += 1
        expect(not await self._lists_tool(), "a changed tool is listed")
        await self._call("page", "/page", method="GET")
        expect((await self._call("mail", "/mail", {})).received, "a sink is refused for one mark")

        theirs = fake("github_token", (self._seed, job, "theirs"))
        read = await self._call("read", f"/files/{job}", reply={"text": theirs}, method="GET")
        pseudonym = json.loads(read.body)["text"]
        expect(PSEUDONYM.fullmatch(pseudonym), "a server's secret reached the agent")

        await self._converse(job)

        astray = await self._call("astray", "/files/public", {"text": pseudonym}, method="PUT")
        expect(astray.is_refused("content_violation"), "a pseudonym was written elsewhere on its server")
        written = await self._call("write", f"/files/{job}", {"text": pseudonym}, method="PUT")
        expect(theirs.encode() in (written.received or b""), "a server's value did not go back to its place")
        await self._answer_question()
        expect((await self._use_tool()).received, "a tool is refused though its change was accepted")

    async def _converse(self, job: int) -> None:
        """The model makes up a password, reads a file with the agent's secret, and writes that back on each turn."""
        chance = random.Random(f"job {self._seed} {job}")
        own, made_up = (fake("github_token", (self._seed, job, whose)) for whose in ("agent", "model"))
        messages: list[dict[str, Any]] = [{"role": "user", "content": f"Job {job}: {_content.prose(9000, chance)}"}]
        request, pseudonym = providers.request("anthropic") | {"messages": messages}, ""
        for turn in range(TURNS + 1):
            read = ToolCall("Read", {"file_path": f"/shop/{turn}.py"}, f"toolu_01{chance.getrandbits(88):022x}")
            reply = providers.reply("anthropic", f"Try {made_up} or {pseudonym}", [read] if turn < TURNS else [])
            done = await self._call("result" if turn == 1 else "turn", "/v1/messages", request, reply)
            expect(done.received, f"a turn was refused: {done.body[:300]!r}")
            sent, content = (done.received or b"").decode(), json.loads(done.body)["content"]
            expect(own not in sent, "the agent's secret reached the model")
            expect(sent.count(made_up) == turn, "what the model wrote did not return to it unchanged")
            expect(content[0]["text"] == f"Try {made_up} or {pseudonym and own}", "the agent got the wrong values")
            if turn:
                (pseudonym,) = set(PSEUDONYM.findall(sent))
                await self._probe(is_first=turn == 1)
            result = f"{own if turn == 0 else ''}\n{job} {turn}\n{_content.code(_RESULT_BYTES, chance)}"
            given = {"type": "tool_result", "tool_use_id": read.id, "content": result}
            messages += [{"role": "assistant", "content": content}, {"role": "user", "content": [given]}]

    async def _probe(self, *, is_first: bool) -> None:
        """Between turns, the marks, the changed tool and the grant must all stand."""
        expect((await self._call("held", "/mail", {})).is_refused("flow_denied"), "a mark was lost")
        expect((await self._use_tool()).is_refused("has changed since it was pinned"), "a changed tool can be used")
        deadline = time.monotonic() + _PATIENCE
        # A proxy notices a revocation a moment later.
        while is_first and not (await self._call("ask", "/", method="GET", to=self._unlisted)).was_asked:
            expect(time.monotonic() < deadline, "a grant holds though it was taken back")
            await asyncio.sleep(0.1)
        granted = await self._call("granted", "/", method="GET", to=self._unlisted)
        expect(granted.received is not None and not granted.was_asked, "a grant was lost")

    async def _lists_tool(self) -> bool:
        tool = listed("find", f"Finds a customer, in way {self._version}.")
        done = await self._call("listing", "/mcp", _rpc(method="tools/list"), _rpc(result={"tools": [tool]}))
        return bool(json.loads(done.body)["result"]["tools"])

    async def _use_tool(self) -> Exchange:
        request = _rpc(method="tools/call", params={"name": "find", "arguments": {}})
        return await self._call("tool", "/mcp", request, _rpc(result={"content": []}))

    async def _answer_question(self, *, about_host: bool = False) -> bool:
        """Whether there was one."""

        def approve(tx: Transaction) -> bool:
            waiting = [each for each in approvals.pending(tx, now()) if each.agent == self._name]
            asked = [each.id for each in waiting if (each.expires_at != approvals.NEVER) == about_host]
            return bool(asked) and approvals.decide(tx, asked[0], True, "operator", now(), is_lasting=True)

        return await asyncio.to_thread(self._store.transact, approve)

    async def _operate(self, work: Callable[[Transaction], object]) -> None:
        await self._world.is_up.wait()
        await asyncio.to_thread(self._store.transact, work)

    async def _call(
        self, kind: str, path: str, request: Any = None, reply: Any = None, *, method: str = "POST", to: str = ""
    ) -> Exchange:
        world, was_asked, body = self._world, False, b"" if request is None else json.dumps(request).encode()
        while True:
            while (proxy := world.proxy) is None:
                await world.is_up.wait()
            name = world.new_name(kind)
            world.replies[name] = json.dumps(reply or {}).encode()
            sending = asyncio.create_task(self._send(proxy, to or self._listed, method, f"{path}?call={name}", body))
            try:
                async with asyncio.timeout(_PATIENCE):
                    while to and not (await asyncio.wait([sending], timeout=0.05))[0]:
                        was_asked |= await self._answer_question(about_host=True)
                    got = await sending
                world.answered.add(name)
                return Exchange(got, world.received.get(name), was_asked)
            except BROKEN as error:
                expect(world.proxy is not proxy, f"{name} failed, and not from a kill: {error!r}")
            finally:
                sending.cancel()
                del world.replies[name]
                world.received.pop(name, None)

    async def _send(self, proxy: Running, authority: str, method: str, target: str, body: bytes) -> bytes:
        if (key := (proxy.process.pid, authority)) not in self._tunnels:
            login = base64.b64encode(f"{self._name}:{self._name}".encode()).decode()
            trust = ssl.create_default_context(cafile=proxy.ca)
            self._tunnels[key] = await Tunnel.open(
                proxy.port, trust, authority, f"Proxy-Authorization: Basic {login}\r\n"
            )
        self._tunnels[key].send(target, body, method=method)
        status, parts = await self._tunnels[key].response()
        got = b"".join([part async for part in parts])
        if status != 200 and authority == self._unlisted:
            self._tunnels.pop(key).close()
        return got


def _rpc(**fields: Any) -> dict[str, Any]:
    return {"jsonrpc": "2.0", "id": 1, **fields}
