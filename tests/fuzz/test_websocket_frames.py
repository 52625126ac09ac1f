"""Damaged WebSocket frames and messages through the real proxy. The websockets library is the second reading."""

import contextlib
import json

import pytest
from hypothesis import assume, note
from websockets.frames import Frame, Opcode
from websockets.protocol import Protocol, Side

from exeat.turn import ToolCall
from tests.fuzz import rig
from tests.fuzz.rig import SECRET, ending, hang_up, holds_secret, send_apart
from tests.support import providers, wire
from tests.support.fuzzing import damaged_bytes, damaged_value, fuzz, pieces
from tests.support.governing import policy
from tests.support.wire import read_request, rest_of

live, no_internal_errors = rig.live, wire.no_internal_errors
pytestmark = pytest.mark.usefixtures("no_internal_errors")

UPGRADE = b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
SWITCHING = b"HTTP/1.1 101 Switching Protocols\r\n" + UPGRADE
TEXT, BINARY, MORE, CLOSE, PING = Opcode.TEXT, Opcode.BINARY, Opcode.CONT, Opcode.CLOSE, Opcode.PING
GOODBYE = Frame(CLOSE, b"\x03\xe8bye")
DIALOGUES = [
    [Frame(TEXT, b'{"key": "%s", "n": [1.0, "caf\xc3\xa9"]}' % SECRET), Frame(TEXT, b""), GOODBYE],
    [Frame(TEXT, b"a " + SECRET[:9], fin=False), Frame(PING, SECRET), Frame(MORE, SECRET[9:]), Frame(CLOSE, b"")],
    [Frame(BINARY, b"plain " + SECRET), Frame(BINARY, bytes(range(256))), Frame(CLOSE, b"\x0f\xa0 " + SECRET)],
    [Frame(TEXT, b"\xe2\x82", fin=False), Frame(MORE, b"\xac " + b"long " * 40), Frame(Opcode.PONG, b"p"), GOODBYE],
]


def framed(frames, *, from_agent):
    """An agent's mask is all zeros, so that damage falls on the text itself."""
    data = b""
    for frame in frames:
        size, mask = len(frame.data), 0x80 * from_agent
        length = bytes([mask | size]) if size < 126 else bytes([mask | 126]) + size.to_bytes(2)
        data += bytes([0x80 * frame.fin | frame.opcode]) + length + bytes(4 * from_agent) + frame.data
    return data


def reading(data, *, from_agent):
    """The whole messages and the close in these bytes, and whether all up to there is well formed."""
    protocol = Protocol(Side.SERVER if from_agent else Side.CLIENT, max_size=None)
    protocol.receive_data(data)
    messages, start = [], None
    for frame in protocol.events_received():
        if frame.opcode in (TEXT, BINARY, MORE):
            start = (start[0], start[1] + frame.data) if frame.opcode is MORE else (frame.opcode, bytes(frame.data))
            if frame.fin and start[0] is TEXT and start[1].decode(errors="ignore").encode() != start[1]:
                return messages, None, False
            if frame.fin:
                messages.append(start)
    return messages, protocol.close_rcvd, protocol.parser_exc is None


def cross(live, parts, *, from_agent):
    """What the other side made of it, and how the socket was recorded."""
    received = []

    async def talk(reader, writer, sends):
        if sends:
            await send_apart(writer, parts)
            hang_up(writer)
            await rest_of(reader)
        else:
            received.append(await rest_of(reader))

    async def server(reader, writer):
        await read_request(reader)
        writer.write(SWITCHING)
        await talk(reader, writer, not from_agent)

    async def agent(reader, writer):
        writer.write(b"GET / HTTP/1.1\r\nHost: a.test\r\n" + UPGRADE)
        assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 101")
        await talk(reader, writer, from_agent)

    _, (record,) = live.run(agent, server)
    messages, close, well_formed = reading(received[0], from_agent=from_agent)
    assert well_formed
    assert not (close and holds_secret(close.reason.encode()))
    return messages, close and close.code, record


@pytest.mark.parametrize("from_agent", [True, False])
def test_only_whole_inspected_messages_cross_and_the_same_at_every_split(live, from_agent):
    samples = [framed(frames, from_agent=from_agent) for frames in DIALOGUES]
    live.start()

    @fuzz(25)
    def case(rng):
        data = damaged_bytes(rng, samples) if rng.random() < 0.9 else rng.choice(samples)
        note(data)
        sent, close, _ = reading(data, from_agent=from_agent)
        messages, code, record = cross(live, [data], from_agent=from_agent)
        again, code_again, record_again = cross(live, pieces(rng, data), from_agent=from_agent)
        assert (again, code_again, ending(record_again)) == (messages, code, ending(record))

        assert len(messages) <= len(sent)
        for (kind, before), (same_kind, after) in zip(sent, messages, strict=False):
            assert kind is same_kind and (after == before or b"<GITHUB_TOKEN>" in after)
            # As with a download, binary from a server passes unscanned, and the record says so.
            assert not holds_secret(after) or (not from_agent and kind is BINARY and record["call"]["uninspected"])
        if record["outcome"] == "completed":
            assert (len(messages), code) == (len(sent), close and close.code)
        assert record["outcome"] == "completed" or data not in samples

    case()


ASK = {"type": "response.create", "model": "gpt-4o", "input": [{"role": "user", "content": f"use {SECRET.decode()}"}]}
REPLY = [value for _, value in providers.events("responses", ["it is ", SECRET.decode()], [ToolCall("look", {"a": 1})])]


def damaged_message(rng, value):
    if rng.random() < 0.6:
        return Frame(TEXT, json.dumps(damaged_value(rng, [value])).encode())
    return Frame(BINARY, damaged_bytes(rng, [json.dumps(value).encode()]))


def test_one_record_for_each_turn_of_a_model_whatever_its_messages_hold(live):
    live.start(policy(secret_detection={"action": "redact"}, denied_tools=["shell"]))

    @fuzz(40)
    def case(rng):
        frames = [Frame(TEXT, json.dumps(value).encode()) for value in (ASK, *REPLY)]
        index = rng.choice((0, rng.randrange(len(frames))))
        original, frames[index] = frames[index], damaged_message(rng, (ASK, *REPLY)[index])
        # Ids and counters are left alone by their position, so the secret is not followed into other fields.
        assume(frames[index].data.count(SECRET) <= original.data.count(SECRET))
        note((index, frames[index].data))
        asked = []

        async def server(reader, writer):
            await read_request(reader)
            writer.write(SWITCHING)
            data = b""
            while not any((read := reading(data, from_agent=True))[:2]) and (more := await reader.read(1 << 16)):
                data += more
            asked.extend(text for _, text in read[0])
            if asked:
                await send_apart(writer, pieces(rng, framed([*frames[1:], GOODBYE], from_agent=False)))
            await rest_of(reader)

        async def agent(reader, writer):
            writer.write(b"GET /v1/responses HTTP/1.1\r\nHost: api.openai.com\r\n" + UPGRADE)
            assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 101")
            writer.write(framed(frames[:1], from_agent=True))
            data = b""
            with contextlib.suppress(ConnectionError):
                while more := await reader.read(1 << 16):
                    data += more
                    if not asked:  # The turn was refused, and the socket serves on.
                        hang_up(writer)
            return reading(data, from_agent=False)

        (heard, _, well_formed), records = live.run(agent, server, "api.openai.com:80")
        assert well_formed
        assert not any(holds_secret(text) for text in (*asked, *(text for _, text in heard)))
        *turns, socket = records
        assert socket["call"]["status"] == 101 and len(turns) <= 1
        assert turns or not any(b'"response.output_item' in text for _, text in heard)

    case()
