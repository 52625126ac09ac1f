"""git over HTTP. A push is the tool's call, and its refs are the arguments. A clone or a fetch calls nothing."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from exeat.apis.git import pack, protocol
from exeat.apis.git.history import SHORT_ID, History
from exeat.apis.git.protocol import Push, Ref
from exeat.engine.call import Call
from exeat.engine.copies import DOWNLOAD
from exeat.engine.door import Intent, JudgeAsked, Rest, ToolUse
from exeat.engine.kinds.base import Kind, read_or_flag, refuse_socket
from exeat.engine.reading import decoded, is_heavy
from exeat.engine.responses import Response, refusal_to
from exeat.formats import media_type
from exeat.http_messages import HttpRequest, HttpResponse, header
from exeat.redact import Inspected, Inspection
from exeat.redact.places import Counterpart
from exeat.redact.pushes import PushSearch
from exeat.violation import Reason, Refused, Violation
from exeat.wording import printable

PROBE = "git's empty probe before a large push"
WHOLE_FILES = "rules.inspection.git_whole_files"

_BEFORE_A_PUSH = "/info/refs?service=git-receive-pack"
_MOST_COMMITS, _MOST_FILES = 100, 300


def is_call(request: HttpRequest, note: str | None) -> bool:
    """For replay, which has only the record of a request that was not kept."""
    return protocol.service_of(request) in ("push", "other") and note != PROBE


class Git(Kind):
    _service: protocol.Service | None = None
    _push: Push | None = None
    _search: PushSearch | None = None
    _history: History | None = None
    _body = b""
    _summary: dict[str, Any] | None = None
    """What is stored in place of the push, whose pack could not be kept without its secrets."""

    async def read(self, request: HttpRequest) -> Intent:
        call = self.call
        refuse_socket(call, request)
        self._service = service = protocol.service_of(request)
        path, is_write = request.target.partition("?")[0], service in ("push", "other")
        other = Counterpart(request.destination.host, str(request.destination), path, is_write=is_write)
        if service == "other":
            message = f"{call.tool.name} reads only git's clone, fetch and push; declare another tool for this request"
            call.trace.enforce("tool", Violation(Reason.TOOL_DENIED, f"{call.tool.rule}.api", message))
        elif service == "push":
            self._push = await call.engine.compute(
                is_heavy(call, request), read_or_flag, call, "request", lambda: self._read(request)
            )
        if self._body == protocol.FLUSH:
            call.trace.note(PROBE)
            self._service, is_write = "read", False
        if self._push is None:
            return Intent(ToolUse(call.tool), "tool" if is_write else "carrier", other=other)
        return Intent(ToolUse(call.tool, self._push.arguments), other=other)

    def _read(self, request: HttpRequest) -> Push | None:
        self._body = body = decoded(self.call, request)
        if body == protocol.FLUSH:
            return None
        if self.call.recorded and body.startswith(b"{"):
            self._summary = kept = json.loads(body)
            return Push(tuple(Ref(ref["name"], ref["old"], ref["new"]) for ref in kept["refs"]), tuple(kept["options"]))
        return protocol.read_push(body)

    # The pack.

    async def search(self) -> None:
        call, push = self.call, self._push
        if self._service != "push":
            return
        self._search = search = await call.engine.compute(True, call.inspection.push_search)
        if push is None:
            search.skip("malformed_request")
        elif self._summary is not None:
            _carry_flags(call)
        elif search.needs_pack or call.tool.approval:
            limit = call.tool.rules.inspection.max_request_bytes
            self._history = history = History(push.id_bytes, limit // 2)
            try:
                objects = await call.engine.compute(True, pack.Pack, self._body, push.pack_start, push.id_bytes, limit)
                call.hold(objects.memory)
                await call.engine.compute(True, self._go_through, objects, search, history)
            except Refused as refused:
                if refused.violation.reason not in (Reason.MALFORMED_REQUEST, Reason.REQUEST_TOO_LARGE):
                    raise
                call.trace.enforce("content", refused.violation)
                search.skip(refused.violation.reason.value)
            await call.engine.compute(True, search.decide, history)

    def _go_through(self, objects: pack.Pack, search: PushSearch, history: History) -> None:
        for found in objects.objects():
            if interruption := self.call.interruption:  # Its thread cannot be stopped from outside.
                raise Refused(interruption)
            history.add(found)
            search.add(found)

    def inspect_request(self, request: HttpRequest, *, resigned: bool) -> Inspected[HttpRequest]:
        if self._search is None:
            return super().inspect_request(request, resigned=resigned)
        inspection, push, kept = self.call.inspection, self._push, b""
        inspected = inspection.request(replace(request, body=b""), resigned=resigned)
        if push:
            self._search.commands(push, request, self._body)
            self._summary = self._summary or _summary(push, self._history, inspection)
            kept = json.dumps(self._summary, indent=1).encode()
        sent, stored = replace(inspected.sent, body=request.body), replace(inspected.stored, body=kept)
        return Inspected(sent, stored, push and push.arguments, self._body)

    def describe(self) -> str | None:
        return _described(self._summary) if self._summary else None

    # The response.

    async def reply(self, response: Response, judge: JudgeAsked) -> Rest:
        try:
            return await offer_whole_files(self.call, self.head, response) or await response.pass_on()
        finally:
            if self._service == "fetch" and response.copy:
                response.copy.omit(DOWNLOAD)  # Its pack has not been searched for secrets.

    def refusal(self, violation: Violation) -> HttpResponse:
        return refusal_to(self.head, self.call, violation, self._push)


async def offer_whole_files(call: Call, request: HttpRequest, response: Response) -> Rest | None:
    """Passes on the list of refs that comes before a push, if the push's tool wants that. Its own may be another."""
    if not request.target.endswith(_BEFORE_A_PUSH) or request.method != "GET":
        return None
    if media_type(header(response.head.headers, "content-type")) != protocol.PUSH_ADVERTISEMENT:
        return None
    target = request.target.removesuffix(_BEFORE_A_PUSH) + "/git-receive-pack"
    tools = call.policy.identify("POST", request.destination, target)
    if not any(tool.api == "git" and tool.wants_whole_files for tool in tools):
        return None
    inspected = await response.inspect(call.inspection.response)
    offered = call.inspection.with_body(inspected.sent, protocol.without_thin_packs(inspected.decoded))
    return await response.whole(replace(inspected, sent=offered))


def _carry_flags(call: Call) -> None:
    """In replay. What was wrong with a pack stands, since only its record is left. Its findings are judged afresh."""
    entry, inspection = call.recorded, call.tool.rules.inspection
    assert entry is not None
    for step in entry.trace:
        is_strict = step.rule == "rules.inspection.uninspectable" and inspection.uninspectable == "block"
        if step.verdict == "flag" and step.rule and (is_strict or step.rule in (pack.RULE, protocol.RULE)):
            reason = entry.violation.reason if entry.violation else Reason.CONTENT_VIOLATION
            call.trace.enforce("content", Violation(reason, step.rule, step.detail))


def _summary(push: Push, history: History | None, inspection: Inspection) -> dict[str, Any]:
    def masked(texts: Iterable[str]) -> list[str]:
        return list(json.loads(inspection.masked_json(json.dumps(list(texts)).encode())))

    names = masked(ref.name for ref in push.refs)
    refs = tuple(ref._replace(name=name) for ref, name in zip(push.refs, names, strict=True))
    summary = Push(refs, tuple(masked(push.options))).arguments
    if history is None:
        return summary
    commits, files = history.commits[::-1], history.files
    subjects = masked(commit.subject for commit in commits[:_MOST_COMMITS])
    return summary | {
        "commits": [{"id": commit.id, "subject": subject} for commit, subject in zip(commits, subjects, strict=False)],
        "tags": masked(history.tags[:_MOST_COMMITS]),
        "files": masked(files[:_MOST_FILES]),
        "totals": {"commits": len(commits), "tags": len(history.tags), "files": len(files), "unnamed": history.unnamed},
    }


def _described(summary: dict[str, Any]) -> str:
    """For the approver. Each name stays on its own line, whatever characters it has."""
    lines = [_change(Ref(ref["name"], ref["old"], ref["new"])) for ref in summary["refs"]]
    lines += [f"option {option}" for option in summary["options"]]
    totals = summary.get("totals", {})
    commits = [f"{commit['id'][:SHORT_ID]} {commit['subject']}" for commit in summary.get("commits", ())]
    for title, items in (("commits", commits), ("tags", summary.get("tags")), ("files", summary.get("files"))):
        if items:
            more = totals[title] - len(items)
            heading = "New and changed files" if title == "files" else f"New {title}"
            lines += ["", f"{heading} ({totals[title]}):", *(f"  {item}" for item in items)]
            lines += [f"  and {more} more"] * (more > 0)
    if unnamed := totals.get("unnamed"):
        lines += ["", f"The pack does not name {unnamed} more changed files and folders; see {WHOLE_FILES}."]
    return "\n".join(map(printable, lines))


def _change(ref: Ref) -> str:
    old, new = ref.old[:SHORT_ID], ref.new[:SHORT_ID]
    if ref.is_deleted:
        return f"delete {ref.name}, which is at {old}"
    return f"create {ref.name} at {new}" if ref.is_created else f"update {ref.name} from {old} to {new}"
