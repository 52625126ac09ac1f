import json
import tracemalloc
from decimal import Decimal
from html.parser import HTMLParser

import pytest

from exeat.audit import CallInfo, CostInfo, FindingCount, PolicyInfo, RedactionInfo, admin_entry
from exeat.audit.record import parse_time
from exeat.audit.report import Integrity, Period, Tally, build_report, framework_named, render_page
from exeat.audit.report.frameworks import FRAMEWORKS
from exeat.audit.report.tally import MAX_EVENTS, MAX_ROWS
from exeat.errors import ComplianceError
from exeat.violation import Reason, Violation
from tests.support.trails import START, entry


def report_of(entries, framework="soc2", period="2026", agent=None):
    tally = Tally(Period.parse(period), agent)
    for each in entries:
        tally.add(each.to_json())
    return build_report(framework_named(framework), tally, Integrity((), {}, ()), START)


def narrative(report, reference):
    return next(section["narrative"] for section in report["sections"] if section["reference"] == reference)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("2026", "2026-01-01", "2026-12-31"),
        ("2026-H1", "2026-01-01", "2026-06-30"),
        ("2026-h2", "2026-07-01", "2026-12-31"),
        ("2026-Q3", "2026-07-01", "2026-09-30"),
        ("2028-02", "2028-02-01", "2028-02-29"),
        ("9999-12", "9999-12-01", "9999-12-31"),
    ],
)
def test_a_period_is_whole_days(text, first, last):
    days = Period.parse(text).days()
    assert (days[0], days[-1]) == (first, last)


@pytest.mark.parametrize("text", ["", "26", "0000", "2026-Q5", "2026-H3", "2026-13", "2026-00", "2026-12-01"])
def test_anything_else_is_no_period(text):
    with pytest.raises(ComplianceError, match="is not a period"):
        Period.parse(text)


def test_a_record_falls_in_exactly_one_quarter():
    edge = parse_time("2026-10-01")
    entries = [entry(timestamp=edge - 1), entry(timestamp=edge), entry(timestamp=edge)]
    assert [report_of(entries, period=f"2026-Q{n}")["summary"]["calls"] for n in range(1, 5)] == [0, 0, 1, 2]


def test_the_score_is_the_share_of_calls_not_blocked():
    failed = entry(outcome="failed", violation=Violation(Reason.UPSTREAM_ERROR, "exeat.upstream", "down"))
    report = report_of([*map(entry, range(7)), failed, admin_entry("halt", START, "root halted all", agent="*")])
    assert (report["score"], report["summary"]["calls"], report["summary"]["cost_usd"]) == (0.75, 8, "0.0280")
    assert [(row["reason"], row["blocked"]) for row in report["tables"]["violations"]] == [("tool_denied", 2)]
    assert "blocked 2 calls for a tool" in narrative(report, "CC6.1")
    assert report["score_definition"] in Page(render_page(report)).text


def test_one_agents_report_has_its_calls_and_the_halts_that_covered_it():
    halts = [admin_entry("halt", START, f"halted {who}", agent=who) for who in ("ann", "bob", "*")]
    report = report_of([*map(entry, range(5)), *halts], agent="bob")
    assert [(row["agent"], row["calls"]) for row in report["tables"]["agents"]] == [("bob", 2)]
    assert {row["note"] for row in report["tables"]["oversight"]} == {"halted bob", "halted *"}


def test_a_recipient_is_a_host_that_a_request_may_have_reached():
    def call(host, reason, admitted_at):
        found = (FindingCount("email", "request", "warn", "medium"), FindingCount("ssn", "response", "block", "high"))
        where, violation = CallInfo(url=f"https://{host}/x"), Violation(reason, "rule", "")
        return entry(2, call=where, violation=violation, admitted_at=admitted_at, redaction=RedactionInfo(0, 0, found))

    calls = [
        call("reply-blocked.test", Reason.CONTENT_VIOLATION, START),
        call("refused.test", Reason.CONTENT_VIOLATION, None),
        call("[private.test", Reason.ADDRESS_DENIED, START),
    ]
    tables = report_of(calls, "gdpr")["tables"]
    assert [(row["host"], row["left_in"]) for row in tables["recipients"]] == [("reply-blocked.test", ["email"])]
    assert {row["host"] for row in tables["refused_hosts"]} == {"refused.test", "[private.test"}


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_an_empty_period_has_no_score_but_keeps_its_halts(framework):
    report = report_of([admin_entry("halt", START, "root halted all", agent="*")], framework)
    text = Page(render_page(report)).text
    assert report["score"] is None
    assert "No calls were recorded in this period." in text
    assert "records 1 halt" in text
    assert "not a certification" in text


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_traffic_stays_text_and_the_page_fetches_nothing(framework):
    def page(word):
        made = entry(
            agent=word,
            call=CallInfo("http", word, "GET", f"https://{word}/"),
            policy=PolicyInfo(word, word, word, "flagged"),
            violation=Violation(Reason.TOOL_DENIED, word, word),
            redaction=RedactionInfo(1, 0, (FindingCount(word, "request", "redact", "low"),)),
            cost=CostInfo(Decimal(1), word),
        )
        return Page(render_page(report_of([made, admin_entry(word, START, word, agent=word)], framework, agent=word)))

    plain, hostile = page("word"), page('"><img src=x onerror=a()></style><script>&amp;\x1b\u202e')
    assert (hostile.tags, hostile.attributes) == (plain.tags, plain.attributes)
    assert '"><img src=x onerror=a()></style><script>&amp;\\x1b\\u202e' in hostile.text
    assert "svg" in plain.tags
    assert not {"script", "link", "img", "src", "href", "style"} & (plain.tags - {"style"} | plain.attributes)
    assert "url(" not in plain.text and "@import" not in plain.text


def test_memory_is_flat_and_totals_exact_however_many_names_there_are():
    tally = Tally(Period.parse("2026"))

    def add(numbers):
        for number in numbers:
            name = f"host{number}.test"
            tally.add(entry(agent=name, call=CallInfo("http", name, "GET", f"https://{name}/")).to_json())
            tally.add(admin_entry("halt", START + number, name).to_json())

    add(range(MAX_ROWS + 1))
    tracemalloc.start()
    add(range(MAX_ROWS + 1, 3000))
    grown, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    report = json.loads(json.dumps(build_report(FRAMEWORKS["soc2"], tally, Integrity((), {}, ()), START)))
    assert grown < 200_000
    assert sum(row["calls"] for row in report["tables"]["recipients"]) == 3000
    assert (len(report["tables"]["oversight"]), report["tables"]["oversight"][0]["note"]) == (
        MAX_EVENTS,
        "host2999.test",
    )
    assert "more than 1,000 hosts" in narrative(report, "CC9.2")
    assert "(others)" in report["cautions"][-1]


def test_a_call_that_was_played_back_reached_no_recipient():
    report = report_of([entry(0, admitted_at=START), entry(1, admitted_at=START, played_back=True)])
    assert (report["summary"]["calls"], [row["calls"] for row in report["tables"]["recipients"]]) == (2, [1])
