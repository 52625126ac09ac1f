"""What a record says about bodies that can no longer be read: its findings, its cost, and its verdicts."""

from dataclasses import replace

from exeat.audit.record import CostInfo, Entry, FindingCount
from exeat.engine import key_pins, tool_pins
from exeat.engine.call import Call
from exeat.engine.costs import usage_in
from exeat.engine.metering import prices_for
from exeat.faults import PLUGIN_RULE
from exeat.policy import Policy, Tool
from exeat.redact.finding import Finder, Hit
from exeat.redact.judge import Judge, Place
from exeat.redact.origins import trusts_models
from exeat.redact.plan import PLUGIN_CATEGORY, Direction, Label, plan_for
from exeat.replay.recording import Recorded
from exeat.scan import Level, level_of
from exeat.violation import Reason, Step, Violation

TOOL_LISTS = ("rules.allowed_tools", "rules.denied_tools")
_JUDGED_BY_RECORD = ("rules.network.allowed_domains", "rules.network.denied_domains", "rules.rate_limits")


def judge_findings(call: Call, entry: Entry, direction: Direction, *, body_kept: bool) -> bool:
    """Treat the recorded findings as the call's policy would. True if one is redacted.

    A kept body has lost the values, so scanning it again finds nothing. A content rule leaves its text only where it
    warned, or where the call that it refused was fed back.
    """
    found = [each for each in entry.redaction.findings if each.direction == direction]
    kept = [each.category for each in entry.origins if each.direction == direction and each.action == "kept"]
    if not (found or kept):
        return False
    plan = plan_for(call.tool.rules, call.engine.cache_dir)
    labels = {label.name: label for watch in plan.watches[direction] for label in watch.labels.values()}
    judge = Judge(Finder(plan, call.engine.key_of(call.agent), None), call.policy.on_violation)
    found += [
        FindingCount(name, direction, "redact", level_of(name).name.lower())
        for name in kept
        if name in labels and not _is_still_kept(call, labels[name], direction)
    ]
    redacted = False
    for each in found:
        label = labels.get(each.category)
        redacted |= label is None and each.category.startswith(PLUGIN_CATEGORY) and each.action == "redact"
        is_left = each.action == "warn" or (each.action == "block" and entry.outcome == "completed")
        if label is None or (label.content and body_kept and is_left):
            continue
        if direction == "request" and label.action == "redact" and label.name in call.tool.restores:
            continue
        place = Place(direction, "recorded content", "it could not be edited there" if each.fixed else None)
        call.trace.at("content")
        redacted |= bool(judge.decide("?", [Hit(0, 1, label, Level[each.level.upper()])], place)[0])
    for flag in judge.flags:
        call.trace.enforce("content", flag)
    return redacted


def _is_still_kept(call: Call, label: Label, direction: Direction) -> bool:
    """For a value that went on as it was, because of its origin or of its tool's `restores`."""
    if label.action != "redact":
        return False
    if direction == "response":
        return label.strategy == "pseudonym" and trusts_models(call.tool.rules)
    return label.name in call.tool.restores or label.strategy == "pseudonym"


def cost_of(call: Call, recorded: Recorded) -> CostInfo:
    """The recorded usage, at the policy's prices."""
    entry, cost, head = recorded.entry, recorded.entry.cost, recorded.head
    if entry.admitted_at is not None and (entry.policy.digest == call.policy.digest or entry.outcome == "interrupted"):
        return cost
    if entry.outcome == "failed" and not cost.usd:
        return cost
    if head is None and entry.call.method is None:
        # A function may have reported more than its price.
        return replace(cost, usd=max(cost.usd, call.tool.cost_usd))
    if not (cost.input_tokens or cost.output_tokens or cost.basis):
        return CostInfo(call.tool.cost_usd)
    prices = prices_for(call, head.destination.host if head else None)
    asked, usage = usage_in(cost)
    bill = prices.bill(asked, head.destination.host if head else "", cost.model, usage, entry.timestamp)
    return cost if bill is None else replace(cost, usd=call.tool.cost_usd + bill.usd)


def is_judged_again(call: Call, entry: Entry, step: Step) -> bool:
    """Whether the record alone is enough to reach this verdict afresh."""
    rule = step.rule or ""
    if rule == tool_pins.RULE:
        return True
    if step.stage == "provider":
        return rule == key_pins.RULE
    if rule.startswith("rules.rate_limits") and step.verdict == "refuse" and entry.cost.model:
        return not any(rate.unit == "tokens" for rate in call.tool.rates)
    if rule.startswith(TOOL_LISTS):
        return step.stage == "tool"
    if step.stage == "limits" and entry.cost.model is None and rule != "exeat.halt":
        return True
    if rule == "exeat.halt":
        return entry.admitted_at is None
    found = any(each.category == step.subject for each in entry.redaction.findings)
    by_finding = found and rule.startswith(("rules.pii_redaction", "rules.secret_detection", "rules.content_rules"))
    return by_finding or step.stage in ("approval", "flow") or rule.startswith(_JUDGED_BY_RECORD)


def may_apply(policy: Policy, tool: Tool, violation: Violation) -> bool:
    """Whether the policy has any rule that could give this violation again."""
    match violation.reason:
        case Reason.COST_LIMIT | Reason.BUDGET_HELD:
            return bool(tool.budgets)
        case Reason.TIMEOUT:
            return tool.rules.resource_limits.max_call_duration_seconds is not None
        case Reason.OUTPUT_SIZE:
            return tool.rules.post_call.max_output_size_bytes is not None
        case Reason.ADDRESS_DENIED | Reason.REQUEST_TOO_LARGE:
            return True
    # A tool that a reply asked for may have the section as its own.
    section = violation.rule.split(".")[:2][-1]
    is_own = any(spec.rules and section in spec.rules.model_fields_set for spec in policy.tools.values())
    return policy.source(violation.rule) is not None or tool.rules is not policy.rules or is_own


def is_outside_policy(rule: str) -> bool:
    """A built-in limit or a plugin, which no policy can change and replay cannot ask."""
    return rule.startswith(("exeat.", PLUGIN_RULE))
