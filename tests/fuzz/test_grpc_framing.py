"""Damaged gRPC bodies through the real proxy, over HTTP/2 on both sides."""

import contextlib
import gzip
import io
import zlib

import pytest
from hypothesis import note

from tests.fuzz import rig
from tests.fuzz.rig import SECRET, ending, holds_secret, send_apart
from tests.support import wire
from tests.support.fuzzing import damaged_bytes, fuzz, pieces
from tests.support.wire import H2Peer

live, no_internal_errors = rig.live, wire.no_internal_errors
pytestmark = pytest.mark.usefixtures("no_internal_errors")

HEAD = [(":method", "POST"), (":scheme", "http"), (":authority", "a.test"), (":path", "/Echo/Many")]
HEAD += [("content-type", "application/grpc"), ("te", "trailers"), ("grpc-encoding", "gzip")]


def zipped(data, name=""):
    with gzip.GzipFile(name, "wb", fileobj=(output := io.BytesIO()), mtime=0) as file:
        file.write(data)
    return output.getvalue()


CLEAN = [(0, b""), (0, b"\x0a\x05hello"), (0, bytes(range(256))), (1, zipped(b"\x0a\x05hello" * 9))]
TELLING = [(0, b"\x0a\x28" + SECRET), (1, zipped(b"\x0a\x28" + SECRET)), (1, zipped(b"a", SECRET.decode()))]


def body_of(messages):
    return b"".join(bytes([flag]) + len(message).to_bytes(4) + message for flag, message in messages)


def damaged_body(rng):
    """The damage is to the framing, or to a message whose length is then put right."""
    messages = rng.choices(CLEAN * 3 + TELLING, k=rng.randint(1, 4))
    if rng.random() < 0.4:
        return damaged_bytes(rng, [body_of(messages)])
    if rng.random() < 0.6:
        index = rng.randrange(len(messages))
        messages[index] = (messages[index][0], damaged_bytes(rng, [messages[index][1]]))
    return body_of(messages)


def messages_in(body):
    while body:
        end = 5 + int.from_bytes(body[1:5])
        assert body[0] in (0, 1) and len(body) >= end
        yield body[0], body[5:end]
        body = body[end:]


def call(live, parts):
    """What the server got, and how the call was recorded."""
    received = []

    async def server(reader, writer):
        peer = H2Peer(reader, writer, client=False)
        with contextlib.suppress(ConnectionError):
            await peer.read_until(lambda: peer.ended)
            if (stream := peer.h2.streams.get(1)) and not stream.closed:
                peer.h2.send_headers(1, [(":status", "200"), ("grpc-status", "0")], end_stream=True)
                peer.flush()
            await peer.read_until(lambda: False)
        received.append(peer.bodies[1])

    async def agent(reader, writer):
        peer = H2Peer(reader, writer, client=True)
        peer.h2.send_headers(1, HEAD)
        frames = [peer.h2.data_to_send()]
        for number, part in enumerate(parts, 1):
            peer.h2.send_data(1, part, end_stream=number == len(parts))
            frames.append(peer.h2.data_to_send())
        await send_apart(writer, frames)
        assert await peer.read_until(lambda: peer.ended)
        return peer.heads[1]["grpc-status"]

    status, (record,) = live.run(agent, server)
    assert (status == "0") == (record["outcome"] == "completed")
    return received[0], ending(record)


def test_only_whole_clean_messages_cross_and_the_same_at_every_split(live):
    live.start()

    @fuzz(30)
    def case(rng):
        note(body := damaged_body(rng)[:16_000])
        received, (outcome, _) = result = call(live, [body])
        assert call(live, pieces(rng, body)) == result
        assert received == body if outcome == "completed" else body.startswith(received) and received != body
        for compressed, message in messages_in(received):
            assert not holds_secret(message)
            assert not (compressed and message and holds_secret(zlib.decompressobj(31).decompress(message)))

    case()
