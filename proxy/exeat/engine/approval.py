"""Holds a call until a person decides."""

import contextlib
import shlex
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from exeat.audit.record import body_hash
from exeat.engine.approval_summary import MAX_SHOWN_CHARACTERS, body_text, summarise
from exeat.engine.call import Call
from exeat.engine.door import Redacted, ToolUse
from exeat.engine.plugins.api import PendingCall
from exeat.engine.services import Engine
from exeat.engine.tools import ServedTool, shown_json
from exeat.errors import AuditError
from exeat.policy import Tool
from exeat.redact.vault import Vault
from exeat.scan import PSEUDONYM
from exeat.store import Transaction, approvals, pseudonyms
from exeat.violation import Reason, Refused, Violation

type Answers = Callable[[str], approvals.ApprovalAnswer]
"""Gives the answer for a tool's name, or for a question's topic."""

MAX_WAITING = 50
"""For each agent, so that none can bury the list that a person has to read."""
_POLL_SECONDS = 0.2


@dataclass(frozen=True, slots=True)
class Question:
    """Why a call waits for a person."""

    rule: str
    why: str
    """Plain sentences, shown above the request."""
    lasting: str | None = None
    """The wording of a second kind of yes, such as "allow this host from now on". Whoever asks gives it effect."""
    subject: str | None = None
    """What that answer would cover."""
    topic: str | None = field(default=None, kw_only=True)
    """An agent's calls with the same topic ask once, and share the answer."""
    on_lasting: Callable[[Transaction, str], None] | None = field(default=None, kw_only=True)
    """Given who chose the lasting answer. It runs before any call goes on, and also if all of them have left."""
    is_covered: Callable[[Transaction], bool] | None = field(default=None, kw_only=True)
    """Whether a lasting answer to another call, given while this one waits, covers it too."""


def show_request(pending: PendingCall, redacted: Redacted | None) -> str:
    """A whole request, for a person to judge."""
    title = f"{pending.method} {pending.url}" if pending.url else pending.tool
    if redacted is None:
        return f"{title}\n\nWhat passes through it cannot be inspected."
    if redacted.description:
        return f"{title}\n\n{redacted.description}"
    headers = "".join(f"{name}: {value}\n" for name, value in redacted.headers) + "\n" if pending.url else ""
    return f"{title}\n{headers}{body_text(redacted.body)}"


def show_use(call: Call, use: ToolUse) -> str:
    """One call within a request or a reply, likewise."""
    return f"{call.name_of(use.tool)}\n{shown_json(call, use, for_person=True).decode()}"


async def await_approval(
    call: Call, tool: Tool, request: str, answers: Answers | None, question: Question | None = None
) -> approvals.ApprovalAnswer | None:
    """Returns a yes, or None under `on_violation: log`, and raises at any other answer.

    `request` is the redacted text of exactly what will go on. With no `question`, the tool's own rule asks.
    """
    question = question or Question(approval_rule(call, tool), "")
    rule, name = question.rule, call.name_of(tool)
    call.trace.at("approval")
    if call.trace.logs_only:
        message = f"{name} would have waited for approval"
        call.trace.enforce("approval", Violation(Reason.APPROVAL_DENIED, rule, message))
        return None

    about = question.topic or name
    answer = answers(about) if answers else await call.overhead.paused(_ask_operator(call, name, request, question))
    answer = replace(answer, is_lasting=answer.is_lasting and question.lasting is not None)
    call.trace.answered(about, answer.status, answer.actor, answer.is_lasting)
    if answer.status == "approved":
        chosen = f": {question.lasting}" if answer.is_lasting else ""
        call.trace.passed("approval", f"approved by {answer.actor}{chosen}", rule)
        return answer
    if answer.status == "denied":
        raise Refused(Violation(Reason.APPROVAL_DENIED, rule, f"an operator denied this call to {name}"))
    seconds = call.policy.rules.approvals.timeout_seconds
    command = shlex.join(["exeat", "approvals", *(call.engine.command_flags or ())])
    message = f"nobody approved {name} within {seconds:g} s; an operator answers with `{command}`"
    raise Refused(Violation(Reason.APPROVAL_DENIED, rule, message))


def reveal(tx: Transaction, approval: approvals.Approval, actor: str, now: int) -> dict[str, str]:
    """The values behind a waiting call's pseudonyms. They are given only together with a record of who asked."""
    vault = Vault()
    vault.catch_up(pseudonyms.since(tx, approval.agent, 0, now), now)
    values = {name: value for name in PSEUDONYM.findall(approval.request) if (value := vault.value_of(name))}
    if values:
        approvals.note_revealed(tx, approval, values, actor, now)
    return values


def approval_rule(call: Call, tool: Tool) -> str:
    """The key that asks for approval, which for an MCP or GraphQL tool may be its server's."""
    asker = tool.server if isinstance(tool, ServedTool) and not call.policy.tool(tool.name).approval else tool
    return f"{asker.rule}.approval"


async def _ask_operator(call: Call, name: str, request: str, question: Question) -> approvals.ApprovalAnswer:
    engine, now = call.engine, call.engine.now()
    # The first question has the call's own id, so that its record is easy to find.
    asked = str(uuid.uuid4()) if call.trace.approvals else call.id
    digest = body_hash(request.encode("utf-8", "surrogatepass"))
    deadline = now + int(call.policy.rules.approvals.timeout_seconds * 1_000_000)
    cause = f"It is made during {call.trace.during}." if call.trace.during else ""
    why = await engine.compute(call.inspection.slow, call.masked, f"{question.why} {cause}".strip())
    shown, warning = await engine.compute(len(request) > MAX_SHOWN_CHARACTERS, summarise, request)
    why = f"{why} {warning}".strip()
    approval = approvals.Approval(asked, call.agent, name, digest, shown, now, deadline, why, question.lasting)
    await call.save_values()  # So that the person can have them revealed.
    if question.topic is None or engine.inline:
        return await _wait(engine, approval, question, call)
    return await engine.questions.join((call.agent, question.topic), lambda: _wait(engine, approval, question))


async def _wait(
    engine: Engine, approval: approvals.Approval, question: Question, alone: Call | None = None
) -> approvals.ApprovalAnswer:
    """With the call that waits `alone`, a halt ends the wait. The shim's calls have no task that it could cancel."""
    asked, agent, now = approval.id, approval.agent, approval.requested_at

    def enqueue(tx: Transaction) -> bool:
        """False if another worker has already put the question."""
        if approvals.count_waiting(tx, agent, now) >= MAX_WAITING:
            message = f"{MAX_WAITING} of this agent's calls already wait for approval; try again when one is answered"
            raise Refused(Violation(Reason.RATE_LIMIT, "exeat.max_waiting_approvals", message, retry_after=10))
        is_new = question.topic is None or question.topic not in approvals.topics(tx, agent, now)
        approvals.request(tx, approval, question.topic)
        return is_new

    try:
        if await engine.commit(enqueue):
            engine.announce(approval, engine.approval_observers)
        while True:
            answer = (await engine.read(lambda tx: approvals.poll(tx, [asked], engine.now())))[asked]
            if answer.status == "expired":
                await engine.commit(lambda tx: approvals.expire(tx, engine.now()))
            if answer.status != "pending":
                break
            is_covered: bool = await engine.read(question.is_covered) if question.is_covered else False
            if is_covered:
                return approvals.ApprovalAnswer("approved", "the lasting answer to another call", approval.digest)
            await engine.sleep(_POLL_SECONDS)
            if alone and alone.interruption:
                raise Refused(alone.interruption)
        if answer.digest != approval.digest:
            return approvals.ApprovalAnswer("withdrawn")
        if answer.is_lasting and (keep := question.on_lasting):
            await engine.commit(lambda tx: keep(tx, answer.actor or "an operator"))
        return answer
    finally:
        with contextlib.suppress(AuditError):
            await engine.commit(lambda tx: approvals.withdraw(tx, asked))
