"""Validates a YAML tree against a model, and words each fault with its file, line, cause and fix."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from exeat.errors import PolicyValidationError
from exeat.policy.yaml_reader import Node
from exeat.wording import printable

__all__ = ["Faults", "printable", "suggest", "validate_yaml"]

_MAX_SHOWN = 50
_MAX_LINE = 1000
_MAPPING = "expected a mapping of keys to values"
_CAUSES = {
    "model_type": _MAPPING,
    "dict_type": _MAPPING,
    "model_attributes_type": _MAPPING,
    "tuple_type": "expected a list",
    "string_type": "expected text",
    "string_too_short": "cannot be empty",
    "too_short": "cannot be empty",
    "bool_parsing": "expected true or false",
    "bool_type": "expected true or false",
    "int_parsing": "expected a whole number, with no unit or separator",
    "float_parsing": "expected a number such as 60 or 0.5, with no unit",
    "decimal_parsing": "expected a number such as 5.00, with no currency sign or comma",
    "decimal_type": "expected a number such as 5.00",
}


class Faults:
    """Gathers faults, so that the user sees all of them at once."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, int, str], None] = {}

    def add(self, node: Node, cause: str) -> None:
        self._found[node.file, node.line, cause] = None

    def validate[M: BaseModel](self, model: type[M], node: Node, prefix: str = "") -> M | None:
        try:
            return model.model_validate(node.plain())
        except ValidationError as error:
            details = error.errors(include_url=False)[: 4 * _MAX_SHOWN]
        for detail in details:
            # Pydantic also calls a list too short when its only item is at fault.
            if detail["type"] != "too_short" or not detail["input"]:
                place, keys = _locate(node, detail["loc"])
                key = ".".join(filter(None, (prefix, *keys)))
                self.add(place, f"{key}: {_cause(model, detail)}" if key else _cause(model, detail))
        return None

    def raise_if_any(self) -> None:
        if not self._found:
            return
        found = ((Node(None, file, line).where, cause) for file, line, cause in sorted(self._found))
        lines = [printable(f"{where}: {cause}"[:_MAX_LINE]) for where, cause in found]
        more = ["and more; fix these first"] if len(lines) > _MAX_SHOWN else []
        raise PolicyValidationError("\n".join(lines[:_MAX_SHOWN] + more))


def validate_yaml[M: BaseModel](model: type[M], node: Node) -> M:
    """For any file read with `read_yaml`. Raises PolicyValidationError with every fault."""
    faults = Faults()
    value = faults.validate(model, node)
    faults.raise_if_any()
    assert value is not None
    return value


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a sentence about a word that is not among the choices."""
    known = sorted(choices)
    if close := difflib.get_close_matches(word[:100].lower(), known, n=1, cutoff=0.65):
        return f"did you mean {close[0]!r}?"
    return f"expected one of: {', '.join(known)}"


def _locate(node: Node, location: Sequence[str | int]) -> tuple[Node, list[str]]:
    """Pydantic's location also holds union tags and missing keys, which are not in the file."""
    keys = []
    for part in location:
        if isinstance(part, int):
            child = node.value[part] if isinstance(node.value, list) else None
        else:
            child = node.get(part)
        if child is not None:
            node = child
            keys.append(str(part))
    return node, keys


def _cause(model: type[BaseModel], detail: ErrorDetails) -> str:
    context, location = detail.get("ctx", {}), detail["loc"]
    match detail["type"]:
        case "extra_forbidden" | "invalid_key":
            return _unknown_key(model, location)
        case "missing":
            return f"the key {location[-1]!r} is required"
        case "union_tag_not_found":
            return f"the key {context['discriminator']} is required"
        case "union_tag_invalid":
            return f"unknown kind {context['tag']!r}; {suggest(context['tag'], _quoted(context['expected_tags']))}"
        case "literal_error" if detail["input"] is None:
            return f"the value is missing; {suggest('', _quoted(context['expected']))}"
        case "literal_error":
            return (
                f"unknown value {detail['input']!r:.80}; {suggest(str(detail['input']), _quoted(context['expected']))}"
            )
        case "value_error":
            return str(context["error"])
    return _CAUSES.get(detail["type"]) or detail["msg"].replace("Input should be", "must be")


def _quoted(text: str) -> list[str]:
    return re.findall(r"'([^']*)'", text)


def _unknown_key(root: type[BaseModel], location: Sequence[str | int]) -> str:
    models = [root]
    for part in location[:-1]:
        fields = [model.model_fields[str(part)] for model in models if part in model.model_fields]
        tagged = [
            model for model in models if (kind := model.model_fields.get("kind")) and part in get_args(kind.annotation)
        ]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or tagged or models
    key = str(location[-1])
    for model in models:
        if hint := getattr(model, "misplaced", {}).get(key):
            return str(hint)
    for model in models:
        for name, field in model.model_fields.items():
            if any(key in inner.model_fields for inner in _models_in(field.annotation)) and len(key) > 8:
                return f"unknown key here; it belongs under {name!r}"
    known = {field.alias or name for model in models for name, field in model.model_fields.items()}
    return f"unknown key; {suggest(key, known)}"


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
