import pytest

from exeat.wording import dollars, printable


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


@pytest.mark.parametrize(
    ("amount", "shown"),
    [
        ("14.3384018", "$14.34"),
        ("1234.005", "$1,234.01"),
        ("0", "$0.00"),
        ("0.3000", "$0.30"),
        ("0.054399", "$0.05"),
        ("0.015", "$0.015"),
        ("0.009996", "$0.01"),
        ("0.0054399", "$0.0054"),
        ("1.25E-7", "$0.00000013"),
    ],
)
def test_dollars(amount, shown):
    assert dollars(amount) == shown
