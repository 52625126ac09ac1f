"""Starts the engine and the server, and takes over this process's standard input and output."""

import asyncio
import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import replace

from exeat.engine.checkpoint_jobs import CheckpointJobs
from exeat.engine.plugins.loading import load_plugins
from exeat.engine.plugins.running import Plugins
from exeat.engine.roster import OneAgent
from exeat.engine.services import Engine
from exeat.engine.upkeep import Upkeep
from exeat.errors import SetupError
from exeat.formats.limits import MAX_DECODED_BYTES
from exeat.launch.child import run_child
from exeat.policy import Policy, Tool
from exeat.runs import enclosing_run
from exeat.shim.mcp.pipes import Lines
from exeat.shim.mcp.relay import Relay
from exeat.state import StateDir
from exeat.store import open_store
from exeat.telemetry.logs import log_call
from exeat.telemetry.notices import announce_approvals

_DEFAULT_NAME = "mcp"
_ANSWER_SECONDS = 0.5
_NAME = re.compile(r"[\w.-]{1,100}")


def name_server(policy: Policy, name: str | None) -> tuple[Tool, str]:
    """The server's tool, and a sentence that says how it was chosen."""
    declared = [key for key, spec in policy.tools.items() if spec.api == "mcp" and "*" not in key]
    if name is not None:
        why = "from --name"
    elif len(declared) == 1:
        name, why = declared[0], "after the policy's only `api: mcp` tool"
    else:
        name, why = _DEFAULT_NAME, f"since the policy has {len(declared) or 'no'} `api: mcp` tools; --name changes it"
    if name not in declared and not _NAME.fullmatch(name):
        raise SetupError("--name takes up to 100 letters, digits, dots, hyphens and underscores")
    if name in policy.tools and name not in declared:
        raise SetupError(f"tools.{name} is not an MCP server; give it `api: mcp`, or choose another --name")
    return replace(policy.tool(name), api="mcp"), f"The server's tools are named {name}.TOOL, {why}."


def wrap(
    command: Sequence[str], policy: Policy, server: Tool, state: StateDir, store_url: str | None, plugins: Sequence[str]
) -> int:
    """The server's status, as a shell reports it."""
    to_client = os.dup(1)
    # From here on, nothing that a plugin or a library prints can be taken for a message.
    os.dup2(2, 1)
    loaded = load_plugins(plugins)
    with open_store(state.create(), store_url) as store:
        engine = Engine(state, store, OneAgent(policy), plugins=Plugins(loaded), agent_run=enclosing_run())
        try:
            engine.prepare(policy.agent, policy)
            engine.observers.append(log_call)
            announce_approvals(engine)
            store.recover(engine.now())
            return asyncio.run(_serve(command, engine, server, Upkeep(engine, CheckpointJobs(store, state)), to_client))
        finally:
            engine.close()


async def _serve(command: Sequence[str], engine: Engine, server: Tool, upkeep: Upkeep, to_client: int) -> int:
    from_client = os.dup(0)
    # Nothing that a plugin or a library reads can take a message away.
    os.dup2(nothing := os.open(os.devnull, os.O_RDONLY), 0)
    os.close(nothing)
    child, from_server, to_server = _start(command)
    relay = Relay(
        engine, server, os.environ.get("EXEAT_CONVERSATION") or None, to_client, to_server, shlex.join(command)
    )
    server_lines = Lines(from_server, MAX_DECODED_BYTES)
    # A line over a tool's own limit is still read, so that its refusal can carry its id.
    client_lines = Lines(from_client, max(MAX_DECODED_BYTES, server.rules.inspection.max_request_bytes))
    upkeep.start()
    upkeep.every(_ANSWER_SECONDS, relay.offer_accepted_tools)
    try:
        async with asyncio.TaskGroup() as readers:
            reading_client = readers.create_task(relay.read_client(client_lines))
            reading_server = readers.create_task(relay.read_server(server_lines))
            status = await child
            server_lines.stop_waiting()
            await reading_server
            reading_client.cancel()
        await relay.finish()
    finally:
        await upkeep.stop()
    await relay.to_client.done
    return status


def _start(command: Sequence[str]) -> tuple[asyncio.Task[int], int, int]:
    """The server's task, and our ends of its output and its input."""
    its_input, to_server = os.pipe()
    from_server, its_output = os.pipe()
    environment = {name: value for name, value in os.environ.items() if name != "EXEAT_STORE"}
    child = asyncio.create_task(run_child(command, environment, stdin=its_input, stdout=its_output))
    return child, from_server, to_server
