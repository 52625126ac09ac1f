"""`rules.flow`: an agent that has read untrusted input and private data needs a person before it sends anything out."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence

from exeat.apis import model_api
from exeat.apis.hosted_requests import hosted_runs
from exeat.checks import flow
from exeat.checks.briefs import briefs_of, tools_in_code
from exeat.checks.flow import MARKS, RULE
from exeat.engine.approval import Question
from exeat.engine.asked_calls import named_by_policy
from exeat.engine.call import Call
from exeat.engine.causes import Causes
from exeat.engine.door import Intent, ModelInput, ToolUse
from exeat.engine.tools import ServedTool
from exeat.policy import Tool
from exeat.policy.providers import PROVIDER_APIS
from exeat.policy.schema.governance import HOSTED_FLOWS, FlowRules
from exeat.store import Transaction, marks, open_calls
from exeat.store.approvals import ApprovalAnswer
from exeat.store.marks import Mark
from exeat.store.open_calls import OpenCall
from exeat.turn import ToolCall
from exeat.violation import Reason, Violation

type Labels = frozenset[str]

_NONE: Labels = frozenset()
_SINK: Labels = frozenset({"sink"})
_UNTRUSTED: Labels = frozenset({"untrusted"})
_LAST_WORD = re.compile(r"[A-Za-z0-9]{1,64}$")
_MOST_LOOKED_UP = 50


class Flow:
    """For one call, under a policy that has the section."""

    def __init__(self, call: Call, causes: Causes, rules: FlowRules) -> None:
        self._call, self._causes, self._rules = call, causes, rules
        self._intent: Intent | None = None
        self._model_input: ModelInput | None = None
        self._is_api_known = False
        self._is_held = False
        self._unsure: list[Mark] = []
        self._sure: set[str] = set()

    def named(self) -> None:
        """Before the body can make it look like a model call."""
        request = self._causes.request
        self._is_api_known = model_api(self._call.tool.api) is not None or (
            request is not None and PROVIDER_APIS.at(request.destination) is not None
        )

    def see(self, intent: Intent, model_input: ModelInput | None = None) -> None:
        self._intent, self._model_input = intent, model_input

    # How a tool is taken.

    def _labels(self, use: ToolUse, *, is_asked: bool = False) -> Labels:
        tool, request, intent = use.tool, self._causes.request, self._intent
        if tool.flow is not None:
            return tool.flow
        is_mcp = isinstance(tool, ServedTool) and tool.server.api == "mcp"
        is_mcp |= any(name.startswith("mcp_") for name in (tool.name, *use.aliases))
        if is_asked or is_mcp or request is None:
            is_model = not is_asked and intent and (intent.purpose == "model" or _is_to_model(intent))
            return _SINK if not is_model and flow.name_says_write(tool.name[-200:], is_mcp=is_mcp) else _NONE
        if self._is_api_known or tool.api == "mcp" or (intent and intent.purpose == "model"):
            return _NONE
        if request.method == "CONNECT" and self._call.policy.network.is_host_port(request.destination):
            return _NONE
        labels: Labels = frozenset(self._rules.unlabelled_hosts)
        if isinstance(tool, ServedTool):
            writes = any(alias.endswith(".mutation") for alias in use.aliases)
        elif tool.api:
            return _SINK if intent and intent.other and intent.other.is_write else _NONE
        else:
            is_write = request.method not in ("GET", "HEAD", "OPTIONS")
            writes = is_write or flow.carries_data(request, is_declared=tool.rule is not None)
            is_for_model = tool.rule is None and self._call.trace.cause is not None
            labels |= _UNTRUSTED if is_for_model and flow.fetches_page(request) else _NONE
        return labels | (_SINK if writes else _NONE)

    def is_sink(self, asked: ToolUse) -> bool:
        return bool(self._asked_sinks(asked))

    def _asked_sinks(self, asked: ToolUse) -> list[str]:
        call = self._call
        uses = (asked, *(ToolUse(call.policy.tool(name)) for name in tools_in_code(asked.arguments)))
        return [call.name_of(use.tool) for use in uses if "sink" in self._labels(use, is_asked=True)]

    def _of_results(self, asked: Tool, inner: Iterable[str]) -> Labels:
        """A client's own `web_fetch` or `web_search` brings the same text as the hosted tool of that name."""
        tools = (asked, *map(self._call.policy.tool, inner))
        labels = (HOSTED_FLOWS.get(tool.name, _NONE) if tool.flow is None else tool.flow for tool in tools)
        return _NONE.union(*labels) - _SINK

    def _hosted_labels(self, name: str) -> Labels:
        own = self._call.policy.tool(name).flow
        return HOSTED_FLOWS.get(name, _NONE) if own is None else own

    @property
    def _new_model_host(self) -> str | None:
        """Any host can be sent what looks like a model call. It is the agent's own if it was so before both marks."""
        is_model = self._causes.request and self._intent and self._intent.purpose == "model"
        return f"{self._call.tool.name} as a model" if is_model and not self._is_api_known else None

    # Sinks.

    async def judge(self, use: ToolUse, *, is_asked: bool = False, dry_run: bool = False) -> Question | None:
        """Refuses or flags a sink, or gives what to ask a person about it."""
        call = self._call
        if is_asked:
            sinks = self._asked_sinks(use)
        else:
            sinks = [call.name_of(use.tool)] if "sink" in self._labels(use) else self._sinks_of_model_call(use)
        if not sinks:
            return None
        is_all_shown = not (is_asked or dry_run) and (call.kind == "function" or isinstance(use.tool, ServedTool))

        def stopped(tx: Transaction) -> tuple[str, list[Mark]] | None:
            self._causes.find(tx)
            is_covered = False
            for sink in sinks:
                had = self._marks(tx, with_arriving=sink != self._new_model_host)
                if not {mark.label for mark in had} >= set(MARKS):
                    continue
                if not (is_covered := marks.is_covered(tx, call.agent, call.run, sink)):
                    return None if is_all_shown and self._redeem(tx, use) else (sink, had)
            if is_covered and is_asked:
                self._grant(tx, use)
            return None

        if (found := await call.engine.commit(stopped)) is None:
            return None
        sink, had = found
        self._is_held = True
        sources = ([(mark.source, mark.record_id) for mark in had if mark.label == label] for label in MARKS)
        why = flow.explanation(sink, *sources)
        if self._rules.action == "approve":
            call.trace.held("flow", f"held for a person: {why}", RULE, sink)
            span = "for the rest of this run" if call.run else "until the agent's marks are cleared"

            def is_covered(tx: Transaction) -> bool:
                return all(marks.is_covered(tx, call.agent, call.run, each) for each in sinks)

            # Where the tool's own rule asks too, each call needs its own answer.
            covered = None if use.tool.approval else is_covered
            return Question(RULE, f"{why}.", f"allow {sink} {span}", subject=sink, is_covered=covered)
        message = f"{why}; an operator can allow it with `exeat marks {call.agent} --clear`"
        is_advisory = self._rules.action == "warn"
        call.trace.enforce("flow", Violation(Reason.FLOW_DENIED, RULE, message, advisory=is_advisory, subject=sink))
        return None

    def _sinks_of_model_call(self, use: ToolUse) -> list[str]:
        """A hosted tool runs where no one can hold it, so the request that offers it is held."""
        hosted = [each for each in self._call.trace.provider_tools if each.kind == "tool"]
        sinks = [
            f"the provider's {each.name}" + (f" at {each.host}" if each.host else "")
            for each in hosted
            if "sink" in self._hosted_labels(each.name)
        ]
        return [host, *sinks] if (host := self._new_model_host) and use.tool.flow is None else sinks

    async def approved(self, use: ToolUse, question: Question, answer: ApprovalAnswer, *, is_asked: bool) -> None:
        """A call that was approved when a model asked for it is not held again when it runs."""
        call = self._call

        def remember(tx: Transaction) -> None:
            if answer.is_lasting and question.subject:
                marks.cover(tx, call.agent, call.run, question.subject)
            if is_asked:
                self._grant(tx, use)

        if answer.is_lasting or is_asked:
            await call.engine.commit(remember)

    def _grant(self, tx: Transaction, asked: ToolUse) -> None:
        for credit in (_credit(asked), *map(_credit_in_code, tools_in_code(asked.arguments))):
            self._call.conversation.grant(tx, credit)

    def _redeem(self, tx: Transaction, use: ToolUse) -> bool:
        return any(self._call.conversation.redeem(tx, each) for each in (_credit(use), _credit_in_code(use.tool.name)))

    def _marks(self, tx: Transaction, *, with_arriving: bool) -> list[Mark]:
        """Those in the store, and those that this call or the command behind it is bringing."""
        call, had = self._call, marks.of(tx, self._call.agent)
        if not with_arriving:
            return had
        if given := self._model_input:
            return [*self._fetched(), *self._results(tx, given, self._causes.answered(tx, given.request)), *had]
        if not call.trace.cause:
            return had
        # One command can read a file and send it, before any result has reached the model.
        running = [each for each in open_calls.during(tx, call.agent, call.run, call.timestamp) if each.runs_commands]
        return [*had, *(mark for each in running for mark in self._of_open(each) if mark.label == "private")]

    # Marks.

    def admit(self, tx: Transaction, closed: Sequence[OpenCall]) -> tuple[str, ...]:
        """A tool's mark is made before any of its result can be delivered, and `settle` takes it back if none was.

        Gives the labels that stand if this process dies first.
        """
        call, intent = self._call, self._intent
        assert intent is not None
        if self._model_input:
            self._add(tx, self._results(tx, self._model_input, closed))
        if (host := self._new_model_host) and not self._is_held:
            marks.cover(tx, call.agent, call.run, host)
        is_handshake = intent.own.tool.api == "mcp" and intent.purpose == "carrier" and not _reads_resource(intent)
        uses = intent.inner or (() if is_handshake else (intent.own,))
        self._unsure = [mark for use in uses for mark in self._marked(self._labels(use), self._source(use))]
        self._add(tx, self._unsure, is_sure=False)
        return self.labels_made(is_delivered=True)

    def asked(self, tx: Transaction) -> None:
        self._add(tx, self._fetched())

    async def refused(self, calls: Iterable[ToolCall]) -> None:
        """These were fed back, so they will stand in the history without having run."""
        call = self._call
        keys = [_refusal_key(made) for made in calls if self._of_results(call.policy.tool(made.name), ())]

        def remember(tx: Transaction) -> None:
            for key in keys:
                call.conversation.remember(tx, key, True, call.pseudonym_life)

        if keys:
            await call.engine.commit(remember)

    def settle(self, tx: Transaction, *, is_delivered: bool) -> None:
        if is_delivered:
            self._add(tx, [*self._unsure, *self._fetched()])
        elif self._unsure:
            marks.withdraw(tx, self._call.agent, self._call.id)

    def labels_made(self, *, is_delivered: bool) -> tuple[str, ...]:
        """For the record."""
        late = {mark.label for mark in (*self._unsure, *self._fetched())} if is_delivered else set()
        return tuple(label for label in MARKS if label in late or label in self._sure)

    def _add(self, tx: Transaction, new: Sequence[Mark], *, is_sure: bool = True) -> None:
        if new:
            marks.add(tx, self._call.agent, self._call.run, new, is_sure=is_sure)
            self._sure.update(mark.label for mark in new if is_sure)

    def _marked(self, labels: Iterable[str], source: str) -> list[Mark]:
        return [Mark(label, self._call.id, source, self._call.engine.now()) for label in labels if label in MARKS]

    def _source(self, use: ToolUse) -> str:
        call, name = self._call, self._call.name_of(use.tool)
        return f"{name} during {call.trace.during}" if call.trace.during else name

    def _fetched(self) -> list[Mark]:
        return self._of_hosted(self._call.trace.provider_runs)

    def _of_hosted(self, names: Iterable[str]) -> list[Mark]:
        return [mark for name in names for mark in self._marked(self._hosted_labels(name), f"the provider's {name}")]

    def _of_open(self, each: OpenCall) -> list[Mark]:
        labels = self._of_results(self._call.policy.tool(each.tool), each.inner)
        return [mark._replace(record_id=each.record_id) for mark in self._marked(labels, self._causes.brief(each))]

    def _results(self, tx: Transaction, given: ModelInput, closed: Sequence[OpenCall]) -> list[Mark]:
        """What a request takes to the model. Where it answers no open call, as when it is resumed, all of it counts."""
        call, found = self._call, [mark for each in closed for mark in self._of_open(each)]
        if call.recorded and not given.body:
            found += self._marked(call.recorded.marks, "a result that was not kept")
        if (latest := call.conversation.ends(given.request).latest) is None:
            return found
        missing = set(MARKS) - {mark.label for mark in found} - marks.sure_labels(tx, call.agent, call.run)
        if not missing:
            return found
        history = (made for message in reversed(given.request.messages) for made in message.tool_calls)
        found += self._first_for(tx, missing, latest.tool_calls if closed else history)
        if not closed and call.trace.provider_tools:
            found += [mark for mark in self._of_hosted(hosted_runs(given.body)) if mark.label in missing]
        return found

    def _first_for(self, tx: Transaction, missing: set[str], calls: Iterable[ToolCall]) -> Iterator[Mark]:
        call, left, looked_up = self._call, set(missing), 0
        for made in calls:
            tool = named_by_policy(call, made)[1].tool if made.family else call.policy.tool(made.name)
            if not (labels := left & self._of_results(tool, tools_in_code(made.arguments))):
                continue
            looked_up += 1
            if looked_up <= _MOST_LOOKED_UP and call.conversation.recall(tx, _refusal_key(made), call.pseudonym_life):
                continue
            # The history has been redacted.
            brief = "".join(f"({brief})" for brief in briefs_of(made.arguments)[:1])
            yield from self._marked(labels, tool.name + brief)
            if not (left := left - labels):
                return


def _is_to_model(intent: Intent) -> bool:
    return intent.other is not None and intent.other.is_model


def _reads_resource(intent: Intent) -> bool:
    return intent.other is not None and any((intent.other.arguments or {}).values())


def _credit(use: ToolUse) -> ToolCall:
    """A model knows an MCP tool by another name than its server does, but the two end alike."""
    word = _LAST_WORD.search(use.tool.name[-64:])
    return ToolCall(f"{RULE} {word[0] if word else ''}", use.made.arguments)


def _credit_in_code(name: str) -> ToolCall:
    """The person saw the code, and the arguments are whatever it makes."""
    return ToolCall(f"{RULE} in code {name.rpartition('__')[2].rpartition('.')[2]}", None)


def _refusal_key(made: ToolCall) -> str:
    return json.dumps([RULE, made.name.casefold(), made.arguments], sort_keys=True, default=repr)
