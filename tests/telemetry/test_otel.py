import sys

import pytest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from exeat.errors import SetupError
from exeat.telemetry.otel import export_records
from tests.support.proxying import Reply

POLICY = """
tools: {search: {match: {host: a.test}, cost_usd: 0.25}}
rules: {network: {allowed_domains: [a.test]}, pii_redaction: {categories: [email]}}
"""


def plain(attributes):
    return {each.key: getattr(each.value, each.value.WhichOneof("value")) for each in attributes}


async def test_no_leak_in_the_spans_and_metrics_that_reach_a_collector(proxied, upstream):
    upstream.reply = Reply()
    proxy = await proxied(POLICY, otlp=f"http://127.0.0.1:{upstream.plain_port}/")
    allowed = await proxy.client.get("https://a.test/?to=ann@corp-mail.io")
    await proxy.client.get("https://b.test/")
    await proxy.stop()
    sent = {seen.target: seen.body for seen in upstream.requests}
    assert b"corp-mail" not in sent["/v1/traces"] + sent["/v1/metrics"]

    (traces,) = ExportTraceServiceRequest.FromString(sent["/v1/traces"]).resource_spans
    first, second = traces.scope_spans[0].spans
    record = proxy.record(allowed)
    assert plain(traces.resource.attributes)["service.name"] == "exeat"
    assert (first.name, plain(first.attributes)["exeat.record.id"]) == ("exeat http search", record["id"])
    assert first.end_time_unix_nano - first.start_time_unix_nano == record["timing"]["duration_us"] * 1000
    assert (second.name, second.status.message) == ("exeat http", "domain_denied")

    (metrics,) = ExportMetricsServiceRequest.FromString(sent["/v1/metrics"]).resource_metrics
    sums = {
        each.name: sum(p.as_int or p.as_double for p in each.sum.data_points)
        for each in metrics.scope_metrics[0].metrics
    }
    assert [sums[f"exeat.{name}"] for name in ("calls", "violations", "findings", "cost")] == [2, 1, 1, 0.25]


async def test_it_is_off_without_an_endpoint_and_names_the_extra_without_the_sdk(proxied, upstream, monkeypatch):
    engine = (await proxied()).proxy.engine
    monkeypatch.setitem(sys.modules, "opentelemetry.sdk.trace", None)
    monkeypatch.delenv("EXEAT_OTLP", raising=False)
    observers = list(engine.observers)
    export_records(engine)()
    assert engine.observers == observers
    monkeypatch.setenv("EXEAT_OTLP", f"http://127.0.0.1:{upstream.plain_port}")
    with pytest.raises(SetupError, match=r"exeat\[otel\]"):
        export_records(engine)


async def test_a_bad_setting_of_the_sdk_is_named(proxied, upstream, monkeypatch):
    monkeypatch.setenv("OTEL_BSP_MAX_QUEUE_SIZE", "0")
    with pytest.raises(SetupError, match=r"OTEL_\*.*max_queue_size"):
        await proxied(otlp=f"http://127.0.0.1:{upstream.plain_port}")
