"""A roster whose agents and policies can change while calls run."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path

from exeat.engine.ports import Login
from exeat.errors import SetupError
from exeat.fleet.agent_lookup import Directory
from exeat.fleet.file_watch import FileWatch
from exeat.fleet.sources import FileSource, Loaded, PolicySource, RemoteOptions, RemoteSource
from exeat.policy import Policy, suggest
from exeat.policy.agents import AgentSpec, is_url, load_agents
from exeat.policy.remote import Expired
from exeat.policy.validation import printable


class LiveRoster:
    """`policies` is replaced whole and never edited, so any thread may read it. `Reloader` makes the changes."""

    def __init__(self, remote: RemoteOptions | None, follow: bool) -> None:
        self.follow = follow
        """Whether files are read again when they change."""
        self.policies: Mapping[str, Policy] = {}
        self.locations: Mapping[str, str] = {}
        """Where each agent's policy should come from."""
        self.loaded: dict[str, Loaded] = {}
        self.agents_file: Path | None = None
        self.agents_watch: FileWatch | None = None
        self.directory = Directory({})
        self.on_stranger: Callable[[Login | None], None] = lambda _: None
        self._only: str | None = None
        self._vet: Callable[[Policy], None] | None = None
        self._remote = remote
        self._sources: dict[str, PolicySource] = {}

    @classmethod
    def of_policy(
        cls,
        location: str,
        *,
        remote: RemoteOptions | None = None,
        follow: bool = True,
        vet: Callable[[Policy], None] | None = None,
    ) -> "LiveRoster":
        """Whoever connects is the agent that the policy names. `vet` may refuse the policy, also on a reload."""
        roster = cls(remote, follow)
        roster._vet = vet
        loaded = roster.load(location)
        agent = loaded.policy.agent
        roster._only, roster.locations = agent, {agent: location}
        roster.give([agent], loaded)
        return roster

    @classmethod
    def of_agents(
        cls, path: Path, *, only: str | None = None, remote: RemoteOptions | None = None, follow: bool = True
    ) -> "LiveRoster":
        """With `only`, whoever connects is that agent of the file."""
        roster = cls(remote, follow)
        roster.agents_file, roster.agents_watch = path, FileWatch(path)
        agents = roster.read_agents()
        if only is not None and only not in agents:
            raise SetupError(
                f"{path} has no agent {printable(only)}" + (f"; {suggest(only, agents)}" if agents else "")
            )
        roster._only = only
        roster.enrol(agents)
        roster._load_all()
        return roster

    def identify(self, login: Login | None, source: str) -> str | None:
        name = self._only or self.directory.identify(login, source)
        if name in self.policies:
            return name
        self.on_stranger(login)
        return None

    @property
    def expired(self) -> list[str]:
        return [agent for agent, policy in self.policies.items() if isinstance(policy, Expired)]

    def source(self, location: str) -> PolicySource:
        if location not in self._sources:
            if not is_url(location):
                self._sources[location] = FileSource(Path(location), follow=self.follow)
            elif self._remote:
                self._sources[location] = RemoteSource(location, self._remote)
            else:
                raise SetupError("a remote policy cannot be used here")
        return self._sources[location]

    def load(self, location: str) -> Loaded:
        """Blocks. Raises if the policy may not take effect."""
        source = self.source(location)
        loaded = source.load()
        if not self.agents_file and self._only not in (None, agent := loaded.policy.agent):
            raise SetupError(f"{source.name}: `agent` has changed from {self._only} to {agent}, which needs a restart")
        if self._vet:
            self._vet(loaded.policy)
        return loaded

    def read_agents(self) -> dict[str, AgentSpec]:
        """Blocks."""
        path = self.agents_file
        assert path and self.agents_watch
        return self.agents_watch.read(lambda: (load_agents(path), [path.absolute()]))

    def enrol(self, agents: Mapping[str, AgentSpec]) -> None:
        """Those left out are strangers from now on. A new one is too, until it is given its policy."""
        agents = {name: spec for name, spec in agents.items() if self._only in (None, name)}
        self.directory = Directory(agents)
        self.locations = {name: spec.policy for name, spec in agents.items()}
        wanted = set(self.locations.values())
        self._sources = {location: source for location, source in self._sources.items() if location in wanted}
        self.loaded = {name: loaded for name, loaded in self.loaded.items() if name in agents}
        self.policies = {name: policy for name, policy in self.policies.items() if name in agents}

    def give(self, agents: list[str], loaded: Loaded) -> None:
        self.loaded |= dict.fromkeys(agents, loaded)
        policy = loaded.policy if time.time() < loaded.expires_at else Expired(loaded.policy)
        self.policies = {**self.policies, **dict.fromkeys(agents, policy)}

    def expire(self) -> list[str]:
        """Returns the agents whose policy has just run out."""
        now = time.time()
        late = [
            name for name, held in self.loaded.items() if now >= held.expires_at and self.policies[name] is held.policy
        ]
        for name in late:
            self.give([name], self.loaded[name])
        return late

    def agents_by_location(self) -> dict[str, list[str]]:
        grouped: dict[str, list[str]] = {}
        for agent, location in self.locations.items():
            grouped.setdefault(location, []).append(agent)
        return grouped

    def _load_all(self) -> None:
        for location, agents in self.agents_by_location().items():
            self.give(agents, self.load(location))
