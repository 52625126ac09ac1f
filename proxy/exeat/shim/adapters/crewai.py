"""CrewAI's tools, and the chunks of a crew that streams."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Iterable, Iterator
from typing import Any

import exeat
from exeat.shim.adapters.guarding import REFUSALS, NamedCall, ascreened, lasting, missing, screened

try:
    from crewai.tools import BaseTool
    from crewai.tools import tool as as_tool
    from crewai.tools.tool_failure import ToolFailure
    from crewai.types.streaming import StreamChunk, StreamChunkType
    from crewai.utilities.string_utils import sanitize_tool_name
    from pydantic import PrivateAttr
except ImportError as error:
    raise missing(error, "crewai") from error

__all__ = ["aguard_stream", "guard_stream", "guard_tool", "guard_tools"]


def guard_tools(tools: Iterable[Any], policy: Any = None, **options: Any) -> list[BaseTool]:
    options = lasting(policy, options)
    return [guard_tool(tool, **options) for tool in tools]


def guard_tool(tool: Any, policy: Any = None, **options: Any) -> BaseTool:
    """Policies know it by the name that CrewAI shows the model. A refusal is a `ToolFailure`."""
    inner = tool if isinstance(tool, BaseTool) else as_tool(tool)
    fields = {name: getattr(inner, name) for name in BaseTool.model_fields}
    guarded = _GuardedTool(**{**fields, "cache_function": _never_cache})
    guarded._inner = inner
    guarded._enforcer = exeat.enforce(policy, **{"tool_name": sanitize_tool_name(inner.name), **options})
    return guarded


def _never_cache(arguments: Any = None, result: Any = None) -> bool:
    """An answer from CrewAI's cache would pass no rule and leave no record."""
    return False


class _GuardedTool(BaseTool):
    _inner: Any = PrivateAttr()
    _enforcer: exeat.Enforcer = PrivateAttr()

    def _run(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            result = NamedCall(self._inner._run, list(self.args_schema.model_fields), args, kwargs).run(self._enforcer)
        except REFUSALS as refusal:
            return _failure(refusal)
        return _awaited(result) if inspect.iscoroutine(result) else result

    async def _arun(self, /, *args: Any, **kwargs: Any) -> Any:
        call = NamedCall(self._inner._arun, list(self.args_schema.model_fields), args, kwargs)
        return await _awaited(call.arun(self._enforcer))

    def format_output_for_agent(self, raw_result: Any) -> Any:
        if isinstance(raw_result, ToolFailure):
            return raw_result.as_agent_message()
        return self._inner.format_output_for_agent(raw_result)


async def _awaited(result: Awaitable[Any]) -> Any:
    try:
        return await result
    except REFUSALS as refusal:
        return _failure(refusal)


def _failure(refusal: exeat.ExeatError) -> ToolFailure:
    """CrewAI calls a tool again when it raises, which would spend rate slots and ask for approval anew."""
    if not isinstance(refusal, exeat.EnforcementViolation):
        return ToolFailure(message=str(refusal))
    violation = refusal.violation
    details = {"rule": violation.rule, "record_id": refusal.record_id}
    retryable = violation.retry_after is not None
    return ToolFailure(message=str(refusal), code=violation.reason.value, retryable=retryable, details=details)


def guard_stream(stream: Any, policy: Any = None, **options: Any) -> Iterator[StreamChunk]:
    """The chunks that `kickoff` gives for `Crew(stream=True)`, with their text screened."""
    return screened(lambda: stream, _split, _with_text, lasting(policy, options), "model")


def aguard_stream(stream: Any, policy: Any = None, **options: Any) -> AsyncIterator[StreamChunk]:
    """The same for `akickoff` and `kickoff_async`."""
    return ascreened(lambda: stream, _split, _with_text, lasting(policy, options), "model")


def _split(chunk: StreamChunk) -> tuple[str, Any]:
    return (chunk.content, None) if chunk.chunk_type is StreamChunkType.TEXT else ("", chunk)


def _with_text(chunk: StreamChunk, text: str) -> StreamChunk:
    return chunk.model_copy(update={"content": text})
