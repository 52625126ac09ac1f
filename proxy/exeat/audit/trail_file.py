"""Verifying a trail that is in JSON Lines: an export, or a mirror's folder."""

import contextlib
import dataclasses
import itertools
import json
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from exeat.audit.chain import Chain, Tampered, checked_leaf, parse_record, to_line
from exeat.audit.checkpoint import Checkpoint, export_mark, parse_notes, retained_start
from exeat.audit.files import Progress, read_lines
from exeat.audit.mirror import segments
from exeat.audit.record import Record
from exeat.audit.verifier import Evidence, Report, Verifier
from exeat.errors import AuditError
from exeat.wording import printable


class Unanchored(AuditError):
    """The records agree with each other, but there is nothing signed to hold them to."""

    def __init__(self, path: Path, report: Report) -> None:
        ends = "".join(f"\n  {printable(each.origin)}: {each.size} records, root {each.root}" for each in report.chains)
        super().__init__(
            f"not proven: every hash and link in {path} is right, but no signature came with it, and a shortened or "
            f"rebuilt chain would look the same. It ends at:{ends}\nAsk for `exeat audit export --signed`, "
            "or for the output of `exeat audit checkpoint` to give with --checkpoint. Beside the state, name it with "
            "--state. --open-ended settles for the hashes alone."
        )
        self.report = report


def checkpoint_line(checkpoints: Iterable[Checkpoint]) -> str:
    """The first line of a signed export. At the start, it outlasts a cut and so exposes it."""
    return to_line({"checkpoint": "".join(each.note for each in checkpoints)})


def verify_file(
    path: Path, evidence: Evidence, *, open_ended: bool = False, latest: bool = False, progress: Progress | None = None
) -> Report:
    """Raises `Tampered`, or `AuditError` for what is no trail.

    A file must end on the newest checkpoints or, unless `latest`, where an export ended. With `open_ended` it may stop
    anywhere.
    """
    with _parts(path) as parts:
        lines: Iterator[tuple[int, str]]
        lines = ((number, line) for part in parts for number, line in enumerate(read_lines(part, progress), 1) if line)
        if (first := next(lines, None)) is None:
            raise AuditError(f"{path} is empty: it holds no records")
        if carried := _carried(first[1], path):
            if not evidence.keys:
                raise AuditError(f"there is no public key to check the signature of {path} with; name it with --key")
            evidence = dataclasses.replace(evidence, checkpoints=[*evidence.checkpoints, *carried])
        elif first[1].startswith("{") and ('"merkle"' in first[1] or '"origin"' in first[1]):
            lines = itertools.chain([first], lines)
        else:
            raise AuditError(f"{path} is not a trail: each line should be a record from `exeat audit export`")
        verifier, origin = Verifier(evidence), None
        for number, line in lines:
            try:
                record = _parse(line, verifier, origin)
                origin = record["origin"]
                verifier.accept(verifier.chains.get(origin) or verifier.begin(_start(parts, record, evidence)), record)
            except Tampered as fault:
                fault.line = number
                raise

    if fault_at_end := verifier.witnessed.shortfall(verifier.chains):
        raise fault_at_end
    fault_at_end = verifier.signed.shortfall(verifier.chains) or _unsigned_tail(verifier)
    mark = export_mark(verifier.chains.values())
    if not fault_at_end or (not latest and any(mark in each.extensions for each in evidence.checkpoints)):
        return verifier.report()
    if open_ended:
        return verifier.report(end_proven=False)
    if not evidence.checkpoints:
        raise Unanchored(path, verifier.report(end_proven=False))
    raise fault_at_end


def _carried(line: str, path: Path) -> list[Checkpoint]:
    """The checkpoints of a `checkpoint_line`, or none for any other line."""
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return []
    if not (isinstance(value, dict) and value.keys() == {"checkpoint"}):
        return []
    try:
        return parse_notes(str(value["checkpoint"]))
    except ValueError:
        raise AuditError(f"the checkpoints on the first line of {path} are damaged") from None


def _parse(line: str, verifier: Verifier, last_origin: str | None) -> Record:
    try:
        return parse_record(line)
    except Tampered as fault:
        # The line cannot say where it belongs, so the best guess is that it follows the one before.
        fault.origin, fault.seq = last_origin, 0 if last_origin is None else verifier.chains[last_origin].size
        raise


def _start(parts: Sequence[Path], record: Record, evidence: Evidence) -> Chain:
    checked_leaf(record, record["origin"], record["seq"])  # An edited origin or seq is an edit, not a new chain.
    return retained_start(_retention_notes(parts), record["origin"], record["seq"], evidence.keys)


def _retention_notes(parts: Sequence[Path]) -> Iterator[object]:
    for part in parts:
        for line in read_lines(part):
            if '"retention"' in line:
                with contextlib.suppress(Tampered):  # It is reported when its turn comes.
                    yield parse_record(line).get("retention")


def _unsigned_tail(verifier: Verifier) -> Tampered | None:
    for origin, chain in verifier.chains.items():
        if chain.size > (signed := verifier.signed.largest.get(origin, 0)):
            problem = (
                "no checkpoint at hand covers the records from here on: they were added, or the file is from another "
                "node, whose `audit export --signed` would bring its checkpoints along"
            )
            return Tampered(problem, origin, signed, f"{signed} records", chain.size)
    return None


@contextlib.contextmanager
def _parts(path: Path) -> Iterator[list[Path]]:
    """Files that can be read twice, which a chain that starts after record 0 needs."""
    if path.is_dir():
        folders = [path, *sorted(child for child in path.iterdir() if child.is_dir())]
        yield [segment for folder in folders for segment in segments(folder)]
    elif str(path) == "-" or (path.exists() and not path.is_file()):
        with tempfile.NamedTemporaryFile() as copy:
            with contextlib.nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as source:
                shutil.copyfileobj(source, copy)
            copy.flush()
            yield [Path(copy.name)]
    else:
        yield [path]
