import asyncio
import base64
import gzip
import json
import os
import secrets
import sys
from urllib.parse import quote

import botocore.auth
import botocore.awsrequest
import botocore.credentials
import grpc
import pytest
import websockets

from exeat.audit.capture import open_capture
from exeat.engine.keyring import Keyring, with_stand_ins
from exeat.errors import SetupError
from exeat.policy import load_policy
from exeat.store import captures, open_store
from tests.support import providers
from tests.support.proxying import Reply, routing_flags, run_exeat, write_policy

NETWORK = "rules: {network: {allowed_domains: ['*.test']}}\n"
BEARER = (
    NETWORK
    + "credentials: {api: {source: 'env:REAL_KEY', hosts: [a.test], header: Authorization, format: 'Bearer {}'}}"
)
AWS = """
rules:
  network: {allowed_domains: ['*.amazonaws.com']}
  pii_redaction: {categories: [email]}
credentials:
  aws:
    hosts:
      - bedrock-runtime.{region}.amazonaws.com
      - bucket.s3.us-east-1.amazonaws.com
      - point.s3-object-lambda.us-east-1.amazonaws.com
    aws_sigv4: {access_key_id: 'env:REAL_ID', secret_access_key: 'env:REAL_KEY', session_token: 'env:REAL_TOKEN'}
"""


@pytest.fixture
def key(monkeypatch):
    for name in ("REAL_ID", "REAL_TOKEN", "REAL_KEY"):
        monkeypatch.setenv(name, value := f"real/{secrets.token_hex(16)}+x")
    monkeypatch.setenv("REAL_ID", secrets.token_hex(10).upper())
    return value


async def test_the_key_goes_only_to_its_hosts_and_only_over_tls(proxied, upstream, key):
    proxy = await proxied(BEARER)
    for url in ("https://a.test/", "https://b.test/", "http://a.test/"):
        await proxy.client.get(url, headers={"authorization": "Bearer mine"})
    assert [seen.headers.get("authorization") for seen in upstream.requests] == [f"Bearer {key}", "Bearer mine", None]


async def test_the_key_is_not_sent_to_a_server_that_fails_verification(proxied, upstream, key):
    proxy = await proxied(BEARER, upstream_cas=())
    response = await proxy.client.get("https://a.test/")
    assert (response.headers["x-exeat-reason"], upstream.requests) == ("upstream_error", [])


async def test_the_agent_cannot_use_a_key_of_its_own_in_any_place(proxied, upstream, key):
    proxy = await proxied(BEARER)
    own = {"x-api-key": "mine", "cookie": "session=mine", "x-trace": "kept"}
    await proxy.client.post("https://a.test/upload?access_token=mine&page=2&API%5FKEY=mine", headers=own)
    (seen,) = upstream.requests
    assert (seen.target, seen.headers["x-trace"]) == ("/upload?page=2", "kept")
    assert "mine" not in str(seen.headers.raw)


async def test_a_host_with_a_key_is_never_tunnelled(proxied, upstream, key):
    proxy = await proxied(BEARER.replace("['*.test']", "['*.test'], tunnel_domains: ['*.test']"))
    await proxy.client.get("https://a.test/", headers={"authorization": "Bearer mine"})
    assert upstream.requests[0].headers["authorization"] == f"Bearer {key}"


async def test_basic_and_query_forms(proxied, upstream, key):
    proxy = await proxied(
        NETWORK + "credentials: {b: {source: 'env:REAL_KEY', hosts: [a.test], basic: {username: bot}},"
        " q: {source: 'env:REAL_KEY', hosts: [b.test], query: k}}"
    )
    await proxy.client.get("https://a.test/", auth=("me", "mine"))
    response = await proxy.client.get("https://b.test/x?k=mine&y=1")
    basic, query = upstream.requests
    assert basic.headers["authorization"] == "Basic " + base64.b64encode(f"bot:{key}".encode()).decode()
    assert query.target == f"/x?y=1&k={quote(key, safe='')}"
    assert quote(key, safe="") not in json.dumps(proxy.record(response))


async def test_a_rotated_file_is_used_at_once_and_the_old_key_is_still_scrubbed(proxied, upstream, tmp_path):
    old, new, path = secrets.token_hex(16), secrets.token_hex(16), tmp_path / "key.txt"
    path.write_text(f"{old}\n")
    proxy = await proxied(NETWORK + "credentials: {api: {source: 'file:key.txt', hosts: [a.test], header: X-Key}}")
    await proxy.client.get("https://a.test/")
    (tmp_path / "next").write_text(f"{new}\r\n", encoding="utf-8-sig")
    (tmp_path / "next").replace(path)
    upstream.reply = old
    response = await proxy.client.get("https://a.test/")
    assert [seen.headers["x-key"] for seen in upstream.requests] == [old, new]
    assert response.text == "*" * len(old)

    path.unlink()
    assert (await proxy.client.get("https://a.test/")).headers["x-exeat-reason"] == "internal_error"
    assert len(upstream.requests) == 2
    assert proxy.records()[-1]["cost"]["usd"] == "0"


async def test_a_missing_key_stops_the_start_and_names_the_line(proxied):
    with pytest.raises(SetupError, match=r"policy.yaml:2: credential api: env:REAL_KEY is empty or not set"):
        await proxied(BEARER)


ECHOES = {
    "text": lambda key: Reply(f"bad key {key}", 401),
    "header": lambda key: Reply("x", headers={"x-echo": key}),
    "escaped": lambda key: Reply(json.dumps([key]).replace("/", "\\/")),
    "escaped by .NET": lambda key: Reply(key.replace("+", "\\u002B")),
    "url": lambda key: Reply(quote(key, safe="")),
    "url in lower case": lambda key: Reply(quote(key, safe="").lower()),
    "hex in upper case": lambda key: Reply(key.encode().hex().upper()),
    "base64": lambda key: Reply(base64.b64encode(f"Bearer {key}".encode())),
    "gzip": lambda key: Reply(gzip.compress(key.encode()), headers={"content-encoding": "gzip"}),
    "split": lambda key: Reply(iter(bytes([byte]) for byte in f"<{key}>".encode())),
}


@pytest.mark.parametrize("echo", ECHOES)
async def test_no_leak_of_a_key_that_the_server_echoes(proxied, upstream, key, echo):
    proxy = await proxied(BEARER)
    upstream.reply = lambda _: ECHOES[echo](key)
    response = await proxy.client.get("https://a.test/")
    seen = response.text + str(response.headers)
    assert "*" * 24 in seen
    assert key[5:-2] not in seen
    record = proxy.record(response)
    with open_store(proxy.state, create=False) as store:
        blob = store.read(lambda tx: captures.get(tx, record["id"]))
    assert key[5:-2] not in repr(open_capture(proxy.state.key("capture"), record, blob))


async def test_no_leak_of_a_padded_key_that_gson_escapes(proxied, upstream, monkeypatch):
    monkeypatch.setenv("REAL_KEY", key := base64.b64encode(secrets.token_bytes(32)).decode())
    upstream.reply = key.replace("=", "\\u003d")
    assert set((await (await proxied(BEARER)).client.get("https://a.test/")).text) == {"*"}


async def test_a_body_that_only_ends_like_a_key_arrives_whole(proxied, upstream, key):
    proxy = await proxied(BEARER)
    upstream.reply = f"it ends with {key[:9]}"
    assert (await proxy.client.get("https://a.test/")).text == upstream.reply


async def test_no_leak_of_a_key_over_a_websocket(proxied, upstream, key):
    async def echo_key(scope, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        await send({"type": "websocket.send", "text": dict(scope["headers"])[b"authorization"].decode()})
        await receive()

    upstream.app = echo_key
    proxy = await proxied(BEARER)
    async with websockets.connect("wss://a.test/", proxy=proxy.url, ssl=proxy.tls()) as socket:
        assert await socket.recv() == "Bearer " + "*" * len(key)


@pytest.fixture
async def grpc_turns(stack, proxied, upstream, key):
    """A bidirectional call to a server that echoes each message, with KEY replaced, and compresses where it may."""

    async def echo(messages, context):
        async for message in messages:
            yield message.replace(b"KEY", dict(context.invocation_metadata())["authorization"].encode())

    handler = grpc.method_handlers_generic_handler("Echo", {"Many": grpc.stream_stream_rpc_method_handler(echo)})
    server = grpc.aio.server(handlers=[handler], compression=grpc.Compression.Gzip)
    tls = grpc.ssl_server_credentials([upstream.key_pair("a.test")])
    port = server.add_secure_port("127.0.0.1:0", tls)
    await server.start()
    stack.push_async_callback(server.stop, 0)
    proxy = await proxied(BEARER, connect_to=(f":443:127.0.0.1:{port}",))
    trust = grpc.ssl_channel_credentials(proxy.ca.read_bytes())
    channel = grpc.aio.secure_channel("a.test:443", trust, [("grpc.http_proxy", proxy.url)])
    stack.push_async_callback(channel.close)
    return channel.stream_stream("/Echo/Many")(timeout=10)


async def test_a_grpc_message_that_ends_like_a_key_is_not_held_for_the_next(grpc_turns, key):
    for message in (b"a user", b"", b"x" * 100_000 + key[:4].encode()):
        await grpc_turns.write(message)
        assert await grpc_turns.read() == message


async def test_no_leak_of_a_key_in_a_grpc_message_that_the_server_would_compress(grpc_turns, key):
    await grpc_turns.write(b"KEY" + b" " * 500)
    assert (await grpc_turns.read()).strip() == b"Bearer " + b"*" * len(key)


def signed_by_botocore(signer, method, url, body, headers, login):
    request = botocore.awsrequest.AWSRequest(method, url, data=body, headers=headers)
    service = url.split(".")[1] if signer is botocore.auth.S3SigV4Auth else "bedrock"
    return request, signer(botocore.credentials.Credentials(*login), service, "us-east-1")


@pytest.mark.parametrize(
    ("signer", "method", "url"),
    [
        (botocore.auth.SigV4Auth, "POST", "https://bedrock-runtime.us-east-1.amazonaws.com/model/a.b-v1%3A0/converse"),
        (botocore.auth.S3SigV4Auth, "PUT", "https://bucket.s3.us-east-1.amazonaws.com/a%20b//c?x-id=Put&a=b%2Fc&acl"),
        (botocore.auth.S3SigV4Auth, "PUT", "https://point.s3-object-lambda.us-east-1.amazonaws.com/a%20b//c"),
    ],
)
async def test_an_aws_request_is_redacted_and_signed_again(proxied, upstream, key, signer, method, url):
    proxy = await proxied(AWS)
    upstream.reply = providers.reply("bedrock", "ok")
    body = json.dumps(providers.request("bedrock", "write to ann@made-up-mail.com")).encode()
    own, auth = signed_by_botocore(signer, method, url, body, {"content-type": "application/json"}, ("mine", "mine"))
    auth.add_auth(own)
    assert (await proxy.client.request(method, url, content=body, headers=dict(own.headers))).status_code == 200

    (seen,) = upstream.requests
    assert b"<EMAIL>" in seen.body
    scope, names, signature = (part.partition("=")[2] for part in seen.headers["authorization"].split(", "))
    real = (os.environ["REAL_ID"], key, os.environ["REAL_TOKEN"])
    headers = {name: seen.headers[name] for name in names.split(";")}
    check, auth = signed_by_botocore(signer, method, url, seen.body, headers, real)
    check.context["timestamp"] = seen.headers["x-amz-date"]
    assert signature == auth.signature(auth.string_to_sign(check, auth.canonical_request(check)), check)
    assert (scope.partition("/")[0], headers["x-amz-security-token"]) == (real[0], real[2])


def test_no_leak_of_a_key_that_another_variable_holds_in_a_url(key, tmp_path):
    environment = {"INDEX": f"https://bot:{quote(key, safe='')}@a.test/"}
    given = with_stand_ins(environment, [load_policy(write_policy(tmp_path, BEARER))], Keyring())
    assert given["INDEX"] == "https://bot:exeat-stand-in-api@a.test/"


AGENT = """
import json, os, urllib.request
request = urllib.request.Request("https://a.test/", headers={"Authorization": "Bearer " + os.environ["REAL_KEY"]})
print(json.dumps({"environment": dict(os.environ), "response": urllib.request.urlopen(request).read().decode()}))
"""


async def test_no_leak_of_a_key_to_the_agent_the_logs_or_the_state_folder(upstream, key, tmp_path):
    upstream.reply = lambda seen: dict(seen.headers)
    flags = [
        "--policy",
        write_policy(tmp_path, BEARER),
        "--state",
        tmp_path / "state",
        *routing_flags(upstream, tmp_path),
    ]
    environment = os.environ | {"ALSO": f"https://bot:{key}@a.test/"}
    done = await run_exeat("--verbose", "run", *flags, "--", sys.executable, "-c", AGENT, env=environment)
    assert done.returncode == 0, done.stderr
    assert upstream.requests[0].headers["authorization"] == f"Bearer {key}"
    assert json.loads(done.stdout)["environment"]["REAL_KEY"] == "exeat-stand-in-api"
    files = await asyncio.to_thread(
        lambda: [path.read_bytes() for path in (tmp_path / "state").rglob("*") if path.is_file()]
    )
    assert not any(key.encode() in data for data in [done.stdout.encode(), done.stderr.encode(), *files])
