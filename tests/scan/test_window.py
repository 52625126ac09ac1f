import pytest

from exeat.scan import SECRETS, CustomPattern, prefix
from tests.support.fake_secrets import fake
from tests.support.scanning import redacted, replaced, scanner, streamed


def custom(pattern):
    return scanner((), patterns=(CustomPattern("x", pattern),))


@pytest.mark.parametrize("category", SECRETS)
def test_redaction_total_one_character_at_a_time(category):
    text = f"here: {fake(category)} done"
    assert streamed(text) == redacted(text) != text


@pytest.mark.parametrize(
    "prose",
    [
        "It's a long way round, but the view from the top (on a clear day) is worth it.\nWe left at dawn & came back.",
        """The modes are "r", "w" or "x", and the flags 'a', 'b' or 'c' as usual.""",
        "Это долгий путь, но вид сверху того стоит.",
    ],
)
def test_clean_prose_is_delayed_by_at_most_the_word_in_progress(prose):
    window, released = scanner().window(), ""
    for end, character in enumerate(prose, 1):
        released += window.feed(character)[0]
        assert len(prose[len(released) : end].split()) <= 1
    assert released + window.flush()[0] == prose


def test_a_long_key_is_held_whole_and_released_as_soon_as_it_ends():
    first, *body, last = fake("private_key").split("\n")
    window = scanner().window()
    assert window.feed("Key:\n" + first) == ("Key:\n", [])
    assert {window.feed("\n" + line)[0] for line in body * 100} == {""}
    assert replaced(*window.feed(f"\n{last}\n\nThat is it")) == "<PRIVATE_KEY>\n\nThat is "


def test_a_mention_of_a_key_header_does_not_stall_the_stream():
    text = "It starts with -----BEGIN " + "PRIVATE KEY----- and then goes on for a while. "
    assert scanner().window().feed(text) == (text, [])


def test_released_text_is_still_context():
    assert streamed(["my passport ", "number is ", "X123", "4567 ok"]) == "my passport number is <PASSPORT> ok"


def test_a_key_is_context_in_a_stream():
    assert streamed(["correct ", "horse"], key="password") == "<PASSWORD>"
    assert streamed(["41555", "52671 x"], key="phone") == "<PHONE> x"


def test_a_window_starts_afresh_after_a_flush():
    window = scanner().window()
    window.feed("phone ann@")
    window.flush()
    assert replaced(*window.feed("example.com, 555 1234, ok ")) == "example.com, 555 1234, ok "


def test_forbidden_text_holds_back_only_its_own_start():
    window = custom("top secret plan").window()
    assert [window.feed(text)[0] for text in ("on top s", "ecret to", "p dog")] == ["on ", "top secret ", "top dog"]


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        (r"^ab", "ab ab"),
        (r"ab$", "ab ab\nab"),
        (r"(?m)^ab$", "ab\nab c\nab"),
        (r"\bab\b|\Bc", "ab abc cab"),
        (r"(?i)straße\s+\pN+", "STRAßE  ١2 x"),
        (r"(?s)<a>.*?</a>", "<a>1\n2</a> <a></a> <a>"),
        (r"a(?i:b)c|(?i)d(?-i)e", "aBc aBC De DE"),
        (r"\Qa.b\E+|[]x]{2,3}|[[:digit:]\]]y", "a.bb ]x]] ]y 1y"),
        (r"\x41\101\x{41}|a{,2}|b{2}", "AAA a{,2} bbb"),
        (r"(a*)*b|(?P<n>c|)d", "aaab d cd aa"),
        (r"\w+ \w+ end", "one two three four end five"),
        (r"x.{0,3}y", "x x 1234y x12y"),
    ],
)
def test_users_patterns_stream_at_every_split(pattern, text):
    using = custom(pattern)
    whole = redacted(text, using=using)
    assert whole != text
    assert streamed(text, using=using) == whole
    for split in range(len(text)):
        assert streamed([text[:split], text[split:]], using=using) == whole


@pytest.mark.parametrize("size", [2048, 2500, 7001])
def test_long_chunks_give_the_same_result(size):
    text = f"Some words, and a few more. {fake('private_key')}\ncall 555 1234 or ann%40example.com\n" * 40
    assert streamed(text[start : start + size] for start in range(0, len(text), size)) == redacted(text)


def test_a_match_longer_than_a_long_chunk_is_held():
    chunks = ["ok <a>" + "word " * 1000, "word " * 1000, "</a> ok"]
    assert streamed(chunks, using=custom("(?s)<a>.*?</a>")) == "ok <X> ok"


def test_a_stream_survives_the_automaton_forgetting_its_states(monkeypatch):
    monkeypatch.setattr(prefix, "_CACHED_STEPS", 3)
    assert streamed("an elephant never forgets", using=custom("ph.{2,9}er")) == "an ele<X> forgets"
