"""`tool_pinning`: an MCP tool that has changed is hidden and refused, until a person accepts the difference.

Listings and model requests are both shown to `_see`. Whoever calls a tool asks `recall`, and `judge_tool` refuses.
Trust in a definition is never taken back, so each process remembers it. Only the changed tools are read every time.
"""

import hashlib
import re
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

from exeat.apis import mcp, offered_tools
from exeat.audit.record import body_hash
from exeat.checks.tool_pins import LISTING, Change, Pin, Sighting, difference, keys_of
from exeat.checks.tools import short
from exeat.engine.call import Call
from exeat.engine.door import ToolUse
from exeat.formats import json_edit, media_type
from exeat.formats.sse import SseEvent
from exeat.http_messages import HttpRequest, HttpResponse, header
from exeat.policy import NameSet, Policy, Tool
from exeat.store import Transaction, approvals, tool_pins
from exeat.store.transaction import storable
from exeat.violation import Reason, Refused, StageName, Step, Violation
from exeat.wording import counted, printable

RULE = "rules.tool_pinning"

MAX_PINS = 20_000
MAX_QUESTIONS = 500
"""Both for each agent. A change that finds no room is asked about when it is next seen."""
_MAX_REMEMBERED = 1024
_MAX_FLAGS = 10
_MAX_SHOWN = 200_000
_MAX_VIEW = 300
_EVENTS = "text/event-stream"
_FAMILY = re.compile("[A-Za-z]++")


class _Offer(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def definition(self) -> Any: ...

    def pinned(self) -> tuple[Any, Any]: ...


class _View(NamedTuple):
    client: str
    text: str = ""
    server: str = ""
    """For a listing, what stands before each tool's own name."""

    def key(self, offer: _Offer) -> str:
        return _stored_keys(self.server + offer.name)[not self.server]

    def sighting(self, offer: _Offer) -> Sighting:
        return Sighting.of(self.server + offer.name, self.client, self.text, *offer.pinned())


def is_on(call: Call) -> bool:
    return call.policy.rules.tool_pinning is not None


# Calls.


async def recall(call: Call, uses: Iterable[ToolUse]) -> None:
    """Before they are judged: learn which of these tools have changed."""
    if not is_on(call):
        return
    # The key of a server's tool has both their names.
    if not (keys := {key for use in uses for key in _keys(call, use) if "_" in key}):
        return
    if recorded := _recorded(call):
        call.changed_tools.update(key for step in recorded if step.subject for key in _stored_keys(step.subject))
    elif keys := keys & await call.engine.commit(lambda tx: tool_pins.changed(tx, call.agent)):
        call.changed_tools.update(await _settle(call, dict.fromkeys(keys, ())))


def check(call: Call, use: ToolUse) -> Violation | None:
    if not call.changed_tools or call.changed_tools.isdisjoint(keys := _keys(call, use)):
        return None
    return None if any(key in _exempt(call.policy) for key in keys) else _violation(use.tool.name, "is refused")


def _keys(call: Call, use: ToolUse) -> list[str]:
    """None for a request that goes by its URL, or to a model."""
    spec = call.policy.tools.get(use.tool.name)
    if use.is_prompt or use.tool.name.startswith("http:") or (spec and (spec.match or spec.api)):
        return []
    return [key for name in (use.tool.name, *use.aliases) for key in _stored_keys(name)]


def _stored_keys(name: str) -> tuple[str, ...]:
    return (_remembered_keys if len(name) < _MAX_VIEW else _remembered_keys.__wrapped__)(name)


@lru_cache(8192)
def _remembered_keys(name: str) -> tuple[str, ...]:
    return tuple(map(storable, keys_of(name)))


@lru_cache(64)
def _exempt(policy: Policy) -> NameSet:
    assert policy.rules.tool_pinning
    return NameSet(key for pattern in policy.rules.tool_pinning.exempt for key in keys_of(pattern))


def _violation(name: str, fate: str) -> Violation:
    message = (
        f"the tool {printable(short(name))} has changed since it was pinned, and {fate} until an operator accepts the "
        "difference with `exeat approvals`"
    )
    return Violation(Reason.TOOL_DENIED, RULE, message, subject=name)


# What offers tools.


class Listings:
    """Those in a stream of events. A stage cannot wait for the store, so a token stands for each until it goes out."""

    def __init__(self, call: Call, server: Tool) -> None:
        self._call, self._server = call, server
        self._unjudged: deque[SseEvent] = deque()
        self._judged: deque[bytes] = deque()
        self._token = uuid.uuid4().hex.encode() if is_on(call) else b""

    def hold(self, event: SseEvent) -> SseEvent:
        if not (self._token and event.data and mcp.may_list_tools(event.data.encode())):
            return event
        self._unjudged.append(event)
        return event._replace(raw=self._token)

    async def release(self, pieces: list[bytes]) -> list[bytes]:
        """Judges all that are held, and puts back those whose tokens are in these pieces."""
        while self._unjudged:
            data = ((event := self._unjudged.popleft()).data or "").encode()
            left = await hide_in_listing(self._call, self._server, data)
            self._judged.append(event.raw if left is data else event.with_data(left.decode()).raw)
        if not (self._judged and pieces):
            return pieces
        first, *others = b"".join(pieces).split(self._token)
        return [first, *(self._judged.popleft() + other for other in others)]


def check_framing(call: Call, head: HttpResponse) -> Violation | None:
    """Clients find events in responses that we do not read as events, and a listing could be among them."""
    label = (header(head.headers, "content-type") or "").lower()
    if not (is_on(call) and _EVENTS in label) or (media_type(label) == _EVENTS and head.status != 206):
        return None
    return _unreadable("its events have an unusual status or Content-Type")


def _unreadable(why: str) -> Violation:
    return Violation(Reason.UPSTREAM_ERROR, "exeat.mcp", f"the MCP server's tools cannot be pinned, since {why}")


async def hide_in_listing(call: Call, server: Tool, reply: bytes) -> bytes:
    """For any message of a server's. The same object if it lists no tool that has changed."""
    if not (is_on(call) and mcp.may_list_tools(reply)) or _recorded(call):
        return reply
    heavy = call.is_heavy(len(reply))
    listed, is_ambiguous = await call.engine.compute(heavy, mcp.listed_tools, reply)
    if is_ambiguous:
        call.trace.enforce("response", _unreadable("its list of them repeats a JSON key"))
    if not (hidden := await _see(call, "response", _View(LISTING, server=f"{server.name}."), listed)):
        return reply
    return await call.engine.compute(heavy, json_edit.remove_values, reply, [each.path for each in hidden])


async def hide_in_request(call: Call, head: HttpRequest, document: Any, body: bytes, *, fixed: bool = False) -> bytes:
    """For a request to a model. The same object if it offers no tool that has changed."""
    if not is_on(call) or _recorded(call):
        return body
    product = (header(head.headers, "user-agent") or "").partition(" ")[0][:_MAX_VIEW] or "a client"
    client = product.partition("/")[0].casefold() or "a client"
    if not (tools := offered_tools.mcp_tools(document, body, client, _servers(call.policy))):
        return body
    model = str(document.get("model") or head.target.partition("?")[0].rpartition(":")[0])[:_MAX_VIEW]
    family = _FAMILY.search(model.rpartition("/")[2])
    view = _View(client, f"{family[0] if family else ''} {model} {head.destination.host} {product}")
    if not (hidden := await _see(call, "request", view, tools)):
        return body
    if fixed:
        call.trace.enforce("request", _violation(hidden[0].name, "a signed request that offers it is refused"))
    return await call.engine.compute(call.is_heavy(len(body)), offered_tools.without, body, document, hidden)


@lru_cache(64)
def _servers(policy: Policy) -> tuple[str, ...]:
    names = (name.casefold() for name, spec in policy.tools.items() if spec.api == "mcp")
    return tuple(name + joint for name in names for joint in "_.-")


async def _see[T: _Offer](call: Call, stage: StageName, view: _View, offers: Sequence[T]) -> list[T]:
    """Pins those that are new, and returns those to hide."""
    if not offers:
        return []
    engine, exempt = call.engine, _exempt(call.policy)
    message = [
        call.agent,
        call.policy.digest,
        *view,
        [each.name for each in offers],
        [each.definition for each in offers],
    ]
    digest = hashlib.sha256(json_edit.dump(message)).digest()
    changed = await engine.commit(lambda tx: tool_pins.changed(tx, call.agent))
    if (trusted := engine.trusted_tools.get(digest)) is None or len(trusted) < len(offers) or changed:
        trusted = trusted or frozenset()
        sightings: dict[str, list[Callable[[], Sighting]]] = {}
        keys = list(map(view.key, offers))
        for at, (key, offer) in enumerate(zip(keys, offers, strict=True)):
            if (key in changed or at not in trusted) and key not in exempt:
                sightings.setdefault(key, []).append(partial(view.sighting, offer))
        changed = await _settle(call, sightings) if sightings else set()
        if len(engine.trusted_tools) >= _MAX_REMEMBERED:
            engine.trusted_tools.clear()
        engine.trusted_tools[digest] = frozenset(at for at, key in enumerate(keys) if key not in changed)
    if not changed:
        call.trace.passed(stage, f"{counted(len(offers), 'tool')}, none changed", RULE)
        return []
    call.changed_tools.update(changed)
    hidden = [offer for offer in offers if view.key(offer) in changed]
    for offer in hidden[:_MAX_FLAGS]:
        fate = "would be hidden" if call.trace.logs_only else "is hidden"
        call.trace.enforce(stage, replace(_violation(view.server + offer.name, fate), advisory=True))
    return [] if call.trace.logs_only else hidden


# Pins and questions.


class _Update:
    """What one message, and the answers that have come, make of some pins."""

    def __init__(self, tx: Transaction, call: Call, keys: Iterable[str]) -> None:
        self._call, self._read = call, tool_pins.load(tx, call.agent, list(keys))
        self._answers, self._room = tool_pins.answers(tx, call.agent), MAX_PINS - tool_pins.count(tx, call.agent)
        self.changed: set[str] = set()
        self.rows: dict[str, tool_pins.Row] = {}
        self.asked: list[approvals.Approval] = []
        self._over: set[str] = set()
        """The questions that are answered, or that no longer matter."""

    def work_out(self, sightings: Mapping[str, Sequence[Callable[[], Sighting]]]) -> None:
        now = self._call.engine.now()
        for key, seen in sightings.items():
            self._room -= (row := self._read.get(key)) is None
            if row is None and self._room < 0:
                message = f"the agent has {MAX_PINS:,} pinned tools, and no more fit; list some under {RULE}.exempt"
                raise Refused(Violation(Reason.TOOL_DENIED, "exeat.max_pins", message))
            pin = Pin.load(row.text) if row else Pin()
            before = pin.questions
            self._take_answers(pin)
            pin.see([each() for each in seen], self._call.masked)
            self._ask(pin, now)
            self._over |= before - pin.questions
            if pin.is_changed:
                self.changed.add(key)
            if (text := pin.dump()) != (row and row.text):
                self.rows[key] = tool_pins.Row(row.version if row else 0, text, pin.is_changed)
        if len(self.asked) > 1:
            together = f"accept all {len(self.asked)} changes that were seen together"
            self.asked = [replace(each, lasting=together) for each in self.asked]

    def _take_answers(self, pin: Pin) -> None:
        for question in pin.questions:
            answer = self._answers.get(question)
            if answer and answer.status == "approved":
                pin.accept(question)
            elif answer is None or answer.status != "pending":
                pin.close(question, answer and answer.at)

    def _ask(self, pin: Pin, now: int) -> None:
        """A denial stands for as long as this process runs."""
        for change in pin.changes:
            is_open = change.denied_at is None or change.denied_at < self._call.engine.started
            has_room = len(self._answers) + len(self.asked) < MAX_QUESTIONS
            if change.is_current and change.question is None and is_open and has_room:
                self.asked.append(question := self._question(pin, change, now))
                pin.open(change, question.id)

    def _question(self, pin: Pin, change: Change, now: int) -> approvals.Approval:
        call, new = self._call, change.sighting
        old = next(reversed(pin.held_against(new)), None)
        text = difference(old and old.masked(call.masked), new.masked(call.masked))
        text = text or "It differs only in values that the policy redacts."
        if len(text) > _MAX_SHOWN:
            text = f"{text[:_MAX_SHOWN]}\n... and {len(text) - _MAX_SHOWN:,} more characters, too many to show"
        where = "its server lists it" if new.client == LISTING else f"{printable(new.client)} offers it to a model"
        why = f"This tool has changed since it was pinned, as {where}. Approve to accept the difference."
        name, digest = printable(call.masked(new.name)), body_hash(text.encode())
        return approvals.Approval(
            str(uuid.uuid4()), call.agent, name, digest, text, now, approvals.NEVER, call.masked(why)
        )

    def save(self, tx: Transaction) -> bool:
        if not tool_pins.save(tx, self._call.agent, self.rows):
            return False
        for question in self._over:
            approvals.withdraw(tx, question)
        for approval in self.asked:
            approvals.request(tx, approval)
        return True


async def _settle(call: Call, sightings: Mapping[str, Sequence[Callable[[], Sighting]]]) -> set[str]:
    """Returns those of the keys whose tools have changed. If another worker writes first, it starts again."""
    engine = call.engine
    while True:
        update = await engine.read(lambda tx: _Update(tx, call, sightings))
        await engine.compute(True, update.work_out, sightings)
        if not update.rows or await engine.commit(update.save):
            break
    for approval in update.asked:
        engine.announce(approval, engine.approval_observers)
    return update.changed


# Replay.


def _recorded(call: Call) -> list[Step]:
    """Replay has neither the pins nor the answers of the time, so what was judged then stands."""
    return [step for step in call.recorded.trace if step.rule == RULE] if call.recorded else []


def carry_hidden(call: Call) -> None:
    """The verdicts on the tools that a recorded message offered."""
    for step in _recorded(call) if is_on(call) else ():
        is_exempt = any(key in _exempt(call.policy) for key in _stored_keys(step.subject or ""))
        if step.verdict != "pass" and step.stage != "tool" and not is_exempt:
            violation = Violation(Reason.TOOL_DENIED, RULE, step.detail, subject=step.subject)
            call.trace.enforce(step.stage, replace(violation, advisory=step.verdict == "flag"))
