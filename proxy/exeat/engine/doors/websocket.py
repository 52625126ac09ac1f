"""A WebSocket: every message is inspected, and on a model's API every turn is a call with its own record."""

import asyncio
import contextlib
from collections.abc import Sequence
from dataclasses import replace

from exeat.apis.responses import socket as wire
from exeat.audit.record import Continues
from exeat.engine import provider_work, tool_pins
from exeat.engine.call import Call
from exeat.engine.conversation import HEADER
from exeat.engine.copies import UNREADABLE, Copy, empty_copy
from exeat.engine.door import Behavior, Claim, Door, Head, Intent, JudgeAsked, Part, Redacted, Rest, Result, ToolUse
from exeat.engine.ending import first_of
from exeat.engine.hosts import for_turn
from exeat.engine.kinds import Kind
from exeat.engine.kinds.model import Model
from exeat.engine.lanes import Lanes, Steerable, Turn, taking_over
from exeat.engine.model_turn import ENDED_EARLY, GRACE_SECONDS, ModelTurn
from exeat.engine.pipeline import Pipeline
from exeat.engine.ports import AddressCheck, Downstream, Gone, Socket, SocketClose, SocketMessage, Upstream
from exeat.engine.responses import inspect_head, stamped
from exeat.engine.streaming import Pump
from exeat.engine.tools import judge_tool, reads_arguments
from exeat.faults import malformed, upstream_error
from exeat.formats import parse_body, parse_json
from exeat.formats.json_edit import dump
from exeat.formats.limits import MAX_EVENT_BYTES
from exeat.http_messages import HttpResponse, header
from exeat.redact import ReplyStream, open_socket_reply
from exeat.redact.credentials import credentials_in
from exeat.store import Transaction
from exeat.turn import ModelReply, ModelRequest, Usage
from exeat.violation import Reason, Refused, Violation

GOING_AWAY, POLICY_VIOLATION, INTERNAL_ERROR = 1001, 1008, 1011
"""Close codes: RFC 6455 section 7.4.1."""

_FAREWELL_SECONDS = 0.2
"""An agent that has stopped reading must not keep a halted socket open."""
_NO_SUCH_RESPONSE = malformed("the steer names no recent response of this WebSocket; send a response.create instead")


class WebSocket:
    """The rest of a call that was answered with 101."""

    def __init__(self, call: Call, kind: Kind, request: Copy, client: Downstream, upstream: Upstream) -> None:
        self._call, self._kind, self._request, self._client, self._upstream = call, kind, request, client, upstream
        self._model = kind if isinstance(kind, Model) else None
        self._agent: Socket
        self._server: Socket
        has_turns = self._model is not None and self._model.endpoint.has_socket_turns
        self._lanes = Lanes(self._run_turn, self._pass_to_agent) if has_turns else None
        self._closing = SocketClose(GOING_AWAY)
        self.copy: Copy | None = None
        self.started = False

    async def relay(self, head: HttpResponse) -> Rest:
        call, client = self._call, self._client
        inspected = await inspect_head(call, head)
        self.copy = Copy(inspected.stored.headers, "a WebSocket")
        self._request.omit("a WebSocket")
        if self._model:
            self._model.turn.expect_reply()
        client.respond(HttpResponse(101, stamped(call, inspected.sent.headers)))
        self._agent = client.socket(call.tool.rules.inspection.max_request_bytes)
        self._server, self.started = self._upstream.socket(MAX_EVENT_BYTES), True
        try:
            await first_of(self._from_agent(), self._from_server(), *([self._lanes.watch()] if self._lanes else []))
        except Refused as refused:
            await self._end_turns(refused.violation)
            raise
        finally:
            await self._end_turns(call.interruption)

        async def rest() -> None:
            self.close(None)

        return rest

    def close(self, violation: Violation | None) -> None:
        closing = self._closing
        if violation:
            failed = violation.reason in (Reason.UPSTREAM_ERROR, Reason.INTERNAL_ERROR)
            code = INTERNAL_ERROR if failed else POLICY_VIOLATION
            closing = SocketClose(code, f"Exeat: {violation.reason.value}, record {self._call.id}")
        self._agent.close(closing)
        self._server.close(closing)

    async def _from_agent(self) -> None:
        while isinstance(message := await self._agent.receive(), SocketMessage):
            if self._lanes:
                document = parse_json(message.data)
                if document is None or document.duplicate_keys:
                    raise Refused(malformed("a message to a model must be one JSON value with no repeated key"))
                command = wire.read_command(document.value)
                if command.kind in ("create", "steer"):
                    await self._lanes.begin(command, message)
                    continue
                await self._lanes.make_way(command)
            await self._pass_to_server(message)
        await self._closed(message)

    async def _from_server(self) -> None:
        while isinstance(message := await self._server.receive(), SocketMessage):
            await (self._lanes.route(message) if self._lanes else self._pass_to_agent(message))
        if self._lanes:
            await self._lanes.finish()
        await self._closed(message)

    async def _closed(self, closing: SocketClose) -> None:
        await self._call.mask_ahead(closing.reason)
        # A reason has no room to grow, so one with a finding is left out.
        self._closing = closing if self._call.masked(closing.reason) == closing.reason else SocketClose(closing.code)

    # A message by itself.

    async def _pass_to_server(self, message: SocketMessage) -> None:
        call = self._call

        def inspect() -> bytes:
            use = _use_of(call, message.data, is_prompt=self._model is not None)
            data = (reads_arguments(use) and judge_tool(call, use)) or message.data
            call.trace.at("content")
            data = call.inspection.message(data, message.is_text, "request", self._kind.role_of, tap=self._request.add)
            return provider_work.judge_message(call, data) if self._model else data

        data = await call.engine.compute(call.is_heavy(len(message.data)), inspect)
        is_new = not all(map(call.engine.vaults[call.agent].has, call.unsaved_values()))
        await call.save_values()
        if is_new and self._model:
            await call.recall_values()
        await self._server.send(SocketMessage(data, message.is_text))

    async def _pass_to_agent(self, message: SocketMessage) -> None:
        call, model = self._call, self._model
        call.trace.at("response")
        call.limit_output(len(message.data), "a message")
        restorer, tap = model.turn.restorer if model else None, self.copy.add if self.copy else None
        data = await call.engine.compute(
            call.is_heavy(len(message.data)),
            lambda: call.inspection.message(
                message.data, message.is_text, "response", self._kind.role_of, restorer, tap
            ),
        )
        await call.save_values()
        await self._agent.send(SocketMessage(data, message.is_text))

    # A model's turns.

    async def _run_turn(self, turn: Turn) -> None:
        """A socket can outlive a policy, so each turn takes the current one. If that has expired, the socket ends."""
        assert self._model is not None
        socket, head = self._call, self._model.head
        policy = socket.engine.roster.policies[socket.agent]
        policy.identify(head.method, head.destination, head.target, head.headers)
        call = turn.call = Call(socket.engine, socket.agent, "websocket", for_turn(policy, socket, head.destination))
        await Pipeline(call, _TurnDoor(call, socket, self._model, turn, self._agent, self._server)).run()

    async def _end_turns(self, violation: Violation | None) -> None:
        if self._lanes:
            await self._lanes.cut(violation)


class _TurnDoor(Door):
    """One message to a model, and the messages that answer it."""

    exhausted = False

    def __init__(self, call: Call, socket: Call, model: Model, place: Turn, agent: Socket, server: Socket) -> None:
        self._call, self._socket, self._head, self._endpoint = call, socket, model.head, model.endpoint
        self._place, self._message, self._agent, self._server = place, place.message, agent, server
        self._data = place.message.data
        self._turn: ModelTurn | None = None
        self._copy: Copy | None = None
        self._received = 0
        self._is_answered = False
        """The server has no more to say to this turn, so its lane can serve the next."""

    async def next(self) -> bytes:
        if (message := await self._place.next()) is None:
            raise Refused(ENDED_EARLY)
        if not self._model.is_cut_short:
            self._received += len(message.data)
            _check_text(message)
            self._call.limit_output(self._received, "the reply")
        return message.data

    async def head(self) -> Head:
        place = self._place
        if place.parent:
            self._call.trace.follows(Continues(place.parent.record_id, "steer"))
        return Head(
            self._head,
            conversation=header(self._head.headers, HEADER),
            fault=_NO_SUCH_RESPONSE if place.is_steer and place.parent is None else None,
            size=len(self._data),
        )

    @property
    def _model(self) -> ModelTurn:
        self._turn = self._turn or ModelTurn(self._call, self._endpoint, self._head.destination.host)
        return self._turn

    async def read(self) -> Intent:
        call = self._call
        self._data = await self._model.complete(self._data)
        self.is_heavy = call.is_heavy(len(self._data))
        use = await call.engine.compute(self.is_heavy, lambda: _use_of(call, self._data, is_prompt=True))
        if (parent := self._place.parent) and reads_arguments(use):
            use = replace(use, readings=[wire.successor(parent.settings, use.arguments)])
        tool = taking_over(call.tool) if parent else None
        return Intent(use, "model", other=self._model.counterpart, tool=tool)

    async def redact(self, body: bytes | None) -> Redacted:
        call, data, is_text = self._call, body or self._data, self._message.is_text
        stored: list[bytes] = []
        self._data = await call.engine.compute(
            self.is_heavy,
            lambda: call.inspection.message(data, is_text, "request", self._endpoint.role, tap=stored.append),
        )
        copy = empty_copy(call, "request", (), credentials_in(self._head))
        copy.add(stored[0])
        return Redacted(copy, stored[0])

    async def plan(self) -> Claim:
        value = _value_of(self._data)
        if parent := self._place.parent:
            request = wire.successor(parent.settings, value)
            data = provider_work.judge_json(self._call, request, dump(request))
            _, claim = self._model.plan(request, data, "metered", fixed=True, ambiguous=False)
            return claim._replace(behavior=claim.behavior and self._joining(parent, claim.behavior))
        if (data := await tool_pins.hide_in_request(self._call, self._head, value, self._data)) is not self._data:
            self._data, value = data, _value_of(data)
        self._data = provider_work.judge_json(self._call, value, self._data)
        self._data, claim = self._model.plan(value, self._data, "metered", fixed=False, ambiguous=False)
        return claim

    def _joining(self, parent: Steerable, begin: Behavior) -> Behavior:
        """A reply's id leads to its conversation only once the reply is over, and a steer comes sooner."""

        def join(tx: Transaction) -> Sequence[Violation]:
            parent.conversation.link(tx, ModelRequest(None), ModelReply(id=self._place.command.response_id))
            return begin(tx)

        return join

    async def send(self, check: AddressCheck) -> None:
        call = self._call
        copy = self._copy = empty_copy(call, "response", (), credentials_in(self._head))
        if copy.is_unsearched and call.tool.rules.secret_detection:
            copy.omit(UNREADABLE)  # Its messages are kept without the bounds between them.
        place = self._place
        settings = place.parent.settings if place.parent else wire.settings_of(_value_of(self._data))
        place.sent = Steerable(place.lane, call.id, settings, call.conversation)
        await self._server.send(SocketMessage(self._data, self._message.is_text))
        place.placed.set()

    async def reply(self, judge: JudgeAsked) -> Result:
        assert self._copy is not None
        turn = self._model
        self._call.trace.at("response")
        if not await self._place.has_reply():
            self._is_answered = True
            self._call.trace.note("no reply of its own followed: the steer failed, or became part of another turn")
            turn.count(Usage())
            return turn.charge(None, sent=True)
        turn.expect_reply()
        stream = open_socket_reply(self._endpoint, turn.request, tap=self._copy.add, **turn.stream_options())
        pump = Pump(self._call, stream, self, self._say)
        try:
            await turn.relay(stream, pump, judge)
        except Refused as refused:
            if refused.violation is not ENDED_EARLY:
                await turn.cut_short(refused.violation)
                await self._read_rest(stream)
            raise
        self._is_answered = True
        return replace(turn.charge(None, sent=True), response=self._copy, rest=lambda: pump.finish(release=True))

    async def _read_rest(self, stream: ReplyStream) -> None:
        """Of a refused reply: for its usage, and so that its lane can serve the next turn. A stall ends that."""
        with contextlib.suppress(TimeoutError, Refused):
            while not stream.ended:
                async with asyncio.timeout(GRACE_SECONDS):
                    data = await self.next()
                with contextlib.suppress(Refused):
                    stream.feed(data, asyncio.get_running_loop().time())
            self._is_answered = True

    def stop(self, violation: Violation | None) -> Result:
        call, turn, is_sent = self._call, self._model, self._copy is not None
        words = None if violation is None or call.closed else turn.last_words(violation)
        if violation and words is None and (place := self._place).is_steer and not place.is_replying:
            steer, told = _value_of(self._message.data), call.explained(violation)
            words = [wire.steer_failed(steer, place.steer_id or "", told, call.id, is_lost=place.parent is None)]
        elif violation and words is None:
            request = turn.request if turn.request.model else self._endpoint.read_request(_value_of(self._message.data))
            text = None if is_sent else turn.replacement_text(violation)
            words = self._endpoint.socket_refusal(request, call.explained(violation), call.id, text)

        async def rest() -> None:
            if is_sent and not self._is_answered:
                with contextlib.suppress(Gone, TimeoutError):
                    async with asyncio.timeout(_FAREWELL_SECONDS):
                        await self._say(words or [])
                self._socket.interrupt(violation)
            else:
                await self._say(words or [])

        return replace(turn.charge(violation, sent=is_sent), response=self._copy, rest=rest)

    def fail(self, violation: Violation) -> Result:
        self._socket.interrupt(violation)
        return Result()

    async def _say(self, messages: list[bytes]) -> None:
        for data in messages:
            await self._agent.send(SocketMessage(wire.on_lane(data, self._place.lane), is_text=True))


def _use_of(call: Call, data: bytes, *, is_prompt: bool) -> ToolUse:
    """Each message is the tool's arguments."""
    use = ToolUse(call.tool, is_prompt=is_prompt)
    if not reads_arguments(use):
        return use
    document = parse_body(data, None)
    return replace(use, arguments=document.value, parts=(Part(document, document.value, data),))


def _value_of(data: bytes) -> object:
    return (document := parse_json(data)) and document.value


def _check_text(message: SocketMessage) -> None:
    """A reply goes on as text, however it came."""
    if not message.is_text:
        try:
            message.data.decode()
        except UnicodeDecodeError:
            raise Refused(upstream_error("a part of the reply is not UTF-8")) from None
