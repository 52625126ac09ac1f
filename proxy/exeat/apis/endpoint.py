"""An operation of a model API, and the values with which a wire format describes its operations."""

from codecs import BOM_UTF8
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from exeat.apis.call_sites import CallSites
from exeat.apis.dialect import Dialect, Prepared, Role, usage_in_headers
from exeat.apis.estimates import likely_input, likely_output
from exeat.apis.events import Reader
from exeat.apis.framing import AWS_EVENTS, JSON, NDJSON, SSE, Framing, MessageFraming
from exeat.apis.hosted import model_name
from exeat.apis.json_values import Object, at, load_unambiguous, obj, text, unreadable
from exeat.apis.malformed import could_hold_call, texts
from exeat.formats import JsonPath
from exeat.formats.json_edit import dump, set_value
from exeat.formats.json_load import is_json, load
from exeat.turn import ModelReply, ModelRequest, Usage
from exeat.violation import Refused, Violation

type Billing = Literal["metered", "free", "unmetered"]
"""`unmetered` is paid for, in a way that we cannot count."""


@dataclass(frozen=True, slots=True)
class Streaming:
    """How an endpoint's replies are streamed."""

    reader: Callable[[bool], Reader]
    """Is told whether to hide the usage, which we asked for and the client did not."""
    framings: Mapping[str, Callable[[], Framing]]
    """By media type. The first is the usual one."""
    socket_reader: Callable[[], Reader] | None = None

    @property
    def label(self) -> str:
        return next(iter(self.framings))


@dataclass(frozen=True, slots=True)
class Endpoint:
    kind: Billing
    dialect: Dialect | None = None
    streaming: Streaming | None = None
    has_reply: bool = False
    """Its answer is a model's reply, to be read and judged. A stored reply is free but has one."""
    has_socket_turns: bool = False
    """A WebSocket opened here carries model calls. The upgrade is free, and each turn is metered."""
    hides_calls: bool = False
    """Its answers can hold tool calls in a form that we do not read, and so cannot judge."""
    model: str | None = None
    """Where the URL names it, which then overrules the body."""
    streams: bool = False
    """The URL asks for a stream."""
    stored_id: Callable[[str], str] | None = None
    """For an operation on a reply that may have run in the background: that reply's id, given the URL's path."""
    by_query: "Callable[[Endpoint, str], Endpoint] | None" = None
    """For an operation that the URL's query changes."""
    sites: CallSites | None = None
    """Without them, a refused tool call cannot be fed back."""
    role_in_batch: Callable[[Any, JsonPath], Role] | None = None
    """For an operation with no dialect, whose bodies may hold those of many calls."""

    @property
    def is_turn(self) -> bool:
        """Whether its reply can be a step in a conversation."""
        return self.has_reply and self.dialect is not None and self.dialect.is_conversation

    def role(self, document: Any, path: JsonPath) -> Role:
        """The role of the string at `path` in a request, a reply or an event."""
        if self.dialect:
            return self.dialect.role(document, path)
        return self.role_in_batch(document, path) if self.role_in_batch else Role.TEXT

    def kind_of(self, document: Any) -> Billing:
        """`kind`, given the request's body too: a background response is paid for after the call has ended."""
        body = obj(document)
        is_deferred = (body.get("background") and not body.get("stream")) or body.get("deferred")
        return "unmetered" if self.kind == "metered" and is_deferred else self.kind

    def read_request(self, document: Any) -> ModelRequest:
        body = obj(document)
        named = body.get("model")
        request = self.dialect.read_request(body) if self.dialect else ModelRequest(model_name(text(named)) or None)
        if self.model is None and not self.streams:
            return request
        return replace(request, model=self.model or request.model, stream=self.streams or request.stream)

    def prepare(self, body: bytes, request: ModelRequest, *, max_output_tokens: int | None) -> Prepared:
        """Asks for usage where it would not come, and writes the limit into a request that sets none."""
        if self.dialect is None or (self.kind != "metered" and not self.has_socket_turns):
            return Prepared(body, request)
        if max_output_tokens is not None and request.max_output_tokens is None:
            body, request = self.dialect.limit_output(body, request, max_output_tokens)
        return self.dialect.ask_for_usage(body, request)

    def read_reply(self, document: Any, headers: Mapping[str, str], body: bytes | None = None) -> ModelReply:
        """Header names are lower case. `usage` is None where the provider gave no figures that we believe.

        Raises `Refused` if a tool call could hide in what cannot be read. Only `body` can show a repeated key.
        """
        if self.dialect is None or not self.has_reply or body == b"":
            return ModelReply(self.model)
        try:
            return self._read_reply(self.dialect, document, headers, body)
        except Refused:
            if (body is None and document is None) or could_hold_call(body or dump(document)):
                raise
        said = "".join(said for _, said in texts(document)) or (body or b"").decode(errors="replace")
        model = text(obj(document).get("model")) or self.model
        return ModelReply(model, said, usage=self.dialect.usage(obj(document)) or usage_in_headers(headers))

    def _read_reply(
        self, dialect: Dialect, document: Any, headers: Mapping[str, str], body: bytes | None
    ) -> ModelReply:
        if body is not None and dialect.is_conversation:
            try:
                load_unambiguous(body)
            except ValueError:
                raise unreadable("it is not JSON") from None
        reply = dialect.read_any(document)
        stop_reason = "tool_use" if reply.tool_calls and reply.stop_reason == "end_turn" else reply.stop_reason
        usage = reply.usage or usage_in_headers(headers)
        if reply.model and usage is reply.usage and stop_reason is reply.stop_reason:
            return reply
        return replace(reply, model=reply.model or self.model, stop_reason=stop_reason, usage=usage)

    def usage_of(self, request: ModelRequest, document: Any, headers: Mapping[str, str], size: int) -> Usage:
        """What to charge for a successful reply of `size` bytes, however broken. Never raises."""
        if usage := (self.dialect and self.dialect.usage_in(document)) or usage_in_headers(headers):
            return usage
        try:
            reply = self.read_reply(document, headers)
            size = len(reply.content) + sum(len(dump(call.arguments)) for call in reply.tool_calls) or size
        except Refused:
            pass
        output = likely_output(size)
        limit = request.max_output_tokens
        return Usage(likely_input(request), output if limit is None else min(output, limit), estimated=True)

    def without_logprobs(self, body: bytes) -> bytes:
        """For a whole reply in which something was redacted: log probabilities spell the text out again."""
        try:
            document = obj(load(body))
        except ValueError:
            return body
        for path in self.dialect.logprobs(document) if self.dialect else ():
            body = set_value(body, path, [] if type(at(document, path)) is list else None)
        return body

    def replacement(self, reply: ModelReply, text: str, *, stream: bool, hide_usage: bool = False) -> tuple[str, bytes]:
        """The content type and body of a normal reply that says `text`, and keeps the model and usage."""
        reply = replace(reply, model=reply.model or self.model, content="")
        if not stream or self.streaming is None:
            return JSON, dump(self.dialect.write_reply(reply, text) if self.dialect else {"error": {"message": text}})
        framing = self.streaming.framings[self.streaming.label]()
        # A client that did not ask for usage may index the empty `choices` that come with it.
        events = self.streaming.reader(hide_usage or reply.usage is None).ending(reply, text)
        return self.streaming.label, b"".join([*map(framing.send, events), *framing.closing()])

    def stream_format(
        self, content_type: str | None, request: ModelRequest, *, hide_usage: bool
    ) -> tuple[Framing, Reader] | None:
        """How to read one streamed reply. None if this is no stream of this API."""
        if not self.has_reply or (streaming := self.streaming) is None:
            return None
        media_type = (content_type or "").partition(";")[0].strip().lower()
        if media_type not in streaming.framings:
            # Clients that asked for a stream parse one whatever its label, and Codex's backend sends no label.
            if media_type == JSON or not (request.stream or media_type in (SSE, AWS_EVENTS)):
                return None
            media_type = SSE if media_type == AWS_EVENTS and SSE in streaming.framings else streaming.label
        return streaming.framings[media_type](), streaming.reader(hide_usage)

    def names_stream(self, media_type: str) -> bool:
        """Whether this label is enough to take a reply for the stream that was asked for."""
        is_own = self.streaming is not None and media_type in self.streaming.framings
        return media_type in (SSE, AWS_EVENTS) or (media_type == NDJSON and is_own)

    def stream_type(self, start: bytes, content_type: str | None, request: ModelRequest) -> str | None:
        """The type of stream that a reply with this start is, whatever its label. None if it is to be read whole."""
        start = start.removeprefix(BOM_UTF8).lstrip()
        framings = self.streaming.framings if self.streaming else (SSE,)
        if AWS_EVENTS in framings and start.startswith(b"\0"):
            return AWS_EVENTS
        if NDJSON in framings:
            return NDJSON if _has_lines(start, request) else None
        if SSE not in framings:
            return None
        if start.startswith((b"data:", b"event:", b"id:", b"retry:", b":")):
            return SSE
        if start.startswith(b"["):
            return JSON if JSON in framings else None
        if start.startswith(b"{"):
            return SSE if _has_lines(start, request) else None
        return SSE if request.stream and start and "json" not in (content_type or "") else None

    def socket_format(self) -> tuple[Framing, Reader]:
        """How to read the answer to one turn on a WebSocket."""
        if self.streaming is None or self.streaming.socket_reader is None:
            raise ValueError("this endpoint has no turns on a WebSocket")
        return MessageFraming(), self.streaming.socket_reader()

    def socket_refusal(
        self, request: ModelRequest, violation: Violation, record_id: str, text: str | None
    ) -> list[bytes]:
        """The messages that answer a turn which was never sent: an error, or a normal reply that says `text`."""
        _, reader = self.socket_format()
        if text is None:
            return [reader.error(violation, record_id).data]
        return [event.data for event in reader.ending(ModelReply(request.model), text)]


def _has_lines(start: bytes, request: ModelRequest) -> bool:
    return request.stream and b"\n{" in start and is_json(start.partition(b"\n")[0].decode(errors="replace"))


FREE = Endpoint("free")
UNMETERED = Endpoint("unmetered")
HIDES_CALLS = Endpoint("unmetered", hides_calls=True)


@dataclass(frozen=True, slots=True)
class WireFormat:
    """What a format's package gives the registry, as its `FORMAT`."""

    posts: Mapping[str, Endpoint] = field(default_factory=dict)
    """By how the path ends, in lower case. `*` is any one segment."""
    gets: Mapping[str, Endpoint] = field(default_factory=dict)
    route: Callable[[str, Sequence[str]], Endpoint | None] | None = None
    """For paths that name a model. Takes the method and the path's segments, and is asked before any table."""
    error: Callable[[Violation, str], Object] | None = None
    """A refusal and its record's id, in the format's error shape."""
    errors_under: str = ""
    """What a path holds if that shape is for it, where a server speaks other formats beside this one."""
