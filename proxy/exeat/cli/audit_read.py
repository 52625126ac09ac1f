"""`exeat audit tail` and `show`."""

import contextlib
import time
from functools import partial
from typing import Annotated

import typer

from exeat.audit.keys import capture_key as capture_key
from exeat.cli.audit_options import (
    AgentOption,
    ConversationOption,
    DecisionOption,
    IdArgument,
    ReasonOption,
    ToolOption,
    read_filter,
)
from exeat.cli.options import JsonOption, StateOption, StoreOption
from exeat.cli.output import emit, warn
from exeat.errors import AuditError
from exeat.state import StateDir

_POLL_SECONDS = 0.2


def tail(
    lines: Annotated[int, typer.Option("--lines", "-n", min=0, max=100_000, help="How many to show.")] = 20,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on with new records until interrupted.")] = False,
    agent: AgentOption = None,
    tool: ToolOption = None,
    decision: DecisionOption = None,
    reason: ReasonOption = None,
    conversation: ConversationOption = None,
    as_json: JsonOption = False,
    state: StateOption = None,
    url: StoreOption = None,
) -> None:
    """Show the latest records, one to a line."""
    from exeat.audit.chain import to_line
    from exeat.audit.display import summary
    from exeat.store import open_store, trail

    wanted = read_filter(None, None, agent, tool, decision, reason, conversation)
    render = to_line if as_json else summary
    with open_store(StateDir.locate(state), url, create=False) as store, contextlib.suppress(KeyboardInterrupt):
        position: trail.Position
        page, position = store.read(lambda tx: (trail.page(tx, wanted, limit=lines), trail.sizes(tx)))
        emit(f"{render(record)}\n" for record in reversed(page.records))
        if lines and not page.records and not follow:
            warn("no records match" if position else "the trail has no records yet")
        while follow:
            records, reached = store.read(partial(trail.after, position=position, wanted=wanted))
            emit(f"{render(record)}\n" for record in records)
            if reached == position:
                time.sleep(_POLL_SECONDS)
            position = reached


def show(
    record_id: IdArgument, as_json: JsonOption = False, state: StateOption = None, url: StoreOption = None
) -> None:
    """Show one record, with its trace and its captured request and response."""
    import json

    from exeat.audit.capture import open_capture
    from exeat.audit.display import details
    from exeat.store import captures, open_store
    from exeat.store.trail_reading import one_record

    folder = StateDir.locate(state)
    with open_store(folder, url, create=False) as store:
        record = one_record(store, record_id)
        sealed = store.read(lambda tx: captures.get(tx, record["id"]))
    if as_json:
        emit([json.dumps(record, indent=2), "\n"])
        return
    try:
        capture = None if sealed is None else open_capture(capture_key(folder), record, sealed)
    except AuditError as error:
        warn(str(error))
        emit([details(record, None), "\n"], 1)
        raise typer.Exit(1) from None
    emit([details(record, capture), "\n"] + ([] if capture else ["\nNo request or response is kept.\n"]))
