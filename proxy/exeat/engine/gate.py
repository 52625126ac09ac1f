"""Judges a named tool call with arguments. Models, MCP, GraphQL, plain HTTP and the shim all come through here."""

import json
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

from exeat.apis import Role
from exeat.audit.record import ToolCallInfo
from exeat.checks.arguments import check_arguments
from exeat.checks.behavior.turns import Turn
from exeat.checks.events import check_events
from exeat.checks.sensitive_files import check_sensitive_files
from exeat.checks.tools import check_bare_name
from exeat.engine.approval import approval_rule, await_approval
from exeat.engine.asked_calls import judges_calls as judges_calls
from exeat.engine.conversation import Conversation
from exeat.engine.labelling import judge_labels
from exeat.engine.lifecycle import Call, Claim
from exeat.engine.verdicts import ServedTool
from exeat.formats import parse_body
from exeat.policy import Tool
from exeat.store import Transaction, ledger
from exeat.store.ledger import Amount
from exeat.turn import ToolCall
from exeat.violation import Reason, Refused, Violation


def check_call(call: Call, tool: Tool, arguments: Any, group: str | None = None) -> None:
    """The checks that need no state."""
    rules = call.policy.rules
    if call.allows(tool, group) and isinstance(tool, ServedTool):
        call.enforce("tool", check_bare_name(tool, tool.server, call.policy))
    call.enforce("arguments", check_arguments(tool, arguments))
    if isinstance(tool, ServedTool):
        # A server's tools take different arguments, so its conditions hold for those that a call has.
        call.enforce("arguments", check_arguments(tool.server, arguments, optional=True))
    call.enforce("arguments", check_sensitive_files(ToolCall(tool.name, arguments), tool.rules))
    call.enforce("events", check_events(rules, tool.name, arguments))


def check_fixed_labels(call: Call, tool: Tool, arguments: Any) -> None:
    if tool.rules.sensitivity_labels:
        judge_labels(call, tool, arguments, parse_body(_as_json(arguments).encode(), "application/json"))


def check_content(call: Call, tool: Tool, arguments: Any) -> None:
    """Whether content rules refuse these arguments alone. Findings are counted when the whole body is inspected."""
    pieces = parse_body(_as_json(arguments).encode(), "application/json").pieces
    call.at("content")
    call.new_inspection(tool).pieces(pieces, "request", Role.TOOL_ARGUMENTS)


async def claim_own(call: Call, conversation: Conversation, made: ToolCall, shown: Callable[[], str]) -> Claim:
    """Approval, and what to ask of the store, for a call that is itself the tool's call."""
    tool = call.tool
    approved_when_asked = redeemed = False
    if tool.approval:
        # An HTTP request has a URL and headers too, which whoever approved the model's call never saw.
        is_all_shown = call.kind == "function" or isinstance(tool, ServedTool)
        approved_when_asked = is_all_shown and await call.engine.read(lambda tx: conversation.was_asked(tx, made))
        if not approved_when_asked:
            await await_approval(call, tool, shown())

    def redeem(tx: Transaction) -> bool:
        nonlocal redeemed
        could_be_asked = tool.rule is not None or not tool.name.startswith("http:")
        redeemed = could_be_asked and _is_counted(tool, conversation) and conversation.redeem(tx, made)
        if approved_when_asked and not redeemed:
            message = f"another call to {call.name_of(tool)} used the approval first; send this one again to ask anew"
            raise Refused(Violation(Reason.APPROVAL_DENIED, approval_rule(call, tool), message))
        return redeemed

    return Claim(Amount(tool.cost_usd), behave=lambda tx: conversation.run(tx, made, redeemed=redeemed), prepaid=redeem)


async def judge_asked(
    call: Call,
    conversation: Conversation,
    asked: Sequence[ToolCall],
    turn: Turn,
    conclude: Callable[[Transaction], Sequence[Violation]] | None = None,
) -> None:
    """The calls in a model's reply. They pass together, or the reply is refused.

    `conclude` judges the rest of the reply in the same transaction, so that calls in a refused reply were not made.
    """
    pairs = [(call.policy.tool(each.name), each) for each in asked]
    tools = [tool for tool, _ in pairs]
    counted = [each for tool, each in pairs if _is_counted(tool, conversation)]

    def count(tx: Transaction) -> list[Violation]:
        flags = [*conversation.call_tools(tx, asked, turn), *take_rates(tx, call, tools)] if asked else []
        for each in counted:
            conversation.grant(tx, each)
        return [*flags, *conclude(tx)] if conclude else flags

    decision = "blocked"
    try:
        await call.mask_ahead(*(tool.name for tool in tools))
        for tool, each in pairs:
            check_call(call, tool, each.arguments)
            check_fixed_labels(call, tool, each.arguments)
            if tool.rules.content_rules not in (None, call.tool.rules.content_rules):
                await call.engine.compute(call.inspection.slow, check_content, call, tool, each.arguments)
            await call.guard_tool(tool, each.arguments)
        if conversation.monitor and any(tool.approval for tool in tools):
            # Nobody is asked about a call that would be refused anyway.
            call.at("behavior")
            await call.engine.commit(lambda tx: conversation.probe(tx, asked, turn))
        for tool, each in pairs:
            if tool.approval:
                await await_approval(call, tool, await call.engine.compute(call.inspection.slow, describe, call, each))
        if counted or conclude:
            stage = "tool calls" if asked else "behavior"
            call.at(stage)
            for flag in await call.engine.commit(count):
                call.enforce(stage, flag)
        decision = "allowed"
    finally:
        call.tool_calls += [ToolCallInfo(call.name_of(tool), decision) for tool in tools]


def take_rates(tx: Transaction, call: Call, tools: Sequence[Tool]) -> list[Violation]:
    flags = []
    for tool in tools:
        if violation := ledger.take_rates(tx, call.agent, tool.rates, call.engine.now()):
            if call.stops(violation):
                raise Refused(violation)
            flags.append(violation)
    return flags


def describe(call: Call, made: ToolCall) -> str:
    """A tool call for a person to judge, redacted."""
    shown = json.dumps(made.arguments, indent=2, ensure_ascii=False, default=str)
    if (tool := call.policy.tool(made.name)).rules is not call.tool.rules:
        shown = call.new_inspection(tool).masked_json(shown.encode(errors="backslashreplace")).decode()
    return call.masked(f"{made.name}\n{shown}")


def with_server(tool: Tool, server: Tool) -> Tool:
    """An MCP or GraphQL tool, under its server's price, approval and limits as well as its own."""

    def merged[T](own: tuple[T, ...], inherited: tuple[T, ...]) -> tuple[T, ...]:
        return (*own, *(rule for rule in inherited if rule not in own))

    terms: dict[str, Any] = {field.name: getattr(tool, field.name) for field in fields(Tool)}
    terms.update(
        cost_usd=tool.cost_usd + server.cost_usd,
        approval=tool.approval or server.approval,
        rates=merged(tool.rates, server.rates),
        budgets=merged(tool.budgets, server.budgets),
        concurrency=merged(tool.concurrency, server.concurrency),
    )
    return ServedTool(**terms, server=server)


def _is_counted(tool: Tool, conversation: Conversation) -> bool:
    return bool(tool.rates or tool.approval or conversation.monitor)


def _as_json(value: Any) -> str:
    return json.dumps(value, default=str)
