"""`exeat doctor`: diagnose a set-up from where the agent runs."""

import contextlib
import dataclasses
import json
import os
from typing import Annotated

import typer

from exeat.cli.options import JsonOption, StateOption, host_and_port
from exeat.errors import ExeatError, SetupError
from exeat.state import StateDir
from exeat.wording import printable

_MAX_TIMEOUT = 600


def register(app: typer.Typer) -> None:
    app.command()(doctor)


def doctor(
    proxy: Annotated[
        str | None, typer.Option(metavar="URL", help="The proxy that agents should use.", show_default="HTTPS_PROXY")
    ] = None,
    direct: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="A server of yours that must be out of direct reach. Repeatable."),
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="How long to wait on each connection.")] = 5,
    as_json: JsonOption = False,
    state: StateOption = None,
) -> None:
    """Check this environment's variables, the way to the proxy and trust in its CA. Exits 1 if a check fails."""
    from exeat.launch.doctor import Status, diagnose, diagnose_files
    from exeat.policy.loader import DEFAULT_FILE, load_policy

    if not 0 < timeout <= _MAX_TIMEOUT:
        raise SetupError(f"--timeout needs more than 0 and at most {_MAX_TIMEOUT} seconds")
    addresses = [_address(given) for given in direct or []]
    checks = list(diagnose(os.environ, StateDir.locate(state), proxy, addresses, timeout))
    policy = None
    with contextlib.suppress(ExeatError):  # `exeat check` is the command for a policy's faults.
        policy = load_policy(DEFAULT_FILE)
    checks += diagnose_files(policy)
    passed = all(check.status is not Status.FAIL for check in checks)
    if as_json:
        print(json.dumps({"ok": passed, "checks": [dataclasses.asdict(check) for check in checks]}, indent=2))
    else:
        for check in checks:
            print(f"{check.status:<5} {check.name:<10} {printable(check.detail)}")
    if not passed:
        raise typer.Exit(1)


def _address(given: str) -> tuple[str, int]:
    host, port = host_and_port(given, "--direct")
    if not (host := host.strip("[]")) or "/" in host:
        raise SetupError("--direct needs HOST:PORT, not a URL or a port alone")
    return host, port
