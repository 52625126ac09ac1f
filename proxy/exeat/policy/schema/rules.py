"""The `rules` mapping: of a policy, and the part of it that a tool may override."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from exeat.policy.globs import NameSet
from exeat.policy.schema.base import LIST, DeniedNames, Model, Names, Section
from exeat.policy.schema.behavior import BehaviorRule, Conversations
from exeat.policy.schema.governance import (
    Approvals,
    Events,
    FlowRules,
    Sandbox,
    SensitiveFiles,
    SensitivityLabels,
    ToolPinning,
)
from exeat.policy.schema.isolation import Filesystem, Ports
from exeat.policy.schema.limits import RateLimits, ResourceLimits
from exeat.policy.schema.network import NetworkRules, ProviderTools
from exeat.policy.schema.redaction import (
    ContentRules,
    InspectionRules,
    PiiRedaction,
    PostCall,
    SecretDetection,
    Strategy,
)

_AGENT_WIDE = "this applies to the whole agent; move it to the policy's own `rules`"


class ToolRules(Model):
    """The rules that can differ from tool to tool."""

    misplaced: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("allowed_tools", "denied_tools", "network", "behavior"), _AGENT_WIDE),
        "flow": "a tool's labels go beside its `rules`, as in `flow: [sink]`",
        **dict.fromkeys(("conversations", "events", "approvals", "sandbox", "provider_tools"), _AGENT_WIDE),
        **dict.fromkeys(("filesystem", "ports"), _AGENT_WIDE),
        "tool_pinning": f"{_AGENT_WIDE}, whose `exempt` can name this tool",
        "rate_limits": "a tool's rate goes in the policy's own `rules`, under rate_limits.per_tool",
    }

    allowed_models: Names | None = None
    """Globs over the models that may be asked for. Null allows all, and [] none."""
    denied_models: DeniedNames = ()
    """Globs over models that are refused whatever else allows them."""
    default_strategy: Strategy = "placeholder"
    """The strategy of sections that name none."""
    pii_redaction: PiiRedaction | None = None
    secret_detection: SecretDetection | None = None
    inspection: InspectionRules = Field(default_factory=InspectionRules)
    content_rules: ContentRules | None = None
    resource_limits: ResourceLimits = Field(default_factory=ResourceLimits)
    post_call: PostCall = Field(default_factory=PostCall)
    sensitive_files: SensitiveFiles | None = None
    sensitivity_labels: SensitivityLabels | None = None

    @model_validator(mode="after")
    def _resolve_sections(self) -> Self:
        """A section that is off reads as if it were absent, so no caller has to look at `enabled`."""
        for name in self.model_fields_set:
            section = self.__dict__[name]
            if isinstance(section, Section) and not section.enabled:
                self.__dict__[name] = type(self).model_fields[name].get_default(call_default_factory=True)
            elif isinstance(section, PiiRedaction | SecretDetection) and section.strategy is None:
                self.__dict__[name] = section.model_copy(update={"strategy": self.default_strategy})
        return self


class Rules(ToolRules):
    """What the agent may do."""

    misplaced: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("tools", "prices", "credentials", "extends"), "this belongs at the top level, not in `rules`"),
        "on_violation": "this belongs at the top level, not in `rules`",
    }

    allowed_tools: Names | None = None
    """Globs over the tools that may be called. Null allows all, and [] none."""
    denied_tools: DeniedNames = ()
    """Globs over tools that are refused whatever else allows them."""
    network: NetworkRules | None = None
    provider_tools: ProviderTools | None = None
    filesystem: Filesystem | None = None
    ports: Ports | None = None
    rate_limits: RateLimits | None = None
    behavior: Annotated[tuple[BehaviorRule, ...], LIST] = ()
    """Rules over a conversation."""
    conversations: Conversations = Field(default_factory=Conversations)
    tool_pinning: ToolPinning | None = None
    events: Events | None = None
    flow: FlowRules | None = None
    approvals: Approvals = Field(default_factory=Approvals)
    sandbox: Sandbox | None = None

    @cached_property
    def allowed(self) -> NameSet | None:
        return None if self.allowed_tools is None else NameSet(self.allowed_tools)

    @cached_property
    def denied(self) -> NameSet:
        return NameSet(self.denied_tools)

    @cached_property
    def models_allowed(self) -> NameSet | None:
        return None if self.allowed_models is None else NameSet(self.allowed_models)

    @cached_property
    def models_denied(self) -> NameSet:
        return NameSet(self.denied_models)

    def overridden_by(self, overrides: ToolRules) -> "Rules":
        """A copy that shares the compiled tool lists, which may be long and which no tool overrides."""
        copy = Rules.model_construct(**{name: getattr(self, name) for name in Rules.model_fields} | dict(overrides))
        copy.__dict__.update(allowed=self.allowed, denied=self.denied)
        return copy
