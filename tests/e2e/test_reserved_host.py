"""exeat.invalid, which the proxy answers itself."""

import json
import struct

import pytest

from tests.support import wire
from tests.support.wire import endings, read_response

no_internal_errors = wire.no_internal_errors
pytestmark = pytest.mark.usefixtures("no_internal_errors")

OPENING = b"GET /v1/call HTTP/1.1\r\nHost: exeat.invalid\r\nX-Exeat-Protocol: exeat-call/1\r\n"


@pytest.mark.parametrize("rest", [b"Content-Length: 9\r\n\r\nhalf", b"Transfer-Encoding: chunked\r\n\r\nzz\r\n"])
async def test_a_call_does_not_open_with_a_body(proxied, rest):
    reader, writer = await (await proxied()).connect("exeat.invalid:80", tls=False)
    writer.write(OPENING + rest)
    assert (await read_response(reader)).status_code == 400


async def test_a_call_does_not_open_over_http2(proxied):
    client = (await proxied()).new_client(http2=True)
    response = await client.get("https://exeat.invalid/v1/call", headers={"x-exeat-protocol": "exeat-call/1"})
    assert response.status_code == 400 and "HTTP/1.1" in response.json()["error"]["message"]


async def test_text_that_is_not_utf8_is_the_shims_fault(proxied):
    proxy = await proxied()
    reader, writer = await proxy.connect("exeat.invalid:80", tls=False)
    writer.write(OPENING + b"\r\n")
    await reader.readuntil(b"\r\n\r\n")
    for head, payload in ((b'{"op": "begin", "tool": "t"}', b"{}"), (b'{"op": "text"}', b"\xff")):
        writer.write(struct.pack(">II", len(head), len(payload)) + head + payload)
        answer = json.loads(await reader.readexactly(sum(struct.unpack(">II", await reader.readexactly(8)))))
    assert "UTF-8" in answer["refused"]["message"]
    assert await endings(proxy, 1) == [("refused", "malformed_request")]


async def test_no_policy_tunnels_it(proxied):
    policy = "rules: {network: {allowed_domains: ['*.invalid'], tunnel_domains: ['*.invalid']}}"
    proxy = await proxied(policy, connect_to=())
    assert (await proxy.client.get("https://exeat.invalid/v1/ping")).json()["agent"] == "default"
    assert proxy.resolved == []
