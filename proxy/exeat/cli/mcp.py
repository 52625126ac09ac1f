"""`exeat mcp`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from exeat.cli.options import PolicyOption, StateOption, StoreOption
from exeat.cli.proxy_options import PluginOption
from exeat.errors import SetupError


def register(app: typer.Typer) -> None:
    app.command(context_settings={"allow_interspersed_args": False})(mcp)


def _can_write(folder: Path) -> bool:
    return os.access(next(filter(os.path.exists, (folder, *folder.parents))), os.W_OK)


def mcp(
    command: Annotated[list[str], typer.Argument(metavar="-- CMD...", help="The server and its arguments.")],
    policy: PolicyOption = None,
    state: StateOption = None,
    store: StoreOption = None,
    name: Annotated[
        str | None,
        typer.Option(
            "--name",
            metavar="NAME",
            help="The server's tools are NAME.TOOL.",
            show_default="the policy's only `api: mcp` tool, else mcp",
        ),
    ] = None,
    plugin: PluginOption = None,
) -> None:
    """Run a stdio MCP server under the policy, and exit with its status."""
    from exeat.runs import is_isolated
    from exeat.state import StateDir

    folder = StateDir.locate(state)
    # The run's own state folder is closed to it, so one that it can write to is another.
    if is_isolated() and not (store or (state and _can_write(folder.path))):
        from exeat.shim.mcp.guest import join

        if plugin:
            raise SetupError("under `exeat run --isolate`, the run's proxy judges this server; give --plugin to `run`")
        raise typer.Exit(join(command, name, policy))

    from exeat.policy import notes_on
    from exeat.policy.gaps import left_open_in_brief
    from exeat.policy.loader import find_policy
    from exeat.shim.mcp.relay import name_server
    from exeat.shim.mcp.wrapper import wrap
    from exeat.telemetry import logs

    logs.configure(sys.stderr)
    loaded, which = find_policy(policy)
    server, named = name_server(loaded, name)
    for line in (which, *notes_on(loaded), *left_open_in_brief(loaded, proxied=False), named):
        print(f"exeat: {line}", file=sys.stderr, flush=True)
    raise typer.Exit(wrap(command, loaded, server, folder, store, plugin or ()))
