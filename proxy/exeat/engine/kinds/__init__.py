"""What is spoken over HTTP: how a request is read as tool calls, how its response is judged, how a refusal looks."""

import contextlib

from exeat.apis import model_api
from exeat.apis.recognition import Candidate, candidate
from exeat.engine.call import Call
from exeat.engine.kinds.base import Kind
from exeat.engine.kinds.git import Git
from exeat.engine.kinds.graphql import GraphQl
from exeat.engine.kinds.http import Http
from exeat.engine.kinds.mcp import Mcp
from exeat.engine.kinds.model import Model
from exeat.engine.reading import decoded, is_heavy
from exeat.http_messages import HttpRequest, is_upgrade
from exeat.policy import Tool
from exeat.violation import Refused

__all__ = ["Kind", "candidate_for", "kind_for", "recognise"]

_BY_API: dict[str | None, type[Kind]] = {"mcp": Mcp, "graphql": GraphQl, "git": Git}


def kind_for(call: Call, head: HttpRequest) -> Kind:
    if api := model_api(call.tool.api):
        return Model(call, head, api)
    return _BY_API.get(call.tool.api, Http)(call, head)


def candidate_for(tool: Tool, head: HttpRequest) -> Candidate | None:
    """The model call that a request could be, where nothing else says what it speaks."""
    return candidate(head.method, head.target, is_upgrade=is_upgrade(head)) if tool.is_api_open else None


async def recognise(call: Call, request: HttpRequest) -> None:
    """Where the whole request shows it to be a model call, give the call's tool that API."""
    if (possible := candidate_for(call.tool, request)) is None:
        return

    def fits() -> bool:
        with contextlib.suppress(Refused):  # What becomes of a body that cannot be decoded is for the inspection.
            return possible.fits(decoded(call, request))
        return False

    if await call.engine.compute(is_heavy(call, request), fits):
        call.speaks(possible.api)
