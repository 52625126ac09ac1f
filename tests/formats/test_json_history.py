"""A body that is cut into parts reads and edits as it does whole."""

import json
import random

import pytest

from exeat.formats import Edit, json_edit, parse_body
from exeat.formats.json_history import ALWAYS, cut, parted
from exeat.formats.json_parts import Parted
from exeat.formats.recent import Recent
from exeat.violation import Refused
from tests.support.fuzzing import SCALE, damaged_bytes
from tests.support.histories import STYLES, in_parts, turns, written

ITEMS = [{"n": n % 7, "text": 'café "x" \\', "inner": json.dumps({"pin": 1234})} for n in range(35)]
SAMPLE = {"limit": 1, "messages": ITEMS, "stop": [], "tools": [{"a": [{"b": None}]}], "seed": 12345678}


def reading(data):
    try:
        document = parse_body(data, "application/json")
    except Refused as refused:
        return refused.violation
    pieces = document.pieces
    edits = {at: [Edit(0, len(pieces[at].text), '"é')] for at in range(len(data) % 11, len(pieces), 11)}
    return list(pieces), repr(document.value), document.duplicate_keys, document.rewrite(edits)


def test_a_damaged_body_is_read_as_it_is_whole_whatever_came_before():
    rng, memory, samples = random.Random(SCALE and None), Recent(1 << 22), [written(SAMPLE, each) for each in STYLES]
    bodies = [damaged_bytes(rng, samples) if n % 3 else samples[0] for n in range(400 * max(SCALE, 1))]
    cuts = [cut(data, memory, "agent") for data in bodies]
    assert len(bodies) // 2.5 < sum(isinstance(each, Parted) for each in cuts) < len(bodies)
    for data, body in zip(bodies, cuts, strict=True):
        assert body == data and reading(body) == reading(data), data


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"limit":1', b'"limit":10'),
        (b'"limit":1', b'"limit":1,"limit":2'),
        (b'"seed"', b'"messages"'),
        (b'"seed"', b'"\\u006dessages"'),
        (b'"n":3', b'"n":3,"n":4'),
        (b'"tools":[{', b'"tools":["x",{'),
        (b'}]}],"seed"', b'}]},7],"seed"'),
        (b"null", b"[" * 197 + b"]" * 197),
        (b"12345678}", b"12345678}{}"),
    ],
)
def test_what_is_remembered_hides_no_change(old, new):
    in_parts(data := written(SAMPLE), memory := Recent(1 << 22))
    assert (changed := data.replace(old, new)) != data
    assert reading(cut(changed, memory, "agent")) == reading(changed)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(
    "edit",
    [
        lambda data: json_edit.set_value(data, ("stream_options", "include_usage"), True),
        lambda data: json_edit.set_value(data, ("messages",), []),
        lambda data: json_edit.set_values(data, {("messages", 0, "n"): 9, ("messages", 17): {}, ("messages", 99): 1}),
        lambda data: json_edit.remove_values(data, [("messages", 0), ("messages", 16), ("messages", 34), ("tools",)]),
        lambda data: json_edit.remove_value(data, ("nothing",)),
    ],
)
def test_an_edit_by_path_gives_the_same_bytes(style, edit):
    assert edit(in_parts(data := written(SAMPLE, style))) == edit(data)


def test_a_body_is_cut_once_it_comes_again_or_is_large():
    memory = Recent(1 << 24)
    bodies = [turns(4), turns(4), turns(30), turns(30, word="other"), turns(32), turns(ALWAYS // 500, word="third")]
    assert [isinstance(parted(data, memory, "ann"), Parted) for data in bodies] == [False] * 4 + [True] * 2
    assert not isinstance(parted(turns(32), memory, "bob"), Parted)
