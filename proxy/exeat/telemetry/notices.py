"""Tells the person at this machine that a call waits. Nothing is drawn, since the screen is the agent's."""

import contextlib
import html
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence

from exeat.engine.services import Engine
from exeat.store.approvals import Approval

VARIABLE = "EXEAT_NOTICES"
_TITLE = "Exeat: a call waits for approval"
_QUIET_SECONDS = 3
_PROGRAM_SECONDS = 10
_LONGEST_NAME = 80
_SYSTEM_FOLDERS = "/usr/bin:/bin:/run/current-system/sw/bin"
_NOT_PLAIN = re.compile(r"[^ -~]|[;\\]")
_APPLE_SCRIPT = ("on run argv", "display notification (item 2 of argv) with title (item 1 of argv)", "end run")


def announce_approvals(engine: Engine, *, terminal: int | None = None, is_isolated: bool = False) -> None:
    """`terminal` is a descriptor to ring. An isolated agent may write to folders on PATH, so they are not searched."""
    if os.environ.get(VARIABLE, "").lower() in ("0", "off", "false", "no"):
        return
    program = _desktop_program(os.environ, _SYSTEM_FOLDERS if is_isolated else None)
    terminal = terminal if terminal is not None and os.isatty(terminal) else None
    if program or terminal is not None:
        command = shlex.join(["exeat", "approvals", "--watch", *engine.state.flags])
        engine.approval_observers.append(_Notices(terminal, program, command).tell)


class _Notices:
    def __init__(self, terminal: int | None, program: Sequence[str], command: str) -> None:
        self._terminal, self._program, self._command = terminal, program, command
        self._told_at = -math.inf
        self._thread: threading.Thread | None = None

    def tell(self, approval: Approval) -> None:
        """A burst gets one notice. A terminal or a desktop that hangs holds up no call."""
        if time.monotonic() < self._told_at + _QUIET_SECONDS or (self._thread and self._thread.is_alive()):
            return
        self._told_at = time.monotonic()
        text = f"{approval.tool[:_LONGEST_NAME]} by {approval.agent[:_LONGEST_NAME]}. Answer with: {self._command}"
        self._thread = threading.Thread(target=self._send, args=(_NOT_PLAIN.sub("?", text),), daemon=True)
        self._thread.start()

    def _send(self, text: str) -> None:
        if self._terminal is not None:
            # The agent may have the foreground, and a write from the background could stop this process.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTOU])
            with contextlib.suppress(OSError):
                os.write(self._terminal, terminal_notice(text, os.environ))
        if self._program:
            body = text if sys.platform == "darwin" else html.escape(text, quote=False)
            nothing = subprocess.DEVNULL
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                subprocess.run(
                    [*self._program, _TITLE, body],
                    stdin=nothing,
                    stdout=nothing,
                    stderr=nothing,
                    cwd="/",
                    timeout=_PROGRAM_SECONDS,
                    check=False,
                )


def terminal_notice(text: str, environment: Mapping[str, str]) -> bytes:
    """A bell, and before it a notification for a terminal that is known to show one and not print it."""
    term, program = environment.get("TERM", ""), environment.get("TERM_PROGRAM", "")
    if term.startswith(("screen", "tmux")):
        sequence = ""
    elif term == "xterm-kitty":
        sequence = f"\x1b]99;;{_TITLE}: {text}\x1b\\"
    elif program in ("iTerm.app", "WezTerm", "ghostty") or term == "xterm-ghostty":
        sequence = f"\x1b]9;{_TITLE}: {text}\x1b\\"
    elif term.startswith("foot"):
        sequence = f"\x1b]777;notify;{_TITLE};{text}\x1b\\"
    else:
        sequence = ""
    return f"{sequence}\a".encode()


def _desktop_program(environment: Mapping[str, str], folders: str | None) -> list[str]:
    if sys.platform == "darwin":
        return ["/usr/bin/osascript", *(word for line in _APPLE_SCRIPT for word in ("-e", line))]
    has_desktop = any(map(environment.get, ("DISPLAY", "WAYLAND_DISPLAY", "DBUS_SESSION_BUS_ADDRESS")))
    program = shutil.which("notify-send", path=folders) if has_desktop else None
    return [os.path.abspath(program), "--app-name=Exeat", "--"] if program else []  # noqa: PTH100 (links stay)
