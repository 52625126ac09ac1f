import asyncio
import ctypes
import dataclasses
import datetime
import enum
import mmap
import multiprocessing
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import pydantic
import pytest

import exeat
from exeat import enforce
from exeat.shim.portable import sandbox
from tests.support.shimming import EMAIL, REDACT, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

PLAIN = "sandbox: {enabled: true}"
SECONDS = 60
"""Bounds what a broken sandbox would leave running."""


def spin():
    until = time.monotonic() + SECONDS
    while time.monotonic() < until:
        pass


def orphan(file):
    """Leaves a grandchild with a session of its own and no parent."""
    subprocess.run(["sh", "-c", f'setsid sleep {SECONDS} & echo $! > "$0"', file], check=True)


def alive(file):
    return Path(f"/proc/{int(file.read_text())}").exists()


def test_a_tool_runs_apart_with_a_stripped_environment(door, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.setenv("KEPT", "yes")

    @enforce(**door(f"{REDACT}\nsandbox: {{allowed_env_vars: [KEPT], working_directory: work}}"))
    def look(text):
        exeat.report_cost(0.25)
        started_with = Path("/proc/self/environ").read_bytes().strip(b"\0")
        return os.getpid(), dict(os.environ), started_with, Path.cwd().name, text == "<EMAIL>", EMAIL

    process, *seen = look(EMAIL)
    assert process != os.getpid() and seen == [{"KEPT": "yes"}, b"", "work", True, "<EMAIL>"]
    assert door.only_record()["cost"]["usd"] == "0.25"


def test_a_tool_keeps_the_way_to_the_proxy(door, monkeypatch):
    way = {"https_proxy": "http://127.0.0.1:9", "SSL_CERT_FILE": "/bundle.pem", "GIT_SSL_CAINFO": "/bundle.pem"}
    way["https_proxy"] = os.environ.get("HTTP_PROXY", way["https_proxy"])
    for name, value in {**way, "OTHER": "dropped"}.items():
        monkeypatch.setenv(name, value)
    seen = enforce(**door(PLAIN), tool_name="look")(lambda: dict(os.environ))()
    assert way.items() <= seen.items() and "OTHER" not in seen


def test_idle_threads_fit_in_a_small_memory_limit(door):
    def start_ten():
        with ThreadPoolExecutor(10) as pool:
            meeting = threading.Barrier(10, timeout=20)
            return sorted(pool.map(lambda _: meeting.wait(), range(10)))

    assert enforce(**door("sandbox: {max_memory_mb: 64}"))(start_ten)() == list(range(10))


@pytest.mark.parametrize(
    "policy", ["sandbox: {max_cpu_seconds: 0.2}", f"{PLAIN}\nresource_limits: {{max_call_duration_seconds: 0.2}}"]
)
def test_a_busy_loop_is_stopped(door, policy):
    with pytest.raises(exeat.SandboxTimeoutError):
        enforce(**door(policy))(spin)()
    assert door.only_record()["violation"]["reason"] == "timeout"


def test_a_memory_hog_is_stopped(door):
    guard = enforce(**door(f"{PLAIN}\nresource_limits: {{max_memory_mb: 48}}"))

    def past_the_rlimit():
        shared = mmap.mmap(-1, 128 << 20)
        for at in range(0, len(shared), 4096):
            shared[at] = 1
        time.sleep(SECONDS)

    assert guard(lambda: len(b"x" * (16 << 20)))() == 16 << 20
    for hog in (lambda: len(b"x" * (256 << 20)), past_the_rlimit):
        with pytest.raises(exeat.SandboxMemoryError):
            guard(hog)()
    assert [record["outcome"] for record in door.records()] == ["completed", "refused", "refused"]


@pytest.mark.parametrize("ending", ["returns", "overruns", "cancelled"])
async def test_an_orphaned_grandchild_is_killed(embedded, tmp_path, ending):
    file = tmp_path / "pid"
    limit = 1.5 if ending == "overruns" else 60

    @enforce(**embedded(f"sandbox: {{allowed_env_vars: [PATH]}}\nresources: {{max_call_duration_seconds: {limit}}}"))
    async def tool():
        orphan(file)
        await asyncio.sleep(0 if ending == "returns" else SECONDS)

    task = asyncio.create_task(tool())
    await asyncio.to_thread(wait_for, lambda: file.exists() and file.read_text())
    if ending == "cancelled":
        assert alive(file)
        task.cancel()
    (result,) = await asyncio.gather(task, return_exceptions=True)
    expected = {"returns": type(None), "overruns": exeat.SandboxTimeoutError, "cancelled": asyncio.CancelledError}
    assert type(result) is expected[ending] and not alive(file)
    assert embedded.only_record()


def test_the_tool_dies_with_its_agent(embedded, tmp_path):
    file = tmp_path / "pid"
    tool = enforce(**embedded("sandbox: {allowed_env_vars: [PATH]}"))(lambda: orphan(file) or time.sleep(SECONDS))
    with warnings.catch_warnings(action="ignore"):
        (agent := multiprocessing.get_context("fork").Process(target=tool)).start()
    wait_for(lambda: file.exists() and file.read_text())
    assert alive(file)
    agent.kill()
    agent.join()
    wait_for(lambda: not alive(file))


def test_results_and_errors_keep_their_types_without_running_their_code(embedded):
    made, guard = [], enforce(**embedded(PLAIN))

    @dataclasses.dataclass(frozen=True, slots=True)
    class Row:
        cells: tuple

        def __post_init__(self):
            made.append(self)

    class Model(pydantic.BaseModel):
        row: Row

    class Failure(Exception):
        def __init__(self, code):
            super().__init__(f"code {code}")
            self.code = code
            made.append(self)

    colour = enum.Enum("Colour", "RED")

    def build():
        return Model(row=Row((b"\xff", {1: {2}}, Decimal("1.10"), datetime.date(2020, 1, 2), colour.RED, Path("a"))))

    def fail():
        raise Failure(3)

    result = guard(build)()
    with pytest.raises(Failure, match="code 3") as caught:
        guard(fail)()
    assert made == [] and caught.value.code == 3 and result == build()
    with pytest.raises(FileNotFoundError, match="absent"):
        guard(lambda: Path("absent").read_text())()


def test_a_result_cannot_run_code_in_the_parent(embedded, tmp_path):
    guard, marker = enforce(**embedded(PLAIN)), tmp_path / "ran"

    class Reducing:
        def __reduce__(self):
            return marker.touch, ()

    @dataclasses.dataclass
    class Finalised:
        parent: int

        def __del__(self):
            if os.getpid() == self.parent:
                marker.touch()

    def forge(value):
        sandbox.pack = lambda _: value

    with pytest.raises(exeat.GuardError, match="type Reducing"):
        guard(lambda: Reducing())()
    assert guard(Finalised)(os.getpid()) == {"parent": os.getpid()}
    assert guard(forge)(["record", id(subprocess.Popen), {"args": "x"}]) == {"args": "x"}
    with pytest.raises(exeat.SandboxViolationError):
        guard(forge)(["eval", "1"])
    with pytest.raises(RuntimeError):
        guard(sys.exit)(3)
    assert not marker.exists()


async def test_generators_run_in_one_child(door):
    guard = enforce(**door(PLAIN))

    @guard
    def talk():
        try:
            yield (yield os.getpid())
        except KeyError:
            yield os.getpid()

    @guard
    async def count():
        for number in range(2):
            yield await asyncio.sleep(0, number)

    process = next(generator := talk())
    assert (generator.send({1}), generator.throw(KeyError())) == ({1}, process)
    generator.close()
    assert not Path(f"/proc/{process}").exists()
    assert [number async for number in count()] == [0, 1]
    assert [record["outcome"] for record in door.records()] == ["aborted", "completed"]


@pytest.mark.skipif(not exeat.sandbox_limits()["system_calls"], reason="libseccomp is absent")
def test_seccomp_ends_a_forbidden_call(embedded):
    with pytest.raises(exeat.SandboxViolationError):
        enforce(**embedded(PLAIN))(lambda: ctypes.CDLL(None).unshare(0))()
    assert embedded.only_record()["violation"]["rule"] == "rules.sandbox"


def test_fail_closed_where_the_sandbox_cannot_hold(embedded, tmp_path):
    options = embedded(PLAIN)
    guard = enforce(**options)
    with pytest.raises(exeat.ToolDeniedError, match="sandbox"), enforce(tool_name="block", **options):
        pytest.fail("it ran")
    with pytest.raises(exeat.GuardError, match="exit status 3"):
        guard(lambda: os._exit(3))()
    with pytest.raises(exeat.GuardError, match="enforced too"):
        guard(lambda: guard(os.getpid)())()
    with (tmp_path / "open").open("wb", buffering=0) as file, pytest.raises(OSError, match="Bad file descriptor"):
        guard(lambda: file.write(b"x"))()
    with pytest.raises(exeat.GuardError, match="could not start"):
        enforce(**embedded("sandbox: {working_directory: absent}"))(os.getpid)()
    assert enforce(**embedded("sandbox: {strategy: none}"))(os.getpid)() == os.getpid()


@pytest.mark.parametrize("ending", ["time", "memory", "exit"])
def test_a_tool_that_is_stopped_is_charged_what_it_reported(embedded, ending):
    seconds = 2 if ending == "time" else SECONDS

    @enforce(**embedded(f"sandbox: {{max_memory_mb: 64}}\nresources: {{max_call_duration_seconds: {seconds}}}"))
    def tool():
        exeat.report_cost("1.5", output_tokens=2)
        exeat.report_cost("0.5")
        {"time": lambda: time.sleep(SECONDS), "memory": lambda: bytearray(1 << 28), "exit": lambda: os._exit(3)}[
            ending
        ]()

    with pytest.raises(exeat.GuardError):
        tool()
    cost = embedded.only_record()["cost"]
    assert (cost["usd"], cost["output_tokens"]) == ("2", 2)
