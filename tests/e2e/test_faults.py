"""Short seeded runs of `scripts/bench soak`, a disk that fills, a database that rots and a clock that steps back."""

import asyncio
import errno
import os
import resource
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest

from bench import soak
from exeat.certs import open_authority
from exeat.state import StateDir
from tests.support.operating import admin_get, reaches
from tests.support.proxying import routing_flags, run_exeat, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

SECOND = 1_000_000


@pytest.fixture(scope="module")
def breaches(tmp_path_factory):
    return asyncio.run(soak.mixed_calls(tmp_path_factory.mktemp("soak"), 600, seed=1))


def test_one_record_for_each_of_many_mixed_calls_and_no_descriptor_stays_open(breaches):
    assert [breach for breach in breaches if not breach.startswith("memory")] == []


def test_memory_stays_flat_over_many_mixed_calls(breaches):
    assert [breach for breach in breaches if breach.startswith("memory")] == []


async def test_one_record_for_each_call_that_left_through_kills_at_random_moments(tmp_path):
    assert await soak.kills(tmp_path, 3, seed=1) == []


async def test_marks_grants_pins_origins_and_captures_outlast_a_kill(tmp_path):
    assert await soak.killed_jobs(tmp_path, 2, seed=1) == []


def ids(responses):
    return sorted(response.headers["x-exeat-id"] for response in responses)


async def admit_second_call(proxy, upstream, answer):
    """Its task. The server has the request, and replies once `answer` is set."""

    async def late(seen):
        await answer.wait()
        return "private"

    upstream.reply = late
    admitted = asyncio.create_task(proxy.new_client().get("https://a.test/admitted"))
    await until(lambda: len(upstream.requests) == 2)
    return admitted


async def test_fail_closed_on_a_full_disk_and_recover_with_every_record(served, upstream):
    """A file-size limit of one byte fails every write, as a full disk does, and needs no privilege."""
    proxy, answer = await served(), asyncio.Event()
    responses = [await proxy.client.get("https://a.test/before")]

    admitted = await admit_second_call(proxy, upstream, answer)
    limits = resource.prlimit(proxy.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(proxy.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
    answer.set()
    responses += [await admitted, *[await proxy.client.get(f"https://a.test/{path}") for path in ("one", "two")]]
    assert [response.headers.get("x-exeat-reason") for response in responses] == [None] + ["internal_error"] * 3
    assert len(upstream.requests) == 2
    assert (await proxy.new_client(proxy=None).get(f"{proxy.admin}/readyz")).status_code == 503

    resource.prlimit(proxy.process.pid, resource.RLIMIT_FSIZE, limits)
    responses.append(await proxy.client.get("https://a.test/after"))
    assert responses[-1].status_code == 200
    await until(lambda: len(proxy.records()) >= len(responses))
    assert await proxy.stop() == 0
    assert sorted(record["id"] for record in proxy.records()) == ids(responses)
    assert (await proxy.command("audit", "verify")).returncode == 0


PAID = """
tools: {paid: {match: {host: a.test}, cost_usd: 0.25}}
rules: {network: {allowed_domains: [a.test]}, resource_limits: {max_cost_usd: 1}}
"""


@dataclass
class Disk:
    """A file system that really fills: a small tmpfs in a user and mount namespace."""

    holder: int
    """The process that keeps the namespaces."""
    mount_point: Path

    @property
    def contents(self):
        return Path(f"/proc/{self.holder}/root{self.mount_point}")

    def enter(self):
        for name in ("user", "mnt"):
            os.setns(os.open(f"/proc/{self.holder}/ns/{name}", os.O_RDONLY))

    def fill(self):
        with (self.contents / "filler").open("ab", buffering=0) as filler, pytest.raises(OSError) as raised:
            for _ in range(100):
                filler.write(bytes(1 << 20))
        assert raised.value.errno == errno.ENOSPC

    def free(self):
        (self.contents / "filler").unlink()


@pytest.fixture
def disk(tmp_path):
    """It is mounted on the state folder. From outside, that folder has only the same CA."""
    if not shutil.which("unshare"):
        pytest.skip("there is no `unshare` to make a user and mount namespace with")
    state = StateDir(tmp_path / "state").create()
    open_authority(state)
    script = 'mount -t tmpfs -o size=8m,mode=700 tmpfs "$0" && echo mounted && exec cat'
    command, pipe = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", script, state.path], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, text=True) as holder:
        if (said := holder.stdout.readline()) != "mounted\n":
            pytest.skip(f"cannot mount a tmpfs in a user and mount namespace: {said}")
        made = Disk(holder.pid, state.path)
        shutil.copytree(state.path, made.contents, dirs_exist_ok=True)
        yield made


async def test_fail_closed_while_the_disk_is_full_and_one_record_for_each_call_after(disk, served, upstream):
    proxy, answer = await served(PAID, preexec_fn=disk.enter), asyncio.Event()
    responses = [await proxy.client.get("https://a.test/before")]

    admitted = await admit_second_call(proxy, upstream, answer)
    disk.fill()
    answer.set()
    responses += [await admitted, *[await proxy.client.get("https://a.test/during") for _ in range(5)]]
    assert [response.headers.get("x-exeat-reason") for response in responses] == [None] + ["internal_error"] * 6
    assert "private" not in responses[1].text
    assert (await admin_get(proxy, "/readyz")).status_code == 503
    assert "disk is full" in proxy.log_path.read_text()

    disk.free()
    await reaches(proxy, "exeat_unwritten_records", 0)
    responses += [await proxy.client.get("https://a.test/after") for _ in range(3)]
    # The withheld call was charged once, and the refused ones hold nothing.
    assert [response.status_code for response in responses[-3:]] == [200, 200, 402]
    assert (await admin_get(proxy, "/readyz")).status_code == 200
    assert [seen.target for seen in upstream.requests] == ["/before", "/admitted", "/after", "/after"]
    assert await proxy.stop() == 0

    shutil.copytree(disk.contents, proxy.state.path, dirs_exist_ok=True)
    records = proxy.records()
    assert sorted(each["id"] for each in records) == sorted(each.headers["x-exeat-id"] for each in responses)
    assert (await proxy.command("audit", "verify")).returncode == 0


def checkpoint(database):
    with closing(sqlite3.connect(database)) as other:
        assert other.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0


@pytest.mark.parametrize("damage", ["header", "pages", "cut short", "emptied"])
async def test_fail_closed_at_start_on_a_corrupt_database_and_leave_it_as_it_is(proxied, upstream, tmp_path, damage):
    proxy = await proxied()
    await proxy.client.get("https://a.test/")
    await proxy.stop()
    database = proxy.state.database
    checkpoint(database)
    whole = database.read_bytes()
    damaged = {
        "header": b"\xff" * 100 + whole[100:],
        "pages": whole[:4096].ljust(len(whole), b"\xff"),
        "cut short": whole[: len(whole) // 2],
        "emptied": b"",
    }[damage]
    database.write_bytes(damaged)
    flags = ("--state", proxy.state.path, "--policy", tmp_path / "policy.yaml", *routing_flags(upstream, tmp_path))
    done = await run_exeat("run", *flags, "--", "echo", "started")
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    assert str(database) in done.stderr and "Traceback" not in done.stderr
    assert database.read_bytes() == damaged


async def test_fail_closed_while_the_database_is_corrupt_and_recover_once_it_is_restored(served, upstream):
    proxy = await served()
    responses = [await proxy.client.get("https://a.test/before")]
    database = proxy.state.database
    with closing(sqlite3.connect(database)) as other:
        (page,) = other.execute("SELECT rootpage FROM sqlite_schema WHERE name = 'intents'").fetchone()
        (size,) = other.execute("PRAGMA page_size").fetchone()

    def replace_page(data):
        # The checkpoint moves the page out of the log, and makes the proxy drop the copy in its cache.
        checkpoint(database)
        with database.open("r+b") as file:
            before = os.pread(file.fileno(), size, (page - 1) * size)
            os.pwrite(file.fileno(), data, (page - 1) * size)
        checkpoint(database)
        return before

    sound = replace_page(b"\xff" * size)
    responses += [await proxy.client.get("https://a.test/during") for _ in range(2)]
    assert [response.headers.get("x-exeat-reason") for response in responses] == [None] + ["internal_error"] * 2
    assert len(upstream.requests) == 1 and "malformed" in proxy.log_path.read_text()

    replace_page(sound)
    responses.append(await proxy.client.get("https://a.test/after"))
    assert responses[-1].status_code == 200
    await until(lambda: len(proxy.records()) >= len(responses))
    assert sorted(record["id"] for record in proxy.records()) == ids(responses)
    assert (await proxy.command("audit", "verify")).returncode == 0


LIMITED = """
tools:
  search: {match: {host: a.test, path: /search}}
  paid: {match: {host: a.test, path: /paid}, cost_usd: 0.4}
rules:
  network: {allowed_domains: [a.test]}
  rate_limits: {per_tool: {search: {max_calls: 2, window_seconds: 600}}}
  resource_limits: {max_cost_usd: 1, cost_period: day}
"""
JUST_AFTER_MIDNIGHT = (20_800 * 86_400 + 60) * SECOND


async def statuses(proxy, path, count):
    return [(await proxy.client.get(f"https://a.test/{path}")).status_code for _ in range(count)]


async def test_limits_hold_for_a_rate_when_the_clock_steps_back_and_the_trail_verifies(proxied, upstream):
    now = JUST_AFTER_MIDNIGHT
    proxy = await proxied(LIMITED, clock=lambda: now)

    def step_back(seen):
        nonlocal now
        now -= 3600 * SECOND
        return "ok"

    assert await statuses(proxy, "search", 1) == [200]
    upstream.reply = step_back
    assert await statuses(proxy, "search", 3) == [200, 429, 429]
    upstream.reply = "ok"
    now += 611 * SECOND
    assert await statuses(proxy, "search", 3) == [200, 200, 429]
    timings = [record["timing"] for record in proxy.records()]
    assert len(timings) == 7 and all(min(timing.values()) >= 0 for timing in timings)
    assert (await proxy.command("audit", "verify")).returncode == 0


@pytest.mark.parametrize("seconds", [30, 120], ids=["within the day", "into the day before"])
async def test_limits_hold_for_a_budget_when_the_clock_steps_back(proxied, upstream, seconds):
    now = JUST_AFTER_MIDNIGHT
    proxy = await proxied(LIMITED, clock=lambda: now)
    assert await statuses(proxy, "paid", 3) == [200, 200, 402]
    now -= seconds * SECOND
    assert await statuses(proxy, "paid", 1) == [402]
    now += seconds * SECOND
    assert await statuses(proxy, "paid", 1) == [402]
    assert len(upstream.requests) == 2
