"""What the proxy does for an isolated program: its ports, and the reasons for its failures."""

import asyncio
import json
import os
import socket
import subprocess
import sys

import pytest

from exeat.errors import SetupError
from exeat.launch.doctor import diagnose_files
from exeat.launch.isolate.explanations import Explainer
from exeat.launch.isolate.files import Guarded
from exeat.launch.isolate.sandbox import Sandbox
from exeat.policy import load_policy, notes_on, parse_policy
from exeat.policy.gaps import left_open, needs_isolation
from exeat.state import StateDir
from exeat.turn import ToolCall
from tests.e2e.test_feedback import Agent, exchange
from tests.support import providers
from tests.support.governing import halt, policy, says
from tests.support.proxying import until, write_policy
from tests.support.recordings import assert_unchanged

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")

LIKE_TLS = b"\x16\x03\x01\x00\x05hello"
PROGRAM = f"""
import socket, sys
database, unlisted, published = map(int, sys.argv[1:])
with socket.create_connection(("localhost", database)) as connection:
    print(connection.recv(9).decode(), flush=True)
    connection.sendall({LIKE_TLS!r})
    assert connection.recv(99) == {LIKE_TLS!r}
assert socket.socket().connect_ex(("127.0.0.1", unlisted))
with socket.create_server(("127.0.0.1", published)) as server:
    print("listening", flush=True)
    server.accept()[0].sendall(b"from inside")
input()
"""


@pytest.fixture
async def database(stack):
    """The port of a server that speaks first, as MySQL does, and then echoes."""

    async def serve(reader, writer):
        writer.write(b"greeting")
        while data := await reader.read(99):
            writer.write(data)
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    stack.callback(server.close)
    return server.sockets[0].getsockname()[1]


@pytest.fixture
def sandbox(stack, tmp_path, monkeypatch):
    """Prepares one for a project in a home folder, and starts nothing."""
    home = tmp_path / "home"
    for name in (".ssh/id_rsa", "papers/a", "notes/a", "shop/.env", "shop/conf/tls.key"):
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).touch()
    subprocess.run(["git", "init", "-q", home / "shop"], check=True)
    monkeypatch.chdir(home / "shop")
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("PATH", "/usr/bin:/bin")

    def prepare(text, admin=None, reloads=False, command="true"):
        loaded = load_policy(write_policy(home / "shop", text, "exeat.yaml"))
        made = Sandbox(loaded, StateDir(tmp_path / "state").create(), Guarded([], loaded.files), command.split())
        made.told = stack.enter_context(made).prepare(admin, reloads=reloads)
        return made

    return prepare


async def test_a_host_port_is_reached_and_recorded_and_a_published_one_answers(database, upstream, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        published = free.getsockname()[1]
    (work := tmp_path / "work").mkdir()
    state = StateDir(tmp_path / "state").create()
    rules = {"ports": {"host": [database], "publish": [published]}, "filesystem": {"writable": ["."]}}
    command = ["run", "--isolate", "--state", state.path, "--policy", write_policy(work, json.dumps({"rules": rules}))]
    command += ["--", sys.executable, "-c", PROGRAM, database, upstream.port, published]
    process = await asyncio.create_subprocess_exec(
        *map(str, [sys.executable, "-m", "exeat", *command]),
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        cwd=work,
        env=os.environ | {"HOME": str(tmp_path)},
    )
    try:
        said = [await process.stdout.readline() for _ in range(2)]
        assert said == [b"greeting\n", b"listening\n"], await process.stderr.read()
        reader, writer = await asyncio.open_connection("127.0.0.1", published)
        assert await reader.read() == b"from inside"
        writer.close()
    finally:
        _, told = await process.communicate(b"\n")
    assert (process.returncode, told.splitlines()[-1][:24]) == (0, b"exeat: 1 call, 0 refused"), told


async def test_a_host_port_obeys_a_halt_and_replays_the_same(proxied, sandbox, database):
    text = f"rules: {{ports: {{host: [{database}]}}}}"
    proxy = await proxied(text, isolation=sandbox(text))
    reader, writer = await proxy.connect(f"localhost:{database}", tls=False)
    assert await reader.read(9) == b"greeting"
    writer.close()
    (record,) = await until(proxy.records)
    assert (record["call"]["kind"], record["policy"]["decision"]) == ("tunnel", "allowed")
    assert f"localhost:{database}" in record["call"]["url"]
    await assert_unchanged(proxy.state, text, certain=False)
    reader, _ = await proxy.connect(f"localhost:{database}", tls=False)
    assert await reader.read(9) == b"greeting"
    await halt(proxy)
    assert await reader.read() == b""
    with pytest.raises(AssertionError):
        await proxy.connect(f"localhost:{database}", tls=False)


async def test_a_host_port_is_no_sink_and_marks_nothing(proxied, sandbox, database):
    flow = {"action": "block", "unlabelled_hosts": ["untrusted", "private"]}
    rules = {"ports": {"host": [database]}, "flow": flow, "network": {"allowed_domains": ["a.test"]}}
    proxy = await proxied(text := json.dumps({"rules": rules}), isolation=sandbox(text))
    await proxy.client.get("https://a.test/")
    assert (await proxy.client.post("https://a.test/")).headers["x-exeat-reason"] == "flow_denied"
    reader, writer = await proxy.connect(f"localhost:{database}", tls=False)
    assert await reader.read(9) == b"greeting"
    writer.close()
    (record,) = await until(lambda: proxy.records()[2:])
    assert (record["policy"]["decision"], record.get("marks")) == ("allowed", None)


async def test_nothing_unenforced_a_proxy_that_isolates_nothing_opens_no_host_port_and_says_so(served, upstream):
    proxy = await served(f"rules: {{filesystem: {{}}, ports: {{host: [{upstream.port}]}}}}")
    response = await proxy.client.get(f"http://127.0.0.1:{upstream.port}/")
    assert (response.headers["x-exeat-reason"], upstream.requests) == ("address_denied", [])
    assert "cannot apply rules.filesystem or rules.ports here" in proxy.log_path.read_text()


def test_check_and_doctor_say_what_the_sections_leave_open():
    loaded = parse_policy(
        "extends: preset:ollama\nrules: {filesystem: {}, ports: {host: [5432, 11434], publish: 3000}}"
    )
    assert loaded.network.host_ports == {5432}
    assert any("port 11434 has a declared tool" in note for note in notes_on(loaded))
    assert {"what passes on host ports 5432", "published ports 3000"} <= {gap.brief for gap in left_open(loaded)}
    assert [check.status for check in diagnose_files(loaded)] == ["warn"]
    assert (needs_isolation(plain := parse_policy("extends: preset:codex")), [*diagnose_files(plain)]) == ((), [])


async def test_what_would_hand_over_control_is_refused_and_a_busy_port_is_only_told(sandbox, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for key in ("host", "publish"):
            with pytest.raises(SetupError, match="the admin port"):
                sandbox(f"ports: {{{key}: [{port}]}}", admin=taken)
        assert f"port {port} is not published" in sandbox(f"ports: {{publish: [{port}]}}").told[0]
    for paths, cause in ((f"{tmp_path}/state/keys", "Exeat's own keys"), ("..", "your home folder"), ("/", "whole")):
        with pytest.raises(SetupError, match=cause):
            sandbox(f"filesystem: {{readable: [{paths}]}}")
    with pytest.raises(SetupError, match="--reload"):
        sandbox("filesystem: {writable: [., exeat.yaml]}", reloads=True)


async def test_codex_is_told_to_leave_its_files_to_this_sandbox(sandbox):
    def is_told(command, text="filesystem: {writable: [.]}"):
        return any("--sandbox danger-full-access" in line for line in sandbox(text, command=command).told)

    assert is_told("codex")
    assert not (is_told("codex -s danger-full-access") or is_told("true") or is_told("codex", "rules: {}"))


CLOSED = "filesystem: {writable: [.], readable: [~/notes]}\nsensitive_files: {}"
EXPLAINED = {
    "cat: HOME/.ssh/id_rsa: Permission denied": "~/.ssh/id_rsa is closed",
    "ls: cannot open directory 'HOME/.ssh': Permission denied": "~/.ssh is closed",
    "ls: cannot access 'HOME/papers': No such file or directory": "~/papers is closed",
    "/bin/bash: line 1: HOME/.bashrc: Read-only file system": "~/.bashrc is closed",
    "touch: cannot touch ‘../notes/a’: Read-only file system": "~/notes/a is read-only",
    "sh: 1: cannot create .git/hooks/pre-commit: Read-only file system": ".git/hooks holds git's hooks",
    "EROFS: read-only file system, open 'HOME/shop/.git/hooks/x'": ".git/hooks holds git's hooks",
    "bash: .git/config: Permission denied": ".git/config holds git's settings",
    "error: unable to unlink old 'exeat.yaml': Device or resource busy": "exeat.yaml is part of the policy",
    "PermissionError: [Errno 13] Permission denied: '.env'": ".env is closed because it is a sensitive file",
    "mv: cannot move 'conf' to 'c': Device or resource busy": "conf cannot be moved or removed, because conf/tls.key",
    "fatal: could not read Username for 'https://a.test': No such device": "git's logins are closed",
    "files would be overwritten by checkout:\n\ta.py\n\texeat.yaml\nAborting": "exeat.yaml cannot be changed",
}
NOT_OURS = (
    "files would be overwritten by checkout:\n\ta.py\nAborting",
    *("cat: missing.txt: No such file or directory", "cat: HOME/nothing/a: No such file or directory"),
    *("bash: ./run.sh: Permission denied", "git@a.test: Permission denied (publickey).", "HOME/.ssh/id_rsa"),
    *("/bin/sh: /usr/bin/nothing: No such file or directory", "cat: /proc/1/environ: Permission denied"),
)


async def test_a_failure_is_explained_only_if_the_sandbox_caused_it(sandbox):
    explain, home = sandbox(CLOSED).explain, os.environ["HOME"]
    for line, start in EXPLAINED.items():
        (said,) = explain(f"before\n{line.replace('HOME', home)}\nafter")
        assert said.startswith(start)
        assert "add it to rules." in said or "`" in said  # It names a key or a command.
    assert [explain(line.replace("HOME", home)) for line in NOT_OURS] == [[]] * len(NOT_OURS)


async def test_the_model_and_the_developer_learn_why_a_command_failed(proxied, upstream, sandbox):
    isolation, home = sandbox(CLOSED), os.environ["HOME"]
    proxy = await proxied(policy(), isolation=isolation)
    calls = [ToolCall("shell", {}, f"call_{number}") for number in range(2)]
    results = [f"ls: cannot access ‘{home}/papers’: No such file or directory\n", NOT_OURS[0]]
    why = "~/papers is closed in this sandbox; to open it, add it to rules.filesystem.readable or writable"
    for dialect in providers.HOSTS:
        agent = Agent(proxy, upstream, dialect, prompt=results[0])
        await agent.send(says(dialect, "Hi"))
        assert agent.seen == agent.history
        before = list(agent.history)
        agent.history += exchange(dialect, calls, results)
        await agent.send(says(dialect, "Hi"))
        noted = f"{results[0]}\n[Exeat: {why}. Only the developer can change the policy.]"
        assert agent.seen == before + exchange(dialect, calls, [noted, results[1]])
    assert isolation.last_words() == [why]


async def test_a_history_full_of_failures_is_looked_into_once_and_only_so_far(proxied, upstream, sandbox, monkeypatch):
    looked = []
    monkeypatch.setattr(Explainer, "_explain_line", lambda self, line, sign: looked.append(line))
    agent = Agent(await proxied(policy(), isolation=sandbox(CLOSED)), upstream, "chat")
    calls = [ToolCall("shell", {}, f"call_{number}") for number in range(100)]
    results = ["".join(f"cat: {call.id}/{n}: No such file or directory\n" for n in range(70)) for call in calls]
    agent.history += exchange("chat", calls, results)
    await agent.send(says("chat", "Hi"))
    assert 0 < len(looked) < 5500
    looked.clear()
    await agent.send(says("chat", "Hi"))
    assert (looked, agent.seen) == ([], agent.history)
