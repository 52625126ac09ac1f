import io
import json
import logging

import pytest
import structlog

from exeat.telemetry import logs


@pytest.fixture
def lines(monkeypatch):
    stream, before = io.StringIO(), structlog.get_config()
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    logs.configure(stream)
    yield lambda: [json.loads(line) for line in stream.getvalue().splitlines()]
    structlog.configure(**before)


def test_a_file_name_that_is_not_utf8_can_be_logged(lines):
    structlog.get_logger().error("reload failed", error="caf\udce9.yaml is missing")
    assert [line["error"] for line in lines()] == ["caf\udce9.yaml is missing"]


def test_a_librarys_message_is_forwarded_at_any_level_without_its_arguments(lines):
    for level in (logging.WARNING, logging.WARNING + 5, logging.CRITICAL):
        logging.getLogger("library").log(level, "got %s", "traffic")
    assert [(line["event"], line["level"]) for line in lines()] == [("got %s", "warning")] * 2 + [("got %s", "error")]
