"""Writes the learnt policy, with a comment on whatever deserves a second look."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from exeat.audit.filters import EVERYTHING, RecordFilter
from exeat.audit.record import format_time
from exeat.errors import AuditError
from exeat.http_messages import HttpRequest
from exeat.policy import classify, parse_policy
from exeat.policy.hosts import host_entry
from exeat.replay.learning.hosts import is_withheld, oddities, safe_wildcards
from exeat.replay.learning.paths import written
from exeat.replay.learning.routes import LearntTool, Routes
from exeat.replay.learning.usage import Usage
from exeat.replay.recording import Recorded, Recording, is_live_call
from exeat.replay.yaml_text import comment, scalar
from exeat.scan import PII
from exeat.state import StateDir
from exeat.store import Store
from exeat.violation import Reason
from exeat.wording import counted

HEADROOM = 2
_LEAST_RATE = 10
_LEAST_CONCURRENCY = 8
_MAX_LEFT_OUT = 50


@dataclass(slots=True)
class _Span:
    calls: int = 0
    first: int = 0
    last: int = 0
    agents: set[str] = field(default_factory=set)
    left_out: Counter[str] = field(default_factory=Counter)


def learn(state: StateDir, store: Store, wanted: RecordFilter = EVERYTHING, name: str = "learned") -> str:
    """A policy file that allows the calls which were let through, and little else. The state is only read."""
    recording, routes, span = Recording(state, store), Routes(), _Span()
    for recorded, head in _calls(recording, wanted, span):
        if head:
            routes.add(recorded, head)
    if not span.calls:
        raise AuditError("no recorded call was let through; run the agent under `on_violation: log`, then learn again")
    tools = routes.tools()
    top = [f"name: {scalar(name)}", "on_violation: block"]
    if routes.presets:
        top.append(f"extends: [{', '.join(scalar(f'preset:{preset}') for preset in sorted(routes.presets))}]")
    top += _tools(tools)
    usage = Usage(parse_policy("\n".join(top)))
    for recorded, head in _calls(recording, wanted, _Span()):
        usage.add(recorded, head)
    rules = [*_allowed(usage), *_network(routes), *_redaction(usage), *_rates(usage, tools), *_budget(usage)]
    return "\n".join([*_preface(span), *top, "", "rules:", *(line and f"  {line}" for line in rules)]).rstrip() + "\n"


def _calls(recording: Recording, wanted: RecordFilter, span: _Span) -> Iterator[tuple[Recorded, HttpRequest | None]]:
    for record in filter(is_live_call, recording.records(wanted)):
        recorded = recording.open(record)
        entry, head, ending = recorded.entry, recorded.head, recorded.ending
        if entry.admitted_at is None or (ending and ending.reason is Reason.ADDRESS_DENIED):
            why = f"it was refused ({ending.reason})" if ending else "it was never sent"
        elif entry.call.kind != "function" and (head is None or is_withheld(entry.call.url or "")):
            why = "the host's name held a secret"
        else:
            span.calls, span.first, span.last = span.calls + 1, span.first or entry.timestamp, entry.timestamp
            span.agents.add(entry.agent)
            yield recorded, head
            continue
        line = f"{head.destination if head else entry.call.tool}: {why}"
        if line in span.left_out or len(span.left_out) < _MAX_LEFT_OUT:
            span.left_out[line] += 1


def _preface(span: _Span) -> Iterator[str]:
    first, last = (f"{format_time(moment)[:19]}Z" for moment in (span.first, span.last))
    calls = counted(span.calls, "call")
    yield comment(f"Learned from {calls}, {first} to {last}. It allows what was seen, good or bad.")
    yield comment("Read it, above all the lines marked for review, and try changes with `exeat replay --policy FILE`.")
    if len(span.agents) > 1:
        yield comment(f"REVIEW: it joins {len(span.agents)} agents' traffic; --agent gives each a tighter policy.")
    for line, count in span.left_out.items():
        yield comment(f"REVIEW: not allowed here: {line}, {counted(count, 'call')}")


def _tools(tools: Mapping[str, Sequence[LearntTool]]) -> Iterator[str]:
    if tools:
        yield from ("", "tools:")
    for tool in (tool for of_host in tools.values() for tool in of_host):
        doubts = [] if tool.methods or tool.path == ("**",) else ["an unusual method, so any is allowed"]
        doubts += ["its replies hide their tool calls, so it is not metered"] if tool.api == "none" else []
        yield f"  {scalar(tool.name)}:  {_remark(tool.calls, doubts)}"
        methods = f"methods: [{', '.join(tool.methods)}], " if tool.methods else ""
        yield f"    match: {{host: {scalar(tool.host)}, {methods}path: {scalar(written(tool.path))}}}"
        if tool.api:
            yield f"    api: {tool.api}"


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


def _network(routes: Routes) -> Iterator[str]:
    if not routes.calls:
        return
    calls: Counter[str] = Counter()
    for destination, count in routes.calls.items():
        calls[host_entry(destination)] += count
    doubts: dict[str, dict[str, None]] = {entry: {} for entry in sorted(calls)}
    for destination in routes.calls:
        entry = host_entry(destination)
        doubts[entry] |= dict.fromkeys(oddities(destination, once=calls[entry] == 1, plain=destination in routes.plain))
    yield from ("", "network:", "  allowed_domains:")
    yield from (f"    - {scalar(entry)}  {_remark(calls[entry], list(signs))}" for entry, signs in doubts.items())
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
        yield comment(f"The dearest day cost ${usage.dearest_day:.4f}. Calls in flight also hold their worst case.")
        yield f"resource_limits: {{max_cost_usd: {cap}.00, cost_period: day}}"
