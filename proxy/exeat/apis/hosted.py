"""Finds what a request asks the provider to do: hosted tools, remote MCP servers, URLs to fetch, and other models.

Providers host one another's formats, and wrap requests in batches, sessions and agents. So one walk reads any body by
the field names of every format, at any depth, and stops only at fields that hold the agent's own data.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

from exeat.apis.json_values import Object, arr, at, text
from exeat.formats.json_parts import Part, items_where, runs_of
from exeat.provider_work import DomainField, HostedTool, Path, ProviderWork

type ReadField = Callable[[ProviderWork, Any, Path, Object], None]
"""Takes a field's value, its path, and the object that holds it."""
type ReadTool = Callable[[Object, Path, Object], Sequence[HostedTool] | None]
"""The same for an entry of `tools`. None if it is not the format's, and empty if the client runs it."""

_GOOGLE_MODEL = re.compile(r"(?:projects/[^/]++/locations/[^/]++/)?(?:publishers/[^/]++/)?models/")
_ONLY_TEXT = frozenset({"type", "text", "cache_control"})
"""Most of a conversation is parts with these fields alone."""
_OPENS_PAGES = re.compile("fetch|brows|url|visit|crawl|extract")


@dataclass(frozen=True, slots=True)
class Vocabulary:
    """What a format's `hosted` module gives the walk, as its `VOCABULARY`."""

    fields: Mapping[str, ReadField] = field(default_factory=dict)
    tool: ReadTool | None = None
    data: Set[str] = frozenset()
    """Fields that hold schemas, arguments or past results, in which a URL or a model is only mentioned."""
    data_within: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The same, for a field that is data only in an object that stands under one of these names."""


class Walk:
    def __init__(self, vocabularies: Sequence[Vocabulary]) -> None:
        self._tool_readers = [each.tool for each in vocabularies if each.tool]
        self._data = frozenset[str]().union(*(each.data for each in vocabularies))
        self._within = {name: parents for each in vocabularies for name, parents in each.data_within.items()}
        self._readers: dict[str, list[ReadField]] = {"tools": [self._tools], "definition": [self._definition]}
        for each in vocabularies:
            for name, read in each.fields.items():
                self._readers.setdefault(name, []).append(read)

    def read(self, document: Any) -> ProviderWork:
        return self._read(document, ())

    def _asks_for_work(self, part: Part) -> bool:
        if _ONLY_TEXT.issuperset(part.value):
            return False
        work = self._read(part.value, (part.name, part.index))
        return bool(work.tools or work.media or work.callbacks or work.models)

    def _read(self, document: Any, start: Path) -> ProviderWork:
        work, readers, data = ProviderWork(document), self._readers, self._data
        pending: list[tuple[Any, Path]] = [(document, start)]
        for node, path in pending:
            if len(path) == 1 and (runs := runs_of(node)):
                pending += [(node[index], (*path, index)) for index in items_where(runs, self._asks_for_work, self)]
            elif type(node) is list:
                pending += [
                    (item, (*path, index))
                    for index, item in enumerate(node)
                    if (type(item) is dict and not _ONLY_TEXT.issuperset(item)) or type(item) is list
                ]
            elif type(node) is dict:
                for name, value in node.items():
                    if name in readers and value is not None:
                        for read in readers[name]:
                            read(work, value, (*path, name), node)
                    if type(value) in (dict, list) and name not in data and not self._is_data(name, path, node):
                        pending.append((value, (*path, name)))
        return work

    def _is_data(self, name: str, path: Path, holder: Object) -> bool:
        if name == "input":  # A tool's arguments, or else a prompt.
            return text(holder.get("type")).endswith("tool_use")
        return name in self._within and bool(path) and path[-1] in self._within[name]

    def _tools(self, work: ProviderWork, value: Any, path: Path, holder: Object) -> None:
        for entry, place in entries(value, path):
            found = next(
                (each for read in self._tool_readers if (each := read(entry, place, holder)) is not None), None
            )
            work.tools += _unknown_tool(entry) if found is None else found

    def _definition(self, work: ProviderWork, value: Any, path: Path, holder: Object) -> None:
        if holder.get("type") == "tool_definition":
            self._tools(work, value, path, holder)


def _unknown_tool(entry: Object) -> Sequence[HostedTool]:
    """A type that no format knows is taken to run at the provider."""
    return [unknown_tool(kind)] if (kind := text(entry.get("type"))) else ()


def unknown_tool(written: str) -> HostedTool:
    name = written.rpartition(":")[2]
    return HostedTool(name, written, fetches=_OPENS_PAGES.search(name.lower()) is not None)


def entries(value: Any, path: Path) -> Iterator[tuple[Object, Path]]:
    """The objects of a list. Google takes one object where it documents a list."""
    if type(value) is dict:
        yield value, path
    yield from ((item, (*path, index)) for index, item in enumerate(arr(value)) if type(item) is dict)


def strings(value: Any) -> tuple[str, ...]:
    return tuple(item for item in (value if type(value) is list else [value]) if type(item) is str and item)


def domain_field(entry: Object, path: Path, *within: str) -> DomainField:
    return DomainField((*path, *within), strings(at(entry, within)) or None)


def model_name(written: str) -> str:
    """Google writes a model as a resource, such as `publishers/google/models/NAME`."""
    return written[match.end() :] if (match := _GOOGLE_MODEL.match(written)) else written


# Readers that several formats share.


def media(work: ProviderWork, value: Any, path: Path, holder: Object) -> None:
    """A URL, or an object with one."""
    work.media += strings(value.get("url") if type(value) is dict else value)


def callbacks(work: ProviderWork, value: Any, path: Path, holder: Object) -> None:
    work.callbacks += strings(value)


def models(work: ProviderWork, value: Any, path: Path, holder: Object) -> None:
    """The request's own is judged with the request, and a stored prompt's variable is only a word."""
    if (path != ("model",) or type(value) is dict) and path[-2:-1] != ("variables",):
        work.models += map(model_name, strings(value.get("id") if type(value) is dict else value))


def switch(name: str) -> ReadField:
    """A field that turns a hosted tool on."""

    def read(work: ProviderWork, value: Any, path: Path, holder: Object) -> None:
        if value is not False and at(value, ("enabled",)) is not False and at(value, ("mode",)) != "off":
            work.tools.append(HostedTool(name, str(path[-1])))

    return read
