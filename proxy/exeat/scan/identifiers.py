"""National IDs, tax numbers, bank accounts, medical numbers and dates of birth: a word that names it, then a check."""

import re
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from importlib import import_module
from itertools import chain
from typing import NamedTuple

from exeat.scan import words
from exeat.scan.cues import Cue
from exeat.scan.deferred import regex
from exeat.scan.detector import SIX_DIGITS, START, Candidate, Detector, Span
from exeat.scan.pii import stands_alone

# Country, category, the number's names as in `exeat.scan.words`, and how it is checked: by modules of python-stdnum,
# or by a pattern for the number without its separators where there is no checksum.
SCHEMES = (
    ("AR", "national_id", "dni", "ar.dni"),
    ("AR", "tax_id", "cuit, cuil", "ar.cuit"),
    ("AR", "bank_account", "cbu", "ar.cbu"),
    ("AT", "national_id", "sozialversicherungsn*, svnr, sv nummer", "at.vnr"),
    ("AT", "tax_id", "abgabenkontonummer, uid nummer", "at.tin at.uid"),
    ("AU", "tax_id", "tfn, tax file number, abn", "au.tfn au.abn"),
    ("BE", "national_id", "rijksregisternummer, registre national, niss, insz, national number", "be.nn be.bis"),
    ("BG", "national_id", "егн, egn, лнч", "bg.egn bg.pnf"),
    ("BR", "national_id", "cpf", "br.cpf"),
    ("BR", "tax_id", "cpf, cnpj", "br.cpf br.cnpj"),
    ("CA", "national_id", "sin, social insurance, nas, assurance sociale", "ca.sin"),
    ("CA", "tax_id", "business number", "ca.bn"),
    ("CA", "medical_id", "phn", "ca.bc_phn"),
    ("CH", "national_id", "ahv, avs, ahvn13", "ch.ssn"),
    ("CL", "national_id", "rut", "cl.rut"),
    ("CL", "tax_id", "rut", "cl.rut uy.rut"),
    ("CN", "national_id", "身份证, 公民身份号码, resident identity", "cn.ric"),
    ("CN", "tax_id", "统一社会信用代码, uscc", "cn.uscc"),
    ("CO", "tax_id", "nit", "co.nit gt.nit"),
    ("CZ", "national_id", "rodné číslo, rodného čísla, rč, birth number", "cz.rc"),
    ("CZ", "tax_id", "dič", "cz.dic"),
    ("DE", "tax_id", "steuer id*, steueridentifikationsn*, identifikationsnummer, idnr, ust id*", "de.idnr de.vat"),
    ("DK", "national_id", "cpr, cprnummer*", "dk.cpr"),
    ("DK", "tax_id", "cvr", "dk.cvr"),
    ("EC", "tax_id", "ruc", "ec.ruc"),
    ("EE", "national_id", "isikukood*", "ee.ik"),
    ("ES", "national_id", "dni, nie", "es.dni es.nie"),
    ("ES", "tax_id", "nif, cif", "es.nif"),
    ("FI", "national_id", "henkilötunnu*, hetu, personal identity code", "fi.hetu"),
    ("FI", "tax_id", "y tunnus, veronumero", "fi.ytunnus fi.veronumero"),
    ("FR", "national_id", "nir, insee, sécurité sociale, sécu, carte vitale", "fr.nir"),
    ("FR", "tax_id", "numéro fiscal, spi, siren, siret", "fr.nif fr.siren fr.siret"),
    ("GB", "national_id", "national insurance, nino, ni number, ni no", "[A-Z]{2}[0-9]{6}[A-D]"),
    ("GB", "tax_id", "utr", "gb.utr"),
    ("GB", "medical_id", "nhs", "gb.nhs"),
    ("GB", "national_id", "nhs", "gb.nhs"),
    ("GB", "bank_account", "sort code", "[0-9]{6}"),
    ("GR", "national_id", "αμκα, amka", "gr.amka"),
    ("GR", "tax_id", "αφμ, afm", "gr.vat"),
    ("HK", "national_id", "hkid", "[A-Z]{1,2}[0-9]{6}[0-9A]?"),
    ("HR", "national_id", "oib", "hr.oib"),
    ("HU", "tax_id", "adószám*", "hu.anum"),
    ("ID", "national_id", "nik, ktp, nomor induk kependudukan", "id.nik"),
    ("ID", "tax_id", "npwp", "id.npwp"),
    ("IE", "national_id", "pps, ppsn", "ie.pps"),
    ("IL", "national_id", "*תעודת זהות, *מספר זהות, ת ז, teudat zehut", "il.idnr"),
    ("IN", "national_id", "aadhaar, aadhar, आधार*, uidai, voter id", "in_.aadhaar in_.epic"),
    ("IN", "tax_id", "pan, permanent account number, पैन, gstin", "in_.pan in_.gstin"),
    ("IS", "national_id", "kennital*", "is_.kennitala"),
    ("IT", "national_id", "codice fiscale, cod fisc, c f, fiscal code", "it.codicefiscale"),
    ("IT", "tax_id", "codice fiscale, cod fisc, c f, fiscal code, partita iva, p iva", "it.codicefiscale it.iva"),
    ("JP", "national_id", "マイナンバー, 個人番号, my number", "jp.in_"),
    ("JP", "tax_id", "法人番号", "jp.cn"),
    ("KE", "tax_id", "kra pin", "ke.pin"),
    ("KR", "national_id", "주민등록번호, 주민번호, rrn, resident registration", "kr.rrn"),
    ("KR", "tax_id", "사업자 등록 번호, 사업자 번호", "kr.brn"),
    ("LT", "national_id", "asmens kod*", "lt.asmens"),
    ("LV", "national_id", "personas kod*", "lv.pvn"),
    ("MX", "national_id", "curp", "mx.curp"),
    ("MX", "tax_id", "rfc", "mx.rfc"),
    ("MY", "national_id", "nric, mykad, kad pengenalan", "my.nric"),
    ("NL", "national_id", "bsn, burgerservicenummer*, sofinummer", "nl.bsn"),
    ("NO", "national_id", "fødselsnummer*, fodselsnummer*, fnr, personnummer*", "no.fodselsnummer"),
    ("NZ", "tax_id", "ird", "nz.ird"),
    ("PE", "national_id", "dni, cui", "pe.cui"),
    ("PE", "tax_id", "ruc", "pe.ruc"),
    ("PK", "national_id", "cnic", "pk.cnic"),
    ("PL", "national_id", "pesel*", "pl.pesel"),
    ("PL", "tax_id", "nip, regon", "pl.nip pl.regon"),
    ("PT", "national_id", "cartão de cidadão", "pt.cc"),
    ("PT", "tax_id", "nif, contribuinte", "pt.nif"),
    ("RO", "national_id", "cnp, cod numeric personal", "ro.cnp"),
    ("RO", "tax_id", "cui, cod fiscal", "ro.cf"),
    ("RU", "tax_id", "инн, inn", "ru.inn"),
    ("SE", "national_id", "personnummer*, personnr, samordningsnummer*", "se.personnummer"),
    ("SG", "national_id", "nric", "[STFGM][0-9]{7}[A-Z]"),
    ("SG", "tax_id", "uen", "sg.uen"),
    ("SI", "national_id", "emšo, jmbg", "si.emso"),
    ("TH", "national_id", "บัตรประชาชน, ประจำตัวประชาชน, thai id", "th.pin"),
    ("TH", "tax_id", "ผู้เสียภาษี", "th.tin"),
    ("TR", "national_id", "kimlik*, tckn, tc no", "tr.tckimlik"),
    ("TR", "tax_id", "vergi kimlik*, vergi numara*, vkn", "tr.vkn"),
    ("TW", "tax_id", "統一編號", "tw.ubn"),
    ("UA", "tax_id", "рнокпп, іпн, єдрпоу", "ua.rntrc ua.edrpou"),
    ("US", "tax_id", "itin, ptin", "us.itin us.ptin"),
    ("US", "tax_id", "ein, fein, tin", "[0-9]{9}"),
    ("US", "bank_account", "routing, aba, rtn", "us.rtn"),
    ("VN", "tax_id", "mã số thuế, mst", "vn.mst"),
    ("ZA", "national_id", "id number, id no, sa id, rsa id, south african id", "za.idnr"),
    ("EU", "tax_id", "vat, vatin, tva, btw, iva, mwst", "vatin"),
)
# After these, any number counts: they name no one scheme.
_ANY_NUMBER = {
    "national_id": words.NATIONAL_ID,
    "tax_id": words.TAX_ID,
    "bank_account": words.BANK_ACCOUNT,
    "medical_id": words.MEDICAL_ID,
}

_NUMBER = (
    r"(?:[A-Z]{1,5}[ -])?[A-Za-z]{0,6}\d[A-Za-z0-9]*"
    r"(?:[ ./+-]\d[A-Za-z0-9]*|-[A-Za-z][A-Za-z0-9]{0,3}\b| [A-Z]{1,2}\d?\b|\([\dA]\))*"
)
_SHORTEST, _LONGEST = 6, 40
_LETTERED = r"\d\d[A-Z]\d\d[A-Z]\d{3}|\d{4}[A-Z]\b|\d[A-Z]{2}\d-?[A-Z]{2}\d"
_DATE = regex(
    r"(?:19|20)\d\d([./-])[01]?\d\1[0-3]?\d(?:T\d\d)?|[0-3]?\d([./-])[0-3]?\d\2(?:19|20)\d\d|\d+\.\d\d?|0[xX].*"
    r"|\d\.\d+\.\d+\.\d+\..*"
)
_CLOUD_ACCOUNT = regex(r"(?i)\baws|amazon|arn:|\biam\b")


@cache
def _check(how: str) -> Callable[[str], bool]:
    if how[0] == "[":
        return lambda number: bool(re.fullmatch(how, re.sub(r"\W", "", number).upper()))
    modules = [import_module(f"stdnum.{name}") for name in how.split()]
    return lambda number: any(
        module.is_valid(each) for module in modules for each in {number, re.sub(r"\W", "", number)}
    )


def _is_any_number(number: str) -> bool:
    digits = re.sub(r"\D", "", number)
    is_long = len(digits) >= 6 or (len(digits) >= 4 and len(number) >= 9 and number.isupper())
    return (
        is_long
        and len(digits) <= 26
        and len(set(digits)) > 1
        and not digits.endswith("00000")
        and not _DATE.fullmatch(number)
    )


class _Scheme(NamedTuple):
    category: str
    cue: Cue
    how: str


_SCHEMES = (
    *(_Scheme(category, Cue(names.split(", ")), how) for _, category, names, how in SCHEMES),
    *(_Scheme(category, Cue(names), "") for category, names in _ANY_NUMBER.items()),
)
_ANY_CUE = Cue(dict.fromkeys(word for each in _SCHEMES for word in each.cue.words))


@lru_cache(maxsize=1024)
def _schemes_of(word: str) -> list[_Scheme]:
    return [each for each in _SCHEMES if each.cue.has(word)]


def _readings(value: str, start: int) -> Iterator[Span]:
    """A number or a word that follows after a space may be no part of it."""
    end = len(value)
    while end > start:
        yield start, end
        end = value.rfind(" ", 0, end)


def _classify(found: Candidate) -> Iterator[tuple[str, Span]]:
    """The nearest word decides. It may be the number's own prefix, as in `MRN-1234567`."""
    value = found.value[:_LONGEST] if len(found.value) <= _LONGEST else found.value[:_LONGEST].rpartition(" ")[0]
    if len(value) < _SHORTEST or value[:2] == "0x" or sum(map(str.isdigit, value)) < 4 or not stands_alone(found):
        return
    # grep joins a line of context to its number with a dash.
    number = r"\d+-" if re.search(r"\.[a-z]+-\Z", found.before) else ""
    own = re.match(number + r"[A-Za-z]{2,5}(?:(?P<spaced> )|-|(?=\d))", value)
    named = [(word, own.end() if own["spaced"] else 0) for word in _ANY_CUE.leading(own[0])] if own else []
    for word, start in chain(named, ((word, 0) for word in _ANY_CUE.leading(found.context))):
        if len(value) - start < _SHORTEST:
            continue
        spans = []
        for category, _, how in _schemes_of(word):
            if category == "bank_account" and _CLOUD_ACCOUNT.search(found.before):
                continue
            check = _check(how) if how else _is_any_number
            skipped = (start,) if start or not own else (own.end(),) if own["spaced"] and not how else (0, own.end())
            readings = (span for first in skipped for span in _readings(value, first))
            if span := next((span for span in readings if check(value[slice(*span)])), None):
                spans.append((category, span))
        if spans:
            yield from spans
            return


_BIRTH_CUE = Cue(words.DATE_OF_BIRTH)
_YEAR = r"(?:19|20)\d\d"
_MONTH = r"[A-Za-z\x{c0}-\x{1fff}]{3,12}\.?"
_DAY = r"[0-3]?\d"
_BIRTH = (
    rf"{START}(?P<value>{_YEAR}[./-][01]?\d[./-]{_DAY}|{_DAY}[./-] ?{_DAY}[./-] ?(?:{_YEAR}|\d\d)"
    rf"|{_YEAR}[01]\d[0-3]\d|[0-3]\d[0-3]\d{_YEAR}"
    rf"|{_YEAR} ?[年년] ?[01]?\d ?[月월] ?{_DAY} ?[日일]?"
    rf"|{_DAY}(?:st|nd|rd|th|er|\.)?(?: of | de |[ /-])?{_MONTH},?(?: de |[ /-])?(?:{_YEAR}|\d\d\b)"
    rf"|{_DAY} tháng [01]?\d,? (?:năm )?{_YEAR}"
    rf"|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{{0,6}}\.? {_DAY}(?:st|nd|rd|th)?,? {_YEAR})"
    r"(?P<rest>[.-]\d|T)?"
)
_DAY_AND_MONTH = r"\d[a-z.]{0,2}[ /-](?:de |of )?[A-Za-z\x80-\xff]{3,36}"
# Apart, each has a literal for Hyperscan to look for.
_DATED = (
    r"\d[./-] ?\d\d?[./-] ?\d\d",
    rf"\d(?:[a-z]{{2}})?,? {_YEAR}",
    r"\d\d ?(?:\xe5\xb9\xb4|\xeb\x85\x84)|\d th\xc3",
    rf"{_DAY_AND_MONTH}[.,]?(?: de)? {_YEAR}",
    rf"{_DAY_AND_MONTH}-\d\d",
    rf"{_DAY_AND_MONTH}/\d\d",
)


def _locate_birth(found: Candidate) -> Iterator[Span]:
    """`stat` prints a file's birth with its time."""
    is_a_file = found.line.strip() == "Birth:" and found.after == " "
    if found.group("rest") in ("", "T") and not is_a_file and found.follows(_BIRTH_CUE):
        yield 0, len(found.value.rstrip())


DETECTORS = (
    Detector(
        ("medical_id", "national_id", "tax_id", "bank_account"),
        rf"{START}(?P<value>{_NUMBER})(?P<rest>[:,]\d\d\b)?",
        classify=_classify,
        cues=(_ANY_CUE,),
        gates=(SIX_DIGITS, _LETTERED),
    ),
    Detector("date_of_birth", _BIRTH, locate=_locate_birth, cues=(_BIRTH_CUE,), gates=(SIX_DIGITS, *_DATED)),
)
