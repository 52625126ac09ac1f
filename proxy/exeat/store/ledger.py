"""Admit and settle: the two transactions of every call, where budgets and rates are judged and charged.

Every limit is per agent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import orjson

from exeat.audit.record import Entry, Record, format_time
from exeat.audit.shared_parts import Shared
from exeat.policy import BudgetRule, ConcurrencyRule, RateRule
from exeat.store import controls, trail
from exeat.store.budget_status import remember_limits, status
from exeat.store.meters import AGENT, EXACT, NOTHING, Account, Amount, Meters, RateLog, rate_meter, spell, tool_meter
from exeat.store.pruning import sweep
from exeat.store.transaction import Transaction
from exeat.values import frozen
from exeat.violation import Reason, Violation

__all__ = [
    "Admission",
    "Amount",
    "Settlement",
    "admit",
    "remember_limits",
    "seal",
    "settle",
    "status",
    "sweep",
    "take_rates",
    "tidy_rates",
]

# Nobody knows when a call in flight will end.
_HELD_RETRY_SECONDS = 2.0


@frozen
class Admission:
    entry: Entry
    """What to record if this process dies before it settles."""
    now: int
    tool: str
    reserve: Amount = NOTHING
    rates: Sequence[RateRule] = ()
    budgets: Sequence[BudgetRule] = ()
    concurrency: Sequence[ConcurrencyRule] = ()
    enforce: bool = True
    least: Callable[[], Amount] | None = None
    """Where `reserve` does not fit and this does, the call may still run alone and hold all that is left."""
    server: str | None = None
    """The MCP or GraphQL server that the tool belongs to, whose limits count it too."""
    occupies: bool = True
    """Whether it counts as a call in flight. A channel that only carries other calls does not."""


@frozen
class Settlement:
    entry: Entry
    now: int
    spent: Amount = NOTHING
    capture: bytes | Shared | None = None


@frozen
class _Hold:
    tool: str
    """The name of the tool's account."""
    amount: Amount
    slots: dict[str, tuple[int, int]]
    """For each token window, the number and size of the slot to correct."""
    occupies: bool = True

    def dump(self) -> str:
        return _json([self.tool, self.amount.to_json(), self.slots, self.occupies])

    @classmethod
    def load(cls, text: str) -> "_Hold":
        tool, amount, *rest = orjson.loads(text)
        return cls(tool, Amount.from_json(amount), *rest)


def admit(tx: Transaction, admission: Admission) -> Violation | None:
    """Take the call's slots and reservation and write its intent, or take nothing and say why.

    With `enforce` off only a halt refuses: the call is admitted, and the result is what would have refused it.
    """
    entry, now, reserve = admission.entry, admission.now, admission.reserve.bounded()
    least = admission.least or (lambda: reserve)
    tool = tool_meter(admission.tool, admission.server)
    rates = _by_meter(admission.rates)
    meters = Meters(tx, entry.agent, [AGENT, tool, *rates], now)
    if meters.halted:
        return controls.refusal(entry.agent)

    violations = []
    held = reserve
    for budget in admission.budgets:
        verdict = judge_budget(budget, meters.covered_by(budget.tool, tool), reserve, least, now)
        if isinstance(verdict, Violation):
            violations.append(verdict)
        elif verdict is not reserve:
            held = Amount(min(held.usd, verdict.usd), min(held.tokens, verdict.tokens))
    for rule in admission.concurrency if admission.occupies else ():
        if too_many := judge_concurrency(rule, meters.covered_by(rule.tool, tool)):
            violations.append(too_many)
    shares, too_fast = _judge_rates(tx, meters, rates, reserve.tokens, least, now)

    violation = gravest(violations + too_fast)
    if violation is None or not admission.enforce:
        slots = {
            name: (meters.window(name).take(tx, share, now) if share else 0, share) for name, share in shares.items()
        }
        to_correct = {name: slot for name, slot in slots.items() if rates[name].unit == "tokens"}
        hold = _Hold(tool, held, to_correct, admission.occupies)
        for name in (AGENT, tool):
            account = meters.account(name)
            account.calls += hold.occupies
            account.held += held
        tx.execute(
            "INSERT INTO intents (id, owner, origin, agent, hold, entry) VALUES (?, ?, ?, ?, ?, ?)",
            (entry.id, tx.owner, tx.origin, entry.agent, hold.dump(), _intent(entry, now)),
        )
    meters.save()  # Even a refusal may have pruned a window.
    return violation


def take_rates(tx: Transaction, agent: str, rates: Sequence[RateRule], now: int) -> Violation | None:
    """Count a call that does not pass through Exeat, such as one that a model asked for. All slots or none."""
    counted = _by_meter([rate for rate in rates if rate.unit == "calls"])
    if not counted:
        return None
    meters = Meters(tx, agent, counted, now)
    shares, violations = _judge_rates(tx, meters, counted, 0, Amount, now)
    if not violations:
        for name, share in shares.items():
            meters.window(name).take(tx, share, now)
    meters.save()
    return gravest(violations)


def tidy_rates(tx: Transaction, agent: str, rates: Sequence[RateRule], now: int) -> None:
    """Re-date and prune windows, taking nothing. A refused admission's own changes are rolled back."""
    by_meter = _by_meter(rates)
    meters = Meters(tx, agent, by_meter, now)
    _judge_rates(tx, meters, by_meter, 0, Amount, now)
    meters.save()


def settle(tx: Transaction, settlement: Settlement) -> Record:
    """Release what the call held, charge what it spent, and append its record.

    A call that already has a record, because a commit's answer was lost or it was sealed, gets that record back.
    """
    entry = settlement.entry
    tx.lock_agent(entry.agent)
    row = tx.one("DELETE FROM intents WHERE id = ? AND agent = ? RETURNING hold", (entry.id, entry.agent))
    if not row and (record := trail.find(tx, entry.id)):
        return record
    _charge(tx, entry, _Hold.load(row[0]) if row else None, settlement.spent.bounded(), settlement.now)
    return trail.append(tx, tx.origin, entry, settlement.capture)


def seal(tx: Transaction, id: str, agent: str, now: int) -> bool:
    """Record a dead process's call as interrupted, in its own node's chain. False if someone else just did."""
    tx.lock_agent(agent)
    if not (row := tx.one("DELETE FROM intents WHERE id = ? RETURNING origin, hold, entry", (id,))):
        return False
    origin, hold, entry = row[0], _Hold.load(row[1]), Entry.from_json(orjson.loads(row[2]))
    input_tokens = min(entry.cost.input_tokens, hold.amount.tokens)
    cost = replace(
        entry.cost,
        usd=hold.amount.usd,
        input_tokens=input_tokens,
        output_tokens=hold.amount.tokens - input_tokens,
        estimated=True,
    )
    entry = replace(entry, agent=agent, outcome="interrupted", cost=cost)
    _charge(tx, entry, hold, hold.amount, now)
    trail.append(tx, origin, entry, None)
    return True


def _charge(tx: Transaction, entry: Entry, hold: _Hold | None, spent: Amount, now: int) -> None:
    if not hold and not spent:
        return
    tool = hold.tool if hold else tool_meter(entry.call.tool or "")
    slots = hold.slots if hold else {}
    meters = Meters(tx, entry.agent, [AGENT, tool, *slots], now)
    for name in (AGENT, tool):
        account = meters.account(name)
        account.charge(spent, now)
        if hold:
            account.calls -= hold.occupies
            account.held -= hold.amount
    for name, (slot, reserved) in slots.items():
        meters.window(name).correct(tx, slot, reserved, spent.tokens, now)
    meters.save()


def _by_meter(rates: Sequence[RateRule]) -> dict[str, RateRule]:
    """Rules that share a window count a call once, against the lowest of their limits."""
    return {rate_meter(rate): rate for rate in sorted(rates, key=lambda rate: -rate.limit)}


def _judge_rates(
    tx: Transaction, meters: Meters, rates: dict[str, RateRule], tokens: int, least: Callable[[], Amount], now: int
) -> tuple[dict[str, int], list[Violation]]:
    shares, violations = {}, []
    for name, rate in rates.items():
        shares[name] = 1 if rate.unit == "calls" else tokens
        verdict = judge_rate(tx, rate, meters.window(name), shares[name], least, now)
        if isinstance(verdict, Violation):
            violations.append(verdict)
        else:
            shares[name] = verdict
    return shares, violations


def _intent(entry: Entry, now: int) -> str:
    document = entry.to_json()
    document["admitted_at"] = document["admitted_at"] or format_time(now)
    return _json(document)


def _json(value: Any) -> str:
    return orjson.dumps(value).decode()


def judge_budget(
    budget: BudgetRule, accounts: Sequence[Account], reserve: Amount, least: Callable[[], Amount], now: int
) -> Amount | Violation:
    """What the call may hold, which is less than `reserve` only where `least` is."""
    unit = budget.unit
    spent = held = Decimal(0)
    for account in accounts:
        spent = EXACT.add(spent, account.spent(budget.period, now).of(unit))
        held = EXACT.add(held, account.held.of(unit))
    wanted, left = reserve.of(unit), EXACT.subtract(budget.limit if unit == "usd" else int(budget.limit), spent)
    if not wanted or wanted <= EXACT.subtract(left, held):
        return reserve
    needed = min(wanted, least().of(unit))
    could_fit = left > 0 and needed <= left
    if could_fit and not held:
        return Amount(left, reserve.tokens) if unit == "usd" else Amount(reserve.usd, int(left))

    name = f"the budget of {spell(budget.limit, unit)} {_span(budget.period)}{_scope(budget.tool)}"
    if could_fit:
        message = (
            f"calls in flight hold {spell(held, unit)} of the {spell(left, unit)} left in {name}, and this "
            f"call needs up to {spell(wanted, unit)}; try again when they finish, or raise {budget.rule}"
        )
        return Violation(Reason.BUDGET_HELD, budget.rule, message, retry_after=_HELD_RETRY_SECONDS)
    ends = [end for account in accounts if (end := account.resets_at(budget.period, now)) is not None]
    reset = f"it resets at {format_time(max(ends))[:19]}Z" if ends else "it does not reset"
    if left <= 0:
        message = f"{name} is spent ({spell(spent, unit)}), and {reset}; to go on, raise {budget.rule}"
    else:
        message = (
            f"this call could take {spell(needed, unit)}, but {spell(left, unit)} is left in {name}, and {reset}; "
            f"raise {budget.rule}" + (", or send less or ask for fewer output tokens" if reserve.tokens else "")
        )
    return Violation(Reason.COST_LIMIT, budget.rule, message)


def judge_rate(
    tx: Transaction, rate: RateRule, window: RateLog, wanted: int, least: Callable[[], Amount], now: int
) -> int | Violation:
    """What the call takes from the window."""
    if not wanted or (wanted <= rate.limit and not window.wait(tx, wanted, rate.limit, now)):
        return wanted
    name = f"the limit of {rate.limit:,} {rate.unit} in {rate.window_seconds:g} seconds"
    needed = max(min(wanted, least().tokens), 1) if rate.unit == "tokens" else wanted
    if rate.unit == "tokens" and needed > rate.limit:
        message = (
            f"this call could take {needed:,} tokens, so it can never fit {name}; "
            f"raise {rate.rule}, or send less or ask for fewer output tokens"
        )
        return Violation(Reason.COST_LIMIT, rate.rule, message)
    if not (wait := window.wait(tx, needed, rate.limit, now)):
        return min(wanted, rate.limit - window.used)
    seconds = wait / 1_000_000
    message = f"{name} is reached; try again in {math.ceil(seconds)} s, or raise {rate.rule}"
    return Violation(Reason.RATE_LIMIT, rate.rule, message, retry_after=seconds)


def judge_concurrency(rule: ConcurrencyRule, accounts: Sequence[Account]) -> Violation | None:
    if sum(account.calls for account in accounts) < rule.limit:
        return None
    message = (
        f"the limit of {rule.limit:,} calls at once{_scope(rule.tool)} is reached; "
        f"try again when one finishes, or raise {rule.rule}"
    )
    return Violation(Reason.RATE_LIMIT, rule.rule, message, retry_after=1.0)


def gravest(violations: Sequence[Violation]) -> Violation | None:
    """A final refusal before one that invites a retry, and then the longest wait."""
    return max(violations, key=lambda violation: violation.retry_after or math.inf, default=None)


def _span(period: str) -> str:
    return "in total" if period == "total" else f"per {period}"


def _scope(tool: str | None) -> str:
    return f" for {tool}" if tool else ""
