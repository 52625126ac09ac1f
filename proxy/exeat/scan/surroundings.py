"""Secrets known by where they stand: in a command, a call, a pair, a credentials file or a sentence.

A value has one of a few shapes, and a table says what may lead up to it. Leads are read from the context, so that a
stream need not hold back all that follows a command's name.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import re2

from exeat.scan import looks
from exeat.scan.assignments import QUOTED
from exeat.scan.deferred import regex
from exeat.scan.detector import Candidate, Detector, Span
from exeat.scan.re2_patterns import compile_re2, re2_options
from exeat.scan.secret_names import CATEGORIES, ENDING, GATES, PLAIN, categories_under
from exeat.scan.words import PASSWORD_WORDS

type _Found = Iterator[tuple[str, Span]]

_Q = r"""\\{0,3}["'`]"""
_NAME = r"(?P<name>[\w.:/-]+)"
_WORD = r"""[^\s\x1b"'`\\<>|]"""
_ARGUMENT = rf"(?:{QUOTED}|(?P<value>{_WORD}*[^\s\x1b\"'`\\<>|;,.)}}]))"
_ARGS = r"[^|;&]*"
_SAYS_PASSWORD = regex(r"(?i)\W?pass(?:word)?[\W\d]?")


def _is_argument(value: str) -> bool:
    is_option = value[0] == "-" or re.fullmatch(r"\$\w+|\d{1,5}(?::\d{1,5})?|[A-Z_]+|[\w/-]+\.[a-z]{2,4}", value)
    return not is_option and not _SAYS_PASSWORD.fullmatch(value) and looks.is_password(value)


def _is_chosen(value: str) -> bool:
    return looks.is_chosen_password(value) or looks.is_passphrase(value)


def _is_any_secret(value: str) -> bool:
    return looks.is_opaque_key(value) or _is_chosen(value)


def _is_listed_secret(value: str) -> bool:
    """The next item of a list is often just another name."""
    is_a_name = re.fullmatch(r"[A-Za-z]+(?:[_-][A-Za-z]+)+\d?|[A-Za-z]+\d", value) and not looks.is_drawn(value)
    return _is_any_secret(value) and not is_a_name


class Lead(NamedTuple):
    pattern: str
    """Ends the line before the value. With a group `name`, the value is judged as if it stood under that name."""
    test: Callable[[str], bool] = _is_argument
    category: str = "password"


class _Leads:
    """All of a table's leads are tried in one pass."""

    def __init__(self, leads: Sequence[Lead], shortest: int = 4) -> None:
        self._leads, self._shortest = leads, shortest
        self._patterns = [rf"(?:{lead.pattern})(?:[bru@]?{_Q})?$" for lead in leads]

    @cached_property
    def _set(self) -> Any:
        together = re2.Set.SearchSet(re2_options(latin1=True))
        for pattern in self._patterns:
            together.Add(pattern.encode())
        together.Compile()
        return together

    def __call__(self, found: Candidate) -> _Found:
        value = found.value
        if found.group("value") and found.before[-1:] not in "\"'`":
            value = value.rstrip(".:)]}*")
        if len(value) < self._shortest or value.startswith("0x"):
            return
        line = found.line.encode("latin-1")
        for index in sorted(self._set.Match(line) or ()):
            lead = self._leads[index]
            if not lead.test(value):
                continue
            if "(?P<name>" not in lead.pattern:
                yield lead.category, (0, len(value))
            elif named := compile_re2(self._patterns[index], latin1=True).search(line):
                yield from ((each, (0, len(value))) for each in categories_under(named[1].decode("latin-1"), value))


def _command(programs: str, rest: str, test: Callable[[str], bool] = _is_argument, category: str = "password") -> Lead:
    return Lead(rf"\b(?:{programs}){rest}", test, category)


_AFTER_A_FLAG = _Leads(
    (
        _command("mysql|mariadb|7z|rar", rf"{_ARGS} -p"),
        _command("sshpass", r"(?: -[a-z] \S+| -v)* -p ?"),
        _command(
            "(?:docker|podman|buildah|skopeo|registry|oras|az|oc|cf) login|mongo(?:sh|dump|restore|export|import)?"
            "|cqlsh|cypher-shell|twine|rabbitmqadmin|security add-",
            rf"{_ARGS} -p ?",
        ),
        _command("redis-|valkey-", rf"{_ARGS} -a "),
        _command("ldap|security add-", rf"{_ARGS} -w ?"),
        _command("sqlcmd|bcp|[iot]sql|(?:un)?zip|ipmitool|mosquitto_|ssh-keygen", rf"{_ARGS} -P ?"),
        _command("ssh-keygen", rf"{_ARGS} -N ?"),
        _command("openssl ", rf"{_ARGS} -k "),
    )
)
_AFTER_A_USER = _Leads(
    (
        _command("curl|https?|xh|wget", rf"{_ARGS} (?:-[A-Za-z]{{0,4}}[uUa]|--(?:proxy-)?user|--auth)[ =]?[^\s:]*:"),
        Lead(rf"^(?:u|user|--user|--proxy-user)[ =](?:{_Q})?[^\s:]*[A-Za-z}}][^\s:]*:", _is_any_secret),
        Lead(rf"\b(?:smbclient|rpcclient|net |lftp){_ARGS} (?:-[uU]|--user)[ =]?(?:{_Q})?[^\s:]*[%,]"),
    )
)

_LOGIN_CALLS = (
    r"(?i:login|log_in|sign_?in|authenticate|auth\w*|credentials?|connect(?:ion)?|bind(?:_s)?|PDO|mysqli|UserPassword"
    r"|create_?(?:super)?user|Sequelize)"
)
_SIGNING_CALLS = (
    r"(?:jwt\.(?:sign|verify|encode|decode)|JWT(?:\.|::)(?:en|de)code|createHmac|hash_hmac|HMAC\d+|hmac\.new|Fernet"
    r"|SecretKeySpec)"
)
_TEXT = rf"""{_Q}[^"'`]*{_Q}"""
_SETTERS = (
    r"(?i:define|env|environ\.get|environ\.setdefault|ENV\.fetch|[gs]etProperty|EnvironmentVariable"
    r"|(?:set|add)_?header)"
)
_IN_QUOTES = _Leads(
    (
        # The next argument of a call, or the next item of a list.
        Lead(rf"{_SETTERS}\( ?{_Q}{_NAME}{_Q}, ?(?:default ?[=:] ?)?", bool),
        Lead(rf"(?:{_Q}|[ (]:){_NAME}(?:{_Q})?, ?(?:default ?[=:] ?)?", _is_listed_secret),
        Lead(
            rf"(?P<name>[\w-]*{PLAIN}{ENDING})\b[^#]*\b(?:default|fallback) ?[=:] ?",
            _is_any_secret,
        ),
        Lead(rf"(?:mysql|sshpass|login|mongo).*{_Q}-p{_Q}, ?"),
        # What a setting falls back on.
        Lead(
            rf"""{_NAME}[\\"')\]]*(?: or | \?: | \|\| | \?\? |\.unwrap_or(?:_else)?\((?:\|_?\| )?|\.orElse\(| \{{ )""",
            lambda value: not value.isalpha() or len(value) > 7,
        ),
        Lead(rf"""{_NAME}(?:\.equals\(|["']? ?= ?\[(?:{_TEXT}, ?)*)""", _is_any_secret),
        Lead(rf"""{_NAME} ?[:=]+ ?(?:{_TEXT} ?[+.] ?)+""", looks.is_drawn),
        Lead(rf"""{_LOGIN_CALLS}(?:\(|\W{{1,3}}[(\[])(?:(?:{_TEXT}|[\w$.]+), ?)+""", looks.is_strong_password),
        Lead(rf"""(?i:login|basic_?auth|credentials?|auth ?= ?)\((?:{_TEXT}|[\w$.]+), ?""", looks.is_chosen_password),
        Lead(
            rf"{_SIGNING_CALLS}\((?:.*, ?)?", lambda value: len(value) > 11 and _is_any_secret(value), "generic_api_key"
        ),
        Lead(r"(?i:hash_?(?:pw|password|sync)|password_hash|make_password|crypt\.hash)\(", looks.is_chosen_password),
        Lead(r"ConvertTo-SecureString (?:-\w+ )*"),
        Lead(r"""(?i:set password for) \S+ ?= ?(?i:password\()?"""),
        Lead(r'"kty".*"(?:d|p|q|dp|dq|qi|k)": ?', looks.is_opaque_key, "private_key"),
    )
)

_FOREIGN = "|".join(f"(?i:{word})" if word.isascii() else f"{word}|{word.capitalize()}" for word in PASSWORD_WORDS)
_SPOKEN = rf"(?:(?i:password|passphrase|passcode|passwd|\bpwd?\b)|{_FOREIGN})"
_SPOKEN_KEY = r"(?i:(?:api|secret|access|license|signing|private|encryption)[ -]key|\btoken|\bsecret)"
_SOME_WORDS = r"""(?: [\w@.'"`/()\x80-\xff-]+,?){0,8}"""
_LINK = r"(?: (?:is|was|to|as|ist|lautet|es|est|is now|be):?|:| =| -| \xe2\x80\x94| ->)[ *]+"
_LOGIN = r"(?i:log ?in|logon|sign in|credentials?|creds)"
_IN_WORDS = _Leads(
    (
        _command("htpasswd", r"(?: -\w+)* -\w*b\w*(?: -\w+)*(?: \S+){1,2} ", _is_chosen),
        _command(
            "add_user|change_password|net user|wpa_passphrase|mosquitto_passwd|alias set|AUTH ",
            r"(?: ?\S+ | )*",
            looks.is_strong_password,
        ),
        _command("vault login|operator unseal|add-authtoken|cargo login", " ", looks.is_opaque_key, "generic_api_key"),
        _command("mysqladmin|wifi connect", rf"{_ARGS} password "),
        Lead(rf"(?:-stdin|sudo -S|--with-token){_ARGS}<<< ?", _is_any_secret),
        Lead(
            rf"(?:--name|--key|--secret-name|secret set|variable set)[ =](?:{_Q})?{_NAME}{_ARGS} "
            r"(?:--value|--body|-b)[ =]",
            bool,
        ),
        Lead(rf"{_SPOKEN}{_SOME_WORDS}{_LINK}", looks.is_strong_password),
        Lead(
            rf"{_SPOKEN}(?: (?:for|of|on|to|has|was|is){_SOME_WORDS})? (?:is|is now|was|to):? ",
            looks.is_chosen_password,
        ),
        Lead(rf"(?:{_FOREIGN})(?:[\x80-\xff]{{0,9}}|\S*:) ?", looks.is_chosen_password),
        Lead(
            rf"{_SPOKEN_KEY}(?: (?:for|of|on|to|has|was|is|I|we|you){_SOME_WORDS})?{_LINK}",
            lambda value: looks.is_opaque_key(value) and not re.fullmatch("[0-9a-f]{40}|[0-9a-f-]{36}", value),
            "generic_api_key",
        ),
        Lead(
            r"\b(?i:(?:the|my|our|this|new|your) key)(?: is:?|:) ",
            lambda value: (
                looks.is_opaque_key(value) and value.isalnum() and not value.islower() and not value.isupper()
            ),
            "generic_api_key",
        ),
        Lead(rf"{_LOGIN}{_SOME_WORDS}:? (?:{_Q})?[\w@.-]+(?:{_Q})? (?:/|and|with) ", looks.is_strong_password),
    ),
    shortest=7,
)
_AFTER_A_NAME_AND_A_MARK = _Leads(
    (
        Lead(rf"{_LOGIN}{_SOME_WORDS}:? (?:{_Q})?[\w@.-]+[:/]", looks.is_strong_password),
        Lead(
            rf"(?i:auth|credentials?|creds|user_?pwd|userpass|login)(?:{_Q})? ?[:=,] ?(?:{_Q})?[\w@.-]+[:/]",
            looks.is_chosen_password,
        ),
        Lead(rf"(?:btoa|b64encode|Buffer\.from)\(b?{_Q}[\w@.-]+:", looks.is_chosen_password),
        Lead(r"(?:-pass(?:in|out|word)?|-[a-z]+pass) pass:"),
    )
)

_UNUSUAL = r"(?:\d|[a-z][A-Z]{2}[a-z]|[A-Z][a-z][A-Z]|-\w+-)"
_VISIBLE = r"[!#-&(-+\--:=?-\[\]-_a-{}~]"
_ODD_WORD = rf"(?P<value>(?:[A-Z]\w*!|[\w.+-]*[@#$%^&])?[\w.+/-]*{_UNUSUAL}{_VISIBLE}*)"
"""A word that prose does not have. Before the first odd character it is what an address could be too."""
_ONE_WORD_LITERAL = rf"""["'`](?P<value>(?:[!#-&(-\[\]-_a-~]|\\[nr]){{4,}})(?P<rest>{_Q})"""


def _named(lead: str) -> Callable[[Candidate], _Found]:
    """The value is judged as if it stood under the group `name` of `lead`, which ends the context."""
    compiled = regex(rf"{lead}(?:{_Q})?\Z")

    def classify(found: Candidate) -> _Found:
        if named := compiled.search(found.context[-160:]):
            yield from ((each, (0, len(found.value))) for each in categories_under(named["name"], found.value))

    return classify


def _password_after(lead: str, pattern: str, trigger: str) -> Detector:
    compiled = regex(rf"(?:{lead})(?:{_Q})?\Z")
    return Detector(
        "password", pattern, trigger, lambda found: _is_argument(found.value) and bool(compiled.search(found.line))
    )


def _locate_piped(found: Candidate) -> Iterator[Span]:
    """`chpasswd` and `base64` are given the user too."""
    start = found.value.find(":") + 1 if found.group("pair") else 0
    value = found.value[start:]
    if found.group("pair") != "base64":
        if _is_argument(value):
            yield start, len(found.value)
    elif start and looks.is_chosen_password(value):
        yield start, len(found.value)


_COOKIE = regex(r"(?:\A|[; ])([\w.-]+)=([^\s;]+)")
_SESSION_COOKIE = regex(r"(?i)sess|sid\b|token|auth|jwt|login|remember|identity|secret|key")


def _locate_cookies(found: Candidate) -> Iterator[Span]:
    for cookie in _COOKIE.finditer(found.value):
        is_session = _SESSION_COOKIE.search(cookie[1]) and not re.search("(?i)[cx]srf", cookie[1])
        if is_session and looks.is_random(cookie[2], 12) and looks.is_drawn(cookie[2]):
            yield cookie.span(2)


_TO_VALUE = rf"""[\\"',]{{0,5}}(?:[ \t]|\\[nr]){{0,40}}(?:{_Q})?(?:Parameter)?[Vv]alue(?:{_Q})? {{0,4}}[:=]"""
_READS_A_SECRET = (
    r"-stdin|--with-token|sudo -[a-z]?S|passphrase-fd|secrets? (?:create|set|put|versions add)|kinit"
    r"|(?P<pair>chpasswd|base64)"
)
_PGPASS = r":(?:[56]\d{3}|\d5432|\*):[A-Za-z*][\w-]*:[A-Za-z*][\w@.-]*:"
_COMMAND_GATE = (
    "add_user |net user |alias set |AUTH |<<< |wifi connect|mysqladmin|vault login|operator unseal|cargo login"
)
_CALL_GATE = (
    r"""(?i:login|auth|connection|_connect|PDO|hashpw|hashsync|hmac|jwt\.\w+)\W{0,3}\([^\n]*["'][\w!@#$%^&*\\-]*\d"""
    r"""|SecureString|"-p",|"kty"|(?i:pass)\w*\\*["')\]]*(?:,| or | \|\| | \?\? ) ?\\*["']"""
)
_LOGIN_GATE = r" pass:|(?i:log ?in|sign in|creds|auth|btoa)[^\n]*\w(?:[:/]| / | and | with )[\w!@#$%^&*-]*\d"
_CALLED_A_PASSWORD = r" [ia]s (?:the|my|your|our|a|his|her|their) (?:\w{1,24} ){0,2}pass(?:word|phrase)"
_COOKIES = r"""[\w.-]+=[!#-&(-:<-\[\]-_a-~]*"""
_NETRC = regex(
    rf"(?:(?:machine\s+\S+|default|\n)\s*\slogin\s+(?!and|or)\S+|machine\s+[\w-]+\.\S+)\s+password[ \t]+(?:{_Q})?\Z"
)

DETECTORS = (
    # ECS, Terraform and CloudFormation on one line. `exeat.scan.nesting` reads the pairs that take two.
    Detector(
        CATEGORIES,
        rf"[Vv]alue(?:(?:{_Q})? {{0,4}}[:=] ?(?:{QUOTED})|(?:: |=)(?P<value>[^\s\x1b\"'`\\<>|,}}]+))",
        gates=(*GATES, r"""(?i:passw)[\w.-]*[\\"', nr]*(?:Parameter)?[Vv]alue"""),
        classify=_named(rf"(?:(?i:name|key)(?:{_Q})? *[:=] ?(?:{_Q})?|\A)(?P<name>[\w.-]+){_TO_VALUE} ?"),
    ),
    # The shell's defaults, and Spring's.
    Detector(
        CATEGORIES,
        r"\$\{[\w.]+(?::?[-=]|:)(?P<value>[^\s\x1b\"'`\\{}?+=-][^\s\x1b\"'`\\{}]*)\}",
        r"\$\{[\w.]+[:=-]",
        classify=_named(r"\$\{(?P<name>[\w.]+)(?::?=|:-?|(?<![a-z])-)"),
    ),
    Detector("password", rf"\B-[pPawNk] ?{_ARGUMENT}", " -[pPawNk]", classify=_AFTER_A_FLAG),
    Detector(
        "password",
        rf"""\B(?:-[A-Za-z]{{0,4}}[uUa]|--user|--proxy-user|--auth)[ =]?["']?[\w.@$+{{}}/\\-]+[:%,]{_ARGUMENT}""",
        r"""(?: -[A-Za-z]{0,4}[uUa]|-user|-auth|-u)[ =]["']?[\w.@$+{}/\\-]+[:%,]| -u[\w.@$+{}/\\-]+:""",
        classify=_AFTER_A_USER,
    ),
    Detector((*CATEGORIES, "private_key"), _ONE_WORD_LITERAL, classify=_IN_QUOTES, gates=(*GATES, _CALL_GATE)),
    Detector(CATEGORIES, _ODD_WORD, classify=_IN_WORDS, gates=(*GATES, _COMMAND_GATE, _LOGIN_GATE)),
    Detector(
        "password",
        r"""\w[:/](?P<value>[!#-&(-+\-.0-9=?-\[\]-_a-{}~]{6,})(?P<rest>[:/])?""",
        accept=lambda found: not found.group("rest"),
        classify=_AFTER_A_NAME_AND_A_MARK,
        gates=(*GATES, _LOGIN_GATE),
    ),
    Detector(
        "password",
        rf"""{_ODD_WORD}["'`]?{_CALLED_A_PASSWORD}""",
        _CALLED_A_PASSWORD,
        lambda found: looks.is_chosen_password(found.value),
        sign=r"[a-z][r-z] [a-z]{1,5} (?:\w{1,24} ){0,2}pass(?:word|phrase)",  # Hyperscan would stop at each "is".
    ),
    Detector(
        "password",
        rf"""\b(?:echo|printf)(?: -[ne]+| ["']%s(?:\\n)?["'])? {_ARGUMENT} ?\|[^\n|;&]*?(?:{_READS_A_SECRET})""",
        r"(?:echo|printf) [^\n|]*\|",
        locate=_locate_piped,
    ),
    # .pgpass
    Detector(
        "password",
        rf"{_PGPASS}(?P<value>[!-9;-~]{{4,}})(?:\r?\n|$)",
        _PGPASS,
        lambda found: _is_argument(found.value) and bool(re.search(r"(?:[a-z*]|\d\.\d+)\Z", found.lead_in)),
    ),
    _password_after(
        r"""(?:IDENTIFIED|(?:['"`]|\buser \S+) identified) (?i:(?:with \w+ )?by) """,
        rf"\b(?:(?i:by) (?:{QUOTED})|BY (?P<value>\w*\d{_WORD}*\w))",
        r"""(?i:identified (?:with \w+ )?)(?:(?i:by) [\\"'`]|BY )""",
    ),
    _password_after(
        r"(?:\A|--)(?:requirepass|masterauth) ", rf"(?:requirepass|masterauth) {_ARGUMENT}", "requirepass |masterauth "
    ),
    Detector(
        "password",
        rf"password[ \t]+(?:{QUOTED}|(?P<value>{_WORD}+))",
        r"password[ \t]",
        lambda found: bool(_NETRC.search(found.before)) and _is_argument(found.value),
        sign=r"(?:machine|login)\s+\S+\s+password[ \t]",
    ),
    Detector(
        "bearer_token",
        rf"""(?:(?i:cookie)(?:{_Q})?(?:[:,]| ?=) ?|(?:\B-b|--cookie) )(?:{_Q})?"""
        rf"""(?P<value>{_COOKIES}(?:; ?{_COOKIES})*)""",
        r"""(?:(?i:cookie)[\\"'`]*[:,= ]+| -b )[\\"'`]*[\w.-]+=""",
        locate=_locate_cookies,
    ),
    # The file that the AWS console offers for download has the secret in the column after the key's ID.
    Detector(
        "aws_secret_key",
        r"""A[KS]IA[A-Z0-9]{16}["']?[,;:\t ] ?["']?(?P<value>[A-Za-z0-9+/]{40})""",
        "A[KS]IA[A-Z0-9]{8}",
        accept=lambda found: not found.value.islower() and found.after not in ("+", "/", "="),
    ),
)
