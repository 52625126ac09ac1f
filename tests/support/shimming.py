"""The shim in either mode, behind one handle, so that a test states a behaviour once."""

import asyncio
import contextlib
import json
import threading
import time

import pytest

from exeat.addons.listeners import bind
from exeat.addons.proxy import Proxy
from exeat.addons.settings import Settings
from exeat.engine.roster import OneAgent
from exeat.policy import load_policy
from exeat.shim.embedded import shut_down
from exeat.state import StateDir
from exeat.store import open_store
from tests.support.proxying import write_policy

EMAIL = "jane.roe@example.com"
REDACT = "pii_redaction: {categories: [email]}"


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


class Door:
    """`door(policy)` gives the options to pass to `enforce` and its kin."""

    def __init__(self, mode, folder, monkeypatch, stack):
        self.mode, self.folder, self._monkeypatch, self._stack = mode, folder, monkeypatch, stack
        self.state = StateDir(folder / "state")

    def __call__(self, policy=REDACT):
        path = write_policy(self.folder, policy)
        if self.mode == "embedded":
            self._monkeypatch.setenv("EXEAT_STATE", str(self.state.path))
            self._stack.callback(shut_down)
            return {"policy": path}
        proxy, listener = Proxy(Settings(state=self.state), OneAgent(load_policy(path))), bind("0", "")
        self._monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{listener.getsockname()[1]}")
        stopping = threading.Event()

        async def serve():
            proxy.start()
            await proxy.listen(listener)
            await asyncio.to_thread(stopping.wait)
            await proxy.stop()

        thread = threading.Thread(target=asyncio.run, args=(serve(),))
        thread.start()
        self._stack.callback(thread.join)
        self._stack.callback(stopping.set)
        return {}

    def transact(self, work):
        with open_store(self.state, create=False) as store:
            return store.transact(work)

    def records(self):
        rows = self.transact(lambda tx: tx.all("SELECT record FROM trail_records ORDER BY origin, seq"))
        return [record for (body,) in rows if (record := json.loads(body))["call"]["kind"] != "admin"]

    def only_record(self):
        (record,) = wait_for(self.records)
        assert self.transact(lambda tx: tx.all("SELECT id FROM intents")) == []
        return record


@pytest.fixture(params=["embedded", "connected"])
def door(request, tmp_path, monkeypatch):
    with contextlib.ExitStack() as stack:
        yield Door(request.param, tmp_path, monkeypatch, stack)


@pytest.fixture
def embedded(tmp_path, monkeypatch):
    with contextlib.ExitStack() as stack:
        yield Door("embedded", tmp_path, monkeypatch, stack)
