"""Mixed calls, and then agents' jobs: each through one process, and again under kill -9s. Exits 1 on a breach.

EXEAT_BENCH_SEED chooses the calls and the moments.
"""

import asyncio
import contextlib
import itertools
import os
import random
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bench import _stored
from bench._jobs import AGENTS, CAPTURE_MIB, STEPS, Agent, Breach, SharedExeat, World
from bench._mixed import CLIENTS, Calls, Traffic, kind_of, listed, name_in
from bench._processes import MIB, Certificates, Exeat, Running, require, started
from bench._wire import BROKEN, serving
from exeat.audit.checkpoint_log import CheckpointLog
from exeat.audit.keys import SigningKeys
from exeat.clock import now
from exeat.redact import history
from exeat.store import Store, Transaction, open_store, trail_retention
from exeat.store.trail_signing import Notary
from tests.support.stores import postgres_server

_BATCHES = 10
_WARM_BATCHES = 2
"""Caches fill and threads start in these."""
_MEMORY_SLACK = 8 * MIB
"""Over 80,000 calls, a leak of 105 bytes a call passes this."""
_DESCRIPTOR_SLACK = 8
"""The store opens its reading connections as it needs them."""
_JOBS = 160
"""The first half of these fill the table of recent messages, whose size then swings as it turns over."""
_STORED_PER_CALL = 6000
"""Its record, with indexes. Retention must free the rest."""
_MOST_ROWS = {"marks": 16, "grants": 1, "tool_pins": 1, "open_calls": 0, "intents": 0, "approvals": 1}
"""For each agent between two jobs, however many it has done."""


def run(quick: bool) -> None:
    seed, breaches = int(os.environ.get("EXEAT_BENCH_SEED", 1)), []
    phases = {
        "Mixed calls": lambda folder: mixed_calls(folder, 3000 if quick else 100_000, seed),
        "Mixed calls under kills": lambda folder: kills(folder, 5 if quick else 50, seed),
        "Jobs": lambda folder: jobs(folder, 40 if quick else _JOBS, seed),
        "Jobs under kills": lambda folder: killed_jobs(folder, 4 if quick else 20, seed),
        "Jobs under kills, on PostgreSQL": lambda folder: killed_jobs(
            folder, 2 if quick else 10, seed, postgres_server().new_database()
        ),
    }
    for title, phase in phases.items():
        print(f"\n{title}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            breaches += (found := asyncio.run(phase(Path(folder))))
        print(*found, sep="\n", end="\n" if found else "", flush=True)
    require(not breaches, "\n".join(["the soak failed:", *breaches]))
    print("No breach: each trail verifies, has exactly one record a call, and agrees with the rest of its store.")


async def mixed_calls(folder: Path, count: int, seed: int) -> list[str]:
    """Gives the breaches."""
    certificates, traffic, samples = Certificates.make(folder), Traffic(seed), []
    async with serving(certificates, traffic.answer) as port:
        exeat = Exeat(folder, port, certificates.ca)
        with exeat.running() as proxy:
            print(f"{'calls':>8}{'MiB':>8}{'descriptors':>13}{'CPU us a call':>15}")
            for _ in range(_BATCHES):
                turns, cpu = iter(range(count // _BATCHES)), proxy.cpu_seconds()
                await asyncio.gather(*(traffic.client(proxy, port, turns) for _ in range(CLIENTS)))
                descriptors, memory = await _descriptors_at_rest(proxy), proxy.memory()
                samples.append((memory, descriptors))
                each = (proxy.cpu_seconds() - cpu) / (count // _BATCHES) * 1e6
                print(f"{len(traffic.sent):>8}{memory / MIB:>8.1f}{descriptors:>13}{each:>15.0f}", flush=True)
            proxy.process.terminate()
            status = await asyncio.to_thread(proxy.process.wait, 60)
    breaches = growth(samples[_WARM_BATCHES - 1 :]) + ([f"Exeat exited with status {status}"] if status else [])
    return breaches + _judge_trail(exeat, traffic, killed=False)


async def kills(folder: Path, count: int, seed: int) -> list[str]:
    """Gives the breaches. One kill in five is followed by another while the next process starts and recovers."""
    certificates, traffic, chance = Certificates.make(folder), Traffic(seed), random.Random(seed)
    breaches = []
    async with serving(certificates, traffic.answer) as port:
        exeat = Exeat(folder, port, certificates.ca)
        for life in range(count):
            began = time.monotonic()
            with exeat.running() as proxy:
                start_up = time.monotonic() - began
                breaches += await _kill_under_load(proxy, port, traffic, chance.uniform(0, 0.6))
            if life % 5 == 0:
                with started(exeat.serve_command(0), exeat.log) as process:
                    await asyncio.sleep(start_up * chance.uniform(0.6, 1))
                    process.kill()
        with exeat.running():
            print(f"{count} kills under load, and {len(range(0, count, 5))} during start-up")
    return breaches + _judge_trail(exeat, traffic, killed=True)


async def jobs(folder: Path, count: int, seed: int) -> list[str]:
    """Gives the breaches."""
    samples, sizes, numbers = [], [], iter(range(count))
    async with _site(folder, seed) as site:
        with site.exeat.running() as proxy:
            site.world.serve_from(proxy)
            print(f"{'calls':>8}{'MiB':>8}{'descriptors':>13}{'store, MiB':>12}")
            for _ in range(_BATCHES):
                await site.work(itertools.islice(numbers, count // _BATCHES))
                descriptors, memory = await _descriptors_at_rest(proxy), proxy.memory()
                samples.append((memory, descriptors))
                sizes.append((calls := len(site.world.sent), stored := site.exeat.stored_bytes()))
                print(f"{calls:>8}{memory / MIB:>8.1f}{descriptors:>13}{stored / MIB:>12.1f}", flush=True)
        calls, stored = (last - first for first, last in zip(sizes[_BATCHES // 2], sizes[-1], strict=True))
        breaches = [f"the store grew by {stored // calls} bytes a call"] if stored > calls * _STORED_PER_CALL else []
        cached = history.MAX_BYTES if count < _JOBS else history.MAX_BYTES // 8
        return growth(samples[_BATCHES // 2 :], cached) + breaches + site.finish(killed=False)


async def killed_jobs(folder: Path, count: int, seed: int, store: str | None = None) -> list[str]:
    """Gives the breaches. The kills take `STEPS` in turn: first while the server has the call, then just after."""
    chance, is_over = random.Random(seed), False
    async with _site(folder, seed, store) as site:
        working = asyncio.create_task(site.work(itertools.takewhile(lambda _: not is_over, itertools.count())))
        for life in range(count + 1):
            with site.exeat.running() as proxy:
                site.check()
                site.world.serve_from(proxy)
                if is_over := life == count or working.done():
                    await working
                    break
                delay = chance.uniform(0, 0.01) if life >= len(STEPS) else None
                killing = asyncio.create_task(_kill_at(site.world, STEPS[life % len(STEPS)], delay))
                await asyncio.wait([working, killing], return_when=asyncio.FIRST_COMPLETED)
                killing.cancel()
            site.breaches += _logged_errors(site.exeat)
        return site.finish(killed=True)


async def _kill_at(world: World, step: str, delay: float | None) -> None:
    killed = asyncio.Event()

    def kill() -> None:
        world.kill()
        killed.set()

    def arrived(kind: str) -> None:
        if kind == step:
            world.on_arrival = lambda kind: None
            kill() if delay is None else asyncio.get_running_loop().call_later(delay, kill)

    world.on_arrival = arrived
    await killed.wait()


@dataclass
class _Site:
    exeat: SharedExeat
    store: Store
    world: World
    agents: list[Agent]
    breaches: list[str] = field(default_factory=list)

    async def work(self, numbers: Iterator[int]) -> None:
        """A worker applies retention once a minute. Here another process does too, far more often."""
        working = asyncio.gather(*(self._work(agent, numbers) for agent in self.agents))
        while not (await asyncio.wait([working], timeout=0.25))[0]:
            if self.world.proxy:
                await asyncio.to_thread(self._retain, CAPTURE_MIB * MIB // 2)
        await working

    async def _work(self, agent: Agent, numbers: Iterator[int]) -> None:
        try:
            await agent.work(numbers)
        except Breach as breach:
            self.breaches.append(str(breach))

    def _retain(self, max_bytes: int) -> None:
        notary = Notary(self.store, SigningKeys(self.exeat.state), CheckpointLog.locate(self.exeat.state))
        while trail_retention.drop_captures(notary, now(), before=None, max_bytes=max_bytes):
            pass

    def check(self) -> None:
        def locked(tx: Transaction) -> list[str]:
            tx.lock("retention")
            return _stored.breaches(tx)

        self.breaches += self.store.transact(locked)

    def finish(self, *, killed: bool) -> list[str]:
        self.check()
        records = list(self.exeat.calls())
        names = [name_in(record["call"]["url"] or "") for record in records]
        turns = {record["id"]: record["agent"] for record in records if record["call"]["tool"] == "model"}
        found = self.world.miscounted(names, killed=killed) | {
            "lack the turn that caused them": {
                name
                for name, record in zip(names, records, strict=True)
                if kind_of(name) == "ask" and turns.get((record.get("cause") or {}).get("id")) != record["agent"]
            }
        }
        self.breaches += listed("calls", found)
        kept, parts = self._rows("captures"), self._rows("capture_parts")
        print(f"{kept} captures are left, which share {parts} messages")
        self.breaches += [] if parts else ["no capture shares a message"]
        self._retain(0)
        most = {table: each * len(AGENTS) for table, each in _MOST_ROWS.items()} | {"capture_contents": 0}
        self.breaches += [f"{table} has {rows} rows" for table in most if (rows := self._rows(table)) > most[table]]
        return list(dict.fromkeys(self.breaches + _trail_faults(self.exeat, self.world)))

    def _rows(self, table: str) -> int:
        return self.store.read(lambda tx: _stored.rows(tx, table))


@contextlib.asynccontextmanager
async def _site(folder: Path, seed: int, url: str | None = None) -> AsyncIterator[_Site]:
    certificates, world = Certificates.make(folder), World()
    async with serving(certificates, world.answer) as port, serving(certificates, world.answer) as unlisted:
        exeat = SharedExeat(folder, port, certificates.ca, url)
        with open_store(exeat.state.create(), url) as store:
            yield _Site(exeat, store, world, [Agent(name, world, store, (port, unlisted), seed) for name in AGENTS])


def growth(samples: list[tuple[int, int]], cached: int = 0) -> list[str]:
    """The breaches in a series of (memory, descriptors). A cache may take `cached` bytes more."""
    memory, descriptors = (last - first for first, last in zip(samples[0], samples[-1], strict=True))
    breaches = [f"memory grew by {memory / MIB:.1f} MiB"] if memory > _MEMORY_SLACK + cached else []
    return breaches + ([f"{descriptors} more descriptors are open"] if descriptors > _DESCRIPTOR_SLACK else [])


async def _kill_under_load(proxy: Running, port: int, traffic: Traffic, after: float) -> list[str]:
    turns, under_way = iter(range(100_000)), len(traffic.upstream_saw) + CLIENTS
    clients = [asyncio.create_task(traffic.client(proxy, port, turns)) for _ in range(CLIENTS)]
    while len(traffic.upstream_saw) < under_way and not any(client.done() for client in clients):
        await asyncio.sleep(0.005)
    await asyncio.sleep(after)
    early = [client for client in clients if client.done()]
    proxy.process.kill()
    endings = await asyncio.gather(*clients, return_exceptions=True)
    return [
        f"a client failed, and not from the kill: {ending!r}"
        for client, ending in zip(clients, endings, strict=True)
        if client in early or not isinstance(ending, BROKEN)
    ]


async def _descriptors_at_rest(proxy: Running) -> int:
    """The proxy closes its side a moment after the clients have gone."""
    before = None
    while (now := proxy.descriptors()) != before:
        before = now
        await asyncio.sleep(0.15)
    return now


def _judge_trail(exeat: Exeat, traffic: Traffic, *, killed: bool) -> list[str]:
    return traffic.breaches(exeat.calls(), killed=killed) + _trail_faults(exeat, traffic)


def _trail_faults(exeat: Exeat, calls: Calls) -> list[str]:
    outcomes = Counter(record["outcome"] for record in exeat.calls())
    each = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
    print(f"{len(calls.sent)} calls, {len(calls.upstream_saw)} seen upstream, {outcomes.total()} records: {each}")
    return _logged_errors(exeat) + ([fault] if (fault := exeat.verify()) else [])


def _logged_errors(exeat: Exeat) -> list[str]:
    return [f"Exeat logged {line}" for line in exeat.log.read_text().splitlines() if '"level":"error"' in line][:5]
