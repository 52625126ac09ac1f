"""`stream_enforce` as a context manager, and what it leaves in `result_out`."""

import contextlib
from unittest.mock import ANY

import pytest

import exeat
from tests.support.shimming import EMAIL, REDACT

TOKENS = ["Ask ", EMAIL[:7], EMAIL[7:], " or ", EMAIL, "."]


async def later(tokens, closed=None):
    try:
        for token in tokens:
            yield token
    finally:
        if closed is not None:
            closed.append(True)


async def test_each_way_of_reading_leaves_one_result(door):
    results = []
    options = {"result_out": results, **door(f"name: desk\n{REDACT}")}
    texts = ["".join(exeat.stream_enforce(TOKENS, **options))]
    with exeat.stream_enforce(TOKENS, **options) as stream:
        texts.append("".join(stream))
    async with exeat.stream_enforce(later(TOKENS), **options) as stream:
        texts.append("".join([part async for part in stream]))
    assert texts == ["Ask <EMAIL> or <EMAIL>."] * 3
    assert results == [exeat.StreamResult(ANY, "stream", "desk", "redacted", None, 6, 2, ["email"], {"email": 2})] * 3
    assert [each.record_id for each in results] == [record["id"] for record in door.records()]


async def test_leaving_early_closes_the_source_and_records_the_call(door):
    results, closed = [], []
    options = {"result_out": results, **door()}
    with exeat.stream_enforce(source := (token for token in TOKENS), **options) as stream:
        next(stream)
    async with exeat.stream_enforce(later(TOKENS, closed), **options) as stream:
        await anext(stream)
    assert (list(source), closed) == ([], [True])
    assert [(each["id"], each["outcome"]) for each in door.records()] == [
        (each.record_id, "aborted") for each in results
    ]
    with exeat.stream_enforce(source := (token for token in TOKENS), **options):
        pass
    assert (list(source), results[2]) == ([], exeat.StreamResult(tool_name="stream"))


@pytest.mark.parametrize(
    ("policy", "decision"),
    [
        ("pii_redaction: {action: block}", "blocked"),
        ("denied_tools: [stream]", "blocked"),
        ("pii_redaction: {action: warn}", "flagged"),
    ],
)
def test_a_result_has_the_violation(door, policy, decision):
    results = []
    with pytest.raises(exeat.EnforcementViolation) if decision == "blocked" else contextlib.nullcontext():
        list(exeat.stream_enforce(TOKENS, result_out=results, **door(policy)))
    (result,), record = results, door.only_record()
    assert (result.record_id, result.decision, result.violation.rule) == (
        record["id"],
        decision,
        record["violation"]["rule"],
    )


async def test_a_stream_that_a_function_returns_is_screened_like_any_generator(embedded):
    options = embedded(f"tools: {{stream: {{rules: {{pii_redaction: false}}}}}}\n{REDACT}")
    passing = exeat.enforce(tool_name="outer", **options)(lambda wrap: exeat.stream_enforce(wrap([EMAIL]), **options))
    assert list(passing(list)) == [part async for part in passing(later)] == ["<EMAIL>"]


def test_a_bare_stream_is_no_turn(embedded):
    options = embedded("behavior: [{kind: forbidden_text, params: {text: Ask}}]")
    assert "".join(exeat.stream_enforce(["Ask"], **options)) == "Ask"
