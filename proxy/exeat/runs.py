"""Tells a process with an engine of its own, such as `exeat mcp`, which `exeat run` it lives within."""

import contextlib
import os
import re
from pathlib import Path

VARIABLE = "EXEAT_RUN"

_NAME = re.compile(r"[0-9a-f-]{36}")
_IN_ENVIRONMENT = re.compile(rb"(?:^|\0)%s=([0-9a-f-]{36})\0" % VARIABLE.encode())
_PARENT = re.compile(r"^PPid:\s*([0-9]+)", re.MULTILINE)


def is_isolated() -> bool:
    """Whether this process lives under `--isolate`, where process 1 is a fork of the launcher's keeper."""
    with contextlib.suppress(OSError):
        return b"\nfrom inside.keeper import main\n" in Path("/proc/1/cmdline").read_bytes()
    return False


def enclosing_run() -> str:
    """Empty if there is none. Agents start MCP servers with a bare environment, so the ancestors are asked too."""
    if _NAME.fullmatch(own := os.environ.get(VARIABLE, "")):
        return own
    process = os.getppid()
    with contextlib.suppress(OSError):  # There is no /proc, or the rest belong to someone else.
        while process > 1:
            folder = Path("/proc", str(process))
            if found := _IN_ENVIRONMENT.search((folder / "environ").read_bytes()):
                return found[1].decode()
            parent = _PARENT.search((folder / "status").read_text(errors="replace"))
            process = int(parent[1]) if parent else 0
    return ""
