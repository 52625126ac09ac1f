"""Keys that name things on this machine. They are relative to the file that holds them, and refused in remote text."""

import os
import shlex
from pathlib import Path

from exeat.errors import PolicyLoadError
from exeat.policy.compat import edit
from exeat.policy.schema.credentials import COMMAND, command_of
from exeat.policy.validation import Faults
from exeat.policy.yaml_reader import Node, read_yaml

_SIGV4_SOURCES = ("access_key_id", "secret_access_key", "session_token")


def beside(folder: Path, name: str) -> Path:
    """Backslashes count as separators, so that a policy written on Windows loads anywhere."""
    return folder / os.path.expanduser(name.replace("\\", "/").replace("\0", ""))  # noqa: PTH111 (Path's raises)


def _placed(folder: Path, word: str, *, is_program: bool) -> str:
    """A command does not run in the policy's folder, so the words that name files there are written in full."""
    path = beside(folder, word)
    is_file = "/" in word if is_program else bool(path.suffix) and os.path.isfile(path)  # noqa: PTH113 (Path's raises)
    return str(path.absolute()) if is_file or word.startswith(("./", "../", "~/")) else word


class LocalFiles:
    def __init__(self, folder: Path | None, faults: Faults) -> None:
        """`folder` is None for a policy that may not name anything local."""
        self._folder = folder
        self._faults = faults
        self.read: list[Path] = []

    def resolve(self, root: Node) -> Node:
        if self._folder is None and (credentials := root.get("credentials")) and credentials.value:
            self._refuse(credentials, "credentials")
        root = edit(root, ("credentials", "*", "source"), self._source)
        for key in _SIGV4_SOURCES:
            root = edit(root, ("credentials", "*", "aws_sigv4", key), self._source)
        root = edit(root, ("rules", "behavior", "[]", "params"), self._schema)
        root = edit(root, ("rules", "sandbox", "working_directory"), lambda node: self._path(node, "working_directory"))
        root = edit(root, ("rules", "pii_redaction", "ner_model"), self._model)
        return edit(root, ("tools", "*", "rules", "pii_redaction", "ner_model"), self._model)

    def _refuse(self, node: Node, key: str) -> None:
        self._faults.add(node, f"{key}: only a local policy file may name local files or credentials")

    def _path(self, node: Node, key: str) -> Node:
        if node.value is None:
            return node
        if self._folder is None:
            self._refuse(node, key)
        elif isinstance(node.value, str):
            return node.holding(str(beside(self._folder, node.value).absolute()))
        return node

    def _source(self, node: Node) -> Node:
        if not (self._folder and isinstance(node.value, str)):
            return node
        if node.value.startswith("file:") and node.value != "file:":
            return node.holding(f"file:{beside(self._folder, node.value.removeprefix('file:')).absolute()}")
        try:
            words = command_of(node.value)
        except ValueError:
            return node  # Validation says what is wrong with it.
        placed = [_placed(self._folder, word, is_program=not position) for position, word in enumerate(words)]
        return node if placed == words else node.holding(COMMAND + shlex.join(placed))

    def _model(self, node: Node) -> Node:
        return node if str(node.value).isidentifier() else self._path(node, "ner_model")

    def _schema(self, params: Node) -> Node:
        if not (named := params.get("schema_path")):
            return params
        rest = {key: node for key, node in params.value.items() if key != "schema_path"}
        schema = named.holding({})
        if "schema" in rest:
            self._faults.add(named, "schema_path: write schema or schema_path, not both")
        elif self._folder is None:
            self._refuse(named, "schema_path")
        else:
            path = beside(self._folder, str(named.value))
            self.read.append(path.absolute())
            try:
                schema = named.holding(read_yaml(path).value)
            except PolicyLoadError as error:
                self._faults.add(named, f"schema_path: {error}")
        return params.holding({"schema": schema} | rest)
