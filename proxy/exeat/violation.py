"""Why a call is refused, and the trace of verdicts that led there. Every layer shares these values."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

type StageName = Literal[
    "request", "halt", "destination", "tool", "arguments", "events", "labels", "content", "plugins", "model", "price",
    "sandbox", "approval", "behavior", "limits", "connect", "upstream", "function", "response", "duration", "record",
    "provider", "flow", "recorded", "tool calls",
]  # fmt: skip
"""Where in a call a verdict was reached. `tool calls` is 0.1's word for `behavior` or `limits` in a reply."""


class Reason(StrEnum):
    """The value of `X-Exeat-Reason`."""

    DOMAIN_DENIED = "domain_denied"
    ADDRESS_DENIED = "address_denied"
    TOOL_DENIED = "tool_denied"
    APPROVAL_DENIED = "approval_denied"
    FLOW_DENIED = "flow_denied"
    HALTED = "halted"
    CONTENT_VIOLATION = "content_violation"
    SENSITIVITY_VIOLATION = "sensitivity_violation"
    BEHAVIOR_VIOLATION = "behavior_violation"
    EVENT_VIOLATION = "event_violation"
    MALFORMED_REQUEST = "malformed_request"
    COST_LIMIT = "cost_limit"
    RATE_LIMIT = "rate_limit"
    BUDGET_HELD = "budget_held"
    REQUEST_TOO_LARGE = "request_too_large"
    UNSUPPORTED_ENCODING = "unsupported_encoding"
    OUTPUT_SIZE = "output_size"
    UPSTREAM_ERROR = "upstream_error"
    PLAYBACK_MISS = "playback_miss"
    INTERNAL_ERROR = "internal_error"
    TIMEOUT = "timeout"

    @property
    def status(self) -> int:
        return _STATUS.get(self, 400)

    @property
    def retryable(self) -> bool:
        """Whether the same call could succeed later with no change of policy."""
        return self in _RETRYABLE


_STATUS = {
    Reason.DOMAIN_DENIED: 403,
    Reason.ADDRESS_DENIED: 403,
    Reason.TOOL_DENIED: 403,
    Reason.APPROVAL_DENIED: 403,
    Reason.FLOW_DENIED: 403,
    Reason.HALTED: 403,
    Reason.COST_LIMIT: 402,
    Reason.RATE_LIMIT: 429,
    Reason.BUDGET_HELD: 429,
    Reason.REQUEST_TOO_LARGE: 413,
    Reason.UNSUPPORTED_ENCODING: 415,
    Reason.OUTPUT_SIZE: 502,
    Reason.UPSTREAM_ERROR: 502,
    Reason.PLAYBACK_MISS: 502,
    Reason.INTERNAL_ERROR: 503,
    Reason.TIMEOUT: 504,
}
_RETRYABLE = {Reason.RATE_LIMIT, Reason.BUDGET_HELD, Reason.UPSTREAM_ERROR, Reason.INTERNAL_ERROR, Reason.TIMEOUT}


@dataclass(frozen=True, slots=True)
class Violation:
    reason: Reason
    rule: str
    """The dotted policy key, such as `rules.network.allowed_domains`, or `exeat.NAME` for a built-in limit."""
    message: str
    """What happened and how to change it. It goes into records and logs, so it never quotes a body."""
    retry_after: float | None = None
    """Seconds until the limit frees up."""
    advisory: bool = False
    """The rule asks only for a warning: the call is flagged and goes on."""
    subject: str | None = None
    """The tool, address or category that the message is about, so that no program has to read the wording."""


class Refused(Exception):
    """Ends a call from wherever the violation was found."""

    def __init__(self, violation: Violation) -> None:
        super().__init__(violation.message)
        self.violation = violation


@dataclass(frozen=True, slots=True)
class Step:
    """One stage's verdict. `explain`, the record and the console show the same list of these."""

    stage: StageName
    verdict: Literal["pass", "redact", "flag", "refuse"]
    detail: str = ""
    rule: str | None = None
    source: str | None = None
    """Where the rule is written, as `file:line`."""
    subject: str | None = None
    """That of the violation behind a flag or a refusal."""
