"""The options that `serve` and `run` share. proxy_setup.py acts on them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from exeat.cli.audit_options import CheckpointsOption, SigningKeyOption
from exeat.cli.options import StateOption, StoreOption
from exeat.telemetry.options import WebhookEvent


class Durability(StrEnum):
    PROCESS = "process"
    POWER = "power"


PluginOption = Annotated[
    list[str] | None,
    typer.Option(
        "--plugin", metavar="NAME", help="Load this plugin or MODULE:NAME, beside those in EXEAT_PLUGINS. Repeatable."
    ),
]


def _option(panel: str, flag: str, metavar: str | None, meaning: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning, rich_help_panel=panel, **more)


_network = functools.partial(_option, "Network")
_trail = functools.partial(_option, "Trail")
_remote = functools.partial(_option, "Remote policies")
_watch = functools.partial(_option, "Webhooks and traces")

UpstreamCaOption = Annotated[
    list[Path] | None, _network("--upstream-ca", "FILE", "Also trust this CA for servers. Repeatable.")
]
ParentProxyOption = Annotated[
    str | None, _network("--parent-proxy", "URL", "Send everything through this proxy.", envvar="EXEAT_PARENT_PROXY")
]
PolicyKeyOption = Annotated[
    list[Path] | None, _remote("--policy-key", "FILE", "Require this Ed25519 key's signature. Repeatable.")
]
PolicyTokenOption = Annotated[
    Path | None, _remote("--policy-token-file", "FILE", "The bearer token.", show_default="EXEAT_POLICY_TOKEN")
]


@dataclass(frozen=True, kw_only=True)
class ProxyOptions:
    policy: Annotated[
        str | None,
        typer.Option(
            "--policy", metavar="FILE|URL", help="The policy.", show_default="./exeat.yaml, else the built-in one"
        ),
    ] = None
    agents: Annotated[
        Path | None, typer.Option("--agents", metavar="FILE", help="Several agents, each with its own policy.")
    ] = None
    reload: Annotated[
        bool | None,
        typer.Option("--reload/--no-reload", help="Follow changes to those files.", show_default="serve: on; run: off"),
    ] = None
    workers: Annotated[
        int, typer.Option("--workers", metavar="N", help="Processes that share the port.", min=1, max=256)
    ] = 1
    plugin: PluginOption = None
    state: StateOption = None
    store: StoreOption = None
    listen: Annotated[
        str | None,
        _network("--listen", "HOST:PORT", "Where agents connect.", show_default="serve: 127.0.0.1:8080; run: any port"),
    ] = None
    admin: Annotated[
        str | None,
        _network(
            "--admin", "HOST:PORT", "Health, metrics and console.", show_default="serve: 127.0.0.1:8081; run: off"
        ),
    ] = None
    allow_anonymous: Annotated[
        bool, _network("--allow-anonymous", None, "Listen beyond loopback with no --agents, so with no login.")
    ] = False
    upstream_ca: UpstreamCaOption = None
    connect_to: Annotated[
        list[str] | None, _network("--connect-to", "HOST:PORT:ADDR:PORT", "Dial ADDR:PORT for HOST:PORT. Repeatable.")
    ] = None
    hosts_file: Annotated[
        Path | None, _network("--hosts-file", "FILE", "Resolve names from this file alone, and never ask DNS.")
    ] = None
    parent_proxy: ParentProxyOption = None
    ca_cert: Annotated[Path | None, _network("--ca-cert", "FILE", "Sign with your own CA instead of Exeat's.")] = None
    ca_key: Annotated[Path | None, _network("--ca-key", "FILE", "Its key, if that is not in the same file.")] = None
    drain: Annotated[
        float, _network("--drain", "SECONDS", "How long calls in flight may take after SIGTERM.", min=0)
    ] = 30
    policy_key: PolicyKeyOption = None
    policy_token_file: PolicyTokenOption = None
    policy_ttl: Annotated[
        float, _remote("--policy-ttl", "SECONDS", "How long a copy serves without its server.", min=1)
    ] = 300
    durability: Annotated[
        Durability, _trail("--durability", None, "What a record survives: a process crash, or also power loss.")
    ] = Durability.PROCESS
    playback: Annotated[
        Path | None, _trail("--playback", "STATE", "Answer from the calls recorded in that state folder, offline.")
    ] = None
    capture: Annotated[bool, _trail("--capture/--no-capture", None, "Keep redacted bodies, for replay.")] = True
    capture_days: Annotated[float, _trail("--capture-days", "DAYS", "How long bodies are kept.", min=0)] = 7
    capture_mb: Annotated[int, _trail("--capture-mb", "MIB", "The most that bodies may take up.", min=0)] = 1024
    retention_days: Annotated[
        float | None, _trail("--retention-days", "DAYS", "Drop older records.", min=0, show_default="keep all")
    ] = None
    signing_key: SigningKeyOption = None
    checkpoints: CheckpointsOption = None
    checkpoint_seconds: Annotated[
        float, _trail("--checkpoint-seconds", "SECONDS", "How often new records are signed.", min=0)
    ] = 30
    witness: Annotated[
        list[str] | None, _trail("--witness", "WHERE", "log, file:PATH, a URL or callback:MODULE:NAME. Repeatable.")
    ] = None
    mirror: Annotated[Path | None, _trail("--mirror", "DIR", "Copy the trail here as JSON Lines.")] = None
    mirror_mb: Annotated[int, _trail("--mirror-mb", "MIB", "The size at which a mirror file is rotated.", min=1)] = 64
    mirror_compress: Annotated[
        bool, _trail("--mirror-compress/--no-mirror-compress", None, "Compress rotated mirror files.")
    ] = True
    mirror_append_only: Annotated[
        bool, _trail("--mirror-append-only", None, "Set the file system's append-only flag on the mirror.")
    ] = False

    webhook: Annotated[
        list[str] | None, _watch("--webhook", "URL", "Post signed events here. Repeatable.", envvar="EXEAT_WEBHOOK")
    ] = None
    webhook_secret_file: Annotated[
        Path | None, _watch("--webhook-secret-file", "FILE", "What signs them.", show_default="EXEAT_WEBHOOK_SECRET")
    ] = None
    webhook_event: Annotated[
        list[WebhookEvent] | None,
        _watch("--webhook-event", "EVENT", f"One of {', '.join(WebhookEvent)}. Repeatable.", show_default="all"),
    ] = None
    budget_alert: Annotated[
        list[int] | None,
        _watch("--budget-alert", "PERCENT", "A budget's threshold. Repeatable.", min=1, show_default="80 and 100"),
    ] = None
    otlp: Annotated[
        str | None, _watch("--otlp", "URL", "Send spans and metrics to this OTLP/HTTP collector.", envvar="EXEAT_OTLP")
    ] = None


def with_proxy_options(command: Callable[..., None]) -> Callable[..., None]:
    """Typer sees each field of `ProxyOptions` as an option, and the command gets them as its first argument."""
    shared = inspect.signature(ProxyOptions).parameters
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        command(ProxyOptions(**{name: given.pop(name) for name in shared}), **given)

    parameters = [*own, *shared.values()]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
