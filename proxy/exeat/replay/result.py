"""What a replay found."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

MAX_UNDECIDED_LISTED = 1000


@dataclass(frozen=True, slots=True)
class Change:
    id: str
    before: str
    after: str
    reason: str | None
    """Of the new violation, or else of the one that is gone. So are `rule` and `message`."""
    rule: str | None
    message: str | None
    source: str | None
    """Where the policy has the new violation's rule."""
    caveat: str | None
    """What the recording lacks, so that the call might still fare worse than `after`."""
    timestamp: str
    agent: str
    tool: str | None
    method: str | None
    url: str | None


@dataclass(frozen=True, slots=True)
class Undecided:
    id: str
    before: str
    why: str


@dataclass(slots=True)
class Result:
    calls: int = 0
    changed: list[Change] = field(default_factory=list)
    undecided: list[Undecided] = field(default_factory=list)
    """The first of them. `undecided_counts` has them all, by cause."""
    undecided_counts: Counter[str] = field(default_factory=Counter)
    skipped_agents: list[str] = field(default_factory=list)
    """Those that run under a policy of another name."""
    held_sinks: Counter[str] = field(default_factory=Counter)
    """How often `rules.flow` would hold each sink for a person."""
    lasting_approvals: int = 0
    """The answers that those need, if each covers its sink for the rest of the run."""

    def leave_undecided(self, call: Undecided) -> None:
        self.undecided_counts[call.why] += 1
        if len(self.undecided) < MAX_UNDECIDED_LISTED:
            self.undecided.append(call)

    def to_json(self) -> dict[str, Any]:
        return {
            "calls": self.calls,
            "changed": [asdict(change) for change in self.changed],
            "undecided": [asdict(call) for call in self.undecided],
            "undecided_counts": dict(self.undecided_counts),
            "skipped_agents": self.skipped_agents,
            "flow": {
                "held": self.held_sinks.total(),
                "approvals": self.lasting_approvals,
                "sinks": dict(self.held_sinks.most_common()),
            },
        }
