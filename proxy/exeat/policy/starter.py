"""The policy that `exeat init` writes."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from exeat.policy.agents import DEFAULT_AGENT
from exeat.policy.destination import Destination
from exeat.policy.package_indexes import IndexHosts

_TEMPLATE = """\
# What this agent may do. `exeat check FILE` validates it, and `exeat explain METHOD URL` tries a call.
name: {name}
version: "1"
# This project's own spend, pseudonyms and halt go by this name.
agent: {agent}
extends: {extends}
# A refused tool call goes back to the model as an error. Also: block | log | redact | replace | halt
on_violation: feedback
{tools}
rules:
  denied_tools: {denied}
  network:
    # In addition to the presets' hosts. "*.example.com" is every subdomain.
    allowed_domains: {allowed}
    # Private addresses that those names may resolve to.
    allowed_private: {private}
    # The first key used on a model's host is the only one, so nothing is uploaded to a stranger's account.
    pin_keys: true
  provider_tools:
    # Tools that a provider may run for the agent. What they fetch is kept to the allowed hosts.
    allow: [web_search, web_fetch, mcp, code_execution, file_search, image_generation, tool_search, advisor,
            multi_agent, programmatic_tool_calling, clock, video_read]
  secret_detection: {{action: redact}}
  # pii_redaction: {{categories: [email, phone, ssn, credit_card]}}
  # rate_limits: {{global_limit: {{max_calls: 600, window_seconds: 60}}}}
  # resource_limits: {{max_cost_usd: 20.00, cost_period: day}}
"""
_UNCHANGED = "      post_call: {redact_output: false, max_output_size_bytes: null}"


def agent_for(folder: Path) -> str:
    """Two projects may share a folder's name, but not its path. The same folder keeps its spend under `--force`."""
    folder = folder.resolve()
    stem = "-".join(re.findall(r"[A-Za-z0-9_]+", folder.name))[:40] or "project"
    return f"{stem}-{hashlib.sha256(os.fsencode(folder)).hexdigest()[:6]}"


def starter_policy(
    name: str, presets: Sequence[str], survey: IndexHosts | None = None, *, agent: str = DEFAULT_AGENT
) -> str:
    survey = survey or IndexHosts()
    return _TEMPLATE.format(
        name=json.dumps(name, ensure_ascii=False),
        agent=json.dumps(agent),
        extends=_list(f"preset:{preset}" for preset in presets),
        tools="\n".join(_package_tools(survey)),
        denied=_list(f"http:{destination.host}" for destination in survey.hosts),
        allowed=_list(map(_pattern, survey.hosts)),
        private=_list(sorted(survey.private)),
    )


def _list(items: Iterable[str]) -> str:
    return json.dumps(list(dict.fromkeys(items)))


def _pattern(destination: Destination) -> str:
    return str(destination).removesuffix(":443")


def _match(destination: Destination, path: str = "/**") -> str:
    return f"      - {{host: {json.dumps(_pattern(destination))}, methods: [GET, HEAD], path: {json.dumps(path)}}}"


def _package_tools(survey: IndexHosts) -> list[str]:
    if not survey.hosts:
        return []
    lines = [
        "",
        "# Read-only: denied_tools closes the rest of these hosts. Responses are left alone, as checksums need.",
        "tools:",
    ]
    for manager in dict.fromkeys(survey.hosts.values()):
        matches = [_match(host) for host, user in survey.hosts.items() if user == manager and host not in survey.signed]
        lines += [f"  packages.{manager}:", "    match:", *matches, "    rules:", _UNCHANGED]
    if survey.signed:
        lines += [
            "  packages.signed:",
            "    # These URLs carry a signature, and masking it would void them.",
            "    match:",
        ]
        lines += [_match(host, f"/{folder}/**" if folder else "/**") for host, folder in survey.signed.items()]
        lines += [
            "    rules:",
            _UNCHANGED,
            "      secret_detection: {enabled: false}",
            "      pii_redaction: {enabled: false}",
        ]
    return [*lines, ""]
