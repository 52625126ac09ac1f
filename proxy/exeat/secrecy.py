"""Keeps the proxy's own environment and memory from a program that runs as the same user."""

import ctypes
import os
import sys

_PR_SET_DUMPABLE = 4
_PYTHON_NEEDS = ("LD_LIBRARY_PATH", "LANG", "LC_ALL", "LC_CTYPE")


def hide_process() -> None:
    """On Linux, /proc/PID/environ and ptrace then need root. A program that is started later is not affected."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)


def bare_environment() -> dict[str, str]:
    """Only what Python needs to start. `hide_process` does not cover the processes that the proxy starts for itself."""
    return {name: os.environ[name] for name in _PYTHON_NEEDS if name in os.environ}
