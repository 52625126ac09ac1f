"""Says which detectors may match where: with Hyperscan, or with RE2 where that is missing.

Signs are what every byte is searched for. Triggers are more exact and slower, and read only the lines with a sign.
"""

import contextlib
import hashlib
import os
import platform
import re
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import re2

from exeat.errors import SetupError
from exeat.scan.re2_patterns import re2_options

_DIGEST_SIZE = hashlib.sha256().digest_size
_MOST_SIGNS = 900


class Triggers(Protocol):
    def signs(self, block: bytes) -> list[int] | None:
        """The offsets at which signs end, negative for the first pattern. None says that they may be anywhere."""

    def fired(self, block: bytes) -> dict[int, int]:
        """For each trigger that matches, an offset no later than the end of its first match."""


class Re2Triggers:
    def __init__(self, triggers: Sequence[str]) -> None:
        self._set = re2.Set.SearchSet(re2_options(latin1=True))
        for trigger in triggers:
            # Counting in many patterns at once would give the DFA more states than it can keep.
            self._set.Add(re.sub(r"\{0,\d\d\}", "*", trigger).encode())
        self._set.Compile()

    def signs(self, block: bytes) -> None:
        return None

    def fired(self, block: bytes) -> dict[int, int]:
        return dict.fromkeys(self._set.Match(block + b"\n") or (), 0)


def _note_sign(index: int, _start: int, end: int, _flags: int, ends: list[int]) -> bool:
    ends.append(end if index else -end)
    return len(ends) > _MOST_SIGNS


def _note_trigger(index: int, _start: int, end: int, _flags: int, fired: dict[int, int]) -> None:
    fired[index] = end


class HyperscanTriggers:
    """Repetitive input cannot cause a callback for each byte: signs have a budget, and a trigger reports only once."""

    def __init__(self, signs: Sequence[str], triggers: Sequence[str], cache_dir: Path | None) -> None:
        import hyperscan

        self._terminated = hyperscan.ScanTerminated
        self._signs = _Database(hyperscan, signs, 0, cache_dir)
        self._triggers = _Database(hyperscan, triggers, hyperscan.HS_FLAG_SINGLEMATCH, cache_dir)

    def signs(self, block: bytes) -> list[int] | None:
        ends: list[int] = []
        try:
            # Signs for runs end at the byte after the run, so there must be one.
            self._signs.scan(block if block[-1:] == b"\n" else block + b"\n", _note_sign, ends)
        except self._terminated:
            return None
        return ends

    def fired(self, block: bytes) -> dict[int, int]:
        fired: dict[int, int] = {}
        self._triggers.scan(block + b"\n", _note_trigger, fired)
        return fired


class _Database:
    """A compiled Hyperscan database, cached on disk, with scratch space for each thread."""

    def __init__(self, hyperscan: Any, patterns: Sequence[str], flags: int, cache_dir: Path | None) -> None:
        self._hyperscan = hyperscan
        self._threads = threading.local()
        self._identity = repr((hyperscan.__version__, platform.machine(), patterns, flags)).encode()
        path = cache_dir / f"{hashlib.sha256(self._identity).hexdigest()[:16]}.hyperscan" if cache_dir else None
        self._database: Any = self._load(path) if path else None
        if self._database is None:
            self._database = hyperscan.Database(mode=hyperscan.HS_MODE_BLOCK)
            self._database.compile([each.encode() for each in patterns], ids=list(range(len(patterns))), flags=flags)
            if path:
                self._save(path)

    def scan(self, block: bytes, note: Callable[..., bool | None], notes: object) -> None:
        try:
            scratch = self._threads.scratch
        except AttributeError:
            scratch = self._threads.scratch = self._hyperscan.Scratch(self._database)
        self._database.scan(block, note, 0, notes, scratch)

    def _seal(self, compiled: bytes) -> bytes:
        return hashlib.sha256(self._identity + compiled).digest()

    def _load(self, path: Path) -> Any:
        """Hyperscan trusts what it loads, so the file is checked first. One built for another CPU is refused."""
        with contextlib.suppress(OSError, self._hyperscan.error):
            stored = path.read_bytes()
            if stored[:_DIGEST_SIZE] == self._seal(stored[_DIGEST_SIZE:]):
                database = self._hyperscan.loadb(stored[_DIGEST_SIZE:], self._hyperscan.HS_MODE_BLOCK)
                self._threads.scratch = self._hyperscan.Scratch(database)
                return database
        return None

    def _save(self, path: Path) -> None:
        """The cache only saves time, so a folder that cannot be written is no error."""
        compiled = self._hyperscan.dumpb(self._database)
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as drafts:
                draft = Path(drafts, "draft")
                draft.write_bytes(self._seal(compiled) + compiled)
                draft.replace(path)


def chosen_engine() -> str:
    engine = os.environ.get("EXEAT_SCAN_ENGINE") or "hyperscan"
    if engine not in ("hyperscan", "re2"):
        raise SetupError(f"EXEAT_SCAN_ENGINE is {engine!r}; set it to hyperscan or re2, or leave it unset")
    return engine


def build_triggers(engine: str, signs: Sequence[str], triggers: Sequence[str], cache_dir: Path | None) -> Triggers:
    if engine == "hyperscan":
        with contextlib.suppress(ImportError):
            chosen = os.environ.get("EXEAT_SCAN_CACHE")
            return HyperscanTriggers(signs, triggers, Path(chosen) if chosen else cache_dir)
    return Re2Triggers(triggers)
