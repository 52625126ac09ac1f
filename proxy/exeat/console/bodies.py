"""One call's redacted request and response, and a conversation as its turns."""

import contextlib
import json
from collections.abc import Sequence
from urllib.parse import urlsplit

from exeat.apis import Endpoint
from exeat.apis.registry import APIS
from exeat.audit.capture import Capture, CapturedMessage
from exeat.audit.filters import RecordFilter
from exeat.audit.record import Record, parse_time
from exeat.console import traffic
from exeat.console.inputs import Identified, Thread, write_cursor
from exeat.console.problems import Json
from exeat.console.readable import Marker, content_type, show
from exeat.console.site import Site
from exeat.errors import AuditError
from exeat.formats.json_load import load_body
from exeat.redact import open_reply
from exeat.stage import run_whole
from exeat.store.console_queries import RecordPosition
from exeat.store.open_calls import LIKELY_FOR
from exeat.turn import Message, ModelReply, ModelRequest
from exeat.violation import Refused

_TURNS = 25
_MOST_CAUSED = 1000
_MOST_MESSAGES = 20
_MOST_CHARACTERS = 8000


def bodies(site: Site, wanted: Identified) -> Json:
    record = site.record(wanted.id)
    capture, marker = site.capture(record), Marker(record)
    return {
        "request": capture and show(capture.request, marker),
        "response": capture and capture.response and show(capture.response, marker),
        "messages": _messages(capture, marker) if capture else [],
    }


def conversation(site: Site, thread: Thread) -> Json:
    wanted = RecordFilter(conversation=thread.name, agent=thread.agent)
    records, place = traffic.find(site, wanted, thread.cursor, _TURNS, traffic.REACH, oldest_first=True)
    turns, (caused, is_cut) = [], _caused_by(site, thread, records, place)
    for record in records:
        messages = []
        with contextlib.suppress(AuditError):  # The call's own page says that its capture cannot be opened.
            messages = _messages(capture, Marker(record)) if (capture := site.capture(record)) else []
        turns.append(
            {
                "call": traffic.summary(record),
                "violation": record["violation"],
                "tool_calls": record["tool_calls"],
                "messages": messages,
                "caused": caused.get(record["id"], []),
            }
        )
    return {"turns": turns, "cursor": place and write_cursor(place), "is_cut": is_cut}


def _caused_by(
    site: Site, thread: Thread, turns: Sequence[Record], next_page: RecordPosition | None
) -> tuple[dict[str, list[Json]], bool]:
    """The calls that each turn caused, and whether there were too many to look through."""
    asking = [turn for turn in turns if turn["tool_calls"]]
    if not asking:
        return {}, False
    ids, agents = {turn["id"] for turn in asking}, {turn["agent"] for turn in asking}
    following = RecordFilter(conversation=thread.name, agent=thread.agent)
    later = traffic.find(site, following, next_page, 1, 1, oldest_first=True)[0] if next_page else []
    closing = later[0] if later else turns[-1] if turns[-1] is not asking[-1] else None
    is_closed = closing is not None and closing["cost"]["model"] is not None
    wanted = RecordFilter(
        since=parse_time(asking[0]["timestamp"]),
        until=parse_time(closing["timestamp"]) if closing and is_closed else _last_chance(asking[-1]),
        agent=agents.pop() if len(agents) == 1 else None,
    )

    def is_caused(record: Record) -> bool:
        return record.get("cause", {}).get("id") in ids and record["conversation"] != thread.name

    found, rest = traffic.find(site, wanted, None, _MOST_CAUSED, traffic.SEARCH_REACH, is_caused, oldest_first=True)
    caused: dict[str, list[Json]] = {}
    for record in found:
        caused.setdefault(record["cause"]["id"], []).append(traffic.summary(record))
    return caused, rest is not None


def _last_chance(turn: Record) -> int:
    return parse_time(turn["timestamp"]) + int(turn["timing"]["duration_us"]) + LIKELY_FOR


def _messages(capture: Capture, marker: Marker) -> list[Json]:
    """What a model call added to its conversation: the messages since the model last spoke, and its reply."""
    said: list[Message] = []
    with contextlib.suppress(Refused, ValueError):
        if (endpoint := _endpoint(capture)) and capture.request.body:
            request = endpoint.read_request(load_body(capture.request.body))
            said += _since_last_reply(request.messages)[-_MOST_MESSAGES:]
            if capture.response and capture.response.body:
                reply = _reply(endpoint, request, capture.response)
                said += [Message("assistant", reply.content, reply.tool_calls)]
    return [_message(each, marker) for each in said if each.content or each.tool_calls]


def _endpoint(capture: Capture) -> Endpoint | None:
    url = urlsplit(capture.url)
    endpoints = (api.endpoint(capture.method, f"{url.path}?{url.query}".rstrip("?")) for api in APIS.values())
    return next((endpoint for endpoint in endpoints if endpoint.has_reply), None)


def _since_last_reply(messages: Sequence[Message]) -> Sequence[Message]:
    last = max((index for index, message in enumerate(messages) if message.role == "assistant"), default=-1)
    return messages[last + 1 :]


def _reply(endpoint: Endpoint, request: ModelRequest, response: CapturedMessage) -> ModelReply:
    body = response.body or b""
    if (stream := open_reply(endpoint, content_type(response), request)) is None:
        return endpoint.read_reply(load_body(body), {})
    with contextlib.suppress(Refused):  # A stream that was cut short still shows how far it got.
        run_whole(stream, body)
    return stream.reply


def _message(message: Message, marker: Marker) -> Json:
    def marked(value: object) -> list[Json]:
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
        hidden = len(text) - _MOST_CHARACTERS
        return marker.parts(f"{text[:_MOST_CHARACTERS]}… ({hidden:,} more characters)" if hidden > 0 else text)

    calls = [{"name": call.name, "arguments": marked(call.arguments)} for call in message.tool_calls[:_MOST_MESSAGES]]
    return {"role": message.role, "content": marked(message.content), "tool_calls": calls}
