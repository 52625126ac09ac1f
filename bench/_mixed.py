"""Mixed traffic, and the comparison of what its clients and server saw with what the trail says."""

import asyncio
import contextlib
import random
import ssl
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any

from bench import _content
from bench._processes import HOST, Running, require
from bench._wire import STREAM_END, STREAM_HEAD, Tunnel, chunk, json_response
from tests.support import providers
from tests.support.fake_secrets import fake

CLIENTS = 16
KINDS = {
    # kind: (share in 100, the outcome in its record)
    "allowed": (50, "completed"),
    "redacted": (15, "completed"),
    "streamed": (15, "completed"),
    "denied-tool": (10, "refused"),
    "denied-host": (3, "refused"),
    "left-stream": (4, "aborted"),
    "left-upload": (3, "aborted"),
}
_NEW_CONNECTION = 0.05


class Calls:
    """What both ends saw. A call's name, such as `streamed.1f`, travels in its query."""

    def __init__(self) -> None:
        self.sent: set[str] = set()
        self.answered: set[str] = set()
        self.upstream_saw: list[str] = []

    def new_name(self, kind: str) -> str:
        self.sent.add(name := f"{kind}.{len(self.sent):x}")
        return name

    def miscounted(self, recorded: Iterable[str], *, killed: bool) -> dict[str, set[str]]:
        """A killed proxy need not have recorded a call that it neither sent on nor answered."""
        counts, saw = Counter(recorded), Counter(self.upstream_saw)
        return {
            "have no record": (self.answered | set(saw) if killed else self.sent) - set(counts),
            "have several records": {name for name, count in counts.items() if count > 1},
            "were recorded but never made": set(counts) - self.sent,
            "reached upstream twice": {name for name, count in saw.items() if count > 1},
        }


class Traffic(Calls):
    """Both ends of calls that have nothing to do with each other."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.leaks = 0
        self._chance = random.Random(seed)
        self._secret = fake("github_token")
        self._reply = _content.reply(seed)
        self._events = providers.stream("chat", _content.tokens(8, seed))

    async def answer(self, target: str, body: bytes, writer: asyncio.StreamWriter) -> None:
        name = name_in(target)
        self.upstream_saw.append(name)
        self.leaks += self._secret.encode() in body or b"@customer.test" in body
        if kind_of(name) == "streamed":
            writer.writelines([STREAM_HEAD, *map(chunk, self._events), STREAM_END])
        elif kind_of(name) == "left-stream":
            writer.writelines([STREAM_HEAD, *map(chunk, self._events[:-3])])
        else:
            writer.write(json_response(self._reply))

    async def client(self, proxy: Running, port: int, turns: Iterator[int]) -> None:
        """Makes a call for each item that it can take from `turns`, which clients share."""
        trust, kept = ssl.create_default_context(cafile=proxy.ca), None
        shares = [share for share, _ in KINDS.values()]
        with contextlib.ExitStack() as opened:
            for _ in turns:
                (kind,) = self._chance.choices(list(KINDS), shares)
                if kept is None or kind == "denied-host":
                    opened.close()
                    host = "denied.test" if kind == "denied-host" else HOST
                    kept = await Tunnel.open(proxy.port, trust, f"{host}:{port}")
                    opened.callback(kept.close)
                async with asyncio.timeout(60):
                    await self._call(kept, kind)
                if kind == "denied-host" or kind.startswith("left") or self._chance.random() < _NEW_CONNECTION:
                    kept = None

    async def _call(self, tunnel: Tunnel, kind: str) -> None:
        name = self.new_name(kind)
        private = f"Write to {name}@customer.test and use {self._secret}" if kind == "redacted" else ""
        body = _content.request(2000, name, stream="stream" in kind, extra=private)
        path = "/admin" if kind == "denied-tool" else _content.CHAT
        tunnel.send(f"{path}?call={name}", body, withheld=100 if kind == "left-upload" else 0)
        if kind == "left-upload":
            return
        status, parts = await tunnel.response()
        require(status == (403 if kind.startswith("denied") else 200), f"{name} got status {status}")
        if kind == "left-stream":
            await anext(parts)
            return
        got = b"".join([part async for part in parts])
        if kind == "streamed":
            require(got.endswith(self._events[-1]), f"the stream of {name} was cut short")
        elif status == 200:
            require(got == self._reply, f"{name} got the wrong reply")
        self.answered.add(name)

    def breaches(self, records: Iterable[dict[str, Any]], *, killed: bool) -> list[str]:
        outcomes = [(name_in(record["call"]["url"] or ""), record["outcome"]) for record in records]
        settled = self.answered if killed else self.sent
        found = self.miscounted([name for name, _ in outcomes], killed=killed) | {
            "should not have reached upstream": {
                name for name in self.upstream_saw if name.startswith(("denied", "left-upload"))
            },
            "have the wrong outcome": {
                f"{name} ({outcome})"
                for name, outcome in outcomes
                if name in settled and outcome != KINDS[kind_of(name)][1]
            },
        }
        return listed("calls", found) + ([f"{self.leaks} calls reached upstream unredacted"] if self.leaks else [])


def listed(things: str, found: Mapping[str, Set[str]]) -> list[str]:
    """A line for each fault that any have."""
    return [f"{len(names)} {things} {fault}, such as {min(names)}" for fault, names in found.items() if names]


def name_in(url: str) -> str:
    return url.partition("?call=")[2]


def kind_of(name: str) -> str:
    return name.partition(".")[0]
