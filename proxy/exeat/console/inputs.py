"""What each operation takes. The OpenAPI description is made from these, so they cannot differ."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
)

from exeat.audit.filters import RecordFilter, parse_moment
from exeat.audit.record import MAX_TEXT, Decision
from exeat.clock import now
from exeat.console.problems import Problem
from exeat.engine.granting import read_duration, read_host
from exeat.store.console_queries import RecordPosition
from exeat.store.grants import DEFAULT_DURATION
from exeat.violation import Reason
from exeat.wording import printable

_CURSOR = re.compile(r"(-?[0-9]{1,18}):([0-9]{1,18}):(.{1,200})")
_POSITION = re.compile(r"([^=]{1,200})=([0-9]{1,18})")
_NO_RECORDS = "start"
_TEXT = WithJsonSchema({"type": "string"})


def write_cursor(place: RecordPosition) -> str:
    return f"{place.timestamp}:{place.seq}:{place.origin}"


def write_position(sizes: Mapping[str, int]) -> str:
    return ",".join(f"{origin}={size}" for origin, size in sizes.items()) or _NO_RECORDS


def _cursor(text: str) -> RecordPosition:
    if found := _CURSOR.fullmatch(text):
        return RecordPosition(int(found[1]), found[3], int(found[2]))
    raise ValueError("expected the cursor that an earlier page gave")


def _position(text: str) -> dict[str, int]:
    found = [] if text == _NO_RECORDS else [_POSITION.fullmatch(part) for part in text.split(",")]
    if not all(found):
        raise ValueError("expected the position that an earlier answer gave")
    return {each[1]: int(each[2]) for each in found if each}


def _moment(text: Any) -> int:
    try:
        return parse_moment(text, now())
    except (ValueError, TypeError, OverflowError):
        raise ValueError("expected a time such as 2026-12-20T10:30:00Z, or 90m for that long ago") from None


def _duration(text: Any) -> int | None:
    return read_duration(str(text))


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("expected printable text")
    return text


Moment = Annotated[int, BeforeValidator(_moment), _TEXT]
Cursor = Annotated[RecordPosition, PlainValidator(_cursor), _TEXT]
Name = Annotated[str, Field(min_length=1, max_length=MAX_TEXT)]
Agent = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_printable)]


class Input(BaseModel):
    # Built on first use: most proxies never serve a console.
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class TokenLogin(Input):
    token: str = Field(max_length=4096, repr=False)


class Identified(Input):
    id: Name


class Timespan(Input):
    window: Literal["1h", "24h", "7d", "30d"] = "24h"
    agent: Name | None = None


class Focus(Timespan):
    tool: Name | None = None


class Filters(Input):
    agent: Name | None = None
    tool: Name | None = None
    decision: Decision | None = None
    reason: Reason | None = None
    conversation: Name | None = None
    since: Moment | None = Field(None, description="An ISO 8601 time, or `90m` for that long ago (s, m, h or d).")
    until: Moment | None = Field(None, description="Exclusive. Written like `since`.")
    q: str | None = Field(None, max_length=200, description="Text to find in the record, in any case.")

    def wanted(self) -> RecordFilter:
        return RecordFilter(
            agent=self.agent,
            tool=self.tool,
            decision=self.decision,
            reason=self.reason.value if self.reason else None,
            conversation=self.conversation,
            since=self.since,
            until=self.until,
        )


class Listing(Filters):
    bodies: bool = Field(False, description="Look for `q` in the redacted bodies too.")
    cursor: Cursor | None = None
    limit: int = Field(50, ge=1, le=200)


class Following(Filters):
    position: Annotated[dict[str, int], PlainValidator(_position), _TEXT]


class Thread(Input):
    name: Name
    agent: Name | None = None
    cursor: Cursor | None = None


class ApprovalDecision(Identified):
    decision: Literal["approve", "deny"]
    lasting: bool = Field(False, strict=True, description="Give the approval's lasting answer, where it offers one.")


class Resuming(Input):
    agent: Agent | None = Field(description="Null means every agent.")


class Halting(Resuming):
    reason: str = Field("", max_length=500)


class GrantedHost(Input):
    agent: Agent
    host: Annotated[str, Field(max_length=1024), AfterValidator(read_host)]


class Granting(GrantedHost):
    duration: Annotated[int | None, PlainValidator(_duration), _TEXT] = Field(
        DEFAULT_DURATION, validate_default=True, description="Such as `30m`, `7d` or `forever`."
    )


class Draft(Input):
    text: str = Field(max_length=500_000, description="A policy, as YAML.")


class Trial(Draft):
    agent: Name | None = Field(None, description="By default, the agents whose policy has the draft's name, or all.")
    limit: int = Field(1000, ge=1, le=20_000, strict=True, description="How many of the newest calls to replay.")


def read[T: Input](model: type[T], given: Mapping[str, Any]) -> T:
    """Raises a 400 that names the parameter, and does not repeat its value."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
    name = printable(str(fault["loc"][0])[:100]) if fault["loc"] else "body"
    causes = {
        "missing": "it is required",
        "extra_forbidden": f"there is no such parameter; this takes {', '.join(model.model_fields) or 'none'}",
    }
    cause = causes.get(fault["type"]) or fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    raise Problem(400, f"{name}: {cause}", name)
