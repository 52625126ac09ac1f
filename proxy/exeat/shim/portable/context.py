"""What a call takes from its surroundings: its conversation, its tenant, and the cost that its code reports."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from decimal import Decimal
from typing import Any

from exeat.errors import SetupError


class Bill:
    """The sum of what one call has reported."""

    def __init__(self) -> None:
        self.total: dict[str, Any] | None = None
        self._adding = threading.Lock()

    def add(self, usd: Decimal | float | str, input_tokens: int, output_tokens: int, model: str | None) -> None:
        try:
            amount = +Decimal(str(usd))  # The sign makes an absurd exponent overflow here, and not in the sum.
        except ArithmeticError:
            amount = Decimal("NaN")
        whole = all(type(count) is int and count >= 0 for count in (input_tokens, output_tokens))
        if not (amount.is_finite() and amount >= 0 and whole):
            raise ValueError("a cost is a number of dollars and whole numbers of tokens, none of them negative")
        if not isinstance(model, (str, type(None))):
            raise ValueError("the model of a cost is its name, as a string")
        with self._adding:
            known = self.total or {"usd": "0", "input_tokens": 0, "output_tokens": 0, "model": None}
            self.total = {
                "usd": str(Decimal(known["usd"]) + amount),
                "input_tokens": known["input_tokens"] + input_tokens,
                "output_tokens": known["output_tokens"] + output_tokens,
                "model": model or known["model"],
            }


_conversation: ContextVar[str | None] = ContextVar("exeat.conversation", default=None)
current_tenant: ContextVar[str | None] = ContextVar("exeat.tenant", default=None)
current_bill: ContextVar[Bill | None] = ContextVar("exeat.bill", default=None)
in_sandbox: list[bool] = []
"""Not empty in a sandbox's child process."""


@contextlib.contextmanager
def holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    previous = variable.get()
    variable.set(value)
    try:
        yield
    finally:
        # A token could not be reset by a generator that is finished in another context.
        if variable.get() is value:
            variable.set(previous)


def conversation(name: str) -> contextlib.AbstractContextManager[None]:
    """Calls inside belong to this conversation, as HTTP calls with `X-Exeat-Conversation: NAME` do."""
    return holding(_conversation, name)


def tenant(name: str) -> contextlib.AbstractContextManager[None]:
    """Embedded calls inside are this tenant's, with budgets, rates and conversations of its own."""
    return holding(current_tenant, name)


def current_conversation() -> str | None:
    return _conversation.get() or os.environ.get("EXEAT_CONVERSATION") or None


def report_cost(
    usd: Decimal | float | str = 0, *, input_tokens: int = 0, output_tokens: int = 0, model: str | None = None
) -> None:
    """Adds to the cost of the call that is running, which is charged that sum or its `cost_usd` if that is more."""
    if (bill := current_bill.get()) is None:
        raise SetupError("report_cost works only inside an enforced call")
    bill.add(usd, input_tokens, output_tokens, model)
