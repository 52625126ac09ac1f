"""What is recorded about one call, and its JSON form. audit/README.md in the repository specifies the format."""

import hashlib
import uuid
from dataclasses import KW_ONLY, asdict, dataclass, field
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any, Literal

from exeat.values import frozen
from exeat.violation import Reason, Step, Violation

type Record = dict[str, Any]
"""A chained record, as JSON."""
type Outcome = Literal["completed", "refused", "failed", "aborted", "interrupted"]
type Decision = Literal["allowed", "redacted", "flagged", "blocked"]
type CallKind = Literal["http", "websocket", "tunnel", "function", "admin"]

VERSION = 1
OWN_AGENT = "exeat"
MAX_URL = 8192
MAX_TEXT = 2048
MAX_ITEMS = 1000
MAX_INTEGER = 2**53 - 1
"""RFC 8785 section 3.2.2.3 writes numbers as doubles, which hold no larger integer exactly."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


@frozen
class CallInfo:
    kind: CallKind = "http"
    tool: str | None = None
    method: str | None = None
    url: str | None = None
    status: int | None = None
    args_hash: str | None = None
    result_hash: str | None = None
    uninspected: tuple[str, ...] = ()
    """The parts of the call that passed without being scanned."""


@dataclass(frozen=True, slots=True)
class PolicyInfo:
    name: str | None = None
    version: str | None = None
    digest: str | None = None
    decision: Decision = "allowed"


@dataclass(frozen=True, slots=True)
class FindingCount:
    category: str
    direction: str
    action: str
    level: str
    count: int = 1
    fixed: bool = False
    """They stood where nothing may be edited, as in a signed request."""


@frozen
class RedactionInfo:
    input_redactions: int = 0
    output_redactions: int = 0
    findings: tuple[FindingCount, ...] = ()


@dataclass(frozen=True, slots=True)
class OriginCount:
    """Distinct values that were `kept` as they are or `restored`, or whose pseudonyms went on `unrestored`."""

    category: str
    direction: str
    action: str
    count: int


@frozen
class CostInfo:
    usd: Decimal = Decimal(0)
    model: str | None = None
    input_tokens: int = 0
    """Includes cached tokens."""
    output_tokens: int = 0
    """Includes reasoning tokens."""
    estimated: bool = False
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    reasoning_tokens: int = 0
    basis: dict[str, Any] | None = None
    """What else the price went by, as JSON of bounded size, so that replay can price the call again."""


@frozen
class Timing:
    overhead_us: int = 0
    duration_us: int = 0


@dataclass(frozen=True, slots=True)
class ToolCallInfo:
    """A call that a model asked for."""

    name: str
    decision: str


@dataclass(frozen=True, slots=True)
class Continues:
    """The earlier call that this one carries on."""

    id: str
    by: Literal["steer", "retry", "task"]


@dataclass(frozen=True, slots=True)
class Cause:
    """A model call's record, and the tool that it asked for."""

    id: str
    tool: str
    others: tuple["Cause", ...] = ()
    """Less likely ones, which were open too."""

    def to_json(self) -> dict[str, Any]:
        others = {"others": [each.to_json() for each in self.others]} if self.others else {}
        return {"id": self.id, "tool": _text(self.tool), **others}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Cause":
        return cls(document["id"], document["tool"], tuple(map(cls.from_json, document.get("others", ()))))


@dataclass(frozen=True, slots=True)
class ProviderToolInfo:
    """A hosted tool or a URL that a request hands to the provider."""

    kind: Literal["tool", "url"]
    name: str
    host: str | None
    decision: str


@frozen
class Entry:
    """A record before it is chained."""

    _: KW_ONLY
    id: str = field(default_factory=lambda: str(uuid.uuid4()))
    timestamp: int
    agent: str = "default"
    conversation: str | None = None
    outcome: Outcome = "completed"
    call: CallInfo = CallInfo()
    policy: PolicyInfo = PolicyInfo()
    violation: Violation | None = None
    redaction: RedactionInfo = RedactionInfo()
    origins: tuple[OriginCount, ...] = ()
    cost: CostInfo = CostInfo()
    timing: Timing = Timing()
    trace: tuple[Step, ...] = ()
    tool_calls: tuple[ToolCallInfo, ...] = ()
    continues: Continues | None = None
    cause: Cause | None = None
    during: str | None = None
    """The cause in a few words, such as `Bash(git push)`."""
    marks: tuple[str, ...] = ()
    """The flow labels with which it marked the agent."""
    run: str | None = None
    """Names the `exeat run` that it was a part of."""
    provider_tools: tuple[ProviderToolInfo, ...] = ()
    admitted_at: int | None = None
    reserved_usd: Decimal | None = None
    """What admission held against budgets, if anything."""
    played_back: bool = False
    """It was admitted by a proxy that answers from a recording."""
    note: str | None = None
    retention: str | None = None
    """The signed note that permits a chain to start after record 0. Only retention's own records have one."""

    def to_json(self) -> dict[str, Any]:
        """Always has an RFC 8785 form of bounded size, whatever an agent or a server put in the fields."""
        call, policy, violation, redaction, cost = self.call, self.policy, self.violation, self.redaction, self.cost
        document: dict[str, Any] = {
            "id": _text(self.id),
            "timestamp": format_time(self.timestamp),
            "agent": _text(self.agent),
            "conversation": _text(self.conversation),
            "outcome": self.outcome,
            "call": {
                "kind": call.kind,
                "tool": _text(call.tool),
                "method": _text(call.method),
                "url": _text(call.url, MAX_URL),
                "status": None if call.status is None else _integer(call.status),
                "args_hash": call.args_hash,
                "result_hash": call.result_hash,
                "uninspected": [_text(part) for part in call.uninspected[:MAX_ITEMS]],
            },
            "policy": {
                "name": _text(policy.name),
                "version": _text(policy.version),
                "digest": policy.digest,
                "decision": policy.decision,
            },
            "violation": violation and _violation(violation),
            "redaction": {
                "input_redactions": _integer(redaction.input_redactions),
                "output_redactions": _integer(redaction.output_redactions),
                "findings": [_finding(finding) for finding in redaction.findings[:MAX_ITEMS]],
            },
            "cost": {
                "usd": format(cost.usd, "f"),
                "model": _text(cost.model),
                "input_tokens": _integer(cost.input_tokens),
                "output_tokens": _integer(cost.output_tokens),
                "estimated": cost.estimated,
                "cache_read_tokens": _integer(cost.cache_read_tokens),
                "cache_write_tokens": _integer(cost.cache_write_tokens),
                "reasoning_tokens": _integer(cost.reasoning_tokens),
                **({"basis": cost.basis} if cost.basis else {}),
            },
            "timing": {
                "overhead_us": _integer(self.timing.overhead_us),
                "duration_us": _integer(self.timing.duration_us),
            },
            "trace": [_step(step) for step in self.trace[:MAX_ITEMS]],
            "tool_calls": [{"name": _text(c.name), "decision": c.decision} for c in self.tool_calls[:MAX_ITEMS]],
            "admitted_at": None if self.admitted_at is None else format_time(self.admitted_at),
            "note": _text(self.note),
        }
        if self.reserved_usd is not None:
            document["reserved_usd"] = format(self.reserved_usd, "f")
        if self.origins:
            document["origins"] = [
                asdict(each) | {"category": _text(each.category)} for each in self.origins[:MAX_ITEMS]
            ]
        if self.continues:
            document["continues"] = asdict(self.continues)
        if self.cause:
            document["cause"], document["during"] = self.cause.to_json(), _text(self.during)
        if self.marks:
            document["marks"] = list(self.marks)
        if self.run:
            document["run"] = self.run
        if self.provider_tools:
            document["provider_tools"] = [
                {"kind": each.kind, "name": _text(each.name), "host": _text(each.host), "decision": each.decision}
                for each in self.provider_tools[:MAX_ITEMS]
            ]
        if self.played_back:
            document["played_back"] = True
        if self.retention is not None:
            document["retention"] = self.retention
        lists = (call.uninspected, redaction.findings, self.trace, self.tool_calls, self.provider_tools)
        if max(map(len, lists)) > MAX_ITEMS:
            document["lists_cut"] = True
        return document

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Entry":
        """Reads what `to_json` wrote, or a chained record."""
        call, violation, redaction, cost = (document[key] for key in ("call", "violation", "redaction", "cost"))
        findings = tuple(FindingCount(**finding) for finding in redaction["findings"])
        return cls(
            id=document["id"],
            timestamp=parse_time(document["timestamp"]),
            agent=document["agent"],
            conversation=document["conversation"],
            outcome=document["outcome"],
            call=CallInfo(**call | {"uninspected": tuple(call["uninspected"])}),
            policy=PolicyInfo(**document["policy"]),
            violation=violation and Violation(**violation | {"reason": Reason(violation["reason"])}),
            redaction=RedactionInfo(**redaction | {"findings": findings}),
            origins=tuple(OriginCount(**each) for each in document.get("origins", ())),
            cost=CostInfo(**cost | {"usd": Decimal(cost["usd"])}),
            timing=Timing(**document["timing"]),
            trace=tuple(Step(**step) for step in document["trace"]),
            tool_calls=tuple(ToolCallInfo(**tool_call) for tool_call in document["tool_calls"]),
            continues=Continues(**document["continues"]) if "continues" in document else None,
            cause=Cause.from_json(document["cause"]) if "cause" in document else None,
            during=document.get("during"),
            marks=tuple(document.get("marks", ())),
            run=document.get("run"),
            provider_tools=tuple(ProviderToolInfo(**each) for each in document.get("provider_tools", ())),
            admitted_at=document["admitted_at"] and parse_time(document["admitted_at"]),
            reserved_usd=Decimal(document["reserved_usd"]) if "reserved_usd" in document else None,
            played_back=document.get("played_back", False),
            note=document["note"],
            retention=document.get("retention"),
        )


def admin_entry(tool: str, now: int, note: str, *, agent: str = OWN_AGENT, retention: str | None = None) -> Entry:
    """The record of something that an operator, or Exeat itself, did."""
    return Entry(timestamp=now, agent=agent, call=CallInfo("admin", tool), note=note, retention=retention)


def body_hash(body: bytes) -> str:
    return "sha256:" + hashlib.sha256(body).hexdigest()


def format_time(microseconds: int) -> str:
    seconds, fraction = divmod(microseconds, 1_000_000)
    return f"{_format_second(seconds)}.{fraction:06}Z"


@lru_cache(maxsize=256)
def _format_second(seconds: int) -> str:
    return (_EPOCH + timedelta(seconds=seconds)).isoformat()[:-6]


def parse_time(text: str) -> int:
    """ISO 8601 to microseconds. A time with no zone is in UTC."""
    moment = datetime.fromisoformat(text)
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND


def _violation(violation: Violation) -> dict[str, Any]:
    said = {"reason": violation.reason.value, "rule": _text(violation.rule), "message": _text(violation.message)}
    return said | _subject(violation.subject)


def _subject(subject: str | None) -> dict[str, Any]:
    return {} if subject is None else {"subject": _text(subject)}


def _finding(finding: FindingCount) -> dict[str, Any]:
    return {
        "category": _text(finding.category),
        "direction": finding.direction,
        "action": finding.action,
        "level": finding.level,
        "count": _integer(finding.count),
        **({"fixed": True} if finding.fixed else {}),
    }


def _step(step: Step) -> dict[str, Any]:
    return {
        **_subject(step.subject),
        "stage": step.stage,
        "verdict": step.verdict,
        "detail": _text(step.detail),
        "rule": _text(step.rule),
        "source": _text(step.source),
    }


def _text(text: str | None, limit: int = MAX_TEXT) -> str | None:
    if text is None or (text.isascii() and len(text) <= limit):
        return text
    # A lone surrogate has no UTF-8 form, so it is spelt out.
    kept = text[: limit + 1].encode(errors="backslashreplace").decode()
    if len(kept) <= limit:
        return kept
    mark = f"…[cut from {len(text)} characters]"
    return kept[: limit - len(mark)] + mark


def _integer(number: int) -> int:
    if -MAX_INTEGER <= number <= MAX_INTEGER:
        return int(number)
    return -MAX_INTEGER if number < 0 else MAX_INTEGER
