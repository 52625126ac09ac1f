"""Judges and records what a request asks the provider to do, and writes the policy's hosts into its hosted tools."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from exeat.apis.hosted_requests import batch_lines, form_work, is_batched, models_in_url, read_work
from exeat.audit.record import ProviderToolInfo
from exeat.checks import provider_tools
from exeat.checks.provider_tools import Confinement, check_hosted_tool, check_link, link_of
from exeat.checks.tools import check_model
from exeat.engine.call import Call
from exeat.engine.hosts import advised, note_grants
from exeat.faults import malformed
from exeat.formats import json_edit, parse_json
from exeat.http_messages import HttpRequest, header
from exeat.provider_work import HostedTool, ProviderWork
from exeat.violation import Refused, Violation

_SIGNED = "stands in a request that cannot be edited"


def judge_request(
    call: Call, head: HttpRequest, document: Any, body: bytes, *, is_free: bool, fixed: bool, ambiguous: bool
) -> bytes:
    """Returns the body to send, which is the same object unless a tool was confined.

    A free call, such as a count of tokens, runs no model. A batch file that it uploads will.
    """
    if not is_free:
        _judge_models(call, models_in_url(head.target))
    if document is not None:
        if ambiguous:
            _unclear(call, "the body repeats a JSON key")
        return judge_json(call, document, body, fixed=fixed, runs_models=not is_free or is_batched(document))
    if body and not is_free:
        _judge_form(call, body, header(head.headers, "content-type"))
    return _judge_batch_file(call, body, fixed)


def judge_json(call: Call, document: Any, body: bytes, *, fixed: bool = False, runs_models: bool = True) -> bytes:
    return _judge(call, read_work(document), body, fixed=fixed, runs_models=runs_models)


def judge_message(call: Call, data: bytes) -> bytes:
    """One on a model's WebSocket that starts no turn, such as the settings of a Realtime session."""
    if (document := parse_json(data)) is None:
        return data
    if document.duplicate_keys:
        _unclear(call, "a message repeats a JSON key", with_models=True)
    return judge_json(call, document.value, data)


def judge_recorded(call: Call, listed: tuple[ProviderToolInfo, ...]) -> None:
    """For replay, where the request was not kept. The record has each tool's name and host."""
    for each in listed:
        if each.kind == "tool":
            call.trace.enforce("provider", check_hosted_tool(HostedTool(each.name, each.name), call.policy))
        if each.host and (link := link_of(each.host, is_server=True)) and link.destination:
            call.trace.enforce("provider", provider_tools.check_host(link.destination, call.policy))


def _judge_form(call: Call, body: bytes, content_type: str | None) -> None:
    try:
        form = list(form_work(body, content_type))
    except Refused as refused:
        _unclear(call, refused.violation.message, with_models=True)
        return
    for work in form:
        _judge(call, work, body, fixed=True, runs_models=True)
    if call.policy.rules.provider_tools and body.lstrip().startswith(b"{") and not any(batch_lines(body)):
        _unclear(call, "the body is not one JSON value")


def _judge_batch_file(call: Call, body: bytes, fixed: bool) -> bytes:
    pieces: list[bytes] = []
    position = 0
    for start, end, work in batch_lines(body):
        line = body[start:end]
        if work is None:
            _unclear(call, "a line of the batch file repeats a JSON key", with_models=True)
        elif (edited := _judge(call, work, line, fixed=fixed, runs_models=True)) is not line:
            pieces += (body[position:start], edited)
            position = end
    return b"".join([*pieces, body[position:]]) if pieces else body


def _judge(call: Call, work: ProviderWork, body: bytes, *, fixed: bool, runs_models: bool) -> bytes:
    if runs_models:
        _judge_models(call, work.models)
    if not (work.tools or work.media or work.callbacks):
        return body
    note_grants(call)
    edits: list[Confinement] = []
    verdicts = list(_verdicts(call, work, edits, fixed))
    for info, violation in verdicts:
        is_stopped = violation is not None and call.trace.stops(violation)
        decision = "blocked" if is_stopped else "flagged" if violation else info.decision
        host = info.host and call.masked(info.host)
        call.trace.list_provider_tool(replace(info, name=call.masked(info.name), host=host, decision=decision))
    for info, violation in verdicts:
        call.trace.enforce("provider", violation and _advised(call, violation, info))
    if not edits:
        return body
    body = json_edit.remove_values(body, [edit.drop for edit in edits if edit.drop])
    return json_edit.set_values(body, {edit.path: edit.domains for edit in edits}, add=True)


def _advised(call: Call, violation: Violation, info: ProviderToolInfo) -> Violation:
    link = link_of(info.host, is_server=True) if info.host else None
    if link and link.destination and violation.rule == "rules.network.allowed_domains":
        return advised(violation, call, link.destination)
    return violation


def _verdicts(
    call: Call, work: ProviderWork, edits: list[Confinement], fixed: bool
) -> Iterator[tuple[ProviderToolInfo, Violation | None]]:
    policy = call.policy
    prompt = provider_tools.Prompt(work.document, policy.network.denied)
    for tool in work.tools:
        violation, decision = check_hosted_tool(tool, policy), "allowed"
        if isinstance(confined := provider_tools.confine(tool, policy, prompt), Violation):
            violation = violation or confined
        elif confined and fixed:
            violation = violation or provider_tools.unconfined(tool, _SIGNED)
        elif confined:
            edits.append(confined)
            decision = "confined"
        links = [link for url in tool.urls if (link := link_of(url, is_server=True))]
        for link in links:
            yield (
                ProviderToolInfo("tool", tool.name, link.host, decision),
                violation or check_link(link, "POST", policy),
            )
        if not links:
            yield ProviderToolInfo("tool", tool.name, None, decision), violation
    for name, method, urls in (("media", "GET", work.media), ("callback", "POST", work.callbacks)):
        for link in dict.fromkeys(filter(None, map(link_of, urls))):
            yield ProviderToolInfo("url", name, link.host, "allowed"), check_link(link, method, policy)


def _judge_models(call: Call, models: list[str]) -> None:
    for model in dict.fromkeys(models):
        call.trace.enforce("model", check_model(model, call.tool.rules))


def _unclear(call: Call, why: str, *, with_models: bool = False) -> None:
    rules = call.tool.rules
    names_models = with_models and (rules.allowed_models is not None or rules.denied_models)
    if rules.provider_tools or call.policy.network.denied.patterns or names_models:
        call.trace.enforce("provider", malformed(f"what the provider is asked to do is unclear: {why}"))
