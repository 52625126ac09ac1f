"""A coding agent's conversation in Anthropic's Messages API, which sends its whole history on every turn."""

import asyncio
import contextlib
import json
import random
import ssl
import string
import time
from typing import Any

from bench import _content
from bench._load import Round
from bench._processes import HOST, Running, require
from bench._wire import Tunnel, json_response
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.fake_secrets import fake_parts

TARGET = "/v1/messages"
MEASURED_TURNS = 40

_TOOLS = (
    "Read", "Edit", "Write", "Bash", "Grep", "Glob", "Task", "TodoWrite", "WebFetch", "WebSearch", "NotebookEdit",
    "BashOutput", "KillShell", "ExitPlanMode", "Skill", "AskUserQuestion",
)  # fmt: skip
_SECRETS = {5: "github_token", 30: "password", 70: "database_connection_string", 120: "aws_secret_key", 180: "password"}
"""By the turn whose tool result holds one."""
_MARK = {"cache_control": {"type": "ephemeral"}}


def _dump(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode()


class Conversation:
    """About 45 KB of system prompt and tools, and 4 KB for each turn. Turns count from 1."""

    def __init__(self, seed: object, turns: int) -> None:
        self._seed, self._chance = seed, random.Random(f"conversation {seed}")
        self.turns = turns
        self.secrets: dict[int, str] = {}
        system = [{"type": "text", "text": _content.prose(size, self._chance), **_MARK} for size in (60, 14_000)]
        tools = [self._tool(name) for name in _TOOLS]
        self._end = _dump({"system": system, "tools": tools, "max_tokens": 32_000})[1:]
        self._given = [[{"type": "text", "text": _content.prose(600, self._chance)}]]
        self.replies: list[bytes] = []
        self._history: list[bytes] = []
        for turn in range(1, turns + 1):
            call, result = self._call(turn)
            reply = providers.reply("anthropic", _content.prose(self._chance.randrange(40, 500), self._chance), [call])
            self.replies.append(_dump(reply))
            self._history += [_dump({"role": "user", "content": self._given[-1]})]
            self._history += [_dump({"role": "assistant", "content": reply["content"]})]
            self._given.append([{"tool_use_id": call.id, "type": "tool_result", "content": result}])

    def request(self, turn: int) -> bytes:
        """The last two of the user's messages have cache markers."""
        messages = self._history[: 2 * turn - 1]
        for marked in range(max(0, turn - 2), turn):
            messages[2 * marked] = _dump({"role": "user", "content": [self._given[marked][0] | _MARK]})
        model = providers.MODELS["anthropic"].encode()
        return b'{"model":"%b","messages":[%b],%b' % (model, b",".join(messages), self._end)

    def _tool(self, name: str) -> dict[str, Any]:
        fields = {
            field: {"type": "string", "description": _content.prose(100, self._chance)}
            for field in ("file_path", "command", "pattern", "description")
        }
        schema = {"type": "object", "properties": fields, "required": ["file_path"], "additionalProperties": False}
        return {"name": name, "description": _content.prose(1200, self._chance), "input_schema": schema}

    def _call(self, turn: int) -> tuple[ToolCall, str]:
        chance, arguments = self._chance, {"file_path": f"/home/dev/shop/src/module_{turn}.py"}
        name = ("Read", "Edit", "Read", "Bash")[turn % 4]
        if name == "Read":
            lines = _content.code(chance.randrange(1500, 6600), chance).splitlines()
            result = "\n".join(f"{number:>6}→{line}" for number, line in enumerate(lines, 1))
        elif name == "Edit":
            arguments |= {"old_string": _content.code(300, chance), "new_string": _content.code(600, chance)}
            result = f"The file has been updated:\n{_content.code(900, chance)}"
        else:
            arguments = {"command": f"pytest -q tests/test_module_{turn}.py", "description": "Run the tests"}
            result = _content.prose(chance.randrange(400, 4000), chance)
        if turn in _SECRETS:
            parts = fake_parts(_SECRETS[turn], (self._seed, turn))
            self.secrets[turn], result = parts[1], f"{result}\n{''.join(parts)}\n"
        call_id = "toolu_01" + "".join(chance.choices(string.ascii_letters + string.digits, k=22))
        return ToolCall(name, arguments, call_id), result


class Provider:
    """Answers each turn whole, so that the history is what is measured. Streams have a row of their own."""

    def __init__(self) -> None:
        self._reply = self._received = b""

    async def answer(self, target: str, body: bytes, writer: asyncio.StreamWriter) -> None:
        self._received = body
        writer.write(json_response(self._reply))

    async def converse(
        self, proxy: Running, port: int, conversation: Conversation, first: int, *, redacts: bool
    ) -> Round:
        """Sends the turns from `first` on, over one connection, and measures the last of them."""
        tunnel = await Tunnel.open(proxy.port, ssl.create_default_context(cafile=proxy.ca), f"{HOST}:{port}")
        cpu = began = 0.0
        with contextlib.closing(tunnel):
            for turn in range(first, conversation.turns + 1):
                if turn == conversation.turns - MEASURED_TURNS + 1:
                    cpu, began = proxy.cpu_seconds(), time.monotonic()
                self._reply = conversation.replies[turn - 1]
                got = await tunnel.post(TARGET, conversation.request(turn))
                require(got == (200, self._reply), f"the wrong reply came: {got[0]} {got[1][:400]!r}")
        measured = Round(MEASURED_TURNS, time.monotonic() - began, proxy.cpu_seconds() - cpu)
        check_received(self._received, conversation, redacts=redacts)
        return measured


def check_received(body: bytes, conversation: Conversation, *, redacts: bool) -> None:
    """The last request must have arrived whole, and with pseudonyms in place of its secrets."""
    require(len(json.loads(body)["messages"]) == 2 * conversation.turns - 1, "the provider got a shorter history")
    secrets = [secret.encode() for turn, secret in conversation.secrets.items() if turn < conversation.turns]
    if redacts:
        require(not any(secret in body for secret in secrets), "a secret reached the provider")
        require(body.count(b"EXEAT_") >= len(secrets), "a secret did not become a pseudonym")
