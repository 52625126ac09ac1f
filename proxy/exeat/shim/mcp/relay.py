"""Routes the lines of both sides. Each side's messages reach the other in the order in which they were written."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from dataclasses import replace

import structlog

from exeat.engine.call import HEAVY_BYTES
from exeat.engine.pipeline import Pipeline
from exeat.engine.services import Engine
from exeat.engine.upkeep import repeat
from exeat.errors import SetupError
from exeat.faults import describe, internal_error, upstream_error
from exeat.formats.limits import MAX_DECODED_BYTES
from exeat.policy import Policy, Tool
from exeat.shim.mcp import messages
from exeat.shim.mcp.exchange import Exchange, Notice, Session
from exeat.shim.mcp.pipes import Lines, Outbox, Overlong
from exeat.store import tool_pins
from exeat.store.approvals import Approval
from exeat.violation import Reason, Refused, Violation

log = structlog.get_logger()

_DEFAULT_NAME = "mcp"
_ANSWER_SECONDS = 0.5
_NAME = re.compile(r"[\w.-]{1,100}")


def name_server(policy: Policy, name: str | None) -> tuple[Tool, str]:
    """The server's tool, and a sentence that says how it was chosen."""
    declared = [key for key, spec in policy.tools.items() if spec.api == "mcp" and "*" not in key]
    if name is not None:
        why = "from --name"
    elif len(declared) == 1:
        name, why = declared[0], "after the policy's only `api: mcp` tool"
    else:
        name, why = _DEFAULT_NAME, f"since the policy has {len(declared) or 'no'} `api: mcp` tools; --name changes it"
    if name not in declared and not _NAME.fullmatch(name):
        raise SetupError("--name takes up to 100 letters, digits, dots, hyphens and underscores")
    if name in policy.tools and name not in declared:
        raise SetupError(f"tools.{name} is not an MCP server; give it `api: mcp`, or choose another --name")
    return replace(policy.tool(name), api="mcp"), f"The server's tools are named {name}.TOOL, {why}."


class Relay:
    def __init__(
        self,
        engine: Engine,
        server: Tool,
        conversation: str | None,
        to_client: int,
        to_server: int,
        identity: str = "stdio",
    ) -> None:
        self._engine = engine
        self.to_client = Outbox(to_client, self.lose_client)
        self._session = Session(engine, server, conversation, identity, Outbox(to_server))
        self._open: dict[str, Exchange] = {}
        """By record id."""
        self._client_left = False
        self._hidden: set[str] = set()
        """The keys of the changed tools that were kept from the client."""
        self._accepted: set[str] = set()
        """The questions about tools whose acceptance it has been told of."""
        engine.approval_observers.append(self._let_others_pass)

    async def run(self, from_client: int, from_server: int, exited: Awaitable[object] | None = None) -> None:
        """Until the server has exited, or else until its output ends. Every call then has its record."""
        server_lines = Lines(from_server, MAX_DECODED_BYTES)
        # A line over a tool's own limit is still read, so that its refusal can carry its id.
        own_limit = self._session.server.rules.inspection.max_request_bytes
        client_lines = Lines(from_client, max(MAX_DECODED_BYTES, own_limit))
        try:
            async with asyncio.TaskGroup() as group:
                offering = group.create_task(repeat(_ANSWER_SECONDS, self._offer_accepted_tools))
                reading_client = group.create_task(self.read_client(client_lines))
                reading_server = group.create_task(self.read_server(server_lines))
                if exited:
                    await exited
                    server_lines.stop_waiting()
                await reading_server
                reading_client.cancel()
                offering.cancel()
            await self.finish()
        finally:
            self._engine.approval_observers.remove(self._let_others_pass)
            client_lines.close()
            server_lines.close()

    # The client's side.

    async def read_client(self, lines: Lines) -> None:
        try:
            while not self._client_left:
                try:
                    line = await lines.next()
                except Overlong:
                    message = f"the message is over the {lines.limit} bytes that can be inspected"
                    await self._place(Violation(Reason.REQUEST_TOO_LARGE, "exeat.max_line", message), self._deliver)
                    continue
                if line is None:
                    break
                if items := await self._items(line):
                    deliver = self._gathering(len(items))
                    for item in items:
                        await self._place(item, deliver)
                elif line.strip():
                    await self._place(line, self._deliver)
        finally:
            # A client that has only closed its output still gets the answers to what was sent.
            self._client_left = True
            self._session.to_server.close()
            for exchange in self._open.values():
                if not exchange.is_sent:
                    exchange.abort()

    async def _items(self, line: bytes) -> list[bytes] | None:
        return await self._engine.compute(len(line) > HEAVY_BYTES, messages.batch_items, line)

    async def _place(self, line: bytes | Violation, deliver: Callable[[bytes], None]) -> None:
        await self._session.to_server.room()
        await self.to_client.room()
        exchange = Exchange(self._session, line, deliver)
        self._open[exchange.call.id] = exchange
        exchange.task.add_done_callback(
            lambda _: self._hidden.update(self._open.pop(exchange.call.id).call.changed_tools)
        )
        await exchange.placed.wait()

    async def _offer_accepted_tools(self) -> None:
        """Has the client list the tools again, once a change that hid one may have been accepted."""
        if not (hidden := set(self._hidden)):
            return
        (agent,) = self._engine.roster.policies
        changed, answers = await self._engine.read(
            lambda tx: (tool_pins.changed(tx, agent), tool_pins.answers(tx, agent))
        )
        accepted = {id for id, answer in answers.items() if answer.status == "approved"}
        if not (hidden <= changed and accepted <= self._accepted):
            self._hidden, self._accepted = self._hidden - hidden, accepted
            self._deliver(messages.TOOLS_CHANGED)

    def _let_others_pass(self, approval: Approval) -> None:
        if exchange := self._open.get(approval.id):
            exchange.placed.set()

    def _deliver(self, answer: bytes) -> None:
        if answer:
            self.to_client.send(answer)

    def _gathering(self, count: int) -> Callable[[bytes], None]:
        """A batch's items go to the server one by one, and their answers come back as one array."""
        answers: list[bytes] = []

        def deliver(answer: bytes) -> None:
            answers.append(answer.strip())
            if len(answers) == count and any(answers):
                self.to_client.send(b"[%s]" % b",".join(filter(None, answers)))

        return deliver

    def lose_client(self) -> None:
        self._client_left = True
        self._session.to_server.close()
        for exchange in self._open.values():
            exchange.abort()

    # The server's side.

    async def read_server(self, lines: Lines) -> None:
        try:
            while True:
                try:
                    line = await lines.next()
                except Overlong:
                    # Its id was not read, so it may have been the answer to any of them.
                    message = f"the server wrote a line of over {lines.limit} bytes, which cannot be inspected"
                    log.warning(message)
                    for exchange in self._session.running():
                        exchange.call.interrupt(Violation(Reason.OUTPUT_SIZE, "exeat.max_line", message))
                    continue
                if line is None:
                    break
                for item in await self._items(line) or [line]:
                    if item.strip():
                        await self._route(item)
        finally:
            self._lose_server()

    async def _route(self, line: bytes) -> None:
        heavy, fault = len(line) > HEAVY_BYTES, None
        try:
            item = await self._engine.compute(heavy, messages.read_one, line)
        except Exception as error:
            item, fault = await self._engine.compute(heavy, messages.glance, line), _unreadable(error)
        if fault and item.id is None:
            log.warning("dropped a line of the server's that is not an MCP message", bytes=len(line))
        elif item.method is None and item.id is not None:
            await self._answer(messages.key(item.id), fault or line)
        else:
            notice = Notice(self._session, item, fault or line, self.to_client.send)
            await Pipeline(notice.call, notice).screen()
            await self.to_client.room()

    async def _answer(self, key: str | None, reply: bytes | Violation) -> None:
        if (exchange := self._session.requests.get(key)) and exchange.awaits_reply:
            exchange.take(reply)
            await asyncio.wait([exchange.task])
            await self.to_client.room()
        elif key in self._session.abandoned:
            del self._session.abandoned[key]
        else:
            log.warning("dropped an answer of the server's that no request waits for")

    def _lose_server(self) -> None:
        self._session.gone = upstream_error("the MCP server exited, or closed its output, before it answered")
        for exchange in self._session.requests.values():
            if self._client_left:
                exchange.abort()
            else:
                exchange.call.interrupt(self._session.gone)

    async def finish(self) -> None:
        """Once both readers have ended. Every call then has its record."""
        self._session.to_server.done.cancel()
        await asyncio.gather(*(exchange.task for exchange in self._open.values()))
        self.to_client.close()


def _unreadable(error: Exception) -> Violation:
    if isinstance(error, Refused):
        return upstream_error(f"the server's message was withheld: {error.violation.message}")
    log.error("a message was withheld after an internal error", error=describe(error))
    return internal_error("an internal error stopped it")
