"""TLS towards the agent with our CA's leaves, and towards servers with verification by name."""

import contextlib
import ipaddress
import os
import ssl
import threading
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import certifi
from mitmproxy.connection import ConnectionState
from mitmproxy.proxy import commands, events
from mitmproxy.proxy.context import Context
from mitmproxy.proxy.layer import CommandGenerator, Layer
from mitmproxy.proxy.layers import tls
from mitmproxy.proxy.layers.http._base import ReceiveHttp
from mitmproxy.proxy.tunnel import TunnelState
from OpenSSL import SSL

from exeat.addons.layers import Batch
from exeat.certs import Authority, Leaf
from exeat.errors import SetupError

MAX_HELLO_BYTES = 64 * 1024
_BUFFER_BYTES = 64 * 1024
_MAX_LEAVES = 128
_PROTOCOLS = (b"h2", b"http/1.1")
# TLS 1.3 has its own list. These are the TLS 1.2 suites with forward secrecy.
_CIPHERS = b"ECDHE+AESGCM:ECDHE+CHACHA20:DHE+AESGCM:ECDHE+AES:!SHA1:!aNULL"

_lib: Any = SSL._lib  # type: ignore[attr-defined]
_ffi: Any = SSL._ffi  # type: ignore[attr-defined]


class _Scratch(threading.local):
    """What OpenSSL reads into. Its bytes are copied out at once."""

    def __init__(self) -> None:
        buffer = _ffi.new("char[]", _BUFFER_BYTES)
        self.both = buffer, _ffi.buffer(buffer)


_scratch = _Scratch()


def _context(method: int) -> SSL.Context:
    context = SSL.Context(method)
    context.set_min_proto_version(SSL.TLS1_2_VERSION)
    context.set_options(SSL.OP_NO_COMPRESSION | SSL.OP_NO_RENEGOTIATION)
    context.set_cipher_list(_CIPHERS)
    context.set_mode(SSL.MODE_RELEASE_BUFFERS)
    return context


def _choose_protocol(_: SSL.Connection, offered: list[bytes]) -> Any:
    return next((protocol for protocol in _PROTOCOLS if protocol in offered), SSL.NO_OVERLAPPING_PROTOCOLS)


def _serving(leaf: Leaf) -> SSL.Context:
    """Handing OpenSSL a certificate and a key costs a tenth of a handshake, so each leaf's context is kept."""
    context = _context(SSL.TLS_SERVER_METHOD)
    context.set_alpn_select_callback(_choose_protocol)
    context.use_certificate(leaf.certificate)
    context.use_privatekey(leaf.key)
    for certificate in leaf.chain:
        context.add_extra_chain_cert(certificate)
    return context


def server_name(opening: bytes) -> str | None:
    """The name in a ClientHello, if these bytes are one. Raises `EOFError` while they are only part of one."""
    if opening[:1] != b"\x16":
        return None
    hello = tls.parse_client_hello(opening)
    if hello is None:
        if len(opening) > MAX_HELLO_BYTES:
            raise ValueError("the ClientHello is too long")
        raise EOFError
    if not (names := [body for kind, body in hello.extensions if kind == 0]):
        return None
    if hello.sni is None or len(names) > 1:
        raise ValueError("the ClientHello's server name is not valid")
    return hello.sni


class _Ready(tls.TLSLayer):
    """A TLS layer that is handed its OpenSSL connection, so that no hook can swap it."""

    def __init__(self, context: Context, peer: Any, session: SSL.Connection, inner: Layer) -> None:
        super().__init__(context, peer)
        self.tls = session
        self.child_layer = inner

    def start_handshake(self) -> CommandGenerator[None]:
        if self.conn is self.context.server:
            yield from self.receive_handshake_data(b"")

    def handle_event(self, event: events.Event) -> CommandGenerator[None]:
        """Once the handshake is over nothing pauses this layer, so traffic skips mitmproxy's dispatch."""
        if self.tunnel_state is TunnelState.OPEN and not self._paused:
            if isinstance(event, events.DataReceived):
                return self.receive_data(event.data)
            if isinstance(event, Batch):
                return self.event_to_child(event)
        return super().handle_event(event)

    def event_to_child(self, event: events.Event) -> CommandGenerator[None]:
        if self.tunnel_state is not TunnelState.OPEN:
            yield from super().event_to_child(event)
            return
        for command in self.child_layer.handle_event(event):
            if isinstance(command, ReceiveHttp):
                yield command
            elif isinstance(command, commands.SendData) and command.connection is self.conn:
                yield from self.send_data(command.data)
            else:
                yield from self._handle_command(command)

    def receive_data(self, data: bytes) -> CommandGenerator[None]:
        """After a fatal error mitmproxy would only log, and keep all that arrives later."""
        if data:
            self.tls.bio_write(data)
        records: list[bytes] = []
        ended, session, (buffer, view) = False, self.tls._ssl, _scratch.both
        # pyOpenSSL would allocate for each read, and raise when there is no more.
        while (size := _lib.SSL_read(session, buffer, _BUFFER_BYTES)) > 0:
            records.append(view[:size])
        if _lib.SSL_get_error(session, size) != _lib.SSL_ERROR_WANT_READ:
            try:
                self.tls._raise_ssl_error(session, size)
            except SSL.ZeroReturnError:
                ended = True
            except SSL.Error:
                yield commands.CloseConnection(self.conn)
        if answer := self._encrypted():  # Reading may have called for one, as a key update does.
            yield commands.SendData(self.conn, answer)
        if records:
            yield from self.event_to_child(events.DataReceived(self.conn, b"".join(records)))
        if ended:
            self.conn.state &= ~ConnectionState.CAN_READ
            yield from self.event_to_child(events.ConnectionClosed(self.conn))

    def _encrypted(self) -> bytes:
        """All that waits to be sent. A short read has emptied the buffer."""
        pieces, size, (buffer, view) = [], _BUFFER_BYTES, _scratch.both
        while size == _BUFFER_BYTES and (size := _lib.BIO_read(self.tls._from_ssl, buffer, _BUFFER_BYTES)) > 0:
            pieces.append(view[:size])
        return b"".join(pieces)

    def tls_interact(self) -> CommandGenerator[None]:
        if data := self._encrypted():
            yield commands.SendData(self.conn, data)

    def send_data(self, data: bytes) -> CommandGenerator[None]:
        written = _lib.SSL_write(self.tls._ssl, data, len(data)) if len(data) <= _BUFFER_BYTES and data else 0
        try:
            if written < len(data):  # A write may stop at the end of a record.
                if written < 0:
                    self.tls._raise_ssl_error(self.tls._ssl, written)
                self.tls.sendall(memoryview(data)[written:])
        except SSL.Error:
            return  # The session has ended, and the socket is about to.
        if data := self._encrypted():
            yield commands.SendData(self.conn, data)

    def send_close(self, command: commands.CloseConnection) -> CommandGenerator[None]:
        """Without close_notify, a client takes a body that ends with the connection for a truncated one."""
        with contextlib.suppress(SSL.Error):
            self.tls.shutdown()
            yield from self.tls_interact()
        yield command


class Tls:
    def __init__(self, authority: Authority, upstream_cas: Sequence[Path] = ()) -> None:
        self._authority = authority
        self._upstream_cas = upstream_cas
        self._accepting = lru_cache(_MAX_LEAVES)(_serving)
        self._dialling = _context(SSL.TLS_CLIENT_METHOD)
        self._dialling.set_verify(SSL.VERIFY_PEER)
        for path in self._roots():
            try:
                self._dialling.load_verify_locations(str(path))
            except SSL.Error:
                cause = "holds no PEM certificate" if path.is_file() else "does not exist"
                raise SetupError(f"the upstream CA file {path} {cause}") from None

    def _roots(self) -> list[Path]:
        """The public roots, or the machine's own choice of roots, and then the operator's."""
        machine = Path(os.environ.get("SSL_CERT_FILE") or certifi.where())
        return [machine if machine.is_file() else Path(certifi.where()), *self._upstream_cas]

    def for_parent(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        for path in self._roots():
            context.load_verify_locations(path)
        return context

    def accept(self, context: Context, host: str, inner: Layer) -> Layer:
        session = SSL.Connection(self._accepting(self._authority.leaf(host)))
        session.set_accept_state()
        return _Ready(context, context.client, session, inner)

    def dial(self, context: Context, host: str, protocols: Sequence[bytes], inner: Layer) -> Layer:
        session = SSL.Connection(self._dialling)
        _verify_name(session, host)
        session.set_alpn_protos(list(protocols))
        session.set_connect_state()
        return _Ready(context, context.server, session, inner)


def _verify_name(session: SSL.Connection, host: str) -> None:
    """pyOpenSSL has no call for OpenSSL's own name check, so this goes to its bindings, as mitmproxy does."""
    parameters = _lib.SSL_get0_param(session._ssl)
    _lib.X509_VERIFY_PARAM_set_hostflags(
        parameters, _lib.X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS | _lib.X509_CHECK_FLAG_NEVER_CHECK_SUBJECT
    )
    try:
        packed = ipaddress.ip_address(host).packed
    except ValueError:
        name = host.encode("ascii")
        session.set_tlsext_host_name(name)
        done = _lib.X509_VERIFY_PARAM_set1_host(parameters, name, len(name))
    else:
        done = _lib.X509_VERIFY_PARAM_set1_ip(parameters, packed, len(packed))
    if done != 1:
        raise SSL.Error("OpenSSL did not take the name to verify")
