"""The proxy's side of `exeat mcp` under `--isolate`. The other end is the agent's, so nothing is taken on trust."""

import asyncio
import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

from exeat.engine.ports import Gone, Pipe
from exeat.engine.services import Engine
from exeat.errors import SetupError
from exeat.formats.limits import MIB
from exeat.policy import Policy, Tool
from exeat.shim.mcp.bridge import CLIENT, SERVER, Bridge
from exeat.shim.mcp.pipes import Inbox
from exeat.shim.mcp.relay import Relay, name_server
from exeat.violation import Refused

_SERVER_BYTES = 4 * MIB
"""What each counts for in the proxy's allowance, which bounds their number."""


async def serve(engine: Engine, agent: str, terms: Mapping[str, str], guest: Pipe) -> None:
    """One line says whether the server is taken. Frames follow."""
    with contextlib.suppress(Gone), contextlib.ExitStack() as stack:
        try:
            server, note = _server(engine.roster.policies[agent], terms)
            stack.enter_context(engine.allowance.holding(agent, _SERVER_BYTES, shared=False))
        except (SetupError, Refused) as error:
            message = error.violation.message if isinstance(error, Refused) else str(error)
            await guest.write(json.dumps({"error": message}).encode() + b"\n")
            return
        await guest.write(json.dumps({"note": note}).encode() + b"\n")
        await _relay(engine, server, terms, guest)


def _server(policy: Policy, terms: Mapping[str, str]) -> tuple[Tool, str]:
    named = terms.get("policy")
    if named and ("\0" in named or os.path.realpath(named) not in map(os.path.realpath, policy.files)):
        raise SetupError(
            f"{Path(named).name} is no part of the policy of the `exeat run --isolate` around this server; add it to "
            "that policy's `extends`, or give the server a --state of its own, which shares no marks or trail"
        )
    server, note = name_server(policy, terms.get("name"))
    return server, f"Using the policy and the trail of the `exeat run --isolate` around it. {note}"


async def _relay(engine: Engine, server: Tool, terms: Mapping[str, str], guest: Pipe) -> None:
    """The relay reads and writes pipes, as in a wrapper's own process."""
    (from_client, client_in), (from_server, server_in) = os.pipe(), os.pipe()
    (client_out, to_client), (server_out, to_server) = os.pipe(), os.pipe()
    relay = Relay(engine, server, terms.get("conversation") or None, to_client, to_server, terms.get("identity", ""))
    bridge = Bridge(guest.read, guest.write)
    tasks = [
        relaying := asyncio.create_task(relay.run(from_client, from_server)),
        answering := asyncio.create_task(bridge.send(CLIENT, Inbox(client_out))),
        listening := asyncio.create_task(bridge.listen()),
        asyncio.create_task(bridge.send(SERVER, Inbox(server_out))),
        asyncio.create_task(bridge.deliver(CLIENT, client_in)),
        asyncio.create_task(bridge.deliver(SERVER, server_in)),
    ]
    try:
        await asyncio.wait([relaying, listening], return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wait([answering, listening], return_when=asyncio.FIRST_COMPLETED)
    finally:
        # That closes the pipes, so the relay ends by itself, and every call has its record.
        relay.lose_client()
        for task in tasks[1:]:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    relaying.result()
