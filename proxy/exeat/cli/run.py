"""`exeat run`."""

import contextlib
import os
import socket
import sys
from collections.abc import Coroutine, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from exeat.cli.proxy_options import ProxyOptions, with_proxy_options
from exeat.cli.proxy_setup import bind_proxy, roster_of, settings_of
from exeat.cli.trust import ask_to_trust
from exeat.errors import SetupError

if TYPE_CHECKING:
    from exeat.addons.proxy import Proxy
    from exeat.cli.run_secrets import Secrets
    from exeat.launch.isolate.sandbox import Sandbox

_MAX_LOG_BYTES = 8 << 20
_LOCAL_NOTE = "some clients, such as Go's, go around the proxy to reach {}; --isolate applies the policy to them too"


def register(app: typer.Typer) -> None:
    app.command(context_settings={"allow_interspersed_args": False})(run)


@with_proxy_options
def run(
    options: ProxyOptions,
    command: Annotated[list[str], typer.Argument(metavar="-- CMD...", help="The program and its arguments.")],
    isolate: Annotated[bool, typer.Option("--isolate", help="Leave the program no way out but the proxy.")] = False,
    learn: Annotated[
        bool, typer.Option("--learn", help="Let it reach any public host, and then offer a policy for those it used.")
    ] = False,
    stop_on_halt: Annotated[
        bool, typer.Option("--stop-on-halt", help="Kill the program and its children when the agent is halted.")
    ] = False,
    agent: Annotated[str | None, typer.Option("--agent", metavar="NAME", help="Which of --agents it is.")] = None,
) -> None:
    """Run a program behind a private proxy, and exit with its status."""
    import asyncio

    from exeat.addons.listeners import allow_many_sockets, bind
    from exeat.cli.learn import LearningRun
    from exeat.cli.run_secrets import Secrets
    from exeat.policy import notes_on
    from exeat.policy.gaps import left_open, left_open_in_brief, needs_isolation
    from exeat.telemetry import logs, notices
    from exeat.telemetry.summary import Summary

    _check_usage(options, isolate, agent)
    if isolate:
        from exeat.launch.isolate import check_available

        check_available()
    settings = settings_of(options)
    ask_to_trust(options)
    # The program can usually write the policy's file, so following it has to be asked for.
    roster, which = roster_of(options, follow=bool(options.reload), only=agent)
    if learning := LearningRun(options, roster, command[0]) if learn else None:
        roster = learning.roster
    local = {port: str(at) for each in roster.policies.values() for port, at in each.network.local_servers.items()}
    settings = replace(settings, agent_run=settings.run, carries_loopback=bool(local) and not isolate)
    secrets = Secrets.of(options, roster)
    allow_many_sockets()
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(bind_proxy(options, "0", identified=False))
        admin = stack.enter_context(bind(options.admin, "--admin")) if options.admin else None
        log_path = settings.state.create().path / "run.log"
        if log_path.exists() and log_path.stat().st_size > _MAX_LOG_BYTES:
            log_path.replace(log_path.with_suffix(".log.1"))
        # The screen is the program's while it runs.
        log = log_path.open("a", encoding="utf-8")
        stack.callback(_close_log, log)
        logs.configure(log)

        from exeat.addons.proxy import Proxy

        sandbox, notes = None, []
        if isolate:
            from exeat.launch.isolate.files import Guarded
            from exeat.launch.isolate.sandbox import Sandbox

            (policy,) = roster.policies.values()
            guarded = Guarded(secrets.hidden, secrets.read_only)
            sandbox = stack.enter_context(Sandbox(policy, settings.state, guarded, command))
            notes += sandbox.prepare(admin, reloads=bool(options.reload))
        else:
            notes += [line for policy in roster.policies.values() for line in needs_isolation(policy)]
        proxy, summary = Proxy(replace(settings, isolation=sandbox), roster), Summary()
        proxy.engine.observers.append(summary.observe)
        notices.announce_approvals(proxy.engine, terminal=2, is_isolated=isolate)
        notes += [note for policy in roster.policies.values() for note in notes_on(policy)]
        for policy in roster.policies.values():
            for line in left_open_in_brief(policy):
                logs.log.warning(line)
                # A script that reads this output gets the line only if the policy turns its own rules off somewhere.
                if sys.stderr.isatty() or any(gap.is_wide for gap in left_open(policy)):
                    notes.append(line)
        if not options.parent_proxy and (os.environ.get("HTTPS_PROXY") or os.environ.get("https_proxy")):
            notes.append("HTTPS_PROXY is already set; to go out through that proxy, give it as --parent-proxy")
        if settings.carries_loopback:
            notes.append(_LOCAL_NOTE.format(", ".join(local.values())))
        for line in notes if options.policy or options.agents else [which, *notes]:
            _say(line)
        status = asyncio.run(_run(proxy, listener, admin, command, sandbox, secrets, stop_on_halt))
    for line in sandbox.last_words() if sandbox else ():
        _say(line)
    _say("\n".join(summary.lines()))
    if learning:
        learning.offer()
    raise typer.Exit(status)


def _close_log(log: TextIO) -> None:
    """On a full disk its last lines are lost, which must not replace the program's exit status."""
    with contextlib.suppress(OSError):
        log.close()


def _check_usage(options: ProxyOptions, isolate: bool, agent: str | None) -> None:
    if isolate and options.listen:
        raise SetupError("--listen cannot be used with --isolate: the proxy then listens only inside the namespaces")
    if options.workers > 1:
        raise SetupError("`run` keeps its proxy in the program's parent process; for --workers, use `exeat serve`")
    if bool(options.agents) != (agent is not None):
        raise SetupError("`run` takes --agents FILE and --agent NAME together, to say which agent the program is")


def _say(text: str) -> None:
    print(f"exeat: {text}", file=sys.stderr, flush=True)


async def _run(
    proxy: "Proxy",
    listener: socket.socket,
    admin: socket.socket | None,
    command: list[str],
    sandbox: "Sandbox | None",
    secrets: "Secrets",
    stop_on_halt: bool,
) -> int:
    from exeat import launch, runs
    from exeat.addons.listeners import url_of
    from exeat.addons.tuning import tune_process
    from exeat.engine.keyring import with_stand_ins
    from exeat.launch.git_over_https import git_variables
    from exeat.launch.halting import until_halted
    from exeat.secrecy import hide_process

    settings, policies = proxy.settings, list(proxy.engine.roster.policies.values())

    def environment(proxy_url: str) -> Mapping[str, str]:
        inherited = {name: value for name, value in os.environ.items() if name not in secrets.variables}
        inherited = with_stand_ins(inherited, policies, proxy.engine.keyring) | {runs.VARIABLE: settings.agent_run}
        inherited |= git_variables(policies, inherited) if sandbox else {}
        return inherited | launch.variables(proxy_url, settings.state, inherited, loopback=settings.carries_loopback)

    def watched(program: Coroutine[Any, Any, int]) -> Coroutine[Any, Any, int]:
        return until_halted(proxy.engine, program) if stop_on_halt else program

    tune_process(proxy.upkeep)
    proxy.start()
    try:
        if admin:
            proxy.listen_admin(admin)
        if sandbox is None:
            hide_process()
            await proxy.listen(listener)
            return await watched(launch.run_child(command, environment(url_of(listener))))
        listener.close()
        secrets.create_hidden()
        return await watched(sandbox.run(environment, proxy.accept_on))
    finally:
        await proxy.stop(agents_gone=True)
