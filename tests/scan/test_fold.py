import base64
from urllib.parse import quote

import pytest

from exeat.scan import CustomPattern
from tests.support.fake_secrets import fake
from tests.support.scanning import found, redacted, scanner, streamed

DISGUISES = {
    "invisible": "\u200b".join,
    "look-alike": lambda text: text.translate(str.maketrans("aeoAK", "аеоАК")),
    "full-width": lambda text: "".join(chr(ord(c) + 0xFEE0) if c > " " else c for c in text),
    "percent": lambda text: "".join(f"%{ord(c):02X}" for c in text),
    "percent twice": lambda text: quote(quote(text, safe="")),
    "percent and invisible": lambda text: quote("\u2060".join(text)),
    "html": lambda text: "".join(f"&#{ord(c)};" for c in text),
    "html hex": lambda text: "".join(f"&amp;#x{ord(c):x};" for c in text),
    "json": lambda text: "".join(f"\\u{ord(c):04x}" for c in text),
}
VALUES = {
    "email": "ann@example.com",
    "credit_card": "4111 1111 1111 1111",
    "aws_access_key": fake("aws_access_key"),
    "private_key": fake("private_key"),
}


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("category", VALUES)
def test_redaction_total_through_a_disguise(category, disguise):
    written = DISGUISES[disguise](VALUES[category])
    assert found(f"né%20e &amp; {written} \u200b%41") == [(category, written)]


@pytest.mark.parametrize("code", ["\x1b[32m", "\x1b[1;38;2;255;128;100m", "\x1b[m\x1b[K", r"\u001b[0m", r"\033[31m"])
@pytest.mark.parametrize("value", [*VALUES.values(), "123-45-6789", "10.1.2.3", fake("openai_api_key")], ids=len)
def test_redaction_total_between_colour_codes_which_are_kept(code, value):
    text = f"got {code}{value}{code} ok"
    assert streamed(text) == redacted(text) == f"got {code}{redacted(value)}{code} ok"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ssn\x1b[1m123-45-6789\x1b[0mok", "ssn\x1b[1m<SSN>\x1b[0mok"),
        ("\x1b[1mann@example.com\x1b[0mxyz", "\x1b[1m<EMAIL>\x1b[0mxyz"),
        ("ann@\x1b[31mexample\x1b[0m.com", "<EMAIL>"),
        ("\x1b[1mphone\x1b[0m: 555 1234", "\x1b[1mphone\x1b[0m: <PHONE>"),
        ("\x1b[36mpassword\x1b[0m=\x1b[1mhunter2\x1b[0m", "\x1b[36mpassword\x1b[0m=\x1b[1m<PASSWORD>\x1b[0m"),
    ],
)
def test_a_colour_code_may_part_words_or_lie_inside_one(text, expected):
    assert streamed(text) == redacted(text) == expected


def test_an_escape_before_a_value_is_kept_whole():
    assert redacted("q=hello%20ann@example.com%2C") == "q=hello%20<EMAIL>%2C"


def test_a_percent_sign_that_is_no_escape_hides_nothing():
    assert redacted("100%4111111111111111") == "100%<CREDIT_CARD>"


@pytest.mark.parametrize("wrap", [base64.b64encode, base64.urlsafe_b64encode, base64.b16encode])
@pytest.mark.parametrize("lead", ["", "k=", "key="])
def test_redaction_total_inside_base64_and_hex(wrap, lead):
    wrapped = wrap((lead + fake("aws_access_key")).encode())
    assert redacted(f"data: {wrapped.decode()}.") == "data: <AWS_ACCESS_KEY>."
    assert redacted(f"data: {base64.b64encode(wrapped).decode()}.") == "data: <AWS_ACCESS_KEY>."


@pytest.mark.parametrize("lead", ["", "x", "xx"])
def test_a_short_lower_case_password_is_found_inside_base64(lead):
    assert redacted(base64.b64encode(f"{lead}password=hunter2zz".encode()).decode()) == "<PASSWORD>"


def test_a_secret_across_two_lines_of_base64_is_found():
    block = base64.encodebytes(f"{'# settings':45}\n{fake('github_token')}\n".encode()).decode()
    assert redacted(f"$ base64 .env\n{block}done") == "$ base64 .env\n<GITHUB_TOKEN>\ndone"


def test_the_path_before_a_wrapped_secret_is_kept():
    wrapped = base64.b64encode(fake("github_token").encode()).decode()
    assert redacted(f"https://example.com/v1/log/{wrapped}") == "https://example.com/v1/log/<GITHUB_TOKEN>"


def test_wrapped_text_without_a_secret_passes():
    assert found(base64.b64encode(b"Nothing in this sentence needs to be hidden from anyone.").decode()) == []


@pytest.mark.parametrize("text", [r"x = ('ann@example.co\u006d', 1)", r"x = ('\x61nn@example.com', 1)"])
def test_an_escape_next_to_a_quote_is_folded(text):
    assert redacted(text) == "x = ('<EMAIL>', 1)"


def test_a_users_pattern_sees_a_single_escaped_character():
    own = scanner(patterns=(CustomPattern("grade", "'A'"),))
    text = r"grades = ['\u0041', 'B']"
    assert found(text, using=own) == [("grade", r"'\u0041'")]
    assert own.find_many([text], [None]) == {0: own.find(text)}
