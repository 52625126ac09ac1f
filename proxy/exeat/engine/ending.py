"""Turns every way that a call's task can stop into an outcome."""

import asyncio
from collections.abc import Coroutine
from typing import Any

import structlog

from exeat.audit.record import Outcome
from exeat.engine.call import Call
from exeat.engine.ports import Gone
from exeat.errors import AuditError
from exeat.faults import describe, violation_of
from exeat.values import frozen
from exeat.violation import Reason, Refused, Violation

log = structlog.get_logger()


@frozen
class Ending:
    outcome: Outcome
    violation: Violation | None = None
    store_failed: bool = False


async def supervise(call: Call, steps: Coroutine[Any, Any, None]) -> Ending | None:
    """None if the steps ran to their end. A halt or a time limit stops them wherever they wait."""
    task = asyncio.current_task()
    assert task is not None
    call.stop_with(task.cancel)
    try:
        await steps
        return None
    except asyncio.CancelledError:
        task.uncancel()
        ending = ending_of(call.id, Refused(call.interruption)) if call.interruption else Ending("aborted")
    except Exception as error:
        ending = ending_of(call.id, error)
    finally:
        call.stop_with(None)
    try:
        await call.mask_ahead(ending.violation)
    except asyncio.CancelledError:
        task.uncancel()  # The agent has left, and the call still needs its record.
    return ending


def ending_of(record_id: str, error: Exception) -> Ending:
    if isinstance(error, Refused):
        return Ending("failed" if error.violation.reason is Reason.UPSTREAM_ERROR else "refused", error.violation)
    if isinstance(error, Gone):
        return Ending("aborted")
    log.error("call refused after an internal error", id=record_id, error=describe(error))
    return Ending("refused", violation_of(error), store_failed=isinstance(error, AuditError))


async def first_of[T](*steps: Coroutine[Any, Any, T]) -> T:
    """Run these side by side until one ends or raises, and then cancel the others."""
    tasks = [asyncio.ensure_future(step) for step in steps]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    return [task.result() for task in tasks if task in done][0]  # noqa: RUF015 (any of them may raise)
