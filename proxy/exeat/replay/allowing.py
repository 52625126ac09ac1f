"""The policy lines that would allow a refused call."""

import ipaddress

from exeat.audit.record import Record
from exeat.policy import Destination, classify
from exeat.policy.hosts import GRANT_RULE, host_entry
from exeat.replay.learning.hosts import is_withheld
from exeat.replay.learning.paths import path_pattern
from exeat.replay.recording import request_head
from exeat.replay.relaxing import relaxing_lines
from exeat.replay.yaml_text import is_literal_name, nested, scalar

_UNLISTED = ("rules.network.allowed_domains", "rules.network.on_unlisted", GRANT_RULE)
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")


def allowing_lines(record: Record) -> str | None:
    """YAML to merge into the policy, as narrow as the record allows.

    None where the cure is to remove an entry, or the record cannot say what to write.
    """
    if not (violation := record["violation"]):
        return None
    if lines := relaxing_lines(record):
        return lines
    call, rule = record["call"], violation["rule"] or ""
    head = request_head(call["method"] or "", call["url"] or "")
    subject = violation.get("subject")
    if rule == "rules.allowed_tools" and subject and not subject.startswith("http:"):
        return _allowed_tool(subject) if is_literal_name(subject) else None
    if head is None or is_withheld(call["url"]):
        return None
    if any(step["stage"] == "provider" and step["rule"] == rule for step in record["trace"]):
        return _for_provider(record, rule, subject)
    if rule in _UNLISTED:
        return _network("allowed_domains", host_entry(head.destination))
    if rule == "rules.network.allowed_private":
        address = _address(head.destination, subject)
        return _network("allowed_private", address) if address else None
    is_undeclared = (call["tool"] or "").startswith("http:") and rule.startswith(("rules.allowed_", "rules.denied_"))
    if is_undeclared and violation["reason"] == "tool_denied" and rule.split(".")[1].endswith("_tools"):
        if head.method not in _METHODS or any(step["stage"] == "model" for step in record["trace"]):
            return None
        name = f"{head.destination.host.replace(':', '-')}.{head.method.lower()}"
        host, path = scalar(host_entry(head.destination)), scalar(path_pattern(head.target))
        tool = f"tools:\n  {scalar(name)}:\n    match: {{host: {host}, methods: [{head.method}], path: {path}}}\n"
        return tool + _allowed_tool(name) if rule == "rules.allowed_tools" else tool
    return None


def unlisted_host(record: Record) -> str | None:
    """The entry for a host that the call went to, where only the allow list stood in its way."""
    call, rule = record["call"], record["violation"] and record["violation"]["rule"]
    head = request_head(call["method"] or "", call["url"] or "")
    is_providers = any(step["stage"] == "provider" and step["rule"] == rule for step in record["trace"])
    if rule not in _UNLISTED or head is None or is_withheld(call["url"]) or is_providers:
        return None
    return host_entry(head.destination)


def _for_provider(record: Record, rule: str, subject: str | None) -> str | None:
    """What was refused is a host or tool that the request names, and not where it was going."""
    if rule == "rules.provider_tools.allow" and subject and is_literal_name(subject):
        return f"rules:\n  provider_tools:\n    allow:  # Add to the names that are there.\n      - {scalar(subject)}\n"
    hosts = [each["host"] or "" for each in record.get("provider_tools", ())]
    host = next((host for host in hosts if host.partition(":")[0] == subject), None)
    return _network("allowed_domains", host) if host and rule == "rules.network.allowed_domains" else None


def _allowed_tool(name: str) -> str:
    return f"rules:\n  allowed_tools:  # Add to the names that are there.\n    - {scalar(name)}\n"


def _network(key: str, value: str) -> str:
    return nested(("rules", "network", key), f"- {scalar(value)}")


def _address(destination: Destination, resolved: str | None) -> str | None:
    """Never a metadata address, which an agent may ask for in the hope that someone pastes the answer."""
    try:
        address = ipaddress.ip_address(destination.host if destination.is_address else resolved or "")
    except ValueError:
        return None
    return None if "metadata" in (classify(str(address)) or "") else str(address)
