"""MCP over stdio, where a line takes the place of each HTTP body.

Its records are of kind `function`: they have no URL, and what is kept of a `tools/call` is its arguments.
"""

import json
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

from exeat.apis import mcp
from exeat.apis.json_values import obj
from exeat.audit.capture import Facts
from exeat.audit.record import CostInfo
from exeat.engine.allowance import CALL_BYTES
from exeat.engine.call import Call
from exeat.engine.copies import Copy, empty_copy
from exeat.engine.door import Claim, Door, Head, Intent, JudgeAsked, Redacted, Rest, Result
from exeat.engine.kinds.mcp import Mcp, tool_of
from exeat.engine.ports import AddressCheck
from exeat.formats import parse_json
from exeat.http_messages import HttpRequest, HttpResponse
from exeat.policy import Destination, Tool
from exeat.redact import McpHistory
from exeat.violation import Violation

_JSON = (("content-type", "application/json"),)
_NOWHERE = HttpRequest("POST", "stdio", Destination("stdio.invalid", 1), "/", _JSON)
"""It is never judged, dialled or recorded."""
_MAX_METHOD = 100


class StdioDoor(Door):
    """One message and its answer. A subclass supplies the lines, and carries those that come out."""

    history: McpHistory | None = None
    """For a message of the server's own, which may continue an earlier one."""

    def __init__(self, call: Call, server: Tool, conversation: str | None, identity: str, run: str = "") -> None:
        """`identity` tells apart servers of the same name, and `run` each start of one."""
        self.call, self._server, self._conversation = call, server, conversation
        self._identity, self._run_id = identity, run
        self.item: mcp.Item | None = None
        """None until the message has been read, and for good if it cannot be."""
        self.is_sent = False
        self._line = b""
        self._answers: list[dict[str, Any]] = []
        self._copy: Copy | None = None
        call.use(server)

    @abstractmethod
    async def receive(self) -> tuple[mcp.Item, bytes] | Violation:
        """The message, or why it cannot be read."""

    async def place(self, item: mcp.Item, line: bytes) -> None:
        """Before the message is judged. It may refuse one that the server cannot take."""

    @abstractmethod
    def forward(self, line: bytes) -> None: ...

    @abstractmethod
    async def answer(self) -> bytes | None:
        """The server's line, if one is due."""

    @abstractmethod
    def rest(self, line: bytes | None, violation: Violation | None) -> Rest | None:
        """What gives the client the server's line as it may see it, or tells whoever waits of a refusal."""

    @cached_property
    def _mcp(self) -> Mcp:
        head = replace(_NOWHERE, headers=(("mcp-session-id", self._run_id),))
        return Mcp(self.call, head, self._server, self._identity)

    async def head(self) -> Head:
        call, server = self.call, self._server
        if isinstance(received := await self.receive(), Violation):
            return Head(tool=server, conversation=self._conversation, fault=received)
        item, self._line = received
        self.item = item
        inner = tool_of(call.policy, server, item.tool_call.name) if item.tool_call else None
        return Head(
            tool=server,
            inner=await self._mcp.hear(item) if self.history else inner,
            method=item.method and call.masked(item.method)[:_MAX_METHOD],
            conversation=self._conversation,
            size=CALL_BYTES + len(self._line),
        )

    async def read(self) -> Intent:
        assert self.item is not None
        await self.place(self.item, self._line)
        self.call.trace.at("request")
        self.call.limit_request(len(self._line))
        self.is_heavy = self.call.is_heavy(len(self._line))
        intent = await self._mcp.read(replace(_NOWHERE, body=self._line))
        # A running call may be waiting for this answer, so `max_concurrent` must leave it room.
        return intent._replace(occupies=intent.occupies and (intent.purpose == "tool" or self.item.awaits_reply))

    async def redact(self, body: bytes | None) -> Redacted:
        return await self.call.engine.compute(self.is_heavy, self._inspect, body or self._line)

    def _inspect(self, line: bytes) -> Redacted:
        inspected = self.call.inspection.request(replace(_NOWHERE, body=line), mcp.role)
        self._line, stored, copy = inspected.sent.body, inspected.stored.body, empty_copy(self.call, "request")
        copy.add(_arguments(stored) if self.item and self.item.tool_call else stored)
        if self.item and self.item.tool_call and self.item.answers and not copy.omitted:
            self._answers = mcp.Item(None, None, None, _params(stored)).answers
        return Redacted(copy, stored)

    async def plan(self) -> Claim | None:
        return self._mcp.claim()

    async def send(self, check: AddressCheck) -> None:
        self.is_sent = True
        self.forward(self._line)

    async def reply(self, judge: JudgeAsked) -> Result:
        call = self.call
        call.trace.at("upstream")
        if not self.is_sent:
            await call.meet(self._mcp.counterpart)
        if (line := await self.answer()) is not None:
            call.trace.at("response")
            call.limit_output(len(line), "the server's message")
            line, stored = await self.inspect_line(line, self.history)
            self._copy = empty_copy(call, "response", _JSON)
            self._copy.add(stored)
        return self._result(self.rest(line, None))

    async def inspect_line(self, line: bytes, history: McpHistory | None) -> tuple[bytes, bytes]:
        """A line of the server's under this call's rules: as the client may see it, and as it may be stored."""
        response = HttpResponse(200, _JSON, line)
        inspected = await self.call.engine.compute(
            self.call.is_heavy(len(line)), self._mcp.inspect_response, response, history
        )
        return (await self._mcp.finish(inspected)).sent.body, inspected.stored.body

    def stop(self, violation: Violation | None) -> Result:
        return self._result(self.rest(None, violation))

    def error(self, request_id: mcp.RequestId | None, violation: Violation) -> bytes:
        return mcp.error_body([mcp.error(request_id, self.call.explained(violation), self.call.id)], is_batch=False)

    def _result(self, rest: Rest | None) -> Result:
        cost = CostInfo(self.call.tool.cost_usd) if self.is_sent else CostInfo()
        facts = Facts(mcp_server=self._server.name)
        if self._answers:
            facts["mcp_answers"] = json.dumps(self._answers, default=str)
        return Result(cost, response=self._copy, facts=facts, rest=rest)


def _params(line: bytes) -> dict[str, Any]:
    document = parse_json(line)
    return obj(document.value.get("params")) if document else {}


def _arguments(line: bytes) -> bytes:
    return json.dumps(_params(line).get("arguments") or {}, separators=(",", ":")).encode()
