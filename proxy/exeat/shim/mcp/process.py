"""A wrapper's own standard streams, and its server's process."""

import asyncio
import os
from collections.abc import Sequence

from exeat.launch.child import run_child


def take_output() -> int:
    """From here on, nothing that a plugin or a library prints can be taken for a message."""
    to_client = os.dup(1)
    os.dup2(2, 1)
    return to_client


def take_input() -> int:
    """From here on, nothing that a plugin or a library reads can take a message away."""
    from_client = os.dup(0)
    os.dup2(nothing := os.open(os.devnull, os.O_RDONLY), 0)
    os.close(nothing)
    return from_client


def start_server(command: Sequence[str]) -> tuple[asyncio.Task[int], int, int]:
    """Its task, and our ends of its output and its input."""
    its_input, to_server = os.pipe()
    from_server, its_output = os.pipe()
    environment = {name: value for name, value in os.environ.items() if name != "EXEAT_STORE"}
    child = asyncio.create_task(run_child(command, environment, stdin=its_input, stdout=its_output))
    return child, from_server, to_server
