"""Secrets that stand on a later line than their name: YAML, Terraform, argument lists and Kubernetes Secrets."""

import re
from collections.abc import Iterator
from enum import Enum, auto

from exeat.scan import looks
from exeat.scan.blocks import Field, Line
from exeat.scan.deferred import regex
from exeat.scan.detector import Candidate, Detector, Span
from exeat.scan.line_prefixes import Shape, shape_of, text_start
from exeat.scan.secret_names import CATEGORIES, categories_under, rules_for

_NAME = r"(?P<name>[\w.:/-]{1,80}?)"
_OTHER = _NAME.replace("name", "name2")
_SCALAR = (
    r"""(?:[&!][\w!-]+ )?(?:[bru]?"(?P<double>(?:[^"\\]|\\.)++)"|[bru]?'(?P<single>[^']++)'|`(?P<ticked>[^`]++)`"""
    r"""|(?P<bare>[^\s"'`<]++))"""
)
_END = r"[\s,;)\]}+.\\]*(?: #.*)?\Z"
_SOLE = regex(rf"(?:\. )?{_SCALAR}{_END}")
_VALUE = regex(
    r"""["']?(?i:(?:parameter|plaintext_|string)?value|default|secret_(?:string|data))["']? *[:=] *"""
    rf"""(?:(?P<block>[|>][+-]?\Z)|{_SCALAR}{_END})"""
)
_ELEMENT = regex(r"<(?:string|value)>(?P<single>[^<]+)</")
_ANOTHER_NAME = regex(r"""["']?(?i:name|key|parameterkey)["']? *[:=]|[}\]]|<(?:key|name)>""")
_MOST_BETWEEN = 6


class _Next(Enum):
    """What follows the line that has the name."""

    ITEM = auto()
    TEXT = auto()
    HEREDOC = auto()
    BELOW = auto()
    ANSWER = auto()
    PAIR = auto()
    JOINED = auto()


_OPENERS = tuple(
    (regex(pattern), follows)
    for pattern, follows in (
        (rf"""(?:.*[\s\[(,])?["']?(?<![\w-])--{_NAME}(?:["'],?| \\)?\s*\Z""", _Next.ITEM),
        (rf"""["']?{_NAME}["']?: +(?:[&!][\w!-]+ )?[|>][+-]?\d?\s*\Z""", _Next.TEXT),
        (rf"""{_NAME} *= *(?:<<[-~]?\w+|\"\"\"|''')\Z""", _Next.HEREDOC),
        (rf"""(?:\{{ ?)?["']?(?i:name|key|parameterkey)["']? *[:=] *["']?{_NAME}["']?,?\s*\Z""", _Next.PAIR),
        (
            rf"""(?:variable|output|resource "\w+") "{_NAME}" \{{\s*\Z|<(?:key|name)>{_OTHER}</\w+>\s*\Z""",
            _Next.PAIR,
        ),
        (rf"""["']?{_NAME}["']?:(?: [\[{{]| &\w+)?\s*\Z|<{_OTHER}>\s*\Z""", _Next.BELOW),
        (rf"""(?:[\w<>\[\]]+ ){{0,5}}[$@]*{_NAME}(?:: ?[\w&]+|\[\])? ?:?=(?: [(\[\\])?\s*\Z""", _Next.BELOW),
        (
            rf"""(?:[\w<>\[\]]+ ){{0,5}}[$@]*{_NAME}(?:: ?[\w&]+|\[\])? ?:?= ?\(?["'](?P<first>[^"']+)["']"""
            r"""(?: ?[+.\\])?\s*\Z""",
            _Next.JOINED,
        ),
        (
            r"(?i).*?(?P<name>password|passphrase|(?:api|secret|access) key|token|secret)"
            r"(?: (?:for|of|is|to)[\w ]{0,40})?\**:\**\s*\Z",
            _Next.ANSWER,
        ),
    )
)


def _scalar(match: re.Match[str]) -> tuple[Span, bool]:
    """Its span, and whether it has quotes."""
    group = next(name for name in ("single", "double", "ticked", "bare") if match.groupdict().get(name))
    start, end = match.span(group)
    return ((start, end), True) if group != "bare" else ((start, start + len(match[group].rstrip(",;"))), False)


class _Named:
    patient = False
    nests = True
    undecided = None

    def __init__(self, name: str, follows: _Next, shape: Shape, indent: int, category: str = "") -> None:
        self._name, self._follows, self._shape, self._indent, self._category = name, follows, shape, indent, category
        self._skipped = 0

    def read(self, line: Line, fields: list[Field]) -> bool:
        text, follows = line.text, self._follows
        start, indent = text_start(text, self._shape)
        if follows in (_Next.TEXT, _Next.HEREDOC):
            # What looks like a mark is a part of the value here.
            start = len(text[:start].rstrip("#>;/!+-"))
            if follows is _Next.TEXT and indent <= self._indent:
                return False
            fields.append(Field(line, start, len(text.rstrip().removesuffix('"""').removesuffix("'''")), self._name))
            return follows is _Next.TEXT
        if follows in (_Next.PAIR, _Next.BELOW) and (pair := _VALUE.match(text, start) or _ELEMENT.match(text, start)):
            if pair.groupdict().get("block"):
                self._follows, self._indent = _Next.TEXT, indent
                return True
            span, is_quoted = _scalar(pair)
            if is_quoted or not re.match(r"[\w.]+[.(\[]|[*&]\w+\Z", text[slice(*span)]):
                fields.append(Field(line, *span, self._name))
            return False
        if follows is not _Next.PAIR and not text.startswith("```", start) and (sole := _SOLE.match(text, start)):
            span, is_quoted = _scalar(sole)
            value = text[slice(*span)]
            if follows is _Next.JOINED:
                if is_quoted and re.fullmatch(r"[\w+/=.-]+", value):
                    fields.append(Field(line, *span, category=self._category))
                return is_quoted and not text.rstrip().endswith((";", ",", ")"))
            if follows is _Next.ITEM:
                is_value = value[:1] not in ("", "-") and (
                    is_quoted or not re.fullmatch(r"[A-Za-z_.]+|\w+=.*", value) or looks.is_drawn(value)
                )
            elif follows is _Next.BELOW and is_quoted and not text.rstrip().endswith(",") and indent > self._indent:
                is_value = True
            else:
                is_value = looks.is_chosen_password(value) or looks.is_opaque_key(value) or looks.is_passphrase(value)
            if is_value:
                fields.append(Field(line, *span, self._name))
            return is_value and follows is _Next.BELOW
        self._skipped += 1
        if follows is _Next.PAIR:
            return self._skipped <= _MOST_BETWEEN and indent >= self._indent and not _ANOTHER_NAME.match(text, start)
        if follows is _Next.BELOW and indent > self._indent:
            return self._skipped <= _MOST_BETWEEN and bool(
                re.match(r"""["']?(?i:type|description|sensitive|noecho)\b""", text[start:])
            )
        return (
            follows in (_Next.BELOW, _Next.ANSWER)
            and self._skipped <= 2
            and (start == len(text) or text.startswith("```", start))
        )

    def close(self, fields: list[Field]) -> None:
        """Nothing waits."""


def open_named(line: Line, fields: list[Field]) -> _Named | None:
    text = line.text
    if len(text) > 400:
        return None
    shape = shape_of(text)
    start, indent = text_start(text, shape)
    for pattern, follows in _OPENERS:
        # The dashes of a flag may have been taken for a list's mark.
        if not (match := pattern.match(text, start - indent if follows is _Next.ITEM else start)):
            continue
        groups = match.groupdict()
        if not rules_for(name := groups["name"] or groups["name2"]):
            continue
        if follows is not _Next.JOINED:
            return _Named(name, follows, shape, indent)
        if categories := categories_under(name, match["first"]):
            return _Named(name, follows, shape, indent, categories[0])
    return None


_ENDS = r"""[\w.-]*["']?(?::(?: [&!][\w!-]+)?(?: [|>\[{][+-]?\d?)?|>|</\w+>|" \{) *\r?\n"""
_WORDS = "(?i:passw|passphrase|pwd|secret|token|credential|[_.-](?:key|pass|pat)|apikey)"
_FLAG_END = r"""(?i:pass|pwd|secret|token|key|auth)[\w-]*["', \\]*\r?\n"""
_FLAG = rf"--[\w-]*{_FLAG_END}"
FLAG_SIGN = rf"-\w*{_FLAG_END}"
"""Two dashes would wake Hyperscan at each byte of a ruled line."""
_NAMED = (
    # Python's `if token:` has a word and a space before the name, and `if kind == token.NAME:` an operator.
    rf"""(?:(?m:^)|[^\w\n .-]|[^\nA-Ya-z_=][ -]|(?m:^) )[\w.-]*{_WORDS}{_ENDS}"""
    r"""|(?i:password|passphrase|api key)(?: [\w ]+)?\**:\** *\r?\n"""
    rf"""|(?:{_WORDS}|Key)\w*(?:: ?[\w&]+|\[\])? ?:?="""
    r"""(?: ?(?:[(\[\\]|<<[-~]?\w+|"{3}|'{3}|\(?["'][\w+/=.-]*\d[\w+/=.-]*["'](?: ?[+.\\])?))? *\r?\n"""
    rf"""|(?i:name|key)["']? *[:=] *["']?[\w./:-]*(?:{_WORDS}|Key)[\w.-]*["', ]*\r?\n"""
)
NAMED = Detector(CATEGORIES, f"{_NAMED}|{_FLAG}", gates=(_NAMED, _FLAG), sign=(_NAMED, FLAG_SIGN))

_ENTRY = regex(rf"""["']?(?P<name>[\w./-]+)["']?:(?: *\Z| +(?:{_SCALAR}{_END})?)""")
_BASE64 = regex(r"(?:[A-Za-z0-9+/]{4})++(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_NO_SECRET = regex(
    r"(?i)(?:.*[_.-])?(?:user(?:_?name)?|host(?:name)?|port|database|db|name|namespace|region|crt|pub|url|type)"
)
_MOST_LINES = 200


def secret_entry(name: str, value: str, *, encoded: bool) -> str:
    """The category of an entry of a Secret. Nothing for a user's name, a certificate or a template."""
    plain = looks.decoded(value).decode("latin-1").strip() if encoded else value
    if _NO_SECRET.fullmatch(name) or len(plain) < 6 or (encoded and not _BASE64.fullmatch(value)):
        return ""
    if not encoded and not looks.is_password(value):
        return ""
    return "password" if any(rule.category == "password" for rule in rules_for(name)) else "generic_api_key"


class _Secret:
    """Every value under `data` or `stringData`. kubectl prints these before the `kind` that says what they are."""

    patient = False
    nests = True

    def __init__(self, shape: Shape, indent: int) -> None:
        self._shape, self._indent = shape, indent
        self._is_secret = self._had_data = False
        self._section = ""
        self._lines = 0
        self._entries: list[Field] = []

    @property
    def undecided(self) -> Line | None:
        return self._entries[0].line if self._entries else None

    def read(self, line: Line, fields: list[Field]) -> bool:
        text = line.text
        start, indent = text_start(text, self._shape)
        self._lines += 1
        entry = _ENTRY.match(text, start)
        if self._lines > _MOST_LINES or (start < len(text) and indent < self._indent) or text.endswith("---"):
            return False
        if not entry:
            return self._is_secret or text[start:].rstrip(", ") == "}"
        span = _scalar(entry)[0] if any(entry[name] for name in ("single", "double", "ticked", "bare")) else (0, 0)
        name, value = entry["name"], text[slice(*span)]
        if indent <= self._indent:
            if (
                (name == "apiVersion" and self._had_data)
                or (name == "kind" and self._is_secret)
                or name == self._section
            ):
                return False
            self._section, self._had_data = name, self._had_data or name in ("data", "stringData")
            if name == "kind":
                self._is_secret = value == "Secret"
                fields += self._entries if self._is_secret else ()
                self._entries = []
            return self._is_secret or name in ("data", "stringData", "immutable")
        if self._section in ("data", "stringData"):
            if not self._is_secret and self._section == "data" and value and not _BASE64.fullmatch(value):
                return False
            if category := secret_entry(name, value, encoded=self._section == "data"):
                (fields if self._is_secret else self._entries).append(Field(line, *span, category=category))
        return True

    def close(self, fields: list[Field]) -> None:
        """What no `kind` has vouched for is left alone."""


def open_secret(line: Line, fields: list[Field]) -> _Secret | None:
    shape = shape_of(line.text)
    block = _Secret(shape, text_start(line.text, shape)[1])
    return block if block.read(line, fields) else None


_SECRET = (
    r"""kind"?: "?Secret"?,?\r?\n|(?:(?m:^)|[\t:|+"-]|[^\nA-Ya-z_] |(?m:^) |\xe2\x86\x92)"""
    r"""(?P<value>(?:stringD|d)ata)"?:(?: \{)?\r?\n"""
)
SECRET = Detector(("password", "generic_api_key"), _SECRET, _SECRET.replace("?P<value>", "?:"), on_bytes=True)


def _classify_entries(found: Candidate) -> Iterator[tuple[str, Span]]:
    for entry in re.finditer(r'"([\w./-]+)": ?"([^"]+)"', found.value):
        if category := secret_entry(entry[1], entry[2], encoded=found.group("section") == "data"):
            yield category, entry.span(2)


# As in the annotation in which kubectl repeats a Secret.
DETECTORS = (
    Detector(
        ("password", "generic_api_key"),
        r'"(?P<section>data|stringData)": ?\{(?P<value>(?:"[\w./-]+": ?"[^"\s]*",? ?)+)\}, ?"kind": ?"Secret"',
        '"kind": ?"Secret"',
        classify=_classify_entries,
    ),
)
