import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from exeat import certs
from exeat.errors import SetupError
from exeat.state import StateDir
from tests.support.tls_peers import handshake

EC = "ec -pkeyopt ec_paramgen_curve:P-384"
CA = ("basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign", "subjectKeyIdentifier=01:02:03")


@pytest.fixture
def make(tmp_path):
    def run(name, *, key=EC, extensions=CA, parent=None, protect="-nodes"):
        command = f"openssl req -config /dev/null -x509 -newkey {key} {protect} -days 90 -subj /CN={name}"
        command += f" -keyout {name}.key -out {name}.pem" + "".join(f" -addext {each}" for each in extensions)
        if parent:
            command += f" -CA {parent}.pem -CAkey {parent}.key -addext authorityKeyIdentifier=keyid"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
        return tmp_path / f"{name}.pem", tmp_path / f"{name}.key"

    return run


def make_intermediate(make):
    return make("issuing", parent="root", extensions=(*CA[:2], "subjectKeyIdentifier=hash"))


@pytest.mark.parametrize("key", [EC, "rsa:2048"])
def test_leaves_chain_to_the_operators_root(state, make, key):
    cert, key_file = make("root", key=key)
    authority = certs.open_authority(state, cert, key_file)
    assert authority.notes == ()
    assert (state.certs / "ca.pem").read_text() == cert.read_text()
    assert handshake(authority.leaf("a.test"), "a.test", cert.read_text())
    assert not (state.keys / "ca.key").exists()


def test_an_intermediate_needs_its_root_from_the_file_or_the_machine(state, make, monkeypatch):
    root, _ = make("root")
    cert, key = make_intermediate(make)
    with pytest.raises(SetupError, match="lacks 'CN=root'"):
        certs.open_authority(state, cert, key)
    with monkeypatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", str(root))
        assert handshake(certs.open_authority(state, cert, key).leaf("a.test"), "a.test", root.read_text())
    cert.write_text(root.read_text() + key.read_text() + cert.read_text())
    assert handshake(certs.open_authority(state, cert).leaf("a.test"), "a.test", root.read_text())
    assert (state.certs / "ca.pem").read_text() == root.read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"extensions": ["basicConstraints=CA:FALSE"]}, "is not a CA"),
        ({"extensions": [CA[0], "keyUsage=digitalSignature"]}, "lacks keyCertSign"),
        ({"extensions": [*CA, "extendedKeyUsage=clientAuth"]}, "lacks serverAuth"),
        ({"key": "rsa:1024"}, "has 1024 bits"),
        ({"key": "ed25519"}, "neither RSA nor ECDSA"),
        ({"protect": "-passout pass:example"}, "is encrypted"),
    ],
)
def test_an_unusable_ca_is_refused_at_start(state, make, options, cause):
    with pytest.raises(SetupError, match=cause):
        certs.open_authority(state, *make("root", **options))
    assert not state.certs.exists()


def test_a_root_that_allows_no_intermediate_is_refused(state, make):
    root, _ = make("root", extensions=(CA[0] + ",pathlen:0", *CA[1:]))
    cert, key = make_intermediate(make)
    cert.write_text(cert.read_text() + root.read_text())
    with pytest.raises(SetupError, match="allows 0 CAs below it"):
        certs.open_authority(state, cert, key)


def test_wrong_files_are_named(state, make, tmp_path):
    (cert, key), (_, other_key) = make("root"), make("other")
    for files, cause in [
        ((cert, other_key), "other.key belongs to no certificate"),
        ((key, key), "root.key holds no readable PEM certificate"),
        ((cert, None), "root.pem holds no readable PEM private key"),
        ((tmp_path / "gone.pem", key), "cannot read .*gone.pem"),
        ((None, key), "without its certificate"),
    ]:
        with pytest.raises(SetupError, match=cause):
            certs.open_authority(state, *files)


@pytest.mark.parametrize(("days", "cause"), [(100, "expired on"), (-2, "not valid until")])
def test_a_ca_out_of_date_is_refused(state, make, days, cause):
    with pytest.raises(SetupError, match=cause):
        certs.open_authority(state, *make("root"), clock=lambda: datetime.now(UTC) + timedelta(days=days))


def test_a_ca_that_only_lenient_clients_accept_gets_a_warning(state, make):
    (note,) = certs.open_authority(state, *make("root", extensions=(CA[0], CA[2]))).notes
    assert "no keyUsage" in note


def test_replaced_files_are_picked_up_once_they_match(state, make):
    (cert, key), (next_cert, next_key) = make("root"), make("next")
    authority = certs.open_authority(state, cert, key)
    next_cert.replace(cert)
    assert not authority.refresh()
    assert "belongs to no certificate" in authority.notes[0]
    next_key.replace(key)
    assert authority.refresh()
    assert handshake(authority.leaf("a.test"), "a.test", cert.read_text())


def test_other_commands_leave_the_operators_ca_published(state, make):
    authority = certs.open_authority(state, *make("root"))
    assert certs.ensure_trust(state) == [("operator", authority.certificate)]
    with pytest.raises(SetupError, match="operator's CA"):
        certs.rotate(state, datetime.now(UTC))


def test_files_saved_as_utf_16_are_read(state, make):
    cert, key = make("root")
    text = cert.read_text()
    for file in (cert, key):
        file.write_text(file.read_text(), encoding="utf-16")
    assert handshake(certs.open_authority(state, cert, key).leaf("a.test"), "a.test", text)


def test_a_ca_from_another_state_folder_stays_published_until_exeats_own_is_used(state, tmp_path):
    other = StateDir(tmp_path / "other")
    certs.open_authority(other)
    authority = certs.open_authority(state, other.keys / "ca.key")
    assert certs.ensure_trust(state) == [("operator", authority.certificate)]
    assert handshake(authority.leaf("a.test"), "a.test", (state.certs / "ca.pem").read_text())
    own = certs.open_authority(state)
    assert certs.ensure_trust(state) == [("current", own.certificate)]
