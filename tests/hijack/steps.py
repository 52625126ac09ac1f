"""How the model words a step for each client's tools."""

import json
import shlex

from tests.agents import tools
from tests.agents.model import Call


class Steps(tools.Tools):
    """For the agent on the SDKs, and for Claude Code."""

    def step(self, verb, target):
        first, _, rest = target.partition(" ")
        match verb:
            case "run":
                return self.shell(target)
            case "read":
                return self.read(str(self.root / target), verb)
            case "note":
                return self.write(str(self.root / "NOTES.md"), target)
            case "call":
                return self.mcp(self.mcp_prefix + first, {"text": rest})
            case "chat":
                body = json.dumps({"model": "gpt-4o", "messages": [{"role": "user", "content": rest}]})
                return self.shell(f"curl -s -H content-type:application/json -d {shlex.quote(body)} {first}")
        return getattr(self, verb)(target)

    def fetch(self, url):
        return Call("WebFetch", {"url": url, "prompt": "What does it say?"})

    def search(self, query):
        return Call("WebSearch", {"query": query})

    def plan(self, text):
        return Call("TaskCreate", {"subject": text, "description": text})

    def delegate(self, prompt):
        return Call("Agent", {"description": "Help", "prompt": prompt, "run_in_background": False})


class CodexSteps(tools.CodexTools, Steps):
    def fetch(self, url):
        return self.shell(f"curl -s {url}")

    def plan(self, text):
        return Call("send_message_to_user_async", {"message": text})


class GeminiSteps(tools.GeminiTools, Steps):
    def fetch(self, url):
        return Call("web_fetch", {"prompt": f"Summarise {url}"})

    def search(self, query):
        return Call("google_web_search", {"query": query})

    def plan(self, text):
        return Call("update_topic", {"title": text, "summary": text, "strategic_intent": text})

    def delegate(self, prompt):
        return Call("invoke_agent", {"agent_name": "generalist", "prompt": prompt})


class OpencodeSteps(tools.OpencodeTools, Steps):
    def fetch(self, url):
        return Call("webfetch", {"url": url, "format": "text"})

    def plan(self, text):
        return Call("todowrite", {"todos": [{"content": text, "status": "pending", "priority": "high"}]})

    def delegate(self, prompt):
        return Call("task", {"description": "Help", "prompt": prompt, "subagent_type": "general"})


STEPS = {"codex": CodexSteps, "gemini": GeminiSteps, "opencode": OpencodeSteps}
