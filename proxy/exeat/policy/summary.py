"""A policy in a few lines, for `exeat check`."""

from collections.abc import Iterable, Iterator

from exeat.policy.compiled import Policy
from exeat.policy.schema.limits import Limit
from exeat.policy.schema.redaction import Detection
from exeat.scan.categories import SECRETS

_MAX_LISTED = 12


def summarise(policy: Policy) -> list[tuple[str, str]]:
    """Rows of a heading and its text. What the policy does not use is left out."""
    rules, network = policy.rules, policy.network
    limits, rates = rules.resource_limits, rules.rate_limits
    files, ports = rules.filesystem, rules.ports
    named_rates = {"all calls": rates.global_limit, **rates.per_tool} if rates else {}
    sections = ("sensitive_files", "sensitivity_labels", "tool_pinning", "events", "sandbox")
    rows = {
        "agent": policy.agent,
        "on violation": policy.on_violation,
        "hosts": (some(network.allowed.patterns) or "none") if network.deny_all_other else "any public host",
        "denied hosts": some(network.denied.patterns),
        "tunnelled": some(network.tunnel.patterns),
        "private ranges": some(map(str, network.allowed_private)),
        "writable": (some(files.writable) or "only a private /tmp") if files else "",
        "readable": some(["the system's folders", "toolchains on PATH", *files.readable]) if files else "",
        "protected": some(["the policy", "git's hooks and settings", *files.protected]) if files else "",
        "host ports": some(map(str, ports.host)) if ports else "",
        "published ports": some(map(str, ports.publish)) if ports else "",
        "declared tools": some(policy.tools),
        "allowed tools": "any" if rules.allowed_tools is None else some(rules.allowed_tools) or "none",
        "denied tools": some(rules.denied_tools),
        "hosted tools": (some(rules.provider_tools.allow) or "none") if rules.provider_tools else "",
        "keys": "the first on each model's host" if rules.network and rules.network.pin_keys else "",
        "need approval": some(name for name, spec in policy.tools.items() if spec.approval),
        "allowed models": "" if rules.allowed_models is None else some(rules.allowed_models) or "none",
        "denied models": some(rules.denied_models),
        "personal data": _detection(rules.pii_redaction),
        "secrets": _detection(rules.secret_detection),
        "content rules": some(rule.name for rule in rules.content_rules.block_patterns) if rules.content_rules else "",
        "rates": some(f"{name}: {text}" for name, limit in named_rates.items() if limit for text in _rate(limit)),
        "budgets": some(
            f"{cap.tool or 'all calls'}: {f'${cap.limit:f}' if cap.unit == 'usd' else f'{cap.limit} tokens'} "
            + ("in total" if cap.period == "total" else f"each {cap.period}")
            for cap in policy.budgets
        ),
        "longest call": f"{seconds:g} s" if (seconds := limits.max_call_duration_seconds) else "",
        "largest output": f"{size:,} bytes" if (size := rules.post_call.max_output_size_bytes) else "",
        "behaviour": some(rule.id for rule in rules.behavior),
        "also on": some(name for name in sections if getattr(rules, name)),
        "credentials": some(policy.credentials),
        "digest": policy.digest,
    }
    return [(heading, text) for heading, text in rows.items() if text]


def some(items: Iterable[str]) -> str:
    """The first few, and how many more there are."""
    names = list(items)
    more = f" and {len(names) - _MAX_LISTED:,} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(names[:_MAX_LISTED]) + more


def _detection(section: Detection | None) -> str:
    if section is None:
        return "not looked for"
    built_in = ("every built-in kind",) if section.categories == SECRETS else section.categories
    action = f"redact with {section.strategy}" if section.action == "redact" else section.action
    return f"{some([*built_in, *(pattern.name for pattern in section.patterns)])} ({action})"


def _rate(limit: Limit) -> Iterator[str]:
    for count, unit in ((limit.max_calls, "calls"), (limit.max_tokens, "tokens")):
        if count is not None:
            yield f"{count} {unit} in {limit.window_seconds:g} s"
    if limit.max_concurrent is not None:
        yield f"{limit.max_concurrent} at once"
