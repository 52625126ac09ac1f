"""Whether a tool call that a model asks for could be refused, held or counted, whatever its name.

Every policy key that is set counts, except those named here. So a new kind of rule in `engine.tools.CHECKS` withholds
unreadable calls with no change to this file.
"""

from collections.abc import Set
from functools import lru_cache

from pydantic import BaseModel

from exeat.policy.compiled import Policy
from exeat.policy.schema.rules import Rules

_IDLE_RULES = frozenset({
    "network", "provider_tools", "sandbox", "allowed_models", "denied_models", "resource_limits", "post_call",
    # These read the reply as text, whatever its shape.
    "pii_redaction", "secret_detection", "default_strategy", "inspection",
    # The kernel enforces these.
    "filesystem", "ports",
    # These only tune other rules.
    "conversations", "approvals",
})  # fmt: skip
_IDLE_TOOL_KEYS = frozenset({"description", "api", "cost_usd", "clearance", "restores", "flow"})


def judges_calls(rules: Rules) -> bool:
    """Whether a tool call that we could not read might be one that these rules refuse, rates aside."""
    denies = any(not name.startswith("http:") for name in rules.denied_tools)
    return denies or _sets_any(rules, but=_IDLE_RULES | {"denied_tools", "rate_limits"})


@lru_cache(64)
def sets_terms(policy: Policy) -> bool:
    """A tool with a `match` is judged when its own request is made."""
    unmatched = {name: spec for name, spec in policy.tools.items() if not spec.match}
    if any(_sets_any(spec, but=_IDLE_TOOL_KEYS | {"rules"}) for spec in unmatched.values()):
        return True
    # Most tools share one set of rules, whose list of denials may be long.
    distinct = {id(rules): rules for rules in (policy.rules, *(policy.tool(name).rules for name in unmatched))}
    return any(map(judges_calls, distinct.values()))


def _sets_any(section: BaseModel, but: Set[str]) -> bool:
    return any(
        getattr(section, name) != field.get_default(call_default_factory=True)
        for name, field in type(section).model_fields.items()
        if name not in but
    )


def limits_calls(policy: Policy) -> bool:
    if (section := policy.rules.rate_limits) is None:
        return False
    requested = {name for name, spec in policy.tools.items() if spec.match}
    own = [limit for name, limit in section.per_tool.items() if name not in requested and not name.startswith("http:")]
    return any(limit and limit.max_calls is not None for limit in (section.global_limit, *own))
