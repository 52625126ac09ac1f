"""`exeat audit export`."""

import itertools
import sys
from collections.abc import Iterable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from exeat.cli.audit_evidence import verify_and_remember
from exeat.cli.audit_options import (
    AgentOption,
    CheckpointsOption,
    ConversationOption,
    DecisionOption,
    ReasonOption,
    SigningKeyOption,
    SinceOption,
    ToolOption,
    UntilOption,
    open_notary,
    read_filter,
)
from exeat.cli.options import StateOption, StoreOption
from exeat.cli.output import emit, progress_bar, save, warn
from exeat.errors import AuditError, SetupError

if TYPE_CHECKING:
    from exeat.audit.capture import Capture
    from exeat.audit.checkpoint import Checkpoint
    from exeat.audit.record import Record
    from exeat.store.trail_export import Extent
    from exeat.store.trail_signing import Notary


class ExportFormat(StrEnum):
    JSONL = "jsonl"
    CSV = "csv"
    HAR = "har"


def export(
    form: Annotated[
        ExportFormat, typer.Option("--format", help="HAR includes the captured bodies.")
    ] = ExportFormat.JSONL,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write here, and the signed end to FILE.checkpoint."),
    ] = None,
    since: SinceOption = None,
    until: UntilOption = None,
    agent: AgentOption = None,
    tool: ToolOption = None,
    decision: DecisionOption = None,
    reason: ReasonOption = None,
    conversation: ConversationOption = None,
    signed: Annotated[
        bool, typer.Option("--signed", help="Begin with a line of checkpoints, so that the file and a key suffice.")
    ] = False,
    unverified: Annotated[bool, typer.Option("--unverified", help="Neither verify the store nor sign.")] = False,
    state: StateOption = None,
    url: StoreOption = None,
    signing_key: SigningKeyOption = None,
    checkpoints: CheckpointsOption = None,
) -> None:
    """Verify the store, then print its records. A whole export in JSON Lines is signed for, and can be verified."""
    from exeat.audit.chain import Tampered
    from exeat.audit.display import awaited
    from exeat.audit.evidence import beside
    from exeat.audit.filters import EVERYTHING
    from exeat.audit.trail_file import checkpoint_line
    from exeat.store.trail import unrecorded
    from exeat.store.trail_export import export_lines, extent_of

    wanted = read_filter(since, until, agent, tool, decision, reason, conversation)
    whole = wanted == EVERYTHING and form is ExportFormat.JSONL
    if signed and (unverified or not whole):
        raise SetupError("--signed needs the whole trail in JSON Lines: no filter, other format or --unverified")
    with open_notary(state, url, signing_key, checkpoints) as notary:
        ends: list[Checkpoint] = []
        if unverified:
            extent = notary.store.read(extent_of)
        else:
            try:
                report = verify_and_remember(notary.keyring.state, notary.verify)
            except Tampered:
                warn("nothing was exported; --unverified prints the records as they are")
                raise
            extent = {chain.origin: range(chain.first, chain.size) for chain in report.chains}
            if whole:
                extent, ends = _sign(notary, extent, required=signed)
        if calls := notary.store.read(unrecorded):
            warn(awaited(calls))
        if wanted != EVERYTHING:
            warn("a filtered export cannot be verified as a chain; `exeat audit prove ID` proves a single record")
        with progress_bar("Exporting", wanted=output is not None or not sys.stdout.isatty()) as progress:
            chunks = _formatted(form, export_lines(notary.store, extent, wanted, progress), notary)
            if signed and ends:
                chunks = itertools.chain([f"{checkpoint_line(ends)}\n"], chunks)
            if output is None:
                emit(chunks)
            else:
                save(output, chunks)
        if output and ends and output.is_file():
            save(beside(output), (checkpoint.note for checkpoint in ends))
        elif ends and not signed and sys.stderr.isatty() and not sys.stdout.isatty():
            warn("this export verifies against the state; for one that verifies with the key alone, add --signed")


def _sign(notary: "Notary", verified: "Extent", *, required: bool) -> tuple["Extent", list["Checkpoint"]]:
    from exeat.audit.keys import NoSigningKey

    try:
        signing = notary.sign(export=True).sound()
    except (NoSigningKey, OSError) as error:
        if required:
            raise
        warn(f"this export's end is not signed, so it verifies only while it ends on the newest checkpoint: {error}")
        return verified, []
    ends = signing.checkpoints
    return {origin: range(first, ends[origin].size) for origin, first in signing.firsts.items()}, list(ends.values())


def _formatted(form: ExportFormat, lines: Iterable[str], notary: "Notary") -> Iterator[str]:
    from exeat.audit.export import as_csv, as_har
    from exeat.store.trail import load

    if form is ExportFormat.CSV:
        return as_csv(map(load, lines))
    if form is ExportFormat.HAR:
        return as_har((record, _capture_of(record, notary)) for record in map(load, lines))
    return (f"{line}\n" for line in lines)


def _capture_of(record: "Record", notary: "Notary") -> "Capture | None":
    from exeat.audit.capture import open_capture
    from exeat.audit.keys import capture_key
    from exeat.store import captures

    sealed = notary.store.read(lambda tx: captures.get(tx, record["id"]))
    try:
        return None if sealed is None else open_capture(capture_key(notary.keyring.state), record, sealed)
    except AuditError as error:
        warn(f"{error}; its bodies are left out")
        return None
