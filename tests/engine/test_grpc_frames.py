import gzip

import pytest

from exeat.engine.credentials.grpc_frames import GrpcFrames
from exeat.violation import Refused


def frame(message, flag=0):
    return bytes([flag]) + len(message).to_bytes(4) + message


@pytest.mark.parametrize("step", [1, 2, 7, 1000])
def test_messages_come_out_uncompressed_at_any_split(step):
    body, frames = frame(b"one") + frame(gzip.compress(b"two"), 1) + frame(b"") + frame(b"three"), GrpcFrames("gzip")
    output = b"".join(frames.feed(body[at : at + step]) for at in range(0, len(body), step)) + frames.flush()
    assert output == b"".join(map(frame, (b"one", b"two", b"", b"three")))


@pytest.mark.parametrize(
    ("coding", "body"),
    [("snappy", frame(b"abc", 1)), ("gzip", frame(gzip.compress(b"two"), 1)[:-1]), ("gzip", b"\1\xff\xff\xff\xff")],
    ids=["unknown coding", "cut short", "too large"],
)
def test_fail_closed_on_a_message_that_cannot_be_decoded(coding, body):
    frames = GrpcFrames(coding)
    with pytest.raises(Refused):
        assert frames.feed(body) == b""
        frames.flush()
