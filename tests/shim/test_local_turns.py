"""Behaviour rules on `guard_model`. The parity test compares their verdicts with those on a model's API."""

import json
from types import SimpleNamespace

import pytest

import exeat
from tests.support import providers
from tests.support.recordings import assert_unchanged, moves, replayed
from tests.support.shimming import EMAIL


def rule(kind, when=(), **params):
    return json.dumps({"behavior": [{"id": "rule", "kind": kind, "params": params, "when": when}]})


def saying(reply, options):
    async def astream(prompt):
        for letter in reply:
            yield letter

    model = SimpleNamespace(generate=lambda *_, **__: reply, stream=lambda prompt: iter(reply), astream=astream)
    return exeat.guard_model(model, **options)


def passes(reply, options, prompt="Hello", **arguments):
    try:
        assert saying(reply, options).generate(prompt, **arguments) == reply
    except exeat.BehaviorViolationError:
        return False
    return True


@pytest.mark.parametrize(("text", "shown"), [("guaranteed", "It is "), ("[REDACTED:email]", "")])
async def test_no_leak_of_forbidden_text_from_a_stream(door, text, shown):
    model, got = saying(f"It is guaranteed by {EMAIL}", door(rule("forbidden_text", text=text))), []
    with pytest.raises(exeat.BehaviorViolationError):
        async for part in model.astream("Hello"):
            got.append(part)
    assert "".join(got) == shown


def test_a_rule_that_needs_the_whole_reply_holds_the_stream(embedded):
    options = embedded(rule("must_match_json_schema", schema={"type": "object"}))
    assert list(saying('{"a": 1}', options).stream("Hello")) == ['{"a": 1}']
    with pytest.raises(exeat.BehaviorViolationError):
        next(saying('{"a": 1', options).stream("Hello"))
    assert not passes("", options)


@pytest.mark.parametrize(
    "shape",
    [
        lambda text: providers.reply("chat", text),
        lambda text: {"content": text, "model": "local", "finish_reason": "stop"},
        lambda text: [{"generated_text": text}],
        lambda text: {"message": {"role": "assistant", "content": text}, "done": True},
        lambda text: SimpleNamespace(answer=text),
    ],
)
def test_the_text_is_found_in_what_a_library_returns(embedded, shape):
    options = embedded(rule("must_match_json_schema", schema={"type": "object"}))
    assert [passes(shape(text), options) for text in ("{}", "no")] == [True, False]


def test_a_reply_that_only_calls_tools_is_no_answer_and_a_stop_reason_is_read(embedded):
    calling = providers.reply("chat", "", [providers.ToolCall("search", {})])
    assert passes(calling, embedded(rule("must_include_text_each", text="Acme")))
    options = embedded(rule("required_stop_reason", allowed=["end_turn"]))
    assert [passes({"text": "Hi", "finish_reason": why}, options) for why in ("stop", "length")] == [True, False]


def test_conditions_see_the_prompt_and_the_other_arguments(embedded):
    when = [
        {"path": "request.messages", "op": "contains", "value": "loan"},
        {"path": "model", "op": "==", "value": "a"},
    ]
    options = embedded(rule("forbidden_text", when, text="yes"))
    cases = [("A loan?", "a"), ([{"role": "user", "content": "A loan?"}], "a"), ("Tea?", "a"), ("A loan?", "b")]
    assert [passes("yes", options, prompt, model=model) for prompt, model in cases] == [False, False, True, True]


def test_tokens_count_in_the_conversation_even_those_of_a_refused_reply(embedded):
    options, long = embedded(rule("max_total_tokens", limit=1500)), providers.reply("chat", "Hi")
    assert [passes(reply, options) for reply in (long, "Hi", long, "Hi")] == [True, True, False, False]
    with exeat.conversation("another"):
        assert passes(long, options)


async def test_its_turns_replay(embedded):
    text = rule("forbidden_text", text="guaranteed")
    options = embedded(text)
    assert [passes(reply, options) for reply in ("It is likely", "It is guaranteed")] == [True, False]
    await assert_unchanged(embedded.state, text)
    other = await replayed(embedded.state, rule("forbidden_text", text="likely"))
    assert [move[:2] for move in moves(other)] == [("allowed", "blocked"), ("blocked", "allowed")]
