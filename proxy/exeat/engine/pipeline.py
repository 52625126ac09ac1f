"""The order of a call, which is the same through every door, live and in replay.

1. Identify the agent and take its policy. That is `Call`, which a door makes.
2. Name the tool, and check the halt switch, the destination and the tool lists. Nothing has been dialled or read.
3. Read the request, judge its tool calls, redact it, and wait for approval where a tool or its flow needs it.
4. Admit it, in one transaction: behaviour rules, its cause and marks, rate slots, the reservation and the intent.
5. Connect to a checked address, and send it.
6. Inspect the response as it passes, and judge the tool calls that a model asks for in it.
7. Settle, in one transaction: the spend and the record. Only then does the agent get the end of the response.

Whatever stops the steps early leads to `stop`, and so to step 7. This is where we fail closed.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from exeat.audit.record import Entry, Outcome, Record
from exeat.checks.destination import check_address, check_claims, check_destination
from exeat.checks.tools import check_one_reading, check_shares_request, governing
from exeat.engine import admission, hosts, tool_pins
from exeat.engine.approval import Answers, Question, await_approval, show_request, show_use
from exeat.engine.call import Call
from exeat.engine.causes import Causes
from exeat.engine.door import Asked, Claim, Door, Head, Intent, Redacted, Result, ToolUse
from exeat.engine.ending import Ending, ending_of, supervise
from exeat.engine.flow import Flow
from exeat.engine.plugins import guarding
from exeat.engine.ports import AddressCheck, Gone
from exeat.engine.record import Recorder
from exeat.engine.tools import ServedTool, check_listed, judge_tool, reads_arguments
from exeat.policy import Destination, Tool
from exeat.store import Transaction, controls
from exeat.violation import Reason, Refused, StageName, Violation

_DURATION = "rules.resource_limits.max_call_duration_seconds"
_LIGHT_CALLS = 20


def overdue(seconds: float) -> Violation:
    return Violation(Reason.TIMEOUT, _DURATION, f"the call ran for {seconds:g} s; raise {_DURATION} to give it longer")


class Pipeline:
    """Takes one call through the steps. It leaves one record, and nothing goes out that was not admitted."""

    def __init__(self, call: Call, door: Door, answers: Answers | None = None) -> None:
        """`answers` stands in for an operator where nobody can be asked: in replay and `explain`."""
        self._call, self._door, self._answers = call, door, answers
        self._causes, rules = Causes(call), call.policy.rules.flow
        self._flow = Flow(call, self._causes, rules) if rules else None
        self._recorder = Recorder(call, self._causes, self._flow)
        self._destination: Destination | None = None
        self._timer: asyncio.TimerHandle | None = None

    @property
    def record(self) -> Record | None:
        return self._recorder.record

    async def run(self) -> None:
        await self._supervise(self._steps())

    async def _steps(self) -> None:
        await self.begin()  # Steps 2 to 5.
        await self.finish()

    async def finish(self) -> None:
        """The half after a function has run to its end."""
        result = await self._door.reply(self._judge_asked)  # Step 6.
        await self.settle(result)  # Step 7.

    async def begin(self, *, dry_run: bool = False) -> None:
        """The half before a function runs. A dry run raises what would stop it, short of an approval."""
        call, door = self._call, self._door
        with call.overhead:
            await self._name(await door.head())  # Step 2.
            intent = await door.read()  # Step 3.
            if intent.tool:
                call.use(intent.tool)
            self._causes.see(intent)
            if self._flow:
                self._flow.see(intent)
            listed, allowed = intent.inner, None
            try:
                intent, body = await self._judge_request(intent)
                redacted = await self._redact(intent, body)
                claim = await door.plan()
                question = await self._judge_flow(intent, claim, dry_run=dry_run) if self._flow else None
                was_asked = not dry_run and await self._approve(intent, redacted, question)
                await self._admit(intent, claim, redacted, was_asked=was_asked, dry_run=dry_run)  # Step 4.
                allowed = intent.inner
            finally:
                for use in listed:
                    call.trace.list_tools([call.name_of(use.tool)], allowed=use in (allowed or ()))
        if not dry_run:
            self._limit_duration(intent.grace)
            call.trace.at("connect")
            await door.send(self._address_check())  # Step 5.

    async def screen(self, *, always_record: bool = False) -> None:
        """Steps 2, 6 and 7, for what a server says unasked. It has a record only if the policy has something to say."""

        async def steps() -> None:
            call = self._call
            await self._name(await self._door.head())
            result = await self._door.reply(self._judge_asked)
            if always_record or call.trace.flags or call.inspection.flags or call.inspection.findings().findings:
                await self.settle(result)
                return
            call.close()
            if result.rest:
                await result.rest()

        await self._supervise(steps())

    # Step 2.

    async def _name(self, head: Head) -> None:
        call, request, trace = self._call, head.request, self._call.trace
        self._causes.see_head(request)
        tools = await self._identify(head)
        if self._flow:
            self._flow.named()
        await call.mask_ahead(head.conversation)
        call.join(head.conversation)
        call.hold(head.size)
        if head.fault:
            raise Refused(head.fault)
        await self._check_halt()
        is_new_host = False
        if request:
            self._destination = destination = request.destination
            await hosts.take_grants(call, destination)
            is_new_host = hosts.enforce(call, destination, check_destination(destination, call.policy.network))
            trace.at("destination")
            call.inspection.host(request.destination)
            if mismatch := check_claims(request.destination, head.claims):
                raise Refused(mismatch)
        chosen = governing(tools)
        if all(trace.enforce("tool", check_listed(tool, call.policy)) for tool in tools):
            trace.passed("tool", call.name_of(chosen), chosen.rule)
        trace.enforce("tool", check_one_reading(tools, chosen))
        if request and is_new_host:
            await hosts.ask_about(call, request.destination, self._recorder.pending(), self._answers)

    async def _identify(self, head: Head) -> tuple[Tool, ...]:
        """The tools that the call could be read as. Whatever is raised, the record says where it tried to go."""
        call, request, url = self._call, head.request, None
        tools: tuple[Tool, ...] = (head.tool,) if head.tool else ()
        try:
            if request:
                tools = call.policy.identify(
                    request.method, request.destination, request.target or "/", request.headers
                )
        finally:
            if tools:
                call.use(head.inner or governing(tools))
            elif request:
                call.use(call.policy.tool(f"http:{request.destination.host}"))
            if request:
                url = await call.engine.compute(call.inspection.slow, call.inspection.safe_url, request)
            self._recorder.named(request.method if request else head.method, url)
        return tools

    async def _check_halt(self) -> None:
        """The last reading may be from before a resume, so a halt is confirmed with the store."""
        engine, agent = self._call.engine, self._call.agent
        if engine.is_halted(agent):
            await engine.read_halts()
            if engine.is_halted(agent):
                raise Refused(controls.refusal(agent))

    # Step 3.

    async def _judge_request(self, intent: Intent) -> tuple[Intent, bytes | None]:
        """What is left of the intent, and the body to send if that has changed."""
        call = self._call
        heavy = self._door.is_heavy or call.inspection.slow or len(intent.inner) > _LIGHT_CALLS
        await tool_pins.recall(call, (intent.own, *intent.inner))
        if intent.is_divisible:
            intent = await self._sift(intent, heavy)
        else:
            for use in intent.inner:
                await call.engine.compute(heavy, self._judge_inner, use)
        heavy = heavy and reads_arguments(intent.own)
        return intent, await call.engine.compute(heavy, judge_tool, call, intent.own) or intent.body

    def _judge_inner(self, use: ToolUse) -> None:
        call = self._call
        judge_tool(call, use)
        call.trace.enforce("tool", check_shares_request(call.policy.tool(use.tool.name), call.tool))

    async def _sift(self, intent: Intent, heavy: bool) -> Intent:
        """Takes the refused calls out of a batch. Nothing is counted yet, since the rest may still be refused whole."""
        call = self._call
        refused: dict[ToolUse, tuple[StageName, Violation]] = {}
        for use in intent.inner:
            try:
                await call.engine.compute(heavy, self._judge_inner, use)
                await self._approve_each([use])
            except Refused as refusal:
                refused[use] = call.trace.stage, refusal.violation
        left = [use for use in intent.inner if use not in refused]
        over = await admission.rehearse(call, Asked([use.made for use in left], left))
        refused |= {use: ("limits", violation) for use, violation in over.items()}
        if not refused:
            return intent
        in_order = {use: refused[use] for use in intent.inner if use in refused}
        for stage, violation in in_order.values():
            call.trace.block(violation, stage)
        rest = self._door.without({use: violation for use, (_, violation) in in_order.items()})
        first = call.trace.blocked
        assert first is not None
        if rest is None or call.trace.halts(first):
            raise Refused(first)
        return rest

    async def _redact(self, intent: Intent, body: bytes | None) -> Redacted | None:
        call = self._call
        if intent.other:
            await call.meet(intent.other)
        call.trace.at("content")
        if redacted := await self._door.redact(body):
            self._recorder.redacted(redacted)
            if not call.trace.count_redactions(call.inspection.findings().input_redactions):
                call.trace.passed("content")
        if call.engine.plugins.checks:
            await call.mask_ahead()
            await guarding.guard_request(call, self._recorder.pending(), redacted)
            if intent.purpose == "tool" and isinstance(call.tool, ServedTool):
                await guarding.guard_tool(call, self._recorder.pending(), intent.own)
        return redacted

    async def _judge_flow(self, intent: Intent, claim: Claim | None, *, dry_run: bool) -> Question | None:
        assert self._flow is not None
        self._flow.see(intent, claim and claim.model_input)
        return None if intent.purpose == "carrier" else await self._flow.judge(intent.own, dry_run=dry_run)

    async def _approve(self, intent: Intent, redacted: Redacted | None, question: Question | None) -> bool:
        """True if a person approved this very call when a model asked for it, and so is not asked again."""
        call, tool = self._call, self._call.tool
        if intent.purpose == "carrier":
            await self._approve_each(() if intent.is_divisible else intent.inner)
        elif tool.approval or question:
            # An HTTP request has a URL and headers too, which whoever approved the model's call never saw.
            is_all_shown = not question and (call.kind == "function" or isinstance(tool, ServedTool))
            if is_all_shown and await call.engine.read(lambda tx: call.conversation.was_asked(tx, intent.own.made)):
                return True
            await self._ask(ToolUse(tool), show_request(self._recorder.pending(), redacted), question)
        return False

    async def _approve_each(self, uses: Sequence[ToolUse]) -> None:
        """By the plugins, and then by a person where the tool needs one."""
        for use in uses:
            await self._guard(use)
            await self._ask_person(use)

    async def _guard(self, use: ToolUse) -> None:
        if self._call.engine.plugins.checks:
            await guarding.guard_tool(self._call, self._recorder.pending(), use)

    async def _ask_person(self, use: ToolUse, *, is_asked: bool = False) -> None:
        """`is_asked`: the call stands in a model's reply."""
        call, question = self._call, await self._flow.judge(use, is_asked=is_asked) if self._flow else None
        if use.tool.approval or question:
            shown = await call.engine.compute(call.inspection.slow, show_use, call, use)
            await self._ask(use, shown, question, is_asked=is_asked)

    async def _ask(self, use: ToolUse, shown: str, question: Question | None, *, is_asked: bool = False) -> None:
        """One answer serves both a tool's own rule and its flow."""
        if self._causes.is_wanted:
            await self._call.engine.commit(self._causes.find)
        answer = await await_approval(self._call, use.tool, shown, self._answers, question)
        if self._flow and question and answer:
            await self._flow.approved(use, question, answer, is_asked=is_asked)

    # Step 4.

    async def _admit(
        self, intent: Intent, claim: Claim | None, redacted: Redacted | None, *, was_asked: bool, dry_run: bool
    ) -> None:
        call, recorder = self._call, self._recorder
        request = admission.request_for(call, intent, claim, redacted, was_asked=was_asked)
        await call.mask_ahead(request.claim.estimate.model)
        # Noted first: if the wait is cancelled, the intent may still be written.
        entry = recorder.admitting(request.claim, intent.inner, now := call.engine.now())

        def traced(tx: Transaction) -> Entry:
            given, caused = request.claim.model_input, self._causes.with_cause(tx, entry)
            closed = self._causes.close(tx, given.request) if given else ()
            marks = self._flow.admit(tx, closed) if self._flow else ()
            return replace(caused, marks=marks) if marks else caused

        try:
            flags = await admission.admit(call, request, traced, now, dry_run=dry_run)
        except Refused as refusal:
            recorder.not_admitted()
            await admission.tidy(call, request, refusal.violation)
            raise
        admission.trace_limits(call, request, flags)

    def _limit_duration(self, grace: float | None) -> None:
        call, seconds = self._call, self._call.tool.rules.resource_limits.max_call_duration_seconds

        def cut(violation: Violation) -> None:
            try:
                call.trace.enforce("duration", violation)
            except Refused:
                call.interrupt(violation)

        if seconds is not None and grace is not None:
            self._timer = asyncio.get_running_loop().call_later(seconds + grace, cut, overdue(seconds))

    # Step 5.

    def _address_check(self) -> AddressCheck:
        """The door keeps it, so a method would make a cycle, and the bodies would wait for the collector."""
        destination, network = self._destination, self._call.policy.network
        is_isolated = self._call.engine.isolation is not None

        def check(address: IPv4Address | IPv6Address) -> None:
            """Refuses whatever `on_violation` says: `log` never opens a private address."""
            assert destination is not None
            if violation := check_address(destination, address, network, is_isolated=is_isolated):
                raise Refused(replace(violation, subject=str(address)))

        return check

    # Step 6.

    async def _judge_asked(self, asked: Asked) -> dict[ToolUse, Violation]:
        """Each step takes the calls that the last one left. Returns those that are refused alone."""
        call, trace = self._call, self._call.trace
        refused: dict[ToolUse, Violation] = {}
        goes_on = False

        def set_aside(use: ToolUse, violation: Violation, stage: StageName) -> None:
            if not (use in asked.separable and trace.feeds_back(violation)):
                trace.at(stage)
                raise Refused(violation)
            trace.block(violation, stage)
            refused[use] = violation

        async def each(step: Callable[[ToolUse], Awaitable[None]]) -> None:
            for use in asked.without(refused).uses:
                try:
                    await step(use)
                except Refused as refusal:
                    set_aside(use, refusal.violation, trace.stage)

        async def together(step: Callable[[Call, Asked], Awaitable[None]]) -> None:
            while True:
                try:
                    return await step(call, asked.without(refused))
                except Refused:
                    if not (asked.separable and (over := await admission.rehearse(call, asked.without(refused)))):
                        raise
                for use, violation in over.items():
                    set_aside(use, violation, "limits")

        try:
            await call.mask_ahead(*(use.tool.name for use in asked.uses))
            await tool_pins.recall(call, asked.uses)
            for use, violation in asked.broken.items():
                set_aside(use, violation, "content")
            await each(self._judge_asked_use)
            if any(use.tool.approval or (self._flow and self._flow.is_sink(use)) for use in asked.uses):
                await together(admission.probe_asked)  # Nobody is asked about a call that would be refused anyway.
                await each(partial(self._ask_person, is_asked=True))
            await together(self._count_asked)
            if self._flow and refused:
                await self._flow.refused(use.made for use in refused)
            goes_on = True
        finally:
            for use in asked.uses:
                trace.list_tools([call.name_of(use.tool)], allowed=goes_on and use not in refused)
        return refused

    async def _judge_asked_use(self, use: ToolUse) -> None:
        await self._call.engine.compute(self._call.inspection.slow, judge_tool, self._call, use)
        await self._guard(use)

    async def _count_asked(self, call: Call, asked: Asked) -> None:
        """The calls are open before the agent has them, so any worker can tie what follows to them."""
        described = await call.engine.compute(call.inspection.slow, self._causes.describe, asked.calls)

        def opening(tx: Transaction) -> None:
            self._causes.open(tx, asked, described)
            if self._flow:
                self._flow.asked(tx)

        await admission.count_asked(call, asked, opening)

    # Step 7.

    async def settle(self, result: Result, outcome: Outcome = "completed") -> None:
        """Raises `AuditError` if the record cannot be written now, and the end of the response is then withheld."""
        if result.response:
            await result.response.mask(self._call.engine)
        self._close()
        await self._recorder.write(Ending(outcome), result)
        if result.rest:
            await result.rest()

    async def stop(self, ending: Ending) -> None:
        """The steps stopped early. The record comes first, and then whatever the agent can still be told."""
        call = self._call
        try:
            result = self._door.stop(ending.violation)
        except Exception as error:
            ending = ending_of(call.id, error)
            result = self._door.fail(ending.violation) if ending.violation else Result()
            result = replace(result, cost=self._recorder.estimate)
        if not call.closed:
            self._close()
            await self._recorder.write_refusal(ending, result)
        if result.rest:
            with contextlib.suppress(Gone):
                await result.rest()

    async def _supervise(self, steps: Coroutine[Any, Any, None]) -> None:
        if ending := await supervise(self._call, steps):
            await self.stop(ending)

    def _close(self) -> None:
        self._call.close()
        if self._timer:
            self._timer.cancel()
