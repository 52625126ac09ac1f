"""MCP, over Streamable HTTP, the older SSE transport and stdio: each `tools/call` is a tool."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import unquote, urljoin

from exeat.apis import mcp, mcp_headers
from exeat.apis.dialect import Role
from exeat.apis.json_values import at as value_at
from exeat.audit.record import Continues
from exeat.checks.sizes import check_output_size
from exeat.engine import tool_pins
from exeat.engine.call import Call, uses_pseudonyms
from exeat.engine.continuations import TASK_RULE, Continuations, Earlier, continued
from exeat.engine.door import Claim, Intent, JudgeAsked, Rest, ToolUse
from exeat.engine.kinds.base import Kind, best_cleared, labelled_parts, read_or_flag, refuse_socket
from exeat.engine.reading import decoded, is_heavy
from exeat.engine.responses import Response, refusal
from exeat.engine.tools import check_listed, served_by
from exeat.formats import Piece, apply_edits, media_type, parse_json
from exeat.formats.sse import SseEvent
from exeat.http_messages import HttpRequest, HttpResponse, header, with_header
from exeat.policy import Policy, Tool
from exeat.redact import Inspected, McpHistory
from exeat.redact.issued import is_oauth
from exeat.redact.places import Counterpart
from exeat.store.ledger import Amount
from exeat.violation import Reason, Refused, Violation

SUBSCRIPTION = "a subscription"
"""The note on its record, by which replay knows it without its body."""
_JSON = "application/json"
_ENTRY_BYTES = 512
_MAX_UNANSWERED = 64


def tool_of(policy: Policy, server: Tool, name: str) -> Tool:
    return served_by(server, policy.tool(f"{server.name}.{name}"))


def _messages_in(body: bytes, request: HttpRequest) -> mcp.Messages | None:
    """A server may be its own OAuth server, and a request for a token holds no message."""
    try:
        return mcp.read(body, request.headers)
    except Refused:
        if is_oauth(request):
            return None
        raise


class Mcp(Kind):
    """A request with one call is that tool's call. A batch is the server's, and lists its calls in the record."""

    def __init__(self, call: Call, head: HttpRequest, server: Tool | None = None, identity: str = "") -> None:
        """`identity` tells apart stdio servers of the same name."""
        super().__init__(call, head)
        self.role_of, self._server = mcp.role, server or call.tool
        name = f"{head.destination} {self._server.name} {identity}"
        self.counterpart = Counterpart(name if identity else head.destination.host, name)
        self._body = b""
        self._messages = mcp.Messages(b"", (), is_batch=False)
        self._uses: dict[int, ToolUse] = {}
        """By position in the batch."""
        self._errors: list[mcp.Error] = []
        """For the items of a batch that were refused while the rest went on."""
        self._channel: _Channel | None = None
        """Where this call is a stream that carries other calls' results."""
        self._posted_to = (call.agent, head.url)
        self.continuations = Continuations(call, self._server, name, header(head.headers, "mcp-session-id"))
        self._retry: Any = None
        self._retried: Earlier | None = None
        """The call that this request is a retry of."""
        self._tasks: dict[str, Earlier] = {}
        """The calls behind the tasks that it names."""
        self._unanswered: dict[str, mcp.Item] = {}

    # The request.

    async def read(self, request: HttpRequest) -> Intent:
        refuse_socket(self.call, request)
        compute, heavy = self.call.engine.compute, is_heavy(self.call, request)
        await compute(heavy, self._parse, request)
        await self._recall()
        return await compute(heavy, self._intent, request)

    def _parse(self, request: HttpRequest) -> None:
        call = self.call
        body = self._body = decoded(call, request)
        messages = read_or_flag(call, "request", lambda: _messages_in(body, request)) if body else None
        self._messages = messages = messages or mcp.Messages(body, (), is_batch=False)
        self._uses = {
            at: ToolUse(self._tool(made.name), made.arguments, answers=item.answers, is_alone=messages.is_batch)
            for at, item in enumerate(messages.items)
            if (made := item.tool_call)
        }
        self._unanswered = {_key(item.id): item for item in messages.items if item.awaits_reply}

    def _tool(self, name: str | None) -> Tool:
        return self._server if name is None else tool_of(self.call.policy, self._server, name)

    @property
    def _single(self) -> mcp.Item | None:
        return self._messages.items[0] if self._messages.items and not self._messages.is_batch else None

    def _intent(self, request: HttpRequest) -> Intent:
        call, item, body, server = self.call, self._single, self._body, self._server
        if item and (tool := self._follow_task(item)):
            parts = labelled_parts(call, tool, request.target, body, _JSON)
            return Intent(
                ToolUse(tool, answers=item.answers, parts=parts), "carrier", other=self.counterpart, tool=tool
            )
        if item and item.tool_call:
            use = self._uses[0]
            parts = labelled_parts(call, use.tool, request.target, body, _JSON, use.arguments, ("params", "arguments"))
            self.counterpart = self.counterpart._replace(arguments=use.arguments, is_write=True)
            intent = Intent(replace(use, parts=parts), other=self.counterpart, tool=use.tool)
        else:
            self.counterpart = self.counterpart._replace(arguments=_resource_in(body), is_write=bool(self._uses))
            if item and item.is_subscription:
                call.trace.note(SUBSCRIPTION)
            is_stream = item.is_subscription if item else request.method == "GET" and not body
            intent = self._carrier()._replace(occupies=not is_stream)
        if self._retried is None:
            return intent
        call.trace.follows(Continues(self._retried.record_id, "retry"))
        return intent._replace(purpose="carrier", tool=continued(intent.own.tool, server, "retry"))

    def _carrier(self) -> Intent:
        uses = list(self._uses.values())
        tool = best_cleared(uses, self._server)
        parts = labelled_parts(self.call, tool, self.head.target, self._body, _JSON)
        return Intent(
            ToolUse(self._server, parts=parts, cleared_as=tool),
            "carrier",
            uses,
            is_divisible=bool(uses),
            other=self.counterpart,
        )

    def without(self, refused: Mapping[ToolUse, Violation]) -> Intent | None:
        call, items = self.call, self._messages.items
        dropped = {at: refused[use] for at, use in self._uses.items() if use in refused}
        self._errors = [
            mcp.error(items[at].id, call.explained(violation), call.id)
            for at, violation in dropped.items()
            if items[at].awaits_reply
        ]
        self._uses = {at: use for at, use in self._uses.items() if at not in dropped}
        self._body = self._messages.without(dropped) or b""
        return self._carrier()._replace(body=self._body) if self._body else None

    def inspect_request(self, request: HttpRequest, *, resigned: bool) -> Inspected[HttpRequest]:
        """A header that repeats a part of the body follows it. One that repeats nothing is inspected as an argument."""
        if not (mirrors := mcp_headers.find(request.headers, self._messages.value)):
            return super().inspect_request(request, resigned=resigned)
        blank = replace(request, headers=mcp_headers.blanked(request.headers))
        inspected = super().inspect_request(blank, resigned=resigned)
        pieces = [Piece("" if mirror.paths else mirror.text, mirror.token) for mirror in mirrors]
        has_strays = any(piece.text for piece in pieces)
        edits = self.call.inspection.stored_pieces(pieces, "request", Role.TOOL_ARGUMENTS) if has_strays else ({}, {})
        both = []
        for message, body, edited in zip(
            (inspected.sent, inspected.stored), (inspected.decoded, inspected.stored.body), edits, strict=True
        ):
            value = self._messages.value if body == self._messages.body else getattr(parse_json(body), "value", None)
            texts = [
                mirror.following(value) if mirror.paths else apply_edits(mirror.text, edited.get(at, []))
                for at, mirror in enumerate(mirrors)
            ]
            both.append(replace(message, headers=mcp_headers.filled(message.headers, mirrors, texts)))
        return replace(inspected, sent=both[0], stored=both[1])

    def plan(self, inspected: Inspected[HttpRequest], *, resigned: bool) -> tuple[HttpRequest, Claim | None]:
        channel = self.call.engine.mcp_channels.get(self._posted_to)
        if isinstance(channel, _Channel):
            if (item := self._single) and (item.tool_call or item.task_id is not None):
                channel.expect(_key(item.id), self.call.tool, self.counterpart)
            for key, each in self._unanswered.items():
                if each.tool_call and "task" in each.params:
                    channel.expect_task(key, self._earlier(each))
        return inspected.sent, self.claim()

    def claim(self) -> Claim | None:
        if self._retried is None:
            return None
        return Claim(Amount(), behavior=lambda tx: self.continuations.spend_retry(tx, self._retry))

    def admitted(self) -> None:
        if self._errors and self._inject(mcp.error_events(self._errors)):
            self._errors = []

    # A call that goes on in later requests.

    async def _recall(self) -> None:
        call, item = self.call, self._single
        if item:
            self._retry = self._bound(item.resent if mcp_headers.has_params(self.head.headers) else item.retry)
            self._retried = await self.continuations.find_retry(self._retry)
        named = {task_id for each in self._messages.items for task_id in each.task_ids}
        self._tasks = await self.continuations.find_tasks(named)
        if self._messages.is_batch:
            tools = [self._tool(earlier.name) for earlier in self._tasks.values()]
            has_answers = any(each.answers for each in self._messages.items if each.task_id is not None)
            if has_answers or any(tool.rules is not self._server.rules for tool in tools):
                message = "a request about a task is held to its tool's rules, so send it by itself"
                call.trace.enforce("tool", Violation(Reason.TOOL_DENIED, "exeat.mcp_batch", message))
        if named - self._tasks.keys() and self._has_tool_rules:
            message = (
                "this agent did not start that task through Exeat, so it is not known which tool's rules apply to it; "
                "call the tool again"
            )
            call.trace.enforce("tool", Violation(Reason.TOOL_DENIED, TASK_RULE, message))

    @property
    def _has_tool_rules(self) -> bool:
        policy, server = self.call.policy, self._server
        own = (name for name in policy.tools if name.casefold().startswith(f"{server.name.casefold()}."))
        return any(policy.tool(name).rules is not server.rules for name in own)

    def _bound(self, retry: Any) -> Any:
        """A retry goes to the same URL. A call that needed no approval does not go on once the policy asks for one."""
        return retry and [retry, self.head.url, [bool(use.tool.approval) for use in self._uses.values()]]

    async def hear(self, item: mcp.Item) -> Tool | None:
        """For a message of the server's own: the tool whose task it is about, if it is about one."""
        self._tasks = await self.continuations.find_tasks(item.task_ids)
        return self._follow_task(item)

    def _follow_task(self, item: mcp.Item) -> Tool | None:
        if item.task_id is None or (earlier := self._tasks.get(item.task_id)) is None or earlier.name is None:
            return None
        self.call.trace.follows(Continues(earlier.record_id, "task"))
        self.counterpart = self.counterpart._replace(read_at=earlier.places, is_write=bool(item.answers))
        return continued(self._tool(earlier.name), self._server, "task")

    def _earlier(self, item: mcp.Item) -> Earlier:
        call, made = self.call, item.tool_call
        # Places hold arguments, so they are kept only where a pseudonym will need them.
        needs_places = made and uses_pseudonyms(self._tool(made.name).rules)
        places = self.counterpart._replace(arguments=made.arguments).places() if made and needs_places else ()
        first = self._retried or Earlier(call.id)
        return first._replace(name=made.name if made else None, places=places)

    def _learn(self, reply: bytes) -> None:
        for answer in mcp.unfinished(reply) if self._unanswered else ():
            if (item := self._unanswered.pop(_key(answer.id), None)) is None:
                continue
            if answer.task_id is not None:
                if item.tool_call:
                    self.continuations.expect_task(answer.task_id, self._earlier(item))
            elif answer.is_rejected and self._retried and not item.retry:
                continue  # It has had its second try.
            elif item is self._single and (
                retry := item.resent if answer.is_rejected else item.retried_with(answer.state)
            ):
                self.continuations.expect_retry(self._bound(retry), self._earlier(item)._replace(places=()))

    # The response.

    async def reply(self, response: Response, judge: JudgeAsked) -> Rest:
        self.call.trace.enforce("response", tool_pins.check_framing(self.call, response.head))
        if media_type(header(response.head.headers, "content-type")) != "text/event-stream":
            return await response.whole(await self.finish(await response.inspect(self.inspect_response)))
        if self._tasks and self._single and self._single.is_subscription:
            self._channel = channel = _Channel(self.call, response, self.continuations.expect_task)
            for task_id, earlier in self._tasks.items():
                other = self.counterpart._replace(read_at=earlier.places)
                channel.follow(task_id, self._tool(earlier.name), other)
        opening, listings = mcp.error_events(self._errors), tool_pins.Listings(self.call, self._server)

        async def before_write(pieces: list[bytes]) -> list[bytes]:
            await self.continuations.save()
            return await listings.release(pieces)

        try:
            return await response.in_pieces(
                self.role_of, lambda event: listings.hold(self._event(event, response)), opening, before_write
            )
        finally:
            self._errors = [] if response.started else self._errors
            channels = self.call.engine.mcp_channels
            if self._channel and channels.get(self._posted_to) is self._channel:
                del channels[self._posted_to]

    def _is_listed(self, name: str) -> bool:
        call = self.call
        return call.trace.logs_only or not check_listed(tool_of(call.policy, self._server, name), call.policy)

    def inspect_response(self, response: HttpResponse, history: McpHistory | None = None) -> Inspected[HttpResponse]:
        inspection = self.call.inspection
        inspected = inspection.response(response, self.role_of, history=history)
        self._learn(inspected.decoded)
        sent, body = inspected.sent, mcp.filter_tools(inspected.decoded, self._is_listed)
        if self._errors and 200 <= sent.status < 300:
            body = mcp.merge_errors(body, self._errors)
            sent = HttpResponse(200, with_header(sent.headers, "content-type", _JSON), sent.body)
        if body is inspected.decoded:
            return inspected
        return replace(inspected, sent=inspection.with_body(sent, body), decoded=body)

    async def finish(self, inspected: Inspected[HttpResponse]) -> Inspected[HttpResponse]:
        """What `inspect_response` leaves, since it needs the store."""
        await self.continuations.save()
        body = await tool_pins.hide_in_listing(self.call, self._server, inspected.decoded)
        if body is inspected.decoded:
            return inspected
        return replace(inspected, sent=self.call.inspection.with_body(inspected.sent, body), decoded=body)

    def _event(self, event: SseEvent, response: Response) -> SseEvent:
        if event.name == "endpoint" and event.data and self._channel is None:
            self._channel = _Channel(self.call, response, self.continuations.expect_task)
            self._posted_to = (self.call.agent, urljoin(self.head.url, event.data.strip()))
            self.call.engine.mcp_channels.setdefault(self._posted_to, self._channel)
        if event.data:
            self._learn(event.data.encode())
        return mcp.filter_event(self._channel.inspect(event) if self._channel else event, self._is_listed)

    # Refusals.

    def _inject(self, events: bytes) -> bool:
        """On the older transport, answers travel on the stream that the client opened first."""
        if write := self.call.engine.mcp_channels.get(self._posted_to):
            write(events)
        return write is not None

    def _errors_for(self, violation: Violation) -> bytes:
        call = self.call
        errors = mcp.refusal(self._body, call.explained(violation), call.id) if self._body else b""
        return mcp.merge_errors(errors, self._errors)

    def refusal(self, violation: Violation) -> HttpResponse:
        if not (errors := self._errors_for(violation)):
            return refusal(self.call, violation)
        # Clients read a JSON-RPC error only out of a successful response.
        injected = self._inject(SseEvent.make("message", errors.decode()).raw)
        return refusal(self.call, violation, errors, 202 if injected else 200)

    def last_words(self, violation: Violation) -> bytes | None:
        return SseEvent.make("message", errors.decode()).raw if (errors := self._errors_for(violation)) else None


class _Channel:
    """A stream that carries the results of calls which were posted elsewhere: the older transport's, or a subscription.

    Calling it writes whole events to the client.
    """

    def __init__(self, call: Call, response: Response, on_task: Callable[[str, Earlier], None]) -> None:
        self._call, self._response, self._on_task = call, response, on_task
        self._tools: dict[str, list[Tool]] = {}
        """By request id. None is dropped, since the agent chooses ids and could use one twice."""
        self._asked: dict[str, Counterpart] = {}
        """Likewise, where the values in each answer come from."""
        self._starting: dict[str, Earlier | None] = {}
        """Likewise, the calls that asked for a task. None if two had the same id."""
        self._tasks: dict[str, tuple[Tool, Counterpart]] = {}
        """By task id."""

    def __call__(self, events: bytes) -> None:
        self._response.client.write_nowait(events)

    def expect(self, key: str, tool: Tool, other: Counterpart) -> None:
        """The stream is inspected under the server's rules, so a tool with its own has them applied on top."""
        if self._call.inspection.origins or uses_pseudonyms(tool.rules):
            self._asked[key] = other
            if len(self._asked) > _MAX_UNANSWERED:
                del self._asked[next(iter(self._asked))]
        if tool.rules is not self._call.tool.rules:
            self._call.hold(_ENTRY_BYTES + len(key))
            self._tools.setdefault(key, []).append(tool)

    def expect_task(self, key: str, earlier: Earlier) -> None:
        self._call.hold(_ENTRY_BYTES + len(key) + sum(len(each) for place in earlier.places for each in place))
        self._starting[key] = None if key in self._starting else earlier

    def follow(self, task_id: str, tool: Tool, other: Counterpart) -> None:
        self._tasks[task_id] = tool, other

    def inspect(self, event: SseEvent) -> SseEvent:
        if not ((self._tools or self._asked or self._starting or self._tasks) and event.data):
            return event
        original = event.data.encode()
        message = getattr(parse_json(original), "value", None)
        if not isinstance(message, dict):
            return event
        data = self._notice(message, original) if "method" in message else self._answer(message, original)
        return event if data is original else event.with_data(data.decode())

    def _notice(self, message: dict[str, Any], data: bytes) -> bytes:
        """Nobody waits for it, so a refusal ends the subscription."""
        if (known := self._tasks.get(str(value_at(message, ("params", "taskId"))))) is None:
            return data
        tool, other = known
        self._place(data, other)
        return data if tool.rules is self._call.tool.rules else self._under(tool, data, other)

    def _answer(self, message: dict[str, Any], data: bytes) -> bytes:
        call, key = self._call, _key(message.get("id"))
        if earlier := self._starting.get(key):
            for answer in mcp.unfinished(data):
                if answer.task_id is not None:
                    self._on_task(answer.task_id, earlier)
        if other := self._asked.pop(key, None):
            self._place(data, other)
        try:
            for tool in self._tools.get(key, ()):
                data = self._under(tool, data, other)
        except Refused as refused:
            call.trace.block(refused.violation)
            error = mcp.error(message.get("id"), call.explained(refused.violation), call.id)
            return mcp.error_body([error], is_batch=False)
        return data

    def _place(self, data: bytes, other: Counterpart) -> None:
        if origins := self._call.inspection.origins:
            origins.came_from(data, other)

    def _under(self, tool: Tool, data: bytes, other: Counterpart | None) -> bytes:
        call = self._call
        call.trace.enforce("response", check_output_size(tool.rules, len(data), "the result"))
        inspection = call.new_inspection(tool)
        if other and uses_pseudonyms(tool.rules):
            inspection.meet(other, call.engine.vaults[call.agent], tool.restores)
        try:
            data = inspection.message(data, True, "response", mcp.role)
            call.inspection.minted.update(inspection.minted)
        finally:
            if self._response.copy and (found := inspection.findings()).findings:
                self._response.copy.omit("holds what a tool's own rules found")
                call.trace.redacted(f"{found.output_redactions} redacted for {call.name_of(tool)}")
        for flag in inspection.flags:
            call.trace.enforce("content", flag)
        return data


def _resource_in(body: bytes) -> Any:
    """The arguments that name what `resources/read` reads."""
    message = getattr(parse_json(body), "value", None) if b"resources" in body else None
    uri = value_at(message, ("params", "uri"))
    return {"path": unquote(uri[7:])} if isinstance(uri, str) and uri.startswith("file://") else {"uri": uri}


def _key(request_id: Any) -> str:
    """Servers may answer the id 1.0 as 1."""
    return str(int(request_id) if isinstance(request_id, float) and request_id.is_integer() else request_id)
