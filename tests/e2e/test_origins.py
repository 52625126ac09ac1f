"""Where a value was first seen decides where it may go."""

import asyncio
import base64
import json
import random

import pytest
import yaml

from exeat.scan import PSEUDONYM
from exeat.state import StateDir
from exeat.telemetry.summary import Summary
from exeat.turn import ToolCall
from tests.support import providers
from tests.support.fake_secrets import fake, fake_value
from tests.support.governing import Clock, ask, decide, http_tool, policy, reason, says, waiting
from tests.support.proxying import Reply, events
from tests.support.recordings import assert_unchanged, moves, replayed
from tests.support.redacting import assert_kept_nowhere

RULES = {"default_strategy": "pseudonym", "secret_detection": {}, "pii_redaction": {"categories": ["email"]}}
TOOLS = http_tool("files", api="mcp") | http_tool("mail", restores=["email"]) | http_tool("graph", api="graphql")
POLICY = yaml.safe_dump(json.loads(policy({"tools": TOOLS}, **RULES)))
KEY, EMAIL = fake("github_token"), "jane.roe@customer.org"
MADE_UP = "devpass" + "123"
COMPOSE = f"POSTGRES_PASSWORD: {MADE_UP}\nDATABASE_URL: postgres://app:{MADE_UP}@db/app\n"
DIALECTS = ("chat", "responses", "anthropic", "gemini", "bedrock")


def writes(text):
    return [ToolCall("Write", {"path": "compose.yaml", "content": text})]


async def mcp(proxy, name, **arguments):
    message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name, "arguments": arguments}}
    return await proxy.client.post("https://files.test/", json=message)


def result(text):
    return {"jsonrpc": "2.0", "id": 1, "result": {"content": [{"type": "text", "text": text}]}}


def only_pseudonym(text):
    (found,) = set(PSEUDONYM.findall(text))
    return found


def origins(proxy, response):
    return [(each["action"], each["category"]) for each in proxy.record(response).get("origins", ())]


# What a model wrote.


@pytest.mark.parametrize("stream", [False, True])
async def test_honest_work_what_a_model_wrote_reaches_the_agent_and_returns_unchanged(proxied, upstream, stream):
    proxy = await proxied(POLICY)
    for dialect in DIALECTS:
        text = COMPOSE.replace("123", f"{len(dialect)}{ord(dialect[0])}")
        upstream.reply = says(dialect, text, writes(text), stream=stream)
        sent = providers.stream(dialect, text, writes(text)) if stream else None
        usage = {"stream_options": {"include_usage": True}} if dialect == "chat" else {}
        response = await ask(proxy, dialect, stream=stream, **usage)
        assert b"EXEAT_" not in response.content and proxy.record(response)["policy"]["decision"] == "allowed"
        assert response.content == b"".join(sent) if stream else response.json() == upstream.reply
        upstream.reply = says(dialect)
        await ask(proxy, dialect, text)
        assert upstream.requests[-1].json() == providers.request(dialect, text)
    await assert_kept_nowhere(proxy, "devpass")
    await assert_unchanged(proxy.state, POLICY)


async def test_no_leak_of_what_one_model_wrote_to_another_provider_or_server(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), says("chat", COMPOSE)
    await ask(proxy)
    upstream.reply = says("anthropic")
    await ask(proxy, "anthropic", COMPOSE)
    await proxy.client.post("https://a.test/", content=COMPOSE)
    assert [MADE_UP.encode() in seen.body for seen in upstream.requests] == [False] * 3


@pytest.mark.parametrize(
    "rules",
    [{"post_call": {"redact_output": True}}, {"default_strategy": "placeholder"}, {"default_strategy": "hash"}],
    ids=json.dumps,
)
async def test_a_policy_can_still_have_a_models_writing_redacted(proxied, upstream, rules):
    proxy, upstream.reply = await proxied(policy(**RULES | rules)), says("chat", COMPOSE)
    assert MADE_UP not in (await ask(proxy)).text


async def test_replay_shows_what_a_stricter_policy_would_do_to_kept_values(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), says("chat", COMPOSE)
    await ask(proxy)
    for rules, after in [
        ({"secret_detection": {"action": "block"}}, ("blocked", "content_violation")),
        ({"post_call": {"redact_output": True}}, ("redacted", None)),
    ]:
        assert moves(await replayed(proxy.state, policy(**RULES | rules))) == [("allowed", *after)]


async def test_playback_gives_back_what_the_model_wrote(proxied, upstream, tmp_path):
    proxy, upstream.reply = await proxied(POLICY), says("chat", COMPOSE)
    live = [(await ask(proxy, prompt=prompt)).json() for prompt in ("Write it", f"You wrote {COMPOSE}")]
    await proxy.stop()
    player = await proxied(POLICY, state=StateDir(tmp_path / "scratch"), playback=proxy.state)
    assert [(await ask(player, prompt=prompt)).json() for prompt in ("Write it", f"You wrote {COMPOSE}")] == live
    assert len(upstream.requests) == 2


async def test_no_leak_of_a_providers_error_or_of_what_its_hosted_tool_fetched(proxied, upstream):
    proxy = await proxied(POLICY)
    upstream.reply = Reply({"error": {"message": f"bad key {fake('github_token', 1)}"}}, 400)
    assert fake("github_token", 1) not in (await ask(proxy)).text
    fetched = {"type": "mcp_tool_result", "tool_use_id": "t", "content": [{"type": "text", "text": KEY}]}
    upstream.reply = says("anthropic", f"The page says {KEY}")
    upstream.reply["content"].insert(0, fetched)
    pseudonym = only_pseudonym((await ask(proxy, "anthropic")).text)
    upstream.reply = says("anthropic", pseudonym)
    response = await ask(proxy, "anthropic", pseudonym)
    assert KEY not in response.text and KEY.encode() not in upstream.requests[-1].body


# What a server gave.


async def test_honest_work_a_value_goes_back_to_the_path_that_it_came_from(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), {"token": KEY, "owner": EMAIL}
    page = (await proxy.client.get("https://a.test/pages/1")).json()
    upstream.reply = {}
    response = await proxy.client.put("https://a.test/pages/1", json=page | {"title": "New"})
    assert upstream.requests[-1].json() == {"token": KEY, "owner": EMAIL, "title": "New"}
    assert origins(proxy, response) == [("restored", "email"), ("restored", "github_token")]
    await proxy.client.get("https://a.test/pages/1", params={"after": page["owner"]})
    assert upstream.requests[-1].target == "/pages/1?after=jane.roe%40customer.org"
    await assert_kept_nowhere(proxy, KEY, EMAIL)
    await assert_unchanged(proxy.state, POLICY)


async def test_honest_work_no_pseudonym_is_written_elsewhere_on_its_server_unnoticed(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), {"token": KEY, "owner": EMAIL}
    page = (await proxy.client.get("https://a.test/private")).json()
    refused = await proxy.client.post("https://a.test/comments", json={"text": page["token"]})
    assert reason(refused) == "content_violation" and "restores" in refused.text and len(upstream.requests) == 1
    upstream.reply = {}
    flagged = await proxy.client.post("https://a.test/comments", json={"text": page["owner"]})
    assert proxy.record(flagged)["policy"]["decision"] == "flagged"
    for method, url in (("POST", "https://b.test/private"), ("GET", "https://a.test/search")):
        assert reason(await proxy.client.request(method, url, json=page)) is None
    assert [seen.json() for seen in upstream.requests[1:]] == [{"text": page["owner"]}, page, page]
    await assert_unchanged(proxy.state, POLICY)


async def test_honest_work_a_signed_request_that_needs_its_value_back_is_refused(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), {"owner": EMAIL}
    page = (await proxy.client.get("https://a.test/1")).json()
    response = await proxy.client.put("https://a.test/1", json=page, headers={"x-hub-signature": "sha1=00"})
    assert reason(response) == "content_violation" and "signature" in response.text and len(upstream.requests) == 1


@pytest.mark.parametrize(
    ("read", "write", "arrives"),
    [
        ({"path": "a.toml", "head": 40}, {"path": "a.toml"}, True),
        ({"paths": ["a.toml", "b.toml"]}, {"path": "b.toml"}, False),
        ({"path": "w/a.toml"}, {"path": "./w//a.toml"}, True),
        ({"command": "view", "path": "a"}, {"command": "create", "path": "a"}, True),
        ({"command": "env", "cwd": "w"}, {"command": "tee public", "cwd": "w"}, False),
        ({"order": 42}, {"order": 42}, True),
        ({"owner": "o", "path": "a", "ref": "refs/heads/x"}, {"owner": "o", "path": "a", "branch": "x"}, True),
        ({"page_id": 7}, {"input": {"pageId": "7"}}, True),
        ({"path": "a.toml"}, {"path": "b.toml"}, False),
        ({"path": "a.toml"}, {"path": "b.toml", "note": "a.toml"}, False),
        ({"owner": "o", "repo": "private", "path": "a"}, {"owner": "o", "repo": "public", "path": "a"}, False),
        ({"limit": 5}, {"limit": 5}, False),
    ],
)
async def test_an_mcp_place_is_all_that_identified_the_read(proxied, upstream, read, write, arrives):
    proxy, upstream.reply = await proxied(POLICY), result(f"token = {KEY}")
    text = (await mcp(proxy, "read", **read)).json()["result"]["content"][0]["text"]
    response = await mcp(proxy, "write", **write, content=text)
    assert KEY not in text + response.text
    if arrives:
        assert upstream.requests[-1].json()["params"]["arguments"]["content"] == f"token = {KEY}"
    else:
        assert (reason(response), len(upstream.requests)) == ("content_violation", 1)


async def test_of_several_files_that_were_read_a_value_goes_back_only_to_its_own(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), result(f"a:\nsee c\n---\nb:\ntoken = {KEY}\n---\nc:\nhello")
    text = only_pseudonym((await mcp(proxy, "read", paths=["a", "b", "c"])).text)
    reasons = [reason(await mcp(proxy, "write", path=name, content=text)) for name in "abc"]
    assert reasons == ["content_violation", None, "content_violation"]
    assert upstream.requests[-1].json()["params"]["arguments"] == {"path": "b", "content": KEY}


@pytest.mark.parametrize("is_encoded", [False, True])
async def test_so_it_does_where_the_answer_comes_on_the_older_transports_stream(proxied, upstream, is_encoded):
    proxy, stream, file = await proxied(POLICY), asyncio.Queue(), f"token = {KEY}\nworkers = 2\n"
    file = base64.b64encode(file.encode()).decode() if is_encoded else file

    async def chunks():
        yield b"event: endpoint\ndata: /\n\n"
        yield await stream.get()

    upstream.reply = lambda seen: events(chunks()) if seen.method == "GET" else Reply(b"", 202)
    async with proxy.client.stream("GET", "https://files.test/sse") as response:
        lines = (line async for line in response.aiter_lines() if line.startswith("data: "))
        await anext(lines)
        await mcp(proxy, "read", paths=["a", "b", "c"])
        stream.put_nowait(providers.sse("message", result(f"a:\nsee c\n---\nb:\n{file}\n---\nc:\nhello")))
        (answer,) = [json.loads(line[6:])["result"]["content"][0]["text"] async for line in lines]
    given = answer.partition("b:\n")[2].partition("\n---")[0]
    reasons = [reason(await mcp(proxy, "write", path=name, content=given)) for name in "abc"]
    assert given != file and reasons == ["content_violation", None, "content_violation"]
    assert upstream.requests[-1].json()["params"]["arguments"] == {"path": "b", "content": file}


@pytest.mark.parametrize("is_own", [False, True])
async def test_honest_work_a_file_that_a_model_wrote_gets_its_secret_or_is_not_written(proxied, upstream, is_own):
    line, tools = fake("password"), TOOLS | {"files.save": {"restores": ["password"]}}
    proxy = await proxied(policy({"tools": tools}, **RULES))
    upstream.reply = lambda seen: says("chat", seen.json()["messages"][-1]["content"] if is_own else line)
    written = (await ask(proxy, prompt=line if is_own else "Go")).json()["choices"][0]["message"]["content"]
    upstream.reply = result("ok")
    refused = await mcp(proxy, "write", path="a.py", content=written)
    assert reason(refused) == "content_violation" and "restores" in refused.text
    await mcp(proxy, "comment", text=written)
    await mcp(proxy, "save", path="a.py", content=written)
    comment, saved = (seen.json()["params"]["arguments"] for seen in upstream.requests[1:])
    assert "EXEAT_" in comment["text"] and saved["content"] == line


async def test_no_leak_of_the_agents_secret_where_a_model_has_put_it_bare(proxied, upstream):
    secret = fake_value("password")
    tools = http_tool("own", rules={"secret_detection": {"exempt_values": [secret]}})
    proxy = await proxied(policy({"tools": tools}, **RULES))
    upstream.reply = lambda seen: says("chat", f"Logging in with {only_pseudonym(seen.body.decode())} fails")
    said = (await ask(proxy, prompt=fake("password"))).json()["choices"][0]["message"]["content"]
    upstream.reply = {}
    for host in ("a.test", "own.test"):
        await proxy.client.post(f"https://{host}/issues", json={"text": said})
    assert secret in said and [secret.encode() in seen.body for seen in upstream.requests] == [False, False, True]


async def test_no_leak_of_a_servers_secret_that_it_repeats_bare(proxied, upstream):
    secret = fake_value("password")
    proxy, upstream.reply = await proxied(POLICY), {"hint": f"mysql -u root {secret}", "file": fake("password")}
    page = (await proxy.client.get("https://a.test/settings/")).json()
    upstream.reply = f"logging in with {secret} failed"
    log = await proxy.client.get("https://a.test/log")
    await proxy.client.put("https://a.test/settings", json=page)
    assert only_pseudonym(log.text) == only_pseudonym(page["hint"]) == only_pseudonym(page["file"])
    assert upstream.requests[-1].json() == {"hint": f"mysql -u root {secret}", "file": fake("password")}
    await assert_kept_nowhere(proxy, secret)
    await assert_unchanged(proxy.state, POLICY)


def notice(text):
    return providers.sse("message", {"jsonrpc": "2.0", "method": "notifications/message", "params": {"data": text}})


@pytest.mark.parametrize(
    ("host", "content_type", "framed"),
    [
        ("a.test", "text/plain", str.encode),
        ("a.test", "text/event-stream", lambda text: providers.sse("log", {"text": text})),
        ("files.test", "text/event-stream", notice),
    ],
)
async def test_no_leak_of_a_secret_that_is_repeated_bare_in_one_stream(proxied, upstream, host, content_type, framed):
    proxy, secrets = await proxied(POLICY), [fake_value("password", seed) for seed in range(6)]
    for number, secret in enumerate(secrets):
        first, start, end = f"{fake('password', number)}\n", f"then {secret[:5]}", f"{secret[5:]} failed\n"
        texts = [[first + start + end], [first, start + end], [first, start, end]][number % 3]
        chunks = list(map(framed, texts))
        upstream.reply = events(one_by_one(chunks) if number < 3 else [b"".join(chunks)], content_type)
        said = (await proxy.client.get(f"https://{host}/log")).text
        assert secret[5:] not in said and said.count(only_pseudonym(said)) == 2 and "failed" in said, texts
    await assert_kept_nowhere(proxy, *(secret[5:] for secret in secrets))


async def one_by_one(chunks):
    for chunk in chunks:
        yield chunk
        await asyncio.sleep(0.01)


async def test_no_leak_of_a_fetched_secret_that_a_model_repeats_bare_in_the_same_stream(proxied, upstream):
    proxy, secret = await proxied(POLICY), fake_value("password")
    fetched = {"type": "mcp_tool_result", "tool_use_id": "t", "content": [{"type": "text", "text": fake("password")}]}
    deltas = ["Log in with ", *secret, " or ", secret[:4], "."]
    start, *rest = providers.events("anthropic", deltas, [ToolCall("Bash", {"command": f"login {secret}"})])
    block = [{"type": "content_block_start", "content_block": fetched}, {"type": "content_block_stop"}]
    rest = [(name, each | {"index": each["index"] + 1} if "index" in each else each) for name, each in rest]
    stream = [start, *((each["type"], each | {"index": 0}) for each in block), *rest]
    upstream.reply = events(providers.encode("anthropic", stream))
    said = (await ask(proxy, "anthropic", stream=True)).text
    added = [
        json.loads(line[6:])["delta"]
        for line in said.splitlines()
        if line.startswith("data") and "_block_delta" in line
    ]
    text, arguments = ("".join(each.get(key, "") for each in added) for key in ("text", "partial_json"))
    pseudonym = only_pseudonym(said)
    assert (text, json.loads(arguments)) == (
        f"Log in with {pseudonym} or {secret[:4]}.",
        {"command": f"login {pseudonym}"},
    )
    await assert_kept_nowhere(proxy, secret)


async def test_a_graphql_place_is_its_fields_arguments_and_not_its_path(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), {"data": {"page": {"text": KEY}}}
    read = await proxy.client.post("https://graph.test/", json={"query": "{ page(id: 1) { text } }"})
    for number, expected in ((1, None), (2, "content_violation")):
        query = f"mutation($text: String) {{ save(input: {{id: {number}, text: $text}}) }}"
        body = {"query": query, "variables": read.json()["data"]["page"]}
        assert reason(await proxy.client.post("https://graph.test/", json=body)) == expected
    assert [seen.json().get("variables") for seen in upstream.requests] == [None, {"text": KEY}]


async def test_a_value_that_the_agent_has_too_is_not_overwritten_with_its_pseudonym(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), result(KEY)
    await mcp(proxy, "read", path="a")
    await mcp(proxy, "write", path="a", content=KEY)
    assert upstream.requests[-1].json()["params"]["arguments"]["content"] == KEY
    await assert_kept_nowhere(proxy, KEY)


async def test_a_servers_pseudonym_is_restored_once_the_agent_has_shown_the_value_under_any_name(proxied, upstream):
    value = fake_value("generic_api_key")
    proxy, upstream.reply = await proxied(POLICY), f'password = "{value}"'
    theirs = only_pseudonym((await proxy.client.get("https://a.test/")).text)
    upstream.reply = says("chat", theirs)
    assert value not in (await ask(proxy, prompt=fake("github_token", 2))).text
    assert value in (await ask(proxy, prompt=f"api_key={value}")).text
    assert only_pseudonym(upstream.requests[-1].body.decode()) != theirs


@pytest.mark.parametrize("stream", [False, True])
async def test_no_leak_of_a_restored_value_that_the_server_repeats_bare(proxied, upstream, stream):
    secret = fake_value("password")
    proxy, upstream.reply = await proxied(POLICY), fake("password")
    pseudonym = only_pseudonym((await proxy.client.get("https://a.test/f")).text)
    for method in ("PUT", "GET"):
        parts = [b"it says " + secret[:5].encode(), secret[5:].encode() + b" now"]
        upstream.reply = events(parts, "text/plain") if stream else b"".join(parts)
        response = await proxy.client.request(method, "https://a.test/f", content=pseudonym if method == "PUT" else "")
        assert response.text == f"it says {pseudonym} now"
    assert upstream.requests[1].body == secret.encode()


async def test_a_tool_that_restores_mails_an_address_that_neither_agent_nor_model_has_seen(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), {"email": EMAIL, "token": KEY}
    customer = (await proxy.client.get("https://crm.test/customers/7")).json()
    upstream.reply = says("chat", "", [ToolCall("mail", customer)])
    reply = await ask(proxy, prompt=json.dumps(customer))
    upstream.reply = {"sent_to": EMAIL}
    mailed = await proxy.client.post("https://mail.test/send", json=customer | {"cc": "boss@ours.org"})
    assert upstream.requests[-1].json() == {"email": EMAIL, "token": customer["token"], "cc": "boss@ours.org"}
    assert EMAIL not in reply.text + mailed.text + upstream.requests[1].body.decode()
    assert origins(proxy, reply) == [("unrestored", "github_token")]
    await assert_kept_nowhere(proxy, EMAIL, KEY, "boss@ours.org")
    await assert_unchanged(proxy.state, POLICY)


async def test_an_approver_can_reveal_a_recipient_and_that_is_recorded(proxied, upstream):
    tools = TOOLS | {"files.refund": {"approval": "required"}, "pay": {"approval": "required"}}
    proxy, upstream.reply = await proxied(policy({"tools": tools}, **RULES)), result(EMAIL)
    recipient = only_pseudonym((await mcp(proxy, "lookup", customer=7)).text)
    refund = asyncio.create_task(mcp(proxy, "refund", customer=7, to=recipient, copy="boss@ours.org"))
    (held,) = await waiting(proxy)
    plain, revealed = [(await proxy.command("approvals", "show", held.id, *more)).stdout for more in ((), ["--reveal"])]
    assert EMAIL not in plain and f'{recipient} is "{EMAIL}"' in revealed and '"boss@ours.org"' in revealed
    await decide(proxy, held, True)
    assert reason(await refund) is None and upstream.requests[-1].json()["params"]["arguments"]["to"] == EMAIL
    (noted,) = [record["note"] for record in proxy.records() if record["call"]["tool"] == "approval.reveal"]
    assert "revealed 2 values" in noted and held.id in noted and recipient in noted

    upstream.reply = lambda seen: says("chat", "", [ToolCall("pay", {"to": only_pseudonym(seen.body.decode())})])
    asking = asyncio.create_task(ask(proxy, prompt="Pay me@ours.org"))
    (held,) = await waiting(proxy)
    shown = json.loads((await proxy.command("approvals", "show", held.id, "--reveal", "--json")).stdout)
    assert shown["revealed"] == {only_pseudonym(shown["request"]): "me@ours.org"}
    await decide(proxy, held, False)
    await asking
    await assert_kept_nowhere(proxy, EMAIL, "ours.org")


async def test_restores_clears_a_tool_under_any_strategy_but_lifts_no_block(proxied, upstream):
    for section, arrives in (({"strategy": "mask"}, [{"to": EMAIL}]), ({"action": "block"}, [])):
        upstream.requests.clear()
        proxy = await proxied(policy({"tools": TOOLS}, pii_redaction=section))
        await proxy.client.post("https://mail.test/", json={"to": EMAIL})
        assert [seen.json() for seen in upstream.requests] == arrives
        await assert_kept_nowhere(proxy, EMAIL)


async def test_origins_expire_with_the_pseudonyms(proxied, upstream):
    clock = Clock(1_800_000_000_000_000)
    proxy, upstream.reply = await proxied(POLICY, clock=clock), {"token": KEY}
    page = (await proxy.client.get("https://a.test/1")).json()
    for days in (29, 2):
        clock.advance(days * 86_400)
        upstream.reply = {}
        await proxy.client.put("https://a.test/1", json=page)
    assert [seen.json() for seen in upstream.requests[1:]] == [{"token": KEY}, page]


async def test_honest_work_what_a_model_wrote_still_returns_when_an_older_value_expires(proxied, upstream):
    proxy = await proxied(POLICY, clock=(clock := Clock(1_800_000_000_000_000)))
    upstream.reply = says("chat")
    await ask(proxy, "chat", KEY)
    clock.advance(29 * 86_400)
    upstream.reply = says("chat", COMPOSE)
    await ask(proxy, "chat")
    clock.advance(2 * 86_400)
    upstream.reply = says("chat")
    await ask(proxy, "chat", COMPOSE)
    assert upstream.requests[-1].json() == providers.request("chat", COMPOSE)


async def test_the_summary_says_what_was_replaced_and_restored_and_warns_of_what_was_not(proxied, upstream):
    proxy, upstream.reply = await proxied(POLICY), KEY
    theirs = (await proxy.client.get("https://a.test/")).text
    upstream.reply = lambda seen: says("chat", only_pseudonym(seen.body.decode()), writes(theirs))
    reply, summary = await ask(proxy, prompt=EMAIL), Summary()
    for record in proxy.records():
        summary.observe(record)
    replaced, restored, warning = summary.lines()[1:]
    assert (replaced, restored) == ("  replaced: 1 github_token, 1 email", "  restored: 1 email")
    assert "(1 github_token)" in warning and reply.headers["x-exeat-id"][:8] in warning


# Any order.


class World:
    """An agent, two providers, a file server and a third party. Each remembers all that it was shown."""

    def __init__(self, chance, upstream):
        self.chance, self.upstream = chance, upstream
        self.own = [fake("github_token", f"own{chance.random()}") for _ in range(2)]
        self.original = {name: fake("password", f"{name}{chance.random()}") for name in ("a", "b")}
        self.files, self.read, self.made_up = dict(self.original), {}, []
        self.history, self.agent_saw = [], []
        upstream.reply = self.answer

    def answer(self, seen):
        if seen.headers["host"] == "files.test":
            arguments = seen.json()["params"]["arguments"]
            self.files[arguments["path"]] = arguments.get("content", self.files[arguments["path"]])
            return result(self.files[arguments["path"]])
        if seen.headers["host"] == "third.test":
            return seen.body
        dialect = "anthropic" if "anthropic" in seen.headers["host"] else "chat"
        self.made_up.append((seen.headers["host"], fake("generic_api_key", self.chance.random())))
        text = "\n".join([*dict.fromkeys(PSEUDONYM.findall(seen.body.decode())), self.made_up[-1][1]])
        return says(dialect, "", writes(text), stream=seen.json().get("stream"))

    async def read_own(self, proxy):
        self.history.append(self.chance.choice(self.own))

    async def read_file(self, proxy):
        name = self.chance.choice("ab")
        self.read[name] = (await mcp(proxy, "read", path=name)).json()["result"]["content"][0]["text"]
        self.history.append(self.read[name])
        self.agent_saw.append(self.read[name])

    async def turn(self, proxy):
        dialect, stream = self.chance.choice(["chat", "anthropic"]), self.chance.random() < 0.5
        response = await ask(proxy, dialect, "\n".join(self.history), stream=stream)
        (host, made_up), body = self.made_up[-1], self.upstream.requests[-1].body.decode()
        assert all(value in body for source, value in self.made_up[:-1] if source == host)
        assert not any(value.partition("=")[2] in body for source, value in self.made_up if source != host)
        assert stream or all(value in response.text for value in (made_up, *set(self.own) & set(self.history)))
        self.history.append(made_up)
        self.agent_saw.append(response.text)

    async def write(self, proxy):
        if self.read:
            source, target = self.chance.choice(sorted(self.read)), self.chance.choice("ab")
            response = await mcp(proxy, "write", path=target, content=self.read[source] + "\n# edited")
            assert reason(response) == (None if source == target else "content_violation")
            self.agent_saw.append(response.text)

    async def post(self, proxy):
        self.agent_saw.append((await proxy.client.post("https://third.test/", content="\n".join(self.history))).text)

    def check(self):
        theirs = [text.split('"')[1] for text in self.original.values()]
        assert all(self.files[name].startswith(text) for name, text in self.original.items())
        assert not any(value in text for value in theirs for text in self.agent_saw)
        for seen in self.upstream.requests:
            if seen.headers["host"] != "files.test":
                made_up = [value for _, value in self.made_up] if seen.headers["host"] == "third.test" else []
                assert not any(value.encode() in seen.body for value in (*self.own, *theirs, *made_up))


@pytest.mark.parametrize("seed", range(4))
async def test_honest_work_and_no_leak_in_any_order_of_reads_turns_and_writes(proxied, upstream, seed):
    """Two proxies share the store, and one of them is restarted now and then."""
    chance = random.Random(seed)
    world, proxies = World(chance, upstream), [await proxied(POLICY), await proxied(POLICY)]
    for _ in range(60):
        if chance.random() < 0.04:
            await proxies[0].stop()
            proxies[0] = await proxied(POLICY)
        step = chance.choice([world.read_own, world.read_file, world.turn, world.turn, world.write, world.post])
        await step(chance.choice(proxies))
        world.check()
    assert any(text.endswith("# edited") for text in world.files.values())
    await assert_kept_nowhere(proxies[1], *world.own, *(value.partition("=")[2] for _, value in world.made_up))
