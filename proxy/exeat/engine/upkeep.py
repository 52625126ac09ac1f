"""What a running engine does between calls: watches for halts, and keeps the store and the trail in order."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

import structlog

from exeat.audit.record import admin_entry
from exeat.engine.checkpoint_jobs import CheckpointJobs
from exeat.engine.conversation import settle_obligations
from exeat.engine.services import Engine
from exeat.faults import describe
from exeat.store import approvals, controls, ledger, marks, rollups, trail

log = structlog.get_logger()

_HALT_SECONDS = 0.2
_CHORE_SECONDS = 1.0
_RECOVERY_SECONDS = 5.0
_TOTALS_SECONDS = 2.0
_FOLDS_AT_ONCE = 10
_RECORDS_AT_ONCE = 200


class Upkeep:
    def __init__(self, engine: Engine, checkpoint_jobs: CheckpointJobs) -> None:
        self._engine, self._checkpoint_jobs = engine, checkpoint_jobs
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        self.every(_HALT_SECONDS, self._cut_halted)
        self.every(_CHORE_SECONDS, self._write_waiting)
        self.every(_CHORE_SECONDS, self._end_conversations)
        self.every(_CHORE_SECONDS, lambda: asyncio.to_thread(self._checkpoint_jobs.tick, self._engine.now()))
        self.every(_RECOVERY_SECONDS, self._tidy)
        self.every(_TOTALS_SECONDS, self._fold_totals)

    def every(self, seconds: float, chore: Callable[[], Awaitable[None]]) -> None:
        self._tasks.append(asyncio.create_task(repeat(seconds, chore)))

    async def stop(self, *, agents_gone: bool = False) -> None:
        """Call after the last call has ended. With `agents_gone`, their conversations and marks are over too."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._engine.questions.close()
        try:
            await self._write_waiting()
            if agents_gone:
                await self._end_conversations(ending=True)
                await self._end_run()
        except Exception as error:
            log.error("records could not be written", count=len(self._engine.unwritten), error=describe(error))
        await asyncio.to_thread(self._checkpoint_jobs.close, self._engine.now())

    async def _cut_halted(self) -> None:
        engine = self._engine
        # Only calls from before the reading are cut: a later one may follow a resume.
        calls = list(engine.in_flight)
        await engine.read_halts()
        for call in calls:
            if engine.is_halted(call.agent):
                call.interrupt(controls.refusal(call.agent))

    async def _write_waiting(self) -> None:
        engine = self._engine

        async def write_next() -> None:
            # Taken only here, since a task that is cancelled before it starts could not put it back.
            await engine.write(engine.unwritten.popleft(), admitted=True)

        while engine.unwritten:
            writes = [write_next() for _ in range(min(len(engine.unwritten), _RECORDS_AT_ONCE))]
            for result in await asyncio.gather(*writes, return_exceptions=True):
                if isinstance(result, BaseException):
                    raise result
        if lost := engine.lost_records:
            note = f"{lost} refused calls have no record, since too many waited while the store was down"
            await engine.commit(lambda tx: trail.append(tx, tx.origin, admin_entry("gap", engine.now(), note), None))
            engine.lost_records -= lost

    async def _end_conversations(self, *, ending: bool = False) -> None:
        engine = self._engine
        for agent, policy in list(engine.roster.policies.items()):
            if policy.rules.behavior:
                work = partial(settle_obligations, agent=agent, policy=policy, now=engine.now(), ending=ending)
                for record in await engine.commit(work):
                    engine.announce(record, engine.observers)

    async def _end_run(self) -> None:
        engine = self._engine
        for agent in engine.roster.policies if engine.agent_run else ():
            work = partial(marks.end_run, agent=agent, run=engine.agent_run, now=engine.now())
            if record := await engine.commit(work):
                engine.announce(record, engine.observers)

    async def _fold_totals(self) -> None:
        """Each batch is a transaction of its own, so calls are admitted in between."""
        engine = self._engine
        for _ in range(_FOLDS_AT_ONCE):
            if not await engine.commit(lambda tx: rollups.fold(tx, engine.now())):
                break

    async def _tidy(self) -> None:
        engine = self._engine
        if sealed := await asyncio.to_thread(engine.store.recover, engine.now()):
            log.warning("sealed the calls of a process that died", count=sealed)
        await engine.commit(lambda tx: approvals.expire(tx, engine.now()))
        while await engine.commit(lambda tx: ledger.sweep(tx, engine.now())):
            pass


async def repeat(seconds: float, chore: Callable[[], Awaitable[None]]) -> None:
    """A fault is logged when it first appears, and the chore is tried again."""
    last_fault = None
    while True:
        await asyncio.sleep(seconds)
        try:
            await chore()
            last_fault = None
        except Exception as error:
            if (fault := describe(error)) != last_fault:
                log.error("upkeep failed", error=fault)
            last_fault = fault
