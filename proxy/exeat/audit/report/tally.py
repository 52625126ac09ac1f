"""Counts a period's records one at a time, in memory that does not grow with the trail."""

import heapq
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from exeat.audit.record import OWN_AGENT, Record
from exeat.audit.report.period import Period
from exeat.scan.categories import NER, PII, SECRETS, family_of

type Row = dict[str, Any]

DECISIONS = ("allowed", "redacted", "flagged", "blocked")
MAX_ROWS = 1000
"""Agents choose hosts and the names of tools and models, so a table has to stop somewhere."""
MAX_EVENTS = 200
OTHERS = "(others)"
_MAX_CATEGORIES = 100
_NAME_LENGTH = 300


@dataclass(slots=True)
class Group:
    """The calls that share an agent, a host, a day or the like."""

    decisions: Counter[str] = field(default_factory=Counter)
    usd: Decimal = Decimal(0)
    input_tokens: int = 0
    output_tokens: int = 0
    uninspected: int = 0
    first: str = ""
    last: str = ""
    redacted: set[str] = field(default_factory=set)
    """The categories that were taken out of requests."""
    passed: set[str] = field(default_factory=set)
    """Those that were found in requests and left in."""

    @property
    def calls(self) -> int:
        return self.decisions.total()

    def add(self, record: Record, usd: Decimal) -> None:
        cost, time = record["cost"], record["timestamp"]
        self.decisions[record["policy"]["decision"]] += 1
        self.usd += usd
        self.input_tokens += cost["input_tokens"]
        self.output_tokens += cost["output_tokens"]
        self.uninspected += bool(record["call"]["uninspected"])
        self.first, self.last = min(self.first or time, time), max(self.last, time)

    def row(self) -> Row:
        return {
            "calls": self.calls,
            **{decision: self.decisions[decision] for decision in DECISIONS},
            "uninspected": self.uninspected,
            "cost_usd": format(self.usd, "f"),
            "input_tokens": self.input_tokens,
            "output_tokens": self.output_tokens,
            "first": self.first or None,
            "last": self.last or None,
        }


class Table:
    """Groups by name. Once it is full, new names share one row, so the totals stay exact."""

    def __init__(self, *columns: str) -> None:
        self._columns = columns
        self._others = (OTHERS, *[""] * (len(columns) - 1))
        self.groups: dict[tuple[str, ...], Group] = {}

    @property
    def overflowed(self) -> bool:
        return len(self.groups) > MAX_ROWS

    def group(self, *names: str | None) -> Group:
        key = tuple([(name or "")[:_NAME_LENGTH] for name in names])
        if key not in self.groups and len(self.groups) >= MAX_ROWS:
            key = self._others
        return self.groups.get(key) or self.groups.setdefault(key, Group())

    def ranked(self) -> list[tuple[Row, Group]]:
        order = sorted(self.groups.items(), key=lambda item: (-item[1].calls, item[0]))
        return [(dict(zip(self._columns, key, strict=True)), group) for key, group in order]

    def rows(self) -> list[Row]:
        return [names | group.row() for names, group in self.ranked()]


class Tally:
    def __init__(self, period: Period, agent: str | None = None) -> None:
        self.period, self.agent = period, agent
        self.total = Group()
        self.days = {day: Group() for day in period.days()}
        self.agents, self.tools, self.models = Table("agent"), Table("tool"), Table("model")
        self.recipients, self.refused_hosts = Table("host"), Table("host")
        self.policies, self.violations = Table("name", "version", "digest"), Table("reason", "rule")
        self.outcomes: Counter[str] = Counter()
        self.tool_calls: Counter[str] = Counter()
        self.actions: Counter[str] = Counter()
        """Records that are not calls, by their tool."""
        self.findings: dict[str, Counter[tuple[str, str]]] = {}
        self.estimated = 0
        self.oldest: str | None = None
        """The time of the trail's oldest record, in the period or not."""
        self._events: list[tuple[str, str, str, str, str]] = []

    def add(self, record: Record) -> None:
        time = record["timestamp"]
        self.oldest = min(self.oldest or time, time)
        if (day := self.days.get(time[:10])) is None:
            return
        is_call = record["call"]["kind"] != "admin"
        if self.agent not in (None, record["agent"]) and (is_call or record["agent"] not in ("*", OWN_AGENT)):
            return
        usd, violation = Decimal(record["cost"]["usd"]), record["violation"]
        # A server's failure is recorded as a violation too, but no rule was broken.
        if violation and record["policy"]["decision"] in ("flagged", "blocked"):
            self.violations.group(violation["reason"], violation["rule"]).add(record, usd)
        if is_call:
            day.add(record, usd)
            self._add_call(record, usd)
        elif not violation:
            self._add_action(record)

    def tables(self) -> dict[str, list[Row]]:
        recipients = [
            names | group.row() | {"redacted_from_requests": sorted(group.redacted), "left_in": sorted(group.passed)}
            for names, group in self.recipients.ranked()
        ]
        events = sorted(self._events, reverse=True)
        return {
            "days": [{"day": day} | group.row() for day, group in self.days.items() if group.calls],
            "agents": self.agents.rows(),
            "tools": self.tools.rows(),
            "models": self.models.rows(),
            "recipients": recipients,
            "refused_hosts": self.refused_hosts.rows(),
            "violations": self.violations.rows(),
            "policies": sorted(self.policies.rows(), key=lambda row: row["first"]),
            "findings": self.findings_rows(),
            "oversight": [dict(zip(("time", "id", "action", "agent", "note"), each, strict=True)) for each in events],
        }

    def findings_rows(self) -> list[Row]:
        rows = (_finding_row(category, counts) for category, counts in self.findings.items())
        return sorted(rows, key=lambda row: (-row["found"], row["category"]))

    @property
    def overflowed(self) -> bool:
        return any(table.overflowed for table in vars(self).values() if isinstance(table, Table))

    def _add_call(self, record: Record, usd: Decimal) -> None:
        call, policy, cost = record["call"], record["policy"], record["cost"]
        groups = [self.total, self.agents.group(record["agent"]), self.tools.group(call["tool"])]
        if policy["name"] or policy["digest"]:
            groups.append(self.policies.group(policy["name"], policy["version"], policy["digest"]))
        recipient = None
        if _may_have_left(record):
            if cost["model"]:
                groups.append(self.models.group(cost["model"]))
            if host := _host(call):
                groups.append(recipient := self.recipients.group(host))
        elif policy["decision"] == "blocked" and (host := _host(call)):
            groups.append(self.refused_hosts.group(host))
        for group in groups:
            group.add(record, usd)
        self.outcomes[record["outcome"]] += 1
        self.estimated += cost["estimated"]
        for asked in record["tool_calls"]:
            self.tool_calls[asked["decision"]] += 1
        for finding in record["redaction"]["findings"]:
            category, direction, action = finding["category"], finding["direction"], finding["action"]
            if category not in self.findings and len(self.findings) >= MAX_ROWS:
                category = OTHERS
            self.findings.setdefault(category, Counter())[direction, action] += finding["count"]
            if recipient and direction == "request" and action != "block":
                seen = recipient.redacted if action == "redact" else recipient.passed
                seen.add(category if category in seen or len(seen) < _MAX_CATEGORIES else OTHERS)

    def _add_action(self, record: Record) -> None:
        action = record["call"]["tool"] or ""
        self.actions[action if action in self.actions or len(self.actions) < MAX_ROWS else OTHERS] += 1
        if action != "exeat.retention":
            heapq.heappush(
                self._events, (record["timestamp"], record["id"], action, record["agent"], record["note"] or "")
            )
            if len(self._events) > MAX_EVENTS:
                heapq.heappop(self._events)


def _may_have_left(record: Record) -> bool:
    """A call whose reply was blocked has still sent its request. Only the address is checked after admission."""
    if record.get("played_back"):
        return False
    if record["policy"]["decision"] != "blocked":
        return record["admitted_at"] is not None or record["outcome"] in ("completed", "interrupted")
    return record["admitted_at"] is not None and (record["violation"] or {}).get("reason") != "address_denied"


def _host(call: Row) -> str:
    """Not `urlsplit`, which rejects some of what a redacted or refused URL can hold."""
    if call["kind"] == "function":
        return ""
    authority: str = (call["url"] or "").partition("://")[2].partition("/")[0].partition("?")[0]
    return authority.removesuffix(":443")


def _finding_row(category: str, counts: Counter[tuple[str, str]]) -> Row:
    def counted(*words: str) -> int:
        return sum(count for key, count in counts.items() if set(words) <= set(key))

    secret = category in SECRETS or family_of(category) in SECRETS
    return {
        "category": category,
        "kind": "personal data" if category in (*PII, *NER) else "secret" if secret else "policy's own",
        "found": counts.total(),
        "in_requests": counted("request"),
        "in_replies": counted("response"),
        "redacted": counted("redact"),
        "blocked": counted("block"),
        "left_in": counts.total() - counted("redact") - counted("block"),
    }
