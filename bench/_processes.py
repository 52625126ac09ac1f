"""The programs that are measured, each a child process on loopback, and what Linux says they use."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives import serialization

from exeat.certs import open_authority
from exeat.state import StateDir
from exeat.store import open_store

HOST = "127.0.0.1"
BIN = Path(sys.executable).parent
MIB = 1 << 20

# Every limit is checked on every call, and none is ever reached.
_POLICY = """
extends: preset:coding-tools
tools:
  chat: {match: {host: "ADDRESS", path: /v1/chat/completions}, api: openai}
  agent:
    match: {host: "ADDRESS", path: /v1/messages}
    api: anthropic
    rules: {pii_redaction: {strategy: pseudonym}, secret_detection: {strategy: pseudonym}}
  download: {match: {host: "ADDRESS", path: /download}, cost_usd: 0.001, flow: []}
  admin: {match: {host: "ADDRESS", path: /admin}}
rules:
  denied_tools: [admin]
  flow: {}
  network: {allowed_domains: ["ADDRESS"], allowed_private: [127.0.0.1/32]}
  pii_redaction: {enabled: true}
  secret_detection: {enabled: true, action: redact}
  post_call: {redact_output: true}
  rate_limits: {global_limit: {max_calls: 1000000, window_seconds: 60}}
  resource_limits: {max_cost_usd: 1000000, cost_period: day}
"""


class Invalid(SystemExit):
    """The run did not do the work that it was to measure. It ends the program with status 1."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise Invalid(f"bench: {fault}")


@dataclass(frozen=True)
class Certificates:
    """The upstream server's."""

    ca: Path
    chain_and_key: Path

    @classmethod
    def make(cls, folder: Path) -> "Certificates":
        state = StateDir(folder / "upstream").create()
        leaf, pem = open_authority(state).leaf(HOST), serialization.Encoding.PEM
        key = leaf.key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        (state.path / "leaf.pem").write_bytes(leaf.certificate.public_bytes(pem) + key)
        return cls(state.certs / "ca.pem", state.path / "leaf.pem")


@dataclass(frozen=True)
class Running:
    process: subprocess.Popen[bytes]
    port: int
    ca: Path | None = None
    """What a client of this proxy trusts."""

    def cpu_seconds(self) -> float:
        """User and system time of every thread, of the process and of its children."""
        return cpu_seconds(self.process.pid)

    def memory(self) -> int:
        """Resident bytes, without mapped files, which the kernel may drop at will."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("RssAnon:")[2].split()[0]) * 1024

    def descriptors(self) -> int:
        return len(list(Path(f"/proc/{self.process.pid}/fd").iterdir()))


def cpu_seconds(pid: int) -> float:
    # Fields 14 to 17 of proc_pid_stat(5), which include the children that have ended.
    ticks = sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]))
    seconds = ticks / os.sysconf("SC_CLK_TCK")
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                seconds += cpu_seconds(int(stat.parent.name))
    return seconds


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


def plain_environment() -> dict[str, str]:
    """Without the settings that would send a child to the user's own proxy, state or store."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.upper().endswith("_PROXY") and not name.startswith("EXEAT_")
    }


@contextlib.contextmanager
def started(command: Sequence[object], log: Path, **variables: str) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("wb") as output:
        words, environment = list(map(str, command)), plain_environment() | variables
        process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGTERM)
        try:
            process.wait(40)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_for_port(process: subprocess.Popen[bytes], port: int, log: Path) -> None:
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(ConnectionError), socket.create_connection((HOST, port)):
            return
        time.sleep(0.02)
    raise Invalid(f"bench: {process.args!r} did not start:\n{log.read_text()[-2000:]}")


@dataclass(frozen=True)
class Exeat:
    """A state folder and a policy with everything on, which allows one upstream port."""

    folder: Path
    upstream_port: int
    upstream_ca: Path
    store: str | None = None
    workers: int = 1

    @property
    def state(self) -> StateDir:
        return StateDir(self.folder / "state")

    @property
    def log(self) -> Path:
        return self.folder / "log"

    def command(self, *words: object, module: str = "exeat") -> list[str]:
        store = ("--store", self.store) if self.store else ()
        return list(map(str, (sys.executable, "-m", module, *words, "--state", self.state.path, *store)))

    def serve_command(self, port: int, module: str = "exeat") -> list[str]:
        self.folder.mkdir(exist_ok=True)
        policy, hosts = self.folder / "policy.yaml", self.folder / "hosts"
        policy.write_text(_POLICY.replace("ADDRESS", f"{HOST}:{self.upstream_port}"))
        hosts.touch()
        files = ("--policy", policy, "--hosts-file", hosts, "--upstream-ca", self.upstream_ca)
        return self.command("serve", "--listen", port, "--admin", 0, "--workers", self.workers, *files, module=module)

    @contextlib.contextmanager
    def running(self, module: str = "exeat") -> Iterator[Running]:
        port = free_port()
        with started(self.serve_command(port, module), self.log) as process:
            deadline = time.monotonic() + 120
            while '"listening"' not in (log := self.log.read_text()):
                require(process.poll() is None and time.monotonic() < deadline, f"Exeat did not start:\n{log}")
                time.sleep(0.02)
            yield Running(process, port, self.state.certs / "ca.pem")

    def calls(self) -> Iterator[dict[str, Any]]:
        """The trail's records, without those of Exeat's own doings."""
        with open_store(self.state, self.store, create=False) as store:
            rows = store.read(lambda tx: tx.all("SELECT record FROM trail_records ORDER BY origin, seq"))
        return (record for (text,) in rows if (record := json.loads(text))["call"]["kind"] != "admin")

    def stored_bytes(self) -> int:
        """The size of a SQLite store, with its indexes and the unused parts of its pages."""
        with open_store(self.state, create=False) as store:
            query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            return int(store.read(lambda tx: tx.all(query))[0][0])

    def verify(self) -> str | None:
        """What `exeat audit verify` finds wrong."""
        done = subprocess.run(self.command("audit", "verify"), capture_output=True, text=True, env=plain_environment())
        return f"the trail does not verify: {done.stdout}{done.stderr}" if done.returncode else None


def mitmdump_options(*, streaming: bool) -> list[str]:
    return ["-q", "--set", "connection_strategy=lazy", *(("--set", "stream_large_bodies=1") if streaming else ())]


@contextlib.contextmanager
def mitmdump(folder: Path, upstream_ca: Path, *, streaming: bool) -> Iterator[Running]:
    port, own, log = free_port(), folder / "mitmproxy", folder / "mitmdump.log"
    command = [BIN / "mitmdump", *mitmdump_options(streaming=streaming), "--listen-host", HOST, "--listen-port", port]
    command += ["--set", f"confdir={own}", "--set", f"ssl_verify_upstream_trusted_ca={upstream_ca}"]
    with started(command, log) as process:
        wait_for_port(process, port, log)
        yield Running(process, port, own / "mitmproxy-ca-cert.pem")
