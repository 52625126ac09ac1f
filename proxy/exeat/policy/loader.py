"""From files and presets to a `Policy`: read, translate, merge, validate."""

import os
from pathlib import Path

from exeat.errors import PolicyLoadError
from exeat.policy.agents import is_url
from exeat.policy.compat import System, edit, translate, written_for
from exeat.policy.compiled import Policy
from exeat.policy.local_files import LocalFiles, beside
from exeat.policy.merge import merge, rules_by_tool, with_built_in_content_rules
from exeat.policy.schema.document import PolicyFile
from exeat.policy.validation import Faults, suggest
from exeat.policy.yaml_reader import Node, parse_yaml, read_yaml

DEFAULT_FILE = Path("exeat.yaml")
MODEL_PRESETS = ("openai", "anthropic", "gemini", "bedrock")
MAX_FILES = 64

_PRESET_FOLDER = Path(__file__).with_name("presets")
_BUILT_IN = f"name: built-in\nextends: [{', '.join(f'preset:{name}' for name in MODEL_PRESETS)}]\n"


def load_policy(path: Path | str) -> Policy:
    """Raises PolicyLoadError or PolicyValidationError, with the file and line of each fault."""
    path = Path(path)
    if str(path).lower().startswith(("http:/", "https:/")):  # A Path keeps one of the two slashes.
        raise PolicyLoadError("a URL cannot be used here, only a policy file; `serve`, `run` and `check` take URLs")
    return _Loader().load(read_yaml(path), path.parent, path)


def parse_policy(text: str | bytes, name: str = "policy", *, local: bool = False) -> Policy:
    """`name` stands for the file in errors. With `local`, the paths in the text are relative to its folder."""
    return _Loader().load(parse_yaml(text, name), Path(name).parent if local else None, None)


def load_tree(root: Node, folder: Path) -> Policy:
    """For a policy that is from no file. Its paths are relative to `folder`."""
    return _Loader().load(root, folder, None)


def find_policy(path: Path | None) -> tuple[Policy, str]:
    """The policy to use, and a sentence that says which it is."""
    # A dangling link is a policy that went missing, not a wish for the built-in one.
    if path is None and not (DEFAULT_FILE.exists() or DEFAULT_FILE.is_symlink()):
        return parse_policy(_BUILT_IN, "built-in"), (
            f"No --policy and no ./{DEFAULT_FILE}: using the built-in policy, which allows only the OpenAI, Anthropic, "
            "Gemini and Bedrock APIs, with secret redaction on. `exeat init` writes one to edit."
        )
    return load_policy(path or DEFAULT_FILE), f"Using the policy in {path or f'./{DEFAULT_FILE}'}."


def agent_here(path: Path | None = None) -> str:
    """The agent that `exeat run` would be in this folder, or with that policy."""
    return find_policy(path)[0].agent


def amended(policy: Policy, text: str, name: str) -> Policy:
    """As if `text` extended it. `name` stands for the text where a rule's place is shown."""
    return _Loader().amend(policy, parse_yaml(text, name))


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESET_FOLDER.glob("*.yaml"))


class _Loader:
    """Visits what a policy extends depth first, and each file once: a shared base cannot undo an override."""

    def __init__(self) -> None:
        self._faults = Faults()
        self._layers: list[Node] = []
        self._own_folders: list[Node] = []
        self._files: list[Path] = []
        self._systems: set[System] = set()
        self._seen: set[Path] = set()
        self._open: dict[Path, str] = {}

    def load(self, root: Node, folder: Path | None, path: Path | None) -> Policy:
        if path:
            self._files.append(path.absolute())
            self._open[path.resolve()] = root.file
        self._visit(root, folder)
        return self._compile(root)

    def amend(self, policy: Policy, root: Node) -> Policy:
        self._files += policy.files
        self._systems |= policy.written_for
        self._layers.append(policy.tree)
        self._visit(root, None)
        return self._compile(policy.tree)

    def _compile(self, root: Node) -> Policy:
        tree = root.holding({})
        for layer in self._layers:
            tree = edit(merge(tree, layer), ("rules",), with_built_in_content_rules)
        tree = edit(tree, ("rules", "filesystem"), self._with_own_folders)
        document = self._faults.validate(PolicyFile, tree)
        overridden = rules_by_tool(document, tree, self._faults) if document else {}
        self._faults.raise_if_any()
        assert document is not None
        files = tuple(dict.fromkeys(self._files))
        return Policy(document, root.holding(tree.value), overridden, files, frozenset(self._systems))

    def _with_own_folders(self, section: Node) -> Node:
        """A preset's folders count only where the policy has the section, so no preset turns it on or off."""
        for folders in reversed(self._own_folders):
            section = merge(folders, section, ("rules", "filesystem"))
        return section

    def _visit(self, root: Node, folder: Path | None) -> None:
        if root.value is None:
            raise PolicyLoadError(f"{root.where}: the policy is empty; `exeat init` writes one to start from")
        if not isinstance(root.value, dict | list):
            raise PolicyLoadError(f"{root.where}: expected a mapping with keys such as `name` and `rules`")
        if system := written_for(root):
            self._systems.add(system)
        local = LocalFiles(folder, self._faults)
        layer = local.resolve(translate(root, self._faults))
        self._files += local.read
        if extends := layer.value.pop("extends", None):
            for parent in extends.items():
                self._extend(parent, folder)
        self._layers.append(layer)

    def _extend(self, parent: Node, folder: Path | None) -> None:
        if (path := self._locate(parent, folder)) is None:
            return
        is_preset = parent.value.startswith("preset:")
        name, identity = parent.value if is_preset else str(path), path.resolve()
        if identity in self._open:
            self._faults.add(parent, f"extends: a cycle: {' -> '.join([*self._open.values(), name])}")
        elif len(self._seen) >= MAX_FILES:
            self._faults.add(parent, f"extends: a policy may be made of {MAX_FILES} files at most")
        elif identity not in self._seen:
            self._seen.add(identity)
            self._open[identity] = name
            if is_preset:
                self._visit(parse_yaml(path.read_bytes(), name), None)
                if folders := self._layers[-1].value["rules"].value.pop("filesystem", None):
                    self._own_folders.append(folders)
            else:
                self._files.append(path.absolute())
                self._visit(read_yaml(path), path.parent)
            del self._open[identity]

    def _locate(self, parent: Node, folder: Path | None) -> Path | None:
        name = parent.value
        if not isinstance(name, str):
            cause = "expected a file name, or preset:NAME with no space after the colon"
        elif name.startswith("preset:"):
            if (preset := name.removeprefix("preset:")) in preset_names():
                return _PRESET_FOLDER / f"{preset}.yaml"
            cause = f"unknown preset {preset!r}; {suggest(preset, preset_names())}"
        elif is_url(name):
            cause = "a URL cannot be extended, only files and presets"
        elif folder is None:
            cause = "only a local policy file may extend local files; presets are allowed"
        elif os.path.isfile(path := beside(folder, name)):  # noqa: PTH113 (Path's raises for a name that is too long)
            # A file must not pass for a preset, whose folders need no trust.
            return path.absolute() if str(path).startswith("preset:") else path
        else:
            cause = f"there is no file {path}" + (f"; did you mean preset:{name}?" if name in preset_names() else "")
        self._faults.add(parent, f"extends: {cause}")
        return None
