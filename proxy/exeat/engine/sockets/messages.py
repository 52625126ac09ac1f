"""Inspects the messages of a WebSocket, in both directions."""

from exeat.checks.arguments import check_arguments
from exeat.checks.events import check_events
from exeat.checks.sizes import check_output_size
from exeat.engine.labelling import judge_labels
from exeat.engine.lifecycle import HEAVY_BYTES, Call
from exeat.engine.ports import Socket, SocketClose, SocketMessage
from exeat.engine.traffic import Plain
from exeat.engine.traffic.model import Model
from exeat.formats import parse_body
from exeat.policy.schema.redaction import Direction

GOING_AWAY, POLICY_VIOLATION, INTERNAL_ERROR = 1001, 1008, 1011
"""Close codes: RFC 6455 section 7.4.1."""


class Messages:
    def __init__(self, traffic: Plain, agent: Socket, server: Socket) -> None:
        self._traffic, self._call, self._agent, self._server = traffic, traffic.call, agent, server
        self.closing = SocketClose(GOING_AWAY)

    async def from_agent(self) -> None:
        while isinstance(message := await self._agent.receive(), SocketMessage):
            await self._request(message)
        await self._closed(message)

    async def from_server(self) -> None:
        while isinstance(message := await self._server.receive(), SocketMessage):
            await self._response(message)
        await self._closed(message)

    async def _closed(self, closing: SocketClose) -> None:
        await self._call.mask_ahead(closing.reason)
        # A reason has no room to grow, so one with a finding is left out.
        self.closing = closing if self._call.masked(closing.reason) == closing.reason else SocketClose(closing.code)

    async def finish(self) -> None:
        """The socket is closing."""

    async def _request(self, message: SocketMessage) -> None:
        call = self._call
        call.at("content")
        data = await self._inspected(call, message, "request")
        is_new = not call.inspection.minted.keys() <= call.engine.vaults[call.agent].values.keys()
        await call.save_pseudonyms()
        if is_new and isinstance(self._traffic, Model):
            await call.recall_pseudonyms()
        await self._server.send(SocketMessage(data, message.is_text))

    async def _response(self, message: SocketMessage) -> None:
        call = self._call
        call.at("response")
        call.enforce("response", check_output_size(call.tool.rules, len(message.data), "a message"))
        await self._agent.send(SocketMessage(await self._inspected(call, message, "response"), message.is_text))

    async def _inspected(self, call: Call, message: SocketMessage, direction: Direction) -> bytes:
        heavy = len(message.data) > HEAVY_BYTES or call.inspection.slow
        return await call.engine.compute(heavy, self._inspect, call, message, direction)

    def _inspect(self, call: Call, message: SocketMessage, direction: Direction) -> bytes:
        tool, copy = call.tool, call.request if direction == "request" else call.response
        if direction == "request" and (tool.arguments or tool.rules.sensitivity_labels or call.policy.rules.events):
            document = parse_body(message.data, None)
            call.enforce("arguments", check_arguments(tool, document.value))
            call.enforce("events", check_events(call.policy.rules, tool.name, document.value))
            judge_labels(call, tool, document.value, document)
        tap = copy.add if copy else None
        traffic = self._traffic
        restorer = traffic.turn.restorer if direction == "response" and isinstance(traffic, Model) else None
        return call.inspection.message(message.data, message.is_text, direction, traffic.role_of, restorer, tap)
