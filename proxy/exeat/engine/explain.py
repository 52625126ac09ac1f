"""Runs one request through the engine with nothing behind it, to see what the policy would do."""

import asyncio
import contextlib
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from exeat.audit.record import Record
from exeat.engine.call import Call
from exeat.engine.door import Door
from exeat.engine.doors.http import HttpDoor
from exeat.engine.doors.tunnel import TunnelDoor, is_tunnelled
from exeat.engine.dry_run import GivenRequest, GivenResponse
from exeat.engine.kinds import candidate_for
from exeat.engine.pipeline import Pipeline
from exeat.engine.plugins.api import Plugin
from exeat.engine.plugins.running import Plugins
from exeat.engine.ports import AddressCheck, Arrival, Gone, Pipe
from exeat.engine.roster import OneAgent
from exeat.engine.services import Engine
from exeat.http_messages import HttpRequest, HttpResponse
from exeat.policy import Destination, Policy
from exeat.state import StateDir
from exeat.store import open_memory_store
from exeat.store.approvals import ApprovalAnswer
from exeat.store.grants import Grant
from exeat.violation import Refused

# Not a success, so nothing reads it as a model's reply, and not a failure either.
_NO_ANSWER = HttpResponse(304)


def explain(
    policy: Policy,
    request: HttpRequest,
    cache_dir: Path | None = None,
    plugins: Sequence[Plugin] = (),
    *,
    head_only: bool = False,
    grants: Sequence[Grant] = (),
) -> tuple[Record, HttpRequest | None]:
    """The call's record, and the request that would have gone upstream. Limits start from nothing spent.

    Plugins decide and redact. Their observers hear nothing, since no call is made. With `head_only` the call stops
    before its body, so only its host and tool are judged.
    """
    upstream = GivenResponse(_NO_ANSWER)
    with (
        tempfile.TemporaryDirectory() as folder,
        open_memory_store(state := StateDir(Path(folder))) as store,
        contextlib.closing(Plugins(plugins, observing=False)) as deciding,
    ):
        engine = Engine(
            state, store, OneAgent(policy), capture=False, inline=True, plugins=deciding, cache_dir=cache_dir
        )
        engine.grants = {policy.agent: grants}
        door: Door
        if request.scheme == "https" and asyncio.run(is_tunnelled(engine, policy.agent, request.destination)):
            call = Call(engine, policy.agent, "tunnel")
            door = TunnelDoor(call, request.destination, _NoTunnel(upstream, request))
        else:
            call = Call(engine, policy.agent, "http")
            claims = tuple(value for name, value in request.headers if name.lower() == "host")
            arrival = Arrival(policy.agent, replace(request, body=b""), claims)
            door = HttpDoor(call, arrival, _NoBody() if head_only else GivenRequest(request.body), upstream)
        pipeline = Pipeline(call, door, lambda _: ApprovalAnswer("approved", "an operator, for whom it would wait"))
        asyncio.run(pipeline.run())
    assert pipeline.record is not None
    return pipeline.record, upstream.sent


def needs_body(policy: Policy, request: HttpRequest) -> bool:
    """Whether the request is to an API whose body says what the call is: a model's, MCP or GraphQL."""
    try:
        tools = policy.identify(request.method, request.destination, request.target, request.headers)
    except Refused:
        return False
    return request.method == "POST" and any(tool.api or candidate_for(tool, request) for tool in tools)


class _NoBody(GivenRequest):
    @property
    def exhausted(self) -> bool:
        return False

    async def read(self) -> bytes:
        raise Gone


class _NoTunnel:
    def __init__(self, upstream: GivenResponse, request: HttpRequest) -> None:
        self._upstream, self._request = upstream, request

    async def dial(self, destination: Destination, check: AddressCheck) -> Pipe:
        await self._upstream.connect(self._request, check)
        return self._upstream

    def accept(self) -> Pipe:
        return GivenRequest()

    def server_name(self, opening: bytes) -> str | None:
        return None

    def refuse(self, response: HttpResponse) -> None:
        pass
