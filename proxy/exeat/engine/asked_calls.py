"""The tool calls that a model asks for: the name that each goes by, and whether any rule judges them."""

from dataclasses import replace

from exeat.checks.tools import family_names
from exeat.engine.call import Call
from exeat.engine.door import ToolUse
from exeat.policy.asked_calls import limits_calls, sets_terms
from exeat.turn import ToolCall


def named_by_policy(call: Call, made: ToolCall) -> tuple[ToolCall, ToolUse]:
    """A call in a toolset or namespace has several names. It goes by the first that the policy has terms for."""
    policy, rules = call.policy, call.policy.rules
    if not made.family:
        return made, ToolUse(policy.tool(made.name), made.arguments)
    names, monitor = (made.name, *family_names(made.name, made.family)), call.conversation.monitor
    shared = policy.tool("").rates

    def rank(name: str) -> tuple[bool, bool, bool, bool]:
        tool = policy.tool(name)
        has_terms = bool(tool.rule or tool.rates != shared or (monitor and monitor.watches(name)))
        is_labelled = rules.flow is not None and tool.flow is not None
        return has_terms, name in rules.denied, rules.allowed is not None and name in rules.allowed, is_labelled

    name = max(names, key=rank)
    return replace(made, name=name), ToolUse(policy.tool(name), made.arguments, aliases=names)


def judges_asked_calls(call: Call, *, counting: bool = True) -> bool:
    """Without `counting`, a rate limit alone is no reason: it should not close a whole endpoint."""
    if call.engine.plugins.checks or call.tool.rules.content_rules:
        return True
    return sets_terms(call.policy) or (counting and limits_calls(call.policy))
