"""Exeat's own CA: made on first use, and rotated without breaking agents that are running.

keys/ca.key holds the key and its certificate, then two certificates for each retired CA, newest first: a bridge, in
which the retired CA vouches for its successor, and the retired CA itself. A bridge's expiry ends the overlap.
keys/ca-next.key holds a staged CA, which is published but does not sign yet.
"""

import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import takewhile
from pathlib import Path
from typing import Literal

from cryptography import x509
from cryptography.x509.oid import NameOID

from exeat.certs import pem, trust
from exeat.certs.issuing import Issuer, cross_sign, make_root
from exeat.errors import SetupError
from exeat.state import StateDir, replace_file

OVERLAP = timedelta(days=30)

type Role = Literal["current", "staged", "retired", "operator"]


@dataclass(frozen=True, slots=True)
class _Generation:
    issuer: Issuer
    retired: tuple[x509.Certificate, ...] = ()
    """One for each bridge in `issuer.chain`."""

    @property
    def installation(self) -> str:
        return str(self.issuer.certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)[0].value)


def key_file(state: StateDir) -> Path:
    return state.keys / "ca.key"


def operator_mark(state: StateDir) -> Path:
    """Exists while an operator's CA is published. Its name does not tell, if another Exeat made it."""
    return state.keys / "ca.operator"


def load(state: StateDir, now: datetime) -> Issuer:
    with trust.locked(state):
        current = _current(state, now)
        _publish(state, current, now)
    if (expiry := current.issuer.certificate.not_valid_after_utc) <= now:
        raise SetupError(f"the CA in {key_file(state)} expired on {expiry:%Y-%m-%d}; run `exeat ca rotate`")
    return current.issuer


def ensure_trust(state: StateDir) -> list[tuple[Role, x509.Certificate]]:
    """Bring DIR/certs up to date, and list the CAs in it. An operator's CA stays published."""
    with trust.locked(state):
        if _operators_is_published(state):
            anchors = pem.read_certificates(state.certs / trust.CA_FILE)
            trust.publish(state, anchors)
            return [("operator", anchor) for anchor in anchors]
        now = datetime.now(UTC)
        return _publish(state, _current(state, now), now)


def stage(state: StateDir, now: datetime) -> x509.Certificate:
    """Publish the next CA while the current one goes on signing. Staging twice gives the same CA."""
    with trust.locked(state):
        return _stage(state, now)[1].certificate


def rotate(state: StateDir, now: datetime, *, drop_old: bool = False) -> x509.Certificate:
    """Switch to the staged CA, staging one first if need be. `drop_old` is for a leaked key: nothing old stays."""
    with trust.locked(state):
        if drop_old:
            _staged_file(state).unlink(missing_ok=True)
        old, new = _stage(state, now)
        until = min(now + OVERLAP, old.issuer.certificate.not_valid_after_utc)
        if drop_old or until <= now:
            current = _Generation(new)
        else:
            bridges = (cross_sign(old.issuer, new, now, until), *old.issuer.chain)
            current = _Generation(Issuer(new.certificate, new.key, bridges), (old.issuer.certificate, *old.retired))
        _write(key_file(state), current)
        _staged_file(state).unlink()
        _publish(state, current, now)
        return new.certificate


def _stage(state: StateDir, now: datetime) -> tuple[_Generation, Issuer]:
    if _operators_is_published(state):
        raise SetupError(
            f"{state.certs / trust.CA_FILE} is an operator's CA, which Exeat cannot rotate; "
            "replace its certificate and key files, and the proxy picks them up"
        )
    current = _current(state, now)
    if not (staged := _staged(state, current, now)):
        staged = make_root(current.installation, now)
        _write(_staged_file(state), _Generation(staged))
    _publish(state, current, now)
    return current, staged


def _staged_file(state: StateDir) -> Path:
    return state.keys / "ca-next.key"


def _staged(state: StateDir, current: _Generation, now: datetime) -> Issuer | None:
    if not _staged_file(state).exists():
        return None
    staged = _read(_staged_file(state), now).issuer
    # A crash in the middle of a switch leaves the same CA in both files.
    return None if staged.certificate == current.issuer.certificate else staged


def _current(state: StateDir, now: datetime) -> _Generation:
    if not key_file(state).exists():
        _write(key_file(state), _Generation(make_root(secrets.token_hex(8), now)))
    return _read(key_file(state), now)


def _operators_is_published(state: StateDir) -> bool:
    try:
        published = pem.read_certificates(state.certs / trust.CA_FILE)[0]
    except SetupError:
        return False
    return operator_mark(state).exists() or not _is_exeats(published)


def _is_exeats(certificate: x509.Certificate) -> bool:
    return certificate.subject.rfc4514_string().startswith("CN=Exeat CA ")


def _publish(state: StateDir, current: _Generation, now: datetime) -> list[tuple[Role, x509.Certificate]]:
    anchors: list[tuple[Role, x509.Certificate]] = [("current", current.issuer.certificate)]
    if staged := _staged(state, current, now):
        anchors.append(("staged", staged.certificate))
    anchors += [("retired", certificate) for certificate in current.retired]
    trust.publish(state, [certificate for _, certificate in anchors], current.installation)
    operator_mark(state).unlink(missing_ok=True)
    return anchors


def _read(path: Path, now: datetime) -> _Generation:
    advice = "restore it from a backup, or delete it to get a new CA"
    try:
        key, (certificate, *rest) = pem.read_key(path), pem.read_certificates(path)
    except SetupError as error:
        raise SetupError(f"{error}; {advice}") from error
    if len(rest) % 2 or certificate.public_key() != key.public_key() or not _is_exeats(certificate):
        raise SetupError(f"{path} is not a CA that Exeat made; {advice}")
    bridges = tuple(takewhile(lambda bridge: bridge.not_valid_after_utc > now, rest[::2]))
    return _Generation(Issuer(certificate, key, bridges), tuple(rest[1::2][: len(bridges)]))


def _write(path: Path, generation: _Generation) -> None:
    issuer = generation.issuer
    history = [each for pair in zip(issuer.chain, generation.retired, strict=True) for each in pair]
    replace_file(path, pem.encode_key(issuer.key) + pem.encode(issuer.certificate, *history))
