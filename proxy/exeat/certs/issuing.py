"""Builds certificates. Each has the extensions that RFC 5280 requires, since Python 3.13 verifies strictly."""

import ipaddress
import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta

import idna
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

CA_LIFETIME = timedelta(days=3650)
LEAF_LIFETIME = timedelta(days=30)
_CLOCK_SKEW = timedelta(days=1)
_MAX_COMMON_NAME = 64  # RFC 5280, appendix A.1

type SigningKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


@dataclass(frozen=True, slots=True)
class Issuer:
    certificate: x509.Certificate
    key: SigningKey
    chain: tuple[x509.Certificate, ...] = ()
    """What a client needs between a leaf and a root that it trusts, nearest the leaf first."""
    notes: tuple[str, ...] = ()
    """Warnings for the operator."""


@dataclass(frozen=True, slots=True, eq=False)
class Leaf:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey
    chain: tuple[x509.Certificate, ...]
    """To send after `certificate`. It holds no root, so it is often empty."""


def make_root(installation: str, now: datetime) -> Issuer:
    """`installation` stays the same across rotations. The common name differs, as some clients go by name alone."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Exeat"),
            x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, installation),
            x509.NameAttribute(NameOID.COMMON_NAME, f"Exeat CA {secrets.token_hex(4)}"),
        ]
    )
    builder = _as_authority(_start(name, key, now, now + CA_LIFETIME)).issuer_name(name)
    return Issuer(builder.sign(key, hashes.SHA256()), key)


def cross_sign(old: Issuer, new: Issuer, now: datetime, until: datetime) -> x509.Certificate:
    """Vouch for the new CA with the old one, for agents that loaded their roots before a rotation."""
    return _sign(_as_authority(_start(new.certificate.subject, new.key, now, until)), old)


def make_leaf(issuer: Issuer, host: str, now: datetime) -> Leaf:
    key = ec.generate_private_key(ec.SECP256R1())
    name = _alternative_name(host)
    subject = [x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Exeat")]
    if isinstance(name, x509.DNSName) and len(name.value) <= _MAX_COMMON_NAME:
        subject.append(x509.NameAttribute(NameOID.COMMON_NAME, name.value))
    builder = (
        _start(x509.Name(subject), key, now, min(now + LEAF_LIFETIME, issuer.certificate.not_valid_after_utc))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(_key_usage(authority=False), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.SubjectAlternativeName([name]), critical=False)
    )
    return Leaf(_sign(builder, issuer), key, issuer.chain)


def extension[T: x509.ExtensionType](certificate: x509.Certificate, kind: type[T]) -> x509.Extension[T] | None:
    try:
        return certificate.extensions.get_extension_for_class(kind)
    except x509.ExtensionNotFound:
        return None


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]").partition("%")[0]))
    except ValueError:
        name = host if host.isascii() else idna.encode(host, uts46=True).decode()
    if not (name := name.lower().removesuffix(".")):
        raise ValueError("a certificate needs a host name")
    return x509.DNSName(name)


def _start(subject: x509.Name, key: SigningKey, now: datetime, until: datetime) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(until)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _as_authority(builder: x509.CertificateBuilder) -> x509.CertificateBuilder:
    # No path length: after a rotation the next CA hangs below this one.
    builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
    return builder.add_extension(_key_usage(authority=True), critical=True)


def _sign(builder: x509.CertificateBuilder, issuer: Issuer) -> x509.Certificate:
    # An operator's CA may derive its identifier in another way, and the two must be equal.
    if stated := extension(issuer.certificate, x509.SubjectKeyIdentifier):
        identifier = x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(stated.value)
    else:
        identifier = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer.key.public_key())
    builder = builder.issuer_name(issuer.certificate.subject).add_extension(identifier, critical=False)
    return builder.sign(issuer.key, hashes.SHA256())


def _key_usage(*, authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
