"""Sensitive files and labels, flows, events, approvals and the sandbox."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from exeat.policy.schema.base import LIST, MAPPING, Label, Name, Names, Seconds, Section, Size, Text, Texts

FlowLabel = Literal["untrusted", "private", "sink"]
HOSTED_FLOWS: dict[str, frozenset[FlowLabel]] = {
    "web_search": frozenset({"untrusted"}),
    **dict.fromkeys(("web_fetch", "mcp", "connector"), frozenset({"untrusted", "sink"})),
}
"""For the tools that a provider runs, where the policy has no label for them."""


class SensitiveFiles(Section):
    """Refuses tool calls that would open files such as .env and id_rsa."""

    patterns: Texts = ()
    """Globs over base names, added to the built-in list."""
    allow: Texts = ()
    """Globs over base names that are not sensitive, such as ca.pem."""


class SensitivityLabels(Section):
    """Refuses data that is labelled above a tool's clearance."""

    default_clearance: Label = "internal"
    """The clearance of a tool that states none."""
    enforce: bool = True
    """Whether such a call is refused. If not, `fallback` applies."""
    fallback: Literal["redact", "warn"] = "redact"
    """What happens to the field when `enforce` is false."""
    fields: Annotated[Mapping[Text, Label], MAPPING] = {}
    """Labels by JSON path."""
    findings: Annotated[Mapping[Name, Label], MAPPING] = {}
    """Labels by category of finding."""


class FlowRules(Section):
    """Stops an agent that has read untrusted input and private data before it sends anything out."""

    action: Literal["approve", "block", "warn"] = "approve"
    """What becomes of such an agent's call to a sink."""
    unlabelled_hosts: Annotated[tuple[Literal["untrusted", "private"], ...], LIST] = ()
    """How to take the responses of HTTP and GraphQL tools that have no `flow`."""


class Events(Section):
    """The last gate before an agent publishes an event. A list that is left out is not checked."""

    tools: Names = ()
    """The tools that publish events. The default is every tool."""
    pinned_schemas: Mapping[Name, Text] | None = None
    """The `schema_version` of each `event_type`. Other types are refused."""
    approved_policy_ids: Names | None = None
    """The values that `policy_id` may have."""
    advisory_types: Names | None = None
    """The event types that an agent may publish."""
    forbidden_commands: Names = ()
    """Refused as `command_type` and as `event_type`."""
    mandatory: bool = Field(default=False, repr=False)  # Replay compares the rest, which says what a bad event is.
    """Refuse a bad event even under `on_violation: log`."""


class Approvals(Section):
    """Calls that wait for a person."""

    timeout_seconds: Seconds = 300
    """A call that nobody has approved by then is denied."""


class ToolPinning(Section):
    """Hides and refuses an MCP tool whose description or input schema has changed, until someone accepts that."""

    exempt: Names = ()
    """Globs over the tools that are not pinned, such as `crm.*`."""


class Sandbox(Section):
    """Runs Python tools in a child process."""

    strategy: Literal["subprocess", "none"] = "subprocess"
    """`none` runs them in the agent's own process."""
    max_memory_mb: Size | None = None
    """The default is `resource_limits.max_memory_mb`."""
    max_cpu_seconds: Seconds | None = None
    """CPU time for one call."""
    allowed_env_vars: Names = ()
    """The environment variables that the child keeps."""
    working_directory: Text | None = None
    """Where the child runs, relative to the policy file."""
