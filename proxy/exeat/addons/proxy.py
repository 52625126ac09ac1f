"""A running proxy: its engine, its listeners, and an orderly end."""

import asyncio
import contextlib
import socket
import time
from collections.abc import Callable

import structlog
from tornado.httpserver import HTTPServer

from exeat.addons.connection import Shared
from exeat.addons.connection_limits import ConnectionLimits, LimitedConnection
from exeat.addons.dialer import ConnectTo, Dialer, Parent, Resolver, file_resolver, system_resolver
from exeat.addons.loopback import dialer_beside
from exeat.addons.settings import Settings
from exeat.addons.tls import Tls
from exeat.certs import open_authority
from exeat.clock import now as wall_clock
from exeat.console.options import ConsoleOptions
from exeat.console.server import Probes, serve_admin
from exeat.engine import hosts
from exeat.engine.checkpoint_jobs import CheckpointJobs
from exeat.engine.keyring import Keyring
from exeat.engine.plugins.loading import load_plugins
from exeat.engine.plugins.running import Plugins
from exeat.engine.roster import Roster
from exeat.engine.upkeep import Upkeep
from exeat.errors import AuditError
from exeat.fleet.fairness import FairEngine
from exeat.fleet.master_key import key_mismatch
from exeat.fleet.publishing import PUBLISH_SECONDS, Publisher
from exeat.fleet.reloading import TICK_SECONDS, Reloader
from exeat.fleet.roster import LiveRoster
from exeat.own_requests import Client
from exeat.store import note_shared_store, open_store
from exeat.telemetry.monitor import SURVEY_SECONDS, Telemetry

log = structlog.get_logger()

_SWEEP_SECONDS = 0.5
_DRAIN_STEP_SECONDS = 0.05
_SETTLE_SECONDS = 10
_KEY_CHECK_SECONDS = 3600


class Proxy:
    def __init__(
        self,
        settings: Settings,
        roster: Roster,
        *,
        resolver: Resolver | None = None,
        clock: Callable[[], int] = wall_clock,
    ) -> None:
        """Blocks, and raises `ExeatError` for whatever would keep the policy from being enforced."""
        self.settings = settings
        loaded = load_plugins(settings.plugins)
        state = settings.state.create()
        self._authority = open_authority(state, settings.ca_cert, settings.ca_key)
        tls = Tls(self._authority, settings.upstream_cas)
        dialer = Dialer(
            resolver or (file_resolver(settings.hosts_file) if settings.hosts_file else system_resolver),
            [ConnectTo.parse(rule) for rule in settings.connect_to],
            Parent.parse(settings.parent_proxy, tls.for_parent) if settings.parent_proxy else None,
        )
        isolation = settings.isolation
        with contextlib.ExitStack() as undo:
            store = undo.enter_context(open_store(state, settings.store, durability=settings.durability))
            if settings.store:
                note_shared_store(state, store)
            plugins = undo.enter_context(contextlib.closing(Plugins(loaded)))
            self.engine = engine = FairEngine(
                state,
                store,
                roster,
                clock=clock,
                capture=settings.capture,
                plugins=plugins,
                keyring=None if settings.playback else Keyring(isolation.could_be_planted if isolation else None),
                playback=settings.playback,
                run=settings.run,
                agent_run=settings.agent_run,
                isolation=isolation,
            )
            engine.command_flags = state.flags
            playback = None
            if settings.playback:
                from exeat.replay.playback import open_playback

                playback = open_playback(settings.playback, engine)
            for agent, policy in roster.policies.items():
                engine.prepare(agent, policy)
            if sealed := store.recover(engine.now()):
                log.warning("sealed the calls of a process that died", count=sealed)
            client = Client(settings.upstream_cas, settings.parent_proxy)
            self._monitor = Telemetry(engine, client, settings.webhooks, settings.otlp, settings.tally)
            undo.callback(self._monitor.close)
            self.upkeep = Upkeep(
                engine, CheckpointJobs(store, state, settings.checkpointing, self._monitor.audit_error, client)
            )
            self._key_fault: str | None = None
            self._check_key()
            undo.pop_all()
        self.metrics = self._monitor.metrics
        self.shared = Shared(engine, tls, dialer, playback=playback)
        self.shared.loopback = dialer_beside(dialer) if settings.carries_loopback else None
        self.connection_limits = ConnectionLimits(self.shared, self.metrics.evictions.inc)
        self._reloader = self._follow(roster) if isinstance(roster, LiveRoster) else None
        self._publisher = Publisher(engine, self._reloader.faults_by_agent if self._reloader else dict)
        self._track()
        self._surveying = False
        self._servers: list[asyncio.Server] = []
        self._admin: HTTPServer | None = None
        for note in self._authority.notes:
            log.warning(note)
        if loaded:
            log.info("plugins loaded", plugins=[plugin.name for plugin in loaded])

    def _follow(self, roster: LiveRoster) -> Reloader:
        metrics = self.metrics
        roster.on_stranger = lambda login: metrics.strangers.labels("wrong" if login else "none").inc()
        return Reloader(
            self.engine,
            roster,
            self._sweep_connections,
            lambda ok: metrics.reloads.labels("ok" if ok else "failed").inc(),
        )

    def _track(self) -> None:
        self.metrics.track("connections", "Open connections from agents.", lambda: len(self.shared.connections))
        for name, meaning, read in (
            ("agents", "Agents that may connect.", lambda: len(self.engine.roster.policies)),
            ("reload_faults", "Files and servers whose last reading failed.", self._count_faults),
            ("expired_policies", "Agents whose remote policy has expired.", self._count_expired),
            ("master_key_mismatch", "Whether other nodes use another master key.", lambda: bool(self._key_fault)),
        ):
            self.metrics.track(name, meaning, read, adds_up=False)

    def _count_faults(self) -> int:
        return len(self._reloader.faults) if self._reloader else 0

    def _count_expired(self) -> int:
        return len(self.engine.roster.expired) if isinstance(self.engine.roster, LiveRoster) else 0

    def _check_key(self) -> None:
        """Limits and the trail hold whatever the key, so such a node still serves."""
        if self.settings.store:
            self._key_fault = key_mismatch(self.engine.store, self.engine.now())
            if self._key_fault:
                log.error(self._key_fault)
                self._monitor.audit_error(self._key_fault)

    def start(self) -> None:
        self.metrics.refresh()
        self._publisher.publish_if_possible()
        self.upkeep.start()
        self.upkeep.every(PUBLISH_SECONDS, self._publisher.tick)
        self.upkeep.every(hosts.FOLLOW_SECONDS, lambda: hosts.follow_grants(self.engine))
        self.upkeep.every(_SWEEP_SECONDS, self._sweep)
        self.upkeep.every(_KEY_CHECK_SECONDS, lambda: asyncio.to_thread(self._check_key))
        if self._reloader:
            self.upkeep.every(TICK_SECONDS, self._reloader.tick)
        if self.settings.webhooks and not self.settings.tally:
            self._start_surveying()

    def _start_surveying(self) -> None:
        if not self._surveying:
            self._surveying = True
            self.upkeep.every(SURVEY_SECONDS, lambda: asyncio.to_thread(self._monitor.survey))

    def reload(self) -> None:
        """Read the agents and their policies again, whether or not they seem to have changed."""
        if self._reloader:
            self._reloader.ask()

    async def listen(self, listener: socket.socket) -> None:
        self.guard(listener.getsockname()[:2])
        await self.accept_on(listener)

    async def accept_on(self, listener: socket.socket) -> None:
        """For a socket in another network namespace, whose address means nothing here."""
        loop = asyncio.get_running_loop()
        self._servers.append(
            await loop.create_server(lambda: LimitedConnection(self.connection_limits), sock=listener, backlog=2048)
        )

    async def adopt(self, accepted: socket.socket) -> None:
        """Serve a connection that another process accepted."""
        await asyncio.get_running_loop().connect_accepted_socket(
            lambda: LimitedConnection(self.connection_limits), accepted
        )

    def listen_admin(self, listener: socket.socket) -> None:
        self.guard(listener.getsockname()[:2])
        probes = Probes(self._not_ready, self.metrics.render)
        checkpointing = self.settings.checkpointing
        options = ConsoleOptions.from_environment(checkpointing.signing_key, checkpointing.checkpoints)
        self._admin = serve_admin(listener, probes, self.settings.state, self.engine.store, options)
        self._start_surveying()

    def guard(self, address: tuple[str, int]) -> None:
        """No call may be made to this address."""
        self.shared.dialer.own_listeners.add(address)

    async def _not_ready(self) -> str | None:
        if self.shared.draining:
            return "draining"
        if 0 < self._count_expired() == len(self.engine.roster.policies):
            return "the remote policy has expired"
        return None if await asyncio.to_thread(self.engine.store.healthy) else "the store cannot be written"

    async def _sweep(self) -> None:
        if self._authority.refresh():
            log.info("the CA has changed")
        self._sweep_connections()
        if self.settings.tally:
            self.metrics.refresh()

    def _sweep_connections(self) -> None:
        now = time.monotonic()
        for connection in list(self.shared.connections):
            connection.sweep(now)

    def drop_connections(self) -> None:
        for connection in list(self.shared.connections):
            connection.abort()

    async def stop(self, drain_seconds: float = 0, *, agents_gone: bool = False) -> None:
        """Take no new connection, let calls in flight finish for a while, and record those that did not."""
        shared = self.shared
        shared.draining = True
        for server in self._servers:
            server.close()
        deadline = time.monotonic() + drain_seconds
        while shared.connections and time.monotonic() < deadline:
            self._sweep_connections()
            await asyncio.sleep(_DRAIN_STEP_SECONDS)
        self.drop_connections()
        await asyncio.sleep(0)
        deadline = time.monotonic() + _SETTLE_SECONDS
        while shared.tasks and time.monotonic() < deadline:
            await asyncio.wait(shared.tasks, timeout=_DRAIN_STEP_SECONDS)
        if self._reloader:
            await self._reloader.stop()
        if self.settings.webhooks and self._surveying:  # The last calls may have crossed a threshold.
            with contextlib.suppress(AuditError):
                await asyncio.to_thread(self._monitor.survey)
        await self.upkeep.stop(agents_gone=agents_gone)
        await asyncio.to_thread(self._publisher.withdraw)
        await asyncio.to_thread(self._monitor.close)
        if self._admin:
            self._admin.stop()
            await self._admin.close_all_connections()
        await asyncio.to_thread(self.engine.close)
        await asyncio.to_thread(self.engine.store.close)
