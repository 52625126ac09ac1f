"""`exeat audit verify`, and the commands for proofs, checkpoints and keys."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from exeat.cli.audit_options import (
    CheckpointsOption,
    IdArgument,
    KeyOption,
    SigningKeyOption,
    WitnessOption,
    exit_1_if_tampered,
    open_notary,
)
from exeat.cli.options import JsonOption, StateOption, StoreOption
from exeat.cli.output import emit, progress_bar, warn
from exeat.errors import AuditError, SetupError
from exeat.state import StateDir
from exeat.wording import printable

if TYPE_CHECKING:
    from exeat.audit.files import Progress
    from exeat.audit.verifier import Evidence, Report


def verify(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="An export, a mirror's folder, or - for standard input.")
    ] = None,
    keys: KeyOption = None,
    checkpoint_files: Annotated[
        list[Path] | None,
        typer.Option("--checkpoint", metavar="FILE", help="Use these checkpoints, not the state's. Repeatable."),
    ] = None,
    witnesses: WitnessOption = None,
    latest: Annotated[
        bool, typer.Option("--latest", help="FILE must reach the newest checkpoints: an earlier export fails.")
    ] = False,
    open_ended: Annotated[
        bool, typer.Option("--open-ended", help="Let FILE stop anywhere, as a mirror in use does.")
    ] = False,
    as_json: JsonOption = False,
    state: StateOption = None,
    url: StoreOption = None,
    signing_key: SigningKeyOption = None,
    checkpoints: CheckpointsOption = None,
) -> None:
    """Check the store or a file, and name the first bad record. Exits 1 if it was tampered with, 2 if unreadable."""
    from exeat.audit.chain import Tampered
    from exeat.audit.display import verdict
    from exeat.audit.evidence import gather
    from exeat.audit.trail_file import Unanchored, verify_file

    if latest and open_ended:
        raise SetupError("--latest and --open-ended contradict each other; give one of them")
    evidence = gather(
        file,
        state,
        checkpoints,
        keys=keys or (),
        checkpoint_files=checkpoint_files or (),
        witnesses=witnesses or (),
        signing_key=signing_key,
    )
    try:
        if file is None:
            report = _verify_store(StateDir.locate(state), url, evidence, remember=not (keys or checkpoint_files))
        else:
            with progress_bar("Verifying") as progress:
                report = verify_file(file, evidence, open_ended=open_ended, latest=latest, progress=progress)
    except Tampered as fault:
        found = {"ok": False, "message": str(fault)} | vars(fault)
        emit([json.dumps(found, default=repr) if as_json else f"TAMPERED: {fault}", "\n"], 1)
        raise typer.Exit(1) from None
    except Unanchored as doubt:
        if as_json:
            emit([json.dumps({"ok": False, "message": str(doubt)} | dataclasses.asdict(doubt.report)), "\n"], 2)
        raise
    proven = {"ok": True, "records": report.records} | dataclasses.asdict(report)
    emit([json.dumps(proven) if as_json else verdict(report), "\n"])


def prove(
    record_id: IdArgument,
    state: StateOption = None,
    url: StoreOption = None,
    signing_key: SigningKeyOption = None,
    checkpoints: CheckpointsOption = None,
) -> None:
    """Print a proof that one record is in the signed trail. It discloses no other record."""
    from exeat.audit.proofs import write_proofs
    from exeat.store.trail_reading import one_record

    with open_notary(state, url, signing_key, checkpoints) as notary:
        emit([write_proofs([notary.prove(one_record(notary.store, record_id))]), "\n"])


def consistency(
    old: Annotated[Path, typer.Argument(help="Checkpoints that were printed earlier.")],
    new: Annotated[Path | None, typer.Argument(help="Later checkpoints.", show_default="the newest")] = None,
    state: StateOption = None,
    url: StoreOption = None,
    signing_key: SigningKeyOption = None,
    checkpoints: CheckpointsOption = None,
) -> None:
    """Print a proof that the trail has only grown since an earlier checkpoint."""
    from exeat.audit.checkpoint import newest
    from exeat.audit.checkpoint_log import read_checkpoints
    from exeat.audit.proofs import write_proofs

    earlier, later = newest(read_checkpoints(old)), newest(read_checkpoints(new)) if new else {}
    if new and (missing := earlier.keys() - later.keys()):
        raise AuditError(f"{new} has no checkpoint of {min(missing)}")
    with open_notary(state, url, signing_key, checkpoints) as notary:
        emit([write_proofs([notary.link(each, later.get(origin)) for origin, each in earlier.items()]), "\n"])


def verify_proof(
    file: Annotated[Path, typer.Argument(help="What `prove` or `consistency` printed.")],
    keys: KeyOption = None,
    state: StateOption = None,
    signing_key: SigningKeyOption = None,
) -> None:
    """Check a proof with nothing but a public key."""
    from exeat.audit.evidence import trusted_keys
    from exeat.audit.proofs import read_proofs

    with exit_1_if_tampered():
        proofs, trusted = read_proofs(file), trusted_keys(keys, StateDir.locate(state), signing_key, needed=True)
        emit([f"OK: {printable(proof.verify(trusted))}.\n" for proof in proofs])


def checkpoint(
    latest: Annotated[bool, typer.Option("--latest", help="Only the newest of each origin.")] = False,
    state: StateOption = None,
    url: StoreOption = None,
    signing_key: SigningKeyOption = None,
    checkpoints: CheckpointsOption = None,
) -> None:
    """Sign for any new records, and print the checkpoints that an auditor needs for `verify --checkpoint`."""
    from exeat.audit.checkpoint import newest
    from exeat.audit.keys import NoSigningKey

    with open_notary(state, url, signing_key, checkpoints) as notary:
        try:
            notary.sign().sound()
        except (NoSigningKey, OSError) as error:
            warn(f"nothing new was signed: {error}")
        if not (kept := notary.log.read()):
            raise AuditError("there are no checkpoints yet")
    emit(each.note for each in (newest(kept).values() if latest else kept))


def key(state: StateOption = None, signing_key: SigningKeyOption = None) -> None:
    """Print the public key, after any that it replaced."""
    from exeat.audit.evidence import trusted_keys

    emit(f"{each}\n" for each in trusted_keys(None, StateDir.locate(state), signing_key, needed=True))


def rotate_key(
    state: StateOption = None, signing_key: SigningKeyOption = None, checkpoints: CheckpointsOption = None
) -> None:
    """Replace the signing key, and print the new public key. A running proxy uses it from its next checkpoint."""
    from exeat.audit.checkpoint_log import CheckpointLog
    from exeat.audit.keys import SigningKeys

    folder = StateDir.locate(state).create()
    with CheckpointLog.locate(folder, checkpoints).lock(60):
        emit([f"{SigningKeys(folder, signing_key).rotate()}\n"])


def verify_and_remember(state: StateDir, check: Callable[["Progress | None"], "Report"]) -> "Report":
    """Run a verification of the whole store, and leave its result for the console."""
    from exeat.audit.chain import Tampered
    from exeat.audit.last_verification import verify_fully

    with progress_bar("Verifying") as progress:
        _, found = verify_fully(state, lambda: check(progress))
    if isinstance(found, Tampered):
        raise found
    return found


def _verify_store(state: StateDir, url: str | None, evidence: "Evidence", *, remember: bool) -> "Report":
    from exeat.store.trail_reading import open_trail
    from exeat.store.trail_verify import verify_store

    with open_trail(state, url, lambda: evidence, warn) as store:
        if remember:
            return verify_and_remember(state, lambda progress: verify_store(store, evidence, progress))
        with progress_bar("Verifying") as progress:
            return verify_store(store, evidence, progress)
