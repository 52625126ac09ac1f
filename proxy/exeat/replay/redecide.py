"""Decides recorded traffic again under another policy, in the recorded order and on the recorded clock."""

import asyncio
import contextlib
import heapq
import itertools
import shutil
import tempfile
from collections.abc import Callable, Container, Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from exeat.audit.files import Progress
from exeat.audit.filters import EVERYTHING, RecordFilter
from exeat.audit.record import OWN_AGENT, Record, format_time, parse_time
from exeat.engine.allowance import Allowance
from exeat.engine.ports import Login
from exeat.engine.services import Engine
from exeat.faults import PLUGIN_RULE
from exeat.policy import Policy
from exeat.policy.agents import DEFAULT_AGENT
from exeat.redact import prepare
from exeat.replay.carried import is_outside_policy
from exeat.replay.flows import Flows, unrecorded_ends
from exeat.replay.obligations import END, Obligations
from exeat.replay.recording import Recorded, Recording, is_live_call
from exeat.replay.rerun import Rerun
from exeat.replay.result import Change, Result, Undecided
from exeat.state import StateDir
from exeat.store import Store, Transaction, controls, ledger, marks, open_memory_store, trail
from exeat.violation import Reason

_TIDY_EVERY = 500
_BY_VALUE = (".arguments", "rules.sensitivity_labels", "rules.events")
"""Rules that may have judged a value which the kept body no longer holds."""
_BY_HISTORY = ("rules.behavior", "rules.flow", "rules.rate_limits", "rules.resource_limits", "tools.", "exeat.halt")
"""Rules that may count earlier calls."""


def replay(
    state: StateDir,
    store: Store,
    policy: Policy,
    *,
    wanted: RecordFilter = EVERYTHING,
    limit: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Blocks, so call it outside any event loop. `state` and `store` are only read.

    `wanted` chooses the calls to report on. An agent's other calls are still run, since they took slots and money.
    With `limit`, only that many of the latest records are run, and limits start from nothing spent.
    """
    recording, since = Recording(state, store), None
    scope = RecordFilter(until=wanted.until, agent=wanted.agent)
    if limit is not None and (latest := store.read(partial(trail.page, wanted=scope, limit=limit))).cursor:
        since = parse_time(latest.records[-1]["timestamp"])
    # The halts of all agents are records of no one agent.
    everyone = RecordFilter(since=since, until=wanted.until)
    agents, skipped, total = _agents(recording.records(everyone), policy, wanted.agent)
    with tempfile.TemporaryDirectory() as folder, open_memory_store(scratch := StateDir(Path(folder))) as memory:
        with contextlib.suppress(OSError):  # Compiled scanners, which only save time.
            shutil.copytree(state.path / "cache", scratch.path / "cache")
        loop = _RecordedLoop()
        roster, unbounded = _Everyone(agents, policy), Allowance(2**62)
        engine = Engine(scratch, memory, roster, clock=loop.now, capture=False, inline=True, allowance=unbounded)
        with contextlib.closing(engine), asyncio.Runner(loop_factory=lambda: loop) as runner:
            prepare(policy, engine.cache_dir)
            session = _Session(engine, loop, policy, recording, wanted, is_cut=since is not None)
            run_ends = unrecorded_ends(recording.records(everyone)) if policy.rules.flow else set()
            runner.run(session.run(recording.records(everyone), run_ends, total, progress))
            cut_short = wanted.until is not None and store.read(
                partial(trail.count, wanted=RecordFilter(since=wanted.until))
            )
            session.end_conversations(store, whole=since is None and not cut_short)
    session.result.skipped_agents = skipped
    session.result.changed.sort(key=lambda change: change.timestamp)
    return session.result


def _agents(records: Iterable[Record], policy: Policy, chosen: str | None) -> tuple[list[str], list[str], int]:
    """Those to replay, those to leave, and the number of records.

    A policy is for the agent that it names, or else for those whose policy had its name.
    """
    under_it: dict[str, bool] = {}
    total = 0
    for record in records:
        total += 1
        if is_live_call(record):
            under_it[record["agent"]] = under_it.get(record["agent"]) or record["policy"]["name"] == policy.name
    if chosen is not None:
        return [chosen], [], total
    agents = [agent for agent, named in under_it.items() if named] or list(under_it)
    if policy.agent != DEFAULT_AGENT and policy.agent in under_it:
        agents = [policy.agent]
    return agents, sorted(under_it.keys() - set(agents)), total


class _Everyone:
    def __init__(self, agents: Iterable[str], policy: Policy) -> None:
        self.policies = dict.fromkeys(agents, policy)

    def identify(self, login: Login | None, source: str) -> str | None:
        return None


class _RecordedLoop(asyncio.SelectorEventLoop):
    """Its timers run on the recorded clock too, so a time limit falls when it would have."""

    _first = _now = 0

    def now(self) -> int:
        return self._now

    def time(self) -> float:
        return (self._now - self._first) / 1e6

    async def advance(self, moment: int) -> None:
        self._first, self._now = self._first or moment, max(self._now, moment)
        # One turn for a timer to come due, one for it to cancel its call, and one for that call to settle.
        for _ in range(3):
            await asyncio.sleep(0)


class _Session:
    def __init__(
        self,
        engine: Engine,
        loop: _RecordedLoop,
        policy: Policy,
        recording: Recording,
        wanted: RecordFilter,
        *,
        is_cut: bool,
    ) -> None:
        self._engine, self._loop, self._policy, self._recording, self._wanted = engine, loop, policy, recording, wanted
        self._is_cut = is_cut or any(
            record.get("retention") for record in recording.records(RecordFilter(agent=OWN_AGENT))
        )
        """Earlier records are left out, or have been dropped."""
        self.result = Result()
        self._agenda: list[tuple[int, int, Callable[[], asyncio.Future[None] | None]]] = []
        self._order = itertools.count()
        self._halted_by_policy: set[str] = set()
        self._halted_by_operator: set[str] = set()
        self._diverged: set[str] = set()
        """Agents whose limits and conversations no longer stand as they did."""
        self._unseen: set[str] = set()
        """Agents with calls that behaviour rules could not see."""
        self._obligations = Obligations(engine, policy)
        self._flows = Flows(engine, self.result)

    async def run(
        self, records: Iterable[Record], run_ends: Container[str], total: int, progress: Progress | None
    ) -> None:
        """A call is judged no earlier than it began, so only calls in flight are ever held."""
        for done, record in enumerate(records, 1):
            began = parse_time(record["timestamp"])
            await self._catch_up(began)
            if record["call"]["kind"] == "admin":
                await self._loop.advance(began)
                self._administer(record, began)
            elif is_live_call(record) and record["agent"] in self._engine.roster.policies:
                recorded = self._recording.open(record)
                self._plan(recorded.judged_at, partial(self._begin, recorded, _matches(record, self._wanted)))
                if record["id"] in run_ends:
                    self._plan(recorded.settled_at + 1, partial(self._flows.clear, record["agent"], record["run"]))
            if done % _TIDY_EVERY == 0:
                self._engine.store.transact(self._tidy)
                if progress:
                    progress(done, total)
        await self._catch_up(2**62)

    def end_conversations(self, live: Store, *, whole: bool) -> None:
        self._obligations.report(self.result, live, self._unseen, whole=whole)

    def _plan(self, moment: int, step: Callable[[], asyncio.Future[None] | None]) -> None:
        heapq.heappush(self._agenda, (moment, next(self._order), step))

    async def _catch_up(self, moment: int) -> None:
        while self._agenda and self._agenda[0][0] <= moment:
            due, _, step = heapq.heappop(self._agenda)
            await self._loop.advance(due)
            if pending := step():
                await pending

    def _tidy(self, tx: Transaction) -> None:
        trail.discard_scratch_records(tx)
        while ledger.sweep(tx, self._engine.now()):
            pass

    def _administer(self, record: Record, now: int) -> None:
        """An operator's halt is a fact. One that the old policy caused is for the new one to cause or not."""
        action, agent = record["call"]["tool"], record["agent"]
        if action == END and agent in self._engine.roster.policies:
            self._obligations.note_end(record, _matches(record, self._wanted))
        elif action == marks.CLEARED:
            self._flows.clear(agent, record.get("run"))
        elif action == "halt":
            (self._halted_by_policy if record["policy"]["digest"] else self._halted_by_operator).add(agent)
        elif action == "resume":
            self._halted_by_policy.discard(agent)
            self._halted_by_operator.discard(agent)
            self._engine.store.transact(lambda tx: controls.resume(tx, None if agent == "*" else agent, now, "replay"))

    def _begin(self, recorded: Recorded, reported: bool) -> asyncio.Future[None] | None:
        entry, engine = recorded.entry, self._engine
        self.result.calls += reported
        if self._is_beyond_policy(recorded):
            return None
        if recorded.head is None and entry.call.kind != "function":
            if reported and entry.policy.digest != self._policy.digest:
                self.result.leave_undecided(Undecided(entry.id, entry.policy.decision, "its URL was not kept"))
            return None
        self._obligations.settle(entry.agent)
        rerun = Rerun(engine, self._policy, recorded)
        task = asyncio.create_task(self._judge(rerun, reported))

        def end() -> asyncio.Future[None]:
            if recorded.ending and recorded.ending.reason is Reason.HALTED and self._only_policy_halted(entry.agent):
                rerun.halt_stands = any(halt.covers(entry.agent) for halt in engine.store.read(controls.halts))
            rerun.due.set()
            return task

        self._plan(recorded.settled_at, end)
        return asyncio.create_task(_until(rerun.waiting))

    def _is_beyond_policy(self, recorded: Recorded) -> bool:
        """Ended before admission by something that no policy decides: a fault, an operator, or the agent leaving."""
        entry, ending = recorded.entry, recorded.ending
        if entry.admitted_at is not None:
            return False
        if ending and ending.reason is Reason.HALTED:
            return not self._only_policy_halted(entry.agent)
        return is_outside_policy(ending.rule) if ending else entry.outcome == "aborted"

    def _only_policy_halted(self, agent: str) -> bool:
        return agent in self._halted_by_policy and not {agent, "*"} & self._halted_by_operator

    async def _judge(self, rerun: Rerun, reported: bool) -> None:
        if self._policy.on_violation == "halt":
            await self._engine.read_halts()
        await rerun.run()
        entry, record = rerun.entry, rerun.record
        assert record is not None
        self._obligations.note_call(rerun.recorded, record["conversation"], reported)
        if reported:
            self._flows.count(record)
        before, after = entry.policy.decision, rerun.decision
        violation = record["violation"] if after in ("blocked", "flagged") else None
        new = violation
        if violation is None and entry.violation and before in ("blocked", "flagged"):
            violation = {"reason": entry.violation.reason.value, "rule": entry.violation.rule}
            violation["message"] = entry.violation.message
        doubt = self._doubt(rerun, new, violation["rule"] if violation else "") if before != after else None
        if before != after and doubt is None:
            self._diverged.add(entry.agent)
            if reported:
                self.result.changed.append(_change(rerun, violation, new and self._policy.source(new["rule"])))
        elif reported and (why := doubt or (None if rerun.same_policy else rerun.gap)):
            self.result.leave_undecided(Undecided(entry.id, before, why))
        if rerun.by_record and entry.admitted_at is not None:
            self._unseen.add(entry.agent)
        if not rerun.same_policy:
            self._diverged.add(entry.agent)

    def _doubt(self, rerun: Rerun, new: Record | None, rule: str) -> str | None:
        """Why a different decision says more about the recording than about the policy."""
        entry = rerun.entry
        if new and new["reason"] == Reason.INTERNAL_ERROR:
            return "the engine failed while deciding it again"
        if not new and rule.startswith(PLUGIN_RULE):
            return "a plugin decided it, and replay runs none"
        is_unchanged = rerun.same_policy and entry.agent not in self._diverged
        if is_unchanged and rerun.gap:
            return rerun.gap
        if is_unchanged and self._is_cut and rule.startswith(_BY_HISTORY):
            return "this policy decided it on earlier calls, which are not among those replayed"
        if new and new["reason"] == Reason.OUTPUT_SIZE and rerun.recorded.may_be_joined:
            return "the size of a generator's items was not kept"
        if new and rerun.recorded.has_lost_values and any(part in rule for part in _BY_VALUE):
            return f"{rule} may have judged a value that was redacted"
        if rule.startswith("rules.behavior") and entry.agent in self._unseen and self._policy.rules.behavior:
            return "behaviour rules could not see earlier calls, whose bodies were not kept"
        return None


async def _until(event: asyncio.Event) -> None:
    await event.wait()


def _matches(record: Record, wanted: RecordFilter) -> bool:
    if wanted == EVERYTHING:
        return True
    columns, given = trail.columns_of(record), asdict(wanted)
    since, _ = given.pop("since"), given.pop("until")
    exact = all(value is None or getattr(columns, name) == value for name, value in given.items())
    return exact and (since is None or columns.timestamp >= since)


def _change(rerun: Rerun, violation: Record | None, source: str | None) -> Change:
    entry, after, said = rerun.entry, rerun.decision, violation or {}
    return Change(
        id=entry.id,
        before=entry.policy.decision,
        after=after,
        reason=said.get("reason"),
        rule=said.get("rule"),
        message=said.get("message"),
        source=source,
        caveat=None if after == "blocked" else rerun.gap,
        timestamp=format_time(entry.timestamp),
        agent=entry.agent,
        tool=entry.call.tool,
        method=entry.call.method,
        url=entry.call.url,
    )
