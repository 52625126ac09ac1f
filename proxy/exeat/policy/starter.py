"""The policy that `exeat init` writes."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence

from exeat.policy.agents import DEFAULT_AGENT
from exeat.policy.destination import Destination
from exeat.policy.git_remote import Remote
from exeat.policy.network import classify
from exeat.policy.package_indexes import OPENABLE, IndexHosts
from exeat.policy.project import Project

DAILY_USD = 50

_TEMPLATE = """\
# What agents may do in this project. `exeat check` says what it allows, and what it leaves open.
name: {name}
agent: {agent}  # Its own spend, pseudonyms and halt go by this name.
extends: {extends}
on_violation: feedback  # A refused tool call goes back to the model as an error, and the turn goes on.
{tools}{credentials}
rules:
  network:
    allowed_domains: {allowed}  # Besides the presets' hosts.
{private}\
    on_unlisted: ask  # A new host waits for `exeat approvals --watch` or `exeat allow HOST`.
    pin_keys: true  # Only the first key on a model's host, so nothing is uploaded to a stranger's account.
{denied}\
  # Under --isolate, the rest of your home folder is closed, and git's hooks and settings cannot be changed.
  filesystem:
    writable: [.]
    readable: {readable}
  ports:
    host: {databases}  # Your servers that the agent may reach, such as a database.
    publish: {dev_servers}  # Its servers that you may reach, such as a dev server.
  secret_detection: {{action: redact}}  # The model sees stand-ins, and a push that holds a key is refused.
  sensitive_files: {{enabled: true}}  # .env, private keys and the like cannot be read.
  flow: {{action: approve}}  # After untrusted input and private data, sending anything out needs your yes.
  tool_pinning: {{}}  # An MCP tool that changes is hidden until you accept the change.
  provider_tools:  # What a provider may run for the agent. What these fetch is kept to the allowed hosts.
    allow: [web_search, web_fetch, mcp, code_execution, file_search, image_generation, tool_search, advisor,
            multi_agent, programmatic_tool_calling, clock, video_read]
  resource_limits: {{max_cost_usd: {daily_usd}, cost_period: day}}  # At list prices, with a subscription too.
  # pii_redaction: {{categories: [email, phone, ssn, credit_card]}}
"""
_PACKAGES = """\
# Package indexes, for reading only. List this file under `extends` in a policy.
{tools}
rules:
  network:
    allowed_domains: {allowed}
{private}{denied}"""
_CODEX_SEARCH = (
    "codex.search:  # Its web search, which OpenAI runs. That can open pages on any host, so it is a sink too.",
    "  match:",
    "    - {host: api.openai.com, path: /v1/alpha/search}",
    "    - {host: chatgpt.com, path: /backend-api/codex/alpha/search}",
    "  cost_usd: 0.01  # It cannot be metered.",
    "  flow: [untrusted, sink]",
)
_UNCHANGED = "post_call: {redact_output: false, max_output_size_bytes: null}"
_PLAIN = re.compile(r"(?!(?:true|false|null|yes|no|on|off)$)[a-z/~][\w./~-]*(?::[\w.-]+)?", re.ASCII | re.IGNORECASE)


def starter_policy(
    name: str,
    presets: Sequence[str],
    survey: IndexHosts | None = None,
    project: Project | None = None,
    *,
    agent: str = DEFAULT_AGENT,
    readable: Sequence[str] = (),
) -> str:
    survey, project = survey or IndexHosts(), project or Project()
    remote = project.remote
    # The preset opens GitHub for reading, and closes the rest of it.
    git_hosts = [remote.destination] if remote and not (is_github(remote) and "github" in presets) else []
    private = {*survey.private, *(address for host in git_hosts for address in _private_addresses(host))}
    search = _CODEX_SEARCH if "codex" in presets else ()
    return _TEMPLATE.format(
        name=_scalar(name),
        agent=_scalar(agent),
        extends=_list(f"preset:{preset}" for preset in presets),
        tools=_section(
            "tools", [*(_push_tool(remote) if remote else ()), *_package_tools(survey), *_audit_tool(survey), *search]
        ),
        credentials=_section("credentials", list(_push_login(remote)) if remote else []),
        readable=_list(readable),
        databases=list(project.databases),
        dev_servers=list(project.dev_servers),
        daily_usd=DAILY_USD,
        **_network([*git_hosts, *survey.hosts], private),
    )


def packages_policy(survey: IndexHosts) -> str:
    """Only the indexes, so that a policy which extends it changes in no other way."""
    tools = _section("tools", list(_package_tools(survey))).strip()
    return _PACKAGES.format(tools=tools, **_network(list(survey.hosts), survey.private))


def is_github(remote: Remote) -> bool:
    return remote.destination == Destination("github.com", 443)


def protected_branches(remote: Remote) -> list[str]:
    """A remote that was added by hand has not said which its default branch is."""
    return list(dict.fromkeys(filter(None, (remote.default_branch, "main", "master"))))


def _network(hosts: Sequence[Destination], private: Iterable[str]) -> dict[str, str]:
    denied, addresses = _list(f"http:{host.host}" for host in hosts), sorted(private)
    return {
        "allowed": _list(map(_pattern, hosts)),
        "private": f"    allowed_private: {_list(addresses)}  # Where those names lead.\n" if addresses else "",
        "denied": f"  denied_tools: {denied}  # Whatever no tool above names on these hosts.\n" if hosts else "",
    }


def _private_addresses(destination: Destination) -> list[str]:
    if destination.is_address:
        return [destination.host] if classify(destination.host) in OPENABLE else []
    return ["127.0.0.1", "::1"] if destination.is_localhost else []


def _section(key: str, lines: Sequence[str]) -> str:
    return "".join(("\n", key, ":\n", *(f"  {line}\n" for line in lines))) if lines else ""


def _scalar(text: str) -> str:
    return text if text != "~" and _PLAIN.fullmatch(text) else json.dumps(text, ensure_ascii=False)


def _list(items: Iterable[str]) -> str:
    return f"[{', '.join(map(_scalar, dict.fromkeys(items)))}]"


def _pattern(destination: Destination) -> str:
    return str(destination).removesuffix(":443")


def _match(destination: Destination, path: str, methods: str = "") -> str:
    return f"    - {{host: {_scalar(_pattern(destination))}, {methods}path: {_scalar(path)}}}"


def _push_tool(remote: Remote) -> Iterator[str]:
    # Without .git, the repository's web pages are under the same path.
    ends = ("**",) if remote.path.endswith(".git") else ("info/refs", "git-upload-pack", "git-receive-pack")
    yield "push:  # Fetch, and push to any branch but the default one."
    yield "  match:"
    yield from (_match(remote.destination, f"{remote.path}/{end}") for end in ends)
    yield "  api: git"
    refs = _list(f"refs/heads/{branch}" for branch in protected_branches(remote))
    yield f"  arguments: [{{path: refs.*.name, op: not_in, value: {refs}}}]"
    yield from ("  rules:", f"    {_UNCHANGED}")
    yield "    secret_detection: {actions: {password: warn}}  # Tests are full of these, so they are only flagged."


def _push_login(remote: Remote) -> Iterator[str]:
    if login := remote.login:
        yield "git:  # The proxy adds your login, for this repository alone. The agent never sees it."
        yield f"  source: {json.dumps(f'command:{login.command}')}"
        yield f"  hosts: {_list([_pattern(remote.destination)])}"
        yield "  tools: [push]"
        yield f"  basic: {{username: {_scalar(login.username)}}}"


def _audit_tool(survey: IndexHosts) -> Iterator[str]:
    if hosts := [host for host, user in survey.hosts.items() if user == "npm" and host not in survey.signed]:
        yield from ("packages.audit:  # Each `npm install` asks about known flaws.", "  match:")
        yield from (_match(host, "/**/-/npm/v1/security/advisories/bulk", "methods: [POST], ") for host in hosts)
        yield "  flow: []"


def _package_tools(survey: IndexHosts) -> Iterator[str]:
    reads = "methods: [GET, HEAD], "
    for manager in dict.fromkeys(survey.hosts.values()):
        if hosts := [host for host, user in survey.hosts.items() if user == manager and host not in survey.signed]:
            yield f"packages.{manager}:  # Read-only. Responses are left alone, as checksums need."
            yield from ("  match:", *(_match(host, "/**", reads) for host in hosts))
            yield from ("  flow: []", f"  rules: {{{_UNCHANGED}}}")
    if survey.signed:
        yield from ("packages.signed:  # These URLs carry a signature, and masking it would void them.", "  match:")
        yield from (_match(host, f"/{folder}/**" if folder else "/**", reads) for host, folder in survey.signed.items())
        yield from ("  flow: []", "  rules:", f"    {_UNCHANGED}")
        yield from ("    secret_detection: {enabled: false}", "    pii_redaction: {enabled: false}")
