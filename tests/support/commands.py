"""The real command tree."""

import typer
from typer.testing import CliRunner

from exeat.cli.main import _FILES, build_app


def command_tree():
    """The entry point loads a command only when it is named, so this names them all."""
    tree = typer.main.get_command(build_app())
    for name in _FILES:
        tree.resolve_command(tree.make_context("exeat", [name], resilient_parsing=True), [name])
    return tree


def invoke(*arguments):
    """In this process, which is quicker. An `ExeatError` is the result's `exception`."""
    return CliRunner().invoke(build_app(), list(map(str, arguments)))
