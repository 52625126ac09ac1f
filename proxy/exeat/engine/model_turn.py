"""One request to a model and its reply, and the verdict on what the model asks for. `metering` has the money."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from exeat.apis import Endpoint
from exeat.apis.hosted_requests import hosted_runs
from exeat.audit.capture import Facts
from exeat.checks.behavior.turns import Turn
from exeat.checks.tools import check_model
from exeat.engine.asked_calls import judges_asked_calls, named_by_policy
from exeat.engine.call import Call
from exeat.engine.door import Asked, Claim, JudgeAsked, ModelInput, Result
from exeat.engine.feedback import Feedback
from exeat.engine.isolation import with_explanations
from exeat.engine.metering import Meter, is_capped
from exeat.engine.streaming import Pump
from exeat.engine.tools import BY_PATTERN
from exeat.faults import malformed, upstream_error
from exeat.policy import Tool
from exeat.redact import ReplyStream, Rewriter
from exeat.redact.places import Counterpart
from exeat.redact.rewriters import Watching
from exeat.scan import Restorer, ScanConfig, scanner_for
from exeat.stage import Allow, Ask, Refuse
from exeat.store import Transaction
from exeat.turn import ModelReply, ModelRequest, ToolCall, Usage, WrittenCall
from exeat.violation import Reason, Refused, Violation

ENDED_EARLY = upstream_error("the reply ended before its last event")
GRACE_SECONDS = 2
"""How long a stream is waited for: for its usage after a refusal, or for its last bytes after its final event."""
_CUT_SHORT = "exeat.cut_short"


class ModelTurn:
    """The same over HTTP and over a WebSocket."""

    def __init__(self, call: Call, endpoint: Endpoint, host: str) -> None:
        self._call, self._conversation, self._endpoint = call, call.conversation, endpoint
        self.counterpart = Counterpart(host, host, is_model=True)
        self.request = ModelRequest(None)
        self._reply = ModelReply()
        self._usage: Usage | None = None
        self._stream: ReplyStream | None = None
        self._pump: Pump | None = None
        self._last_words: list[bytes] | None = None
        self.hide_usage = False
        self._metered = self._monitored = self._concluded = self._holds_all = False
        self.meter = Meter(call, endpoint, host)
        self.feedback = Feedback(call, endpoint.sites)
        self._written: list[WrittenCall | None] = []
        """One for each call that has come up for judging."""
        self._refused: list[ToolCall] = []
        self.is_cut_short = False
        self._started = time.perf_counter()
        self.latency_ms: float | None = None
        """Of a turn that was over before it came here."""

    # The request.

    async def complete(self, body: bytes, *, fixed: bool = False) -> bytes:
        """With what the model should know and the agent does not. The same object if there is nothing."""
        engine, body = self._call.engine, await self.feedback.put_back(body)
        if engine.isolation is None or fixed:
            return body
        is_heavy = self._call.is_heavy(len(body))
        return await engine.compute(is_heavy, with_explanations, body, self._endpoint, engine.isolation)

    def plan(self, document: Any, body: bytes, kind: str, *, fixed: bool, ambiguous: bool) -> tuple[bytes, Claim]:
        """Judge the request, and work out what to reserve. Returns the body to send, unchanged if it is `fixed`."""
        call, tool, endpoint = self._call, self._call.tool, self._endpoint
        self.request = endpoint.read_request(document)
        self._metered = kind == "metered"
        if fixed and body:
            self.feedback.turn_off()
        self._monitored = self._metered and bool(self._conversation.monitor) and endpoint.is_turn
        restricted = tool.rules.allowed_models is not None or bool(tool.rules.denied_models)
        if kind != "free" and ambiguous and (restricted or self._monitored or is_capped(tool)):
            message = "the body repeats a JSON key, so its model and limits are unclear; send each once"
            call.trace.enforce("model", malformed(message))
        if self._metered or (kind == "unmetered" and self.request.model):
            call.trace.enforce("model", check_model(self.request.model, tool.rules))
        if self._metered and document is None and body:
            call.trace.enforce("model", _check_unread(tool))
        if endpoint.hides_calls and judges_asked_calls(call, counting=False):
            message = (
                "this endpoint returns tool calls in a form that cannot be judged; give it a tool with `api: none`"
            )
            call.trace.enforce("model", Violation(Reason.TOOL_DENIED, "rules.allowed_tools", message))
        if not self._metered:
            return body, self.meter.reserve_flat(kind)

        prepared = self.meter.prepare(body, self.request, fixed=fixed)
        self.request, self.hide_usage = prepared.request, prepared.hide_usage
        claim = self.meter.reserve(self.request, document, len(prepared.body))
        if endpoint.is_turn:
            begin = (lambda tx: self._conversation.begin_turn(tx, self.request)) if self._monitored else None
            claim = Claim(
                claim.reserve, claim.least, begin or claim.behavior, claim.estimate, ModelInput(self.request, body)
            )
        return prepared.body, claim

    @property
    def restorer(self) -> Restorer | None:
        vault = self._call.engine.vaults.get(self._call.agent)
        if not (vault and vault.values):
            return None
        origins = self._call.inspection.origins
        return origins.restorer() if origins else Restorer(vault.values)

    def expect_reply(self) -> None:
        """What comes is the model's own writing, and no error or download."""
        if origins := self._call.inspection.origins:
            origins.expect_reply()

    def stream_options(self) -> dict[str, Any]:
        inspection, monitor = self._call.inspection, self._conversation.monitor
        self.feedback.expect_calls()
        restoring: Rewriter | None = inspection.restoring(restorer) if (restorer := self.restorer) else None
        enforced = self._monitored and not self._call.trace.logs_only
        if enforced and (forbidden := monitor.forbidden(self.request)):
            restoring = Watching(restoring, forbidden, self._categories)
        self._holds_all = enforced and (monitor.holds_reply or bool(self._unwatched_categories()))
        return {
            "redactor": inspection.redactor("response") if inspection.watches("response") else None,
            "restorer": restoring,
            "hold_all": self._holds_all,
            "keep_written": self.feedback.is_on,
            "tolerate": self.tolerate,
        }

    def _categories(self) -> frozenset[str]:
        inspection = self._call.inspection
        kept = [each for each in inspection.origins.counts() if each.action == "kept"] if inspection.origins else []
        found = [each.category for each in inspection.findings().findings if each.direction == "response"]
        return frozenset((*found, *(each.category for each in kept if each.direction == "response")))

    def _unwatched_categories(self) -> frozenset[str]:
        """Those that a rule forbids in a reply, and that redaction does not look for there."""
        rules = self._call.tool.rules
        sections = (rules.pii_redaction, rules.secret_detection) if rules.post_call.redact_output else ()
        watched = {category for section in sections if section for category in section.categories}
        return self._conversation.monitor.categories.intersection(BY_PATTERN) - watched

    def _turn(self) -> Turn:
        latency_ms = (time.perf_counter() - self._started) * 1000 if self.latency_ms is None else self.latency_ms
        return Turn(self.request, self.reply, latency_ms, self._categories()).without(self._refused)

    # The reply.

    def tolerate(self, violation: Violation) -> None:
        """A part of the reply could hold a tool call, and cannot be read."""
        call = self._call
        if not call.trace.stops(violation) or judges_asked_calls(call):
            call.trace.enforce("response", violation)
        elif not call.trace.remark:
            call.trace.note("a part of the reply could not be read, and no rule judges tool calls")

    def count(self, usage: Usage) -> None:
        """What a whole reply used. One that the provider refused to give costs nothing."""
        self._usage = usage

    def read(self, reply: ModelReply) -> None:
        self._reply = reply

    async def judge_whole(self, judge: JudgeAsked, unrestored: bytes) -> Mapping[int, WrittenCall]:
        """Returns the stand-ins for refused calls, by position."""
        if self._call.policy.rules.flow:
            self._note_hosted(unrestored)
        self._written += self.feedback.written_in(unrestored, len(self._reply.tool_calls))
        return await self._conclude(self._reply.tool_calls, judge)

    async def relay(self, stream: ReplyStream, pump: Pump, judge: JudgeAsked) -> None:
        """Pass a streamed reply on, up to its last event."""
        self._stream, self._pump = stream, pump
        if self._call.policy.rules.flow:
            stream.on_event = self._note_hosted
        unjudged: list[ToolCall] = []

        async def judge_held(ask: Ask) -> Allow:
            unjudged.extend(ask.tool_calls)
            self._written += ask.written
            if ask.final:
                return Allow(await self._conclude(unjudged, judge))
            if self._holds_all:
                return Allow()
            asked = self._asked(unjudged, self._turn())
            unjudged.clear()
            return Allow(await self._judge(asked, judge))

        if not await pump.run(judge_held):
            raise Refused(ENDED_EARLY)

    def _note_hosted(self, data: bytes) -> None:
        self._call.trace.provider_ran(hosted_runs(data))

    @property
    def reply(self) -> ModelReply:
        return self._stream.reply if self._stream else replace(self._reply, usage=self._usage)

    def _asked(self, calls: Sequence[ToolCall], turn: Turn) -> Asked:
        """The reply has been inspected under the model's content rules, so only a tool's own are still to apply."""
        inspected = (None, self._call.tool.rules.content_rules)
        named = [named_by_policy(self._call, made) for made in calls]
        uses = [replace(use, is_alone=use.tool.rules.content_rules not in inspected) for _, use in named]
        if origins := self._call.inspection.origins:
            for use in uses:
                origins.note_unrestored(str(use.arguments), use.tool.name, use.arguments, use.tool.restores)
        return Asked(tuple(made for made, _ in named), uses, turn)

    async def _judge(self, asked: Asked, judge: JudgeAsked) -> dict[int, WrittenCall]:
        """`asked` has the reply's latest calls. Returns a stand-in for each that is fed back, by position."""
        first, stand_ins = len(self._written) - len(asked.uses), {}
        separable = {use: call for use, call in zip(asked.uses, self._written[first:], strict=True) if call}
        broken = {asked.uses[at]: why for at, why in (await self.feedback.broken_by(self._written[first:])).items()}
        refused = await judge(asked._replace(separable=separable, broken=broken))
        for position, (made, use) in enumerate(zip(asked.calls, asked.uses, strict=True), first):
            if use in refused:
                self._refused.append(made)
                stand_ins[position] = await self.feedback.refuse(separable[use], refused[use], self.reply.id)
        return stand_ins

    async def _conclude(self, calls: Sequence[ToolCall], judge: JudgeAsked) -> dict[int, WrittenCall]:
        """Judge the whole reply, with those of its tool calls that the agent has not been given."""
        stand_ins = {}
        if calls or self._monitored:
            turn, reply = self._turn(), self.reply
            if self._monitored and (unwatched := self._unwatched_categories()):
                findings = scanner_for(ScanConfig(unwatched), self._call.engine.cache_dir).find(reply.content)
                turn = replace(turn, finding_categories=turn.finding_categories | {each.category for each in findings})

            def end(tx: Transaction, made: Turn | None) -> Sequence[Violation]:
                assert made and made.reply
                flags = self._conversation.end_turn(tx, made, made.reply)
                self._conversation.link(tx, self.request, reply)
                return flags

            asked = self._asked(calls, turn)._replace(behavior=end if self._monitored else None)
            stand_ins = await self._judge(asked, judge)
        else:
            await self.feedback.broken_by(())
        self._concluded = True
        return stand_ins

    # The end.

    def replacement_text(self, violation: Violation) -> str | None:
        """What the model is made to say under `on_violation: replace` or `feedback`."""
        call = self._call
        return (
            (call.policy.refusal_text or call.explained(violation).message) if call.trace.replaces(violation) else None
        )

    def last_words(self, violation: Violation) -> list[bytes] | None:
        """What ends a stream that has started. The first refusal stands, and from then on it is only metered."""
        if self._last_words is None and self._pump:
            refusal = Refuse(self._call.explained(violation), self._call.id, self.replacement_text(violation))
            self._last_words = self._pump.refuse(refusal)
        return self._last_words

    async def cut_short(self, violation: Violation) -> None:
        """Before the rest of a refused reply is read for its usage. The refusal stands even if the agent leaves."""
        self._call.trace.block(violation)
        self.is_cut_short = True
        await self._call.mask_ahead()
        self.last_words(violation)

    def charge(self, violation: Violation | None, *, sent: bool) -> Result:
        """The call's final cost, in place of its reservation."""
        call, reply = self._call, self.reply
        if self._stream and (part := self._stream.withheld) and violation is None:
            message = f"the reply ended in the middle of {part}, which was withheld"
            call.trace.enforce("response", Violation(Reason.UPSTREAM_ERROR, _CUT_SHORT, message, advisory=True))
        result = self.meter.charge(self.request, reply, sent=sent, streamed=self._stream is not None)
        if violation is ENDED_EARLY:
            result = replace(result, facts=result.facts | Facts(closed_early=True))
        if not (sent and self._metered and self._endpoint.is_turn):
            return result
        if not self._monitored:
            return self._traced(result, reply)
        if self._concluded:
            return result
        text = violation and self.replacement_text(violation)
        usage = reply.usage or Usage(result.cost.input_tokens, estimated=True)

        def learn(tx: Transaction) -> None:
            if result.behavior:
                result.behavior(tx)
            self._conversation.charge(tx, self.request, usage)
            if text:
                self._conversation.link(tx, self.request, ModelReply(content=text, id=reply.id))

        return replace(result, behavior=learn)

    def _traced(self, result: Result, reply: ModelReply) -> Result:
        self._conversation.begin_with(self.request, reply)
        if not (reply.id and self._endpoint.dialect and self._endpoint.dialect.may_be_continued(self.request)):
            return result

        def learn(tx: Transaction) -> None:
            if result.behavior:
                result.behavior(tx)
            self._conversation.link_by_id(tx, self.request, reply)

        return replace(result, behavior=learn)


def _check_unread(tool: Tool) -> Violation | None:
    """For a body that is no JSON to us. A lenient server may still find a model in it, and no output limit."""
    if not tool.rules.denied_models and tool.rules.resource_limits.default_max_output_tokens is None:
        return None
    return malformed("the body is not one JSON value, so its model and limits are unclear")
