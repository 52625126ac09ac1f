"""The tools and model clients of AutoGen's `autogen-core` and `autogen-agentchat`."""

from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import aclosing
from typing import Any

import exeat
from exeat.shim.adapters.guarding import MODEL_TOOL, ascreened, lasting, missing

try:
    from autogen_core.models import ChatCompletionClient, CreateResult
    from autogen_core.tools import BaseTool, FunctionTool, StreamTool
except ImportError as error:
    raise missing(error, "autogen-core") from error

__all__ = ["guard_model", "guard_tool", "guard_tools"]


def guard_tools(tools: Iterable[Any], policy: Any = None, **options: Any) -> list[BaseTool]:
    options = lasting(policy, options)
    return [guard_tool(tool, **options) for tool in tools]


def guard_tool(tool: Any, policy: Any = None, **options: Any) -> BaseTool:
    """A refusal is raised, which an agent or a workbench turns into a result with `is_error`."""
    inner = tool if isinstance(tool, BaseTool) else FunctionTool(tool, description=tool.__doc__ or "")
    enforcer = exeat.enforce(policy, **{"tool_name": inner.name, **options})
    return (_GuardedStreamTool if isinstance(inner, StreamTool) else _GuardedTool)(inner, enforcer)


class _GuardedTool(BaseTool):
    def __init__(self, inner: BaseTool, enforcer: exeat.Enforcer) -> None:
        super().__init__(inner.args_type(), inner.return_type(), inner.name, inner.description)
        self._inner, self._enforcer = inner, enforcer

    @property
    def schema(self) -> Any:
        return self._inner.schema

    def state_type(self) -> Any:
        return self._inner.state_type()

    def return_value_as_string(self, value: Any) -> Any:
        return self._inner.return_value_as_string(value)

    async def save_state_json(self) -> Any:
        return await self._inner.save_state_json()

    async def load_state_json(self, state: Mapping[str, Any]) -> None:
        await self._inner.load_state_json(state)

    async def run(self, args: Any, cancellation_token: Any) -> Any:
        return await self.run_json(args.model_dump(exclude_unset=True, by_alias=True), cancellation_token)

    async def run_json(self, args: Mapping[str, Any], cancellation_token: Any, call_id: str | None = None) -> Any:
        async def call(**shown: Any) -> Any:
            return await self._inner.run_json(shown, cancellation_token, call_id=call_id)

        return await self._enforcer(call)(**args)


class _GuardedStreamTool(_GuardedTool):
    def run_json_stream(self, args: Mapping[str, Any], cancellation_token: Any, call_id: str | None = None) -> Any:
        async def items(**shown: Any) -> AsyncIterator[Any]:
            async with aclosing(self._inner.run_json_stream(shown, cancellation_token, call_id=call_id)) as stream:
                async for item in stream:
                    yield item

        return self._enforcer(items)(**args)


def guard_model(client: ChatCompletionClient, policy: Any = None, **options: Any) -> ChatCompletionClient:
    """A client whose text is screened before it is delivered, streamed or whole."""
    return _GuardedClient(client, lasting(policy, {"tool_name": MODEL_TOOL, **options}))


class _GuardedClient(ChatCompletionClient):
    def __init__(self, inner: ChatCompletionClient, options: dict[str, Any]) -> None:
        self._inner, self._options = inner, options

    async def create(self, *args: Any, **kwargs: Any) -> CreateResult:
        async def as_stream() -> AsyncIterator[Any]:
            result = await self._inner.create(*args, **kwargs)
            yield result.content if isinstance(result.content, str) else result.thought or ""
            yield result

        return [item async for item in self._screened(as_stream)][-1]

    def create_stream(self, *args: Any, **kwargs: Any) -> AsyncIterator[Any]:
        return self._screened(lambda: self._inner.create_stream(*args, **kwargs))

    async def _screened(self, start: Callable[[], Any]) -> AsyncIterator[Any]:
        written: list[str] = []
        shown: list[str] = []

        def split(item: Any) -> tuple[str, Any]:
            if not isinstance(item, str):
                return "", item
            written.append(item)
            return item, None

        items: Any = ascreened(start, split, lambda _, text: text, self._options)
        async with aclosing(items):
            async for item in items:
                if isinstance(item, str):
                    shown.append(item)
                    yield item
                else:
                    yield await self._final(item, "".join(written), "".join(shown))

    async def _final(self, result: CreateResult, written: str, shown: str) -> CreateResult:
        """The result repeats the streamed text. Any other text in it is screened by a call of its own."""
        changed = {}
        for name in ("content", "thought"):
            if isinstance(text := getattr(result, name), str) and text:
                safe = shown if text == written else await self._screen(text)
                if safe != text:
                    # Log probabilities spell out the text too.
                    changed.update({name: safe, "logprobs": None})
        return result.model_copy(update=changed)

    async def _screen(self, text: str) -> str:
        async def once() -> AsyncIterator[str]:
            yield text

        return "".join([part async for part in exeat.stream_enforce(once(), **self._options)])

    async def close(self) -> None:
        await self._inner.close()

    def actual_usage(self) -> Any:
        return self._inner.actual_usage()

    def total_usage(self) -> Any:
        return self._inner.total_usage()

    def count_tokens(self, *args: Any, **kwargs: Any) -> Any:
        return self._inner.count_tokens(*args, **kwargs)

    def remaining_tokens(self, *args: Any, **kwargs: Any) -> Any:
        return self._inner.remaining_tokens(*args, **kwargs)

    @property
    def capabilities(self) -> Any:
        return self._inner.capabilities

    @property
    def model_info(self) -> Any:
        return self._inner.model_info
