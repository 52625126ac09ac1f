import pytest

from exeat.apis.git import protocol
from exeat.http_messages import HttpRequest
from exeat.policy import Destination
from exeat.violation import Refused
from tests.support.packs import NEW, OLD, command, lines

CERTIFICATE = [b"push-cert\0 report-status", b"certificate version 0.1\n", b"\n", command() + b"\n"]
SIGNATURE = [b"-----BEGIN PGP SIGNATURE-----\n", b"\n", b"abc\n", b"-----END PGP SIGNATURE-----\n"]
END = b"push-cert-end\n"
MAIN = command("refs/heads/main") + b"\n"


def test_the_arguments_of_a_push():
    body = lines(
        f"shallow {OLD}\n".encode(), command(old="A" * 40) + b"\0push-options", command("refs/tags/v1", new="0" * 40)
    )
    push = protocol.read_push((body := body + lines(b"ci.skip\n", b"")) + b"PACK")
    refs = [
        {"name": "refs/heads/agent/work", "old": "a" * 40, "new": NEW, "deleted": False},
        {"name": "refs/tags/v1", "old": OLD, "new": "0" * 40, "deleted": True},
    ]
    assert (push.arguments, push.pack_start) == ({"refs": refs, "options": ["ci.skip", ""]}, len(body))


def test_a_certificate_names_every_ref_before_its_signature():
    push = protocol.read_push(lines(*CERTIFICATE, MAIN, *SIGNATURE, END))
    assert [ref.name for ref in push.refs] == ["refs/heads/agent/work", "refs/heads/main"]


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"0000PACK",
        lines(command())[:-4],
        lines(command())[:-4] + b"0001" + lines(MAIN),
        b"+" + lines(command())[1:],
        lines(command(), MAIN[:-1] + b"\0push-options"),
        lines(command("refs/heads/agent/../main")),
        lines(command("refs/heads/agent/a\nrefs/heads/main")),
        lines(command(old="1" * 64, new="2" * 64)),
        lines(command() + b"\0push-options"),
        lines(command(), *CERTIFICATE, *SIGNATURE, END),
        lines(*CERTIFICATE, *SIGNATURE),
        lines(*CERTIFICATE, *SIGNATURE, END, MAIN),
        lines(*CERTIFICATE, *SIGNATURE, END, b"push-cert", MAIN, END),
        lines(*CERTIFICATE, *SIGNATURE, MAIN, *SIGNATURE, END),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(body):
    with pytest.raises(Refused, match="the push cannot be read"):
        protocol.read_push(body)


@pytest.mark.parametrize(
    ("method", "path", "body", "service"),
    [
        ("GET", "info/refs?service=git-receive-pack", b"", "read"),
        ("POST", "git-upload-pack", b"x", "fetch"),
        ("POST", "git-receive-pack?/git-upload-pack", b"x", "push"),
        ("POST", "git%2Dreceive-pack/", b"x", "push"),
        ("POST", "git-upload-pack/../git-receive-pack", b"x", "push"),
        ("GET", "git-receive-pack", b"x", "push"),
        ("PUT", "refs/heads/main", b"x", "other"),
        ("POST", "info/lfs/objects/batch", b"x", "other"),
    ],
)
def test_the_service_of_a_request(method, path, body, service):
    request = HttpRequest(method, "https", Destination("git.test", 443), f"/shop.git/{path}", (), body)
    assert protocol.service_of(request) == service


def test_only_the_capabilities_of_an_advertisement_change():
    def advertisement(more):
        return lines(b"# service=git-receive-pack\n") + lines(b"%s a\0atomic%s\n" % (OLD.encode(), more), b"b\n")

    assert protocol.without_thin_packs(advertisement(b"")) == advertisement(b" no-thin")
    assert protocol.without_thin_packs(b"<html>") == b"<html>"
