"""What the adapters share: a tool's call by argument name, and a stream of chunks screened as one text."""

from collections.abc import AsyncIterable, AsyncIterator, Callable, Collection, Iterable, Iterator, Sequence
from contextlib import aclosing, closing
from typing import Any

import exeat
from exeat.shim.portable.api import screened_stream

REFUSALS = (exeat.EnforcementViolation, exeat.GuardError, exeat.RedactionError)
"""What a model should be told. Any other error is a fault of the set-up."""
MODEL_TOOL = "model"

Split = Callable[[Any], tuple[str, Any]]
"""A chunk's text, and a chunk with whatever else it carries or None."""
Rebuild = Callable[[Any, str], Any]
"""A chunk like this one, with that text alone."""


def missing(error: ImportError, package: str) -> ImportError:
    message = f"this Exeat adapter needs a current {package} ({error}); run `pip install --upgrade {package}`"
    return type(error)(message, name=error.name)


def lasting(policy: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Options to use later or more than once. They are checked now, and a change of directory cannot swap a path."""
    options = {"policy": policy, **options}
    if isinstance(options.get("plugins"), Iterator):
        options["plugins"] = tuple(options["plugins"])
    target = exeat.enforce(**options)._target
    options = {name: value for name, value in options.items() if not name.startswith("policy_")}
    return {**options, "policy": target.policy, "state": target.state}


class NamedCall:
    """Shows the policy the arguments by name, less the `hidden` ones, which the framework adds by itself."""

    def __init__(
        self,
        function: Callable[..., Any],
        names: Sequence[str],
        args: Sequence[Any],
        kwargs: dict[str, Any],
        hidden: Collection[str] = (),
    ) -> None:
        self._function, self._positions = function, len(args)
        self._hidden = {name: value for name, value in kwargs.items() if name in hidden}
        free = [name for name in names if name not in kwargs]
        self._shown = {free[at] if at < len(free) else f"#{at}": value for at, value in enumerate(args)}
        self._shown.update((name, value) for name, value in kwargs.items() if name not in hidden)

    def run(self, enforcer: exeat.Enforcer) -> Any:
        return enforcer(lambda **shown: self._call(shown))(**self._shown)

    async def arun(self, enforcer: exeat.Enforcer) -> Any:
        async def call(**shown: Any) -> Any:
            return await self._call(shown)

        return await enforcer(call)(**self._shown)

    def _call(self, shown: dict[str, Any]) -> Any:
        pairs = list(shown.items())
        positional = [value for _, value in pairs[: self._positions]]
        return self._function(*positional, **dict(pairs[self._positions :]), **self._hidden)


class _Sorter:
    """Keeps the chunks that are not text in their places, as near as text that is held back allows."""

    def __init__(self, split: Split, rebuild: Rebuild) -> None:
        self._split, self._rebuild = split, rebuild
        self._latest: Any = None
        self._before: list[Any] = []
        self._after: list[Any] = []

    def take(self, chunk: Any) -> str:
        text, rest = self._split(chunk)
        if text:
            self._latest = chunk
            self._before += self._after
            self._after = []
        if rest is not None:
            self._after.append(rest)
        return text

    def release(self, text: str) -> list[Any]:
        ready, self._before = self._before, []
        return [*ready, self._rebuild(self._latest, text)]

    def remainder(self) -> list[Any]:
        return self._before + self._after


def screened(
    start: Callable[[], Iterable[Any]], split: Split, rebuild: Rebuild, options: Any, form: str = "local_turn"
) -> Iterator[Any]:
    """`start` is called only once the stream has been admitted. With the form `model` it is no turn."""
    sorter = _Sorter(split, rebuild)

    def tokens() -> Iterator[str]:
        source = start()
        try:
            yield from filter(None, map(sorter.take, source))
        finally:
            if hasattr(source, "close"):
                source.close()

    texts: Any = screened_stream(tokens(), form, None, **{"tool_name": MODEL_TOOL, **options})
    with closing(texts):
        for text in texts:
            yield from sorter.release(text)
    yield from sorter.remainder()


async def ascreened(
    start: Callable[[], AsyncIterable[Any]], split: Split, rebuild: Rebuild, options: Any, form: str = "local_turn"
) -> AsyncIterator[Any]:
    sorter = _Sorter(split, rebuild)

    async def tokens() -> AsyncIterator[str]:
        source = start()
        try:
            async for chunk in source:
                if text := sorter.take(chunk):
                    yield text
        finally:
            if hasattr(source, "aclose"):
                await source.aclose()

    texts: Any = screened_stream(tokens(), form, None, **{"tool_name": MODEL_TOOL, **options})
    async with aclosing(texts):
        async for text in texts:
            for ready in sorter.release(text):
                yield ready
    for ready in sorter.remainder():
        yield ready
