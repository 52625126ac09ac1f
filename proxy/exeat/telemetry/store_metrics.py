"""What only the store and the state folder know: health, budgets, approvals and checkpoints, read between calls."""

import contextlib
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from exeat.audit.last_verification import last_verification
from exeat.audit.record import Entry, admin_entry
from exeat.engine.services import Engine
from exeat.errors import AuditError
from exeat.store import Transaction, approvals, budget_status, trail
from exeat.store.budget_status import BudgetStatus

_THRESHOLD_IDS = uuid.UUID("6f0c5b0e-7a53-4a52-9a57-0d3c1f6e2b19")


class StoreMetrics(Collector):
    def __init__(self, engine: Engine) -> None:
        self.store_up = True
        self._engine = engine
        self._budgets: list[tuple[str, BudgetStatus]] = []
        self._pending = 0
        self._waiting_since: list[int] = []
        self._checkpoint_at = engine.now()
        self._intact = True
        self._announced: set[str] = set()

    def take(self) -> None:
        """Blocks. While the store is down, its figures stay as they last were."""
        engine, store = self._engine, self._engine.store
        verification, recent = last_verification(engine.state), last_verification(engine.state, "recent")
        self._intact = verification is None or verification.ok
        if recent and recent.ok:
            self._checkpoint_at = max(self._checkpoint_at, recent.at)
        self.store_up = store.healthy()
        if not self.store_up:
            return
        with contextlib.suppress(AuditError):
            now, agents = engine.now(), engine.roster.policies
            statuses = store.read(lambda tx: budget_status.status(tx, now))
            self._budgets = [
                (each.agent, budget) for each in statuses if each.agent in agents for budget in each.budgets
            ]
            if not store.read(trail.sizes):  # There is nothing to sign yet.
                self._checkpoint_at = now
            self._pending = len(store.read(lambda tx: approvals.pending_ids(tx, now)))
            self._waiting_since = list(store.read(lambda tx: approvals.waiting_since(tx, now)).values())

    def crossings(self, thresholds: Sequence[int]) -> Iterator[dict[str, Any]]:
        """Blocks. A crossing is a record whose id follows from it, so only one worker of one node ever gets it."""
        current = set()
        for agent, budget in self._budgets:
            for percent in thresholds:
                if not (budget.spent and budget.spent * 100 >= budget.limit * percent):
                    continue
                what = (
                    agent,
                    budget.tool,
                    budget.unit,
                    budget.period,
                    budget.limit.normalize(),
                    budget.resets_at,
                    percent,
                )
                current.add(name := str(uuid.uuid5(_THRESHOLD_IDS, " ".join(map(str, what)))))
                if name in self._announced:
                    continue
                note = f"{agent} has spent {percent}% of {budget.rule}"
                entry = replace(admin_entry("budget.threshold", self._engine.now(), note, agent=agent), id=name)
                if self._engine.store.transact(partial(_append_once, entry=entry)):
                    yield {"id": name, "agent": agent, "threshold_percent": percent, **budget.to_json()}
        self._announced = current

    def collect(self) -> Iterator[GaugeMetricFamily]:
        now = self._engine.now()
        oldest = min(self._waiting_since, default=now)
        for name, meaning, value in (
            ("store_up", "Whether the store took the last write.", self.store_up),
            ("trail_intact", "Whether the last verification of the trail passed.", self._intact),
            ("checkpoint_age_seconds", "Time since the trail was last signed.", (now - self._checkpoint_at) / 1e6),
            ("approvals_pending", "Calls and changed tools that wait for a person, on all nodes.", self._pending),
            ("approval_wait_seconds", "How long the oldest of those calls has waited.", (now - oldest) / 1e6),
        ):
            yield GaugeMetricFamily(f"exeat_{name}", meaning, float(value))
        for name, meaning in (("limit", "Its cap."), ("spent", "Spent this period."), ("held", "Held by calls.")):
            family = GaugeMetricFamily(
                f"exeat_budget_{name}", f"A budget. {meaning}", labels=("agent", "rule", "unit", "period")
            )
            for agent, budget in self._budgets:
                family.add_metric((agent, budget.rule, budget.unit, budget.period), float(getattr(budget, name)))
            yield family


def _append_once(tx: Transaction, entry: Entry) -> bool:
    tx.lock_agent(entry.agent)
    return trail.find(tx, entry.id) is None and bool(trail.append(tx, tx.origin, entry))
