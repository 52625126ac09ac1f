"""`exeat serve`."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING

import typer

from exeat.cli.proxy_options import ProxyOptions, with_proxy_options
from exeat.cli.proxy_setup import bind_or_any, bind_proxy, roster_of, settings_of
from exeat.cli.trust import ask_to_trust
from exeat.telemetry.options import WorkerMetrics

if TYPE_CHECKING:
    from exeat.addons.proxy import Proxy

_LISTEN, _ADMIN = "127.0.0.1:8080", "127.0.0.1:8081"


def register(app: typer.Typer) -> None:
    app.command()(serve)


@with_proxy_options
def serve(options: ProxyOptions) -> None:
    """Run the proxy until SIGTERM or Ctrl-C. SIGHUP reloads the agents and policies."""
    import signal

    from exeat.addons.listeners import allow_many_sockets
    from exeat.policy import notes_on
    from exeat.policy.gaps import left_open_in_brief, needs_isolation
    from exeat.telemetry import logs, notices

    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # One that comes during start-up must not end the process.
    logs.configure(sys.stderr)
    settings = settings_of(options)
    ask_to_trust(options)
    allow_many_sockets()

    def make_proxy(tally: WorkerMetrics | None = None) -> "Proxy":
        roster, which = roster_of(options, follow=options.reload is not False)

        from exeat.addons.proxy import Proxy

        proxy = Proxy(replace(settings, tally=tally), roster)
        notices.announce_approvals(proxy.engine, terminal=2)
        if tally is None or tally.slot == 0:
            logs.log.info(which)
            for agent, policy in roster.policies.items():
                for note in (*notes_on(policy), *needs_isolation(policy), *left_open_in_brief(policy)):
                    logs.log.warning(note, agent=agent)
        return proxy

    with (
        bind_proxy(options, _LISTEN, identified=bool(options.agents)) as listener,
        bind_or_any(options.admin, _ADMIN, "--admin") as admin,
    ):
        if options.workers > 1:
            from exeat.addons.supervisor import Supervisor

            Supervisor(options.workers, make_proxy, listener, admin, settings.state, settings.drain_seconds).run()
        else:
            proxy = make_proxy()

            from exeat.addons.serving import run_loop, serve_alone

            run_loop(serve_alone(proxy, listener, admin))
