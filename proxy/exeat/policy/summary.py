"""A policy in a few lines, for `exeat check`."""

from collections.abc import Collection, Iterable, Iterator

from exeat.policy.compiled import Policy
from exeat.policy.destination import Destination
from exeat.policy.hosts import REGION, parse_host_pattern
from exeat.policy.providers import PROVIDER_APIS, PROVIDERS
from exeat.policy.schema.governance import HOSTED_FLOWS
from exeat.policy.schema.limits import Limit
from exeat.policy.schema.redaction import Detection
from exeat.policy.schema.tools import ToolSpec
from exeat.scan.categories import SECRETS
from exeat.wording import dollars

_MAX_LISTED = 12


def summarise(policy: Policy) -> list[tuple[str, str]]:
    """Rows of a heading and its text. What the policy does not use is left out."""
    rules, network = policy.rules, policy.network
    limits, rates = rules.resource_limits, rules.rate_limits
    files, ports = rules.filesystem, rules.ports
    named_rates = {"all calls": rates.global_limit, **rates.per_tool} if rates else {}
    sections = ("sensitive_files", "sensitivity_labels", "tool_pinning", "events", "sandbox")
    unlisted = "a person is asked" if network.asks else "flagged, and let through" if network.flags else ""
    rows = {
        "agent": policy.agent,
        "on violation": policy.on_violation,
        "hosts": (some(network.allowed.patterns) or "none") if network.deny_all_other else "any public host",
        "other hosts": unlisted if network.deny_all_other else "",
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
            f"{cap.tool or 'all calls'}: {dollars(cap.limit) if cap.unit == 'usd' else f'{cap.limit} tokens'} "
            + ("in total" if cap.period == "total" else f"each {cap.period}")
            for cap in policy.budgets
        ),
        "longest call": f"{seconds:g} s" if (seconds := limits.max_call_duration_seconds) else "",
        "largest output": f"{size:,} bytes" if (size := rules.post_call.max_output_size_bytes) else "",
        "behaviour": some(rule.id for rule in rules.behavior),
        **_flows(policy),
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


def _flows(policy: Policy) -> dict[str, str]:
    """Every tool that the policy names, by how `rules.flow` takes it."""
    if (section := policy.rules.flow) is None:
        return {}
    own = {name: policy.tool(name).flow for name in policy.tools}
    labels: dict[str, Collection[str]] = {
        **{f"{name} (hosted)": each for name, each in HOSTED_FLOWS.items() if policy.tool(name).flow is None},
        **policy.flow_labels,
        **{name: each for name, each in own.items() if each is not None},
    }
    unlabelled = {name: spec for name, spec in policy.tools.items() if own[name] is None}
    models = [name for name, spec in unlabelled.items() if _is_model(spec)]
    reads = [name for name, spec in unlabelled.items() if name not in models and _only_reads(spec)]
    others = [name for name in unlabelled if name not in models and name not in reads]
    responses = " and ".join(section.unlabelled_hosts)

    def having(label: str) -> str:
        return ", ".join(name for name, each in labels.items() if label in each) or "none"

    return {
        "flow": f"{section.action} sending data out (a sink), after reading untrusted input and private data",
        "untrusted": having("untrusted"),
        "private": having("private"),
        "sinks": having("sink"),
        "none of these": ", ".join([*models, *(name for name, each in labels.items() if not each)]),
        "only read": ", ".join(reads),
        "sink on a write": ", ".join([*others, "any other tool or host"]),
        "other hosts": f"their responses are {responses}" if responses else "what curl or wget gets is untrusted",
    }


def _is_model(spec: ToolSpec) -> bool:
    if spec.api in {provider.name for provider in PROVIDERS}:
        return True
    hosts = [parse_host_pattern(match.host).host.replace("*", "x").replace(REGION, "us-east-1") for match in spec.match]
    return bool(hosts) and all(PROVIDER_APIS.at(Destination(host, 443)) is not None for host in hosts)


def _only_reads(spec: ToolSpec) -> bool:
    return bool(spec.match) and all(each.methods and {"GET", "HEAD"}.issuperset(each.methods) for each in spec.match)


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
