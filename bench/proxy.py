"""One Exeat worker with everything on, in turns with stock mitmdump, beside each target.

EXEAT_BENCH_ROWS chooses among small, large, turns, history, tls, sse and download, with commas between them.
EXEAT_BENCH_PROFILE=cprofile or py-spy profiles Exeat after its warm-up and prints where the time went. cProfile counts
calls, but slows Exeat and mixes its threads. py-spy must be on PATH, and allowed to attach to a process. It samples
threads that are ready to run, so on a busy machine waits and writes look dearer than they are.
"""

import asyncio
import contextlib
import os
import pstats
import shutil
import signal
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

from bench import _load
from bench._conversation import Conversation, Provider
from bench._load import CONNECTIONS, Round, cpu_microseconds, in_turns, median_ratio, require_metered
from bench._processes import MIB, Certificates, Exeat, Running, mitmdump, mitmdump_options, require, started
from bench._streams import EVENTS_A_SECOND, Pacer
from bench._wire import serving

_STREAMS = (200, 150, 100, 75, 50, 25, 10)
_SUSTAINED = 0.1
"""A proxy sustains a load when 95% of the events arrive within this many seconds."""
_GROWTH_MIB = 50
_STORE_GROWTH = 3


@dataclass(frozen=True)
class Plan:
    folder: Path
    quick: bool
    profiler: str | None

    @property
    def rounds(self) -> int:
        return 1 if self.quick else 9

    @contextlib.contextmanager
    def contenders(self, exeat: Exeat, *, streaming: bool) -> Iterator[tuple[Running, Running]]:
        with (
            exeat.running("bench._profiled" if self.profiler == "cprofile" else "exeat") as ours,
            mitmdump(self.folder, exeat.upstream_ca, streaming=streaming) as theirs,
        ):
            yield ours, theirs

    @contextlib.contextmanager
    def profiling(self, proxy: Running) -> Iterator[None]:
        if self.profiler == "cprofile":
            proxy.process.send_signal(signal.SIGUSR1)
        if self.profiler != "py-spy":
            yield
            return
        options = ["--nonblocking", "--function", "--format", "raw", "--rate", 250, "--pid", proxy.process.pid]
        log = self.folder / "py-spy.log"
        with started(["py-spy", "record", *options, "--output", os.environ["BENCH_PROFILE_FILE"]], log) as spy:
            yield
            spy.send_signal(signal.SIGINT)
            require(spy.wait() == 0, f"py-spy failed:\n{log.read_text()}")


def run(quick: bool) -> None:
    rows: dict[str, Callable[[Plan], None]] = {
        "small": partial(_chat, "2 KB chat", 1.3, 2000, 200, _load.unseen),
        "large": partial(_chat, "100 KB chat", 0.7, 100_000, 40, _load.unseen),
        "turns": lambda plan: asyncio.run(_conversation("the last 40 of 200 turns", 1, 200, plan)),
        "history": lambda plan: asyncio.run(_conversation("a turn of a 2 MB history", 440, 490, plan)),
        "tls": partial(_chat, "new TLS connection", 1.0, 2000, 40, lambda *how: _load.hey(*how, "-disable-keepalive")),
        "sse": lambda plan: asyncio.run(_streams(plan)),
        "download": _download,
    }
    chosen = (os.environ.get("EXEAT_BENCH_ROWS") or ",".join(rows)).split(",")
    profiler = os.environ.get("EXEAT_BENCH_PROFILE") or None
    require(set(chosen) <= set(rows), f"EXEAT_BENCH_ROWS takes {', '.join(rows)}")
    require(profiler in (None, "cprofile", "py-spy"), "EXEAT_BENCH_PROFILE takes cprofile or py-spy")
    require(profiler != "py-spy" or shutil.which("py-spy"), "py-spy is not on PATH; try `uv tool install py-spy`")
    print(f"mitmdump {version('mitmproxy')} runs with `{' '.join(mitmdump_options(streaming=False))}` and verifies")
    print("the server; for SSE and the download it also has `--set stream_large_bodies=1`.")
    print("One short round." if quick else "Medians of nine rounds.", "CPU is user and system time, in all threads.")
    print(f"{'':<26}{'-- CPU us each --':>18}{'--- a second ---':>18}")
    print(f"{'work':<26}{'Exeat':>8}{'mitmdump':>10}{'Exeat':>8}{'mitmdump':>10}{'ratio':>7}{'range':>11}  target")
    for name in chosen:
        if profiler:
            os.environ["BENCH_PROFILE_FILE"] = str(Path(tempfile.mkdtemp(prefix="exeat-"), f"{name}.{profiler}"))
        with tempfile.TemporaryDirectory() as folder:
            rows[name](Plan(Path(folder), quick, profiler))
        if profiler:
            _print_profile(profiler, Path(os.environ["BENCH_PROFILE_FILE"]))


def _chat(name: str, target: float, size: int, each: int, load: Callable[..., Round], plan: Plan) -> None:
    each, warm_up = each // 3 if plan.quick else each, each // 10
    with _load.nginx(plan.folder) as upstream:
        exeat = Exeat(plan.folder, upstream.port, upstream.certificates.ca)
        with plan.contenders(exeat, streaming=False) as proxies:
            rounds: dict[Running, list[Round]] = {proxy: [] for proxy in proxies}
            for proxy in proxies:
                _load.probe(upstream, proxy, size)
                load(upstream, proxy, size, warm_up, "warm-up")
            with plan.profiling(proxies[0]):
                for number, proxy in in_turns(proxies, plan.rounds):
                    rounds[proxy].append(load(upstream, proxy, size, each, number))
    calls = CONNECTIONS * (1 + warm_up + each * plan.rounds)
    require_metered(exeat.calls(), calls, _load.reply_hashes(calls))
    _print_row(name, *rounds.values(), target)


async def _conversation(name: str, first: int, last: int, plan: Plan) -> None:
    """Each round is a new conversation, of which the proxies get the turns from `first` to `last`."""
    certificates, provider, growth = Certificates.make(plan.folder), Provider(), []
    async with serving(certificates, provider.answer) as port:
        exeat = Exeat(plan.folder, port, certificates.ca)
        with plan.contenders(exeat, streaming=False) as proxies, plan.profiling(proxies[0]):
            rounds: dict[Running, list[Round]] = {proxy: [] for proxy in proxies}
            for number, proxy in in_turns(proxies, plan.rounds):
                conversation, before, is_ours = Conversation(number, last), exeat.stored_bytes(), proxy is proxies[0]
                rounds[proxy].append(await provider.converse(proxy, port, conversation, first, redacts=is_ours))
                size = len(conversation.request(last))
                growth += [(exeat.stored_bytes() - before) / size] if is_ours else []
    require_metered(exeat.calls(), (last - first + 1) * plan.rounds)
    _print_row(name, *rounds.values(), 0.7)
    most = max(growth)
    verdict = f"target {_STORE_GROWTH}: {_verdict(most <= _STORE_GROWTH)}"
    print(f"  the store grew by at most {most:.2f} times the last request's {size // 1000} KB ({verdict})")


async def _streams(plan: Plan) -> None:
    certificates, pacer, events = Certificates.make(plan.folder), Pacer(), EVENTS_A_SECOND * (2 if plan.quick else 4)
    async with serving(certificates, pacer.answer) as port:
        exeat = Exeat(plan.folder, port, certificates.ca)
        with plan.contenders(exeat, streaming=True) as proxies:
            ours, theirs = proxies
            rounds: dict[Running, list[Round]] = {proxy: [] for proxy in proxies}
            delays: dict[Running, list[float]] = {proxy: [] for proxy in proxies}
            behind: dict[Running, list[int]] = {proxy: [] for proxy in proxies}
            # So few streams that nothing queues: what is late was held back. The first run is the warm-up.
            for number, proxy in in_turns(proxies, 2):
                _, streams = await pacer.run(proxy, port, 5, events, number)
                behind[proxy] = [late for stream in streams for late in stream.events_behind()]
            least = [late for stream in streams for late in stream.least_behind()]
            for count in _STREAMS:
                _, streams = await pacer.run(theirs, port, count, events // 2, "trial")
                if _percentile([delay for stream in streams for delay in stream.delays()], 95) < _SUSTAINED:
                    break
            with plan.profiling(ours):
                for number, proxy in in_turns(proxies, plan.rounds):
                    measured, streams = await pacer.run(proxy, port, count, events, number)
                    rounds[proxy].append(measured)
                    delays[proxy] += [delay for stream in streams for delay in stream.delays()]
    require_metered(exeat.calls(), 10 + count * plan.rounds)
    _print_row(f"{count} SSE streams, an event", *rounds.values(), 0.6)
    for name, proxy in (("Exeat", ours), ("mitmdump", theirs)):
        verdict = f" (target 1: {_verdict(max(behind[proxy]) <= 1)})" if proxy is ours else ""
        print(f"  {name}: clean text is {_lateness(behind[proxy])}{verdict}")
        middle, high = (_percentile(delays[proxy], share) * 1000 for share in (50, 95))
        print(f"  {name}: under load, text takes {middle:.1f} ms, and {high:.1f} ms at the 95th percentile")
    print(f"  Any redactor that leaks no part of an e-mail address: at best {_lateness(least)}")


def _lateness(behind: list[int]) -> str:
    late = Counter(min(each, 2) for each in behind)
    shares = ", ".join(f"{late[each] / late.total():.1%}" for each in range(3))
    return f"0, 1, more events late: {shares}; at most {max(behind)}"


def _download(plan: Plan) -> None:
    size = 128 if plan.quick else 1024
    with _load.nginx(plan.folder) as upstream:
        block, exeat = upstream.write_download(size), Exeat(plan.folder, upstream.port, upstream.certificates.ca)
        with plan.contenders(exeat, streaming=True) as proxies, plan.profiling(proxies[0]):
            rounds: dict[Running, list[Round]] = {proxy: [] for proxy in proxies}
            at_rest, peak = {proxy: proxy.memory() for proxy in proxies}, dict.fromkeys(proxies, 0)
            for _, proxy in in_turns(proxies, plan.rounds):
                cpu, began = proxy.cpu_seconds(), time.monotonic()
                with contextlib.closing(upstream.through(proxy)) as connection:
                    connection.request("GET", "/download")
                    response = connection.getresponse()
                    require(response.status == 200, f"the download got status {response.status}")
                    for _ in range(size):
                        require(response.read(MIB) == block, "the download was changed or cut short")
                        peak[proxy] = max(peak[proxy], proxy.memory())
                rounds[proxy].append(Round(size, time.monotonic() - began, proxy.cpu_seconds() - cpu))
    require_metered(exeat.calls(), plan.rounds)
    _print_row(f"{size} MiB download, a MiB", *rounds.values(), 0.7, by_speed=True)
    ours, theirs = ((peak[proxy] - at_rest[proxy]) / MIB for proxy in proxies)
    verdict = f"target {_GROWTH_MIB}: {_verdict(ours < _GROWTH_MIB)}"
    print(f"  memory grew by {ours:.1f} MiB in Exeat ({verdict}) and {theirs:.1f} MiB in mitmdump")


def _percentile(values: list[float], share: int) -> float:
    return statistics.quantiles(values, n=100)[share - 1]


def _verdict(met: bool) -> str:
    return "met" if met else "missed"


def _print_row(name: str, ours: list[Round], theirs: list[Round], target: float, *, by_speed: bool = False) -> None:
    rates = [[each.speed if by_speed else each.per_cpu_second for each in side] for side in (ours, theirs)]
    ratio, ratios = median_ratio(*rates), [one / other for one, other in zip(*rates, strict=True)]
    speeds = [statistics.median(each.speed for each in side) for side in (ours, theirs)]
    figures = f"{cpu_microseconds(ours):>8.0f}{cpu_microseconds(theirs):>10.0f}{speeds[0]:>8.0f}{speeds[1]:>10.0f}"
    goal = f"{target} {'by speed' if by_speed else 'by CPU'}: {_verdict(ratio >= target)}"
    print(f"{name:<26}{figures}{ratio:>7.2f}  {min(ratios):.2f}-{max(ratios):.2f}  {goal}", flush=True)


def _print_profile(profiler: str, path: Path) -> None:
    if profiler == "cprofile":
        pstats.Stats(str(path)).strip_dirs().sort_stats("tottime").print_stats(30)
    else:
        own: Counter[str] = Counter()
        within: Counter[str] = Counter()
        for line in path.read_text().splitlines():
            stack, _, samples = line.rpartition(" ")
            frames = stack.split(";")
            own[frames[-1]] += int(samples)
            ours = [frame for frame in frames if "(exeat/" in frame and "(exeat/cli/" not in frame]
            within.update(dict.fromkeys(ours, int(samples)))
        for title, counts in (("In the function itself", own), ("In Exeat's functions, with what they call", within)):
            print(f"\n{title}, of {own.total()} samples:")
            for frame, count in counts.most_common(30):
                print(f"{count / own.total():>7.1%}  {frame}")
    print(f"The whole profile is in {path}. A profiled run's figures are not to be quoted.")
