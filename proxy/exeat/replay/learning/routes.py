"""The first reading of the traffic: where it went, and the presets and tools that would name it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

from pydantic import ValidationError

from exeat.apis import mcp, model_api
from exeat.apis.recognition import candidate
from exeat.audit.record import Entry
from exeat.checks.destination import check_destination
from exeat.checks.tools import check_tool
from exeat.http_messages import HttpRequest
from exeat.policy import Destination, Policy, parse_policy
from exeat.policy.hosts import host_entry
from exeat.policy.routes import method_readings, path_readings
from exeat.policy.schema.tools import Match
from exeat.replay.learning.hosts import oddities
from exeat.replay.learning.paths import Pattern, merge_names, pattern_of
from exeat.replay.recording import Recorded
from exeat.violation import Refused

_PRESETS = (
    *("openai", "anthropic", "gemini", "bedrock", "github"),
    *("openrouter", "deepseek", "groq", "mistral", "xai", "together"),
)
"""Not `azure`, which opens every customer's resource."""
_MCP_METHOD = re.compile(rb'"(?:initialize|tools\\?/(?:call|list))"')
_APPROVAL = re.compile(r"tools\.(.+)\.approval")
_WORD = re.compile(r"[a-z][a-z0-9]*+")


@dataclass(slots=True)
class Route:
    calls: int = 0
    methods: set[str] = field(default_factory=set)
    api: str | None = None
    unlike_mcp: bool = False
    """A body sent here is one that an MCP tool would refuse."""
    approval: bool = False


@dataclass(frozen=True, slots=True)
class LearntTool:
    name: str
    host: str
    methods: tuple[str, ...]
    """Empty is any."""
    path: Pattern
    api: str | None
    calls: int
    approval: bool

    @property
    def only_reads(self) -> bool:
        return bool(self.methods) and {*self.methods} <= {"GET", "HEAD"} and not (self.api or self.approval)


class Routes:
    def __init__(self) -> None:
        self.presets: dict[str, None] = {}
        self.calls: Counter[Destination] = Counter()
        """To the destinations that need more than a preset."""
        self.plain: set[Destination] = set()
        self.tunnelled: set[Destination] = set()
        self._routes: defaultdict[str, defaultdict[Pattern, Route]] = defaultdict(lambda: defaultdict(Route))

    def add(self, recorded: Recorded, head: HttpRequest) -> None:
        destination, entry = head.destination, recorded.entry
        hidden, approval = _hides_calls(head), needed_approval(entry)[0]
        if entry.call.kind == "tunnel":
            self.tunnelled.add(destination)
        elif not (hidden or approval) and head.scheme == "https" and (preset := _preset_for(head)):
            self.presets[preset] = None
            return
        self.calls[destination] += 1
        if entry.call.kind == "tunnel":
            route = self._routes[str(destination)]["**",]
            route.calls, route.approval = route.calls + 1, route.approval or approval
            return
        if head.scheme == "http":
            self.plain.add(destination)
        redacted = any(found.direction == "request" for found in entry.redaction.findings)
        readings = (reading.segments for reading in path_readings(head.target) if not reading.tentative)
        for pattern in {pattern_of(segments, redacted=redacted) for segments in readings}:
            route = self._routes[host_entry(destination)][pattern]
            route.calls += 1
            route.approval |= approval
            route.methods.update(method_readings(head.method, head.target, head.headers))
            route.api = "none" if hidden else route.api or _api_of(recorded, head)
            route.unlike_mcp |= entry.call.kind != "http" or mcp_calls(recorded, head) is None

    def doubts(self) -> dict[str, tuple[int, list[str]]]:
        """By entry of `allowed_domains`: its calls, and what is odd about it."""
        calls: Counter[str] = Counter()
        for destination, count in self.calls.items():
            calls[host_entry(destination)] += count
        signs: dict[str, dict[str, None]] = {entry: {} for entry in sorted(calls)}
        for destination in self.calls:
            entry = host_entry(destination)
            signs[entry] |= dict.fromkeys(
                oddities(destination, once=calls[entry] == 1, plain=destination in self.plain)
            )
        return {entry: (calls[entry], list(odd)) for entry, odd in signs.items()}

    def tools(self, taken: Iterable[str] = ()) -> dict[str, list[LearntTool]]:
        """By the prefix of their names, which stands for one host and is none of `taken`."""
        tools: dict[str, list[LearntTool]] = {}
        prefixes: Counter[str] = Counter([*_PRESETS, "http", *taken])
        for host, routes in sorted(self._routes.items()):
            prefix = _unique(prefixes, re.sub("[^a-z0-9]+", "-", host).strip("-")[:60].replace("--", "-") or "host")
            wider = merge_names([pattern for pattern, route in routes.items() if route.api is None])
            merged: defaultdict[Pattern, Route] = defaultdict(Route)
            for pattern, route in routes.items():
                into = merged[wider.get(pattern, pattern)]
                into.calls += route.calls
                into.approval |= route.approval
                into.methods |= route.methods
                into.api = into.api or (None if route.api == "mcp" and route.unlike_mcp else route.api)
            names: Counter[str] = Counter()
            tools[prefix] = [
                LearntTool(
                    f"{prefix}.{_unique(names, _name(pattern))}",
                    host,
                    tuple(sorted(route.methods)) if all(map(_is_known_method, route.methods)) else (),
                    pattern,
                    route.api,
                    route.calls,
                    route.approval,
                )
                for pattern, route in sorted(merged.items())
            ]
        return tools


def needed_approval(entry: Entry) -> tuple[bool, list[str]]:
    """Whether the call itself had `approval: required`, and the tools with it that a model asked for or Python ran.

    Of an MCP server, one such tool stands for all, since the learnt names are not the recorded ones.
    """
    keys = [found[1] for step in entry.trace if (found := _APPROVAL.fullmatch(step.rule or ""))]
    if not keys:
        return False, []
    if entry.call.kind == "function":
        return False, keys
    own = {step.rule for step in entry.trace if step.stage == "tool"}
    asked = [key for key in keys if f"tools.{key}" not in own] if entry.cost.model else []
    return len(asked) < len(keys), asked


def mcp_calls(recorded: Recorded, head: HttpRequest) -> list[str] | None:
    """The tools that the request calls, read as MCP. None if it cannot be read so."""
    if not (body := recorded.request_body):
        return None if body is None else []
    try:
        return [item.tool_call.name for item in mcp.read(body, head.headers).items if item.tool_call]
    except Refused:
        return None


def _api_of(recorded: Recorded, head: HttpRequest) -> str | None:
    body, model = recorded.request_body or b"", recorded.entry.cost.model
    if head.target.partition("?")[0].endswith("/git-receive-pack"):
        return "git"
    if known := _known_api(head):
        return known if model else None
    possible = candidate(head.method, head.target, is_upgrade=recorded.entry.call.kind == "websocket")
    if possible and (model or possible.fits(body)):
        return possible.api
    return "mcp" if b'"jsonrpc"' in body and _MCP_METHOD.search(body) else None


@cache
def _preset(name: str) -> Policy:
    return parse_policy(f"extends: preset:{name}")


def _preset_for(head: HttpRequest) -> str | None:
    for name in _PRESETS:
        preset = _preset(name)
        if check_destination(head.destination, preset.network) is None:
            tools = preset.identify(head.method, head.destination, head.target, head.headers)
            if len(tools) == 1 and tools[0].rule and check_tool(tools[0], preset.rules) is None:
                return name
    return None


def _known_api(head: HttpRequest) -> str | None:
    return _preset("openai").identify(head.method, head.destination, head.target)[0].api


def _hides_calls(head: HttpRequest) -> bool:
    """Whether this is a provider's endpoint that a policy with a list of tools refuses."""
    api = model_api(_known_api(head))
    return api is not None and api.endpoint(head.method, head.target).hides_calls


@cache
def _is_known_method(method: str) -> bool:
    try:
        Match.model_validate({"host": "a.test", "methods": [method]})
    except ValidationError:
        return False
    return True


def _name(pattern: Pattern) -> str:
    words = [word for segment in pattern if "%" not in segment for word in _WORD.findall(segment.lower())]
    words += ["item"] if pattern and pattern[-1].startswith("*") and pattern[-1] != "**" else []
    return "_".join(words[-4:])[-40:] or "root"


def _unique(taken: Counter[str], name: str) -> str:
    """No name of its own has two hyphens in a row."""
    taken[name] += 1
    return name if taken[name] == 1 else f"{name}--{taken[name]}"
