"""One call: whose it is, which rules it runs under, and the trace of what its checks have said."""

import time
import uuid
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Literal, NamedTuple

from exeat.audit.capture import Answered, AnswerStatus
from exeat.audit.record import MAX_ITEMS, CallKind, Cause, Continues, Entry, ProviderToolInfo, ToolCallInfo
from exeat.checks import sizes
from exeat.checks.events import is_mandatory
from exeat.engine.conversation import Conversation
from exeat.engine.services import Engine
from exeat.formats import Piece, apply_edits
from exeat.policy import Policy, Rules, Tool
from exeat.redact import Inspection
from exeat.redact.places import Counterpart
from exeat.store import pseudonyms
from exeat.violation import Reason, Refused, StageName, Step, Violation

HEAVY_BYTES = 256 * 1024
"""From this size on, work on a body leaves the event loop."""

_DAY = 86_400_000_000
_MAX_STEPS = 64
_MAX_MASKED = 256
_LONGEST_REMEMBERED = 4096
_OWN_STAGES: dict[Reason, StageName] = {
    Reason.BEHAVIOR_VIOLATION: "behavior",
    Reason.HALTED: "halt",
    Reason.REQUEST_TOO_LARGE: "request",
}
_FAILURES = (Reason.UPSTREAM_ERROR, Reason.INTERNAL_ERROR)


@lru_cache(4096)
def _source(policy: Policy, rule: str) -> str | None:
    return policy.source(rule)


@lru_cache(1024)
def _passed(policy: Policy, stage: StageName, detail: str, rule: str | None) -> Step:
    return Step(stage, "pass", detail, rule, rule and _source(policy, rule))


def is_policy_violation(violation: Violation) -> bool:
    """As against a fault, a halt or a wait, which `on_violation` says nothing about."""
    return not violation.rule.startswith("exeat.") and violation.reason is not Reason.BUDGET_HELD


class _Broken(NamedTuple):
    """Its step is made at the end, when its message can be masked off the event loop."""

    stage: StageName
    verdict: Literal["flag", "refuse"]
    violation: Violation


class Trace:
    """What a call's checks have said. It only grows, and it alone decides what `on_violation` makes of a violation."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self._mode = policy, policy.on_violation
        self.logs_only, self.gives_feedback = self._mode == "log", self._mode == "feedback"
        self.flags: list[Violation] = []
        self.blocked: Violation | None = None
        """Refused a part of the call, such as one item of a batch, while the rest went on."""
        self.tool_calls: list[ToolCallInfo] = []
        self.provider_tools: dict[ProviderToolInfo, None] = {}
        self.approvals: list[Answered] = []
        self.remark: str | None = None
        self.continues: Continues | None = None
        self.cause: Cause | None = None
        self.during: str | None = None
        self.provider_runs: dict[str, None] = {}
        """The hosted tools whose results are in the reply. Only `rules.flow` has them looked for."""
        self._steps: list[Step | _Broken] = []
        self._stage: StageName = "request"
        self._last_blocked: Violation | None = None
        self._redactions = 0

    def stops(self, violation: Violation) -> bool:
        return not violation.advisory and (not self.logs_only or is_mandatory(self._policy.rules, violation))

    def halts(self, violation: Violation) -> bool:
        """Whether this refusal also halts the agent."""
        return self._mode == "halt" and not violation.advisory and is_policy_violation(violation)

    def replaces(self, violation: Violation) -> bool:
        """Whether this refusal reads as a model's reply. A limit that passes by itself stays an error."""
        is_lasting = is_policy_violation(violation) and not violation.reason.retryable
        return self._mode in ("replace", "feedback") and is_lasting

    def feeds_back(self, violation: Violation) -> bool:
        """Whether this refusal of a call that a model asks for goes back to the model, while the reply goes on."""
        return self.gives_feedback and is_policy_violation(violation)

    def at(self, stage: StageName) -> None:
        """Whatever is raised from here on is that stage's verdict."""
        self._stage = stage

    def enforce(self, stage: StageName, violation: Violation | None) -> bool:
        """Refuse or flag, as the policy says. True if there was no violation."""
        if violation is None:
            return True
        self._stage = stage
        if self.stops(violation):
            raise Refused(violation)
        if violation not in self.flags and len(self.flags) < _MAX_STEPS:
            self.flags.append(violation)
            self._add(_Broken(stage, "flag", violation))
        return False

    def passed(self, stage: StageName, detail: str = "", rule: str | None = None) -> None:
        self._add(_passed(self._policy, stage, detail, rule))

    def redacted(self, detail: str) -> None:
        self._add(Step("content", "redact", detail))

    def count_redactions(self, total: int) -> bool:
        """`total` counts from the start of the call. False if there are no new ones."""
        count, self._redactions = total - self._redactions, total
        if count:
            self.redacted(f"{count} redacted")
        return bool(count)

    def block(self, violation: Violation, stage: StageName | None = None) -> None:
        """A refusal that stands though the call goes on."""
        self.blocked, self._last_blocked = self.blocked or violation, violation
        self._add(_Broken(stage or self._stage, "refuse", violation))

    @property
    def stage(self) -> StageName:
        return self._stage

    def list_tools(self, names: Iterable[str], *, allowed: bool) -> None:
        self.tool_calls += [ToolCallInfo(name, "allowed" if allowed else "blocked") for name in names]

    def list_provider_tool(self, info: ProviderToolInfo) -> None:
        if len(self.provider_tools) <= MAX_ITEMS:
            self.provider_tools[info] = None

    def answered(self, tool: str, status: AnswerStatus, actor: str | None, is_lasting: bool) -> None:
        self.approvals.append((tool, status, actor, is_lasting))

    def follows(self, earlier: Continues) -> None:
        self.continues = earlier

    def caused_by(self, cause: Cause, brief: str) -> None:
        self.cause, self.during = cause, brief

    def provider_ran(self, names: Iterable[str]) -> None:
        self.provider_runs.update(dict.fromkeys(names))

    def held(self, stage: StageName, why: str, rule: str, subject: str) -> None:
        """The rule leaves the verdict to a person."""
        self._add(Step(stage, "pass", why, rule, _source(self._policy, rule), subject))

    def note(self, remark: str) -> None:
        """For the record's `note`. The last one stands."""
        self.remark = remark

    def steps(
        self, content_flags: Iterable[Violation], refusal: Violation | None, told: Callable[[Violation], Violation]
    ) -> tuple[Step, ...]:
        """As the record has them. `told` gives a violation as it may be recorded."""
        steps = [*self._steps, *(_Broken("content", "flag", flag) for flag in content_flags)][:_MAX_STEPS]
        if refusal and refusal is not self.blocked and refusal is not self._last_blocked:
            steps.append(_Broken(self._stage, "refuse", refusal))
        return tuple([each if isinstance(each, Step) else self._step(each, told(each.violation)) for each in steps])

    def _step(self, broken: _Broken, told: Violation) -> Step:
        """A rule has one stage, at whichever point of the call its door could apply it."""
        is_content = broken.stage == "response" and told.reason is Reason.CONTENT_VIOLATION
        stage = "content" if is_content else _OWN_STAGES.get(told.reason, broken.stage)
        return Step(stage, broken.verdict, told.message, told.rule, _source(self._policy, told.rule), told.subject)

    def _add(self, step: Step | _Broken) -> None:
        if len(self._steps) < _MAX_STEPS:
            self._steps.append(step)


class Stopwatch:
    """Adds up the time that Exeat itself spends on a call. A `with` block counts, but for its pauses."""

    __slots__ = ("_depth", "_since", "nanoseconds")

    def __init__(self) -> None:
        self.nanoseconds = self._depth = self._since = 0

    def __enter__(self) -> None:
        self._depth += 1
        if self._depth == 1:
            self._since = time.perf_counter_ns()

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.nanoseconds += time.perf_counter_ns() - self._since

    async def paused[T](self, wait: Awaitable[T]) -> T:
        self.__exit__()
        try:
            return await wait
        finally:
            self.__enter__()


class Call:
    """Step 1: an agent, and the policy that the call keeps to its end. Only its own methods change it."""

    settled_stages: tuple[StageName, ...] = ()
    """In replay, the checks whose recorded verdicts stand, since the values that they judged were not kept."""
    recorded: Entry | None = None
    """In replay, its record."""

    def __init__(self, engine: Engine, agent: str, kind: CallKind, policy: Policy | None = None) -> None:
        self.engine, self.agent, self.kind = engine, agent, kind
        self.policy = policy or engine.roster.policies[agent]
        self.id, self.timestamp = str(uuid.uuid4()), engine.now()
        self.run = engine.agent_run
        self.trace, self.overhead = Trace(self.policy), Stopwatch()
        self.tool: Tool
        self.inspection: Inspection
        self.is_named = False
        """`tool` and `inspection` are there."""
        self.closed = False
        self.interruption: Violation | None = None
        self.output_bytes = 0
        """The most that was held against the limit on output."""
        self.changed_tools: set[str] = set()
        """The keys of the tools that `tool_pinning` refuses, as far as this call has asked."""
        self._conversation: Conversation | None = None
        self._masked: dict[str, str] = {}
        self._stop: Callable[[], object] | None = None
        self._held = 0
        engine.in_flight.add(self)

    # What it runs under.

    def use(self, tool: Tool) -> None:
        """Name the call's tool. Its rules apply from here on."""
        if tool.restores and tool.has_host and self.kind == "function":
            # The agent names a function or a stdio server as it likes, and sees what that is given.
            tool = replace(tool, restores=frozenset())
        if self.is_named and self.tool.rules is not tool.rules:
            self._masked = {}
        self.tool, self.inspection, self.is_named = tool, self.new_inspection(tool), True

    def widen(self, policy: Policy) -> None:
        """Take the same policy with the hosts that a person has allowed."""
        self.policy = policy

    def speaks(self, api: str) -> None:
        """Its request has turned out to be in this API. The rules stay the same."""
        self.tool = self.policy.speaking(self.tool, api)

    def new_inspection(self, tool: Tool) -> Inspection:
        return Inspection(
            tool.rules,
            key=self.engine.key_of(self.agent),
            on_violation=self.policy.on_violation,
            cache_dir=self.engine.cache_dir,
            extra=self.engine.plugins.watches,
        )

    def join(self, name: str | None) -> Conversation:
        """`name` is the agent's own choice, so it may hold anything."""
        is_safe = not name or self.masked(name) == name
        self._conversation = Conversation(self.engine, self.agent, self.policy, self.trace.stops, name, is_safe=is_safe)
        return self._conversation

    @property
    def conversation(self) -> Conversation:
        return self._conversation or self.join(None)

    # Its bounds.

    def hold(self, size: int) -> None:
        """Count memory against the proxy's bound, until the call is closed."""
        self.engine.allowance.take(self.agent, size, shared=len(self.engine.roster.policies) > 1)
        self._held += size

    def limit_request(self, size: int) -> None:
        """Not even `on_violation: log` lifts this, since a body is held whole until it has been inspected."""
        if violation := sizes.check_request_size(self.tool.rules, size):
            raise Refused(violation)

    def limit_output(self, size: int, what: str) -> None:
        if size > self.output_bytes:
            self.output_bytes = size
            if violation := sizes.check_output_size(self.tool.rules, size, what):
                self.trace.enforce("response", violation)

    def is_heavy(self, size: int) -> bool:
        """Whether a search of so many bytes belongs on a thread."""
        return size > HEAVY_BYTES or self.inspection.slow

    # Stopping it from outside.

    def stop_with(self, stop: Callable[[], object] | None) -> None:
        """How `interrupt` reaches whatever the call waits for."""
        self._stop = stop

    def interrupt(self, violation: Violation | None) -> None:
        """At a halt or a time limit, or with no violation when the agent no longer wants it. The first one counts."""
        if (stop := self._stop) and not self.closed:
            self.interruption, self._stop = violation, None
            stop()

    def close(self) -> None:
        assert not self.closed
        self.closed = True
        self.engine.in_flight.discard(self)
        self.engine.allowance.release(self.agent, self._held)

    # Its values.

    async def meet(self, other: Counterpart) -> None:
        """Before the request is inspected. Each value then goes where its origin allows."""
        if self.tool.restores or uses_pseudonyms(self.tool.rules):
            await self.recall_values()
            self.inspection.meet(other, self.engine.vaults[self.agent], self.tool.restores)

    async def recall_values(self) -> None:
        """Learn what other calls and other workers have."""
        vault, agent, now = self.engine.vaults[self.agent], self.agent, self.engine.now()
        vault.catch_up(await self.engine.commit(lambda tx: pseudonyms.since(tx, agent, vault.cursor, now)), now)

    def unsaved_values(self) -> dict[str, str]:
        """The rows that the vault is still to be given. Hand them to `saved` once they are in the store."""
        return dict(self.inspection.minted) if self.is_named else {}

    def saved(self, rows: Iterable[str]) -> None:
        for name in rows:
            self.inspection.minted.pop(name, None)

    async def save_values(self) -> None:
        """For what is learnt between admission and the record, which is stored before it travels."""
        if self.inspection.minted:
            rows, now, life = self.unsaved_values(), self.engine.now(), self.pseudonym_life
            await self.engine.commit(lambda tx: pseudonyms.save(tx, self.agent, rows, now, life))
            self.saved(rows)

    @property
    def pseudonym_life(self) -> int:
        return int(self.tool.rules.inspection.pseudonym_ttl_days * _DAY)

    # What may be said of it.

    def name_of(self, tool: Tool) -> str:
        """An undeclared name was chosen by the agent or a model, and may hold anything."""
        return tool.name if tool.name in self.policy.tools else self.masked(tool.name)

    def masked(self, text: str) -> str:
        """Text for a record or a refusal, less whatever the policy redacts."""
        if not self.is_named:
            return text
        if (known := self._masked.get(text)) is None:
            known = self._mask(text)
            if len(self._masked) < _MAX_MASKED and len(text) <= _LONGEST_REMEMBERED:
                self._masked[text] = known
        return known

    async def mask_ahead(self, *more: str | Violation | None) -> None:
        """Where scans are slow, mask on a thread what the record and a refusal will quote, for `masked` to recall."""
        if not (self.is_named and self.inspection.slow):
            return
        name = None if self.tool.name in self.policy.tools else self.tool.name
        quoted = (*more, name, self.trace.blocked, *self.trace.flags, *self.inspection.flags)
        texts = {each.message if isinstance(each, Violation) else each for each in quoted if each}
        if unknown := texts - self._masked.keys():
            await self.engine.compute(True, lambda: [self.masked(text) for text in unknown])

    def _mask(self, text: str) -> str:
        try:
            found = self.inspection.survey([Piece(text, None, (), False)]).get(0, ())
        except Exception:
            return "(withheld, since it could not be scanned)"
        return apply_edits(text, [edit for _, edit in found]) if found else text

    def told(self, violation: Violation) -> Violation:
        """As it may be recorded. A subject that the message withholds is withheld too."""
        message = violation.message if violation.reason is Reason.INTERNAL_ERROR else self.masked(violation.message)
        subject = violation.subject
        return replace(violation, message=message, subject=subject if subject and subject in message else None)

    def explained(self, violation: Violation) -> Violation:
        """The violation as the agent reads it: naming Exeat, the rule, and the way to change it."""
        verb = "could not complete" if violation.reason in _FAILURES else "refused"
        told = self.told(violation)
        rule = "" if told.rule in told.message else f" (rule {told.rule})"
        return replace(told, message=f"Exeat {verb} this call: {told.message}{rule}")


def uses_pseudonyms(rules: Rules) -> bool:
    return any(
        section and (section.strategy == "pseudonym" or "pseudonym" in section.strategies.values())
        for section in (rules.pii_redaction, rules.secret_detection)
    )
