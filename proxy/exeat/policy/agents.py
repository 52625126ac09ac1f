"""The agents file: who may connect, how each is recognised, and where its policy is."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from exeat.errors import PolicyLoadError
from exeat.policy.local_files import beside
from exeat.policy.schema.base import LIST, MAPPING, Cidr, Model, Text
from exeat.policy.validation import Faults
from exeat.policy.yaml_reader import Node, read_yaml

DEFAULT_AGENT = "default"

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9._-]{0,63}")
_DIGEST = re.compile(r"[0-9a-f]{64}")
_OWN_NAME = "exeat"


def token_digest(token: str) -> str:
    """Tokens are long and random, so a slow hash would add nothing."""
    return hashlib.sha256(token.encode(errors="surrogatepass")).hexdigest()


def is_url(location: str) -> bool:
    return location.lower().startswith(("https://", "http://"))


def name_fault(name: str) -> str | None:
    if name == _OWN_NAME:
        return f"the name {_OWN_NAME} is kept for Exeat's own records"
    if not _NAME.fullmatch(name):
        return "a name goes into a proxy URL, so it is up to 64 ASCII letters, digits and . _ -, not led by . or -"
    return None


def _named(name: str) -> str:
    if fault := name_fault(name):
        raise ValueError(fault)
    return name


AgentName = Annotated[Text, AfterValidator(_named)]


def _digest(text: str) -> str:
    digest = text.strip().lower().removeprefix("sha256:")
    if not _DIGEST.fullmatch(digest):
        raise ValueError(
            "expected the 64 hex digits of the token's SHA-256, not the token; `exeat agent add` makes one"
        )
    if digest == token_digest(""):
        raise ValueError("this is the hash of an empty token")
    return digest


class AgentSpec(Model):
    policy: Text
    token_sha256: Annotated[Text, AfterValidator(_digest)] | None = None
    sources: Annotated[tuple[Cidr, ...], LIST] = ()
    require_both: bool = False

    @model_validator(mode="after")
    def _recognisable(self) -> Self:
        if not (self.token_sha256 or self.sources):
            raise ValueError("nothing identifies this agent; give it token_sha256, sources, or both")
        if self.require_both and not (self.token_sha256 and self.sources):
            raise ValueError("require_both needs token_sha256 and sources")
        return self


class _AgentsFile(Model):
    agents: Annotated[Mapping[str, AgentSpec], MAPPING]


def load_agents(path: Path) -> dict[str, AgentSpec]:
    """Policies' paths come back absolute. Links in them stay, so that a link that is swapped is followed."""
    folder = path.absolute().parent
    return {
        name: spec if is_url(spec.policy) else spec.model_copy(update={"policy": str(beside(folder, spec.policy))})
        for name, spec in read_agents(read_yaml(path)).items()
    }


def read_agents(root: Node) -> dict[str, AgentSpec]:
    """As written. Raises PolicyLoadError or PolicyValidationError, with the line of each fault."""
    if root.value is None:
        raise PolicyLoadError(f"{root.where}: the agents file is empty; `exeat agent add` adds an agent")
    faults = Faults()
    document = faults.validate(_AgentsFile, root)
    agents = dict(document.agents) if document else {}
    owners: dict[str, str] = {}
    for name, spec in agents.items():
        node = root.get("agents", name) or root
        if fault := name_fault(name):
            faults.add(node, f"agents.{name}: {fault}")
        for source in () if spec.require_both else spec.sources:
            if owners.setdefault(source, name) != name:
                faults.add(node, f"agents.{name}.sources: {source} already identifies {owners[source]}")
    faults.raise_if_any()
    return agents
