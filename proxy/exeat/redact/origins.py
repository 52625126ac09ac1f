"""Where a value was first seen decides where it may go. docs/redaction.md has the table that this follows."""

import hmac
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice, product
from typing import Literal, NamedTuple
from urllib.parse import quote

from exeat.audit.record import OriginCount
from exeat.formats import Piece, parse_json
from exeat.formats.base64_files import encoded_files
from exeat.formats.pieces import texts_of
from exeat.http_messages import HttpRequest
from exeat.policy import Rules
from exeat.redact.credentials import is_key_for
from exeat.redact.finding import Hit
from exeat.redact.forms import Forms
from exeat.redact.issued import (
    LARGEST_LOGIN,
    Exchange,
    Site,
    Spot,
    is_media_link,
    is_named_as_cursor,
    is_signing,
    issued,
    leads_to,
)
from exeat.redact.known import Literals, LiteralScanner, is_word_like, known_for, open_start
from exeat.redact.places import Counterpart, Headings, path_place, qualified
from exeat.redact.plan import Direction, Label, Plan, Watch
from exeat.redact.vault import PASS, Reading, Vault
from exeat.scan import PSEUDONYM, Restorer, Scanner, level_of
from exeat.scan.categories import LINK_SIGNATURE
from exeat.scan.replace import label_of
from exeat.scan.restore import Memory
from exeat.store.pseudonyms import READ
from exeat.violation import Reason, Violation

RULE = "exeat.origin"

type Action = Literal["kept", "restored", "unrestored"]

_MAX_READINGS = 10_000
"""Of one call. Past that, a value's pseudonym is not remembered."""
_MAX_ECHOES = 500
_MAX_READ_ECHOES = 100
_MODELS = "models"
"""In place of a host's name in a pass: the agent had the value from a model's reply."""
_ISSUED = "issued "
"""Before a host's name in a pass, since what is issued for a provider's host is not for its models. With no name, the
pass says only that the value was issued."""
# What a model may well make up though a server has said it too.
_GUESSABLE = re.compile(
    r"[A-Za-z][a-z_-]{2,23}+[0-9]{0,4}+!?|[a-z.]{1,16}+@(?:example|test)\.[a-z]{3}|(?:10|127|192\.168)\.[0-9.]{3,11}+"
)


class Verdict(NamedTuple):
    """On a pseudonym in a request."""

    value: str | None = None
    violation: Violation | None = None


class _Asking(dict[str, str]):
    """Lets a `Restorer` ask a function."""

    def __init__(self, ask: Callable[[str], str | None]) -> None:
        self.get = ask  # type: ignore[assignment, method-assign]


def restorer_of(ask: Callable[[str], str | None], memory: Memory) -> Restorer:
    return Restorer(_Asking(ask), memory)


def trusts_models(rules: Rules) -> bool:
    """A policy that writes `redact_output: true` has even a model's own writing redacted."""
    return not (rules.post_call.redact_output and "redact_output" in rules.post_call.model_fields_set)


class Origins:
    """For one call. What it learns goes into `unsaved`, which must be stored before the values travel."""

    def __init__(
        self,
        plan: Plan,
        key: bytes,
        vault: Vault,
        other: Counterpart,
        restores: frozenset[str],
        unsaved: dict[str, str],
        violate: Callable[[Violation], None],
    ) -> None:
        self._plan, self._key, self._other, self._restores, self._unsaved = plan, key, other, restores, unsaved
        self._vault, self._learnt = vault, Vault()
        self._violate = violate
        self._noted: set[tuple[str, Direction, Action, str]] = set()
        self._reading_count = 0
        self._is_reply = False
        self._request: HttpRequest | None = None
        self._in_links: set[str] = set()
        self._withheld: dict[str, str] = {}
        """The pseudonyms of the secrets that the response may repeat, by value."""
        self._withheld_literals: Literals | None = None
        self._headings: tuple[object, Headings] | None = None
        self._echoes = LiteralScanner()
        self._echo_labels: dict[str, Label] = {}
        # A tool whose responses pass unsearched may be a download, which an edit would break.
        if plan.rules.post_call.redact_output:
            self._expect_earlier_values()

    @cached_property
    def forms(self) -> Forms:
        return Forms(self._vault, self._learnt, self._learn, self._digest, self._violate)

    @property
    def is_with_model(self) -> bool:
        return self._other.is_model

    def expect_reply(self) -> None:
        """The response's body is what a model wrote."""
        self._is_reply = trusts_models(self._plan.rules)

    def expect_answer_to(self, request: HttpRequest) -> None:
        """A body too large for a login is let go, since only the collector frees this object."""
        self._request = request if len(request.body) <= LARGEST_LOGIN else replace(request, body=b"")

    @cached_property
    def _exchange(self) -> Exchange | None:
        return Exchange(self._request) if self._request else None

    # Findings.

    def keeps(self, hit: Hit, site: Site, direction: Direction, part: str, *, is_fixed: bool) -> bool:
        """Whether a finding that would be replaced goes on as it is. `part` is that of the message."""
        label, value = hit.label, hit.value_in(site.text)
        if direction == "request" and label.name in self._restores:
            is_kept = True
        elif label.strategy != "pseudonym":
            return False
        elif direction == "request":
            is_kept = self._passes(value, self._other.host) or any(map(self._is_here, self._readings(value)))
            is_kept = is_kept or self._is_in_use(hit, site, part, is_fixed)
            if not is_kept and self._other.writes_file() and self._passes(value, _MODELS):
                self._violate(_spoils_file(label))
        else:
            is_written = not hit.is_fetched and part != "header"
            if is_kept := is_written and self._is_reply and self._was_written(label, value):
                self.let_pass(value, _MODELS)
            is_kept |= self.is_handed_out(hit, site) or label.name == LINK_SIGNATURE
        if is_kept:
            self.note(label.category, direction, "kept", value)
        return is_kept

    def _was_written(self, label: Label, value: str) -> bool:
        if value in self._vault.pseudonyms:
            if self._passes(value, self._other.host):
                self.let_pass(value, self._other.host)  # For as long as the model goes on using it.
            return True
        if readings := self._readings(value):
            was_fetched = any(reading.server == self._other.server for reading in readings)
            if was_fetched or not _is_guessable(value, label):
                return False
        self.let_pass(value, self._other.host)
        return True

    def is_handed_out(self, hit: Hit, site: Site) -> bool:
        """Whether the response's finding was issued for the agent to use. If so, it may go where it is used."""
        if (hit.label.strategy, hit.label.action) != ("pseudonym", "redact") or not trusts_models(self._plan.rules):
            return False
        value, spot = hit.value_in(site.text), self._spot(hit, site)
        if (found := issued(site, spot, hit.label, self._other.host, self._exchange)) is None:
            return False
        # A secret that was withheld does not become readable by coming again as a cursor or a token.
        if value in self._vault.readings and not (self.is_issued(value) or (spot.link and spot.link.is_presigned)):
            return False
        for form, host in product(found.forms, ("", *found.hosts)):
            self.let_pass(form, _ISSUED + host)
        if found.is_link:
            self._in_links.add(value)
        return True

    def _is_in_use(self, hit: Hit, site: Site, part: str, is_fixed: bool) -> bool:
        """Whether the request's finding is something issued, or a client's login, in the place that it is for."""
        other, spot, exchange = self._other, self._spot(hit, site), self._exchange
        if other.is_model and part != "URL" and is_media_link(site, spot):
            assert spot.link
            return is_signing(spot, hit.label) or self._is_for(spot.link.host, spot.forms)
        if (not other.is_model or part == "URL") and self._is_for(other.host, spot.forms):
            return True
        if hit.label.name == LINK_SIGNATURE and (is_fixed or not other.is_model):
            return not self.is_issued(spot.forms[0])  # The agent's own link is not worth breaking a call for.
        if not other.is_model and is_named_as_cursor(spot, hit.label) and self._is_new(spot.forms[0]):
            self.let_pass(spot.forms[0], _ISSUED + other.host)
            return True
        if exchange is None or not (exchange.shows(site) or exchange.vouches(site)):
            return False
        is_own = not hit.label.is_secret or is_key_for(hit.label, other.host)
        return is_own and (exchange.vouches(site) or not any(map(self.is_issued, spot.forms)))

    def is_for_use(self, hit: Hit, site: Site, direction: Direction) -> bool:
        """Whether a server issues the finding now, or did."""
        return self.is_handed_out(hit, site) if direction == "response" else self.is_issued(hit.value_in(site.text))

    def is_issued(self, value: str) -> bool:
        return self._passes(value, _ISSUED)

    def _is_new(self, value: str) -> bool:
        return not (value in self._vault.pseudonyms or self._readings(value))

    def _is_for(self, host: str, forms: Iterable[str]) -> bool:
        return any(self._passes(form, _ISSUED + host) for form in forms)

    def _spot(self, hit: Hit, site: Site) -> Spot:
        return site.spot(hit.start, hit.end, self._exchange.url if self._exchange else "")

    def let_pass(self, value: str, host: str) -> None:
        """From now on the value goes to that host as it is."""
        self._learn(self._pass_name(value, host), "")

    def _passes(self, value: str, host: str) -> bool:
        name = self._pass_name(value, host)
        return self._vault.has(name) or self._learnt.has(name)

    def _pass_name(self, value: str, host: str) -> str:
        return PASS + self._digest(f"{host}\0{value}")

    def withheld(self, hit: Hit, site: Site, pseudonym: str) -> None:
        """The response's value reaches the agent as this pseudonym. A link that it is in still works."""
        reading = self._read_here(hit, site, pseudonym)
        self._expect_repeat(reading)
        if trusts_models(self._plan.rules) and (link := leads_to(site, self._spot(hit, site), hit.label)):
            path = link.path.replace(reading.value, pseudonym).replace(quote(reading.value, safe=""), pseudonym)
            self._remember(reading._replace(server=link.server, place=(path_place(path),)))

    def delivered(self, hit: Hit, site: Site, pseudonym: str) -> None:
        """The response's value reaches the agent as it is. A page that holds a signed link can be written back."""
        if hit.value_in(site.text) in self._in_links and not self._other.is_model:
            self._read_here(hit, site, pseudonym)

    def _read_here(self, hit: Hit, site: Site, pseudonym: str) -> Reading:
        value, label = hit.value_in(site.text), hit.label
        reading = Reading(pseudonym, value, label.name, label.is_secret, self._other.server, ())
        self._remember(reading._replace(place=self._place_of(hit, site)))
        return reading

    def _place_of(self, hit: Hit, site: Site) -> tuple[str, ...]:
        """Of several things that one call read, it is in the one that the response last named."""
        pieces = site.message.pieces or (site.piece,)
        if self._headings is None or self._headings[0] is not pieces:
            self._headings = pieces, Headings(self._places, pieces)
        return self._headings[1].over(site.piece, hit.start)

    def _expect_repeat(self, reading: Reading) -> None:
        if reading.is_secret and reading.value not in self._withheld:
            self._withheld[reading.value], self._withheld_literals = reading.pseudonym, None

    @property
    def expects_repeats(self) -> bool:
        """In the rest of the response."""
        return bool(self._withheld)

    def unfinished_repeat(self, text: str) -> int:
        """Where the text ends in what could be the start of one, or else its length."""
        latest = islice(reversed(self._withheld), _MAX_READ_ECHOES)
        return min((open_start(text, value) for value in latest), default=len(text))

    def repeats(self, pieces: Sequence[Piece], direction: Direction) -> Iterator[tuple[int, Hit]]:
        """Known secrets, wherever they stand: the agent's on their way to a server, and a response's own."""
        if direction == "response":
            if self._withheld and self._withheld_literals is None:
                self._withheld_literals = Literals(self._withheld)
            pseudonyms, literals = self._withheld, self._withheld_literals
        else:
            pseudonyms = self._vault.pseudonyms
            literals = known_for(self._vault.values).literals if pseudonyms and not self._other.is_model else None
        for index, start, end in literals.find(texts_of(pieces)) if literals else ():
            value = pieces[index].text[start:end]
            if value in pseudonyms and (label := self._recalled_as(value, pseudonyms[value])):
                yield index, Hit(start, end, label, level_of(label.name))

    def _recalled_as(self, value: str, pseudonym: str) -> Label | None:
        """None for a value that honest text could hold by chance, or that is meant to travel."""
        label = self._label_of(pseudonym)
        if label is None or not label.is_secret or label.action != "redact" or _is_guessable(value, label):
            return None
        scanners = (watch.scanner for watch in self._plan.watches["request"])
        is_exempt = any(isinstance(scanner, Scanner) and scanner.exempts(value) for scanner in scanners)
        return None if is_exempt or self.is_issued(value) else label

    def came_from(self, message: bytes, other: Counterpart) -> None:
        """The pseudonyms in this message of the response answer another call, as on MCP's older transport."""
        if not self._learnt.readings or (document := parse_json(message)) is None:
            return
        headings = Headings(other.places(), document.pieces)
        for piece in document.pieces:
            for start, pseudonym in _pseudonyms_in(piece.text):
                for reading in self._learnt.readings.get(pseudonym, ())[:1]:
                    self._remember(reading._replace(place=headings.over(piece, start)))

    # Pseudonyms.

    @property
    def has_values(self) -> bool:
        """That could be restored in the request."""
        return bool(self._vault.readings or (self._restores and self._vault.values))

    @property
    def may_restore(self) -> bool:
        """In the request."""
        return bool(self._restores) or not self._other.is_model

    def judge(self, pseudonym: str, fixed: str | None) -> Verdict:
        """`fixed` is why the request may not be edited."""
        other, readings = self._other, self._readings(pseudonym)
        reading = readings[0] if readings else self._as_reading(pseudonym)
        if reading is None:
            return Verdict()
        category, advice = reading.category, f"list {reading.category} under the tool's `restores`"
        if category in self._restores or (not other.is_model and any(map(self._is_here, readings))):
            if fixed:
                return Verdict(
                    violation=_violation(f"a value of the kind {category} cannot be put back, as {fixed}", category)
                )
            self.note(category, "request", "restored", reading.value)
            self._give(reading)
            return Verdict(reading.value)
        if not other.is_write or all(each.server != other.server for each in readings):
            return Verdict()
        self.note(category, "request", "unrestored", reading.value)
        message = (
            f"the request holds the pseudonym of a value of the kind {category} that was read elsewhere on this "
            "server, so the pseudonym would be written in its place; write it back where it came from, leave it out, "
            f"or {advice}"
        )
        return Verdict(violation=_violation(message, category, advisory=not reading.is_secret))

    def restored_as(self, pseudonym: str, form: str) -> None:
        """The server may repeat the value as it was written for it."""
        reading = next(iter(self._readings(pseudonym)), None) or self._as_reading(pseudonym)
        if reading and reading.value not in form:
            self._give(reading._replace(value=form))

    def _give(self, reading: Reading) -> None:
        given = reading._replace(server=self._other.server, place=(), was_given=True)
        self._remember(given)
        self._expect_echo(given)
        self._expect_repeat(given)  # A stream that is under way has no watch for it.

    def _as_reading(self, pseudonym: str) -> Reading | None:
        """For a value that is the agent's own."""
        if (value := self._vault.values.get(pseudonym)) is None:
            return None
        label = self._label_of(pseudonym)
        return Reading(pseudonym, value, label.name, label.is_secret, "", ()) if label else None

    def restorer(self) -> Restorer:
        """For a model's reply. What a server gave is not in it, or the agent could have a model echo that back."""
        values, owned = self._vault.values, self._vault.pseudonyms

        def ask(pseudonym: str) -> str | None:
            # The agent may have the same value under the pseudonym of another category.
            shared = (each.value for each in self._readings(pseudonym) if each.value in owned)
            if (value := values.get(pseudonym) or next(shared, None)) is not None:
                self.note(self._category_of(pseudonym), "response", "restored", value)
                self.let_pass(value, _MODELS)
            return value

        return restorer_of(ask, self.forms)

    def note_unrestored(self, text: str, name: str, arguments: object, restores: frozenset[str]) -> None:
        """For the pseudonyms in a call that a model asks for, unless they are restored when that call is made."""
        if "EXEAT_" not in text:
            return
        identifiers = Counterpart("", "", arguments=[arguments, qualified(name, arguments)]).identifiers()
        for pseudonym in PSEUDONYM.findall(text):
            readings = self._readings(pseudonym)
            if not any(
                each.category in restores or (each.place and identifiers.issuperset(each.place)) for each in readings
            ):
                self.note(self._category_of(pseudonym), "response", "unrestored", pseudonym)

    # A server may repeat a value that was restored for it where no detector would know it.

    @property
    def echo_watch(self) -> Watch | None:
        return self._echo_watch if self._echo_labels else None

    @cached_property
    def _echo_watch(self) -> Watch:
        return Watch(self._echoes, self._echo_labels)

    def _expect_earlier_values(self) -> None:
        vault, server = self._vault, self._other.server
        for given in vault.given.get(server, ())[-_MAX_ECHOES:]:
            if not is_word_like(given.value, is_secret=given.is_secret):
                self._expect_echo(given)
        for read in islice(reversed(vault.secrets.get(server, {}).values()), _MAX_READ_ECHOES):
            if read.value not in vault.pseudonyms and self._recalled_as(read.value, read.pseudonym):
                self._expect_echo(read)

    def _expect_echo(self, given: Reading) -> None:
        section = "secret_detection" if given.is_secret else "pii_redaction"
        self._echo_labels[given.category] = Label(
            given.category, "redact", "pseudonym", f"rules.{section}", given.is_secret
        )
        self._echoes.add(given.value, given.category)

    # For the record.

    def note(self, category: str, direction: Direction, action: Action, value: str) -> None:
        self._noted.add((category, direction, action, value))

    def counts(self) -> tuple[OriginCount, ...]:
        """Of distinct values."""
        totals: dict[tuple[str, str, str], int] = {}
        for category, direction, action, _ in tuple(self._noted):
            totals[category, direction, action] = totals.get((category, direction, action), 0) + 1
        return tuple(OriginCount(*key, count) for key, count in sorted(totals.items()))

    def _readings(self, pseudonym_or_value: str) -> Sequence[Reading]:
        return [*self._vault.readings.get(pseudonym_or_value, ()), *self._learnt.readings.get(pseudonym_or_value, ())]

    def _is_here(self, reading: Reading) -> bool:
        other = self._other
        is_placed = reading.server == other.server and bool(reading.place) and not other.is_model
        return is_placed and self._identifiers.issuperset(reading.place)

    @cached_property
    def _identifiers(self) -> frozenset[str]:
        return self._other.identifiers()

    @cached_property
    def _places(self) -> list[tuple[str, ...]]:
        return self._other.places()

    def _remember(self, reading: Reading) -> None:
        name = READ + self._digest(text := reading.dump())
        if not self._learnt.has(name) and self._reading_count < _MAX_READINGS:
            self._reading_count += 1
            self._learn(name, text)

    def _learn(self, name: str, text: str) -> None:
        if not self._learnt.has(name):
            self._learnt.add(name, text)
            self._unsaved[name] = text

    def _digest(self, text: str) -> str:
        return hmac.digest(self._key, b"origin\0" + text.encode(errors="surrogatepass"), "sha256")[:20].hex()

    @cached_property
    def _labels(self) -> Mapping[str, Label]:
        return {label_of(label.name): label for label in self._plan.pseudonymised}

    def _label_of(self, pseudonym: str) -> Label | None:
        return self._labels.get(_spelt_in(pseudonym))

    def _category_of(self, pseudonym: str) -> str:
        """An unknown pseudonym's own words could be anything."""
        return label.name if (label := self._label_of(pseudonym)) else "unknown"


def _pseudonyms_in(text: str) -> Iterator[tuple[int, str]]:
    """Each with where it stands, or where the encoded file that holds it does."""
    yield from ((match.start(), match[0]) for match in PSEUDONYM.finditer(text))
    for file in encoded_files(text):
        yield from ((file.start, pseudonym) for pseudonym in PSEUDONYM.findall(file.data.decode("latin-1")))


def _is_guessable(value: str, label: Label) -> bool:
    return bool(_GUESSABLE.fullmatch(value)) or is_word_like(value, is_secret=label.is_secret)


def _spoils_file(label: Label) -> Violation:
    message = (
        f"the call writes a file that holds a value of the kind {label.name}, which this server may not have, so the "
        f"file would get a pseudonym in its place; write the file another way, or list {label.name} under the tool's "
        "`restores`"
    )
    return _violation(message, label.name, advisory=not label.is_secret)


def _spelt_in(pseudonym: str) -> str:
    return pseudonym.removeprefix("EXEAT_").rpartition("_")[0]


def _violation(message: str, category: str, *, advisory: bool = False) -> Violation:
    return Violation(Reason.CONTENT_VIOLATION, RULE, message, advisory=advisory, subject=category)
