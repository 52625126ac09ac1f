"""The setting that would let a call past a limit or a check on its content, as policy lines.

A record names the rule but not its value, so that is read from the refusal's message. Wording that is not recognised
gives no lines.
"""

import re
from collections.abc import Sequence
from decimal import Decimal

from exeat.audit.record import Record
from exeat.replay.yaml_text import is_literal_name, nested, scalar
from exeat.scan.replace import REPLACED

_TWICE = "  # Twice the largest figure in the refusal."
_RATE = re.compile(r"rules\.rate_limits\.(?:global_limit|per_tool\.(.+?))(\.max_concurrent)?")
_BUDGET = re.compile(r"(?:tools\.(.+)\.)?rules\.resource_limits(\.budgets\.[0-9]+)?\.(max_cost_usd|max_tokens)")
_BUDGET_NAME = re.compile(r"the budget of .+? (?:in total|per (\w+))(?: for (.+?))?(?:, and | is spent )")
_APPROVAL = re.compile(r"tools\.(.+)\.approval")
_LABEL = re.compile(r"is labelled (\w+), .* raise (?:tools\.(.+)\.clearance|\S+default_clearance)$")
_MODEL = re.compile(r"the model (\S+) is not allowed")
_DOLLARS = r"\$([0-9][0-9,]*\.[0-9]+)"
_BOUNDS = {
    "rules.inspection.max_request_bytes": r"over ([0-9]+) bytes",
    "rules.post_call.max_output_size_bytes": r"over ([0-9]+) bytes",
    "rules.resource_limits.max_call_duration_seconds": r"([0-9]+(?:\.[0-9]+)?) s\b",
}


def relaxing_lines(record: Record) -> str | None:
    """None where the record cannot say what to write, as for a rule on arguments, behaviour or events."""
    rule, message = record["violation"]["rule"] or "", record["violation"]["message"]
    if found := _RATE.fullmatch(rule):
        return _rate(found[1], bool(found[2]), message)
    if found := _BUDGET.fullmatch(rule):
        return _budget(found[1], bool(found[2]), found[3], message)
    if found := _APPROVAL.fullmatch(rule):
        return nested(("tools", found[1]), "approval: none  # Nobody will be asked again.")
    if rule.startswith("rules.sensitivity_labels.") and (found := _LABEL.search(message)):
        if found[2]:
            return nested(("tools", found[2]), f"clearance: {scalar(found[1])}")
        return nested(("rules", "sensitivity_labels"), f"default_clearance: {scalar(found[1])}  # For every tool.")
    if rule.startswith("rules.content_rules.") and (name := record["violation"].get("subject")):
        # Under a tool the item would need its pattern again, which no record holds.
        item = f"- {{name: {scalar(name)}, action: warn}}  # For every tool."
        return nested(("rules", "content_rules", "block_patterns"), item)
    return _of_one_tool(record, rule, message)


def _of_one_tool(record: Record, rule: str, message: str) -> str | None:
    """The rules that a tool can override."""
    own, subject = _own_rules(record), record["violation"].get("subject")
    if rule in _BOUNDS:
        _, section, key = rule.split(".")
        return _doubled((*own, section), key, _BOUNDS[rule], message)
    if rule == "rules.inspection.uninspectable":
        return nested((*own, "inspection"), "uninspectable: allow")
    if rule == "rules.allowed_models" and (found := _MODEL.search(message)) and _is_literal(found[1]):
        return nested(own, "allowed_models:  # List the others that it may use too.", f"  - {scalar(found[1])}")
    # Never `warn`, which would let the value out. So there are no lines where it cannot be taken out.
    if rule in ("rules.pii_redaction", "rules.secret_detection") and f"of the kind {subject}; take it out" in message:
        return nested((*own, rule.removeprefix("rules."), "actions"), f"{scalar(subject)}: redact")
    return None


def _own_rules(record: Record) -> tuple[str, ...]:
    """Where the call's own tool overrides rules, or else where all are set.

    The tool's key comes from the trace. Declaring its name anew could take it out from under a stricter glob.
    """
    for step in record["trace"]:
        if (step["stage"], step["verdict"]) == ("tool", "pass"):
            if step["rule"]:
                return "tools", step["rule"].removeprefix("tools."), "rules"
            if step["detail"].startswith("http:") and _is_literal(step["detail"]):
                return "tools", step["detail"], "rules"
    return ("rules",)


def _is_literal(name: str) -> bool:
    return is_literal_name(name) and not REPLACED.search(name)


def _rate(tool: str | None, at_once: bool, message: str) -> str | None:
    keys = ("rules", "rate_limits", *(("per_tool", tool) if tool else ("global_limit",)))
    unit = "tokens" if re.search(r"the limit of [0-9,]+ tokens", message) else "calls"
    return _doubled(keys, "max_concurrent" if at_once else f"max_{unit}", rf"([0-9][0-9,]*) {unit}", message)


def _budget(tool: str | None, listed: bool, key: str, message: str) -> str | None:
    if (name := _BUDGET_NAME.search(message)) is None:
        return None  # A call that cannot be metered, for which no cap is high enough.
    keys = (*(("tools", tool) if tool else ()), "rules", "resource_limits")
    figures = _DOLLARS if key == "max_cost_usd" else r"([0-9][0-9,]*) tokens"
    if not listed:
        return _doubled(keys, key, figures, message)
    which = [
        f"- period: {scalar(name[1] or 'total')}",
        *([f"  tool: {scalar(name[2])}"] if name[2] and not tool else ()),
    ]
    return _doubled((*keys, "budgets"), f"  {key}", figures, message, which)


def _doubled(keys: Sequence[str], key: str, figures: str, message: str, before: Sequence[str] = ()) -> str | None:
    """What was used and what the call needs are each at most the largest figure, so both fit in twice that."""
    if not (found := [Decimal(figure.replace(",", "")) for figure in re.findall(figures, message)]):
        return None
    return nested(keys, *before, f"{key}: {2 * max(found) or Decimal(1):f}{_TWICE}")
