import asyncio
from functools import partial

import pytest

from exeat.store import ledger
from tests.support.ledger import NOW, admission


@pytest.mark.parametrize("turns", [1, 2, 3])
async def test_one_record_for_each_that_waits_whenever_its_writing_is_cancelled(proxied, turns):
    handle = await proxied()
    entries = [admission().entry for _ in range(3)]
    for entry in entries:
        settling = partial(ledger.settle, settlement=ledger.Settlement(entry, NOW))
        handle.proxy.engine.write_later(settling, admitted=False)
    writing = asyncio.create_task(handle.proxy.upkeep._write_waiting())
    for _ in range(turns):
        await asyncio.sleep(0)
    writing.cancel()
    await asyncio.wait([writing])
    await handle.stop()
    assert [record["id"] for record in handle.records()] == [entry.id for entry in entries]
