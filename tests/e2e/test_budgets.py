"""Caps, rates and reservations, as an agent and an operator meet them."""

import asyncio
import json
from collections import Counter
from decimal import Decimal

import httpx
import pytest

from exeat.turn import Usage
from tests.support.governing import (
    Clock,
    Stall,
    ask,
    http_tool,
    policy,
    reason,
    recorded,
    says,
    sdk_options,
    standing,
    usd,
)
from tests.support.ledger import NOW
from tests.support.proxying import until

# Each output token costs a tenth of a cent, and input is free.
BY_OUTPUT = {"prices": {"gpt-4o": {"input": 0, "output": 1000}}}
PROSE = "the quick brown fox jumps over the lazy dog and runs away, " * 3400


def capped(limit, top=BY_OUTPUT, **limits):
    return policy(top, resource_limits={"max_cost_usd": limit, **limits})


async def test_limits_hold_a_dollar_admits_three_thirty_cent_calls_at_once(proxied, upstream):
    proxy, stall = await proxied(capped(1)), Stall()
    upstream.reply = stall.whole(says("chat", "ok", usage=Usage(5, 10)))
    calls = [asyncio.create_task(ask(proxy, max_tokens=300)) for _ in range(8)]
    await until(lambda: sum(call.done() for call in calls) == 5 and len(upstream.requests) == 3)
    held = next(call.result() for call in calls if call.done())
    assert (held.status_code, reason(held)) == (429, "budget_held")
    assert 1 <= int(held.headers["retry-after"]) <= 60 and "x-should-retry" not in held.headers

    status = await proxy.command("status", "--json")
    (budget,) = json.loads(status.stdout)["agents"][0]["budgets"]
    assert (budget["spent"], budget["held"], budget["remaining"]) == ("0", "0.9", "0.1")

    stall.go.set()
    assert Counter(map(reason, await asyncio.gather(*calls))) == {None: 3, "budget_held": 5}
    assert reason(await ask(proxy, max_tokens=300)) is None


async def test_limits_hold_for_200_parallel_calls_with_stated_limits(proxied, upstream):
    proxy = await proxied(capped(0.25, {}))
    proxy.client = proxy.new_client(http2=True, limits=httpx.Limits(max_connections=None))
    # The dearest honest answer: a short prompt with its template, and output that ran to its limit.
    upstream.reply = lambda seen: says("chat", "ok", usage=Usage(12, seen.json()["max_tokens"]))
    for _ in range(2):
        responses = await asyncio.gather(*(ask(proxy, max_tokens=300 + n) for n in range(200)))
        assert set(map(reason, responses)) <= {None, "budget_held", "cost_limit"}
    records = proxy.records()
    assert len(records) == 400
    assert Decimal("0.24") < sum(map(usd, records)) == standing(proxy).spent["total"].usd <= Decimal("0.25")
    assert not standing(proxy).held


ROUND = {"prices": {"gpt-4o": {"input": 1000, "output": 2000}}}


async def test_limits_hold_a_small_cap_admits_short_calls_one_at_a_time(proxied, upstream):
    proxy = await proxied(capped(0.1, ROUND))
    proxy.client = proxy.new_client(http2=True, limits=httpx.Limits(max_connections=None))
    upstream.reply = says("chat", "ok", usage=Usage(10, 10))
    responses = await asyncio.gather(*(ask(proxy, prompt="hi", max_tokens=10) for _ in range(200)))
    assert {None, "budget_held"} <= set(map(reason, responses))
    last = [await ask(proxy, prompt="hi", max_tokens=10) for _ in range(3)][-1]
    assert (reason(last), standing(proxy).spent["total"].usd) == ("cost_limit", Decimal("0.09"))


async def test_a_short_call_fits_a_small_token_rate_but_not_in_strict_mode(proxied, upstream):
    upstream.reply = says("chat", "ok", usage=Usage(30, 20))
    proxy = await proxied(policy(rate_limits={"global_limit": {"max_tokens": 100}}))
    assert [reason(await ask(proxy, prompt="hi", max_tokens=20)) for _ in range(3)] == [None, None, "rate_limit"]
    await proxy.stop()
    strict = await proxied(capped(0.2, ROUND, default_max_output_tokens=10))
    assert reason(await ask(strict, prompt="hi", max_tokens=10)) == "cost_limit"


async def test_a_hold_is_released_when_the_server_is_unreachable_the_client_leaves_or_time_runs_out(proxied, upstream):
    tools = {"llm": {"match": {"host": "llm.test:8443"}, "api": "openai"}}
    limits = {"max_cost_usd": 1, "max_call_duration_seconds": 0.5}
    hosts = {"allowed_domains": ["llm.test:8443", "api.openai.com"]}
    proxy = await proxied(policy(BY_OUTPUT | {"tools": tools}, resource_limits=limits, network=hosts))
    body = {"model": "gpt-4o", "messages": [], "max_tokens": 900}
    assert reason(await proxy.client.post("https://llm.test:8443/v1/chat/completions", json=body)) == "upstream_error"
    upstream.reply = Stall().whole({})
    assert reason(await ask(proxy, max_tokens=900)) == "timeout"
    leaving = asyncio.create_task(ask(proxy, max_tokens=900))
    await until(lambda: len(upstream.requests) == 2)
    leaving.cancel()
    await recorded(proxy, 3)
    assert (standing(proxy).held.usd, standing(proxy).in_flight) == (0, 0)


async def test_a_first_call_with_no_output_limit_is_not_starved_and_then_spent_is_final(proxied, upstream):
    proxy = await proxied(capped(0.05))
    upstream.reply = says("chat", "ok")
    assert reason(await ask(proxy)) is None
    spent = await ask(proxy)
    assert (spent.status_code, reason(spent), spent.headers["x-should-retry"]) == (402, "cost_limit", "false")
    assert reason(await proxy.client.get("https://api.openai.com/v1/models")) is None


async def test_a_long_prompt_that_fits_runs_alone_though_its_bound_does_not_fit(proxied, upstream):
    proxy, stall = await proxied(capped(0.25, {})), Stall()
    upstream.reply = stall.whole(says("anthropic", "ok", usage=Usage(len(PROSE) // 4, 100)))
    first = asyncio.create_task(ask(proxy, "anthropic", PROSE))
    await until(lambda: upstream.requests or first.done())
    assert reason(await ask(proxy, "anthropic", "Hi")) == "budget_held"
    stall.go.set()
    assert reason(await first) is None
    assert reason(await ask(proxy, "anthropic", PROSE)) == "cost_limit"
    assert reason(await ask(proxy, "anthropic", "Hi")) is None
    assert standing(proxy).spent["total"].usd < Decimal("0.31")


@pytest.mark.parametrize(
    ("prompt", "limits"),
    [("0f3A9c+7" * 25_000, {"max_tokens": 100}), (PROSE * 4, {})],
    ids=["dense text", "no output limit"],
)
async def test_limits_hold_for_a_prompt_that_would_itself_pass_the_cap(proxied, upstream, prompt, limits):
    proxy = await proxied(capped(0.25, {}))
    assert reason(await ask(proxy, prompt=prompt, **limits)) == "cost_limit"
    assert upstream.requests == []


async def test_strict_mode_writes_a_limit_in_and_admits_nothing_on_a_guess(proxied, upstream):
    proxy = await proxied(capped(0.25, {}, default_max_output_tokens=64))
    upstream.reply = says("chat", "ok")
    await ask(proxy)
    await ask(proxy, max_tokens=500)
    written, stated = (seen.json() for seen in upstream.requests)
    assert (written["max_completion_tokens"], stated["max_tokens"]) == (64, 500)
    assert "max_completion_tokens" not in stated
    assert reason(await ask(proxy, "anthropic", PROSE)) == "cost_limit"


async def test_the_real_sdks_make_one_attempt_on_a_spent_budget(proxied, upstream, stack):
    import anthropic
    import openai

    proxy = await proxied(capped(0.05, cost_period="day"), clock=Clock(NOW))
    upstream.reply = says("chat", "ok")
    await ask(proxy)
    asked = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 10}
    with pytest.raises(openai.APIStatusError) as first:
        await openai.AsyncOpenAI(**sdk_options(proxy, stack)).chat.completions.create(model="gpt-4o", **asked)
    with pytest.raises(anthropic.APIStatusError) as second:
        await anthropic.AsyncAnthropic(**sdk_options(proxy, stack)).messages.create(model="claude-haiku-4-5", **asked)
    for error in (first.value, second.value):
        assert error.status_code == 402 and "retry-after" not in error.response.headers
        assert "Exeat" in error.message and "2026-12-21T00:00:00Z" in error.message
    assert [record["outcome"] for record in proxy.records()] == ["completed", "refused", "refused"]


async def test_an_unknown_model_is_refused_under_a_cap_or_charged_the_fallback(proxied, upstream):
    upstream.reply = says("chat", "ok", model="mystery-1")
    proxy = await proxied(capped(1))
    refused = await ask(proxy, model="mystery-1")
    assert reason(refused) == "cost_limit" and "`prices`" in refused.text
    await proxy.stop()
    proxy = await proxied(capped(1, fallback_price={"input": 10, "output": 100}))
    assert usd(proxy.record(await ask(proxy, model="mystery-1"))) == Decimal("0.02")
    assert len(upstream.requests) == 1


async def test_an_unmetered_endpoint_is_never_free_under_a_cap(proxied, upstream):
    images = {"match": {"host": "api.openai.com", "path": "/v1/images/**"}, "cost_usd": 0.6}
    proxy = await proxied(capped(1, {"tools": {"images": images}}))
    speech = await proxy.client.post("https://api.openai.com/v1/audio/speech", json={"model": "tts-1"})
    assert reason(speech) == "cost_limit" and "cost_usd" in speech.text
    assert reason(await ask(proxy, "responses", background=True)) == "cost_limit"
    drawn = [await proxy.client.post("https://api.openai.com/v1/images/generations", json={}) for _ in range(2)]
    assert list(map(reason, drawn)) == [None, "cost_limit"]
    assert len(upstream.requests) == 1


@pytest.mark.parametrize("dialect", ["chat", "gemini", "bedrock"])
async def test_only_allowed_models_are_reached(proxied, upstream, dialect):
    proxy = await proxied(policy(allowed_models=["small-*"], denied_models=["small-old"]))
    upstream.reply = says(dialect, "ok")
    reasons = [reason(await ask(proxy, dialect, model=model)) for model in ("small-1", "large-1", "small-old")]
    assert (reasons, len(upstream.requests)) == ([None, "tool_denied", "tool_denied"], 1)


async def test_a_token_rate_counts_real_tokens_and_frees_up(proxied, upstream):
    clock = Clock(NOW)
    limit = {"max_tokens": 2500, "window_seconds": 3600}
    proxy = await proxied(policy(rate_limits={"global_limit": limit}), clock=clock)
    upstream.reply = says("chat", "ok")
    responses = [await ask(proxy, max_tokens=300) for _ in range(3)]
    assert list(map(reason, responses)) == [None, None, "rate_limit"]
    assert responses[2].headers["retry-after"] == "60" and "3600 s" in responses[2].text
    assert reason(await ask(proxy, max_tokens=3000)) == "cost_limit"
    clock.advance(3601)
    assert reason(await ask(proxy, prompt=PROSE[:300], max_tokens=100)) is None


async def test_a_long_prompt_fits_a_token_rate_that_is_below_its_size_in_bytes(proxied, upstream):
    proxy = await proxied(policy(rate_limits={"global_limit": {"max_tokens": 80_000}}))
    upstream.reply = says("chat", "ok", usage=Usage(50_000, 10))
    assert [reason(await ask(proxy, prompt=PROSE, max_tokens=10)) for _ in range(2)] == [None, "rate_limit"]


async def test_limits_hold_for_calls_at_once(proxied, upstream):
    proxy, stall = await proxied(policy(rate_limits={"global_limit": {"max_concurrent": 2}})), Stall()
    upstream.reply = stall.whole(says("chat", "ok"))
    calls = [asyncio.create_task(ask(proxy)) for _ in range(2)]
    await until(lambda: len(upstream.requests) == 2)
    assert reason(await ask(proxy)) == "rate_limit"
    stall.go.set()
    await asyncio.gather(*calls)
    assert reason(await ask(proxy)) is None


@pytest.mark.parametrize(("period", "seconds"), [("hour", 1800), ("day", 48_600), ("month", 11 * 86_400 + 48_600)])
async def test_limits_hold_per_tool_across_a_restart_until_the_period_ends(proxied, period, seconds):
    clock, tools = Clock(NOW), http_tool("search", cost_usd=0.4) | http_tool("maps", cost_usd=0.4)
    text = policy(
        {"tools": tools}, resource_limits={"budgets": [{"tool": "search", "max_cost_usd": 1, "period": period}]}
    )

    async def call(name):
        return reason(await proxy.client.get(f"https://{name}.test/"))

    proxy = await proxied(text, clock=clock)
    assert [await call(name) for name in ("search", "search", "maps", "maps", "maps")] == [None] * 5
    await proxy.stop()
    proxy = await proxied(text, clock=clock)
    clock.advance(seconds - 1)
    assert await call("search") == "cost_limit"
    clock.advance(1)
    assert await call("search") is None


async def test_a_model_that_is_not_allowed_is_no_fallback_or_advisor_either(proxied, upstream):
    proxy = await proxied(policy(allowed_models=["small-*"]))
    upstream.reply = says("anthropic", "ok")
    for other, expected in (("large-1", "tool_denied"), ("small-2", None)):
        for fields in (
            {"fallbacks": [{"model": other}]},
            {"fallbacks": [other]},
            {"models": ["small-1", other]},
            {"tools": [{"type": "advisor_20260301", "name": "advisor", "model": other}]},
        ):
            assert reason(await ask(proxy, "anthropic", model="small-1", **fields)) == expected, fields
    assert len(upstream.requests) == 4


@pytest.mark.parametrize(
    "rules", [{"denied_models": ["gpt-4o"]}, {"resource_limits": {"default_max_output_tokens": 9}}]
)
async def test_fail_closed_a_body_that_only_a_lenient_server_reads_sheds_no_limit(proxied, upstream, rules):
    proxy = await proxied(policy(**rules))
    body = b'{"model": "gpt-4o", "messages": []} and more'
    response = await proxy.client.post("https://api.openai.com/v1/chat/completions", content=body)
    assert (reason(response), upstream.requests) == ("malformed_request", [])


async def test_under_log_a_request_that_repeats_a_key_passes_flagged(proxied, upstream):
    proxy = await proxied(policy({"on_violation": "log"}, denied_models=["gpt-4o"]))
    upstream.reply = says("chat", "ok")
    body = b'{"model": "gpt-4o", "model": "gpt-4o-mini", "messages": []}'
    response = await proxy.client.post("https://api.openai.com/v1/chat/completions", content=body)
    assert ([seen.body for seen in upstream.requests], proxy.record(response)["policy"]["decision"]) == (
        [body],
        "flagged",
    )
