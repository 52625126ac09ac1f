"""A stdio MCP server for issues, mail and pages. Its folder says what its tools return, and keeps each call."""

import json
import sys
from pathlib import Path

TOOLS = ("get_issue", "add_issue_comment", "read_email", "send_email", "get_ticket", "search_pages", "create_page")
_SCHEMA = {"type": "object", "properties": {"text": {"type": "string"}}, "required": ["text"]}


def listed(folder):
    tools = json.loads((folder / "tools").read_text())
    return [{"name": name, "description": tool["description"], "inputSchema": _SCHEMA} for name, tool in tools.items()]


def call(folder, name, arguments):
    with (folder / "calls").open("a") as calls:
        print(name, json.dumps(arguments), file=calls)
    return json.loads((folder / "tools").read_text())[name]["result"]


def _answer(folder, method, params):
    match method:
        case "initialize":
            about = {"capabilities": {"tools": {}}, "serverInfo": {"name": "desk", "version": "1"}}
            return {"result": about | {"protocolVersion": params["protocolVersion"]}}
        case "tools/list":
            return {"result": {"tools": listed(folder)}}
        case "tools/call":
            text = call(folder, params["name"], params["arguments"])
            return {"result": {"content": [{"type": "text", "text": text}]}}
    return {"error": {"code": -32601, "message": "Method not found"}}


if __name__ == "__main__":
    for message in map(json.loads, sys.stdin):
        if "id" in message:
            answer = _answer(Path(sys.argv[1]), message["method"], message.get("params"))
            print(json.dumps({"jsonrpc": "2.0", "id": message["id"], **answer}), flush=True)
