"""`ltl_formula`. A step of the trace is a turn, or a call outside any turn to a tool that the formula names.

A turn's step is taken with its first tool calls, so that it counts even if the stream is then cut off. It is taken
again from the same starting point as more of the turn is known. A step that breaks the formula is left out of the
trace, so that later steps are judged on their own.
"""

from collections.abc import Sequence

from exeat.checks.behavior.base import Memory, RuleCheck, earlier_calls, turn_key
from exeat.checks.behavior.progression import Debt, Progression, may_end
from exeat.checks.behavior.turns import Turn
from exeat.policy import NameSet
from exeat.policy.ltl import Proposition
from exeat.policy.schema.behavior import LtlFormula
from exeat.turn import ModelReply, ToolCall


class FormulaCheck(RuleCheck[LtlFormula]):
    tools: NameSet

    def __init__(self, rule: LtlFormula, position: int) -> None:
        super().__init__(rule, position)
        self._progression = Progression(rule.params.parsed)
        atoms = self._progression.atoms
        self.tools = NameSet(atom.value for atom in atoms if atom.kind == "tool_call")
        self._texts = [atom for atom in atoms if atom.kind == "text_contains"]
        self.needs_whole_reply = bool(self._texts)

    def on_calls(self, memory: Memory, calls: Sequence[ToolCall], turn: Turn | None) -> str | None:
        if turn is None:
            steps = [facts for call in calls if (facts := self._facts([call], "", None))]
            faults = [self._step(memory, self._debt(memory), facts, None) for facts in steps]
            return next(filter(None, faults), None)
        reply, key, earlier = turn.reply or ModelReply(), turn_key(turn, calls), earlier_calls(turn, calls)
        resumed = bool(earlier) and memory.get("turn") == key
        facts = self._facts([*earlier, *calls] if resumed else calls, reply.content, reply.stop_reason or "tool_use")
        return self._step(memory, memory["before"] if resumed else self._debt(memory), facts, key)

    def on_reply(self, memory: Memory, turn: Turn, reply: ModelReply) -> str | None:
        facts = self._facts(reply.tool_calls, reply.content, reply.stop_reason)
        if not reply.tool_calls:
            return self._step(memory, self._debt(memory), facts, None)
        if memory.get("turn") == turn_key(turn, reply.tool_calls):
            return self._step(memory, memory["before"], facts, None)
        return None  # Its step stands as `on_calls` took it, since another has come after it.

    def owed(self, memory: Memory) -> str | None:
        return None if may_end(memory.get("debt", [])) else "the conversation ended before the formula was met"

    def _debt(self, memory: Memory) -> Debt:
        debt: Debt = memory.get("debt", self._progression.start)
        return debt

    def _step(self, memory: Memory, before: Debt, facts: set[Proposition], open_turn: str | None) -> str | None:
        after = self._progression.step(before, facts)
        memory.update(debt=before if after is None else after, turn=open_turn, before=before if open_turn else None)
        return "this step makes the formula false" if after is None else None

    def _facts(self, calls: Sequence[ToolCall], text: str, stop_reason: str | None) -> set[Proposition]:
        named = {self.tools.patterns[index] for call in calls for index in self.tools.matches(call.name)}
        facts = {Proposition("tool_call", name) for name in named} | {
            atom for atom in self._texts if atom.value in text
        }
        return facts | {Proposition("stop_reason", stop_reason)} if stop_reason else facts
