"""Records and verdicts as text for a terminal."""

from collections.abc import Iterator

from exeat.audit.capture import Capture, CapturedMessage
from exeat.audit.record import Record
from exeat.audit.verifier import ChainReport, Report
from exeat.wording import counted, dollars, printable

__all__ = ["awaited", "counted", "details", "printable", "summary", "verdict"]


def summary(record: Record) -> str:
    call, violation = record["call"], record["violation"]
    parts = (
        f"{record['timestamp'][:19]}Z {record['id'][:8]} {record['policy']['decision']:<8}",
        *(record["agent"], call["tool"], call["method"], call["url"], call["status"]),
        None if record["outcome"] in {"completed", "refused"} else record["outcome"],
        record.get("during") and f"during {record['during']}",
        violation and violation["reason"],
        record["cost"]["usd"].strip("0.") and dollars(record["cost"]["usd"]),
        record["note"],
    )
    return printable(" ".join(str(part) for part in parts if part))


def details(record: Record, capture: Capture | None) -> str:
    lines = [*_fields(record), *_trace(record)]
    if capture:
        lines += _message(f"Request: {capture.method} {capture.url}", capture.request)
        lines += _message(f"Response: {capture.status}", capture.response) if capture.response else []
    return "\n".join(map(printable, lines))


def verdict(report: Report) -> str:
    """What a verification proved, and what it did not."""
    lines = [f"OK: {counted(report.records)} verified."]
    for chain in report.chains:
        lines += [f"{chain.origin}: seq {chain.first} to {chain.size - 1}, root {chain.root}"]
        lines += [f"  {remark}" for remark in _remarks(chain, report.end_proven)]
    if not report.end_proven:
        lines.append("Not proven: that the file is complete. Its tail, or a whole chain, could have been removed.")
    return "\n".join(map(printable, lines))


def awaited(calls: int) -> str:
    """A reader must not seal such calls itself: in a copy of a live state, that would fork the chain."""
    return (
        f"The trail has no record yet of {counted(calls, 'admitted call')}: still in flight, or cut off by a crash and "
        "recorded when the proxy next starts."
    )


def _remarks(chain: ChainReport, end_proven: bool) -> Iterator[str]:
    if chain.first:
        yield f"Retention dropped the first {counted(chain.first)}, and signed for that."
    if chain.signed > chain.first:
        yield f"A signed checkpoint covers everything up to seq {chain.signed - 1}."
    if chain.witnessed > chain.first:
        yield f"A witness saw the same chain up to seq {chain.witnessed - 1}."
    if (covered := max(chain.signed, chain.witnessed, chain.first)) < chain.size:
        yield f"Not proven: no checkpoint covers seq {covered} onwards, so those could have been rebuilt or cut short."
    if chain.later and end_proven:
        yield f"This is an earlier export. It lacks {counted(chain.later)} signed since, which --latest requires."


def _fields(record: Record) -> Iterator[str]:
    call, policy, violation, cost = record["call"], record["policy"], record["violation"], record["cost"]
    redaction, timing = record["redaction"], record["timing"]
    findings = (f"{f['count']} {f['category']} ({f['direction']}, {f['action']})" for f in redaction["findings"])
    tokens = (
        cost["model"] and f"for {cost['input_tokens']} tokens in and {cost['output_tokens']} out of {cost['model']}"
    )
    fields = {
        "Record": [record["id"], f"(seq {record['seq']} of {record['origin']})"],
        "Time": [record["timestamp"]],
        "Agent": [record["agent"]],
        "Conversation": [record["conversation"]],
        "Tool": [call["tool"], f"({call['kind']})"],
        "Call": [call["method"], call["url"], call["status"]],
        "Cause": _cause(record),
        "Marks": [", ".join(record.get("marks", ()))],
        "Decision": [policy["decision"], f"({record['outcome']})"],
        "Policy": [policy["name"], policy["version"], policy["digest"]],
        "Violation": [violation and f"{violation['reason']} ({violation['rule']}): {violation['message']}"],
        "Redactions": [
            f"{redaction['input_redactions']} in the request, {redaction['output_redactions']} in the reply"
        ],
        "Findings": [", ".join(findings)],
        "Uninspected": [", ".join(call["uninspected"])],
        "Tool calls": [", ".join(f"{each['name']} ({each['decision']})" for each in record["tool_calls"])],
        "Cost": [dollars(cost["usd"]), tokens, cost["estimated"] and "(estimated)"],
        "Duration": [f"{timing['duration_us'] / 1000:.1f} ms, of which Exeat {timing['overhead_us'] / 1000:.1f} ms"],
        "Note": [record["note"]],
        "Hash": [record["merkle"]["entry_hash"]],
    }
    for name, parts in fields.items():
        if any(parts):
            yield f"{name:<13}" + " ".join(str(part) for part in parts if part)


def _cause(record: Record) -> list[str]:
    if not (cause := record.get("cause")):
        return []
    others = ", ".join(f"{each['tool']} of {each['id'][:8]}" for each in cause.get("others", ()))
    return [f"during {record['during']}, which {cause['id'][:8]} asked for", others and f"(also open: {others})"]


def _trace(record: Record) -> Iterator[str]:
    if record["trace"]:
        yield from ("", "Trace")
    for step in record["trace"]:
        rule = " at ".join(filter(None, (step["rule"], step["source"])))
        yield f"  {step['verdict']:<7}{step['stage']:<14} {step['detail']}{f' [{rule}]' if rule else ''}".rstrip()


def _message(title: str, message: CapturedMessage) -> list[str]:
    if message.body is None:
        body = f"(body not kept: {message.omitted})"
    else:
        try:
            body = message.body.decode().replace("\r\n", "\n").expandtabs(4)
        except UnicodeDecodeError:
            body = f"({len(message.body)} bytes that are not text; `exeat audit export --format har` has them)"
    lines = [f"{name}: {value}" for name, value in message.headers] + (["", *body.split("\n")] if body else [])
    # Indented, so that no body can pass for one of our own lines.
    return ["", title, *(line and f"  {line}" for line in lines)]
