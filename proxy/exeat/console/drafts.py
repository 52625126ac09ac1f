"""Trying a policy that is only text. It is never saved, and may name no local file."""

import re

from exeat.audit.filters import RecordFilter
from exeat.console.evidence import require_intact
from exeat.console.inputs import Draft, Trial
from exeat.console.problems import Json, Problem
from exeat.console.site import Site
from exeat.errors import PolicyError
from exeat.policy import notes_on, parse_policy

_NAME = "draft"
_FAULT = re.compile(rf"{_NAME}(?::([0-9]+))?(?::[0-9]+)?: (.*)")
_MOST_LISTED = 500


def check(_: Site, draft: Draft) -> Json:
    try:
        return {"ok": True, "errors": [], "notes": list(notes_on(parse_policy(draft.text, _NAME, local=False)))}
    except PolicyError as error:
        return {"ok": False, "errors": [_fault(line) for line in str(error).split("\n")], "notes": []}


def trial(site: Site, given: Trial) -> Json:
    from exeat.replay.redecide import replay  # Checking a draft need not wait for the engine to load.

    try:
        policy = parse_policy(given.text, _NAME, local=False)
        require_intact(site)
        result = replay(site.state, site.store, policy, wanted=RecordFilter(agent=given.agent), limit=given.limit)
    except PolicyError as error:
        raise Problem(400, f"text: {error}", "text") from None
    found = result.to_json()
    return {
        "calls": result.calls,
        "changes": len(result.changed),
        "changed": found["changed"][: -_MOST_LISTED - 1 : -1],
        "undecided_counts": found["undecided_counts"],
        "skipped_agents": result.skipped_agents,
        "flow": found["flow"] if policy.rules.flow and policy.rules.flow.action == "approve" else None,
    }


def _fault(line: str) -> Json:
    if found := _FAULT.fullmatch(line):
        return {"line": found[1] and int(found[1]), "message": found[2]}
    return {"line": None, "message": line}
