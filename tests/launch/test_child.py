import asyncio
import contextlib
import os
import pty
import signal
import subprocess
import sys

import pytest

from exeat.launch import run_child
from tests.support.proxying import until

PARENT = """
import asyncio, os, signal, sys
from exeat.launch import run_child
signal.signal(signal.SIGINT, signal.default_int_handler)
if os.isatty(0):
    os.login_tty(os.dup(0))
status = asyncio.run(run_child([sys.executable, "-S", "-c", *sys.argv[1:]], os.environ))
print("status", status, flush=True)
"""
# Reports each signal, and ends at SIGTERM.
CHILD = """
import os, signal, sys
wanted = {signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR2}
signal.pthread_sigmask(signal.SIG_BLOCK, wanted)
if sys.argv[1:]:
    os.setpgid(0, 0)
print("ready", flush=True)
while (number := signal.sigwait(wanted)) != signal.SIGTERM:
    print(signal.Signals(number).name, flush=True)
sys.exit(7)
"""


@contextlib.contextmanager
def running(*arguments, **options):
    options = options or {"stdin": subprocess.DEVNULL, "start_new_session": True}
    command = [sys.executable, "-c", PARENT, CHILD, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as parent:
        try:
            yield parent
        finally:
            parent.kill()


async def test_the_child_gets_its_streams_environment_and_status(capfd):
    assert await run_child(["/bin/sh", "-c", 'echo "$A"; echo err >&2; exit 3'], {"A": "out"}) == 3
    assert capfd.readouterr() == ("out\n", "err\n")


async def test_death_by_signal_is_128_plus_its_number():
    assert await run_child(["/bin/sh", "-c", "kill -TERM $$"], {}) == 143


async def test_a_program_that_cannot_run_gets_one_line(tmp_path, capfd):
    (tmp_path / "plain").write_text("")
    (tmp_path / "orphan").write_text("#!/no/such/interpreter\n")
    (tmp_path / "orphan").chmod(0o755)
    for program, status, cause in [
        ("no-such-program", 127, "not found"),
        (f"{tmp_path}/orphan", 127, "its interpreter is missing"),
        (f"{tmp_path}/plain", 126, "Permission denied"),
    ]:
        assert await run_child([program], os.environ) == status
        assert capfd.readouterr() == ("", f"exeat: cannot run '{program}': {cause}\n")


async def test_cancelling_kills_the_child_and_restores_handlers(tmp_path):
    handler, file = signal.getsignal(signal.SIGTERM), tmp_path / "pid"
    task = asyncio.create_task(run_child(["sh", "-c", f"echo $$ > {file}; exec sleep 100"], os.environ))
    await until(lambda: file.exists() and file.read_text())
    task.cancel()
    await asyncio.wait([task])
    with pytest.raises(ProcessLookupError):
        os.kill(int(file.read_text()), 0)
    assert signal.getsignal(signal.SIGTERM) == handler


@pytest.mark.parametrize(("send", "arguments"), [(os.kill, []), (os.killpg, []), (os.killpg, ["own group"])])
def test_a_signal_arrives_once_however_it_was_sent(send, arguments):
    with running(*arguments) as parent:
        assert parent.stdout.readline() == "ready\n"
        for number in (signal.SIGINT, signal.SIGUSR2, signal.SIGINT):
            send(parent.pid, number)
            assert parent.stdout.readline() == f"{number.name}\n"
        parent.terminate()
        assert parent.stdout.read() == "status 7\n"


def test_ctrl_c_arrives_once_and_the_parent_outlives_it():
    controller, terminal = pty.openpty()
    with running(stdin=terminal) as parent, os.fdopen(controller, "r+b", buffering=0) as keyboard:
        os.close(terminal)
        assert keyboard.readline() == b"ready\r\n"
        # While the parent is stopped, a forwarded copy cannot merge with the terminal's own.
        parent.send_signal(signal.SIGSTOP)
        os.waitpid(parent.pid, os.WUNTRACED)
        keyboard.write(b"\x03")
        assert keyboard.readline().replace(b"^C", b"") == b"SIGINT\r\n"
        parent.send_signal(signal.SIGCONT)
        # Two round trips show that the parent is done with the first SIGINT, which a second would merge with.
        for number in (signal.SIGUSR2, signal.SIGUSR2, signal.SIGINT):
            parent.send_signal(number)
            assert keyboard.readline().replace(b"^C", b"").decode() == f"{number.name}\r\n"
        parent.terminate()
        assert keyboard.readline() == b"status 7\r\n"


def test_the_child_does_not_outlive_a_killed_parent():
    with running() as parent:
        assert parent.stdout.readline() == "ready\n"
        parent.kill()
        assert parent.stdout.read() == ""  # The pipe ends only when the child is gone too.


async def test_the_child_gets_the_given_descriptors_and_we_keep_neither():
    (its_input, to_child), (from_child, its_output) = os.pipe(), os.pipe()
    os.write(to_child, b"hello")
    os.close(to_child)
    assert await run_child(["cat"], os.environ, stdin=its_input, stdout=its_output) == 0
    os.set_blocking(from_child, False)
    assert [os.read(from_child, 99) for _ in range(2)] == [b"hello", b""]
    os.close(from_child)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_no_leak_of_our_environment_through_a_process_beside_the_child():
    """The proxy's own /proc entry is closed to the child, but that does not outlast an exec."""
    parent = PARENT.replace("os.environ))", "{}))")
    child = """
import os, pathlib
siblings = pathlib.Path(f"/proc/{os.getppid()}/task/{os.getppid()}/children").read_text().split()
print([b"REAL_KEY" in pathlib.Path(f"/proc/{pid}/environ").read_bytes() for pid in siblings])
"""
    options = {"env": os.environ | {"REAL_KEY": "real"}, "stdin": subprocess.DEVNULL, "capture_output": True}
    done = subprocess.run([sys.executable, "-c", parent, child], text=True, **options)
    assert done.stdout == "[False, False]\nstatus 0\n", done.stderr
