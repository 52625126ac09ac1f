"""Adds the operator's keys to a request, after it has been inspected, and keeps them out of the response."""

from exeat.engine.call import Call
from exeat.engine.credentials.upstream import Credentialed
from exeat.engine.keyring import credentials_for
from exeat.engine.ports import Upstream
from exeat.http_messages import HttpRequest
from exeat.policy import Credential


def with_credentials(call: Call, head: HttpRequest, upstream: Upstream) -> tuple[Upstream, bool]:
    """The server's side, and whether the request is signed afresh, so that the agent's signature forbids no edit.

    The rest of the engine sees only the side without keys, so no record, capture or refusal can hold one.
    """
    on_host = credentials_for(call.policy, head.destination) if call.policy.credentials else {}
    if not (credentials := {name: each for name, each in on_host.items() if _is_due(call, head, each)}):
        return upstream, False
    keyring = call.engine.keyring
    return Credentialed(upstream, credentials, keyring, call) if keyring else upstream, True


def _is_due(call: Call, head: HttpRequest, credential: Credential) -> bool:
    """However the server may read the path, as with `..` in it, the request must be one of the credential's tools."""
    if credential.tools is None:
        return True
    readings = call.policy.identify(head.method, head.destination, head.target or "/", head.headers)
    return all(credential.is_for(tool.name) for tool in readings)
