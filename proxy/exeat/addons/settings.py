"""How a proxy is set up. Importing this is cheap: it does not load mitmproxy."""

import uuid
from dataclasses import dataclass, field
from pathlib import Path

from exeat.engine.checkpoint_jobs import CheckpointOptions
from exeat.engine.isolation import Isolation
from exeat.engine.plugins.api import Plugin
from exeat.state import StateDir
from exeat.store import Durability
from exeat.telemetry.options import WebhookOptions, WorkerMetrics


@dataclass(frozen=True, kw_only=True)
class Settings:
    state: StateDir
    store: str | None = field(default=None, repr=False)
    durability: Durability = "process"
    upstream_cas: tuple[Path, ...] = ()
    connect_to: tuple[str, ...] = ()
    hosts_file: Path | None = None
    parent_proxy: str | None = field(default=None, repr=False)
    ca_cert: Path | None = None
    ca_key: Path | None = None
    capture: bool = True
    checkpointing: CheckpointOptions = field(default_factory=CheckpointOptions)
    playback: StateDir | None = None
    carries_loopback: bool = False
    """For `run`, where the agent shares this machine's loopback: ports that the policy does not name pass unjudged."""
    isolation: Isolation | None = None
    """For `run --isolate`."""
    drain_seconds: float = 30
    webhooks: WebhookOptions | None = None
    otlp: str | None = field(default=None, repr=False)
    plugins: tuple[str | Plugin, ...] = ()
    """Loaded after those in EXEAT_PLUGINS."""
    run: str = field(default_factory=lambda: str(uuid.uuid4()))
    """Names this start of the proxy. Its workers share it."""
    agent_run: str = ""
    """Set by `exeat run`, whose agent ends with the proxy."""
    tally: WorkerMetrics | None = None
    """Set in each of several workers."""
