"""`exeat check`."""

from pathlib import Path
from typing import Annotated

import typer

from exeat.cli.proxy_options import (
    ParentProxyOption,
    PolicyKeyOption,
    PolicyTokenOption,
    ProxyOptions,
    UpstreamCaOption,
)
from exeat.cli.proxy_setup import fetch_policy
from exeat.errors import SetupError
from exeat.wording import printable


def register(app: typer.Typer) -> None:
    app.command()(check)


def check(
    file: Annotated[str | None, typer.Argument(help="The policy's file or URL.", show_default="exeat.yaml")] = None,
    named: Annotated[str | None, typer.Option("--policy", metavar="FILE|URL", help="The same, as an option.")] = None,
    policy_key: PolicyKeyOption = None,
    policy_token_file: PolicyTokenOption = None,
    upstream_ca: UpstreamCaOption = None,
    parent_proxy: ParentProxyOption = None,
) -> None:
    """Validate a policy, and say what it does and what it leaves open."""
    from exeat.policy import load_policy, notes_on, trust
    from exeat.policy.agents import is_url
    from exeat.policy.gaps import left_open
    from exeat.policy.summary import summarise

    given = {str(location) for location in (file, named) if location is not None}
    if len(set(map(Path, given))) > 1:
        raise SetupError("name one policy, as FILE or with --policy")
    location = given.pop() if given else "exeat.yaml"
    if is_url(location):
        options = ProxyOptions(
            policy_key=policy_key,
            policy_token_file=policy_token_file,
            upstream_ca=upstream_ca,
            parent_proxy=parent_proxy,
        )
        policy, location = fetch_policy(location, options)
    elif policy_key:
        raise SetupError("--policy-key goes with a URL; a local file's signature is not checked")
    else:
        policy = load_policy(location)
    print(printable(f"{location} is valid: {policy.name}, version {policy.version}"))
    for heading, text in summarise(policy):
        print(f"  {heading:<15} {printable(text)}")
    for note in notes_on(policy):
        print(f"note: {note}")
    if policy.files and (asked := trust.grants(policy, Path(location))):
        print("\nOf this machine, it asks to:", *(f"  - {printable(grant.text)}" for grant in asked), sep="\n")
    gaps = left_open(policy)
    print("\nThis policy leaves open:" if gaps else "\nThis policy leaves nothing open.")
    for gap in gaps:
        print(f"  - {gap.text}")
