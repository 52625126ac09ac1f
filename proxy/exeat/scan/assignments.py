"""Secrets known by the name they are given: `password = …`, `--api-key …`, or a JSON key such as "token"."""

import base64
import binascii
import re
from collections.abc import Callable, Iterator
from functools import lru_cache

from exeat.scan.detector import Candidate, Detector, Span

_PASSWORD = r"pass(?:word|wd|phrase|code)|pwd|[_.-]pass"
_API_KEY = (
    r"(?:api|access|secret|auth|private|client|app|account|license|signing|encryption|master|subscription"
    r"|openai|consumer|admin|hmac)[_ -]?key|secret(?:_key_base)?|token|credential"
)
_ANY_KEY = "(?-i:_KEY)"
_AWS_SECRET = r"secret[_ -]?access[_ -]?key|aws[_ -]?secret(?:[_ -]?key)?"

_QUOTE = r"""\\{0,3}["'`]"""
_ASSIGNED = rf"""(?:{_QUOTE}\]?)?(?::\*\*|\*\*:|[ \t]{{0,24}}(?:=>|:=|=|:)|: ?(?:str|string|String) ?=|["'] value=)"""
_SAID = r"(?: is:?| was| to)? "
# Before a bare value, `name= ` and two spaces do not count: they are what is left when a value has been removed.
_OPENS = rf"(?:(?:{_ASSIGNED}[ \t]{{0,24}}[bru]?|{_SAID}){_QUOTE}|{_ASSIGNED}[ \t]?|{_SAID}|>)"

_TEMPLATE = re.compile(
    r"\A\W?\$[({]|\$\{\w+[}:.\[]|\$\([\w ./-]+\)|\A[\w-]*\$\([a-z]{2,}\Z|\{\{|%\(\w{1,40}\)[sdr]"
    r"|\A(?:\$[A-Za-z_]+\d?|%\w{1,40}%?|(?:%s\W?)+|\{.*\}|<.*>|\[.*\]|\(.*\)|[xX.*#_-]+)\Z"
    r"|\A(?i:your|insert|enter|replace)[ _-]|\.\.\.|\xe2\x80[\xa6\xa2]|\A(?:~|\.\.?)?/[a-z.][\w./-]*\Z|://"
)
_NOT_A_VALUE = frozenset(
    "none null nil true false undefined string str text required optional redacted hidden masked empty unknown".split()  # noqa: SIM905
)
_WORD = re.compile(r"(?:[A-Z]?[a-z]{2,20}|[A-Z]{2,20}(?![a-z])|(?<![A-Za-z0-9])[A-Za-z](?![A-Za-z])){1,8}+\d{0,2}")
_REFERENCE = re.compile(r"[*&!@$-]{0,2}[A-Za-z_]\w*+(?:(?:\??\.|->|::)[A-Za-z_]\w*+)*+")
_LONGEST_PASSWORD = 256


def is_template(value: str) -> bool:
    """Whether this stands where a secret would: a variable, a path, or advice to the reader."""
    return value.lower().rstrip("?") in _NOT_A_VALUE or bool(_TEMPLATE.search(value[:_LONGEST_PASSWORD]))


def is_random(value: str, shortest: int) -> bool:
    """Whether this looks drawn by chance, and not like a name made of words."""
    sample = value[:_LONGEST_PASSWORD]
    if len(value) < shortest or len(set(sample)) < 6 or is_template(sample):
        return False
    parts = [part for part in re.split(r"[_./:=-]", sample) if part]
    if not all(len(part) < 4 or _WORD.fullmatch(part) for part in parts):
        return True
    if any(len(part) >= 12 and re.search("[b-df-hj-np-tv-xz]{5}", part) for part in parts):
        return True
    # Random letters can split into "words" too, but these are short or have few vowels.
    letters = re.sub("[^a-z]", "", sample.lower())
    return len(letters) >= 20 and sum(map(letters.count, "aeiouy")) < len(letters) / 4.5


def decoded(text: str) -> bytes:
    try:
        return base64.urlsafe_b64decode(text + "==")
    except binascii.Error:
        return b""


def is_basic_credential(value: str) -> bool:
    """Whether this is `user:password` in base64."""
    return bool(re.fullmatch(r"[A-Za-z0-9+/]{8,}+=*", value) and re.fullmatch(rb"[ -9;-~]*+:[ -~]+", decoded(value)))


def is_password(value: str) -> bool:
    if len(value) > _LONGEST_PASSWORD:
        return " " not in value and is_random(value, 0)
    names_itself = re.search("(?i)pass|pwd", value) and re.fullmatch(r"[A-Za-z_ .:!?-]+", value)
    return len(value) >= 4 and not names_itself and not is_template(value)


def _is_bare_password(value: str, found: Candidate) -> bool:
    """Without quotes, the value may well be code or the next word of a sentence."""
    if len(value) < 6 or found.group("opens") == "= " or not is_password(value):
        return False
    value = value[:_LONGEST_PASSWORD]
    name, opens = found.group("name"), found.group("opens")
    from_environment = name.isupper() and opens == "="
    if opens == ">" or (found.before.endswith(f"--{name}{opens}") and value[0] != "-" and not value.isalpha()):
        return opens != ">" or (found.after == "<" and not name.isupper())
    reference = _REFERENCE.match(value)
    if reference and value[reference.end() :][:1] in ("(", "["):
        return not re.search(r"[)\]](?:\.[a-z_]+)*\Z|[(\[][\w.-]*\Z", value) and is_random(value, 10)
    has_digit = bool(re.search(r"\d", value))
    if "=" not in opens and ":" not in opens:
        return opens == " is " and has_digit and not re.fullmatch(r"[\d.-]+[a-z-]*[a-z]|[A-Z]+-?\d+", value)
    if not reference or reference.end() < len(value):
        return has_digit or from_environment or bool(re.search(r"\w[!@#$%^&*+]", value))
    if re.search(r"[_.:>]", value):
        return is_random(value, 8) or (from_environment and value.islower() and "." not in value)
    if has_digit:
        return not re.fullmatch(r"(?i)[a-z]*(?:password|passwd|pwd)\d", value)
    # One word is a variable in code, where a comma, a bracket or a space before `=` goes with it.
    ends_the_field = value == found.value.partition("&")[0] and found.after != ","
    if opens == "=":
        return ends_the_field and not value.isupper()
    ends_the_line = ends_the_field and found.after in ("", "\r", "\n")
    return is_random(value, 12) or (opens == ": " and ends_the_line and value.islower() and len(value) > 11)


def _locate_password(found: Candidate) -> Iterator[Span]:
    value = found.value
    if value[0] in "-?+" and found.group("opens") == ":" and re.search(r"\$\{\w+:\Z", found.before):
        return  # An operator of the shell, as in `${DB_PASS:-x}`.
    # `DB_PASS` names a password, but `first_pass = compute1` does not.
    if found.group("name")[0] in "_.-" and not re.search(
        "=$|:" if found.group("value") else "[=:]", found.group("opens")
    ):
        return
    if not found.group("value"):
        said = not re.search("[=:]", found.group("opens"))
        if is_password(value) and not (said and " " in value):
            yield 0, len(value)
        return
    # `&`, `;` and `,` may be in the password, unless they lead to the next field.
    if (rest := found.group("rest")) and found.after in ("=", ":"):
        value = value[: len(value) - len(re.split("[&;,]", rest)[-1]) - 1]
    value = value.rstrip(".:")
    if value.endswith((")", "]", "}")) and not re.search(r"[(\[{]", value):
        value = value.rstrip(")]}")
    if _is_bare_password(value, found):
        yield 0, len(value)


# These are cursors, nonces and public keys. Replacing one protects nothing and breaks the next request.
_HARMLESS_TOKEN = re.compile(
    r"(?i)(?:page|next|prev|previous|continuation|pagination|cursor|sync|resume|csrf|xsrf|idempotency|client|request"
    r"|progress|cancel|cancellation|publickey|change|lock|authenticity|csrfmiddleware|requestverification)"
    r"[_ -]?token\W*\Z"
    r"|(?:public|pub|publishable|site|cache|partition|sort|foreign|idempotency|object|s3|routing|gpg|host|row)_key\W*\Z"
)
# `ed25519.Ed25519PrivateKey` names a key and is none.
_NAMES_A_KEY = re.compile(
    r"[A-Za-z_][\w.]{0,80}(?:Key|Token|Secret|Credential|[_.](?:key|token|secret)|_(?:KEY|TOKEN|SECRET))s?(?:[A-Z][a-z]*)?"
)
_AUTHORIZATION = re.compile(r"(?i)authorization\W{1,8}token \Z")


def _is_opaque_key(value: str) -> bool:
    """Many a `…_KEY` names an entry or a file, so the value must be one long run of letters and digits."""
    return bool(re.fullmatch(r"(?=.*\d)[\w+/-]++=*", value) and re.search("[A-Za-z0-9]{12}", value)) and is_random(
        value, 20
    )


def _is_secret_with_symbols(found: Candidate) -> bool:
    """Frameworks such as Django draw their keys from punctuation too."""
    value = found.value[:_LONGEST_PASSWORD]
    from_environment = found.group("name").isupper() and found.group("opens") == "="
    literal = from_environment or found.group("opens")[-1] in "'\"`"
    is_code = from_environment and re.search(r"\A[\w.]+\([\w.=]*\)?\Z|&\w{2,}=", value)
    return literal and not is_code and bool(re.search(r"[!@#$%^&*(]", value)) and is_random(value, 16)


def _locate_api_key(found: Candidate) -> Iterator[Span]:
    value, name, opens = found.value.rstrip("."), found.group("name"), found.group("opens")
    if (
        opens == "= "
        or found.after in ("(", "[")
        or _HARMLESS_TOKEN.search(found.before)
        or (opens == ">" and name.isupper())
        or (opens[-1] not in "\"'" and _NAMES_A_KEY.fullmatch(value))
    ):
        return
    if name == "_KEY":
        secret = bool(re.search("[=:]", opens)) and _is_opaque_key(value)
    elif re.search("[=:>]", opens) or "--" in found.before[-len(name) - 12 :]:
        secret = is_random(value, 16 if name.lower() == "token" else 12)
    else:
        introduced = "key" in name.lower() or "is" in opens or _AUTHORIZATION.search(found.before)
        secret = bool(introduced) and "/" not in value and is_random(value, 20)
    if secret:
        yield 0, len(value)


def _is_whole_password(value: str) -> bool:
    return value.count(" ") < 8 and is_password(value)


def _is_key_value(shortest: int) -> Callable[[str], bool]:
    return lambda value: bool(re.fullmatch(r"[!-~]+", value)) and is_random(value, shortest)


_BY_KEY: tuple[tuple[str, str, Callable[[str], bool]], ...] = (
    ("aws_secret_key", _AWS_SECRET, lambda value: bool(re.fullmatch("[A-Za-z0-9+/]{40}", value))),
    ("gcp_service_account", "private_key_id", lambda value: bool(re.fullmatch("[0-9a-f]{40}", value))),
    ("password", _PASSWORD, _is_whole_password),
    # A test report has `{"pass": 1520, "fail": 3}`.
    ("password", "^pass", lambda value: not re.fullmatch(r"\d{1,5}", value) and _is_whole_password(value)),
    ("generic_api_key", "token", _is_key_value(16)),
    ("generic_api_key", _API_KEY, _is_key_value(12)),
    ("generic_api_key", _ANY_KEY, _is_opaque_key),
    ("bearer_token", "(?:^|_)auth$", is_basic_credential),
)
SECRET_KEY_WORDS = "|".join(words for _, words, _ in _BY_KEY)


@lru_cache(maxsize=1024)
def rules_for_key(key: str) -> tuple[tuple[str, Callable[[str], bool]], ...]:
    """The categories that a whole value under this key may belong to, each with its test.

    A form writes nested keys as `user[password]`.
    """
    if _HARMLESS_TOKEN.search(key):
        return ()
    rules: dict[str, Callable[[str], bool]] = {}
    for category, words, test in _BY_KEY:
        if re.search(rf"(?i)(?:{words})(?:_?confirm(?:ation)?|\d)?\]?(?:\[\d*\])?\Z", key):
            rules.setdefault(category, test)
    return tuple(rules.items())


def _quoted(quote: str, group: str, *, escaped: bool = False) -> str:
    """A quote inside the value is escaped, unless the ones around it are: then the text is itself inside a string."""
    ends_it = quote if escaped else ""
    word = rf"(?:[^\s{quote}\\]|\\[^\s{ends_it}nr])+"
    opening = r"\\{1,3}" if escaped else ""
    return rf"{opening}{quote}(?P<{group}>{word}(?: {word}){{0,7}})\\{{0,3}}{quote}"


_BARE = r"""[^\s\x1b"'`\\<>&;,=:]"""
QUOTED = "|".join(
    (
        _quoted('"', "value2"),
        _quoted("'", "value3"),
        _quoted("`", "value4"),
        _quoted('"', "value5", escaped=True),
        _quoted("'", "value6", escaped=True),
    )
)
"""A string literal of up to eight words."""
_PASSWORD_ASSIGNMENT = rf"(?P<name>(?i:{_PASSWORD}))(?P<opens>{_ASSIGNED}[ \t]{{0,24}}[bru]?|{_SAID})(?:{QUOTED})"
_BARE_PASSWORD = (
    rf"(?P<name>(?i:{_PASSWORD}))(?P<opens>{_ASSIGNED}[ \t]?| is:? | |>)"
    rf"(?P<value>{_BARE}(?:{_BARE}|[=:])*(?P<rest>(?:[&;,]{_BARE}+)*))"
)
_ASSIGNS = r"""[\\"'`\]*]{0,5}[ \t]{0,24}[=:]"""
_SECRET = "(?i:secret(?:[_-]?key)?)"
_KEY_CHARACTER = r"[\w+/.~-]"

DETECTORS = (
    Detector(
        "aws_secret_key",
        rf"(?i:{_AWS_SECRET}){_OPENS}(?P<value>[A-Za-z0-9+/]{{40,}})",
        "(?i:secret.?access.?key|aws.?secret)",
    ),
    Detector("gcp_service_account", rf"private_key_id{_OPENS}(?P<value>[0-9a-f]{{40}})", "private_key_id"),
    Detector(
        "password",
        _PASSWORD_ASSIGNMENT,
        rf"""(?i:{_PASSWORD})(?:{_ASSIGNS}[^\n]{{0,40}}["'`]|["'] value=|{_SAID}[\\"'`])""",
        locate=_locate_password,
    ),
    Detector(
        "password",
        _BARE_PASSWORD,
        rf"""(?i:{_PASSWORD})(?:{_ASSIGNS}|["'] value=| is|>)|--(?i:pass[a-z]{{2,6}}|pwd) """,
        locate=_locate_password,
    ),
    Detector(
        "generic_api_key",
        rf"(?P<name>(?i:{_API_KEY}|{_ANY_KEY}))(?P<opens>{_OPENS})(?:base64:)?(?P<value>{_KEY_CHARACTER}{{12,}}={{0,2}})",
        rf"(?i:key|secret|_base|token|credential)(?:(?:[^\w\n]|value=|base64:|[sS]tr(?:ing)?|is|was|to)+[bru]?[\\\"'`]*){_KEY_CHARACTER}{{12}}",
        locate=_locate_api_key,
    ),
    Detector(
        "generic_api_key",
        rf"(?P<name>{_SECRET})(?P<opens>{_ASSIGNED}[ \t]{{0,24}}(?:[bru]?{_QUOTE})?)"
        r"(?P<value>[\w!@#$%^&*()=+/.~?-]{16,})",
        rf"""{_SECRET}(?:{_ASSIGNS}|["'] value=)""",
        accept=_is_secret_with_symbols,
    ),
    Detector(
        "bearer_token",
        rf"""["'_]auth{_ASSIGNED} ?(?:{_QUOTE})?(?P<value>[A-Za-z0-9+/]{{8,}}={{0,2}})""",
        rf"""["'_]auth{_ASSIGNS}""",
        accept=lambda found: is_basic_credential(found.value),
    ),
)
