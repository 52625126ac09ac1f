"""What the counts say, in sentences that several frameworks share. None of them draws a conclusion."""

from collections.abc import Callable

from exeat.audit.report.tally import Row, Table, Tally
from exeat.violation import Reason
from exeat.wording import dollars

type Narrative = Callable[[Tally], str]


def count(number: int, noun: str, plural: str | None = None) -> str:
    if number == 1:
        return f"1 {noun}"
    return f"{f'{number:,}' if number else 'no'} {plural or f'{noun}s'}"


def decisions(tally: Tally) -> str:
    made = tally.total.decisions
    return (
        f"Exeat decided {count(tally.total.calls, 'call')} from {_names(tally.agents, 'agent')}. It allowed "
        f"{made['allowed']:,} unchanged and {made['redacted']:,} after redaction, let {made['flagged']:,} through "
        f"with a flag, and blocked {made['blocked']:,}."
    )


def violations(tally: Tally) -> str:
    if not (ranked := tally.violations.ranked()):
        return "No record names a broken rule."
    (names, group), total = ranked[0], sum(group.calls for _, group in ranked)
    return (
        f"The trail holds {count(total, 'violation')} of {_names(tally.violations, 'rule')}. The most frequent, with "
        f"{group.calls:,}, was {names['reason'] or 'none in particular'}."
    )


def logging(tally: Tally) -> str:
    total = tally.total
    return (
        f"The period has {count(total.calls, 'record')} of calls, written automatically between {total.first[:10]} "
        f"and {total.last[:10]}, each with its time, agent, tool, policy and decision. Crashes cut off "
        f"{count(tally.outcomes['interrupted'], 'call')}, and the trail notes "
        f"{count(tally.actions['gap'], 'gap')} in its own recording."
    )


def retention(tally: Tally) -> str:
    return (
        f"The oldest record that is still kept is from {(tally.oldest or '')[:10]}. In the period, retention recorded "
        f"{count(tally.actions['exeat.retention'], 'deletion')} of old records or captured bodies."
    )


def tools(tally: Tally) -> str:
    text = f"Agents called {_names(tally.tools, 'tool')}. A refusal names its rule, in the record and to the agent."
    if not (inner := tally.tool_calls):
        return text
    return (
        f"{text} Inside that traffic Exeat judged {count(inner.total(), 'further tool call')}, such as those that a "
        f"model asked for, and blocked {inner['blocked']:,}."
    )


def access(tally: Tally) -> str:
    return (
        f"Calls came from {_names(tally.agents, 'agent')} and used {_names(tally.tools, 'tool')}. Exeat blocked "
        f"{count(_blocked(tally, Reason.TOOL_DENIED), 'call')} for a tool or model that the agent may not use, and "
        f"{count(_blocked(tally, Reason.APPROVAL_DENIED), 'call')} for want of approval."
    )


def boundary(tally: Tally) -> str:
    return (
        f"Exeat blocked {count(_blocked(tally, Reason.DOMAIN_DENIED), 'call')} to destinations outside the policy, "
        f"and {count(_blocked(tally, Reason.ADDRESS_DENIED), 'call')} to private or reserved addresses."
    )


def oversight(tally: Tally) -> str:
    done = tally.actions
    approved, denied, expired = (done[f"approval.{answer}"] for answer in ("approve", "deny", "expire"))
    held = approved + denied + expired
    return (
        f"The trail records {count(done['halt'], 'halt')} and {count(done['resume'], 'resumption')}; halts stopped "
        f"{count(_blocked(tally, Reason.HALTED), 'call')}. It records {count(held, 'call')} held for approval"
        + (f": {approved:,} approved, {denied:,} denied and {expired:,} not answered in time." if held else ".")
    )


def policies(tally: Tally) -> str:
    return (
        f"Calls were decided under {_names(tally.policies, 'policy version')}. Each record carries its policy's "
        "digest, so a change shows even where the name and version stayed the same."
    )


def models(tally: Tally) -> str:
    calls = sum(group.calls for group in tally.models.groups.values())
    return (
        f"Agents made {count(calls, 'call')} to {_names(tally.models, 'model')}, with "
        f"{tally.total.input_tokens:,} tokens in and {tally.total.output_tokens:,} out."
    )


def limits(tally: Tally) -> str:
    stopped = _blocked(tally, Reason.COST_LIMIT, Reason.BUDGET_HELD, Reason.RATE_LIMIT)
    estimated = f", estimated for {count(tally.estimated, 'call')}" if tally.estimated else ""
    return (
        f"Recorded spend was {dollars(tally.total.usd)}{estimated}. "
        f"Budgets and rate limits blocked {count(stopped, 'call')}."
    )


def recipients(tally: Tally) -> str:
    groups = tally.recipients.groups.values()
    return (
        f"Exeat let {count(sum(group.calls for group in groups), 'call')} leave for {_names(tally.recipients, 'host')}."
        f" Requests to {count(sum(bool(group.passed) for group in groups), 'host')} held findings that were left in."
    )


def personal_data(tally: Tally) -> str:
    return _found([row for row in tally.findings_rows() if row["kind"] == "personal data"], "of personal data")


def sensitive_data(tally: Tally) -> str:
    return _found(tally.findings_rows(), "of personal data, secrets or the policy's own patterns")


def uninspected(tally: Tally) -> str:
    return f"Records mark {count(tally.total.uninspected, 'call')} as having parts that could not be inspected."


def _found(rows: list[Row], what: str) -> str:
    if not rows:
        return f"The records hold no findings {what}. That is also what they show when detection is off."
    found, redacted, blocked, left = (
        sum(row[key] for row in rows) for key in ("found", "redacted", "blocked", "left_in")
    )
    return (
        f"Detectors made {count(found, 'finding')} {what}, in {count(len(rows), 'category', 'categories')}: "
        f"{redacted:,} redacted, {blocked:,} blocked and {left:,} left in with a warning."
    )


def _names(table: Table, noun: str) -> str:
    return f"more than {len(table.groups) - 1:,} {noun}s" if table.overflowed else count(len(table.groups), noun)


def _blocked(tally: Tally, *reasons: Reason) -> int:
    return sum(
        group.decisions["blocked"] for (reason, _), group in tally.violations.groups.items() if reason in reasons
    )
