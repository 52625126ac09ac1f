"""`exeat marks`: what agents have read that `rules.flow` minds."""

import json
from typing import Annotated

import typer

from exeat import clock
from exeat.cli.control import AgentArgument
from exeat.cli.options import JsonOption, StateOption, StoreOption, operator
from exeat.cli.output import emit
from exeat.state import StateDir
from exeat.wording import printable


def register(app: typer.Typer) -> None:
    app.command()(marks)


def marks(
    agent: AgentArgument = None,
    clear: Annotated[bool, typer.Option("--clear", help="Clear them. This is recorded.")] = False,
    state: StateOption = None,
    store: StoreOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show which calls brought each agent untrusted input and private data, or clear those marks."""
    from exeat.store import marks as stored
    from exeat.store import open_store

    with open_store(StateDir.locate(state), store, create=False) as opened:
        names = opened.read(stored.marked_agents) if agent is None else [agent]
        found = opened.read(lambda tx: {name: had for name in names if (had := stored.of(tx, name))})
        if clear:
            opened.transact(lambda tx: [stored.clear(tx, name, clock.now(), operator()) for name in found])
    if as_json:
        emit([json.dumps({name: [mark.to_json() for mark in had] for name, had in found.items()}, indent=2), "\n"])
        return
    lines = [] if found else ["No agent has a mark." if agent is None else f"{agent} has no mark."]
    for name, had in found.items():
        is_held = len({mark.label for mark in had}) > 1
        if clear:
            lines.append(f"Cleared the marks of {name}. They come back if it goes on with the same conversation.")
            continue
        if is_held:
            lines.append(f"{name} has both marks, so rules.flow applies whenever it sends data out:")
        else:
            lines.append(f"{name} has one mark of the two, so it may still send data out:")
        for each in (mark.to_json() for mark in had):
            lines.append(f"  {each['label']:<10}{each['time'][:19]}Z {each['id'][:8]} {each['source']}")
    emit(f"{printable(line)}\n" for line in lines)
