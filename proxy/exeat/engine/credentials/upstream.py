"""The server's side of a call to a host that gets one of the operator's keys."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import structlog

from exeat.engine.call import Call
from exeat.engine.credentials import forms, sigv4
from exeat.engine.credentials.grpc_frames import GrpcFrames
from exeat.engine.credentials.scrubbing import Scrubber, spellings
from exeat.engine.keyring import Keyring
from exeat.engine.ports import AddressCheck, Socket, SocketClose, SocketMessage, Upstream
from exeat.errors import SetupError
from exeat.faults import upstream_error
from exeat.formats import codings, media_type
from exeat.http_messages import Headers, HttpRequest, HttpResponse, header, with_header, without
from exeat.policy import Credential
from exeat.redact.body_headers import BODY_HEADERS
from exeat.violation import Reason, Refused, Violation

log = structlog.get_logger()

_GRPC_UNAUTHENTICATED = "16"


class Credentialed:
    def __init__(self, inner: Upstream, credentials: Mapping[str, Credential], keyring: Keyring, call: Call):
        self._inner, self._named, self._keyring, self._call = inner, credentials, keyring, call
        self._credentials = list(credentials.values())
        self._check: AddressCheck
        self._whole_request: HttpRequest | None = None
        self._sent: dict[str, str] = {}
        """The key that each command gave this request."""
        self._scrubber = Scrubber(())
        self._decoder: codings.Decoder | GrpcFrames | None = None
        self._has_body = True
        self._exhausted = False
        self.write, self.end, self.close = inner.write, inner.end, inner.close

    async def connect(self, request: HttpRequest, check: AddressCheck) -> None:
        self._decoder, self._exhausted = None, False  # A call may be sent a second time.
        self._check = check
        if request.scheme == "https":
            await self._run_commands()
        await self._inner.connect(request, check)

    def _commands(self) -> Iterator[tuple[str, Credential, str]]:
        return ((name, each, source) for name, each in self._named.items() for source in each.commands)

    def _seconds(self) -> float:
        return self._call.engine.now() / 1e6

    async def _run_commands(self) -> None:
        for name, credential, source in self._commands():
            try:
                command = self._keyring.command(source)
                await command.refresh(self._seconds(), credential.ttl_seconds, credential.timeout_seconds)
            except SetupError as error:
                log.error("a credential's command gave no key", credential=name, error=str(error))
                message = f"the credential {name} has no key: {error}"
                raise Refused(Violation(Reason.INTERNAL_ERROR, f"credentials.{name}", message)) from None

    def send(self, request: HttpRequest, *, more: bool = False) -> None:
        """`connect` has verified the server's certificate. In the clear, the request goes with no key at all."""
        self._has_body = request.method != "HEAD"
        keyed = forms.without_own_keys(request, self._credentials)
        headers = with_header(keyed.headers, "accept-encoding", "identity")
        if header(headers, "grpc-accept-encoding"):
            headers = with_header(headers, "grpc-accept-encoding", "identity")
        keyed, read = replace(keyed, headers=headers), self._keyring.read
        # A signature covers the other keys, so it comes last.
        in_order = sorted(self._credentials, key=lambda credential: credential.aws_sigv4 is not None)
        for credential in in_order if request.scheme == "https" else ():
            if aws := credential.aws_sigv4:
                token = read(aws.session_token) if aws.session_token else None
                aws_key = sigv4.AwsKey(read(aws.access_key_id), read(aws.secret_access_key), token)
                keyed = sigv4.sign(keyed, aws_key, *sigv4.scope_of(request), self._call.engine.now())
            else:
                keyed = forms.with_key(keyed, credential, read)
        # Only now, so that it knows the key that was sent even if its file has just changed.
        self._scrubber = Scrubber(self._secrets())
        self._sent = {source: read(source) for _, _, source in self._commands() if request.scheme == "https"}
        self._whole_request = request if self._sent and not more else None
        self._inner.send(keyed, more=more)

    def _secrets(self) -> set[bytes]:
        secrets = set[bytes]()
        for credential in self._credentials:
            for key in (key for source in credential.sources for key in self._keyring.recognised(source)):
                secrets |= spellings(key)
                if credential.basic:
                    secrets.add(forms.basic_login(credential.basic.username, key).encode())
        return secrets

    def _is_rejection(self, head: HttpResponse) -> bool:
        """Also tells the commands, so that a key that was rejected is not used for the rest of its time."""
        rejected = head.status == 401 or header(head.headers, "grpc-status") == _GRPC_UNAUTHENTICATED
        for source, key in self._sent.items():
            if rejected:
                self._keyring.command(source).rejected(key, self._seconds())
            else:
                self._keyring.command(source).accepted()
        return rejected

    async def _renewed(self) -> bool:
        try:
            await self._run_commands()
        except Refused:
            return False  # This call has the server's answer. The next is refused with the cause.
        return any(self._keyring.read(source) != key for source, key in self._sent.items())

    async def _head(self) -> HttpResponse:
        """A server that rejects the key has not acted on the request, so it is sent once more with a new one."""
        head, request = await self._inner.head(), self._whole_request
        if self._sent and self._is_rejection(head) and request and await self._renewed():
            self._call.trace.passed("upstream", "sent again with a new key, as the server rejected the last one")
            self._inner.close()
            await self._inner.connect(request, self._check)
            self.send(request)
            self._is_rejection(head := await self._inner.head())
        return head

    async def head(self) -> HttpResponse:
        head = await self._head()
        headers, coding = self._scrubber.headers(head.headers), header(head.headers, "content-encoding")
        if coding and coding.lower() != "identity" and self._has_body and head.status not in (204, 304):
            try:
                self._decoder = codings.decoder_for(coding)
            except Refused:
                raise Refused(upstream_error("the response has a Content-Encoding that could hide a key")) from None
            headers = without(headers, BODY_HEADERS)
        elif media_type(header(head.headers, "content-type")).partition("+")[0] == "application/grpc":
            self._decoder = GrpcFrames(coding := header(head.headers, "grpc-encoding"))
            headers = without(headers, BODY_HEADERS) if coding else headers
        return HttpResponse(head.status, headers)

    @property
    def trailers(self) -> Headers:
        return self._scrubber.headers(self._inner.trailers)

    @property
    def ended(self) -> bool:
        return self._inner.ended

    @property
    def exhausted(self) -> bool:
        return self._exhausted

    async def read(self) -> bytes:
        output = b""
        while not (output or self._exhausted):
            output = self._scrubber.feed(self._decoded(await self._inner.read()))
            if self._inner.exhausted:
                output += self._decoded(None) + self._scrubber.flush()
                self._exhausted = True
            elif isinstance(self._decoder, GrpcFrames) and self._decoder.between_messages:
                # The server may wait for the agent's answer before it sends more.
                output += self._scrubber.flush()
        return output

    def _decoded(self, data: bytes | None) -> bytes:
        if self._decoder is None:
            return data or b""
        try:
            return self._decoder.flush() if data is None else self._decoder.feed(data)
        except Refused:
            raise Refused(upstream_error("the response cannot be decoded, so it could hide a key")) from None

    def socket(self, limit: int) -> Socket:
        return _ScrubbedSocket(self._inner.socket(limit), self._scrubber)


class _ScrubbedSocket:
    def __init__(self, inner: Socket, scrubber: Scrubber) -> None:
        self._inner, self._scrubber = inner, scrubber
        self.send, self.close = inner.send, inner.close

    async def receive(self) -> SocketMessage | SocketClose:
        message = await self._inner.receive()
        if isinstance(message, SocketClose):
            return replace(message, reason=self._scrubber.whole(message.reason.encode()).decode())
        return replace(message, data=self._scrubber.whole(message.data))
