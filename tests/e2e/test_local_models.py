"""A model on loopback under `exeat run`: its port is governed, and the agent's other loopback traffic is left alone."""

import json
import socket
import sys
from importlib.resources import files

import pytest

from exeat.engine.explain import explain
from exeat.http_messages import HttpRequest
from exeat.policy import Destination, parse_policy
from exeat.state import StateDir
from exeat.store import open_store
from exeat.turn import ToolCall
from tests.support import ollama_server
from tests.support.governing import reason
from tests.support.proxying import run_exeat, write_policy

AGENT = """
import http.server, json, sys, threading, urllib.request
import httpx, websockets.sync.client, websockets.sync.server

port, closed = sys.argv[1:]
seen, client = {}, httpx.Client(verify=False, timeout=60)
for host in ("localhost", "127.0.0.1", "[::1]"):
    seen[host] = client.post(f"http://{host}:{port}/api/chat", json={"model": "m", "stream": False}).status_code

class Own(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(body)
    def log_message(self, *_):
        pass

own = http.server.HTTPServer(("127.0.0.1", 0), Own)
threading.Thread(target=own.serve_forever, daemon=True).start()
url, body = f"http://localhost:{own.server_port}/v1/chat/completions", b"password=hunter2hunter2 " * 50_000
seen["own"] = [client.post(url, content=body).content == body, urllib.request.urlopen(url, b"hi").read() == b"hi"]

echo = websockets.sync.server.serve(lambda peer: peer.send(peer.recv()), "127.0.0.1", 0)
threading.Thread(target=echo.serve_forever, daemon=True).start()
with websockets.sync.client.connect(f"ws://127.0.0.1:{echo.socket.getsockname()[1]}") as peer:
    peer.send("ping")
    seen["socket"] = peer.recv()
try:
    seen["closed"] = client.get(f"http://127.0.0.1:{closed}/").status_code
except httpx.TransportError:
    seen["closed"] = "no connection"
print(json.dumps(seen))
"""
ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")


@pytest.mark.parametrize("flags", [(), pytest.param(("--isolate",), marks=ON_LINUX)])
async def test_the_preset_is_all_it_takes_and_other_ports_work_as_before(upstream, tmp_path, flags):
    upstream.reply = ollama_server.answering(calls=[ToolCall("wipe", {})])
    # The preset's own text, at the port of the test's server.
    preset = (files("exeat.policy") / "presets/ollama.yaml").read_text().replace("11434", str(upstream.plain_port))
    write_policy(tmp_path, preset, "ollama.yaml")
    write_policy(tmp_path, "extends: ollama.yaml\nrules: {denied_tools: [wipe]}", "exeat.yaml")
    to_ipv4 = ("--connect-to", f"[::1]:{upstream.plain_port}:127.0.0.1:{upstream.plain_port}")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        agent = (sys.executable, "-c", AGENT, upstream.plain_port, closed.getsockname()[1])
        done = await run_exeat("run", *flags, *to_ipv4, "--state", "state", "--", *agent, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {
        **dict.fromkeys(("localhost", "127.0.0.1", "[::1]"), 403),
        "own": [True, True],
        "socket": "ping",
        "closed": "no connection",
    }
    with open_store(StateDir(tmp_path / "state"), create=False) as store:
        rows = store.read(lambda tx: tx.all("SELECT record FROM trail_records"))
    assert [json.loads(row)["cost"]["output_tokens"] for (row,) in rows] == [100] * 3
    assert ("--isolate applies the policy to them too" in done.stderr) == (not flags)


async def test_a_local_model_opens_its_own_port_and_no_other(proxied, upstream):
    model, other = f"localhost:{upstream.plain_port}", f"localhost:{upstream.port}"
    tools = f"tools: {{llm: {{match: {{host: '{model}'}}, api: openai}}}}"
    proxy = await proxied(f"{tools}\nrules: {{network: {{deny_all_other: false}}}}")
    assert (await proxy.client.get(f"http://{model}/v1/models")).status_code == 200
    assert reason(await proxy.client.get(f"https://{other}/")) == "address_denied"


async def test_a_declared_port_is_governed_under_every_name(proxied, upstream):
    network = f"allowed_domains: ['localhost:{upstream.plain_port}'], allowed_private: [127.0.0.1]"
    proxy = await proxied(f"rules: {{network: {{{network}}}}}", carries_loopback=True)
    assert "x-exeat-id" in (await proxy.client.get(f"http://localhost:{upstream.plain_port}/")).headers
    for host in ("127.0.0.1", "a.localhost"):
        response = await proxy.client.get(f"http://{host}:{upstream.plain_port}/")
        assert reason(response) == "domain_denied" and "NO_PROXY" not in response.text
    assert len(upstream.requests) == 1


@pytest.mark.parametrize(
    ("private", "decision"), [("[]", "blocked"), ("[127.0.0.1]", "allowed"), ("['::1']", "allowed")]
)
def test_explain_knows_that_localhost_is_loopback(private, decision):
    policy = parse_policy(f"rules: {{network: {{allowed_domains: ['localhost:8000'], allowed_private: {private}}}}}")
    record, _ = explain(policy, HttpRequest("GET", "http", Destination("localhost", 8000), "/"))
    assert record["policy"]["decision"] == decision


async def test_carried_traffic_streams_both_ways_and_leaves_no_record(proxied, upstream):
    proxy, url = (
        await proxied("extends: preset:ollama", carries_loopback=True),
        f"http://localhost:{upstream.plain_port}/",
    )

    async def pieces():
        yield b"one"
        yield b"two"

    upstream.reply = lambda seen: seen.body or b"none"
    assert (await proxy.client.post(url, content=pieces())).text == "onetwo"
    assert (await proxy.client.head(url)).headers["content-length"] == "4"
    assert (await proxy.client.get(url)).text == "none"
    assert proxy.records() == []
