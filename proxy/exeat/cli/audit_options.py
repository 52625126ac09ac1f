"""What the `audit` commands share. `serve` and `run` also take the options for the key and the checkpoints."""

import contextlib
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from exeat.cli.options import agent_named
from exeat.cli.output import emit as emit
from exeat.cli.output import progress_bar as progress_bar
from exeat.cli.output import save as save
from exeat.cli.output import warn as warn
from exeat.clock import now
from exeat.errors import SetupError
from exeat.state import StateDir
from exeat.violation import Reason

if TYPE_CHECKING:
    from exeat.audit.filters import RecordFilter
    from exeat.store import Store
    from exeat.store.trail_signing import Notary


class Decision(StrEnum):
    ALLOWED = "allowed"
    REDACTED = "redacted"
    FLAGGED = "flagged"
    BLOCKED = "blocked"


SigningKeyOption = Annotated[
    Path | None,
    typer.Option(
        "--signing-key",
        envvar="EXEAT_SIGNING_KEY",
        metavar="FILE",
        help="The private key that signs checkpoints.",
        show_default="keys/audit.key in the state folder",
    ),
]
CheckpointsOption = Annotated[
    Path | None,
    typer.Option(
        "--checkpoints",
        envvar="EXEAT_CHECKPOINTS",
        metavar="DIR",
        help="The folder of signed checkpoints.",
        show_default="checkpoints/ in the state folder",
    ),
]
KeyOption = Annotated[
    list[str] | None,
    typer.Option(
        "--key", metavar="KEY", help="Trust this public key, or file of them. Repeatable.", show_default="the state's"
    ),
]
WitnessOption = Annotated[
    list[str] | None,
    typer.Option("--witness", metavar="FILE", help="Also require all that this witness saw. Repeatable."),
]
IdArgument = Annotated[str, typer.Argument(metavar="ID", help="A record's id, or the start of one.")]
SinceOption = Annotated[str | None, typer.Option(metavar="TIME", help="From this time (UTC), or this long ago.")]
UntilOption = Annotated[str | None, typer.Option(metavar="TIME", help="Up to, but not including, this time.")]
AgentOption = Annotated[
    str | None,
    typer.Option(
        "--agent", metavar="NAME", help="Only this agent's records; . is this folder's.", callback=agent_named
    ),
]
ToolOption = Annotated[str | None, typer.Option("--tool", metavar="NAME", help="Only calls of this tool.")]
DecisionOption = Annotated[Decision | None, typer.Option("--decision", help="Only calls with this decision.")]
ReasonOption = Annotated[str | None, typer.Option("--reason", metavar="REASON", help="Only this kind of violation.")]
ConversationOption = Annotated[str | None, typer.Option("--conversation", metavar="ID", help="Only this conversation.")]


def read_time(text: str | None, flag: str) -> int | None:
    from exeat.audit.filters import parse_moment

    if text is None:
        return None
    try:
        return parse_moment(text, now())
    except ValueError:
        raise SetupError(
            f"{flag} takes a time such as 2026-12-20, 2026-12-20T10:30:00Z, or 90m for that long ago"
        ) from None


def read_filter(
    since: str | None,
    until: str | None,
    agent: str | None,
    tool: str | None,
    decision: Decision | None,
    reason: str | None,
    conversation: str | None,
) -> "RecordFilter":
    from exeat.audit.filters import RecordFilter

    if reason is not None and reason not in Reason:
        from exeat.policy import suggest

        raise SetupError(f"--reason: there is no reason {reason!r}; {suggest(reason, (each.value for each in Reason))}")
    return RecordFilter(
        since=read_time(since, "--since"),
        until=read_time(until, "--until"),
        agent=agent,
        tool=tool,
        decision=decision and decision.value,
        reason=reason,
        conversation=conversation,
    )


@contextlib.contextmanager
def open_notary(
    state: Path | None, url: str | None, signing_key: Path | None, checkpoints: Path | None
) -> Iterator["Notary"]:
    """Never creates a store. Whatever finds tampering inside this exits 1."""
    from exeat.audit.checkpoint_log import CheckpointLog
    from exeat.audit.keys import SigningKeys
    from exeat.audit.verifier import Evidence
    from exeat.store.trail_reading import open_trail
    from exeat.store.trail_signing import Notary

    folder = StateDir.locate(state)
    keyring, log = SigningKeys(folder, signing_key), CheckpointLog.locate(folder, checkpoints)
    with (
        exit_1_if_tampered(),
        open_trail(folder, url, lambda: Evidence(keyring.public_keys(), log.read()), warn) as store,
    ):
        yield Notary(store, keyring, log)


@contextlib.contextmanager
def open_verified(state: Path | None, url: str | None, checkpoints: Path | None) -> Iterator["Store"]:
    """For commands whose answer is worthless if records are missing. Writes nothing, and exits 1 on tampering."""
    with open_notary(state, url, None, checkpoints) as notary:
        with progress_bar("Verifying") as progress:
            notary.verify(progress)
        yield notary.store


@contextlib.contextmanager
def exit_1_if_tampered() -> Iterator[None]:
    from exeat.audit.chain import Tampered

    try:
        yield
    except Tampered as fault:
        warn(f"TAMPERED: {fault}")
        raise typer.Exit(1) from None
