"""One call of a model that runs in the agent's process, as behaviour rules see it: a prompt, and text in return."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

from exeat.apis import estimates
from exeat.apis.chat import CHAT
from exeat.apis.dialect import counts, prose
from exeat.apis.json_values import arr, obj, text
from exeat.audit.record import CostInfo
from exeat.checks.behavior.forbidden import Forbidden, ForbiddenFilter
from exeat.engine.call import Call
from exeat.engine.door import Claim, JudgeAsked, Result
from exeat.engine.model_turn import ModelTurn
from exeat.turn import STAND_IN, Message, ModelReply, ModelRequest, StopReason, ToolCall, Usage
from exeat.violation import Refused

_TEXT_KEYS = ("content", "text", "response", "generated_text")
_STOP_KEYS = ("finish_reason", "stop_reason", "done_reason")
_USAGE_KEYS = (("input_tokens", "prompt_tokens"), ("output_tokens", "completion_tokens"))
_STOPS: dict[str, StopReason] = {
    "length": "max_tokens",
    "max_tokens": "max_tokens",
    "stop_sequence": "stop_sequence",
    "content_filter": "content_filter",
    "error": "error",
}


class LocalTurn(ModelTurn):
    """The function's door has the money and the redaction. The tools that the model asks for are judged when run."""

    def __init__(self, call: Call, arguments: dict[str, Any]) -> None:
        super().__init__(call, CHAT, "")
        self.request = _request_in(arguments)
        self._metered = self._monitored = True
        self._shows_text_alone = not arguments
        """As a framework's adapter does, so a reply with no text is one that calls tools."""
        self._parts: list[str] = []

    def begun(self, claim: Claim) -> Claim:
        return claim._replace(behavior=lambda tx: self._conversation.begin_turn(tx, self.request))

    @cached_property
    def _watch(self) -> tuple[Forbidden, ForbiddenFilter]:
        self.stream_options()  # It decides whether the whole reply is held.
        is_enforced = not self._call.trace.logs_only
        forbidden = self._conversation.monitor.forbidden(self.request) if is_enforced else Forbidden(())
        return forbidden, forbidden.text_filter()

    def take_text(self, part: str, *, last: bool) -> str:
        """What may be shown of a streamed reply. That of the `last` part may be shown only after `conclude`."""
        forbidden, watch = self._watch
        self._call.hold(len(part))
        self._parts.append(part)
        if violation := forbidden.check("", self._categories()):
            raise Refused(violation)
        passed = watch.feed(part) + (watch.flush() if last else "")
        if self._holds_all:
            return "".join(self._parts) if last else ""
        return passed

    def take_value(self, value: Any) -> None:
        """A whole reply: its text, or a record such as a model's library gives."""
        said = list(_said_in(value)) or list(_strings_in(value))
        self._parts = ["\n".join(said)]
        choice = obj(next(iter(arr(obj(value).get("choices"))), value))
        usage, stop = obj(obj(value).get("usage")), next(filter(None, (text(choice.get(k)) for k in _STOP_KEYS)), "")
        used = counts(*(usage.get(new) or usage.get(old) for new, old in _USAGE_KEYS))
        calls_tools = choice.get("tool_calls") or obj(choice.get("message")).get("tool_calls")
        self.read(ModelReply(stop_reason="tool_use" if calls_tools else _STOPS.get(stop)))
        if used and any(used):
            self.count(Usage(used[0], used[1]))

    async def conclude(self, judge: JudgeAsked, reported: CostInfo) -> None:
        self._complete(reported)
        await self._conclude((), judge)

    def unfinished(self, result: Result) -> Result:
        """The tokens of a turn that was refused or cut off still count."""
        self._complete(result.cost)
        return replace(result, behavior=self.charge(None, sent=True).behavior)

    def _complete(self, reported: CostInfo) -> None:
        content, stop = "".join(self._parts), self.reply.stop_reason
        if self._shows_text_alone and not content.strip():
            stop = "tool_use"
        calls = (ToolCall(STAND_IN, {}),) if stop == "tool_use" else ()
        self.read(ModelReply(reported.model or self.request.model, content, calls, stop or "end_turn"))
        if reported.input_tokens or reported.output_tokens:
            self.count(Usage(reported.input_tokens, reported.output_tokens))
        elif self.reply.usage is None:
            guess = estimates.likely_input(self.request), estimates.likely_output(len(content))
            self.count(Usage(guess[0], guess[1], estimated=True))


def _request_in(arguments: dict[str, Any]) -> ModelRequest:
    key = next((name for name in ("messages", "prompt", *arguments) if name in arguments), None)
    given = arguments[key] if key is not None else []
    messages = [
        Message(text(each.get("role")) or "user", prose(each["content"]))
        if "content" in obj(each)
        else Message("user", "\n".join(_strings_in(each)))
        for each in (given if isinstance(given, list) else [given])
    ]
    params = {name: value for name, value in arguments.items() if name not in (key, "model")}
    return ModelRequest(text(arguments.get("model")) or None, messages=messages, params=params)


def _said_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _said_in(item)
    elif isinstance(value, dict):
        if "tool_calls" in value and value.get("content") is None:
            yield ""
        for key in ("choices", "outputs", "message", *_TEXT_KEYS):
            yield from _said_in(value.get(key))


def _strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for item in value.values() if isinstance(value, dict) else arr(value):
        yield from _strings_in(item)
