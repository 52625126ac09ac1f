"""The script in addons/, inside a stock mitmdump and mitmweb."""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from exeat.state import StateDir
from tests.support.fake_secrets import fake
from tests.support.proxying import Handle, until, write_policy

SCRIPT = Path(__file__).parents[2] / "addons" / "exeat_addon.py"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def stock(stack, upstream, tmp_path):
    """Every request in these tests is for the test's own server, which is all that even an open proxy could reach."""
    script, log, port = Path(shutil.copy(SCRIPT, tmp_path)), tmp_path / "log", free_port()
    ports = (upstream.port, upstream.plain_port)
    policy = f"""
        tools: {{admin: {{match: {{host: "127.0.0.1:{ports[1]}", path: /admin}}}}}}
        rules:
          denied_tools: [admin]
          network: {{allowed_domains: {[f"127.0.0.1:{each}" for each in ports]}, allowed_private: [127.0.0.1/32]}}
          secret_detection: {{action: redact}}
    """
    settings = {"confdir": tmp_path / "conf", "exeat_policy": write_policy(tmp_path, policy)}
    settings |= {"exeat_state": tmp_path / "state", "ssl_verify_upstream_trusted_ca": upstream.ca}

    async def start(program, *flags, env=None, **changed):
        command = [Path(sys.executable).with_name(program), "-s", script, "--listen-host", "127.0.0.1", "-p", port]
        command += [word for name, value in (settings | changed).items() for word in ("--set", f"{name}={value}")]
        environment = os.environ | {"PYTHONUNBUFFERED": "1"} | (env or {})
        with log.open("w") as output:
            process = subprocess.Popen([*map(str, command), *flags], stdout=output, stderr=output, env=environment)
        stack.callback(process.wait)
        stack.callback(process.kill)
        await until(lambda: process.poll() is not None or "ca.pem" in log.read_text(), 90)
        running = process.poll() is None
        return process, Handle(StateDir(tmp_path / "state"), port, 0, None, stack) if running else None

    start.script, start.log = script, log
    return start


async def test_mitmdump_enforces_the_same_whatever_becomes_of_the_script(stock, upstream):
    process, proxy = await stock("mitmdump")
    assert proxy, stock.log.read_text()

    async def enforces():
        allowed = await proxy.new_client(http2=True).post(
            f"https://127.0.0.1:{upstream.port}/", content=fake("github_token")
        )
        refused = await proxy.new_client().get(f"http://127.0.0.1:{upstream.plain_port}/admin")
        assert (allowed.status_code, refused.headers["x-exeat-reason"]) == (200, "tool_denied")
        assert upstream.requests.pop().body == b"<GITHUB_TOKEN>"
        assert proxy.record(allowed)["policy"]["decision"] == "redacted"

    await enforces()
    for loads, text in enumerate((SCRIPT.read_text() + "\n", "not Python ("), 2):
        stock.script.write_text(text)
        await until(lambda loads=loads: stock.log.read_text().count("Loading script") == loads)
        await enforces()
    stock.script.unlink()
    await until(lambda: "Removing script" in stock.log.read_text())
    await enforces()
    process.terminate()
    assert await asyncio.to_thread(process.wait, 60) == 0
    assert (len(proxy.records()), upstream.requests) == (8, [])
    assert fake("github_token") not in stock.log.read_text()


async def test_mitmweb_enforces_and_refuses_a_later_option_that_would_not_hold(stock, upstream):
    web = free_port()
    _, proxy = await stock("mitmweb", web_port=web, web_open_browser="false", web_password="word")
    assert proxy, stock.log.read_text()
    refused = f"http://127.0.0.1:{upstream.plain_port}/admin"
    headers = {"authorization": "Bearer word", "x-xsrftoken": "aa", "cookie": "_mitmproxy_xsrf=aa; _xsrf=aa"}
    async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{web}", headers=headers) as page:
        assert (await proxy.client.get(refused)).status_code == 403
        assert "ignore_hosts" in (await page.put("/options", json={"ignore_hosts": [".*"]})).text
        assert (await page.put("/options", json={"scripts": []})).status_code == 200
        assert (await proxy.new_client().get(refused)).status_code == 403
        assert {flow["comment"] for flow in (await page.get("/flows")).json()} == {"blocked"}
    assert upstream.requests == []


@pytest.mark.parametrize(
    ("flags", "changed", "said"),
    [
        (("--ignore-hosts", ".*"), {}, "the option ignore_hosts would let traffic around"),
        (("--mode", "socks5"), {}, "any mode but regular"),
        ((), {"exeat_policy": "missing.yaml"}, "missing.yaml"),
    ],
)
async def test_mitmdump_does_not_run_if_it_could_not_enforce(stock, flags, changed, said):
    process, _ = await stock("mitmdump", *flags, **changed)
    assert (process.returncode, said in stock.log.read_text()) == (2, True), stock.log.read_text()


async def test_mitmdump_does_not_trust_a_policy_that_it_found(stock, tmp_path, monkeypatch):
    (tmp_path / "exeat.yaml").write_text("credentials: {k: {source: 'command:echo key', hosts: a.test, query: k}}")
    monkeypatch.chdir(tmp_path)
    process, _ = await stock("mitmdump", exeat_policy="")
    assert (process.returncode, "exeat trust" in stock.log.read_text()) == (2, True)


async def test_mitmdump_does_not_run_if_exeat_cannot_be_imported(stock, tmp_path):
    (tmp_path / "exeat.py").write_text("raise ImportError('broken')")
    process, _ = await stock("mitmdump", env={"PYTHONPATH": str(tmp_path)})
    assert (process.returncode, "cannot be loaded" in stock.log.read_text()) == (2, True)


async def test_mitmdump_loads_the_plugins_that_its_option_names(stock, upstream):
    example = {"PYTHONPATH": str(SCRIPT.parents[1] / "examples" / "plugin")}
    _, proxy = await stock("mitmdump", env=example, exeat_plugins="exeat_helpdesk:make_plugin")
    assert proxy, stock.log.read_text()
    await proxy.client.post(f"http://127.0.0.1:{upstream.plain_port}/", content="CUST-123456")
    assert upstream.requests.pop().body == b"<CUSTOMER_ID>"
