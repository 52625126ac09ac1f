"""Paced SSE streams. Server and client share a process and a clock, so each event's delay is known."""

import asyncio
import bisect
import json
import ssl
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from bench import _content
from bench._load import Round
from bench._processes import HOST, Running, require
from bench._wire import STREAM_END, STREAM_HEAD, Tunnel, chunk
from exeat.scan import ScanConfig, scanner_for
from tests.support import providers

EVENTS_A_SECOND = 50


@dataclass
class Stream:
    tokens: Sequence[str]
    sent: list[float] = field(default_factory=list)
    """When each token left the server."""
    received: list[tuple[float, bytes]] = field(default_factory=list)

    def arrivals(self) -> list[float]:
        """When the last character of each token reached the client, however the proxy regrouped the text."""
        text, rest, lengths = "", b"", []
        for _, data in self.received:
            *events, rest = (rest + data).split(b"\n\n")
            for event in events:
                if event != b"data: [DONE]":
                    choices = json.loads(event.removeprefix(b"data: "))["choices"]
                    text += "".join(choice["delta"].get("content") or "" for choice in choices)
            lengths.append(len(text))
        require(text == "".join(self.tokens), f"a stream's text changed: {text!r}")
        end = 0
        return [self.received[bisect.bisect_left(lengths, end := end + len(token))][0] for token in self.tokens]

    def delays(self) -> list[float]:
        return [arrived - sent for sent, arrived in zip(self.sent, self.arrivals(), strict=True)]

    def events_behind(self) -> list[int]:
        """For each token, how many later ones had left the server before it arrived."""
        return [bisect.bisect(self.sent, arrived) - index - 1 for index, arrived in enumerate(self.arrivals())]

    def least_behind(self) -> list[int]:
        """What `events_behind` must be for any exact redactor, if only because of e-mail addresses.

        A token cannot go out while the text so far, with `a@example.com` after it, has an address that takes it in.
        """
        scanner, ends = scanner_for(ScanConfig(frozenset({"email"}))), list(accumulate(map(len, self.tokens)))
        text = "".join(self.tokens)
        # For each event, how much of the text no address can reach any more. The stream's end frees the rest.
        found = [scanner.find(text[:end] + "a@example.com") for end in ends[:-1]]
        free = [each[-1].start if each and each[-1].end > end else end for each, end in zip(found, ends, strict=False)]
        return [bisect.bisect_left(free, end, index) - index for index, end in enumerate(ends)]


class Pacer:
    def __init__(self) -> None:
        self._planned: dict[str, tuple[Stream, list[bytes], float]] = {}
        self._start: asyncio.Future[float] | None = None

    async def answer(self, target: str, _: bytes, writer: asyncio.StreamWriter) -> None:
        stream, (role, *events), phase = self._planned.pop(target)
        writer.write(STREAM_HEAD + role)
        assert self._start
        # All streams start together, once the last has connected, and spread over one interval.
        if not self._planned:
            self._start.set_result(time.monotonic())
        start, count = await self._start, len(stream.tokens)
        for index, event in enumerate(events[:count], 1):
            await asyncio.sleep(start + (index + phase) / EVENTS_A_SECOND - time.monotonic())
            stream.sent.append(time.monotonic())
            writer.write(event)
        writer.writelines([*events[count:], STREAM_END])

    async def run(self, proxy: Running, port: int, count: int, events: int, seed: object) -> tuple[Round, list[Stream]]:
        """The CPU time leaves out the streams' set-up, which the other rows measure."""
        streams = {f"{_content.CHAT}?stream={n}": Stream(_content.tokens(events, (seed, n))) for n in range(count)}
        for number, (target, stream) in enumerate(streams.items()):
            self._planned[target] = stream, list(map(chunk, providers.stream("chat", stream.tokens))), number / count
        self._start = asyncio.get_running_loop().create_future()
        trust = ssl.create_default_context(cafile=proxy.ca)

        async def read(target: str, stream: Stream) -> None:
            tunnel = await Tunnel.open(proxy.port, trust, f"{HOST}:{port}")
            tunnel.send(target, _content.request(2000, target, stream=True))
            status, parts = await tunnel.response()
            require(status == 200, f"a stream got status {status}")
            async for part in parts:
                stream.received.append((time.monotonic(), part))
            tunnel.close()

        async with asyncio.timeout(120), asyncio.TaskGroup() as readers:
            for target, stream in streams.items():
                readers.create_task(read(target, stream))
            began, cpu = await self._start, proxy.cpu_seconds()
        return Round(count * events, time.monotonic() - began, proxy.cpu_seconds() - cpu), list(streams.values())
