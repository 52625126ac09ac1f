"""The `network` section, compiled, and which IP addresses are not on the public internet.

The ranges follow IANA's special-purpose registries (RFC 6890).
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from exeat.policy.destination import LOOPBACK, Destination
from exeat.policy.hosts import HostSet, parse_host_pattern
from exeat.policy.providers import PROVIDERS
from exeat.policy.schema.network import NetworkRules
from exeat.policy.schema.tools import ToolSpec

type Address = IPv4Address | IPv6Address

METADATA = "metadata"
_MODEL_APIS = frozenset(provider.name for provider in PROVIDERS)

# The first match wins. Python's own is_global is not used, because its table differs between releases.
_RANGES = {
    METADATA: (
        "169.254.169.254/32",  # AWS, Azure, Google and most others
        "169.254.170.2/32",  # AWS ECS task credentials
        "169.254.170.23/32",  # AWS EKS pod identity
        "169.254.0.23/32",  # Tencent
        "168.63.129.16/32",  # Azure WireServer, which looks public
        "100.100.100.200/32",  # Alibaba
        "192.0.0.192/32",  # Oracle
        "fd00:ec2::254/128",
        "fd00:ec2::23/128",
        "fd20:ce::254/128",  # Google
    ),
    "unspecified": ("0.0.0.0/8", "::/128"),
    "loopback": ("127.0.0.0/8", "::1/128"),
    "private": ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7", "fec0::/10", "64:ff9b:1::/48"),
    "link-local": ("169.254.0.0/16", "fe80::/10"),
    "carrier NAT": ("100.64.0.0/10",),
    "multicast": ("224.0.0.0/4", "ff00::/8"),
    "reserved": (
        *("192.0.0.0/24", "192.0.2.0/24", "192.88.99.0/24", "198.18.0.0/15", "198.51.100.0/24", "203.0.113.0/24"),
        *("240.0.0.0/4", "2001::/23", "2001:db8::/32", "3fff::/20", "::/3", "4000::/2", "8000::/1"),
    ),
}
_NETWORKS = tuple((ip_network(cidr), kind) for kind, cidrs in _RANGES.items() for cidr in cidrs)
# Mapped, compatible, translated (RFC 2765) and NAT64 (RFC 6052): the IPv4 address is the last 32 bits.
_ENDS_IN_IPV4 = tuple(map(IPv6Network, ("::ffff:0:0/96", "::/96", "::ffff:0:0:0/96", "64:ff9b::/96")))


def classify(ip: str | Address) -> str | None:
    """The kind of forbidden address, or None for a public one. Raises ValueError for what is not an address."""
    return next(filter(None, map(kind_of, reached_by(ip))), None)


def as_address(ip: str | Address) -> Address:
    """`ip_address` would write an address out and parse it again."""
    return ip if isinstance(ip, IPv4Address | IPv6Address) else ip_address(ip)


def reached_by(ip: str | Address) -> tuple[Address, ...]:
    """The IPv4 addresses that an IPv6 address stands for, or else the address itself."""
    address = as_address(ip)
    if isinstance(address, IPv6Address) and int(address) > 1:
        if any(address in network for network in _ENDS_IN_IPV4):
            return (IPv4Address(int(address) & 0xFFFFFFFF),)
        if address.sixtofour:
            return (address.sixtofour,)
        if address.teredo:
            return address.teredo
    return (address,)


@lru_cache(maxsize=1024)
def kind_of(address: Address) -> str | None:
    return next((kind for network, kind in _NETWORKS if address in network), None)


def _on_loopback(hosts: Iterable[str]) -> list[Destination]:
    """The patterns that name this machine and one port."""
    exact = (each for each in map(parse_host_pattern, hosts) if len(each.ports or ()) == 1 and "*" not in each.host)
    named = (Destination(each.host, port) for each in exact for port in each.ports or ())
    return [destination for destination in named if destination.is_localhost]


@dataclass(frozen=True, slots=True)
class Network:
    """The defaults are a policy with no `network` section: nothing is allowed."""

    allowed: HostSet = field(default_factory=HostSet)
    denied: HostSet = field(default_factory=HostSet)
    tunnel: HostSet = field(default_factory=HostSet)
    allowed_private: tuple[IPv4Network | IPv6Network, ...] = ()
    deny_all_other: bool = True
    local_servers: Mapping[int, Destination] = field(default_factory=dict)
    """By port, the servers on loopback that the policy names. `run` sends them through the proxy."""
    local_models: frozenset[Destination] = frozenset()
    """Those that a tool gives a model's API. They need no `allowed_private`, which would open every port."""
    asks: bool = False
    """Whether a person is asked about a host that `deny_all_other` would refuse."""
    flags: bool = False
    """Whether such a host is only flagged."""
    host_ports: frozenset[int] = frozenset()
    """Those of `rules.ports.host` that are passed through. One with a declared tool stays under that tool's rules."""

    @classmethod
    def compile(cls, section: NetworkRules, tools: Collection[ToolSpec] = ()) -> "Network":
        models = _on_loopback(match.host for tool in tools if tool.api in _MODEL_APIS for match in tool.match)
        named = _on_loopback([*(match.host for tool in tools for match in tool.match), *section.allowed_domains])
        return cls(
            HostSet(section.allowed_domains, "rules.network.allowed_domains"),
            HostSet(section.denied_domains, "rules.network.denied_domains", every_port=True),
            HostSet(section.tunnel_domains, "rules.network.tunnel_domains"),
            tuple(map(ip_network, section.allowed_private)),
            section.deny_all_other,
            {server.port: server for server in reversed([*models, *named])},
            frozenset(models),
            section.on_unlisted == "ask",
            section.on_unlisted == "flag",
        )

    def with_host_ports(self, ports: Iterable[int], tools: Collection[ToolSpec]) -> "Network":
        declared = _on_loopback(match.host for tool in tools for match in tool.match)
        governed = {server.port for server in declared} & self.local_servers.keys()
        return replace(self, host_ports=frozenset(ports) - governed)

    def is_host_port(self, destination: Destination) -> bool:
        return destination.port in self.host_ports and destination.is_localhost

    def refuses_at(self, destination: Destination, ip: str | Address) -> str | None:
        """As `refuses`, for an address that this destination leads to."""
        kind = self.refuses(ip)
        if kind != "loopback" or not destination.is_localhost:
            return kind
        # The name has an address of each family, and whoever lists one of them means this machine.
        is_listed = not destination.is_address and not all(self.refuses(str(each)) for each in LOOPBACK)
        return None if is_listed or destination in self.local_models else kind

    def refuses(self, ip: str | Address) -> str | None:
        """The kind of forbidden address, unless it is public or `allowed_private` lists it."""
        given = as_address(ip)
        for address in reached_by(given):
            if (kind := kind_of(address)) and not (self._lists(address, kind) or self._lists(given, kind)):
                return kind
        return None

    def _lists(self, address: Address, kind: str) -> bool:
        # Opening 100.64.0.0/10 for a VPN must not hand out the machine's cloud credentials as well.
        return any(
            address in network and (kind != METADATA or network.num_addresses == 1) for network in self.allowed_private
        )
