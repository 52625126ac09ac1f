"""`exeat serve` as a service: how it fails to start, how it stops, and what it tells a monitor."""

import asyncio
import signal

import httpx
import pytest

from tests.support import wire
from tests.support.proxying import run_exeat, until


async def test_sigterm_lets_calls_finish_and_records_those_that_do_not(served, upstream):
    proxy, answer = await served(wire.ALLOW_TEST_HOSTS, "--drain", "60"), asyncio.Event()

    async def reply(seen):
        await (answer.wait() if seen.target == "/slow" else asyncio.Future())
        return "done"

    upstream.reply = reply
    slow, endless = (asyncio.create_task(proxy.client.get(f"https://a.test/{path}")) for path in ("slow", "endless"))
    await until(lambda: len(upstream.requests) == 2)
    proxy.process.send_signal(signal.SIGTERM)
    await until(lambda: any(line["event"] == "draining" for line in proxy.log()))
    async with httpx.AsyncClient() as direct:
        assert (await direct.get(f"{proxy.admin}/readyz")).status_code == 503
    with pytest.raises(httpx.ConnectError):
        await proxy.new_client().get("https://a.test/late")
    answer.set()
    assert (await slow).text == "done"
    assert await proxy.stop() == 0
    with pytest.raises(httpx.TransportError):
        await endless
    assert [record["outcome"] for record in proxy.records()] == ["completed", "aborted"]


async def test_a_port_in_use_and_an_unusable_state_folder_get_one_line(proxied, tmp_path):
    taken = (await proxied()).port
    (tmp_path / "file").touch()
    for flags, said in (
        (("--listen", taken, "--state", tmp_path / "other"), "already in use; choose another with --listen"),
        (("--listen", 0, "--state", tmp_path / "file" / "state"), str(tmp_path / "file")),
    ):
        result = await run_exeat("serve", "--admin", 0, *flags, cwd=tmp_path)
        assert (result.returncode, len(result.stderr.splitlines())) == (2, 1), result.stderr
        assert said in result.stderr


async def test_traffic_cannot_add_metric_series(proxied):
    proxy, sizes = await proxied(), []
    async with httpx.AsyncClient() as direct:
        for batch in "ab":
            for number in range(1 if batch == "a" else 10):
                for suffix in ("test", "example"):
                    await proxy.client.request(f"M{batch.upper()}", f"http://{batch}{number}.{suffix}/{number}")
            sizes.append(len((await direct.get(f"{proxy.admin}/metrics")).text.splitlines()))
    assert sizes[0] == sizes[1]
