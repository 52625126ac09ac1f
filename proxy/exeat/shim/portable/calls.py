"""Takes a function or a generator through its call: admitted before it runs, and screened before it is seen."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import AsyncGenerator, Callable, Generator, Sequence
from typing import Any

from exeat.errors import EnforcementViolation
from exeat.shim.portable.channel import run_now
from exeat.shim.portable.context import current_bill, holding
from exeat.shim.portable.parameters import Parameters
from exeat.shim.portable.running import LocalBody, Steppable
from exeat.shim.portable.sandbox import SandboxedBody
from exeat.shim.portable.session import Session, Target


class Run:
    def __init__(self, target: Target, blocking: bool, tokens: bool) -> None:
        """With `tokens`, what is yielded is one text in parts, so a value that is split between them is found."""
        self._session, self.tokens = Session(target, blocking), tokens
        self._body: Steppable | None = None
        self.replacement: list[Any] = []
        """Holds what stands for the result, if the call was refused and its target has that."""

    async def start(
        self, function: Callable[..., Any], parameters: Parameters, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[str, Any]:
        session = self._session
        try:
            named = await session.begin(parameters.named(args, kwargs))
        except EnforcementViolation as refusal:
            if session.target.instead is None:
                raise
            value = session.target.instead(refusal)
            self.replacement.append(await value if not session.blocking and inspect.iscoroutine(value) else value)
            return "return", self.replacement[0]
        args, kwargs = parameters.placed(named, args, kwargs)
        body = LocalBody(functools.partial(function, *args, **kwargs), self.tokens)
        self._body = SandboxedBody(body, session) if session.sandbox else body
        return await self.advance("call")

    async def advance(self, how: str, value: Any = None) -> tuple[str, Any]:
        """As `Body.step`, with the values screened. A token stream's `return` carries the text that was held back."""
        session, body = self._session, self._body
        assert body is not None
        try:
            if how == "send" and value is not None:
                value = await session.screen("input", value)
            with holding(current_bill, session.bill), contextlib.nullcontext() if how == "close" else session.timed():
                kind, value = await body.step(how, value)
            if how == "close":
                raise GeneratorExit
            if kind == "yield":
                return kind, await (self._sift(value, False) if self.tokens else session.screen("item", value))
            if kind != "return":
                return kind, None
            body.stop()
            return kind, await self._result(value, streamed=how in ("send", "throw"))
        except BaseException as error:
            try:
                # A coroutine that is being collected may not wait for anything.
                if session.blocking or how == "close" or not isinstance(error, GeneratorExit):
                    await self._wind_up(body, error)
            finally:
                session.drop()
                body.stop()
            raise

    async def _sift(self, value: Any, last: bool) -> Any:
        session = self._session
        sieve = session.target.sieve
        return await (sieve(session, value, last) if sieve else session.text(value, last=last))

    async def _wind_up(self, body: Steppable, error: BaseException) -> None:
        if isinstance(body, SandboxedBody):
            body.stop()
        await self._session.fail(error)
        if isinstance(body, LocalBody) and body.streaming:
            await body.step("close")

    async def _result(self, value: Any, streamed: bool) -> Any:
        session = self._session
        if streamed and self.tokens:
            return await self._sift("", True)
        # A producer returns its own receipt, which the caller needs as it is.
        if session.target.form == "producer" or (streamed and value is None):
            await session.finish()
            return value
        return await session.screen("end", value)

    def deliver(self, kind: str, value: Any) -> Any:
        """The result. Where that is itself a generator or a coroutine, the call goes on in it."""
        if kind == "return":
            return value
        self._session.blocking = kind == "iterator"
        return {"iterator": self.items, "aiterator": self.async_items, "coroutine": self.awaited}[kind]()

    async def awaited(self) -> Any:
        return self.replacement[0] if self.replacement else self.deliver(*await self.advance("await"))

    def items(self) -> Generator[Any, Any, Any]:
        how, sent = "send", None
        while (step := run_now(self.advance(how, sent)))[0] == "yield":
            how, sent = "send", None
            try:
                if step[1] or not self.tokens:
                    sent = yield step[1]
            except BaseException as error:
                how, sent = _resumption(error)
        if not self.tokens:
            return step[1]
        if step[1]:
            yield step[1]
        return None

    def async_items(self) -> AsyncGenerator[Any, Any]:
        async def started() -> Run:
            return self

        return _async_generator_function(started)()


def _resumption(error: BaseException) -> tuple[str, BaseException | None]:
    return ("close", None) if isinstance(error, GeneratorExit) else ("throw", error)


def _async_generator_function(start: Callable[..., Any]) -> Callable[..., AsyncGenerator[Any, Any]]:
    """There is no `yield from` for async generators, so this is both the wrapper and the loop."""

    async def items(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        run: Run = await start(*args, **kwargs)
        if run.replacement:
            yield run.replacement[0]
            return
        how, sent = "send", None
        while (step := await run.advance(how, sent))[0] == "yield":
            how, sent = "send", None
            try:
                if step[1] or not run.tokens:
                    sent = yield step[1]
            except BaseException as error:
                how, sent = _resumption(error)
        if run.tokens and step[1]:
            yield step[1]

    return items


def guarded(function: Callable[..., Any], target: Target, tokens: bool, names: Sequence[str] = ()) -> Any:
    """A function of the same kind and signature. A generator's call begins when it is first advanced."""
    parameters = Parameters(function, names)

    def plain(*args: Any, **kwargs: Any) -> Any:
        run = Run(target, True, tokens)
        return run.deliver(*run_now(run.start(function, parameters, args, kwargs)))

    def generator(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        run = Run(target, True, tokens)
        made = run.deliver(*run_now(run.start(function, parameters, args, kwargs)))
        return (yield from run.replacement or made)

    async def start(*args: Any, **kwargs: Any) -> Run:
        run = Run(target, False, tokens)
        await run.start(function, parameters, args, kwargs)
        return run

    async def coroutine(*args: Any, **kwargs: Any) -> Any:
        return await (await start(*args, **kwargs)).awaited()

    code = (
        function if inspect.isroutine(function) or isinstance(function, functools.partial) else type(function).__call__
    )
    wrapper: Callable[..., Any] = plain
    if inspect.isasyncgenfunction(code):
        wrapper = _async_generator_function(start)
    elif inspect.iscoroutinefunction(code):
        wrapper = coroutine
    elif inspect.isgeneratorfunction(code):
        wrapper = generator
    return functools.update_wrapper(wrapper, function, updated=("__dict__",) if inspect.isfunction(function) else ())
