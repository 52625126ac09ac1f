"""How `rules.flow` takes a tool that has no label, and what it says of a sink that it stops."""

import re
from collections.abc import Iterable
from functools import lru_cache

from exeat.http_messages import HttpRequest, header, is_upgrade

RULE = "rules.flow"
MARKS: tuple[str, ...] = ("untrusted", "private")
MAX_QUERY = 32
"""Room for a page number or a search term, and not for a key."""

_WORD = re.compile(r"[A-Z]?[a-z]++|[A-Z]++(?![a-z])")
_READS = frozenset(
    "get list read search find fetch query view show describe lookup count check browse inspect stat tree status "  # noqa: SIM905
    "diff log logs info resolve retrieve download grep glob".split()
)
_WRITES = frozenset(
    "send post publish push upload share submit forward reply notify tweet invite transfer pay deploy create add "  # noqa: SIM905
    "update write put patch insert append set save edit delete remove merge execute".split()
)
_WRITES_AS_VERB = frozenset({"comment", "email", "mail", "message"})
_SHOWN_SOURCES = 3


@lru_cache(4096)
def name_says_write(name: str, *, is_mcp: bool) -> bool:
    """An MCP server's tool is taken to write unless its name says that it reads. Any other must say that it writes."""
    own = name.rpartition("__")[2].rpartition(".")[2] if is_mcp else name
    words = {word.lower() for word in _WORD.findall(own)}
    if words & _WRITES:
        return True
    return not words & _READS and (is_mcp or bool(words & _WRITES_AS_VERB))


def carries_data(request: HttpRequest, *, is_declared: bool) -> bool:
    """Whether a request that is no write by its method could still take something out."""
    if request.method == "CONNECT" or is_upgrade(request):
        return True
    if any(name.lower() in ("content-length", "transfer-encoding") and value != "0" for name, value in request.headers):
        return True
    return not is_declared and len(request.target.partition("?")[2]) > MAX_QUERY


def fetches_page(request: HttpRequest) -> bool:
    """An agent with a shell reads the web so. A package manager that downloads names itself otherwise."""
    return request.method == "GET" and client_of(request) in ("curl", "wget")


def client_of(request: HttpRequest) -> str:
    """Such as `git` or `curl`."""
    return (header(request.headers, "user-agent") or "").partition("/")[0].lower()


def explanation(sink: str, untrusted: Iterable[tuple[str, str]], private: Iterable[tuple[str, str]]) -> str:
    """Each source comes with the id of its record, newest first."""
    return (
        f"{sink} can send data out, and this agent has read both untrusted input, by {_listed(untrusted)}, "
        f"and private data, by {_listed(private)}"
    )


def _listed(sources: Iterable[tuple[str, str]]) -> str:
    newest: dict[str, str] = {}
    for source, record_id in sources:
        newest.setdefault(source, record_id)
    shown = [f"{source} [{record_id[:8]}]" for source, record_id in list(newest.items())[:_SHOWN_SOURCES]]
    return ", ".join(shown) + (" and earlier calls" if len(newest) > _SHOWN_SOURCES else "")
