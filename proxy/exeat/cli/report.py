"""`exeat report`: evidence from the verified trail for the EU AI Act, SOC 2 or the GDPR."""

import dataclasses
import json
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from exeat.cli.audit_evidence import verify_and_remember
from exeat.cli.audit_options import (
    AgentOption,
    CheckpointsOption,
    SigningKeyOption,
    WitnessOption,
    open_notary,
)
from exeat.cli.options import JsonOption, StateOption, StoreOption
from exeat.cli.output import emit, save, warn
from exeat.clock import now
from exeat.errors import ComplianceError

if TYPE_CHECKING:
    from exeat.audit.checkpoint import Checkpoint
    from exeat.audit.record import Record
    from exeat.audit.report import Integrity, Tally
    from exeat.store.trail_signing import Notary

_FRAMEWORKS = "eu-ai-act, soc2 or gdpr"


class ReportFormat(StrEnum):
    JSON = "json"
    HTML = "html"


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    name: Annotated[str | None, typer.Argument(metavar="[FRAMEWORK]", help=f"{_FRAMEWORKS}.")] = None,
    named: Annotated[str | None, typer.Option("--framework", metavar="NAME", help="The same, as an option.")] = None,
    period: Annotated[
        str | None,
        typer.Option("--period", metavar="PERIOD", help="YYYY, YYYY-Hn, YYYY-Qn or YYYY-MM.", show_default="this year"),
    ] = None,
    form: Annotated[
        ReportFormat | None,
        typer.Option("--format", case_sensitive=False, help="The form.", show_default="html for FILE.html, else json"),
    ] = None,
    as_json: JsonOption = False,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write here.")] = None,
    agent: AgentOption = None,
    witnesses: WitnessOption = None,
    state: StateOption = None,
    url: StoreOption = None,
    signing_key: SigningKeyOption = None,
    checkpoints: CheckpointsOption = None,
) -> None:
    """Verify the trail, then report a period's evidence for a framework. Exits 1 if the trail was tampered with."""
    from exeat.audit.evidence import read_witnesses
    from exeat.audit.record import format_time
    from exeat.audit.report import Period, Tally, build_report, framework_named, render_page

    frameworks = {framework_named(each) for each in (name, named) if each is not None}
    if len(frameworks) != 1:
        raise ComplianceError(f"name one framework: {_FRAMEWORKS}, as in `exeat report soc2 -o report.html`")
    if as_json and form is ReportFormat.HTML:
        raise ComplianceError("--json and --format html contradict each other; give one of them")
    if form is None and not as_json and output and output.suffix.lower() in (".html", ".htm"):
        form = ReportFormat.HTML
    tally = Tally(Period.parse(format_time(now())[:4] if period is None else period), agent)
    witnessed = read_witnesses(witnesses)
    with open_notary(state, url, signing_key, checkpoints) as notary:
        integrity = _count(notary, tally, witnessed)
    document = build_report(frameworks.pop(), tally, integrity, now())
    text = render_page(document) if form is ReportFormat.HTML else json.dumps(document, indent=2) + "\n"
    if output is None:
        emit([text])
    else:
        save(output, [text])
    if not tally.total.calls:
        warn(f"no calls{'' if agent is None else f' of {agent!r}'} were recorded in {tally.period.label}")


def _count(notary: "Notary", tally: "Tally", witnessed: list["Checkpoint"]) -> "Integrity":
    """One pass verifies and counts, so nothing can be changed between the two."""
    from exeat.audit.chain import hash_text
    from exeat.audit.checkpoint import newest
    from exeat.audit.keys import NoSigningKey
    from exeat.audit.report import Integrity
    from exeat.audit.verifier import Evidence
    from exeat.store.trail import unrecorded
    from exeat.store.trail_verify import verify_once

    try:
        # A chain that cannot be signed is left to the verification, which says where the fault is.
        signed = not notary.sign().faults
    except (NoSigningKey, OSError) as error:
        signed = False
        warn(f"nothing new was signed: {error}")
    history, keys = notary.log.read(), notary.keyring.public_keys()
    ends = newest(history)

    def add(record: "Record") -> None:
        # What a running proxy has added since the signing is left for the next report.
        if not signed or (record["origin"] in ends and record["seq"] < ends[record["origin"]].size):
            try:
                tally.add(record)
            except (KeyError, TypeError, AttributeError, ArithmeticError):
                raise ComplianceError(f"record {record['id']!r} is not in a form that this version can count") from None

    evidence = Evidence(keys, history, witnessed)
    found = verify_and_remember(
        notary.keyring.state, lambda progress: verify_once(notary.store, evidence, progress, add)
    )
    chains = found.chains
    if signed:
        chains = tuple(
            dataclasses.replace(chain, size=end.size, root=hash_text(end.root))
            for chain in chains
            if (end := ends.get(chain.origin))
        )
    return Integrity(chains, ends, keys, notary.store.read(unrecorded))
