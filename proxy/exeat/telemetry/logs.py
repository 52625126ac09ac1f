"""One line for each event: readable on a terminal, JSON anywhere else."""

import json
import logging
import os
from typing import Any, TextIO

import orjson
import structlog

from exeat.audit.record import Record

log = structlog.get_logger()


def configure(stream: TextIO) -> None:
    renderer: Any = structlog.dev.ConsoleRenderer(sort_keys=False) if stream.isatty() else _json_line
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger("debug" if os.environ.get("EXEAT_VERBOSE") else "info"),
        logger_factory=lambda *_: _Lines(stream),
    )
    root = logging.getLogger()
    root.handlers = [_Forward(logging.WARNING)]


def _json_line(_: object, __: str, event: structlog.typing.EventDict) -> str:
    try:
        return orjson.dumps(event, default=repr).decode()
    except orjson.JSONEncodeError:  # A lone surrogate, as in a file name that is not UTF-8.
        return json.dumps(event, default=repr, separators=(",", ":"))


class _Lines:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def msg(self, line: str) -> None:
        try:
            self._stream.write(f"{line}\n")
            self._stream.flush()
        except (OSError, ValueError):  # A full disk or a closed pipe must not fail the call that is being logged.
            pass

    debug = info = warning = error = critical = msg


class _Forward(logging.Handler):
    """Libraries' messages lose their tracebacks, which may quote traffic."""

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage() if record.name.startswith("exeat") else str(record.msg).partition("\n")[0]
        log.log(logging.ERROR if record.levelno >= logging.ERROR else logging.WARNING, text, logger=record.name)


def log_call(record: Record) -> None:
    """A call that was simply allowed is in the trail, and shows here only with `--verbose`."""
    call, violation = record["call"], record["violation"]
    if violation is None and not os.environ.get("EXEAT_VERBOSE"):
        return
    log.log(
        logging.WARNING if violation else logging.DEBUG,
        f"call {record['policy']['decision'] if record['outcome'] != 'failed' else 'failed'}",
        id=record["id"],
        agent=record["agent"],
        tool=repr(call["tool"])[1:-1] if call["tool"] else None,
        status=call["status"],
        **({"reason": violation["reason"], "rule": violation["rule"]} if violation else {}),
    )
