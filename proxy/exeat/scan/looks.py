"""What a value looks like by itself: drawn by chance, a password, or a template, label or rule that stands for one."""

import base64
import binascii
import re

from exeat.scan.deferred import regex
from exeat.scan.words import PASSWORD_WORDS

LONGEST_PASSWORD = 256

_TEMPLATE = regex(
    r"\A\W?\$[({]|\$\{[\w-]+[}:.\[]|\$\([\w ./-]+\)|\A[\w-]*\$\([a-z]{2,}\Z|\{\{|#\{|<%|%\(\w{1,40}\)[sdr]"
    r"|\A(?:\$(?:env:)?[A-Za-z_]+\d?|%\w{1,40}%?|(?:\W?%[sdvq]\W?)+|\{.*\}|<.*>|\[.*\]|\(.*\)|[xX.*#_-]+|@\w+@"
    r"|__\w+__)\Z"
    r"|\A(?i:your|insert|enter|replace)[ _-]|(?i:[_-]here)\Z|\.\.\.|\xe2\x80[\xa6\xa2]|[xX]{8}"
    r"|\A(?:~|\.\.?)?/[a-z.][\w./-]*\Z|://|\A(?:arn:aws|vault:|ENC[\[(])"
)
_NOT_A_VALUE = frozenset(
    """none null nil true false undefined string str text required optional redacted hidden masked empty unknown
    boolean number integer nullable confirmed filtered test testing foo bar baz foobar dummy example fake sample
    placeholder value todo secret""".split()  # noqa: SIM905
)
_WORD = regex(r"(?:[A-Z]?[a-z]{2,20}|[A-Z]{2,20}(?![a-z])|(?<![A-Za-z0-9])[A-Za-z](?![A-Za-z])){1,8}+\d{0,2}")
_RUN = regex(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_UNSPEAKABLE = regex("(?i)[b-df-hj-np-tv-xz]{6}")
_PASSWORD_WORD = regex(
    "|".join(re.escape(word.encode().decode("latin-1")) for word in ("pass", "pwd", *PASSWORD_WORDS)), re.IGNORECASE
)
_WRITTEN_BREAK = regex(r"(?<!\\)\\[nr]")
_BETWEEN_LINES = regex(r"\A[,;)\]}]*\\[nr].*[=:(\[{]\Z")
_NOT_A_PASSWORD = regex(
    # A dependency's version.
    r"(?:(?:[~^=]|[<>~=]=?|~>) ?v?\d+(?:\.[\dx*]+)*|v?\d+(?:\.[\dx*]+){2,3}|\d+\.[x*])(?:[-+ ,].*)?|\d[\d_]*\.[\d_]+"
    r"|-?anonymous@"
    r"|(?:workspace|npm|file):.*"
    # A validation rule, a regular expression or a format.
    r"|(?:.*[|,])?(?:required|nullable|sometimes|omitempty|confirmed|(?:min|max)[:=]\d+)(?:[|,].*)?"
    r"|/?\^.*\$/?|.*(?:\(\?[=:P!<]|\[\^|[aA]-[zZ]|0-9\]|\\[dwsS][+*{]|\.[*+]\)).*"
    # A sentence, or what lies between two string literals.
    r"|[A-Z][a-z]*(?: [^\W\d]+,?)+[.!?:] ?|[^\d]*\b(?:the|is|are|must|not|be|to|for|of|an|and|or|with) [^\d]*"
    r"|[,+.)] .*|.* [+.(]|[+.]\$?[\w.]+[+.]|\)?[,;].*[(=:,]"
    # Words in another alphabet.
    r"|[A-Za-z .:!?'-]*[\x80-\xff][A-Za-z\x80-\xff .:!?'-]*"
)


def is_template(value: str) -> bool:
    """Whether this stands where a secret would: a variable, a path, or advice to the reader."""
    return value.lower().rstrip("?") in _NOT_A_VALUE or bool(_TEMPLATE.search(value[:LONGEST_PASSWORD]))


def _is_identifier(value: str) -> bool:
    """`X509Certificate` and `aes256_gcm_cipher`: mostly words that can be spoken, with a number or two."""
    runs = _RUN.findall(value)
    words = [run for run in runs if len(run) > 2 and run[1:].islower() and re.search("[aeiouyAEIOU]", run)]
    return (
        len(words) > 1
        and sum(map(str.isdigit, runs)) <= 2
        and sum(map(len, words)) >= max(11, 0.6 * sum(map(len, runs)))
        and not re.search("[b-df-hj-np-tv-xz]{5}|[jqz][^aeiouy ]|[a-z][jq] ", " ".join(words) + " ")
    )


def is_random(value: str, shortest: int) -> bool:
    """Whether this may have been drawn by chance, and is not a name made of words."""
    sample = value[:LONGEST_PASSWORD]
    if len(value) < shortest or len(set(sample)) < 6 or is_template(sample):
        return False
    parts = [part for part in re.split(r"[_./:=-]", sample) if part]
    if not all(len(part) < 4 or _WORD.fullmatch(part) for part in parts):
        return True
    if any(len(part) >= 12 and re.search("[b-df-hj-np-tv-xz]{5}", part) for part in parts):
        return not _is_identifier(sample) and is_drawn(sample)
    # Random letters can split into "words" too, but these are short or have few vowels.
    letters = re.sub("[^a-z]", "", sample.lower())
    if len(letters) >= 20 and sum(map(letters.count, "aeiouy")) < len(letters) / 4.5:
        return len(parts) < len(sample) / 10
    return len(parts) == 1 and is_drawn(sample)


def is_drawn(value: str) -> bool:
    """Stricter than `is_random`, for where little else speaks for a secret: cases and digits keep changing."""
    for part in re.findall("[A-Za-z0-9]{8,}", value[:LONGEST_PASSWORD]):
        runs = _RUN.findall(part)
        if len(runs) > 2 and re.fullmatch("[0-9a-f]{24,}|[0-9A-F]{24,}", part):
            return True
        if len(runs) >= 4 and len(part) < 3.3 * len(runs) and not _is_identifier(part):
            return True
        if len(part) >= 12 and len(set(part)) > 7 and any(len(run) > 7 and _UNSPEAKABLE.search(run) for run in runs):
            return True
    return False


def is_opaque_key(value: str) -> bool:
    """Many a `…_KEY` names an entry or a file, so the value must be one long run of letters and digits."""
    is_token = re.fullmatch(r"[\w+/.~-]++=*", value) and re.search("[A-Za-z0-9]{12}", value)
    return bool(is_token) and is_random(value, 20) and is_drawn(value)


def is_password(value: str) -> bool:
    """Whether this could be a password, given a name that says it is one."""
    if len(value) > LONGEST_PASSWORD:
        return " " not in value and is_random(value, 0)
    if "\\" in value and (unbroken := _WRITTEN_BREAK.sub("", value)) != value:
        # In `'password='\nuser='ann'`, this is what lies between two literals.
        return not _BETWEEN_LINES.search(value) and is_password(unbroken)
    if len(value) < 4 or value.count(" ") >= 8 or is_template(value) or _NOT_A_PASSWORD.fullmatch(value):
        return False
    names_itself = _PASSWORD_WORD.search(value) and re.fullmatch(r"[A-Za-z_ .:!?/$*<>\[\]-]+", value)
    return not names_itself and bool(re.search("[A-Za-z0-9]", value))


def is_strong_password(value: str) -> bool:
    """Whether this looks like a password even among other words."""
    if len(value) < 8 or " " in value or not is_password(value) or re.search(r"\w(?:\(|\[|::|->|=\w)|@.*\.\w", value):
        return False
    if re.search("[A-Za-z]", value) and re.search(r"\d", value) and re.search("[!@#$%^&*]", value):
        return True
    return is_drawn(value) and not re.search(r"\.[a-z]{2,4}\Z|/[a-z]{3,}/|\A0x", value)


def is_chosen_password(value: str) -> bool:
    """Also `hunter2` and `Summer_2024`, which could be variables where code is expected."""
    chosen = re.fullmatch(r"(?=.*[a-z]{3})[A-Za-z][\w!@#$%^&*+-]*(?:\d|[\d@$#]\w*[!*?]?)", value[:LONGEST_PASSWORD])
    is_term = re.match(
        r"(?i)(?:\w+-)?(?:sha|md|utf|base|argon|pbkdf|aes|rsa|u?int|char|iso|rfc|x|ipv|oauth|win)[_-]?\d", value
    )
    return is_strong_password(value) or (bool(chosen) and len(value) >= 7 and not is_term and is_password(value))


def is_passphrase(value: str) -> bool:
    """Three or more words with hyphens, which are not the name of a header or a hint to the reader."""
    return (
        bool(re.fullmatch(r"[A-Za-z0-9]{2,20}(?:-[A-Za-z0-9]{1,20}){2,11}", value))
        and len(value) >= 16
        and not re.search(r"(?i)(?:\A|-)(?:api|token|name|id|tls|credentials?|example|placeholder|goes)(?:-|\Z)", value)
        and not (value.count("-") == 2 and value.endswith(("secret", "key")))
        and not is_template(value)
    )


def decoded(text: str) -> bytes:
    try:
        return base64.urlsafe_b64decode(text + "==")
    except (binascii.Error, ValueError):
        return b""


def is_basic_credential(value: str) -> bool:
    """Whether this is `user:password` in base64."""
    return bool(re.fullmatch(r"[A-Za-z0-9+/]{8,}+=*", value) and re.fullmatch(rb"[ -9;-~]*+:[ -~]+", decoded(value)))
