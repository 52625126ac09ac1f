"""The operator's CA. Whatever would make every handshake fail is found here, at start."""

from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.x509.oid import ExtendedKeyUsageOID

from exeat.certs import own, pem, trust
from exeat.certs.issuing import Issuer, extension
from exeat.errors import SetupError
from exeat.state import StateDir

_EXPIRY_WARNING = timedelta(days=30)


def load(state: StateDir, cert_file: Path, key_file: Path, now: datetime) -> Issuer:
    certificates, key = pem.read_certificates(cert_file), pem.read_key(key_file)
    signing = next((each for each in certificates if each.public_key() == key.public_key()), None)
    if signing is None:
        raise SetupError(f"the key in {key_file} belongs to no certificate in {cert_file}")
    path = _path_to_root(signing, certificates, cert_file)
    notes = []
    for depth, certificate in enumerate(path):
        label = f"{cert_file}: {certificate.subject.rfc4514_string()!r}"
        if fault := _fault(certificate, depth, now):
            raise SetupError(f"{label} {fault}")
        notes += [f"{label} {weakness}" for weakness in _weaknesses(certificate, now)]
    if key_file.stat().st_mode & 0o007:
        notes.append(f"{key_file} is open to every user of this machine; `chmod 600` it")
    with trust.locked(state):
        own.operator_mark(state).touch()
        trust.publish(state, path[-1:])
    return Issuer(signing, key, tuple(path[:-1]), tuple(notes))


def _path_to_root(signing: x509.Certificate, given: list[x509.Certificate], file: Path) -> list[x509.Certificate]:
    path = [signing]
    while not _issued(path[-1], by=path[-1]):
        parent = _parent(path, given) or _parent(path, trust.parse_roots(trust.machine_roots()))
        if parent is None:
            raise SetupError(
                f"{file} lacks {path[-1].issuer.rfc4514_string()!r}, which issued "
                f"{path[-1].subject.rfc4514_string()!r}; append every certificate up to the root"
            )
        path.append(parent)
    return path


def _parent(path: list[x509.Certificate], candidates: list[x509.Certificate]) -> x509.Certificate | None:
    return next((each for each in candidates if each not in path and _issued(path[-1], by=each)), None)


def _issued(certificate: x509.Certificate, *, by: x509.Certificate) -> bool:
    if certificate is by:
        # No client checks a root's own signature, and old roots use SHA-1, which the library will not verify.
        return certificate.issuer == certificate.subject
    try:
        certificate.verify_directly_issued_by(by)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def _fault(certificate: x509.Certificate, depth: int, now: datetime) -> str | None:
    constraints = extension(certificate, x509.BasicConstraints)
    usage = extension(certificate, x509.KeyUsage)
    purposes = extension(certificate, x509.ExtendedKeyUsage)
    if not constraints or not constraints.value.ca:
        return "is not a CA: it lacks basicConstraints CA:TRUE"
    if constraints.value.path_length is not None and constraints.value.path_length < depth:
        return f"allows {constraints.value.path_length} CAs below it, and this chain has {depth}"
    if usage and not usage.value.key_cert_sign:
        return "may not sign certificates: its keyUsage lacks keyCertSign"
    if purposes and ExtendedKeyUsageOID.SERVER_AUTH not in purposes.value:
        return "may not sign for servers: its extendedKeyUsage lacks serverAuth"
    if now >= certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid until {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    return None


def _weaknesses(certificate: x509.Certificate, now: datetime) -> list[str]:
    constraints = extension(certificate, x509.BasicConstraints)
    required = {
        "keyUsage": extension(certificate, x509.KeyUsage),
        "subjectKeyIdentifier": extension(certificate, x509.SubjectKeyIdentifier),
        "critical basicConstraints": constraints and constraints.critical,
    }
    found = [f"has no {name}, so Python 3.13 and later will reject it" for name, held in required.items() if not held]
    if certificate.not_valid_after_utc - now < _EXPIRY_WARNING:
        found.append(f"expires on {certificate.not_valid_after_utc:%Y-%m-%d}")
    return found
