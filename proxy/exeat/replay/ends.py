"""The two ends of a call that is run again, which say what was recorded."""

import json
from collections.abc import Callable
from dataclasses import replace

from exeat.apis import mcp
from exeat.engine.call import Call
from exeat.engine.door import Door, JudgeAsked, Rest, Result
from exeat.engine.doors.function import FunctionDoor, Invocation, Value
from exeat.engine.doors.http import HttpDoor
from exeat.engine.doors.stdio import StdioDoor
from exeat.engine.doors.turn import GivenTurn, Route, TurnDoor
from exeat.engine.dry_run import GivenRequest, GivenResponse
from exeat.engine.ports import AddressCheck, Arrival
from exeat.faults import upstream_error
from exeat.http_messages import HttpRequest, HttpResponse, header, is_upgrade
from exeat.policy import Policy, Tool
from exeat.replay.recording import Recorded, framed
from exeat.violation import Refused, Violation

_CALL = "tools/call"


def door_for(call: Call, recorded: Recorded, on_cut: Callable[[], None]) -> Door | None:
    """The door that the call came through, or None if its request was not kept.

    `on_cut` is called where a response that was not recorded to its end runs out.
    """
    head, body, kind = recorded.head, recorded.request_body, recorded.entry.call.kind
    if body is None:
        return None
    if head and kind == "http" and not _is_duplex(head):
        return HttpDoor(call, Arrival(call.agent, head), GivenRequest(body), _Server(recorded, on_cut))
    if recorded.is_turn and "route" in recorded.facts:
        entry, reply = recorded.entry, recorded.response.body if recorded.response else b""
        route = Route(*recorded.facts["route"])
        return TurnDoor(call, GivenTurn(entry.call.tool or "", body, reply, route, entry.conversation))
    if server := stdio_server(recorded, call.policy):
        return _Stdio(call, server, recorded, body)
    return _Function(call, recorded, body) if kind == "function" and not recorded.is_turn else None


def stdio_server(recorded: Recorded, policy: Policy) -> Tool | None:
    """None unless the call went to a stdio server. Of the functions, only those and turns have a method."""
    if recorded.is_turn:
        return None
    info, name = recorded.entry.call, recorded.facts.get("mcp_server")
    is_tools = info.method == _CALL or recorded.entry.continues
    if name is None and info.kind == "function" and info.method and (name := info.tool) and is_tools:
        declared = [key for key, spec in policy.tools.items() if spec.api == "mcp" and name.startswith(f"{key}.")]
        name = max(declared, key=len, default=name.partition(".")[0])
    return replace(policy.tool(name), api="mcp") if name else None


def _is_duplex(head: HttpRequest) -> bool:
    return is_upgrade(head) or (header(head.headers, "content-type") or "").startswith("application/grpc")


class _Server(GivenResponse):
    def __init__(self, recorded: Recorded, on_cut: Callable[[], None]) -> None:
        self._is_whole, self._on_cut = recorded.response_is_whole, on_cut
        response = recorded.response or HttpResponse(502)
        super().__init__(framed(response) if self._is_whole else response)

    async def connect(self, request: HttpRequest, check: AddressCheck) -> None:
        """Addresses are checked as the record has them."""

    @property
    def exhausted(self) -> bool:
        return not self.body and self._is_whole

    async def read(self) -> bytes:
        if self.body or self._is_whole:
            return await super().read()
        self._on_cut()
        raise Refused(upstream_error("the recorded response ends here"))


class _Function(FunctionDoor):
    def __init__(self, call: Call, recorded: Recorded, arguments: bytes) -> None:
        entry, self._returned = recorded.entry, recorded.result
        form = recorded.facts.get("form", "function")
        super().__init__(call, Invocation(entry.call.tool or "", Value(arguments), form, entry.conversation))
        self._recorded_cost = entry.cost

    async def reply(self, judge: JudgeAsked) -> Result:
        self._cost = self._recorded_cost  # Behaviour rules count its tokens.
        if self._returned:
            await self.output(Value(self._returned))
        return await super().reply(judge)


class _Stdio(StdioDoor):
    def __init__(self, call: Call, server: Tool, recorded: Recorded, kept: bytes) -> None:
        """What is kept of a `tools/call` is its arguments, and of any other message the whole."""
        entry, self._answer = recorded.entry, recorded.result
        super().__init__(call, server, entry.conversation, "replay")
        if entry.call.method == _CALL:
            name = json.dumps((entry.call.tool or "")[len(server.name) + 1 :]).encode()
            forms = json.loads(recorded.facts.get("mcp_answers", "[]"))
            given = {str(at): {"action": "accept", "content": form} for at, form in enumerate(forms)}
            kept += b',"inputResponses":%s' % json.dumps(given).encode() if given else b""
            kept = b'{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":%s,"arguments":%s}}' % (name, kept)
        self._kept = kept

    async def receive(self) -> tuple[mcp.Item, bytes]:
        return mcp.read(self._kept).items[0], self._kept

    def forward(self, line: bytes) -> None:
        pass

    async def answer(self) -> bytes | None:
        return self._answer or None

    def rest(self, line: bytes | None, violation: Violation | None) -> Rest | None:
        return None
