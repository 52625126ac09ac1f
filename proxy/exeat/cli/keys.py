"""Reads single key presses."""

import contextlib
import os
import select
import termios
import tty
from collections.abc import Iterator


class Keys:
    def __init__(self, descriptor: int) -> None:
        self._descriptor, self.is_terminal = descriptor, os.isatty(descriptor)

    @contextlib.contextmanager
    def taken(self) -> Iterator["Keys"]:
        """Keys need no Enter and are not echoed. Ctrl-C still works."""
        before = tty.setcbreak(self._descriptor) if self.is_terminal else None
        try:
            yield self
        finally:
            if before:
                with contextlib.suppress(termios.error):  # The terminal has been closed.
                    termios.tcsetattr(self._descriptor, termios.TCSAFLUSH, before)

    def discard(self) -> None:
        """What was typed before a question is no answer to it."""
        if self.is_terminal:
            termios.tcflush(self._descriptor, termios.TCIFLUSH)

    def read(self, seconds: float) -> str | None:
        """None if no single key came: an arrow's sequence and pasted text are not keys. Raises EOFError at the end."""
        if not select.select([self._descriptor], [], [], seconds)[0]:
            return None
        data = os.read(self._descriptor, 4096 if self.is_terminal else 1)
        if data in (b"", b"\x04"):
            raise EOFError
        data = data.rstrip(b"\r\n")
        return data.decode("latin-1") if len(data) == 1 else None
