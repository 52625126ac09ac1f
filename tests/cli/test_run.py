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


@pytest.mark.skipif(sys.platform != "linux", reason="/dev/full is Linux's")
async def test_a_log_that_cannot_be_written_leaves_the_programs_status(tmp_path):
    (state := tmp_path / "state").mkdir(0o700)
    (state / "run.log").symlink_to("/dev/full")
    (tmp_path / "hosts").touch()
    (tmp_path / "p.yaml").write_text("name: closed")
    flags = ["--state", state, "--policy", "p.yaml", "--hosts-file", "hosts"]
    done = await run_exeat("run", *flags, "--", "sh", "-c", "curl -s http://a.test/; exit 7", cwd=tmp_path)
    assert (done.returncode, "Exeat refused" in done.stdout) == (7, True), done.stderr
