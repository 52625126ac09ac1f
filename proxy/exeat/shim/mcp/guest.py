"""`exeat mcp` under `--isolate`. The store is out of reach there, so the run's proxy judges the messages (`host`)."""

import asyncio
import contextlib
import json
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlencode

from exeat.errors import SetupError
from exeat.shim.mcp.bridge import CLIENT, PATH, PROTOCOL, SERVER, Bridge
from exeat.shim.mcp.pipes import READ_BYTES, Inbox
from exeat.shim.mcp.process import start_server, take_input, take_output

_PROXY = "exeat.invalid"
"""Inside, every name leads to the proxy, so a client's bare environment does no harm."""


def join(command: Sequence[str], name: str | None, policy: Path | None) -> int:
    """The server's status, as a shell reports it."""
    terms = {"name": name, "policy": policy and policy.absolute(), "conversation": os.environ.get("EXEAT_CONVERSATION")}
    terms["identity"] = shlex.join(command)
    given = {key: value for key, value in terms.items() if value is not None}
    return asyncio.run(_serve(command, urlencode(given, errors="replace"), take_output()))


async def _serve(command: Sequence[str], query: str, to_client: int) -> int:
    try:
        reader, writer = await asyncio.open_connection(_PROXY, 80)
        lines = [f"GET {PATH}?{query} HTTP/1.1", f"Host: {_PROXY}", "Connection: upgrade", f"Upgrade: {PROTOCOL}"]
        writer.write("\r\n".join([*lines, f"X-Exeat-Protocol: {PROTOCOL}", "", ""]).encode())
        if not (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 101"):
            raise SetupError("the proxy of this run does not take MCP servers; use the same `exeat` for both")
        greeting = json.loads(await reader.readline())
    except (OSError, EOFError, ValueError) as error:
        raise SetupError(f"cannot reach the proxy of this run: {error}") from error
    if "error" in greeting:
        raise SetupError(greeting["error"])
    print(f"exeat: {greeting['note']}", file=sys.stderr, flush=True)

    async def read() -> bytes:
        with contextlib.suppress(OSError):
            return await reader.read(READ_BYTES)
        return b""

    async def write(data: bytes) -> None:
        with contextlib.suppress(OSError):  # The reading side finds the end too.
            writer.write(data)
            await writer.drain()

    with contextlib.closing(writer):
        return await _carry(command, Bridge(read, write), to_client)


async def _carry(command: Sequence[str], bridge: Bridge, to_client: int) -> int:
    from_client = Inbox(take_input())
    child, its_output, to_server = start_server(command)
    from_server = Inbox(its_output)
    child.add_done_callback(lambda _: from_server.stop_waiting())
    async with asyncio.TaskGroup() as group:
        work = bridge.send(CLIENT, from_client), bridge.send(SERVER, from_server), bridge.deliver(SERVER, to_server)
        tasks = [*map(group.create_task, work), listening := group.create_task(bridge.listen())]
        tasks.append(answering := group.create_task(bridge.deliver(CLIENT, to_client)))
        await asyncio.wait([listening, answering], return_when=asyncio.FIRST_COMPLETED)
        if answering.done():
            await listening
        for task in tasks:
            task.cancel()
    if answering.cancelled():
        child.cancel()
        await asyncio.wait([child])
        raise SetupError("lost the proxy of this run, so the server was stopped")
    return await child
