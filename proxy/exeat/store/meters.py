"""What an agent or a tool has used: accounts for budgets, and logs of calls for rates.

An agent's meters are read in one statement and written back in one, for all the calls of a commit.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Context, Decimal
from functools import lru_cache
from typing import Any

import orjson

from exeat.policy import NameSet, RateRule
from exeat.store.database import Row
from exeat.store.transaction import Transaction, marks, storable
from exeat.values import frozen
from exeat.wording import dollars

PERIODS = ("hour", "day", "month", "total")

_HOUR = 3_600_000_000
_DAY = 24 * _HOUR
_MOST_TOKENS = 2**53
# The thread's own context rounds at 28 digits, or wherever a program that embeds the shim has set it.
EXACT = Context(prec=100)

type Pair = tuple[str, int]
"""An amount as it is stored: dollars and tokens."""
_UNUSED = (0, ("0", 0))

_PAGE = 64
_LOOK_AHEAD = (1, _PAGE, 8 * _PAGE)
# Calls reach the store a little out of order, and nodes' clocks differ. A larger step back is the clock's doing.
_SKEW = 10_000_000
_MINE = "agent = ? AND meter = ?"

AGENT = "agent"
TOOL = "tool:"
_HALT = "halt"
_SERVED_BY = "\t"
_METERS_PER_SWEEP = 50
_SAVE = """INSERT INTO meters (agent, name, state, sweep_at) VALUES {}
    ON CONFLICT (agent, name) DO UPDATE SET state = excluded.state, sweep_at = excluded.sweep_at"""


@frozen
class Amount:
    usd: Decimal = Decimal(0)
    tokens: int = 0

    def __add__(self, other: "Amount") -> "Amount":
        return Amount(EXACT.add(self.usd, other.usd), self.tokens + other.tokens)

    def __sub__(self, other: "Amount") -> "Amount":
        return Amount(EXACT.subtract(self.usd, other.usd), self.tokens - other.tokens)

    def __bool__(self) -> bool:
        return bool(self.usd or self.tokens)

    def of(self, unit: str) -> Decimal:
        return self.usd if unit == "usd" else Decimal(self.tokens)

    def bounded(self) -> "Amount":
        """Figures come from requests and replies, and a negative one would refill a budget."""
        if not self.usd.is_finite():
            raise ValueError(f"a cost must be a finite number, not {self.usd}")
        if self.usd >= 0 and 0 <= self.tokens <= _MOST_TOKENS:
            return self
        return Amount(max(self.usd, Decimal(0)), min(max(self.tokens, 0), _MOST_TOKENS))

    def to_json(self) -> Pair:
        return str(self.usd), self.tokens

    @classmethod
    def from_json(cls, pair: Pair) -> "Amount":
        return cls(Decimal(pair[0]), pair[1])


NOTHING = Amount()


@dataclass(slots=True)
class Account:
    calls: int = 0
    """In flight."""
    held: Amount = NOTHING
    periods: dict[str, tuple[int, Pair]] = field(default_factory=dict)
    """The start of the latest period of each length in which something was spent, and how much.

    They stay as they are stored, since an admission reads one at most.
    """

    def spent(self, period: str, now: int) -> Amount:
        """A clock that steps back over midnight still sees today's spend."""
        start, pair = self.periods.get(period, _UNUSED)
        return Amount.from_json(pair) if start >= bounds(period, now)[0] else NOTHING

    def charge(self, amount: Amount, now: int) -> None:
        if not amount:
            return
        for period, current in _starts(now // _HOUR):
            start, (usd, tokens) = self.periods.get(period, _UNUSED)
            if start < current:
                start, usd, tokens = current, "0", 0
            self.periods[period] = (start, (str(EXACT.add(Decimal(usd), amount.usd)), tokens + amount.tokens))

    def rewind(self, now: int) -> None:
        """Move spend that a wrong clock dated far ahead into the present period, so that it resets with it."""
        for period, (start, pair) in self.periods.items():
            if start > now:
                current, end = bounds(period, now)
                if end is not None and start > end:
                    self.periods[period] = (current, pair)

    def resets_at(self, period: str, now: int) -> int | None:
        return bounds(period, max(now, self.periods.get(period, _UNUSED)[0]))[1]

    def to_json(self) -> dict[str, Any]:
        return {"calls": self.calls, "held": self.held.to_json(), "periods": self.periods}

    @classmethod
    def from_json(cls, state: dict[str, Any]) -> "Account":
        """Release 0.1.0 can leave a negative hold, which would enlarge every budget."""
        held = Amount.from_json(state["held"])
        if held.usd < 0 or held.tokens < 0:
            held = held.bounded()
        return cls(state["calls"], held, state["periods"])


def bounds(period: str, now: int) -> tuple[int, int | None]:
    """The start and end of the UTC period around `now`."""
    if period == "total":
        return 0, None
    if period == "month":
        return _month(now // _DAY)
    length = {"hour": _HOUR, "day": _DAY}[period]
    start = now - now % length
    return start, start + length


@lru_cache(maxsize=8)
def _starts(hour: int) -> tuple[tuple[str, int], ...]:
    return tuple((period, bounds(period, hour * _HOUR)[0]) for period in PERIODS)


@lru_cache(maxsize=8)
def _month(day: int) -> tuple[int, int]:
    first = datetime.fromtimestamp(day * 86_400, UTC).replace(day=1)
    following = first.replace(year=first.year + first.month // 12, month=first.month % 12 + 1)
    return int(first.timestamp()) * 1_000_000, int(following.timestamp()) * 1_000_000


def plain(number: Decimal) -> str:
    """Without an exponent or trailing zeros."""
    return format(number.normalize(EXACT), "f")


def spell(number: Decimal, unit: str) -> str:
    """For people: `$0.30` or `1,200 tokens`."""
    return dollars(number) if unit == "usd" else f"{int(number):,} tokens"


@dataclass(slots=True)
class RateLog:
    """An exact sliding window: a row for each call, and a running sum so that no call has to add the rows up.

    The sum may still count expired rows. They are removed only when the window looks full, a page at a time, so a call
    costs the same whatever the limit is.
    """

    agent: str
    name: str
    length: int
    used: int = 0
    first: int = 0
    """No row has a lower number."""
    last: int = 0
    oldest: int | None = None
    """No row was taken earlier. None when there are no rows."""
    newest: int = 0

    def wait(self, tx: Transaction, amount: int, limit: int, now: int) -> int:
        """Microseconds until `amount` more fits under `limit`, or 0 if it fits now."""
        if now < self.newest - _SKEW:
            # Slots from the future would never expire. Dating them now frees none, and they last one more window.
            tx.execute(f"UPDATE slots SET taken_at = ? WHERE {_MINE} AND taken_at > ?", (now, *self._key, now))
            self.oldest, self.newest = self.oldest and min(self.oldest, now), now
        while self.used + amount > limit:
            if not self.expire(tx, now, _PAGE):
                return self._time_to_free(tx, self.used + amount - limit, now)
        return 0

    def take(self, tx: Transaction, amount: int, now: int) -> int:
        """Returns the slot's number. Numbers follow the clock, so a swept and remade window reuses none."""
        self.newest = max(self.newest, now)
        self.last = max(self.last + 1, now)
        self.oldest = self.newest if self.oldest is None else self.oldest
        self.used += amount
        tx.execute(
            "INSERT INTO slots (agent, meter, seq, taken_at, amount) VALUES (?, ?, ?, ?, ?)",
            (*self._key, self.last, self.newest, amount),
        )
        return self.last

    def correct(self, tx: Transaction, slot: int, reserved: int, actual: int, now: int) -> None:
        """Tokens beyond the reservation count from now, because a long call outlives its own slot."""
        if actual > reserved:
            self.take(tx, actual - reserved, now)
        elif actual < reserved:
            change = f"UPDATE slots SET amount = ? WHERE {_MINE} AND seq = ?"
            self.used -= (reserved - actual) * tx.execute(change, (actual, *self._key, slot)).rowcount

    def expire(self, tx: Transaction, now: int, most: int) -> int:
        """Remove up to `most` expired rows, and return how many."""
        if self.oldest is None or self.oldest + self.length > now:
            return 0
        rows = self._rows(tx, self.first, most)
        expired = [row for row in rows if row[1] + self.length <= now]
        if expired:
            tx.execute(
                f"DELETE FROM slots WHERE {_MINE} AND seq BETWEEN ? AND ?", (*self._key, self.first, expired[-1][0])
            )
            self.used -= sum(amount for _, _, amount in expired)
            self.first = expired[-1][0] + 1
        if len(expired) < len(rows):
            self.oldest = rows[len(expired)][1]
        elif len(rows) < most:
            self.oldest = None
        return len(expired)

    def _time_to_free(self, tx: Transaction, excess: int, now: int) -> int:
        """Far past the limit the answer is a lower bound, so that a refusal stays cheap."""
        ends, start = now + self.length, self.first
        for count in _LOOK_AHEAD:
            for seq, taken_at, amount in self._rows(tx, start, count):
                ends, start, excess = taken_at + self.length, seq + 1, excess - amount
                if excess <= 0:
                    return max(ends - now, 1)
        return max(ends - now, 1)

    def _rows(self, tx: Transaction, start: int, count: int) -> list[Row]:
        query = f"SELECT seq, taken_at, amount FROM slots WHERE {_MINE} AND seq >= ? ORDER BY seq LIMIT ?"
        return tx.all(query, (*self._key, start, count))

    @property
    def _key(self) -> tuple[str, str]:
        return self.agent, self.name

    def to_json(self) -> list[int | None]:
        return [self.used, self.first, self.last, self.oldest, self.newest]


class Meters:
    """Holds the agent's lock for the rest of the transaction, and must not be kept beyond it."""

    def __init__(self, tx: Transaction, agent: str, names: Collection[str], now: int | None) -> None:
        tx.lock_agent(agent)
        self._tx, self._agent, self._now = tx, agent, now
        self._live: dict[str, Account | RateLog] = {}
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

    def window(self, name: str) -> RateLog:
        window = self._live.get(name)
        if not isinstance(window, RateLog):
            stored = orjson.loads(self._stored.get(name) or "[]")
            window = self._live[name] = RateLog(self._agent, name, int(name.split(":")[1]), *stored)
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
    def _sweep_at(meter: Account | RateLog) -> int | None:
        """When there will be something to prune. 0 marks a row that says nothing, and can go."""
        if isinstance(meter, RateLog):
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
