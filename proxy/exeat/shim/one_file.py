"""Joins the portable shim into the single file that `exeat shim` prints."""

import ast
import importlib.util
import re
from collections import defaultdict
from collections.abc import Collection
from graphlib import TopologicalSorter
from pathlib import Path

import exeat
from exeat.errors import SetupError

_HEAD = '''"""Exeat {version}: the one-file shim. Save it as exeat.py; it needs only Python 3.10 or later.

Calls under @enforce are decided and recorded by the proxy in HTTP_PROXY. `exeat shim` prints this file.
"""

from __future__ import annotations

{imports}

__version__ = "{version}"
__all__ = {names!r}


class StrEnum(str, enum.Enum):
    """As in Python 3.11."""

    def __str__(self) -> str:
        return self.value
'''

ADAPTERS = {"autogen": (), "crewai": (), "langchain": (), "langgraph": ("langchain",)}
"""Each with the others that it imports."""

_FROM_THE_SHIM = re.compile(r"^from (exeat\.shim\.portable\.\w+) import (.+)$")

_IMPORTER = '''import importlib.util
import sys


class _AdapterImporter:
    """Lets `exeat.shim.adapters.NAME` be imported from this file, as it is from the package."""

    def find_spec(self, name, path=None, target=None):
        return importlib.util.spec_from_loader(name, self, is_package=True) if name in _ADAPTER_SOURCES else None

    def create_module(self, spec):
        return None

    def get_source(self, name):
        return "\\n".join(_ADAPTER_SOURCES[name])

    def exec_module(self, module):
        exec(compile(self.get_source(module.__name__), module.__name__, "exec", dont_inherit=True), vars(module))


__path__ = []
sys.meta_path.append(_AdapterImporter())
'''


def assemble(adapters: Collection[str] = ()) -> str:
    joiner = _Joiner()
    for name, module in exeat.HOMES.items():
        joiner.take(module, name)
    sources = [_sources(adapters, joiner), _IMPORTER] if adapters else []
    head = _HEAD.format(version=exeat.__version__, imports="\n".join(sorted(joiner.imports)), names=exeat.__all__)
    return "\n\n".join([head, *joiner.in_order(), *sources])


def _sources(adapters: Collection[str], joiner: "_Joiner") -> str:
    """They stay modules of their own, so that a framework is imported only by the agent that asks for it."""
    if unknown := sorted(set(adapters) - ADAPTERS.keys()):
        raise SetupError(f"there is no adapter {unknown[0]!r}; choose from {', '.join(ADAPTERS)}")
    table = ["_ADAPTER_SOURCES = {", "    'exeat.shim': (),", "    'exeat.shim.adapters': (),"]
    for name in sorted({"guarding", *adapters, *(other for each in adapters for other in ADAPTERS[each])}):
        lines = (Path(__file__).with_name("adapters") / f"{name}.py").read_text(encoding="utf-8").splitlines()
        for number, line in enumerate(lines):
            if found := _FROM_THE_SHIM.match(line):
                lines[number] = f"from exeat import {found[2]}"
                for needed in found[2].split(", "):
                    joiner.take(found[1], needed)
        table += [f"    'exeat.shim.adapters.{name}': (", *(f"        {line!r}," for line in lines), "    ),"]
    return "\n".join([*table, "}\n"])


class _Joiner:
    """Takes each top-level definition that is needed, and those that it needs."""

    def __init__(self) -> None:
        self.imports = {"import enum"}
        self._parts: dict[str, dict[int, str]] = defaultdict(dict)
        self._needs: dict[str, list[str]] = defaultdict(list)
        self._taken: dict[str, str] = {}
        self._modules: dict[str, tuple[list[str], list[ast.stmt]]] = {}

    def in_order(self) -> list[str]:
        modules = TopologicalSorter({module: self._needs[module] for module in self._parts}).static_order()
        return [part for module in modules for _, part in sorted(self._parts[module].items())]

    def take(self, module: str, name: str) -> None:
        lines, statements = self._read(module)
        for statement in statements:
            if isinstance(statement, ast.Import | ast.ImportFrom):
                self._take_import(module, statement, name)
        definitions = [statement for statement in statements if _defines(statement) == name]
        if not definitions or self._taken.get(name) == module:
            return
        if self._taken.setdefault(name, module) != module:
            raise ValueError(f"{module} and {self._taken[name]} both define {name}")
        for node in (node for statement in definitions for node in ast.walk(statement)):
            if isinstance(node, ast.Name):
                self.take(module, node.id)
        for statement in definitions:
            first = min(node.lineno for node in (statement, *getattr(statement, "decorator_list", ())))
            self._parts[module][first] = "".join(lines[first - 1 : statement.end_lineno])

    def _take_import(self, module: str, statement: ast.Import | ast.ImportFrom, name: str) -> None:
        for alias in statement.names:
            if alias.name.partition(".")[0] != name or name == "StrEnum":
                continue
            if isinstance(statement, ast.Import):
                self.imports.add(f"import {alias.name}")
            elif statement.module and statement.module.startswith("exeat"):
                self._needs[module].append(statement.module)
                self.take(statement.module, name)
            else:
                self.imports.add(f"from {statement.module} import {name}")

    def _read(self, module: str) -> tuple[list[str], list[ast.stmt]]:
        if module not in self._modules:
            spec = importlib.util.find_spec(module)
            assert spec and spec.origin
            source = Path(spec.origin).read_text(encoding="utf-8")
            self._modules[module] = source.splitlines(keepends=True), ast.parse(source).body
        return self._modules[module]


def _defines(statement: ast.stmt) -> str | None:
    match statement:
        case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name) | ast.ClassDef(name=name):
            return name
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return name
    return None
