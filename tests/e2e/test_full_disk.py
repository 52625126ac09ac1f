"""A state folder on a file system that really fills: a small tmpfs in a user and mount namespace."""

import asyncio
import errno
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from exeat.certs import open_authority
from exeat.state import StateDir
from tests.support.operating import admin_get, reaches
from tests.support.proxying import until

POLICY = """
tools: {paid: {match: {host: a.test}, cost_usd: 0.25}}
rules: {network: {allowed_domains: [a.test]}, resource_limits: {max_cost_usd: 1}}
"""


@dataclass
class Disk:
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
    proxy, answer = await served(POLICY, preexec_fn=disk.enter), asyncio.Event()
    responses = [await proxy.client.get("https://a.test/before")]

    async def late(seen):
        await answer.wait()
        return "private"

    upstream.reply = late
    admitted = asyncio.create_task(proxy.new_client().get("https://a.test/admitted"))
    await until(lambda: len(upstream.requests) == 2)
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
