"""What the readers of a trail share: the `audit` commands, and `exeat.Trail`."""

from collections.abc import Callable

from exeat.audit.record import Record
from exeat.audit.verifier import Evidence, Verifier
from exeat.errors import AuditError
from exeat.state import StateDir
from exeat.store import trail
from exeat.store.opening import Store, open_store
from exeat.wording import printable


def open_trail(
    state: StateDir, url: str | None, evidence: Callable[[], Evidence], warn: Callable[[str], None] | None = None
) -> Store:
    """A store that is gone although its records were signed or witnessed raises `Tampered`."""
    try:
        return open_store(state, url, create=False)
    except AuditError as error:
        if str(error).startswith("there is no store"):
            nothing = Verifier(evidence())
            if fault := nothing.signed.shortfall({}) or nothing.witnessed.shortfall({}):
                if warn:
                    warn(str(error))
                raise fault from None
        raise


def one_record(store: Store, prefix: str) -> Record:
    found = store.read(lambda tx: trail.find_by_prefix(tx, prefix.strip().lower()))
    if not found:
        raise AuditError(f"no record's id starts with {prefix!r}; `exeat audit tail` lists the latest")
    if len(found) > 1:
        ids = printable(", ".join(record["id"] for record in found))
        raise AuditError(f"several ids start with {prefix!r}, among them {ids}; give more of it")
    return found[0]
