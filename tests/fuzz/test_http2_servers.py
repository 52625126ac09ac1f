"""Damaged HTTP/2 from a server, through the real proxy to an agent whose library checks all that it gets."""

import h2.events
import pytest
from hpack import Encoder
from hyperframe import frame
from hypothesis import note

from tests.fuzz import rig
from tests.fuzz.rig import SECRET, hang_up, holds_secret, send_apart
from tests.support import wire
from tests.support.fuzzing import damaged_bytes, fuzz, pieces
from tests.support.wire import H2Peer, rest_of

live, no_internal_errors = rig.live, wire.no_internal_errors
pytestmark = pytest.mark.usefixtures("no_internal_errors")

BODY = b'{"key": "%s"}' % SECRET
EVENTS = [b"data: a\n\n", b"data: " + SECRET[:9], SECRET[9:] + b"\n\n"]
OK = (b":status", b"200")
# A list is a HEADERS frame, and bytes are DATA.
ANSWERS = [
    [[OK, (b"content-type", b"application/json"), (b"content-length", b"%d" % len(BODY))], BODY],
    [[(b":status", b"103"), (b"link", b"</a>")], [OK, (b"content-type", b"text/event-stream")], *EVENTS],
    [[OK, (b"content-type", b"text/plain"), (b"x-a", SECRET)], b"a", [(b"grpc-status", b"0"), (b"x-b", SECRET)]],
    [[(b":status", b"304"), (b"content-length", b"5"), (b"etag", b'"a"')]],
]
INTRUDERS = [
    frame.PingFrame(0, b"12345678"),
    frame.WindowUpdateFrame(0, 2**31 - 1),
    frame.WindowUpdateFrame(1, 5),
    frame.PriorityFrame(1, 3),
    frame.AltSvcFrame(1, field=b'h3=":443"'),
    frame.PushPromiseFrame(1, 2, flags=["END_HEADERS"]),
    frame.ContinuationFrame(1),
    frame.DataFrame(1, b"", flags=["END_STREAM"]),
    frame.DataFrame(3, b"a"),
    frame.HeadersFrame(2, b"\x88", flags=["END_HEADERS"]),
    frame.HeadersFrame(3, b"\x88", flags=["END_HEADERS"]),
    *(frame.RstStreamFrame(stream, code) for stream in (1, 3) for code in (0, 7, 8, 99)),
    *(frame.GoAwayFrame(0, last, code) for last in (0, 1) for code in (0, 2)),
    *(frame.SettingsFrame(0, {name: value}) for name in range(1, 9) for value in (0, 2**31 - 1)),
]


def frames_of(answer):
    encoder = Encoder()
    frames = [
        frame.DataFrame(1, part)
        if isinstance(part, bytes)
        else frame.HeadersFrame(1, encoder.encode(part, huffman=False), flags=["END_HEADERS"])
        for part in answer
    ]
    frames[-1].flags.add("END_STREAM")
    return [each.serialize() for each in frames]


def damaged_answer(rng):
    """The damage is to one field, to the order of the frames, or to their bytes."""
    answer, kind = list(rng.choice(ANSWERS)), rng.choice(("field", "order", "bytes"))
    if kind == "field":
        index = rng.choice([index for index, part in enumerate(answer) if isinstance(part, list)])
        fields = [text for pair in answer[index] for text in pair]
        place = rng.randrange(len(fields))
        fields[place] = damaged_bytes(rng, [fields[place]])
        answer[index] = list(zip(fields[::2], fields[1::2], strict=True))
    frames = frames_of(answer)
    for _ in range(rng.randint(1, 3) if kind == "order" else 0):
        frames.insert(rng.randint(0, len(frames)), rng.choice((rng.choice(frames), rng.choice(INTRUDERS).serialize())))
    return damaged_bytes(rng, [b"".join(frames)]) if kind == "bytes" else b"".join(frames)


def fetch(live, parts):
    """The fields and the body that the agent got, if the call completed."""

    async def server(reader, writer):
        peer = H2Peer(reader, writer, client=False)
        if await peer.read_until(lambda: peer.ended):
            await send_apart(writer, parts)
            hang_up(writer)
            await rest_of(reader)

    async def agent(reader, writer):
        peer, fields, body = H2Peer(reader, writer, client=True), [], b""
        peer.request()
        while True:
            data = await reader.read(1 << 16)
            assert data, "one stream's fault closed the agent's connection"
            for event in peer.h2.receive_data(data):
                if isinstance(event, h2.events.ResponseReceived | h2.events.TrailersReceived):
                    fields += event.headers
                elif isinstance(event, h2.events.DataReceived):
                    body += event.data
                elif isinstance(event, h2.events.StreamEnded | h2.events.StreamReset):
                    return dict(fields), body, isinstance(event, h2.events.StreamEnded)

    (fields, body, whole), (record,) = live.run(agent, server)
    assert fields.pop("x-exeat-id") == record["id"]
    assert not any(holds_secret(value.encode("latin-1")) for value in fields.values())
    assert not holds_secret(body) or record["call"]["uninspected"]
    assert (whole and "x-exeat-reason" not in fields) == (record["outcome"] == "completed")
    return (fields, body) if record["outcome"] == "completed" else None


def test_a_response_is_whole_and_redacted_or_is_seen_to_fail(live):
    live.start()
    for answer in ANSWERS:
        frames = b"".join(frames_of(answer))
        assert fetch(live, [frames]) == fetch(live, [bytes([byte]) for byte in frames]) is not None

    @fuzz(40)
    def case(rng):
        note(data := damaged_answer(rng))
        whole, split = fetch(live, [data]), fetch(live, pieces(rng, data))
        # Where a server both answers and breaks off, the reads decide which counts.
        assert whole == split or None in (whole, split)

    case()
