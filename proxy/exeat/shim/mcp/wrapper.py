"""Starts the engine and the server, and takes over this process's standard input and output."""

import asyncio
import os
import shlex
from collections.abc import Sequence

from exeat.engine.checkpoint_jobs import CheckpointJobs
from exeat.engine.plugins.loading import load_plugins
from exeat.engine.plugins.running import Plugins
from exeat.engine.roster import OneAgent
from exeat.engine.services import Engine
from exeat.engine.upkeep import Upkeep
from exeat.policy import Policy, Tool
from exeat.runs import enclosing_run
from exeat.shim.mcp.process import start_server, take_input, take_output
from exeat.shim.mcp.relay import Relay
from exeat.state import StateDir
from exeat.store import open_store
from exeat.telemetry.logs import log_call
from exeat.telemetry.notices import announce_approvals


def wrap(
    command: Sequence[str], policy: Policy, server: Tool, state: StateDir, store_url: str | None, plugins: Sequence[str]
) -> int:
    """The server's status, as a shell reports it."""
    to_client = take_output()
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
    from_client = take_input()
    child, from_server, to_server = start_server(command)
    relay = Relay(
        engine, server, os.environ.get("EXEAT_CONVERSATION") or None, to_client, to_server, shlex.join(command)
    )
    upkeep.start()
    try:
        await relay.run(from_client, from_server, child)
    finally:
        await upkeep.stop()
    await relay.to_client.done
    return child.result()
