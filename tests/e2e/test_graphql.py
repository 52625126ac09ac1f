"""GraphQL operations as tools."""

from tests.support.governing import policy, reason
from tests.support.proxying import Reply


async def test_graphql_allows_a_query_and_refuses_a_mutation_on_one_url(proxied, upstream):
    tools = {"api": {"match": {"host": "api.test"}, "api": "graphql"}}
    proxy = await proxied(policy({"tools": tools}, allowed_tools=["api.query", "api.mutation.comment"]))
    upstream.reply = Reply({"data": {}})
    passing = [{"query": "{ viewer { id } }"}, {"query": "{ a b }"}, {"query": "mutation { comment(text: 1) }"}]
    refused = [
        {"query": "mutation { merge }"},
        {"query": "mutation { comment: merge }"},
        {"query": "mutation { comment ...F } fragment F on Mutation { merge }"},
        {"query": "query A { a } mutation B { merge }", "operationName": "B"},
        [{"query": "{ a }"}, {"query": "mutation { merge }"}],
    ]
    for body in passing + refused:
        response = await proxy.client.post("https://api.test/graphql", json=body)
        assert reason(response) == (None if body in passing else "tool_denied"), body
    assert "Exeat" in response.json()["errors"][0]["message"]
    assert reason(await proxy.client.get("https://api.test/graphql?query=mutation%7Bmerge%7D")) == "tool_denied"
    assert [seen.json() for seen in upstream.requests] == passing
    assert proxy.records()[0]["call"]["tool"] == "api.query.viewer"


async def test_limits_hold_for_graphql_fields_under_aliases(proxied, upstream):
    tools = {"api": {"match": {"host": "api.test"}, "api": "graphql"}}
    proxy = await proxied(policy({"tools": tools}, rate_limits={"per_tool": {"api.mutation.pay": {"max_calls": 2}}}))
    queries = ("mutation { a: pay b: pay c: pay }", "mutation { a: pay b: pay }", "mutation { pay }")
    responses = [await proxy.client.post("https://api.test/", json={"query": query}) for query in queries]
    assert list(map(reason, responses)) == ["rate_limit", None, "rate_limit"]
