"""What the wrapper needs to know of a line to route it. Whether it may pass is for the engine to say."""

import json
from typing import Any

from exeat.apis import mcp
from exeat.formats import limits
from exeat.formats.json_edit import split_array
from exeat.formats.json_load import salvage

CANCELLED = "notifications/cancelled"
TOOLS_CHANGED = b'{"jsonrpc":"2.0","method":"notifications/tools/list_changed"}'


def batch_items(line: bytes) -> list[bytes] | None:
    """Each with its own bytes. None for anything but a batch of an allowed size."""
    if not line.lstrip().startswith(b"["):
        return None
    try:
        items = split_array(line.decode(), mcp.MAX_BATCH)
    except UnicodeDecodeError:
        return None
    return [item.encode() for item in items] if items else None


def read_one(line: bytes) -> mcp.Item:
    messages = mcp.read_line(line)
    if messages.is_batch:
        raise limits.malformed("mcp", "the MCP batch is inside another, or is not plain UTF-8")
    return messages.items[0]


def glance(line: bytes) -> mcp.Item:
    """A lenient reading of a line that was refused, to find who waits because of it."""
    message = _members(line)
    is_response = bool(message.keys() & {"result", "error"})
    return mcp.Item(_as_id(message.get("id")), None if is_response else "")


def cancelled_id(line: bytes) -> mcp.RequestId | None:
    params = _members(line).get("params")
    return _as_id(params.get("requestId")) if isinstance(params, dict) else None


def cancellation(request_id: mcp.RequestId, reason: str) -> bytes:
    params = {"requestId": request_id, "reason": reason}
    return json.dumps({"jsonrpc": "2.0", "method": CANCELLED, "params": params}).encode()


def key(request_id: mcp.RequestId | None) -> str | None:
    """Some peers take 1, 1.0 and "1" for the same id."""
    if request_id is None:
        return None
    return str(int(request_id) if isinstance(request_id, float) else request_id)


def _members(line: bytes) -> dict[str, Any]:
    message = salvage(line)
    return message if isinstance(message, dict) else {}


def _as_id(value: Any) -> mcp.RequestId | None:
    usable = type(value) in (str, int) or (isinstance(value, float) and value.is_integer())
    return value if usable else None
