"""What a program under `exeat run --isolate` may touch besides the proxy: files and loopback ports."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from exeat.policy.schema.base import LIST, NUMBER, Section, Text

SERVE_ADMIN_PORT, CONSOLE_PORT = 8081, 8082
"""Where `serve` and `console` have the admin API unless they are told otherwise."""


def _path(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError("a path cannot hold control characters, or start or end with a space")
    if any(gap in text for gap in (", ", " ~/", " /", " ./")) or text.startswith("-"):
        raise ValueError(
            "this looks like a mistyped list; write [a, b], or one `- item` a line with a space after the dash"
        )
    if text[0] in "“”‘’":
        raise ValueError("typographic quotes are not quotes in YAML; use \" or '")
    if "\\" in text:
        raise ValueError("a path's parts are separated by /")
    if "*" in text:
        raise ValueError("a path takes no wildcard; a folder stands for all that is in it")
    if text.startswith("$"):
        raise ValueError("variables are not expanded; write ~/ for the home folder")
    if text.startswith("~") and text.partition("/")[0] != "~":
        raise ValueError("only ~/ is expanded; write another user's folder in full")
    return text


def _bare_tilde(value: object) -> object:
    if isinstance(value, list) and None in value:
        raise ValueError("an item is empty; YAML reads a bare ~ as nothing, so write ~/ for the home folder")
    return value


def _not_admin(port: int) -> int:
    if port in (SERVE_ADMIN_PORT, CONSOLE_PORT):
        raise ValueError(f"{port} is Exeat's admin port, which can never be listed; move that server to another port")
    return port


Paths = Annotated[tuple[Annotated[Text, AfterValidator(_path)], ...], LIST, BeforeValidator(_bare_tilde)]
PortNumbers = Annotated[tuple[Annotated[int, Field(ge=1, le=65535), NUMBER, AfterValidator(_not_admin)], ...], LIST]


class Filesystem(Section):
    """Under `run --isolate`, closes every file but the system's, the toolchains on PATH and those listed here.

    A path is absolute, starts with ~/, or is relative to the folder where the program starts.
    """

    misplaced: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("hidden", "denied", "deny"), "to hide files, write sensitive_files.patterns"),
        **dict.fromkeys(
            ("read_only", "readonly"), "write `readable` to open a path, or `protected` to keep it as it is"
        ),
    }

    writable: Paths = ()
    """Files and folders that may be changed. Naming a protected path, such as .git/hooks, opens it."""
    readable: Paths = ()
    """Files and folders that may be read. Naming a sensitive file, such as .env, opens it."""
    protected: Paths = ()
    """Paths inside a writable folder that cannot be changed, besides the policy and git's hooks and settings."""


class Ports(Section):
    """Under `run --isolate`, the TCP ports on loopback that cross the namespaces."""

    host: PortNumbers = ()
    """Servers on this machine, such as a database, that the program may reach. Each connection is recorded."""
    publish: PortNumbers = ()
    """The program's own servers, such as a dev server, that can be reached from this machine's loopback."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if both := sorted({*self.host} & {*self.publish}):
            raise ValueError(f"{both[0]} is under both `host` and `publish`; keep it where its server runs")
        return self
