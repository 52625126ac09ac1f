"""Run by test_frameworks.py, under its policy."""

from typing import Annotated

import pytest
from langchain.agents import create_agent
from langchain_core.language_models import BaseChatModel, FakeMessagesListChatModel
from langchain_core.messages import AIMessage, AIMessageChunk, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool, InjectedToolCallId, StructuredTool, Tool, ToolException, tool
from langchain_core.utils.function_calling import convert_to_openai_tool
from langgraph.config import get_stream_writer
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import InjectedState, InjectedStore, ToolNode, ToolRuntime
from langgraph.store.memory import InMemoryStore
from langgraph.types import Command

import exeat
from exeat.shim.adapters.langgraph import guard_model, guard_stream, guard_tool, guard_tools

EMAIL = "jane.roe@example.com"


def asked(name, **args):
    return {"type": "tool_call", "id": f"call-{name}", "name": name, "args": args}


class Scripted(BaseChatModel):
    replies: list

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **options):
        return self.bind(tools=tools)

    def _generate(self, messages, stop=None, run_manager=None, **options):
        return ChatResult(generations=[ChatGeneration(message=self.replies.pop(0))])

    def _stream(self, messages, stop=None, run_manager=None, **options):
        reply = self.replies.pop(0)
        for letter in reply.text:
            yield ChatGenerationChunk(message=AIMessageChunk(letter, response_metadata={"logprobs": [letter]}))
        usage = {"input_tokens": 1, "output_tokens": 2, "total_tokens": 3}
        yield ChatGenerationChunk(message=AIMessageChunk("", tool_calls=reply.tool_calls, usage_metadata=usage))


@pytest.mark.parametrize("how", ["invoke", "ainvoke", "stream", "astream"])
async def test_an_agent_goes_on_after_a_refusal(how):
    ran = []

    def execute_shell(command: str) -> str:
        """Runs a command."""
        ran.append(command)

    def lookup(to: str) -> str:
        """Finds a person."""
        ran.append(to)
        return f"ask {EMAIL}"

    calls = [asked("execute_shell", command="ls"), asked("lookup", to=EMAIL)]
    model = Scripted(replies=[AIMessage("", tool_calls=calls), AIMessage(f"Write to {EMAIL}")])
    agent, question = create_agent(guard_model(model), guard_tools([execute_shell, lookup])), {"messages": ["Who?"]}
    if how.endswith("stream"):
        stream = getattr(agent, how)(question, stream_mode=["messages", "values"])
        events = list(stream) if how == "stream" else [event async for event in stream]
        tokens = [event[0] for mode, event in events if mode == "messages" and isinstance(event[0], AIMessage)]
        assert "".join(token.text for token in tokens) == "Write to <EMAIL>"
        assert not any("logprobs" in token.response_metadata for token in tokens)
        state = events[-1][1]
        assert state["messages"][-1].usage_metadata["total_tokens"] == 3
    else:
        state = agent.invoke(question) if how == "invoke" else await agent.ainvoke(question)
    refusal, found, last = state["messages"][2:]
    assert (refusal.status, found.content, last.text) == ("error", "ask <EMAIL>", "Write to <EMAIL>")
    assert "denied_tools" in refusal.content
    assert ran == ["<EMAIL>"]


@pytest.mark.parametrize("is_async", [False, True])
async def test_injected_arguments_reach_the_tool_and_no_rule(is_async):
    seen, memory = [], InMemoryStore()

    @tool
    def strict(
        to: str,
        state: Annotated[dict, InjectedState],
        store: Annotated[object, InjectedStore],
        call_id: Annotated[str, InjectedToolCallId],
        runtime: ToolRuntime,
        config: RunnableConfig,
        sender: str = EMAIL,
    ) -> Command:
        """The policy refuses whatever it cannot inspect of this tool."""
        seen.extend([to, state["messages"][0].text, store, runtime.tool_call_id, config["configurable"]["a"], sender])
        return Command(update={"messages": [ToolMessage(f"ask {EMAIL}", tool_call_id=call_id)]})

    guarded = guard_tool(strict)
    assert convert_to_openai_tool(guarded) == convert_to_openai_tool(strict)
    graph = StateGraph(MessagesState).add_node(ToolNode([guarded])).add_edge(START, "tools").compile(store=memory)
    start = {"messages": [EMAIL, AIMessage("", tool_calls=[asked("strict", to=EMAIL)])]}, {"configurable": {"a": 1}}
    state = await graph.ainvoke(*start) if is_async else graph.invoke(*start)
    assert state["messages"][-1].content == "ask <EMAIL>"
    assert seen == ["<EMAIL>", EMAIL, memory, "call-strict", 1, EMAIL]


class Pay(BaseTool):
    name: str = "pay"
    description: str = "Pays."

    def _run(self, amount: int, run_manager=None) -> str:
        return f"{amount} to {EMAIL}" if run_manager else "no manager"


async def pay(amount: int) -> str:
    """Pays."""
    return f"{amount} to {EMAIL}"


SCHEMA = {"type": "object", "properties": {"amount": {"type": "integer"}}}


@pytest.mark.parametrize(
    "original",
    [
        Pay(),
        tool(pay),
        Tool(name="pay", description="Pays.", func=lambda amount: f"{amount} to {EMAIL}", args_schema=SCHEMA),
        StructuredTool(name="pay", description="Pays.", coroutine=pay, args_schema=SCHEMA),
    ],
)
async def test_rules_see_arguments_by_name_in_every_kind_of_tool(original):
    guarded = guard_tool(original)
    assert (type(guarded), guarded.args) == (type(original), original.args)
    assert (await guarded.ainvoke(asked("pay", amount=5))).content == "5 to <EMAIL>"
    assert (await guarded.ainvoke(asked("pay", amount=500))).status == "error"
    assert EMAIL in await original.ainvoke({"amount": 500})


def test_artifacts_are_redacted_and_a_tools_own_errors_are_treated_as_before():
    @tool(response_format="content_and_artifact")
    def fetch(fail: bool):
        """Fetches."""
        if fail:
            raise ToolException("broken")
        return "found", {"to": EMAIL}

    assert guard_tool(fetch).invoke(asked("fetch", fail=False)).artifact == {"to": "<EMAIL>"}
    with pytest.raises(ToolException, match="broken"):
        guard_tool(fetch).invoke({"fail": True})
    for setting, text in ((True, "broken"), ("sorry", "sorry"), (lambda error: f"{error}!", "broken!")):
        assert guard_tool(fetch.model_copy(update={"handle_tool_error": setting})).invoke({"fail": True}) == text


def test_a_model_that_cannot_stream_keeps_its_other_blocks_and_its_calls():
    thinking = {"type": "thinking", "thinking": "Hm", "signature": "abc"}
    reply = AIMessage([thinking, {"type": "text", "text": f"Ask {EMAIL}"}], tool_calls=[asked("pay", amount=1)])
    model = guard_model(FakeMessagesListChatModel(responses=[reply]))
    first, *rest = model.stream("Who?")
    for message in (model.invoke("Who?"), sum(rest, first)):
        assert (message.text, message.tool_calls) == ("Ask <EMAIL>", reply.tool_calls)
        assert thinking in message.content


def test_a_refused_model_is_never_asked():
    inner = Scripted(replies=[AIMessage("Hello")])
    model = guard_model(inner, tool_name="banned_model")
    for ask in (model.invoke, lambda prompt: list(model.stream(prompt))):
        with pytest.raises(exeat.ToolDeniedError):
            ask("Hi")
    assert len(inner.replies) == 1


def graph_of(**nodes):
    builder = StateGraph(MessagesState)
    for name, node in nodes.items():
        builder.add_node(name, node).add_edge(START, name)
    return builder.compile()


def speaking(text, calls=()):
    async def node(state):
        get_stream_writer()({"note": f"for {EMAIL}"})
        return {"messages": [await Scripted(replies=[AIMessage(text, tool_calls=list(calls))]).ainvoke("Who?")]}

    return node


def chunks_in(event):
    if isinstance(event, AIMessageChunk):
        yield event
    elif isinstance(event, tuple | dict):
        for part in event.values() if isinstance(event, dict) else event:
            yield from chunks_in(part)


@pytest.mark.parametrize(
    "options",
    [
        {"stream_mode": "values"},
        {"stream_mode": "updates"},
        {"stream_mode": "custom"},
        {"stream_mode": "debug"},
        {"stream_mode": "messages"},
        {"stream_mode": ["messages", "updates"], "subgraphs": True},
        {"stream_mode": ["messages", "values"], "version": "v2"},
    ],
    ids=str,
)
async def test_a_graphs_stream_keeps_its_shape_and_loses_the_value(options):
    graph, results = graph_of(one=speaking(f"Ask {EMAIL}."), two=speaking(f"Or {EMAIL}!")), []
    raw = [event async for event in graph.astream({"messages": []}, **options)]
    async with guard_stream(graph.astream({"messages": []}, **options), result_out=results) as stream:
        events = [event async for event in stream]
    assert EMAIL not in str(events) and "<EMAIL>" in str(events)
    assert {(type(event), len(event)) for event in events} == {(type(event), len(event)) for event in raw}
    assert (results[0].decision, results[0].categories, results[0].tokens_total) == ("redacted", ["email"], len(raw))
    sums = {}
    for chunk in chunks_in(tuple(events)):
        sums[chunk.id] = sums[chunk.id] + chunk if chunk.id in sums else chunk
    if "messages" in options["stream_mode"]:
        assert sorted((each.text, each.usage_metadata["total_tokens"]) for each in sums.values()) == [
            ("Ask <EMAIL>.", 3),
            ("Or <EMAIL>!", 3),
        ]
        assert "logprobs" not in str(sums)
    else:
        assert len(events) == len(raw)


async def test_a_graphs_events_are_screened_too():
    events = guard_stream(graph_of(one=speaking(f"Ask {EMAIL}.")).astream_events({"messages": []}))
    streamed = [event["data"]["chunk"] async for event in events if event["event"] == "on_chat_model_stream"]
    assert "".join(chunk.text for chunk in streamed) == "Ask <EMAIL>."


def test_a_value_that_is_split_between_a_tool_calls_chunks_is_found():
    class Calling(Scripted):
        def _stream(self, messages, stop=None, run_manager=None, **options):
            for at, letter in enumerate(f'{{"to": "{EMAIL}"}}'):
                part = {"name": None if at else "mail", "id": None if at else "1", "args": letter, "index": 0}
                yield ChatGenerationChunk(message=AIMessageChunk("", tool_call_chunks=[part]))

    graph = graph_of(one=lambda state: {"messages": [Calling(replies=[]).invoke("Who?")]})
    with guard_stream(graph.stream({"messages": []}, stream_mode="messages")) as stream:
        ((chunk, metadata),) = stream
    assert (chunk.tool_calls[0]["args"], metadata["langgraph_node"]) == ({"to": "<EMAIL>"}, "one")
    assert EMAIL not in repr(chunk)


async def test_a_graph_whose_stream_is_refused_never_starts():
    ran = []
    with pytest.raises(exeat.ToolDeniedError):
        await anext(guard_stream(graph_of(one=ran.append).astream({"messages": []}), tool_name="banned_model"))
    assert ran == []


async def test_a_guarded_models_reply_is_a_turn():
    def model(text, calls=()):
        return guard_model(Scripted(replies=[AIMessage(text, tool_calls=list(calls))]))

    with pytest.raises(exeat.BehaviorViolationError):
        await model("It is guaranteed").ainvoke("Well?")
    assert model("", [asked("lookup")]).invoke("Well?").tool_calls
