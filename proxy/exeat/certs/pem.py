"""Reads certificates and keys from PEM files, with errors that name the file."""

from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from exeat.certs.issuing import SigningKey
from exeat.errors import SetupError
from exeat.formats.charsets import marked_encoding

_MIN_RSA_BITS = 2048


def read_certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(_read(path))
    except ValueError as error:
        raise SetupError(f"{path} holds no readable PEM certificate (-----BEGIN CERTIFICATE-----)") from error


def read_key(path: Path) -> SigningKey:
    try:
        key = serialization.load_pem_private_key(_read(path), password=None)
    except TypeError as error:
        raise SetupError(f"the key in {path} is encrypted; `openssl pkey` writes a copy with no passphrase") from error
    except (ValueError, UnsupportedAlgorithm) as error:
        raise SetupError(f"{path} holds no readable PEM private key") from error
    if not isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey):
        raise SetupError(f"the key in {path} is neither RSA nor ECDSA, the two kinds that all clients accept")
    if isinstance(key, rsa.RSAPrivateKey) and key.key_size < _MIN_RSA_BITS:
        raise SetupError(f"the RSA key in {path} has {key.key_size} bits, and clients demand {_MIN_RSA_BITS}")
    return key


def encode(*certificates: x509.Certificate) -> bytes:
    return b"".join(certificate.public_bytes(serialization.Encoding.PEM) for certificate in certificates)


def encode_key(key: SigningKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _read(path: Path) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from error
    return data.decode(marked_encoding(data) or "utf-8", "replace").encode()
