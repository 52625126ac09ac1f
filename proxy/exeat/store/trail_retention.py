"""Dropping old records and captures. Each deletion commits together with the record that accounts for it."""

from exeat.audit import merkle
from exeat.audit.chain import Chain, Tampered
from exeat.audit.checkpoint import Checkpoint, retention_note
from exeat.audit.display import counted
from exeat.audit.record import admin_entry, format_time, parse_time
from exeat.store import captures, trail
from exeat.store.trail_signing import Notary
from exeat.store.trail_verify import RETENTION_TOOL, nodes_of, span_of, walk
from exeat.store.transaction import Transaction

BATCH = 2000
"""Bounds the time for which a deletion keeps calls from being recorded."""


def drop_records(notary: Notary, signed: Checkpoint, now: int, *, before: int, end: int | None = None) -> int:
    """Drop a batch of one chain's first records that are older than `before`, and return how many.

    Only records that verify under the checkpoint are dropped, so retention can neither bury an edit nor be led on by
    a forged time. None at or after seq `end` is dropped.
    """
    store, origin, keys = notary.store, signed.origin, notary.keyring.public_keys()
    start = store.read(lambda tx: span_of(tx, origin, keys)).start
    first = start.size
    chain = Chain(origin, first, start.last_hash, list(start.frontier))
    cut = None
    for record in walk(store, chain, min(signed.size, first + BATCH, signed.size if end is None else end)):
        if parse_time(record["timestamp"]) >= before:
            break
        # On an idle chain, retention would otherwise go on replacing its own record.
        if "retention" not in record:
            cut = Chain(origin, chain.size, chain.last_hash, list(chain.frontier))
    if cut is None:
        return 0
    size, root = cut.size, cut.root
    path = store.read(lambda tx: merkle.consistency_path(nodes_of(tx, start), size, signed.size))
    if not merkle.extends(signed.authenticate(keys).root, signed.size, root, size, path):
        raise Tampered(f"the chain was rebuilt behind the signed checkpoint of size {signed.size}", origin, first)
    note = f"dropped seq {first} to {size - 1} and their bodies, all from before {format_time(before)}"
    entry = admin_entry(RETENTION_TOOL, now, note, retention=retention_note(cut, notary.keyring.signing_key()))

    def drop(tx: Transaction) -> int:
        tx.lock("retention")
        if trail.first_seq(tx, origin) != first:
            return 0  # Another node was quicker.
        old = "FROM trail_records WHERE origin = ? AND seq < ?"
        captures.drop(tx, [record_id for (record_id,) in tx.all(f"SELECT id {old}", (origin, size))])
        tx.execute(f"DELETE {old}", (origin, size))
        trail.append(tx, origin, entry)
        return size - first

    return store.transact(drop)


def drop_captures(notary: Notary, now: int, *, before: int | None, max_bytes: int | None) -> int:
    """Drop a batch of the captures that are too old or too many, and return how many."""
    ids = notary.store.read(lambda tx: captures.surplus(tx, before=before, max_bytes=max_bytes))

    def drop(tx: Transaction) -> int:
        tx.lock("retention")
        if dropped := captures.drop(tx, ids):
            note = f"dropped the bodies of {counted(dropped, 'call')}, up to {ids[-1]}, for their age or total size"
            trail.append(tx, tx.origin, admin_entry(RETENTION_TOOL, now, note))
        return dropped

    return notary.store.transact(drop) if ids else 0
