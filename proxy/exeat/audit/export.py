"""Records as CSV and as HAR 1.2, written as they come."""

import base64
import csv
import io
import json
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import parse_qsl

from exeat import __version__
from exeat.audit.capture import Capture, CapturedMessage
from exeat.audit.record import Record
from exeat.wording import printable

CSV_COLUMNS = (
    *("origin", "seq", "id", "timestamp", "agent", "conversation", "outcome"),
    *("call.kind", "call.tool", "call.method", "call.url", "call.status", "call.args_hash", "call.result_hash"),
    *("policy.name", "policy.version", "policy.digest", "policy.decision"),
    *("violation.reason", "violation.rule", "violation.message"),
    *("redaction.input_redactions", "redaction.output_redactions"),
    *("cost.usd", "cost.model", "cost.input_tokens", "cost.output_tokens", "cost.estimated"),
    *("timing.overhead_us", "timing.duration_us", "note", "merkle.entry_hash"),
)
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20'")
_HTTP_KINDS = {"http", "websocket", "tunnel"}


def as_csv(records: Iterable[Record]) -> Iterator[str]:
    yield _csv_line(CSV_COLUMNS)
    paths = [column.partition(".")[::2] for column in CSV_COLUMNS]
    for record in records:
        yield _csv_line(_cell((record[outer] or {}).get(inner) if inner else record[outer]) for outer, inner in paths)


def as_har(calls: Iterable[tuple[Record, Capture | None]]) -> Iterator[str]:
    """Functions and operators' actions have no place in HAR, and are left out."""
    creator = json.dumps({"name": "Exeat", "version": __version__})
    yield f'{{"log": {{"version": "1.2", "creator": {creator}, "entries": ['
    separator = "\n"
    for record, capture in calls:
        if record["call"]["kind"] in _HTTP_KINDS:
            yield separator + json.dumps(_har_entry(record, capture))
            separator = ",\n"
    yield "\n]}}\n"


def _csv_line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    # Quoting everything keeps a semicolon in a cell from starting a new one where that is the list separator.
    csv.writer(line, quoting=csv.QUOTE_ALL).writerow(cells)
    return line.getvalue()


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value)
    text = printable(value)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def _har_entry(record: Record, capture: Capture | None) -> dict[str, Any]:
    call, milliseconds = record["call"], record["timing"]["duration_us"] / 1000
    absent = CapturedMessage(body=None, omitted="not captured")
    sent, received = (capture.request, capture.response or absent) if capture else (absent, absent)
    url = capture.url if capture else call["url"] or ""
    query = _pairs(parse_qsl(url.partition("?")[2], keep_blank_values=True))
    request = {"method": call["method"] or "", "url": url, "queryString": query, **_har_message(sent)}
    if sent.body != b"":
        request["postData"] = {"text": ""} | _har_body(sent, encoding_key="_encoding")
    response = {
        "status": call["status"] or 0,
        "statusText": "",
        "redirectURL": _header(received, "location"),
        "content": {"size": len(received.body or b""), **_har_body(received, encoding_key="encoding")},
        **_har_message(received),
    }
    return {
        "startedDateTime": record["timestamp"],
        "time": milliseconds,
        "request": request,
        "response": response,
        "cache": {},
        "timings": {"send": 0, "wait": milliseconds, "receive": 0},
        "_exeat": record,
    }


def _har_message(message: CapturedMessage) -> dict[str, Any]:
    size = -1 if message.body is None else len(message.body)
    return {"httpVersion": "", "cookies": [], "headers": _pairs(message.headers), "headersSize": -1, "bodySize": size}


def _har_body(message: CapturedMessage, *, encoding_key: str) -> dict[str, str]:
    """HAR gives only responses an `encoding`; custom members start with an underscore."""
    body = {"mimeType": _header(message, "content-type")}
    if message.body is None:
        return body | {"comment": f"body not kept: {message.omitted}"}
    try:
        return body | {"text": message.body.decode()}
    except UnicodeDecodeError:
        return body | {"text": base64.b64encode(message.body).decode(), encoding_key: "base64"}


def _header(message: CapturedMessage, wanted: str) -> str:
    return next((value for name, value in message.headers if name.lower() == wanted), "")


def _pairs(pairs: Iterable[tuple[str, str]]) -> list[dict[str, str]]:
    return [{"name": name, "value": value} for name, value in pairs]
