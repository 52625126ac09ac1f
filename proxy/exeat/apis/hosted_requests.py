"""Where in an HTTP request a provider finds work: the body, the lines of a batch file, a form's fields and the URL."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote

from exeat.apis.anthropic import hosted as anthropic
from exeat.apis.bedrock import hosted as bedrock
from exeat.apis.chat import hosted as chat
from exeat.apis.gemini import hosted as gemini
from exeat.apis.hosted import Walk, model_name
from exeat.apis.responses import hosted as responses
from exeat.formats import json_load, media_type
from exeat.formats.multipart import form_fields
from exeat.provider_work import ProviderWork
from exeat.violation import Refused

# The first to know a tool reads it, and Google's takes any that has no type.
read_work = Walk([each.VOCABULARY for each in (chat, responses, anthropic, bedrock, gemini)]).read

_LINE = re.compile(rb"^(?:\xef\xbb\xbf)?[ \t]*+(\{[^\n]*+)", re.MULTILINE)
_BATCHED = ("body", "request", "params", "modelInput")
_DEPLOYMENT = re.compile(r"/(?:deployments|engines)/++([^/;]++)[^/]*+/+[^/]", re.IGNORECASE)
_SIGNS = {
    "web_search": (
        rb'web_search_(?:tool_result|call)"|url_citation"|google_search_result"|citationsContent"',
        rb'(?:grounding_?[cC]hunks|search_results|executed_tools)"\s*+:\s*+\[\s*+\{|citations"\s*+:\s*+\[\s*+"http',
    ),
    "web_fetch": (rb'web_fetch_tool_result"|url_context_result"|retrieved_?[uU]rl"',),
    "mcp": (rb'mcp_(?:tool_result|call|server_tool_result)"',),
}
"""The keys and types under which providers give what a hosted tool fetched. In text, a quote would be escaped."""
_HOSTED_RESULT = re.compile(
    b'"(?:%s)' % b"|".join(b"(?P<%s>%s)" % (name.encode(), b"|".join(signs)) for name, signs in _SIGNS.items())
)
_MODEL_FIELDS = ("model", "deployment")


class Line(NamedTuple):
    """A request in a batch file."""

    start: int
    end: int
    work: ProviderWork | None
    """None if a server might read it otherwise."""


def is_batched(document: Any) -> bool:
    """Whether it is one line of a batch file."""
    return type(document) is dict and any(type(document.get(key)) is dict for key in _BATCHED)


def batch_lines(body: bytes) -> Iterator[Line]:
    """A file's lines are lines of the body too, whether it is sent bare or in a form."""
    for match in _LINE.finditer(body):
        try:
            document = json_load.load_unambiguous(match[1])
        except (json_load.RepeatedKey, json_load.TooDeep):
            if b'"custom_id"' in match[1] or b'"request"' in match[1]:
                yield Line(*match.span(1), None)
        except (ValueError, Refused):
            continue
        else:
            if is_batched(document):
                yield Line(*match.span(1), read_work(document))


def form_work(body: bytes, content_type: str | None) -> Iterator[ProviderWork]:
    """Raises `Refused` for a form that servers read in different ways."""
    kind = media_type(content_type)
    if kind == "application/x-www-form-urlencoded":
        yield ProviderWork(models=_named(body.decode(errors="replace")))
    for name, content in form_fields(body, content_type) if kind == "multipart/form-data" else ():
        if name in _MODEL_FIELDS:
            yield ProviderWork(models=[model_name(content.decode(errors="replace").strip())])
        elif name == "session":  # Of a Realtime call.
            try:
                yield read_work({name: json_load.load(content)})
            except ValueError:
                continue


def hosted_runs(data: bytes) -> set[str]:
    """The hosted tools whose results stand in a reply, an event or a history."""
    return {str(found.lastgroup) for found in _HOSTED_RESULT.finditer(data)}


def models_in_url(target: str) -> list[str]:
    """Realtime's query, and Azure's deployment, which overrules the body's model."""
    path, _, query = target.partition("?")
    deployment = _DEPLOYMENT.search(unquote(unquote(path)))
    return [*([deployment[1]] if deployment else ()), *(_named(query) if query else ())]


def _named(encoded: str) -> list[str]:
    return [model_name(value) for name, value in parse_qsl(encoded, errors="replace") if name in _MODEL_FIELDS]
