"""Options that several commands share."""

import getpass
import os
from pathlib import Path
from typing import Annotated

import typer

from exeat.errors import SetupError

AGENTS_FILE = Path("agents.yaml")

StateOption = Annotated[
    Path | None,
    typer.Option(
        "--state", envvar="EXEAT_STATE", metavar="DIR", help="The state folder.", show_default="~/.local/state/exeat"
    ),
]
StoreOption = Annotated[
    str | None,
    typer.Option(
        "--store",
        envvar="EXEAT_STORE",
        metavar="URL",
        help="A postgresql:// URL.",
        show_default="SQLite in the state folder",
    ),
]
PolicyOption = Annotated[
    Path | None,
    typer.Option("--policy", metavar="FILE", help="The policy.", show_default="./exeat.yaml, else the built-in one"),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def agent_named(given: str | None) -> str | None:
    """`.` is this folder's agent."""
    if given != ".":
        return given
    from exeat.policy import agent_here

    return agent_here()


def operator() -> str:
    """Who gave the command, for its record."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # Containers often run under an id with no name.
        return f"uid {os.getuid()}"


def host_and_port(given: str, flag: str) -> tuple[str, int]:
    host, _, port = given.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536):
        raise SetupError(f"{flag} needs HOST:PORT, with a port from 1 to 65535")
    return host, int(port)
