"""Values that are known only by what stands around them, and honest text in the same surroundings."""

import base64
import html
import json
import random
import textwrap

import pytest

from tests.support import providers
from tests.support.inspecting import GITHUB_TOKEN, PASSWORD, cut
from tests.support.proxying import Reply
from tests.support.redacting import BOTH, PSEUDONYMS, URL, ask, assert_kept_nowhere, model_reply, policy

LINES = textwrap.wrap(base64.b64encode(random.Random(1).randbytes(200)).decode(), 64)
KEY = ["-----BEGIN EC PRIVATE" + " KEY-----", *LINES, "-----END EC PRIVATE" + " KEY-----"]
NONCE = "Zk3Jd9Qw7Lp2Xv8Bn4Mt6Yc1"


async def both_ways(proxy, upstream, body):
    upstream.reply = Reply(body.encode())
    response = await proxy.client.post(URL, content=body)
    assert upstream.requests[-1].body == response.content
    return response.text


async def test_redaction_total_in_a_key_with_a_string_for_each_line(proxied, upstream):
    proxy = await proxied(policy())
    layouts = [
        lambda lines: json.dumps({"source": [f"{line}\n" for line in lines], "outputs": ["done"]}),
        lambda lines: json.dumps([f"{number}\t{line}" for number, line in enumerate(lines)]),
        lambda lines: "".join(json.dumps({"id": "a1" * 32, "log": line, "to": "stdout"}) + "\n" for line in lines),
        lambda lines: "<html>" + "".join(f"<span>{html.escape(line)}</span>" for line in lines),
    ]
    for layout in layouts:
        redacted = layout([KEY[0], *["<PRIVATE_KEY>"] * len(LINES), KEY[-1]])
        assert await both_ways(proxy, upstream, layout(KEY)) == redacted
    await assert_kept_nowhere(proxy, *LINES)


async def test_the_lines_of_a_key_are_restored(proxied, upstream):
    proxy = await proxied(policy(PSEUDONYMS))
    upstream.reply = lambda seen: model_reply("chat", seen.json()["messages"][0]["content"])
    response = await ask(proxy.client, "chat", json.dumps(KEY))
    assert [line for line in LINES if line.encode() in upstream.requests[0].body] == []
    assert json.loads(response.json()["choices"][0]["message"]["content"]) == KEY


async def test_redaction_total_under_a_nested_or_paired_name(proxied, upstream):
    proxy = await proxied(policy())
    for layout, mark in [
        ('{"db_password": {"sensitive": true, "value": "@"}}', "<PASSWORD>"),
        ('<html><input name="q"><input value="@" name="password"></html>', "&lt;PASSWORD&gt;"),
        ("<property><name>db.password</name><value>@</value></property>", "&lt;PASSWORD&gt;"),
        ("user%5Bname%5D=ada&user%5Bpassword%5D=@", "%3CPASSWORD%3E"),
    ]:
        assert await both_ways(proxy, upstream, layout.replace("@", PASSWORD)) == layout.replace("@", mark)
    assert "sunshine" not in await both_ways(proxy, upstream, '{"name": "DB_PASSWORD", "value": "sunshine"}')


async def test_honest_pairs_pass_byte_for_byte(proxied, upstream):
    proxy = await proxied(policy())
    for body in [
        '<html><input type="password" name="password"><input type="submit" value="Step-2"></html>',
        '<html><input type="submit" name="reset_password" value="Reset"></html>',
        f'<html><input name="authenticity_token" value="{NONCE}"><input name="csrfmiddlewaretoken" value="{NONCE}">',
        f"__RequestVerificationToken={NONCE}&next=%2F",
        '[{"name": "Reset Password", "value": "reset"}, {"name": "Password", "value": "basicAuth"}]',
        '[{"name": "Mobile", "value": 4821733}, {"key": "login.password", "value": "Mot secret"}]',
        '{"forgot_password": {"value": "Kennwort vergessen?"}}',
        json.dumps({"markers": [KEY[0], KEY[-1], LINES[0]], "more": [KEY[0], "done", "a1" * 32]}),
    ]:
        assert await both_ways(proxy, upstream, body) == body


@pytest.mark.parametrize(
    ("charset", "text"),
    [
        ("windows-31j", b"\x93\xfa\xed\x40\xfa\x5c\x87\x90"),
        ("big5", b"\xa4\xa4\xa2\xcc"),
        ("iso-2022-jp", b"\x1b$@F|K\\\x1b(J"),
        ("utf-7", b"1 + 1 \xff"),
    ],
)
async def test_streamed_text_keeps_bytes_that_its_charset_could_write_otherwise(proxied, upstream, charset, text):
    proxy = await proxied(policy())
    headers, body = {"content-type": f"text/plain; charset={charset}"}, (text + b" x\n") * 20
    upstream.reply = Reply(iter(cut(body, 31)), headers=headers)
    assert (await proxy.client.get(URL)).content == body
    upstream.reply = Reply(iter(cut(body + GITHUB_TOKEN.encode(), 31)), headers=headers)
    assert (await proxy.client.get(URL)).content.decode(charset, "replace").endswith("\n<GITHUB_TOKEN>")


async def test_streamed_text_that_cannot_be_decoded_is_the_servers_fault(proxied, upstream):
    proxy = await proxied(policy())
    upstream.reply = Reply(iter(["\ufeffHello".encode("utf-32-le") * 200 + b"\xff" * 4]))
    assert (await proxy.client.get(URL)).headers["x-exeat-reason"] == "upstream_error"


@pytest.mark.parametrize(("coding", "reason"), [("utf-8", None), ("compress", "upstream_error")])
async def test_a_models_stream_in_an_unknown_coding(proxied, upstream, coding, reason):
    proxy = await proxied(policy())
    upstream.reply = model_reply("chat", cut(GITHUB_TOKEN, 9), stream=True)
    upstream.reply.headers["content-encoding"] = coding
    response = await ask(proxy.client, "chat", stream=True)
    assert response.headers.get("x-exeat-reason") == reason
    assert ("<GITHUB_TOKEN>" in response.text) == (reason is None)


@pytest.mark.parametrize("rules", [BOTH, PSEUDONYMS])
async def test_a_finding_in_a_models_host_name_is_recorded(proxied, upstream, rules):
    proxy = await proxied(policy(rules, "on_violation: log\ntools: {llm: {match: {host: '*.a.test'}, api: openai}}"))
    upstream.reply = model_reply("chat", "Hello")
    url = "https://4111111111111111.a.test/v1/chat/completions"
    record = proxy.record(await proxy.client.post(url, json=providers.request("chat")))
    assert record["policy"]["decision"] == "flagged"
    assert [found["category"] for found in record["redaction"]["findings"]] == ["credit_card"]


async def test_no_leak_of_a_warned_value_through_stored_logprobs(proxied, upstream):
    proxy = await proxied(policy("secret_detection: {action: warn}"))
    upstream.reply = reply = providers.reply("chat", GITHUB_TOKEN)
    reply["choices"][0]["logprobs"] = {"content": [{"token": part, "logprob": -1} for part in cut(GITHUB_TOKEN, 10)]}
    assert (await ask(proxy.client, "chat")).json() == reply
    await assert_kept_nowhere(proxy, *cut(GITHUB_TOKEN, 10))


async def test_a_count_of_passes_is_no_password(proxied, upstream):
    proxy = await proxied(policy())
    body = '{"pass": 1520, "fail": 3, "login": {"pass": "123456"}, "password": 1520}'
    redacted = '{"pass": 1520, "fail": 3, "login": {"pass": "<PASSWORD>"}, "password": "<PASSWORD>"}'
    assert await both_ways(proxy, upstream, body) == redacted
