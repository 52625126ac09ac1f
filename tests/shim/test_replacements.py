"""`wrap_tools(..., blocked_replacement=)`."""

import pytest

import exeat


async def test_each_kind_of_tool_gives_the_replacement_and_never_runs(door):
    ran = []

    async def coroutine():
        ran.append(1)

    def generator():
        yield ran.append(1)

    async def stream():
        yield ran.append(1)

    given = {"plain": lambda: ran.append(1), "coroutine": coroutine, "generator": generator, "stream": stream}
    options = door("allowed_tools: [open]")
    for replacement, expected in [(None, None), (lambda error: error.violation.rule, "rules.allowed_tools")]:
        tools = exeat.wrap_tools({**given, "open": lambda: "ran"}, blocked_replacement=replacement, **options)
        got = [tools["plain"](), await tools["coroutine"](), *tools["generator"]()]
        assert got + [item async for item in tools["stream"]()] == [expected] * 4
        assert (tools["open"](), ran) == ("ran", [])
    assert [record["outcome"] for record in door.records()] == (["refused"] * 4 + ["completed"]) * 2


async def test_a_coroutine_may_make_it_for_a_coroutine(embedded):
    async def tool(): ...

    async def instead(error):
        return error.record_id

    tools = exeat.wrap_tools({"tool": tool}, blocked_replacement=instead, **embedded("allowed_tools: []"))
    assert await tools["tool"]() == embedded.only_record()["id"]


def test_it_never_stands_for_a_tool_that_ran_or_for_a_fault(embedded):
    options = embedded("denied_tools: [inner]\nmax_output_size_bytes: 5")
    given = {"long": lambda: "x" * 9, "outer": lambda: exeat.enforce(tool_name="inner", **options)(print)()}
    tools = exeat.wrap_tools(given, blocked_replacement="no", **options)
    with pytest.raises(exeat.ResourceLimitError):
        tools["long"]()
    with pytest.raises(exeat.ToolDeniedError):
        tools["outer"]()
    embedded("rulez: {}")
    with pytest.raises(exeat.PolicyValidationError):
        tools["long"]()
