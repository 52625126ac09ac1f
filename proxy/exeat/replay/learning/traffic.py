"""The recorded calls that a policy is learnt from, and what they show besides their routes."""

from collections import Counter
from collections.abc import Iterator

from exeat.audit.filters import RecordFilter
from exeat.audit.record import format_time
from exeat.http_messages import HttpRequest, header
from exeat.policy import Destination
from exeat.policy.agents import DEFAULT_AGENT, name_fault
from exeat.replay.learning.hosts import is_withheld
from exeat.replay.learning.routes import needed_approval
from exeat.replay.recording import Recorded, Recording, is_live_call
from exeat.replay.yaml_text import comment, is_literal_name
from exeat.violation import Reason
from exeat.wording import counted

_MAX_LEFT_OUT = 50
_USER_AGENTS = {"claude-cli/": "claude-code", "codex": "codex", "geminicli": "gemini-cli", "opencode/": "opencode"}
_SHELL_TOOLS = {"Bash": "claude-code", "exec_command": "codex", "run_shell_command": "gemini-cli"}


class Traffic:
    def __init__(self, recording: Recording, wanted: RecordFilter) -> None:
        self._recording, self._wanted = recording, wanted
        self.calls = self._first = self._last = 0
        self.agents: set[str] = set()
        self.coding_agents: dict[str, None] = {}
        """By preset. One is known by its user agent, or else by the name of its shell tool."""
        self.approved_tools: dict[str, None] = {}
        self.hosted_tools: set[str] = set()
        self.hosted_hosts: set[str] = set()
        """Those that a provider was asked to reach."""
        self._left_out: Counter[str] = Counter()
        for recorded in self._all():
            if why := _why_not(recorded):
                line = f"{recorded.head.destination if recorded.head else recorded.entry.call.tool}: {why}"
                if line in self._left_out or len(self._left_out) < _MAX_LEFT_OUT:
                    self._left_out[line] += 1
            else:
                self._add(recorded)

    def __iter__(self) -> Iterator[tuple[Recorded, HttpRequest | None]]:
        """The calls that were let through."""
        return ((recorded, recorded.head) for recorded in self._all() if not _why_not(recorded))

    @property
    def agent(self) -> str:
        """For a policy to name, so that it keeps the spend and pseudonyms. A tenant's name may not be a valid one."""
        only = min(self.agents) if len(self.agents) == 1 else DEFAULT_AGENT
        return DEFAULT_AGENT if name_fault(only) else only

    def preface(self) -> Iterator[str]:
        first, last = (f"{format_time(moment)[:19]}Z" for moment in (self._first, self._last))
        calls = counted(self.calls, "call")
        yield comment(f"Learned from {calls}, {first} to {last}. It allows what was seen, good or bad.")
        yield comment(
            "Read it, above all the lines marked for review, and try changes with `exeat replay --policy FILE`."
        )
        if len(self.agents) > 1:
            yield comment(f"REVIEW: it joins {len(self.agents)} agents' traffic; --agent gives each a tighter policy.")
        for line, count in self._left_out.items():
            yield comment(f"REVIEW: not allowed here: {line}, {counted(count, 'call')}")

    def _all(self) -> Iterator[Recorded]:
        return map(self._recording.open, filter(is_live_call, self._recording.records(self._wanted)))

    def _add(self, recorded: Recorded) -> None:
        entry = recorded.entry
        self.calls, self._first, self._last = self.calls + 1, self._first or entry.timestamp, entry.timestamp
        self.agents.add(entry.agent)
        self.approved_tools |= dict.fromkeys(needed_approval(entry)[1])
        for hosted in entry.provider_tools:
            if hosted.kind == "tool" and is_literal_name(hosted.name):
                self.hosted_tools.add(hosted.name)
            if hosted.host and _is_name(hosted.host):
                self.hosted_hosts.add(hosted.host)
        if entry.cost.model and recorded.head:
            client = (header(recorded.head.headers, "user-agent") or "").lower()
            by_client = [preset for start, preset in _USER_AGENTS.items() if client.startswith(start)]
            by_tool = [_SHELL_TOOLS[asked.name] for asked in entry.tool_calls if asked.name in _SHELL_TOOLS]
            self.coding_agents |= dict.fromkeys(by_client or by_tool)


def _why_not(recorded: Recorded) -> str | None:
    entry, ending = recorded.entry, recorded.ending
    if entry.admitted_at is None or (ending and ending.reason is Reason.ADDRESS_DENIED):
        return f"it was refused ({ending.reason})" if ending else "it was never sent"
    if entry.call.kind != "function" and (recorded.head is None or is_withheld(entry.call.url or "")):
        return "the host's name held a secret"
    return None


def _is_name(host: str) -> bool:
    try:
        return Destination.parse(host, 443).host == host and ":" not in host and "redacted" not in host
    except ValueError:
        return False
