"""A command's `--help`: the usual options first, the others by topic, and no name cut short."""

import re
from typing import Any

from typer.core import TyperCommand, TyperGroup

_FIRST = "Options"
_OTHERS = "More options"
_USUAL = {
    "run": ("isolate", "policy", "learn", "admin", "state"),
    "serve": ("policy", "agents", "listen", "admin", "state"),
}
_TYPE = re.compile(r" +<(?:str|path|bool|int|list\[str\])>$")
_DESCRIBED_DEFAULT = re.compile(r"default: \((.+)\)(?=[;\]])")


def _plain(name: str, meaning: str) -> tuple[str, str]:
    """Without Python's names for types, or a second pair of brackets around a default."""
    return _TYPE.sub("", name), _DESCRIBED_DEFAULT.sub(r"default: \1", meaning)


class Group(TyperGroup):
    """Typer's tables write `<bool>` after a flag, as if it took a value."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        for param in self.get_params(ctx):
            if getattr(param, "is_flag", False):
                param.metavar = ""
        super().format_help(ctx, formatter)


class Command(TyperCommand):
    """Typer's tables end a long flag with an ellipsis in a narrow terminal. A plain list wraps."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.rich_markup_mode = None
        super().format_help(ctx, formatter)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        usual = _USUAL.get(self.name or "", ())
        order = {name: position for position, name in enumerate(usual)}
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], _FIRST: [], _OTHERS: []}
        for param in sorted(self.get_params(ctx), key=lambda param: order.get(param.name or "", len(order))):
            if param.param_type_name == "argument":
                title = "Arguments"
            elif param.name in usual or not usual:
                title = _FIRST
            else:
                title = getattr(param, "rich_help_panel", None) or _OTHERS
            if row := param.get_help_record(ctx):
                sections.setdefault(title, []).append(_plain(*row))
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=26)
