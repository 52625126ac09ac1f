"""Makes a call's record and its capture, and writes them in the transaction that charges its spend."""

import hashlib
import time
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache

import structlog

from exeat.audit import capture
from exeat.audit.capture import Facts
from exeat.audit.record import (
    CallInfo,
    CostInfo,
    Decision,
    Entry,
    Outcome,
    PolicyInfo,
    Record,
    RedactionInfo,
    Timing,
    ToolCallInfo,
)
from exeat.audit.shared_parts import Shared
from exeat.engine.call import HEAVY_BYTES, Call
from exeat.engine.causes import Causes
from exeat.engine.copies import Copy, capture_of
from exeat.engine.door import Claim, Redacted, Result, ToolUse
from exeat.engine.ending import Ending
from exeat.engine.flow import Flow
from exeat.engine.plugins.api import PendingCall
from exeat.engine.services import Settling
from exeat.errors import AuditError
from exeat.faults import describe, violation_of
from exeat.policy import Policy
from exeat.store import Transaction, controls, ledger, pseudonyms
from exeat.store.ledger import Amount, Settlement
from exeat.violation import Reason, Step, Violation

log = structlog.get_logger()

_NOTHING_FOUND = RedactionInfo()
_INTERRUPTED = Ending("interrupted")


@lru_cache(256)
def _policy_info(policy: Policy, decision: Decision) -> PolicyInfo:
    return PolicyInfo(policy.name, policy.version, policy.digest, decision)


@lru_cache(64)
def argument_rules_of(policy: Policy) -> str | None:
    """A digest of the rules that judge the values of arguments, if there are any."""
    tools = [policy.tool(name) for name in policy.tools]
    sections = [
        (each.sensitive_files, each.events, each.sensitivity_labels)
        for each in (policy.rules, *(tool.rules for tool in tools))
    ]
    if not (any(map(any, sections)) or any(tool.arguments for tool in tools)):
        return None
    terms = [
        (tool.name, tool.api, tool.arguments, tool.clearance, spec.match)
        for tool, spec in zip(tools, policy.tools.values(), strict=True)
    ]
    return hashlib.sha256(repr((sections, terms)).encode(errors="replace")).hexdigest()[:16]


class Recorder:
    """The pipeline tells it what each step established. That half is fixed, and the `Result` brings the other."""

    def __init__(self, call: Call, causes: Causes, flow: Flow | None) -> None:
        self._call, self._causes, self._flow, self._started = call, causes, flow, time.perf_counter_ns()
        self._method: str | None = None
        self._url: str | None = None
        self._request: Copy | None = None
        self._admitted_at: int | None = None
        self._judged_at: int | None = None
        self._reserved_usd: Decimal | None = None
        self.estimate = CostInfo()
        """What the call is charged if nothing better is known."""
        self.record: Record | None = None

    def named(self, method: str | None, url: str | None) -> None:
        self._method, self._url = method, url

    def redacted(self, request: Redacted) -> None:
        self._request, self._url = request.copy, request.url or self._url

    def admitting(self, claim: Claim, inner: Sequence[ToolUse], now: int) -> Entry:
        """The entry that stands if this process dies before the call is settled."""
        call = self._call
        self._admitted_at = now
        entry = self._entry(_INTERRUPTED, Result(claim.estimate), ())
        self._reserved_usd = claim.reserve.usd or None
        self.estimate = claim.estimate if claim.estimate.estimated else CostInfo(claim.reserve.usd)
        if inner:
            return replace(entry, tool_calls=tuple(ToolCallInfo(call.name_of(use.tool), "allowed") for use in inner))
        return entry

    def not_admitted(self) -> None:
        self._judged_at, self._admitted_at = self._admitted_at, None
        self._reserved_usd, self.estimate = None, CostInfo()

    def pending(self) -> PendingCall:
        """The call so far, as a plugin or a person is shown it."""
        call = self._call
        assert call.kind != "admin"
        return PendingCall(
            kind=call.kind,
            id=call.id,
            agent=call.agent,
            tool=call.name_of(call.tool),
            conversation=call.conversation.name,
            method=self._method,
            url=self._url,
        )

    async def write(self, ending: Ending, result: Result, *, withholds: bool = True) -> None:
        """Raises `AuditError` if the record has to wait for the store.

        If that `withholds` the end of the response, the later record says what the agent did get.
        """
        call, engine, admitted, sealed = self._call, self._call.engine, self._admitted_at is not None, None
        heavy = _kept_size(self._request) + _kept_size(result.response) > HEAVY_BYTES

        def later(error: BaseException) -> Settling:
            if not withholds or not isinstance(error, Exception):
                return self._settling(self._final(ending, result), result, sealed)
            cause = violation_of(error)
            call.trace.at("record")
            refused = replace(result, status=cause.reason.status) if result.is_held else result
            return self._settling(self._final(Ending("refused", cause), refused), result, sealed)

        try:
            await call.mask_ahead(ending.violation, result.cost.model)
            entry = self._final(ending, result)
            sealed = await engine.compute(heavy, self._seal, entry, result)
        except BaseException as error:
            engine.write_later(later(error), admitted=admitted)
            raise
        self.record = await engine.write(self._settling(entry, result, sealed), admitted=admitted, instead=later)

    async def write_refusal(self, ending: Ending, result: Result) -> None:
        """A refusal stands even if its record has to wait for the store."""
        if ending.store_failed:  # Waiting for it again would only delay the refusal.
            settling = self._settling(self._final(ending, result), result, None)
            self._call.engine.write_later(settling, admitted=self._admitted_at is not None)
            return
        try:
            await self.write(ending, result, withholds=False)
        except AuditError as error:
            log.error("a record waits for the store", id=self._call.id, error=describe(error))

    def _settling(self, entry: Entry, result: Result, sealed: bytes | Shared | None) -> Settling:
        now, cause = self._call.engine.now(), entry.violation if entry.policy.decision == "blocked" else None
        spent = Amount(entry.cost.usd, entry.cost.input_tokens + entry.cost.output_tokens)
        halting, behavior = cause if cause and self._call.trace.halts(cause) else None, result.behavior
        # A request that was refused has sent nothing, so nothing of it needs remembering.
        rows = self._call.unsaved_values() if entry.admitted_at or entry.outcome == "completed" else {}
        life = self._call.pseudonym_life if rows else 0

        def work(tx: Transaction) -> Record:
            if behavior:
                behavior(tx)
            pseudonyms.save(tx, entry.agent, rows, now, life)
            if self._flow and entry.admitted_at:
                self._flow.settle(tx, is_delivered=_is_delivered(entry.outcome, result))
            record = ledger.settle(tx, Settlement(self._causes.with_cause(tx, entry), now, spent, sealed))
            if halting:
                why = f"call {entry.id} broke {halting.rule}"
                controls.halt(tx, entry.agent, now, "on_violation", why, entry.policy)
            return record

        return work

    def _seal(self, entry: Entry, result: Result) -> bytes | Shared | None:
        call = self._call
        if (key := call.engine.capture_key) is None or self._request is None:
            return None
        facts = result.facts | Facts(settled_at=call.engine.now())
        if call.output_bytes:
            facts["output_bytes"] = call.output_bytes
        if self._judged_at:
            facts["judged_at"] = self._judged_at
        if call.trace.approvals:
            facts["approvals"] = call.trace.approvals
        if rules := call.policy.rules.behavior:
            facts["behavior"] = [rule.id for rule in rules]
        if digest := argument_rules_of(call.policy):
            facts["argument_rules"] = digest
        login = entry.call.kind == "http" and result.cost.model is None
        copies = (self._request, result.response)
        kept = capture_of(self._method or "", self._url or "", result.status, copies, facts, login)
        return capture.seal_sharing(key, call.id, call.agent, kept)

    def _final(self, ending: Ending, result: Result) -> Entry:
        call = self._call
        if call.is_named:
            found = call.inspection.findings()
            call.trace.count_redactions(found.input_redactions + found.output_redactions)
        steps = call.trace.steps(call.inspection.flags if call.is_named else (), ending.violation, call.told)
        return self._entry(ending, result, steps)

    def _entry(self, ending: Ending, result: Result, steps: tuple[Step, ...]) -> Entry:
        call, trace, violation, cost = self._call, self._call.trace, ending.violation, result.cost
        inspection = call.inspection if call.is_named else None
        flags = trace.flags + inspection.flags if inspection else trace.flags
        redaction = inspection.findings() if inspection else _NOTHING_FOUND
        cause = violation or trace.blocked or min(flags, key=lambda flag: flag.advisory, default=None)
        # An admitted call's body has been scanned, so with no finding there is none in the model's name.
        in_doubt = redaction.findings or self._admitted_at is None
        if cost.model and in_doubt and (shown := call.masked(cost.model)) != cost.model:
            cost = replace(cost, model=shown)
        is_free = call.engine.plays_back and call.kind != "function"
        flow = self._flow if self._admitted_at else None
        return Entry(
            id=call.id,
            timestamp=call.timestamp,
            agent=call.agent,
            conversation=call.conversation.name,
            outcome=ending.outcome,
            call=CallInfo(
                result.kind or call.kind,
                call.name_of(call.tool) if inspection else None,
                self._method,
                self._url,
                result.status,
                self._request.digest if self._request else None,
                result.response.digest if result.response else None,
                tuple(inspection.uninspected) if inspection else (),
            ),
            policy=_policy_info(call.policy, _decision(trace.blocked, violation, flags, redaction)),
            violation=cause and call.told(cause),
            redaction=redaction,
            origins=inspection.origins.counts() if inspection and inspection.origins else (),
            cost=CostInfo() if is_free else cost,
            timing=Timing(call.overhead.nanoseconds // 1000, (time.perf_counter_ns() - self._started) // 1000),
            trace=steps,
            tool_calls=tuple(trace.tool_calls),
            continues=trace.continues,
            cause=trace.cause,
            during=trace.during,
            marks=flow.labels_made(is_delivered=_is_delivered(ending.outcome, result)) if flow else (),
            run=call.run or None,
            provider_tools=tuple(trace.provider_tools),
            admitted_at=self._admitted_at,
            reserved_usd=self._reserved_usd,
            played_back=is_free and self._admitted_at is not None,
            note=trace.remark,
        )


def _kept_size(copy: Copy | None) -> int:
    return copy.size - copy.repeated if copy and not copy.omitted else 0


def _is_delivered(outcome: Outcome, result: Result) -> bool:
    """Whether the agent may have had any of the response."""
    return outcome == "completed" or not result.is_held


def _decision(
    blocked: Violation | None, ending: Violation | None, flags: Sequence[Violation], redaction: RedactionInfo
) -> Decision:
    if blocked or (ending and ending.reason is not Reason.UPSTREAM_ERROR):
        return "blocked"
    if flags:
        return "flagged"
    return "redacted" if redaction.input_redactions or redaction.output_redactions else "allowed"
