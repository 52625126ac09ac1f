"""The functions that an agent's code calls."""

from __future__ import annotations

import contextlib
import inspect
import os
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from types import TracebackType
from typing import Any, TypeVar, cast, overload

from exeat.errors import EnforcementViolation, SetupError
from exeat.shim.portable.calls import guarded
from exeat.shim.portable.channel import run_now
from exeat.shim.portable.context import current_bill, holding
from exeat.shim.portable.deadline import Overdue, cancelled_at
from exeat.shim.portable.session import Session, Target, Verdict
from exeat.shim.portable.streams import AsyncScreenedStream, ScreenedStream, StreamResult
from exeat.shim.portable.turns import TurnVerdict, in_form_of, request_json, response_json
from exeat.violation import Violation

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Kept = TypeVar("_Kept")

PolicySource = str | os.PathLike[str] | Mapping[str, Any] | None
"""A policy's file, URL or content, or one for each tenant. None asks the proxy."""
TenantSource = str | Callable[[Mapping[str, Any]], str] | None
"""A name, or a function that picks one from the call's arguments."""

_RAISE: Any = object()
_MODEL_METHODS = ("generate", "agenerate", "stream", "astream")
_PRODUCER_METHODS = ("send", "send_and_wait", "send_batch", "produce", "produce_batch", "publish")


class EnforcedCall:
    """What a `with enforce(...)` block is given."""

    def __init__(self, session: Session, arguments: dict[str, Any]) -> None:
        self._session = session
        self.id = session.id
        """Of the call's record."""
        self.arguments = arguments
        """After redaction. The block should use these."""

    def result(self, value: _Kept) -> _Kept:
        """The value after the policy's checks on results. In `async with`, use `aresult`."""
        blocking, self._session.blocking = self._session.blocking, True
        try:
            return run_now(self.aresult(value))
        finally:
            self._session.blocking = blocking

    async def aresult(self, value: _Kept) -> _Kept:
        return cast(_Kept, await self._session.screen("item", value))

    def report_cost(
        self, usd: Decimal | float | str = 0, *, input_tokens: int = 0, output_tokens: int = 0, model: str | None = None
    ) -> None:
        self._session.bill.add(usd, input_tokens, output_tokens, model)


class Enforcer:
    """A decorator for any number of functions, or the context manager of one block at a time."""

    def __init__(self, target: Target, arguments: Mapping[str, Any], tokens: bool) -> None:
        self._target, self._arguments, self._tokens = target, arguments, tokens
        self._blocks: list[tuple[Session, contextlib.ExitStack]] = []

    def __call__(self, function: _Function) -> _Function:
        if isinstance(function, (staticmethod, classmethod)):
            return cast(_Function, type(function)(self(function.__func__)))
        name = self._target.tool or getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        return cast(_Function, guarded(function, replace(self._target, tool=name), self._tokens))

    def __enter__(self) -> EnforcedCall:
        return run_now(self._enter(blocking=True))

    async def __aenter__(self) -> EnforcedCall:
        return await self._enter(blocking=False)

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, at: TracebackType | None) -> None:
        run_now(self.__aexit__(kind, error, at))

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, at: TracebackType | None
    ) -> None:
        session, scope = self._blocks.pop()
        try:
            scope.__exit__(kind, error, at)
        except Overdue as overdue:
            error = overdue
        if error:
            await session.fail(error)
        elif session.open:
            await session.finish()

    async def _enter(self, blocking: bool) -> EnforcedCall:
        if not self._target.tool:
            raise SetupError("a block has no name of its own; write `with enforce(tool_name=...)`")
        block = session, scope = Session(replace(self._target, form="block"), blocking), contextlib.ExitStack()
        self._blocks.append(block)
        try:
            if self._blocks[0] is not block:
                raise SetupError("this enforce(...) is in use by another block; make one for each")
            call = EnforcedCall(session, await session.begin(self._arguments))
        except BaseException:
            self._blocks.remove(block)
            raise
        scope.enter_context(holding(current_bill, session.bill))
        # A plain block may hold an `await` or a `yield`, and a signal would then strike other code.
        if session.deadline is not None and not blocking:
            scope.enter_context(cancelled_at(session.deadline))
        return call


def _target(
    tool: str | None,
    form: str = "function",
    policy: PolicySource = None,
    conversation: str | None = None,
    tenant: TenantSource = None,
    state: str | os.PathLike[str] | None = None,
    plugins: Iterable[Any] = (),
    *,
    policy_key: Any = None,
    policy_token: str | None = None,
    policy_ttl: float | None = None,
    policy_ca: Any = None,
) -> Target:
    """Paths are fixed now, so that a later change of directory cannot swap the policy."""
    if policy is None and (tenant or state):
        raise SetupError("tenant= and state= need policy=; a proxy knows its agent by the login in HTTP_PROXY")
    if policy is None and plugins:
        raise SetupError("plugins= needs policy=; a proxy runs the plugins that its operator named with --plugin")
    given = {"policy_key": policy_key, "policy_token": policy_token, "policy_ttl": policy_ttl, "policy_ca": policy_ca}
    fixed = _fixed_policy(policy, {name: value for name, value in given.items() if value is not None}, bool(tenant))
    folder = str(Path(state).expanduser().absolute()) if state else None
    return Target(tool or "", form, fixed, conversation, tenant, folder, () if policy is None else _loaded(plugins))


def _fixed_policy(policy: Any, remote: dict[str, Any], has_tenant: bool) -> Any:
    if policy is None:
        if remote:
            raise SetupError(f"{min(remote)}= needs a URL in policy=; a proxy fetches its own policy")
        return None
    try:
        from exeat.shim.policy_sources import source_of
    except ModuleNotFoundError:  # The one-file shim, whose first call says so.
        return policy
    return source_of(policy, remote, has_tenant=has_tenant)


def _loaded(plugins: Iterable[Any]) -> tuple[Any, ...]:
    """Loaded now, so that a wrong name stops the program as it starts."""
    if not (plugins or os.environ.get("EXEAT_PLUGINS")):
        return ()
    try:
        from exeat.engine.plugins.loading import load_plugins
    except ModuleNotFoundError:
        raise SetupError("plugins need the exeat package, and this is the one-file shim") from None
    return load_plugins(plugins if isinstance(plugins, Iterable) and not isinstance(plugins, str) else [plugins])


@overload
def enforce(function: _Function, /, **options: Any) -> _Function: ...
@overload
def enforce(
    policy: PolicySource = None,
    *,
    tool_name: str | None = None,
    conversation: str | None = None,
    tenant: TenantSource = None,
    state: str | os.PathLike[str] | None = None,
    plugins: Iterable[Any] = (),
    arguments: Mapping[str, Any] | None = None,
    tokens: bool = False,
    policy_key: Any = None,
    policy_token: str | None = None,
    policy_ttl: float | None = None,
    policy_ca: Any = None,
) -> Enforcer: ...
def enforce(
    first: Any = None,
    /,
    *,
    policy: Any = None,
    tool_name: str | None = None,
    arguments: Mapping[str, Any] | None = None,
    tokens: bool = False,
    **options: Any,
) -> Any:
    """Puts a function, or a `with` block and its `arguments`, under the policy.

    With `policy` the engine runs in this process. Without it, the proxy in HTTP_PROXY decides and records.
    With `tokens`, a generator's strings are screened as one text.
    """
    if callable(first) or isinstance(first, classmethod):
        return Enforcer(_target(tool_name, "function", policy, **options), {}, tokens)(first)
    target = _target(tool_name, "function", policy if first is None else first, **options)
    return Enforcer(target, arguments or {}, tokens)


def wrap_tools(
    tools: Mapping[str, Callable[..., Any]],
    policy: PolicySource = None,
    *,
    blocked_replacement: Any = _RAISE,
    **options: Any,
) -> dict[str, Callable[..., Any]]:
    """Each tool under `enforce`, named by its key.

    A tool that is refused before it runs gives `blocked_replacement`, or if that is callable its answer to the error.
    """
    shared = enforce(policy, **options)
    target, instead = shared._target, blocked_replacement
    if instead is not _RAISE:
        target = replace(target, instead=instead if callable(instead) else lambda _: instead)
    return {name: Enforcer(replace(target, tool=name), {}, shared._tokens)(tool) for name, tool in tools.items()}


def probe(tool_name: str, arguments: Mapping[str, Any] | None = None, **options: Any) -> Verdict:
    """Whether the call would be admitted now. It takes no slot, advances no rule, and leaves no record."""
    return run_now(Session(_target(tool_name, **options), True).probe(arguments or {}))


async def aprobe(tool_name: str, arguments: Mapping[str, Any] | None = None, **options: Any) -> Verdict:
    return await Session(_target(tool_name, **options), False).probe(arguments or {})


def judge_turn(
    request: Any,
    response: Any,
    api: str | None = None,
    policy: PolicySource = None,
    *,
    replacement_builder: Callable[[list[Violation], Any], Any] | None = None,
    tool_name: str = "model",
    model: str | None = None,
    latency_ms: float | None = None,
    **options: Any,
) -> TurnVerdict:
    """Judges and records a turn that the program had with a model by itself, as the proxy would have.

    Each of the two is a dict, JSON, or the SDK's own object. `model` is for a request that names it only in its URL.
    """
    session = Session(_target(tool_name, "function", policy, **options), True)
    return run_now(_judged(session, request, response, api, replacement_builder, model, latency_ms))


async def ajudge_turn(
    request: Any,
    response: Any,
    api: str | None = None,
    policy: PolicySource = None,
    *,
    replacement_builder: Callable[[list[Violation], Any], Any] | None = None,
    tool_name: str = "model",
    model: str | None = None,
    latency_ms: float | None = None,
    **options: Any,
) -> TurnVerdict:
    session = Session(_target(tool_name, "function", policy, **options), False)
    return await _judged(session, request, response, api, replacement_builder, model, latency_ms)


async def _judged(
    session: Session, request: Any, response: Any, api: Any, builder: Any, model: str | None, latency_ms: Any
) -> TurnVerdict:
    if not (latency_ms is None or (isinstance(latency_ms, (int, float)) and 0 <= latency_ms < float("inf"))):
        raise SetupError("latency_ms= is a number of milliseconds")
    if not (api is None or isinstance(api, str)):
        raise SetupError("api= is a name such as 'openai', 'anthropic' or 'gemini'")
    asked, answered = request_json(request, model), response_json(response)
    terms = {"api": api, "latency_ms": None if latency_ms is None else float(latency_ms)}
    with contextlib.suppress(EnforcementViolation):
        await session.judge(asked, answered, terms, {"request": request, "response": response})
    (head, delivered), violations = session.answer, session.violations
    if "refused" not in head:
        kept = response if delivered == answered else in_form_of(response, delivered)
        return TurnVerdict(True, violations, None, kept, head["outcome"]["id"])
    replacement = None
    if delivered:
        replacement = builder(list(violations), response) if builder else in_form_of(response, delivered)
        if not session.blocking and inspect.iscoroutine(replacement):
            replacement = await replacement
    return TurnVerdict(False, violations, replacement, replacement, head["refused"]["id"])


@overload
def stream_enforce(source: AsyncIterable[str], policy: PolicySource = None, **options: Any) -> AsyncScreenedStream: ...
@overload
def stream_enforce(source: Iterable[str], policy: PolicySource = None, **options: Any) -> ScreenedStream: ...
def stream_enforce(
    source: Any,
    policy: PolicySource = None,
    *,
    tool_name: str = "stream",
    result_out: list[StreamResult] | None = None,
    **options: Any,
) -> Any:
    """The same text, redacted. Only what could be the start of a match is held back.

    Leaving a `with` block closes the stream and its source. At the stream's end, `result_out` gets a `StreamResult`.
    """
    return screened_stream(source, "model", None, policy, tool_name=tool_name, result_out=result_out, **options)


def screened_stream(
    source: Any,
    form: str,
    sieve: Callable[[Session, Any, bool], Awaitable[list[Any]]] | None,
    policy: PolicySource = None,
    *,
    tool_name: str,
    result_out: list[StreamResult] | None = None,
    **options: Any,
) -> Any:
    """For the adapters too. A `sieve` takes each item, and gives those that may now be shown."""
    if not (result_out is None or hasattr(result_out, "append")):
        raise SetupError("result_out= is a list, to which the stream's result is appended")
    tally = _Tally(tool_name, result_out)
    target = replace(_target(tool_name, form, policy, **options), sieve=sieve, on_end=tally.end)

    def tokens() -> Iterator[Any]:
        items = iter(source)
        try:
            yield from map(tally.count, items)
        finally:
            if hasattr(items, "close"):
                items.close()

    async def async_tokens() -> AsyncIterator[Any]:
        try:
            async for token in source:
                yield tally.count(token)
        finally:
            if hasattr(source, "aclose"):
                await source.aclose()

    if isinstance(source, AsyncIterable):
        later = guarded(async_tokens, target, True)()
        return AsyncScreenedStream(_each_later(later) if sieve else later, source, tally.end)
    now = guarded(tokens, target, True)()
    return ScreenedStream(_each_now(now) if sieve else now, source, tally.end)


def _each_now(batches: Any) -> Any:
    with contextlib.closing(batches):
        for batch in batches:
            yield from batch


async def _each_later(batches: Any) -> Any:
    async with contextlib.aclosing(batches):
        async for batch in batches:
            for item in batch:
                yield item


class _Tally:
    """Makes a stream's one result."""

    def __init__(self, tool_name: str, results: list[StreamResult] | None) -> None:
        self._tool_name, self._results, self._tokens = tool_name, results, 0

    def count(self, token: _Kept) -> _Kept:
        self._tokens += 1
        return token

    def end(self, session: Session | None = None) -> None:
        results, self._results = self._results, None
        if results is None:
            return
        said = session.answer[0].get("outcome", {}) if session else {}
        counts = said.get("counts", {})
        result = StreamResult(
            record_id=said.get("id") or (session and session.id) or None,
            tool_name=self._tool_name,
            policy_name=said.get("policy"),
            decision=said.get("decision"),
            violation=next(iter(session.violations), None) if session else None,
            tokens_total=self._tokens,
            total_redactions=said.get("redactions", 0),
            categories=sorted(counts),
            counts=counts,
        )
        results.append(result)


class _StandIn:
    """Is the object, but for the methods that are guarded."""

    def __init__(self, inner: Any, methods: Mapping[str, Any]) -> None:
        vars(self).update(methods, _inner=inner)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_inner"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._inner, name, value)

    def __enter__(self) -> _StandIn:
        self._inner.__enter__()
        return self

    def __exit__(self, *failure: Any) -> Any:
        return self._inner.__exit__(*failure)

    async def __aenter__(self) -> _StandIn:
        await self._inner.__aenter__()
        return self

    async def __aexit__(self, *failure: Any) -> Any:
        return await self._inner.__aexit__(*failure)


class _CallableStandIn(_StandIn):
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if "__call__" not in vars(self):
            raise TypeError(f"calling this {type(self._inner).__name__} is not guarded; add '__call__' to methods=")
        return vars(self)["__call__"](*args, **kwargs)


def _stand_in(inner: _Kept, target: Target, methods: Iterable[str], names: tuple[str, ...]) -> _Kept:
    methods = (methods,) if isinstance(methods, str) else tuple(methods)
    found = {name: getattr(inner, name) for name in methods if hasattr(inner, name)}
    if not found:
        raise SetupError(f"{type(inner).__name__} has none of {', '.join(methods)}; name its own with methods=")
    tokens = target.form == "local_turn"
    kind = _CallableStandIn if callable(inner) else _StandIn
    return cast(_Kept, kind(inner, {name: guarded(each, target, tokens, names) for name, each in found.items()}))


def guard_model(
    model: _Kept,
    policy: PolicySource = None,
    *,
    tool_name: str = "local_model",
    methods: Iterable[str] = _MODEL_METHODS,
    **options: Any,
) -> _Kept:
    """A local model whose prompts are redacted, and whose text is screened and judged as a turn before it is seen."""
    return _stand_in(model, _target(tool_name, "local_turn", policy, **options), methods, ("prompt",))


def guard_producer(
    producer: _Kept,
    policy: PolicySource = None,
    *,
    tool_name: str = "publish",
    methods: Iterable[str] = _PRODUCER_METHODS,
    **options: Any,
) -> _Kept:
    """A producer, such as Kafka's, that sends only what `rules.events` and the rest of the policy allow."""
    return _stand_in(producer, _target(tool_name, "producer", policy, **options), methods, ("topic", "value", "key"))
