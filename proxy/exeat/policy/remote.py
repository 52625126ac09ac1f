"""What makes a policy from a server trustworthy: its signature, and not being older than the last one."""

import base64
import contextlib
import hmac
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from exeat.errors import PolicyServerError, SetupError
from exeat.formats.charsets import marked_encoding
from exeat.policy.compiled import Policy, Tool
from exeat.policy.destination import Destination
from exeat.policy.loader import parse_policy
from exeat.violation import Reason, Refused, Violation

SIGNATURE_HEADER = "x-policy-signature"

_ED25519 = "ed25519="
_SIGNATURE_LINE = b"# signature: "
_NUMBERS = re.compile(r"[0-9]{1,40}(?:[.-][0-9]{1,40}){0,9}")


@dataclass(frozen=True, slots=True)
class Signed:
    body: bytes
    signature: str

    @classmethod
    def read(cls, body: bytes, header: str | None) -> "Signed":
        """A server of static files cannot add a header, so the signature may be the first line instead."""
        if body.startswith(_SIGNATURE_LINE):
            line, _, rest = body.partition(b"\n")
            return cls(rest, line.removeprefix(_SIGNATURE_LINE).decode("latin-1").strip())
        return cls(body, (header or "").strip())

    def open(self, name: str, token: str | None, keys: Sequence[Ed25519PublicKey]) -> Policy:
        """With keys, an HMAC will not do: the server knows the token, and the keys are there to distrust it."""
        if not self.signature:
            raise PolicyServerError(f"{name}: the policy is not signed; it needs an X-Policy-Signature header")
        if keys:
            if not any(self._signed_by(key) for key in keys):
                raise PolicyServerError(f"{name}: the policy has no Ed25519 signature by a key of --policy-key")
        elif self.signature.startswith(_ED25519):
            raise PolicyServerError(f"{name}: the policy has an Ed25519 signature; give the key with --policy-key")
        elif not (token and hmac.compare_digest(self._hmac(token), self.signature.lower().encode())):
            raise PolicyServerError(f"{name}: the signature is not the HMAC-SHA256 of the policy under the token")
        return parse_policy(self.body, name, local=False)

    def _hmac(self, token: str) -> bytes:
        return hmac.digest(token.encode(), self.body, "sha256").hex().encode()

    def _signed_by(self, key: Ed25519PublicKey) -> bool:
        try:
            key.verify(base64.b64decode(self.signature.removeprefix(_ED25519), validate=True), self.body)
        except (InvalidSignature, ValueError):
            return False
        return True


def load_key(path: Path) -> Ed25519PublicKey:
    return parse_key(path.read_bytes(), str(path))


def parse_key(data: bytes, name: str) -> Ed25519PublicKey:
    text = data.decode(marked_encoding(data) or "utf-8", "replace")
    with contextlib.suppress(ValueError, UnsupportedAlgorithm):
        if isinstance(key := load_pem_public_key(text.encode()), Ed25519PublicKey):
            return key
    raise SetupError(f"{name} should hold an Ed25519 public key in PEM, as `openssl pkey -pubout` writes it")


def rank(version: str | None) -> list[int]:
    """Orders versions by their first run of numbers, so that 1.10 follows 1.9, and v2 equals 2.0."""
    found = _NUMBERS.search(version or "")
    numbers = [int(part) for part in re.split("[.-]", found[0])] if found else []
    while numbers and not numbers[-1]:
        numbers.pop()
    return numbers


class Expired(Policy):
    """Stands in for a policy that its server has not confirmed in time. It refuses every call.

    Its tools are the old policy's, so the record of a refusal is still redacted.
    """

    def __init__(self, policy: Policy) -> None:
        vars(self).update(vars(policy))
        closed = parse_policy("rules: {allowed_tools: [], denied_tools: ['*']}")
        self.rules, self.network, self.on_violation = closed.rules, closed.network, "block"
        self._policy = policy

    def identify(
        self, method: str, destination: Destination, target: str, headers: Iterable[tuple[str, str]] = ()
    ) -> tuple[Tool, ...]:
        message = "the remote policy has expired, and its server has given no valid one; the proxy's log says why"
        raise Refused(Violation(Reason.INTERNAL_ERROR, "exeat.remote_policy", message))

    def tool(self, name: str) -> Tool:
        return self._policy.tool(name)
