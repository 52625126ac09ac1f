"""What is remembered of a history changes no result, and spares the work."""

import gc
import hashlib
import json
import tracemalloc

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from exeat.apis import Role, estimates, model_api
from exeat.apis.hosted_requests import read_work
from exeat.checks.behavior import identity
from exeat.formats import json_history
from exeat.formats.json_parts import Parted
from exeat.formats.recent import Recent
from exeat.redact import history
from exeat.redact.finding import Finder
from exeat.redact.known import LiteralScanner
from exeat.redact.places import Counterpart
from exeat.redact.plan import Label, Watch
from exeat.redact.vault import Vault
from exeat.violation import Refused
from tests.support import providers
from tests.support.fuzzing import SCALE
from tests.support.histories import STYLES, document, message, turns, written
from tests.support.inspecting import (
    AWS_KEY,
    BOTH,
    EMAIL,
    GITHUB_TOKEN,
    JSON,
    PASSWORD,
    PEM,
    PSEUDONYMS,
    inspection,
    request,
    response,
)

POLICIES = (
    PSEUDONYMS,
    BOTH,
    "{pii_redaction: {action: warn}, secret_detection: {strategy: pseudonym}, content_rules: "
    "{block_patterns: [{name: word, pattern: forbidden, action: redact, scope: [tool_results]}]}}",
    "{secret_detection: {action: block}}",
)
LINES = PEM.split("\n")
TEXTS = (
    "go on",
    "café \U0001f600 \ud800",
    f"mail {EMAIL} or use {AWS_KEY}",
    f'password = "{PASSWORD}"',
    f"it was {PASSWORD} all along",
    'password = "sunflower"',
    "a sunflower grows",
    "password = 'with\"a-Quote9'",
    "a forbidden word",
    "https://files.test/cat.png",
    "Secret",
    "--password",
    PEM,
    *LINES[:2],
    LINES[-1],
)
VALUES = (
    {"command": ["mysql", "--password", PASSWORD]},
    {"--password": None},
    {"name": "DB_PASSWORD", "value": PASSWORD},
    {EMAIL: 1, "bob" + EMAIL: 4111111111111111},
    {"lines": LINES},
    {"kind": "Secret"},
    {"data": {"tls": "aHVudGVyMi1odW50ZXIy"}},
    {"authorization_token": "opaque"},
    {"text": json.dumps({"token": GITHUB_TOKEN})},
)
FIELDS = (
    {},
    {"system": f"Write to {EMAIL}.", "max_tokens": 1},
    {"system": [{"type": "text", "text": PASSWORD, "cache_control": {"ttl": "1h"}}], "max_tokens": 10},
    {"tools": [{"type": "web_search_20250305"}, {"name": "sunflower", "input_schema": {"type": "object"}}]},
    {"name": "DB_PASSWORD", "value": PASSWORD},
    {"role": "assistant", "note": "sunflower"},
    {EMAIL: [{"a": 1}], "stop": [], "seed": 4111111111111111},
)
KINDS = ("user", "assistant", "call", "result", "thought", "image")
MESSAGES = st.tuples(st.sampled_from(KINDS), st.sampled_from(TEXTS + VALUES))
STEPS = st.tuples(
    st.integers(0, 1),
    st.one_of(
        st.tuples(st.just("add"), st.lists(MESSAGES, min_size=1, max_size=4)),
        st.tuples(st.just("add"), st.lists(MESSAGES, min_size=14, max_size=20)),
        st.tuples(st.just("compact"), st.integers(1, 5)),
        st.tuples(st.just("fields"), st.sampled_from(FIELDS)),
        st.tuples(st.just("restore"), st.none()),
        st.tuples(st.just("forget"), st.none()),
    ),
)


@pytest.fixture(autouse=True)
def memory(monkeypatch):
    monkeypatch.setattr(json_history, "SMALLEST", 0)
    monkeypatch.setattr(json_history, "ALWAYS", 0)
    monkeypatch.setattr(history, "memory", fresh := Recent(1 << 24))
    return fresh


class Agent:
    def __init__(self, dialect="anthropic", policy=PSEUDONYMS, *, remembers=True, **options):
        self.endpoint = model_api(providers.APIS[dialect]).endpoint("POST", providers.target(dialect))
        self.vault, self._policy, self._remembers, self._options = Vault(), policy, remembers, options

    def _call(self):
        looking = inspection(self._policy, **self._options)
        looking.meet(Counterpart("model.test", "model.test", is_model=True), self.vault, frozenset())
        return looking

    def _learn(self, looking):
        for name, text in looking.minted.items():
            self.vault.add(name, text)

    def send(self, body):
        """Everything that a call takes from its request."""
        looking = self._call()
        try:
            inspected = looking.request(request(body, JSON), self.endpoint.role, is_history=self._remembers)
        except Refused as refused:
            return {"refused": refused.violation}
        self._learn(looking)
        value, stored = inspected.document, inspected.stored.body
        asked = self.endpoint.read_request(value)
        return {
            "sent": inspected.sent.body,
            "stored": stored,
            "hash": (stored.sha256()[0] if isinstance(stored, Parted) else hashlib.sha256(stored)).digest(),
            "document": (value, inspected.duplicate_keys),
            "said": (looking.findings(), looking.origins.counts(), looking.flags, looking.uninspected, looking.minted),
            "messages": list(asked.messages),
            "tracing": (list(identity._keys_to_try(asked)), identity._trace(asked).key, identity.ends_of(asked)),
            "work": read_work(value),
            "estimates": (estimates.input_bound(asked, value, len(body)), estimates.input_guess(asked, value)),
        }

    def hear(self):
        """The arguments of a call in which the model uses every pseudonym, as the agent gets them."""
        looking, arguments = self._call(), {"command": " ".join(f'"{name}"' for name in sorted(self.vault.values))}
        heard = looking.response(response(arguments, JSON), lambda *_: Role.TOOL_ARGUMENTS, looking.origins.restorer())
        self._learn(looking)
        return heard.document


@settings(max_examples=40 * max(SCALE, 1), deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(("anthropic", "chat", "responses", "gemini")),
    st.sampled_from(POLICIES[:1] + POLICIES),
    st.sampled_from(STYLES),
    st.sampled_from((1 << 24, 200_000)),
    st.lists(STEPS, min_size=2, max_size=8),
)
@example("chat", BOTH, {}, 1 << 24, [(0, ("add", [("user", line)])) for line in LINES])
@example("gemini", BOTH, {}, 1 << 24, [(0, ("add", [("call", value)])) for value in VALUES[5:7]])
@example("chat", PSEUDONYMS, {}, 1 << 24, [(0, ("add", [("user", TEXTS[5])])), (0, ("fields", FIELDS[5]))])
@example("chat", BOTH, {}, 1 << 24, [(0, ("fields", fields)) for fields in FIELDS])
@example("anthropic", BOTH, {}, 1 << 24, [(0, ("add", [(kind, EMAIL) for kind in KINDS])), (0, ("compact", 2))])
def test_cached_and_uncached_results_are_equal(dialect, policy, style, room, steps):
    history.memory = Recent(room)
    cached, uncached = Agent(dialect, policy), Agent(dialect, policy, remembers=False)
    conversations, fields = ([], []), {}
    for number, (action, what) in steps:
        messages = conversations[number]
        if action == "add":
            messages += [message(dialect, *each) for each in what]
        elif action == "compact":
            messages[:what] = [message(dialect, "user", "So far, nothing.")]
        elif action == "fields":
            fields = what
        elif action == "restore":
            heard = cached.hear()
            assert heard == uncached.hear()
            messages.append(message(dialect, "call", heard))
        else:
            cached.vault, uncached.vault = Vault(), Vault()
        body = written(document(dialect, messages, marked=(-1,), **fields), style)
        assert cached.send(body) == uncached.send(body)


@pytest.fixture
def scanned(monkeypatch):
    texts, scan = [], Finder.scan
    monkeypatch.setattr(Finder, "scan", lambda *given: texts.extend(given[2]) or scan(*given))

    def since_last_asked():
        numbers = [int(text.split()[1]) for text in texts if text.startswith("turn ")]
        texts.clear()
        return numbers

    return since_last_asked


def test_a_turn_scans_only_what_it_adds_or_marks_anew(scanned):
    agent = Agent()
    agent.send(turns(50))
    assert scanned() == list(range(50))
    agent.send(turns(40, word="other"))
    agent.send(turns(52))
    assert scanned() == [48, 49, 50, 51]
    agent.send(turns(52, first=21))
    assert scanned() == [21]


@pytest.mark.parametrize("other", [{"key": b"o" * 32}, {"policy": "{pii_redaction: {}}"}])
def test_another_agent_or_plan_starts_afresh(scanned, other):
    Agent().send(turns(20))
    scanned()
    Agent(**other).send(turns(20))
    assert scanned() == list(range(20))


@pytest.mark.parametrize("others", [0, 99, 150])
def test_a_value_that_becomes_known_is_found_in_old_text(others):
    agent = Agent()
    agent.send(
        written(document("anthropic", [message("anthropic", "user", f"u{n}.{EMAIL}") for n in range(others + 1)]))
    )
    old = written(document("anthropic", [message("anthropic", "user", f"{n}: try {PASSWORD}") for n in range(20)]))
    assert agent.send(old)["sent"] == old
    agent.send(written(document("anthropic", [message("anthropic", "user", f'password = "{PASSWORD}"')])))
    after = agent.send(old)
    assert PASSWORD.encode() not in after["sent"] + after["stored"] and after["sent"].count(b"EXEAT_PASSWORD") == 20


def test_a_plugin_is_asked_about_old_text_on_every_turn():
    scanner = LiteralScanner()
    agent = Agent(extra=(Watch(scanner, {"email": Label("email", "redact", "placeholder", "plugin")}),))
    assert agent.send(turns(20))["sent"] == turns(20)
    scanner.add("turn 3", "email")
    assert agent.send(turns(20))["sent"] == turns(20).replace(b"turn 3 ", b"<EMAIL> ")


@pytest.mark.parametrize(
    "content",
    [lambda n: f"{n} \U0001f600 " + "word " * 400, lambda n: [n, *[[]] * 300], lambda n: f"{n} " + "a@b.org " * 50],
    ids=["wide text", "empty lists", "findings"],
)
def test_memory_stays_within_its_bound(content):
    history.memory, agent = Recent(bound := 400_000), Agent(policy=BOTH)
    agent.send(turns(2))
    tracemalloc.start()
    try:
        for first in range(0, 60, 4):
            agent.send(
                written(document("anthropic", [message("anthropic", "call", content(first + n)) for n in range(4)]))
            )
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
        history.memory = None
        gc.collect()
        assert bound // 20 < held - tracemalloc.get_traced_memory()[0] < bound
    finally:
        tracemalloc.stop()
