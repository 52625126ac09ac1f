"""What admit and settle cost on each database, against a bare commit in the same run."""

import asyncio
import os
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from pathlib import Path

from exeat.audit.record import CallInfo, Entry
from exeat.policy import BudgetRule, RateRule
from exeat.state import StateDir
from exeat.store import Durability, Store, Transaction, ledger, open_store
from tests.support.stores import postgres_server

_COST = ledger.Amount(Decimal("0.0035"), 1100)
_BUDGETS = (BudgetRule(None, "usd", Decimal(10**6), "day", "budget"),)
_RATES = (RateRule("global", 10**6, 3600, "calls", "rate"),)
_IN_FLIGHT = 50


def run(quick: bool) -> None:
    calls, slots = (100, 2000) if quick else (400, 100_000)
    print(f"{'store':<20}{'case':<32}{'us':>8}{'commits':>9}")
    server = postgres_server(fsync=True)
    stores: list[tuple[str, str | None, Durability]] = [
        ("SQLite, process", None, "process"),
        ("SQLite, power", None, "power"),
        ("PostgreSQL", server.new_database(), "process"),
    ]
    for name, url, durability in stores:
        with (
            tempfile.TemporaryDirectory() as folder,
            open_store(StateDir(Path(folder)), url, durability=durability) as store,
        ):
            cases = {"bare commit": partial(_bare, store), "a call alone": partial(_alone, store)}
            cases[f"a call among {_IN_FLIGHT}"] = partial(_together, store)
            if durability == "process":
                _fill(store, slots // 10 if url else slots)
                cases[f"alone, {slots // 10 if url else slots:,} in its window"] = partial(_alone, store, agent="busy")
            figures = _measure(cases, calls)
            if url:
                figures |= _server_cpu(store, calls // 2)
            for case, cost in figures.items():
                print(f"{name:<20}{case:<32}{cost:>8.0f}{cost / figures['bare commit']:>9.1f}")
            if url:
                query = "SELECT pg_total_relation_size('trail_records') / count(*) FROM trail_records"
                print(f"{name:<20}{store.read(partial(Transaction.all, sql=query))[0][0]} bytes a record, with indexes")


def _measure(
    cases: dict[str, Callable[[int], None]], calls: int, seconds: Callable[[], float] = time.perf_counter
) -> dict[str, float]:
    """Microseconds a call. The cases take turns, so that a busy machine slows them alike."""
    rounds: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(5):
        for name, case in cases.items():
            start = seconds()
            case(calls)
            rounds[name].append((seconds() - start) / calls * 1e6)
    return {name: statistics.median(times) for name, times in rounds.items()}


def _server_cpu(store: Store, calls: int) -> dict[str, float]:
    """A server on a core of its own sleeps between statements, and is charged for each time that the core wakes.

    That cost belongs to the machine and can exceed the work itself, so only the last case includes it.
    """
    ((backend,),) = store.transact(lambda tx: tx.all("SELECT pg_backend_pid()"))
    counter = Path(f"/proc/{backend}/schedstat")
    if not counter.exists():
        return {}
    cores = os.sched_getaffinity(0)

    def on(core: int, case: Callable[[Store, int], None], calls: int) -> None:
        os.sched_setaffinity(backend, {core})
        case(store, calls)

    def keep_our_threads_to(chosen: set[int]) -> None:
        for thread in threading.enumerate():
            os.sched_setaffinity(thread.native_id or 0, chosen)

    cases: dict[str, Callable[[int], None]] = {
        "server's CPU, alone": partial(on, min(cores), _alone),
        f"server's CPU, among {_IN_FLIGHT}": partial(on, min(cores), _together),
        "the same, on another core": partial(on, max(cores), _together),
    }
    keep_our_threads_to({min(cores)})
    try:
        return _measure(cases, calls, lambda: int(counter.read_text().split()[0]) / 1e9)
    finally:
        keep_our_threads_to(cores)


def _call(agent: str) -> tuple[Callable[[Transaction], object], Callable[[Transaction], object]]:
    now = time.time_ns() // 1000
    call = CallInfo(tool="openai.chat", method="POST", url="https://api.example.com/v1/chat/completions")
    entry = Entry(timestamp=now, agent=agent, call=call)
    admission = ledger.Admission(entry, now, "openai.chat", _COST, _RATES, _BUDGETS)
    return partial(ledger.admit, admission=admission), partial(
        ledger.settle, settlement=ledger.Settlement(entry, now, _COST)
    )


def _bare(store: Store, calls: int) -> None:
    for _ in range(calls):
        assert store.healthy()


def _alone(store: Store, calls: int, agent: str = "default") -> None:
    for _ in range(calls):
        admit, settle = _call(agent)
        assert store.transact(admit) is None
        store.transact(settle)


def _together(store: Store, calls: int) -> None:
    async def client() -> None:
        for _ in range(calls // _IN_FLIGHT):
            admit, settle = _call("default")
            assert await store.submit(admit) is None
            await store.submit(settle)

    async def clients() -> None:
        await asyncio.gather(*(client() for _ in range(_IN_FLIGHT)))

    asyncio.run(clients())


def _fill(store: Store, slots: int) -> None:
    now = time.time_ns() // 1000
    for _ in range(slots // 200):
        store.transact(lambda tx: [ledger.take_rates(tx, "busy", _RATES, now) for _ in range(200)])
