"""Files that hold secrets, told by name, and the tool calls that would open them."""

import fnmatch
import os
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

from exeat.checks.opened.arguments import opened_by
from exeat.checks.opened.words import TEMPLATE_WORDS, Glob
from exeat.policy import Rules
from exeat.turn import ToolCall
from exeat.violation import Reason, Violation

BUILT_IN = (
    *(".env", ".env.*", "*.env", ".secret", "*.secrets", "credentials.*", "*.pem", "*.key", "*.p12", "*.pfx", "*.jks"),
    *("id_rsa", "id_dsa", "id_ecdsa", "id_ed25519", ".htpasswd", ".pgpass", ".netrc", "_netrc", ".git-credentials"),
    ".aws/credentials",
)

_MAX_PATH = 4096
_MAX_SHOWN = 120
# Names that the built-in list covers, but that hold no secret. `example.key` is a key like any other.
_HARMLESS = re.compile(
    rf"(?:.*[._-])?(?:{'|'.join(TEMPLATE_WORDS)}|schema)(?:\.(?!(?:pem|key|p12|pfx|jks)$)\w+)?"
    r"|credentials\.(?:.*\.)?(?:pyi?|[cm]?[jt]sx?|go|rs|rb|java|kt|scala|swift|dart|php|cs|[ch](?:pp)?|cc|exs?|erl|lua"
    r"|vue|svelte|proto|tf|s?css|html?|mdx?|rst|adoc)"
    r"|\.env\.(?:d\.ts|md)"
)
# What a wildcard is tried against, beside the names that are listed in full.
_USUAL = (".env.local", ".env.production", "credentials.json")
_WILDCARD = re.compile(r"[*?]|\[[^]]*+\]?")


def is_sensitive_name(path: str | os.PathLike[str], patterns: Sequence[str] = (), allow: Sequence[str] = ()) -> bool:
    """Whether a POSIX or Windows path names a sensitive file. Case is ignored, and the disk is not read.

    A glob covers the end of the path from a separator on, so one without a slash is about the base name.
    """
    # Windows opens `.env.`, `.env ` and `.env::$DATA` as `.env`.
    normal = os.fspath(path)[-_MAX_PATH:].replace("\\", "/").lower().removesuffix("::$data").rstrip("/. ")
    is_built_in = _covers(BUILT_IN, normal) and not _HARMLESS.fullmatch(normal.rpartition("/")[2][-255:])
    if not is_built_in and not (patterns and _covers(tuple(patterns), normal)):
        return False
    return not _covers(tuple(allow), normal)


def check_sensitive_files(call: ToolCall, rules: Rules) -> Violation | None:
    section = rules.sensitive_files
    if section is None:
        return None
    for path in opened_by(call):
        names = _aimed_at(path, section.patterns) if isinstance(path, Glob) else (path.rstrip("*"),)
        if any(is_sensitive_name(name, section.patterns, section.allow) for name in names):
            shown = "".join(each if each.isprintable() else "?" for each in path[-_MAX_SHOWN:])
            message = f"{call.name} would open the sensitive file {shown}; list it under rules.sensitive_files.allow"
            return Violation(Reason.CONTENT_VIOLATION, "rules.sensitive_files", message, subject=shown)
    return None


def _aimed_at(glob: str, patterns: Sequence[str]) -> Iterator[str]:
    """Names that a glob singles out. `.e*` and `~/.ssh/*` are after a secret; `*` and `*.json` only might meet one."""
    folder, slash, name = glob[-_MAX_PATH:].lower().rpartition("/")
    yield glob.rstrip("*")
    if len(name) > _MAX_SHOWN:
        return
    stem, dot, extension = name.rpartition(".") if "." in name[1:] else (name, "", "")
    spelled = len(_WILDCARD.sub("", stem))
    is_aimed = name.startswith(".") or folder.endswith((".ssh", ".aws")) or spelled >= (3 if name[:1] == "*" else 2)
    for listed in (*BUILT_IN, *_USUAL, *patterns):
        base = listed.lower().rpartition("/")[2]
        if base.startswith("*."):
            if len(_WILDCARD.sub("", extension)) >= 2 and fnmatch.fnmatchcase(base[2:], extension):
                yield folder + slash + stem + dot + base[2:]
        elif is_aimed and "*" not in base and fnmatch.fnmatchcase(base, name):
            yield folder + slash + base


def _covers(globs: tuple[str, ...], path: str) -> bool:
    by_name, by_path = _compiled(globs)
    if by_name.match(path.rpartition("/")[2]):
        return True
    return "/" in path and by_path.match("/" + os.path.normpath(path).replace("\\", "/")) is not None


@lru_cache(maxsize=256)
def _compiled(globs: tuple[str, ...]) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """`fnmatch` writes expressions that cannot backtrack past a `*`."""
    normal = [glob.replace("\\", "/").lower().removeprefix("**/") for glob in globs]
    names = [fnmatch.translate(glob) for glob in normal if "/" not in glob]
    paths = [fnmatch.translate("*/" + glob.lstrip("~/")) for glob in normal if "/" in glob]
    return re.compile("|".join(names) or "(?!)"), re.compile("|".join(paths) or "(?!)")
