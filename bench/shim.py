"""What `@enforce` adds to a call with audit, capture and redaction on, against a bare commit in the same run.

The bare commit is as durable as the call's own, or the ratio would measure the disk.
"""

import asyncio
import contextlib
import os
import sqlite3
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

from bench._processes import HOST, free_port, plain_environment, require, started, wait_for_port
from exeat import enforce
from exeat.shim.embedded import shut_down

_POLICY = "pii_redaction: {enabled: true}\nsecret_detection: {enabled: true}\n"
_CLEAN = "Where is the parcel that I ordered last week? It was due on Tuesday."
_PERSONAL = "Where is the parcel that I ordered last week? Write to jane.roe@example.com."


def run(quick: bool) -> None:
    print(f"{'durability':<12}{'case':<24}{'us':>8}{'commits':>9}")
    for durability, synchronous in (("process", "NORMAL"), ("power", "FULL")):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "plain.yaml").write_text(_POLICY)
            (folder / "sandbox.yaml").write_text(_POLICY + "sandbox: {max_memory_mb: 64}\n")
            with _proxy(folder, durability) as url:
                environment = plain_environment() | {"EXEAT_DURABILITY": durability, "HTTP_PROXY": url}
                with mock.patch.dict(os.environ, environment, clear=True):
                    figures = _figures(folder, synchronous, 50 if quick else 300)
        for case, cost in figures.items():
            print(f"{durability:<12}{case:<24}{cost:>8.0f}{cost / figures['bare commit']:>9.1f}")


@contextlib.contextmanager
def _proxy(folder: Path, durability: str) -> Iterator[str]:
    port, log = free_port(), folder / "log"
    command = [sys.executable, "-m", "exeat", "serve", "--listen", port, "--admin", 0, "--durability", durability]
    with started([*command, "--policy", folder / "plain.yaml", "--state", folder / "proxy"], log) as process:
        wait_for_port(process, port, log)
        yield f"http://{HOST}:{port}"


def _figures(folder: Path, synchronous: str, calls: int) -> dict[str, float]:
    guard = enforce(folder / "plain.yaml", state=folder / "state")
    bare = sqlite3.connect(folder / "bare.db", isolation_level=None)
    bare.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {synchronous}; CREATE TABLE log (line)")

    def lookup(question: str) -> dict[str, str]:
        return {"status": "redacted" if "<EMAIL>" in question else "shipped"}

    async def lookup_later(question: str) -> dict[str, str]:
        return lookup(question)

    plain, later, connected = guard(lookup), guard(lookup_later), enforce(lookup)
    sandboxed = enforce(folder / "sandbox.yaml", state=folder / "state")(lookup)
    for each in (plain, connected, sandboxed):
        require(each(_PERSONAL) == {"status": "redacted"}, "the shim did not redact")

    async def in_a_loop() -> None:
        for _ in range(calls):
            await later(_CLEAN)

    def commit() -> None:
        bare.execute("BEGIN IMMEDIATE")
        bare.execute("INSERT INTO log VALUES (?)", ("x" * 1000,))
        bare.execute("COMMIT")

    rounds = [
        {
            "bare commit": _mean(commit, calls),
            "nothing to redact": _mean(lambda: plain(_CLEAN), calls),
            "one redaction": _mean(lambda: plain(_PERSONAL), calls),
            "coroutine": _mean(lambda: asyncio.run(in_a_loop()), 1) / calls,
            "connected": _mean(lambda: connected(_CLEAN), calls),
            "sandboxed": _mean(lambda: sandboxed(_CLEAN), calls // 30),
        }
        for _ in range(6)
    ][1:]  # The first round warms up.
    shut_down()
    bare.close()
    return {case: statistics.median(each[case] for each in rounds) for case in rounds[0]}


def _mean(call: Callable[[], object], times: int) -> float:
    """In microseconds."""
    start = time.perf_counter()
    for _ in range(times):
        call()
    return (time.perf_counter() - start) / times * 1e6
