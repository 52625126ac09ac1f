"""Adds the operator's keys to a request, after it has been inspected, and keeps them out of the response."""

from exeat.engine.call import Call
from exeat.engine.credentials.upstream import Credentialed
from exeat.engine.keyring import credentials_for
from exeat.engine.ports import Upstream
from exeat.http_messages import HttpRequest


def with_credentials(call: Call, head: HttpRequest, upstream: Upstream) -> tuple[Upstream, bool]:
    """The server's side, and whether the request is signed afresh, so that the agent's signature forbids no edit.

    The rest of the engine sees only the side without keys, so no record, capture or refusal can hold one.
    """
    if not call.policy.credentials or not (credentials := credentials_for(call.policy, head.destination)):
        return upstream, False
    keyring = call.engine.keyring
    return Credentialed(upstream, credentials, keyring, call) if keyring else upstream, True
