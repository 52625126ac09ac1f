"""The real command, around real processes."""

import asyncio
import json
import signal
import subprocess
import sys

import pytest

from exeat.store import controls
from tests.support.manual import blocks
from tests.support.proxying import run_exeat, write_policy
from tests.support.shimming import EMAIL, Door, wait_for

PAGE = "docs/mcp-stdio.md"
CALL = json.dumps({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "look"}}) + "\n"

SERVER = f"""
from pathlib import Path
from mcp.server.mcpserver import MCPServer

server = MCPServer("crm", log_level="CRITICAL")

@server.tool()
def lookup(to: str) -> str:
    Path("seen").write_text(to)
    return "ask {EMAIL}"

@server.tool()
def execute_shell() -> None:
    Path("ran").touch()

print("Starting up", flush=True)
server.run()
"""

VETO = """
import exeat

print("loading", flush=True)
plugin = exeat.Plugin("veto")
plugin.guard(lambda call: "not today" if call.tool == "mcp.look" else None)
"""


def outcomes(folder):
    return [(record["call"]["tool"], record["outcome"]) for record in Door("", folder, None, None).records()]


@pytest.fixture
def wrapped(tmp_path):
    """The server is a shell script."""
    processes = []

    def start(script, **streams):
        write_policy(tmp_path, "rules: {}")
        command = [sys.executable, "-m", "exeat", "mcp", "--policy", "policy.yaml", "--state", "state", "--"]
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | streams
        processes.append(subprocess.Popen([*command, "sh", "-c", script], cwd=tmp_path, text=True, **streams))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


async def test_the_manuals_example_with_the_real_client_and_server_beside_a_proxy(tmp_path, proxied):
    from mcp import Client, MCPError, StdioServerParameters
    from mcp.client.stdio import stdio_client

    proxy = await proxied(*blocks(PAGE, "yaml"))
    engine = proxy.proxy.engine
    (tmp_path / "server.py").write_text(SERVER)
    arguments = json.loads(*blocks(PAGE, "json"))["mcpServers"]["crm"]["args"]
    arguments = ["-m", "exeat", *(sys.executable if word == "python" else word for word in arguments)]
    with (tmp_path / "stderr").open("w") as log:
        launch = StdioServerParameters(command=sys.executable, args=arguments, cwd=tmp_path)
        async with Client(stdio_client(launch, errlog=log)) as client:
            assert [tool.name for tool in (await client.list_tools()).tools] == ["lookup"]
            for answer in await asyncio.gather(*(client.call_tool("lookup", {"to": EMAIL}) for _ in range(2))):
                assert answer.content[0].text == "ask <EMAIL>"
            for tool, rule in (("execute_shell", "denied_tools"), ("lookup", "max_cost_usd")):
                with pytest.raises(MCPError, match=f"Exeat.*{rule}"):
                    await client.call_tool(tool, {"to": "x"})
            await engine.commit(lambda tx: controls.halt(tx, None, engine.now(), "operator"))
            with pytest.raises(MCPError, match="halt"):
                await client.call_tool("other", {})
    assert (tmp_path / "seen").read_text() == "<EMAIL>"
    assert not (tmp_path / "ran").exists()
    assert "named crm.TOOL" in (tmp_path / "stderr").read_text()

    await engine.commit(lambda tx: controls.resume(tx, None, engine.now(), "operator"))
    await proxy.client.get("http://unlisted.test/")
    records = proxy.records()
    assert [record["seq"] for record in records] == list(range(len(records)))
    assert records[-1]["call"]["kind"] == "http"
    assert [record["outcome"] for record in records if record["call"]["method"] == "tools/call"] == [
        *["completed"] * 2,
        *["refused"] * 3,
    ]
    assert (await run_exeat("audit", "verify", "--state", "state", cwd=tmp_path)).returncode == 0
    replayed = await run_exeat("replay", "--policy", "policy.yaml", "--state", "state", "--json", cwd=tmp_path)
    assert json.loads(replayed.stdout)["changed"] == []


def test_files_serve_as_streams_and_the_status_and_stderr_pass(tmp_path, wrapped):
    (tmp_path / "in").write_text(CALL.strip())
    with (tmp_path / "in").open() as source, (tmp_path / "out").open("w") as sink:
        script = """cat >seen; echo oops >&2; echo hello; printf '{"id":1,"result":{}}'; exit 7"""
        process = wrapped(script, stdin=source, stdout=sink)
        _, said = process.communicate(timeout=60)
    assert (process.returncode, (tmp_path / "seen").read_text()) == (7, CALL)
    assert (tmp_path / "out").read_text() == '{"id":1,"result":{}}\n'
    assert "oops" in said
    assert "named mcp.TOOL" in said


def test_one_record_when_a_signal_ends_a_server_that_leaves_a_process_behind(tmp_path, wrapped):
    process = wrapped("read line; exec 3<&0; cat <&3 2>/dev/null & touch asked; wait")
    process.stdin.write(CALL)
    process.stdin.flush()
    wait_for((tmp_path / "asked").exists)
    process.terminate()
    assert json.loads(process.stdout.read())["error"]["data"]["reason"] == "upstream_error"
    assert process.wait(60) == 128 + signal.SIGTERM
    assert outcomes(tmp_path) == [("mcp.look", "failed")]


def test_one_record_when_the_wrapper_is_killed(tmp_path, wrapped):
    process = wrapped("read line; touch asked; exec sleep 100")
    process.stdin.write(CALL)
    process.stdin.flush()
    wait_for((tmp_path / "asked").exists)
    process.kill()
    # The server shares stderr, so this returns only once it has been killed too.
    process.communicate(timeout=60)
    assert wrapped("true").wait(60) == 0
    assert outcomes(tmp_path) == [("mcp.look", "interrupted")]


def test_a_missing_server_is_named(exeat):
    done = exeat("mcp", "--state", "state", "--", "no-such-server", input="")
    assert (done.returncode, done.stdout) == (127, "")
    assert "cannot run 'no-such-server'" in done.stderr


def test_a_plugin_can_refuse_a_call_and_cannot_print_into_the_protocol(tmp_path, exeat):
    (tmp_path / "veto.py").write_text(VETO)
    flags = ("--state", "state", "--plugin", "veto:plugin")
    done = exeat("mcp", *flags, "--", "sh", "-c", "cat >seen", input=CALL)
    assert done.returncode == 0, done.stderr
    assert "not today" in json.loads(done.stdout)["error"]["message"]
    assert "loading" in done.stderr
    assert (tmp_path / "seen").read_text() == ""
