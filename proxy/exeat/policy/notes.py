"""Warnings about a policy that loads, but may not do what its author expects. `gaps` has what it leaves open."""

from collections.abc import Iterator

from exeat.policy.compiled import Policy
from exeat.policy.destination import Destination
from exeat.policy.globs import NameSet
from exeat.policy.hosts import example_of, parse_host_pattern
from exeat.policy.ltl import BinaryFormula, Formula, Proposition, UnaryFormula
from exeat.policy.schema.behavior import BehaviorRule, FollowupParams, FormulaParams, MustCall, OrderParams, ToolParams
from exeat.policy.schema.credentials import command_of
from exeat.policy.schema.rules import Rules
from exeat.policy.summary import some
from exeat.scan.categories import NER, expand
from exeat.wording import printable

type _Notes = Iterator[tuple[str, str]]
"""A dotted key, and what to say about it."""

_MAX_OF_A_KIND = 12
_NOT_ALLOWED = "which the network rules do not allow; see rules.network.allowed_domains and denied_domains"
_LIST_HOSTS = "list hosts under rules.network.allowed_domains"


def notes_on(policy: Policy) -> tuple[str, ...]:
    return tuple(_worded(policy))


def _worded(policy: Policy) -> Iterator[str]:
    for kind in (_mode, _network, _tools, _outranked, _bare_names, _sections, _ports, _restoring, _unlike_origin):
        notes = list(kind(policy))
        for key, text in notes[:_MAX_OF_A_KIND]:
            yield printable(f"{where}: {text}" if (where := policy.source(key)) else text)
        if len(notes) > _MAX_OF_A_KIND:
            yield f"and {len(notes) - _MAX_OF_A_KIND:,} more like these"


def _mode(policy: Policy) -> _Notes:
    # Commenting out a list's last item leaves null, which lifts the rule.
    for prefix, section, keys in (
        ("rules", policy.rules, ("allowed_tools", "allowed_models")),
        ("rules.resource_limits", policy.rules.resource_limits, ("max_cost_usd", "max_tokens")),
    ):
        for key in keys:
            if key in section.model_fields_set and getattr(section, key) is None:
                yield f"{prefix}.{key}", f"{key} is null or blank, which sets no limit"
    if policy.refusal_text and policy.on_violation not in ("replace", "feedback"):
        yield "refusal_text", "refusal_text is used only with `on_violation: replace` or `feedback`"


def _example(host: str) -> Destination | None:
    pattern = parse_host_pattern(host)
    return example_of(host) if pattern.ports and pattern.labels else None


def _may_pass(policy: Policy) -> bool:
    """Whether a host that is on neither list can still be reached."""
    return policy.network.asks or policy.network.flags or policy.on_violation == "log"


def is_unreachable(policy: Policy, host: str) -> bool:
    network, destination = policy.network, _example(host)
    if destination is None or network.denied.match(destination):
        return destination is not None
    # Some name under a wildcard may be allowed even if this example is not.
    return "*" not in host and network.deny_all_other and not (_may_pass(policy) or network.allowed.match(destination))


def _network(policy: Policy) -> _Notes:
    key, section, network = "rules.network", policy.rules.network, policy.network
    if policy.on_violation == "log" and not policy.rules.secret_detection and not network.allowed.patterns:
        yield "on_violation", "every public host passes, and keys are sent and stored as they are; try `run --learn`"
    elif section is None and network.deny_all_other and not _may_pass(policy):
        there = _in_enforcecore(policy, "allows every host then")
        yield key, f"there is no network section, so nothing passes the proxy{there}; {_LIST_HOSTS}"
    elif section and network.deny_all_other and not (section.allowed_domains or _may_pass(policy)):
        yield f"{key}.allowed_domains", f"no host is allowed, so nothing passes the proxy; {_LIST_HOSTS}"
    elif network.asks and not network.deny_all_other:
        yield f"{key}.on_unlisted", "nobody is asked about a host, because deny_all_other is false"
    for name in ("allowed_domains", "denied_domains"):
        for position, host in enumerate(getattr(section, name, ())):
            pattern, rule = parse_host_pattern(host), f"{key}.{name}.{position}"
            if len(pattern.labels) == 2 and pattern.labels[1].startswith("*") and not pattern.subdomains:
                yield (
                    rule,
                    f"{host} matches other people's domains, and no subdomain; a dot after the star may be missing",
                )
            elif name == "allowed_domains" and "*" not in host and (example := _example(host)):
                if network.denied.match(example):
                    yield rule, f"{host} is also denied, and deny wins"
                elif example.is_address and (kind := network.refuses_at(example, example.host)):
                    yield rule, f"{host} is a {kind} address, which is refused unless allowed_private lists it"
                elif example.host == "localhost" and network.refuses_at(example, "127.0.0.1"):
                    yield rule, f"{host} is a loopback address, which is refused unless allowed_private lists it"
    for position, host in enumerate(section.tunnel_domains if section else ()):
        rule = f"{key}.tunnel_domains.{position}"
        if is_unreachable(policy, host):
            yield rule, f"{host} is in tunnel_domains, but the network rules do not allow it"


def _tools(policy: Policy) -> _Notes:
    rules = policy.rules
    first: dict[object, str] = {}
    unlisted = []
    for name, spec in policy.tools.items():
        key = f"tools.{name}"
        if name in rules.denied:
            continue
        is_server = spec.api in ("mcp", "graphql")  # It is reached through any of its tools that is allowed.
        if rules.allowed is not None and "*" not in name and name not in rules.allowed and not is_server:
            unlisted.append(name)
            continue
        for host in dict.fromkeys(match.host for match in spec.match):
            if is_unreachable(policy, host):
                yield key, f"the tool {name} is on {host}, {_NOT_ALLOWED}"
        for match in spec.match:
            if (other := first.setdefault(match, name)) != name:
                yield key, f"the tool {name} has the same match as {other}, and wins because it comes later"
    if unlisted:
        yield "rules.allowed_tools", f"declared, but refused because allowed_tools does not list them: {some(unlisted)}"
    for name, credential in policy.credentials.items():
        if any(word in ("|", "||", "&&", ";", ">", "<") for each in credential.commands for word in command_of(each)):
            yield f"credentials.{name}", f"no shell runs the command of {name}; for a pipe or the like, use sh -c '...'"
        for host in credential.hosts:
            if is_unreachable(policy, host):
                yield (
                    f"credentials.{name}",
                    f"the credential {name} is for {host}, {_NOT_ALLOWED}",
                )
            elif (example := _example(host)) and policy.network.tunnel.match(example):
                yield f"credentials.{name}", f"the credential {name} cannot be added on {host}, which is tunnelled"


def _outranked(policy: Policy) -> _Notes:
    """A tool takes the keys of its most specific entry alone, so a glob misses those that a preset declares."""
    globs = NameSet(name for name in policy.tools if "*" in name)
    missed: dict[tuple[str, str], list[str]] = {}
    for name, spec in policy.tools.items():
        for glob in (globs.patterns[position] for position in globs.matches(name)):
            for key in sorted(policy.tools[glob].model_fields_set - spec.model_fields_set - {"description"}):
                missed.setdefault((glob, key), []).append(name)
    for (glob, key), names in missed.items():
        yield f"tools.{glob}.{key}", f"{key} under {glob} does not apply to {some(names)}; write it under each name"


def _bare_names(policy: Policy) -> _Notes:
    """Only a denial reaches an MCP tool by its bare name."""
    servers = [name for name, spec in policy.tools.items() if spec.api == "mcp"]
    if not servers:
        return
    rules = policy.rules
    places = {
        "rules.allowed_tools": list(rules.allowed_tools or ()),
        "rules.rate_limits.per_tool": list(rules.rate_limits.per_tool if rules.rate_limits else ()),
        **{f"rules.behavior.{at}": _tools_in(rule) for at, rule in enumerate(rules.behavior)},
    }
    # These names are not those of a server's tools, whatever they look like.
    others = {name.casefold() for name, spec in policy.tools.items() if spec.match or spec.api}
    for key, names in places.items():
        covered = others | {name.casefold().rpartition(".")[2] for name in names if "." in name}
        bare = [name for name in names if "." not in name and not name.startswith(("*", "http:"))]
        if bare := [name for name in bare if name.casefold() not in covered]:
            shown = some(bare)
            yield key, f"a bare name here does not cover an MCP tool: {shown}; for one, write {servers[0]}.{bare[0]}"


def _tools_in(rule: BehaviorRule) -> list[str]:
    match rule.params:
        case ToolParams(tool=name) | FollowupParams(must=MustCall(tool_name=name)):
            return [name]
        case OrderParams(first=first, then=then):
            return [first, then]
        case FormulaParams(parsed=formula):
            return list(dict.fromkeys(_called_in(formula)))
    return []


def _called_in(formula: Formula) -> Iterator[str]:
    match formula:
        case Proposition(kind="tool_call", value=name):
            yield name
        case UnaryFormula():
            yield from _called_in(formula.operand)
        case BinaryFormula():
            yield from _called_in(formula.left)
            yield from _called_in(formula.right)


def _sections(policy: Policy) -> _Notes:
    general = list(_detection(policy.rules))
    yield from ((f"rules.{key}", text) for key, text in general)
    for name, spec in policy.tools.items():
        if spec.rules:
            own = [note for note in _detection(policy.tool(name).rules) if note not in general]
            yield from ((f"tools.{name}.rules.{key}", text) for key, text in own)
        if spec.clearance and not policy.tool(name).rules.sensitivity_labels:
            yield f"tools.{name}.clearance", f"the clearance of {name} has no effect without sensitivity_labels"
    limits, sandbox = policy.rules.resource_limits, policy.rules.sandbox
    if limits.max_memory_mb and not (sandbox and sandbox.strategy == "subprocess"):
        yield (
            "rules.resource_limits.max_memory_mb",
            "max_memory_mb limits only sandboxed Python tools, and rules.sandbox is off",
        )
    if limits.max_cost_usd is not None and "cost_period" not in limits.model_fields_set:
        there = _in_enforcecore(policy, "starts again with each process")
        yield (
            "rules.resource_limits.max_cost_usd",
            f"max_cost_usd is a total that outlives restarts{there}; write `cost_period: day` to renew it daily",
        )


def _detection(rules: Rules) -> _Notes:
    pii = rules.pii_redaction
    if pii and pii.backend != "ner" and (missed := [name for name in pii.categories if name in NER]):
        yield "pii_redaction.categories", f"not detected without `backend: ner`: {', '.join(missed)}"
    detected: set[str] = set()
    for key, section in (("pii_redaction", pii), ("secret_detection", rules.secret_detection)):
        if section:
            detected |= expand(section.categories) | {pattern.name for pattern in section.patterns}
            if idle := sorted({*section.actions, *section.strategies} - detected):
                yield key, f"given an action or strategy, but not listed in categories: {', '.join(idle)}"
    labelled = rules.sensitivity_labels.findings if rules.sensitivity_labels else ()
    if unseen := [name for name in labelled if name in NER and name not in detected]:
        yield "sensitivity_labels.findings", f"labelled, but found only if pii_redaction lists it: {', '.join(unseen)}"


def _ports(policy: Policy) -> _Notes:
    for port in policy.rules.ports.host if policy.rules.ports else ():
        if port not in policy.network.host_ports:
            yield "rules.ports.host", f"port {port} has a declared tool, whose rules govern it; it need not be listed"
        elif policy.network.denied.match(Destination("localhost", port)):
            yield "rules.ports.host", f"localhost:{port} is also denied, and deny wins"


def _restoring(policy: Policy) -> _Notes:
    for name, spec in policy.tools.items():
        rules = policy.tool(name).rules
        sections = [section for section in (rules.pii_redaction, rules.secret_detection) if section]
        found = {
            each for section in sections for each in (*expand(section.categories), *(p.name for p in section.patterns))
        }
        if idle := [category for category in spec.restores if category not in found]:
            yield (
                f"tools.{name}.restores",
                f"{name} restores {', '.join(idle)}, which nothing redacts; check the spelling",
            )


def _unlike_origin(policy: Policy) -> _Notes:
    """Where a file from EnforceCore or Shadow does more here than it did there."""
    if "EnforceCore" in policy.written_for:
        yield from _unlike_enforcecore(policy)
    if "Shadow" in policy.written_for:
        yield from _unlike_shadow(policy)


def _unlike_enforcecore(policy: Policy) -> _Notes:
    rules = policy.rules
    if rules.network and policy.source("rules.network.enabled") == policy.source("rules.network") and not policy.tools:
        yield "rules.network", "network is enforced; EnforceCore ignores this section unless it says `enabled: true`"
    if rules.allowed_tools is not None:
        yield (
            "rules.allowed_tools",
            "allowed_tools also judges the tool calls that a model asks for, which EnforceCore does not see",
        )
    if rules.pii_redaction and rules.pii_redaction.strategy == "hash":
        yield "rules.pii_redaction.strategy", "hashes are keyed for each agent, so they differ from EnforceCore's"


def _unlike_shadow(policy: Policy) -> _Notes:
    for position, rule in enumerate(policy.rules.behavior):
        key = f"rules.behavior.{position}"
        if rule.kind in ("max_turns", "max_total_tokens"):
            yield (
                key,
                f"{rule.id}: every turn past the limit is refused; Shadow refuses one and lets later ones through",
            )
        elif rule.kind in ("must_call_once", "must_include_text", "required_stop_reason"):
            yield key, f"{rule.id}: whether this was met is judged when the conversation ends or goes idle"
        if rule.severity == "critical":
            yield key, f"{rule.id}: critical ranks above error; Shadow ranks it below"


def _in_enforcecore(policy: Policy, what: str) -> str:
    return f" (EnforceCore {what})" if "EnforceCore" in policy.written_for else ""
