"""A loaded policy, compiled for look-ups whose cost does not depend on its size."""

import copy
import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from exeat import clock
from exeat.policy.compat import System
from exeat.policy.destination import Destination
from exeat.policy.globs import NameSet
from exeat.policy.hosts import WidenedHostSet
from exeat.policy.limits import BudgetRule, ConcurrencyRule, Limits, RateRule, caps
from exeat.policy.network import Network
from exeat.policy.providers import PROVIDER_APIS
from exeat.policy.routes import ANY_PATH, HostRoutes, Route, Routes, method_readings, path_readings
from exeat.policy.schema.base import Label
from exeat.policy.schema.conditions import Condition
from exeat.policy.schema.document import PolicyFile
from exeat.policy.schema.rules import Rules
from exeat.policy.schema.tools import ToolSpec
from exeat.policy.yaml_reader import Node
from exeat.scan.categories import expand

# Agents choose the names of undeclared tools, so what is remembered about them is bounded.
_CACHED_TOOLS = 4096
_CACHED_TARGETS = 256
_CACHED_NAME_LENGTH = 300


@dataclass(frozen=True, slots=True, eq=False)
class Tool:
    """Everything that the policy says about one name."""

    name: str
    rule: str | None
    """Its policy key, if it is declared."""
    api: str | None
    is_api_open: bool
    """Neither the policy nor the host says what it speaks, so a request may still turn out to be a model call."""
    cost_usd: Decimal
    approval: bool
    clearance: Label | None
    arguments: tuple[Condition, ...]
    restores: frozenset[str]
    """The categories whose real values it receives, with those of its server."""
    has_host: bool
    """It, or its server, is declared with a `match`."""
    flow: frozenset[str] | None
    """Its labels, or else its server's. None if the policy gives it none."""
    governed: bool
    """Subject to `allowed_tools`. `denied_tools` applies to every tool."""
    rules: Rules
    rates: tuple[RateRule, ...]
    budgets: tuple[BudgetRule, ...]
    concurrency: tuple[ConcurrencyRule, ...]

    @property
    def wants_whole_files(self) -> bool:
        """In a git push. An approver needs them, since a change to a file comes without the file's name."""
        wanted = self.rules.inspection.git_whole_files
        return self.approval if wanted is None else wanted


class Policy:
    """Never changes once it is made, and may be shared between threads."""

    def __init__(
        self,
        document: PolicyFile,
        tree: Node,
        overridden: Mapping[str, Rules],
        files: tuple[Path, ...],
        written_for: frozenset[System],
    ) -> None:
        self.name = document.name or Path(tree.file).stem
        self.version = document.version
        self.agent = document.agent
        self.description = document.description
        self.on_violation = document.on_violation
        self.refusal_text = document.refusal_text
        self.rules = document.rules
        # A label alone declares no tool, so a preset's labels never take a name away from a user's glob.
        self.tools = {name: spec for name, spec in document.tools.items() if spec.model_fields_set != {"flow"}}
        self.flow_labels = {name: spec.flow for name, spec in document.tools.items() if spec.flow is not None}
        self.prices = document.prices
        self.credentials = document.credentials
        self.files = files
        """The local files that it was made from."""
        self.written_for = written_for
        """The other systems whose files are among those."""
        self.loaded_at = clock.now()
        # The order of tools breaks ties between matches, so it is part of the content.
        content = json.dumps([tree.plain(), list(self.tools)], sort_keys=True, default=str)
        self.digest = f"sha256:{hashlib.sha256(content.encode()).hexdigest()}"
        if self.rules.network:
            self.network = Network.compile(self.rules.network, self.tools.values())
        else:
            switch = tree.get("rules", "network", "enabled")
            self.network = Network(deny_all_other=switch is None)
        if self.rules.ports:
            self.network = self.network.with_host_ports(self.rules.ports.host, self.tools.values())

        self.tree = tree
        self._overridden = overridden
        self._limits = Limits(self.rules)
        self._declared = NameSet(self.tools)
        self._labelled = NameSet(self.flow_labels)
        self._servers = NameSet(f"{name}.*" for name, spec in self.tools.items() if spec.api in ("mcp", "graphql"))
        self._routes = Routes(
            Route(match.host, match.methods, path, name)
            for name, spec in self.tools.items()
            for match in spec.match
            for path in _paths(match.path, spec.api)
        )
        self._cached_tool = lru_cache(_CACHED_TOOLS + len(self.tools))(self._make_tool)
        self._cached_routes = lru_cache(_CACHED_TARGETS)(self._routes_at)
        self._cached_match = lru_cache(_CACHED_TARGETS)(self._match)

    @cached_property
    def budgets(self) -> tuple[BudgetRule, ...]:
        """Every cap in the policy."""
        shared = [limit for limit in self._limits.all() if isinstance(limit, BudgetRule)]
        return (*shared, *(cap for name in self.tools for cap in self._own_caps(name)))

    def allowing(self, hosts: Iterable[str]) -> "Policy":
        """The same policy, under the same digest, with more hosts on its allow list."""
        return _widened(self, granted) if (granted := tuple(hosts)) else self

    def merged(self) -> Any:
        """Its content with all that it extends, as plain values."""
        return self.tree.plain()

    def source(self, rule: str) -> str | None:
        """Where a dotted key is written, as `file:line`. Items of a list go by position, `id` or `name`.

        For a key that has its default, the nearest section that is written.
        """
        node, rest = self.tree, rule
        while rest and (step := _descend(node, rest)):
            node, rest = step
        return None if node is self.tree or (rest and node is self.tree.get("rules")) else node.where

    def identify(
        self, method: str, destination: Destination, target: str, headers: Iterable[tuple[str, str]] = ()
    ) -> tuple[Tool, ...]:
        """One tool for each distinct reading of the request, the normal form's first. All of them must be allowed.

        `headers` are searched for method overrides. Raises Refused if there are too many readings to judge.
        """
        if self._cached_routes(destination) == (None, None):
            return (self._cached_tool(f"http:{destination.host}", None, False),)
        verbs, path = method_readings(method, target, headers), target.partition("?")[0]
        is_short = len(path) + sum(map(len, verbs)) <= _CACHED_NAME_LENGTH
        return (self._cached_match if is_short else self._match)(destination, path, *verbs)

    def _routes_at(self, destination: Destination) -> tuple[HostRoutes[str] | None, HostRoutes[str] | None]:
        return self._routes.at(destination), PROVIDER_APIS.at(destination)

    def _match(self, destination: Destination, path: str, *verbs: str) -> tuple[Tool, ...]:
        routes, provider = self._cached_routes(destination)
        unnamed = f"http:{destination.host}"
        tools: dict[tuple[str, str | None], Tool] = {}
        readings = path_readings(path)
        for verb in verbs:
            for reading in readings:
                known = provider.find(verb, reading) if provider else None
                for route in routes.find_in_any_case(verb, reading) if routes else (None,):
                    if not reading.tentative or (route and route.path != ANY_PATH):
                        name = route.value if route else unnamed
                        tool = self._cached_tool(name, known.value if known else None, routes is not None)
                        tools.setdefault((name, tool.api), tool)
        return tuple(tools.values())

    def tool(self, name: str) -> Tool:
        """A function, MCP (`TOOL.NAME`) or model-called tool, declared or not."""
        make = self._cached_tool if len(name) <= _CACHED_NAME_LENGTH else self._make_tool
        return make(name, None, True)

    def speaking(self, tool: Tool, api: str) -> Tool:
        """An HTTP tool as it would be on a host that is known for this API."""
        return self._cached_tool(tool.name, api, tool.governed)

    def _make_tool(self, name: str, host_api: str | None, governed: bool) -> Tool:
        position = self._declared.match(name)
        key = None if position is None else self._declared.patterns[position]
        spec = self.tools[key] if key else ToolSpec()
        # What an MCP or GraphQL server may be sent holds for each of its tools, unless that tool says otherwise.
        position = self._servers.match(name)
        server = None if position is None else self._servers.patterns[position].removesuffix(".*")
        limits = [*self._own_caps(key), *self._limits.of(name)]
        return Tool(
            name=key if key and "*" not in key else name,
            rule=f"tools.{key}" if key else None,
            api=None if spec.api == "none" else spec.api or host_api,
            is_api_open=not (spec.api or host_api),
            cost_usd=spec.cost_usd,
            approval=spec.approval,
            clearance=spec.clearance or (self.tools[server].clearance if server else None),
            arguments=spec.arguments,
            restores=expand((*spec.restores, *(self.tools[server].restores if server else ()))),
            has_host=bool(spec.match or (server and self.tools[server].match)),
            flow=self._labels_of(name, server),
            governed=governed,
            rules=self._overridden.get(key or "") or self._overridden.get(server or "") or self.rules,
            rates=tuple(limit for limit in limits if isinstance(limit, RateRule)),
            budgets=tuple(limit for limit in limits if isinstance(limit, BudgetRule)),
            concurrency=tuple(limit for limit in limits if isinstance(limit, ConcurrencyRule)),
        )

    def _labels_of(self, name: str, server: str | None) -> frozenset[str] | None:
        for each in (name, server) if server else (name,):
            if (position := self._labelled.match(each)) is not None:
                return frozenset(self.flow_labels[self._labelled.patterns[position]])
        return None

    def _own_caps(self, key: str | None) -> Iterable[BudgetRule]:
        if key is None or (own := self.tools[key].rules) is None:
            return ()
        return caps(
            own.resource_limits, key, f"tools.{key}.rules.resource_limits", self.rules.resource_limits.cost_period
        )


def _paths(path: str, api: str | None) -> tuple[str, ...]:
    """A git tool for one repository keeps its list of refs, which needs its login, from a preset's `/*/*/info/refs`."""
    repository = path.removesuffix("/**")
    if api == "git" and path.endswith(".git/**") and "*" not in repository:
        return path, f"{repository}/info/refs"
    return (path,)


def _descend(node: Node, rule: str) -> tuple[Node, str] | None:
    """The child that a dotted key starts with, and the rest. Names hold dots too, so the longest one wins."""
    parts = rule.split(".")
    children = node.value
    if isinstance(children, list):
        if parts[0].isdecimal() and int(parts[0]) < len(children):
            return children[int(parts[0])], ".".join(parts[1:])
        children = {str(name.value): item for item in children if (name := item.get("id") or item.get("name"))}
    if isinstance(children, dict):
        for count in range(len(parts), 0, -1):
            if child := children.get(".".join(parts[:count])):
                return child, ".".join(parts[count:])
    return None


@lru_cache(256)
def _widened(policy: Policy, granted: tuple[str, ...]) -> Policy:
    widened = copy.copy(policy)
    widened.network = replace(policy.network, allowed=WidenedHostSet(policy.network.allowed, granted))
    return widened
