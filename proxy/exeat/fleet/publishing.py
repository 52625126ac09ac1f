"""Tells the store which policies this process holds, and which of them fail to reload."""

import asyncio
import contextlib
import json
import time
from collections.abc import Callable
from pathlib import Path

from exeat.engine.services import Engine
from exeat.errors import AuditError, ExeatError
from exeat.fleet.roster import LiveRoster
from exeat.policy import Policy
from exeat.policy.agents import is_url
from exeat.policy.summary import summarise
from exeat.store import live_policies
from exeat.store.live_policies import BUILT_IN, LivePolicy

PUBLISH_SECONDS = 0.3
_CHECK_SECONDS = 30
"""A node that was cut off from PostgreSQL for long enough is taken for dead, and its rows are removed."""


class Publisher:
    def __init__(self, engine: Engine, faults: Callable[[], dict[str, str]]) -> None:
        """`faults` gives them by agent."""
        self._engine, self._faults = engine, faults
        self._published: object = None
        self._checked_at = time.monotonic()

    def publish_if_possible(self) -> None:
        """Blocks. Others report a store that is down, and the next tick tries again."""
        roster, store = self._engine.roster, self._engine.store
        policies, faults = dict(roster.policies), self._faults()
        rows = []
        for agent in {**policies, **faults}:
            policy = policies.get(agent)
            digest, loaded_at = (policy.digest, policy.loaded_at) if policy else (None, None)
            source = self._source(agent, policy)
            rows.append(LivePolicy(agent, store.origin, source, digest, loaded_at, faults.get(agent)))
        distinct = {policy.digest: policy for policy in policies.values()}
        contents = {digest: _content(policy) for digest, policy in distinct.items()}
        with contextlib.suppress(AuditError):
            store.transact(lambda tx: live_policies.publish(tx, rows, contents))
            self._published = policies, faults

    def withdraw(self) -> None:
        """Blocks."""
        with contextlib.suppress(AuditError):
            self._engine.store.transact(lambda tx: live_policies.forget(tx, tx.identity.name))

    async def tick(self) -> None:
        if time.monotonic() > self._checked_at + _CHECK_SECONDS:
            self._checked_at = time.monotonic()
            if not await self._engine.read(live_policies.is_published):
                self._published = None
        if self._published != (self._engine.roster.policies, self._faults()):
            await asyncio.to_thread(self.publish_if_possible)

    def _source(self, agent: str, policy: Policy | None) -> str:
        roster = self._engine.roster
        if not (isinstance(roster, LiveRoster) and (location := roster.locations.get(agent))):
            return str(policy.files[0]) if policy and policy.files else BUILT_IN
        if not is_url(location):
            return str(Path(location).absolute())
        try:
            return roster.source(location).name
        except ExeatError:
            return "a URL that cannot be used"


def _content(policy: Policy) -> str:
    facts = {"name": policy.name, "version": policy.version, "summary": summarise(policy), "merged": policy.merged()}
    return json.dumps(facts, default=float)
