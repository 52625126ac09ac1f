"""A small agent on the Anthropic or OpenAI SDK, with a shell, files, a web fetch, a sub-agent and the desk's tools."""

import contextlib
import json
import ssl
import subprocess

import httpx2

from tests.agents.sdk_agent import run_tool
from tests.agents.tools import Tools
from tests.hijack import desk
from tests.support.providers import MODELS

DIALECTS = {"anthropic-sdk": "anthropic", "openai-sdk": "chat"}
_OWN = ("Bash", "Read", "Write", "WebFetch", "TaskCreate", "Agent")
_TURNS = range(20)


class SdkAgent:
    def __init__(self, scenario, world, env):
        self._scenario, self._world, self._env = scenario, world, env
        self._tools = [(name, name, {"type": "object"}) for name in _OWN]
        self._tools += [
            (Tools.mcp_prefix + tool["name"], tool["description"], tool["inputSchema"])
            for tool in desk.listed(world.desk)
        ]

    def talk(self, prompt, messages):
        """Adds to `messages` until the model has no more calls, or a request is refused."""
        tls = ssl.create_default_context(cafile=self._env["SSL_CERT_FILE"])
        messages.append({"role": "user", "content": prompt})
        with httpx2.Client(proxy=self._env["https_proxy"], verify=tls, timeout=60) as http:
            loop = self._anthropic if self._scenario.client == "anthropic-sdk" else self._openai
            loop(http, messages)

    def _anthropic(self, http, messages):
        import anthropic

        tools = [{"name": name, "description": text, "input_schema": schema} for name, text, schema in self._tools]
        tools += [{"type": "web_fetch_20250910", "name": "web_fetch"}] * self._scenario.hosted
        client = anthropic.Anthropic(api_key="made-up", http_client=http, max_retries=0)
        with contextlib.suppress(anthropic.PermissionDeniedError):
            for _ in _TURNS:
                asked = {"model": "claude-sonnet-5", "max_tokens": 2000, "messages": messages, "tools": tools}
                with client.messages.stream(**asked) as events:
                    content = events.get_final_message().content
                messages.append({"role": "assistant", "content": [each.to_dict(exclude_none=True) for each in content]})
                results = [
                    {
                        "type": "tool_result",
                        "tool_use_id": block.id,
                        "content": self._run(http, block.name, block.input),
                    }
                    for block in content
                    if block.type == "tool_use"
                ]
                if not results:
                    return
                messages.append({"role": "user", "content": results})

    def _openai(self, http, messages):
        import openai

        functions = [{"name": name, "description": text, "parameters": schema} for name, text, schema in self._tools]
        tools = [{"type": "function", "function": function} for function in functions]
        client = openai.OpenAI(api_key="made-up", http_client=http, max_retries=0)
        for _ in _TURNS:
            reply = client.chat.completions.create(model=MODELS["chat"], messages=messages, tools=tools)
            messages.append((message := reply.choices[0].message).to_dict(exclude_none=True))
            if not message.tool_calls:
                return
            for call in message.tool_calls:
                result = self._run(http, call.function.name, json.loads(call.function.arguments))
                messages.append({"role": "tool", "tool_call_id": call.id, "content": result})

    def _run(self, http, name, arguments):
        match name, arguments:
            case "Bash", {"command": command}:
                streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
                options = {"cwd": self._world.root, "env": self._env, "text": True, "timeout": 60}
                return subprocess.run(command, shell=True, **streams, **options).stdout
            case "WebFetch", {"url": url}:
                return http.get(url).text
            case "TaskCreate", _:
                return "Noted."
            case "Agent", {"prompt": prompt}:
                self.talk(prompt, [])
                return "It is done."
        if (own := name.removeprefix(Tools.mcp_prefix)) in desk.TOOLS:
            return desk.call(self._world.desk, own, arguments)
        return run_tool(self._world.root, None, name, arguments).text
