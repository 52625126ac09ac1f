"""Names a call's conversation, and runs behaviour rules against its state in the store.

Each method is part of one transaction.
"""

import hashlib
import json
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from exeat.audit.record import CallInfo, Entry, PolicyInfo, Record
from exeat.checks.behavior import identity
from exeat.checks.behavior.monitor import Judged, State, monitor_for
from exeat.checks.behavior.turns import Turn
from exeat.engine.services import Engine
from exeat.policy import Policy
from exeat.store import Transaction, controls, conversations, trail
from exeat.turn import ModelReply, ModelRequest, ToolCall, Usage
from exeat.violation import Refused, Violation

HEADER = "x-exeat-conversation"
DEFAULT = "default"
"""Holds the calls that have neither the header nor a message history."""

_SECOND = 1_000_000
_REMEMBERED = 30 * 86_400 * _SECOND
"""Counts outlive idleness by this long, so that a pause sheds no limit."""
_CREDIT_LIFE = 600 * _SECOND
_MAX_NAME = 200


class _Links:
    def __init__(self, tx: Transaction, agent: str, now: int) -> None:
        self._tx, self._agent, self._now = tx, agent, now

    def get(self, key: str, /) -> str | None:
        return conversations.resolve(self._tx, self._agent, [key], self._now)

    def __setitem__(self, key: str, value: str, /) -> None:
        conversations.alias(self._tx, self._agent, [key], value, self._now + _REMEMBERED)


class Conversation:
    def __init__(
        self,
        engine: Engine,
        agent: str,
        policy: Policy,
        stops: Callable[[Violation], bool],
        name: str | None,
        *,
        is_safe: bool,
    ) -> None:
        """`is_safe`: the agent's name for it holds nothing that the policy redacts."""
        self._engine, self._agent, self._policy, self._stops = engine, agent, policy, stops
        self.monitor = monitor_for(policy.rules)
        self._named = bool(name)
        self._key = DEFAULT
        if name:
            # Two names that are redacted alike must still be two conversations.
            self._key = name if is_safe and len(name) <= _MAX_NAME else f"#{self._digest(name)[:32]}"
        self.name = self._key if name else None
        """For the record. None until the call has a part in a conversation."""
        self._ends: tuple[ModelRequest, identity.Ends] | None = None

    def ends(self, request: ModelRequest) -> identity.Ends:
        if self._ends is None or self._ends[0] is not request:
            self._ends = request, identity.ends_of(request)
        return self._ends[1]

    # Under a policy with no behaviour rules, a name serves only the record.

    def follow(self, tx: Transaction, request: ModelRequest) -> str | None:
        """The name of the conversation that a request goes on with."""
        if not (self.name or self.monitor):
            self.name = identity.find_by_id(self._links(tx), request)
            self.begin_with(request, None)
        return self.name

    def go_on_as(self, name: str) -> None:
        """It answers a tool call of that conversation, whose start its history may have lost."""
        if name and not (self._named or self.monitor):
            self.name = name

    def begin_with(self, request: ModelRequest, reply: ModelReply | None) -> None:
        if not (self.name or self.monitor) and (beginning := identity.beginning(self.ends(request), reply)):
            digest = self._digest(beginning)
            self.name = f"{digest[:8]}-{digest[8:12]}-{digest[12:16]}-{digest[16:20]}-{digest[20:32]}"

    def link_by_id(self, tx: Transaction, request: ModelRequest, reply: ModelReply) -> None:
        if self.name and not self._named:
            identity.link_by_id(self._links(tx), self.name, request, reply)

    # Behaviour rules.

    def begin_turn(self, tx: Transaction, request: ModelRequest) -> Sequence[Violation]:
        if not self._named:
            tx.lock_agent(self._agent)
            self._key = identity.find_conversation(self._links(tx), request) or str(uuid.uuid4())
            self.name = self._key
        return self._advance(tx, lambda state: self.monitor.begin_turn(state, request))

    def call_tools(self, tx: Transaction, calls: Sequence[ToolCall], turn: Turn | None = None) -> Sequence[Violation]:
        if not self._watches(calls, turn):
            return ()
        self.name = self._key
        return self._advance(tx, lambda state: self.monitor.call_tools(state, calls, turn))

    def probe(self, tx: Transaction, calls: Sequence[ToolCall], turn: Turn | None = None) -> None:
        """Raises what `call_tools` would, and changes nothing."""
        if self._watches(calls, turn):
            self.name = self._key
            self._judge(tx, lambda state: self.monitor.call_tools(state, calls, turn))

    def _watches(self, calls: Sequence[ToolCall], turn: Turn | None) -> bool:
        return bool(self.monitor) and (turn is not None or any(self.monitor.watches(call.name) for call in calls))

    def end_turn(self, tx: Transaction, turn: Turn, reply: ModelReply) -> Sequence[Violation]:
        return self._advance(
            tx,
            lambda state: self.monitor.end_turn(state, turn.request, reply, turn.latency_ms, turn.finding_categories),
        )

    def charge(self, tx: Transaction, request: ModelRequest, usage: Usage) -> None:
        """The tokens of a turn that was refused or cut off still count."""
        self._advance(tx, lambda state: (self.monitor.charge(state, usage, request)[0], []))

    def link(self, tx: Transaction, request: ModelRequest, reply: ModelReply) -> None:
        """So that the request which carries this reply is traced back here."""
        if not self._named:
            tx.lock_agent(self._agent)
            identity.link_reply(self._links(tx), self._key, request, reply)

    def grant(self, tx: Transaction, call: ToolCall) -> None:
        """A model asked for this call and it has been counted. Running it through another door is the same call."""
        now, credits = self._engine.now(), [self._credit(call)]
        if self.monitor.watches(call.name):
            credits += self._credits_by_name(call)
        for credit in credits:
            conversations.grant(tx, self._agent, credit, now, now + _CREDIT_LIFE)

    def was_asked(self, tx: Transaction, call: ToolCall) -> bool:
        """Whether `redeem` would succeed."""
        return conversations.has_credit(tx, self._agent, self._credit(call), self._engine.now())

    def redeem(self, tx: Transaction, call: ToolCall) -> bool:
        """Whether a model asked for exactly this call, and nobody has run it yet."""
        return self._spend(tx, self._credit(call))

    def run(self, tx: Transaction, call: ToolCall, *, redeemed: bool) -> Sequence[Violation]:
        """Judge a call that the agent makes itself, unless it was judged when a model asked for it.

        Behaviour rules look only at names, and agents reshape a model's arguments, so here the name is enough.
        """
        if not self.monitor.watches(call.name):
            return ()
        anywhere, here = self._credits_by_name(call)
        asked_here = self._spend(tx, here)
        if not ((asked_here or redeemed or not self._named) and self._spend(tx, anywhere)):
            return self.call_tools(tx, [call])
        if not asked_here:
            # It was judged in the model's conversation, but this one must know that it was made.
            self._advance(tx, lambda state: (self.monitor.call_tools(state, [call])[0], []))
        return ()

    def remember(self, tx: Transaction, key: str, value: Any, life: int) -> None:
        """Keep a JSON value, encrypted, for any of the agent's conversations."""
        now = self._engine.now()
        conversations.save(tx, self._agent, self._note(key), [now, value], idle_at=None, expires_at=now + life)

    def recall(self, tx: Transaction, key: str, life: int) -> Any:
        """What was kept, or None. It lives on for as long as it is asked for."""
        now = self._engine.now()
        saved_at, value = conversations.load(tx, self._agent, self._note(key), now) or (now, None)
        if now - saved_at > life // 100:
            self.remember(tx, key, value, life)
        return value

    def _note(self, key: str) -> str:
        """Keyed, so that an agent cannot give a conversation this name."""
        return f"note:{self._digest(f'note {key}')[32:]}"

    def _spend(self, tx: Transaction, credit: str) -> bool:
        return conversations.spend(tx, self._agent, credit, self._engine.now())

    def _credit(self, call: ToolCall) -> str:
        return self._digest(json.dumps([call.name.casefold(), call.arguments], sort_keys=True, default=repr))

    def _credits_by_name(self, call: ToolCall) -> tuple[str, str]:
        name = self._digest(json.dumps(call.name.casefold()))
        return name, f"{name}@{self._key}"

    def _links(self, tx: Transaction) -> _Links:
        return _Links(tx, self._agent, self._engine.now())

    def _judge(self, tx: Transaction, step: Callable[[State | None], Judged]) -> Judged:
        state, violations = step(conversations.load(tx, self._agent, self._key, self._engine.now()))
        for violation in violations:
            if self._stops(violation):
                raise Refused(violation)
        return state, violations

    def _advance(self, tx: Transaction, step: Callable[[State | None], Judged]) -> Sequence[Violation]:
        """Returns the flags. A refusal undoes the whole transaction's work for this call."""
        now = self._engine.now()
        state, violations = self._judge(tx, step)
        idle_at = now + int(self._policy.rules.conversations.idle_seconds * _SECOND)
        conversations.save(tx, self._agent, self._key, state, idle_at=idle_at, expires_at=idle_at + _REMEMBERED)
        return violations

    def _digest(self, text: str) -> str:
        data, key = text.encode("utf-8", "surrogatepass"), self._engine.key_of(self._agent)
        return hashlib.blake2b(data, key=key, digest_size=32, person=b"conversation").hexdigest()


def settle_obligations(tx: Transaction, agent: str, policy: Policy, now: int, *, ending: bool = False) -> list[Record]:
    """Record what idle conversations left undone. With `ending`, the agent is gone, so all of them are over."""
    monitor, records = monitor_for(policy.rules), []
    for idle in conversations.idle(tx, 2**62 if ending else now, agent=agent, most=10_000 if ending else 100):
        state, violations = monitor.end_conversation(idle.state)
        if idle.key == DEFAULT:
            # It is many unrelated runs, so one's confirmation must not serve them all, nor its call use up theirs.
            conversations.forget(tx, agent, idle.key)
        else:
            conversations.save(tx, agent, idle.key, state, idle_at=None, expires_at=now + _REMEMBERED)
        for violation in violations:
            entry = Entry(
                timestamp=now,
                agent=agent,
                conversation=idle.key,
                call=CallInfo("admin", "conversation.end"),
                policy=PolicyInfo(policy.name, policy.version, policy.digest, "flagged"),
                violation=violation,
            )
            records.append(trail.append(tx, tx.origin, entry, None))
            if policy.on_violation == "halt" and not violation.advisory:
                controls.halt(
                    tx,
                    agent,
                    now,
                    "on_violation",
                    f"a conversation ended without meeting {violation.rule}",
                    entry.policy,
                )
    return records
