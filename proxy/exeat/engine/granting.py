"""What `exeat allow` and the console both check before they allow a host."""

from exeat.audit.filters import parse_duration
from exeat.checks.destination import check_grant
from exeat.errors import SetupError
from exeat.policy import Network, ToolSpec
from exeat.policy.hosts import example_of, normal_entry, parse_host_pattern
from exeat.policy.schema.network import NetworkRules
from exeat.store import Transaction, live_policies

FOREVER = "forever"


def read_host(text: str) -> str:
    """As a grant holds it. Raises ValueError."""
    pattern = parse_host_pattern(text)
    if any("*" in label for label in pattern.labels[:2]) or (pattern.subdomains and len(pattern.labels) < 2):
        raise ValueError("that covers other people's domains; name a host, or *.DOMAIN for one domain's subdomains")
    return normal_entry(text)


def read_duration(text: str) -> int | None:
    """In microseconds, or None for ever. Raises ValueError."""
    if text == FOREVER:
        return None
    if not (duration := parse_duration(text)):
        raise ValueError(f"expected a time such as 90s, 30m, 8h or 7d, or {FOREVER}")
    return duration


def live_networks(tx: Transaction, agent: str) -> list[Network]:
    """The network rules of each policy that the agent runs under now."""
    networks = []
    for digest in {each.digest for each in live_policies.running(tx) if each.agent == agent and each.digest}:
        merged = (live_policies.content(tx, digest) or {}).get("merged", {})
        section = NetworkRules.model_validate(merged.get("rules", {}).get("network") or {})
        specs = [spec or {} for spec in (merged.get("tools") or {}).values()]
        tools = [ToolSpec.model_validate({key: spec[key] for key in ("match", "api") if key in spec}) for spec in specs]
        networks.append(Network.compile(section if section.enabled else NetworkRules(), tools))
    return networks


def require_effect(host: str, networks: list[Network]) -> None:
    """Raises if each of these would refuse the host all the same."""
    refusals = [check_grant(example_of(host), network) for network in networks]
    if refusals and all(refusals) and (first := refusals[0]):
        raise SetupError(f"{host} would still be refused: {first.message}")
