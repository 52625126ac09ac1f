"""Writes the OpenAPI 3.1 description from the table of operations, their inputs and schemas.yaml."""

from pathlib import Path
from typing import Any

import yaml

from exeat import __version__
from exeat.console.access import KEY_HEADER
from exeat.console.api import LOG_IN, OPERATIONS, PREFIX, REPLAY, ApiOperation
from exeat.console.inputs import Input
from exeat.console.problems import Json
from exeat.console.site import Site

_SCHEMAS = "#/components/schemas/"
_PROBLEMS = {
    "400": "A parameter is wrong, and `error.parameter` names it.",
    "401": "The admin token is missing or wrong.",
    "403": "The Host or Origin is not the console's.",
    "503": "The store cannot be used, or the console is busy.",
}


def describe(_site: Site, _: Input) -> Json:
    written = yaml.safe_load(Path(__file__).with_name("schemas.yaml").read_bytes())
    schemas = {name: _schema(shape) for name, shape in written.items()}
    paths: dict[str, Json] = {}
    for operation in OPERATIONS:
        takes = operation.takes.model_json_schema(ref_template=_SCHEMAS + "{model}")
        schemas |= takes.pop("$defs", {})
        paths.setdefault(PREFIX + operation.path, {})[operation.method.lower()] = _operation(operation, takes)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Exeat admin API", "version": __version__},
        "security": [{"token": []}, {"cookie": [], "key": []}],
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer"},
                "cookie": {"type": "apiKey", "in": "cookie", "name": "exeat_PORT"},
                "key": {"type": "apiKey", "in": "header", "name": KEY_HEADER},
            },
        },
    }


def _operation(operation: ApiOperation, takes: Json) -> Json:
    fields, required = takes["properties"], takes.get("required", [])
    problems, parameters = _PROBLEMS, []
    if "{id}" in operation.path:
        problems = problems | {"404": "Nothing has this id."}
        parameters.append({"name": "id", "in": "path", "required": True, "schema": fields.pop("id")})
        required.remove("id")
    if operation.name == "control.revoke":
        problems = problems | {"404": "There is no such grant."}
    if operation is REPLAY:
        problems = problems | {"409": "The audit trail does not verify."}
    described: Json = {
        "operationId": operation.name.replace(".", "_"),
        "summary": operation.summary,
        "parameters": parameters,
        "responses": {
            "200": {"description": operation.summary, **_content({"$ref": _SCHEMAS + operation.gives})},
            **{
                status: {"description": text, **_content({"$ref": _SCHEMAS + "Problem"})}
                for status, text in problems.items()
            },
        },
    }
    if operation.method == "GET":
        parameters += [
            {"name": name, "in": "query", "required": name in required, "schema": schema}
            for name, schema in fields.items()
        ]
    elif fields:
        described["requestBody"] = {"required": True, **_content(takes)}
    return described | ({"security": []} if operation is LOG_IN else {})


def _content(schema: Json) -> Json:
    return {"content": {"application/json": {"schema": schema}}}


def _schema(shape: Any) -> Json:
    """Spells out the short forms that the head of schemas.yaml lists."""
    if isinstance(shape, list):
        return {"type": "array", "items": _schema(shape[0])}
    if isinstance(shape, dict):
        if "*" in shape:
            return {"type": "object", "additionalProperties": _schema(shape["*"])}
        return {
            "type": "object",
            "properties": {name.removesuffix("?"): _schema(inner) for name, inner in shape.items()},
            "required": [name for name in shape if not name.endswith("?")],
            "additionalProperties": False,
        }
    if shape.endswith(" or null"):
        return {"anyOf": [_schema(shape.removesuffix(" or null")), {"type": "null"}]}
    if " | " in shape:
        return {"enum": shape.split(" | ")}
    if shape == "time":
        return {"type": "string", "format": "date-time"}
    if shape == "decimal":
        return {"type": "string", "pattern": r"^[0-9]+(\.[0-9]+)?$"}
    if shape == "amount":
        return {"anyOf": [_schema("decimal"), _schema("integer")]}
    return {"$ref": _SCHEMAS + shape} if shape[0].isupper() else {"type": shape}
