"""What an agent or a tool has spent and holds. Plain values: no SQL and no clock."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Context, Decimal
from functools import lru_cache
from typing import Any

PERIODS = ("hour", "day", "month", "total")

_HOUR = 3_600_000_000
_DAY = 24 * _HOUR
_MOST_TOKENS = 2**53
# The thread's own context rounds at 28 digits, or wherever a program that embeds the shim has set it.
EXACT = Context(prec=100)

type Pair = tuple[str, int]
"""An amount as it is stored: dollars and tokens."""
_UNUSED = (0, ("0", 0))


@dataclass(frozen=True, slots=True)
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
    """For people: `$0.30`, `$0.054399` or `1,200 tokens`."""
    if unit != "usd":
        return f"{int(number):,} tokens"
    whole, _, fraction = plain(number).partition(".")
    return f"${whole}.{fraction:0<2}"
