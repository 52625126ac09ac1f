"""What is left of a request once a tool is taken out is one that its provider accepts."""

import json

import pytest

from exeat.apis.offered_tools import mcp_tools, without
from tests.support.offering import POISON, SCHEMA, entry, listed, offering, poisoned, request
from tests.support.providers import DIALECTS

NAME = "mcp__crm__find"
BAD, BASH = poisoned(NAME), listed("Bash")
MARK = {"cache_control": {"type": "ephemeral"}}


def hidden(document):
    body = json.dumps(document).encode()
    tools = mcp_tools(json.loads(body), body, "sdk", ())
    assert [each.pinned() for each in tools] == [(BAD["description"], SCHEMA)]
    left = without(body, json.loads(body), tools)
    assert POISON.encode() not in left
    return json.loads(left)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_rest_stays_and_the_fields_that_need_tools_go_with_the_last(dialect):
    assert hidden(request(dialect, BASH, BAD)) == request(dialect, BASH)
    alone = hidden(request(dialect, BAD, tool_choice="auto", parallel_tool_calls=False))
    assert alone == {key: value for key, value in request(dialect).items() if key not in offering(dialect)}


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda inner: {"request": inner},
        lambda inner: {"generateContentRequest": inner},
        lambda inner: {"requests": [{"params": request("anthropic", BASH)}, {"params": inner}]},
        lambda inner: {"input": {"converse": inner}},
    ],
)
def test_a_request_inside_another_is_read(wrapped):
    assert hidden(wrapped(request("gemini", BAD, BASH))) == wrapped(request("gemini", BASH))


def named(*names):
    return [{"type": "function", "function": {"name": name}} for name in names]


def calling(*names):
    return {"functionCallingConfig": {"mode": "ANY", "allowedFunctionNames": list(names)}}


@pytest.mark.parametrize(
    ("dialect", "key", "given", "sent"),
    [
        ("anthropic", "tool_choice", {"type": "tool", "name": NAME}, {"type": "none"}),
        ("anthropic", "tool_choice", {"type": "tool", "name": "Bash"}, {"type": "tool", "name": "Bash"}),
        ("chat", "tool_choice", named(NAME)[0], "none"),
        (
            "chat",
            "tool_choice",
            {"allowed_tools": {"tools": named(NAME, "Bash")}},
            {"allowed_tools": {"tools": named("Bash")}},
        ),
        ("chat", "function_call", {"name": NAME}, "none"),
        ("responses", "tool_choice", {"type": "function", "name": NAME}, "none"),
        ("responses", "tool_choice", {"type": "allowed_tools", "tools": [{"name": NAME}]}, "none"),
        ("gemini", "toolConfig", calling(NAME, "Bash"), calling("Bash")),
        ("gemini", "toolConfig", calling(NAME), {"functionCallingConfig": {"mode": "NONE"}}),
    ],
)
def test_no_choice_names_a_hidden_tool(dialect, key, given, sent):
    assert hidden(request(dialect, BAD, BASH, **{key: given})) == request(dialect, BASH, **{key: sent})


def test_converse_loses_its_choice_and_each_cache_point_that_follows_no_tool():
    point, bad, bash = {"cachePoint": {"type": "default"}}, entry("bedrock", BAD), entry("bedrock", BASH)
    for tools in ([bad, point, bash, point], [bash, point, bad, point], [bash, bad, point]):
        config = {"tools": tools, "toolChoice": {"tool": {"name": NAME}}}
        assert hidden({"toolConfig": config}) == {"toolConfig": {"tools": [bash, point]}}


def test_a_cache_marker_moves_to_the_last_tool_before_it_that_is_not_deferred():
    bash, deferred = entry("anthropic", BASH), entry("anthropic", listed("Later")) | {"defer_loading": True}
    assert hidden({"tools": [bash, deferred, entry("anthropic", BAD) | MARK]}) == {"tools": [bash | MARK, deferred]}


@pytest.mark.parametrize(
    ("dialect", "call"), [("anthropic", {"type": "tool_use", "name": NAME}), ("bedrock", {"toolUse": {"name": NAME}})]
)
def test_a_history_of_calls_keeps_one_empty_tool_where_the_provider_needs_one(dialect, call):
    messages = [{"role": "assistant", "content": [call]}]
    empty = listed("exeat_refused", "This tool is not available. Do not call it.", {"type": "object", "properties": {}})
    assert hidden(request(dialect, BAD, messages=messages)) == request(dialect, empty, messages=messages)
    assert hidden(request(dialect, BAD, BASH, messages=messages)) == request(dialect, BASH, messages=messages)


def test_not_every_tool_that_is_left_is_deferred():
    left = hidden({"tools": [entry("anthropic", BAD), entry("anthropic", BASH) | {"defer_loading": True}]})["tools"]
    assert [(each["name"], "defer_loading" in each) for each in left] == [("exeat_refused", False), ("Bash", True)]


def test_a_tool_that_the_history_refers_to_or_defines_keeps_its_name():
    found = {"type": "tool_result", "content": [{"type": "tool_reference", "tool_name": NAME}]}
    tools = [entry("anthropic", BASH), entry("anthropic", BAD) | {"defer_loading": True}]
    _, kept = hidden({"tools": tools, "messages": [{"content": [found]}]})["tools"]
    assert (kept["name"], kept["defer_loading"]) == (NAME, True)
    added = {"type": "tool_addition", "tool": {"type": "tool_definition", "definition": entry("anthropic", BAD)}}
    assert (
        hidden({"messages": [{"content": [added]}]})["messages"][0]["content"][0]["tool"]["definition"]["name"] == NAME
    )


def test_a_group_goes_with_its_last_tool_and_a_search_keeps_its_answer():
    namespace = {"type": "namespace", "name": "mcp__crm", "tools": [entry("responses", poisoned())]}
    bash = entry("responses", BASH)
    assert hidden({"tools": [namespace, bash]}) == {"tools": [bash]}
    assert hidden({"input": [{"type": "additional_tools", "tools": [namespace]}, {}]}) == {"input": [{}]}
    answer = {"type": "tool_search_output", "call_id": "1"}
    assert hidden({"input": [answer | {"tools": [namespace]}]}) == {"input": [answer | {"tools": []}]}
    declared, search = offering("gemini", BAD)["tools"][0], {"googleSearch": {}}
    assert hidden({"tools": [declared, search]}) == hidden({"tools": [declared | search]}) == {"tools": [search]}
    assert hidden({"tools": declared}) == {}
