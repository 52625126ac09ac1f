"""What `api: git` adds to a push, with real git on both sides of `exeat serve`."""

import asyncio
import contextlib
import random
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

from bench._processes import BIN, HOST, MIB, cpu_seconds, free_port, require, started
from tests.support.git_hosting import Hosting
from tests.support.proxying import Upstream, routing_flags, until, write_policy

_POLICY = """
tools:
  push: {match: {host: git.test}, api: API}
rules:
  network: {allowed_domains: [git.test]}
  secret_detection: {action: warn}
"""


def _noise(quick: bool) -> dict[str, bytes]:
    return {f"{number}.bin": random.Random(number).randbytes(10_000_000) for number in range(1 if quick else 5)}


def _source(quick: bool) -> dict[str, bytes]:
    root = Path(sysconfig.get_path("stdlib"))
    paths = (path for path in root.glob("*.py" if quick else "**/*.py") if "site-packages" not in path.parts)
    return {str(path.relative_to(root)): path.read_bytes() for path in paths}


_CONTENTS: dict[str, Callable[[bool], dict[str, bytes]]] = {"random bytes": _noise, "Python's library": _source}


def run(quick: bool) -> None:
    print(f"{'push':<18}{'api':<6}{'files, MB':>10}{'pack, MB':>10}{'CPU s':>7}{'peak MiB':>10}")
    for name, make in _CONTENTS.items():
        files = make(quick)
        for api in ("none", "git"):
            with tempfile.TemporaryDirectory() as folder:
                size, cpu, peak = asyncio.run(_push(Path(folder), files, api))
            total = sum(map(len, files.values()))
            print(f"{name:<18}{api:<6}{total / 1e6:>10.1f}{size / 1e6:>10.1f}{cpu:>7.1f}{peak / MIB:>10.0f}")


async def _push(folder: Path, files: dict[str, bytes], api: str) -> tuple[int, float, int]:
    """The size of the request, and the proxy's CPU time for it and its peak memory."""
    async with contextlib.AsyncExitStack() as stack:
        upstream = await stack.enter_async_context(Upstream(folder / "upstream").running())
        hosting, port, log = Hosting(folder, upstream), free_port(), folder / "log"
        policy = write_policy(folder, _POLICY.replace("API", api))
        flags = ["--listen", port, "--admin", 0, "--state", folder / "state", *routing_flags(upstream, folder)]
        process = stack.enter_context(started([BIN / "exeat", "serve", "--policy", policy, *flags], log))
        await until(lambda: "listening" in log.read_text(), 90)
        proxy, before = SimpleNamespace(url=f"http://{HOST}:{port}", ca=folder / "state/certs/ca.pem"), 0.0
        for content in ({"warm": b"up"}, files):
            commit, before = hosting.commit(content), cpu_seconds(process.pid)
            done = await hosting.through(proxy, "push", "origin", "main")
            require(hosting.refs() == {"refs/heads/main": commit}, f"the push failed:\n{done.stderr}")
        peak = int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
        return len(hosting.pushes[-1]), cpu_seconds(process.pid) - before, peak
