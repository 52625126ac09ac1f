"""Searches what a git push carries for secrets. Nothing in it can be replaced, so a finding refuses it or flags it."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from exeat.apis import Role
from exeat.apis.git.history import SHORT_ID, History
from exeat.apis.git.pack import GitObject, Type, too_large
from exeat.apis.git.protocol import Push, text_of
from exeat.formats import Piece, sniff
from exeat.formats.charsets import UTF_8, decode_text
from exeat.http_messages import HttpRequest
from exeat.redact.finding import Hit, hits_of
from exeat.redact.judge import Judge, Place
from exeat.redact.messages import has_metadata_to_drop
from exeat.redact.plan import Watch
from exeat.redact.uploads import GZIP_MAGIC, UploadSearch
from exeat.violation import Refused, Violation
from exeat.wording import printable

FIXED = "a push is never edited"
MOST_SEARCHED = 16
"""As a multiple of the largest request."""

_SLICE = 4 * 1024 * 1024
_OVERLAP = 64 * 1024
_CONTEXT = 512
"""How much on each side of a change is searched with it."""
_MOST_VALUES = 1000
"""Of one category. More could not change the verdict."""
_MOST_FOLLOWED = 16
_MOST_NAMED = 5
_GAP = re.compile(rb"\n{3,}+")
_STRING = re.compile(rb"[\t\n\r -~]{8,}+")


@dataclass(slots=True)
class _Secret:
    hit: Hit
    holders: list[tuple[GitObject, int | None]]
    """The objects that hold it, without their data, each with its line there."""


class PushSearch:
    """`watches` look only for secrets: every commit has its author's address, and source code is no tool's argument."""

    def __init__(self, judge: Judge, watches: tuple[Watch, ...]) -> None:
        self._judge, self._watches = judge, watches
        self._uploads = UploadSearch(judge)
        self._secrets: dict[str, _Secret] = {}
        self._counts: Counter[str] = Counter()
        self._held_by: dict[int, list[str]] = {}
        self._searched = 0

    @property
    def needs_pack(self) -> bool:
        return bool(self._watches) or self._judge.plan.rules.inspection.uninspectable == "block"

    def commands(self, push: Push, request: HttpRequest, decoded: bytes) -> None:
        """Refs and options are the tool's arguments, so content rules hold for them too."""
        pieces = [Piece(text) for text in (*(ref.name for ref in push.refs), *push.options)]
        found = self._judge.finder.find(pieces, Role.TOOL_ARGUMENTS, "request")
        for hits in found.hits.values():
            hits[:] = [hit for hit in hits if hit.label.content or hit.label.is_secret]
        self._judge.edits(pieces, found, Place("request", "ref or push option", FIXED))
        for value, hit, _ in self._in_text(text_of(push.remarks)):
            self._judge.decide(value, [hit], Place("request", "certificate or capabilities", FIXED))
        has_metadata_to_drop(self._judge, request.headers, request.body, decoded, Place("request", "body", FIXED))

    def skip(self, why: str) -> None:
        self._judge.skip("request", why)

    def add(self, found: GitObject) -> None:
        data = found.data if found.id else _GAP.sub(b"\n\n", found.data)
        charset = UTF_8 if found.type in (Type.COMMIT, Type.TAG) else sniff(data, None).charset
        if charset is None and found.type is Type.BLOB:
            self.skip("binary file")
        # What it keeps of its base is not searched again, but the first commit with a secret is the one to name.
        lines = {
            value: data.count(b"\n", 0, at) + 1 if charset else None
            for value in self._held_by.get(found.base or 0, ())
            if (at := data.find(value.encode("utf-8", "surrogatepass"))) >= 0
        }
        if found.base is None or charset not in (None, UTF_8) or self._changes_hold_any(found, charset):
            for value, hit, line in self._search(data, charset):
                if value not in self._secrets and self._counts[hit.label.name] < _MOST_VALUES:
                    self._secrets[value] = _Secret(hit, [])
                    self._counts[hit.label.name] += 1
                if value in self._secrets:
                    lines.setdefault(value, line)
        if lines:
            self._held_by[found.offset], bare = list(lines)[:_MOST_FOLLOWED], found._replace(data=b"", changes=())
            for value, line in lines.items():
                if len(holders := self._secrets[value].holders) < _MOST_VALUES:
                    holders.append((bare, line))

    def _changes_hold_any(self, found: GitObject, charset: str | None) -> bool:
        """Whether the whole is worth a search. A cut may make a finding, so these are not taken at their word."""
        spans: list[tuple[int, int]] = []
        for start, end in found.changes:
            begins = spans.pop()[0] if spans and spans[-1][1] >= start - _CONTEXT else max(0, start - _CONTEXT)
            spans.append((begins, end + _CONTEXT))
        if 2 * sum(end - start for start, end in spans) > len(found.data) or found.data.startswith(GZIP_MAGIC):
            return True
        around = b"\n".join(found.data[start:end] for start, end in spans)
        return any(value not in self._secrets for value, _, _ in self._search(around, charset))

    def _search(self, data: bytes, charset: str | None) -> Iterator[tuple[str, Hit, int | None]]:
        """Each value, with its line if the data is text."""
        self._searched += len(data)
        if self._searched > (most := MOST_SEARCHED * self._judge.plan.rules.inspection.max_request_bytes):
            raise too_large(f"the pack has over {most:,} bytes of new content")
        if charset is None:
            for layer in self._uploads.layers(data):
                yield from self._in_binary(layer)
            return
        if charset != UTF_8:
            data = decode_text(data, charset).text.encode("utf-8", "surrogatepass")
        for part, line in _slices(data):
            text, counted, at = part.decode("utf-8", "replace"), 0, line
            for value, hit, begins in sorted(self._in_text(text), key=lambda each: each[2]):
                counted, at = begins, at + text.count("\n", counted, begins)
                yield value, hit, at

    def _in_binary(self, data: bytes) -> Iterator[tuple[str, Hit, None]]:
        """Only its runs of text, which in compressed data are few."""
        for part, _ in _slices(data):
            strings = b"\0\n".join(_STRING.findall(part))
            for watch in self._watches if strings else ():
                for hit in hits_of(watch, watch.scanner.find_secrets(strings)):
                    yield strings[hit.start : hit.end].decode(), hit._replace(start=0, end=hit.end - hit.start), None

    def _in_text(self, text: str) -> Iterator[tuple[str, Hit, int]]:
        for watch in self._watches:
            for hit in hits_of(watch, self._judge.finder.scan(watch, [text], [None]).get(0, ())):
                yield text[hit.start : hit.end], hit._replace(start=0, end=hit.end - hit.start), hit.start

    def decide(self, history: History) -> None:
        """Counts every secret, and raises one refusal for all that the policy does not let pass."""
        refused: list[tuple[Violation, str]] = []
        order = {commit.id: index for index, commit in enumerate(history.commits)} if self._secrets else {}
        for number, (value, secret) in enumerate(self._secrets.items()):
            is_named = len(refused) < _MOST_NAMED and number < _MOST_VALUES
            where = min(_place(history, order, *each) for each in secret.holders)[1] if is_named else "pack"
            try:
                part = f"pack, in {where}," if number < _MOST_NAMED else "pack"
                self._judge.decide(value, [secret.hit], Place("request", part, FIXED))
            except Refused as refusal:
                refused.append((refusal.violation, f"{secret.hit.label.name} in {where}"))
        if refused:
            first, more = refused[0][0], len(refused) - _MOST_NAMED
            places = "; ".join(where for _, where in refused[:_MOST_NAMED]) + (f"; and {more} more" * (more > 0))
            it, each = ("a secret", "it") if len(refused) == 1 else (f"{len(refused)} secrets", "each")
            test_key = f", or list a test key in {first.rule}.exempt_values" * first.rule.startswith("rules.")
            advice = f"Take {each} out of the commit that adds it, by amending or rebasing{test_key}"
            raise Refused(replace(first, message=f"the push holds {it}: {places}. {advice}"))


def _slices(data: bytes) -> Iterator[tuple[bytes, int]]:
    """Each with the number of its first line. They overlap, so that none cuts a value that the others miss."""
    start, line = 0, 1
    while start < len(data):
        end = _line_end(data, start + _SLICE)
        yield data[start : _line_end(data, end + _OVERLAP)], line
        start, line = end, line + data.count(b"\n", start, end)


def _line_end(data: bytes, at: int) -> int:
    return data.find(b"\n", at, at + _OVERLAP) + 1 or min(at, len(data))


def _place(history: History, order: dict[str, int], found: GitObject, line: int | None) -> tuple[int, str]:
    """In words, after a rank that is lowest for the oldest commit."""
    if found.id and found.type in (Type.COMMIT, Type.TAG):
        made = found.id.hex()
        return order.get(made, len(order)), f"the message of {found.type.name.lower()} {made[:SHORT_ID]}"
    position = history.positions.get(found.id or b"")
    if found.missing:
        what = f"a change to the file that was {found.missing.hex()[:SHORT_ID]}"
    elif found.type is Type.TREE:
        what = "the name of a file"
    else:
        what = (printable(position.path) if position else "a file") + (f":{line}" if line else "")
    commit = (position and position.commit) or (history.commits[0] if len(order) == 1 else None)
    where = f"commit {commit.id[:SHORT_ID]}" if commit else f"one of {len(order)} commits" if order else "no commit"
    if position and commit:
        return order[commit.id], f"{what}, {where}"
    clue = (found.missing or found.id or b"").hex()[:SHORT_ID]
    return len(order) + (position is None), f"{what}, {where} (`git log --raw --find-object={clue}` shows it)"
