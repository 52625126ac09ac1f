from exeat.store import approvals, ledger, tool_pins
from exeat.store.approvals import NEVER, Approval
from exeat.store.tool_pins import Answer, Row
from tests.support.ledger import NOW


def test_a_pin_is_written_only_over_the_version_that_was_read(store):
    def save(**rows):
        return store.transact(lambda tx: tool_pins.save(tx, "a", rows))

    assert save(one=Row(0, "first", False)) and save(one=Row(1, "second \ud800", True))
    assert not save(two=Row(0, "new", True), one=Row(1, "late", False))
    assert store.read(lambda tx: tool_pins.load(tx, "a", ["one", "two"])) == {"one": Row(2, "second \ud800", True)}
    assert store.read(lambda tx: [tool_pins.changed(tx, agent) for agent in "ab"]) == [{"one"}, set()]


def test_a_question_about_a_tool_and_its_answer_outlast_recovery_expiry_and_sweeping(store):
    later = NOW + 10**15
    for id, asked_at in (("one", NOW), ("two", NOW), ("other", NOW + 1)):
        question = Approval(id, "a", "crm.find", "sha256:0", "+ more", asked_at, NEVER, lasting="accept both")
        store.transact(lambda tx, question=question: approvals.request(tx, question))
    assert store.transact(lambda tx: approvals.decide(tx, "one", True, "op", NOW + 5, is_lasting=True))
    store.recover(later)
    store.transact(lambda tx: (approvals.expire(tx, later), ledger.sweep(tx, later)))
    assert [each.id for each in store.read(lambda tx: approvals.pending(tx, later))] == ["other"]
    accepted = dict.fromkeys(("one", "two"), Answer("approved", NOW + 5))
    assert store.read(lambda tx: tool_pins.answers(tx, "a")) == accepted | {"other": Answer("pending", None)}
