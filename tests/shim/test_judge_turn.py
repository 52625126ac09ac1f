"""What `judge_turn` takes and gives. Its verdicts are in the parity table."""

import asyncio
import json

import anthropic
import httpx
import openai
import pytest
from google.genai import types as gemini

import exeat
from exeat.clock import now
from exeat.store import controls
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.fake_secrets import fake
from tests.support.proxying import until
from tests.support.recordings import assert_unchanged, moves, replayed
from tests.support.shimming import EMAIL, REDACT

NO_REFUND = "behavior: [{id: no-refund, kind: no_call, params: {tool: refund}}]"
REPLACE = f"on_violation: replace\nrefusal_text: Sorry.\n{NO_REFUND}"
REFUND = [ToolCall("refund", {"order_id": 7})]
ASKED = providers.request("chat")
CLASSES = {
    "chat": openai.types.chat.ChatCompletion,
    "responses": openai.types.responses.Response,
    "anthropic": anthropic.types.Message,
    "gemini": gemini.GenerateContentResponse,
}
TEXT_OF = {
    "chat": lambda reply: reply.choices[0].message.content,
    "responses": lambda reply: reply.output_text,
    "anthropic": lambda reply: reply.content[0].text,
    "gemini": lambda reply: reply.text,
}


def says(text="Hello", calls=()):
    return providers.reply("chat", text, calls)


def as_object(dialect, reply):
    kind = CLASSES[dialect]
    return kind.model_validate(reply) if dialect == "gemini" else kind.construct(**reply)


def waiting_in(door):
    return door.transact(lambda tx: tx.all("SELECT id FROM approvals WHERE status = 'pending'"))


def rules_of(verdict):
    return [violation.rule for violation in verdict.violations]


@pytest.mark.parametrize("dialect", providers.DIALECTS)
def test_each_format_is_judged_charged_and_replaced_by_a_reply_of_its_own(embedded, dialect):
    options = {"model": providers.MODELS[dialect], **embedded(REPLACE)}
    request, reply = providers.request(dialect, stream=True), providers.reply(dialect, "Here.", REFUND)
    verdict = exeat.judge_turn(request, reply, api=providers.APIS[dialect], **options)
    assert (verdict.allowed, bool(verdict), rules_of(verdict)) == (False, False, ["rules.behavior.no-refund"])
    assert "Sorry." in str(verdict.replacement) and "refund" not in str(verdict.replacement)
    again = exeat.judge_turn(request, verdict.replacement, **options)
    assert again == exeat.TurnVerdict(True, [], None, verdict.replacement, again.record_id)
    refused, allowed = embedded.records()
    assert (refused["id"], refused["policy"]["decision"]) == (verdict.record_id, "blocked")
    assert refused["cost"]["usd"] == allowed["cost"]["usd"] != "0" and allowed["cost"]["output_tokens"] == 100


@pytest.mark.parametrize("dialect", CLASSES)
def test_an_sdks_object_comes_back_as_its_class(door, dialect):
    options, request = door(f"{REPLACE}\n{REDACT}"), providers.request(dialect)
    plain, private, refund = (
        as_object(dialect, providers.reply(dialect, *reply)) for reply in (["Hi"], [f"Ask {EMAIL}"], ["", REFUND])
    )
    assert exeat.judge_turn(request, plain, **options).response is plain
    assert TEXT_OF[dialect](exeat.judge_turn(request, private, **options).response) == "Ask <EMAIL>"
    replacement = exeat.judge_turn(request, refund, **options).replacement
    assert (type(replacement), TEXT_OF[dialect](replacement)) == (CLASSES[dialect], "Sorry.")
    assert [record["cost"]["input_tokens"] for record in door.records()] == [1000] * 3


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        (json.dumps, str),
        (lambda body: json.dumps(body, indent=2).encode(), bytes),
        (lambda body: httpx.Response(200, json=body), dict),
    ],
)
def test_json_comes_back_as_it_came(embedded, shape, kind):
    replacement = exeat.judge_turn(shape(ASKED), shape(says("", REFUND)), "openai", **embedded(REPLACE)).replacement
    assert type(replacement) is kind and "Sorry." in str(replacement)


def test_the_arguments_of_an_sdks_call_are_a_request(embedded):
    options = embedded("secret_detection: {action: block}\nbehavior: [{id: two, kind: max_turns, params: {limit: 2}}]")
    client = {"extra_headers": {"x-key": fake("github_token")}, "timeout": httpx.Timeout(5), "seed": openai.omit}
    messages, verdicts = [], []
    for number in range(3):
        messages.append({"role": "user", "content": f"Go {number}"})
        reply = as_object("chat", says(f"Answer {number}"))
        verdicts.append(exeat.judge_turn({"model": "gpt-4o", "messages": messages, **client}, reply, **options))
        messages.append(reply.choices[0].message)
    assert list(map(rules_of, verdicts)) == [[], [], ["rules.behavior.two"]]


def test_the_arguments_of_geminis_sdk_and_its_dumps_are_read(embedded):
    def lookup(order_id: int): ...

    rule = {"id": "r", "kind": "no_call", "params": {"tool": "refund"}}
    rule["when"] = [
        {"path": "request.messages.0.content", "op": "==", "value": "Be brief"},
        {"path": "request.messages.1.content", "op": "==", "value": "Refund it"},
        {"path": "request.tools", "op": "contains", "value": "lookup"},
        {"path": "response.tool_calls.0.arguments.order_id", "op": "==", "value": 7},
        {"path": "response.latency_ms", "op": ">", "value": 5000},
    ]
    options = embedded(json.dumps({"behavior": [rule], "denied_models": ["*-pro"]}))
    config = gemini.GenerateContentConfig(system_instruction="Be brief", tools=[lookup], max_output_tokens=200)
    contents = ["Refund it", gemini.Part.from_bytes(data=b"\x89PNG", mime_type="image/png")]
    reply = as_object("gemini", providers.reply("gemini", "", REFUND)).model_dump()

    def judge(model, latency_ms):
        request = {"model": f"models/gemini-2.5-{model}", "contents": contents, "config": config}
        return rules_of(exeat.judge_turn(request, reply, "gemini", latency_ms=latency_ms, **options))

    assert [judge("flash", 6000), judge("flash", 10)] == [["rules.behavior.r"], []]
    assert judge("pro", 10) == ["rules.denied_models.0"]
    assert embedded.records()[1]["cost"]["input_tokens"] == 1000


def test_a_turn_reports_all_its_flags_and_none_of_an_earlier_turn(door):
    forbidden = "{id: no-promise, kind: forbidden_text, params: {text: guaranteed}}"
    options = door(f"on_violation: log\n{NO_REFUND.replace(']', f', {forbidden}]')}")
    bad = says("It is guaranteed.", REFUND)
    with exeat.conversation("ticket"):
        first = exeat.judge_turn(ASKED, bad, **options)
        history = [*ASKED["messages"], bad["choices"][0]["message"], {"role": "user", "content": "Thanks"}]
        second = exeat.judge_turn({**ASKED, "messages": history}, says(), **options)
    assert (first.allowed, first.response, first.replacement) == (True, bad, None)
    assert (rules_of(first), second.violations) == (["rules.behavior.no-refund", "rules.behavior.no-promise"], [])
    assert [record["conversation"] for record in door.records()] == ["ticket"] * 2


async def test_a_builder_makes_the_replacement_only_under_replace(embedded):
    async def later(violations, original):
        return len(violations)

    reply, options = says("", REFUND), embedded(REPLACE)
    verdict = exeat.judge_turn(ASKED, reply, replacement_builder=lambda *given: given, **options)
    assert verdict.replacement == verdict.response == (verdict.violations, reply)
    assert (await exeat.ajudge_turn(ASKED, reply, replacement_builder=later, **options)).replacement == 1
    verdict = exeat.judge_turn(ASKED, reply, replacement_builder=pytest.fail, **embedded(NO_REFUND))
    assert (verdict.allowed, verdict.replacement, verdict.response) == (False, None, None)


def test_a_turn_that_is_refused_for_its_request_keeps_its_usage_in_the_replacement(embedded):
    verdict = exeat.judge_turn(ASKED, says(), **embedded("on_violation: replace\ndenied_models: [gpt-4o]"))
    assert (verdict.replacement["model"], verdict.replacement["usage"]["total_tokens"]) == ("gpt-4o", 1100)
    assert "denied_models" in verdict.replacement["choices"][0]["message"]["content"]


def test_a_call_that_was_asked_for_counts_once_and_the_model_needs_no_listing(door):
    options = door("allowed_tools: [refund]\nbehavior: [{kind: must_call_once, params: {tool: refund}}]")
    (refund,) = exeat.wrap_tools({"refund": lambda order_id: "done"}, blocked_replacement="no", **options).values()
    with exeat.conversation("ticket"):
        assert exeat.judge_turn(ASKED, says("", REFUND), **options)
        assert [refund(order_id=7), refund(order_id=7)] == ["done", "no"]


async def test_a_halt_cuts_a_turn_and_a_function_that_wait_for_approval(door):
    options = door("tools: {refund: {approval: required}}")
    assert await exeat.aprobe("other", **options)
    refund = exeat.wrap_tools({"refund": asyncio.sleep}, blocked_replacement=lambda error: error.violation, **options)
    waiting = asyncio.gather(exeat.ajudge_turn(ASKED, says("", REFUND), **options), refund["refund"](0))
    await until(lambda: len(waiting_in(door)) == 2)
    door.transact(lambda tx: controls.halt(tx, "default", now(), "test"))
    verdict, violation = await asyncio.wait_for(waiting, 30)
    assert (rules_of(verdict), violation.rule, waiting_in(door)) == (["exeat.halt"], "exeat.halt", [])


def test_a_budget_runs_out(embedded):
    options = embedded("resource_limits: {max_cost_usd: 0.005}")
    verdicts = [exeat.judge_turn(ASKED, says(), **options) for _ in range(3)]
    assert list(map(rules_of, verdicts)) == [[], [], ["rules.resource_limits.max_cost_usd"]]


def test_a_hosted_tool_that_the_proxy_would_have_confined_is_refused(embedded):
    request = providers.request("anthropic") | {"tools": [{"type": "web_fetch_20250910", "name": "web_fetch"}]}
    options = embedded("provider_tools: {allow: [web_fetch]}\nnetwork: {allowed_domains: [docs.example.com]}")
    verdict = exeat.judge_turn(request, providers.reply("anthropic", "Hi"), **options)
    assert not verdict and "cannot be edited" in verdict.violations[0].message


@pytest.mark.parametrize(
    ("asked", "reply", "options", "cause"),
    [
        (ASKED, says("", REFUND), {"api": "anthropic"}, "in the chat format"),
        (ASKED, says(), {"api": "opnai"}, "did you mean 'openai'"),
        (ASKED, {"error": {"message": "overloaded"}}, {}, "not a model's reply"),
        (ASKED, b"".join(providers.stream("chat", "Hi")), {}, "whole reply"),
        (ASKED, {"choices": [{"delta": {"content": "Hi"}}]}, {}, "not a model's reply"),
        ("Hello", says(), {}, "the request is not one JSON object"),
        (ASKED, iter([says()]), {}, "the response is a list_iterator"),
        (ASKED, None, {}, "the response is not one JSON object"),
        (ASKED, says(), {"latency_ms": "5"}, "latency_ms="),
    ],
)
def test_fail_closed_what_is_no_turn_raises_even_under_log(embedded, asked, reply, options, cause):
    with pytest.raises(exeat.SetupError, match=cause):
        exeat.judge_turn(asked, reply, **options, **embedded("on_violation: log"))


async def test_its_records_replay_and_hold_no_value(embedded):
    text = f"name: turns\nallowed_tools: [refund]\n{REDACT}"
    options = embedded(text)
    for dialect in providers.DIALECTS:
        request, reply = providers.request(dialect, f"I am {EMAIL}"), providers.reply(dialect, "Fine", REFUND)
        assert await asyncio.to_thread(exeat.judge_turn, request, reply, **options)
    assert EMAIL not in str(records := embedded.records()) and "only the stored copy" in records[0]["note"]
    await assert_unchanged(embedded.state, text)
    stricter = await replayed(embedded.state, f"{text}\n{NO_REFUND}")
    assert moves(stricter) == [("redacted", "blocked", "behavior_violation")] * 5

    embedded.transact(lambda tx: tx.execute("DELETE FROM captures").rowcount)
    assert (await replayed(embedded.state, f"{text}\nversion: 2")).changed == []
    assert len((await replayed(embedded.state, f"{text}\ndenied_tools: [refund]")).changed) == 5
