"""The API's operations: the one table from which requests are routed and the OpenAPI description is written."""

import importlib
from dataclasses import dataclass
from typing import Literal

from exeat.console import inputs
from exeat.console.problems import Json
from exeat.console.site import Site

PREFIX = "/api/v1"

type Lane = Literal["server", "thread", "child", "heavy"]
"""Where work runs: the event loop, the console's thread, its child for pages, or its child for long jobs."""


@dataclass(frozen=True)
class ApiOperation:
    method: str
    path: str
    name: str
    """MODULE.FUNCTION in this package. It is imported when it is first used, in the process that uses it."""
    takes: type[inputs.Input]
    gives: str
    """A name in schemas.yaml."""
    summary: str
    lane: Lane = "thread"
    seconds: float | None = 30
    """How long a child may take."""
    needs_totals: bool = False

    def lane_for(self, given: inputs.Input) -> Lane:
        if isinstance(given, inputs.Listing) and given.q:
            return "heavy" if given.bodies else "child"
        return self.lane

    def perform(self, site: Site, given: inputs.Input) -> Json:
        module, _, function = self.name.partition(".")
        answer: Json = getattr(importlib.import_module(f"exeat.console.{module}"), function)(site, given)
        return answer

    def match(self, path: str) -> dict[str, str] | None:
        """The parameters in the path, if it is this operation's."""
        wanted, given = (PREFIX + self.path).split("/"), path.split("/")
        if len(wanted) != len(given) or any(a != b and a != "{id}" for a, b in zip(wanted, given, strict=True)):
            return None
        return {"id": given[wanted.index("{id}")]} if "{id}" in wanted else {}


LOG_IN = ApiOperation("POST", "/session", "log_in", inputs.TokenLogin, "Session", "Start a browser's session", "server")
LOG_OUT = ApiOperation("DELETE", "/session", "log_out", inputs.Input, "Nothing", "End this session", "server")
# Its time includes that of verifying the whole trail.
REPLAY = ApiOperation(
    "POST", "/drafts/replay", "drafts.trial", inputs.Trial, "Replay", "Replay recent calls", "heavy", 1800
)
OPERATIONS = (
    LOG_IN,
    LOG_OUT,
    ApiOperation("GET", "/openapi.json", "openapi.describe", inputs.Input, "Description", "This description", "child"),
    ApiOperation("GET", "/status", "control.status", inputs.Input, "Status", "Halts, and how many calls wait"),
    ApiOperation(
        "GET", "/overview", "summaries.overview", inputs.Focus, "Overview", "Totals over time", needs_totals=True
    ),
    ApiOperation(
        "GET",
        "/refusals",
        "summaries.refusals",
        inputs.Timespan,
        "Refusals",
        "Refused and flagged calls by cause, with the policy lines that would allow each",
        "child",
        needs_totals=True,
    ),
    ApiOperation("GET", "/calls", "traffic.list_calls", inputs.Listing, "Calls", "List or search calls, newest first"),
    ApiOperation("GET", "/feed", "traffic.follow", inputs.Following, "Feed", "The calls recorded since a position"),
    ApiOperation("GET", "/calls/{id}", "traffic.one_call", inputs.Identified, "Record", "A call's audit record"),
    ApiOperation("GET", "/calls/{id}/bodies", "bodies.bodies", inputs.Identified, "Bodies", "Redacted bodies", "child"),
    ApiOperation(
        "GET", "/calls/{id}/proof", "evidence.proof", inputs.Identified, "Proof", "An inclusion proof", "child"
    ),
    ApiOperation("GET", "/conversation", "bodies.conversation", inputs.Thread, "Turns", "Turns, oldest first", "child"),
    ApiOperation("GET", "/agents", "control.agents", inputs.Input, "Agents", "Each agent's spend, halt and policy"),
    ApiOperation("POST", "/halt", "control.halt", inputs.Halting, "Halts", "Refuse new calls and cut open ones"),
    ApiOperation("POST", "/resume", "control.resume", inputs.Resuming, "Halts", "Lift one agent's halt, or every halt"),
    ApiOperation(
        "GET", "/approvals", "control.waiting", inputs.Input, "Approvals", "The calls that wait, oldest first"
    ),
    ApiOperation(
        "GET", "/approvals/{id}", "control.one_waiting", inputs.Identified, "Approval", "A whole held request"
    ),
    ApiOperation(
        "POST", "/approvals/{id}", "control.decide", inputs.ApprovalDecision, "Answered", "Approve or deny a held call"
    ),
    ApiOperation(
        "POST",
        "/approvals/{id}/reveal",
        "control.reveal",
        inputs.Identified,
        "Revealed",
        "The values behind a held call's pseudonyms. This is recorded.",
    ),
    ApiOperation("GET", "/grants", "control.granted", inputs.Input, "Grants", "The hosts that people have allowed"),
    ApiOperation("POST", "/grants", "control.grant", inputs.Granting, "Grant", "Allow a host for an agent"),
    ApiOperation("POST", "/grants/revoke", "control.revoke", inputs.GrantedHost, "Grant", "Take a host back"),
    ApiOperation(
        "GET",
        "/policies/{id}",
        "policies.one",
        inputs.Identified,
        "Policy",
        "A policy in force, by its digest",
        "child",
    ),
    ApiOperation("POST", "/drafts/check", "drafts.check", inputs.Draft, "Check", "Validate a draft policy", "child"),
    REPLAY,
    ApiOperation("POST", "/verify", "evidence.verify", inputs.Input, "Verification", "Verify the trail", "heavy", None),
)
