"""`exeat scan`: the proxy's scanner, on a file."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from exeat.cli.options import JsonOption, PolicyOption, StateOption
from exeat.errors import SetupError
from exeat.state import StateDir

if TYPE_CHECKING:
    from exeat.formats.charsets import Decoded
    from exeat.policy import Rules
    from exeat.redact import Inspection


def register(app: typer.Typer) -> None:
    app.command()(scan)


def scan(
    path: Annotated[str, typer.Argument(metavar="PATH", help="A text file, or - for standard input.")] = "-",
    policy: PolicyOption = None,
    as_json: JsonOption = False,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The file's encoding.", show_default="told from its bytes")
    ] = None,
    state: StateOption = None,
) -> None:
    """Print a file with its personal data and secrets replaced, or with --json where they are."""
    from exeat.formats import Piece
    from exeat.policy import find_policy
    from exeat.redact import Inspection
    from exeat.scan import NER
    from exeat.violation import Refused

    loaded, which = find_policy(policy)
    rules = loaded.rules
    notes = [which] if policy is None else []
    if (pii := rules.pii_redaction) and pii.backend != "ner" and (unseen := sorted(set(NER) & set(pii.categories))):
        notes.append(f"without `backend: ner` these are not looked for: {', '.join(unseen)}")
    if rules.pii_redaction is None and rules.secret_detection is None:
        notes.append("the policy has neither pii_redaction nor secret_detection, so nothing is looked for")
    for note in notes:
        print(f"exeat: {note}", file=sys.stderr)

    name = "standard input" if path == "-" else path
    if path == "-" and sys.stdin.isatty():
        print("exeat: reading standard input; end it with Ctrl-D, or name a file", file=sys.stderr)
    data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    decoded = _decode(data, encoding, name)
    folder = StateDir.locate(state).path
    cache = folder / "cache" if folder.is_dir() else None
    inspection = Inspection(rules, key=b"" if as_json else _key(rules, state), cache_dir=cache)
    if as_json:
        spans = [
            {"category": found.category, "start": found.start, "end": found.end, "level": found.level.name.lower()}
            for found, _ in inspection.survey([Piece(decoded.text)], host_names=False).get(0, [])
        ]
        print(json.dumps(spans))
        return
    try:
        sys.stdout.buffer.write(_redacted(inspection, data, decoded))
    except Refused as refusal:
        raise SetupError(f"{name}: {refusal.violation.message}") from None


def _decode(data: bytes, encoding: str | None, name: str) -> "Decoded":
    from exeat.formats import sniff
    from exeat.formats.charsets import UTF_8, codec_named, decode_text

    if encoding and not codec_named(encoding):
        raise SetupError(f"--encoding {encoding} is not a known encoding; try utf-8, utf-16 or cp1252")
    codec = sniff(data, f"text/plain; charset={codec_named(encoding) or ''}").charset
    if codec is None:
        raise SetupError(f"{name} is not text; unpack or convert it first")
    # With no UTF-8 in it, a file is in some code page. Latin-1 keeps each byte, and counts it as one character.
    if codec == UTF_8 and not data.isascii() and data.decode(errors="ignore").isascii():
        codec = "latin-1"
    return decode_text(data, codec)


def _key(rules: "Rules", state: Path | None) -> bytes:
    """Only hashes and pseudonyms need the state folder. They are the default agent's."""
    sections = [section for section in (rules.pii_redaction, rules.secret_detection) if section is not None]
    strategies = {
        section.strategy_for(name)
        for section in sections
        for name in (*section.categories, *section.strategies, *(own.name for own in section.patterns))
    }
    if strategies.isdisjoint({"hash", "pseudonym"}):
        return b""
    return StateDir.locate(state).create().key("pseudonyms:default")


def _redacted(inspection: "Inspection", data: bytes, decoded: "Decoded") -> bytes:
    """JSON is edited as JSON, so that it still parses."""
    from exeat.formats import Piece, apply_edits, parse_body
    from exeat.formats.json_lines import starts_with_record

    if decoded.text.lstrip().startswith(("{", "[")):
        document = parse_body(data, f"text/plain; charset={decoded.codec}")
        if document.value is not None or starts_with_record(decoded.text):
            surveyed = inspection.survey(document.pieces, host_names=False)
            return document.rewrite({index: [edit for _, edit in found] for index, found in surveyed.items()})
    edits = [edit for _, edit in inspection.survey([Piece(decoded.text)], host_names=False).get(0, [])]
    return decoded.encode(apply_edits(decoded.text, edits)) if edits else data
