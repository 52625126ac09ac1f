"""Counts calls against their limits: behaviour rules, rate slots and the reservation against budgets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from exeat.audit.record import Entry
from exeat.checks.behavior.turns import Turn
from exeat.engine.approval import approval_rule
from exeat.engine.call import Call
from exeat.engine.door import UNKNOWN, Asked, Claim, Intent, Redacted, ToolUse
from exeat.engine.tools import ServedTool
from exeat.policy import RateRule, Tool
from exeat.store import Transaction, ledger, pseudonyms
from exeat.store.ledger import Admission, Amount
from exeat.turn import ToolCall
from exeat.violation import Reason, Refused, Violation
from exeat.wording import dollars


class Request(NamedTuple):
    """What one call asks of the store."""

    tool: Tool
    claim: Claim
    made: ToolCall | None
    """Set if the call is itself the tool's call, which a model may have asked for."""
    was_asked: bool
    """It passed without a person, since one approved it when a model asked for it."""
    intent: Intent


class _Undo(Exception):
    """Rolls a transaction back, and carries its verdicts out."""

    def __init__(self, refused: dict[ToolUse, Violation] | None = None) -> None:
        self.refused = refused or {}


def request_for(
    call: Call, intent: Intent, claim: Claim | None, redacted: Redacted | None, *, was_asked: bool
) -> Request:
    tool, made = call.tool, intent.own.made if intent.purpose == "tool" else None
    if made and redacted and intent.own.arguments is UNKNOWN:
        made = replace(made, arguments=redacted.document)
    claim = claim or Claim(Amount(intent.price(tool)))
    if intent.inner:
        tool = replace(tool, rates=())  # Each call inside takes its own slots, its server's among them.
    if call.engine.plays_back and call.kind != "function":
        tool, claim = replace(tool, budgets=()), claim._replace(reserve=Amount(), least=None)
    return Request(tool, claim, made, was_asked, intent)


async def admit(
    call: Call, request: Request, entry: Callable[[Transaction], Entry], now: int, *, dry_run: bool
) -> list[Violation]:
    """Take rate slots, reserve cost and write the intent, or take nothing and raise. Returns the flags.

    Behaviour rules and `entry` share the transaction, so that a refused call does not count as made.
    """
    tool, claim, agent = request.tool, request.claim, call.agent
    vault, minted, life = call.engine.vaults[agent], call.unsaved_values(), call.pseudonym_life
    server = tool.server.name if isinstance(tool, ServedTool) else None

    def work(tx: Transaction) -> tuple[list[Violation], pseudonyms.Update | None]:
        rates: Sequence[RateRule] = tool.rates
        flags = [flag for use in request.intent.inner for flag in _count(tx, call, use, use.made)]
        if request.made:
            if is_prepaid := _redeem(tx, call, request, request.made):
                rates = [rate for rate in rates if rate.unit != "calls"]
            flags += call.conversation.run(tx, request.made, redeemed=is_prepaid)
        if claim.behavior:
            flags += claim.behavior(tx)
        admission = Admission(
            entry(tx),
            now,
            tool.name,
            claim.reserve,
            rates,
            tool.budgets,
            tool.concurrency,
            not call.trace.logs_only,
            least=claim.least,
            server=server,
            occupies=request.intent.occupies,
        )
        if over := ledger.admit(tx, admission):
            if call.trace.stops(over) or over.reason is Reason.HALTED:
                raise Refused(over)
            flags.append(over)
        if dry_run:
            raise _Undo
        pseudonyms.save(tx, agent, minted, now, life)
        return flags, pseudonyms.since(tx, agent, vault.cursor, now) if minted else None

    call.trace.at("limits")
    try:
        flags, update = await call.engine.commit(work)
    except _Undo:
        return []
    call.saved(minted)
    if update:
        vault.catch_up(update, now)
    return flags


async def tidy(call: Call, request: Request, refusal: Violation) -> None:
    """A refused admission is rolled back whole, with what it did to prune its windows."""
    if refusal.reason is Reason.RATE_LIMIT and (rates := request.tool.rates):
        await call.engine.commit(lambda tx: ledger.tidy_rates(tx, call.agent, rates, call.engine.now()))


def trace_limits(call: Call, request: Request, flags: Sequence[Violation]) -> None:
    for flag in flags:
        call.trace.enforce("limits", flag)
    if all(flag.reason is Reason.BEHAVIOR_VIOLATION for flag in flags):
        tool, usd = request.tool, request.claim.reserve.usd
        limits = tool.budgets or tool.rates or tool.concurrency
        call.trace.passed("limits", f"{dollars(usd)} reserved" if usd else "", limits[0].rule if limits else None)


async def rehearse(call: Call, asked: Asked) -> dict[ToolUse, Violation]:
    """Those of a batch's or a reply's calls that their limits would refuse. Nothing is counted."""

    def work(tx: Transaction) -> None:
        refused: dict[ToolUse, Violation] = {}
        for made, use in zip(asked.calls, asked.uses, strict=True):
            try:
                _count(tx, call, use, made, asked.without(refused).turn if asked.turn else None)
            except Refused as refusal:
                refused[use] = refusal.violation
        raise _Undo(refused)

    try:
        await call.engine.commit(work)
    except _Undo as undone:
        return undone.refused
    raise AssertionError("a rehearsal never commits")


async def probe_asked(call: Call, asked: Asked) -> None:
    """Raises what behaviour rules would, and changes nothing."""
    if call.conversation.monitor:
        await call.engine.commit(lambda tx: call.conversation.probe(tx, asked.calls, asked.turn))


async def count_asked(call: Call, asked: Asked, opening: Callable[[Transaction], None]) -> None:
    """A model's tool calls take their slots now, and get a credit for the run that may follow through another door."""
    conversation = call.conversation
    counted = [made for made, use in zip(asked.calls, asked.uses, strict=True) if _is_counted(call, use.tool)]
    if not (asked.calls or asked.behavior):
        return

    def work(tx: Transaction) -> list[Violation]:
        flags = list(conversation.call_tools(tx, asked.calls, asked.turn)) if asked.calls else []
        flags += _take_rates(tx, call, asked.uses)
        for made in counted:
            conversation.grant(tx, made)
        flags += asked.behavior(tx, asked.turn) if asked.behavior else ()
        opening(tx)
        return flags

    call.trace.at("limits")
    for flag in await call.engine.commit(work):
        call.trace.enforce("limits", flag)


def _count(tx: Transaction, call: Call, use: ToolUse, made: ToolCall, turn: Turn | None = None) -> list[Violation]:
    """Behaviour and rates for one of several calls. A refusal leaves nothing behind."""
    call.conversation.probe(tx, [made], turn)
    return [*_take_rates(tx, call, [use]), *call.conversation.call_tools(tx, [made], turn)]


def _take_rates(tx: Transaction, call: Call, uses: Sequence[ToolUse]) -> list[Violation]:
    flags = []
    for use in uses:
        if violation := ledger.take_rates(tx, call.agent, use.tool.rates, call.engine.now()):
            if call.trace.stops(violation):
                raise Refused(violation)
            flags.append(violation)
    return flags


def _redeem(tx: Transaction, call: Call, request: Request, made: ToolCall) -> bool:
    """Whether the call took its rate slots when a model asked for it."""
    tool = request.tool
    could_be_asked = tool.rule is not None or not tool.name.startswith("http:")
    if could_be_asked and _is_counted(call, tool) and call.conversation.redeem(tx, made):
        return True
    if request.was_asked:
        message = f"another call to {call.name_of(tool)} used the approval first; send this one again to ask anew"
        raise Refused(Violation(Reason.APPROVAL_DENIED, approval_rule(call, tool), message))
    return False


def _is_counted(call: Call, tool: Tool) -> bool:
    return bool(tool.rates or tool.approval or call.conversation.monitor)
