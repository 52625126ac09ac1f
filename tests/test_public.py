"""What users' code, scripts and dashboards rely on. Each line of public.txt must stay true.

Adding to the interface breaks no test. To pin what was added: `EXEAT_PIN=1 scripts/test tests/test_public.py`.
"""

import ast
import dataclasses
import inspect
import os
import re
import typing
from decimal import Decimal
from pathlib import Path

import httpx
import pytest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

import exeat
from exeat.audit.chain import Chain
from exeat.audit.record import MAX_ITEMS, Continues, Entry, FindingCount, OriginCount, ProviderToolInfo, RedactionInfo
from exeat.console.api import OPERATIONS, PREFIX
from exeat.policy import preset_names
from exeat.policy.json_schema import json_schema
from exeat.turn import ToolCall
from exeat.violation import Step
from tests.support import providers
from tests.support.commands import command_tree

PINNED = Path(__file__).with_name("public.txt")
BUILT_BY_USERS = {"Abort", "Plugin", "Trail", "Violation"}
POLICY = """
version: "1"
extends: preset:openai
rules: {pii_redaction: {categories: [email]}, resource_limits: {max_cost_usd: 5}}
"""


def hold(kind, facts):
    """Fails for each pinned line of this kind that is not among the facts."""
    found, lines = {f"{kind} {fact}" for fact in facts}, set(PINNED.read_text().splitlines())
    if os.environ.get("EXEAT_PIN"):
        lines |= found
        PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
    pinned = {line for line in lines if line.startswith(f"{kind} ")}
    assert pinned
    assert sorted(pinned - found) == [], "these were public, and have gone or changed"


def signature_facts(name, function):
    """A new optional parameter at the end leaves them all true. A new required one does not."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    yield f"{name} needs ({', '.join(each.name for each in named if each.default is each.empty)})"
    for position, each in enumerate(parameters):
        place = f" at {position}" if each.kind <= each.POSITIONAL_OR_KEYWORD else ""
        nameless = {each.POSITIONAL_ONLY: "a value", each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}
        yield f"{name} takes {nameless.get(each.kind, each.name)}{place}"


def class_facts(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("exeat")]
    yield from (f"{name} is a {base.__name__}" for base in ours[1:] if base.__name__ in dir(exeat))
    if cls.__name__ in BUILT_BY_USERS and inspect.isfunction(cls.__init__):
        yield from signature_facts(name, cls)
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(cls) if not field.name.startswith("_"))
    for base in ours:
        for member, value in vars(base).items():
            if not member.startswith("_") or member in ("__call__", "__enter__", "__aenter__"):
                yield f"{name}.{member}"
                if inspect.isfunction(value):
                    yield from signature_facts(f"{name}.{member}", value)


def test_python_names_and_signatures():
    facts = []
    for name in dir(exeat):
        value = getattr(exeat, name)
        if not name.startswith("_") and (inspect.isclass(value) or inspect.isfunction(value)):
            describe = class_facts if inspect.isclass(value) else signature_facts
            facts += [f"exeat.{name}", *describe(f"exeat.{name}", value)]
    # Some of its options are named only in an overload.
    facts += signature_facts("exeat.enforce", typing.get_overloads(exeat.enforce)[-1])
    hold("python", facts)


def test_adapters():
    """From their source, since the frameworks are installed elsewhere."""
    facts = []
    for path in Path(exeat.__file__).with_name("shim").glob("adapters/*.py"):
        body = ast.parse(path.read_text()).body
        lists = [node for node in body if ast.unparse(node).startswith("__all__ = ")]
        names = [name for listed in lists for name in ast.literal_eval(listed.value)]
        facts += [f"{path.stem}.{name}" for name in names]
        for node in body:
            if isinstance(node, ast.FunctionDef) and node.name in names:
                stub = {}
                exec(f"from __future__ import annotations\ndef function({ast.unparse(node.args)}): ...", stub)
                facts += signature_facts(f"{path.stem}.{node.name}", stub["function"])
    hold("adapter", facts)


def command_facts(name, command):
    yield f"{name} needs ({', '.join(each.opts[0] for each in command.params if each.required)})"
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    yield from (f"{name} takes argument {position + 1}" for position in range(len(arguments)))
    for option in (each for each in command.params if each not in arguments):
        yield from (f"{name} {flag}" for flag in (*option.opts, *option.secondary_opts))
        if option.envvar:
            yield f"{name} reads {option.envvar}"
    for word, child in getattr(command, "commands", {}).items():
        yield from command_facts(f"{name} {word}", child)


def test_commands_and_flags():
    hold("command", command_facts("exeat", command_tree()))


def schema_facts(schema, part, path="", above=()):
    """By their place in a policy, so that the models behind them may be renamed."""
    if not isinstance(part, dict):
        return
    if (reference := part.get("$ref")) and reference not in above:
        target = schema
        for step in reference.split("/")[1:]:
            target = target[step]
        yield from schema_facts(schema, target, path, (*above, reference))
    yield from (f"{path} = {value}" for value in part.get("enum", [part["const"]] if "const" in part else []))
    for key, child in part.get("properties", {}).items():
        inner = f"{path}.{key}".lstrip(".")
        yield inner
        # The same keys again, as other products' files write them.
        if path or key not in schema["$defs"]["Rules"]["properties"]:
            yield from schema_facts(schema, child, inner, above)
    yield from schema_facts(schema, part.get("additionalProperties"), f"{path}.*", above)
    branches = [part.get(word) for word in ("items", "then", "else")]
    for branch in (*branches, *part.get("anyOf", ()), *part.get("oneOf", ()), *part.get("allOf", ())):
        yield from schema_facts(schema, branch, path, above)


def test_policy_keys_and_values():
    schema = json_schema()
    hold("policy", [*schema_facts(schema, schema), *(f"extends = preset:{name}" for name in preset_names())])


def test_refusal_reasons_and_statuses():
    hold("reason", (f"{reason.value} {reason.status}" for reason in exeat.Reason))


async def use(proxy, upstream):
    upstream.reply = providers.reply("chat", "Hello", [ToolCall("search", {})])
    prompt = providers.request("chat", "ann@example.com")
    url, headers = "https://api.openai.com/v1/chat/completions", {"x-exeat-conversation": "one"}
    assert (await proxy.client.post(url, json=prompt, headers=headers)).status_code == 200
    assert (await proxy.client.get("https://other.test/")).status_code == 403
    return proxy


@pytest.fixture
async def used(proxied, upstream):
    return await use(await proxied(POLICY), upstream)


async def test_routes(used):
    facts = [f"admin {each.method} {PREFIX}{each.path}" for each in OPERATIONS]
    facts += [
        f"admin {each.method} {PREFIX}{each.path} takes {name}"
        for each in OPERATIONS
        for name in each.takes.model_fields
    ]
    async with httpx.AsyncClient(base_url=used.admin) as admin:
        for path in ("/healthz", "/readyz", "/metrics"):
            facts.append(f"admin GET {path} {(await admin.get(path)).status_code}")
    ping = await used.client.get("http://exeat.invalid/v1/ping")
    facts += [f"exeat.invalid GET /v1/ping gives {key}" for key in ping.json()]
    # Saved copies of the one-file shim send this header for ever.
    headers = {"x-exeat-protocol": "exeat-call/1", "connection": "upgrade", "upgrade": "exeat-call/1"}
    async with used.client.stream("GET", "http://exeat.invalid/v1/call", headers=headers) as call:
        facts.append(f"exeat.invalid GET /v1/call {call.status_code}")
    hold("route", facts)


async def test_metrics(used):
    async with httpx.AsyncClient() as admin:
        text = (await admin.get(f"{used.admin}/metrics")).text
    facts = re.findall(r"^# TYPE (exeat_\w+ \w+)$", text, re.MULTILINE)
    hold("metric", (fact for fact in facts if "_created " not in fact))


def span_facts(body):
    (sent,) = ExportTraceServiceRequest.FromString(body).resource_spans
    # The SDK's own attributes are not ours to promise.
    yield from (
        f"resource has {each.key}" for each in sent.resource.attributes if not each.key.startswith("telemetry.")
    )
    for span in sent.scope_spans[0].spans:
        yield f"span named {span.name}"
        yield from (f"span has {each.key} {each.value.WhichOneof('value')}" for each in span.attributes)
        yield from (f"span event has {each.key}" for event in span.events for each in event.attributes)


def measurement_facts(body):
    (sent,) = ExportMetricsServiceRequest.FromString(body).resource_metrics
    for metric in sent.scope_metrics[0].metrics:
        yield f"metric {metric.name} {(kind := metric.WhichOneof('data'))} in {metric.unit}"
        for point in getattr(metric, kind).data_points:
            yield from (f"metric {metric.name} has {each.key}" for each in point.attributes)


async def test_otlp_names(proxied, upstream):
    proxy = await use(await proxied(POLICY, otlp=f"http://127.0.0.1:{upstream.plain_port}"), upstream)
    await proxy.stop()
    readers = {"/v1/traces": span_facts, "/v1/metrics": measurement_facts}
    exports = [seen for seen in upstream.requests if seen.target in readers]
    hold("otlp", (fact for seen in exports for fact in readers[seen.target](seen.body)))


def field_names(value, path):
    if isinstance(value, dict):
        for key, child in value.items():
            yield f"{path}{key}"
            yield from field_names(child, f"{path}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from field_names(item, path)


async def test_record_fields(used):
    """No one call has every optional field, so a record that does is made as the store would make it."""
    entry = Entry(
        timestamp=0,
        violation=exeat.Violation(exeat.Reason.TOOL_DENIED, "rule", "message", subject="search"),
        redaction=RedactionInfo(findings=(FindingCount("email", "request", "block", "pii", fixed=True),)),
        trace=(Step("tool", "refuse", subject="search"),) * (MAX_ITEMS + 1),
        origins=(OriginCount("email", "request", "restored", 1),),
        continues=Continues("earlier", "retry"),
        provider_tools=(ProviderToolInfo("tool", "web_fetch", "a.test", "allowed"),),
        reserved_usd=Decimal(1),
        played_back=True,
        retention="note",
    )
    hold("record", field_names([*used.records(), Chain("node").append(entry)[0]], ""))
