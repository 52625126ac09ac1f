"""Secrets known by their structure: private keys, JWTs, authorization values, and passwords in URLs and DSNs."""

import re
from collections.abc import Iterator

from exeat.scan import key_lines
from exeat.scan.categories import LINK_SIGNATURE
from exeat.scan.deferred import regex
from exeat.scan.detector import START, Candidate, Detector, Span
from exeat.scan.looks import decoded, is_basic_credential, is_opaque_key, is_password, is_random, is_template
from exeat.scan.wrapped import TEXT_GROUP

# A block is one finding if nothing but line breaks part its lines, or if it has been put on one line. There, anything
# but letters may stand between them. `exeat.scan.key_lines` reads all other layouts.
_GAP = r"(?:[^A-Za-z\n]|\\[nr]){0,48}"
_BREAK = r"[^A-Za-z\n]{0,8}\\n"
_NEWLINE = r"(?:\r?\n){1,2}"
_KEY_TEXT = r"[A-Za-z0-9+/=]"
_HEADER = r"(?:Proc-Type|DEK-Info|Version|Comment|Hash|Charset): (?:-?[^\r\n\\-]){0,100}"
_LINE = f"(?:{_HEADER}|{_KEY_TEXT}{{16,}})"


def _pem(label: str) -> str:
    """A whole block, or as many full lines as follow the first if the end was cut off."""
    short, end = f"{_KEY_TEXT}{{1,15}}", f"END {label} ?-----?"
    flat = f"(?:{_GAP}{_LINE}|{_BREAK}{_GAP}{short})*(?:{_GAP}{short}){{0,2}}{_GAP}{end}"
    bare = f"(?:{_NEWLINE}(?:{_HEADER}|{_KEY_TEXT}+))+{_NEWLINE}-----? ?{end}"
    return f"-----? ?BEGIN {label} ?-----?(?:{bare}|{flat}|(?P<cut>(?:{_NEWLINE}{_LINE})+)|(?:{_GAP}{_LINE})+)"


def _has_key_material(found: Candidate) -> bool:
    # What seems to be the start of each line may be a prefix: a diff's `+`, or a long path.
    if found.group("cut") and (found.before.endswith(("+", "//")) or found.after not in "\r\n\"'`"):
        return False
    body = re.sub(r"(?:BEGIN|END) [A-Z0-9 ]{1,40}|\\[nr]", "", found.value[:1000])
    return any(not re.fullmatch("[Xx]+|[a-z]{4,15}", run) for run in re.findall("[A-Za-z0-9+/]{4,}", body))


def _is_jwt(found: Candidate) -> bool:
    return decoded(found.value.partition(".")[0]).rstrip().endswith(b"}")


def _locate_putty_key(found: Candidate) -> Iterator[Span]:
    """The lines end where `Private-MAC` begins."""
    yield 0, len(found.value.removesuffix("Private").rstrip().removesuffix("\\n").removesuffix("\\r"))


_STAND_IN_USER = regex(
    r"(?i)://\[?(?:(?P<spelt>(?:my|your)[_-]?(?:user|key)|(?:my|your)?[_-]?user[_-]?(?:name|id)|\w*key_id)|user"
    r"|login)\[?:\Z"
)
_STAND_IN_PASSWORD = regex(r"(?i)(?:my|your)?[_-]?(?:pass(?:word|wd)?|pwd?|(?:aws_)?secret(?:_access)?(?:_key)?)\]?")
_STAND_IN_HOST = regex(r"(?i)@\]?(?:(?:my|your|some|proxy)?[_-]?(?:host(?:name)?|server|domain)|proxy|ip|netloc)")


_IN_A_MANUAL = regex(r"(?i)(?:https?|ftp)://(?:user:@\S*|\S*@(?:[\w.-]+\.)?example\.(?:com|org|net))\Z|://:@hostname")


def _is_real_password(found: Candidate) -> bool:
    """`user:password@host` shows a syntax. With a real user or host, even `password` may be the password."""
    if found.value.lower() in ("pass", "password") and _IN_A_MANUAL.search(found.before + found.group("host")):
        return False
    user = _STAND_IN_PASSWORD.fullmatch(found.value) and _STAND_IN_USER.search(found.before)
    if user and (user["spelt"] or _STAND_IN_HOST.fullmatch(found.group("host"))):
        return False
    if found.value == "x-oauth-basic":
        return False
    return found.value.lower() == "secret" or not is_template(found.value)


def _is_unescaped_password(found: Candidate) -> bool:
    """A `/` or `?` should end the authority, and does if a port or a likely host comes before it."""
    ended = re.search(r"\A\d*[/?]|@(?:localhost|[\w-]*[.:][\w.:-]*)[/?]|/\Z", found.value)
    return not ended and _is_real_password(found)


def _is_dsn_password(found: Candidate) -> bool:
    return is_password(found.value)


def _is_braced_password(found: Candidate) -> bool:
    """In a format string, braces hold a variable."""
    return is_password(found.value) and not re.fullmatch(r"[A-Za-z_.]+", found.value)


_DATABASES = (
    r"(?i:postgres(?:ql)?|mysql|mariadb|mongodb|rediss?|amqps?|mssql|sqlserver|oracle|clickhouse|cockroachdb|neo4j"
    r"|snowflake|redshift|cassandra|couchdb)(?:\+[a-z0-9]{1,16})?"
)
_USER = r"""[^\s/?#:"'`<>\\]*"""
_URL_PASSWORD = rf"""://{_USER}:(?P<value>[^\s/?"`<>\\]+)(?P<host>@(?:[\w.-]*\w|[\[{{$<%*]))"""
_UNESCAPED = r"""[^\s"'`<>\\,;=]"""
_ORACLE = "(?:sqlplus|sqlldr|expdp|impdp|rman target)"
_USERINFO = r"://[^\s/:]*:[^\s/]+@"
_SSH_LABEL = "(?:OPENSSH|SSH2(?: ENCRYPTED)?) PRIVATE KEY"
_OTHER_LABEL = "(?:(?:RSA|DSA|EC|ECDSA|ED25519|ENCRYPTED|PGP) )?PRIVATE KEY(?: BLOCK)?"
_PUTTY_BREAK = r"(?:\r?\n|(?:\\r)?\\n[ \t]*)"
_DER = "(?:MII[A-Za-z0-9+/]{3}IBA[AD]|MIG[A-Za-z0-9+/]AgEA|MC4CAQAw|MH[cQ]CAQEE)"
_PLAIN_PASSWORD = r"""[^\s"'`<>\\/:]+"""
_SEGMENT = "[A-Za-z0-9_-]"

DETECTORS = (
    Detector("ssh_private_key", _pem(_SSH_LABEL), "PRIVATE KEY ?----", accept=_has_key_material, multiline=True),
    Detector("private_key", _pem(_OTHER_LABEL), "PRIVATE KEY[ -]", accept=_has_key_material, multiline=True),
    Detector(
        "ssh_private_key",
        rf"Private-Lines: \d+{_PUTTY_BREAK}(?P<value>{_KEY_TEXT}{{16,}}(?:{_PUTTY_BREAK}{_KEY_TEXT}{{16,}})*"
        rf"(?:{_PUTTY_BREAK}(?:Private|{_KEY_TEXT}{{4,15}}))?)",
        "Private-Lines: ",
        lambda found: ("+Private" not in found.before and found.after not in ". :\t") or not found.after,
        locate=_locate_putty_key,
        multiline=True,
    ),
    # Without its armour, as Java and many settings files have it.
    Detector(
        "private_key",
        rf"{START}(?P<value>{_DER}[A-Za-z0-9+/]{{40,}}={{0,2}})",
        _DER,
        lambda found: key_lines.begins_a_key(found.value),
    ),
    Detector(
        "jwt",
        rf"{START}(?P<value>eyJ{_SEGMENT}{{8,}}\.(?:{_SEGMENT}*\.{_SEGMENT}+\.{_SEGMENT}+\.{_SEGMENT}{{16,}}"
        rf"|{_SEGMENT}{{2,}}\.{_SEGMENT}*))",
        f"eyJ{_SEGMENT}{{8}}",
        accept=_is_jwt,
    ),
    Detector(
        "azure_connection_string",
        r"(?i:AccountKey|SharedAccessKey)=(?P<value>[A-Za-z0-9+/]{20,}={0,2})",
        "(?i:AccountKey|SharedAccessKey)=",
    ),
    Detector("azure_connection_string", r"[?&;]sig=(?P<value>[A-Za-z0-9+/]{43}=)", "[?&;]sig="),
    Detector(
        LINK_SIGNATURE,
        r"(?:[?&;~]|\\u0026)(?:(?:[Xx]-[A-Za-z]{2,4}-)?[Ss]ignature|hmac)=(?P<value>[\w%+/~=-]{16,})",
        r"(?:ignature|hmac)=[\w%+/~=-]{8}",
        accept=lambda found: not found.value.startswith("EXEAT_") and bool(re.search(r"\d", found.value)),
    ),
    Detector("database_connection_string", _DATABASES + _URL_PASSWORD, _USERINFO, accept=_is_real_password),
    Detector(
        "database_connection_string",
        rf"{_DATABASES}://[\w.-]*:(?P<value>{_UNESCAPED}{{0,64}}[/?]{_UNESCAPED}{{0,64}})@\w",
        r"://[\w.-]*:[^\s/?]*[/?]\S*@",
        accept=_is_unescaped_password,
    ),
    Detector(
        "database_connection_string",
        r"""; ?(?i:password|pwd)=(?P<value>[^\s;"'`<\\]+)""",
        "; ?(?i:password|pwd)=",
        accept=lambda found: (
            _is_real_password(found) and found.value[0] != "{" and bool(re.search(r"=[^;=]*; ?\w+=\Z", found.before))
        ),
    ),
    # ODBC's braces, Go's MySQL driver, and Oracle's clients.
    Detector(
        "database_connection_string",
        r"; ?(?i:password|pwd)=\{(?P<value>[^\s{}]+)\}",
        "; ?(?i:password|pwd)=",
        _is_braced_password,
    ),
    Detector(
        "database_connection_string",
        rf"\w:(?P<value>{_PLAIN_PASSWORD})@(?:tcp|unix)\(",
        r"@(?:tcp|unix)\(",
        _is_dsn_password,
    ),
    Detector(
        "database_connection_string",
        rf"""(?:oracle:(?:thin|oci8?):|\b{_ORACLE}(?: -\w+)* (?:userid=)?["']?)\w+/"?(?P<value>[^\s"'`<>\\/@]+)""",
        rf"oracle:(?:thin|oci)|{_ORACLE} ",
        _is_dsn_password,
    ),
    Detector("password_in_url", _URL_PASSWORD, _USERINFO, accept=_is_real_password),
    # A token in the user's place.
    Detector(
        "password_in_url",
        r"://(?P<value>[\w-]{20,})(?::(?:x-oauth-basic)?)?@\w",
        r"://[\w-]{20}[\w:-]*@",
        lambda found: is_opaque_key(found.value),
    ),
    Detector(
        "bearer_token",
        rf"{START}(?i:bearer) (?P<value>[\w+/~-](?:\.?[\w+/~-]){{7,}}=*)",
        r"(?i:bearer) [\w+/~.-]{8}",
        accept=lambda found: is_random(found.value, 8) and not found.value.isdigit(),
    ),
    Detector(
        "bearer_token",
        rf"{START}Basic (?P<value>[A-Za-z0-9+/]{{8,}}={{0,2}})",
        f"Basic {TEXT_GROUP}",
        accept=lambda found: is_basic_credential(found.value),
    ),
)
