"""`exeat explain`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer

from exeat.cli.options import JsonOption, PolicyOption, StateOption, StoreOption
from exeat.cli.output import emit, warn
from exeat.cli.proxy_options import PluginOption
from exeat.errors import ExeatError, SetupError
from exeat.state import StateDir
from exeat.wording import printable

if TYPE_CHECKING:
    from exeat.audit.record import Record
    from exeat.http_messages import HttpRequest
    from exeat.store.grants import Grant

_BODY_SHOWN = 2000
_UNJUDGED = (
    "Only the host and tool were judged. Give the body with --data to judge its model, content, cost and limits too."
)


def register(app: typer.Typer) -> None:
    app.command()(explain)


def explain(
    method: Annotated[str, typer.Argument(metavar="METHOD", help="GET, POST and so on.")],
    url: Annotated[str, typer.Argument(metavar="URL")],
    policy: PolicyOption = None,
    data: Annotated[
        str | None, typer.Option("--data", "--body", "-d", metavar="TEXT", help="The body, or @FILE, or @- for stdin.")
    ] = None,
    header: Annotated[
        list[str] | None, typer.Option("--header", "-H", metavar="'NAME: VALUE'", help="Repeatable.")
    ] = None,
    plugin: PluginOption = None,
    state: StateOption = None,
    store: StoreOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show each stage's verdict on a call, and the policy line behind it. Sends nothing. Exits 1 on a refusal."""
    from exeat.engine.explain import explain as dry_run
    from exeat.engine.explain import needs_body
    from exeat.engine.plugins.loading import load_plugins
    from exeat.policy import find_policy
    from exeat.telemetry import logs

    logs.configure(sys.stderr)
    loaded, which = find_policy(policy)
    if policy is None:
        print(f"exeat: {which}", file=sys.stderr)
    request = _request(method, url, header or [], data)
    cache = StateDir.locate(state).path / "cache"
    head_only, plugins = data is None and needs_body(loaded, request), load_plugins(plugin or ())
    granted = _grants(StateDir.locate(state), store, loaded.agent)
    record, sent = dry_run(
        loaded, request, cache if cache.is_dir() else None, plugins, head_only=head_only, grants=granted
    )
    unjudged = _UNJUDGED if head_only and record["outcome"] == "aborted" and record["call"]["kind"] == "http" else None
    status = 1 if record["policy"]["decision"] == "blocked" else 0
    if as_json:
        shown = {"tool": record["call"]["tool"], "decision": record["policy"]["decision"], "unjudged": unjudged}
        shown |= {key: record[key] for key in ("violation", "redaction", "trace")}
        emit([json.dumps(shown, indent=2), "\n"], status)
    else:
        emit((f"{printable(line)}\n" for line in _lines(record, request, sent, unjudged)), status)
    if status:
        raise typer.Exit(status)


def _grants(state: StateDir, url: str | None, agent: str) -> "list[Grant]":
    from exeat import clock
    from exeat.store import grants, open_store

    try:
        if not (url or state.database.exists()):
            return []
        with open_store(state, url, create=False) as store:
            return [each for each in store.read(lambda tx: grants.in_force(tx, clock.now())) if each.agent == agent]
    except (ExeatError, OSError) as error:
        warn(f"hosts from `exeat allow` are left out: {error}")
        return []


def _request(method: str, url: str, headers: list[str], data: str | None) -> "HttpRequest":
    from exeat.engine.ports import OWN_HOST
    from exeat.http_messages import HttpRequest
    from exeat.policy import Destination

    if not (method.isascii() and method.replace("-", "").isalpha()):
        raise SetupError(f"{method!r} is not an HTTP method; write `exeat explain GET URL`")
    try:
        parts = urlsplit(url if "://" in url else f"https://{url}")
        if parts.scheme not in ("http", "https"):
            raise ValueError("it is neither http nor https")
        usual = 443 if parts.scheme == "https" else 80
        destination = Destination.parse(parts.hostname or "", usual if parts.port is None else parts.port)
    except ValueError as error:
        raise SetupError(f"the URL is not valid: {error}") from None
    if destination.host == OWN_HOST:
        raise SetupError(f"the proxy answers {OWN_HOST} itself, and no policy applies to it")
    if any(":" not in line for line in headers):
        raise SetupError("write a header as 'Name: value'")
    pairs = (line.encode("utf-8", "surrogateescape").decode("latin-1").partition(":") for line in headers)
    if data and data.startswith("@"):
        body = sys.stdin.buffer.read() if data == "@-" else Path(data[1:]).read_bytes()
    else:
        body = (data or "").encode("utf-8", "surrogateescape")
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    fields = tuple((name.strip(), value.strip()) for name, _, value in pairs)
    return HttpRequest(method.upper(), parts.scheme, destination, target, fields, body)


def _lines(record: "Record", request: "HttpRequest", sent: "HttpRequest | None", unjudged: str | None) -> list[str]:
    lines = []
    for step in record["trace"]:
        lines.append(f"{step['stage']:<12} {step['verdict']:<7} {step['detail']}".rstrip())
        if step["rule"]:
            lines.append(f"{'':<20} {step['rule']}" + (f" at {step['source']}" if step["source"] else ""))
    for found in record["redaction"]["findings"]:
        lines.append(f"{'finding':<12} {found['action']:<7} {found['count']} x {found['category']}")
    decision, violation = record["policy"]["decision"], record["violation"]
    lines += ["", f"{decision}: {record['call']['tool']}" + (f" ({violation['reason']})" if violation else "")]
    if record["call"]["kind"] == "tunnel":
        lines.append("The host is tunnelled, so the method, path and body are not inspected.")
    if sent and sent.target != request.target:
        lines.append(f"The server would get {sent.url}")
    if sent and sent.body != request.body:
        lines += ["The server would get this body:", *sent.body[:_BODY_SHOWN].decode("utf-8", "replace").splitlines()]
    if unjudged:
        lines.append(unjudged)
    elif decision != "blocked" and not (request.destination.is_address or request.destination.is_localhost):
        lines.append("The name was not resolved, and limits were judged as if nothing had been spent.")
    return lines
