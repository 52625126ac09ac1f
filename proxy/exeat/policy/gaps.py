"""What a policy leaves open: traffic that it allows, and that one of its rules or limits cannot reach."""

from collections.abc import Iterator
from typing import NamedTuple

from exeat.policy.asked_calls import sets_terms
from exeat.policy.compiled import Policy
from exeat.policy.notes import is_unreachable
from exeat.policy.summary import some
from exeat.wording import printable


class Gap(NamedTuple):
    brief: str
    """A few words, for a line at start-up."""
    text: str
    """What can happen, and what closes it."""
    is_wide: bool = False
    """The policy itself turns its rules off there."""


def left_open(policy: Policy, *, proxied: bool = True) -> tuple[Gap, ...]:
    """Without `proxied`, for a door that carries no network traffic."""
    network = policy.network
    reaches_hosts = proxied and (
        bool(network.allowed.patterns) or network.asks or network.flags or not network.deny_all_other
    )
    kinds = (
        _mode,
        *((_hosts, _provider, _models, _content, _pushes) if reaches_hosts else ()),
        _tools,
        *((_sandbox,) if proxied else ()),
    )
    return tuple(Gap(printable(gap.brief), printable(gap.text), gap.is_wide) for kind in kinds for gap in kind(policy))


def left_open_in_brief(policy: Policy, *, proxied: bool = True) -> tuple[str, ...]:
    """One line, or none."""
    briefs = "; ".join(gap.brief for gap in left_open(policy, proxied=proxied))
    return (f"left open: {briefs}. `exeat check` says more.",) if briefs else ()


def needs_isolation(policy: Policy) -> tuple[str, ...]:
    """One line or none, for a command that isolates nothing."""
    keys = " or ".join(f"rules.{key}" for key in ("filesystem", "ports") if getattr(policy.rules, key))
    return (f"cannot apply {keys} here; only `exeat run --isolate` does",) if keys else ()


def _mode(policy: Policy) -> Iterator[Gap]:
    if policy.on_violation == "log":
        but = ", except those of rules.events" if policy.rules.events and policy.rules.events.mandatory else ""
        text = f"on_violation is log: violations are flagged and let through{but}."
        yield Gap("violations are only flagged", text, is_wide=True)


def _hosts(policy: Policy) -> Iterator[Gap]:
    network = policy.network
    if not network.deny_all_other:
        text = "every public host that is not denied is allowed; private addresses are not."
        is_off = policy.rules.network is None
        yield Gap(
            "every public host",
            "The network section is off: its lists are ignored, and every public host is allowed."
            if is_off
            else f"deny_all_other is false: {text}",
            is_wide=True,
        )
    elif network.flags:
        text = "on_unlisted is flag: a public host that is on neither list is flagged and let through."
        yield Gap("every public host, flagged", text, is_wide=True)
    if tunnelled := some(host for host in network.tunnel.patterns if not is_unreachable(policy, host)):
        yield Gap(
            f"what is inside tunnels to {tunnelled}",
            f"What passes in a tunnel to {tunnelled} cannot be read. Host and tool lists, approval, behaviour rules "
            "and rates apply to each connection. Redaction, content and argument rules, and metering do not.",
            is_wide=True,
        )
    if unread := some(name for name, spec in policy.tools.items() if spec.api == "none"):
        yield Gap(
            "model calls under `api: none`",
            f"A model call under `api: none` is not metered, and its key, models and tools are not judged: {unread}.",
        )


def _provider(policy: Policy) -> Iterator[Gap]:
    rules, section = policy.rules, policy.rules.provider_tools
    if section is None:
        yield Gap(
            "hosts that a provider reaches for the agent",
            "A model's provider can reach hosts that are not allowed here, with a hosted tool, a remote MCP server or "
            "a media URL. Denials apply to what a request names. Write rules.provider_tools to close this way out.",
        )
    else:
        if "web_search" in section.allowed:
            yield Gap("queries of a hosted search", "A hosted web_search sends its queries to a search engine.")
        if "web_fetch" in section.allowed or "web_search" in section.allowed:
            yield Gap(
                "subdomains in a hosted fetch",
                "A provider keeps a hosted fetch to the allowed hosts, but adds their subdomains and takes any path.",
            )
        if "mcp" in section.allowed or "connector" in section.allowed:
            yield Gap(
                "calls to remote MCP servers",
                "The calls that a provider makes to a remote MCP server are not seen, so no rule judges them.",
            )
        yield Gap(
            "tools stored at a provider",
            "The tools of a prompt or agent that is stored at a provider, and a batch file that is read from a bucket "
            "or whose lines are cut between uploads, are not seen.",
        )
    if not (rules.network and rules.network.pin_keys):
        yield Gap(
            "uploads under another key",
            "The agent can use any key on a model's host, and so upload to a stranger's account. "
            "Set rules.network.pin_keys to close this way out.",
        )
    else:
        yield Gap(
            "the first key on each model's host",
            "The first key on each model's host is trusted, whoever owns it. Allow only the providers that you use, "
            "or give their keys under `credentials`.",
        )


def _models(policy: Policy) -> Iterator[Gap]:
    rules = policy.rules
    if sets_terms(policy):
        yield Gap(
            "tool calls in batch results",
            "The results of a provider's batch job are a download, so the tool calls in them are not judged.",
        )
    if policy.budgets and rules.resource_limits.default_max_output_tokens is None:
        yield Gap(
            "one call's overshoot of a budget",
            "A model call with no output limit can overshoot a budget. "
            "Set rules.resource_limits.default_max_output_tokens to bound it.",
        )
    limits = (rules.rate_limits.global_limit, *rules.rate_limits.per_tool.values()) if rules.rate_limits else ()
    if not policy.budgets and any(limit and limit.max_tokens is not None for limit in limits):
        yield Gap(
            "tokens of unmetered endpoints",
            "Images, audio, batches and realtime sessions are not metered, so they count against no rate of tokens.",
        )


def _content(policy: Policy) -> Iterator[Gap]:
    rules = policy.rules
    if not (rules.pii_redaction or rules.secret_detection or rules.content_rules):
        return
    if rules.inspection.uninspectable != "block":
        yield Gap(
            "gRPC and binary bodies",
            "gRPC responses and binary downloads are not scanned. gRPC requests and binary uploads are searched only "
            "for secrets, and archives are not unpacked, nor git pushes without `api: git`. "
            "`inspection: {uninspectable: block}` refuses binary bodies.",
        )


def _sandbox(policy: Policy) -> Iterator[Gap]:
    if policy.rules.filesystem:
        yield Gap(
            "what you run from writable folders",
            "rules.filesystem holds only under `exeat run --isolate`. What the program writes in a writable folder, "
            "such as a build script, a cache or an agent's own settings, can run outside when you next use it.",
        )
    if ports := some(map(str, sorted(policy.network.host_ports))):
        yield Gap(
            f"what passes on host ports {ports}",
            f"Under `exeat run --isolate`, each connection to this machine's port {ports} is recorded, and can be "
            "halted. What passes is not read, and the program can do whatever that server does.",
        )
    if ports := some(map(str, policy.rules.ports.publish if policy.rules.ports else ())):
        yield Gap(
            f"published ports {ports}",
            f"Under `exeat run --isolate`, connections to the program's port {ports} are not recorded, and a page "
            "that it serves can send data anywhere from your browser.",
        )


def _pushes(policy: Policy) -> Iterator[Gap]:
    tools = [policy.tool(name) for name, spec in policy.tools.items() if spec.api == "git"]
    if unsearched := some(tool.name for tool in tools if tool.rules.pii_redaction or tool.rules.content_rules):
        yield Gap(
            "personal data in git pushes",
            f"The commits and files that are pushed through {unsearched} are searched only for secrets.",
        )
    if thin := some(tool.name for tool in tools if tool.rules.secret_detection and not tool.wants_whole_files):
        yield Gap(
            "a key that is typed over another in a pushed file",
            f"Through {thin}, git sends only the changed characters of a file that the server has, which may be too "
            "little of a key to recognise. Set rules.inspection.git_whole_files to have such files searched whole.",
        )


def _tools(policy: Policy) -> Iterator[Gap]:
    guarded = (name for name, spec in policy.tools.items() if spec.api == "mcp" and (spec.approval or spec.arguments))
    if servers := some(guarded):
        yield Gap(
            "MCP messages that call no tool",
            f"Approval and argument conditions apply to the tool calls of {servers}, and not to resources or prompts.",
        )
    if policy.rules.tool_pinning:
        yield Gap(
            "MCP tools at first sight",
            "tool_pinning trusts each tool as it first sees it, and a tool with a new name. It sees a stdio server's "
            "tools only through `exeat mcp`, or where a client declares them to a model under the server's name.",
        )
    if policy.rules.sensitive_files:
        yield Gap(
            "file names that a command builds",
            "sensitive_files goes by a file's name, so a command or script that builds the name gets past it."
            + (
                " Under `exeat run --isolate`, the files that exist at start cannot be opened at all."
                if policy.rules.filesystem
                else ""
            ),
        )
