"""Judges a tool and its arguments. Every door, and every tool call in a model's reply, comes through `judge_tool`."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from exeat.apis import Role
from exeat.checks.arguments import check_arguments
from exeat.checks.events import check_events
from exeat.checks.labels import LabelVerdict, barred_categories, check_labels
from exeat.checks.sensitive_files import check_sensitive_files
from exeat.checks.tools import check_bare_name, check_tool
from exeat.engine import tool_pins
from exeat.engine.call import Call
from exeat.engine.door import UNKNOWN, Part, ToolUse
from exeat.formats import Document, Edit, json_edit, parse_body
from exeat.policy import Policy, Rules, Tool
from exeat.redact.finding import names_of
from exeat.scan import ScanConfig, categories, scanner_for
from exeat.turn import ToolCall
from exeat.violation import StageName, Violation

type Judging = Callable[[Call, ToolUse], Iterable[Violation | None]]

REDACTED = "<REDACTED>"
BY_PATTERN = frozenset((*categories.PII, *categories.SECRETS))


@dataclass(frozen=True, slots=True, eq=False)
class ServedTool(Tool):
    """A tool of an MCP or GraphQL server."""

    server: Tool


def served_by(server: Tool, tool: Tool) -> ServedTool:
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


def check_listed(tool: Tool, policy: Policy, aliases: Sequence[str] = ()) -> Violation | None:
    """The policy's lists of tools, which need no arguments."""
    if violation := check_tool(tool, policy.rules, *aliases):
        return violation
    return check_bare_name(tool, tool.server, policy) if isinstance(tool, ServedTool) else None


# The checks on arguments.


def _readings(use: ToolUse) -> Sequence[Any]:
    return use.readings or (() if use.arguments is UNKNOWN else (use.arguments,))


def _conditions(call: Call, use: ToolUse) -> Iterable[Violation | None]:
    for arguments in _readings(use):
        yield check_arguments(use.tool, arguments)
        if isinstance(use.tool, ServedTool):
            # A server's tools take different arguments, so its conditions hold for those that a call has.
            yield check_arguments(use.tool.server, arguments, optional=True)
    for answer in use.answers:
        for tool in (use.tool, use.tool.server) if isinstance(use.tool, ServedTool) else (use.tool,):
            yield check_arguments(tool, answer, optional=True)


def each_reading(check: Callable[[ToolCall, Rules], Violation | None]) -> Judging:
    """For a check that needs only the tool's name, its arguments and its rules."""
    return lambda _, use: (
        check(ToolCall(use.tool.name, arguments), use.tool.rules) for arguments in (*_readings(use), *use.answers)
    )


def _links(call: Call, use: ToolUse) -> Iterable[Violation | None]:
    yield check_sensitive_files(ToolCall(use.tool.name, {"paths": list(use.links)}), use.tool.rules)


def _events(call: Call, use: ToolUse) -> Iterable[Violation | None]:
    if use.arguments is not UNKNOWN and not use.is_query:
        yield check_events(call.policy.rules, use.tool.name, use.arguments, use.headers)


def _labels(call: Call, use: ToolUse) -> Iterable[Violation | None]:
    """Where nothing can be edited, `fallback: redact` refuses."""
    for part in (*_parts(use), *(Part(_as_document(None), answer) for answer in use.answers)):
        verdict, _ = _label(call, use.cleared_as or use.tool, part)
        is_uncured = part.data is None and (verdict.paths or verdict.categories)
        yield replace(verdict.violation, advisory=False) if verdict.violation and is_uncured else verdict.violation


def _content(call: Call, use: ToolUse) -> Iterable[Violation | None]:
    """Findings are counted, and redacted, when the whole body is inspected."""
    inspection = call.new_inspection(use.tool)
    call.trace.at("content")
    inspection.pieces(_as_document(use.arguments).pieces, "request", Role.TOOL_ARGUMENTS)
    if use.tool.rules.content_rules != call.tool.rules.content_rules:
        yield from (flag for flag in inspection.flags if "content_rules" in flag.rule)


class Check(NamedTuple):
    stage: StageName
    applies: Callable[[ToolUse], object]
    """Whether the policy sets this rule for the tool. It must not look at the arguments, which may not be read yet."""
    judge: Judging


CHECKS = (
    Check("arguments", lambda use: use.tool.arguments or isinstance(use.tool, ServedTool), _conditions),
    Check(
        "arguments",
        lambda use: use.tool.rules.sensitive_files and not use.is_prompt and use.tool.api != "git",  # A ref is no file.
        each_reading(check_sensitive_files),
    ),
    Check("arguments", lambda use: use.links and not use.is_prompt, _links),
    Check("events", lambda use: use.tool.rules.events and not use.is_prompt, _events),
    Check("labels", lambda use: (use.cleared_as or use.tool).rules.sensitivity_labels, _labels),
    Check("content", lambda use: use.is_alone, _content),
)


def reads_arguments(use: ToolUse) -> bool:
    """If not, a door need not parse them."""
    return any(check.applies(use) for check in CHECKS)


def judge_tool(call: Call, use: ToolUse) -> bytes | None:
    """The checks that need no state. Returns the body to send in place of the use's own, if labels took from it."""
    call.trace.enforce("tool", check_listed(use.tool, call.policy, use.aliases))
    call.trace.enforce("tool", tool_pins.check(call, use))
    is_labelled = False
    for check in CHECKS:
        if check.applies(use) and check.stage not in call.settled_stages:
            for violation in check.judge(call, use):
                is_labelled |= not call.trace.enforce(check.stage, violation) and check.stage == "labels"
    return _without_labelled(call, use) if is_labelled else None


def shown_json(call: Call, use: ToolUse, *, for_person: bool = False) -> bytes:
    """Arguments for a plugin or a person. They may be restored or unscanned, so they are masked here."""
    text = json.dumps(use.made.arguments, indent=2 if for_person else None, ensure_ascii=not for_person, default=str)
    shown = call.inspection.masked_json(text.encode(errors="backslashreplace"), with_pseudonyms=for_person)
    return shown if use.tool.rules is call.tool.rules else call.new_inspection(use.tool).masked_json(shown)


# Sensitivity labels, which apply before anything is redacted.


def arguments_part(arguments: Any) -> Part:
    return Part(_as_document(arguments), arguments)


def _parts(use: ToolUse) -> Sequence[Part]:
    if use.parts is not None or use.arguments is UNKNOWN:
        return use.parts or ()
    return (arguments_part(use.arguments),)


def _without_labelled(call: Call, use: ToolUse) -> bytes | None:
    if (part := next((part for part in _parts(use) if part.data is not None), None)) is None:
        return None
    verdict, found = _label(call, use.cleared_as or use.tool, part)
    taken = {at: [edit for category, edit in hits if category in verdict.categories] for at, hits in found.items()}
    edits = {at: some for at, some in taken.items() if some}
    data = part.document.rewrite(edits) if edits else part.data or b""
    for path in verdict.paths:
        data = json_edit.set_value(data, (*part.at, *path), REDACTED)
    return data if edits or verdict.paths else None


def _label(call: Call, tool: Tool, part: Part) -> tuple[LabelVerdict, dict[int, list[tuple[str, Edit]]]]:
    found: dict[int, list[tuple[str, Edit]]] = {}
    if barred := barred_categories(tool, tool.rules):
        pieces = part.document.pieces
        # A labelled category is looked for even where nothing redacts it.
        scanner = scanner_for(ScanConfig(barred & BY_PATTERN), call.engine.cache_dir)
        findings = scanner.find_many([piece.text for piece in pieces], names_of(pieces))
        for index, surveyed in call.inspection.survey(pieces).items():
            findings.setdefault(index, []).extend(finding for finding, _ in surveyed if finding.category in barred)
        for index, hits in findings.items():
            end = 0
            for hit in sorted(hits, key=lambda hit: (hit.start, -hit.end)):
                if hit.end > end:
                    edit = Edit(max(hit.start, end), hit.end, f"<{hit.category.upper()}>")
                    found.setdefault(index, []).append((hit.category, edit))
                    end = hit.end
    names = {category for hits in found.values() for category, _ in hits}
    return check_labels(tool, tool.rules, part.fields, names), found


def _as_document(value: Any) -> Document:
    return parse_body(json.dumps(value, default=str).encode(), "application/json")
