"""Where calls may go."""

from functools import cached_property
from typing import Annotated, Literal

from exeat.policy.globs import NameSet
from exeat.policy.schema.base import LIST, Cidr, Hosts, Names, Section


class NetworkRules(Section):
    """Where calls may go. With no such section nothing passes the proxy."""

    allowed_domains: Hosts = ()
    """Hosts that may be reached. `*.a.test` is every depth below a.test. No port means 80 and 443."""
    denied_domains: Hosts = ()
    """Hosts that are refused whatever else allows them. No port means every port."""
    deny_all_other: bool = True
    """Whether a host on neither list is refused."""
    on_unlisted: Literal["refuse", "ask", "flag"] = "refuse"
    """With `ask`, a call to such a host waits for a person, who allows it once or from now on. `flag` lets it go."""
    allowed_private: Annotated[tuple[Cidr, ...], LIST] = ()
    """Private addresses and ranges that allowed names may resolve to."""
    tunnel_domains: Hosts = ()
    """Hosts whose connections are passed through uninspected, and still recorded."""
    pin_keys: bool = False
    """Whether the first key that the agent uses on a model's host is the only one for that run."""


class ProviderTools(Section):
    """Keeps a provider's hosted tools, remote MCP servers and media URLs to the allowed hosts."""

    allow: Names = ()
    """Globs over the hosted tools that a request may use, such as `web_search`, `web_fetch` and `mcp`."""

    @cached_property
    def allowed(self) -> NameSet:
        return NameSet(self.allow)
