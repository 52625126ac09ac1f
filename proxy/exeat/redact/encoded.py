"""Chooses the base64 files in a message that are judged by their content, and not as one value."""

from bisect import bisect_right
from collections.abc import Sequence

from exeat.apis import Role
from exeat.formats import Edit, Piece, apply_edits, parse_body
from exeat.formats.base64_files import EncodedFile, could_hold, encoded_files
from exeat.formats.pieces import texts_of
from exeat.redact.finding import Finder, Found, Hit, RoleAt, disjoint, role_at
from exeat.redact.issued import Message, Site
from exeat.redact.origins import Origins
from exeat.redact.plan import Direction

_SHORTEST_FILE = 16
_PSEUDONYM = b"EXEAT_"


def files_to_open(
    finder: Finder, origins: Origins | None, pieces: Sequence[Piece], role: RoleAt, found: Found, direction: Direction
) -> list[tuple[int, EncodedFile]]:
    """Each with the index of its piece. The findings that cover them are taken out of `found`.

    For a model, a file with a secret stays one pseudonym, which can be restored wherever the model copies it.
    """
    expects_echo = bool(origins and direction == "response" and origins.echo_watch)
    may_restore = bool(origins and direction == "request" and origins.has_values)
    if not (found.hits or expects_echo or may_restore) or (origins and origins.is_with_model):
        return []
    wanted = {index for index, hits in found.hits.items() if any(map(_may_be_in_file, hits))}
    for index, text in enumerate(texts_of(pieces)) if expects_echo or may_restore else ():
        is_candidate = len(text) >= _SHORTEST_FILE and (expects_echo or could_hold(text, _PSEUDONYM))
        if is_candidate and role_at(role, pieces[index]) is not Role.OPAQUE:
            wanted.add(index)
    opened, message = [], Message(pieces)
    for index in sorted(wanted):
        hits = found.hits.get(index, [])
        secrets = _secrets(hits)
        files = [
            file
            for file in encoded_files(pieces[index].text)
            if _PSEUDONYM in file.data or (not file.is_one_value if _touches(secrets, file) else expects_echo)
        ]
        if origins and secrets and files:  # A cursor works only whole, whatever it has inside.
            site = Site(pieces[index].text, message, pieces[index])
            whole = [hit for hit in secrets if origins.is_for_use(hit, site, direction)]
            files = [file for file in files if not _touches(whole, file)]
        if secrets and files:
            files = _not_secret_as_a_whole(finder, pieces[index], files, direction)
            found.hits[index] = [hit for hit in hits if hit.label.content or not _is_inside(files, hit)]
        opened += [(index, file) for file in files]
    return opened


def _not_secret_as_a_whole(
    finder: Finder, piece: Piece, files: list[EncodedFile], direction: Direction
) -> list[EncodedFile]:
    """One that is still found without the values in it, as under the name `password`, is one value."""
    masked, moved, grown = [], [], 0
    for file in files:
        document = parse_body(file.data, None)
        inside = finder.find(document.pieces, Role.TEXT, direction).hits
        masks = {at: [Edit(hit.start, hit.end, "<REDACTED>") for hit in hits] for at, hits in inside.items()}
        masked.append(edit := file.holding(document.rewrite(masks)))
        moved.append(file._replace(start=file.start + grown, end=file.start + grown + len(edit.text)))
        grown = moved[-1].end - file.end
    left = finder.find([piece._replace(text=apply_edits(piece.text, masked))], Role.TEXT, direction)
    secrets = _secrets(left.hits.get(0, ()))
    return [
        file for file, now in zip(files, moved, strict=True) if _PSEUDONYM in file.data or not _touches(secrets, now)
    ]


def _secrets(hits: Sequence[Hit]) -> list[Hit]:
    return disjoint([hit for hit in hits if hit.label.is_secret])


def _may_be_in_file(hit: Hit) -> bool:
    return hit.label.is_secret and hit.end - hit.start >= _SHORTEST_FILE


def _touches(hits: Sequence[Hit], file: EncodedFile) -> bool:
    """`hits` are disjoint."""
    at = bisect_right(hits, file.start, key=lambda hit: hit.end)
    return at < len(hits) and hits[at].start < file.end


def _is_inside(files: Sequence[EncodedFile], hit: Hit) -> bool:
    at = bisect_right(files, hit.start, key=lambda file: file.start)
    return at > 0 and hit.end <= files[at - 1].end
