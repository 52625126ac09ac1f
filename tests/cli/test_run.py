import sys

import pytest

from tests.support.proxying import run_exeat


@pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")
async def test_no_leak_of_a_recordings_keys_to_an_isolated_program(proxied, tmp_path):
    recorder = await proxied()
    assert (await recorder.client.get("https://a.test/")).status_code == 200
    recording = recorder.state.path
    assert (recording / "keys/master.key").exists()
    flags = ["--isolate", "--state", tmp_path / "played", "--playback", recording]
    done = await run_exeat("run", *flags, "--", "ls", "-A", recording, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
