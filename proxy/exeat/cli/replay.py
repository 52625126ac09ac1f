"""`exeat replay`."""

import json
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import typer

from exeat.cli.audit_options import (
    AgentOption,
    CheckpointsOption,
    ConversationOption,
    DecisionOption,
    ReasonOption,
    SinceOption,
    ToolOption,
    UntilOption,
    open_verified,
    read_filter,
)
from exeat.cli.options import JsonOption, PolicyOption, StateOption, StoreOption
from exeat.cli.output import emit, progress_bar, warn
from exeat.wording import counted, printable

if TYPE_CHECKING:
    from exeat.replay.result import Result


def register(app: typer.Typer) -> None:
    app.command()(replay)


def replay(
    policy: PolicyOption = None,
    since: SinceOption = None,
    until: UntilOption = None,
    agent: AgentOption = None,
    tool: ToolOption = None,
    decision: DecisionOption = None,
    reason: ReasonOption = None,
    conversation: ConversationOption = None,
    state: StateOption = None,
    url: StoreOption = None,
    checkpoints: CheckpointsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Decide the recorded calls again under a policy, and show what changes. Sends nothing. Exits 1 on a change."""
    from exeat.policy import find_policy
    from exeat.replay import redecide
    from exeat.state import StateDir
    from exeat.telemetry import logs

    logs.configure(sys.stderr)
    loaded, which = find_policy(policy)
    if policy is None:
        warn(which)
    wanted = read_filter(since, until, agent, tool, decision, reason, conversation)
    folder = StateDir.locate(state)
    with open_verified(state, url, checkpoints) as store, progress_bar("Replaying") as progress:
        result = redecide.replay(folder, store, loaded, wanted=wanted, progress=progress)
    status = 1 if result.changed else 0
    asks = loaded.rules.flow is not None and loaded.rules.flow.action == "approve"
    lines = [json.dumps(result.to_json(), indent=2)] if as_json else _lines(result, asks_about_flows=asks)
    emit((f"{line}\n" for line in lines), status)
    raise typer.Exit(status)


def _lines(result: "Result", *, asks_about_flows: bool) -> Iterator[str]:
    for change in result.changed:
        call = " ".join(part for part in (change.agent, change.tool, change.method, change.url) if part)
        yield printable(f"{change.timestamp[:19]}Z {change.id[:8]} {change.before} -> {change.after}  {call}")
        if change.reason:
            is_new = change.after in ("blocked", "flagged")
            where = f" at {change.source}" if change.source else ""
            said = f"{change.reason}: {change.message}" if is_new else f"no longer {change.reason}"
            yield printable(f"    {said} (rule {change.rule}{where})")
        if change.caveat:
            yield printable(f"    Judged in part: {change.caveat}.")
    undecided = result.undecided_counts
    if result.changed:
        yield ""
    yield f"{result.calls} replayed, {len(result.changed)} changed, {undecided.total()} undecided."
    if refused := sum(change.after == "blocked" for change in result.changed):
        yield f"{refused} that went through would be refused."
    elif result.changed:
        but = ", as far as the recording can tell" if undecided else ""
        yield f"Nothing that went through would be refused{but}. The exit status is 1 for any change."
    for why, count in undecided.most_common():
        yield printable(f"  {count} undecided: {why}.")
    if held := result.held_sinks:
        yield (
            f"rules.flow would hold {counted(held.total(), 'call')} for a person. That is "
            f"{counted(result.lasting_approvals, 'approval')} if each answer covers its tool for the rest of the run."
        )
        yield from (printable(f"  {count} to {sink}") for sink, count in held.most_common())
    elif asks_about_flows:
        yield "rules.flow would hold no call."
    if result.skipped_agents:
        others = ", ".join(result.skipped_agents)
        yield printable(f"Left out, as the policy is not theirs: {others}. Choose one with --agent.")
