"""A request and its reply that a program exchanged with a model by itself, and hands in to be judged.

They take the steps of a model call through the proxy, with the reply in the server's place. Nothing is dialled.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import quote

from exeat.apis import model_api
from exeat.apis.json_values import obj, text
from exeat.audit.capture import Facts
from exeat.engine import provider_work
from exeat.engine.call import Call
from exeat.engine.copies import empty_copy
from exeat.engine.door import Claim, Door, Head, Intent, JudgeAsked, Redacted, Rest, Result, ToolUse
from exeat.engine.dry_run import GivenRequest, GivenResponse
from exeat.engine.kinds.base import with_arguments
from exeat.engine.kinds.model import Model
from exeat.engine.ports import AddressCheck
from exeat.engine.responses import Response
from exeat.faults import malformed
from exeat.formats import parse_json
from exeat.http_messages import Headers, HttpRequest, HttpResponse
from exeat.policy import Destination, Policy, Tool, suggest
from exeat.policy.providers import PRESET_HOSTS
from exeat.redact import Inspected
from exeat.violation import Reason, Refused, Violation

METHOD = "turn"
"""In the record, where it tells such a call from a function's."""
UNUSABLE = "exeat.turn"
"""The rule of a refusal for what is no turn of that API."""

_JSON = (("content-type", "application/json"),)
_PATHS = {
    "chat": "/v1/chat/completions",
    "completions": "/v1/completions",
    "responses": "/v1/responses",
    "anthropic": "/v1/messages",
    "gemini": "/v1beta/models/{}:generateContent",
    "bedrock": "/model/{}/converse",
    "ollama": "/api/chat",
    "ollama generate": "/api/generate",
}
_OPENAI = ("chat", "completions", "responses")
_COMPATIBLE = ("openai", "deepseek", "groq", "mistral", "openrouter", "together", "xai")
_APIS: dict[str, tuple[str, str, tuple[str, ...]]] = {
    **{name: ("openai", PRESET_HOSTS[name][0], _OPENAI) for name in _COMPATIBLE},
    **{name: ("openai", PRESET_HOSTS["openai"][0], (name,)) for name in ("chat", "responses")},
    **{name: (name, PRESET_HOSTS[name][0], (name,)) for name in ("anthropic", "gemini")},
    "bedrock": ("bedrock", PRESET_HOSTS["bedrock"][0].format(region="us-east-1"), ("bedrock",)),
    "ollama": ("ollama", "localhost", ("ollama", "ollama generate", *_OPENAI)),
}
"""By the caller's name for it: the API, the host whose prices apply, and its formats. A format's first is its own."""


class Route(NamedTuple):
    """Where the turn would have gone through the proxy."""

    api: str
    host: str
    target: str
    latency_ms: float | None = None


class GivenTurn(NamedTuple):
    tool: str
    request: bytes
    reply: bytes
    route: Route | Violation
    conversation: str | None = None


def route_of(api: str | None, request: bytes, reply: bytes, latency_ms: float | None) -> Route | Violation:
    """A reply that is read in the wrong format would seem to say nothing, so its shape must fit."""
    if api is not None and api not in _APIS:
        return _unusable(f"api= is no known API; {suggest(api, _APIS)}")
    asked, answered = _object(request), _object(reply)
    if asked is None or answered is None:
        what = "request" if asked is None else "response"
        return _unusable(f"the {what} is not one JSON object; of a stream, give the whole reply that it adds up to")
    if (form := _format_of(answered)) is None:
        return _unusable("the response is not a model's reply in a format that Exeat reads")
    own = next(name for name, (_, _, forms) in _APIS.items() if form in forms)
    name, host, forms = _APIS[api or own]
    if form not in forms:
        return _unusable(f"the response is in the {form} format, which is not that of api={api!r}")
    model = text(asked.get("model") or asked.get("modelId") or answered.get("modelVersion")) or "unknown"
    model = model.rpartition("/")[2] if form == "gemini" else model
    return Route(name, host, _PATHS[form].format(quote(model, safe="", errors="replace")), latency_ms)


def _format_of(reply: dict[str, Any]) -> str | None:
    if isinstance(choices := reply.get("choices"), list):
        first = obj(choices[0]) if choices else {"message": None}
        return "chat" if "message" in first else "completions" if "text" in first else None
    if isinstance(reply.get("output"), list):
        return "responses"
    if "candidates" in reply or "promptFeedback" in reply:
        return "gemini"
    if "message" in obj(reply.get("output")):
        return "bedrock"
    if "done" in reply and ("message" in reply or "response" in reply):
        return "ollama" if "message" in reply else "ollama generate"
    return "anthropic" if isinstance(reply.get("content"), list) else None


def _object(data: bytes) -> dict[str, Any] | None:
    document = parse_json(data)
    return document.value if document and isinstance(document.value, dict) else None


def _unusable(cause: str) -> Violation:
    return Violation(Reason.MALFORMED_REQUEST, UNUSABLE, cause)


def turn_tool(policy: Policy, name: str, api: str = "openai") -> Tool:
    """Like a provider's host, it needs a place in `allowed_tools` only once the policy declares it."""
    tool = policy.tool(name)
    return replace(tool, api=api, is_api_open=False, governed=tool.rule is not None)


class _Caller(GivenRequest):
    delivered = b""

    def respond(self, response: HttpResponse, trailers: Headers = ()) -> None:
        self.delivered = response.body


class TurnDoor(Door):
    def __init__(self, call: Call, given: GivenTurn) -> None:
        self._call, self._given, self._caller = call, given, _Caller()
        self._inspected: Inspected[HttpRequest]
        self._response: Response | None = None
        self._is_admitted = False

    @property
    def delivered(self) -> bytes:
        """Once the call is over: the reply as the policy leaves it, or a replacement for it, or nothing."""
        return self._caller.delivered

    @property
    def _route(self) -> Route:
        assert isinstance(self._given.route, Route)
        return self._given.route

    @cached_property
    def _request(self) -> HttpRequest:
        route = self._route
        return HttpRequest("POST", "https", Destination(route.host, 443), route.target, _JSON, self._given.request)

    @cached_property
    def _model(self) -> Model:
        api = model_api(self._route.api)
        assert api is not None
        model = Model(self._call, self._request, api)
        model.turn.feedback.turn_off()  # The program's next request does not pass here before it is sent.
        model.turn.latency_ms = self._route.latency_ms
        return model

    async def head(self) -> Head:
        given, policy = self._given, self._call.policy
        fault = given.route if isinstance(given.route, Violation) else None
        tool = turn_tool(policy, given.tool) if fault else turn_tool(policy, given.tool, self._route.api)
        return Head(tool=tool, method=METHOD, conversation=given.conversation, fault=fault, size=0)

    async def read(self) -> Intent:
        call, size = self._call, len(self._given.request)
        call.trace.at("request")
        if not self._model.endpoint.is_turn:
            raise Refused(malformed("the model's name cannot be part of a path"))
        call.limit_request(size)
        self.is_heavy = call.is_heavy(size)
        use = await with_arguments(call, ToolUse(call.tool, is_prompt=True), self._request)
        return Intent(use, "model", other=self._model.turn.counterpart, grace=None)

    async def redact(self, body: bytes | None) -> Redacted:
        call = self._call
        request = self._request if body is None else replace(self._request, body=body)
        self._inspected = inspected = await call.engine.compute(
            self.is_heavy, lambda: self._model.inspect_request(request, resigned=False)
        )
        if call.inspection.findings().input_redactions:
            call.trace.note("the program had sent the request as it was, so only the stored copy is redacted")
        copy = empty_copy(call, "request")
        copy.add(inspected.stored.body)
        return Redacted(copy, inspected.stored.body, document=inspected.document)

    async def plan(self) -> Claim:
        inspected = await self._model.offering(self._inspected, resigned=False)
        return await self._call.engine.compute(self.is_heavy, self._plan, inspected)

    def _plan(self, inspected: Inspected[HttpRequest]) -> Claim:
        """The provider's tools have run as the request had them, so it is too late to confine one."""
        document, body, ambiguous = inspected.document, inspected.decoded, inspected.duplicate_keys
        provider_work.judge_request(
            self._call, inspected.sent, document, body, is_free=False, fixed=True, ambiguous=ambiguous
        )
        return self._model.turn.plan(document, body, "metered", fixed=False, ambiguous=ambiguous)[1]

    async def send(self, check: AddressCheck) -> None:
        self._is_admitted = True

    async def reply(self, judge: JudgeAsked) -> Result:
        call, server = self._call, GivenResponse(HttpResponse(200, _JSON, self._given.reply))
        call.trace.at("response")
        self._response = Response(call, self._request, (), await server.head(), self._caller, server)
        rest = await self._model.reply(self._response, judge)
        if call.interruption:
            raise Refused(call.interruption)
        return self._result(None, rest)

    def stop(self, violation: Violation | None) -> Result:
        if not (self._call.is_named and isinstance(self._given.route, Route)):
            return Result()
        turn, endpoint = self._model.turn, self._model.endpoint
        if violation is None or (said := turn.replacement_text(violation)) is None:
            return self._result(violation, None)
        # A turn that is refused for its request has a reply all the same, whose model and usage are kept.
        asked, answered = _object(self._given.request), _object(self._given.reply) or {}
        usage = turn.reply.usage or (endpoint.dialect.usage_in(answered) if endpoint.dialect else None)
        model = turn.reply.model or text(answered.get("model")) or endpoint.read_request(asked).model
        _, body = endpoint.replacement(replace(turn.reply, model=model, usage=usage), said, stream=False)

        async def rest() -> None:
            self._caller.respond(HttpResponse(200, _JSON, body))

        return self._result(violation, rest)

    def _result(self, violation: Violation | None, rest: Rest | None) -> Result:
        route, charged = self._route, self._model.charge(violation, sent=self._is_admitted)
        kept = route._replace(target=self._call.masked(route.target))
        facts = charged.facts | Facts(route=list(kept), upstream_status=200)
        return replace(charged, response=self._response.copy if self._response else None, facts=facts, rest=rest)
