import json

import pytest

from exeat.checks.arguments import check_arguments
from exeat.formats import parse_json
from exeat.policy import parse_policy
from exeat.violation import Reason


def tool(path):
    conditions = [{"path": path, "op": "<=", "value": 100}]
    return parse_policy(json.dumps({"tools": {"refund": {"arguments": conditions}}})).tool("Refund")


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("amount", '{"amount": 100}'),
        ("items.*.amount", '{"items": [{"amount": 1}, {"amount": 2}]}'),
        ("items.*.amount", '{"items": []}'),
        ("$.items[-1]['a.b']", '{"items": [0, {"a.b": 1}]}'),
        ("**.amount", '{"amount": 1, "x": [{"amount": 2}]}'),
    ],
)
def test_arguments_that_comply_pass(path, body):
    assert check_arguments(tool(path), json.loads(body)) is None


@pytest.mark.parametrize(
    ("path", "body", "fault"),
    [
        ("amount", '{"amount": 777}', "does not comply"),
        ("amount", "{}", "is missing"),
        ("amount", '"broken 777"', "is missing"),
        ("amount", '{"amount": "777"}', "has the wrong type"),
        ("amount", '{"amount": null}', "has the wrong type"),
        ("amount", '{"amount": 777, "amount": 1}', "is given more than once"),
        ("a.amount", '{"a": {"amount": 1}, "A": {"amount": 777}}', "is given more than once"),
        ("items.*.amount", '{"items": [{"amount": 1}, {"amount": 777}]}', "does not comply"),
        ("items.*.amount", '{"items": [{"amount": 1}, {}]}', "is missing"),
        ("items.*.amount", '{"items": 777}', "is missing"),
        ("items.2", '{"items": [1]}', "is missing"),
        ("**.amount", '{"amount": 1, "x": [{"amount": 777}]}', "does not comply"),
        ("**.amount", '{"x": 1}', "is missing"),
    ],
)
def test_fail_closed_without_quoting_the_argument(path, body, fault):
    found = check_arguments(tool(path), parse_json(body.encode()).value)
    assert (found.reason, found.rule) == (Reason.TOOL_DENIED, "tools.refund.arguments.0")
    assert fault in found.message
    assert "777" not in found.message


@pytest.mark.parametrize(
    ("path", "body", "optional"),
    [("amount", '{"Amount": 777}', True), ("**.amount", '{"amount": 1, "x": {"AMOUNT": 777}}', False)],
)
def test_fail_closed_a_key_in_another_case_does_not_pass_as_absent(path, body, optional):
    assert "another case" in check_arguments(tool(path), json.loads(body), optional=optional).message
