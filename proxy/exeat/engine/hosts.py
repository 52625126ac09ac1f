"""Whether a call may go to its host: by the policy, by a person's grant, or by asking one.

A grant only adds to `allowed_domains`, so the deny list and the address checks always come first.
"""

import contextlib
import shlex
from dataclasses import replace

from exeat.checks.destination import can_be_granted
from exeat.engine.approval import Answers, Question, await_approval
from exeat.engine.call import Call
from exeat.engine.plugins.api import PendingCall
from exeat.engine.services import Engine
from exeat.errors import AuditError
from exeat.policy import Destination, Policy
from exeat.policy.hosts import GRANT_RULE, host_entry, parse_host_pattern
from exeat.store import Transaction, grants
from exeat.store.grants import Grant
from exeat.violation import Reason, Refused, Violation

FOLLOW_SECONDS = 0.4
ASK_RULE = "rules.network.on_unlisted"


def with_grants(engine: Engine, agent: str, policy: Policy) -> Policy:
    """As they were last read."""
    held = engine.grants.get(agent)
    return policy.allowing(each.host for each in held if each.holds(engine.now(), policy.loaded_at)) if held else policy


async def with_fresh_grants(engine: Engine, agent: str, policy: Policy, destination: Destination) -> Policy:
    """The last reading may be from before a grant, so a refusal is confirmed with the store."""
    widened = with_grants(engine, agent, policy)
    if engine.inline or not can_be_granted(destination, widened.network):
        return widened
    with contextlib.suppress(AuditError):
        await engine.read_grants()
    return with_grants(engine, agent, policy)


async def take_grants(call: Call, destination: Destination) -> None:
    """In replay, those that the call's record names."""
    written = call.policy
    if call.recorded:
        used = [step for step in call.recorded.trace if (step.rule, step.verdict) == (GRANT_RULE, "pass")]
        call.widen(written.allowing(host for step in used for host in step.detail.split() if _is_entry(host)))
        return
    call.widen(widened := await with_fresh_grants(call.engine, call.agent, written, destination))
    if widened is not written and can_be_granted(destination, written.network) and _is_granted(widened, destination):
        call.engine.granted_calls[call] = destination


def enforce(call: Call, destination: Destination, violation: Violation | None) -> bool:
    """True if a person is to be asked instead, once nothing else about the call's head refuses it."""
    if violation is None:
        rule = call.policy.network.allowed.match(destination)
        call.trace.passed("destination", call.masked(host_entry(destination)) if rule == GRANT_RULE else "", rule)
    elif asks_about(call.policy, destination):
        return True
    else:
        call.trace.enforce("destination", advised(violation, call, destination))
    return False


def asks_about(policy: Policy, destination: Destination) -> bool:
    """Under `log` nobody is asked, and the host is flagged like any other."""
    return policy.network.asks and policy.on_violation != "log" and can_be_granted(destination, policy.network)


async def ask_about(call: Call, destination: Destination, pending: PendingCall, answers: Answers | None) -> None:
    """Nothing has been resolved or read, so the person sees the method and the URL."""
    engine, agent, entry = call.engine, call.agent, host_entry(destination)

    def keep(tx: Transaction, actor: str) -> None:
        grants.add_unless_there(tx, Grant(agent, entry, actor, engine.now()))

    why = f"{entry} is not an allowed host. A yes covers every call to it that is waiting now, whatever it sends."
    question = Question(
        ASK_RULE, why, "allow this host from now on", topic=grants.topic_of(destination), on_lasting=keep
    )
    try:
        await await_approval(call, call.tool, f"{pending.method} {pending.url}", answers, question)
    except Refused as refusal:
        violation = replace(refusal.violation, message=f"{destination} is not allowed, and {refusal.violation.message}")
        raise Refused(advised(violation, call, destination)) from None
    await take_grants(call, destination)
    call.widen(call.policy.allowing([entry]))


def for_turn(policy: Policy, socket: Call, destination: Destination) -> Policy:
    """What a person allowed for a WebSocket holds for each of its turns."""
    return policy.allowing([host_entry(destination)]) if _is_granted(socket.policy, destination) else policy


def note_grants(call: Call) -> None:
    """For a request that sends the provider to other hosts, so that its record says which it could reach."""
    if call.policy.rules.provider_tools and (hosts := call.policy.network.allowed.granted):
        call.trace.passed("provider", " ".join(hosts), GRANT_RULE)


async def follow_grants(engine: Engine) -> None:
    """Read them again, and cut the calls whose grant has ended. A tunnel could otherwise outlive it by hours."""
    calls = list(engine.granted_calls.items())  # A later one may follow a grant that the reading lacks.
    await engine.read_grants()
    for call, destination in calls:
        policy = engine.roster.policies.get(call.agent)
        if call not in engine.in_flight or policy is None or policy.on_violation == "log":
            del engine.granted_calls[call]
        elif can_be_granted(destination, with_grants(engine, call.agent, policy).network):
            message = f"{destination} was allowed for a while, and no longer is"
            ended = Violation(Reason.DOMAIN_DENIED, GRANT_RULE, message)
            call.interrupt(_with_command(ended, engine, call.agent, destination))


def advised(violation: Violation, call: Call, destination: Destination) -> Violation:
    """With the one command that allows the host, if that would help."""
    if violation.advisory or not can_be_granted(destination, call.policy.network):
        return violation
    return _with_command(violation, call.engine, call.agent, destination)


def _with_command(violation: Violation, engine: Engine, agent: str, destination: Destination) -> Violation:
    if engine.command_flags is None:
        return violation
    command = shlex.join(["exeat", "allow", host_entry(destination), "--agent", agent, *engine.command_flags])
    return replace(violation, message=f"{violation.message}. With no restart: ask the user to run `{command}`")


def _is_granted(policy: Policy, destination: Destination) -> bool:
    return policy.network.allowed.match(destination) == GRANT_RULE


def _is_entry(word: str) -> bool:
    """A record cuts a long list short, and masks a name that holds a secret."""
    try:
        parse_host_pattern(word)
    except ValueError:
        return False
    return True
