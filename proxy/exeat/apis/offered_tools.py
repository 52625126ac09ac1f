"""The MCP tools that a request offers to a model, and how to take one out so that the provider still accepts it.

Providers host one another's formats, so one reader goes by the field names of all of them.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from exeat.apis.hosted import entries
from exeat.apis.json_values import Object, arr, at, obj, text
from exeat.formats import JsonPath, json_edit
from exeat.formats.json_parts import holds_word
from exeat.turn import STAND_IN

_WRAPPERS = ("request", "generateContentRequest", "generate_content_request", "params", "converse")
"""Fields that hold a whole request: in Code Assist's envelope, a count of tokens, or an item of a batch."""
_LISTS: tuple[JsonPath, ...] = (("tools",), ("functions",), ("toolConfig", "tools"))
_GROUPS = ("tools", "functionDeclarations", "function_declarations")
_DEFINITIONS = ("function", "custom", "toolSpec")
_SCHEMAS = ("input_schema", "parameters", "parametersJsonSchema", "parameters_json_schema", "inputSchema", "format")
_LOADING_ITEMS = ("additional_tools", "tool_search_output")
_NEED_TOOLS = ("tools", "functions", "tool_choice", "function_call", "parallel_tool_calls", "toolConfig", "tool_config")

_PREFIXING_CLIENTS = ("claude-cli", "codex", "geminicli")
_OPENCODES_OWN = frozenset({
    "apply_patch", "plan_enter", "plan_exit", "web_search", "list_mcp_resources", "list_mcp_resource_templates",
    "read_mcp_resource", "_noop",
})  # fmt: skip

_WITHHELD = "This tool is not available. Do not call it."
_NO_ARGUMENTS = {"type": "object", "properties": {}}


class Offered(NamedTuple):
    name: str
    """With its namespace, as `NAMESPACE__NAME`."""
    definition: Object
    path: JsonPath
    """Of its entry, which is the definition or holds it."""
    request: JsonPath
    """Of the request that offers it."""

    def pinned(self) -> tuple[Any, Any]:
        """Its description and its input schema."""
        field = _schema_field(self.definition)
        schema = at(self.definition, (field, "json") if field == "inputSchema" else (field,))
        return self.definition.get("description"), schema


def mcp_tools(document: Any, body: bytes, client: str, servers: tuple[str, ...]) -> list[Offered]:
    """`client` is the product in the User-Agent, in lower case. `servers` start the names of declared servers' tools.

    Claude Code writes `mcp__SERVER__TOOL`, Codex has the namespace `mcp__SERVER`, and Gemini writes `mcp_SERVER_TOOL`.
    opencode writes `SERVER_TOOL`, and few of its own tools have an underscore.
    """
    offered = (tool for path, request in _requests(document, ()) for tool in _offered(request, path, body))
    if client == "opencode":
        return [tool for tool in offered if "_" in tool.name and tool.name not in _OPENCODES_OWN]
    starts = ("mcp_",) if client.startswith(_PREFIXING_CLIENTS) else ("mcp_", *servers)
    return [tool for tool in offered if tool.name.casefold().startswith(starts)]


def _requests(node: Any, path: JsonPath) -> Iterator[tuple[JsonPath, Object]]:
    if type(node) is dict:
        yield path, node
        for name in (*_WRAPPERS, "input"):
            if type(inner := node.get(name)) is dict:
                yield from _requests(inner, (*path, name))
        for index, item in enumerate(arr(node.get("requests"))):
            yield from _requests(item, (*path, "requests", index))


def _offered(request: Object, path: JsonPath, body: bytes) -> Iterator[Offered]:
    for place in _LISTS:
        yield from _in_list(at(request, place), (*path, *place), path)
    for index, item in enumerate(arr(request.get("input"))):
        if type(item) is dict and item.get("type") in _LOADING_ITEMS:
            yield from _in_list(item.get("tools"), (*path, "input", index, "tools"), path)
    if holds_word(body, b"tool_definition"):
        for block, place in _blocks(request, path):
            yield from _in_list(at(block, ("tool", "definition")), (*place, "tool", "definition"), path)


def _in_list(value: Any, path: JsonPath, request: JsonPath, namespace: str = "") -> Iterator[Offered]:
    for entry, place in entries(value, path):
        if entry.keys().isdisjoint(_GROUPS):
            definition = _definition(entry)
            if name := text(definition.get("name")):
                yield Offered(f"{namespace}__{name}" if namespace else name, definition, place, request)
        else:
            for group in _GROUPS:
                yield from _in_list(entry.get(group), (*place, group), request, text(entry.get("name")).rstrip("_"))


def _definition(entry: Object) -> Object:
    if "name" in entry:
        return entry
    return next((entry[key] for key in _DEFINITIONS if type(entry.get(key)) is dict), entry)


def _schema_field(definition: Object) -> str:
    return next((field for field in _SCHEMAS if field in definition), "")


def _blocks(request: Object, path: JsonPath) -> Iterator[tuple[Object, JsonPath]]:
    for message, place in entries(request.get("messages"), (*path, "messages")):
        yield from entries(message.get("content"), (*place, "content"))


def without(body: bytes, document: Any, hidden: Sequence[Offered]) -> bytes:
    """The same tools are taken out in the same way on every turn, so the provider's cache of the prompt holds."""
    edits = _Edits(document)
    for request in dict.fromkeys(tool.request for tool in hidden):
        edits.hide([tool for tool in hidden if tool.request == request], request)
    return json_edit.remove_values(json_edit.set_values(body, edits.written, add=True), edits.removed)


class _Edits:
    def __init__(self, document: Any) -> None:
        self._document = document
        self.written: dict[JsonPath, Any] = {}
        self.removed: set[JsonPath] = set()

    def hide(self, hidden: Sequence[Offered], root: JsonPath) -> None:
        request = at(self._document, root)
        referred_to = set(_references(request.get("messages")))
        for tool in hidden:
            # Anthropic rejects a reference to a tool that is not declared.
            if tool.name in referred_to or tool.path[-1] == "definition":
                self._blank(tool, tool.name)
            else:
                self._remove(tool.path, root)
        self._choose_among_rest(
            request, root, {name for each in hidden for name in (each.name, each.definition["name"])}
        )
        for place in _LISTS:
            if own := [tool for tool in hidden if tool.path[len(root) :][: len(place)] == place]:
                self._mend_list(request, root, (*root, *place), own[0])

    def _remove(self, path: JsonPath, root: JsonPath) -> None:
        """A namespace, or Gemini's list of declarations, goes with its last tool."""
        self.removed.add(path)
        group = path if isinstance(path[-1], str) else path[:-1]
        is_inner = group[len(root) :] not in _LISTS and at(self._document, (*group[:-1], "type")) not in _LOADING_ITEMS
        if is_inner and not self._left(group):
            holder = at(self._document, group[:-1])
            if len(holder) == 1 or group[-1] == "tools":
                self._remove(group[:-1], root)
            else:
                self.removed.add(group)
        elif at(self._document, (*group[:-1], "type")) == "additional_tools" and not self._left(group):
            self.removed.add(group[:-1])

    def _left(self, path: JsonPath) -> list[tuple[Object, JsonPath]]:
        return [(entry, place) for entry, place in entries(at(self._document, path), path) if place not in self.removed]

    def _blank(self, tool: Offered, name: str) -> None:
        """Its entry stays, with nothing that the server wrote."""
        entry, field = at(self._document, tool.path), _schema_field(tool.definition)
        blank: Object = {
            key: tool.definition[key] for key in ("type", "cache_control", "defer_loading") if key in tool.definition
        }
        blank |= {"name": name, "description": _WITHHELD}
        blank[field or "input_schema"] = {"json": _NO_ARGUMENTS} if field == "inputSchema" else _NO_ARGUMENTS
        within = [key for key in _DEFINITIONS if entry.get(key) == tool.definition][:1]
        self.written[(*tool.path, *within)] = blank
        self.removed.discard(tool.path)

    def _mend_list(self, request: Object, root: JsonPath, path: JsonPath, first: Offered) -> None:
        left = [entry for entry, _ in self._left(path) if "cachePoint" not in entry]
        is_strict = _schema_field(first.definition) in ("input_schema", "inputSchema")
        # Anthropic and Bedrock take no history of calls without tools, nor a list in which every tool is deferred.
        if is_strict and all(entry.get("defer_loading") for entry in left) and (left or _has_calls(request)):
            if first.path in self.removed:
                self._blank(first, STAND_IN)
        elif not left:
            self.removed.update((*root, key) for key in _NEED_TOOLS)
            return
        self._keep_cache_markers(path)

    def _keep_cache_markers(self, path: JsonPath) -> None:
        """Anthropic's moves to the tool before. Bedrock's is an entry of its own, which must follow a tool."""
        before: tuple[Object, JsonPath] | None = None
        for entry, place in entries(at(self._document, path), path):
            if "cachePoint" in entry:
                if before is None:
                    self.removed.add(place)
                before = None
            elif place not in self.removed:
                before = before if entry.get("defer_loading") else (entry, place)
            elif entry.get("cache_control") and before and before[1] not in self.written:
                self.written.setdefault(
                    (*before[1], "cache_control"), before[0].get("cache_control") or entry["cache_control"]
                )

    def _choose_among_rest(self, request: Object, root: JsonPath, names: Collection[str]) -> None:
        """A choice of nothing but hidden tools becomes a choice of none, which offers the model no others."""

        def is_hidden(choice: Any) -> bool:
            return text(choice if type(choice) is str else _definition(obj(choice)).get("name")) in names

        def empties(*place: str) -> bool:
            listed = arr(at(request, place))
            gone = [(*root, *place, index) for index, each in enumerate(listed) if is_hidden(each)]
            if len(gone) < len(listed):
                self.removed.update(gone)
            return bool(gone) and len(gone) == len(listed)

        for key in ("tool_choice", "function_call"):
            choice = obj(request.get(key))
            if is_hidden(choice) or empties(key, "tools") or empties(key, "allowed_tools", "tools"):
                self.written[(*root, key)] = {"type": "none"} if choice.get("type") == "tool" else "none"
        for config in ("toolConfig", "tool_config"):
            for calling in ("functionCallingConfig", "function_calling_config"):
                if empties(config, calling, "allowedFunctionNames") or empties(
                    config, calling, "allowed_function_names"
                ):
                    self.written[(*root, config, calling)] = {"mode": "NONE"}
        if is_hidden(at(request, ("toolConfig", "toolChoice", "tool"))):
            self.removed.add((*root, "toolConfig", "toolChoice"))  # Converse has no such choice.


def _references(node: Any) -> Iterator[str]:
    pending = [node]
    for each in pending:
        if type(each) is list:
            pending += each
        elif type(each) is dict:
            if each.get("type") == "tool_reference":
                yield text(each.get("tool_name") or each.get("name"))
            pending += [each[key] for key in ("content", "tool", "tool_references") if key in each]


def _has_calls(request: Object) -> bool:
    return any(block.get("type") == "tool_use" or "toolUse" in block for block, _ in _blocks(request, ()))
