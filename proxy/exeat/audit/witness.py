"""Witnesses: places beyond the reach of the key's holder that are told each checkpoint, and nothing else."""

import contextlib
import json
import os
import pkgutil
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import structlog

from exeat.audit.chain import hash_text
from exeat.audit.checkpoint import Checkpoint, parse_notes
from exeat.audit.files import read_lines, read_text
from exeat.errors import AuditError, PluginLoadError, SetupError
from exeat.own_requests import Client, Unanswered, check_url

type Statement = dict[str, Any]
"""`event` (always "checkpoint"), `origin`, `size`, `root` and the signed `note`."""
type Witness = Callable[[Statement], object]

_BACKLOG = 1000
_RETRY_SECONDS = (0.25, 60.0)


def witness_for(given: str | Witness, client: Client | None = None) -> tuple[str, Witness]:
    """A name that is safe to log, and the witness: `log`, `file:PATH`, a URL, `callback:MODULE:NAME` or a callable."""
    if not isinstance(given, str):
        return "callback", given
    kind, _, rest = given.partition(":")
    if given == "log":
        return given, _log
    if kind == "file" and rest:
        return given, partial(_append, Path(rest).expanduser().absolute())
    if kind == "callback":
        try:
            callback = pkgutil.resolve_name(rest)
        except Exception as error:
            raise PluginLoadError(f"cannot load the witness {given}: {error}") from error
        if not callable(callback):
            raise PluginLoadError(f"cannot load the witness {given}: it is not a function")
        return given, callback
    if kind.lower() not in ("http", "https"):
        raise SetupError("a witness is log, file:PATH, callback:MODULE:NAME, or an http(s) URL")
    check_url(given, "a witness")
    url = urlsplit(given)
    return f"{url.scheme}://{url.netloc}", partial(_post, client or Client(), given)


class Courier:
    """Delivers to one witness in order, on a thread of its own, and tries again until it succeeds."""

    def __init__(self, name: str, witness: Witness) -> None:
        self._name, self._witness = name, witness
        self._waiting: deque[Statement] = deque(maxlen=_BACKLOG)
        self._changed = threading.Condition()
        self._closing = False
        self._thread: threading.Thread | None = None

    def send(self, checkpoint: Checkpoint) -> None:
        statement = {"event": "checkpoint", "origin": checkpoint.origin, "size": checkpoint.size}
        with self._changed:
            self._waiting.append(statement | {"root": hash_text(checkpoint.root), "note": checkpoint.note})
            self._changed.notify()
        if not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._run, name="exeat-witness", daemon=True)
            self._thread.start()

    def close(self, patience: float) -> None:
        """Make one last try at what is waiting."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        if self._thread:
            self._thread.join(patience)
        if self._waiting:
            structlog.get_logger().warning("witness_behind", witness=self._name, undelivered=len(self._waiting))

    def _run(self) -> None:
        pause = _RETRY_SECONDS[0]
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing)
                if not self._waiting:
                    return
                statement, last_try = self._waiting[0], self._closing
            try:
                self._witness(dict(statement))
            except Exception as error:
                # Any other error's text could quote a URL that holds a token.
                cause = str(error) if isinstance(error, Unanswered) else type(error).__name__
                structlog.get_logger().warning("witness_failed", witness=self._name, error=cause)
                if last_try:
                    return
                with self._changed:
                    self._changed.wait_for(lambda: self._closing, pause)
                pause = min(pause * 2, _RETRY_SECONDS[1])
            else:
                pause = _RETRY_SECONDS[0]
                with self._changed:
                    if self._waiting[0] is statement:
                        self._waiting.popleft()


def read_witness(path: Path) -> list[Checkpoint]:
    """From statements in JSON Lines, such as a witness file or a JSON log among other lines, or from signed notes."""
    seen = set()
    for line in read_lines(path):
        with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            statement = json.loads(line)
            if statement["event"] == "checkpoint":
                root = bytes.fromhex(statement["root"].removeprefix("sha256:"))
                seen.add(Checkpoint(str(statement["origin"]), int(statement["size"]), root))
    with contextlib.suppress(ValueError):
        if checkpoints := list(seen) or parse_notes(read_text(path)):
            return checkpoints
    raise AuditError(f"{path} holds no checkpoints: it should be a witness's file, or a JSON log")


def _log(statement: Statement) -> None:
    structlog.get_logger().info(statement.pop("event"), **statement)


def _append(path: Path, statement: Statement) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        torn = size and os.pread(file.fileno(), 1, size - 1) != b"\n"
        file.write((b"\n" if torn else b"") + json.dumps(statement).encode() + b"\n")
        os.fsync(file.fileno())


def _post(client: Client, url: str, statement: Statement) -> None:
    status = client.request(url, {"Content-Type": "application/json"}, json.dumps(statement).encode()).status
    if status // 100 != 2:
        raise Unanswered(f"it answered {status}")
