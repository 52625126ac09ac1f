"""`init` and `check`: write a policy, and validate one."""

import sys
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
from exeat.state import replace_file
from exeat.wording import printable


def register(app: typer.Typer) -> None:
    app.command()(init)
    app.command()(check)


def init(
    file: Annotated[Path, typer.Argument(help="Where to write it.")] = Path("exeat.yaml"),
    preset: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A preset to extend; repeatable.", show_default="the four model APIs"),
    ] = None,
    packages: Annotated[
        bool, typer.Option("--packages", help="Add read-only tools for the indexes that your pip and npm use.")
    ] = False,
    probe: Annotated[
        list[str] | None,
        typer.Option(metavar="PACKAGE", help="With --packages: a package that your index holds; repeatable."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a policy to start from."""
    from exeat.policy import parse_policy, preset_names, suggest
    from exeat.policy.loader import MODEL_PRESETS
    from exeat.policy.package_indexes import survey_indexes
    from exeat.policy.starter import agent_for, starter_policy

    presets = [name.removeprefix("preset:") for name in preset or MODEL_PRESETS]
    for name in presets:
        if name not in preset_names():
            raise SetupError(f"unknown preset {name!r}; {suggest(name, preset_names())}")
    if probe and not packages:
        raise SetupError("--probe goes with --packages")
    if file.is_dir():
        raise SetupError(f"{file} is a folder; name a file, such as {file / 'exeat.yaml'}")
    if file.exists() and not force:
        raise SetupError(f"{file} exists; name another file and list it under `extends`, or replace it with --force")

    survey = survey_indexes(probe or ()) if packages else None
    text = starter_policy("agent" if file.stem == "exeat" else file.stem, presets, survey, agent=agent_for(file.parent))
    parse_policy(text, str(file))
    if force:
        replace_file(file, text.encode(), 0o644)
    else:
        with file.open("x", encoding="utf-8") as new:
            new.write(text)

    print(f"Wrote {file}, which extends the presets {', '.join(presets)}.")
    if survey:
        for destination, manager in survey.hosts.items():
            print(f"  {manager} may read from {destination}")
        if survey.private:
            print(f"  private addresses opened for them: {', '.join(sorted(survey.private))}")
        for warning in dict.fromkeys(survey.warnings):
            print(f"exeat: {printable(warning)}", file=sys.stderr)
    option = "" if file == Path("exeat.yaml") else f" --policy {file}"
    print(f"Put an agent behind it with: exeat run{option} -- COMMAND")


def check(
    file: Annotated[str | None, typer.Argument(help="The policy's file or URL.", show_default="exeat.yaml")] = None,
    named: Annotated[str | None, typer.Option("--policy", metavar="FILE|URL", help="The same, as an option.")] = None,
    policy_key: PolicyKeyOption = None,
    policy_token_file: PolicyTokenOption = None,
    upstream_ca: UpstreamCaOption = None,
    parent_proxy: ParentProxyOption = None,
) -> None:
    """Validate a policy, and say what it does and what it leaves open."""
    from exeat.policy import load_policy, notes_on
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
    gaps = left_open(policy)
    print("\nThis policy leaves open:" if gaps else "\nThis policy leaves nothing open.")
    for gap in gaps:
        print(f"  - {gap.text}")
