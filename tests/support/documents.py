"""Stands in for a scanner in the tests of formats, and cuts streams into chunks."""

import re
from itertools import pairwise

from exeat.formats import Edit, parse_body

ADDRESS = "ann@example.com"


def replace_in(document, value=ADDRESS, text="<EMAIL>"):
    edits = {
        index: [Edit(*match.span(), text) for match in re.finditer(re.escape(value), piece.text)]
        for index, piece in enumerate(document.pieces)
        if value in piece.text
    }
    return document.rewrite(edits)


def redact(data, content_type=None, value=ADDRESS, text="<EMAIL>"):
    return replace_in(parse_body(data, content_type), value, text)


def values(document):
    return [(piece.key, piece.text) for piece in document.pieces if not piece.is_key]


def chunks(data, cuts):
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return [data[start:end] for start, end in pairwise(edges)]


def places(value, path=()):
    """The path of everything inside a JSON value."""
    for key, item in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield (*path, key)
        yield from places(item, (*path, key))
