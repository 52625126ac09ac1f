"""Which tools and models may be used."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from exeat.policy import NameSet, Policy, Rules, Tool
from exeat.violation import Reason, Violation

_ALLOWED = "rules.allowed_tools"
_MAX_NAME = 120


def family_names(name: str, family: str | None) -> tuple[str, ...]:
    """The other names of a tool in a toolset or namespace: `computer.type`, `mcp__crm__find`, and the family's."""
    return (f"{family}.{name}", f"{family.rstrip('_')}__{name}", family) if family else ()


def check_denied(names: Iterable[str], rules: Rules) -> Violation | None:
    for name in names:
        if (position := rules.denied.match(name)) is not None:
            advice = "declare a tool for this request" if name.startswith("http:") else "remove it there"
            message = f"the tool {short(name)} is in rules.denied_tools; {advice} to allow it"
            return Violation(Reason.TOOL_DENIED, f"rules.denied_tools.{position}", message, subject=name)
    return None


def check_tool(tool: Tool, rules: Rules, *aliases: str) -> Violation | None:
    """`aliases` are other names that cover the tool, such as `api.mutation` for `api.mutation.merge`."""
    names = (tool.name, *aliases)
    if violation := check_denied(names, rules):
        return violation
    allowed = rules.allowed
    if allowed is None or not tool.governed or any(allowed.match(name) is not None for name in names):
        return None
    if tool.api in ("mcp", "graphql") and _allows_part_of(allowed, tool.name):
        return None
    if tool.name.startswith("http:"):
        message = f"the request matches none of this host's tools; declare one, or add {tool.name} to {_ALLOWED}"
    else:
        message = f"the tool {short(tool.name)} is not allowed; add it to {_ALLOWED} to allow it"
    return Violation(Reason.TOOL_DENIED, _ALLOWED, message, subject=tool.name)


def check_bare_name(tool: Tool, server: Tool, policy: Policy) -> Violation | None:
    """A denial that spells out an MCP tool's own name covers it on every server, unless it means an HTTP tool."""
    if server.api != "mcp" or not tool.name.casefold().startswith(f"{server.name.casefold()}."):
        return None
    bare, denied = tool.name[len(server.name) + 1 :], policy.rules.denied
    position = next((at for at in denied.matches(bare) if "*" not in denied.patterns[at]), None)
    if position is None or any(spec.match and key.casefold() == bare.casefold() for key, spec in policy.tools.items()):
        return None
    message = f"the tool {short(tool.name)} is in rules.denied_tools by its bare name; remove it there to allow it"
    return Violation(Reason.TOOL_DENIED, f"rules.denied_tools.{position}", message, subject=tool.name)


@lru_cache(1024)
def _allows_part_of(allowed: NameSet, server: str) -> bool:
    """An allowed tool is no use unless its server can be reached."""
    prefix = f"{server.casefold()}."
    return allowed.match(f"{prefix}*") is not None or any(
        pattern.casefold().startswith((prefix, "*.")) for pattern in allowed.patterns
    )


def governing(tools: Sequence[Tool]) -> Tool:
    """Of the tools that a path could be read as, the one whose terms the call runs under."""
    return tools[0] if len(tools) == 1 else max(tools, key=lambda tool: len(_terms(tool)))


def _terms(tool: Tool) -> set[object]:
    """What a tool asks of a call, beyond being allowed."""
    terms: set[object] = {*tool.rates, *tool.budgets, *tool.concurrency, *map(id, tool.arguments)}
    own = {"api": tool.api, "cost": tool.cost_usd, "approval": tool.approval, "clearance": tool.clearance}
    return terms | {term for term in own.items() if term[1]}


def check_one_reading(tools: Sequence[Tool], chosen: Tool) -> Violation | None:
    """An odd spelling of a path must not shed one tool's price, limits or redaction by passing as another."""
    for other in tools:
        if other is not chosen and (
            other.rules is not chosen.rules
            or other.restores != chosen.restores
            or (chosen.rules.flow and other.flow != chosen.flow)
            or not _terms(other) <= _terms(chosen)
        ):
            message = (
                f"a server could read this path as {chosen.name} or as {other.name}, which have different rules; "
                "write it with no `..`, `//` or encoded slashes"
            )
            return Violation(Reason.TOOL_DENIED, other.rule or chosen.rule or "tools", message)
    return None


def check_shares_request(tool: Tool, server: Tool) -> Violation | None:
    """For one of several calls in a request, which has one reservation and one set of redaction rules."""
    has_own_limits = {*tool.budgets, *tool.concurrency} - {*server.budgets, *server.concurrency}
    if tool.rules is server.rules and tool.restores <= server.restores and not has_own_limits:
        return None
    message = f"{short(tool.name)} has limits or rules of its own, so send it in a request by itself"
    return Violation(Reason.TOOL_DENIED, tool.rule or "rules.resource_limits", message)


def check_model(model: str | None, rules: Rules) -> Violation | None:
    shown = f"the model {short(model)}" if model else "a request that names no model"
    if model and (position := rules.models_denied.match(model)) is not None:
        message = f"{shown} is in rules.denied_models; remove it there to allow it"
        return Violation(Reason.TOOL_DENIED, f"rules.denied_models.{position}", message)
    if rules.models_allowed is not None and (not model or rules.models_allowed.match(model) is None):
        message = f"{shown} is not allowed; use one that rules.allowed_models lists, or add it there"
        return Violation(Reason.TOOL_DENIED, "rules.allowed_models", message)
    return None


def short(name: str) -> str:
    """Cut at a size, a name could end in half a secret that no detector would know."""
    return name if len(name) <= _MAX_NAME else "with a very long name"
