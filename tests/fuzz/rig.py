"""The real proxy between two peers of the test's own, for one hypothesis case after another."""

import asyncio
import contextlib
import json
import re

import pytest

from tests.support import wire
from tests.support.fake_secrets import fake

SECRET = fake("github_token").encode()
_WHOLE_SECRET = re.compile(rb"(?<![\w-])%s(?![\w-])" % SECRET)
_HANG_SECONDS = 20
_TURNS_TO_CROSS = 4


def holds_secret(data):
    """Damage that makes the token part of a longer word has made it something else."""
    return bool(_WHOLE_SECRET.search(data))


async def send_apart(writer, parts):
    """The proxy shares this event loop, so it reads each part before the next is written."""
    for part in parts:
        if not writer.is_closing():
            writer.write(part)
        for _ in range(_TURNS_TO_CROSS):
            await asyncio.sleep(0)


def hang_up(writer):
    with contextlib.suppress(OSError):
        writer.write_eof()


def ending(record):
    return record["outcome"], record["violation"] and record["violation"]["reason"]


class Live:
    """Every name and port leads to the `server` of the running case."""

    def __init__(self, proxied, raw_server):
        self._proxied, self._raw_server = proxied, raw_server
        self._loop = asyncio.get_running_loop()
        self._records, self._crashes, self._serving = [], [], 0
        self._loop.set_exception_handler(lambda _, context: self._crashes.append(context))

    def start(self, policy=wire.SECRETS):
        starting = wire.in_front_of(self._proxied, self._raw_server, self._serve, policy, tls=False)
        self.proxy = self._loop.run_until_complete(starting)
        self.proxy.proxy.engine.observers.append(self._records.append)

    async def _serve(self, reader, writer):
        self._serving += 1
        try:
            await self._server(reader, writer)
        finally:
            self._serving -= 1

    def run(self, agent, server=None, authority="a.test:80"):
        """Gives what `agent(reader, writer)` returns, and the new records, once the proxy holds nothing for it."""
        self._server, known = server, len(self._records)
        result = self._loop.run_until_complete(asyncio.wait_for(self._run(agent, authority), _HANG_SECONDS))
        records = self._records[known:]
        assert not self._crashes
        assert not any(ending(record)[1] == "internal_error" for record in records)
        assert not holds_secret(json.dumps(records).encode())
        return result, records

    async def _run(self, agent, authority):
        reader, writer = await self.proxy.connect(authority, tls=False)
        with contextlib.closing(writer):
            result = await agent(reader, writer)
        shared, engine = self.proxy.proxy.shared, self.proxy.proxy.engine
        while self._serving or shared.connections or shared.tasks:
            await asyncio.sleep(0.001)
        if engine.unwritten:
            await self.proxy.proxy.upkeep._write_waiting()
        assert not (engine.in_flight or engine.allowance.total)
        return result

    def check_the_store(self):
        assert [record["id"] for record in self.proxy.records()] == [record["id"] for record in self._records]


@pytest.fixture
async def live(proxied, raw_server):
    running = Live(proxied, raw_server)
    yield running
    running.check_the_store()
