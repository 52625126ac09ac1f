"""`exeat approvals --watch`: asks about each waiting call in turn, and takes one key."""

import contextlib
import sys
import time

from exeat import clock
from exeat.cli.approval_lines import describe, describe_values, start_of
from exeat.cli.keys import Keys
from exeat.cli.options import operator
from exeat.cli.output import say, warn
from exeat.errors import AuditError
from exeat.store import Store, approvals
from exeat.store.approvals import Approval

_POLL_SECONDS = 0.25
_REACTION_SECONDS = 1.0
_LINES, _CHARACTERS = 30, 3000


def watch_approvals(store: Store) -> None:
    """Until `q`, Ctrl-C or the end of the input."""
    with Keys(sys.stdin.fileno()).taken() as keys, contextlib.suppress(EOFError, KeyboardInterrupt):
        _Watch(store, keys).run()


class _Watch:
    def __init__(self, store: Store, keys: Keys) -> None:
        self._store, self._keys = store, keys
        self._skipped: set[str] = set()

    def run(self) -> None:
        _show("Waiting for calls that need approval. Press q to quit.")
        fault = None
        while True:
            try:
                self._next()
                fault = None
            except AuditError as error:
                if fault != (fault := str(error)):
                    warn(f"{fault}; trying again")
                self._rest()

    def _next(self) -> None:
        self._skipped &= (waiting := self._waiting())
        found = self._store.read(lambda tx: approvals.pending(tx, clock.now())) if waiting - self._skipped else []
        if approval := next((each for each in found if each.id not in self._skipped), None):
            self._ask(approval)
        else:
            self._rest()

    def _rest(self) -> None:
        if self._keys.is_terminal:
            self._key()
        else:
            time.sleep(_POLL_SECONDS)  # What a pipe holds is for the questions to come.

    def _ask(self, approval: Approval) -> None:
        shown = start_of(approval, _LINES, _CHARACTERS)
        hidden = len(approval.request) - len(shown)
        choices = {
            "y": "yes, once" if approval.lasting else "yes",
            "a": approval.lasting and f"yes, and {approval.lasting}",
            "n": "no",
            "v": hidden and f"view {hidden:,} more characters",
            "r": "EXEAT_" in approval.request and "reveal values (recorded)",
            "s": "skip",
            "q": "quit",
        }
        prompt = "  ".join(f"[{key}] {text}" for key, text in choices.items() if text)
        self._keys.discard()
        if sys.stdout.isatty():
            print("\a", end="")
        _show("", *describe(approval, shown), prompt)
        while approval.id in self._waiting():
            if approval.expires_at == approvals.NEVER and self._has_a_call_waiting():
                _show("A call is waiting, so this comes back after it.")
                break
            if not ((key := self._key()) and choices.get(key)):
                continue
            if key == "v":
                _show(*describe(approval, approval.request), prompt)
            elif key == "r":
                _show(*describe_values(self._reveal(approval)), prompt)
            elif key == "s":
                self._skipped.add(approval.id)
                _show("Skipped. It still waits.")
                return
            elif self._decide(approval, key):
                _show({"y": "Approved.", "a": f"Approved, and chose: {approval.lasting}.", "n": "Denied."}[key])
                return
        else:
            _show("It no longer waits: it was answered elsewhere, timed out or gave up.")
        time.sleep(_REACTION_SECONDS)  # A key that was meant for it must not answer the next.

    def _key(self) -> str | None:
        if (key := self._keys.read(_POLL_SECONDS)) == "q":
            raise EOFError
        return key

    def _waiting(self) -> set[str]:
        return set(self._store.read(lambda tx: approvals.pending_ids(tx, clock.now())))

    def _has_a_call_waiting(self) -> bool:
        return bool(self._store.read(lambda tx: approvals.waiting_since(tx, clock.now())).keys() - self._skipped)

    def _decide(self, approval: Approval, key: str) -> bool:
        return self._store.transact(
            lambda tx: approvals.decide(tx, approval.id, key != "n", operator(), clock.now(), is_lasting=key == "a")
        )

    def _reveal(self, approval: Approval) -> dict[str, str]:
        from exeat.engine.approval import reveal

        return self._store.transact(lambda tx: reveal(tx, approval, operator(), clock.now()))


def _show(*lines: str) -> None:
    say(*lines)
    sys.stdout.flush()
