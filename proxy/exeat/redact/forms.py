"""Remembers the setting in which a value was read and the form in which it was restored, so that both can be undone."""

import json
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence

from exeat.formats import Piece
from exeat.redact.history import of_lengths
from exeat.redact.vault import FORM, RESTORED, SETTING, Vault
from exeat.scan import quoting
from exeat.scan.quoting import Setting
from exeat.scan.restore import Restored, spliced
from exeat.violation import Reason, Violation

RULE = "exeat.restore"

_MAX_SETTINGS = 16
"""For one value."""


class Forms:
    """For one call. `learn` adds a row to `learnt`, and has it stored."""

    def __init__(
        self,
        vault: Vault,
        learnt: Vault,
        learn: Callable[[str, str], None],
        digest: Callable[[str], str],
        violate: Callable[[Violation], None],
    ) -> None:
        self._vault, self._learnt, self._learn, self._digest, self._violate = vault, learnt, learn, digest, violate

    @property
    def values(self) -> Mapping[str, str]:
        """By the forms in which they were restored."""
        return ChainMap(self._learnt.forms, self._vault.forms)

    def note_read(self, text: str, spans: Sequence[tuple[int, int]]) -> None:
        """The values at these places are about to be replaced."""
        if not any(quoting.depends_on_setting(text[start:end]) for start, end in spans):
            return
        first, last = text.rfind("\n", 0, spans[0][0]) + 1, text.find("\n", spans[-1][1])
        lines, within = text[first : last if last >= 0 else None], [(a - first, b - first) for a, b in spans]
        for (start, end), setting in zip(spans, quoting.settings_at(lines, within, quoting.AS_READ), strict=True):
            if quoting.depends_on_setting(value := text[start:end]):
                known = self._settings(value)
                if setting in known or len(known) < _MAX_SETTINGS:
                    self._remember(SETTING, value, setting)

    def fit(self, value: str, setting: Setting, *, is_strict: bool) -> str:
        form, obstacle = quoting.fit(value, self._settings(value), setting)
        if obstacle and is_strict:
            message = f"a pseudonym stands {obstacle}, and its value cannot be written there; use double quotes"
            self._violate(Violation(Reason.CONTENT_VIOLATION, RULE, message))
        if value not in form:
            self._remember(FORM, form, value)
        return form

    def note_restored(self, text: str, restored: Sequence[Restored]) -> None:
        """Without the white space around the text, which some clients trim."""
        whole, spans = spliced(text, restored), []
        grown, whole = -_lead(whole), whole.strip()
        for start, end, form in restored:
            spans.append((start + grown, start + grown + len(form), text[start:end]))
            grown += len(form) - (end - start)
        self._learn(self._name_of(whole), json.dumps([len(whole), spans]))

    def restored_before(self, pieces: Sequence[Piece]) -> Iterator[tuple[int, list[tuple[int, int, str]]]]:
        """The pieces that a model wrote with pseudonyms in them, and where each of those stood."""
        lengths = self._vault.restored_lengths
        for index in of_lengths(pieces, lengths) if lengths else ():
            piece = pieces[index]
            if row := self._vault.row(name := self._name_of(piece.text.strip())):
                self._learn(name, row)  # For as long as the conversation goes on.
                lead, size = _lead(piece.text), len(piece.text)
                yield index, [(max(0, a + lead), min(size, b + lead), each) for a, b, each in json.loads(row)[1]]

    def _settings(self, value: str) -> list[Setting]:
        """Sorted, so that every worker picks the same one."""
        return sorted({*self._vault.settings.get(value, ()), *self._learnt.settings.get(value, ())})

    def _name_of(self, text: str) -> str:
        return RESTORED + self._digest(text)

    def _remember(self, kind: str, *row: object) -> None:
        text = json.dumps(row)
        self._learn(kind + self._digest(text), text)


def _lead(text: str) -> int:
    return len(text) - len(text.lstrip())
