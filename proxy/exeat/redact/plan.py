"""What one `Rules` object asks to look for, worked out once."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Protocol

from exeat.checks.content import ContentRule, content_rules
from exeat.policy import Policy, Rules
from exeat.scan import BY_MODEL, CustomPattern, Finding, NerConfig, ScanConfig, expand, scanner_for
from exeat.scan.categories import LINK_SIGNATURE
from exeat.scan.hidden_text import HiddenTextScanner

type Direction = Literal["request", "response"]

PLUGIN_CATEGORY = "plugin."
"""In a record, this comes before the category of a plugin's redactor."""

_MAX_PLANS = 1024
_MAX_REMEMBERED = 4096


@dataclass(frozen=True, slots=True)
class Label:
    """What the policy says about one category or content rule, in one direction."""

    name: str
    action: str
    strategy: str
    rule: str
    is_secret: bool = False
    content: ContentRule | None = None
    from_plugin: bool = False

    @property
    def category(self) -> str:
        return PLUGIN_CATEGORY + self.name if self.from_plugin else self.name


class ScanWindow(Protocol):
    def feed(self, text: str) -> tuple[str, list[Finding]]: ...

    def flush(self) -> tuple[str, list[Finding]]: ...


class Scanner(Protocol):
    """What `exeat.scan.Scanner` and a plugin's redactor have in common."""

    slow: bool

    def find(self, text: str) -> list[Finding]: ...

    def find_many(self, texts: Sequence[str], keys: Sequence[str | None]) -> dict[int, list[Finding]]: ...

    def find_secrets(self, data: bytes) -> list[Finding]: ...

    def window(self) -> ScanWindow: ...


@dataclass(frozen=True, slots=True)
class Watch:
    """A scanner whose findings share an action.

    Of two findings that overlap a scanner keeps the longer, so a warning must not share one with a refusal.
    """

    scanner: Scanner
    labels: Mapping[str, Label]
    scopes: frozenset[str] | None = None
    """The roles that a content rule covers. None for personal data and secrets, which count everywhere."""
    has_secrets: bool = False
    joinable: bool = False
    """Every match in a text is also one in several texts joined by line ends, so one search can rule them all out."""


@dataclass(frozen=True, slots=True)
class Plan:
    rules: Rules
    watches: Mapping[Direction, tuple[Watch, ...]]
    slow: bool
    pseudonymised: tuple[Label, ...]
    """The categories that get pseudonyms in requests."""
    actions: Mapping[Direction, frozenset[str]]
    """Those that personal data and secrets can get."""
    extra: tuple[Watch, ...] = ()
    """The plugins' redactors, which are among `watches` too."""
    clean: dict[Direction, set[object]] = field(default_factory=lambda: {"request": set(), "response": set()})
    """Hosts, targets and headers that held no finding. Most of them come again with every call."""

    def remember_clean(self, direction: Direction, item: object) -> None:
        clean = self.clean[direction]
        if len(clean) >= _MAX_REMEMBERED:
            clean.clear()
        clean.add(item)


# A plan holds its rules and its extra watches, so their ids cannot be given to other objects while it is here.
_plans: dict[tuple[int, int], Plan] = {}


def plan_for(rules: Rules, cache_dir: Path | None, extra: tuple[Watch, ...] = ()) -> Plan:
    if plan := _plans.get(key := (id(rules), id(extra))):
        return plan
    requests = (*_data_watches(rules, "request", cache_dir), *extra)
    responses = (*_data_watches(rules, "response", cache_dir), *extra) if rules.post_call.redact_output else ()
    labels = dict.fromkeys(label for watch in requests for label in watch.labels.values())
    plan = Plan(
        rules,
        {
            "request": (*requests, *_content_watches(rules, "request", cache_dir)),
            "response": (*responses, *_content_watches(rules, "response", cache_dir)),
        },
        slow=any(watch.scanner.slow for watch in requests),
        pseudonymised=tuple(label for label in labels if label.strategy == "pseudonym" and label.action != "warn"),
        actions={"request": _actions(requests), "response": _actions(responses)},
        extra=extra,
    )
    if len(_plans) >= _MAX_PLANS:
        _plans.clear()
    _plans[key] = plan
    return plan


def secret_watches(plan: Plan, cache_dir: Path | None) -> tuple[Watch, ...]:
    """For requests, with scanners of their own. In a shared one, a longer finding could hide a secret."""
    rules = plan.rules.model_copy(update={"pii_redaction": None})
    return (*_data_watches(rules, "request", cache_dir), *plan.extra)


def _actions(watches: Iterable[Watch]) -> frozenset[str]:
    return frozenset(label.action for watch in watches for label in watch.labels.values())


def prepare(policy: Policy, cache_dir: Path | None) -> None:
    """Builds every scanner that the policy needs, so that a missing NER model is an error at start."""
    for rules in (policy.rules, *(policy.tool(name).rules for name in policy.tools)):
        plan_for(rules, cache_dir)


@dataclass
class _Group:
    labels: dict[str, Label] = field(default_factory=dict)
    categories: set[str] = field(default_factory=set)
    patterns: list[CustomPattern] = field(default_factory=list)


def _data_watches(rules: Rules, direction: Direction, cache_dir: Path | None) -> Iterator[Watch]:
    """Sections that agree on action and exemptions share a scanner, so the usual policy makes one pass."""
    groups: dict[tuple[str, tuple[str, ...], tuple[str, ...]], _Group] = defaultdict(_Group)
    for key, section in (("pii_redaction", rules.pii_redaction), ("secret_detection", rules.secret_detection)):
        if section is None:
            continue
        patterns = [CustomPattern(own.name, own.pattern, own.level) for own in section.patterns]
        items: list[str | CustomPattern] = [*sorted(expand(section.categories)), *patterns]
        for item in items:
            name = item if isinstance(item, str) else item.name
            action = section.action_for(name, direction)
            group = groups[action, tuple(section.exempt_values), tuple(section.exempt_patterns)]
            is_secret = section is rules.secret_detection
            group.labels[name] = Label(name, action, section.strategy_for(name), f"rules.{key}", is_secret)
            if isinstance(item, str):
                group.categories.add(item)
            else:
                group.patterns.append(item)
    # `generic_api_key` brings its whole family into a scanner, also the members that have another action.
    every_label = {name: label for group in groups.values() for name, label in group.labels.items()}
    for (_, values, exempt), group in groups.items():
        ner = None if group.categories.isdisjoint(BY_MODEL) else _ner(rules)
        generic, has_links = group.labels.get("generic_api_key"), False
        if generic and (generic.action, generic.strategy) == ("redact", "pseudonym"):
            group.labels[LINK_SIGNATURE], has_links = replace(generic, name=LINK_SIGNATURE), True
        config = ScanConfig(
            frozenset(group.categories),
            tuple(group.patterns),
            values,
            exempt,
            ner,
            joins_key_lines=True,
            link_signatures=has_links,
        )
        has_secrets = any(label.is_secret for label in group.labels.values())
        yield Watch(scanner_for(config, cache_dir), every_label | group.labels, has_secrets=has_secrets)


def _ner(rules: Rules) -> NerConfig | None:
    pii = rules.pii_redaction
    if pii is None or pii.backend != "ner":
        return None
    return NerConfig(pii.ner_model, pii.ner_threshold, pii.ner_fallback_to_regex)


def _content_watches(rules: Rules, direction: Direction, cache_dir: Path | None) -> Iterator[Watch]:
    groups: dict[tuple[str, frozenset[str]], _Group] = defaultdict(_Group)
    for number, rule in enumerate(content_rules(rules, direction)):
        # Numbered, because a rule may be named like a built-in category.
        category = f"content_rule_{number}"
        label = Label(rule.name, rule.action, "placeholder", rule.key, content=rule)
        if rule.pattern is None:
            yield Watch(HiddenTextScanner(category), {category: label}, rule.scopes)
            continue
        group = groups[rule.action, rule.scopes]
        group.labels[category] = label
        group.patterns.append(CustomPattern(category, rule.pattern))
    for (_, scopes), group in groups.items():
        scanner = scanner_for(ScanConfig(frozenset(), tuple(group.patterns)), cache_dir)
        joinable = all(label.content and label.content.is_built_in for label in group.labels.values())
        yield Watch(scanner, group.labels, scopes, joinable=joinable)
