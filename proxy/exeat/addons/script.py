"""The addon for a stock mitmdump or mitmweb. It takes over each connection, and refuses options that would not hold."""

import json
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from mitmproxy import connection, ctx, exceptions, http
from mitmproxy.addonmanager import Loader
from mitmproxy.proxy.mode_specs import ProxyMode
from mitmproxy.utils import asyncio_utils

from exeat.addons.connection import AgentConnection
from exeat.addons.proxy import Proxy
from exeat.addons.settings import Settings
from exeat.audit.record import Record
from exeat.engine.roster import OneAgent
from exeat.errors import ExeatError
from exeat.policy import find_policy, trust
from exeat.state import StateDir
from exeat.telemetry import logs

_AROUND = "would let traffic around Exeat"
_EDITS = "would change or answer requests outside the policy and its records"
_OWN_TLS = "would be ignored, since Exeat does its own TLS"
# Each must keep mitmproxy's default.
_REFUSED = {
    **dict.fromkeys(
        ("ignore_hosts", "allow_hosts", "tcp_hosts", "udp_hosts", "stream_large_bodies", "client_replay"), _AROUND
    ),
    **dict.fromkeys(("ssl_insecure", "validate_inbound_headers", "websocket"), _AROUND),
    **dict.fromkeys(("map_local", "map_remote", "modify_body", "modify_headers", "server_replay"), _EDITS),
    **dict.fromkeys(("stickyauth", "stickycookie", "block_list", "intercept"), _EDITS),
    **dict.fromkeys(
        ("certs", "client_certs", "ssl_verify_upstream_trusted_confdir", "emudhra", "emudhra_old"), _OWN_TLS
    ),
    "proxyauth": "would be ignored; `exeat serve --agents` identifies agents",
    "upstream_auth": "would be ignored; put the login in exeat_parent_proxy",
}


class Exeat:
    """What the script holds. mitmproxy drops it when the script's file changes or goes, so it does not enforce."""

    def load(self, loader: Loader) -> None:
        if _addon(_Enforcer.name) is None:
            ctx.master.addons.add(_Enforcer())  # type: ignore[no-untyped-call]

    def configure(self, updated: set[str]) -> None:
        _addon(_Enforcer.name).configure(set())

    def running(self) -> None:
        _addon(_Enforcer.name).running()


class _Enforcer:
    """Stays for the life of the process."""

    name = "exeat-enforcer"

    def __init__(self) -> None:
        self._proxy: Proxy | None = None

    def load(self, loader: Loader) -> None:
        for name, meaning in (
            ("policy", "The policy. The default is ./exeat.yaml, else the built-in one."),
            ("state", "The state folder. The default is EXEAT_STATE, else ~/.local/state/exeat."),
            ("store", "A postgresql:// URL, in place of SQLite in the state folder."),
            ("parent_proxy", "A proxy to send everything through."),
            ("hosts_file", "Resolve names from this file alone."),
        ):
            loader.add_option(f"exeat_{name}", str, "", meaning)
        loader.add_option("exeat_connect_to", Sequence[str], [], "HOST:PORT:ADDR:PORT, as curl's --connect-to.")
        loader.add_option("exeat_plugins", Sequence[str], [], "Plugins to load, beside those in EXEAT_PLUGINS.")

    def configure(self, updated: set[str]) -> None:
        fault = _option_fault(ctx.options)
        if self._proxy and any(name.startswith(("exeat_", "listen_")) or name == "mode" for name in updated):
            fault = fault or "its options and listeners are read at start-up; restart to change them"
        if not fault:
            return
        if self._proxy:
            raise exceptions.OptionsError(f"exeat: {fault}")  # type: ignore[no-untyped-call]
        _stop(fault)

    def running(self) -> None:
        if self._proxy:
            return
        options = ctx.options
        handlers = logging.getLogger().handlers
        logs.configure(sys.stderr)
        logging.getLogger().handlers = handlers
        try:
            policy, which = find_policy(Path(options.exeat_policy) if options.exeat_policy else None)
            if policy.files and not options.exeat_policy:
                trust.require(policy)
            trusted = options.ssl_verify_upstream_trusted_ca
            settings = Settings(
                state=StateDir.locate(options.exeat_state),
                store=options.exeat_store or None,
                upstream_cas=(Path(trusted),) if trusted else (),
                connect_to=tuple(options.exeat_connect_to),
                hosts_file=Path(options.exeat_hosts_file) if options.exeat_hosts_file else None,
                parent_proxy=options.exeat_parent_proxy or None,
                plugins=tuple(options.exeat_plugins),
            )
            proxy = Proxy(settings, OneAgent(policy))
        except (ExeatError, OSError) as error:
            _stop(str(error))
        for address in _addon("proxyserver").listen_addrs():
            proxy.guard(address[:2])
        if "web_port" in options:
            proxy.guard(("0.0.0.0", options.web_port))
        proxy.engine.observers.append(_show)
        proxy.start()
        self._proxy = proxy
        logs.log.info(which, ca=str(settings.state.certs / "ca.pem"))

    async def client_connected(self, client: connection.Client) -> None:
        # Set first, so that mitmproxy drops the connection whatever happens below. `block_global` may have set it.
        blocked, client.error = client.error, client.error or "handled by Exeat"
        if blocked or self._proxy is None:
            return
        io = _addon("proxyserver").connections[client.id].transports[client]
        transport, agent = io.writer.transport, AgentConnection(self._proxy.shared)
        transport.set_protocol(agent)
        agent.connection_made(transport)
        transport.resume_reading()
        if early := bytes(io.reader._buffer):
            agent.data_received(early)
        if io.reader._eof:
            agent.eof_received()
        while agent in self._proxy.shared.connections:
            await agent.progress.wait()

    async def done(self) -> None:
        if proxy := self._proxy:
            self._proxy = None
            await proxy.stop()


def _addon(name: str) -> Any:
    return ctx.master.addons.get(name)  # type: ignore[no-untyped-call]


def _option_fault(options: Any) -> str | None:
    for name, why in _REFUSED.items():
        if name in options and options.has_changed(name):
            return f"the option {name} {why}; leave it out"
    if any(ProxyMode.parse(mode).type_name != "regular" for mode in options.mode):
        return f"any mode but regular {_AROUND}; for a parent proxy, set exeat_parent_proxy"
    return None


def _stop(message: str) -> NoReturn:
    """mitmproxy logs an addon's exception and goes on as an open proxy, so the process ends here."""
    print(f"exeat: {message}", file=sys.stderr, flush=True)
    os._exit(2)


def _show(record: Record) -> None:
    """List a finished call among mitmproxy's flows. It is made from the record, so it holds nothing redacted."""
    call = record["call"]
    if not (call["url"] or "").startswith("http"):
        return
    client = connection.Client(peername=(record["agent"], 0), sockname=("", 0))
    flow = http.HTTPFlow(client, connection.Server(address=None))
    flow.request = http.Request.make(call["method"], call["url"])
    body = json.dumps(record, indent=2)
    flow.response = http.Response.make(call["status"] or 499, body, {"content-type": "application/json"})
    flow.comment = record["policy"]["decision"]
    asyncio_utils.create_task(ctx.master.load_flow(flow), name="show an Exeat record", keep_ref=True)  # type: ignore[no-untyped-call]
