"""For a coding agent, whose next job is never its last: the policy that it has, with the hosts that it lacked."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from exeat.checks.destination import check_destination
from exeat.checks.tools import check_tool
from exeat.http_messages import HttpRequest
from exeat.policy import Destination, Policy
from exeat.policy.editing import CannotEdit, Whole, merged_into
from exeat.policy.hosts import host_entry
from exeat.replay.learning.paths import written
from exeat.replay.learning.routes import LearntTool, Routes, needed_approval
from exeat.replay.learning.traffic import Traffic
from exeat.replay.yaml_text import comment
from exeat.violation import Refused
from exeat.wording import counted


class Additions:
    def __init__(self, traffic: Traffic, base: Policy) -> None:
        self._traffic, self._base, self._routes = traffic, base, Routes()
        for recorded, head in traffic:
            if head and not self._covers(head, approval=needed_approval(recorded.entry)[0]):
                self._routes.add(recorded, head)
        self._tools = self._routes.tools(name.partition(".")[0] for name in base.tools)
        reached = traffic.hosted_hosts.difference(self._routes.doubts()) if base.rules.provider_tools else ()
        self._hosted_hosts = sorted(host for host in reached if check_destination(Destination(host, 443), base.network))

    def settings(self) -> dict[str, Any]:
        """To merge into the base. Empty if it lacks nothing."""
        routes, hosted = self._routes, self._base.rules.provider_tools
        tools: dict[str, Any] = {}
        for prefix, of_host in self._tools.items():
            if any(tool.only_reads for tool in of_host):
                tools[f"{prefix}.read"] = Whole(match={"host": of_host[0].host, "methods": ["GET", "HEAD"]})
            tools |= {tool.name: Whole(_spec(tool)) for tool in of_host if not tool.only_reads}
        approved = (name for name in self._traffic.approved_tools if not self._base.tool(name).approval)
        tools |= {name: {"approval": "required"} for name in approved}
        new = [each for each in routes.calls if check_destination(each, self._base.network)]
        unlisted = sorted(name for name in self._traffic.hosted_tools if hosted and name not in hosted.allowed)
        rules = {
            "network": _filled({"allowed_domains": sorted({*map(host_entry, new), *self._hosted_hosts})}),
            "secret_detection": {} if self._base.rules.secret_detection else {"enabled": True},
            "denied_tools": sorted({f"http:{each.host}" for each in new}),
            "provider_tools": {"allow": [*hosted.allow, *unlisted]} if hosted and unlisted else {},
        }
        extends = [f"preset:{name}" for name in sorted(routes.presets)]
        mode = "feedback" if self._base.on_violation == "log" else None
        return _filled({"extends": extends, "on_violation": mode, "tools": tools, "rules": _filled(rules)})

    def lines(self) -> Iterator[str]:
        """What was added, for a person to judge."""
        if self._base.on_violation == "log":
            yield "on_violation: feedback, in place of log"
        if not self._base.rules.secret_detection:
            yield "secret_detection"
        yield from (f"preset:{name}" for name in sorted(self._routes.presets))
        yield from (
            f"{host}. REVIEW: the provider reached it, and data can be sent there" for host in self._hosted_hosts
        )
        doubts = self._routes.doubts()
        for of_host in self._tools.values():
            calls, signs = doubts.get(of_host[0].host, (0, []))
            uses = ["reading"] if any(tool.only_reads for tool in of_host) else []
            uses += [f"{' '.join(tool.methods)} {written(tool.path)}" for tool in of_host if not tool.only_reads]
            signs = [sign for sign in signs if sign != "called only once"]
            signs += [] if uses == ["reading"] else ["data can be sent there"]
            review = f". REVIEW: {'; '.join(signs)}" if signs else ""
            yield f"{of_host[0].host}, {counted(calls, 'call')}{review}: {', '.join(uses)}"

    def policy(self, text: str, file: Path | None) -> tuple[str, bool]:
        """The new policy, and whether it can replace the base's text. If not, it extends the base's `file`."""
        settings, is_edited = self.settings(), True
        try:
            text = merged_into(text, settings)
        except CannotEdit:
            settings["extends"] = [*settings.get("extends", ()), *([file.name] if file else [])]
            text, is_edited = json.dumps(settings, indent=2) + "\n", False
        added = [comment(f"Added: {line}") for line in self.lines()]
        return "".join(f"{line}\n" for line in (*self._traffic.preface(), *added)) + text, is_edited

    def _covers(self, head: HttpRequest, *, approval: bool) -> bool:
        base = self._base
        try:
            tools = base.identify(head.method, head.destination, head.target, head.headers)
        except Refused:
            return False
        if check_destination(head.destination, base.network) or any(check_tool(tool, base.rules) for tool in tools):
            return False
        return not approval or any(tool.approval or tool.api in ("mcp", "graphql") for tool in tools)


def _spec(tool: LearntTool) -> dict[str, Any]:
    match = _filled({"host": tool.host, "methods": list(tool.methods), "path": written(tool.path)})
    return _filled({"match": match, "api": tool.api, "approval": tool.approval and "required"})


def _filled(mapping: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if value}
