"""Secrets that follow their name on the same line, as languages and tools write it: `password = …`, `--api-key …`."""

import re
from collections.abc import Iterator

from exeat.scan import looks
from exeat.scan.deferred import regex
from exeat.scan.detector import Candidate, Detector, Span
from exeat.scan.secret_names import CATEGORIES, ENDING, GATES, LONGEST_NAME, PASSWORD, PLAIN, TELLING, Rule, rules_for

_QUOTE = r"""\\{0,3}["'`]"""


def _quoted(quote: str, group: str, *, escaped: bool = False) -> str:
    """A quote inside the value is escaped, unless the ones around it are: then the text is itself inside a string."""
    ends_it = quote if escaped else ""
    word, broken = (rf"(?:[^\s{quote}\\]|\\[^\s{ends_it}{breaks}])+" for breaks in ("nr", ""))
    # Inside a JSON string, `\n` ends a line. Bare double quotes cannot be in one, and other bare quotes may be.
    word = broken if quote == '"' and not escaped else word
    value = f"{word}(?: {word}){{0,7}}" + ("" if escaped or word == broken else f"|{broken}")
    opening = r"\\{1,3}" if escaped else ""
    return rf"{opening}{quote}(?P<{group}>{value})\\{{0,3}}{quote}"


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

_BARE = r"""[^\s\x1b"'`\\<>&;,=:]"""
_BARE_VALUE = rf"(?P<value>{_BARE}(?:{_BARE}|[=:])*(?P<rest>(?:[&;,]{_BARE}+)*))"

_CLOSED = rf"(?:{_QUOTE}[\])]?|\]|\[\w*\])?"
_ASSIGNS = rf"{_CLOSED}(?::\*\*|\*\*:|：|[ \t]*(?:=>|[:?]?=|:))[ \t]*(?:[&!][\w!-]+ )?"
_IN_MARKUP = r"""["'] (?i:value|content|default)=|["']?>(?:<!\[CDATA\[)?|</\w+><(?:string|value)>"""
# `: &'static str =`, `: Final[str] =`, comparisons, defaults and setters.
_IN_CODE = (
    rf"\??: ?(?:&'static |&)?[\w.]+(?:[<\[][\w. |]+[>\]]|\?| \| \w+)? ?= ?|{_CLOSED} ?(?:[!=]==?|\|\|=?|\?\?=?|<-) ?"
    r"|\(| \{ get; set; \} = "
)
_DECLARED = r" (?:string|\[\]byte|As String|(?i:n?varchar2?\(\d+\)|text)) *:?= ?"
_SAID = r"(?: is:?| was| to)? +"
# What turns a literal into the type that is wanted. Other calls, such as `getenv("…")`, are given a name.
_WRAPPED = (
    r"(?:(?:new )?(?:String(?:::from)?|Secret\w*(?:::new|::from)?|Some|\[\]byte|bytes|Buffer\.from|sensitive"
    r"|base64encode)\()?"
    r"""(?:[bruLN@]|""|'')?"""
)

_LITERAL = (
    rf"(?:(?P<name>{TELLING}{ENDING})(?P<opens>{_ASSIGNS}|{_IN_MARKUP}|{_IN_CODE})"
    rf"|(?P<name2>{PLAIN}{ENDING})(?P<opens2>{_DECLARED}|{_SAID})){_WRAPPED}(?:{QUOTED})"
)
_UNQUOTED = (
    rf"(?:(?P<name>{TELLING}{ENDING})(?P<opens>{_ASSIGNS}|{_IN_MARKUP})"
    rf"|(?P<name2>{PLAIN}{ENDING})(?P<opens2> is:? |[ \t]+(?:[|│] +|\?= )?|[|,])){_BARE_VALUE}"
)

_HEAD = regex(r"(?:(?:([A-Za-z]+) )?([A-Za-z]+)[ .:\[])?(-{0,2})([\w-]*)\Z")
_KEY = regex(r"(?:base64:)?([\w+/.~|:-]+={0,2})")
_REFERENCE = regex(r"[*&!@$:-]{0,2}[A-Za-z_]\w*+(?:(?:[?!&]?\.|->|::)[$A-Za-z_]\w*+)*+[?!]?")
_SETTER = regex(r"(?i)(?:set|with|use)?_?(?:[a-z]+_?)??(?:password|passphrase|(?:api|secret|access)_?key|token|secret)")


def _name_of(found: Candidate) -> tuple[str, str, bool]:
    """The whole name, what stands between it and the value, and whether it is a command's flag.

    The pattern starts at the telling word, so that a stream holds back no other.
    """
    ending, opens = found.group("name") or found.group("name2"), found.group("opens") or found.group("opens2")
    head = _HEAD.search(found.lead_in[-LONGEST_NAME:].rpartition("\\n")[2].rpartition("\n")[2].lstrip(" "))
    if not head:
        return ending, opens, False
    name = head[4] + ending
    # `API key`, `db.pass` and `page token` are one name.
    joins = name.lower() == "key" or name == "pass" or (name == "token" and found.lead_in.endswith(" "))
    words = (
        ("api" if name == "key" and found.lead_in.endswith(("?", "&")) else head[1], head[2], name)
        if joins
        else (name,)
    )
    return (
        " ".join(filter(None, words)),
        opens,
        bool(head[3]) and not found.lead_in[: -len(head[0]) or None][-1:].isalnum(),
    )


def _classify_literal(found: Candidate) -> Iterator[tuple[str, Span]]:
    value = found.value
    name, opens, is_flag = _name_of(found)
    if name == "Pass" and found.lead_in.endswith("::"):
        return  # A class.
    is_setter = opens == "(" and name.lower().startswith(("set", "with"))
    if opens == "(" and not (is_setter or (_SETTER.fullmatch(name) and looks.is_strong_password(value))):
        return
    if not opens.strip().strip("istowa:") and opens.strip() != ":" and " " in value and not is_flag:
        return  # A sentence about a password, or the quote that ends a literal.
    if opens.strip() in ("==", "===", "!=", "!==", "||", "??") and not re.search(r"\d", value):
        return
    if opens[0] in "\"'" and opens.strip("\"' ") == ":" and found.lead_in.endswith(("? '", '? "')):
        return  # `hidden ? "password" : "text"`
    for rule in rules_for(name):
        if (
            rule.category != "password"
            and (key := _KEY.fullmatch(value.removesuffix("\\n").removesuffix("\\r")))
            and rule.test(key[1])
        ):
            yield rule.category, key.span(1)
        elif rule.test(value):
            yield rule.category, (0, len(value))


def _is_code(value: str) -> bool:
    reference = _REFERENCE.match(value)
    if reference and value[reference.end() :][:1] in ("(", "[", "{"):
        return bool(re.search(r"[)\]](?:\.[a-z_]+)*\Z|[(\[{][\w.$|&*-]*\Z|\(\)|\)[.?]", value)) or not looks.is_drawn(
            value
        )
    return value[0] in "([{" and not looks.is_drawn(value)


def _is_bare_password(value: str, found: Candidate, name: str, opens: str) -> bool:
    """Without quotes, the value may well be code or the next word of a sentence."""
    if len(value) < 6 or _is_code(value):
        return False
    if looks.is_strong_password(value) and not (_REFERENCE.fullmatch(value) and re.search(r"\.[a-z_]{3}|->|::", value)):
        return True
    from_environment = name.isupper() and opens == "="
    ends_the_field = value == found.value.partition("&")[0] and found.after != ","
    ends_the_line = ends_the_field and found.after in ("", "\r", "\n")
    if not _REFERENCE.fullmatch(value):
        is_term = re.fullmatch(r"[a-z]+(?:-[a-z]+)?|[\w.]+(?:[-+*/%]\d+|[=:][\w.=]*)|0x[0-9a-fA-F]+", value)
        symbols = re.search(r"\d|\w[!@#$%^&*+]\w", value)
        return from_environment or (not is_term and (bool(symbols) or (ends_the_line and looks.is_passphrase(value))))
    if re.search(r"[.:>]|\A[*&!@$-]", value):
        return False
    if re.search(r"\d", value):
        is_variable = re.fullmatch(r"(?i)\w*(?:pass|passwd|password|pwd|arg|param|value|str|hash\w*)_?\d", value)
        in_code = opens != "=" and not ends_the_field
        return from_environment or (not is_variable and not in_code and looks.is_chosen_password(value))
    if "_" in value:
        return from_environment and value.islower()
    # One word is a variable in code, where a comma, a bracket or a space before `=` goes with it.
    if opens == "=":
        is_a_step = name.endswith("-pass")  # A compiler has passes too.
        return (
            ends_the_field
            and not value.isupper()
            and not is_a_step
            and (from_environment or not re.search(r"[(,] ?[\w.]*\Z", found.lead_in))
        )
    is_setting = opens.strip() == ":" and ends_the_line and value.islower()
    return is_setting and (len(value) > 11 or name.isupper())


def _is_spaced_password(value: str, found: Candidate, name: str, opens: str, is_flag: bool) -> bool:
    """After a flag, a directive, a column's label, or the word in a sentence."""
    if value[0] == "-" or _is_code(value):
        return False
    if is_flag:
        return not value.isalpha() or looks.is_drawn(value)
    starts_the_line = found.line.lstrip("|\xe2\x94\x82 ") == name + opens
    if opens == " is ":
        return bool(re.search(r"\d", value)) and not re.fullmatch(r"[\d.-]+[a-z-]*[a-z]|[A-Z]+-?\d+|.{,5}", value)
    if opens in (",", "|") and not starts_the_line:
        return False
    if starts_the_line or (name.isupper() and "_" in name):
        return looks.is_chosen_password(value) or (opens != " " and looks.is_passphrase(value))
    return looks.is_strong_password(value) or bool(
        re.fullmatch(r"[A-Z][a-z]{3,}\d{2,4}|[a-z]{5,}\d{1,4}", value)
        and looks.is_chosen_password(value)
        and name.islower()
    )


def _password_in(found: Candidate) -> str:
    value = found.value
    # `&`, `;` and `,` may be in the password, unless they lead to the next field.
    if (rest := found.group("rest")) and found.after in ("=", ":"):
        value = value[: len(value) - len(re.split("[&;,]", rest)[-1]) - 1]
    value = value.rstrip(".:")
    return value.rstrip(")]}") if not re.search(r"[(\[{]", value) else value


def _bare_key(found: Candidate, rule: Rule, name: str, opens: str, is_flag: bool) -> Span | None:
    key, is_assigned = _KEY.match(found.value), bool(re.search("[=:>]|\xbc", opens))
    if name.isupper() and opens == "=" and not (key and key.end() == len(found.value)):
        whole = _password_in(found)
        if not _is_code(whole) and rule.test(whole):
            return 0, len(whole)
    if not key or found.value[key.end() :][:1] in ("(", "[", "{"):
        return None
    value = key[1].rstrip(".:|")
    if _REFERENCE.fullmatch(value) and not looks.is_drawn(value) and not (name.isupper() and opens == "="):
        return None
    if not is_assigned and not is_flag and not (looks.is_opaque_key(value) and value.count("/") < 3):
        return None
    return (key.start(1), key.start(1) + len(value)) if rule.test(value) else None


def _classify_unquoted(found: Candidate) -> Iterator[tuple[str, Span]]:
    if len(found.value) < 6:
        return
    name, opens, is_flag = _name_of(found)
    # `name= ` is what is left when a value has been removed, and `${DB_PASS:-x}` has an operator of the shell.
    if re.match(r"=[ \t]", opens) or (
        opens == ":" and re.search(r"\$\{[\w.]*\Z", found.lead_in) and found.value[0] in "-?+="
    ):
        return
    if opens == ":" and re.match(r"\d{1,7}:", found.value) and re.search(r"[./]", found.lead_in[-LONGEST_NAME:] + name):
        return  # grep has put a file's name and a number before the line.
    is_element = opens.endswith((">", "[")) and opens.strip() != "=>"
    if is_element and ((name.isupper() and opens == ">") or (found.after != "<" and opens[-1] == ">")):
        return
    for rule in rules_for(name):
        if rule.category != "password":
            if span := _bare_key(found, rule, name, opens, is_flag):
                yield rule.category, span
        elif (value := _password_in(found)) and rule.test(value):
            if found.group("name2") and "=" not in opens:
                accepted = _is_spaced_password(value, found, name, opens, is_flag)
            else:
                accepted = is_element or _is_bare_password(value[: looks.LONGEST_PASSWORD], found, name, opens)
            if accepted:
                yield rule.category, (0, len(value))


# A password may be a plain word, if it is assigned.
_PASS = rf"""(?:{PASSWORD}[\w.-]*|(?:Pass|(?i:\bpass))s?(?:[A-Z0-9_.-][\w.-]*)?)[\\"'`\]*)]*[ \t]*"""
_LITERAL_GATE = rf"""{_PASS}(?:[=:(>|?\[][^\n]*|value=|is:? |was |to |string = |As String = )?["'`][^\s"'`,)]"""
_UNQUOTED_GATE = rf"{_PASS}(?:[=:>]|\?=)\**[ \t]*[^\s(.]{{6}}|--pass\w* "

DETECTORS = (
    Detector(CATEGORIES, _LITERAL, classify=_classify_literal, gates=(*GATES, _LITERAL_GATE)),
    Detector(CATEGORIES, _UNQUOTED, classify=_classify_unquoted, gates=(*GATES, _UNQUOTED_GATE)),
)
