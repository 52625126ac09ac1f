import doctest
import re
import sys
import unicodedata
from importlib import import_module

import pytest

from exeat.scan import DEFAULT_PII
from exeat.scan.identifiers import SCHEMES
from tests.support.scanning import found, scanner

CHECKED = [row for row in SCHEMES if row[3][0] != "["]


def example(name):
    """A valid number from the module's own manual."""
    module = import_module(f"stdnum.{name}")
    sources = "".join(each.source for each in doctest.DocTestParser().get_examples(module.__doc__))
    return next(module.compact(each) for each in re.findall(r"\('([^']+)'", sources) if module.is_valid(each))


@pytest.mark.parametrize(("country", "category", "names", "modules"), CHECKED)
def test_a_schemes_number_needs_its_name(country, category, names, modules):
    number, using = example(modules.split()[0]), scanner([category])
    for name in names.replace("*", "").split(", "):
        assert found(f"{name}: {number}", using=using) == [(category, number)]
        assert found(number, name, using) == [(category, number)]
    assert found(f"parcel: {number}", using=using) == []


@pytest.mark.parametrize("category", ["national_id", "tax_id"])
def test_at_least_25_countries_have_a_checksum(category):
    assert len({row[0] for row in CHECKED if row[1] == category}) >= 25


@pytest.mark.parametrize("text", ["PESEL: 44051401358", "DNI: 12345678A", "CPF 390.533.447-06", "BSN 111222334"])
def test_a_wrong_checksum_is_no_finding(text):
    assert found(text) == []


@pytest.mark.parametrize(
    ("text", "category"),
    [("MRN: 00482913", "medical_id"), ("DOB 1965-06-24", "date_of_birth"), ("acct 483920175566", "bank_account")],
)
def test_they_are_off_by_default(text, category):
    assert [name for name, _ in found(text)] == [category]
    assert found(text, using=scanner(DEFAULT_PII)) == []


def test_every_scripts_digits_are_read():
    zeros = [code for code in range(sys.maxunicode) if unicodedata.decimal(chr(code), None) == 0]
    for zero in zeros:
        number = "536-90-4399".translate({ord("0") + digit: zero + digit for digit in range(10)})
        assert found(f"is {number}.") == [("ssn", number)]
    assert len(zeros) > 60


def test_a_header_reaches_down_a_long_table_but_not_through_running_text():
    rows = "name,city,ssn\n" + "Ann,Oslo,none\nand two lines\nthat are no rows\n" * 200
    assert found(f"{rows}Bob,Rome,536904399\n") == [("ssn", "536904399")]
    assert found(f"{rows}and a third\nBob,Rome,536904399\n") == []
