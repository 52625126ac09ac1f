"""The network inside: a loopback device, a pool of addresses on it, and the sockets that lead to the proxy."""

import contextlib
import fcntl
import os
import socket
import struct
from ipaddress import IPv4Network
from pathlib import Path
from typing import NamedTuple

from .plan import step

POOL = IPv4Network("198.18.0.0/15")
"""Set aside for benchmarks (RFC 2544), so no real host has one of these."""
LOOPBACK = "127.0.0.1"

_SIOCSIFFLAGS, _SIOCSIFADDR, _SIOCSIFNETMASK, _IFF_UP = 0x8914, 0x8916, 0x891C, 1

# From linux/netlink.h, linux/netfilter/nfnetlink.h and linux/netfilter/nf_tables.h.
_NETLINK_NETFILTER, _NFTABLES, _BATCH_BEGIN, _BATCH_END = 12, 10, 16, 17
_NEW_TABLE, _NEW_CHAIN, _NEW_RULE = 0, 3, 6
_REQUEST, _ACKNOWLEDGE, _CREATE, _NESTED = 0x1, 0x4, 0x400, 0x8000
_HOOK_OUTPUT, _PRIORITY_NAT, _NETWORK_HEADER, _REGISTER, _EQUAL = 3, -100, 1, 1, 0
_PROTOCOL_OFFSET, _DESTINATION_OFFSET = 9, 16

type _Attributes = dict[int, int | str | bytes | _Attributes | list[_Attributes]]


class Sockets(NamedTuple):
    proxy: socket.socket
    relay: socket.socket
    resolver: socket.socket
    local: dict[socket.socket, str]
    """Each listens in the place of a server on the host's loopback, whose HOST:PORT this gives."""
    published: list[socket.socket]
    """These listen on the host's loopback."""

    def all(self) -> list[socket.socket]:
        return [self.proxy, self.relay, self.resolver, *self.local, *self.published]


def open_network(local_servers: dict[int, str], published: list[socket.socket]) -> Sockets:
    with step("set up the loopback device"):
        _raise_loopback()
        Path("/proc/sys/net/ipv4/ip_unprivileged_port_start").write_bytes(b"0")
        local = {listener: name for port, name in local_servers.items() for listener in listeners_at(port)}
        with contextlib.ExitStack() as held:  # The proxy must not land on a port that the host can reach.
            for port in {listener.getsockname()[1] for listener in published} - local_servers.keys():
                held.enter_context(socket.create_server((LOOPBACK, port)))
            proxy, relay = (socket.create_server((LOOPBACK, 0), backlog=socket.SOMAXCONN) for _ in range(2))
        resolver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        resolver.bind((LOOPBACK, 53))
    with step(
        "redirect connections to the proxy", "the kernel needs the nf_tables, nft_chain_nat and nft_redir modules"
    ):
        _redirect_pool(relay.getsockname()[1])
    return Sockets(proxy, relay, resolver, local, published)


def listeners_at(port: int) -> list[socket.socket]:
    listeners = [socket.create_server((LOOPBACK, port), backlog=socket.SOMAXCONN)]
    with contextlib.suppress(OSError):  # The kernel may have no IPv6.
        listeners.append(socket.create_server(("::1", port), family=socket.AF_INET6, backlog=socket.SOMAXCONN))
    return listeners


def _raise_loopback() -> None:
    """On a loopback device, every address of a subnet is local."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
        for request, address in ((_SIOCSIFADDR, POOL[1]), (_SIOCSIFNETMASK, POOL.netmask)):
            fcntl.ioctl(control, request, struct.pack("16sH2x4s16x", b"lo:pool", socket.AF_INET, address.packed))


def _redirect_pool(port: int) -> None:
    """What `nft` would send for `ip protocol tcp ip daddr POOL redirect to :PORT` in a NAT chain on output.

    One listener thus takes every port, and none of them is lost to the program's own servers.
    """
    expressions: list[tuple[str, _Attributes]] = [
        ("payload", {1: _REGISTER, 2: _NETWORK_HEADER, 3: _PROTOCOL_OFFSET, 4: 1}),
        ("cmp", {1: _REGISTER, 2: _EQUAL, 3: {1: bytes([socket.IPPROTO_TCP])}}),
        ("payload", {1: _REGISTER, 2: _NETWORK_HEADER, 3: _DESTINATION_OFFSET, 4: 4}),
        ("bitwise", {1: _REGISTER, 2: _REGISTER, 3: 4, 4: {1: POOL.netmask.packed}, 5: {1: bytes(4)}}),
        ("cmp", {1: _REGISTER, 2: _EQUAL, 3: {1: POOL.network_address.packed}}),
        ("immediate", {1: _REGISTER, 2: {1: port.to_bytes(2)}}),
        ("redir", {1: _REGISTER}),
    ]
    changes: dict[int, _Attributes] = {
        _NEW_TABLE: {1: "exeat"},
        _NEW_CHAIN: {1: "exeat", 3: "output", 4: {1: _HOOK_OUTPUT, 2: _PRIORITY_NAT}, 7: "nat"},
        _NEW_RULE: {1: "exeat", 2: "output", 4: [{1: name, 2: fields} for name, fields in expressions]},
    }
    batch = [
        _message(_NFTABLES << 8 | kind, _CREATE | _ACKNOWLEDGE, socket.AF_INET, 0, attributes)
        for kind, attributes in changes.items()
    ]
    begin, end = (_message(kind, 0, socket.AF_UNSPEC, _NFTABLES, {}) for kind in (_BATCH_BEGIN, _BATCH_END))
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER) as netlink:
        netlink.send(b"".join([begin, *batch, end]))
        for _ in batch:
            if number := -struct.unpack_from("i", netlink.recv(65536, socket.MSG_DONTWAIT), 16)[0]:
                raise OSError(number, os.strerror(number))


def _message(kind: int, flags: int, family: int, resource: int, attributes: _Attributes) -> bytes:
    body = struct.pack("!BxH", family, resource) + _encode(attributes)
    return struct.pack("IHH8x", 16 + len(body), kind, _REQUEST | flags) + body


def _encode(attributes: _Attributes) -> bytes:
    encoded = b""
    for kind, value in attributes.items():
        match value:
            case int():
                data = value.to_bytes(4, signed=True)
            case str():
                data = value.encode() + b"\0"
            case bytes():
                data = value
            case dict():
                kind, data = kind | _NESTED, _encode(value)
            case list():
                kind, data = kind | _NESTED, b"".join(_encode({1: element}) for element in value)
        encoded += struct.pack("HH", 4 + len(data), kind) + data + bytes(-len(data) % 4)
    return encoded
