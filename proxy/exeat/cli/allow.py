"""`exeat allow`."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from exeat import clock
from exeat.cli.options import JsonOption, StateOption, StoreOption, agent_named, operator
from exeat.cli.output import columns, say, warn
from exeat.errors import ExeatError, SetupError
from exeat.state import StateDir
from exeat.wording import counted, printable

if TYPE_CHECKING:
    from exeat.policy import Network
    from exeat.store import Store
    from exeat.store.grants import Grant
    from exeat.store.live_policies import LivePolicy


def register(app: typer.Typer) -> None:
    app.command()(allow)


def allow(
    host: Annotated[
        str | None,
        typer.Argument(metavar="[HOST]", show_default="list what is allowed", help="A host, HOST:PORT or '*.DOMAIN'."),
    ] = None,
    duration: Annotated[
        str | None, typer.Option("--for", metavar="DURATION", show_default="8h", help="Such as 30m, 7d or forever.")
    ] = None,
    save: Annotated[bool, typer.Option("--save", help="Add it to the policy's file.")] = False,
    revoke: Annotated[bool, typer.Option("--revoke", help="Take it back.")] = False,
    agent: Annotated[
        str | None,
        typer.Option("--agent", metavar="NAME", show_default="this folder's", help="For whom.", callback=agent_named),
    ] = None,
    policy: Annotated[
        Path | None, typer.Option("--policy", metavar="FILE", show_default="the agent's", help="The policy's file.")
    ] = None,
    state: StateOption = None,
    store: StoreOption = None,
    as_json: JsonOption = False,
) -> None:
    """Allow a host for an agent that is running, with no restart. Deny lists and address checks still apply."""
    from exeat.engine import granting
    from exeat.store import grants, live_policies, open_store

    if sum((duration is not None, save, revoke)) > 1:
        raise SetupError("give only one of --for, --save and --revoke")
    if host is None and (duration is not None or save or revoke):
        raise SetupError("name the host: `exeat allow HOST`")
    if agent is not None and not (agent and agent.isprintable()):
        raise SetupError("the agent's name is empty or not text")
    entry = None if host is None else _read(granting.read_host, host, "the host")
    length = _read(granting.read_duration, grants.DEFAULT_DURATION if duration is None else duration, "--for")
    folder, is_adding = StateDir.locate(state), entry is not None and not revoke
    if is_adding and folder.path.is_dir() and not os.access(folder.path, os.W_OK):
        raise SetupError(f"{folder.path} is closed to this program; an isolated agent has to ask its user to run this")
    with open_store(folder, store, create=is_adding) as opened:
        if entry is None:
            _list(opened, agent, as_json)
            return
        agents = _Agents(opened.read(live_policies.running), opened.origin, policy)
        agent = agent or agents.meant()
        if revoke:
            grant, lines = _revoke(opened, agent, entry, agents)
        else:
            live = opened.read(lambda tx: granting.live_networks(tx, agent))
            granting.require_effect(entry, live or agents.written(agent))
            now = clock.now()  # Before the file changes, so the grant is for just those that read the old one.
            grant = grants.Grant(agent, entry, operator(), now, length and now + length)
            lines = [f"Allowed {entry} for {agent} {grant.term}."]
            if save:
                grant = replace(grant, expires_at=None, is_saved=True)
                lines = [f"Allowed {entry} for {agent}. {_save(agents.file_of(agent), entry)}"]
            if answered := opened.transact(lambda tx: grants.add(tx, grant)):
                lines.append(f"That answers {counted(answered, 'waiting question')}.")
            if not save and agent not in agents.running:
                others = f"running: {', '.join(agents.running)}" if agents.running else "check --state and --store"
                warn(printable(f"no proxy on {opened.name} is running as {agent}; {others}"))
    if as_json:
        print(json.dumps(grant.to_json(), indent=2))
    else:
        say(*lines)


def _read[T](read: Callable[[str], T], text: str, what: str) -> T:
    try:
        return read(text)
    except ValueError as error:
        raise SetupError(printable(f"{what} is not valid: {error}")) from None


class _Agents:
    """Which agent a person means, and which file is its policy."""

    def __init__(self, live: Sequence["LivePolicy"], origin: str, given: Path | None) -> None:
        from exeat.policy.loader import DEFAULT_FILE

        self.running = list(dict.fromkeys(each.agent for each in live))
        self._files = {(each.agent, file.resolve()) for each in live if (file := each.file_on(origin))}
        self._given = given
        # A folder above counts only while its policy is in use, since `run` does not look there.
        in_use = {file for _, file in self._files}
        above = (file for folder in Path.cwd().parents if (file := (folder / DEFAULT_FILE).resolve()) in in_use)
        self._here = given or (DEFAULT_FILE if os.path.lexists(DEFAULT_FILE) else next(above, None))

    def meant(self) -> str:
        from exeat.policy import agent_here

        names = self._using(self._here) if self._here else self.running
        if len(names) > 1:
            raise SetupError(printable(f"several agents are running: {', '.join(names)}; say which with --agent"))
        return names[0] if names else agent_here(self._here)

    def file_of(self, agent: str) -> Path:
        from exeat.policy import agent_here

        own = sorted(file for name, file in self._files if name == agent)
        if self._here and (self._given or self._here.resolve() in own):
            return self._here
        if len(own) == 1:
            return own[0]
        if self._here and agent not in self.running and agent_here(self._here) == agent:
            return self._here
        cause = "runs under several policies" if own else "has no policy file here (`exeat init` writes one)"
        raise SetupError(printable(f"{agent} {cause}; name the file with --policy, or leave out --save"))

    def written(self, agent: str) -> "list[Network]":
        """The network rules that the agent would start with, if they are at hand."""
        from exeat.policy import load_policy

        try:
            return [load_policy(self.file_of(agent)).network]
        except ExeatError:
            return []

    def _using(self, file: Path) -> list[str]:
        return sorted({name for name, used in self._files if used == file.resolve()})


def _save(file: Path, entry: str) -> str:
    from exeat.policy import load_policy
    from exeat.policy.editing import CannotEdit, edit_file
    from exeat.policy.hosts import normal_entry

    policy = load_policy(file)
    if not policy.network.deny_all_other:
        return f"{file} already allows every public host."
    listed = [normal_entry(each) for each in policy.network.allowed.patterns]
    if entry in listed:
        return f"It is already listed at {policy.source(f'rules.network.allowed_domains.{listed.index(entry)}')}."
    try:
        edit_file(file, {"rules": {"network": {"allowed_domains": [entry]}}})
    except CannotEdit as error:
        advice = f"add {entry} to rules.network.allowed_domains yourself, and run this again"
        raise SetupError(f"{file} was not changed, because {error}; {advice}") from None
    return f"It is saved in {file}."


def _revoke(store: "Store", agent: str, entry: str, agents: _Agents) -> "tuple[Grant, list[str]]":
    from exeat.engine import granting
    from exeat.policy.hosts import example_of
    from exeat.store import grants

    grant = store.transact(lambda tx: grants.revoke(tx, agent, entry, operator(), clock.now()))
    networks = [*store.read(lambda tx: granting.live_networks(tx, agent)), *agents.written(agent)]
    is_listed = any(network.allowed.match(example_of(entry)) for network in networks)
    note = "Its policy lists the host; remove it there too, or deny it."
    if grant is None:
        hint = note.replace(" too", "") if is_listed else "`exeat allow` lists those that are."
        warn(printable(f"{entry} is not among the hosts that a person allowed for {agent}. {hint}"))
        raise typer.Exit(1)
    return grant, [f"Took back {entry} from {agent}.", *([note] if is_listed else [])]


def _list(store: "Store", agent: str | None, as_json: bool) -> None:
    from exeat.store import grants

    found = [each for each in store.read(lambda tx: grants.in_force(tx, clock.now())) if agent in (None, each.agent)]
    if as_json:
        print(json.dumps([each.to_json() for each in found], indent=2))
    elif found:
        rows = [[each.host, each.agent, each.actor, each.term] for each in found]
        say(*columns([["host", "agent", "allowed by", ""], *rows]), "Take one back with `exeat allow --revoke HOST`.")
    else:
        say("No host is allowed beside those in the policies.")
