"""The figures on the overview, and refusals by cause."""

from exeat.audit.record import Record, format_time
from exeat.clock import now
from exeat.console.evidence import verification_json
from exeat.console.inputs import Focus, Timespan
from exeat.console.problems import Json
from exeat.console.site import Site
from exeat.store import Transaction, live_policies, rollups, trail
from exeat.store.meters import plain
from exeat.store.rollups import OTHER, WINDOWS, Cause, Totals

_MOST_ROWS = 100


def overview(site: Site, focus: Focus) -> Json:
    window, moment = WINDOWS[focus.window], now()

    def read(tx: Transaction) -> Json:
        series, whole = rollups.series(tx, window, moment, focus.agent, focus.tool), Totals()
        for totals in series.values():
            whole.add(totals)
        return {
            "step_seconds": window.step,
            "totals": _figures(whole),
            "series": [{"start": format_time(start * 1_000_000), **_figures(each)} for start, each in series.items()],
            "agents": _table(rollups.by_name(tx, "agent", window, moment)),
            "tools": _table(rollups.by_name(tx, "tool", window, moment, focus.agent)),
            "behind": rollups.behind(tx),
            "chains": [{"origin": origin, "size": size} for origin, size in trail.sizes(tx).items()],
        }

    return site.store.read(read) | {"verification": verification_json(site)}


def refusals(site: Site, period: Timespan) -> Json:
    # Here, because the overview runs in the proxy's process.
    from exeat.console.policies import edit_for
    from exeat.replay.allowing import allowing_lines, unlisted_host

    def read(tx: Transaction) -> Json:
        groups, causes = [], rollups.by_name(tx, "cause", WINDOWS[period.window], now(), period.agent)
        live = live_policies.running(tx)
        for name, totals in list(causes.items())[:_MOST_ROWS]:
            cause, (timestamp, record_id) = Cause.named(name), totals.latest_call
            record = trail.find(tx, record_id)
            typical = record if cause.subject != OTHER else None
            lines, host = (allowing_lines(typical), unlisted_host(typical)) if typical else (None, None)
            groups.append(
                {
                    "reason": cause.reason,
                    "rule": cause.rule,
                    "subject": cause.subject,
                    "blocked": totals.blocked,
                    "flagged": totals.flagged,
                    "last_at": format_time(timestamp),
                    "last_id": record and record_id,
                    "message": typical and typical["violation"]["message"],
                    "allow": lines or None,
                    "edit": edit_for(typical, lines, live, tx.origin) if typical and lines else None,
                    "grant": {"agent": typical["agent"], "host": host} if typical and host else None,
                    "source": typical and _source(typical),
                }
            )
        return {"groups": groups, "more": len(causes) - len(groups), "behind": rollups.behind(tx)}

    return site.store.read(read)


def _source(record: Record) -> str | None:
    """Where the policy had the rule that was broken."""
    return next((step["source"] for step in record["trace"][::-1] if step["rule"] == record["violation"]["rule"]), None)


def _table(named: dict[str, Totals]) -> list[Json]:
    return [{"name": name, **_figures(totals)} for name, totals in list(named.items())[:_MOST_ROWS]]


def _figures(totals: Totals) -> Json:
    return {
        "calls": totals.calls,
        "allowed": totals.calls - totals.blocked - totals.flagged - totals.redacted,
        "redacted": totals.redacted,
        "flagged": totals.flagged,
        "blocked": totals.blocked,
        "redactions": totals.redactions,
        "usd": plain(totals.usd),
    }
