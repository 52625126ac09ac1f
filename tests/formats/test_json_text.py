import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from exeat.formats import Edit, Piece, limits, parse_body, parse_json
from exeat.formats.body import edited_value
from exeat.formats.json_load import load_every_copy
from exeat.violation import Reason, Refused
from tests.support.documents import ADDRESS, redact, replace_in, values

TEXT = st.text(st.sampled_from('ab@"\\/\n {[]}é😀'), max_size=8)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3) | inner.map(json.dumps),
    max_leaves=8,
)


def test_pieces_carry_their_key_and_path():
    assert list(parse_json(b'{"to": ["x", {"n": "y"}], "ok": true}').pieces) == [
        Piece("to", None, ("to",), True),
        Piece("x", "to", ("to", 0), False),
        Piece("n", None, ("to", 1, "n"), True),
        Piece("y", "n", ("to", 1, "n"), False),
        Piece("ok", None, ("ok",), True),
    ]


def test_redaction_total_and_every_other_byte_stays():
    template = rb'{ "f":1.0,"e" :1E5, "big":123456789012345678901234567890,"%s":"\u00e9\/\ud83d\ude00\n%s\t\ud800"}'
    body = template % (ADDRESS.encode(), rb"ann\u0040example.com")
    assert redact(body) == template % (b"<EMAIL>", b"<EMAIL>")


@pytest.mark.parametrize("last", ['"x"', "1", r'"\\"', r'"\u0022\u0022"', r'"\"\""', '"[\\"a\\",\\"b\\"]"'])
def test_redaction_total_in_every_copy_of_a_key(last):
    body = f'{{"a":"{ADDRESS}","\\u0061":{last}}}'.encode()
    document = parse_json(body)
    assert document.duplicate_keys
    assert document.value == json.loads(body)
    assert replace_in(document) == body.replace(ADDRESS.encode(), b"<EMAIL>")


def test_the_same_key_in_two_objects_is_no_duplicate():
    assert not parse_json(rb'[{"a":"\\"},{"a":"\""}]').duplicate_keys


def test_edits_are_escaped_through_each_layer():
    def wrap(text):
        return json.dumps({"arguments": json.dumps({"body": json.dumps([text, 1.50])})}).encode()

    document = parse_json(wrap(f"é {ADDRESS}\n"))
    assert document.pieces[-1] == Piece(f"é {ADDRESS}\n", "body", ("arguments", "body", 0))
    assert replace_in(document, text='a"\\\n') == wrap('é a"\\\n\n')


def test_a_string_of_json_with_no_text_in_it_is_scanned_as_it_stands():
    assert values(parse_json(b'{"a":"[1, 2]","b":"{oops}"}')) == [("a", "[1, 2]"), ("b", "{oops}")]


def test_numbers_that_could_be_cards_or_passwords_are_pieces():
    body = b'{"n":7,"max_tokens":4096,"c":[0.5,4111111111111111,4111111111111111.0],"Password":1234,"pin":[12]}'
    document = parse_json(body)
    assert [text for _, text in values(document)] == ["4111111111111111", "4111111111111111", "1234", "12"]
    assert json.loads(replace_in(document, "4111111111111111", "<CARD>"))["c"] == [0.5, "<CARD>", "<CARD>"]


def test_big_integers_and_nan_keep_their_values():
    document = parse_json(b'[18446744073709551616123, NaN, -Infinity, "%s", %s]' % (ADDRESS.encode(), b"9" * 5000))
    assert document.value[0] == 18446744073709551616123
    assert math.isnan(document.value[1])
    assert document.pieces[-1].text == "9" * 5000
    assert replace_in(document).startswith(b'[18446744073709551616123, NaN, -Infinity, "<EMAIL>", 999')
    assert parse_json(b"[18446744073709551617]").value == [18446744073709551617]


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"])
def test_wide_and_marked_json(codec):
    body = f'{{"é":"{ADDRESS}"}}'.encode(codec)
    assert parse_json(body).value == {"é": ADDRESS}
    assert redact(body) == '{"é":"<EMAIL>"}'.encode(codec)


def test_invalid_bytes_in_a_string_survive():
    assert redact(b'{"a":"\xff ann\\u0040example.com \xed\xa0\x80"}') == b'{"a":"\xff <EMAIL> \xed\xa0\x80"}'


def test_broken_json_is_text():
    body = b'{"a": "ann@example.com", '
    assert parse_json(body) is None
    assert redact(body, "application/json") == b'{"a": "<EMAIL>", '


@pytest.mark.parametrize("depth", [limits.MAX_DEPTH + 1, 2000, 200_000])
def test_limits_hold_on_nesting(depth):
    with pytest.raises(Refused) as refusal:
        parse_body(b"[" * depth + b"]" * depth, "application/json")
    assert refusal.value.violation.reason is Reason.MALFORMED_REQUEST


def test_nesting_up_to_the_limit_is_read():
    body = b"[" * limits.MAX_DEPTH + b'"ann@example.com"' + b"]" * limits.MAX_DEPTH
    assert b'["<EMAIL>"]' in redact(body)


def test_deep_brackets_inside_a_string_are_text():
    text = "[" * 500 + f'"{ADDRESS}"' + "]" * 500
    assert values(parse_json(json.dumps({"a": text}).encode())) == [("a", text)]


def test_limits_hold_on_layers_of_strings():
    body = '["x"]'
    for _ in range(limits.MAX_LAYERS):
        body = json.dumps([body])
    assert parse_json(body.encode()).pieces[0].text == "x"
    with pytest.raises(Refused, match="JSON inside strings"):
        parse_json(json.dumps([body]).encode())


@given(JSON, st.booleans(), st.data())
def test_an_edit_changes_one_piece_and_no_other(value, ascii_only, data):
    body = json.dumps([value, "ab"], ensure_ascii=ascii_only).encode()
    document = parse_json(body)
    assert document.value == json.loads(body)
    assert not document.duplicate_keys
    assert document.rewrite({}) is body
    expected = [piece.text for piece in document.pieces]
    index = data.draw(st.integers(0, len(expected) - 1))
    end = data.draw(st.integers(0, len(expected[index])))
    expected[index] = 'x"\\é' + expected[index][end:]
    edits = {index: [Edit(0, end, 'x"\\é')]}
    after = parse_json(written := document.rewrite(edits))
    assert [piece.text for piece in after.pieces] == expected
    assert edited_value(document, edits, written) == json.loads(written)


@given(st.lists(st.text('a\\"é\n😀', max_size=12).map("x".__add__), min_size=1, max_size=4), st.booleans())
def test_the_end_of_a_string_is_found_whatever_escapes_it_holds(texts, ascii_only):
    def written(last):
        return json.dumps([*texts, json.dumps(texts), 7, last], ensure_ascii=ascii_only).encode()

    document = parse_json(written("ab"))
    assert document.rewrite({len(document.pieces) - 1: [Edit(0, 1, "c")]}) == written("cb")


def test_recorded_traffic_is_read_as_the_standard_library_reads_it(corpus):
    lines = (corpus / "llm-traffic.jsonl").read_bytes().splitlines()
    assert lines
    for line in lines:
        assert parse_json(line).value == json.loads(line)


def test_a_large_body_is_read_as_a_small_one_is():
    padding = "x" * (2 * limits.MIB)
    body = f'{{"pad":"{padding}","a":"ann\\u0040example.com","a":1.0}}'.encode()
    assert parse_json(body).duplicate_keys
    assert redact(body) == f'{{"pad":"{padding}","a":"<EMAIL>","a":1.0}}'.encode()


NUMBERS = st.from_regex(r"-?(0|[1-9][0-9]{0,30})(\.[0-9]{1,25})?([eE][+-]?[0-9]{1,3})?", fullmatch=True)
STRINGS = st.from_regex(r'"([a-z\x00\x7fé]|\\[bfnrt/"\\x]|\\u(00e9|0000|d83d|de00|DE00)){0,6}"', fullmatch=True)
TOKENS = st.sampled_from([*"[]{},:", "\x0c", "\xa0", " ", "true", "null", "NaN", "-Infinity", "01", "1.", "-", '"k":'])


@given(st.lists(NUMBERS | STRINGS | TOKENS, min_size=1, max_size=5).map("".join), st.sampled_from(["%s", "[%s]"]))
def test_the_fast_parser_and_the_exact_one_agree(text, frame):
    def outcome(parse, source):
        try:
            return repr(parse(source))
        except ValueError:
            return "not JSON"

    source = frame % text
    assert outcome(load_every_copy, source) == outcome(load_every_copy, source.encode()) == outcome(json.loads, source)
