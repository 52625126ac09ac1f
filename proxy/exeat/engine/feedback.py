"""`on_violation: feedback`: a refused tool call goes back to the model as that tool's error, and the turn goes on.

The agent gets a stand-in: a call with the same id, to a tool that does not exist. It answers that with an error of its
own. In each later request the model's call takes the stand-in's place again, and our reason takes that error's.

What is put back comes from the store alone, and goes in before the request is inspected. So an agent can choose
where a refused call reappears, and nothing of what it says.
"""

import re
import secrets
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any, NamedTuple

from exeat.apis.call_sites import CallSite, CallSites, ModelSpoke, ResultSite, Site, spelt
from exeat.apis.json_values import text
from exeat.engine.call import Call
from exeat.formats import Document, Edit, JsonPath, parse_body, parse_json
from exeat.formats.json_edit import dump, set_values
from exeat.formats.json_load import load
from exeat.redact.finding import disjoint
from exeat.redact.judge import REMOVED
from exeat.store import Transaction
from exeat.turn import STAND_IN, WrittenCall
from exeat.violation import Refused, Violation

MAX_IN_A_ROW = 3
"""The reply that has a call refused for this many times running ends the turn."""

_NAME = re.compile(STAND_IN + "_[0-9a-f]{16}")
_MAX_RECALLED = 1000
"""Of one request, the latest."""


class _Refusal(NamedTuple):
    call: WrittenCall
    """As the model wrote it: redacted, and not restored."""
    reason: str
    in_a_row: int


class Feedback:
    """For one request to a model, and its reply."""

    def __init__(self, call: Call, sites: CallSites | None) -> None:
        self._call, self._sites = call, sites if call.trace.gives_feedback else None
        self._in_a_row = 0
        self._deferred: Mapping[str, Violation] = {}
        self._placed: set[str] = set()
        """The matches of content rules that are known to be in a call."""

    @property
    def is_on(self) -> bool:
        """Whether a call in the reply could be fed back."""
        return self._sites is not None and self._in_a_row + 1 < MAX_IN_A_ROW

    def turn_off(self) -> None:
        """This client's requests cannot be edited, so nothing could be put back."""
        self._sites = None

    # The reply.

    def expect_calls(self) -> None:
        """Before the reply is inspected. Then ask `broken_by` before any call in it, or its end, goes on."""
        if self.is_on:
            self._deferred = self._call.inspection.defer_arguments()

    async def broken_by(self, calls: Sequence[WrittenCall | None]) -> dict[int, Violation]:
        """The content rule that each of these calls breaks. A match that is in no call refuses the reply."""
        call, broken = self._call, {}
        if not (deferred := dict(self._deferred)):
            return {}
        for position, written in enumerate(calls):
            if written and (matched := await call.engine.compute(True, self._matches, written) & deferred.keys()):
                self._placed |= matched
                broken[position] = next(violation for match, violation in deferred.items() if match in matched)
        for match, violation in deferred.items():
            if match not in self._placed or None in calls:
                call.trace.enforce("content", violation)
        return broken

    def _matches(self, written: WrittenCall) -> set[str]:
        pieces = _arguments_of(written).pieces
        found = self._call.inspection.blocked_matches(pieces, "response")
        return {pieces[at].text[hit.start : hit.end] for at, hits in found.items() for hit in hits}

    def _sendable(self, written: WrittenCall) -> WrittenCall:
        """Less what content rules refuse in a request, or it would have every later turn refused."""
        document = _arguments_of(written)
        found = self._call.inspection.blocked_matches(document.pieces, "request")
        edits = {at: [Edit(h.start, h.end, REMOVED) for h in disjoint(hits)] for at, hits in found.items() if hits}
        if not edits:
            return written
        arguments, item = load(document.rewrite(edits))
        return replace(written, arguments=arguments, item=item)

    def written_in(self, body: bytes, count: int) -> Sequence[WrittenCall | None]:
        """The `count` calls of a whole reply, each if it can be fed back."""
        found = self._in_reply(body) if count and self.is_on else []
        return [site.written() for site in found] if len(found) == count else [None] * count

    async def refuse(self, written: WrittenCall, violation: Violation, reply_id: str | None) -> WrittenCall:
        """Gives the stand-in, once any worker could put the call back."""
        call, name = self._call, f"{STAND_IN}_{secrets.token_hex(8)}"
        await call.mask_ahead(violation)
        reason = call.explained(violation).message.encode(errors="replace").decode()
        if call.tool.rules.content_rules:
            written = await call.engine.compute(True, self._sendable, written)
        keys = [name]
        if written.item:  # The provider may keep it, and then only its result comes back.
            keys += {_result_key(continued, written.id) for continued in (reply_id or "", "")}

        def remember(tx: Transaction) -> None:
            for key in keys:
                row = [astuple(written), reason, self._in_a_row + 1]
                call.conversation.remember(tx, key, row, call.pseudonym_life)

        await call.save_values()
        await call.engine.commit(remember)
        return WrittenCall(name, {"reason": call.policy.refusal_text or reason}, written.id)

    def with_stand_ins(self, body: bytes, stand_ins: Mapping[int, WrittenCall]) -> bytes:
        """A whole reply. `stand_ins` are by the position of the call that each replaces."""
        found = self._in_reply(body)
        return set_values(body, {found[at].path: found[at].holding(call) for at, call in stand_ins.items()})

    def _in_reply(self, body: bytes) -> list[CallSite]:
        document = parse_json(body)
        return list(self._sites.in_reply(document.value)) if self._sites and document else []

    # A later request.

    async def put_back(self, body: bytes) -> bytes:
        """The same object if it has nothing of a refused call."""
        call, sites = self._call, self._sites
        if sites is None or not (STAND_IN.encode() in body or sites.may_omit_calls(body)):
            return body
        is_heavy = call.is_heavy(len(body))
        parted, keyed = await call.engine.compute(is_heavy, self._read_history, sites, body)
        if not (keys := list(dict.fromkeys(key for _, key in keyed if key))[-_MAX_RECALLED:]):
            return body
        refusals = await call.engine.commit(lambda tx: self._recall(tx, keys))
        sizes = {key: len(dump([astuple(each.call), each.reason])) for key, each in refusals.items()}
        # One stand-in may be repeated many times, to make a small request large.
        added = sum(sizes.get(key, 0) for site, key in keyed if isinstance(site, CallSite))
        call.limit_request(len(body) + added)
        call.hold(added)
        edited = await call.engine.compute(is_heavy or call.is_heavy(added), self._edit, parted, keyed, refusals)
        return body if edited is parted else edited

    def _read_history(self, sites: CallSites, body: bytes) -> tuple[bytes, list[tuple[Site, str]]]:
        document = parse_json(parted := self._call.inspection.in_parts(body))
        return parted, list(_keyed(sites, document.value, sites.may_omit_calls(body))) if document else []

    def _recall(self, tx: Transaction, keys: Sequence[str]) -> dict[str, _Refusal]:
        rows = ((key, self._call.conversation.recall(tx, key, self._call.pseudonym_life)) for key in keys)
        return {key: _Refusal(WrittenCall(*row[0]), *row[1:]) for key, row in rows if row}

    def _edit(self, body: bytes, keyed: Sequence[tuple[Site, str]], refusals: Mapping[str, _Refusal]) -> bytes:
        edits: dict[JsonPath, Any] = {}
        for site, key in keyed:
            if isinstance(site, ModelSpoke):
                self._in_a_row = 0
            elif refusal := refusals.get(key):
                if isinstance(site, CallSite):
                    edits[site.path] = site.holding(refusal.call)
                else:
                    edits[site.path] = site.failing(refusal.call, refusal.reason)
                    self._in_a_row = max(self._in_a_row, refusal.in_a_row)
        return set_values(body, edits)


def _arguments_of(written: WrittenCall) -> Document:
    return parse_body(dump([written.arguments, written.item]), "application/json")


def _keyed(sites: CallSites, document: Any, may_omit_calls: bool) -> Iterator[tuple[Site, str]]:
    """Each site, with the key of the refusal that it may belong to.

    An id alone does not make a stand-in, since some servers number their calls from 0 in every reply. A result goes
    with its call by id, and where either has none, by name and order.
    """
    by_id: defaultdict[str, deque[str]] = defaultdict(deque)
    by_name: defaultdict[str, deque[str]] = defaultdict(deque)
    for site in sites.in_history(document):
        key = ""
        if isinstance(site, CallSite):
            key = _stand_in_at(site)
            by_id[site.id].append(key)
            by_name[text(site.body.get("name"))].append(key)
        elif isinstance(site, ResultSite):
            of_id, of_name = by_id[site.id], by_name[site.name]
            if calls := (of_id or of_name) if site.id else (of_name or of_id):
                key = calls.popleft()
            elif may_omit_calls:
                key = _result_key(sites.continued(document), site.id)
        yield site, key


def _stand_in_at(site: CallSite) -> str:
    name = text(site.body.get("name"))
    if name == "invalid":  # opencode turns a call of a tool that it lacks into one of this tool, which names the other.
        try:
            name = text(spelt(site.body.get(site.key), "object").get("tool"))
        except Refused:
            return ""
    return name if _NAME.fullmatch(name) else ""


def _result_key(reply_id: str, call_id: str) -> str:
    return f"{reply_id} {call_id}"
