"""One call as the shim sees it: what it tells the engine, and the errors that the answers become."""

from __future__ import annotations

import asyncio
import contextlib
import os
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any

from exeat.errors import (
    AuditError,
    BehaviorViolationError,
    ContentViolationError,
    CostLimitError,
    DomainDeniedError,
    EnforcementViolation,
    EventViolationError,
    ExeatError,
    GuardError,
    PolicyEvaluationError,
    RedactionError,
    ResourceLimitError,
    SandboxMemoryError,
    SandboxTimeoutError,
    SandboxViolationError,
    SensitivityViolation,
    SetupError,
    ToolDeniedError,
)
from exeat.shim.portable.channel import Head, Message, Transport
from exeat.shim.portable.connected import ProxyTransport
from exeat.shim.portable.context import Bill, current_conversation, current_tenant, in_sandbox
from exeat.shim.portable.deadline import Overdue, cancelled_at, interrupted_at
from exeat.shim.portable.values import Flattened
from exeat.violation import Reason, Violation

_ERRORS: dict[Reason, type[EnforcementViolation]] = {
    **dict.fromkeys((Reason.TOOL_DENIED, Reason.APPROVAL_DENIED, Reason.FLOW_DENIED, Reason.HALTED), ToolDeniedError),
    **dict.fromkeys((Reason.DOMAIN_DENIED, Reason.ADDRESS_DENIED), DomainDeniedError),
    **dict.fromkeys((Reason.COST_LIMIT, Reason.BUDGET_HELD), CostLimitError),
    **dict.fromkeys((Reason.RATE_LIMIT, Reason.TIMEOUT), ResourceLimitError),
    **dict.fromkeys((Reason.REQUEST_TOO_LARGE, Reason.OUTPUT_SIZE), ResourceLimitError),
    Reason.CONTENT_VIOLATION: ContentViolationError,
    Reason.SENSITIVITY_VIOLATION: SensitivityViolation,
    Reason.BEHAVIOR_VIOLATION: BehaviorViolationError,
    Reason.EVENT_VIOLATION: EventViolationError,
}
_BREACH_ERRORS: dict[str, tuple[type[GuardError], str]] = {
    "time": (SandboxTimeoutError, "it passed rules.resource_limits.max_call_duration_seconds"),
    "cpu": (SandboxTimeoutError, "it passed rules.sandbox.max_cpu_seconds"),
    "memory": (SandboxMemoryError, "it passed max_memory_mb"),
    "forbidden": (SandboxViolationError, "it made a forbidden system call, or sent back something other than data"),
}


class Breach(Exception):
    """The sandbox stopped the tool. The argument is a key of `_BREACH_ERRORS`."""


@dataclass(frozen=True)
class Target:
    """Who decides a call, and what it is called there."""

    tool: str
    form: str = "function"
    policy: Any = None
    conversation: str | None = None
    tenant: str | Callable[[Mapping[str, Any]], str] | None = None
    state: str | None = None
    plugins: tuple[Any, ...] = ()
    instead: Callable[[EnforcementViolation], Any] | None = None
    """Gives the result of a call that is refused before it runs."""
    sieve: Callable[[Session, Any, bool], Awaitable[Any]] | None = None
    """For a stream whose items are not all text: screens one, or with True the end, and gives what may be shown."""
    on_end: Callable[[Session], None] | None = None


@dataclass(frozen=True)
class Verdict:
    """A probe's answer. It is true if the call would be admitted now."""

    allowed: bool
    violation: Violation | None = None
    needs_approval: bool = False

    def __bool__(self) -> bool:
        return self.allowed


class Session:
    """After `begin`, exactly one of `finish` and `fail` ends it. So does any error that a method raises."""

    def __init__(self, target: Target, blocking: bool) -> None:
        self.target, self.blocking = target, blocking
        self.bill = Bill()
        self.id = ""
        self.deadline: float | None = None
        self.sandbox: Head | None = None
        self.answer: Message = {}, b""
        """The engine's latest."""
        self._transport: Transport | None = None
        self._process = os.getpid()

    def __del__(self) -> None:
        self.drop()

    @property
    def open(self) -> bool:
        return self._transport is not None

    def drop(self) -> None:
        transport, self._transport = self._transport, None
        if transport:
            transport.drop()
            if self.target.on_end:
                self.target.on_end(self)

    @property
    def violations(self) -> list[Violation]:
        """Of a stream or a turn that is over: its refusal, and then its flags."""
        head = self.answer[0]
        return [
            _violation_in(each) for each in (head.get("refused"), *head.get("outcome", {}).get("flags", ())) if each
        ]

    async def begin(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments to run with."""
        value, (terms, redacted) = await self._open("begin", arguments)
        self.id, self.sandbox = terms["id"], terms["sandbox"]
        self.deadline = None if terms["seconds"] is None else time.monotonic() + terms["seconds"]
        edited: dict[str, Any] = await self._edited(value, redacted)
        return edited

    async def probe(self, arguments: Mapping[str, Any]) -> Verdict:
        try:
            _, (answer, _) = await self._open("probe", arguments)
        except EnforcementViolation as refusal:
            return Verdict(False, refusal.violation)
        self.drop()
        return Verdict(True, None, answer["approval"])

    async def judge(self, request: bytes, response: bytes, terms: Head, arguments: Mapping[str, Any]) -> None:
        """A whole turn. `arguments` are for choosing the tenant."""
        await self._ask({**self._first("turn", arguments), **terms, "request_size": len(request)}, request + response)
        self.drop()

    def timed(self) -> contextlib.AbstractContextManager[None]:
        if self.deadline is None or self.sandbox:
            return contextlib.nullcontext()
        if time.monotonic() >= self.deadline:
            raise Overdue(self.deadline)
        return interrupted_at(self.deadline) if self.blocking else cancelled_at(self.deadline)

    async def screen(self, operation: str, value: Any) -> Any:
        """The value after redaction, as an `input`, an `item`, or the result with which the call comes to its `end`."""
        flat = await self._flatten({"op": operation}, value)
        _, redacted = await self._ask({"op": operation, **flat.notes()}, flat.json)
        return await self._edited(flat, redacted)

    async def text(self, token: Any, *, last: bool = False, lane: int | None = None) -> str:
        """What a token stream may show now. The `last` of a text with a `lane` does not end the call."""
        head: Head = {"op": "end", "flush": True} if last else {"op": "text"}
        if lane is not None:
            head = {"op": "text", "lane": lane, "last": last}
        if not isinstance(token, str):
            head["fault"] = f"a token stream yielded {type(token).__name__}; map each chunk to its text first"
            token = ""
        return (await self._ask(head, token.encode("utf-8", "surrogatepass")))[1].decode("utf-8", "surrogatepass")

    async def finish(self) -> None:
        await self._ask({"op": "end"})

    async def fail(self, error: BaseException) -> None:
        """Records how the code stopped. The caller then raises `error`, unless this raises a better one."""
        overdue = isinstance(error, Overdue) and error.args == (self.deadline,)
        if overdue or isinstance(error, Breach):
            await self._stop("time" if overdue else error.args[0])
        elif self._transport:
            cut_off = isinstance(error, (asyncio.CancelledError, GeneratorExit, KeyboardInterrupt, Overdue))
            ending = {"stopped": "caller"} if cut_off else {"raised": type(error).__name__}
            with contextlib.suppress(ExeatError):
                await self._ask({"op": "end", **ending})

    async def _stop(self, why: str) -> None:
        try:
            await self._ask({"op": "end", "stopped": why})
        except ExeatError as refusal:
            if not self.sandbox:
                raise refusal from None
        kind, cause = _BREACH_ERRORS[why]
        raise kind(f"Exeat's sandbox stopped {self.target.tool}: {cause} (record {self.id})") from None

    def _first(self, operation: str, arguments: Mapping[str, Any]) -> Head:
        target = self.target
        self._transport = _transport_to(target, arguments)
        name = target.conversation or current_conversation()
        return {"op": operation, "tool": target.tool, "form": target.form, "conversation": name and str(name)}

    async def _open(self, operation: str, arguments: Mapping[str, Any]) -> tuple[Flattened, Message]:
        head = self._first(operation, arguments)
        flat = await self._flatten({**head, "links": []}, dict(arguments))
        head.update(flat.notes())
        answer = await self._ask(head, flat.json)
        if "links_from" in answer[0]:
            answer = await self._ask({**head, "links": flat.links(answer[0]["links_from"])}, flat.json)
        return flat, answer

    async def _flatten(self, head: Head, value: Any) -> Flattened:
        try:
            return Flattened(value)
        except RedactionError as error:
            await self._ask({**head, "fault": str(error)})
            raise

    async def _edited(self, flat: Flattened, redacted: bytes) -> Any:
        try:
            return flat.edited(redacted)
        except RedactionError as error:
            if self._transport:
                await self._ask({"op": "end", "fault": str(error)})
            raise

    async def _ask(self, head: Head, payload: bytes = b"") -> Message:
        if self._transport is None or self._process != os.getpid():
            raise SetupError(f"this call of {self.target.tool} is over, or belongs to the process that forked this one")
        try:
            answer = self.answer = await self._transport.ask({**head, "cost": self.bill.total}, payload, self.blocking)
            if "refused" in answer[0]:
                raise _error_for(answer[0]["refused"])
        except BaseException:
            self.drop()
            raise
        if head["op"] == "end":
            self.drop()
        return answer


def _transport_to(target: Target, arguments: Mapping[str, Any]) -> Transport:
    if in_sandbox:
        raise GuardError(f"a sandboxed tool cannot call {target.tool}, which is enforced too; call it from outside")
    if target.policy is None:
        return ProxyTransport()
    try:
        from exeat.shim.embedded import EmbeddedTransport
    except ModuleNotFoundError:
        cause = "policy= needs the exeat package, and this is the one-file shim; leave it out to ask the proxy"
        raise SetupError(cause) from None
    name = target.tenant(arguments) if callable(target.tenant) else target.tenant or current_tenant.get()
    if target.tenant and not name:
        raise SetupError(f"no tenant was chosen for {target.tool}")
    return EmbeddedTransport(target.policy, name, target.state, target.plugins)


def _violation_in(told: Head) -> Violation:
    reason, advisory = Reason(told["reason"]), told.get("advisory", False)
    return Violation(reason, told["rule"], told["message"], told["retry_after"], advisory, told.get("subject"))


def _error_for(refusal: Head) -> ExeatError:
    violation = _violation_in(refusal)
    if violation.rule == "exeat.turn":
        return SetupError(violation.message)
    if violation.reason is Reason.INTERNAL_ERROR:
        return (AuditError if refusal["store_failed"] else PolicyEvaluationError)(violation.message)
    if violation.rule in ("exeat.value", "exeat.max_nesting"):
        return RedactionError(violation.message)
    return _ERRORS.get(violation.reason, EnforcementViolation)(violation, refusal["id"])
