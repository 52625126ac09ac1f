"""Puts values back in a message's pieces, and in text that arrives in parts."""

import re
from collections.abc import Iterator, Sequence

from exeat.apis import Role
from exeat.formats import Edit, JsonPath, Piece
from exeat.formats.json_prefix import JsonPrefix
from exeat.formats.pieces import texts_of
from exeat.redact.finding import RoleAt, role_at
from exeat.scan import Restorer
from exeat.scan.quoting import PATCH_START, TEXT, Syntax
from exeat.scan.restore import Restored, needs_care

_FILE_KEYS = frozenset({"path", "file_path", "filePath", "filename", "file"})
_SHELL_KEYS = frozenset({"command", "commands", "cmd"})
_CALLS_TOOLS = re.compile(r"\btools\.\w++\(")
_LONGEST_LINE = 2**16


def restoring_edits(
    pieces: Sequence[Piece], role: RoleAt, restorer: Restorer, *, is_reply: bool = True
) -> dict[int, list[Edit]]:
    """A reply comes back as history, so what is restored in it is noted."""
    edits: dict[int, list[Edit]] = {}
    files: dict[JsonPath, str] | None = None
    for index, text in enumerate(texts_of(pieces)):
        if "EXEAT_" not in text or (found_in := role_at(role, piece := pieces[index])) is Role.OPAQUE:
            continue
        if not (found := restorer.find(piece.text)):
            continue
        syntax, is_argument = TEXT, found_in is Role.TOOL_ARGUMENTS
        if is_argument and needs_care(found):
            if files is None:
                files = {each.path[:-1]: each.text for each in pieces if each.key in _FILE_KEYS}
            syntax = _syntax_of(piece, pieces[index - 1], files)
        restored = restorer.fitted(piece.text, found, syntax, is_strict=is_argument)
        if is_reply:
            restorer.note(piece.text, restored)
        edits[index] = [Edit(*span) for span in restored]
    return edits


def _syntax_of(argument: Piece, before: Piece, files: dict[JsonPath, str]) -> Syntax:
    key, path = argument.key, argument.path
    if argument.text.startswith("*** Begin Patch"):
        return TEXT
    is_one_word = key != "commands" and bool(path) and type(path[-1]) is int and before.text not in ("-c", "-lc")
    if key in _SHELL_KEYS and not is_one_word:
        return Syntax("shell")
    if key in (None, "input") and _CALLS_TOOLS.search(argument.text):
        return Syntax("script")
    file = files.get(path[:-1]) or files.get(path[:-3], "")  # The latter is beside a list of edits.
    return Syntax(file=file, is_patch=key in ("diff", "patch"))


class TextSoFar:
    """Gives the values in each stretch of a stream the forms that they would get in the whole text."""

    def __init__(self, restorer: Restorer) -> None:
        self._restorer = restorer
        self.parts: list[str] = []
        """The stretches before the one that is being restored."""
        self._read = 0
        self._json = JsonPrefix()
        self._line, self._is_patch = "", False

    def fitted(self, text: str, found: Sequence[Restored]) -> Sequence[Restored]:
        if not needs_care(found):
            return found
        unread, self._read = "".join(self.parts[self._read :]), len(self.parts) + 1
        self._json.add(unread)
        self._pass(unread)
        restored = list(self._in_json(text, found)) or self._after(self._line, text, found, self._syntax)
        self._pass(text)
        return restored

    @property
    def _syntax(self) -> Syntax:
        return Syntax(is_patch=self._is_patch)

    def _pass(self, text: str) -> None:
        lines, _, line = (self._line + text).rpartition("\n")
        self._line, self._is_patch = line[-_LONGEST_LINE:], self._is_patch or bool(PATCH_START.search(lines))

    def _in_json(self, text: str, found: Sequence[Restored]) -> Iterator[Restored]:
        for token, inside in self._json.read(text, found) or ():
            before = token.text[: max(0, -token.start)]
            start = max(0, token.start)
            within = [(first - start, last - start, value) for first, last, value in inside]
            for first, last, form in self._after(before, token.text[len(before) :], within, Syntax("script")):
                yield first + start, last + start, form

    def _after(self, before: str, text: str, found: Sequence[Restored], syntax: Syntax) -> list[Restored]:
        by = len(before)
        moved = [(start + by, end + by, value) for start, end, value in found]
        return [
            (start - by, end - by, form) for start, end, form in self._restorer.fitted(before + text, moved, syntax)
        ]
