"""`exeat learn`."""

import sys
from typing import Annotated

import typer

from exeat.cli.audit_options import AgentOption, CheckpointsOption, SinceOption, UntilOption, open_verified, read_time
from exeat.cli.options import StateOption, StoreOption
from exeat.cli.output import emit, progress_bar, warn
from exeat.wording import printable

_REFUSALS_SHOWN = 5


def register(app: typer.Typer) -> None:
    app.command()(learn)


def learn(
    since: SinceOption = None,
    until: UntilOption = None,
    agent: AgentOption = None,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The policy's name.")] = "learned",
    state: StateOption = None,
    url: StoreOption = None,
    checkpoints: CheckpointsOption = None,
) -> None:
    """Print a tight, commented policy for the traffic that was recorded under `on_violation: log`."""
    from exeat.audit.filters import RecordFilter
    from exeat.policy import parse_policy
    from exeat.replay.learning.policy import learn as learn_policy
    from exeat.replay.redecide import replay
    from exeat.state import StateDir
    from exeat.telemetry import logs

    logs.configure(sys.stderr)
    wanted = RecordFilter(since=read_time(since, "--since"), until=read_time(until, "--until"), agent=agent)
    folder = StateDir.locate(state)
    with open_verified(state, url, checkpoints) as store:
        text = learn_policy(folder, store, wanted, name)
        with progress_bar("Checking") as progress:
            result = replay(folder, store, parse_policy(text, name), wanted=wanted, progress=progress)
    emit([text])
    if refused := [change for change in result.changed if change.after == "blocked"]:
        warn(f"this policy would refuse {len(refused)} of the recorded calls; `exeat replay` lists them all")
    for change in refused[:_REFUSALS_SHOWN]:
        warn(printable(f"{change.id[:8]}: {change.message}"))
