"""Chat calls to nginx, and the checks that the calls were really made."""

import asyncio
import contextlib
import http.client
import random
import re
import ssl
import statistics
import subprocess
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from bench import _content
from bench._processes import (
    HOST,
    MIB,
    Certificates,
    Running,
    free_port,
    plain_environment,
    require,
    started,
    wait_for_port,
)
from bench._wire import Tunnel
from exeat.audit.record import body_hash

CONNECTIONS = 16

# The inner server makes nginx read a whole request before it answers, as a model API does.
_NGINX = """
daemon off; master_process off; pid nginx.pid;
events { worker_connections 4096; }
http {
  access_log off; keepalive_requests 1000000; client_body_buffer_size 1m;
  client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
  upstream replies { server unix:FOLDER/replies.sock; keepalive 32; }
  server { listen unix:FOLDER/replies.sock; root .; default_type application/json; }
  server {
    listen 127.0.0.1:PORT ssl; ssl_protocols TLSv1.3; ssl_certificate PEM; ssl_certificate_key PEM;
    location = /download { root .; default_type application/octet-stream; }
    location = /v1/chat/completions {
      proxy_pass http://replies/reply$http_x_sample; proxy_method GET; proxy_http_version 1.1;
      proxy_pass_request_body off; proxy_set_header Content-Length ""; proxy_set_header Connection "";
    }
  }
}
"""


@dataclass(frozen=True)
class Round:
    """What one proxy did in one turn. `work` counts requests, events or MiB."""

    work: int
    seconds: float
    cpu_seconds: float

    @property
    def speed(self) -> float:
        return self.work / self.seconds

    @property
    def per_cpu_second(self) -> float:
        return self.work / self.cpu_seconds


def median_ratio(ours: Iterable[float], theirs: Iterable[float]) -> float:
    """Of neighbouring turns, which met the same conditions on the machine."""
    return statistics.median(one / other for one, other in zip(ours, theirs, strict=True))


def cpu_microseconds(rounds: Iterable[Round]) -> float:
    return statistics.median(1e6 / each.per_cpu_second for each in rounds)


def in_turns[T](contenders: Sequence[T], rounds: int) -> Iterator[tuple[int, T]]:
    """The order is reversed each round, so that a drift in the machine's speed favours nobody."""
    for number in range(rounds):
        yield from ((number, each) for each in (reversed(contenders) if number % 2 else contenders))


@dataclass(frozen=True)
class Upstream:
    folder: Path
    port: int
    certificates: Certificates

    def write_download(self, mebibytes: int) -> bytes:
        """Gives the MiB that the file repeats."""
        block = random.Random(0).randbytes(MIB)
        with (self.folder / "download").open("wb") as file:
            file.writelines([block] * mebibytes)
        return block

    def through(self, proxy: Running) -> http.client.HTTPSConnection:
        trust = ssl.create_default_context(cafile=proxy.ca)
        connection = http.client.HTTPSConnection(HOST, proxy.port, context=trust, timeout=120)
        connection.set_tunnel(HOST, self.port)
        return connection


@contextlib.contextmanager
def nginx(folder: Path) -> Iterator[Upstream]:
    certificates, port = Certificates.make(folder), free_port()
    for sample in ("", *range(CONNECTIONS)):
        (folder / f"reply{sample}").write_bytes(_content.reply(sample))
    text = _NGINX.replace("PORT", str(port)).replace("PEM", str(certificates.chain_and_key))
    (folder / "nginx.conf").write_text(text.replace("FOLDER", str(folder)))
    with started(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"], folder / "nginx.log") as process:
        wait_for_port(process, port, folder / "nginx.log")
        yield Upstream(folder, port, certificates)


def read_summary(text: str) -> tuple[dict[int, int], int]:
    """From hey's report: how many responses had each status, and the sum of their lengths."""
    statuses = {int(status): int(count) for status, count in re.findall(r"\[(\d+)\]\s+(\d+) responses", text)}
    total = re.search(r"Total data:\s+(\d+) bytes", text)
    return statuses, int(total[1]) if total else 0


def hey(
    upstream: Upstream, proxy: Running, size: int, each: int, seed: object, *flags: str, gateway_key: str | None = None
) -> Round:
    """`each` calls on every connection. One hey sends one body, so each connection has a hey and a body of its own.

    With a `gateway_key` the proxy is a gateway, which is called directly and writes its own replies.
    """
    through = ["-x", f"http://{HOST}:{proxy.port}", "-host", HOST, f"https://{HOST}:{upstream.port}{_content.CHAT}"]
    direct = ["-H", f"Authorization: Bearer {gateway_key}", f"http://{HOST}:{proxy.port}{_content.CHAT}"]
    route = direct if gateway_key else through
    commands = []
    for sample in range(CONNECTIONS):
        body = upstream.folder / f"request{sample}"
        body.write_bytes(_content.request(size, (seed, sample)))
        options = ["-n", str(each), "-c", "1", "-cpus", "1", "-t", "120", "-m", "POST", "-T", "application/json"]
        commands.append(["hey", *options, "-D", str(body), "-H", f"X-Sample: {sample}", *flags, *route])
    cpu, began = proxy.cpu_seconds(), time.monotonic()
    clients = [subprocess.Popen(each, stdout=subprocess.PIPE, text=True, env=plain_environment()) for each in commands]
    reports = [client.communicate()[0] for client in clients]
    measured = Round(each * CONNECTIONS, time.monotonic() - began, proxy.cpu_seconds() - cpu)
    for sample, report in enumerate(reports):
        statuses, length = read_summary(report)
        require(statuses == {200: each}, f"not every response was a 200:\n{report}")
        require(gateway_key or length == each * len(_content.reply(sample)), f"a reply's length is wrong:\n{report}")
    return measured


def unseen(upstream: Upstream, proxy: Running, size: int, each: int, seed: object) -> Round:
    """`each` calls on every connection, no two of which share a message. Every reply is compared byte for byte."""
    bodies = [[_content.request(size, (seed, sample, call)) for call in range(each)] for sample in range(CONNECTIONS)]

    async def converse(sample: int, tunnel: Tunnel) -> None:
        expected = 200, _content.reply(sample)
        with contextlib.closing(tunnel):
            for body in bodies[sample]:
                got = await tunnel.post(_content.CHAT, body, f"X-Sample: {sample}\r\n")
                require(got == expected, f"the wrong reply came: {got[0]} {got[1][:400]!r}")

    async def measure() -> Round:
        trust = ssl.create_default_context(cafile=proxy.ca)
        cpu, began = proxy.cpu_seconds(), time.monotonic()
        tunnels = [await Tunnel.open(proxy.port, trust, f"{HOST}:{upstream.port}") for _ in bodies]
        await asyncio.gather(*(converse(sample, tunnel) for sample, tunnel in enumerate(tunnels)))
        return Round(each * CONNECTIONS, time.monotonic() - began, proxy.cpu_seconds() - cpu)

    return asyncio.run(measure())


def probe(upstream: Upstream, proxy: Running, size: int) -> int:
    """Compares each reply byte for byte, since hey reports only statuses and lengths. Gives the number of calls."""
    with contextlib.closing(upstream.through(proxy)) as connection:
        for sample in range(CONNECTIONS):
            headers = {"Content-Type": "application/json", "X-Sample": str(sample)}
            connection.request("POST", _content.CHAT, _content.request(size, sample), headers)
            got = connection.getresponse().read()
            require(got == _content.reply(sample), f"the wrong reply came: {got[:400]!r}")
    return CONNECTIONS


def reply_hashes(calls: int) -> Counter[str]:
    """What the trail must hold after that many calls from `hey`, `unseen` and `probe`."""
    return Counter({body_hash(_content.reply(sample)): calls // CONNECTIONS for sample in range(CONNECTIONS)})


def require_metered(records: Iterable[dict[str, Any]], calls: int, hashes: Mapping[str, int] | None = None) -> None:
    """So that a fast refusal, or a call that skipped the meter, cannot pass for speed."""
    found: Counter[str] = Counter()
    for record in records:
        call, cost = record["call"], record["cost"]
        found[call["result_hash"]] += 1
        require((record["outcome"], call["status"]) == ("completed", 200), f"a call did not complete: {record}")
        require(Decimal(cost["usd"]) > 0 and not cost["estimated"], f"a call was not metered: {record}")
        if call["tool"] in ("chat", "agent"):
            require((cost["input_tokens"], cost["output_tokens"]) == _content.TOKENS, f"wrong usage: {record}")
            require(not call["uninspected"], f"a call was not inspected: {record}")
    require(found.total() == calls, f"the trail has {found.total()} records for {calls} calls")
    require(hashes is None or found == hashes, "the trail's hashes are not those of the replies")
