"""`exeat learn`, and what `exeat run --learn` does before and after its program."""

import contextlib
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

import typer

from exeat import clock
from exeat.cli.audit_options import AgentOption, CheckpointsOption, SinceOption, UntilOption, open_verified, read_time
from exeat.cli.options import StateOption, StoreOption
from exeat.cli.output import confirm, emit, has_terminal, progress_bar, warn
from exeat.cli.proxy_options import ProxyOptions
from exeat.errors import ExeatError, PolicyError, SetupError
from exeat.state import StateDir, replace_file
from exeat.wording import printable

if TYPE_CHECKING:
    from exeat.engine.roster import Roster
    from exeat.policy import Policy
    from exeat.replay.learning.traffic import Traffic

_REFUSALS_SHOWN = 5
_ADDITIONS_SHOWN = 20


def register(app: typer.Typer) -> None:
    app.command()(learn)


@dataclass(frozen=True)
class _Base:
    """The policy that a coding agent's hosts are added to."""

    policy: "Policy"
    text: str
    file: Path | None = None

    @classmethod
    def read(cls, file: Path) -> Self:
        from exeat.policy import parse_policy
        from exeat.policy.editing import CannotEdit, decode

        data = file.read_bytes()
        policy = parse_policy(data, str(file), local=True)
        try:
            return cls(policy, decode(data)[0].lstrip("\ufeff"), file)
        except CannotEdit as error:
            raise SetupError(f"cannot add to {file}: {error}") from None

    @classmethod
    def of(cls, text: str) -> Self:
        from exeat.policy import parse_policy

        return cls(parse_policy(text, local=True), text)

    @property
    def is_bare(self) -> bool:
        """Such as the one line `on_violation: log`. There is nothing in it to keep."""
        return not (self.policy.tools or self.policy.credentials or self.policy.rules.model_fields_set)


def learn(
    since: SinceOption = None,
    until: UntilOption = None,
    agent: AgentOption = None,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The policy's name.")] = "learned",
    state: StateOption = None,
    url: StoreOption = None,
    checkpoints: CheckpointsOption = None,
) -> None:
    """Print a commented policy for the recorded traffic, such as that of `exeat run --learn`."""
    from exeat.audit.filters import RecordFilter
    from exeat.policy import parse_policy
    from exeat.policy.agents import DEFAULT_AGENT
    from exeat.policy.loader import DEFAULT_FILE
    from exeat.replay.learning.policy import read_traffic
    from exeat.replay.redecide import replay
    from exeat.telemetry import logs

    logs.configure(sys.stderr)
    here = None
    with contextlib.suppress(FileNotFoundError, PolicyError):  # `exeat learn > exeat.yaml` has emptied it.
        here = _Base.read(DEFAULT_FILE)
    if agent is None and here and here.policy.agent != DEFAULT_AGENT:
        agent = here.policy.agent
    wanted = RecordFilter(since=read_time(since, "--since"), until=read_time(until, "--until"), agent=agent)
    folder = StateDir.locate(state)
    with open_verified(state, url, checkpoints) as store:
        text = _learnt(read_traffic(folder, store, wanted), here, name)
        policy = parse_policy(text, name, local=True)
        with progress_bar("Checking") as progress:
            result = replay(folder, store, policy, wanted=wanted, progress=progress)
    emit([text])
    if here:
        _warn_of_lost_approvals(here.policy, policy)
    if refused := [change for change in result.changed if change.after == "blocked"]:
        warn(f"this policy would refuse {len(refused)} of the recorded calls; `exeat replay` lists them all")
    for change in refused[:_REFUSALS_SHOWN]:
        warn(printable(f"{change.id[:8]}: {change.message}"))


def _learnt(traffic: "Traffic", here: _Base | None, name: str) -> str:
    from exeat.policy.starter import starter_policy
    from exeat.replay.learning.additions import Additions
    from exeat.replay.learning.policy import tight_policy

    if not traffic.coding_agents:
        return tight_policy(traffic, name)
    if here is None or here.is_bare:
        here = _Base.of(starter_policy(name, list(traffic.coding_agents), agent=traffic.agent))
    return Additions(traffic, here.policy).policy(here.text, here.file)[0]


def _warn_of_lost_approvals(old: "Policy", new: "Policy") -> None:
    kept = {match.host for spec in new.tools.values() if spec.approval for match in spec.match}
    for name, spec in old.tools.items():
        if spec.approval and not new.tool(name).approval and not any(match.host in kept for match in spec.match):
            warn(
                printable(f"{old.source(f'tools.{name}')}: {name} needs approval there, and the new policy lacks that")
            )


class LearningRun:
    """The policy holds as it is, but for hosts that it does not list."""

    def __init__(self, options: ProxyOptions, roster: "Roster", program: str) -> None:
        from exeat.engine.roster import OneAgent
        from exeat.policy.agents import is_url
        from exeat.policy.loader import amended
        from exeat.policy.project import AGENT_PRESETS, look_at

        if options.agents or options.reload or is_url(options.policy or ""):
            raise SetupError("--learn takes one local policy, and cannot be used with --agents, --reload or a URL")
        (policy,) = roster.policies.values()
        self._options, self._agent, self._since = options, policy.agent, clock.now()
        self._presets = [AGENT_PRESETS[name]] if (name := Path(program).name) in AGENT_PRESETS else []
        # Read now, since a program that is not isolated could change it.
        is_file = bool(policy.files) and policy.files[0].is_file()
        self._base = _Base.read(Path(options.policy or policy.files[0].name)) if is_file else None
        # Likewise: this runs git, and the program may put one of its own on PATH.
        self._project = look_at(Path.cwd()) if self._base is None or self._base.is_bare else None
        lines = ["rules:", "  network: {on_unlisted: flag}"]
        if not ((secrets := policy.rules.secret_detection) and secrets.action in ("redact", "block")):
            lines.append("  secret_detection: {action: redact}")
        if self._presets and not policy.files:
            lines.append(f"extends: preset:{self._presets[0]}")
        self.roster = OneAgent(amended(policy, "\n".join(lines), "--learn"))

    def offer(self) -> None:
        """Whatever goes wrong here, the program's exit status stands."""
        try:
            self._offer()
        except (ExeatError, OSError) as error:
            warn(printable(f"no policy was learned: {error}"))
        except KeyboardInterrupt:
            print(file=sys.stderr)

    def _offer(self) -> None:
        from exeat.audit.filters import RecordFilter
        from exeat.policy import parse_policy
        from exeat.policy.loader import DEFAULT_FILE
        from exeat.replay.learning.additions import Additions
        from exeat.replay.learning.traffic import Traffic
        from exeat.replay.recording import Recording
        from exeat.store import open_store

        state, own = StateDir.locate(self._options.state), self._base
        with open_store(state, self._options.store, create=False) as store:
            traffic = Traffic(Recording(state, store), RecordFilter(since=self._since, agent=self._agent))
            base = own if own and not own.is_bare else self._starter(traffic)
            additions = Additions(traffic, base.policy)
        if not traffic.calls or (base is own and not additions.settings()):
            warn("the policy lacked nothing that this run needed")
            return
        text, can_replace = additions.policy(base.text, base.file)
        target = own.file if own and own.file else DEFAULT_FILE
        draft = target.with_name(f"{target.stem}.learned.yaml")
        parse_policy(text, str(draft), local=True)
        data = text.encode(errors="surrogateescape")
        replace_file(draft, data, 0o644)  # It follows no link that the program may have left under that name.
        added = list(additions.lines())
        title = f"wrote {draft}: {target if base is own else 'a policy for a coding agent'}"
        shown = [f"  {line}"[:200] for line in added[:_ADDITIONS_SHOWN]]
        shown += [f"  and {len(added) - _ADDITIONS_SHOWN} more"] if len(added) > _ADDITIONS_SHOWN else []
        warn("\n".join(map(printable, [title + (", with these added" if added else ""), *shown])))
        if not can_replace:
            warn(f"read it, and use it with --policy {draft}")
        elif has_terminal() and confirm(f"Use it as {target} from now on?"):
            replace_file(target, data, 0o644)
            draft.unlink()
        else:
            warn(f"read it, and to use it: mv {draft} {target}")

    def _starter(self, traffic: "Traffic") -> _Base:
        from exeat.policy.project import agent_for, name_for
        from exeat.policy.starter import starter_policy

        here, presets = Path.cwd(), self._presets or list(traffic.coding_agents)
        agent = self._agent if self._base else agent_for(here)
        return _Base.of(starter_policy(name_for(here), presets, project=self._project, agent=agent))
