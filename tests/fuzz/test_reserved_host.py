"""What a damaged or hostile shim can send to exeat.invalid."""

import asyncio
import json
import struct

import pytest
from hypothesis import note

from tests.fuzz import rig
from tests.fuzz.rig import SECRET, ending, hang_up, holds_secret, send_apart
from tests.support import wire
from tests.support.fuzzing import damaged_bytes, damaged_value, fuzz, pieces
from tests.support.wire import rest_of

live, no_internal_errors = rig.live, wire.no_internal_errors
pytestmark = pytest.mark.usefixtures("no_internal_errors")

POLICY = """
tools: {paid: {cost_usd: 0.01}}
rules: {secret_detection: {action: redact}, resource_limits: {max_cost_usd: 1000000}}
"""
AUTHORITY = "exeat.invalid:80"
OPENING = b"GET /v1/call HTTP/1.1\r\nHost: exeat.invalid\r\nX-Exeat-Protocol: exeat-call/1\r\n"
OPENINGS = [
    OPENING + b"\r\n",
    OPENING + b"Content-Length: 2\r\nExpect: 100-continue\r\n\r\nab",
    OPENING + b"Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n",
    b"GET /v1/ping HTTP/1.1\r\nHost: exeat.invalid\r\n\r\n",
]
VALUE = b'{"key": "%s", "n": [1]}' % SECRET
BEGIN = {"op": "begin", "tool": "paid", "form": "function", "conversation": "c", "links": ["a"], "uninspected": ["b"]}
COST = {"usd": "0.5", "model": "m", "input_tokens": 1, "output_tokens": 2}
DIALOGUES = [
    [(BEGIN, VALUE), ({"op": "end", "cost": COST, "binary_size": 1}, VALUE)],
    [(BEGIN, VALUE), ({"op": "input"}, VALUE), ({"op": "item"}, VALUE), ({"op": "end", "raised": "E"}, b"")],
    [(BEGIN, b"{}"), ({"op": "text"}, b"a " + SECRET[:9]), ({"op": "end", "flush": True}, SECRET[9:] + b" b")],
    [(BEGIN, b"{}"), ({"op": "end", "stopped": "memory", "fault": None}, b"")],
    [(BEGIN | {"op": "probe"}, VALUE)],
    [(BEGIN | {"fault": "a set"}, b"")],
]


def framed(head, payload):
    text = json.dumps(head).encode()
    return struct.pack(">II", len(text), len(payload)) + text + payload


def damaged_dialogue(rng):
    """The damage is to one message's head, its payload or its framing, or a message is from another dialogue."""
    dialogue = rng.choice(DIALOGUES)
    messages, index = [framed(*message) for message in dialogue], rng.randrange(len(dialogue))
    head, payload = dialogue[index]
    messages[index] = rng.choice(
        (
            framed(damaged_value(rng, [head]), payload),
            framed(damaged_value(rng, [head]), payload),
            framed(head, damaged_bytes(rng, [payload])),
            damaged_bytes(rng, [messages[index]]),
            framed(*rng.choice(rng.choice(DIALOGUES))),
        )
    )
    # As the proxy will read them, since the shim says nothing until it is answered.
    data, messages = b"".join(messages), []
    while len(data) >= 8 and len(data) >= (size := 8 + sum(struct.unpack_from(">II", data))):
        messages.append(data[:size])
        data = data[size:]
    return messages, data


def converse(live, messages, unfinished, split):
    async def agent(reader, writer):
        writer.write(OPENINGS[0])
        assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 101")
        answers = []
        for message in messages:
            await send_apart(writer, split(message))
            try:
                sizes = struct.unpack(">II", await reader.readexactly(8))
            except (asyncio.IncompleteReadError, ConnectionError):
                return answers
            answers.append((json.loads(await reader.readexactly(sizes[0])), await reader.readexactly(sizes[1])))
        await send_apart(writer, split(unfinished))
        hang_up(writer)
        await rest_of(reader)
        return answers

    answers, records = live.run(agent, authority=AUTHORITY)
    named = {head.get("refused", head).pop("id", None) for head, _ in answers} - {None}
    assert len(records) <= 1 and named <= {record["id"] for record in records}
    assert not any(head.get("refused", {}).get("reason") == "internal_error" for head, _ in answers)
    assert not holds_secret(repr(answers).encode())
    # A call that was allowed to run is charged, however it ends.
    assert not (answers and "seconds" in answers[0][0]) or records[0]["admitted_at"]
    return answers, [(ending(record), record["cost"]) for record in records]


def test_a_call_has_one_record_and_the_same_answers_at_every_split(live):
    live.start(POLICY)

    @fuzz(50)
    def case(rng):
        note(sent := damaged_dialogue(rng))
        assert converse(live, *sent, lambda data: [data]) == converse(live, *sent, lambda data: pieces(rng, data))

    case()
    assert live.proxy.resolved == []


def test_a_damaged_opening_is_answered_or_dropped_and_dials_nothing(live):
    live.start(POLICY)

    @fuzz(40)
    def case(rng):
        note(data := damaged_bytes(rng, OPENINGS))

        async def agent(reader, writer):
            await send_apart(writer, pieces(rng, data))
            hang_up(writer)
            await rest_of(reader)

        _, records = live.run(agent, authority=AUTHORITY)
        assert all(record["outcome"] == "refused" for record in records)

    case()
    assert live.proxy.resolved == []
