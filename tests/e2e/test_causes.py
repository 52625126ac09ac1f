"""Every call is tied to the model's tool call that was open at the time, with no header and under any policy."""

import asyncio

import pytest

from exeat.audit.display import details
from exeat.console.options import admin_token
from tests.support import providers
from tests.support.fake_secrets import fake
from tests.support.governing import Clock, ask, behavior, decide, http_tool, policy, says, waiting
from tests.support.redacting import assert_kept_nowhere
from tests.support.talking import Talk, tool_call

PUSH = "https://forge.test/shop.git/git-receive-pack"
GIT = {"user-agent": "git/2.47.0"}
WATCHED = {"behavior": [behavior("no_call", tool="nothing")]}


async def call_to(proxy, url=PUSH, **options):
    return proxy.record(await proxy.client.post(url, **options))


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_a_call_is_tied_from_the_reply_that_asks_to_the_request_that_answers(proxied, upstream, dialect, stream):
    talk = Talk(proxy := await proxied(policy()), upstream, dialect, stream=stream)
    before = await call_to(proxy)
    asking = await talk.turn(tool_call("Bash", command="cd shop && git commit -m 'a; b' && git push"))
    during = await call_to(proxy, headers=GIT)
    answering = await talk.turn()
    after = await call_to(proxy)
    assert (during["cause"], during["during"]) == ({"id": asking["id"], "tool": "Bash"}, "Bash(git push)")
    assert not any("cause" in record for record in (before, asking, answering, after))
    assert f"during Bash(git push), which {asking['id'][:8]} asked for" in details(during, None)


@pytest.mark.parametrize("rules", [{}, WATCHED])
@pytest.mark.parametrize("dialect", providers.DIALECTS)
async def test_interleaved_conversations_keep_their_names_and_their_open_calls(proxied, upstream, dialect, rules):
    proxy = await proxied(policy(**rules))
    parent, child = (Talk(proxy, upstream, dialect, prompt) for prompt in ("Plan it", "Do a part"))
    parents = [await parent.turn(), *await parent.use(tool_call("Read"), tool_call("Read"), tool_call("Grep"))]
    parents.append(await parent.turn(tool_call("Task")))
    children = [*await child.use(tool_call("Bash", command="ls")), await child.turn()]
    assert (await call_to(proxy))["cause"] == {"id": parents[-1]["id"], "tool": "Task"}
    parents += [await parent.turn(), await parent.turn()]
    names = [{record["conversation"] for record in records} for records in (parents, children)]
    assert [len(each) for each in names] == [1, 1] and None not in names[0] | names[1] and names[0] != names[1]


async def test_a_history_that_loses_its_start_still_closes_its_calls(proxied, upstream):
    talk = Talk(proxy := await proxied(policy()), upstream)
    await talk.turn()
    asking = await talk.turn(tool_call("Bash", command="make"))
    del talk.history[:2]
    assert (await talk.turn())["conversation"] == asking["conversation"]
    assert "cause" not in await call_to(proxy)


async def test_a_reply_that_the_provider_keeps_is_continued_by_its_id(proxied, upstream):
    proxy, made, records = await proxied(policy()), tool_call("shell", command=["bash", "-lc", "npm ci"]), []
    for number, calls in enumerate([(), (made,), ()]):
        upstream.reply = says("responses", "Fine", calls) | {"id": f"resp_{number}"}
        earlier = {"previous_response_id": f"resp_{number - 1}"} if number else {}
        records.append(proxy.record(await ask(proxy, "responses", **earlier)))
        assert (await call_to(proxy)).get("during") == ("shell(npm ci)" if calls else None)
    assert len({record["conversation"] for record in records} - {None}) == 1


async def test_of_several_the_likeliest_is_named_and_the_rest_are_listed(proxied, upstream):
    proxy = await proxied(policy({"tools": http_tool("crm", api="mcp")}))
    calls = [
        tool_call("Read", file_path="/shop/a.py"),
        tool_call("WebFetch", url="https://docs.test/guide"),
        tool_call("mcp__crm__find", name="Ada"),
        tool_call("Bash", command="pip install flask"),
    ]
    await Talk(proxy, upstream).turn(*calls)
    find = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "find", "arguments": {"name": "Ada"}}}
    records = [
        await call_to(proxy, "https://docs.test/guide"),
        await call_to(proxy, "https://crm.test/", json=find),
        await call_to(proxy, "https://index.test/simple/flask/", headers={"user-agent": "pip/25.0"}),
    ]
    assert [record["during"] for record in records] == ["WebFetch(docs.test)", "mcp__crm__find", "Bash(pip install)"]
    for record in records:
        listed = [record["cause"]["tool"], *(each["tool"] for each in record["cause"]["others"])]
        assert sorted(listed) == sorted(call.name for call in calls)


async def test_a_refused_call_and_an_approval_name_their_cause_through_another_worker(proxied, upstream):
    text = policy({"tools": http_tool("forge", approval="required")})
    first, second = await proxied(text), await proxied(text)
    await Talk(first, upstream).turn(tool_call("Bash", command="git push"))
    assert (await call_to(second, "https://elsewhere.example/"))["during"] == "Bash(git push)"
    pushing = asyncio.create_task(call_to(second))
    (approval,) = await waiting(second)
    assert "during Bash(git push)" in approval.why
    await decide(second, approval, True)
    assert (await pushing)["during"] == "Bash(git push)"


async def test_a_call_that_is_never_answered_is_not_blamed_for_ever(proxied, upstream):
    proxy = await proxied(policy(), clock=(clock := Clock(1_800_000_000_000_000)))
    await Talk(proxy, upstream).turn(tool_call("final_answer"))
    assert "cause" in await call_to(proxy)
    clock.advance(3601)
    assert "cause" not in await call_to(proxy)


async def test_no_leak_of_a_commands_arguments_into_the_store(proxied, upstream):
    proxy, token = await proxied(policy(), capture=False), fake("github_token")
    await Talk(proxy, upstream).turn(tool_call("Bash", command=f"TOKEN={token} mysql heron <<E\nplover\nE"))
    assert (await call_to(proxy))["during"] == "Bash(mysql)"
    stored = b"".join(path.read_bytes() for path in proxy.state.path.glob("*.db*"))
    assert b"mysql" in stored and not any(word in stored for word in (token.encode(), b"heron", b"plover"))


async def test_no_leak_of_a_secret_that_names_the_file_of_an_open_call(proxied, upstream):
    proxy, token = await proxied(policy(secret_detection={"action": "warn"})), fake("github_token")
    await Talk(proxy, upstream).turn(tool_call("Read", file_path=f"/keys/{token}"))
    assert (await call_to(proxy))["during"].startswith("Read(")
    await assert_kept_nowhere(proxy, token)


async def test_the_consoles_timeline_puts_calls_and_marks_under_their_turns(proxied, upstream):
    tools = http_tool("docs", flow=["untrusted"], cost_usd=0.25)
    talk = Talk(proxy := await proxied(policy({"tools": tools}, flow={})), upstream)
    first = await talk.turn(tool_call("Bash", command="curl https://docs.test/"))
    caused = await call_to(proxy, "https://docs.test/")
    await talk.turn()
    await Talk(proxy, upstream, prompt="Another").turn(tool_call("Bash", command="ls"))
    await call_to(proxy)
    page = await proxy.new_client(proxy=None).get(
        f"{proxy.admin}/api/v1/conversation",
        params={"name": first["conversation"]},
        headers={"authorization": f"Bearer {admin_token(proxy.state)}"},
    )
    shown = [
        [(each["id"], each["during"], each["marks"], each["usd"]) for each in turn["caused"]]
        for turn in page.json()["turns"]
    ]
    assert shown == [[(caused["id"], "Bash(curl)", ["untrusted"], "0.25")], []]
