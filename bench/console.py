"""What the console's pages cost at two sizes of trail, and what using it does to calls through the proxy."""

import contextlib
import http.client
import json
import re
import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from bench._processes import started
from exeat.audit import CallInfo, CostInfo, Entry, PolicyInfo
from exeat.console.options import admin_token
from exeat.state import StateDir
from exeat.store import open_store, rollups, trail
from exeat.violation import Reason, Violation

_BATCH = 1000
_SPAN = 23 * 3_600_000_000
_REFUSAL = Violation(Reason.TOOL_DENIED, "rules.denied_tools", "denied")
_PAGES = {
    "first page": "/calls",
    "first page, two filters": "/calls?agent=agent3&decision=blocked",
    "overview": "/overview",
    "refusals": "/refusals",
    "search with no match": "/calls?q=nowhere",
}
_POLICY = "name: bench\nrules: {network: {allowed_domains: [api.test]}}\n"


def _entry(number, timestamp):
    refused = number % 13 == 0
    return Entry(
        timestamp=timestamp,
        agent=f"agent{number % 10}",
        call=CallInfo("http", f"tool{number % 11}", "GET", f"https://api.test/items/{number}", 200),
        policy=PolicyInfo("bench", "1", None, "blocked" if refused else "allowed"),
        violation=_REFUSAL if refused else None,
        cost=CostInfo(Decimal("0.0035")),
    )


def _fill(state, size):
    """Spreads `size` records over the last day, and returns the CPU microseconds that folding each one took."""
    first = time.time_ns() // 1000 - _SPAN

    def append(tx, start):
        for number in range(start, start + _BATCH):
            trail.append(tx, tx.origin, _entry(number, first + number * _SPAN // size))

    with open_store(state) as store:
        for start in range(0, size, _BATCH):
            store.transact(partial(append, start=start))
        began = time.process_time()
        while store.transact(rollups.fold):
            pass
        return (time.process_time() - began) * 1e6 / size


@contextlib.contextmanager
def _running(state, *arguments):
    """Gives the log of a command that serves the console, once it does."""
    log = state.path / "bench.log"
    with started([sys.executable, "-m", "exeat", *arguments, "--listen", "0", "--state", state.path], log) as process:
        while ("listening" if "serve" in arguments else "console is at") not in log.read_text():
            assert process.poll() is None, log.read_text()
            time.sleep(0.05)
        yield log.read_text()


def _asker(state, log):
    connection = http.client.HTTPConnection(re.search(r"console is at http://([0-9.]+:[0-9]+)", log)[1], timeout=600)
    headers = {"Authorization": f"Bearer {admin_token(state)}"}

    def ask(path, body=None):
        connection.request("GET" if body is None else "POST", f"/api/v1{path}", body, headers)
        response = connection.getresponse()
        answer = response.read()
        assert response.status == 200, answer
        return answer

    return ask


def _milliseconds(work):
    began = time.perf_counter()
    work()
    return (time.perf_counter() - began) * 1000


def _compare_sizes(states, rounds):
    with contextlib.ExitStack() as stack:
        askers = [_asker(state, stack.enter_context(_running(state, "console"))) for state in states]
        for name, path in _PAGES.items():
            times = [[_milliseconds(partial(ask, path)) for ask in askers] for _ in range(rounds)]
            yield f"{name}, median ms", *map(statistics.median, zip(*times, strict=True))


class _Upstream(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")


def _keep_tabs_open(ask, stop):
    """Traffic, Approvals and Overview, each asking every second."""
    position = json.loads(ask("/calls"))["position"]
    while True:
        position = json.loads(ask(f"/feed?position={position}"))["position"]
        for path in ("/calls", "/status", "/approvals", "/overview", "/agents"):
            ask(path)
        if stop.wait(1):
            return


def _keep_verifying(ask, stop):
    while not stop.is_set():
        ask("/verify", b"{}")


def _compare_use(state, rounds):
    """One client's calls, in turns with the console left alone and in use."""
    (policy := state.path / "policy.yaml").write_text(_POLICY)
    (hosts := state.path / "hosts").touch()
    with ThreadingHTTPServer(("127.0.0.1", 0), _Upstream) as upstream:
        threading.Thread(target=upstream.serve_forever, daemon=True).start()
        route = f":80:127.0.0.1:{upstream.server_port}"
        flags = ("--policy", policy, "--admin", "0", "--connect-to", route, "--hosts-file", hosts)
        with _running(state, "serve", *flags) as log:
            client = http.client.HTTPConnection(re.search(r'"proxy":"([^"]+)"', log)[1], timeout=60)

            def call():
                client.request("GET", "http://api.test/")
                assert client.getresponse().read() == b"ok"

            def turn(*users):
                stop, times, end = threading.Event(), [], time.monotonic() + 2
                with ThreadPoolExecutor() as pool:
                    using = [pool.submit(user, _asker(state, log), stop) for user in users]
                    try:
                        while time.monotonic() < end:
                            times.append(_milliseconds(call))
                    finally:
                        stop.set()
                for user in using:
                    user.result()  # If one failed, the console was not in use.
                return times

            turn(_keep_tabs_open, _keep_verifying)  # The proxy signs the records that it found, and the child starts.
            turns = [(turn(), turn(_keep_tabs_open, _keep_verifying)) for _ in range(rounds)]
        upstream.shutdown()
    sides = [[each for pair in turns for each in pair[side]] for side in (0, 1)]
    yield "a call, median ms", *map(statistics.median, sides)
    yield "a call, mean ms", *map(statistics.mean, sides)
    yield "a call, 99th percentile ms", *(statistics.quantiles(side, n=100)[98] for side in sides)


def _print(first, second, rows):
    print(f"{'':<38}{first:>14}{second:>14}{'ratio':>8}")
    for name, before, after in rows:
        print(f"{name:<38}{before:>14.2f}{after:>14.2f}{after / before:>8.2f}")


def run(quick: bool) -> None:
    sizes = (10_000, 50_000 if quick else 1_000_000)
    with tempfile.TemporaryDirectory(prefix="exeat-bench-") as folder:
        states = [StateDir(Path(folder) / str(size)) for size in sizes]
        folding = ("folding, CPU microseconds a record", *map(_fill, states, sizes))
        _print(*(f"{size:,}" for size in sizes), [folding, *_compare_sizes(states, 7 if quick else 21)])
        _print("console idle", "in use", list(_compare_use(states[0], 2 if quick else 6)))
