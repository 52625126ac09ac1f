"""A policy that a program gives as Python values, as the tree that the same file would be."""

import datetime
import enum
import math
import os
from collections.abc import Mapping, Set
from decimal import Decimal
from typing import Any

from exeat.errors import PolicyValidationError
from exeat.policy.compat import RULE_KEYS
from exeat.policy.schema.document import PolicyFile
from exeat.policy.yaml_reader import MAX_DEPTH, Node
from exeat.wording import printable

TOP_KEYS = frozenset({*PolicyFile.model_fields, *RULE_KEYS, "apiVersion"})

_NAME = "policy"


def tree_of(value: Any, path: tuple[str, ...] = ()) -> Node:
    """Its nodes have no line, so a fault is told by its key alone."""
    return Node(_converted(value, path), _NAME, 0)


def _converted(value: Any, path: tuple[str, ...]) -> Any:
    if len(path) > MAX_DEPTH:
        raise _fault(path[:4], f"it contains itself, or is nested more than {MAX_DEPTH} levels deep")
    match value:
        case enum.Enum():
            return _converted(value.value, path)
        case None | int() | str() | Decimal():
            return value
        case float():
            return Decimal(repr(value)) if math.isfinite(value) else repr(value)
        case os.PathLike():
            return os.fsdecode(value)
        case datetime.date():
            return value.isoformat()
        case Mapping():
            return {(name := str(_converted(key, path))): tree_of(item, (*path, name)) for key, item in value.items()}
        case list() | tuple() | Set():
            items = sorted(value, key=str) if isinstance(value, Set) else value
            return [tree_of(item, (*path, str(at))) for at, item in enumerate(items)]
    raise _fault(path, f"expected text, a number, a list or a mapping, not {type(value).__name__}")


def _fault(path: tuple[str, ...], cause: str) -> PolicyValidationError:
    return PolicyValidationError(printable(f"{_NAME}: {'.'.join(path)}: {cause}"))
