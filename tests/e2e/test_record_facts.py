"""What records and refusals say as data, and what a running engine does around them."""

import asyncio

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosedError

import exeat
from exeat.addons import proxy as proxy_module
from exeat.audit.record import Entry
from exeat.engine.checkpoint_jobs import CheckpointOptions
from exeat.errors import AuditError
from exeat.shim.embedded import shut_down
from exeat.store import controls, ledger, rollups
from exeat.turn import ToolCall
from tests.support.proxying import Reply, until
from tests.support.recordings import ask, model_reply
from tests.support.shimming import EMAIL, embedded  # noqa: F401

POLICY = """
rules:
  network: {allowed_domains: ['*.test', api.openai.com]}
  pii_redaction: {categories: [email]}
  denied_tools: [shell*]
"""


async def test_records_hold_the_facts_that_replay_needs(proxied, upstream):
    proxy = await proxied(POLICY, names={"inner.test": ["127.0.0.9"]}, connect_to=())
    assert proxy.record(await proxy.client.get("https://inner.test/"))["violation"]["subject"] == "127.0.0.9"
    await proxy.stop()
    proxy = await proxied(POLICY)
    upstream.reply = model_reply(calls=[ToolCall("shell", {})])
    asked = proxy.record(await ask(proxy, max_tokens=100))
    assert asked["violation"]["subject"] == asked["trace"][-1]["subject"] == "shell"
    assert Entry.from_json(asked).reserved_usd > 0
    signed = proxy.record(await proxy.client.post("https://a.test/", json=[EMAIL], headers={"x-signature": "s"}))
    assert (signed["violation"]["subject"], signed["redaction"]["findings"][0]["fixed"]) == ("email", True)
    for record in (asked, signed):
        assert Entry.from_json(record).to_json().items() <= record.items()


def test_no_leak_through_a_violations_subject(embedded):  # noqa: F811
    with pytest.raises(exeat.ToolDeniedError):
        exeat.enforce(lambda: 1, tool_name=f"shell {EMAIL}", **embedded(POLICY))()
    assert "jane" not in repr(embedded.only_record())


async def test_a_refusal_names_its_rule_once(proxied):
    proxy = await proxied(POLICY)
    assert (await proxy.client.get("https://b.example/")).json()["error"]["message"].count("allowed_domains") == 1
    await proxy.stop()
    proxy = await proxied("rules: {network: {denied_domains: [b.test]}}")
    assert "(rule rules.network.denied_domains" in (await proxy.client.get("https://b.test/")).text


@pytest.mark.parametrize("why", ["halted", "timeout"])
async def test_a_socket_that_is_cut_off_closes_with_the_reason(proxied, upstream, why):
    async def silent(scope, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        await receive()

    upstream.app = silent
    limit = "  resource_limits: {max_call_duration_seconds: 1.5}\n" if why == "timeout" else ""
    proxy = await proxied(POLICY + limit)
    engine = proxy.proxy.engine
    async with connect("wss://a.test/", proxy=proxy.url, ssl=proxy.tls()) as socket:
        if why == "halted":
            await engine.commit(lambda tx: controls.halt(tx, "default", engine.now(), "operator", ""))
        with pytest.raises(ConnectionClosedError, match=rf"1008.*Exeat: {why}, record "):
            await asyncio.wait_for(socket.recv(), 20)


async def test_one_record_says_what_the_agent_got_when_settling_fails(proxied, upstream, monkeypatch):
    settle = ledger.settle

    def fail_once(tx, settlement):
        monkeypatch.setattr(ledger, "settle", settle)
        raise AuditError("the disk is full")

    proxy = await proxied(POLICY)
    upstream.reply = model_reply()
    monkeypatch.setattr(ledger, "settle", fail_once)
    assert (await ask(proxy)).status_code == 503
    (record,) = await until(proxy.records)
    assert (record["outcome"], record["call"]["status"]) == ("refused", 503)
    assert (record["violation"]["reason"], record["cost"]["usd"] != "0") == ("internal_error", True)


async def test_the_consoles_totals_keep_up_by_themselves(proxied):
    proxy = await proxied()
    await proxy.client.get("https://a.test/")
    await until(lambda: proxy.proxy.engine.store.read(rollups.behind) == 0)


async def test_the_console_gets_the_operators_key_and_checkpoints(proxied, tmp_path, monkeypatch):
    given, serve_admin = [], proxy_module.serve_admin
    monkeypatch.setattr(proxy_module, "serve_admin", lambda *each: given.append(each[4]) or serve_admin(*each))
    await proxied(checkpointing=CheckpointOptions(checkpoints=tmp_path / "signed"))
    assert given[0].checkpoints == tmp_path / "signed"


async def test_the_embedded_shim_exports_spans(embedded, upstream, monkeypatch):  # noqa: F811
    upstream.reply = Reply()
    monkeypatch.setenv("EXEAT_OTLP", f"http://127.0.0.1:{upstream.plain_port}")
    exeat.enforce(lambda: 1, tool_name="count", **embedded())()
    await asyncio.to_thread(shut_down)
    (body,) = [seen.body for seen in upstream.requests if seen.target == "/v1/traces"]
    (span,) = ExportTraceServiceRequest.FromString(body).resource_spans[0].scope_spans[0].spans
    assert span.name == "exeat function"
