"""Rewrites one file from EnforceCore's and Shadow's spellings into ours, before it is merged with others."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from typing import Literal, get_args

from exeat.policy.schema.base import Section
from exeat.policy.schema.rules import Rules
from exeat.policy.validation import Faults
from exeat.policy.yaml_reader import Node

SHADOW_VERSION = "shadow.dev/v1alpha1"
SECTION_ALIASES = {
    "pii": "pii_redaction",
    "pii_config": "pii_redaction",
    "resources": "resource_limits",
    "network_policy": "network",
}
POST_CALL_KEYS = ("max_output_size_bytes", "redact_output")
RULE_KEYS = (*Rules.model_fields, *SECTION_ALIASES, *POST_CALL_KEYS)
SECTIONS = tuple(
    name
    for name, field in Rules.model_fields.items()
    if any(
        isinstance(kind, type) and issubclass(kind, Section) for kind in (field.annotation, *get_args(field.annotation))
    )
)

_ENFORCECORE_TOP = {"name", "version", "description", "extends", "on_violation", "rules"}
_ENFORCECORE_RULES = {
    *("allowed_tools", "denied_tools", "post_call", "pii_redaction", "secret_detection", "resource_limits", "network"),
    *("content_rules", "rate_limits", "sandbox", "sensitivity_labels", *SECTION_ALIASES, *POST_CALL_KEYS),
}

type System = Literal["EnforceCore", "Shadow"]


def written_for(root: Node) -> System | None:
    """EnforceCore's files have no marker. They use only its keys, and one of its spellings or a version like 1.0."""
    if isinstance(root.value, list) or "apiVersion" in root.value:
        return "Shadow"
    rules = section.value if (section := root.get("rules")) else None
    if isinstance(rules, list):
        return "Shadow"
    loose = root.value.keys() - _ENFORCECORE_TOP
    keys = loose | set(rules if isinstance(rules, dict) else ())
    parents = extends.items() if (extends := root.get("extends")) else []
    if not keys <= _ENFORCECORE_RULES or any(str(parent.value).startswith("preset:") for parent in parents):
        return None
    is_dotted = (version := root.get("version")) and re.fullmatch(r"[0-9]+\.[0-9.]+", str(version.value))
    return "EnforceCore" if is_dotted or loose or keys - Rules.model_fields.keys() else None


def translate(root: Node, faults: Faults) -> Node:
    """Nodes may be shared through YAML aliases, so every step copies."""
    if isinstance(root.value, list):
        root = root.holding({"rules": root})
    top: dict[str, Node] = dict(root.value)
    if (version := top.pop("apiVersion", None)) and version.value != SHADOW_VERSION:
        faults.add(version, f"apiVersion: the only known version is {SHADOW_VERSION}")
    rules = top.get("rules") or root.holding(None)
    if isinstance(rules.value, list):
        rules = rules.holding({"behavior": rules})
    if isinstance(rules.value, dict | None):
        entries = dict(rules.value or {})
        for key in [key for key in top if key in RULE_KEYS]:
            _put(entries, key, top.pop(key), faults)
        top["rules"] = _rules(rules.holding(entries), faults)
    if tools := top.get("tools"):
        _refuse_repeats(tools, faults)
        if isinstance(tools.value, dict):
            top["tools"] = tools.holding(
                {name: edit(tool, ("rules",), lambda node: _rules(node, faults)) for name, tool in tools.value.items()}
            )
    return root.holding(top)


def edit(node: Node, path: tuple[str, ...], change: Callable[[Node], Node]) -> Node:
    """A copy with `change` applied at the path, if it exists. `*` is every key, and `[]` every item of a list."""
    if not path:
        return change(node)
    key, rest = path[0], path[1:]
    if key == "[]":
        return (
            node.holding([edit(item, rest, change) for item in node.items()])
            if isinstance(node.value, list | dict)
            else node
        )
    if not isinstance(node.value, dict):
        return node
    keys = node.value if key == "*" else [key] if key in node.value else []
    return node.holding(node.value | {name: edit(node.value[name], rest, change) for name in keys}) if keys else node


def _put(entries: dict[str, Node], key: str, node: Node, faults: Faults) -> None:
    if key in entries:
        faults.add(node, f"{key} is written twice, also on line {entries[key].line}; keep one")
    entries.setdefault(key, node)


def _rename(node: Node, aliases: Mapping[str, str], faults: Faults) -> Node:
    if not isinstance(node.value, dict):
        return node
    entries: dict[str, Node] = {}
    for key, value in node.value.items():
        _put(entries, aliases.get(key, key), value, faults)
    return node.holding(entries)


def _rules(node: Node, faults: Faults) -> Node:
    if not isinstance(node.value, dict):
        return node
    node = _rename(node, SECTION_ALIASES, faults)
    entries: dict[str, Node] = node.value
    for key in POST_CALL_KEYS:
        if loose := entries.pop(key, None):
            section = entries["post_call"] = _switched_on(entries.get("post_call") or loose.holding({}))
            if isinstance(section.value, dict):
                _put(section.value, key, loose, faults)
    for key in entries.keys() & SECTIONS:
        entries[key] = _switched_on(entries[key])
    node = edit(node, ("pii_redaction",), _ner_strategy)
    node = edit(node, ("rate_limits",), lambda limits: _rename(limits, {"global": "global_limit"}, faults))
    node = edit(
        node, ("content_rules", "block_patterns", "[]"), lambda rule: _rename(rule, {"reason": "description"}, faults)
    )
    node = edit(node, ("behavior", "[]", "params"), lambda params: _rename(params, {"second": "then"}, faults))
    node = edit(node, ("behavior", "[]"), _with_id)
    _refuse_repeats(node.get("rate_limits", "per_tool"), faults)
    _refuse_repeats(node.get("behavior"), faults, "id")
    _refuse_repeats(node.get("content_rules", "block_patterns"), faults, "name")
    _refuse_repeats(node.get("pii_redaction", "patterns"), faults, "name")
    _refuse_repeats(node.get("secret_detection", "patterns"), faults, "name")
    return node


def _switched_on(section: Node) -> Node:
    """A section that is written is on, even if what it extends turned it off. `section: false` turns it off."""
    if isinstance(section.value, dict | None):
        return section.holding({"enabled": section.holding(True)} | (section.value or {}))
    if isinstance(section.value, bool) or section.value in ("on", "off", "yes", "no"):
        return section.holding({"enabled": section})
    return section


def _ner_strategy(section: Node) -> Node:
    if (strategy := section.get("strategy")) and strategy.value == "ner":
        return section.holding(section.value | {"strategy": strategy.holding("placeholder"), "backend": strategy})
    return section


def _with_id(rule: Node) -> Node:
    """Made from the content, so that reordering rules does not hand one rule's stored state to another."""
    if not isinstance(rule.value, dict) or "id" in rule.value:
        return rule
    content = rule.plain()
    digest = hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()
    kind = str(content.get("kind"))
    return rule.holding(rule.value | {"id": rule.holding(f"{kind if kind.isidentifier() else 'rule'}-{digest[:8]}")})


def _refuse_repeats(node: Node | None, faults: Faults, key: str | None = None) -> None:
    """Among a mapping's keys, which are tool names and so have no case; or among the `key` of a list's items."""
    if node is None:
        return
    if key:
        named = [(str(field.value), field) for item in node.items() if (field := item.get(key))]
    else:
        named = list(node.value.items()) if isinstance(node.value, dict) else []
    first: dict[str, Node] = {}
    for name, place in named:
        if name.casefold() in first:
            faults.add(place, f"duplicate {key or 'tool'} {name!r}, first on line {first[name.casefold()].line}")
        first.setdefault(name.casefold(), place)
