"""Honest HTTP, in every pairing of versions."""

import asyncio
import socket

import pytest
from h2.settings import SettingCodes
from hyperframe.frame import GoAwayFrame

from exeat.addons.link import Link
from exeat.addons.upstream import ServerSide
from tests.support import wire
from tests.support.proxying import Reply, Upstream, until
from tests.support.wire import OK, H2Peer, endings, in_front_of, read_request, read_response

no_internal_errors = wire.no_internal_errors
pytestmark = pytest.mark.usefixtures("no_internal_errors")

both_versions = pytest.mark.parametrize("h2", [False, True])


@pytest.fixture
async def h1_upstream(stack, tmp_path, upstream):
    return await stack.enter_async_context(Upstream(tmp_path / "upstream").running(("http/1.1",)))


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("server_h2", [False, True])
@both_versions
async def test_bodies_cross_every_pairing_whole(proxied, upstream, h1_upstream, h2, server_h2, streamed):
    server, body = upstream if server_h2 else h1_upstream, bytes(range(256)) * 12_000
    server.reply = lambda seen: Reply(iter([seen.body[:9], seen.body[9:]]) if streamed else seen.body)

    async def pieces():
        yield body[:5]
        yield body[5:]

    proxy = await proxied(wire.SECRETS, connect_to=server.connect_to)
    client = proxy.new_client(http2=h2)
    for _ in range(2):
        response = await client.put("https://a.test/", content=pieces() if streamed else body)
        assert response.content == body
        assert response.http_version == ("HTTP/2" if h2 else "HTTP/1.1")
    first, second = server.requests
    assert (first.http_version, first.client_port) == ("2" if h2 and server_h2 else "1.1", second.client_port)


@pytest.mark.parametrize("url", ["https://a.test/", "http://a.test/"])
async def test_an_http_10_client_gets_a_body_that_ends_with_the_connection(proxied, upstream, url):
    proxy = await proxied()
    upstream.reply = Reply(iter([b"one ", b"two"]))
    flags = ("-sS", "--raw", "--http1.0", "--no-alpn", "--proxy", proxy.url, "--cacert", proxy.ca)
    curl = await asyncio.create_subprocess_exec("curl", *flags, url, stdout=asyncio.subprocess.PIPE)
    body, _ = await curl.communicate()
    assert (curl.returncode, body) == (0, b"one two")


async def test_an_http_10_client_can_tell_that_a_body_was_cut_off(proxied, raw_server):
    seen = asyncio.Event()

    async def server(reader, writer):
        await read_request(reader)
        writer.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n")
        await seen.wait()

    proxy = await in_front_of(proxied, raw_server, server, tls=False)
    reader, writer = await proxy.connect("a.test:80", tls=False)
    writer.write(b"GET / HTTP/1.0\r\n\r\n")
    await reader.readuntil(b"half")
    seen.set()
    with pytest.raises(ConnectionResetError):
        await reader.read()


@both_versions
async def test_an_http_10_server_ends_its_body_by_closing(proxied, raw_server, h2):
    async def server(reader, writer):
        await read_request(reader)
        writer.write(b"HTTP/1.0 200 OK\r\n\r\nold")

    client = (await in_front_of(proxied, raw_server, server)).new_client(http2=h2)
    assert [(await client.get("https://a.test/")).text for _ in range(2)] == ["old", "old"]


@pytest.mark.parametrize(("server_h2", "connections"), [(False, 20), (True, 1)])
async def test_parallel_streams_all_reach_the_server_at_once(proxied, upstream, h1_upstream, server_h2, connections):
    server, everyone = upstream if server_h2 else h1_upstream, asyncio.Barrier(20)

    async def reply(seen):
        await everyone.wait()
        return seen.target

    server.reply = reply
    peer = await H2Peer.through(await proxied(connect_to=server.connect_to))
    streams = [peer.request(f"/{number}") for number in range(20)]
    await peer.read_until(lambda: len(peer.ended) == 20)
    assert [peer.bodies[stream] for stream in streams] == [b"/%d" % number for number in range(20)]
    assert len({seen.client_port for seen in server.requests}) == connections


@pytest.mark.parametrize(("method", "status", "length"), [("HEAD", 200, "5"), ("GET", 204, None), ("GET", 304, "5")])
@pytest.mark.parametrize("policy", [wire.SECRETS, wire.ALLOW_TEST_HOSTS])
@both_versions
async def test_a_response_without_a_body_keeps_its_headers(proxied, upstream, h2, policy, method, status, length):
    proxy = await proxied(policy)
    client = proxy.new_client(http2=h2)
    upstream.reply = Reply(iter([]), status, {"etag": '"a"'} | ({"content-length": length} if length else {}))
    for _ in range(2):
        response = await client.request(method, "https://a.test/")
        assert (response.status_code, response.content) == (status, b"")
        assert (response.headers["etag"], response.headers.get("content-length")) == ('"a"', length)
    assert len({seen.client_port for seen in upstream.requests}) == 1


async def test_a_client_that_expects_100_is_told_to_continue_only_if_allowed(proxied, upstream):
    proxy = await proxied()
    head = b"POST / HTTP/1.1\r\nHost: %s\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n"
    reader, writer = await proxy.connect("a.test:443")
    writer.write(head % b"a.test")
    assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
    writer.write(b"hi")
    assert (await read_response(reader)).status_code == 200
    reader, writer = await proxy.connect("b.example:443")
    writer.write(head % b"b.example")
    refusal = await read_response(reader)
    assert (refusal.status_code, refusal.headers["connection"]) == (403, "close")
    assert [seen.body for seen in upstream.requests] == [b"hi"]


@both_versions
async def test_interim_responses_and_trailers_do_not_disturb_a_response(proxied, raw_server, h2):
    async def server(reader, writer):
        while await read_request(reader):
            writer.write(b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n")
            writer.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nDigest: x\r\n\r\n")

    client = (await in_front_of(proxied, raw_server, server)).new_client(http2=h2)
    assert [(await client.get("https://a.test/")).text for _ in range(2)] == ["ok", "ok"]


async def test_pipelined_requests_are_judged_apart_and_answered_in_order(proxied, upstream):
    proxy = await proxied()
    upstream.reply = lambda seen: seen.target + seen.body.decode()
    reader, writer = await proxy.connect("a.test:443")
    writer.write(
        b"GET /1 HTTP/1.1\r\nHost: a.test\r\n\r\n"
        b"POST /2 HTTP/1.1\r\nHost: b.test\r\nContent-Length: 3\r\n\r\nabc\r\n"
        b"POST /3 HTTP/1.1\r\nHost: a.test\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nLate: hidden\r\n\r\n"
    )
    first, second, third = [await read_response(reader) for _ in range(3)]
    assert (first.text, second.status_code, third.text) == ("/1", 403, "/3x")
    assert "late" not in upstream.requests[1].headers


async def test_a_large_pipelined_request_waits_its_turn_outside_the_proxy(proxied, upstream):
    proxy, answer, size = await proxied(), asyncio.Event(), 6_000_000

    async def reply(seen):
        await answer.wait()
        return str(len(seen.body))

    upstream.reply = reply
    reader, writer = await proxy.connect("a.test:443")
    writer.write(b"GET / HTTP/1.1\r\n\r\nPUT / HTTP/1.1\r\nContent-Length: %d\r\n\r\n" % size + bytes(size))
    await until(lambda: upstream.requests)
    (connection,) = proxy.proxy.shared.connections
    assert await wire.steady(lambda: len(connection._http.protocol.buf)) < 1 << 20
    answer.set()
    assert [(await read_response(reader)).text for _ in range(2)] == ["0", str(size)]


@both_versions
async def test_a_server_may_refuse_an_upload_without_reading_it(proxied, raw_server, h2):
    async def server(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 401 Unauthorized\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno")
        await wire.rest_of(reader)

    client = (await in_front_of(proxied, raw_server, server)).new_client(http2=h2)
    for _ in range(2):
        assert (await client.put("https://a.test/", content=bytes(8_000_000))).status_code == 401


async def test_headers_of_one_connection_stop_at_the_proxy(proxied, upstream):
    proxy = await proxied()
    upstream.reply = Reply("ok", headers={"alt-svc": 'h3=":443"'})
    sent = {"connection": "x-hop", "x-hop": "1", "proxy-authorization": "Basic eDp5", "x-exeat-conversation": "c"}
    response = await proxy.client.get("http://a.test/", headers=sent | {"x-kept": "1"})
    assert set(upstream.requests[0].headers) & {*sent, "x-kept"} == {"x-kept"}
    assert "alt-svc" not in response.headers


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("tls", [False, True])
@both_versions
async def test_a_server_that_closes_idle_connections_costs_no_call(proxied, raw_server, h2, tls, method):
    requests = []

    async def server(reader, writer):
        requests.append(await read_request(reader))
        writer.write(OK)

    proxy = await in_front_of(proxied, raw_server, server, tls=tls)
    client = proxy.new_client(http2=h2)
    for _ in range(5):
        assert (await client.request(method, "https://a.test/" if tls else "http://a.test/")).text == "ok"
    assert len(requests) == 5


@pytest.mark.parametrize("noticed_in_time", [False, True])
async def test_a_close_that_crosses_a_post_costs_no_call(proxied, stack, monkeypatch, noticed_in_time):
    """The server closes after the proxy last looked at its sockets, or even after it has chosen the connection."""
    loop, listener = asyncio.get_running_loop(), stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.setblocking(False)
    proxy = await proxied(connect_to=wire.to_port(listener.getsockname()[1]))

    async def exchange(body):
        sending = asyncio.create_task(proxy.client.post("http://a.test/", content=body))
        accepting = asyncio.create_task(loop.sock_accept(listener))
        await asyncio.wait([sending, accepting], return_when=asyncio.FIRST_COMPLETED)
        assert accepting.done(), sending.result().text
        peer = stack.enter_context(accepting.result()[0])
        assert (await loop.sock_recv(peer, 4096)).endswith(body)
        peer.send(OK)
        assert (await sending).text == "ok"
        return peer

    idle = await exchange(b"first")
    owner, name = (Link, "has_news") if noticed_in_time else (ServerSide, "send")
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **named: idle.close() or real(*arguments, **named))
    await exchange(b"second")
    assert await endings(proxy, 2) == [("completed", None)] * 2


@pytest.mark.parametrize(("method", "status", "seen"), [("GET", 200, 3), ("POST", 502, 2)])
async def test_a_request_that_the_server_read_is_repeated_only_if_safe(proxied, raw_server, method, status, seen):
    requests = []

    async def server(reader, writer):
        requests.append(await read_request(reader))
        writer.write(OK)
        requests.append(await read_request(reader))

    proxy = await in_front_of(proxied, raw_server, server)
    await proxy.client.get("https://a.test/")
    assert (await proxy.client.request(method, "https://a.test/")).status_code == status
    assert len(requests) == seen


async def test_a_goaway_lets_streams_finish_and_moves_the_rest(proxied, stack, upstream):
    peers = []

    async def server(peer):
        peers.append(peer)
        if len(peers) == 1:
            await peer.read_until(lambda: len(peer.ended) == 2)
            peer.writer.write(GoAwayFrame(last_stream_id=1).serialize())
            await until(lambda: len(peers) == 2)
        await peer.read_until(lambda: peer.ended)
        peer.answer(1, peer.bodies[1])
        await peer.read_until(lambda: False)
        peers.remove(peer)

    agent = await H2Peer.through(await proxied(connect_to=await wire.h2_server(stack, upstream, server)))
    streams = [agent.request(method="POST", body=body) for body in (b"a", b"b")]
    await agent.read_until(lambda: len(agent.ended) == 2)
    assert [agent.bodies[stream] for stream in streams] == [b"a", b"b"]
    await until(lambda: len(peers) == 1)


async def test_a_refused_stream_is_sent_again(proxied, stack, upstream):
    async def server(peer):
        await peer.read_until(lambda: 1 in peer.ended)
        peer.h2.reset_stream(1, 7)
        peer.flush()
        await peer.read_until(lambda: 3 in peer.ended)
        peer.answer(3, peer.bodies[3])

    proxy = await proxied(connect_to=await wire.h2_server(stack, upstream, server))
    assert (await proxy.new_client(http2=True).post("https://a.test/", content="again")).text == "again"


async def test_a_long_lived_connection_keeps_nothing_of_old_streams(proxied):
    proxy = await proxied()
    client = proxy.new_client(http2=True)
    for _ in range(5):
        await client.post("https://a.test/", content="x")
    await endings(proxy, 5)
    (connection,) = proxy.proxy.shared.connections
    (server,) = connection._pool._servers
    outward = server.http.protocol
    assert not (connection._http.protocol.streams or outward.streams or outward.our_stream_id or server.streams)


async def test_a_request_that_the_server_may_have_read_is_repeated_only_once(proxied, stack, upstream):
    """Each connection answers another stream first, so that every one of them passes for a stale one."""
    seen = []

    async def server(peer):
        await peer.read_until(lambda: "/lost" in [head[":path"] for head in peer.heads.values()])
        seen.append("/lost")
        other = agent.request("/other")
        await peer.read_until(lambda: peer.heads[max(peer.heads)][":path"] == "/other")
        peer.answer(max(peer.heads))
        await until(lambda: other in agent.ended)
        peer.writer.close()

    agent = await H2Peer.through(await proxied(connect_to=await wire.h2_server(stack, upstream, server)))
    lost = agent.request("/lost")
    await agent.read_until(lambda: lost in agent.ended)
    assert (agent.heads[lost][":status"], len(seen)) == ("502", 2)


async def test_an_agents_goaway_lets_its_streams_finish(proxied):
    agent = await H2Peer.through(await proxied())
    stream = agent.request()
    agent.writer.write(GoAwayFrame(last_stream_id=0).serialize())
    assert await agent.read_until(lambda: stream in agent.ended)
    assert agent.heads[stream][":status"] == "200"


async def test_an_offer_to_upgrade_does_not_break_an_http2_connection(proxied, raw_server):
    async def server(reader, writer):
        await read_request(reader)
        writer.write(b"HTTP/1.1 426 Upgrade Required\r\nUpgrade: websocket\r\nContent-Length: 0\r\n\r\n")

    agent = await H2Peer.through(await in_front_of(proxied, raw_server, server))
    stream = agent.request()
    await agent.read_until(lambda: stream in agent.ended)
    assert agent.heads[stream][":status"] == "426"


async def test_a_small_write_waits_for_no_acknowledgement_on_either_side(proxied):
    proxy = await proxied()
    await proxy.client.get("https://a.test/")
    (connection,) = proxy.proxy.shared.connections
    for link in (connection, connection._pool._servers[0].link):
        assert link._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_an_agent_may_shrink_its_window_below_what_it_has_been_sent(proxied, upstream):
    """RFC 9113 section 6.9.2. gRPC's clients resize their windows as they go."""
    shrunk = asyncio.Event()

    async def body():
        yield b"first "
        await shrunk.wait()
        yield b"second"

    proxy = await proxied()
    upstream.reply, agent = Reply(body()), await H2Peer.through(proxy)
    stream = agent.request()
    await agent.read_until(lambda: agent.bodies[stream])
    agent.h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 1})
    agent.flush()
    await agent.read_until(lambda: agent.h2.local_settings.initial_window_size == 1)
    shrunk.set()
    await until(proxy.records)
    agent.h2.increment_flow_control_window(100, stream)
    agent.flush()
    assert await agent.read_until(lambda: stream in agent.ended)
    assert agent.bodies[stream] == b"first second"
