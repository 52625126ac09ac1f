"""A waiting call as lines for a terminal. Print them with `say`, since the agent wrote much of them."""

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from exeat import clock

if TYPE_CHECKING:
    from exeat.store.approvals import Approval


def start_of(approval: "Approval", lines: int, characters: int) -> str:
    return "\n".join(approval.request[:characters].split("\n")[:lines])


def describe(approval: "Approval", request: str) -> Iterator[str]:
    from exeat.store.approvals import NEVER

    seconds = max(approval.expires_at - clock.now(), 0) // 1_000_000
    left = "until it is answered" if approval.expires_at == NEVER else f"{seconds} s left"
    yield f"{approval.id}  {approval.tool}  by {approval.agent}  ({left})"
    if approval.why:
        yield f"  {approval.why}"
    # The bar shows which lines the agent wrote, so it cannot forge another entry in the list.
    yield from (f"  | {line}" for line in request.replace("\r\n", "\n").split("\n"))


def describe_values(values: Mapping[str, str]) -> list[str]:
    lines = [f"  {pseudonym} is {json.dumps(value, ensure_ascii=False)}" for pseudonym, value in values.items()]
    return lines or ["It holds no pseudonym whose value is known."]
