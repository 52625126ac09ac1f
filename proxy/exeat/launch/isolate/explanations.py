"""Says why a file operation failed and which key would open it, since the kernel can give only an error number.

A failure is recognised by the system's own words for it, on a line that names a path which the sandbox closes.
"""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from itertools import islice
from pathlib import Path

from exeat.launch.isolate.areas import Areas
from exeat.launch.isolate.inside.plan import Access

# Without the first letter, which Node and Go write in lower case.
_DENIED, _READ_ONLY, _BUSY = "ermission denied", "ead-only file system", "esource busy"
_NO_LOGIN, _IN_THE_WAY = "could not read Username for", "would be overwritten by checkout:"
"""Git's own words. It lists the files under the second, each after a tab."""
SIGNS = (_DENIED, _READ_ONLY, _BUSY, "o such file", "irectory nonexistent", _NO_LOGIN, _IN_THE_WAY)
_LOGINS_ARE_CLOSED = (
    "git's logins are closed in this sandbox; the proxy adds one only where the policy has a tool with `api: git` "
    "for the repository, and `credentials` for that tool"
)
_WAY_BACK = "{0} cannot be changed in this sandbox; after `git add {0}`, git switches to a branch with this version"

_SIGN = re.compile("|".join(SIGNS))
_QUOTED, _BARE = re.compile(r"""['"‘`]([^'"’`]++)['"’`]"""), re.compile(r"""[^\s'"‘’`:,;()]++""")
_LISTED = re.compile(r"^\t(.+?)\r?$", re.MULTILINE)
_AROUND = 400
_MAX_LINES, _MAX_SHOWN = 50, 200
_MAX_REMEMBERED = 20_000


def _failures_in(text: str) -> Iterator[tuple[str, str]]:
    """The first few lines that tell of one, each with its sign."""
    for sign in islice(_SIGN.finditer(text), _MAX_LINES):
        before = text[max(0, sign.start() - _AROUND) : sign.start()].rpartition("\n")[2]
        after = text[sign.end() : sign.end() + _AROUND]
        if sign[0] == _IN_THE_WAY:
            yield from ((name, _IN_THE_WAY) for name in _LISTED.findall(after))
        else:
            yield before + sign[0] + after.partition("\n")[0], sign[0]


class Explainer:
    def __init__(self, areas: Areas, protected: Mapping[Path, str], sealed: Collection[Path]) -> None:
        """`protected` has the whole explanation of each."""
        self._areas, self._protected, self._sealed = areas, protected, frozenset(sealed)
        self._holders = {folder: path for path in (*sealed, *protected) for folder in path.parents}
        # A history is sent again with every turn, and has to get the same notes each time.
        self._of_line = lru_cache(4096)(self._explain_line)
        self._of_outputs: dict[int, list[str]] = {}

    def of_output(self, text: str) -> list[str]:
        if not any(sign in text for sign in SIGNS):
            return []
        if (found := self._of_outputs.get(key := hash(text))) is None:
            found = list(filter(None, dict.fromkeys(self._of_line(*each) for each in _failures_in(text))))
            if len(self._of_outputs) >= _MAX_REMEMBERED:
                self._of_outputs.clear()
            self._of_outputs[key] = found
        return found

    def _explain_line(self, line: str, sign: str) -> str | None:
        if sign == _NO_LOGIN:
            return _LOGINS_ARE_CLOSED
        if sign == _IN_THE_WAY:  # An earlier checkout had to leave it as it was, and git takes that for a change.
            is_ours = line.isprintable() and self._areas.work / line in self._protected
            return _WAY_BACK.format(line) if is_ours else None
        return next(filter(None, (self._explain(path, sign) for path in self._paths_in(line))), None)

    def _paths_in(self, line: str) -> Iterator[Path]:
        """The last first: a shell starts the line with its own name."""
        for word in (*reversed(_QUOTED.findall(line)), *reversed(_BARE.findall(line.partition(": ")[2] or line))):
            if word.isprintable() and not word.isspace():
                path = Path(os.path.normpath(self._areas.expand(word)))
                yield next((to / path.relative_to(link) for link, to in self._shortcuts(path)), path)

    def _shortcuts(self, path: Path) -> Iterator[tuple[Path, Path]]:
        links = self._areas.links
        return ((each, Path(os.path.normpath(each.parent / links[each]))) for each in path.parents if each in links)

    def _explain(self, path: Path, sign: str) -> str | None:
        areas = self._areas
        shown, access = areas.shown(path)[:_MAX_SHOWN], areas.at(path)
        if path in self._sealed:
            return (
                f"{shown} is closed because it is a sensitive file; to open it, add it to rules.sensitive_files.allow"
            )
        if sign in (_DENIED, _READ_ONLY, _BUSY):
            if guarded := next((each for each in (path, *path.parents) if each in self._protected), None):
                return self._protected[guarded]
            if sign == _BUSY and path in self._holders and path != areas.work:
                return f"{shown} cannot be moved or removed, because {self._explain(self._holders[path], sign)}"
        if access == Access.READ and sign == _READ_ONLY:
            return f"{shown} is read-only in this sandbox; to change it, add it to rules.filesystem.writable"
        if access in (Access.CLOSED, Access.DENIED) and (sign == _READ_ONLY or self._is_on_host(path)):
            key = "writable" if sign == _READ_ONLY else "readable or writable"
            return f"{shown} is closed in this sandbox; to open it, add it to rules.filesystem.{key}"
        return None

    def _is_on_host(self, path: Path) -> bool:
        """Asks only about the outermost closed folder, so that the answer tells nothing of what is in it."""
        if path.parts[1:2] in (("dev",), ("proc",), ("run",), ("sys",)) or self._leads_to_an_area(path):
            return path in self._areas.access and self._areas.access[path] == Access.DENIED
        outermost = next(each for each in (*reversed(path.parents), path) if not self._leads_to_an_area(each))
        return self._areas.at(path) == Access.DENIED or os.path.lexists(outermost)

    def _leads_to_an_area(self, path: Path) -> bool:
        return any(area.is_relative_to(path) for area in self._areas.access)
