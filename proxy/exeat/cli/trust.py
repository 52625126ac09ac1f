"""`exeat trust`, and the question that `run` and `serve` ask about a policy that they found by themselves."""

from typing import Annotated

import typer

from exeat.cli.output import confirm, has_terminal
from exeat.cli.proxy_options import ProxyOptions
from exeat.cli.proxy_setup import finds_policy
from exeat.errors import SetupError


def register(app: typer.Typer) -> None:
    app.command("trust")(trust_here)


def trust_here(
    revoke: Annotated[bool, typer.Option("--revoke", help="Take the trust back.")] = False,
) -> None:
    """Let ./exeat.yaml run the commands, and open the ports and files, that it names now."""
    from exeat.policy import load_policy, trust
    from exeat.policy.loader import DEFAULT_FILE

    if revoke:
        trust.forget(DEFAULT_FILE)
        print(f"./{DEFAULT_FILE} is no longer trusted.")
    elif asked := trust.grants(load_policy(DEFAULT_FILE), DEFAULT_FILE):
        trust.remember(DEFAULT_FILE, asked)
        print(f"./{DEFAULT_FILE} is trusted to:", *(f"  {grant}" for grant in asked), sep="\n")
    else:
        print(f"./{DEFAULT_FILE} asks for nothing that needs trust.")


def ask_to_trust(options: ProxyOptions) -> None:
    """Where nobody can be asked, the roster refuses the policy as it loads it."""
    from exeat.policy import load_policy, trust
    from exeat.policy.loader import DEFAULT_FILE

    if not (finds_policy(options) and has_terminal()):
        return
    policy = load_policy(DEFAULT_FILE)
    asked = trust.grants(policy, DEFAULT_FILE)
    if new := trust.untrusted(policy):
        if not confirm(f"{trust.describe(new)}\nTrust it in this folder?"):
            raise SetupError("the policy is not trusted, so nothing was started; `exeat trust` accepts it")
        trust.remember(DEFAULT_FILE, asked)
