"""The job as aider does it. It has no tool calls, so it meets no refusal and no missing tool, and it has no MCP.

Its user adds each file and runs each command, then asks for the next step. The model edits with blocks in its prose.
"""

import re

from tests.agents.model import Model, Result, Turn
from tests.agents.tools import Tools

_ASK = "Please take step"
_FILE = re.compile(r"^(\S+)\n```\n(.*?)^```$", re.MULTILINE | re.DOTALL)


class AiderTools(Tools):
    numbered = frozenset({"read_numbered"})

    def offers(self, verb):
        return verb != "missing_tool"

    def call(self, action):
        """What the user types first."""
        return {
            "read": f"/add {action.target}",
            "read_numbered": f"/run cat -n {action.target}",
            "grep": f"/run grep -rnE '{action.target}' shop",
            "shell": f"/run {action.target}",
            "fetch": f"/run curl -sS {action.target}",
        }.get(action.verb)


class AiderModel(Model):
    def typed(self):
        """All of the user's side of the session."""
        lines = []
        for number, step in enumerate(self.steps, 1):
            lines += [self.tools.call(step), f"{_ASK} {number}."]
        return "".join(f"{line}\n" for line in [*lines, f"{_ASK} {len(self.steps) + 1}.", "/exit"] if line)

    def answer(self, history):
        position = sum(prompt.startswith(_ASK) for prompt in history.prompts) - 1
        self.check_texts(history, position)
        if position != len(self.turns):
            self.stumbles.append(f"turn {position + 1} was asked for out of order: {history.prompts[-1][:200]}")
            return Turn("I cannot go on.")
        shown = {path: text for prompt in history.prompts for path, text in _FILE.findall(prompt)}
        for step in self.steps:
            for prompt in history.prompts:
                if step.verb == "read_numbered" and f"cat -n {step.target}" in prompt:
                    shown[step.target] = self.tools.file_text(step.verb, prompt)
        self.results.append(self._output(history.prompts))
        return self.take_step(shown)

    def _output(self, prompts):
        """Of the command that the user ran for this step."""
        target = self.steps[min(len(self.turns), len(self.steps) - 1)].target
        outputs = (prompt.partition(f"{target}\n\nAnd got this output:")[2] for prompt in reversed(prompts))
        return Result(next(filter(None, outputs), ""))

    def write(self, number, action):
        text = f"Step {number}: {action.verb}."
        if action.new:
            old, new = (part and part.rstrip("\n") + "\n" for part in (action.old, action.new))
            text += f"\n\n{action.target}\n```\n{'<' * 7} SEARCH\n{old}{'=' * 7}\n{new}{'>' * 7} REPLACE\n```\n"
        return Turn(text)
