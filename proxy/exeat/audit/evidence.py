"""Gathers the keys, checkpoints and witnesses that a trail is verified against."""

from collections.abc import Sequence
from pathlib import Path

from exeat.audit.checkpoint import Checkpoint
from exeat.audit.checkpoint_log import CheckpointLog, read_checkpoints
from exeat.audit.keys import PublicKey, SigningKeys, read_public_keys
from exeat.audit.verifier import Evidence
from exeat.audit.witness import read_witness
from exeat.errors import SetupError
from exeat.state import StateDir


def gather(
    file: Path | None,
    state: Path | None,
    checkpoints: Path | None,
    *,
    keys: Sequence[str] = (),
    checkpoint_files: Sequence[Path] = (),
    witnesses: Sequence[str] = (),
    signing_key: Path | None = None,
) -> Evidence:
    """For an export, or with no `file` for the store. What is not named comes from the state folder."""
    folder = StateDir.locate(state)
    if checkpoints and not checkpoints.is_dir():
        raise SetupError(f"there is no folder of checkpoints at {checkpoints}; a single file goes with --checkpoint")
    signed = [each for path in checkpoint_files for each in read_checkpoints(path)]
    if not checkpoint_files:
        signed = read_checkpoints(beside(file)) if file and beside(file).is_file() else []
        if file and keys and not (state or checkpoints):
            signed += _checkpoints_of(keys, folder)
        else:
            signed += CheckpointLog.locate(folder, checkpoints).read()
    witnessed = read_witnesses(witnesses)
    trusted = trusted_keys(keys, folder, signing_key, needed=bool(signed))
    if file is None and keys and not signed and not witnessed:
        raise SetupError("there are no checkpoints for --key to check; name them with --checkpoint")
    return Evidence(trusted, signed, witnessed)


def beside(export: Path) -> Path:
    """Where `export --output` leaves the checkpoints of an export's end."""
    return Path(f"{export}.checkpoint")


def read_witnesses(given: Sequence[str] | None) -> list[Checkpoint]:
    return [each for name in given or () for each in read_witness(Path(name.removeprefix("file:")))]


def trusted_keys(
    given: Sequence[str] | None, state: StateDir, signing_key: Path | None, *, needed: bool
) -> list[PublicKey]:
    keys = read_public_keys(given) if given else SigningKeys(state, signing_key).public_keys()
    if needed and not keys:
        raise SetupError(f"there is no public key in {state.keys}; check --state, or verify with --key")
    return keys


def _checkpoints_of(given: Sequence[str], default: StateDir) -> list[Checkpoint]:
    """From the state that a key's file is in, or else the default one, unless that is some other trail's."""
    ids = {key.id for key in read_public_keys(given)}
    homes = [StateDir(Path(name).parent.parent) for name in given if Path(name).parent.name == default.keys.name]
    for state in (*homes, default):
        kept = CheckpointLog.locate(state).read()
        if any(signature[:4] in ids for each in kept for _, signature in each.signatures):
            return kept
    return []
