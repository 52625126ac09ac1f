"""`exeat agent`: edits the agents file. A running proxy follows it."""

import json
import os
import secrets
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from exeat.cli.audit_options import emit
from exeat.cli.options import AGENTS_FILE, JsonOption
from exeat.cli.output import warn
from exeat.errors import SetupError
from exeat.wording import printable

AgentsOption = Annotated[Path, typer.Option("--agents", metavar="FILE", help="The agents file.")]
NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="The agent's name.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Add, list and revoke agents.")
    group.command()(add)
    group.command("list")(list_agents)
    group.command()(revoke)
    app.add_typer(group, name="agent")


def add(
    name: NameArgument,
    policy: Annotated[str, typer.Option("--policy", metavar="FILE|URL", help="Its policy.")],
    agents: AgentsOption = AGENTS_FILE,
    source: Annotated[
        list[str] | None, typer.Option("--source", metavar="CIDR", help="Also know it by this address. Repeatable.")
    ] = None,
    token: Annotated[bool, typer.Option("--token/--no-token", help="Give it a token.")] = True,
    require_both: Annotated[bool, typer.Option("--require-both", help="Take its token only from --source.")] = False,
) -> None:
    """Add an agent, and print its token. Only the token's hash is kept."""
    from pydantic import ValidationError

    from exeat.policy.agents import AgentSpec, token_digest
    from exeat.policy.agents_edit import add_agent

    secret = f"exeat_{secrets.token_urlsafe(32)}" if token else None
    fields = {"policy": _location(policy, agents), "sources": source, "require_both": require_both}
    try:
        spec = AgentSpec.model_validate(fields | {"token_sha256": secret and token_digest(secret)})
    except ValidationError as error:
        raise SetupError(f"cannot add the agent: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None
    _report(add_agent(agents, name, spec), f"added {name} to {agents}")
    warn(f"serve these agents with: exeat serve --agents {shlex.quote(str(agents))}")
    if secret:
        print(
            f"exeat: its token is shown only once; use it as HTTPS_PROXY=http://{name}:TOKEN@HOST:PORT", file=sys.stderr
        )
        print(secret)


def list_agents(agents: AgentsOption = AGENTS_FILE, as_json: JsonOption = False) -> None:
    """List the agents, how each is recognised, and its policy."""
    from exeat.policy.agents import read_agents
    from exeat.policy.yaml_reader import read_yaml

    found = read_agents(read_yaml(agents))
    if as_json:
        rows = [
            {"name": name, "token": bool(spec.token_sha256), **spec.model_dump(exclude={"token_sha256"})}
            for name, spec in found.items()
        ]
        print(json.dumps(rows, indent=2))
        return
    table = [("NAME", "KNOWN BY", "POLICY")]
    for name, spec in found.items():
        ways = filter(None, ("token" if spec.token_sha256 else "", ", ".join(spec.sources)))
        table.append((name, (" from " if spec.require_both else " or ").join(ways), printable(spec.policy)))
    names, known = (max(len(row[column]) for row in table) for column in (0, 1))
    emit(f"{name:{names}}  {way:{known}}  {policy}\n" for name, way, policy in table)


def revoke(name: NameArgument, agents: AgentsOption = AGENTS_FILE) -> None:
    """Remove an agent. A proxy that follows the file ends its connections; its records stay."""
    from exeat.policy.agents_edit import remove_agent

    _report(remove_agent(agents, name), f"revoked {name} in {agents}")


def _location(policy: str, agents: Path) -> str:
    """The path is typed relative to the working directory, and written relative to the agents file."""
    from exeat.own_requests import check_url
    from exeat.policy import load_policy
    from exeat.policy.agents import is_url

    if is_url(policy):
        check_url(policy, "--policy")
        return policy
    load_policy(policy)
    path = Path(policy)
    return policy if path.is_absolute() else os.path.relpath(path.parent.resolve() / path.name, agents.parent.resolve())


def _report(layout_kept: bool, what: str) -> None:
    note = "" if layout_kept else "; its layout could not be kept, so it was written afresh, without comments"
    print(f"exeat: {what}{note}", file=sys.stderr)
