import decimal
from dataclasses import replace
from decimal import Decimal

import pytest

from exeat.audit.record import CostInfo, parse_time
from exeat.policy import ConcurrencyRule
from exeat.state import StateDir
from exeat.store import controls, ledger, open_store
from exeat.store.ledger import Amount
from tests.support.ledger import HOUR, NOW, SECOND, Call, admission, budget, rate, records, standing, usd
from tests.support.shimming import wait_for


def test_limits_hold_three_reservations_fit_a_dollar_and_held_is_retryable(store):
    def call():
        return Call(store, reserve=usd("0.30"), budgets=[budget("1")])

    calls = [call() for _ in range(4)]
    assert [each.reason for each in calls] == [None, None, None, "budget_held"]
    assert 0 < calls[3].violation.retry_after <= 60
    assert "hold $0.90 of the $1.00 left" in calls[3].violation.message
    calls[3].settle(outcome="refused")
    assert call().reason == "budget_held"
    calls[0].settle(usd("0.10"))
    assert call().reason is None


@pytest.mark.parametrize("tool", ["search", "s*"])
def test_limits_hold_for_a_tools_own_budget_while_its_calls_are_in_flight(store, tool):
    calls = [Call(store, reserve=usd("0.30"), budgets=[budget("1", tool=tool)]) for _ in range(4)]
    assert [each.reason for each in calls] == [None, None, None, "budget_held"]


def test_spent_is_final_and_says_when_it_resets(store):
    daily = {"budgets": [budget("1", "day")], "reserve": usd("0.5")}
    Call(store, **daily).settle(usd("0.6"))
    too_big = Call(store, **daily).violation
    assert (too_big.reason, too_big.retry_after) == ("cost_limit", None)
    assert too_big.message == (
        "this call could take $0.50, but $0.40 is left in the budget of $1.00 per day, and it resets at "
        "2026-12-21T00:00:00Z; raise rules.resource_limits.cap"
    )
    Call(store).settle(usd("0.4"))
    assert "is spent ($1.00)" in Call(store, **daily).violation.message
    assert Call(store, budgets=daily["budgets"]).reason is None, "a free call"


def test_holds_are_released_on_every_exit(store):
    for outcome in ("completed", "refused", "failed", "aborted"):
        call = Call(store, reserve=Amount(Decimal(1), 50), budgets=[budget("1")])
        assert call.reason is None
        call.settle(outcome=outcome)
    assert (standing(store).held, standing(store).in_flight) == (Amount(), 0)


def test_a_cap_added_later_sees_earlier_spend_until_its_period_ends(store):
    ends = {"hour": "2026-12-20T11:00:00Z", "day": "2026-12-21T00:00:00Z", "month": "2027-01-01T00:00:00Z"}
    Call(store).settle(usd("1"))
    for period, end in ends.items():
        capped = {"budgets": [budget("1", period)], "reserve": usd("0.01")}
        assert end in Call(store, parse_time(end) - 1, **capped).violation.message
        assert Call(store, parse_time(end), **capped).reason is None
    assert "does not reset" in Call(store, 2 * NOW, budgets=[budget("1")], reserve=usd("0.01")).violation.message


def test_money_is_exact_whatever_the_programs_decimal_context(store):
    with decimal.localcontext(prec=3):
        for cost in ["0.1"] * 3 + ["1000000000000", "0.000000000000000001", "-5"]:
            Call(store).settle(usd(cost))
    assert standing(store).spent["total"].usd == Decimal("1000000000000.300000000000000001")


def test_budgets_are_per_agent_and_per_tool_or_glob(store):
    Call(store, tool="GitHub.read").settle(Amount(tokens=60))
    Call(store, tool="github.write", reserve=Amount(tokens=30))
    Call(store, tool="search").settle(Amount(tokens=1000))

    def reason(pattern, tokens, **options):
        caps = [budget(100, unit="tokens", tool=pattern)]
        call = Call(store, **{"tool": "github.read", "reserve": Amount(tokens=tokens), "budgets": caps} | options)
        call.settle()
        return call.reason

    assert [reason("github.read", tokens) for tokens in (40, 41)] == [None, "cost_limit"]
    assert [reason("github.*", tokens) for tokens in (10, 11, 41)] == [None, "budget_held", "cost_limit"]
    assert [reason("*.read", tokens) for tokens in (40, 41)] == [None, "cost_limit"]
    assert [reason(None, 1), reason(None, 100, agent="b")] == ["cost_limit", None]


def test_an_open_ended_call_runs_alone_on_what_remains(store):
    guess = {"reserve": usd("5"), "budgets": [budget("1")], "least": Amount}
    first = Call(store, **guess)
    assert (first.reason, standing(store).held) == (None, usd("1"))
    assert Call(store, **guess).reason == "budget_held"
    first.settle(usd("0.75"))
    second = Call(store, **guess)
    assert (second.reason, standing(store).held) == (None, usd("0.25"))
    second.settle(usd("0.30"))
    assert Call(store, **guess).reason == "cost_limit"


def test_a_refusal_takes_nothing_from_any_limit_and_the_final_reason_wins(store):
    limits = {"rates": [rate(1), rate(2, key="search")], "budgets": [budget("1")]}
    assert Call(store, reserve=usd("2"), **limits).reason == "cost_limit"
    assert Call(store, reserve=usd("1"), **limits).reason is None
    assert Call(store, reserve=usd("2"), **limits).reason == "cost_limit"
    assert Call(store, **limits).reason == "rate_limit"
    assert [Call(store, rates=limits["rates"][1:]).reason for _ in range(2)] == [None, "rate_limit"]


def test_limits_hold_when_a_channel_that_took_no_slot_ends(store):
    one = {"concurrency": [ConcurrencyRule(tool=None, limit=1, rule="rules.rate_limits.global_limit")]}
    channel = Call(store, occupies=False, **one)
    assert Call(store, **one).reason is None
    channel.settle()
    assert Call(store, **one).reason == "rate_limit"


def test_concurrency_counts_calls_in_flight(store):
    two = {"concurrency": [ConcurrencyRule(tool="git*", limit=2, rule="rules.rate_limits.per_tool")]}
    Call(store, tool="search")
    calls = [Call(store, tool=tool, **two) for tool in ("github", "gitlab", "github")]
    assert [call.reason for call in calls] == [None, None, "rate_limit"]
    calls[1].settle()
    assert Call(store, tool="github", **two).reason is None


def test_log_mode_admits_and_counts_but_never_passes_a_halt(store):
    call = Call(store, reserve=usd("2"), budgets=[budget("1")], rates=[rate(1)], enforce=False)
    assert (call.reason, standing(store).held) == ("cost_limit", usd("2"))
    assert Call(store, rates=[rate(1)]).reason == "rate_limit"
    store.transact(lambda tx: controls.halt(tx, "a", NOW, "root"))
    assert (Call(store, enforce=False).reason, standing(store).in_flight) == ("halted", 1)


def test_one_record_however_often_a_call_is_settled(store):
    admitted, refused = Call(store, reserve=usd("1")), Call(store, rates=[rate(0)])
    first = [admitted.settle(usd("1")), refused.settle(outcome="refused")]
    assert [admitted.settle(usd("1")), refused.settle(outcome="refused")] == first == records(store)
    assert (standing(store).spent["total"], standing(store).held) == (usd("1"), Amount())


def test_limits_hold_across_a_restart_and_an_open_intent_is_sealed_with_its_reservation(store, store_url, tmp_path):
    asked = admission(reserve=Amount(Decimal("0.7"), 25), rates=[rate(1)])
    entry = replace(asked.entry, cost=CostInfo(model="m", input_tokens=10))
    assert store.transact(lambda tx: ledger.admit(tx, replace(asked, entry=entry))) is None
    store.close()
    with open_store(StateDir(tmp_path / "state"), store_url) as again:
        assert Call(again, rates=[rate(1)]).reason == "rate_limit"
        wait_for(lambda: again.recover(NOW))  # PostgreSQL ends the old session in its own time.
        (record,) = records(again)
        assert (record["id"], record["outcome"]) == (entry.id, "interrupted")
        wanted = {"usd": "0.7", "model": "m", "input_tokens": 10, "output_tokens": 15, "estimated": True}
        assert record["cost"].items() >= wanted.items()
        assert (standing(again).spent["day"], standing(again).held) == (Amount(Decimal("0.7"), 25), Amount())


def test_a_clock_that_steps_back_refills_no_budget_and_a_wrong_one_does_not_freeze_it(store):
    hourly = {"budgets": [budget("1", "hour")], "reserve": usd("1")}
    Call(store, **hourly).settle(usd("1"))
    assert [Call(store, now, **hourly).reason for now in (NOW - HOUR, NOW)] == ["cost_limit"] * 2
    year_before = NOW - 365 * 24 * HOUR
    assert [Call(store, now, **hourly).reason for now in (year_before, year_before + HOUR)] == ["cost_limit", None]


def test_any_tool_name_can_be_metered(store):
    for tool in ["nul\0", "\ud800", "".join(map(str, range(3000))), "%?'"]:
        capped = {"tool": tool, "reserve": usd("1"), "budgets": [budget("1", tool=tool)], "rates": [rate(9, key=tool)]}
        call = Call(store, **capped)
        call.settle(usd("1"))
        assert (call.reason, Call(store, **capped).reason) == (None, "cost_limit")


def test_a_cost_that_is_not_a_number_is_an_error(store):
    with pytest.raises(ValueError, match="finite"):
        Call(store, reserve=usd("NaN"))


def test_sweep_prunes_slots_and_idle_rows_and_keeps_spend(store):
    for number in range(60):
        Call(store, tool=f"free{number}", rates=[rate(100)]).settle()
    Call(store, NOW + 30 * SECOND, rates=[rate(100)]).settle(usd("1"))

    def left_at(now):
        while store.transact(lambda tx: ledger.sweep(tx, now)):
            pass
        return store.read(lambda tx: [tx.one(f"SELECT count(*) FROM {table}")[0] for table in ("slots", "meters")])

    assert left_at(NOW + 60 * SECOND) == [1, 3]
    assert Call(store, NOW + 60 * SECOND, rates=[rate(1)]).violation.retry_after == 30
    assert left_at(NOW + 90 * SECOND) == [0, 2]
    assert standing(store).spent["total"] == usd("1")


@pytest.mark.parametrize("beside_a_call", [False, True])
def test_limits_hold_for_a_channel_that_costs_money_before_anything_is_spent(store, beside_a_call):
    other = Call(store) if beside_a_call else None
    channel = Call(store, reserve=usd("0.6"), occupies=False)
    if other:
        other.settle()
    store.transact(lambda tx: ledger.sweep(tx, NOW))
    assert Call(store, reserve=usd("0.6"), budgets=[budget("1")]).reason == "budget_held"
    channel.settle(usd("0.6"))
    assert standing(store).held == Amount()
    assert Call(store, reserve=usd("0.6"), budgets=[budget("1", tool="search")]).reason == "cost_limit"
