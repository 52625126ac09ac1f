"""The engine's side of the shim: the messages of one call, and the host on which the proxy takes them.

The messages are the same whether the engine is in the proxy or in the agent's process. Each is a JSON object and a
payload. `begin` or `probe` comes first, then any `input`, `item` and `text`, then `end`. A `turn` is a call in one
message. The sender is the agent, so nothing in a message is taken on trust.
"""

import asyncio
import json
import math
import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple, cast, get_args
from urllib.parse import parse_qsl

from exeat import __version__
from exeat.audit.capture import Form
from exeat.audit.record import CostInfo, Record, RedactionInfo
from exeat.engine.allowance import CALL_BYTES
from exeat.engine.call import HEAVY_BYTES, Call
from exeat.engine.doors.function import FunctionDoor, Invocation, Value, is_sandboxed
from exeat.engine.doors.turn import GivenTurn, TurnDoor, route_of
from exeat.engine.ending import Ending, ending_of
from exeat.engine.pipeline import Pipeline
from exeat.engine.ports import OWN_HOST, Arrival, Downstream, Gone, Pipe
from exeat.engine.reading import STALL_SECONDS
from exeat.engine.services import Engine
from exeat.faults import malformed
from exeat.formats.json_load import load
from exeat.formats.limits import MAX_DECODED_BYTES, MIB
from exeat.http_messages import HttpResponse, header
from exeat.policy import Policy
from exeat.shim.mcp import bridge, host
from exeat.violation import Reason, Refused, Violation

type Head = dict[str, Any]
type Message = tuple[Head, bytes]

PROTOCOL = "exeat-call/1"

_MAX_NAME = 200
_SIZES = struct.Struct(">II")
"""Each message starts with the sizes of its JSON head and its payload."""
_KEEP_ALIVE_SECONDS = 5
_BREACHES = {
    "cpu": (Reason.TIMEOUT, "rules.sandbox.max_cpu_seconds", "the tool used up its CPU time"),
    "memory": (Reason.TOOL_DENIED, "rules.sandbox.max_memory_mb", "the tool used up its memory"),
    "forbidden": (Reason.TOOL_DENIED, "rules.sandbox", "the tool did something that the sandbox forbids"),
}


class _Function(NamedTuple):
    call: Call
    door: FunctionDoor | TurnDoor
    pipeline: Pipeline


class Dialogue:
    """It belongs to one connection or one object, so nobody else can speak for its call."""

    def __init__(self, engine: Engine, agent: str, policy: Policy | None = None) -> None:
        self._engine, self._agent, self._policy = engine, agent, policy
        self._function: _Function | None = None
        self._probing = False
        self._refusal: Head | None = None
        self.on_interrupt: Callable[[], object] = lambda: None
        self.over = False
        """The last answer has been given."""

    async def answer(self, head: Head, payload: bytes) -> Message:
        """An answer's payload is the value after redaction, or empty if that is unchanged."""
        if self._refusal is None:
            try:
                if self._function is None:
                    return self._with_outcome(*await self._open(head, payload))
                return self._with_outcome(*await self._go_on(self._function, head, payload))
            except Exception as error:
                await self.refuse(error)
        self.over = True
        return self._with_outcome({"refused": self._refusal}, b"")

    def _with_outcome(self, head: Head, payload: bytes) -> Message:
        """The last answer about a stream or a turn also says what its record does, and has a turn's reply."""
        if not (self.over and self._function):
            return head, payload
        call, door, pipeline = self._function
        if isinstance(door, FunctionDoor) and door.form not in ("model", "local_turn"):
            return head, payload
        head["outcome"] = _outcome(call, pipeline.record)
        return head, door.delivered if isinstance(door, TurnDoor) else payload

    async def heed_interruption(self) -> None:
        if self._function and (cause := self._function.call.interruption) and not (self._refusal or self.over):
            await self.refuse(Refused(cause))

    async def refuse(self, error: Exception) -> None:
        """Ends the call now. The shim hears why in the next answer."""
        if self._refusal:
            return
        call = (self._function or self._begin(Invocation("", Value(b"")), self._policy)).call
        ending = ending_of(call.id, error)
        assert ending.violation is not None
        await call.mask_ahead(ending.violation)
        violation = call.explained(ending.violation)
        self._refusal = {
            **_violation_json(violation),
            "store_failed": ending.store_failed,
            "id": None if self._probing else call.id,
        }
        await self._stop(ending)

    async def abandon(self) -> None:
        """The shim has gone without ending its call."""
        self.over = True
        await self._stop(Ending("aborted"))

    async def _stop(self, ending: Ending) -> None:
        if self._function and not self._function.call.closed:
            if self._probing:
                self._function.call.close()  # A probe has no record.
            else:
                await self._function.pipeline.stop(ending)

    def _begin(self, invocation: Invocation, policy: Policy | None) -> _Function:
        call = Call(self._engine, self._agent, "function", policy)
        door = FunctionDoor(call, invocation)
        self._function = _Function(call, door, Pipeline(call, door))
        return self._function

    async def _open(self, head: Head, payload: bytes) -> Message:
        self._probing = head.get("op") == "probe"
        tool, form = _field(head, "tool", str, ""), _field(head, "form", str, "function")
        if head.get("op") not in ("begin", "probe", "turn") or form not in get_args(Form.__value__):
            raise Refused(malformed("the shim's first message does not begin a call; print it again with `exeat shim`"))
        if not 0 < len(tool) <= _MAX_NAME:
            raise Refused(malformed(f"a tool's name has 1 to {_MAX_NAME} characters"))
        policy = self._policy or self._engine.roster.policies[self._agent]
        if head["op"] == "turn":
            return await self._judge_turn(tool, policy, head, payload)
        if "links" not in head and policy.tool(tool).rules.sensitive_files:
            sandbox = policy.rules.sandbox if form == "function" and is_sandboxed(policy) else None
            return {"links_from": (sandbox and sandbox.working_directory) or "."}, b""

        conversation, links = _field(head, "conversation", str, None), _texts(head, "links")
        invocation = Invocation(tool, _value(head, payload), cast(Form, form), conversation, links, _fault(head))
        call, door, pipeline = self._begin(invocation, policy)
        assert isinstance(door, FunctionDoor)
        call.stop_with(lambda: self.on_interrupt())
        await pipeline.begin(dry_run=self._probing)
        if self._probing:
            await self.abandon()
            return {"approval": call.tool.approval}, b""
        terms = {"id": call.id, "seconds": door.seconds, "sandbox": _sandbox_terms(call, door.form)}
        return terms, b"" if door.arguments is payload else door.arguments

    async def _judge_turn(self, tool: str, policy: Policy, head: Head, payload: bytes) -> Message:
        """The payload is the request, and then the reply."""
        size, latency_ms = _field(head, "request_size", int, 0), _field(head, "latency_ms", float, None)
        if not (0 <= size <= len(payload) and (latency_ms is None or 0 <= latency_ms < math.inf)):
            raise Refused(malformed("the turn's size or latency is out of range"))
        request, reply, api = payload[:size], payload[size:], _field(head, "api", str, None)
        route = await self._engine.compute(len(payload) > HEAVY_BYTES, route_of, api, request, reply, latency_ms)
        given = GivenTurn(tool, request, reply, route, _field(head, "conversation", str, None))
        call = Call(self._engine, self._agent, "function", policy)
        door = TurnDoor(call, given)
        self._function = _Function(call, door, pipeline := Pipeline(call, door))
        call.stop_with(lambda: self.on_interrupt())
        await pipeline.begin()
        await pipeline.finish()
        self.over = True
        return {}, b""

    async def _go_on(self, function: _Function, head: Head, payload: bytes) -> Message:
        call, door, pipeline = function
        if self.over or isinstance(door, TurnDoor) or not door.running:
            raise Refused(malformed("the call is over"))
        if (cost := _field(head, "cost", dict, None)) is not None:
            door.report(_cost(cost))
        if call.interruption:  # After the report, so that a call that is cut still pays.
            raise Refused(call.interruption)
        operation, stopped = head.get("op"), _field(head, "stopped", str, None)
        door.check_duration(was_stopped=stopped == "time")
        if stopped in _BREACHES:
            call.trace.at("sandbox")
            raise Refused(Violation(*_BREACHES[stopped]))
        if fault := _fault(head):
            raise Refused(fault)
        with call.overhead:
            sent = await _pass(door, head, payload)
        if operation == "end":
            if raised := _field(head, "raised", str, None):
                call.trace.note(f"raised {call.masked(raised[:_MAX_NAME])}")
            if stopped or raised:
                await pipeline.settle(door.stop(None), "aborted" if stopped else "failed")
            else:
                await pipeline.finish()
            self.over = True
        return {}, sent


async def _pass(door: FunctionDoor, head: Head, payload: bytes) -> bytes:
    """A value or a text that goes into or comes out of a running function."""
    operation, sent = head.get("op"), payload
    if operation == "input":
        sent = await door.more_input(_value(head, payload))
    elif operation not in ("item", "text", "end"):
        raise Refused(malformed("the shim sent an unknown message; print it again with `exeat shim`"))
    elif operation == "text" or head.get("flush"):
        last, lane = operation == "end" or _field(head, "last", bool, False), _field(head, "lane", int, None)
        return (await door.text(_text(payload), last=last, lane=lane)).encode("utf-8", "surrogatepass")
    elif payload:
        sent = await door.output(_value(head, payload), one_of_many=operation == "item")
    return b"" if sent is payload else sent


def _outcome(call: Call, record: Record | None) -> Head:
    found = call.inspection.findings() if call.is_named else RedactionInfo()
    flags = [*call.trace.flags, *(call.inspection.flags if call.is_named else ())]
    counts: Counter[str] = Counter()
    for each in found.findings:
        counts[each.category] += each.count
    return {
        "id": call.id,
        "policy": call.policy.name,
        "decision": record["policy"]["decision"] if record else "blocked",
        "flags": [_violation_json(call.told(flag)) for flag in dict.fromkeys(flags)],
        "redactions": found.output_redactions,
        "counts": dict(counts),
    }


def _violation_json(violation: Violation) -> Head:
    return asdict(violation) | {"reason": violation.reason.value}


def _sandbox_terms(call: Call, form: Form) -> Head | None:
    sandbox = call.policy.rules.sandbox
    if sandbox is None or form != "function" or not is_sandboxed(call.policy):
        return None
    call.trace.passed("sandbox", "runs in a child process", "rules.sandbox")
    return {
        "memory_mb": sandbox.max_memory_mb or call.tool.rules.resource_limits.max_memory_mb,
        "cpu_seconds": sandbox.max_cpu_seconds,
        "variables": list(sandbox.allowed_env_vars),
        "directory": sandbox.working_directory,
    }


def _fault(head: Head) -> Violation | None:
    """The shim could not turn a value into JSON, and says so that the call has its record."""
    fault = _field(head, "fault", str, None)
    return Violation(Reason.MALFORMED_REQUEST, "exeat.value", fault[:_MAX_NAME]) if fault else None


def _field(head: Head, name: str, kind: type, default: Any) -> Any:
    if (value := head.get(name)) is None:
        return default
    if type(value) is not kind:
        raise Refused(malformed(f"`{name}` in the shim's message has the wrong type"))
    return value


def _texts(head: Head, name: str) -> list[str]:
    texts: list[str] = _field(head, name, list, [])
    if not all(isinstance(text, str) for text in texts):
        raise Refused(malformed(f"`{name}` in the shim's message is not a list of strings"))
    return texts


def _text(payload: bytes) -> str:
    try:
        return payload.decode("utf-8", "surrogatepass")
    except UnicodeDecodeError:
        raise Refused(malformed("the shim's text is not UTF-8")) from None


def _value(head: Head, payload: bytes) -> Value:
    kinds = [kind[:_MAX_NAME] for kind in _texts(head, "uninspected")[:20]]
    return Value(payload, kinds, max(_field(head, "binary_size", int, 0), 0))


def _cost(cost: Head) -> CostInfo:
    try:
        usd = Decimal(_field(cost, "usd", str, "0"))
    except InvalidOperation:
        raise Refused(malformed("the reported cost is not a number")) from None
    model = _field(cost, "model", str, "")[:_MAX_NAME] or None
    return CostInfo(usd, model, _field(cost, "input_tokens", int, 0), _field(cost, "output_tokens", int, 0))


# Through the proxy.


async def answer(engine: Engine, arrival: Arrival, client: Downstream) -> None:
    """`GET /v1/ping` names the proxy and the agent. `GET /v1/call` turns the connection into one call.

    `GET /v1/mcp` turns it into the streams of an isolated program's MCP server.
    """
    route = (arrival.request.method, arrival.request.target)
    protocol, (path, _, query) = header(arrival.request.headers, "x-exeat-protocol"), route[1].partition("?")
    if route == ("GET", "/v1/call") and protocol == PROTOCOL:
        if _upgrade(arrival, client, PROTOCOL):
            await _Connection(engine, arrival.agent, client).run()
    elif (route[0], path, protocol) == ("GET", bridge.PATH, bridge.PROTOCOL) and engine.isolation:
        if _upgrade(arrival, client, bridge.PROTOCOL):
            await host.serve(engine, arrival.agent, dict(parse_qsl(query, keep_blank_values=True)), client)
    elif route == ("GET", "/v1/ping"):
        client.respond(_json(200, {"exeat": __version__, "agent": arrival.agent}))
    else:
        client.respond(_error(404, f"Exeat answers {OWN_HOST} itself, and has no such route"))


def _upgrade(arrival: Arrival, client: Downstream, protocol: str) -> bool:
    is_http2 = arrival.takes_trailers
    if arrival.fault or is_http2 or not client.exhausted:
        client.respond(_error(400, "Exeat opens a call only for a valid HTTP/1.1 request with no body"))
        return False
    client.respond(HttpResponse(101, (("connection", "upgrade"), ("upgrade", protocol))))
    return True


def _error(status: int, message: str) -> HttpResponse:
    return _json(status, {"error": {"message": message}})


def _json(status: int, document: object) -> HttpResponse:
    return HttpResponse(status, (("content-type", "application/json"),), json.dumps(document).encode())


class _Connection:
    """Carries one call. When the connection ends, so does the call."""

    def __init__(self, engine: Engine, agent: str, client: Pipe) -> None:
        self._engine, self._agent, self._client = engine, agent, client
        self._dialogue = Dialogue(engine, agent)
        self._buffer = bytearray()
        self._held = 0
        self._tasks: set[asyncio.Task[Any]] = set()

    async def run(self) -> None:
        try:
            await self._converse()
        except Refused as refusal:
            await self._dialogue.refuse(refusal)
            await self._send(*await self._dialogue.answer({}, b""))
        except (Gone, TimeoutError):
            pass
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            self._engine.allowance.release(self._agent, self._held)
            await self._dialogue.abandon()

    async def _converse(self) -> None:
        dialogue, interrupted = self._dialogue, asyncio.get_running_loop().create_future()
        dialogue.on_interrupt = lambda: interrupted.done() or interrupted.set_result(None)  # type: ignore[func-returns-value]
        self._hold(CALL_BYTES)
        async with asyncio.timeout(STALL_SECONDS):
            message = await self._receive()
        while True:
            answering = asyncio.create_task(dialogue.answer(*message))
            # The shim is silent until it is answered, so whatever is read before that is its departure.
            reading = asyncio.create_task(self._receive())
            self._tasks = {answering, reading}
            while not answering.done():
                if reading.done():
                    raise Gone
                if not (await asyncio.wait(self._tasks, timeout=_KEEP_ALIVE_SECONDS, return_when="FIRST_COMPLETED"))[0]:
                    await self._send({"waiting": True}, b"")
            self._engine.allowance.release(self._agent, self._held - CALL_BYTES)
            self._held = CALL_BYTES
            await self._send(*answering.result())
            if dialogue.over:
                return
            await asyncio.wait([reading, interrupted], return_when="FIRST_COMPLETED")
            await dialogue.heed_interruption()
            message = await reading

    def _hold(self, size: int) -> None:
        self._engine.allowance.take(self._agent, size, shared=len(self._engine.roster.policies) > 1)
        self._held += size

    async def _receive(self) -> Message:
        head_size, payload_size = _SIZES.unpack(await self._read(_SIZES.size))
        if head_size > MIB or payload_size > MAX_DECODED_BYTES:
            raise Refused(malformed(f"the shim's message is over {MAX_DECODED_BYTES // MIB} MiB"))
        self._hold(head_size + payload_size)
        async with asyncio.timeout(STALL_SECONDS):
            text, payload = await self._read(head_size), await self._read(payload_size)
        try:
            head = load(text)
        except ValueError:
            head = None
        if not isinstance(head, dict):
            raise Refused(malformed("the shim's message is not a JSON object"))
        return head, payload

    async def _read(self, size: int) -> bytes:
        while len(self._buffer) < size:
            if not (data := await self._client.read()):
                raise Gone
            self._buffer += data
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data

    async def _send(self, head: Head, payload: bytes) -> None:
        text = json.dumps(head).encode()
        await self._client.write(_SIZES.pack(len(text), len(payload)) + text + payload)
