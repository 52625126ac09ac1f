"""Who the agents are, and which policy each has now."""

from collections.abc import Mapping
from typing import Protocol

from exeat.engine.ports import Login
from exeat.policy import Policy


class Roster(Protocol):
    @property
    def policies(self) -> Mapping[str, Policy]:
        """By agent. A call takes its policy once, and keeps it to its end."""

    def identify(self, login: Login | None, source: str) -> str | None:
        """The agent behind a proxy login or a source address, or None for a stranger."""


class OneAgent:
    """Whoever connects is the same agent."""

    def __init__(self, policy: Policy, name: str | None = None) -> None:
        self._name = name or policy.agent
        self.policies = {self._name: policy}

    def identify(self, login: Login | None, source: str) -> str | None:
        return self._name
