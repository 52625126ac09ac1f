"""Where a call may go. Every check judges the address that the proxy would dial, never the Host header."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address

from exeat.policy import Destination, Network, classify
from exeat.policy.destination import LOCALHOST, LOOPBACK
from exeat.policy.hosts import host_entry
from exeat.policy.network import as_address
from exeat.policy.providers import preset_for
from exeat.violation import Reason, Violation

_ALLOWED = "rules.network.allowed_domains"
_LOCAL_ADVICE = "; local traffic should skip the proxy, so list the host in NO_PROXY"


def check_destination(destination: Destination, network: Network, *, is_dialled: bool = True) -> Violation | None:
    if rule := network.denied.match(destination):
        return Violation(Reason.DOMAIN_DENIED, rule, f"{destination} is on the deny list; remove it there to allow it")
    if (
        not network.deny_all_other
        or network.allowed.match(destination)
        or (is_dialled and network.is_host_port(destination))
    ):
        return None
    if network.flags and is_dialled:
        message = f"{destination} is not in {_ALLOWED}, and was let through"
        return Violation(Reason.DOMAIN_DENIED, _ALLOWED, message, advisory=True)
    message = f"{destination} is not allowed; add {host_entry(destination)} to {_ALLOWED} to allow it"
    if preset := preset_for(destination):
        message += f", or add preset:{preset} to `extends`"
    elif is_dialled and _is_local(destination) and destination.port not in network.local_servers:
        message += _LOCAL_ADVICE
    return Violation(Reason.DOMAIN_DENIED, _ALLOWED, message)


def can_be_granted(destination: Destination, network: Network) -> bool:
    """Whether it lacks a place on the allow list, and is not known to be refused with one."""
    if not network.deny_all_other or network.allowed.match(destination) or network.is_host_port(destination):
        return False
    return check_grant(destination, network) is None


def check_grant(destination: Destination, network: Network) -> Violation | None:
    """What would still refuse it once it was allowed, as far as can be told with no look-up."""
    if network.denied.match(destination):
        return check_destination(destination, network)
    if destination.is_address or destination.is_localhost:
        address = as_address(destination.host) if destination.is_address else LOOPBACK[0]
        return check_address(destination, address, network)
    return None


def check_address(
    destination: Destination, address: IPv4Address | IPv6Address, network: Network, *, is_isolated: bool = False
) -> Violation | None:
    """`rules.ports` opens this machine's loopback only to a program that runs on it."""
    kind = network.refuses_at(destination, address)
    if kind is None or (is_isolated and kind == "loopback" and network.is_host_port(destination)):
        return None
    rule = "rules.network.allowed_private"
    subject = f"{address} is" if destination.is_address else f"{destination.host} resolves to {address}, which is"
    message = f"{subject} a {kind} address; add it to {rule} to allow it"
    is_stray = kind == "loopback" and destination.port not in network.local_servers
    return Violation(Reason.ADDRESS_DENIED, rule, message + (_LOCAL_ADVICE if is_stray else ""))


def check_claims(destination: Destination, claims: Iterable[str]) -> Violation | None:
    """A shared front end routes by TLS server name or Host, so another name there would reach another site."""
    for claim in claims:
        if claim != destination.host and not _names(claim, destination):
            message = f"the TLS server name or Host header names another host than {destination}; make them agree"
            return Violation(Reason.DOMAIN_DENIED, "exeat.host_mismatch", message)
    return None


def _names(claim: str, destination: Destination) -> bool:
    if claim == str(destination):
        return True
    host, colon, port = claim.rpartition(":")
    if not colon or claim.endswith("]"):
        host, port = claim, ""
    # The server gets the claim as it was written, and may not read an odd spelling as we would.
    if not claim.isascii() or (port and not port.isdigit()):
        return False
    try:
        named = Destination.parse(host, int(port) if port else destination.port)
    except ValueError:
        return False
    # Under --isolate a connection to a local server does not say by which of its names the client dialled.
    is_alias = named.port == destination.port and named.host in LOCALHOST and destination.host in LOCALHOST
    return named == destination or is_alias


def _is_local(destination: Destination) -> bool:
    if destination.is_address:
        return classify(destination.host) == "loopback"
    return destination.host.rpartition(".")[2] == "localhost"
