"""An agent's accounts and windows, read in one statement and written back in one, for all the calls of a commit."""

from collections.abc import Collection, Mapping, Sequence

import orjson

from exeat.policy import NameSet, RateRule
from exeat.store.accounts import Account
from exeat.store.transaction import Transaction, marks, storable
from exeat.store.windows import Window

AGENT = "agent"
TOOL = "tool:"
_HALT = "halt"
_SERVED_BY = "\t"
_METERS_PER_SWEEP = 50
_SAVE = """INSERT INTO meters (agent, name, state, sweep_at) VALUES {}
    ON CONFLICT (agent, name) DO UPDATE SET state = excluded.state, sweep_at = excluded.sweep_at"""


class Meters:
    """Holds the agent's lock for the rest of the transaction, and must not be kept beyond it."""

    def __init__(self, tx: Transaction, agent: str, names: Collection[str], now: int | None) -> None:
        tx.lock_agent(agent)
        self._tx, self._agent, self._now = tx, agent, now
        self._live: dict[str, Account | Window] = {}
        self._key = "meters", agent
        self._stored: Mapping[str, str] = tx.known.get(self._key, {})
        """By name, and empty where there is no row."""
        if unknown := [name for name in (*names, _HALT) if name not in self._stored]:
            rows = tx.all(
                f"SELECT name, state FROM meters WHERE agent = ? AND name IN ({marks(len(unknown))}) "
                f"UNION ALL SELECT '{_HALT}', 'yes' FROM halts WHERE agent IN ('', ?)",
                (agent, *unknown, agent),
            )
            self._stored = tx.known[self._key] = {**dict.fromkeys(unknown, ""), **dict(rows), **self._stored}
        self.halted = bool(self._stored[_HALT])

    def account(self, name: str) -> Account:
        account = self._live.get(name)
        if not isinstance(account, Account):
            stored = self._stored.get(name)
            account = self._live[name] = Account.from_json(orjson.loads(stored)) if stored else Account()
            if self._now is not None:
                account.rewind(self._now)
        return account

    def window(self, name: str) -> Window:
        window = self._live.get(name)
        if not isinstance(window, Window):
            stored = orjson.loads(self._stored.get(name) or "[]")
            window = self._live[name] = Window(self._agent, name, int(name.split(":")[1]), *stored)
        return window

    def covered_by(self, pattern: str | None, tool: str) -> list[Account]:
        """The accounts that a rule adds up. `tool` is the account of the call that the rule applies to."""
        if pattern is None:
            return [self.account(AGENT)]
        self._tx.sync()
        prefix = tool_meter(pattern.partition("*")[0])
        query = "SELECT name, state FROM meters WHERE agent = ? AND name BETWEEN ? AND ?"
        found: dict[str, str] = dict(self._tx.all(query, (self._agent, prefix, prefix + "\U0010ffff")))
        self._stored = {**self._stored, **found}
        return [self.account(name) for name in {tool, *matching(pattern, found)}]

    def save(self) -> None:
        known, rows = dict(self._tx.known.get(self._key, {})), {}
        for name, meter in self._live.items():
            state, sweep_at = orjson.dumps(meter.to_json()).decode(), self._sweep_at(meter)
            if state != (stored := self._stored.get(name)) and (stored or sweep_at != 0):
                known[name], rows[self._agent, name] = state, (self._agent, name, state, sweep_at)
        self._tx.known[self._key] = known
        self._tx.upsert(_SAVE, rows)

    @staticmethod
    def _sweep_at(meter: Account | Window) -> int | None:
        """When there will be something to prune. 0 marks a row that says nothing, and can go."""
        if isinstance(meter, Window):
            return 0 if meter.oldest is None else meter.oldest + meter.length
        return None if meter.calls or meter.held or meter.periods else 0


def tool_meter(tool: str, server: str | None = None) -> str:
    """The server is part of the name, so that its limits find the accounts of all its tools."""
    names = (tool, server) if server else (tool,)
    return TOOL + _SERVED_BY.join(storable(name.casefold()).replace(_SERVED_BY, " ") for name in names)


def names_in(meter: str) -> list[str]:
    """The tool's, and then its server's if it has one."""
    return meter.removeprefix(TOOL).split(_SERVED_BY)


def rate_meter(rate: RateRule) -> str:
    return f"{rate.unit}:{round(rate.window_seconds * 1_000_000)}:{storable(rate.key)}"


def matching(pattern: str, names: Collection[str]) -> Sequence[str]:
    """The tools' accounts that a name or glob in a policy covers."""
    tools = NameSet([pattern])
    return [name for name in names if name.startswith(TOOL) and any(each in tools for each in names_in(name))]


def sweep(tx: Transaction, now: int, most: int) -> bool:
    """Prune about `most` rows. True if there may be more."""
    tx.sync()
    due = tx.all(
        "SELECT agent, name FROM meters WHERE sweep_at <= ? ORDER BY sweep_at LIMIT ?", (now, _METERS_PER_SWEEP)
    )
    for agent, name in sorted(due):
        meters = Meters(tx, agent, [name], now)
        if name != AGENT and not name.startswith(TOOL):
            most -= meters.window(name).expire(tx, now, most)
            meters.save()
        tx.sync()
        tx.execute("DELETE FROM meters WHERE agent = ? AND name = ? AND sweep_at = 0", (agent, name))
        if most <= 0:
            return True
    return len(due) == _METERS_PER_SWEEP
