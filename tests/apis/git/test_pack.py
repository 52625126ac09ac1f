import tracemalloc

import pytest

from exeat.apis.git.history import History
from exeat.apis.git.pack import Pack
from exeat.violation import Refused
from tests.support.packs import BLOB, OFS_DELTA, REF_DELTA, commit, delta, id_of, number, pack, sealed, tree

LIMIT = 100_000
BASE = (BLOB, b"0123456789")
FULL = (BLOB, bytes(LIMIT))
SAME = delta(LIMIT, (0, LIMIT))


def objects(body):
    return list(Pack(body, 0, 20, LIMIT).objects())


def test_deltas_are_applied_whichever_way_they_name_their_base():
    later = (REF_DELTA, delta(7, (0, 7), b"!"), id_of(BLOB, b"012ab89"))
    found = objects(pack(later, BASE, (OFS_DELTA, delta(10, (0, 3), b"ab", (8, 2)), 1)))
    assert [(each.data, each.id) for each in found] == [
        (data, id_of(BLOB, data)) for data in (b"0123456789", b"012ab89", b"012ab89!")
    ]
    assert found[1].changes == ((0, 0), (3, 5), (7, 7))


def test_of_a_thin_delta_only_what_it_inserts_is_known():
    thin = (REF_DELTA, delta(10, (0, 3), b"ab", (8, 2)), missing := b"m" * 20)
    huge = (REF_DELTA, delta(10**9, (0, 10**7), b"x"), missing)
    found = objects(pack(thin, (OFS_DELTA, delta(7, (3, 2), b"c"), 0), huge))
    assert [each.data for each in found] == [b"\n\n\nab\n\n", b"abc", b"\n\nx"]
    assert {(each.id, each.missing) for each in found} == {(None, missing)}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"KCAP", "not a pack"),
        (pack(BASE)[:-25], "cut short"),
        (pack(BASE) + b"more", "checksum"),
        (sealed(pack(BASE)[:-20] + b"more"), "checksum"),
        (pack((5, b"")), "no known type"),
        (sealed(pack(FULL)[:12] + b"\x31" + pack(FULL)[15:-20]), "not the size that it states"),
        (pack(BASE, (OFS_DELTA, delta(10, b"a"), 1)), "in its pack"),
        (pack(BASE, (OFS_DELTA, delta(11, b"a"), 0)), "does not fit"),
        (pack(BASE, (OFS_DELTA, delta(10, (5, 6)), 0)), "does not fit"),
        (pack(BASE, (OFS_DELTA, number(10) + number(2) + b"\x01a", 0)), "not the size"),
        (pack(BASE, (OFS_DELTA, number(10) + number(2) + b"\x02a", 0)), "broken"),
    ],
)
def test_a_broken_pack_is_refused_with_its_cause(body, cause):
    with pytest.raises(Refused, match=cause) as refusal:
        objects(body)
    assert refusal.value.violation.reason == "malformed_request"


def _branching():
    """Each base has a light delta that is taken first, and is needed again for a heavy one."""
    versions = [bytes([each]) + bytes(LIMIT - 1) for each in range(4)]
    for each in range(3):
        yield REF_DELTA, delta(LIMIT, b"x"), id_of(BLOB, versions[each])
        yield REF_DELTA, delta(LIMIT, bytes([each + 1]), (1, LIMIT - 1)), id_of(BLOB, versions[each])


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (pack((BLOB, bytes(200 * LIMIT))), "a file in the pack is over"),
        (pack(FULL, (OFS_DELTA, delta(LIMIT, *[(0, LIMIT)] * 1000), 0)), "a file in the pack is over"),
        (pack(*[FULL] * 9), "the pack expands to over"),
        (pack(FULL, *[(OFS_DELTA, SAME, 0)] * 65), "deltas expand to over"),
        (pack(BASE, *[(OFS_DELTA, delta(10, *[(0, 1)] * 9000), 0)] * 3), "parts"),
        (pack(FULL, *_branching()), "memory"),
        (b"PACK\0\0\0\2\xff\xff\xff\xff", "objects"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bomb_is_refused_before_it_is_built(body, cause):
    objects(pack(BASE))  # So that no import is measured.
    tracemalloc.start()
    try:
        with pytest.raises(Refused, match=cause) as refusal:
            for _ in Pack(body, 0, 20, LIMIT).objects():
                pass
        assert tracemalloc.get_traced_memory()[1] < 10 * LIMIT
    finally:
        tracemalloc.stop()
    assert refusal.value.violation.rule == "rules.inspection.max_request_bytes"


def test_a_long_history_of_a_large_file_holds_few_versions_at_once():
    chain = [each for at in range(0, 40, 2) for each in [(OFS_DELTA, SAME, at)] * 2]
    assert len(objects(pack(FULL, *chain))) == 41


def history_of(*each):
    history = History(20, LIMIT)
    for found in objects(pack(*each)):
        history.add(found)
    return history


def test_a_file_belongs_to_the_first_commit_that_has_it():
    folder = tree(a=BASE)
    before, after = tree(src=folder), tree(b=BASE, src=folder)
    first = commit(before, message="First\n\nMore")
    history = history_of(first, commit(after, first), after, before, folder, BASE)
    assert [each.subject for each in history.commits] == ["First", "Change"]
    assert history.positions[id_of(*BASE)] == ("src/a", history.commits[0])


def test_a_thin_pack_names_its_new_files_without_their_folders():
    other, unnamed = (BLOB, b"other"), (BLOB, b"unnamed")
    inserted = (REF_DELTA, delta(500, (0, 100), tree(new=BASE)[1], (100, 300), id_of(*unnamed)), b"m" * 20)
    history = history_of(inserted, tree(inner=other), BASE, other, unnamed)
    assert (history.files, history.unnamed) == (["…/inner", "…/new"], 2)
