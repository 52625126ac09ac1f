import pytest

from exeat.wording import printable


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("café 東京", "café 東京"),
        ("a\x1b[2Jb", r"a\x1b[2Jb"),
        ("a\r\nb", r"a\r\nb"),
        ("é\u202e\ud800", r"é\u202e\ud800"),
    ],
)
def test_controls_are_spelled_out_and_other_text_is_kept(text, shown):
    assert printable(text) == shown
