"""Follows the messages of a gRPC response, as "gRPC over HTTP2" frames them, so that they can be scrubbed."""

from exeat.formats import codings, limits

_PREFIX = 5
"""A compression flag and a 32-bit length."""


class GrpcFrames:
    """Gives a compressed message uncompressed, which every client accepts. Others pass as they arrive."""

    def __init__(self, coding: str | None) -> None:
        self._coding = coding
        self._waiting = bytearray()
        self._passing = 0

    @property
    def between_messages(self) -> bool:
        return not self._passing

    def feed(self, data: bytes) -> bytes:
        waiting, output = self._waiting, bytearray()
        waiting += data
        while waiting:
            if self._passing:
                part = waiting[: self._passing]
                del waiting[: len(part)]
                output += part
                self._passing -= len(part)
                continue
            if len(waiting) < _PREFIX:
                break
            end = _PREFIX + int.from_bytes(waiting[1:_PREFIX])
            if waiting[0] != 1 or not self._coding:
                self._passing = end
                continue
            if end > limits.MAX_DECODED_BYTES:
                raise limits.too_large("max_decoded_bytes", "a compressed gRPC message is too large to inspect")
            if len(waiting) < end:
                break
            message = codings.decode(bytes(waiting[_PREFIX:end]), self._coding, limits.MAX_DECODED_BYTES - len(output))
            del waiting[:end]
            output += b"\0" + len(message).to_bytes(_PREFIX - 1) + message
        return bytes(output)

    def flush(self) -> bytes:
        if self._waiting:
            raise limits.malformed("content_encoding", "the body ends inside a gRPC message")
        return b""
