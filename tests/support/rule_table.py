"""Each kind of rule, with a call that breaks it, a twin that does not, and the verdict that every door must give."""

from collections.abc import Callable
from dataclasses import dataclass
from unittest.mock import ANY

from tests.support.doors import DOORS, Attempt
from tests.support.fake_secrets import fake

KEY, EMAIL = fake("github_token"), "jane.roe@example.com"
ACT, OTHER = Attempt(), Attempt("other")


@dataclass(frozen=True)
class Rule:
    written: Callable
    """Gives the part of the policy for one door."""
    stage: str
    reason: str | None
    """None where the call is redacted and goes on."""
    rule: str | None
    source: object
    """The line of the policy that the trace points at. With `ANY`, the doors need only agree."""
    subject: str | None = None
    needs: tuple = ("tool",)
    """What a door must have for the rule to mean anything there."""
    bad: Attempt = ACT
    good: Attempt = OTHER
    """It is sent first."""
    becomes: str | None = None
    """What the other side reads in place of the value."""
    plugins: tuple = ()
    always: bool = False
    """It refuses under `on_violation: log` too."""
    halts: bool = False
    """An operator halts the agent between the two calls."""
    changes: bool = False
    """Between them, a model is offered each door's `act` twice, with two descriptions."""

    def absent_from(self, door):
        """Why the rule has no meaning at that door, if it has none."""
        return next((door.lacks[need] for need in self.needs if need in door.lacks), None)

    @property
    def doors(self):
        return [door for door in DOORS.values() if not self.absent_from(door)]


def rules(**sections):
    return lambda door: {"rules": sections}


def tool(top=None, **spec):
    return lambda door: {"tools": {door.tool("act"): spec}, "rules": top or {}}


def behavior(kind, **texts):
    def written(door):
        params = {name: text.format(act=door.tool("act"), other=door.tool("other")) for name, text in texts.items()}
        return {"rules": {"behavior": [{"id": door.tool("act"), "kind": kind, "params": params}]}}

    return written


def flows(action):
    labels = {"act": ["sink"], "other": ["untrusted", "private"]}
    return lambda door: {
        "tools": {door.tool(name): {"flow": each} for name, each in labels.items()} | {"*.spare": {"flow": []}},
        "rules": {"flow": {"action": action}},
    }


def given(bad, good, *needs):
    """Two calls of `act` that differ in their arguments."""
    return {"bad": Attempt(arguments=bad), "good": Attempt(arguments=good), "needs": ("tool", *needs)}


def saying(text, *needs):
    return given({"note": text}, {"note": "hello"}, "text", *needs)


def answered(text, *needs):
    return {"bad": Attempt(result=text), "good": ACT, "needs": ("result", *needs)}


def hosting(bad, good):
    return {"bad": Attempt(hosted=(bad,)), "good": Attempt(hosted=(good,)), "needs": ("model",)}


def remote(host):
    return {"type": "mcp", "server_label": "crm", "server_url": f"https://{host}/mcp"}


def pattern(**more):
    return {"block_patterns": [{"name": "codename", "pattern": "heron", **more}]}


DOTENV = "/home/me/.env"
PATHS = ({"path": DOTENV}, {"path": "/home/me/notes.txt"}, "arguments")
PAY, SCORE = {"event_type": "ExecutePayment"}, {"event_type": "RiskScored"}
COMMANDS = rules(events={"forbidden_commands": ["ExecutePayment"]})
LABELLED = {"sensitivity_labels": {"fields": {"diagnosis": "confidential"}}}
DIAGNOSIS = ({"diagnosis": "flu"}, {"note": "flu"}, "arguments")
MODELS = {"bad": Attempt(model="gpt-4o-mini"), "good": ACT, "needs": ("model",)}
EMAILS = {"categories": ["email"]}
SECRETS = {"categories": ["github_token"], "action": "block"}
EVENT = ("events", "event_violation", "rules.events.forbidden_commands", "forbidden_commands:")
FILES = ("arguments", "content_violation", "rules.sensitive_files")
CODENAME = ("content", "content_violation", "rules.content_rules.block_patterns", "- name: codename", "codename")
REDACTED = ("content", None, None, None)
UNAPPROVED = ("approval", "approval_denied", "tools.act.approval", "approval: required")
MISBEHAVED = ("behavior", "behavior_violation", "rules.behavior.act", "- id: act")
ONCE = {"max_calls": 1, "window_seconds": 900}

# fmt: off
RULES = {
    "allowed_tools": Rule(
        lambda door: {"rules": {"allowed_tools": [door.tool("other"), *door.carriers()]}},
        "tool", "tool_denied", "rules.allowed_tools", "allowed_tools:", "act"),
    "denied_tools": Rule(
        lambda door: {"rules": {"denied_tools": [door.tool("act")]}},
        "tool", "tool_denied", "rules.denied_tools", "- act", "act"),
    "allowed_models": Rule(
        rules(allowed_models=["gpt-4o"]), "model", "tool_denied", "rules.allowed_models", "allowed_models:", **MODELS),
    "denied_models": Rule(
        rules(denied_models=["*-mini"]), "model", "tool_denied", "rules.denied_models", "- '*-mini'", **MODELS),
    "network": Rule(
        lambda door: {"rules": {"network": {"denied_domains": [door.host("act")]}}},
        "destination", "domain_denied", "rules.network.denied_domains", "- act.test", needs=("host",)),
    "provider_tools": Rule(
        rules(provider_tools={"allow": ["mcp"]}), "provider", "tool_denied", "rules.provider_tools.allow", "allow:",
        "file_search", **hosting({"type": "file_search"}, remote("crm.test"))),
    "remote_server": Rule(
        rules(network={"denied_domains": ["evil.test"]}), "provider", "domain_denied", "rules.network.denied_domains",
        "- evil.test", "evil.test", **hosting(remote("evil.test"), remote("crm.test"))),
    "arguments": Rule(
        tool(arguments=[{"path": "currency", "op": "in", "value": ["EUR"]}]),
        "arguments", "tool_denied", "tools.act.arguments", "- path: currency",
        **given({"currency": "XAU"}, {"currency": "EUR"}, "arguments")),
    "sensitive_files": Rule(rules(sensitive_files={}), *FILES, "sensitive_files: {}", DOTENV, **given(*PATHS)),
    "own_rules": Rule(tool(rules={"sensitive_files": {}}), *FILES, ANY, DOTENV, **given(*PATHS, "alone")),
    "events": Rule(COMMANDS, *EVENT, **given(PAY, SCORE, "arguments", "event")),
    "mandatory_events": Rule(
        rules(events={"forbidden_commands": ["ExecutePayment"], "mandatory": True}), *EVENT,
        always=True, **given(PAY, SCORE, "arguments", "event")),
    "event_in_an_argument": Rule(
        COMMANDS, *EVENT,
        **given({"topic": "pay", "event": PAY}, {"topic": "pay", "event": SCORE}, "arguments", "event")),
    "labelled_field": Rule(
        rules(**LABELLED), "labels", "sensitivity_violation", "rules.sensitivity_labels.fields.diagnosis",
        "diagnosis: confidential", **given(*DIAGNOSIS)),
    "clearance": Rule(
        tool({"sensitivity_labels": {"findings": {"email": "internal"}}}, clearance="public"),
        "labels", "sensitivity_violation", "rules.sensitivity_labels.findings.email", "email: internal",
        **saying(EMAIL, "arguments")),
    "content": Rule(rules(content_rules=pattern()), *CODENAME, **saying("a heron", "patterns")),
    "secret": Rule(
        rules(secret_detection=SECRETS),
        "content", "content_violation", "rules.secret_detection", "secret_detection:", "github_token", **saying(KEY)),
    "redaction": Rule(rules(pii_redaction=EMAILS), *REDACTED, becomes="<EMAIL>", **saying(EMAIL, "edits")),
    "default_strategy": Rule(
        rules(pii_redaction=EMAILS, default_strategy="mask"), *REDACTED, becomes="****", **saying(EMAIL, "edits")),
    "request_size": Rule(
        rules(inspection={"max_request_bytes": 2000}),
        "request", "request_too_large", "rules.inspection.max_request_bytes", "max_request_bytes: 2000",
        always=True, **saying("word " * 500, "body")),
    "plugin": Rule(rules(), "plugins", "tool_denied", "plugins.desk", None, plugins=("tests.support.guards:plugin",)),
    "tool_pinning": Rule(
        rules(tool_pinning={}), "tool", "tool_denied", "rules.tool_pinning", "tool_pinning: {}",
        "act", needs=("tool", "pin", "memory"), good=ACT, changes=True),
    "approval": Rule(
        tool(approval="required"), *UNAPPROVED,
        needs=("tool", "person"), bad=Attempt(approved=False), good=Attempt(approved=True)),
    "approval_timeout": Rule(
        tool({"approvals": {"timeout_seconds": 0.01}}, approval="required"), *UNAPPROVED, needs=("tool", "person")),
    "no_call": Rule(behavior("no_call", tool="{act}"), *MISBEHAVED),
    "ltl_formula": Rule(
        behavior("ltl_formula", formula="G (tool_call:{other} -> G !tool_call:{act})"), *MISBEHAVED,
        needs=("tool", "memory")),
    "flow": Rule(
        flows("block"), "flow", "flow_denied", "rules.flow", "flow:", "act", needs=("tool", "memory")),
    "rate": Rule(
        lambda door: {"rules": {"rate_limits": {"per_tool": {door.tool("act"): ONCE}}}},
        "limits", "rate_limit", "rules.rate_limits.per_tool.act", "act:", needs=("tool", "memory"), good=ACT),
    "budget": Rule(
        tool({"resource_limits": {"max_cost_usd": 1}}, cost_usd=2),
        "limits", "cost_limit", "rules.resource_limits.max_cost_usd", "max_cost_usd: 1", needs=("price",)),
    "halt": Rule(rules(), "halt", "halted", "exeat.halt", None, needs=("memory",), good=ACT, halts=True, always=True),
    "result_content": Rule(
        rules(content_rules=pattern(scope=["tool_results"])), *CODENAME,
        **answered("a heron", "patterns", "tool result")),
    "hidden_text": Rule(
        rules(content_rules={"block_patterns": [{"name": "hidden_text"}]}), *REDACTED, becomes="all done",
        **answered("all\U000e0068\U000e0069 done", "patterns", "tool result")),
    "result_size": Rule(
        rules(post_call={"max_output_size_bytes": 10_000}),
        "response", "output_size", "rules.post_call.max_output_size_bytes", "max_output_size_bytes: 10000",
        **answered("word " * 2500)),
}
# fmt: on
