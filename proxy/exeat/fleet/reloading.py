"""Keeps a roster current. Each file and server is followed apart, so a slow or broken one delays no revocation."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import structlog

from exeat.audit.record import Entry, PolicyInfo, admin_entry
from exeat.engine.services import Engine
from exeat.errors import AuditError, ExeatError
from exeat.faults import describe
from exeat.fleet.roster import LiveRoster
from exeat.fleet.sources import Loaded
from exeat.policy import Policy, notes_on
from exeat.policy.agents import AgentSpec
from exeat.policy.gaps import left_open_in_brief, needs_isolation
from exeat.store import trail

log = structlog.get_logger()

TICK_SECONDS = 0.2
_THREADS = 32
_AGENTS_FILE = ""
"""Its key among the policies' locations."""


class Reloader:
    def __init__(
        self, engine: Engine, roster: LiveRoster, on_enrol: Callable[[], None], on_result: Callable[[bool], None]
    ) -> None:
        """`on_enrol` is called as soon as identities have changed. `on_result` hears of each change and new fault."""
        self.faults: dict[str, str] = {}
        self._engine, self._roster, self._on_enrol, self._on_result = engine, roster, on_enrol, on_result
        # Its own threads: a server that does not answer must not hold those that calls use.
        self._threads = ThreadPoolExecutor(_THREADS, "exeat-reload")
        self._tasks: set[asyncio.Task[None]] = set()
        self._busy: set[str] = set()
        self._asked: set[str] = set()
        self._stopped = False
        for agent, loaded in roster.loaded.items():
            self._report(roster.locations[agent], loaded.fault)

    def faults_by_agent(self) -> dict[str, str]:
        shared = self.faults.get(_AGENTS_FILE)
        found = {agent: self.faults.get(location, shared) for agent, location in self._roster.locations.items()}
        return {agent: fault for agent, fault in found.items() if fault}

    def ask(self) -> None:
        """Read everything again, changed or not."""
        self._asked = {_AGENTS_FILE, *self._roster.locations.values()}

    async def tick(self) -> None:
        roster = self._roster
        if self._stopped:
            return
        for agent in roster.expire():
            log.error("the remote policy has expired, so calls are refused", agent=agent)
        watch, asked = roster.agents_watch, _AGENTS_FILE in self._asked
        if watch and (asked or (roster.follow and await self._in_thread(watch.due, _AGENTS_FILE in self.faults))):
            self._asked.discard(_AGENTS_FILE)
            await self._reload_agents()
        idle = set(roster.locations.values()) - self._busy
        for location in (idle & self._asked) | await self._in_thread(self._due, idle - self._asked):
            self._asked.discard(location)
            self._busy.add(location)
            self._spawn(self._reload_policy(location))

    async def stop(self) -> None:
        self._stopped = True
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._threads.shutdown(wait=False)

    def _due(self, locations: set[str]) -> set[str]:
        due = set()
        for location in locations:
            with contextlib.suppress(ExeatError):  # An address that cannot be used was reported when it was named.
                if self._roster.source(location).due(location in self.faults):
                    due.add(location)
        return due

    async def _reload_agents(self) -> None:
        roster = self._roster
        try:
            agents = await self._in_thread(roster.read_agents)
        except Exception as error:
            self._report(_AGENTS_FILE, _cause(error))
            return
        self._report(_AGENTS_FILE, None)
        before, locations = roster.directory.agents, roster.locations
        roster.enrol(agents)
        self._on_enrol()
        self._asked |= {location for name, location in roster.locations.items() if location != locations.get(name)}
        wanted = set(roster.locations.values())
        self.faults = {location: fault for location, fault in self.faults.items() if location in wanted}
        if changes := _changes(before, roster.directory.agents):
            self._on_result(True)
        for agent, change in changes.items():
            log.info(f"agent {change}", agent=agent)
            note = f"{agent} was {change} in {roster.agents_file}"
            self._spawn(self._record(admin_entry(f"agent.{change}", self._engine.now(), note, agent=agent)))

    async def _reload_policy(self, location: str) -> None:
        roster = self._roster
        try:
            source = roster.source(location)
            loaded = await self._in_thread(roster.load, location)
            agents = roster.agents_by_location().get(location, [])
            for agent in agents:
                if agent not in roster.loaded or roster.loaded[agent].policy is not loaded.policy:
                    await self._in_thread(self._engine.prepare, agent, loaded.policy)
            # The agents file may have changed in the meantime.
            self._swap([agent for agent in agents if roster.locations.get(agent) == location], loaded, source.name)
            self._report(location, loaded.fault)
        except Exception as error:
            self._report(location, _cause(error))
        finally:
            self._busy.discard(location)

    def _swap(self, agents: list[str], loaded: Loaded, name: str) -> None:
        policy, held = loaded.policy, self._roster.loaded
        changed = [agent for agent in agents if agent not in held or held[agent].policy.digest != policy.digest]
        self._roster.give(agents, loaded)
        if changed:
            self._on_result(True)
            log.info("policy reloaded", source=name, agents=changed, version=policy.version, digest=policy.digest)
            for note in (
                *notes_on(policy),
                *(() if self._engine.isolation else needs_isolation(policy)),
                *left_open_in_brief(policy),
            ):
                log.warning(note, source=name)
        for agent in changed:
            entry = admin_entry("reload", self._engine.now(), f"{agent} has a new policy from {name}", agent=agent)
            self._spawn(self._record(replace(entry, policy=_info(policy))))

    def _report(self, location: str, fault: str | None) -> None:
        if fault is None:
            if self.faults.pop(location, None):
                log.info("reloading works again")
        elif self.faults.get(location) != fault and location in (_AGENTS_FILE, *self._roster.locations.values()):
            self.faults[location] = fault
            self._on_result(False)
            log.error("reload failed; the last good policy stays in force", error=fault)

    async def _record(self, entry: Entry) -> None:
        with contextlib.suppress(AuditError):  # The engine writes it when the store is back.
            await self._engine.write(
                lambda tx: trail.find(tx, entry.id) or trail.append(tx, tx.origin, entry), admitted=True
            )

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _in_thread[T](self, function: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, function, *arguments)


def _changes(before: Mapping[str, AgentSpec], after: Mapping[str, AgentSpec]) -> dict[str, str]:
    return {
        name: "revoked" if name not in after else "changed" if name in before else "added"
        for name in {**before, **after}
        if before.get(name) != after.get(name)
    }


def _info(policy: Policy) -> PolicyInfo:
    return PolicyInfo(policy.name, policy.version, policy.digest)


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, ExeatError | OSError) else describe(error)
