import pytest

from exeat.engine.approval_summary import MAX_SHOWN_CHARACTERS, body_text, summarise


def test_what_fits_is_shown_whole():
    text = '"' + "x" * (MAX_SHOWN_CHARACTERS - 1)
    assert summarise(text) == (text, "")
    assert body_text(b"caf\xe9 " * 10_000).count("caf\\xe9") == 10_000


@pytest.mark.parametrize("filler", ["x", '\\"', '"a",', "\n"])
def test_a_summary_keeps_both_ends_and_says_that_it_is_one(filler):
    shown, warning = summarise(text := f'POST /pay\n"{filler * 1_100_000} the end')
    assert shown.startswith("POST /pay") and shown.endswith("the end") and "left out" in shown
    assert len(shown) < 70_000 and f"{len(text):,} characters" in warning


def test_a_large_binary_body_is_described():
    shown = body_text(b"the head\0" + bytes(range(256)) * 3000)
    assert shown.startswith("[768,009 bytes that are not text, sha256:") and "the head" in shown and len(shown) < 2000
