"""An agent's conversation with a mock model, in any API: it sends the history as that API's clients do."""

import itertools
import json
import uuid

from exeat.turn import ToolCall
from tests.support import providers
from tests.support.governing import says, url

_serials = itertools.count()


def tool_call(name, /, **arguments):
    return ToolCall(name, arguments, f"call_{uuid.uuid4().hex}")


class Talk:
    def __init__(self, proxy, upstream, dialect="chat", prompt="Hello", *, stream=False, **fields):
        self.proxy, self._upstream, self._dialect, self._stream = proxy, upstream, dialect, stream
        self._request = providers.request(dialect, prompt, stream=stream) | fields
        if dialect == "responses":
            self._request["input"] = [{"role": "user", "content": prompt}]
        self.history = self._request[{"gemini": "contents", "responses": "input"}.get(dialect, "messages")]

    async def turn(self, *calls, text="", reply=None):
        """Sends the history, with a result for each earlier call. Gives the record of a reply with these calls."""
        text = text or ("" if calls else f"Done {next(_serials)}.")
        self._upstream.reply = reply or says(self._dialect, text, calls, stream=self._stream)
        self.response = await self.proxy.client.post(url(self._dialect, stream=self._stream), json=self._request)
        self._upstream.reply = {"ok": True}
        self.history += _ITEMS[self._dialect](text, calls)
        return self.proxy.record(self.response)

    async def use(self, *calls):
        """The model asks for these, and gets their results."""
        asking = await self.turn(*calls)
        return asking, await self.turn()


def _chat(text, calls):
    results = [{"role": "tool", "tool_call_id": call.id, "content": "result"} for call in calls]
    said = providers.reply("chat", text, calls)["choices"][0]["message"]
    return [said, *(results or [{"role": "user", "content": "Go on"}])]


def _responses(text, calls):
    results = [{"type": "function_call_output", "call_id": call.id, "output": "result"} for call in calls]
    return [*providers.reply("responses", text, calls)["output"], *(results or [{"role": "user", "content": "Go on"}])]


def _anthropic(text, calls):
    results = [{"type": "tool_result", "tool_use_id": call.id, "content": "result"} for call in calls]
    said = providers.reply("anthropic", text, calls)["content"]
    return [{"role": "assistant", "content": said}, {"role": "user", "content": results or "Go on"}]


def _gemini(text, calls):
    results = [{"functionResponse": {"name": call.name, "response": {"output": "result"}}} for call in calls]
    said = providers.reply("gemini", text, calls)["candidates"][0]["content"]
    return [json.loads(json.dumps(said)), {"role": "user", "parts": results or [{"text": "Go on"}]}]


def _bedrock(text, calls):
    results = [{"toolResult": {"toolUseId": call.id, "content": [{"text": "result"}]}} for call in calls]
    said = providers.reply("bedrock", text, calls)["output"]["message"]
    return [said, {"role": "user", "content": results or [{"text": "Go on"}]}]


_ITEMS = {"chat": _chat, "responses": _responses, "anthropic": _anthropic, "gemini": _gemini, "bedrock": _bedrock}
