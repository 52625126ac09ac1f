"""A CONNECT that is not turned into HTTP calls: passed through uninspected, or refused."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from typing import Any

from exeat.audit.record import CostInfo
from exeat.checks.destination import check_claims, check_destination
from exeat.engine import hosts
from exeat.engine.call import Call, Trace
from exeat.engine.door import Door, Head, Intent, JudgeAsked, Result, ToolUse
from exeat.engine.ending import first_of
from exeat.engine.keyring import credentials_for
from exeat.engine.pipeline import Pipeline
from exeat.engine.ports import OWN_HOST, AddressCheck, Gone, Pipe, Tunnel
from exeat.engine.responses import refusal
from exeat.engine.services import Engine
from exeat.faults import malformed
from exeat.http_messages import HttpRequest, HttpResponse
from exeat.policy import Destination
from exeat.violation import Refused, Violation

_HALF_CLOSED_SECONDS = 60


async def is_tunnelled(engine: Engine, agent: str, destination: Destination) -> bool:
    """A host that is not allowed is intercepted like any other, so that the agent can read why."""
    policy = engine.roster.policies[agent]
    if engine.isolation and policy.network.is_host_port(destination):
        return True
    if not policy.network.tunnel.match(destination):
        return False
    policy = await hosts.with_fresh_grants(engine, agent, policy, destination)
    if check_destination(destination, policy.network) and not hosts.asks_about(policy, destination):
        return False
    # In a tunnel the agent could use a key of its own.
    return destination.host != OWN_HOST and not credentials_for(policy, destination)


async def relay(engine: Engine, agent: str, destination: Destination, tunnel: Tunnel) -> None:
    call = Call(engine, agent, "tunnel")
    await Pipeline(call, TunnelDoor(call, destination, tunnel)).run()


class TunnelDoor(Door):
    """A tool's call whose arguments are unknown."""

    def __init__(self, call: Call, destination: Destination, tunnel: Tunnel) -> None:
        self._call, self._destination, self._tunnel = call, destination, tunnel
        self._splice: _Splice | None = None

    async def head(self) -> Head:
        return Head(_connect(self._destination))

    async def read(self) -> Intent:
        self._call.inspection.uninspected.append("tunnel")
        return Intent(ToolUse(self._call.tool))

    async def send(self, check: AddressCheck) -> None:
        server = await self._tunnel.dial(self._destination, check)
        self._splice = _Splice(self._tunnel.accept(), server)

    async def reply(self, judge: JudgeAsked) -> Result:
        assert self._splice is not None
        # A database's first bytes can look like the start of TLS, and no other site stands behind its port.
        is_host_port = self._call.policy.network.is_host_port(self._destination)
        await self._splice.run(self._tunnel, None if is_host_port else self._destination)
        return self.stop(None)

    def stop(self, violation: Violation | None) -> Result:
        if self._splice:
            return Result(CostInfo(self._call.tool.cost_usd), 200)
        return _refused(self._call, violation, self._tunnel.refuse)


def _connect(destination: Destination) -> HttpRequest:
    return HttpRequest("CONNECT", "tcp", destination, "")


def _refused(call: Call, violation: Violation | None, respond: Callable[[HttpResponse], None]) -> Result:
    if violation is None:
        return Result()
    response = refusal(call, violation)

    async def rest() -> None:
        respond(response)

    return Result(status=response.status, rest=rest)


class _Splice:
    """Copies both ways. One side may stop writing and still get its answer, for as long as that keeps coming."""

    def __init__(self, client: Pipe, server: Pipe) -> None:
        self._client, self._server = client, server
        self._open_directions = 2
        self._copies = 0

    async def run(self, tunnel: Tunnel, destination: Destination | None) -> None:
        """A TLS handshake has to name `destination`, if there is one."""
        outward = self._outward(tunnel, destination) if destination else self._copy(self._client, self._server)
        directions = (outward, self._copy(self._server, self._client))
        try:
            await first_of(*map(self._then_linger, directions))
        finally:
            for direction in directions:
                direction.close()

    async def _then_linger(self, direction: Coroutine[Any, Any, None]) -> None:
        with contextlib.suppress(Gone):
            await direction
        self._open_directions -= 1
        seen = None
        while self._open_directions and seen != self._copies:
            seen = self._copies
            await asyncio.sleep(_HALF_CLOSED_SECONDS)

    async def _outward(self, tunnel: Tunnel, destination: Destination) -> None:
        opening = b""
        while data := await self._client.read():
            opening += data
            try:
                name = tunnel.server_name(opening)
            except EOFError:
                continue
            except ValueError:
                raise Refused(malformed("the tunnel starts with a TLS handshake that cannot be read")) from None
            if mismatch := check_claims(destination, [name] if name else []):
                raise Refused(mismatch)
            await self._server.write(opening)
            break
        await self._copy(self._client, self._server)

    async def _copy(self, source: Pipe, target: Pipe) -> None:
        while data := await source.read():
            await target.write(data)
            self._copies += 1
        target.end()


class _Unreadable(Door):
    """Bytes that never became a request, and so get no further than their head."""

    def __init__(self, call: Call, head: Head, respond: Callable[[HttpResponse], None]) -> None:
        self._call, self._head, self._respond = call, head, respond

    async def head(self) -> Head:
        return self._head

    async def read(self) -> Intent:
        raise Gone

    async def send(self, check: AddressCheck) -> None:
        raise Gone

    async def reply(self, judge: JudgeAsked) -> Result:
        raise Gone

    def stop(self, violation: Violation | None) -> Result:
        return _refused(self._call, violation, self._respond)


async def reject(engine: Engine, agent: str, destination: Destination | None, violation: Violation) -> HttpResponse:
    """Record bytes that never became a request. Where the host is not allowed either, that is the reason."""
    call = Call(engine, agent, "tunnel" if destination else "http")
    network, fault = hosts.with_grants(engine, agent, call.policy).network, violation
    if destination and (denied := check_destination(destination, network)) and call.trace.stops(denied):
        fault = hosts.advised(denied, call, destination)
    responses: list[HttpResponse] = []
    head = Head(_connect(destination) if destination else None, fault=fault, size=0)
    await Pipeline(call, _Unreadable(call, head, responses.append)).run()
    return responses[0] if responses else refusal(call, violation)


async def record_unused(engine: Engine, agent: str, destination: Destination) -> None:
    """A CONNECT with no request on it dialled nothing. The attempt is still worth a record if it was not allowed."""
    policy = engine.roster.policies.get(agent)
    if policy is None or destination.host == OWN_HOST:
        return
    network = hosts.with_grants(engine, agent, policy).network
    if (violation := check_destination(destination, network)) and Trace(policy).stops(violation):
        await reject(engine, agent, destination, violation)
