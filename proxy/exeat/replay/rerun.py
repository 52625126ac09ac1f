"""One recorded call, taken through the pipeline again.

Where the bodies were kept, the call's own door does the work. What they have lost, or all of it where they were not
kept, comes from the record: its findings, its cost, and the verdicts that cannot be reached again.
"""

import asyncio
import ipaddress
from collections.abc import Mapping
from dataclasses import replace

from exeat.audit.record import CostInfo, Decision, Record
from exeat.engine import key_pins, tool_pins
from exeat.engine.call import Call
from exeat.engine.continuations import continued
from exeat.engine.door import Asked, Claim, Door, Head, Intent, JudgeAsked, ModelInput, Redacted, Result, ToolUse
from exeat.engine.doors.function import FunctionDoor
from exeat.engine.doors.turn import turn_tool
from exeat.engine.kinds import candidate_for, git
from exeat.engine.kinds.mcp import SUBSCRIPTION
from exeat.engine.lanes import taking_over
from exeat.engine.pipeline import Pipeline
from exeat.engine.ports import AddressCheck
from exeat.engine.provider_work import judge_recorded
from exeat.engine.record import argument_rules_of
from exeat.engine.services import Engine
from exeat.engine.tools import judge_tool, served_by
from exeat.http_messages import HttpRequest
from exeat.policy import Policy
from exeat.redact import origins
from exeat.redact.places import Counterpart
from exeat.redact.plan import Direction
from exeat.replay import carried, ends
from exeat.replay.recording import Recorded
from exeat.store.approvals import ApprovalAnswer
from exeat.store.ledger import Amount
from exeat.turn import ModelRequest, ToolCall
from exeat.violation import Reason, Refused, StageName, Step, Violation

_EVEN_UNDER_LOG = (Reason.ADDRESS_DENIED, Reason.REQUEST_TOO_LARGE)
_ON_ARGUMENTS: tuple[StageName, ...] = ("arguments", "events", "labels")


class _RecordedCall(Call):
    def __init__(self, engine: Engine, recorded: Recorded, *, is_settled: bool) -> None:
        super().__init__(engine, recorded.entry.agent, recorded.entry.call.kind)
        self.recorded, self.run = recorded.entry, recorded.entry.run or ""
        self.settled_stages = _ON_ARGUMENTS if is_settled else ()
        self._output_bytes = recorded.facts.get("output_bytes")

    async def meet(self, other: Counterpart) -> None:
        """What became of each value is in the record. The vault that decided it is not at hand."""

    def limit_output(self, size: int, what: str) -> None:
        """A kept body is redacted, and a generator's items are joined, so it is not the size that it was."""
        super().limit_output(self._output_bytes or size, what)


class Rerun(Door):
    """`run` stops at `waiting` once the call is admitted, and goes on to its record when `due` is set."""

    def __init__(self, engine: Engine, policy: Policy, recorded: Recorded) -> None:
        self._policy, self.recorded, self.entry = policy, recorded, recorded.entry
        self._stdio = ends.stdio_server(recorded, policy)
        self._server = self._stdio or policy.tool(self.entry.call.tool or "")
        self.same_policy = self.entry.policy.digest == policy.digest
        is_edited = self.recorded.has_lost_values or any(step.stage == "labels" for step in self.entry.trace)
        same_rules = self.same_policy or recorded.facts.get("argument_rules", "") == argument_rules_of(policy)
        self._is_settled = bool(is_edited) and same_rules
        """The kept arguments have lost values, and the rules that judged them are the same. Their verdicts stand."""
        self._call = _RecordedCall(engine, recorded, is_settled=self._is_settled)
        self._door = ends.door_for(self._call, recorded, self._ran_out)
        self.waiting, self.due = asyncio.Event(), asyncio.Event()
        self.record: Record | None = None
        self.gap: str | None = None
        """What the recording lacks, so that the verdict covers only the rest."""
        self.by_record = self._door is None
        """Judged without its request's body."""
        self.halt_stands = True
        """False if the halt that cut the call came from the old policy, and the new one causes none."""
        self._listed_calls = iter(self.entry.tool_calls)
        self._refusals_on_arguments = (
            step for step in self.entry.trace if step.verdict == "refuse" and step.stage in _ON_ARGUMENTS
        )
        self._is_redacted = self._is_sent = self._is_answered = False

    @property
    def decision(self) -> Decision:
        assert self.record is not None
        decision: Decision = self.record["policy"]["decision"]
        return "redacted" if decision == "allowed" and self._is_redacted else decision

    async def run(self) -> None:
        pipeline = Pipeline(self._call, self, self._answer)
        try:
            await (pipeline.screen(always_record=True) if self._is_unasked else pipeline.run())
        finally:
            self.record = pipeline.record
            self.waiting.set()

    @property
    def _is_unasked(self) -> bool:
        """A stdio server's own message, which is inspected and never admitted."""
        is_found = any(found.direction == "response" for found in self.entry.redaction.findings)
        return bool(self._stdio) and self.entry.admitted_at is None and (is_found or self.recorded.ending is None)

    def _answer(self, tool: str) -> ApprovalAnswer:
        """The operator's recorded answer."""
        for name, status, actor, *lasts in self.recorded.facts.get("approvals", ()):
            if name == tool:
                return ApprovalAnswer(status, actor, is_lasting=any(lasts))
        if (violation := self.entry.violation) and violation.reason is Reason.APPROVAL_DENIED and self.recorded.ending:
            return ApprovalAnswer("denied")
        if not any(step.stage == "approval" and step.verdict == "pass" for step in self.entry.trace):
            self.gap = "it would wait for an approval that nobody was asked for"
        return ApprovalAnswer("approved", "an operator")

    # The request.

    async def head(self) -> Head:
        if self._door:
            return await self._door.head()
        entry, request = self.entry, self.recorded.head
        tool = None if request else self._stdio or self._policy.tool(entry.call.tool or "")
        if self.recorded.is_turn:
            tool = turn_tool(self._policy, entry.call.tool or "")
        inner = self._use_of(entry.call.tool or "").tool if self._stdio and entry.continues else None
        return Head(request, tool, inner, conversation=entry.conversation)

    async def read(self) -> Intent:
        if not self._door and (head := self.recorded.head):
            self._recognise_by_record(head)
        self._server = server = self._stdio or self._call.tool
        if self._door:
            return await self._door.read()
        entry, use = self.entry, self._use_of(self.entry.call.tool or "")
        if entry.continues and entry.continues.by != "steer":
            return Intent(use, "carrier", tool=continued(use.tool, server, entry.continues.by))
        if use.tool.name.startswith(f"{server.name}.") and server.api in ("mcp", "graphql"):
            return Intent(use, tool=use.tool)
        if server.api in ("mcp", "graphql"):
            is_stream = server.api == "mcp" and (entry.call.method == "GET" or entry.note == SUBSCRIPTION)
            return Intent(ToolUse(server), "carrier", occupies=not is_stream)
        if server.api == "git" and (head := self.recorded.head) and not git.is_call(head, entry.note):
            return Intent(ToolUse(server), "carrier")
        if entry.call.kind == "websocket" and server.api and entry.cost.model is None:
            return Intent(ToolUse(server), "model", occupies=False, grace=None)  # It only carries its turns.
        if entry.continues and entry.continues.by == "steer":
            return Intent(ToolUse(server), "model", tool=taking_over(server))
        return Intent(ToolUse(server), "model" if self._is_to_model else "tool")

    def _recognise_by_record(self, head: HttpRequest) -> None:
        """The record's model stands in for the body that made it a model call."""
        call = self._call
        if self.entry.call.kind == "websocket":
            head = replace(head, method="GET", headers=(("connection", "upgrade"), ("upgrade", "websocket")))
        if (possible := candidate_for(call.tool, head)) and (possible.shape is None or self.entry.cost.model):
            call.speaks(possible.api)

    @property
    def _is_to_model(self) -> bool:
        return self.entry.cost.model is not None and self.recorded.has_response

    def _use_of(self, name: str) -> ToolUse:
        """A tool that the record names. If it is one of the server's, it is under the server's terms."""
        server, tool = self._server, self._policy.tool(name)
        if server.api not in ("mcp", "graphql") or not name.startswith(f"{server.name}."):
            return ToolUse(tool)
        return ToolUse(served_by(server, tool), aliases=name.rpartition(".")[:1] if server.api == "graphql" else ())

    def without(self, refused: Mapping[ToolUse, Violation]) -> Intent | None:
        return self._door.without(refused) if self._door else None

    async def redact(self, body: bytes | None) -> Redacted | None:
        call, ending = self._call, self.recorded.ending if self.entry.admitted_at is None else None
        if ending and self.by_record and ending.rule.startswith(carried.TOOL_LISTS) and (name := ending.subject):
            judge_tool(call, self._use_of(name) if name.startswith(f"{self._server.name}.") else ToolUse(call.tool))
        self._carry_findings("request", body_kept=not self.by_record)
        self._carry_refused_items()
        self._carry_key_pins()
        tool_pins.carry_hidden(call)
        if self._door:
            self._carry_settled_flags()
            return await self._door.redact(body)
        if ending and not carried.is_judged_again(call, self.entry, self._refusal_step()):
            self._let_stand(ending)
        return None

    async def plan(self) -> Claim | None:
        if self._door:
            return await self._door.plan()
        judge_recorded(self._call, self.entry.provider_tools)
        if not self._is_to_model:
            return None
        cost = carried.cost_of(self._call, self.recorded)
        used = Amount(cost.usd, cost.input_tokens + cost.output_tokens)
        given = ModelInput(ModelRequest(cost.model, continues=self.entry.conversation))
        return Claim(replace(used, usd=self.entry.reserved_usd or cost.usd), least=lambda: used, model_input=given)

    async def send(self, check: AddressCheck) -> None:
        """Waits for the moment at which the call ended. Nothing is resolved, so only known addresses are checked."""
        if self.by_record:
            self.gap = self.gap or self.recorded.why_no_request
        ending, head, address = self.recorded.ending, self.recorded.head, None
        if head and ending and ending.reason is Reason.ADDRESS_DENIED:
            address = head.destination.host if head.destination.is_address else ending.subject
            if address is None:
                self._let_stand(ending)
        elif head and head.destination.is_address and not (self.same_policy and self.entry.admitted_at):
            address = head.destination.host
        if address:
            check(ipaddress.ip_address(address))
        if self._door:
            await self._door.send(check)
        self._is_sent = True
        self.waiting.set()
        await self.due.wait()

    # The response.

    async def reply(self, judge: JudgeAsked) -> Result:
        door, recorded = self._door, self.recorded
        if isinstance(door, FunctionDoor):
            door.check_duration()
        if recorded.has_response:
            is_kept = recorded.response is not None
        else:
            is_kept = recorded.result is not None and (not recorded.ending or recorded.has_refused_text)
        if door is None or not is_kept:
            return await self._reply_by_record(judge)
        self._carry_findings("response", body_kept=True)
        self._is_answered = recorded.has_response

        async def judge_kept(asked: Asked) -> Mapping[ToolUse, Violation]:
            if self._is_settled and recorded.stage in _ON_ARGUMENTS and recorded.ending and asked.uses:
                self._let_stand(recorded.ending, is_sure=True)
            if self.same_policy and recorded.ending:
                # The kept request does not show how many refusals in a row came before this one.
                asked = asked._replace(separable=())
            settled = self._carry_fed_back(asked) if self._is_settled and not recorded.ending else {}
            return {**settled, **await judge(asked.without(settled))}

        result = await door.reply(judge_kept)
        return result if self._is_answered else replace(result, cost=self._cost)

    def _carry_fed_back(self, asked: Asked) -> dict[ToolUse, Violation]:
        """The calls that were refused alone, for arguments that the kept reply has lost."""
        trace, settled = self._call.trace, {}
        for use, listed in zip(asked.uses, self._listed_calls, strict=False):
            if listed.decision == "blocked" and (step := next(self._refusals_on_arguments, None)):
                settled[use] = violation = self._violation_of(step)
                if use in asked.separable and trace.feeds_back(violation):
                    trace.block(violation, step.stage)
                    trace.list_tools([listed.name], allowed=False)
                elif not trace.enforce(step.stage, violation):
                    del settled[use]
        return settled

    async def _reply_by_record(self, judge: JudgeAsked) -> Result:
        """The end of a call whose response is not at hand. It is charged what the record says."""
        call, entry = self._call, self.entry
        self.gap = self.gap or self.recorded.why_no_response
        self._carry_findings("response", body_kept=False)
        went_on = self.recorded.ending is None
        asked = [each for each in entry.tool_calls if each.decision == "allowed" or not went_on]
        if asked and (self.by_record or entry.cost.model):

            def stand(*_: object) -> list[Violation]:
                if any(each.decision == "blocked" for each in asked):
                    self._end_as_recorded()
                return []

            calls = [ToolCall(each.name, None) for each in asked]
            await judge(Asked(calls, [self._use_of(each.name) for each in asked], behavior=stand))
        flagged = {flag.rule for flag in (*call.trace.flags, *call.inspection.flags)}
        for step in entry.trace:
            if step.verdict == "flag" and step.rule not in flagged and not carried.is_judged_again(call, entry, step):
                self._let_stand(self._violation_of(step), as_flag=True)
        self._end_as_recorded()
        return Result(self._cost)

    def _ran_out(self) -> None:
        if not self._call.closed:
            self.gap = self.recorded.why_no_response
            self._end_as_recorded()

    @property
    def _cost(self) -> CostInfo:
        return carried.cost_of(self._call, self.recorded) if self._is_sent else CostInfo()

    def stop(self, violation: Violation | None) -> Result:
        return self._door.stop(violation) if self._door and self._is_answered else Result(self._cost)

    # What the record has to stand in for.

    def _carry_findings(self, direction: Direction, *, body_kept: bool) -> None:
        self._is_redacted |= carried.judge_findings(self._call, self.entry, direction, body_kept=body_kept)

    def _carry_settled_flags(self) -> None:
        for step in self.entry.trace:
            if step.verdict == "flag" and step.rule == origins.RULE:
                self._call.trace.enforce("content", replace(self._violation_of(step), advisory=True))
            elif step.verdict == "flag" and step.stage in _ON_ARGUMENTS and self._is_settled:
                # Labels that only warn do so in any mode. The rest were flags because the policy only logged.
                section = self._call.tool.rules.sensitivity_labels
                warns = step.stage == "labels" and not (section and section.enforce)
                self._call.trace.enforce(step.stage, replace(self._violation_of(step), advisory=warns))

    def _carry_key_pins(self) -> None:
        """No key is kept, so a pin's verdict stands for as long as the policy pins keys."""
        for step in self.entry.trace if key_pins.is_on(self._call) else ():
            if step.rule == key_pins.RULE:
                self._call.trace.enforce(step.stage, Violation(Reason.TOOL_DENIED, step.rule, step.detail))

    def _carry_refused_items(self) -> None:
        """A batch that went on without some of its items was kept without them."""
        violation = self.entry.violation
        if self.entry.policy.decision != "blocked" or self.recorded.ending or violation is None:
            return
        if self.entry.cost.model and not self.by_record and self.recorded.response is not None:
            return  # A reply with a call that was fed back, or that the agent left before its end. It is judged again.
        try:
            for item in self.entry.tool_calls:
                if item.decision == "blocked":
                    judge_tool(self._call, self._use_of(item.name))
            self.gap = "the refused items of its batch were not kept"
            if not violation.rule.startswith(carried.TOOL_LISTS):
                self._let_stand(violation)
        except Refused as refusal:
            self._call.trace.block(refusal.violation)

    def _end_as_recorded(self) -> None:
        """Raises what stopped the recorded call after its admission, unless that has been judged again."""
        ending = self.recorded.ending
        if ending is None or self.entry.admitted_at is None or ending.reason is Reason.ADDRESS_DENIED:
            return
        if ending.reason is Reason.HALTED and not self.halt_stands:
            return
        if ending.reason is Reason.UPSTREAM_ERROR:
            raise Refused(ending)
        if not carried.is_judged_again(self._call, self.entry, self._refusal_step()):
            self._let_stand(ending)

    def _refusal_step(self) -> Step:
        ending = self.recorded.ending
        assert ending is not None
        return Step(self.recorded.stage or "recorded", "refuse", ending.message, ending.rule, subject=ending.subject)

    def _violation_of(self, step: Step) -> Violation:
        reason = self.entry.violation.reason if self.entry.violation else Reason.CONTENT_VIOLATION
        return Violation(reason, step.rule or "", step.detail)

    def _let_stand(self, violation: Violation, *, as_flag: bool = False, is_sure: bool = False) -> None:
        """A verdict that cannot be reached again stays, unless the policy no longer has any such rule."""
        built_in, trace = carried.is_outside_policy(violation.rule), self._call.trace
        if not (built_in or is_sure):
            if not self.same_policy and not carried.may_apply(self._policy, self._call.tool, violation):
                return
            self.gap = f"the recording lacks what {violation.rule} judged"
        if as_flag:
            trace.enforce("recorded", replace(violation, advisory=not built_in))
        elif built_in or violation.reason in _EVEN_UNDER_LOG or self.same_policy:
            raise Refused(violation)
        else:
            trace.enforce("recorded", violation)
