import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from exeat.state import StateDir
from exeat.store import open_store

pytest_plugins = ["tests.support.proxying"]

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("seeded")

for name in list(os.environ):
    if name.lower().endswith("_proxy") or name in {"EXEAT_STATE", "EXEAT_STORE"}:
        del os.environ[name]
os.environ.update(DO_NOT_TRACK="1", HF_HUB_OFFLINE="1", AWS_EC2_METADATA_DISABLED="true", NO_COLOR="1")
os.environ["EXEAT_NOTICES"] = "off"
# Compiling the scanner's patterns would cost each process with a new state folder more than a second.
os.environ["EXEAT_SCAN_CACHE"] = str(Path(__file__).parent.parent / ".pytest_cache" / "scanner")

_START_PROCESSES = ("e2e", "launch", "replay", "shim")


def pytest_collection_modifyitems(config, items):
    """The long files go first, so that none keeps one worker busy after the others have finished."""
    if hasattr(config, "workerinput"):
        tests = Path(__file__).parent
        items.sort(key=lambda item: (item.path.parent != tests, set(item.path.parts).isdisjoint(_START_PROCESSES)))


def pytest_collection_finish():
    """The collector need not walk all that the tests have imported, again and again."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture(autouse=True)
def _own_default_state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg-state"))


@pytest.fixture(scope="session")
def corpus():
    if not (folder := os.environ.get("EXEAT_CORPUS")):
        pytest.skip("EXEAT_CORPUS does not name the folder of outside data")
    return Path(folder)


@pytest.fixture
def state(tmp_path):
    return StateDir(tmp_path / "state")


@pytest.fixture
def store(state):
    with open_store(state) as opened:
        yield opened


@pytest.fixture
def exeat(tmp_path):
    """Runs the real command in a scratch folder."""

    def run(*arguments, **options):
        options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 120} | options
        return subprocess.run([sys.executable, "-m", "exeat", *map(str, arguments)], **options)

    return run
