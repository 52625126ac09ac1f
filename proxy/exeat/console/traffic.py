"""Lists of calls: by page, by search, and as they arrive."""

import contextlib
import time
from collections.abc import Callable, Iterator

from exeat.audit.filters import RecordFilter
from exeat.audit.record import Record, format_time
from exeat.console.inputs import Following, Identified, Listing, write_cursor, write_position
from exeat.console.problems import Json
from exeat.console.site import Site
from exeat.errors import AuditError
from exeat.store import console_queries, trail
from exeat.store.console_queries import RecordPosition

REACH = 2000
"""The records that one request looks at for a combination of filters."""
SEARCH_REACH = 20_000
_SEARCH_SECONDS = 2.0
_CHUNK = 500
_FEED = 100
_SHOWN = 300


def list_calls(site: Site, listing: Listing) -> Json:
    position = site.store.read(trail.sizes)  # First, so that the feed may repeat a call but cannot miss one.
    text = (listing.q or "").casefold()

    def matches(record: Record) -> bool:
        return not text or _mentions(record, text) or (listing.bodies and _bodies_hold(site, record, text))

    reach = SEARCH_REACH if text else REACH
    records, place = find(site, listing.wanted(), listing.cursor, listing.limit, reach, matches)
    return {
        "calls": [summary(record) for record in records],
        "cursor": place and write_cursor(place),
        "reached": place and format_time(place.timestamp),
        "position": write_position(position),
    }


def follow(site: Site, following: Following) -> Json:
    """A reader who falls behind skips ahead, so the cost does not grow with the rate of calls."""
    sizes, seen = site.store.read(trail.sizes), following.position
    start = {origin: min(max(seen.get(origin, 0), size - _FEED), size) for origin, size in sizes.items()}
    records, reached = site.store.read(lambda tx: trail.after(tx, start, following.wanted(), limit=_FEED))
    text = (following.q or "").casefold()
    found = [summary(record) for record in records if not text or _mentions(record, text)]
    return {
        "calls": sorted(found, key=lambda call: call["timestamp"], reverse=True),
        "skipped": sum(max(first - seen.get(origin, 0), 0) for origin, first in start.items()),
        "position": write_position(reached),
    }


def one_call(site: Site, wanted: Identified) -> Json:
    return site.record(wanted.id)


def find(
    site: Site,
    wanted: RecordFilter,
    after: RecordPosition | None,
    limit: int,
    reach: int,
    matches: Callable[[Record], bool] = bool,
    *,
    oldest_first: bool = False,
) -> tuple[list[Record], RecordPosition | None]:
    """Up to `limit` records among the next `reach`, and where to go on if there are more to look at."""
    records: list[Record] = []
    deadline = time.monotonic() + _SEARCH_SECONDS
    for seen, (place, text) in enumerate(_walk(site, wanted, after, limit + 1, oldest_first)):
        if len(records) == limit or seen == reach or (seen and time.monotonic() > deadline):
            return records, after
        after = place
        if text is not None and matches(record := trail.load(text)):
            records.append(record)
    return records, None


def _walk(
    site: Site, wanted: RecordFilter, after: RecordPosition | None, count: int, oldest_first: bool
) -> Iterator[tuple[RecordPosition, str | None]]:
    while True:
        rows = site.store.read(lambda tx: console_queries.scan(tx, wanted, after, count, oldest_first=oldest_first))  # noqa: B023
        yield from rows
        if len(rows) < count:
            return
        after, count = rows[-1][0], _CHUNK


def summary(record: Record) -> Json:
    call, violation, redaction, cost = record["call"], record["violation"], record["redaction"], record["cost"]
    return {
        **{name: record[name] for name in ("id", "timestamp", "agent", "conversation", "outcome")},
        **{name: call[name] for name in ("kind", "tool", "method", "status")},
        **{name: record.get(name) for name in ("cause", "during")},
        "marks": record.get("marks", []),
        "url": _shortened(call["url"]),
        "note": _shortened(record["note"]),
        "decision": record["policy"]["decision"],
        "reason": violation and violation["reason"],
        "redactions": redaction["input_redactions"] + redaction["output_redactions"],
        "usd": cost["usd"],
        "model": cost["model"],
        "duration_us": record["timing"]["duration_us"],
    }


def _shortened(text: str | None) -> str | None:
    return f"{text[:_SHOWN]}…" if text and len(text) > _SHOWN else text


def _mentions(record: Record, text: str) -> bool:
    call = record["call"]
    fields = (
        *(record[name] for name in ("id", "agent", "conversation", "note")),
        record.get("during"),
        *(call[name] for name in ("tool", "method", "url")),
        *(record["violation"] or {}).values(),
        record["cost"]["model"],
        *(each["name"] for each in record["tool_calls"]),
        *(each["category"] for each in record["redaction"]["findings"]),
    )
    return text in "\n".join(filter(None, fields)).casefold()


def _bodies_hold(site: Site, record: Record, text: str) -> bool:
    with contextlib.suppress(AuditError):  # The call's own page says that its capture cannot be opened.
        if capture := site.capture(record):
            bodies = (message.body for message in (capture.request, capture.response) if message and message.body)
            return any(text in body.decode(errors="replace").casefold() for body in bodies)
    return False
