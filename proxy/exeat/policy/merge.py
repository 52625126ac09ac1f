"""Lays one policy over another, and each tool's own rules over the policy's.

Mappings merge key by key, so a child never resets what it omits.
"""

from collections.abc import Hashable

from exeat.policy.compat import edit
from exeat.policy.schema.base import is_run_together
from exeat.policy.schema.document import PolicyFile
from exeat.policy.schema.redaction import BUILT_IN_CONTENT_RULES
from exeat.policy.schema.rules import Rules, ToolRules
from exeat.policy.validation import Faults, suggest
from exeat.policy.yaml_reader import Node
from exeat.scan.categories import NER, PII, SECRETS

_UNIONS = frozenset(
    {
        ("rules", "denied_tools"),
        ("rules", "denied_models"),
        *(("network", key) for key in ("allowed_domains", "denied_domains", "allowed_private", "tunnel_domains")),
        *((key, "exempt_values") for key in ("pii_redaction", "secret_detection")),
        *((key, "exempt_patterns") for key in ("pii_redaction", "secret_detection")),
        *(("filesystem", key) for key in ("writable", "readable", "protected")),
        *(("ports", key) for key in ("host", "publish")),
        ("sensitive_files", "patterns"),
        ("sensitive_files", "allow"),
        ("events", "forbidden_commands"),
        ("tool_pinning", "exempt"),
    }
)
# Lists of mappings, and the keys that say which items are the same one.
_IDENTITIES: dict[tuple[str, ...], tuple[str, ...]] = {
    ("rules", "behavior"): ("id",),
    ("content_rules", "block_patterns"): ("name",),
    ("pii_redaction", "patterns"): ("name",),
    ("secret_detection", "patterns"): ("name",),
    ("resource_limits", "budgets"): ("tool", "period"),
}
_DEFAULTS = {"period": "total"}
# Null removes these mappings. Any other key with nothing under it changes nothing.
_REMOVABLE = ("global_limit", "fallback_price", "pinned_schemas")


def adds_up(path: tuple[str, ...]) -> bool:
    """Whether a later file's list at this key joins an earlier one's, and does not replace it."""
    return path[-2:] in _UNIONS or path[-2:] in _IDENTITIES


def merge(parent: Node, child: Node, path: tuple[str, ...] = ()) -> Node:
    place = path[-2:]
    if place in _UNIONS:
        for node in (parent, child):
            # As one item it would deny nothing. Left as it is, validation refuses it.
            if _lacks_brackets(place, node):
                return node
        return child.holding(_union(parent.items(), child.items()))
    if place in _IDENTITIES:
        return child.holding(_by_identity(parent.items(), child.items(), path))
    if isinstance(parent.value, dict) and child.value is None and path[-1] not in _REMOVABLE:
        return parent
    # Half of one credential or match with half of another would mean what neither file said.
    whole = (len(path) == 2 and path[0] == "credentials") or (len(path) == 3 and path[::2] == ("tools", "match"))
    if whole or not (isinstance(parent.value, dict) and isinstance(child.value, dict)):
        return child
    entries: dict[str, Node] = dict(parent.value)
    spelling = {key.casefold(): key for key in entries} if path[-1:] in (("tools",), ("per_tool",)) else {}
    for key, node in child.value.items():
        earlier = entries.pop(spelling.get(key.casefold()) or key, None)
        entries[key] = merge(earlier, node, (*path, key)) if earlier else node
    return child.holding(entries)


def with_built_in_content_rules(rules: Node) -> Node:
    """Writes out what an empty list stands for, so that adding a pattern later does not drop the built-in rules."""

    def fill(section: Node) -> Node:
        listed, enabled = section.get("block_patterns"), section.get("enabled")
        if not enabled or enabled.value in (False, "no", "off") or (listed and listed.items()):
            return section
        built_in = [section.holding({"name": section.holding(name)}) for name in BUILT_IN_CONTENT_RULES]
        return section.holding(section.value | {"block_patterns": section.holding(built_in)})

    return edit(rules, ("content_rules",), fill)


def _lacks_brackets(place: tuple[str, ...], node: Node) -> bool:
    """One exempt value may hold anything, and one file or command a space."""
    if not is_run_together(node.value) or place[1].startswith("exempt_"):
        return False
    return place[0] not in ("sensitive_files", "events", "filesystem") or ", " in node.value


def _union(parents: list[Node], children: list[Node]) -> list[Node]:
    known = {node.value for node in parents if isinstance(node.value, str)}
    return parents + [node for node in children if not (isinstance(node.value, str) and node.value in known)]


def _by_identity(parents: list[Node], children: list[Node], path: tuple[str, ...]) -> list[Node]:
    def identity(item: Node) -> Hashable:
        keys = _IDENTITIES[path[-2:]]
        return tuple(str(node.value if (node := item.get(key)) else _DEFAULTS.get(key)).casefold() for key in keys)

    merged = list(parents)
    positions = {identity(item): position for position, item in enumerate(parents)}
    for item in children:
        if (position := positions.pop(identity(item), None)) is None:
            merged.append(item)
        else:
            # A behaviour rule is replaced whole, since its kind decides what its params mean.
            merged[position] = item if path[-1] == "behavior" else merge(merged[position], item, (*path, "[]"))
    return merged


def rules_by_tool(document: PolicyFile, tree: Node, faults: Faults) -> dict[str, Rules]:
    """Only for tools that override something. Tools with the same overrides share one object."""
    written = tree.value["rules"]
    _check_categories(document.rules, written, "rules", faults)
    inherited = written.holding({key: node for key, node in written.value.items() if key in ToolRules.model_fields})
    by_content: dict[str, Rules] = {}
    result = {}
    for name, spec in document.tools.items():
        if spec.match and "*" in name:
            faults.add(tree.value["tools"].value[name], f"tools.{name}: a tool with a `match` needs a name without *")
        if spec.rules is None:
            continue
        own, prefix = tree.value["tools"].value[name].value["rules"], f"tools.{name}.rules"
        if any(budget.tool for budget in spec.rules.resource_limits.budgets):
            faults.add(own, f"{prefix}.resource_limits.budgets: a budget under a tool is that tool's; remove `tool`")
        if (content := repr(own.plain())) not in by_content:
            merged = merge(inherited, own, ("rules",))
            if (overrides := faults.validate(ToolRules, merged, prefix)) is None:
                continue
            _check_categories(overrides, own, prefix, faults)
            by_content[content] = document.rules.overridden_by(overrides)
        result[name] = by_content[content]
    return result


def _check_categories(rules: ToolRules, written: Node, prefix: str, faults: Faults) -> None:
    """Mappings by category may name users' own patterns, which another file may define."""
    pii = {*PII, *NER, *(pattern.name for pattern in (rules.pii_redaction.patterns if rules.pii_redaction else ()))}
    secrets = {
        *SECRETS,
        *(pattern.name for pattern in (rules.secret_detection.patterns if rules.secret_detection else ())),
    }
    for section, key, known in (
        ("pii_redaction", "actions", pii),
        ("pii_redaction", "strategies", pii),
        ("secret_detection", "actions", secrets),
        ("secret_detection", "strategies", secrets),
        ("sensitivity_labels", "findings", pii | secrets),
    ):
        if getattr(rules, section) and (mapping := written.get(section, key)):
            for name, node in (mapping.value or {}).items():
                if name not in known:
                    faults.add(node, f"{prefix}.{section}.{key}: unknown category {name!r}; {suggest(name, known)}")
