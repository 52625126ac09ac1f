"""The roles that a piece of text can have, and the paths in one whose role is not known."""

import re
from collections.abc import Iterator
from enum import Enum, auto
from urllib.parse import unquote


class Role(Enum):
    TEXT = auto()
    """A message, a filter or content. It opens nothing."""
    NAME = auto()
    """It is not opened, but may be printed for another command to open."""
    FILE = auto()
    GLOB = auto()
    """A pattern by which a program chooses the files that it opens."""
    OPERAND = auto()
    """Anything: a path, a setting with a path in it, a command line or a message."""
    DATA = auto()
    """Text, or a file after `@`."""
    SCRIPT = auto()
    """Shell source."""
    CODE = auto()
    """Source in another language."""
    SED = auto()
    PATCH = auto()
    PROGRAM = auto()
    """A file of source that an interpreter runs."""
    ARGV = auto()
    """This word and those after it are a command."""
    LINE = auto()
    """This word and those after it are joined, and run by a shell."""


class Glob(str):
    """A word with wildcards that will be expanded."""

    __slots__ = ()


TEMPLATE_WORDS = ("example", "sample", "template", "tmpl", "tpl", "dist")
"""In a file's name, they say that it holds no real values."""

_WORD = re.compile(r"""[^\s"'`;&|<>(){}\[\],=@]++""")
_QUOTING = str.maketrans("$", " ", "\"'\\")
_NOT_FILES = frozenset({"process.env", "import.meta.env", "deno.env", "bun.env", "rails.env", ".key"})
_DOTTED = re.compile(
    r"[^/\\]++(?<=\.key)|[^/\\]++(?:(?<=.\.env)|(?<=.\.secrets))"
    r"|credentials\.(?!json|ya?ml|xml|csv|txt|ini|toml|db|conf|cfg|properties)[^/\\]*+",
    re.IGNORECASE,
)
_NAMESPACED = re.compile(r"(?:\w++\.)++(?:Key|Env|Secrets)")
_WEB = re.compile(r"(?:git\+)?(?:http|ws)s?://", re.IGNORECASE)
_NO_PATH = re.compile(_WEB.pattern + r"|\{\{|jsonpath=|custom-columns=", re.IGNORECASE)
_PIECE = re.compile(r"""([^=,:;@<>(){}"']++)(=?)""")
_PATCHED = re.compile(
    r"^[ \t]*+\*\*\* (?:\w{3,6} File|Move to): ([^\r\n]++)|^--- ([^\t\r\n]++)[^\n]*+\n\+\+\+ ([^\t\r\n]++)",
    re.MULTILINE,
)


def may_be_identifier(word: str) -> bool:
    """Whether a name is as likely a field, such as `item.key`, as a file."""
    return _DOTTED.fullmatch(word) is not None


def located(text: str) -> str:
    """The path of a URL, which is empty for a page on the web. Anything else is a path already."""
    if "://" not in text:
        return text
    return "" if _WEB.match(text) else unquote(text.partition("?")[0].partition("#")[0])


def in_operand(word: str) -> Iterator[str]:
    """The word, and its parts: `HEAD:path`, `if=path`, `@path`, `path:/mount:ro`."""
    if word.startswith(("!", ":!", ":^", ":(exclude")) or word.lower() in _NOT_FILES or _NAMESPACED.fullmatch(word):
        return
    if rest := _NO_PATH.search(word):
        word = word[: rest.start()]
    word = located(word)
    pieces = _PIECE.findall(word)
    if len(pieces) == 1 and pieces[0][0] == word:
        yield word
        return
    for piece, is_setting in pieces:
        if piece.lower() not in _NOT_FILES and not (is_setting and may_be_identifier(piece)):
            yield piece


def in_any_word(text: str) -> Iterator[str]:
    """Every word counts. This is for a command that cannot be parsed."""
    for word in dict.fromkeys(_WORD.findall(text) + _WORD.findall(text.translate(_QUOTING))):
        if word.lower() not in _NOT_FILES:
            yield located(word).rpartition(":")[2]
            yield located(word)


def in_patch(text: str) -> Iterator[str]:
    """The files that a unified diff, or a patch in Codex's format, changes."""
    return (path.strip() for paths in _PATCHED.findall(text) for path in paths if path)
