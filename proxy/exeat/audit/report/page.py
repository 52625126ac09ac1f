"""A report as one HTML page that runs nothing and fetches nothing."""

from collections import Counter
from importlib.resources import files
from typing import Any
from xml.etree.ElementTree import Element, tostring

from exeat.audit.report import charts
from exeat.audit.report.document import Document
from exeat.audit.report.markup import Child, tag, verbatim
from exeat.audit.report.narratives import count
from exeat.audit.report.period import Period
from exeat.audit.report.tally import DECISIONS, Row
from exeat.wording import dollars

_SHOWN_ROWS = 25
_CONTENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
_TABLES = {
    "agents": ("Agents", ("agent", "calls", *DECISIONS, "cost_usd")),
    "tools": ("Tools", ("tool", "calls", *DECISIONS, "cost_usd")),
    "models": ("Models", ("model", "calls", "input_tokens", "output_tokens", "cost_usd")),
    "recipients": ("Recipients", ("host", "calls", "uninspected", "redacted_from_requests", "left_in")),
    "refused_hosts": ("Hosts of calls that were stopped before they left", ("host", "calls", "first", "last")),
    "violations": ("Violations", ("reason", "rule", "blocked", "flagged", "last")),
    "policies": ("Policies in use", ("name", "version", "digest", "calls", "first", "last")),
    "findings": ("Findings", ("category", "kind", "in_requests", "in_replies", "redacted", "blocked", "left_in")),
    "oversight": ("Latest interventions", ("time", "action", "agent", "note", "id")),
}
_HEADINGS = {"cost_usd": "Cost", "id": "Record", "first": "First (UTC)", "last": "Last (UTC)", "time": "Time (UTC)"}


def render_page(report: Document) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_CONTENT_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{report['title']}, {report['period']['label']}"),
        verbatim("style", files(__package__).joinpath("page.css").read_text(encoding="utf-8")),
    )
    body = tag(
        "main",
        _header(report),
        _summary(report),
        tag("h2", "Evidence by provision", class_="new-page"),
        tag("p", report["scope"]),
        *(_section(section, report["tables"]) for section in report["sections"]),
        _integrity(report["integrity"]),
        tag("section", tag("h2", "What the trail cannot show"), _list(report["limits"]), class_="whole"),
        tag("footer", f"{report['generator']}. {report['notice']}"),
    )
    page = tag("html", head, tag("body", body), lang="en")
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"


def _header(report: Document) -> Element:
    period = report["period"]
    facts = {
        "Period": f"{period['first_day']} to {period['last_day']}, UTC",
        "Agents": "All" if report["agent"] is None else f"Only {report['agent']}",
        "Made": f"{_minute(report['generated_at'])} UTC",
        "Trail": f"{count(report['integrity']['records'], 'record').capitalize()} verified",
    }
    return tag(
        "header",
        tag("p", report["source"], class_="source"),
        tag("h1", report["title"], " ", tag("span", period["label"])),
        tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in facts.items()), class_="facts"),
        tag("p", report["notice"], class_="notice"),
    )


def _summary(report: Document) -> Element:
    summary, tables = report["summary"], report["tables"]
    figures = {
        "Calls": f"{summary['calls']:,}",
        "Blocked": f"{summary['blocked']:,}",
        "Flagged": f"{summary['flagged']:,}",
        "Redactions": f"{summary['redactions']:,}",
        "Spend": dollars(summary["cost_usd"]),
        "Score": "–" if report["score"] is None else f"{report['score']:.4f}",
    }
    reasons: Counter[str] = Counter()
    for row in tables["violations"]:
        reasons[row["reason"]] += row["calls"]
    found = Counter({row["category"]: row["found"] for row in tables["findings"]})
    return tag(
        "section",
        tag("h2", "Summary"),
        tag("dl", *(tag("div", tag("dt", name), tag("dd", text)) for name, text in figures.items()), class_="figures"),
        tag("p", report["score_definition"], class_="aside"),
        tag("div", _list(report["cautions"]), class_="cautions") if report["cautions"] else None,
        charts.timeline(Period.parse(report["period"]["label"]), tables["days"]) if summary["calls"] else None,
        tag(
            "div",
            charts.ranking("Most frequent violations", reasons, "blocked"),
            charts.ranking("Most frequent findings", found, "redacted"),
            class_="pair",
        ),
    )


def _section(section: Row, tables: dict[str, list[Row]]) -> Element:
    parts = {"Requires": "requirement", "Evidence": "narrative", "Not shown": "not_shown"}
    terms = (tag("div", tag("dt", name), tag("dd", section[key]), class_=key) for name, key in parts.items())
    heading = tag("h3", tag("span", section["reference"]), " ", section["title"])
    return tag(
        "section",
        tag("div", heading, tag("dl", *terms, class_="terms"), class_="whole"),
        *(_table(name, tables[name]) for name in section["tables"] if tables[name]),
        class_="provision",
    )


def _table(name: str, rows: list[Row]) -> Element:
    title, columns = _TABLES[name]
    if len(rows) > _SHOWN_ROWS:
        title += f": {_SHOWN_ROWS} of the {len(rows):,} rows in the JSON report"
    kinds = {column: _kind(column, rows[0][column]) for column in columns}
    headings = (
        tag("th", _HEADINGS.get(column) or column.replace("_", " ").capitalize(), scope="col", class_=kind)
        for column, kind in kinds.items()
    )
    lines = (
        tag("tr", *(tag("td", _cell(column, row[column]), class_=kind) for column, kind in kinds.items()))
        for row in rows[:_SHOWN_ROWS]
    )
    table = tag("table", tag("caption", title), tag("thead", tag("tr", *headings)), tag("tbody", *lines))
    return tag("div", table, class_="table")


def _kind(column: str, value: object) -> str:
    if isinstance(value, int) or column == "cost_usd":
        return "number"
    return "short" if column in ("first", "last", "time", "id", "action") else "words"


def _cell(column: str, value: Any) -> Child:
    if column == "cost_usd":
        return dollars(value)
    if column in ("first", "last", "time"):
        return _minute(value)
    if column in ("id", "digest") and value:
        return tag("code", value[: 8 if column == "id" else 19], title=value)
    if isinstance(value, int):
        return f"{value:,}"
    return (", ".join(value) if isinstance(value, list) else value) or "–"


def _integrity(integrity: Row) -> Element:
    if not integrity["chains"]:
        return tag(
            "section", tag("h2", "Integrity of the trail"), tag("p", "The trail is empty, so nothing is signed.")
        )
    opening = (
        "The figures were counted from the records as they were verified: every hash, every link between records, and "
        "every signed checkpoint. Keep the checkpoints below. A later trail that does not match them was rewritten."
    )
    closing = (
        "To check this yourself, get the public key by a route of your own and a signed export of the trail. Save a "
        "checkpoint above as a file, and run ",
        tag("code", "exeat audit verify trail.jsonl --key KEY --witness FILE"),
        ".",
    )
    return tag(
        "section",
        tag("div", tag("h2", "Integrity of the trail"), tag("p", opening), class_="whole"),
        *map(_chain, integrity["chains"]),
        tag("div", tag("h4", "Public keys"), *(tag("pre", key) for key in integrity["public_keys"]), class_="whole"),
        tag("p", *closing),
    )


def _chain(chain: Row) -> Element:
    signed = f"signed up to seq {chain['signed'] - 1:,}" if chain["signed"] else "not signed"
    seen = f"witnessed up to seq {chain['witnessed'] - 1:,}" if chain["witnessed"] else "no witness was consulted"
    return tag(
        "div",
        tag("h4", f"Node {chain['origin']}"),
        tag("p", f"Seq {chain['first']:,} to {chain['size'] - 1:,}; {signed}; {seen}."),
        tag("p", "Root ", tag("code", chain["root"])),
        verbatim("pre", chain["checkpoint"]) if chain["checkpoint"] else None,
        class_="whole",
    )


def _list(items: list[str]) -> Element:
    return tag("ul", *(tag("li", item) for item in items))


def _minute(timestamp: str) -> str:
    return timestamp[:16].replace("T", " ")
