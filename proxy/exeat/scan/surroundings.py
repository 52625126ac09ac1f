"""Secrets known by where they stand: in a `name`/`value` pair, a default, a command line or a credentials file.

Validators read the name or the command from the context, so that a stream need not hold back all that follows one.
"""

import re
from collections.abc import Callable, Iterator

from exeat.scan.assignments import QUOTED, is_password, rules_for_key
from exeat.scan.detector import Candidate, Detector
from exeat.scan.replace import REPLACED

_QUOTE = r"""\\{0,3}["']"""
_WORD = r"""[^\s\x1b"'`\\<>|]"""
_ARGUMENT = rf"(?:{QUOTED}|(?P<value>{_WORD}*[^\s\x1b\"'`\\<>|;,.)}}]))"
_OPENED = rf"(?:{_QUOTE}|`)?\Z"
_NAME = r"(?P<name>[\w.-]+)"
_SAYS_PASSWORD = re.compile(r"(?i)\W?pass(?:word)?[\W\d]?")
_CATEGORIES = ("aws_secret_key", "password", "generic_api_key")
_ANY_ENDING = "(?i:pass(?:word|wd|phrase|code)?|pwd|key|secret|_base|token|credential)"
_TO_VALUE = rf"""[\\"',]{{0,5}}[\s\\nr]{{0,40}}(?:{_QUOTE})?(?:Parameter)?[Vv]alue(?:{_QUOTE})? {{0,4}}[:=]"""


def _passes_for(category: str, lead: re.Pattern[str]) -> Callable[[Candidate], bool]:
    def accept(found: Candidate) -> bool:
        named = lead.search(found.before)
        if not named or REPLACED.search(found.value):
            return False
        return any(each == category and test(found.value) for each, test in rules_for_key(named["name"]))

    return accept


def _named(lead: str, pattern: str, trigger: str, sign: str = "") -> Iterator[Detector]:
    """The value is judged as if it stood under a JSON key: the group `name` of `lead`, which ends the context."""
    compiled = re.compile(lead + _OPENED)
    return (
        Detector(category, pattern, trigger, _passes_for(category, compiled), sign=sign) for category in _CATEGORIES
    )


def _password_after(lead: str, pattern: str, trigger: str, sign: str = "") -> Detector:
    compiled = re.compile(f"(?:{lead}){_OPENED}")

    def accept(found: Candidate) -> bool:
        is_option = found.value[0] == "-" or (found.group("value") and found.value[0] == "$")
        if is_option or _SAYS_PASSWORD.fullmatch(found.value):
            return False
        return bool(compiled.search(found.before)) and is_password(found.value)

    return Detector("password", pattern, trigger, accept, sign=sign)


_SETTERS = (
    r"(?i:define|env|environ\.get|environ\.setdefault|ENV\.fetch"
    r"|[gs]etProperty|EnvironmentVariable|(?:set|add)_?header)"
)
# These two are in their patterns as well, or a stream would hold back every list of quoted words.
_SETTING = rf"{_SETTERS}\( ?{_QUOTE}{_NAME}{_QUOTE}, ?(?:default=)?"
_FALLING_BACK = rf"(?i:env)[\w.]{{0,8}}?[.(\[](?:{_QUOTE})?{_NAME}(?:{_QUOTE}[)\]])? (?:\|\||\?\?|or) "
_MYSQL = "(?:mysql|mariadb)"
_LOGINS = "(?:sshpass|(?:docker|podman|registry|az|oc) login|mongo(?:sh|dump|restore))"
_SAME_COMMAND = r"[^\n|;&]*"

DETECTORS = (
    # Kubernetes, ECS, Terraform and CloudFormation.
    *_named(
        rf"(?:(?i:name|key)(?:{_QUOTE})? *[:=] ?(?:{_QUOTE})?|\A){_NAME}{_TO_VALUE} ?",
        rf"[Vv]alue(?:(?:{_QUOTE})? {{0,4}}[:=] ?(?:{QUOTED})"
        r"|(?:: |=)(?P<value>[^\s\x1b\"'`\\<>|,]+))",
        _ANY_ENDING + _TO_VALUE,
    ),
    *_named(
        _SETTING,
        rf"{_SETTING}(?:{QUOTED})",
        rf"""{_SETTERS}\( ?[\\"']+[\w.-]*{_ANY_ENDING}[\\"']+,""",
        sign=rf"""{_SETTERS}\( ?[\\"']""",
    ),
    *_named(
        _FALLING_BACK,
        rf"{_FALLING_BACK}(?:{QUOTED})",
        rf"""{_ANY_ENDING}[\\"')\]]* (?:\|\||\?\?|or) [\\"'`]""",
        sign=r"""(?i:env)[\w.(\[\\"'-]+[)\]]? (?:\|\||\?\?|or) """,
    ),
    *_named(
        rf"\$\{{{_NAME}:?[-=]",
        r"\$\{\w+:?[-=](?P<value>[^\s\x1b\"'`\\{}]+)\}",
        rf"\$\{{\w*{_ANY_ENDING}:?[-=]",
        sign=r"\$\{\w+:?[-=]",
    ),
    *_named(
        rf"\b(?:ENV|setenv|setx) {_NAME} +",
        rf"(?:ENV|setenv|setx) \w+ +{_ARGUMENT}",
        rf"(?:ENV|setenv|setx) \w*{_ANY_ENDING} ",
        sign="ENV |setenv |setx ",
    ),
    _password_after(rf"{_MYSQL}{_SAME_COMMAND} -p", rf"\B-p{_ARGUMENT}", rf"{_MYSQL}[^\n]{{0,80}} -p", sign=" -p"),
    _password_after(
        rf"{_LOGINS}(?:(?!ssh |scp )[^\n|;&])* -p ?", rf"\B-p ?{_ARGUMENT}", rf"{_LOGINS}[^\n]{{0,80}} -p", sign=" -p"
    ),
    _password_after(
        rf"redis-cli{_SAME_COMMAND} -a ", rf"\B-a {_ARGUMENT}", r"redis-cli[^\n]{0,80} -a ", sign="redis-cli"
    ),
    _password_after(
        r"""(?:curl[^|;&\n]* -[A-Za-z]{0,4}u|(?:curl[^|;&]*|\\\n\s*) (?:-u|--user|--proxy-user))[ =]?["']?[^\s:]*:""",
        rf"""\B(?:-[A-Za-z]{{0,4}}u|--user|--proxy-user)[ =]?["']?[\w.@$+{{}}-]+:{_ARGUMENT}""",
        r"""(?:-[A-Za-z]{0,4}u|-user)[ =]?["']?[\w.@$+{}-]+:""",
        sign=" -u|--user|-proxy-user|curl",
    ),
    _password_after(
        r"""(?:IDENTIFIED|(?:['"`]|\buser \S+) identified) (?i:(?:with \w+ )?by) """,
        rf"\b(?i:by) (?:{QUOTED})",
        r"""(?i:identified (?:with \w+ )?by) [\\"'`]""",
    ),
    _password_after(
        r"(?:\A|\n|\\n|--)(?:requirepass|masterauth) ",
        rf"(?:requirepass|masterauth) {_ARGUMENT}",
        "requirepass |masterauth ",
    ),
    # .netrc, on one line or several.
    _password_after(
        r"(?:(?:machine\s+\S+|default|\n)\s*\slogin\s+(?!and|or)\S+|machine\s+[\w-]+\.\S+)\s+password[ \t]+",
        rf"password[ \t]+(?:{QUOTED}|(?P<value>{_WORD}+))",
        r"(?:machine|login)\s+\S+\s+password[ \t]",
    ),
    # The file that the AWS console offers for download has the secret in the column after the key's ID.
    Detector(
        "aws_secret_key",
        r"""A[KS]IA[A-Z0-9]{16}"?[,;:\t ] ?"?(?P<value>[A-Za-z0-9+/]{40})""",
        "A[KS]IA[A-Z0-9]{8}",
        accept=lambda found: not found.value.islower() and found.after not in ("+", "/", "="),
    ),
)
