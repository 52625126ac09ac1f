"""Conditions on a tool's arguments."""

import json
from typing import Any

from exeat.checks.conditions import compare
from exeat.checks.json_paths import AMBIGUOUS, MISSING, select, steps_of
from exeat.policy import Condition, Tool
from exeat.violation import Reason, Violation

_MAX_QUOTED = 120


def check_arguments(tool: Tool, arguments: Any, *, optional: bool = False) -> Violation | None:
    """Every value at each condition's path must meet it, and unless they are `optional` one must be there."""
    for index, condition in enumerate(tool.arguments):
        for value in select(arguments, steps_of(condition.path), exclusive=True):
            if not (optional and value is MISSING) and (fault := _fault(value, condition)):
                rule = f"{tool.rule}.arguments.{index}"
                expected = json.dumps(condition.value, default=str)
                expected = expected if len(expected) <= _MAX_QUOTED else "what the policy lists"
                message = (
                    f"the tool needs {condition.path} {condition.op} {expected}, and that argument {fault}; "
                    f"change the call, or {rule}"
                )
                return Violation(Reason.TOOL_DENIED, rule, message)
    return None


def _fault(value: Any, condition: Condition) -> str | None:
    if value is MISSING:
        return "is missing"
    if value is AMBIGUOUS:
        return "is given more than once, or in another case"
    return {True: None, False: "does not comply", None: "has the wrong type"}[compare(value, condition)]
