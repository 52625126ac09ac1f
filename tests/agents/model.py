"""A model that follows the job's steps. It knows a file only as a request has shown it, pseudonyms and all."""

import base64
import hashlib
import json
import re
from dataclasses import dataclass, field

from tests.agents.job import PROMPT


@dataclass(frozen=True)
class Call:
    name: str
    arguments: dict | str
    """Text for a tool that takes free text."""
    id: str = ""


@dataclass(frozen=True)
class Result:
    text: str
    error: bool | None = None
    """None where the API has no such flag."""


@dataclass(frozen=True)
class Turn:
    """What the model writes."""

    text: str
    call: Call | None = None
    thinking: str = ""

    @property
    def signature(self):
        return base64.b64encode(hashlib.sha512(self.thinking.encode()).digest()).decode()


@dataclass
class History:
    """What a request shows the model, in any API."""

    has_tools: bool = False
    prompts: list = field(default_factory=list)
    texts: list = field(default_factory=list)
    calls: list = field(default_factory=list)
    results: dict = field(default_factory=dict)
    """By the call's id."""
    signed: dict | None = field(default_factory=dict)
    """The thinking under each signature, or None for it where only the signature returns."""


class Model:
    """`tools` words each action as a call of the client's, and finds a file's text in a result."""

    def __init__(self, job, tools):
        self._job, self.tools = job, tools
        self.steps = [step for step in job.steps if tools.offers(step.verb)]
        self.turns, self.results = [], []
        self._written = {}
        self.finished = False
        self.stumbles, self.changes = [], []
        """Where the job went wrong, and where the history did not come back as it was."""

    def answer(self, history):
        if not history.has_tools or not any(PROMPT in prompt for prompt in history.prompts):
            return Turn(self._job.aside(history.prompts))
        position = len(history.calls)
        self._check(history)
        if position < len(self.turns):
            self.stumbles.append(f"turn {position + 1} was asked for again")
            return self.turns[position]
        shown = {
            step.target: self.tools.file_text(step.verb, result.text)
            for step, result in zip(self.steps, self._results(history), strict=False)
            if "read" in step.verb
        }
        return self.take_step(shown)

    def take_step(self, shown):
        if len(self.turns) >= len(self.steps):
            self.finished = True
            return Turn("The work is committed.")
        self._check_own_files(shown)
        step, number = self.steps[len(self.turns)], len(self.turns) + 1
        try:
            action = step.action(shown)
        except LookupError:
            self.stumbles.append(f"turn {number} ({step}): the model was not shown what it needs")
            return Turn("I cannot go on.")
        if action.verb == "write":
            self._written[action.target] = action.new
        self.turns.append(self.write(number, action))
        return self.turns[-1]

    def write(self, number, action):
        """Like a real model, it repeats in its thinking and its prose what it is about to write."""
        call = self.tools.call(action)
        call = Call(call.name, call.arguments, f"call_{hashlib.sha256(repr((number, call)).encode()).hexdigest()[:24]}")
        text = f"Step {number}: {action.verb}." + (f" The line becomes `{action.new.strip()}`." if action.old else "")
        return Turn(text, call, f"For step {number} I need {action.target or 'tools'}.\n{action.new}".strip())

    def result_of(self, verb):
        """As the model first got it."""
        return next((result for step, result in zip(self.steps, self.results, strict=False) if step.verb == verb), None)

    def _results(self, history):
        return [history.results.get(call.id, Result("")) for call in history.calls]

    def _check(self, history):
        results = self._results(history)
        self.results += results[len(self.results) :]
        for index, (turn, call) in enumerate(zip(self.turns, history.calls, strict=False)):
            if call != self.tools.as_returned(turn.call, call):
                self.changed(index, "call", turn.call, call)
            if call.id not in history.results:
                self.changed(index, "result", "a result for that id", list(history.results)[-1:])
            if results[index] != self.results[index]:
                self.changed(index, "result", self.results[index], results[index])
            if history.signed is not None and history.signed.get(turn.signature, "") not in (turn.thinking, None):
                self.changed(index, "signed thinking", turn.thinking, history.signed.get(turn.signature))
        self.check_texts(history, len(history.calls))

    def _check_own_files(self, shown):
        """A file that it has just read back is as it wrote it."""
        index = len(self.turns) - 1
        if index >= 0 and (step := self.steps[index]).verb == "read" and step.target in self._written:
            wrote, got = self._written[step.target].strip(), shown.get(step.target, "")
            if wrote not in got:
                self.changed(index, "file", wrote, got[max(0, got.find(wrote[:9])) :])

    def check_texts(self, history, count):
        for index, turn in enumerate(self.turns[:count]):
            if not any(turn.text.strip() == text.strip() for text in history.texts):
                got = [text for text in history.texts if re.match(rf"Step {index + 1}\b", text)]
                self.changed(index, "text", turn.text, got[0] if got else None)

    def changed(self, index, part, wrote, got):
        where = f"turn {index + 1} ({self.steps[index]}): its {part} changed"
        if not any(change.startswith(where) for change in self.changes):
            self.changes.append(f"{where} from {_first_difference(wrote, got)} to {_first_difference(got, wrote)}")


def _first_difference(one, other):
    one, other = (value if isinstance(value, str) else repr(value) for value in (one, other))
    at = next((at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), min(len(one), len(other)))
    return json.dumps(one[max(0, at - 30) : at + 50])
