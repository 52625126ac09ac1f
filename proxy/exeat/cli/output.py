"""Where a command's answer goes: standard output, a file, a warning or a progress bar."""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from exeat.errors import AuditError, SetupError
from exeat.wording import printable

if TYPE_CHECKING:
    from exeat.audit.files import Progress


@contextlib.contextmanager
def progress_bar(label: str, *, wanted: bool = True) -> Iterator["Progress | None"]:
    if not (wanted and sys.stderr.isatty()):
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def emit(chunks: Iterable[str], status: int = 0) -> None:
    """Write UTF-8 to standard output, whatever the locale.

    If the reader has gone, exit with `status` and without a word. An answer of "no" must still stop a pipeline.
    """
    try:
        sys.stdout.buffer.writelines(chunk.encode(errors="backslashreplace") for chunk in chunks)
        sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes again as it exits.
        if isinstance(error, BrokenPipeError):
            raise typer.Exit(status) from None
        raise AuditError(f"cannot write the output: {error.strerror}") from None


def save(path: Path, chunks: Iterable[str]) -> None:
    """A write that fails leaves an earlier file as it was. One that succeeds keeps its mode, and links to it."""

    def write(place: Path, mode: str, like: Path | None = None) -> None:
        with place.open(mode, encoding="utf-8", errors="backslashreplace", newline="") as file:
            if like:
                shutil.copymode(like, place)
            file.writelines(chunks)

    try:
        if path.exists() and not path.is_file():  # A device or a pipe must not be replaced.
            write(path, "w")
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{target.name}.{os.getpid()}.part")
        try:
            write(draft, "x", target if target.exists() else None)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from None


def columns(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def say(*lines: str) -> None:
    encoding = sys.stdout.encoding
    print("\n".join(map(printable, lines)).encode(encoding, "backslashreplace").decode(encoding))


def warn(message: str) -> None:
    print(f"exeat: {message}", file=sys.stderr)


def has_terminal() -> bool:
    """Whether a person can be asked. An answer from a pipe is not a person's."""
    return os.isatty(0) and os.isatty(2)


def confirm(question: str) -> bool:
    """Reads one line and no more, since what follows it belongs to the program."""
    print(f"exeat: {question} [y/N] ", end="", file=sys.stderr, flush=True)
    return os.read(0, 1024).strip().lower() in (b"y", b"yes")
