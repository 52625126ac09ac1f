"""`exeat mcp` under `exeat run --isolate`, where the run's proxy judges its messages."""

import json
import os
import subprocess
import sys

import pytest

from exeat.state import StateDir
from tests.support.proxying import write_policy
from tests.support.shimming import Door

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")

POLICY = """
tools: {desk.read: {flow: [untrusted, private]}, post.send: {flow: [sink]}}
rules: {filesystem: {writable: [.]}, flow: {action: block}, denied_tools: [desk.wipe]}
"""
SERVER = """
import json, sys
for message in map(json.loads, sys.stdin):
    if (params := message["params"])["name"] == "get_lost":
        sys.exit(3)
    result = {"content": [{"type": "text", "text": params["arguments"]["text"]}]}
    print(json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": result}), flush=True)
"""
CLIENT = """
import json, subprocess, sys, threading

def start(*options):
    command = [sys.executable, "-m", "exeat", "mcp", *options, "--", sys.executable, "-c", sys.argv[1]]
    return subprocess.Popen(command, env={}, text=True, **dict.fromkeys(("stdin", "stdout", "stderr"), -1))

def call(id, name, text="hello"):
    params = {"name": name, "arguments": {"text": text}}
    return json.dumps({"jsonrpc": "2.0", "id": id, "method": "tools/call", "params": params}) + "\\n"

def answers(process, *calls):
    if calls:
        threading.Thread(target=print, args=calls, kwargs={"sep": "", "file": process.stdin, "flush": True}).start()
    found = sorted((json.loads(process.stdout.readline()) for _ in calls), key=lambda each: each["id"])
    _, errors = process.communicate()
    said = [len(each["result"]["content"][0]["text"]) if "result" in each else each["error"]["data"] for each in found]
    return {"said": said, "status": process.returncode, "errors": errors}

servers = {
    "desk": start("--name", "desk", "--policy", "policy.yaml", "--state", sys.argv[2]),
    "post": start("--name", "post"),
    "other": start("--policy", "other.yaml"),
}
calls = {
    "desk": [call(1, "read", "word " * 200_000), call(2, "wipe"), call(3, "read")],
    "post": [call(1, "send"), call(2, "get_lost")],
}
print(json.dumps({name: answers(server, *calls.get(name, ())) for name, server in servers.items()}))
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guest")
    (work := folder / "work").mkdir()
    state = StateDir(folder / "state")
    write_policy(work, "rules: {}", "other.yaml")
    command = ["run", "--isolate", "--state", state.path, "--policy", write_policy(work, POLICY), "--"]
    command = [sys.executable, "-m", "exeat", *command, sys.executable, "-c", CLIENT, SERVER, state.path]
    done = subprocess.run(command, cwd=work, env=os.environ | {"HOME": str(folder)}, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout), Door("", folder, None, None).records()


def test_a_server_with_a_bare_environment_is_under_the_runs_policy_and_in_its_trail(run):
    told, records = run
    large, denied, small = told["desk"]["said"]
    assert (large, denied["reason"], small, told["desk"]["status"]) == (1_000_000, "tool_denied", 5, 0)
    outcomes = sorted((each["call"]["tool"], each["outcome"]) for each in records if "desk" in each["call"]["tool"])
    assert outcomes == [("desk.read", "completed"), ("desk.read", "completed"), ("desk.wipe", "refused")]


def test_one_servers_marks_hold_anothers_sink_and_are_the_runs(run):
    told, records = run
    assert told["post"]["said"][0]["rule"].startswith("rules.flow")
    (name,) = {each["run"] for each in records}
    assert name


def test_a_server_that_exits_fails_its_call_and_gives_its_status(run):
    assert (run[0]["post"]["said"][1]["reason"], run[0]["post"]["status"]) == ("upstream_error", 3)


def test_nothing_unenforced_a_policy_that_the_run_lacks_is_refused(run):
    assert run[0]["other"]["status"] == 2 and "other.yaml is no part of the policy" in run[0]["other"]["errors"]
