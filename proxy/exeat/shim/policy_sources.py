"""What `policy=` can be beside a file's path: a mapping, a server's URL, or one of the three for each tenant."""

import contextlib
import functools
import math
import os
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import structlog

from exeat.engine.services import Engine
from exeat.errors import ExeatError, PolicyLoadError, PolicyServerError, SetupError
from exeat.faults import describe
from exeat.fleet.file_watch import stamps_of
from exeat.fleet.sources import Loaded, RemoteOptions, RemoteSource
from exeat.own_requests import Client, check_url
from exeat.policy import Policy
from exeat.policy.agents import is_url
from exeat.policy.loader import load_tree
from exeat.policy.mappings import TOP_KEYS, tree_of
from exeat.policy.remote import parse_key
from exeat.policy.yaml_reader import Node
from exeat.state import StateDir

log = structlog.get_logger()

type Source = Path | Policy | Written | Remote

_GLANCE_SECONDS = 0.005
_NEEDS_A_KEY = (
    "a URL in policy= is a string, and needs policy_key= or policy_token= to check its signature; "
    "or leave it out and ask `exeat serve --policy URL`"
)


class Tenants(dict[str, Source]):
    """A source for each."""


@dataclass(frozen=True)
class Written:
    """A copy of a mapping. Equal ones share a compiled policy, so a caller may pass its mapping at every call."""

    content: str
    folder: Path
    tree: Node = field(compare=False)

    def current(self) -> Policy:
        """It is loaded again when a file that it extends has changed."""
        held = _held(self)
        if not held or held[0][1] != stamps_of(held[0][0].files):
            policy = load_tree(self.tree, self.folder)
            held[:] = [(policy, stamps_of(policy.files))]
        return held[0][0]


@functools.lru_cache(256)
def _held(written: Written) -> list[tuple[Policy, object]]:
    return []


@dataclass(frozen=True)
class Remote:
    url: str = field(repr=False)
    token: str | None = field(repr=False)
    keys: tuple[bytes, ...]
    life_seconds: float
    trusted: tuple[Path, ...]


def source_of(given: Any, remote: Mapping[str, Any], *, has_tenant: bool) -> Source | Tenants:
    """Checks what can be checked now. `remote` has the `policy_...` options that were given."""
    source: Source | Tenants
    if isinstance(given, Mapping) and _is_by_tenant(given, has_tenant):
        source = Tenants({name: _one_source(each, remote) for name, each in given.items()})
    else:
        source = _one_source(given, remote)
    sources = source.values() if isinstance(source, Tenants) else [source]
    if remote and not any(isinstance(each, Remote) for each in sources):
        raise SetupError(f"{min(remote)}= goes with a URL in policy=; a local policy's signature is not checked")
    return source


def _is_by_tenant(given: Mapping[Any, Any], has_tenant: bool) -> bool:
    """A tenant may be named like a policy's key, such as `sandbox`, and a policy's only key may be misspelt."""
    if isinstance(given, Tenants):
        return True
    if TOP_KEYS.isdisjoint(given):
        return bool(given) and (has_tenant or any(map(_names_a_policy, given.values())))
    return "extends" not in given and all(map(_names_a_policy, given.values()))


def _names_a_policy(value: Any) -> bool:
    if isinstance(value, str):
        return is_url(value) or value.lower().endswith((".yaml", ".yml", ".json")) or os.path.isfile(value)  # noqa: PTH113
    return isinstance(value, os.PathLike | Policy)


def _one_source(given: Any, remote: Mapping[str, Any]) -> Source:
    if isinstance(given, Policy | Written | Remote):
        return given
    if isinstance(given, str | os.PathLike):
        is_address = Path(given).as_posix().lower().startswith(("http:/", "https:/"))
        return _remote(given, **remote) if is_address else Path(given).absolute()
    if not isinstance(given, Mapping | list):
        raise PolicyLoadError(f"policy= takes a file's path, a URL or a mapping, not {type(given).__name__}")
    if not given:
        raise PolicyLoadError("the policy in policy= is empty; give it at least a `name`")
    tree = tree_of(given)
    written = Written(repr(tree.plain()), Path.cwd(), tree)
    written.current()
    return written


def _remote(
    url: Any, policy_key: Any = (), policy_token: Any = None, policy_ttl: Any = 300, policy_ca: Any = ()
) -> Remote:
    """No error repeats the address, which may hold a password."""
    token = policy_token or os.environ.get("EXEAT_POLICY_TOKEN") or None
    if not (isinstance(url, str) and (policy_key or token)):
        raise PolicyLoadError(_NEEDS_A_KEY)
    check_url(url, "a remote policy's address")
    if not (token is None or (isinstance(token, str) and token.isascii() and token.strip().isprintable())):
        raise SetupError("a policy's token is one line of ASCII text")
    if not (type(policy_ttl) in (int, float) and math.isfinite(policy_ttl) and policy_ttl >= 1):
        raise SetupError("policy_ttl= is a number of seconds, at least 1")
    trusted = tuple(Path(each).expanduser().absolute() for each in _several(policy_ca))
    return Remote(url, token and token.strip(), tuple(map(_pem, _several(policy_key))), policy_ttl, trusted)


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set) else [given]


def _pem(given: Any) -> bytes:
    """From the key's file, or its text."""
    data = given.encode(errors="replace") if isinstance(given, str) else given
    if not (isinstance(data, bytes) and b"-----BEGIN" in data):
        try:
            data = Path(given).expanduser().read_bytes()
        except (OSError, TypeError, ValueError):
            raise SetupError("policy_key= is neither a file that can be read nor a key in PEM") from None
    parse_key(data, "policy_key=")
    return data


class Follower:
    """Keeps one remote policy current, with the proxy's cache and checks. Calls prompt it, and a thread fetches."""

    def __init__(self, remote: Remote, state: StateDir) -> None:
        options = RemoteOptions(
            state=state,
            token=remote.token,
            keys=tuple(parse_key(each, "policy_key=") for each in remote.keys),
            life_seconds=remote.life_seconds,
            client=Client(remote.trusted, os.environ.get("EXEAT_PARENT_PROXY") or None),
        )
        self._source = RemoteSource(remote.url, options)
        self._loaded: Loaded | None = None
        self._fault: ExeatError | None = None
        self._thread: threading.Thread | None = None

    async def current(self, engine: Engine) -> Policy:
        """A call waits for the server only while there is no copy that may serve."""
        if self._thread is None or (not self._thread.is_alive() and self._source.due(self._fault is not None)):
            self._thread = threading.Thread(target=self._fetch, name="exeat-policy", daemon=True)
            with contextlib.suppress(RuntimeError):  # Python is exiting.
                self._thread.start()
        thread = self._thread
        while self._valid() is None and thread.is_alive():
            await engine.sleep(_GLANCE_SECONDS)
        if policy := self._valid():
            return policy
        fault = self._fault or PolicyServerError(f"{self._source.name}: cannot be fetched")
        raise type(fault)(f"{fault}; the last good policy has expired" if self._loaded else str(fault))

    def _valid(self) -> Policy | None:
        loaded = self._loaded
        return loaded.policy if loaded and time.time() < loaded.expires_at else None

    def _fetch(self) -> None:
        kind: type[ExeatError] = PolicyServerError
        try:
            self._loaded = self._source.load()
            if cause := self._loaded.fault:
                cause = cause.replace("--policy-key", "policy_key=")
                if cause != str(self._fault):
                    log.error("the remote policy could not be renewed", error=cause)
        except ExeatError as error:
            kind, cause = type(error), str(error).replace("--policy-key", "policy_key=")
        except Exception as error:
            cause = f"{self._source.name}: cannot be fetched: {describe(error)}"
        self._fault = kind(cause) if cause else None
