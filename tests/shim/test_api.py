import asyncio
import gc
import inspect
import json
import os
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import pytest

import exeat
from exeat import enforce
from exeat.clock import now
from exeat.store import approvals, controls
from tests.support.proxying import until
from tests.support.shimming import EMAIL, REDACT, wait_for

BRIEF = "resource_limits: {max_call_duration_seconds: 0.3}"


def test_arguments_and_results_are_redacted_and_recorded(door):
    seen = []

    @enforce(**door())
    def mail(to: str, /, *more: str, note: str = "", **extra: str) -> dict:
        """Sends it."""
        seen.append((to, more, note, extra))
        return {"from": EMAIL}

    assert mail(EMAIL, "a", EMAIL, to=EMAIL, note="hi") == {"from": "<EMAIL>"}
    assert seen == [("<EMAIL>", ("a", "<EMAIL>"), "hi", {"to": "<EMAIL>"})]
    assert (mail.__doc__, list(inspect.signature(mail).parameters)) == ("Sends it.", ["to", "more", "note", "extra"])
    record = door.only_record()
    assert (record["call"]["kind"], record["call"]["tool"], record["outcome"]) == ("function", "mail", "completed")
    assert (record["redaction"]["input_redactions"], record["redaction"]["output_redactions"]) == (3, 1)
    assert EMAIL not in json.dumps(record)


async def test_methods_and_every_kind_of_function_keep_their_kind(door):
    guard = enforce(**door())

    class Tools:
        @guard
        async def method(self, text):
            return self, text

        @guard
        @classmethod
        def of_class(cls, text):
            return text

        @guard
        def generator(self, text):
            yield text

        @guard
        async def async_generator(self, text):
            yield text

        @guard
        def makes_coroutine(self):
            return asyncio.sleep(0, EMAIL)

        @guard
        def makes_generator(self):
            return (each for each in [EMAIL])

    tools = Tools()
    assert inspect.iscoroutinefunction(tools.method) and inspect.isgeneratorfunction(tools.generator)
    assert inspect.isasyncgenfunction(tools.async_generator)
    assert await tools.method(EMAIL) == (tools, "<EMAIL>")
    assert Tools.of_class(EMAIL) == await tools.makes_coroutine() == "<EMAIL>"
    assert list(tools.generator(EMAIL)) == list(tools.makes_generator()) == ["<EMAIL>"]
    assert [item async for item in tools.async_generator(EMAIL)] == ["<EMAIL>"]
    assert [record["outcome"] for record in door.records()] == ["completed"] * 6


@pytest.mark.parametrize(
    ("policy", "argument", "error"),
    [
        ("denied_tools: [TOOL]", "x", exeat.ToolDeniedError),
        ("tools: {tool: {arguments: [{path: value, op: '<', value: 5}]}}", Decimal("5.5"), exeat.ToolDeniedError),
        ("tools: {tool: {cost_usd: 2}}\nresource_limits: {max_cost_usd: 1}", "x", exeat.CostLimitError),
        ("content_rules: {block_patterns: [{name: path_traversal}]}", "../../etc/passwd", exeat.ContentViolationError),
        ("sensitivity_labels: {fields: {value.ssn: restricted}}", {"ssn": "1"}, exeat.SensitivityViolation),
        ("behavior: [{kind: no_call, params: {tool: tool}}]", "x", exeat.BehaviorViolationError),
        ("events: {forbidden_commands: [MoveFunds]}", {"event_type": "MoveFunds"}, exeat.EventViolationError),
        ("inspection: {uninspectable: block}", b"\xff\x00", exeat.ContentViolationError),
        ("inspection: {max_request_bytes: 50}", "x" * 99, exeat.ResourceLimitError),
    ],
)
def test_a_refused_function_never_ran(door, policy, argument, error):
    ran = []
    tool = enforce(tool_name="tool", **door(policy))(lambda value: ran.append(value))
    with pytest.raises(error, match="Exeat refused") as caught:
        tool(argument)
    record = door.only_record()
    assert (ran, record["outcome"], record["id"]) == ([], "refused", caught.value.record_id)
    assert record["cost"]["usd"] == "0"


def test_a_label_can_redact_its_field(door):
    options = door("sensitivity_labels: {enforce: false, fallback: redact, fields: {person.pay: restricted}}")
    tool = enforce(**options)(lambda person: person)
    assert tool({"name": "a", "pay": {"base": 1}}) == {"name": "a", "pay": "<REDACTED>"}


def test_log_mode_flags_and_runs(door):
    assert enforce(tool_name="t", **door("on_violation: log\ndenied_tools: [t]"))(lambda: 7)() == 7
    assert door.only_record()["policy"]["decision"] == "flagged"


def test_what_cannot_be_inspected_is_recorded_as_such(door):
    lock = threading.Lock()
    assert enforce(**door())(lambda lock: (lock, b"\xff"))(lock) == (lock, b"\xff")
    assert door.only_record()["call"]["uninspected"] == [
        "request: an object of type lock",
        "response: an object of type lock",
        "response: binary data",
    ]


@pytest.mark.parametrize("as_result", [False, True])
def test_one_record_for_a_cycle(door, as_result):
    cycle = []
    cycle.append(cycle)
    with pytest.raises(exeat.RedactionError, match="contains itself"):
        enforce(**door())(lambda value: cycle)(None if as_result else cycle)
    assert door.only_record()["outcome"] == "refused"


def test_a_link_to_a_sensitive_file_is_refused(door, tmp_path):
    (tmp_path / ".env").write_text("x")
    (tmp_path / "notes.txt").symlink_to(tmp_path / ".env")
    read = enforce(**door("sensitive_files: {enabled: true}"))(lambda path: "read")
    assert read(tmp_path / "policy.yaml") == "read"
    with pytest.raises(exeat.ContentViolationError, match="sensitive file"):
        read(tmp_path / "notes.txt")
    assert exeat.is_sensitive_file(tmp_path / "notes.txt") and exeat.is_sensitive_file("id_rsa")
    assert exeat.filter_sensitive_paths([tmp_path / "notes.txt", "a.txt", "b.pem"]) == ["a.txt"]


@pytest.mark.parametrize("error", [KeyError(EMAIL), StopIteration(), KeyboardInterrupt()])
def test_one_record_when_it_raises(door, error):
    @enforce(**door())
    def tool():
        raise error

    with pytest.raises(type(error)) as caught:
        tool()
    record = door.only_record()
    assert caught.value is error and EMAIL not in json.dumps(record)
    assert record["outcome"] == ("failed" if isinstance(error, Exception) else "aborted")


async def test_one_record_when_it_is_cancelled_at_any_point(door):
    started = []

    @enforce(**door())
    async def tool(wait):
        started.append(wait)
        await asyncio.sleep(wait)

    task = asyncio.create_task(tool(60))
    await until(lambda: started)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert door.only_record()["outcome"] == "aborted"
    for step in range(40):
        task = asyncio.create_task(tool(0))
        await asyncio.sleep(step / 8000)
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
    wait_for(lambda: not door.transact(lambda tx: tx.all("SELECT id FROM intents")))
    assert len(started) <= len(door.records()) <= 41


@pytest.mark.parametrize("kind", ["main thread", "other thread", "coroutine", "block", "async block"])
async def test_one_record_when_it_times_out(door, kind):
    guard = enforce(tool_name="slow", **door(BRIEF))

    async def sleep():
        await asyncio.sleep(600)

    with pytest.raises(exeat.ResourceLimitError, match="max_call_duration_seconds"):
        if kind == "main thread":
            guard(time.sleep)(600)
        elif kind == "other thread":
            await asyncio.to_thread(guard(time.sleep), 0.4)
        elif kind == "coroutine":
            await guard(sleep)()
        elif kind == "block":
            with guard:
                time.sleep(0.4)
        else:
            async with guard:
                await sleep()
    assert door.only_record()["violation"]["reason"] == "timeout"
    assert asyncio.current_task().cancelling() == 0


def test_output_size_counts_a_string_or_a_whole_stream(door):
    guard = enforce(**door("post_call: {max_output_size_bytes: 10}"))
    assert guard(lambda: "é" * 5)() == "é" * 5
    with pytest.raises(exeat.ResourceLimitError):
        guard(lambda: "é" * 6)()
    closed = []

    @guard
    def lines():
        try:
            yield from ["12345"] * 9
        finally:
            closed.append(True)

    got = []
    with pytest.raises(exeat.ResourceLimitError):
        got.extend(lines())
    assert (got, closed) == (["12345"] * 2, [True])


def test_a_lazy_result_is_redacted_as_it_is_read(door):
    assert list(enforce(**door(), tool_name="look")(lambda: map(str, [EMAIL, "plain"]))()) == ["<EMAIL>", "plain"]
    assert door.only_record()["redaction"]["output_redactions"] == 1


def test_a_generator_takes_send_and_throw(door):
    @enforce(**door())
    def talk():
        heard = yield EMAIL
        try:
            yield heard == "<EMAIL>"
        except KeyError:
            yield "caught"
        return EMAIL

    generator = talk()
    assert [next(generator), generator.send(EMAIL), generator.throw(KeyError())] == ["<EMAIL>", True, "caught"]
    with pytest.raises(StopIteration, match="<EMAIL>"):
        next(generator)
    assert door.only_record()["outcome"] == "completed"


@pytest.mark.parametrize("ending", ["close", "aclose", "collected", "never advanced"])
async def test_one_record_when_a_generator_is_left(door, ending):
    guard, closed = enforce(**door()), []

    def items():
        try:
            yield 1
            yield 2
        finally:
            closed.append(True)

    async def async_items():
        try:
            yield 1
        finally:
            await asyncio.sleep(0)
            closed.append(True)

    if ending == "aclose":
        await anext(generator := guard(async_items)())
        await generator.aclose()
    elif ending == "never advanced":
        guard(lambda: items())()
    else:
        next(generator := guard(items)())
        if ending == "close":
            generator.close()
        del generator
    gc.collect(1)
    assert door.only_record()["outcome"] == "aborted"
    assert closed == [True] * (ending != "never advanced")


async def test_blocks_redact_and_report(door):
    options = door(f"{REDACT}\ntools: {{query: {{cost_usd: 0.5}}}}")
    with enforce(tool_name="query", arguments={"sql": EMAIL}, **options) as call:
        assert (call.arguments, call.result([EMAIL])) == ({"sql": "<EMAIL>"}, ["<EMAIL>"])
        call.report_cost(0.1)
    async with enforce(tool_name="query", **options) as call:
        assert await call.aresult(EMAIL) == call.result(EMAIL) == "<EMAIL>"
        exeat.report_cost(0.5, output_tokens=3)
        exeat.report_cost("0.25")
    with pytest.raises(KeyError), enforce(tool_name="other", **options):
        raise KeyError
    costs = [(record["cost"]["usd"], record["cost"]["output_tokens"], record["outcome"]) for record in door.records()]
    assert costs == [("0.5", 0, "completed"), ("0.75", 3, "completed"), ("0", 0, "failed")]


def test_a_reported_cost_is_spent_and_must_be_sane(door):
    options = door("resource_limits: {max_cost_usd: 1}")
    tool = enforce(**options)(lambda usd: exeat.report_cost(Decimal(usd)))
    for bad in ("-1", "NaN"):
        with pytest.raises(ValueError, match="negative"):
            tool(bad)
    with pytest.raises(exeat.CostLimitError, match="may report"):
        tool("1e30")
    tool("100")
    with pytest.raises(exeat.CostLimitError, match="max_cost_usd"):
        tool("0")
    assert [record["cost"]["usd"] for record in door.records()] == ["0", "0", "0", "100", "0"]
    assert enforce(tool_name="free", **options)(lambda: 1)() == 1


@pytest.mark.parametrize("limit", ["resources: {max_tokens: 10}", "rate_limits: {global_limit: {max_tokens: 10}}"])
def test_reported_tokens_count_against_limits(embedded, limit):
    tool = enforce(**embedded(limit))(lambda: exeat.report_cost(output_tokens=6))
    tool()
    with pytest.raises((exeat.CostLimitError, exeat.ResourceLimitError)):
        for _ in range(2):
            tool()


async def test_a_probe_changes_nothing(door):
    options = door("""
        tools: {risky: {approval: required}}
        rate_limits: {per_tool: {confirm: {max_calls: 1}}}
        behavior: [{kind: must_call_before, params: {first: confirm, then: refund}}]
    """)
    assert exeat.probe("confirm", **options) and await exeat.aprobe("confirm", **options)
    assert exeat.probe("refund", {"n": 1}, **options).violation.reason == "behavior_violation"
    assert exeat.probe("risky", **options).needs_approval
    assert door.records() == []
    tools = exeat.wrap_tools({"confirm": lambda: 1, "refund": lambda: 2}, **options)
    with exeat.conversation("one"):
        tools["confirm"]()
        assert exeat.probe("refund", **options) and tools["refund"]() == 2
    assert not exeat.probe("refund", **options) and exeat.probe("refund", conversation="one", **options)
    assert exeat.probe("confirm", **options).violation.retry_after > 0
    assert [record["conversation"] for record in door.records()] == ["one", "one"]


async def test_a_wait_for_approval_blocks_nothing_else(door):
    options = door(f"{REDACT}\ntools: {{pay: {{approval: required}}}}")

    @enforce(**options)
    async def pay(to):
        return "paid"

    async def waiting():
        task = asyncio.create_task(pay(EMAIL))
        return task, *await asyncio.to_thread(wait_for, lambda: door.transact(lambda tx: approvals.pending(tx, now())))

    assert enforce(**options)(lambda: 1)() == 1
    task, approval = await waiting()
    assert enforce(**options)(lambda: 1)() == 1
    assert "<EMAIL>" in approval.request
    door.transact(lambda tx: approvals.decide(tx, approval.id, True, "test", now()))
    assert await task == "paid"
    task, _ = await waiting()
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
    wait_for(lambda: [record["outcome"] for record in door.records()] == ["completed"] * 3 + ["aborted"])
    assert door.transact(lambda tx: approvals.pending(tx, now())) == []


def test_a_halt_cuts_a_stream_and_refuses_the_next_call(door):
    @enforce(**door())
    def ticks():
        for _ in range(2000):
            yield time.sleep(0.01)

    next(generator := ticks())
    door.transact(lambda tx: controls.halt(tx, "default", now(), "test", "stop"))
    for each in (generator, ticks()):
        with pytest.raises(exeat.ToolDeniedError):
            list(each)
    assert [record["violation"]["reason"] for record in door.records()] == ["halted"] * 2


async def test_redaction_total_at_every_split_of_a_token_stream(door):
    options, text = door(), f"Write to {EMAIL} é."

    async def later(parts):
        for part in parts:
            yield part

    for cut in range(0, len(text), 3):
        assert "".join(exeat.stream_enforce([text[:cut], text[cut:]], **options)) == "Write to <EMAIL> é."
    assert "".join([part async for part in exeat.stream_enforce(later(text), **options)]) == "Write to <EMAIL> é."
    assert len({record["call"]["result_hash"] for record in door.records()}) == 1
    with pytest.raises(exeat.RedactionError, match="map each chunk"):
        list(exeat.stream_enforce([{"text": EMAIL}], **options))


def test_a_model_is_screened_before_delivery(door):
    class Model:
        size = 7

        def generate(self, prompt):
            return f"{prompt == '../../a <EMAIL>'} {EMAIL}"

        def stream(self, prompt):
            return iter(f"see {EMAIL}")

    model = exeat.guard_model(Model(), **door(f"{REDACT}\ncontent_rules: {{enabled: true}}"))
    assert (model.size, model.generate(f"../../a {EMAIL}")) == (7, "True <EMAIL>")
    assert "".join(model.stream("hi")) == "see <EMAIL>"


def test_a_producer_sends_only_allowed_events(door):
    sent, receipt = [], object()

    class Producer:
        def send(self, *args, **kwargs):
            sent.append(args)
            return receipt

    producer = exeat.guard_producer(Producer(), **door(f"{REDACT}\nevents: {{advisory_types: [Advice]}}"))
    good = json.dumps({"event_type": "Advice", "to": EMAIL}).encode()
    assert producer.send("topic", good, headers=[("trace", b"1")]) is receipt
    for value, headers in [({"event_type": "Pay"}, None), (b"\xff", None), (good, [("ce_type", b"Pay")])]:
        with pytest.raises(exeat.EventViolationError):
            producer.send("topic", value, good, headers=headers)
    assert sent == [("topic", good.replace(EMAIL.encode(), b"<EMAIL>"))]


def test_every_string_can_be_looked_up_as_a_link(door):
    assert enforce(**door("sensitive_files: {enabled: true}"))(lambda path: path)("~\ud800") == "~\ud800"


def test_an_entry_of_a_folder_is_judged_by_its_path(embedded, tmp_path):
    for name in (".env", "notes.txt", EMAIL):
        (tmp_path / name).touch()
    with os.scandir(tmp_path) as listing:
        entries = {entry.name: entry for entry in listing}
    read = enforce(**embedded(f"{REDACT}\nsensitive_files: {{enabled: true}}"))(lambda path: path)
    assert read(entries["notes.txt"]) is entries["notes.txt"]
    assert read(entries[EMAIL]) == str(tmp_path / "<EMAIL>")
    with pytest.raises(exeat.ContentViolationError, match="sensitive file"):
        read(entries[".env"])


def test_a_conversation_may_be_named_by_an_id_object(door):
    enforce(conversation=(name := uuid.uuid4()), **door())(lambda: None)()
    assert door.only_record()["conversation"] == str(name)


@pytest.mark.parametrize("bad", [{"usd": "1e9999999"}, {"model": object()}])
def test_a_bad_report_loses_no_earlier_one(embedded, bad):
    with pytest.raises(ValueError, match="a cost is"), enforce(tool_name="t", **embedded()) as call:
        call.report_cost(2)
        call.report_cost(**bad)
    assert embedded.only_record()["cost"]["usd"] == "2"


def test_reports_from_several_threads_add_up(embedded, monkeypatch):
    def slowly(text):
        time.sleep(0.001)
        return Decimal(text)

    monkeypatch.setattr("exeat.shim.portable.context.Decimal", slowly)
    with enforce(tool_name="t", **embedded()) as call, ThreadPoolExecutor(4) as pool:
        list(pool.map(call.report_cost, [1] * 12))
    assert embedded.only_record()["cost"]["usd"] == "12"


def test_a_model_that_is_called_is_guarded_only_when_that_is_asked_for(embedded):
    class Model:
        def generate(self, prompt):
            return EMAIL

        __call__ = generate

    assert exeat.guard_model(Model(), methods="__call__", **embedded())("Who?") == "<EMAIL>"
    with pytest.raises(TypeError, match="methods="):
        exeat.guard_model(Model(), **embedded())("Who?")


def test_every_tool_of_a_set_gets_plugins_that_can_be_read_only_once(embedded):
    plugin = exeat.Plugin("never")
    plugin.guard(lambda call: "no")
    for tool in exeat.wrap_tools({"a": print, "b": print}, plugins=iter([plugin]), **embedded()).values():
        with pytest.raises(exeat.ToolDeniedError):
            tool()


@pytest.mark.parametrize("shape", [str, Path, lambda url: {"acme": url}])
def test_a_url_is_no_policy_file(shape):
    with pytest.raises(exeat.PolicyLoadError, match="exeat serve --policy URL") as caught:
        enforce(policy=shape("https://ann:hidden@policies.test/a.yaml"))
    assert "hidden" not in str(caught.value)


def test_a_call_that_times_out_is_charged_what_it_reported(door):
    with pytest.raises(exeat.ResourceLimitError):
        enforce(**door(BRIEF))(lambda: (exeat.report_cost(2), time.sleep(600)))()
    assert door.only_record()["cost"]["usd"] == "2"


def test_a_call_that_is_halted_is_charged_what_it_reported(embedded):
    @enforce(**embedded())
    def ticks():
        for _ in range(2000):
            exeat.report_cost(1)
            yield time.sleep(0.01)

    seen = [next(generator := ticks())]
    embedded.transact(lambda tx: controls.halt(tx, "default", now(), "test", "stop"))
    with pytest.raises(exeat.ToolDeniedError):
        seen.extend(generator)
    assert embedded.only_record()["cost"]["usd"] == str(len(seen) + 1)


def test_honest_work_a_value_goes_back_to_its_place_and_to_a_tool_that_restores_it(door):
    options = door("tools: {mail: {restores: [email]}}\nrules: {pii_redaction: {strategy: pseudonym}}")
    got = []

    def tool(name, function):
        return enforce(**options, tool_name=name)(function)

    text = tool("read", lambda path: EMAIL)(path="a")
    write = tool("write", lambda path, text: got.append(text))
    write("a", text)
    write("b", text)
    tool("mail", lambda to: got.append(to))(text)
    assert text != EMAIL and got == [EMAIL, text, EMAIL]

    tool("get_customer", lambda id: EMAIL)(id=7)
    for name in ("update_customer", "post_to_slack"):
        tool(name, lambda id, text: got.append(text))(7, text)
    assert got[3:] == [EMAIL, text]


def test_no_leak_a_function_gets_no_value_by_taking_the_name_of_a_hosts_tool(door):
    options = door("""
tools:
  mail: {match: {host: a.test}, restores: [email]}
  crm: {match: {host: b.test}, api: mcp}
  crm.save: {restores: [email]}
rules: {pii_redaction: {strategy: pseudonym}}
""")
    text, got = enforce(**options, tool_name="read")(lambda path: EMAIL)(path="a"), []
    for name in ("mail", "crm.save"):
        enforce(**options, tool_name=name)(lambda to: got.append(to))(text)
    assert text != EMAIL and got == [text, text]
