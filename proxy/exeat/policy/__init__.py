"""Policies: the schema, loading and inheritance, presets, and matching of hosts, paths, names and addresses.

This package says what the policy holds for a call. Judging the call belongs to `checks` and `engine`.
"""

from exeat.policy.compiled import Policy, Tool
from exeat.policy.destination import Destination
from exeat.policy.globs import NameSet
from exeat.policy.hosts import HostSet
from exeat.policy.limits import BudgetRule, ConcurrencyRule, RateRule
from exeat.policy.loader import agent_here, find_policy, load_policy, parse_policy, preset_names
from exeat.policy.network import Network, classify
from exeat.policy.notes import notes_on
from exeat.policy.schema.base import LABELS, Label
from exeat.policy.schema.behavior import BehaviorRule
from exeat.policy.schema.conditions import Condition
from exeat.policy.schema.credentials import Credential
from exeat.policy.schema.governance import Events, Sandbox, SensitiveFiles, SensitivityLabels
from exeat.policy.schema.limits import Price, ResourceLimits
from exeat.policy.schema.redaction import (
    BUILT_IN_CONTENT_RULES,
    BlockPattern,
    ContentRules,
    Detection,
    PiiRedaction,
    SecretDetection,
)
from exeat.policy.schema.rules import Rules
from exeat.policy.schema.tools import ToolSpec
from exeat.policy.validation import suggest, validate_yaml
from exeat.policy.yaml_reader import read_yaml

__all__ = [
    "BUILT_IN_CONTENT_RULES",
    "LABELS",
    "BehaviorRule",
    "BlockPattern",
    "BudgetRule",
    "ConcurrencyRule",
    "Condition",
    "ContentRules",
    "Credential",
    "Destination",
    "Detection",
    "Events",
    "HostSet",
    "Label",
    "NameSet",
    "Network",
    "PiiRedaction",
    "Policy",
    "Price",
    "RateRule",
    "ResourceLimits",
    "Rules",
    "Sandbox",
    "SecretDetection",
    "SensitiveFiles",
    "SensitivityLabels",
    "Tool",
    "ToolSpec",
    "agent_here",
    "classify",
    "find_policy",
    "load_policy",
    "notes_on",
    "parse_policy",
    "preset_names",
    "read_yaml",
    "suggest",
    "validate_yaml",
]
