"""The two ends of each message, the client's and the server's, as the engine's stdio door needs them."""

import asyncio
import uuid
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from exeat.apis import mcp
from exeat.engine.call import HEAVY_BYTES, Call
from exeat.engine.door import Rest
from exeat.engine.doors.stdio import StdioDoor
from exeat.engine.pipeline import Pipeline
from exeat.engine.services import Engine
from exeat.faults import malformed
from exeat.policy import Tool
from exeat.redact import McpHistory
from exeat.shim.mcp import messages
from exeat.shim.mcp.pipes import Outbox
from exeat.violation import Refused, Violation

_MAX_ABANDONED = 10_000


@dataclass
class Session:
    """What the messages of one client and one server share."""

    engine: Engine
    server: Tool
    conversation: str | None
    identity: str
    """Tells this server from others of its name."""
    to_server: Outbox
    id: str = field(default_factory=lambda: str(uuid.uuid4()))
    requests: dict[str | None, "Exchange"] = field(default_factory=dict)
    """The client's open requests, by `messages.key`."""
    abandoned: dict[str | None, None] = field(default_factory=dict)
    """Ids that the server may yet answer. If one were used again, that answer would pass under another tool's rules."""
    histories: defaultdict[int, McpHistory] = field(default_factory=lambda: defaultdict(McpHistory))
    """Of the server's own messages, by the id of the rules under which they were read."""
    gone: Violation | None = None
    """Set once the server can answer no more."""

    def running(self) -> list["Exchange"]:
        return [exchange for exchange in self.requests.values() if exchange.awaits_reply]

    def new_call(self) -> Call:
        (agent,) = self.engine.roster.policies
        return Call(self.engine, agent, "function")


class Exchange(StdioDoor):
    """A message of the client's."""

    def __init__(self, session: Session, line: bytes | Violation, deliver: Callable[[bytes], None]) -> None:
        """`line` is a violation if it could not be read. `deliver` is called once, with no bytes for no answer."""
        super().__init__(session.new_call(), session.server, session.conversation, session.identity, session.id)
        self._session, self._given, self._deliver = session, line, deliver
        self._reply: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._answered = False
        self._for_client = b""
        self.placed = asyncio.Event()
        """It was sent, was refused or waits for a person, so the client's next message may go."""
        self.task = asyncio.create_task(self._run())

    async def _run(self) -> None:
        try:
            await Pipeline(self.call, self).run()
        finally:
            self._release()
            self._deliver(self._for_client)
            self.placed.set()

    @property
    def awaits_reply(self) -> bool:
        return self.is_sent and not (self._answered or self._reply.done())

    def take(self, reply: bytes | Violation) -> None:
        self._answered = True
        if isinstance(reply, Violation):
            self.call.interrupt(reply)
        else:
            self._reply.set_result(reply)

    def abort(self) -> None:
        """The client no longer wants it."""
        self.call.interrupt(None)

    async def receive(self) -> tuple[mcp.Item, bytes] | Violation:
        if isinstance(line := self._given, Violation):
            return line
        try:
            return await self.call.engine.compute(len(line) > HEAVY_BYTES, messages.read_one, line), line
        except Refused as refusal:
            return refusal.violation

    async def place(self, item: mcp.Item, line: bytes) -> None:
        session, key = self._session, messages.key(item.id)
        if item.awaits_reply:
            if key in session.requests or key in session.abandoned:
                raise Refused(malformed("its id is that of a request which the server has not answered; use a new id"))
            session.requests[key] = self
        elif item.method == messages.CANCELLED and (
            other := session.requests.get(messages.key(messages.cancelled_id(line)))
        ):
            other.abort()
            await asyncio.wait([other.task])
        if session.gone:
            raise Refused(session.gone)

    def forward(self, line: bytes) -> None:
        self._session.to_server.send(line)
        self.placed.set()

    async def answer(self) -> bytes | None:
        return await self._reply if self.item and self.item.awaits_reply else None

    def rest(self, line: bytes | None, violation: Violation | None) -> Rest:
        async def tell() -> None:
            self._for_client = self._refuse(violation) if violation else line or b""

        return tell

    def _refuse(self, violation: Violation) -> bytes:
        """Tells the server, if it waits or works. Returns what the client is told."""
        item = self.item or messages.glance(self._given if isinstance(self._given, bytes) else b"")
        if item.id is None:
            # JSON-RPC never answers a notification, and answers what it cannot read with a null id.
            return b"" if self.item else self.error(None, violation)
        if item.method is None:
            if not self.is_sent:
                self._session.to_server.send(self.error(item.id, violation))
            return b""
        if self.is_sent and not self._answered and item.method != "initialize":
            self._session.to_server.send(messages.cancellation(item.id, violation.reason.value))
        return self.error(item.id, violation)

    def _release(self) -> None:
        session, item = self._session, self.item
        if item is None or session.requests.get(key := messages.key(item.id)) is not self:
            return
        del session.requests[key]
        if self.is_sent and not self._answered:
            session.abandoned[key] = None
            if len(session.abandoned) > _MAX_ABANDONED:
                del session.abandoned[next(iter(session.abandoned))]


class Notice(StdioDoor):
    """A request or notification of the server's own."""

    def __init__(
        self, session: Session, item: mcp.Item, line: bytes | Violation, deliver: Callable[[bytes], None]
    ) -> None:
        super().__init__(session.new_call(), session.server, session.conversation, session.identity, session.id)
        self._session, self._item, self._given, self._deliver = session, item, line, deliver
        self.history = session.histories[id(self.call.tool.rules)]

    async def receive(self) -> tuple[mcp.Item, bytes] | Violation:
        given = self._given
        return given if isinstance(given, Violation) else (replace(self._item, tool_call=None), given)

    def forward(self, line: bytes) -> None:
        raise AssertionError("it came from the server")

    async def answer(self) -> bytes:
        """Where nothing says which call it belongs to, the rules of every running tool apply."""
        line = self._given
        assert isinstance(line, bytes)
        self.call.trace.at("response")
        if self.call.trace.continues:
            return line  # It names its task, and is under that tool's rules.
        running = {id(each.call.tool.rules): each for each in self._session.running()}
        running.pop(id(self.call.tool.rules), None)
        for rules, exchange in running.items():
            line, _ = await exchange.inspect_line(line, self._session.histories[rules])
        return line

    def rest(self, line: bytes | None, violation: Violation | None) -> Rest:
        async def tell() -> None:
            if line is not None:
                self._deliver(line)
            elif violation and self._item.id is not None:
                self._session.to_server.send(self.error(self._item.id, violation))

        return tell
