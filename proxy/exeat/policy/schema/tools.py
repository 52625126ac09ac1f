"""Declared tools."""

from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

from exeat.policy.providers import PROVIDERS
from exeat.policy.routes import ANY_PATH, parse_path_pattern
from exeat.policy.schema.base import LIST, Host, Label, Model, Money, Names, Text, checked_by
from exeat.policy.schema.conditions import Conditions
from exeat.policy.schema.governance import FlowLabel
from exeat.policy.schema.rules import ToolRules
from exeat.policy.validation import suggest

if TYPE_CHECKING:
    _Api = str
else:
    _Api = Literal[*(provider.name for provider in PROVIDERS), "mcp", "graphql", "git", "none"]

_METHODS = frozenset(
    ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "QUERY", "PURGE", "MERGE", "SEARCH", "REPORT")
) | frozenset(
    ("PROPFIND", "PROPPATCH", "MKCOL", "MKCALENDAR", "COPY", "MOVE", "LOCK", "UNLOCK", "LINK", "UNLINK", "LIST")
)


def _method(text: str) -> str:
    if text.upper() not in _METHODS:
        hint = suggest(text, map(str.lower, _METHODS))
        raise ValueError(f"unknown method {text!r:.80}; {hint} (leave `methods` out for any method)")
    return text.upper()


def _approval(value: Any) -> Any:
    if value not in ("required", "none", True, False):
        raise ValueError("write `approval: required`, or `none`")
    return value in ("required", True)


class Match(Model):
    """The HTTP requests that are this tool."""

    host: Host
    """As in `allowed_domains`. Naming a host here does not allow it."""
    methods: Annotated[tuple[Annotated[Text, AfterValidator(_method)], ...], Field(min_length=1), LIST] = ()
    """The default is any method. GET does not include HEAD."""
    path: Annotated[Text, checked_by(parse_path_pattern)] = ANY_PATH
    """`*` stays within a segment, and `**` is any number of segments."""


class ToolSpec(Model):
    """A named kind of call."""

    description: str = ""
    """What the tool is for."""
    match: Annotated[tuple[Match, ...], LIST] = ()
    """One pattern or a list. Left out for Python, MCP and model-called tools."""
    api: _Api | None = None
    """The protocol to read. Model calls are recognised without it; `none` turns that off."""
    cost_usd: Money = Decimal(0)
    """Charged for each call."""
    approval: Annotated[
        bool, BeforeValidator(_approval), WithJsonSchema({"enum": ["required", "none", True, False]})
    ] = False
    """`required` holds each call until a person approves it."""
    clearance: Label | None = None
    """The most sensitive label that it may receive."""
    arguments: Conditions = ()
    """Conditions on its arguments, all of which must hold."""
    restores: Names = ()
    """The categories whose real values it receives."""
    flow: Annotated[tuple[FlowLabel, ...], LIST] | None = None
    """For `rules.flow`: its results are `untrusted` or `private`, or it is a `sink`. [] says that it is none."""
    rules: ToolRules | None = None
    """Overrides for this tool."""
