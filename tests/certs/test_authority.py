import subprocess
import sys
from datetime import UTC, datetime, timedelta

import certifi
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from exeat import certs
from exeat.certs import authority as authority_module
from exeat.certs import pem, trust
from exeat.errors import SetupError
from exeat.state import StateDir
from tests.support.tls_peers import handshake

LONG_NAME = ".".join(["a" * 60] * 3) + ".test"


def now():
    return datetime.now(UTC)


def trusted(state, name="ca.pem"):
    return (state.certs / name).read_text()


def bundled(state):
    return trust.parse_roots(trust._roots_in(state.certs / "bundle.pem"))


@pytest.mark.parametrize("host", ["api.test", "my_host.test", "bücher.test", LONG_NAME, "127.0.0.1", "::1"])
def test_a_strict_client_accepts_a_leaf_for_its_host_only(state, host):
    leaf = certs.open_authority(state).leaf(host)
    assert isinstance(leaf.key, ec.EllipticCurvePrivateKey)
    assert handshake(leaf, host, trusted(state))
    assert not handshake(leaf, "other.test", trusted(state))


@pytest.mark.parametrize("rotations", [0, 2])
def test_openssl_verifies_strictly(state, tmp_path, rotations):
    certs.open_authority(state)
    (tmp_path / "first.pem").write_text(trusted(state))
    for _ in range(rotations):
        certs.rotate(state, now())
    leaf = certs.open_authority(state).leaf(LONG_NAME)
    (tmp_path / "leaf.pem").write_bytes(pem.encode(leaf.certificate, *leaf.chain))
    for roots in (tmp_path / "first.pem", state.certs / "ca.pem", state.certs / "bundle.pem"):
        command = f"openssl verify -x509_strict -purpose sslserver -untrusted leaf.pem -CAfile {roots} leaf.pem"
        assert subprocess.run(command.split(), cwd=tmp_path, capture_output=True).stdout == b"leaf.pem: OK\n"


def test_no_leak_of_the_key_into_the_public_folder(state):
    certs.open_authority(state)
    certs.stage(state, now())
    assert {path.stat().st_mode & 0o777 for path in state.keys.glob("*.key")} == {0o600}
    public = sorted(state.certs.iterdir())
    assert [path.name for path in public] == ["bundle.pem", "ca.pem", "truststore.p12"]
    assert all(path.stat().st_mode & 0o777 == 0o644 and b"PRIVATE" not in path.read_bytes() for path in public)


def test_racing_processes_agree_on_one_ca(state):
    code = (
        "import sys; from exeat.certs import open_authority; from exeat.state import StateDir; print(flush=True); "
        "sys.stdin.read(); print(open_authority(StateDir.locate(sys.argv[1])).certificate.serial_number)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    racers = [subprocess.Popen([sys.executable, "-c", code, state.path], **pipes) for _ in range(4)]
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        racer.stdin.close()
    serials = set()
    for racer in racers:
        with racer:
            serials.add(int(racer.stdout.read()))
    assert serials == {x509.load_pem_x509_certificate(trusted(state).encode()).serial_number}


def test_the_cache_drops_the_least_recently_used_leaf(state, monkeypatch):
    monkeypatch.setattr(authority_module, "CACHED_LEAVES", 2)
    authority = certs.open_authority(state)
    a, b = authority.leaf("a.test"), authority.leaf("b.test")
    authority.leaf("a.test")
    authority.leaf("c.test")
    assert authority.leaf("a.test") is a
    assert authority.leaf("b.test") is not b


def test_a_leaf_is_renewed_before_it_expires(state):
    time = now()
    authority = certs.open_authority(state, clock=lambda: time)
    first = authority.leaf("a.test").certificate
    time = first.not_valid_after_utc - timedelta(days=2)
    assert authority.leaf("a.test").certificate.not_valid_after_utc > first.not_valid_after_utc


def test_the_bundle_holds_public_roots_the_machines_roots_and_ours(state, tmp_path, monkeypatch):
    company = certs.open_authority(StateDir(tmp_path / "company")).certificate
    damaged = b"-----BEGIN CERTIFICATE-----\nMIIBAAAA\n-----END CERTIFICATE-----\n"
    (tmp_path / "machine.pem").write_bytes(damaged + pem.encode(company))
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "machine.pem"))
    monkeypatch.setenv("CURL_CA_BUNDLE", str(tmp_path / "missing.pem"))
    authority = certs.open_authority(state)
    public = trust.parse_roots(trust._roots_in(tmp_path / certifi.where()))
    assert len(public) > 50
    assert {company, authority.certificate, *public} <= set(bundled(state))
    assert handshake(authority.leaf("a.test"), "a.test", trusted(state, "bundle.pem"))


def test_staging_publishes_the_next_ca_and_the_switch_uses_it(state):
    authority = certs.open_authority(state)
    old = authority.certificate
    staged = certs.stage(state, now())
    assert not authority.refresh()
    assert certs.ensure_trust(state) == [("current", old), ("staged", staged)]
    assert certs.rotate(state, now()) == staged
    assert certs.ensure_trust(state) == [("current", staged), ("retired", old)]


def test_rotation_breaks_neither_running_agents_nor_running_proxies(state):
    authority = certs.open_authority(state)
    before, stale = trusted(state), authority.leaf("a.test")
    new = certs.rotate(state, now())
    assert handshake(stale, "a.test", trusted(state))
    assert authority.refresh()
    assert not authority.refresh()
    fresh = authority.leaf("a.test")
    assert fresh.certificate.issuer == new.subject
    assert handshake(fresh, "a.test", before)
    assert handshake(fresh, "a.test", pem.encode(new).decode())


def test_the_old_ca_leaves_after_the_overlap(state):
    time = now()
    authority = certs.open_authority(state, clock=lambda: time)
    old = authority.certificate
    certs.rotate(state, time)
    authority.refresh()
    assert old in bundled(state)
    time += timedelta(days=31)
    assert authority.leaf("a.test").chain == ()
    assert old not in bundled(state)


def test_a_dropped_ca_does_not_return_through_the_machines_roots(state, monkeypatch):
    old = certs.open_authority(state).certificate
    staged = certs.stage(state, now())
    monkeypatch.setenv("SSL_CERT_FILE", str(state.certs / "bundle.pem"))
    certs.rotate(state, now(), drop_old=True)
    assert not {old, staged} & set(bundled(state))
    assert not handshake(certs.open_authority(state).leaf("a.test"), "a.test", pem.encode(old).decode())


def test_a_damaged_key_is_reported_and_never_replaced(state):
    authority = certs.open_authority(state)
    (state.keys / "ca.key").write_text("oops")
    with pytest.raises(SetupError, match=r"ca\.key holds no readable PEM private key; restore"):
        certs.open_authority(state)
    assert (state.keys / "ca.key").read_text() == "oops"
    assert not authority.refresh()
    assert handshake(authority.leaf("a.test"), "a.test", trusted(state))


def test_an_expired_ca_asks_for_a_rotation_which_cures_it(state):
    certs.open_authority(state, clock=lambda: now() - timedelta(days=4000))
    with pytest.raises(SetupError, match=r"expired.*exeat ca rotate"):
        certs.open_authority(state)
    certs.rotate(state, now())
    assert handshake(certs.open_authority(state).leaf("a.test"), "a.test", trusted(state))
