"""Detectors for e-mail addresses, SSNs, cards, IP addresses, IBANs and passports."""

import re
import socket
from collections.abc import Iterator
from functools import cache
from importlib.resources import files

from exeat.scan import words
from exeat.scan.cues import Cue
from exeat.scan.deferred import regex
from exeat.scan.detector import SIX_DIGITS, START, Candidate, Detector, Span, named_after
from exeat.scan.fold import TERMINAL_CODE

# Greek, Cyrillic, Armenian, Hebrew, Arabic and Devanagari.
_OTHER_LETTER = r"\x{386}-\x{587}\x{5d0}-\x{5ea}\x{620}-\x{64a}\x{900}-\x{963}"
_LETTER = rf"A-Za-z\x{{c0}}-\x{{d6}}\x{{d8}}-\x{{f6}}\x{{f8}}-\x{{24f}}\x{{1e00}}-\x{{1eff}}{_OTHER_LETTER}"
# Chinese, Japanese and Korean run up to an address with no space, so they count only after the `@`.
_IN_DOMAIN = rf"{_LETTER}0-9\x{{3041}}-\x{{30ff}}\x{{4e00}}-\x{{9fff}}\x{{ac00}}-\x{{d7a3}}"
_EMAIL = (
    rf"(?P<value>[{_LETTER}0-9_](?:[{_LETTER}0-9_.+-]|'[A-Za-z])*@(?:[{_IN_DOMAIN}][{_IN_DOMAIN}-]*\.)+"
    rf"(?:xn--[a-z0-9]+|[A-Za-z]{{2,}}|[{_OTHER_LETTER}]{{2,}}|中国|中國|公司|香港|台灣|台湾|한국))"
    r"(?P<rest>:[~/]|:[\w.-]+(?:/|\.git))?"
)
_AT_DOMAIN = r"@[\w\x80-\xff-]+\.[\w\x80-\xff]"
_PRIVATE_ENDINGS = "test example invalid local localhost localdomain internal intranet corp lan private tld"
_IN_URL_AUTHORITY = regex(r"://[^\s/?#\"',;<>]*\Z")
_SSH_VENDORS = (
    "openssh.com",
    "openssh.org",
    "libssh.org",
    "ssh.com",
    "lysator.liu.se",
    "putty.projects.tartarus.org",
    "tinyssh.org",
)
_KERBEROS = regex(r"(?i)krb|kerberos|principal|kinit|klist|kadmin|keytab|realm|gss|\b(?:host|http|ldap|cifs|nfs)/\Z")
_NO_MAILBOX_HINT = regex("ssh|sftp|mosh|scp|rsync|-[Ii][Dd]:|-[Tt]o:|ences:|id <")
_NO_MAILBOX_AFTER = regex(
    r"(?:\b(?:ssh|sftp|mosh|ssh-copy-id)(?: -\w+(?: [^\s-]\S*)?){0,6} |\b(?:scp|rsync) [^|;&]* "
    r"|(?i:message-id|in-reply-to|references|content-id):\s*<|\bid <)\Z"
)
_TERMINAL_CODE = regex(TERMINAL_CODE)


@cache
def _top_level_domains() -> frozenset[str]:
    rules = files("publicsuffix2").joinpath("public_suffix_list.dat").read_text(encoding="utf-8").splitlines()
    return frozenset([*_PRIVATE_ENDINGS.split(), *(rule.rpartition(".")[2] for rule in rules if rule[:1] != "/")])


def _escape_overlap(found: Candidate) -> int:
    """How much of the value is really the end of a colour code or of a written-out line break."""
    if "[" in found.before:
        for code in _TERMINAL_CODE.finditer(found.before + found.value[:8]):
            if code.start() < len(found.before) < code.end():
                return code.end() - len(found.before)
    return 1 if found.before.endswith("\\") and found.value[0] in "nrt" else 0


def _is_top_level(label: str) -> bool:
    name = label.encode("latin-1").decode(errors="replace").lower()
    return name in _top_level_domains() or name.startswith("xn--")


def _is_no_mailbox(local: str, domain: str, found: Candidate) -> bool:
    """SSH's algorithms and logins, Kerberos principals and the IDs of messages are written like addresses."""
    if (
        domain in _SSH_VENDORS
        and ("." not in local or "-" in local)
        and (domain.startswith("openssh") or re.search(r"[\d-]", local))
    ):
        return True
    line = found.context.rpartition("\n")[2]
    if (domain.endswith(".py") and domain.count(".") == 1) or (
        local.lower() in ("pass", "password") and line[-1:] == ":"
    ):
        return True  # A Python file, or the end of `user:password@host`.
    if domain.isupper() and not re.search("(?i)mail", line + domain):
        return (
            bool(_KERBEROS.search(line))
            or not (local.isupper() or "." in local)
            or domain.endswith((".LOCAL", ".CORP"))
        )
    return bool(_NO_MAILBOX_HINT.search(line) and _NO_MAILBOX_AFTER.search(line[-120:]))


def _locate_email(found: Candidate) -> Iterator[Span]:
    prefix = "-" in found.value and re.match(r"[\w.-]*\.[a-z]{1,10}-\d{1,7}-", found.value[:160])
    start = prefix.end() if prefix else _escape_overlap(found)
    local, _, domain = found.value[start:].partition("@")
    remote = local in ("git", "hg") or found.group("rest") or _IN_URL_AUTHORITY.search(found.before)
    if remote or not local.strip("_.+-") or _is_no_mailbox(local, domain, found):
        return
    # `icon@2x.png` and `x@self.weight` end in no domain. In `ann@example.com.Thanks` the last label is a word too many.
    labels = domain.split(".")
    for count in (len(labels), len(labels) - 1):
        if count > 1 and _is_top_level(labels[count - 1]):
            yield start, start + len(local) + 1 + len(".".join(labels[:count]))
            return


# grep joins a line of context to its file and number with dashes.
_GREP_CONTEXT = regex(r"\.[a-z]{1,10}-\d{1,7}-\Z")
_JOINED = regex(r"(?:[0-9][.-]|(?<![A-Za-z])[0-9A-Fa-f]{4}-)\Z")


def stands_alone(found: Candidate) -> bool:
    """Whether a number is not just a part of a decimal, a UUID or some longer dashed number."""
    return not found.group("rest") and not (
        _JOINED.search(found.before[-6:]) and not _GREP_CONTEXT.search(found.before)
    )


_SSN_CUE = Cue(words.SSN)
_NINE_DIGITS = r"\d{3}[ .-]?\d\d[ .-]?\d{4}"
_SSN_AFTER = named_after("ssn|social")


def _is_issuable_ssn(found: Candidate) -> bool:
    area, group, serial = found.value.split("-")
    return area not in ("000", "666") and area < "900" and group != "00" and serial != "0000" and stands_alone(found)


_CARD_WORDS = "card|cc|ccn|pan|credit|debit|visa|mastercard|amex|maestro|discover|diners|jcb|unionpay"
_CARD_CUE = Cue(words.CARD)
_PAYMENT_CUE = Cue(words.PAYMENT)
_REFERENCE_BEFORE = regex(r"(?i)(?:id|ref|reference|order|invoice|transaction|account)(?: number| no)?\W{0,4}\Z")
_CARD_AFTER = (
    rf"(?:[ ,;|(]{{1,3}}(?:(?i:exp|expires|expiry|cvv|cvc|valid thru)|(?:0[1-9]|1[0-2])/(?:20)?[2-4]\d)"
    rf"|{named_after(_CARD_WORDS)})"
)
# Ranges and lengths of Visa, Mastercard, Mir, American Express, Diners, JCB, Discover, UnionPay, RuPay and Maestro.
_ISSUED = regex(
    r"4\d{15}|5[0-8]\d{14}|2(?:20[0-4]|22[1-9]|2[3-9]\d|[3-6]\d\d|7[01]\d|720)\d{12}|3[47]\d{13}"
    r"|3(?:0[0-5]|[689]\d)\d{11}|35\d{14}|(?:1800|2131)\d{11}|6(?:0|2|3|4[4-9]|5|7)\d{13,14}"
)
# Short and long Visa, Maestro, JCB and Diners, RuPay, and national schemes such as Troy. Many IDs look the same.
_RARELY_ISSUED = regex(r"4\d{12}|4\d{18}|(?:5[06-8]|6\d|06)\d{10,17}|3[0689]\d{12,17}|35\d{14,17}|[89]\d{15}")
_TIMESTAMP = regex(r"1[4-9]\d{11}(?:\d{3}){0,2}|(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d(?:[0-5]\d)?")
_CARD_DIGITS = rf"{START}(?P<value>\d{{12,}}|\d{{4}}(?:[ .-]\d{{3,6}}){{2,}})"
_CARD = rf"{_CARD_DIGITS}(?P<rest>\.\d|-[0-9a-f]{{4}}|(?P<hex> \d{{1,3}}[A-F]|[A-F][0-9A-F]* ))?"
_GROUPED = r"\d{4}[ .-]\d{3,6}[ .-]\d{3}"
_MOST_GROUPS = 14
_HEX_BEFORE = regex(
    r"(?:\b(?=\d*[A-F])[0-9A-F]{4,5}\b|\b(?=\d?[a-fA-F])(?=[a-fA-F]?\d|ff)\w\w |\b[0-9a-f]{2} \d\d |-- -- )"
    r"(?:[\d\s=>;]|<\w+>)*\Z"
)
_DOUBLED = str.maketrans("0123456789", "0246813579")
_LAYOUTS = ((4, 4, 4, 4), (4, 6, 5), (4, 6, 4), (4, 4, 4, 3), (4, 4, 4, 4, 3))


def _passes_luhn(digits: str) -> bool:
    summed = digits[-1::-2] + digits[-2::-2].translate(_DOUBLED)
    return (sum(summed.encode()) - len(summed) * ord("0")) % 10 == 0


def in_hex_table(found: Candidate) -> bool:
    """Among code points or the bytes of a dump, some have no letter."""
    before = found.before[-32:]
    return " " in found.value and bool(found.group("hex") or "U+" in before or _HEX_BEFORE.search(before))


def _locate_issued_cards(found: Candidate) -> Iterator[Span]:
    """A run of digit groups may hold a card among other numbers, such as an expiry date or a second card."""
    groups = re.split("[ .-]", found.value)
    if len(groups) > _MOST_GROUPS or in_hex_table(found) or found.before.endswith(("[.", "[*", "0_")):
        return
    sizes = tuple(map(len, groups))
    index = start = 0
    while index < len(groups):
        taken = 1
        for layout in (_LAYOUTS if len(groups) > 1 else (sizes,)) if groups[index][0] in "123456" else ():
            digits = "".join(groups[index : index + len(layout)])
            issued = _ISSUED.fullmatch(digits[:16] if len(layout) == 5 else digits)
            if not issued or sizes[index : index + len(layout)] != layout or not _passes_luhn(digits):
                continue
            end = start + len(digits) + len(layout) - 1
            continues = end == len(found.value) and found.group("rest")
            if not continues and (start or not _JOINED.search(found.before[-6:])):
                taken = len(layout)
                yield start, end
                break
        start += sum(sizes[index : index + taken]) + taken
        index += taken


def _could_be_card(found: Candidate) -> bool:
    digits = re.sub("[ .-]", "", found.value)
    return (
        12 <= len(digits) <= 19
        and len(set(digits)) > 1
        and _passes_luhn(digits)
        and not _TIMESTAMP.fullmatch(digits)
        and stands_alone(found)
    )


def _is_rare_card(found: Candidate) -> bool:
    issued = _RARELY_ISSUED.fullmatch(re.sub("[ .-]", "", found.value))
    return bool(issued) and _could_be_card(found) and not _REFERENCE_BEFORE.search(found.before[-24:])


def _is_named_card(found: Candidate) -> bool:
    if not _could_be_card(found):
        return False
    return found.follows(_CARD_CUE) or (_is_rare_card(found) and found.follows(_PAYMENT_CUE))


_VERSION_BEFORE = regex(
    r"(?:(?i:(?=[vrbscofkldu.])(?:version|\bver|\bv|release|build|\brev|section|chapter|clause|\boid|ObjectIdentifier|firmware|\bsec\.?"
    r"|rfc ?\d+,?"
    r"|kernel|\blinux|driver|\bsdk|(?:up|down)graded?|bump(?:ed)?|\.so\.|\.dylib\.))s?"
    r"(?: is| to| of)?[\s_\"':=(>]{0,6}|[=<>~!]=|[<>~!]= |~> |[\w\]][<~^]|[\"' ][~^]|(?<!ip)(?<!IP)(?<=[A-Za-z])-"
    r"|(?<![\w/.])[A-Z][A-Za-z]{1,20}/|\d\.|\xa7 ?|\w\.[\w-]+:[A-Za-z][\w.-]*:|## \[?)\Z"
)
_VERSION_GOES_ON = (
    r"\.\d|\.(?:tar|tgz|zip|dist|egg|jar|post|dev|Final|RELEASE|GA)|-(?:(?:py|cp)\d|SNAPSHOT|beta|alpha|rc)|-\d\d?\b"
)
_NETWORK_BEFORE = regex(
    r"(?i)(?:(?<![a-z])(?:ips?|ipv4|inet|dns|ping|from|via|src|dst|peer|dig|ssh|nc|telnet|curl|gw)(?![a-z])|addr"
    r"|host|server"
    r"|client|remote|gateway|proxy|connect|resolv|route|allow|deny|block|listen|bind|forwarded|origin"
    r"|source)\w*(?: (?:is|at|to|for))?\W{0,8}(?:[\d.]+\W{1,4})?\Z|://\Z|\sA\s+\Z"
)
_SVG_PATH = regex(
    r"""(?:\b(?:d|points|path)=?[:\s]*\\?["'][Mm]"""
    r"""|[\d.][MmLlHhVvCcSsQqTtAaZz-]-?[\d.]+[ ,-])[\d\s.,MmLlHhVvCcSsQqTtAaZz-]*\Z"""
)


def in_svg_path(found: Candidate) -> bool:
    """Paths run their numbers together, as in `c.2-.04.17.05.28`."""
    path = found.before[-1:] in "0123456789 ,.-MmLlHhVvCcSsQqTtAa" and _SVG_PATH.search(found.before)
    return bool(path and re.search(r"[\d.][A-Za-z]|[\"'][Mm]", path[0])) or found.before.endswith(("-.", " ."))


_OCTET = r"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
# Loopback, "any" and netmasks identify nobody, and a coding agent meets them all day.
_TELLING_IPV4 = regex(rf"(?!(?:0|127|255)\.){_OCTET}(?:\.{_OCTET}){{3}}")


_OIDS = ("2.5.", "1.3.101.", "1.3.132.", "1.2.840.", "2.23.")
_WELL_KNOWN = ("1.1.1.1", "1.0.0.1", "8.8.8.8", "8.8.4.4", "9.9.9.9", "1.2.3.4")


def _is_ipv4(found: Candidate) -> bool:
    if not _TELLING_IPV4.fullmatch(found.value) or found.group("version"):
        return False
    if _VERSION_BEFORE.search(found.before[-40:]) or in_svg_path(found):
        return False
    # Few addresses have parts as small as those of a version or a section's number. These need more to speak for them.
    first, *others = map(int, found.value.split("."))
    small = sum(part < 20 for part in others)
    like_a_version = (first < 40 and first != 10 and small >= 2 and max(others) < (100 if first > 9 else 200)) or (
        first < 160 and first != 10 and others[0] == others[2] == 0
    )
    like_a_version = like_a_version or found.value.startswith(_OIDS)
    if not like_a_version or found.group("network") or found.value in _WELL_KNOWN:
        return True
    return bool(_NETWORK_BEFORE.search(found.context[-40:].rpartition("\n")[2]))


def _is_mapped_ipv4(found: Candidate) -> bool:
    return bool(_TELLING_IPV4.fullmatch(found.value.rpartition(":")[2]))


def _locate_ipv6(found: Candidate) -> Iterator[Span]:
    value = found.value if found.value.endswith("::") else found.value.removesuffix(":")
    groups = [group for group in value[:50].split(":") if group]
    # Slices (`a[10::2]`), scopes (`Face::add`) and fingerprints also parse as addresses.
    plausible = len(groups) > 2 or (len(groups) == 2 and re.fullmatch("(?i)[23f][0-9a-f]{3}", groups[0]))
    if not plausible or max(map(len, groups)) < 3 or not re.search(r"\d", value) or re.search(r"\w\[\Z", found.before):
        return
    try:
        socket.inet_pton(socket.AF_INET6, value)
    except OSError:
        return
    yield 0, len(value)


_IBAN_CUE = Cue(words.IBAN)


def _locate_iban(found: Candidate) -> Iterator[Span]:
    """A short word after a spaced IBAN looks like its last group, so shorter readings are tried too."""
    from stdnum import iban

    value = found.value
    while len(value) >= 15:
        if re.search(SIX_DIGITS, value + " ") and iban.is_valid(value, check_country=False):
            yield 0, len(value)
            return
        value = value[: max(value.rfind(" "), value.rfind("-"), 0)]
    # One that is called an IBAN is someone's account even with a digit wrong.
    if (named := re.match(r"[A-Z]{2}\d\d(?:[ -]?[A-Z0-9]){8,29}\d", found.value)) and found.follows(_IBAN_CUE):
        yield from [named.span()] if re.search(SIX_DIGITS, named[0] + " ") else ()


_PASSPORT_WORDS = "passport|passeport|pasaporte|reisepass"
_PASSPORT_CUE = Cue(words.PASSPORT)
_PASSPORT = (
    rf"{START}(?P<value>[A-Za-z]{{0,3}}\d{{6,9}}[A-Z]?|[A-Z0-9]{{9}}|\d\d ?\d\d \d{{6}}|\d\d \d{{7}}"
    r"|[A-Z]{1,2}[ -]\d{6,8})\b"
)
_MIXED = r"\d[A-Z]{1,3}\d[A-Z0-9]{2,5}\b"
_HEX = "[0-9A-Fa-f]"


def _could_be_passport(found: Candidate) -> bool:
    return sum(map(str.isdigit, found.value)) >= 3 and stands_alone(found)


DETECTORS = (
    Detector("email", _EMAIL, rf"[\w.+\x80-\xff-]{_AT_DOMAIN}", locate=_locate_email, sign=_AT_DOMAIN),
    Detector(
        "ssn",
        rf"{START}(?P<value>\d{{3}}-\d\d-\d{{4}})(?P<rest>-\d)?",
        r"\d{3}-\d\d-\d{4}",
        accept=_is_issuable_ssn,
        sign=SIX_DIGITS,
    ),
    Detector(
        "ssn",
        rf"{START}(?P<value>{_NINE_DIGITS})(?P<rest>[.-]\d)?",
        _NINE_DIGITS,
        accept=lambda found: stands_alone(found) and found.follows(_SSN_CUE),
        cues=(_SSN_CUE,),
        sign=SIX_DIGITS,
    ),
    Detector(
        "ssn", rf"{START}(?P<value>{_NINE_DIGITS}){_SSN_AFTER}\b", rf"\d{_SSN_AFTER}", stands_alone, sign=SIX_DIGITS
    ),
    Detector(
        "credit_card",
        _CARD,
        rf"(?:^|[^\d])(?:[2-6]\d{{13,15}}|1800\d{{11}})(?:[^\d]|$)|{_GROUPED}",
        locate=_locate_issued_cards,
        sign=SIX_DIGITS,
    ),
    Detector(
        "credit_card",
        _CARD,
        rf"\d{{12}}|{_GROUPED}",
        accept=_is_named_card,
        cues=(_CARD_CUE, _PAYMENT_CUE),
        sign=SIX_DIGITS,
    ),
    Detector(
        "credit_card", rf"{_CARD_DIGITS}{_CARD_AFTER}\b", rf"\d{{3}}{_CARD_AFTER}", _is_rare_card, sign=SIX_DIGITS
    ),
    Detector(
        "ip_address",
        rf"{START}(?P<value>\d{{1,3}}(?:\.\d{{1,3}}){{3}})"
        rf"(?P<rest>(?P<version>{_VERSION_GOES_ON})|(?P<network>:\d\d|/\d\d?\b| - - | port |\t))?",
        r"\d\.\d{1,3}\.\d{1,3}\.\d",
        accept=_is_ipv4,
    ),
    Detector(
        "ip_address",
        rf"{START}(?P<value>{_HEX}{{1,4}}:{_HEX}{{0,4}}(?::{_HEX}{{0,4}})+(?:(?:\.\d{{1,3}}){{3}})?)",
        rf"{_HEX}::{_HEX}|:{_HEX}{{1,4}}::|(?::{_HEX}{{1,4}}){{5}}",
        locate=_locate_ipv6,
    ),
    Detector("ip_address", r"\B(?P<value>::(?i:ffff):\d{1,3}(?:\.\d{1,3}){3})", "::(?i:ffff):", _is_mapped_ipv4),
    Detector(
        "iban",
        rf"{START}(?P<value>[A-Za-z]{{2}}\d\d(?:[A-Za-z0-9]{{11,30}}"
        r"|(?:[ -][A-Za-z0-9]{4}){2,7}(?:[ -][A-Za-z0-9]{1,4})?)\b)",
        r"(?:^|[^A-Za-z0-9]|\\[nrt]|[\d\[;][mK])[A-Za-z]{2}\d\d"
        r"(?:[A-Za-z0-9]{11}|[ -][A-Za-z0-9]{4}[ -][A-Za-z0-9]{4}[ -])",
        locate=_locate_iban,
        sign=SIX_DIGITS,
    ),
    Detector(
        "passport",
        rf"{_PASSPORT}(?P<rest>[.-]\d)?",
        accept=lambda found: _could_be_passport(found) and found.follows(_PASSPORT_CUE),
        cues=(_PASSPORT_CUE,),
        gates=(SIX_DIGITS, _MIXED),
    ),
    Detector(
        "passport",
        _PASSPORT + named_after(_PASSPORT_WORDS),
        named_after(_PASSPORT_WORDS),
        accept=_could_be_passport,
        sign=f"(?i:{_PASSPORT_WORDS})",
    ),
)
