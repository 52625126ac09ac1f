"""What all calls share: the store, the clock, the threads, the agents, and the calls in flight."""

import asyncio
import concurrent.futures
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any, Protocol

import structlog

from exeat.apis.pricing import load_prices
from exeat.audit.record import Record
from exeat.clock import now as wall_clock
from exeat.engine.allowance import Allowance
from exeat.engine.isolation import Isolation
from exeat.engine.keyring import Keyring
from exeat.engine.plugins.running import Plugins
from exeat.engine.roster import Roster
from exeat.engine.shared_waits import SharedWaits
from exeat.faults import describe
from exeat.policy import Destination, Policy
from exeat.redact import prepare
from exeat.redact.vault import Vault
from exeat.state import StateDir
from exeat.store import Store, Transaction, controls, grants, ledger
from exeat.store.approvals import Approval, ApprovalAnswer
from exeat.store.controls import Halt
from exeat.violation import Violation

log = structlog.get_logger()

type Settling = Callable[[Transaction], Record]

_MAX_UNWRITTEN = 10_000
# Scans mostly hold the interpreter's lock, so more threads would add memory and no speed.
_SCAN_THREADS = 3
_GLANCE_SECONDS = 0.002


class InFlight(Protocol):
    agent: str

    def interrupt(self, violation: Violation) -> None: ...


class Engine:
    def __init__(
        self,
        state: StateDir,
        store: Store,
        roster: Roster,
        *,
        clock: Callable[[], int] = wall_clock,
        capture: bool = True,
        inline: bool = False,
        plugins: Plugins | None = None,
        keyring: Keyring | None = None,
        playback: StateDir | None = None,
        cache_dir: Path | None = None,
        allowance: Allowance | None = None,
        run: str | None = None,
        agent_run: str = "",
        isolation: Isolation | None = None,
    ) -> None:
        """With `inline`, waiting blocks the caller's thread: no coroutine suspends, so none needs an event loop.

        Only an engine that dials real servers has a `keyring`. With `playback`, their answers come from that recording.
        """
        self.state, self.store, self.roster, self.now, self.inline = state, store, roster, clock, inline
        self.keyring, self.plays_back = keyring, playback is not None
        # The recording has the bodies already, and a call with no capture can never be played in its turn.
        self.capture_key = state.key("capture") if capture and not playback else None
        # Under the recording's keys a value gets the hash or pseudonym that it had then.
        self._pseudonym_keys = playback or state
        self.cache_dir = cache_dir or state.path / "cache"
        self.observers: list[Callable[[Record], None]] = []
        """Each hears of every record that this process writes for a call. A failure of one is only logged."""
        self.approval_observers: list[Callable[[Approval], None]] = []
        self.plugins = plugins or Plugins(())
        if self.plugins.observers:
            self.observers.append(self.plugins.recorded)
            self.approval_observers.append(self.plugins.awaits_approval)
        self.in_flight: set[InFlight] = set()
        self.allowance = allowance or Allowance()
        self.vaults: defaultdict[str, Vault] = defaultdict(Vault)
        self.run = run
        """Keys are pinned for as long as this stays the same. Replay and `explain` have none."""
        self.agent_run = agent_run
        """Names the `exeat run` that the agent lives within, if any. What it is marked with ends with that."""
        self.isolation = isolation
        self.pinned_keys: set[str] = set()
        """Digests of the keys that the store has accepted, which it never takes back."""
        self.started = clock()
        self.trusted_tools: dict[bytes, frozenset[int]] = {}
        """By the digest of a list of MCP tools that an agent was shown, the positions of those that are as pinned."""
        self.halts: Sequence[Halt] = ()
        self.grants: Mapping[str, Sequence[grants.Grant]] = {}
        """By agent, as last read."""
        self.granted_calls: dict[InFlight, Destination] = {}
        self.questions: SharedWaits[ApprovalAnswer] = SharedWaits()
        self.command_flags: Sequence[str] | None = None
        """What a person's command needs to reach this store. None where there is nothing to reach, as in replay."""
        self.mcp_channels: dict[tuple[str, str], Callable[[bytes], None]] = {}
        """Open streams of MCP's older SSE transport, by agent and the URL that their requests are posted to."""
        self.strict_servers: deque[tuple[Destination, str | None]] = deque(maxlen=256)
        """Each with a model for which it has turned down a request for usage, and then answered without one."""
        self.unwritten: deque[Settling] = deque()
        """Records that wait for the store to come back."""
        self.lost_records = 0
        self._scans = ThreadPoolExecutor(_SCAN_THREADS, "exeat-scan")

    def prepare(self, agent: str, policy: Policy) -> None:
        """Do the slow work that a policy needs before its first call. Blocks, and raises if it cannot be enforced."""
        prepare(policy, self.cache_dir)
        self.key_of(agent)
        if self.keyring:
            self.keyring.check(policy)
        load_prices()
        self.store.transact(lambda tx: ledger.remember_limits(tx, agent, policy.budgets))

    def key_of(self, agent: str) -> bytes:
        """Keys an agent's hashes and pseudonyms, so that no other agent can make or match them."""
        return self._pseudonym_keys.key(f"pseudonyms:{agent}")

    async def read_halts(self) -> None:
        self.halts = await self.read(controls.halts)

    async def read_grants(self) -> None:
        found = await self.read(lambda tx: grants.in_force(tx, self.now()))
        self.grants = {agent: list(own) for agent, own in groupby(found, attrgetter("agent"))}

    def is_halted(self, agent: str) -> bool:
        """As last read. Admission asks the store itself."""
        return any(halt.covers(agent) for halt in self.halts)

    async def commit[T](self, work: Callable[[Transaction], T]) -> T:
        return self.store.transact(work) if self.inline else await self.store.submit(work)

    async def read[T](self, work: Callable[[Transaction], T]) -> T:
        return self.store.read(work) if self.inline else await asyncio.to_thread(self.store.read, work)

    async def compute[T](self, heavy: bool, function: Callable[..., T], *arguments: Any) -> T:
        """Heavy work goes to a thread, so that other calls keep flowing."""
        if self.inline or not heavy:
            return function(*arguments)
        work = self._scans.submit(function, *arguments)
        try:
            return await asyncio.wrap_future(work)
        except asyncio.CancelledError:
            # A thread cannot be stopped, and until it ends it holds the body and adds to the call's findings.
            if not work.cancel():
                await asyncio.gather(asyncio.wrap_future(work), return_exceptions=True)
            raise

    async def sleep(self, seconds: float) -> None:
        if self.inline:
            time.sleep(seconds)
        else:
            await asyncio.sleep(seconds)

    async def wait_for[T](self, future: Future[T], seconds: float) -> T:
        """The result of work on another thread, or `TimeoutError`."""
        try:
            if not self.inline:
                return await asyncio.wait_for(asyncio.wrap_future(future), seconds)
            deadline = time.monotonic() + seconds
            # Sleeping is how an embedded engine lets other callers have their turn.
            while not concurrent.futures.wait([future], _GLANCE_SECONDS).done and time.monotonic() < deadline:
                await self.sleep(_GLANCE_SECONDS)
            return future.result(0)
        finally:
            future.cancel()

    async def write(
        self, settling: Settling, *, admitted: bool, instead: Callable[[BaseException], Settling] | None = None
    ) -> Record:
        """Settling is idempotent, so one whose outcome is unknown is tried again later, or `instead` is."""
        try:
            record = await self.commit(settling)
        except BaseException as error:
            self.write_later(instead(error) if instead else settling, admitted=admitted)
            raise
        self.announce(record, self.observers)
        return record

    def write_later(self, settling: Settling, *, admitted: bool) -> None:
        """An admitted call is never dropped: its hold must be released. Refusals are, once too many wait."""
        if admitted or len(self.unwritten) < _MAX_UNWRITTEN:
            self.unwritten.append(settling)
        else:
            self.lost_records += 1

    def announce[T](self, event: T, observers: Sequence[Callable[[T], None]]) -> None:
        for observer in observers:
            try:
                observer(event)
            except Exception as error:
                log.error("an observer failed", error=describe(error))

    def close(self) -> None:
        """Blocks while plugins hear of the last records."""
        self.plugins.close()
        self._scans.shutdown(wait=False, cancel_futures=True)
