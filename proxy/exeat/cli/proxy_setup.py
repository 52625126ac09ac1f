"""Turns the options of `serve` and `run` into settings, a roster and a listener."""

import math
import os
import socket
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from exeat.cli.options import AGENTS_FILE
from exeat.cli.proxy_options import Durability, ProxyOptions
from exeat.errors import SetupError
from exeat.state import StateDir
from exeat.telemetry.options import WebhookOptions

if TYPE_CHECKING:
    from exeat.addons.settings import Settings
    from exeat.engine.roster import Roster
    from exeat.fleet.sources import RemoteOptions
    from exeat.policy import Policy

POLICY_TOKEN, WEBHOOK_SECRET = "EXEAT_POLICY_TOKEN", "EXEAT_WEBHOOK_SECRET"


def settings_of(options: ProxyOptions) -> "Settings":
    from exeat.addons.settings import Settings
    from exeat.audit.mirror import MirrorOptions
    from exeat.engine.checkpoint_jobs import CheckpointOptions

    if options.policy is not None and options.agents:
        raise SetupError("give --policy or --agents, not both: the agents file names each agent's policy")
    if options.mirror_append_only and not options.mirror:
        raise SetupError("--mirror-append-only needs --mirror DIR")
    mirror = None
    if options.mirror:
        mirror = MirrorOptions(
            options.mirror, options.mirror_mb << 20, options.mirror_compress, options.mirror_append_only
        )
    return Settings(
        state=StateDir.locate(options.state),
        store=options.store,
        durability="power" if options.durability is Durability.POWER else "process",
        upstream_cas=tuple(options.upstream_ca or ()),
        connect_to=tuple(options.connect_to or ()),
        hosts_file=options.hosts_file,
        parent_proxy=options.parent_proxy,
        ca_cert=options.ca_cert,
        ca_key=options.ca_key,
        capture=options.capture,
        checkpointing=CheckpointOptions(
            signing_key=options.signing_key,
            checkpoints=options.checkpoints,
            interval_seconds=options.checkpoint_seconds,
            witnesses=tuple(options.witness or ()),
            mirror=mirror,
            retention_days=options.retention_days,
            capture_days=options.capture_days,
            capture_bytes=options.capture_mb << 20,
        ),
        playback=StateDir.locate(options.playback) if options.playback else None,
        drain_seconds=options.drain,
        webhooks=_webhooks(options),
        otlp=options.otlp,
        plugins=tuple(options.plugin or ()),
    )


def roster_of(options: ProxyOptions, *, follow: bool, only: str | None = None) -> tuple["Roster", str]:
    """The agents, and a sentence that says where their policy came from."""
    from exeat.policy import trust

    roster, which = _load_roster(options, follow, only)
    for agent, policy in roster.policies.items():
        if file := options.agents or next(iter(policy.files), None):
            trust.claim(agent, file)
    return roster, which


def _load_roster(options: ProxyOptions, follow: bool, only: str | None) -> tuple["Roster", str]:
    from exeat.engine.roster import OneAgent
    from exeat.fleet.roster import LiveRoster
    from exeat.policy import trust
    from exeat.policy.loader import DEFAULT_FILE, find_policy

    if options.agents:
        roster = LiveRoster.of_agents(options.agents, only=only, remote=_remote(options), follow=follow)
        return roster, f"Using the agents in {options.agents}."
    if options.policy is not None:
        roster = LiveRoster.of_policy(options.policy, remote=_remote(options), follow=follow)
        return roster, f"Using the policy in {roster.source(options.policy).name}."
    # An agents file is never picked up by itself: it would turn away every client that has no token.
    hint = f" ./{AGENTS_FILE} is used only with --agents {AGENTS_FILE}." if AGENTS_FILE.is_file() else ""
    if not finds_policy(options):
        policy, which = find_policy(None)
        return OneAgent(policy), which + hint
    roster = LiveRoster.of_policy(f"./{DEFAULT_FILE}", remote=_remote(options), follow=follow, vet=trust.require)
    return roster, f"Using the policy in ./{DEFAULT_FILE}.{hint}"


def finds_policy(options: ProxyOptions) -> bool:
    """Whether the policy is a ./exeat.yaml that nobody named."""
    from exeat.policy.loader import DEFAULT_FILE

    return options.policy is None and not options.agents and os.path.lexists(DEFAULT_FILE)


def fetch_policy(url: str, options: ProxyOptions) -> tuple["Policy", str]:
    """What the server has now, and its address without the query. No proxy's cached copy is read or changed."""
    from exeat.fleet.sources import RemoteSource

    with tempfile.TemporaryDirectory() as folder:
        source = RemoteSource(url, _remote(replace(options, state=Path(folder))))
        return source.load().policy, source.name


def bind_proxy(options: ProxyOptions, default: str, *, identified: bool) -> socket.socket:
    from exeat.addons.listeners import bind, is_loopback

    listener = bind(options.listen or default, "--listen")
    if not (identified or is_loopback(listener) or options.allow_anonymous):
        listener.close()
        raise SetupError(
            f"--listen {options.listen} lets anyone who reaches it act as the agent; "
            "give identities with `serve --agents`, or accept that with --allow-anonymous"
        )
    return listener


def _remote(options: ProxyOptions) -> "RemoteOptions":
    from exeat.fleet.sources import RemoteOptions
    from exeat.own_requests import Client
    from exeat.policy.remote import load_key

    if not math.isfinite(options.policy_ttl):
        raise SetupError("--policy-ttl must be a number of seconds")
    return RemoteOptions(
        state=StateDir.locate(options.state),
        token=_secret(options.policy_token_file, POLICY_TOKEN),
        keys=tuple(map(load_key, options.policy_key or ())),
        life_seconds=options.policy_ttl,
        client=Client(tuple(options.upstream_ca or ()), options.parent_proxy),
    )


def _webhooks(options: ProxyOptions) -> WebhookOptions | None:
    if not options.webhook:
        if options.webhook_secret_file or options.webhook_event or options.budget_alert:
            raise SetupError("--webhook-secret-file, --webhook-event and --budget-alert need --webhook URL")
        return None
    if not (secret := _secret(options.webhook_secret_file, WEBHOOK_SECRET)):
        raise SetupError(f"webhooks are signed, so --webhook needs --webhook-secret-file or {WEBHOOK_SECRET}")
    usual = WebhookOptions(urls=tuple(dict.fromkeys(options.webhook)), secret=secret)
    thresholds = sorted(set(options.budget_alert or usual.thresholds))
    return replace(usual, events=frozenset(options.webhook_event or usual.events), thresholds=tuple(thresholds))


def _secret(file: Path | None, variable: str) -> str | None:
    """Never a flag's value, which every user of the machine could read."""
    from exeat.engine.keyring import Keyring

    if file:
        return Keyring().read(f"file:{file}")
    return Keyring().read(f"env:{variable}") if os.environ.get(variable) else None


def bind_or_any(address: str | None, default: str, flag: str) -> socket.socket:
    """Nobody asked for the default port, so its being taken is no reason not to start."""
    from exeat.addons.listeners import bind

    try:
        return bind(address or default, flag)
    except SetupError:
        if address:
            raise
        return bind("0", flag)
