"""One call of a Python function. The shim takes it through the pipeline's two halves, before and after it runs.

Arguments (an object, by parameter name) and results come and go as JSON. The capture holds both as JSON too: a
generator's items as an array, and a token stream as one string.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from decimal import Decimal

from exeat.apis import Role
from exeat.audit.capture import Facts, Form
from exeat.audit.record import CostInfo
from exeat.engine.call import Call
from exeat.engine.conversation import DEFAULT
from exeat.engine.copies import Copy, empty_copy
from exeat.engine.door import Claim, Door, Head, Intent, JudgeAsked, Part, Redacted, Result, ToolUse
from exeat.engine.local_turn import LocalTurn
from exeat.engine.pipeline import overdue
from exeat.engine.ports import AddressCheck
from exeat.faults import malformed
from exeat.formats import Document, parse_json
from exeat.policy import Policy
from exeat.redact import TextStream
from exeat.redact.places import Counterpart, qualified
from exeat.redact.plan import Direction
from exeat.store.ledger import Amount
from exeat.store.meters import Meters, tool_meter
from exeat.violation import Reason, Refused, StageName, Violation

MAX_REPORTED_USD = 10_000
MAX_REPORTED_TOKENS = 10**9

_LEAST_USD = Decimal("0.000001")
_MAX_NOTES = 100
_MAX_LANES = 256
_GRACE_SECONDS = 1
"""The shim stops an overdue call itself and says what it cost. The proxy's timer is for a shim that does not."""
_JSON = (("content-type", "application/json"),)
_DECLARED_EVENT = (("content-type", "application/cloudevents+json"),)


@dataclass(frozen=True, slots=True)
class Value:
    json: bytes
    uninspected: Sequence[str] = ()
    """The kinds of thing in it that JSON could not carry."""
    binary_size: int = 0


@dataclass(frozen=True, slots=True)
class Invocation:
    tool: str
    arguments: Value
    form: Form = "function"
    conversation: str | None = None
    links: Sequence[str] = ()
    """Where the paths among the arguments really lead."""
    fault: Violation | None = None
    """Why the arguments could not be given."""


class FunctionDoor(Door):
    def __init__(self, call: Call, invocation: Invocation) -> None:
        self._call, self._invocation, self.form = call, invocation, invocation.form
        self.arguments = invocation.arguments.json
        """To run with, once the call is admitted. The same object if nothing changed."""
        self.running = False
        """Admitted, so the function may have run, and is charged."""
        self._document: Document
        self._cost = CostInfo()
        self._facts = Facts(form=self.form)
        self._started = self._size = 0
        self._copy: Copy | None = None
        self._closer = b""
        self._texts: dict[int | None, TextStream] = {}
        self._is_model = self.form in ("model", "local_turn")
        self._is_turn = self.form == "local_turn" and bool(call.policy.rules.behavior)
        self._turn: LocalTurn | None = None

    # The arguments.

    async def head(self) -> Head:
        given = self._invocation
        tool = self._call.policy.tool(given.tool) if given.tool else None
        # A bare prompt has no history to find its conversation by.
        conversation = given.conversation or (DEFAULT if self._is_turn else None)
        return Head(tool=tool, conversation=conversation, fault=given.fault, size=0)

    async def read(self) -> Intent:
        call, data = self._call, self.arguments
        if self.form == "block" and is_sandboxed(call.policy):
            message = "a `with` block cannot run in the sandbox; make it a function under @enforce"
            call.trace.enforce("sandbox", Violation(Reason.TOOL_DENIED, "rules.sandbox", message))
        call.trace.at("request")
        call.limit_request(len(data))
        self.is_heavy = call.is_heavy(len(data))
        document = self._document = await call.engine.compute(self.is_heavy, _parse, data)
        if not isinstance(document.value, dict) or document.duplicate_keys:
            raise Refused(malformed("the arguments are not one JSON object with distinct names"))
        use = ToolUse(
            call.tool,
            document.value,
            parts=(Part(document, document.value, data),),
            links=self._invocation.links,
            headers=_DECLARED_EVENT if self.form == "producer" else (),
            is_prompt=self._is_model,
        )
        # Functions share no server that a pseudonym could be written to, but they do share their places.
        name, is_model = f"function {call.tool.name}", self._is_model
        arguments = qualified(call.tool.name, document.value)
        other = Counterpart(name, name if is_model else "function", arguments=arguments, is_model=is_model)
        return Intent(use, other=other, grace=None if call.engine.inline else _GRACE_SECONDS)

    async def redact(self, body: bytes | None) -> Redacted:
        value = replace(self._invocation.arguments, json=body or self.arguments)
        self.arguments, stored = await self._call.engine.compute(
            self.is_heavy, lambda: self._redact(value, _parse(body) if body else self._document, "request")
        )
        copy = empty_copy(self._call, "request")
        copy.add(stored)
        return Redacted(copy, stored)

    async def plan(self) -> Claim | None:
        call, claim = self._call, await self._claim()
        if not self._is_turn:
            return claim
        self._turn = LocalTurn(call, (await call.engine.compute(self.is_heavy, _parse, self.arguments)).value)
        return self._turn.begun(claim or Claim(Amount(call.tool.cost_usd)))

    async def _claim(self) -> Claim | None:
        call, tool = self._call, self._call.tool
        units = {budget.unit for budget in tool.budgets} | {rate.unit for rate in tool.rates}
        if "tokens" not in units and ("usd" not in units or tool.cost_usd):
            return None
        # A call that reserves nothing passes any budget, which is right only for a tool that never reports a cost.
        meter, now = tool_meter(tool.name), call.engine.now()
        spent = await call.engine.commit(
            lambda tx: Meters(tx, call.agent, [meter], now).account(meter).spent("total", now)
        )
        return Claim(Amount(tool.cost_usd or (_LEAST_USD if spent.usd else Decimal(0)), min(spent.tokens, 1)))

    async def send(self, check: AddressCheck) -> None:
        self.running, self._started = True, self._call.engine.now()
        self._cost = CostInfo(self._call.tool.cost_usd)
        self._call.trace.at("function")
        if self._is_model and (origins := self._call.inspection.origins):
            origins.expect_reply()

    # While it runs.

    @property
    def seconds(self) -> float | None:
        """How long the function may run before it is stopped."""
        limit = self._call.tool.rules.resource_limits.max_call_duration_seconds
        return None if self._call.trace.logs_only else limit

    def check_duration(self, *, was_stopped: bool = False) -> None:
        """`was_stopped`: the shim has already stopped the function for this reason."""
        limit = self._call.tool.rules.resource_limits.max_call_duration_seconds
        if limit is not None and (was_stopped or self._call.engine.now() - self._started > limit * 1_000_000):
            self._call.trace.enforce("duration", overdue(limit))

    def report(self, cost: CostInfo) -> None:
        """The call's whole cost so far. It never lowers the tool's price, or an earlier report."""
        known = self._cost
        tokens_fit = all(0 <= count <= MAX_REPORTED_TOKENS for count in (cost.input_tokens, cost.output_tokens))
        if not (cost.usd.is_finite() and 0 <= cost.usd <= MAX_REPORTED_USD and tokens_fit):
            bounds = f"$0 to ${MAX_REPORTED_USD:,}, and 0 to {MAX_REPORTED_TOKENS:,} tokens"
            raise Refused(Violation(Reason.COST_LIMIT, "exeat.reported_cost", f"a call may report {bounds}"))
        usd = cost.usd.quantize(Decimal("1e-12")).normalize() + 0
        model = cost.model and self._call.masked(cost.model)
        reported = CostInfo(usd, model, cost.input_tokens, cost.output_tokens)
        self._facts["reported_cost"] = asdict(reported) | {"usd": f"{usd:f}"}
        self._cost = CostInfo(
            max(known.usd, usd),
            model or known.model,
            max(known.input_tokens, cost.input_tokens),
            max(known.output_tokens, cost.output_tokens),
        )

    async def more_input(self, value: Value) -> bytes:
        """What a caller sends into a generator."""
        call = self._call
        call.limit_request(len(value.json))
        sent, _ = await call.engine.compute(
            call.is_heavy(len(value.json)), lambda: self._redact(value, _parse(value.json), "request")
        )
        await call.save_values()
        return sent

    async def output(self, value: Value, *, one_of_many: bool = False) -> bytes:
        """The function's result, or one item of it, as the caller may have it."""
        sent, stored = await self._call.engine.compute(self._call.is_heavy(len(value.json)), self._output, value)
        if one_of_many or self._copy:
            await self._call.save_values()
            self._keep(b"[", b",", stored, b"]")
        else:
            self._keep(b"", b"", stored, b"")
        return sent

    def _output(self, value: Value) -> tuple[bytes, bytes]:
        document = _parse(value.json)
        size = _size_of(document.value) if isinstance(document.value, str) else len(value.json)
        self._count(size + value.binary_size)
        sent, stored = self._redact(value, document, "response")
        if self._turn:
            self._turn.take_value((document if sent is value.json else _parse(sent)).value)
        return sent, stored

    async def text(self, text: str, *, last: bool = False, lane: int | None = None) -> str:
        """Takes the next part of a token stream, and gives what is now safe to show.

        Texts that come among a generator's items each have a `lane`, and their parts are kept as items.
        """
        call = self._call
        self._count(_size_of(text))
        call.trace.at("response")
        if (stream := self._texts.get(lane)) is None:
            if len(self._texts) >= _MAX_LANES:
                raise Refused(malformed(f"the stream has over {_MAX_LANES} unfinished texts"))
            stream = self._texts[lane] = call.inspection.text_stream(self._role("response"))
        passages = [await call.engine.compute(call.is_heavy(len(text)), stream.feed, text)]
        if last:
            passages.append(await call.engine.compute(call.inspection.slow, self._texts.pop(lane).flush))
        sent, stored = ("".join(parts) for parts in zip(*passages, strict=True))
        if lane is None:
            self._keep(b'"', b"", json.dumps(stored)[1:-1].encode(), b'"')
        elif stored:
            self._keep(b"[", b",", json.dumps(stored).encode(), b"]")
        await call.save_values()
        return self._turn.take_text(sent, last=last) if self._turn else sent

    # The end.

    async def reply(self, judge: JudgeAsked) -> Result:
        """What the function gave has come through `output` or `text`."""
        if self._turn:
            await self._turn.conclude(judge, self._cost)
        return self.stop(None)

    def stop(self, violation: Violation | None) -> Result:
        if self._copy and self._closer:
            self._copy.add(self._closer)
            self._closer = b""
        result = Result(self._cost, response=self._copy, facts=self._facts)
        return self._turn.unfinished(result) if self._turn and self.running else result

    def _role(self, direction: Direction) -> Role:
        if self._is_model:
            return Role.TEXT
        return Role.TOOL_ARGUMENTS if direction == "request" else Role.TOOL_RESULT

    def _redact(self, value: Value, document: Document, direction: Direction) -> tuple[bytes, bytes]:
        """What goes on, and what may be stored."""
        call = self._call
        stage: StageName = "content" if direction == "request" else "response"
        for kind in value.uninspected:
            self._skip(stage, direction, call.masked(kind))
        call.trace.at(stage)
        sent, stored = call.inspection.stored_pieces(document.pieces, direction, self._role(direction))
        data = document.rewrite(sent) if sent else value.json
        return data, data if stored == sent else document.rewrite(stored)

    def _skip(self, stage: StageName, direction: Direction, kind: str) -> None:
        rules, inspection = self._call.tool.rules, self._call.inspection
        strict = rules.inspection.uninspectable == "block" and (direction == "request" or rules.post_call.redact_output)
        note = f"{direction}: {kind}"
        notes = inspection.uninspected
        if (strict or inspection.watches(direction)) and len(notes) < _MAX_NOTES and note not in notes:
            notes.append(note)
        if strict:
            rule = "rules.inspection.uninspectable"
            message = (
                f"the {direction} holds {kind}, which cannot be inspected; pass plain data, or set {rule} to allow"
            )
            self._call.trace.enforce(stage, Violation(Reason.CONTENT_VIOLATION, rule, message))

    def _count(self, size: int) -> None:
        self._size += size
        self._call.limit_output(self._size, "the result")

    def _keep(self, opener: bytes, separator: bytes, stored: bytes, closer: bytes) -> None:
        if self._copy is None:
            self._copy, self._closer, separator = empty_copy(self._call, "response", _JSON), closer, opener
        self._copy.add(separator + stored)


def is_sandboxed(policy: Policy) -> bool:
    return policy.rules.sandbox is not None and policy.rules.sandbox.strategy == "subprocess"


def _parse(data: bytes) -> Document:
    if (document := parse_json(data)) is None:
        raise Refused(malformed("a value is not JSON"))
    return document


def _size_of(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode("utf-8", "surrogatepass"))
