"""Writes the learnt policy, with a comment on whatever deserves a second look."""

import math
from collections.abc import Iterator, Mapping, Sequence

from exeat.audit.filters import EVERYTHING, RecordFilter
from exeat.errors import AuditError
from exeat.policy import classify, parse_policy
from exeat.policy.agents import DEFAULT_AGENT
from exeat.policy.hosts import host_entry
from exeat.replay.learning.hosts import safe_wildcards
from exeat.replay.learning.paths import written
from exeat.replay.learning.routes import LearntTool, Routes
from exeat.replay.learning.traffic import Traffic
from exeat.replay.learning.usage import Usage
from exeat.replay.recording import Recording
from exeat.replay.yaml_text import comment, scalar
from exeat.scan import PII
from exeat.state import StateDir
from exeat.store import Store
from exeat.wording import counted, dollars

HEADROOM = 2
_LEAST_RATE = 10
_LEAST_CONCURRENCY = 8
_AS_RECORDED = "# As it was when these calls were made."
_FROM_TRAFFIC = (
    "# REVIEW: it is written from traffic alone. From an earlier policy, copy any argument rules, behaviour rules and\n"
    "# credentials, and `approval: required` on tools that were not called."
)


def read_traffic(state: StateDir, store: Store, wanted: RecordFilter) -> Traffic:
    traffic = Traffic(Recording(state, store), wanted)
    if not traffic.calls:
        raise AuditError(
            "no recorded call was let through; run the agent with `exeat run --learn`, or under `on_violation: log`, "
            "then learn again"
        )
    return traffic


def learn(state: StateDir, store: Store, wanted: RecordFilter = EVERYTHING, name: str = "learned") -> str:
    """A policy file that allows the calls which were let through, and little else. The state is only read."""
    return tight_policy(read_traffic(state, store, wanted), name)


def tight_policy(traffic: Traffic, name: str) -> str:
    routes = Routes()
    for recorded, head in traffic:
        if head:
            routes.add(recorded, head)
    tools = routes.tools()
    top = [f"name: {scalar(name)}", "on_violation: block"]
    if (agent := traffic.agent) != DEFAULT_AGENT:
        top.insert(1, f"agent: {scalar(agent)}")
    if routes.presets:
        top.append(f"extends: [{', '.join(scalar(f'preset:{preset}') for preset in sorted(routes.presets))}]")
    declared = list(_tools(tools))
    usage = Usage(parse_policy("\n".join([*top, "tools:", *declared])))
    for recorded, head in traffic:
        usage.add(recorded, head)
    declared += (f"  {scalar(tool)}: {{approval: required}}  {_AS_RECORDED}" for tool in traffic.approved_tools)
    top += ["", "tools:", *declared] if declared else []
    rules = [*_allowed(usage), *_network(routes, traffic), *_hosted(traffic), *_redaction(usage)]
    rules += [*_rates(usage, tools), *_budget(usage)]
    lines = [*traffic.preface(), _FROM_TRAFFIC, *top, "", "rules:", *(line and f"  {line}" for line in rules)]
    return "\n".join(lines).rstrip() + "\n"


def _tools(tools: Mapping[str, Sequence[LearntTool]]) -> Iterator[str]:
    for tool in (tool for of_host in tools.values() for tool in of_host):
        doubts = [] if tool.methods or tool.path == ("**",) else ["an unusual method, so any is allowed"]
        doubts += ["its replies hide their tool calls, so it is not metered"] if tool.api == "none" else []
        yield f"  {scalar(tool.name)}:  {_remark(tool.calls, doubts)}"
        methods = f"methods: [{', '.join(tool.methods)}], " if tool.methods else ""
        yield f"    match: {{host: {scalar(tool.host)}, {methods}path: {scalar(written(tool.path))}}}"
        if tool.api:
            yield f"    api: {tool.api}"
        if tool.approval:
            yield f"    approval: required  {_AS_RECORDED}"


def _remark(calls: int, doubts: Sequence[str]) -> str:
    return comment(counted(calls, "call") + (f". REVIEW: {'; '.join(doubts)}" if doubts else ""))


def _allowed(usage: Usage) -> Iterator[str]:
    yield "allowed_tools:" if usage.tools or usage.named else "allowed_tools: []"
    yield from (f"  - {scalar(name)}" for name in sorted(usage.tools))
    if usage.named:
        yield "  # Asked for by models and MCP clients, or run as Python functions."
    yield from (f"  - {scalar(name)}  {_remark(count, ())}" for name, count in sorted(usage.named.items()))
    for name in usage.unnameable:
        if name not in usage.tools:
            yield "  " + comment(f"REVIEW: not allowed, since this name would match other tools or none: {name}")


def _hosted(traffic: Traffic) -> Iterator[str]:
    if traffic.hosted_tools or traffic.hosted_hosts:
        names = ", ".join(map(scalar, sorted(traffic.hosted_tools)))
        yield from ("", f"provider_tools: {{allow: [{names}]}}  # What providers ran. They reach only allowed hosts.")


def _network(routes: Routes, traffic: Traffic) -> Iterator[str]:
    if not (routes.calls or traffic.hosted_hosts):
        return
    doubts = routes.doubts()
    yield from ("", "network:", "  allowed_domains:")
    yield from (f"    - {scalar(entry)}  {_remark(calls, signs)}" for entry, (calls, signs) in doubts.items())
    for host in sorted(traffic.hosted_hosts.difference(doubts)):
        yield f"    - {scalar(host)}  # REVIEW: a provider was asked to reach it, and the agent now may too"
    for wildcard in safe_wildcards(destination.host for destination in routes.calls):
        yield "    " + comment(f"If more such names will come, {scalar(wildcard)} covers them.")
    if routes.tunnelled:
        yield "  tunnel_domains:  # REVIEW: nothing that is sent to these is inspected"
        yield from (f"    - {scalar(entry)}" for entry in sorted(map(host_entry, routes.tunnelled)))
    addresses = {destination.host for destination in routes.calls if destination.is_address}
    if private := sorted(address for address in addresses if classify(address)):
        yield "  allowed_private:"
        yield from (f"    - {scalar(address)}  # REVIEW: a {classify(address)} address" for address in private)
    yield "  # Records keep no resolved address. If one of these names leads to a private one, add allowed_private."


def _redaction(usage: Usage) -> Iterator[str]:
    yield from ("", "secret_detection: {enabled: true}")
    if seen := sorted(usage.categories.intersection(PII)):
        yield f"pii_redaction: {{categories: [{', '.join(seen)}]}}  # The kinds that were found."


def _rates(usage: Usage, tools: Mapping[str, Sequence[LearntTool]]) -> Iterator[str]:
    def rate(prefix: str | None) -> str:
        return f"max_calls: {max(HEADROOM * usage.busiest_minute(prefix), _LEAST_RATE)}, window_seconds: 60"

    concurrent = max(HEADROOM * usage.in_flight, _LEAST_CONCURRENCY)
    yield from ("", f"rate_limits:  # At least {HEADROOM} times the most that was seen.")
    yield f"  global_limit: {{{rate(None)}, max_concurrent: {concurrent}}}"
    if tools:
        yield "  per_tool:"
    yield from (f"    {scalar(f'{prefix}.*')}: {{{rate(prefix)}}}" for prefix in tools)


def _budget(usage: Usage) -> Iterator[str]:
    if usage.unpriced:
        yield from ("", "# REVIEW: there is no cap on cost, since some calls have no known price; add `prices` first.")
    elif usage.dearest_day:
        cap = math.ceil(HEADROOM * (usage.dearest_day + usage.in_flight * usage.largest_hold))
        yield ""
        yield comment(f"The dearest day cost {dollars(usage.dearest_day)}. Calls in flight also hold their worst case.")
        yield f"resource_limits: {{max_cost_usd: {cap}.00, cost_period: day}}"
