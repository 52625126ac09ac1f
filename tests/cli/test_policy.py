import base64
import hmac
import json
import os
import shutil
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from exeat.policy import Destination, load_policy

LOGIN = "reader:hunter2"


def test_init_writes_a_policy_that_check_accepts(exeat):
    assert exeat("init", "--preset", "github", "--preset", "codex").returncode == 0
    checked = exeat("check", "exeat.yaml")
    assert checked.returncode == 0
    assert "chatgpt.com" in checked.stdout and "api.github.com" in checked.stdout
    assert "note:" not in checked.stdout


def test_init_overwrites_only_with_force(exeat, tmp_path):
    (tmp_path / "exeat.yaml").write_text("name: mine")
    refused = exeat("init")
    assert (refused.returncode, "--force" in refused.stderr) == (2, True)
    assert (tmp_path / "exeat.yaml").read_text() == "name: mine"
    assert exeat("init", "--force").returncode == 0
    assert "openai.chat" in load_policy(tmp_path / "exeat.yaml").tools


def test_check_reports_a_bad_file_and_exits_2(exeat, tmp_path):
    (tmp_path / "p.yaml").write_text("name: x\nrules:\n  netwrk: {}\n")
    result = exeat("check", "p.yaml")
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr == "exeat: p.yaml:3: rules.netwrk: unknown key; did you mean 'network'?\n"


def test_check_prints_limits_and_notes_as_plain_text(exeat, tmp_path):
    (tmp_path / "p.yaml").write_text(
        'name: "a\\e[2J"\npii: {categories: [person_name]}\nresources: {max_cost_usd: 1.50}'
    )
    output = exeat("check", "p.yaml").stdout
    assert "\x1b" not in output and "$1.50 in total" in output
    assert "note: p.yaml:2: not detected without `backend: ner`" in output


@pytest.fixture
def serve():
    """Starts a loopback server for {path: (status, headers, body)}. Its `.seen` holds each Authorization header."""
    servers = []

    def start(pages):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.server.seen.append(self.headers["authorization"])
                status, headers, body = pages.get(self.path, (404, {}, ""))
                self.send_response(status)
                for header in headers.items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(body.encode())

            def log_message(self, *_):
                pass

        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        server.seen, server.address = [], f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def test_check_fetches_a_url_verifies_it_and_keeps_no_copy(exeat, serve, tmp_path):
    text, key = "name: remote\n", Ed25519PrivateKey.generate()
    signature = base64.b64encode(key.sign(text.encode())).decode()
    server = serve(
        {
            "/p?sig=hidden": (200, {"X-Policy-Signature": hmac.digest(b"token", text.encode(), "sha256").hex()}, text),
            "/forged": (200, {}, f"# signature: ed25519={signature}\n{text}network: false\n"),
        }
    )
    url = f"http://{server.address}"
    done = exeat("check", f"{url}/p?sig=hidden", env=os.environ | {"EXEAT_POLICY_TOKEN": "token"})
    assert done.stdout.startswith(f"{url}/p is valid: remote") and "hidden" not in done.stdout
    assert server.seen == ["Bearer token"] and list(tmp_path.iterdir()) == []

    public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    (tmp_path / "key.pub").write_text(public, encoding="utf-16")
    forged = exeat("check", f"{url}/forged", "--policy-key", "key.pub")
    assert (forged.returncode, "no Ed25519 signature" in forged.stderr) == (2, True)


def environment(tmp_path, *programs, **settings):
    """Only the named programs, and none of this machine's own index settings."""
    folder = tmp_path / "bin"
    folder.mkdir()
    for program in programs:
        if not (found := shutil.which(program, path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")):
            pytest.skip(f"{program} is not installed")
        (folder / program).symlink_to(found)
    quiet = {"PIP_CONFIG_FILE": os.devnull, "npm_config_globalconfig": str(tmp_path / "none")}
    return {"PATH": str(folder), "HOME": str(tmp_path), **quiet, **settings}


def tool_for(policy, method, server, path):
    destination = Destination("127.0.0.1", server.server_port)
    assert policy.network.allowed.match(destination) and not policy.network.refuses("127.0.0.1")
    (tool,) = policy.identify(method, destination, path)
    return None if tool.name in policy.rules.denied else tool


def test_no_leak_init_packages_follows_pips_index_to_its_files(exeat, serve, tmp_path):
    storage = serve({"/bucket/a.whl?sig=1": (200, {}, "")})
    files = serve({"/a.whl": (302, {"Location": f"http://{storage.address}/bucket/a.whl?sig=1"}, "")})
    index = serve({"/simple/pip/": (200, {}, f'<a href="http://{files.address}/a.whl#sha256=0">a</a>')})
    private = serve(
        {
            "/": (200, {}, '<a href="own/">own</a>'),
            "/own/": (200, {}, json.dumps({"files": [{"url": "../own.whl"}]})),
        }
    )
    settings = {
        "PIP_INDEX_URL": f"http://{LOGIN}@{index.address}/simple",
        "PIP_EXTRA_INDEX_URL": f"http://{private.address}",
    }
    result = exeat("init", "--packages", env=environment(tmp_path, "pip", **settings))

    assert (result.returncode, result.stderr) == (0, "exeat: npm is not on PATH, so no JavaScript index was added\n")
    assert "hunter2" not in result.stdout + (tmp_path / "exeat.yaml").read_text()
    assert index.seen == [f"Basic {base64.b64encode(LOGIN.encode()).decode()}"]
    assert files.seen == storage.seen == [None]
    policy = load_policy(tmp_path / "exeat.yaml")
    for server in (index, files, private, storage):
        assert not tool_for(policy, "GET", server, "/bucket/x").rules.post_call.redact_output
        assert tool_for(policy, "PUT", server, "/bucket/x") is None
    assert tool_for(policy, "GET", index, "/x").rules.secret_detection
    assert tool_for(policy, "GET", storage, "/another-bucket/x") is None


def test_init_packages_reads_pips_default_index_from_its_help(exeat, serve, tmp_path):
    index = serve({})
    env = environment(tmp_path)
    # A real pip with nothing configured would name the public index, which no test may reach.
    pip = tmp_path / "bin/pip"
    usage = f"  -i, --index-url <url>  Base URL of the index (default http://{index.address}/simple). More"
    pip.write_text(f"#!/bin/sh\nif [ $1 = install ]; then echo '{usage}'; fi\n")
    pip.chmod(0o755)
    assert exeat("init", "--packages", env=env).returncode == 0
    assert tool_for(load_policy(tmp_path / "exeat.yaml"), "GET", index, "/simple/x/").name == "packages.pip"


def test_init_packages_asks_npm(exeat, serve, tmp_path):
    files = serve({"/own.tgz": (200, {}, "")})
    version = {"name": "own", "version": "1.0.0", "dist": {"tarball": f"http://{files.address}/own.tgz"}}
    listing = {"name": "own", "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": version}}
    index = serve({"/own": (200, {"Content-Type": "application/json"}, json.dumps(listing))})
    env = environment(tmp_path, "npm", "node", npm_config_registry=f"http://{index.address}/")
    assert exeat("init", "--packages", "--probe", "own", env=env).returncode == 0
    policy = load_policy(tmp_path / "exeat.yaml")
    assert (
        tool_for(policy, "GET", index, "/@scope%2fpkg").name
        == tool_for(policy, "GET", files, "/x").name
        == "packages.npm"
    )


def test_init_packages_says_when_an_index_does_not_answer(exeat, serve, tmp_path):
    index = serve({"/pip/": (401, {}, "")})
    result = exeat("init", "--packages", env=environment(tmp_path, "pip", PIP_INDEX_URL=f"http://{index.address}"))
    assert "did not say where its files live (it answered 401)" in result.stderr
    assert tool_for(load_policy(tmp_path / "exeat.yaml"), "GET", index, "/x")


def test_init_packages_writes_nothing_without_an_index(exeat, tmp_path):
    result = exeat("init", "--packages", env=environment(tmp_path))
    assert (result.returncode, "found no package index" in result.stderr) == (2, True)
    assert not (tmp_path / "exeat.yaml").exists()
