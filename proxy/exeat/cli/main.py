"""The entry point: lists the commands, and turns errors into one message and an exit status."""

import codecs
import gc
import importlib
import io
import os
import sys
from typing import Annotated, Any

import typer
from typer.main import get_group

from exeat import __version__
from exeat.cli.help import Command, Group
from exeat.errors import ExeatError

_PANELS = {
    "Start here": (
        ("demo", "demo", "See Exeat at work on a sample agent, offline."),
        ("init", "init", "Look at this project, and write a policy for it."),
        ("run", "run", "Run a program behind a private proxy."),
        ("serve", "serve", "Run a proxy that agents connect to."),
        ("env", "env", "Print the variables that put a program behind `serve`."),
        ("doctor", "doctor", "Check that a program's traffic goes through the proxy."),
    ),
    "Policy": (
        ("check", "policy", "Validate a policy, and say what it does."),
        ("trust", "trust", "Let ./exeat.yaml run commands and open ports and files."),
        ("explain", "explain", "Show what would happen to one call, and why."),
        ("scan", "scan", "Redact a file's personal data and secrets."),
        ("replay", "replay", "Show what a policy would change in recorded traffic."),
        ("learn", "learn", "Write a policy from recorded traffic."),
    ),
    "Trail": (
        ("audit", "audit", "Read, export and verify the trail."),
        ("report", "report", "Write a report for the EU AI Act, SOC 2 or GDPR."),
        ("console", "console", "Open the web console."),
    ),
    "Control": (
        ("status", "control", "Show what each agent has spent and has left."),
        ("approvals", "control", "Answer the calls that wait for approval."),
        ("allow", "allow", "Allow a host, with no restart."),
        ("marks", "marks", "Show or clear what agents have read that is untrusted or private."),
        ("halt", "control", "Stop an agent, or all of them."),
        ("resume", "control", "Lift a halt."),
    ),
    "More": (
        ("agent", "agent", "Add, list and revoke agents."),
        ("mcp", "mcp", "Run a stdio MCP server under the policy."),
        ("shim", "shim", "Print a module that puts Python functions under the policy."),
        ("ca", "certs", "Show or rotate the certificate authority."),
    ),
}
"""Each command's name, the file of this package that registers it, and its summary."""
_SHORTCUTS = dict.fromkeys(("verify", "tail", "show", "prove"), "audit")
_FILES = {name: file for panel in _PANELS.values() for name, file, _ in panel} | _SHORTCUTS


class _Commands(Group):
    """Holds only summaries, and imports a command when it is named."""

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if file := _FILES.get(name := args[0]):
            app = typer.Typer()
            importlib.import_module(f"exeat.cli.{file}").register(app)
            _list_options_plainly(app)
            self.commands[name] = get_group(app).commands[name]
            _share(next(option for option in self.params if option.name == "verbose"), self.commands[name])
        return super().resolve_command(ctx, args)


def _list_options_plainly(app: typer.Typer) -> None:
    for command in app.registered_commands:
        command.cls = Command
    for group in app.registered_groups:
        group.cls = Group
        if group.typer_instance:
            _list_options_plainly(group.typer_instance)


def _share(option: Any, command: Any) -> None:
    command.params.append(option)
    for subcommand in getattr(command, "commands", {}).values():
        _share(option, subcommand)


def _set_verbose(verbose: bool) -> None:
    if verbose:
        os.environ["EXEAT_VERBOSE"] = "1"


def build_app() -> typer.Typer:
    app = typer.Typer(cls=_Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback(invoke_without_command=True)
    def exeat(
        verbose: Annotated[
            bool,
            typer.Option(
                "--verbose",
                help="Show tracebacks and debug logs.",
                callback=_set_verbose,
                expose_value=False,
            ),
        ] = False,
        version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
    ) -> None:
        """An outbound proxy that enforces what AI agents may do on the network."""
        if version:
            print(f"exeat {__version__}")
            raise typer.Exit

    for title, panel in _PANELS.items():
        for name, _, summary in panel:
            app.command(name, help=summary, rich_help_panel=title)(lambda: None)
    return app


def _write_any_character() -> None:
    """A path's bytes go out as they came in. A character that the locale lacks is spelt out."""

    def spell(error: UnicodeError) -> tuple[str | bytes, int]:
        assert isinstance(error, UnicodeEncodeError)
        try:
            return codecs.lookup_error("surrogateescape")(error)
        except UnicodeError:
            return codecs.lookup_error("backslashreplace")(error)

    codecs.register_error("exeat", spell)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="exeat")


def main() -> None:
    gc.set_threshold(50_000)  # Loading modules makes many objects and next to no garbage.
    _write_any_character()
    try:
        build_app()(prog_name="exeat")
    except Exception as error:
        if os.environ.get("EXEAT_VERBOSE"):
            raise
        if isinstance(error, ExeatError):
            message = str(error)
        elif isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        else:
            message = f"unexpected {type(error).__name__}; --verbose shows where"
        print(f"exeat: {message}", file=sys.stderr)
        sys.exit(2)
