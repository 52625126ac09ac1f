"""Tells a model why the sandbox stopped its command, in a note under that tool's result.

The kernel gives the command only an error number. The agent never sees the note, and sends the result again without it,
so each request gets the same notes anew.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from exeat.apis.dialect import Role
from exeat.apis.endpoint import Endpoint
from exeat.formats import Edit, parse_json

_MAX_NOTES = 3
_AROUND = 800
_MAX_GLANCES = 50
"""With more failures than this in a history, parsing it costs less."""


class Isolation(Protocol):
    """The sandbox around the engine's one agent."""

    @property
    def signs(self) -> Sequence[bytes]:
        """Output with none of these needs no explanation."""

    def could_be_planted(self, path: Path) -> bool:
        """Whether `rules.filesystem` lets the agent choose what is there."""

    def explain(self, output: str) -> Sequence[str]: ...

    def note(self, explanation: str) -> None:
        """The developer should hear of it, also where the output came as a user's text, as aider's does."""


def with_explanations(body: bytes, endpoint: Endpoint, isolation: Isolation) -> bytes:
    """The same object if there is nothing to explain."""
    if not _may_need_any(body, isolation) or (document := parse_json(body)) is None:
        return body
    edits = {}
    for position, piece in enumerate(document.pieces):
        found = () if piece.is_key else isolation.explain(piece.text)[:_MAX_NOTES]
        if found and endpoint.role(document.value, piece.path) is Role.TOOL_RESULT:
            notes = "".join(f"\n[Exeat: {each}. Only the developer can change the policy.]" for each in found)
            edits[position] = [Edit(len(piece.text), len(piece.text), notes)]
        for each in found:
            isolation.note(each)
    return document.rewrite(edits) if edits else body


def _may_need_any(body: bytes, isolation: Isolation) -> bool:
    """Most histories have some failure in them, and few have one of ours, so this spares them a second parse."""
    glances = 0
    for sign in isolation.signs:
        at = 0
        while (at := body.find(sign, at + 1)) > 0:
            if (glances := glances + 1) > _MAX_GLANCES:
                return True
            near = body[max(0, at - _AROUND) : at + _AROUND].decode(errors="replace")
            for escape, plain in (("\\n", "\n"), ("\\/", "/"), ("\\u2018", "'"), ("\\u2019", "'"), ("\\u0027", "'")):
                near = near.replace("\\" + escape, plain).replace(escape, plain)
            if isolation.explain(near.replace("\\", "")):
                return True
    return False
