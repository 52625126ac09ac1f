"""`status`, `halt`, `resume` and `approvals`: people in control of running agents."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from exeat import clock
from exeat.cli.approval_lines import describe, describe_values, start_of
from exeat.cli.options import JsonOption, StateOption, StoreOption, agent_named, operator
from exeat.cli.output import columns, say, warn
from exeat.errors import SetupError
from exeat.state import StateDir
from exeat.wording import counted, printable

if TYPE_CHECKING:
    from exeat.store import Store
    from exeat.store.approvals import Approval
    from exeat.store.budget_status import AgentStatus

_PREVIEW_LINES = 12
_PREVIEW_CHARACTERS = 1000
_SHORTEST_ID = 8

AgentArgument = Annotated[
    str | None,
    typer.Argument(
        metavar="[AGENT]", show_default="every agent", help="A name, or . for this folder's.", callback=agent_named
    ),
]
IdArgument = Annotated[str, typer.Argument(metavar="ID", help="The call's id, or enough of its start to be unique.")]


def register(app: typer.Typer) -> None:
    for command in (status, halt, resume):
        app.command()(command)
    group = typer.Typer()
    group.callback(invoke_without_command=True)(approvals)
    group.command("list")(list_pending)
    for subcommand in (show, approve, deny):
        group.command()(subcommand)
    app.add_typer(group, name="approvals")


def status(
    agent: AgentArgument = None, state: StateOption = None, store: StoreOption = None, as_json: JsonOption = False
) -> None:
    """Show what each agent has spent, holds and has left, who is halted, and which policies fail to reload."""
    from exeat.audit.record import format_time
    from exeat.store import budget_status, controls, grants, live_policies

    now = clock.now()
    with _open(state, store) as opened:
        statuses, halts = opened.read(lambda tx: (budget_status.status(tx, now), controls.halts(tx)))
        policies = [each for each in opened.read(live_policies.running) if agent in (None, each.agent)]
        granted = [each for each in opened.read(lambda tx: grants.in_force(tx, now)) if agent in (None, each.agent)]
    if agent is not None:
        known = ", ".join(each.agent for each in statuses) or "none"
        statuses = [each for each in statuses if each.agent == agent]
        halts = [each for each in halts if each.covers(agent)]
        if not (statuses or policies):
            raise SetupError(printable(f"the store knows no agent named {agent}; it knows: {known}"))
    if as_json:
        parts: dict[str, Sequence[Any]] = {"agents": statuses, "halts": halts, "policies": policies, "grants": granted}
        _print_json({name: [each.to_json() for each in part] for name, part in parts.items()})
        return
    for each in halts:
        reason = f": {each.reason}" if each.reason else ""
        say(f"HALTED: {each.agent or 'all agents'}, by {each.actor} at {format_time(each.since)[:19]}Z{reason}")
    for live in policies:
        if live.fault:
            holds = "keeps its last good policy" if live.digest else "has no policy, and is refused"
            say(f"RELOAD FAILED: {live.agent} {holds}", *(f"  {line}" for line in live.fault.split("\n")))
    for one in statuses:
        title, *spend = _describe_agent(one)
        running = [
            f"  running under {live.source}, read at {format_time(live.loaded_at)[:19]}Z"
            for live in policies
            if live.agent == one.agent and live.loaded_at
        ]
        hosts = [f"  may also reach {grant.host} {grant.term}" for grant in granted if grant.agent == one.agent]
        say(title, *running, *hosts, *spend)
    if not statuses:
        say("No agent has used this store yet.")


def halt(
    agent: AgentArgument = None,
    reason: Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why. It goes into the trail.")] = "",
    state: StateOption = None,
    store: StoreOption = None,
) -> None:
    """Refuse new calls and cut open ones, until `exeat resume`."""
    from exeat.store import budget_status, controls

    _check_name(agent)
    now = clock.now()
    # An agent may be halted before its first start, so a mistyped folder or name gets a warning and not an error.
    with _open(state, store, create=True) as opened:
        known = [each.agent for each in opened.read(lambda tx: budget_status.status(tx, now))]
        changed = opened.transact(lambda tx: controls.halt(tx, agent, now, operator(), reason))
    whom = (agent or "all agents") + (", though no such agent is known" if agent and agent not in known else "")
    say(f"Halted {whom}." if changed else f"Already halted: {whom}.")
    if not known:
        _warn(f"no agent has used {opened.name} yet; if one is running, check --state and --store")
    elif agent is not None and agent not in known:
        _warn(f"the store knows no agent named {agent}; it knows: {', '.join(known)}")


def resume(agent: AgentArgument = None, state: StateOption = None, store: StoreOption = None) -> None:
    """Lift one agent's halt, or every halt."""
    from exeat.store import controls

    _check_name(agent)
    with _open(state, store) as opened:
        lifted, left = opened.transact(
            lambda tx: (controls.resume(tx, agent, clock.now(), operator()), controls.halts(tx))
        )
    if agent is not None and any(each.covers(agent) for each in left):
        _warn(f"{agent} stays halted, because all agents are; `exeat resume` with no name lifts that")
        raise typer.Exit(1)
    names = ", ".join(each.agent or "all agents" for each in lifted)
    say(f"Resumed {names}." if lifted else f"{agent} is not halted." if agent else "Nothing is halted.")


def approvals(
    context: typer.Context,
    watch: Annotated[bool, typer.Option("--watch", help="Stay, and ask about each call. One key answers.")] = False,
    state: StateOption = None,
    store: StoreOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the calls that wait for approval, or answer one."""
    if watch:
        if context.invoked_subcommand or as_json:
            raise SetupError("--watch takes no subcommand and no --json")
        from exeat.cli.watching import watch_approvals

        # It may be started before the first run. A folder or URL that was named may be mistyped, so it must exist.
        with _open(state, store, create=not (state or store)) as opened:
            watch_approvals(opened)
        return
    if context.invoked_subcommand is None:
        list_pending(state, store, as_json)
        return
    # Options given before the subcommand's name apply to it too, and like any flag they outrank the environment.
    for variable, value in {"EXEAT_STATE": state, "EXEAT_STORE": store}.items():
        if value is not None:
            os.environ[variable] = str(value)
    context.default_map = {context.invoked_subcommand: {"as_json": as_json}}


def list_pending(state: StateOption = None, store: StoreOption = None, as_json: JsonOption = False) -> None:
    """List the calls that wait, oldest first."""
    with _open(state, store) as opened:
        waiting = _pending(opened)
    if as_json:
        _print_json([approval.to_json() for approval in waiting])
        return
    for approval in waiting:
        preview = start_of(approval, _PREVIEW_LINES, _PREVIEW_CHARACTERS)
        say(*describe(approval, preview), *_offer(approval))
        if hidden := len(approval.request) - len(preview):
            say(f"  {hidden:,} more characters: exeat approvals show {approval.id[:_SHORTEST_ID]}")
    say("Answer with `exeat approvals approve ID` or `deny ID`." if waiting else "No call is waiting for approval.")


def show(
    id: IdArgument,
    reveal: Annotated[
        bool, typer.Option("--reveal", help="Also print the values behind its pseudonyms. This is recorded.")
    ] = False,
    state: StateOption = None,
    store: StoreOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a waiting call's whole redacted request."""
    with _open(state, store) as opened:
        approval = _choose(opened, id)
        values = _reveal(opened, approval) if reveal else {}
    if as_json:
        _print_json(approval.to_json() | ({"revealed": values} if reveal else {}))
        return
    say(*describe(approval, approval.request), *_offer(approval))
    if reveal:
        say(*describe_values(values))
    elif "EXEAT_" in approval.request:
        say("Add --reveal to see the values behind its pseudonyms. That is recorded.")


def _reveal(store: "Store", approval: "Approval") -> dict[str, str]:
    from exeat.engine.approval import reveal

    return store.transact(lambda tx: reveal(tx, approval, operator(), clock.now()))


def approve(
    id: IdArgument,
    lasting: Annotated[
        bool, typer.Option("--lasting", help="Give the answer that also covers later calls, where one is offered.")
    ] = False,
    state: StateOption = None,
    store: StoreOption = None,
) -> None:
    """Let exactly this request go."""
    _decide(id, True, state, store, is_lasting=lasting)


def deny(id: IdArgument, state: StateOption = None, store: StoreOption = None) -> None:
    """Refuse this request."""
    _decide(id, False, state, store)


def _decide(id: str, approved: bool, state: Path | None, url: str | None, *, is_lasting: bool = False) -> None:
    from exeat.store.approvals import decide

    with _open(state, url) as store:
        approval = _choose(store, id)
        if is_lasting and not approval.lasting:
            raise SetupError(f"call {approval.id} can only be approved once; leave out --lasting")
        if not store.transact(
            lambda tx: decide(tx, approval.id, approved, operator(), clock.now(), is_lasting=is_lasting)
        ):
            _warn(f"call {approval.id} was answered or gave up a moment ago")
            raise typer.Exit(1)
    say(f"{'Approved' if approved else 'Denied'} call {approval.id}: {approval.tool} by {approval.agent}.")


def _choose(store: "Store", prefix: str) -> "Approval":
    if not prefix:
        raise SetupError("the id is empty; `exeat approvals` lists the calls that wait")
    matches = [approval for approval in _pending(store) if approval.id.startswith(prefix)]
    if len(matches) > 1:
        raise SetupError(printable(f"{prefix} could be any of {', '.join(each.id for each in matches[:5])}; give more"))
    if not matches:
        _warn(f"no call with id {prefix} is waiting; it may have been answered, or timed out")
        raise typer.Exit(1)
    return matches[0]


def _pending(store: "Store") -> "list[Approval]":
    from exeat.store.approvals import pending

    return store.read(lambda tx: pending(tx, clock.now()))


def _offer(approval: "Approval") -> Iterator[str]:
    if approval.lasting:
        yield f"  To {approval.lasting}: exeat approvals approve {approval.id[:_SHORTEST_ID]} --lasting"


def _describe_agent(agent: "AgentStatus") -> Iterator[str]:
    from exeat.audit.record import format_time
    from exeat.store.meters import Amount, spell

    def both(amount: Amount) -> str:
        return f"{spell(amount.usd, 'usd')} and {spell(amount.of('tokens'), 'tokens')}"

    yield f"{agent.agent}{' (halted)' if agent.halted else ''}"
    yield f"  spent {both(agent.spent['day'])} today (UTC), {both(agent.spent['total'])} in total"
    yield f"  held {both(agent.held)} by {counted(agent.in_flight, 'call')} in flight"
    if not agent.budgets:
        yield "  no budget is set"
        return
    rows = [
        [
            budget.tool or "all tools",
            budget.period,
            *(spell(figure, budget.unit) for figure in (budget.limit, budget.spent, budget.held, budget.remaining)),
            f"{format_time(budget.resets_at)[:19]}Z" if budget.resets_at else "never",
        ]
        for budget in agent.budgets
    ]
    yield from columns([["budget for", "period", "limit", "spent", "held", "remaining", "resets"], *rows])


def _open(state: Path | None, url: str | None, *, create: bool = False) -> "Store":
    from exeat.store import open_store

    return open_store(StateDir.locate(state), url, create=create)


def _check_name(agent: str | None) -> None:
    if agent is not None and not (agent and agent.isprintable()):
        raise SetupError("the agent's name is empty or not text; leave it out to mean every agent")


def _warn(message: str) -> None:
    warn(printable(message))


def _print_json(value: Any) -> None:
    print(json.dumps(value, indent=2))
