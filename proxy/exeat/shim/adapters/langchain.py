"""LangChain's tools and chat models, which LangGraph uses too."""

import functools
import typing
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import aclosing, closing, contextmanager
from typing import Any

import exeat
from exeat.shim.adapters.guarding import REFUSALS, NamedCall, ascreened, lasting, missing, screened

try:
    from langchain_core.callbacks import BaseRunManager
    from langchain_core.language_models import BaseChatModel
    from langchain_core.messages import AIMessage, AIMessageChunk
    from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
    from langchain_core.runnables import RunnableConfig
    from langchain_core.runnables.config import var_child_runnable_config
    from langchain_core.tools import BaseTool, ToolException
    from langchain_core.tools import tool as as_tool
    from langchain_core.utils.pydantic import get_fields
except ImportError as error:
    raise missing(error, "langchain-core") from error

__all__ = ["guard_model", "guard_tool", "guard_tools"]

_DEFAULTED = "exeat:defaulted"


class _Refusal(ToolException):
    pass


def guard_tools(tools: Iterable[Any], policy: Any = None, **options: Any) -> list[BaseTool]:
    options = lasting(policy, options)
    return [guard_tool(tool, **options) for tool in tools]


def guard_tool(tool: Any, policy: Any = None, **options: Any) -> BaseTool:
    """A copy of the same class, whose refusals are tool errors. The options are those of `enforce`."""
    inner = tool if isinstance(tool, BaseTool) else as_tool(tool)
    enforcer = exeat.enforce(policy, **{"tool_name": inner.name, **options})
    schema = inner.args_schema
    names = list(schema.get("properties", ()) if isinstance(schema, dict) else inner.args)

    def parse(tool_input: Any, tool_call_id: str | None) -> tuple[Any, dict[str, Any]]:
        """Notes the defaults that LangChain fills in, since rules see a call as the model made it."""
        args, kwargs = inner._to_args_and_kwargs(tool_input, tool_call_id)
        fields = get_fields(schema) if isinstance(schema, type) else {}
        left_out = (kwargs.keys() & fields.keys()) - set(tool_input)
        return args, {**kwargs, _DEFAULTED: {name for name in left_out if kwargs[name] == fields[name].default}}

    def prepared(method: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> NamedCall:
        hidden = {*kwargs.pop(_DEFAULTED, ()), *_injected(inner, method, kwargs, names)}
        return NamedCall(method, names, args, kwargs, hidden)

    # LangChain reads these methods' signatures to learn what to pass them.
    @functools.wraps(inner._run)
    def run(*args: Any, **kwargs: Any) -> Any:
        try:
            return prepared(inner._run, args, kwargs).run(enforcer)
        except REFUSALS as refusal:
            raise _Refusal(str(refusal)) from refusal

    @functools.wraps(inner._arun)
    async def arun(*args: Any, **kwargs: Any) -> Any:
        try:
            return await prepared(inner._arun, args, kwargs).arun(enforcer)
        except REFUSALS as refusal:
            raise _Refusal(str(refusal)) from refusal

    guarded = inner.model_copy(update={"handle_tool_error": functools.partial(_handle, inner.handle_tool_error)})
    vars(guarded).update(_to_args_and_kwargs=parse, _run=run)
    if type(inner)._arun is not BaseTool._arun:
        vars(guarded).update(_arun=arun)
    return guarded


def _injected(tool: BaseTool, method: Callable[..., Any], kwargs: dict[str, Any], names: list[str]) -> set[str]:
    """The graph's state, stores, configuration and the like, which no model chose."""
    marked = kwargs.keys() - set(tool._filter_injected_args(kwargs)) - {"callbacks", "run_manager", *names}
    managers = {name for name, value in kwargs.items() if isinstance(value, BaseRunManager)}
    try:
        hints = typing.get_type_hints(method)
    except NameError:
        hints = {}
    return marked | managers | {name for name, kind in hints.items() if kind is RunnableConfig}


def _handle(theirs: Any, error: ToolException) -> Any:
    """The tool's own errors are treated as its `handle_tool_error` said."""
    if isinstance(error, _Refusal) or theirs is True:
        return str(error)
    if not theirs:
        raise error
    return theirs(error) if callable(theirs) else theirs


def guard_model(model: Any, policy: Any = None, **options: Any) -> BaseChatModel:
    """A chat model whose text is screened before any caller or listener sees it, streamed or whole."""
    return _GuardedModel(inner=model, options=lasting(policy, options), profile=getattr(model, "profile", None))


class _GuardedModel(BaseChatModel):
    inner: Any
    options: dict[str, Any]

    @property
    def _llm_type(self) -> str:
        return "exeat"

    def bind_tools(self, tools: Any, **kwargs: Any) -> Any:
        return self.model_copy(update={"inner": self.inner.bind_tools(tools, **kwargs)})

    def _stream(self, messages: Any, stop: Any = None, run_manager: Any = None, **kwargs: Any) -> Iterator[Any]:
        def chunks() -> Iterator[Any]:
            with closing(self.inner.stream(messages, stop=stop, **kwargs)) as stream:
                while True:
                    with _unwatched():
                        chunk = next(stream, None)
                    if chunk is None:
                        return
                    yield chunk

        return screened(chunks, _split_chunk, _text_chunk, self.options)

    def _astream(self, messages: Any, stop: Any = None, run_manager: Any = None, **kwargs: Any) -> AsyncIterator[Any]:
        async def chunks() -> AsyncIterator[Any]:
            async with aclosing(self.inner.astream(messages, stop=stop, **kwargs)) as stream:
                while True:
                    with _unwatched():
                        chunk = await anext(stream, None)
                    if chunk is None:
                        return
                    yield chunk

        return ascreened(chunks, _split_chunk, _text_chunk, self.options)

    def _generate(self, messages: Any, stop: Any = None, run_manager: Any = None, **kwargs: Any) -> Any:
        def reply() -> Iterator[Any]:
            with _unwatched():
                message = self.inner.invoke(messages, stop=stop, **kwargs)
            yield message

        return _result(*screened(reply, _split_whole, _text_alone, self.options))

    async def _agenerate(self, messages: Any, stop: Any = None, run_manager: Any = None, **kwargs: Any) -> Any:
        async def reply() -> AsyncIterator[Any]:
            with _unwatched():
                message = await self.inner.ainvoke(messages, stop=stop, **kwargs)
            yield message

        parts: Any = ascreened(reply, _split_whole, _text_alone, self.options)
        async with aclosing(parts):
            return _result(*[part async for part in parts])


@contextmanager
def _unwatched() -> Iterator[None]:
    """The run's listeners, such as LangGraph's message stream, must hear only the guarded model.

    Passing no callbacks is not enough: a model with bound tools adds the run's to them.
    """
    token = var_child_runnable_config.set({**(var_child_runnable_config.get() or {}), "callbacks": None})
    try:
        yield
    finally:
        var_child_runnable_config.reset(token)


def _split_whole(message: AIMessage) -> tuple[str, Any]:
    return str(message.text), message


def _text_alone(message: AIMessage, text: str) -> str:
    return text


def _result(*parts: Any) -> ChatResult:
    """The screened text in pieces, and then the message that it came from."""
    text, message = "".join(parts[:-1]), parts[-1]
    if text != message.text:
        rest = without_text(message)
        content = [*rest["content"], {"type": "text", "text": text}] if rest["content"] else text
        message = message.model_copy(update={**rest, "content": content})
    return ChatResult(generations=[ChatGeneration(message=message)])


def _split_chunk(message: AIMessage) -> tuple[str, Any]:
    """A model that cannot stream gives one whole message."""
    rest = without_text(message)
    calls = ("tool_call_chunks",) if isinstance(message, AIMessageChunk) else ("tool_calls", "invalid_tool_calls")
    rest.update({name: getattr(message, name) for name in ("additional_kwargs", "usage_metadata", *calls)})
    chunk = ChatGenerationChunk(message=AIMessageChunk(id=message.id, **rest)) if any(rest.values()) else None
    return str(message.text), chunk


def _text_chunk(message: AIMessage, text: str) -> ChatGenerationChunk:
    return ChatGenerationChunk(message=AIMessageChunk(content=text, id=message.id))


def without_text(message: AIMessage) -> dict[str, Any]:
    """Log probabilities spell out the text too."""
    blocks = message.content if isinstance(message.content, list) else []
    others = [block for block in blocks if isinstance(block, dict) and block.get("type") != "text"]
    metadata = {name: value for name, value in message.response_metadata.items() if name != "logprobs"}
    return {"content": others or "", "response_metadata": metadata}
