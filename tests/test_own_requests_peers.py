"""Honest but awkward networks and servers."""

import asyncio
import socket
import time

from exeat import own_requests
from exeat.own_requests import Client


async def test_a_slow_way_to_the_server_leaves_time_for_the_answer(upstream, monkeypatch):
    """As when a name's first address, or the first name server, never answers."""

    def slowly(*arguments, connect=socket.create_connection):
        time.sleep(0.5)
        return connect(*arguments)

    monkeypatch.setattr(own_requests, "_SECONDS", 0.5)
    monkeypatch.setattr(socket, "create_connection", slowly)
    answer = await asyncio.to_thread(Client().request, f"http://127.0.0.1:{upstream.plain_port}/", {}, b"event")
    assert (answer.status, upstream.requests[0].body) == (200, b"event")


async def test_a_head_may_be_longer_than_a_tls_record(raw_server, upstream):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.0 200 OK\r\nContent-Security-Policy: %b\r\n\r\nname: a" % (b"x" * 40_000))

    url = f"https://127.0.0.1:{await raw_server(answer, tls=True)}/"
    assert (await asyncio.to_thread(Client((upstream.ca,)).request, url, {}, limit=100)).body == b"name: a"
