"""`exeat init`."""

import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from exeat.cli.output import warn
from exeat.errors import SetupError
from exeat.state import replace_file
from exeat.wording import dollars, printable

if TYPE_CHECKING:
    from exeat.policy import Policy
    from exeat.policy.git_remote import Remote
    from exeat.policy.package_indexes import IndexHosts


def register(app: typer.Typer) -> None:
    app.command()(init)


def init(
    file: Annotated[Path, typer.Argument(help="Where to write it.")] = Path("exeat.yaml"),
    preset: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A preset to extend; repeatable.", show_default="your agents', else four model APIs"
        ),
    ] = None,
    packages: Annotated[
        bool | None,
        typer.Option(
            "--packages/--no-packages",
            help="Ask your pip and npm for their indexes, and open those for reading.",
            show_default="if the project uses them",
        ),
    ] = None,
    probe: Annotated[
        list[str] | None,
        typer.Option(metavar="PACKAGE", help="With --packages: a package that your index holds; repeatable."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Look at this project, and write a policy for it."""
    from exeat.policy import preset_names, suggest
    from exeat.policy.loader import DEFAULT_FILE

    presets = [name.removeprefix("preset:") for name in preset or ()]
    for name in presets:
        if name not in preset_names():
            raise SetupError(f"unknown preset {name!r}; {suggest(name, preset_names())}")
    if probe and not packages:
        raise SetupError("--probe goes with --packages")
    if file.is_dir():
        raise SetupError(f"{file} is a folder; name a file, such as {file / DEFAULT_FILE}")
    if file.exists() and not force:
        raise SetupError(f"{file} exists; name another file and list it under `extends`, or replace it with --force")

    is_second = file.name != DEFAULT_FILE.name and ("package" in file.stem or (file.parent / DEFAULT_FILE).exists())
    if packages and is_second and not presets:
        _write_indexes(file, probe or (), force)
    else:
        _write_policy(file, presets, packages, probe or (), force)


def _write_indexes(file: Path, probes: Sequence[str], force: bool) -> None:
    from exeat.policy.starter import packages_policy

    survey = _survey(probes)
    _write(file, packages_policy(survey), force)
    _report(f"Wrote {file}, which holds only your package indexes.", _index_rows(survey), survey.warnings)
    print(f"Add {file.name} to `extends` in your policy. For a whole policy, give --preset too.")


def _write_policy(file: Path, presets: list[str], packages: bool | None, probes: Sequence[str], force: bool) -> None:
    from exeat.policy.loader import DEFAULT_FILE, MODEL_PRESETS
    from exeat.policy.package_indexes import MANAGERS, survey_indexes
    from exeat.policy.project import AGENT_PRESETS, CODEX_UNSANDBOXED, agent_for, look_at, manager_settings, name_for
    from exeat.policy.starter import DAILY_USD, is_github, starter_policy

    project = look_at(folder := file.parent)
    remote = project.remote
    if not presets:
        presets = [AGENT_PRESETS[program] for program in project.programs] or [*MODEL_PRESETS]
        presets += ["github"] if remote and is_github(remote) else []
    if not {"coding-tools", *AGENT_PRESETS.values()}.intersection(presets):
        presets.append("coding-tools")  # Without labels, `rules.flow` would never see a file being read.
    survey = _survey(probes) if packages else survey_indexes(managers=project.managers if packages is None else ())
    readable, closed = manager_settings(dict.fromkeys(survey.hosts.values()))
    name = name_for(folder) if file.stem == DEFAULT_FILE.stem else file.stem
    text = starter_policy(name, presets, survey, project, agent=agent_for(folder), readable=readable)
    policy = _write(file, text, force)

    rows = [("presets", ", ".join(presets)), *(_git_rows(remote) if remote else ()), *_index_rows(survey)]
    if others := [manager for manager in project.managers if manager not in MANAGERS]:
        rows.append(("packages", f"you will be asked about the hosts of {', '.join(others)} when they are first used"))
    rows.append(("files", f"this folder, and {', '.join(readable)} for reading" if readable else "this folder"))
    rows += [("ports", f"the agent may reach your port {port}") for port in project.databases]
    rows += [("ports", f"you may reach the agent's port {port}") for port in project.dev_servers]
    rows.append(("budget", f"{dollars(str(DAILY_USD))} a day, as the agent {policy.agent}"))
    warnings = [*survey.warnings, *(_git_warnings(remote) if remote else ())]
    warnings += (
        f"{path} holds a login, so --isolate closes it; if installs need it, name the index in the environment and "
        "give its key under `credentials`"
        for path in closed
    )
    _report(f"Wrote {file}.", rows, warnings)
    option = "" if file == DEFAULT_FILE else f" --policy {shlex.quote(str(file))}"
    program = next((program for program, name in AGENT_PRESETS.items() if name in presets), "COMMAND")
    program += f" --sandbox {CODEX_UNSANDBOXED}" if program == "codex" else ""
    print(f"Start your agent with: exeat run{option} --isolate -- {program}")


def _survey(probes: Sequence[str]) -> "IndexHosts":
    from exeat.policy.package_indexes import survey_indexes

    survey = survey_indexes(probes)
    if not survey.hosts:
        raise SetupError(f"found no package index: {'; '.join(survey.warnings)}")
    return survey


def _write(file: Path, text: str, force: bool) -> "Policy":
    """The text is trusted, and not the file, which something else may change at once."""
    from exeat.policy import parse_policy, trust
    from exeat.policy.loader import DEFAULT_FILE

    policy = parse_policy(text, str(file), local=True)
    if force:
        replace_file(file, text.encode(), 0o644)
    else:
        with file.open("x", encoding="utf-8") as new:
            new.write(text)
    if file.name == DEFAULT_FILE.name and (asked := trust.grants(policy, file)):
        try:
            trust.remember(file, asked)
        except SetupError as error:
            warn(str(error))
    return policy


def _report(title: str, rows: "Sequence[tuple[str, str]]", warnings: Sequence[str]) -> None:
    print("\n".join(map(printable, [title, *(f"  {heading:<9} {text}" for heading, text in rows)])), flush=True)
    for warning in dict.fromkeys(warnings):
        warn(printable(warning))


def _index_rows(survey: "IndexHosts") -> list[tuple[str, str]]:
    rows = [("packages", f"{manager} may read from {destination}") for destination, manager in survey.hosts.items()]
    if survey.private:
        rows.append(("packages", f"private addresses opened for them: {', '.join(sorted(survey.private))}"))
    return rows


def _git_rows(remote: "Remote") -> Iterator[tuple[str, str]]:
    from exeat.policy.starter import protected_branches

    yield (
        "git",
        f"may push to {remote.destination.host}{remote.path}, but not to {' or '.join(protected_branches(remote))}",
    )
    if remote.is_usual_ssh:
        yield "git", "ssh cannot be inspected, so under --isolate git uses HTTPS for this remote"
    if remote.login:
        yield "git", f"the proxy gets your login with `{remote.login.command}`"


def _git_warnings(remote: "Remote") -> Iterator[str]:
    host = remote.destination.host
    if remote.scheme == "ssh" and not remote.is_usual_ssh:
        yield f"ssh does not pass the proxy; to push, set the remote's URL to https://{host}{remote.path}"
    if remote.has_login:
        yield "the remote's URL holds a login, which the agent can read; keep it in a git credential helper instead"
    elif not remote.login and remote.scheme != "http":
        how = "`gh auth login`" if host == "github.com" else "a git credential helper"
        yield (
            f"found no HTTPS login for {host}, which a push under --isolate needs; "
            f"sign in with {how}, and run `exeat init --force`"
        )
