"""What `exeat run` keeps from its program: variables, files to hide, and files that it must not change."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from exeat.cli.proxy_options import ProxyOptions
from exeat.state import StateDir

if TYPE_CHECKING:
    from exeat.engine.roster import Roster
    from exeat.policy import Policy

# The proxy's own settings. Its URLs may hold passwords.
_OWN_VARIABLES = ("EXEAT_STORE", "EXEAT_PARENT_PROXY", "EXEAT_WEBHOOK", "EXEAT_OTLP", "EXEAT_VERBOSE")
_SECRET_ENDINGS = ("_TOKEN", "_SECRET", "_KEY", "_PASSWORD")
_OTLP_HEADERS = tuple(f"OTEL_EXPORTER_OTLP_{signal}HEADERS" for signal in ("", "TRACES_", "METRICS_"))


@dataclass(frozen=True)
class Secrets:
    """Paths are as they were named, so that the links on the way to them are protected too."""

    variables: frozenset[str]
    hidden: tuple[Path, ...]
    read_only: tuple[Path, ...]
    witnesses: tuple[Path, ...]

    @classmethod
    def of(cls, options: ProxyOptions, roster: "Roster") -> Self:
        from exeat.engine.keyring import command_files, key_files
        from exeat.policy import trust

        policies = [*roster.policies.values(), *_other_agents_policies(options, roster)]
        sources = [source for policy in policies for key in policy.credentials.values() for source in key.sources]
        variables = [
            *_OWN_VARIABLES,
            *(name for name in os.environ if name.startswith("EXEAT_") and name.endswith(_SECRET_ENDINGS)),
            *(source.removeprefix("env:") for source in sources if source.startswith("env:")),
            *(("PGPASSWORD",) if options.store else ()),
            *(_OTLP_HEADERS if options.otlp else ()),
        ]
        named = (each.removeprefix("file:") for each in options.witness or () if each.startswith("file:"))
        witnesses = tuple(Path(name).expanduser() for name in named)
        hidden = (
            *(options.ca_key or options.ca_cert, options.signing_key, options.checkpoints, options.mirror),
            *(options.policy_token_file, options.webhook_secret_file, *witnesses, *key_files(policies)),
            options.playback and StateDir.locate(options.playback).path,
            trust.folder(),
        )
        read_only = (
            *(options.agents, options.hosts_file, *(options.upstream_ca or ()), *(options.policy_key or ())),
            *(path for policy in policies for path in policy.files),
            *command_files(policies),
        )
        return cls(frozenset(variables), tuple(filter(None, hidden)), tuple(filter(None, read_only)), witnesses)

    def create_hidden(self) -> None:
        """Only what exists can be hidden."""
        from exeat.policy import trust

        with contextlib.suppress(OSError):  # Where we cannot make it, neither can the program.
            trust.folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        for path in self.witnesses:
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.touch()


def _other_agents_policies(options: ProxyOptions, roster: "Roster") -> list["Policy"]:
    """Their keys are no more the program's than its own are. A remote policy names none."""
    from exeat.policy import load_policy
    from exeat.policy.agents import is_url, load_agents

    agents = load_agents(options.agents) if options.agents else {}
    others = {spec.policy for name, spec in agents.items() if name not in roster.policies}
    return [load_policy(location) for location in sorted(others) if not is_url(location)]
