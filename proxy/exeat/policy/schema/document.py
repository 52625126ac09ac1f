"""A whole policy file."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from exeat.policy.agents import DEFAULT_AGENT, AgentName
from exeat.policy.schema.base import LIST, MAPPING, Model, Name, Text, also
from exeat.policy.schema.credentials import Credential
from exeat.policy.schema.limits import Price
from exeat.policy.schema.rules import Rules
from exeat.policy.schema.tools import ToolSpec

OnViolation = Annotated[
    Literal["block", "log", "redact", "replace", "feedback", "halt"], also(**{"raise": "block", "warn": "log"})
]


class PolicyFile(Model):
    """An Exeat policy."""

    misplaced: ClassVar[Mapping[str, str]] = {
        "agents": "this is an agents file and not a policy; give it with --agents, or see it with `exeat agent list`"
    }

    name: Text | None = None
    """Goes into every record. The default is the file's name."""
    version: Text = "1"
    """Goes into every record."""
    agent: AgentName = DEFAULT_AGENT
    """Whose spend, pseudonyms, halt and records these are. An agents file's name or a tenant's outranks it."""
    description: str = ""
    """What the policy is for."""
    extends: Annotated[tuple[Text, ...], LIST] = ()
    """Files, relative to this one, and presets as preset:NAME. Later ones override earlier ones."""
    on_violation: OnViolation = "block"
    """What a violation leads to."""
    refusal_text: Text | None = None
    """What the model appears to say when a refusal ends its turn, under `on_violation: replace` or `feedback`."""
    tools: Annotated[Mapping[Name, Annotated[ToolSpec, MAPPING]], MAPPING] = {}
    """Tools by name. The most specific match wins."""
    rules: Rules = Field(default_factory=Rules)
    prices: Annotated[Mapping[Name, Price], MAPPING] = {}
    """Prices by model, which override the bundled table."""
    credentials: Annotated[Mapping[Name, Credential], MAPPING] = {}
    """Keys that the proxy adds. Only in local files."""
