"""For end-to-end tests of redaction: policies, model calls, and a search of everything that a proxy keeps."""

import gzip
import json
import zlib

import brotli
import httpx
from backports import zstd

from exeat.audit.capture import open_capture
from exeat.store import captures, open_store
from tests.support import providers
from tests.support.governing import says, url
from tests.support.proxying import Reply

URL = "https://a.test/x"
BOTH = "pii_redaction: {}, secret_detection: {}"
PSEUDONYMS = "pii_redaction: {strategy: pseudonym}, secret_detection: {strategy: pseudonym}"
CODINGS = {
    "identity": (bytes, bytes),
    "gzip": (gzip.compress, gzip.decompress),
    "deflate": (zlib.compress, zlib.decompress),
    "br": (lambda data: brotli.compress(data, quality=4), brotli.decompress),
    "zstd": (zstd.compress, zstd.decompress),
}


def policy(rules=BOTH, top=""):
    hosts = json.dumps(["*.test", "*.amazonaws.com", *sorted(set(providers.HOSTS.values()))])
    return f"name: redaction\n{top}\nrules: {{network: {{allowed_domains: {hosts}}}, {rules}}}\n"


def model_url(dialect, stream=False):
    return url(dialect, stream=stream)


def model_reply(dialect, text="", calls=(), *, stream=False):
    said = says(dialect, text, calls, stream=stream)
    return said if stream else Reply(said)


async def ask(client, dialect, prompt="Hello", *, stream=False):
    return await client.post(model_url(dialect, stream), json=providers.request(dialect, prompt, stream=stream))


def refusal(response):
    return response.status_code, response.headers.get("x-exeat-reason")


def stored_captures(proxy):
    with open_store(proxy.state, proxy.store_url, create=False) as store:
        sealed = [(r, store.read(lambda tx, r=r: captures.get(tx, r["id"]))) for r in proxy.records()]
    return [open_capture(proxy.state.key("capture"), record, blob) for record, blob in sealed if blob]


async def assert_kept_nowhere(proxy, *values):
    """Not in the state folder, an opened capture, the metrics or the log."""
    kept = {str(path): path.read_bytes() for path in proxy.state.path.rglob("*") if path.is_file()}
    kept["records"] = json.dumps(proxy.records()).encode()
    kept["captures"] = repr(stored_captures(proxy)).encode()
    async with httpx.AsyncClient(verify=False) as admin:
        kept["metrics"] = (await admin.get(f"{proxy.admin}/metrics")).content
    if hasattr(proxy, "log_path"):
        kept["log"] = proxy.log_path.read_bytes()
    assert proxy.records()
    for place, data in kept.items():
        assert [value for value in values if value.lower().encode() in data.lower()] == [], place
