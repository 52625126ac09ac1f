"""Recognises what a server issues for its client to use: signed links, cursors, and the tokens of an OAuth exchange.

Everything here starts from a finding, so a message with none pays nothing. `origins.py` acts on the answers.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice, permutations
from typing import Any, Literal, NamedTuple
from urllib.parse import parse_qsl, unquote, urljoin, urlsplit

from exeat.formats import JsonPath, Piece, parse_json
from exeat.http_messages import HttpRequest
from exeat.policy import Destination
from exeat.redact.credentials import is_foreign_key, is_opaque, is_presigned, own_parameters
from exeat.redact.plan import Label
from exeat.scan.categories import LINK_SIGNATURE
from exeat.scan.looks import decoded
from exeat.violation import Refused

_LONGEST_LINK = 16_384
_LONGEST_NAME = 48
LARGEST_LOGIN = 65_536
_WEEK = 7 * 86_400
"""The longest that S3 and GCS sign for. A token that lives longer is a key."""


def _plain(name: object) -> str:
    return "".join(filter(str.isalnum, str(name)[-4 * _LONGEST_NAME :])).lower()


# Links.

_URL = re.compile(r"""(?i:https?|wss?)://[^\s"'`<>\\|^]++""")
_UNFINISHED = re.compile(r"""[^\s"'`<>\\|^]++""")
_LINK_START = re.compile(r"https?://|\b(?:h|ht|htt|https?:?|https?:/)\Z")
_RELATIVE = re.compile(r"/?+[\w./%~:-]*+\?[^\s\"<>]++")
_PARAMETER = re.compile(r"(?:[?&#]|\\u0026)(?:amp;)?+([^=&#?]*+)=([^&#]*+)")
_EXPIRY = re.compile(r"(?:x[a-z]{2,4})?(?:expir[a-z]*|exp|e|se|deadline|valid(?:to|until)|ttl|(?:ws|tx)time)")
_HOLDS_EXPIRY = re.compile(r"(?:^|[~_:-]|\bexp=)[12][0-9]{9}[~_:-]")
_SIGNING = re.compile(r"signature$|^sig$|hmac$")
_LASTING = re.compile(r"key$|secret|passw|pwd|credential|(?:api|private|refresh|personal|admin|bot)token")


@dataclass(frozen=True)
class Link:
    host: str
    server: str
    """As `Counterpart.server` spells it."""
    path: str
    parameters: Mapping[str, str]
    """Decoded, by their names in lower case."""
    own: frozenset[str]

    @classmethod
    def parse(cls, url: str) -> "Link | None":
        try:
            parts = urlsplit(url.replace("&amp;", "&"))
            port = parts.port or (443 if parts.scheme in ("https", "wss") else 80)
            to = Destination.parse(parts.hostname or "", port)
        except ValueError:
            return None
        found = {unquote(m[1]).lower(): unquote(m[2]) for m in _PARAMETER.finditer(url)}
        return cls(to.host, str(to), parts.path or "/", found, own_parameters(to.host, f"{parts.path}?{parts.query}"))

    @property
    def hosts(self) -> tuple[str, ...]:
        """An Azure storage account answers under two names, which its clients swap."""
        twins = (self.host.replace(f".{one}.core.", f".{other}.core.") for one, other in permutations(("blob", "dfs")))
        return tuple({self.host, *twins})

    @property
    def is_presigned(self) -> bool:
        """In a scheme that we know. An Azure signature for a whole account, or with no end, is a key."""
        names = self.parameters.keys()
        is_key = "sig" in self.own and ("srt" in names or names.isdisjoint(("se", "si")))
        return is_presigned(self.own) and not is_key

    @cached_property
    def is_signed(self) -> bool:
        """It carries its own leave to be fetched, for a time."""
        if "sig" in self.own:
            return self.is_presigned
        return any(
            _SIGNING.search(name)
            or "hmac=" in value
            or _expires(name, value)
            or (name in self.own and name not in ("key", "access_token"))
            for name, value in self.parameters.items()
        )


def unfinished_link(text: str) -> int:
    """Where a link starts that may go on after the text, or else the text's length."""
    found = _UNFINISHED.match(text[: -_LONGEST_LINK - 1 : -1])
    word = len(text) - found.end() if found else len(text)
    start = _LINK_START.search(text, word)
    return start.start() if start else len(text)


def _expires(name: str, value: str) -> bool:
    if _EXPIRY.fullmatch(_plain(name)):
        return value[:2].isdigit()
    return bool(_HOLDS_EXPIRY.search(value)) or _is_short_lived(value)


def _is_short_lived(token: str) -> bool:
    """Whether it is a JWT that says so."""
    parts = token.split(".")
    claims = _json(decoded(parts[1])) if len(parts) == 3 and parts[1].isascii() else {}
    try:
        return 0 < float(claims["exp"]) - float(claims.get("iat") or claims["nbf"]) <= _WEEK
    except (KeyError, TypeError, ValueError, OverflowError):
        return False


def _json(data: bytes) -> dict[str, Any]:
    try:
        document = parse_json(data)
    except Refused:
        return {}
    return document.value if document and isinstance(document.value, dict) and not document.duplicate_keys else {}


# Where a finding stands.


class Message:
    """The pieces of one body, URL or set of headers. With `url`, they are the parts of that link in a header."""

    def __init__(self, pieces: Sequence[Piece], url: str | None = None) -> None:
        self.pieces, self.url = pieces, url
        self._links: dict[str, Link | None] = {}

    def link(self, url: str, base: str = "") -> Link | None:
        """`base` is the URL that a relative link starts from."""
        if url not in self._links:
            try:
                self._links[url] = Link.parse(url if _URL.match(url) else urljoin(base, url))
            except ValueError:
                self._links[url] = None
        return self._links[url]

    @cached_property
    def fields(self) -> Mapping[JsonPath, Mapping[str, str]]:
        """Each object's members by their plain names, with the text of those that have any."""
        fields: dict[JsonPath, dict[str, str]] = defaultdict(dict)
        for piece in self.pieces:
            if piece.path and isinstance(name := piece.path[-1], str):
                fields[piece.path[:-1]][_plain(name)] = "" if piece.is_key else piece.text
        return fields

    @cached_property
    def has_list(self) -> bool:
        return any(piece.path and isinstance(piece.path[-1], int) for piece in self.pieces) or any(
            isinstance(step, int) for path in self.fields for step in path
        )


class Spot(NamedTuple):
    """The unit that a finding is part of: a link's parameter, a field, or else the finding itself."""

    name: str
    forms: tuple[str, ...]
    """How a later request may spell it."""
    link: Link | None = None
    is_whole_link: bool = False
    """The field is that link and nothing else, so it is there to be followed."""


_NAME_BEFORE = re.compile(rf"""([A-Za-z$@][\w.$@-]{{0,{_LONGEST_NAME}}}+)[\\"'`*]{{0,4}}+ ?[:=>][ \\"'`*]{{0,5}}+\Z""")


class Site:
    """A text that holds findings, and what stands around it."""

    def __init__(self, text: str, message: Message | None = None, piece: Piece | None = None) -> None:
        self.text, self.message, self.piece = text, message or Message(()), piece or Piece(text)

    def beside(self, up: int = 1) -> Mapping[str, str]:
        """The members of the object that holds it, or of one further out."""
        path = self.piece.path
        return self.message.fields.get(path[:-up], {}) if len(path) >= up else {}

    def holder(self, up: int = 1) -> str:
        """That object's own name."""
        return _plain(self.piece.path[-up - 1]) if len(self.piece.path) > up else ""

    def spot(self, start: int, end: int, base: str = "") -> Spot:
        text, value = self.text, self.text[start:end]
        if self.message.url is not None:
            return Spot(self.piece.key or "", _forms(value, text), self.message.link(self.message.url, base), True)
        first, last = self._link_around(start, end)
        if first < last and (link := self.message.link(text[first:last], base)):
            is_whole = last - first == len(text) and self.piece.key not in (None, "text")
            for found in _PARAMETER.finditer(text, first, last):
                if found.start(2) <= start < found.end(2):
                    return Spot(unquote(found[1]), _forms(value, found[2]), link, is_whole)
            if start >= text.find("/", text.find("//", first) + 2, last) > 0:
                return Spot("", _forms(value), link, is_whole)
        if self.piece.key and len(text) <= _LONGEST_LINK and len(text.split(None, 1)) == 1:
            return Spot(self.piece.key, _forms(value, text))
        named = _NAME_BEFORE.search(text, max(0, start - _LONGEST_NAME - 12), start)
        return Spot(named[1] if named else "", _forms(value))

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        text = self.text
        if self.piece.key and len(text) <= _LONGEST_LINK and _RELATIVE.fullmatch(text) and "://" not in text:
            return [(0, len(text))]
        found = _URL.finditer(text, max(0, at - len("https"))) if (at := text.find("://")) >= 0 else ()
        return [(m.start(), m.start() + len(m[0].rstrip(".,;)]"))) for m in found]

    def _link_around(self, start: int, end: int) -> tuple[int, int]:
        at = bisect_right(self._spans, (start, len(self.text))) - 1
        first, last = self._spans[at] if at >= 0 else (0, 0)
        return (first, last) if start < last <= first + _LONGEST_LINK else (0, 0)


def _forms(*texts: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(form for text in texts for form in (text, unquote(text))))


# Cursors.

_SURE = "next|prev|previous|continuation|continue|pagination|paging|skip|delta|scroll|resumption|forward|backward"
_LIKELY = (
    "cursor|page|marker|bookmark|watermark|iterator|offset|position|after|before|start|starting|end|ending|last|more"
    "|since|resume|sync|sequence|checkpoint"
)
_FILLER = "token|id|link|url|uri|href|odata|x|ms|amz|results?|records?|shard|batch|query|search|list|value|mark|info"
_PAGING = re.compile(rf"(?:{_FILLER})*(?:{_SURE}|{_LIKELY})(?:{_SURE}|{_LIKELY}|{_FILLER})*")
_SURELY_PAGING = re.compile(rf"{_SURE}|cursor(?:mark)?$|pagetoken$")
_NEXT_SOMETHING = re.compile(r"(?:next|prev)[a-z]*(?:token|cursor)|[a-z]*(?:cursor|pagetoken|continuation(?:token)?)")
_PAGING_KEY = re.compile(
    r"(?:lastevaluated|exclusivestart|(?:next)?(?:page|pagination|continuation))key|next[a-z]*marker"
)
_PAGE_FACT = re.compile(r"has(?:more|next|prev)[a-z]*|(?:is)?(?:truncated|last(?:page)?)|more(?:available|results)?")
_PAGE_HOLDER = re.compile(r"pag(?:ing|ination|einfo)|cursors?|next(?:page)?|prev(?:ious)?(?:page)?|continuation")
_CREDENTIAL = re.compile(r"access|auth|secret|passw|credential|api|session|refresh|bearer|keys$|tokens$|^env")
_ONE_RUN = re.compile(r"[\w+/=.~%-]{20,}+", re.ASCII)


@lru_cache(maxsize=1024)
def _pages(name: str) -> int:
    """2 if the name is a cursor's wherever it stands, 1 if it is on a page of results, and otherwise 0."""
    plain = _plain(name)
    is_variable = name.isupper() and "_" in name
    if is_variable or len(plain) > _LONGEST_NAME or _CREDENTIAL.search(plain):
        return 0
    if _PAGING_KEY.fullmatch(plain):
        return 2
    if _PAGING.fullmatch(plain):
        return 2 if _SURELY_PAGING.search(plain) else 1
    return 1 if _NEXT_SOMETHING.fullmatch(plain) else 0


def _is_cursor(site: Site, spot: Spot) -> bool:
    name, key = spot.name[-4 * _LONGEST_NAME :], (site.piece.key or "")[-4 * _LONGEST_NAME :]
    is_bare = _plain(name) in ("token", "id", "value")
    if spot.link:
        leads_on = spot.is_whole_link and (_pages(key) == 2 or _PAGE_HOLDER.fullmatch(site.holder()))
        return bool(_pages(name) or (is_bare and leads_on))
    if name != key:
        return _pages(name) == 2
    if _CREDENTIAL.search(site.holder()):
        return False
    if _pages(name) == 2:
        return True
    if not (is_bare or _pages(name)):
        return False
    is_on_page = _PAGE_HOLDER.fullmatch(site.holder()) or any(map(_PAGE_FACT.fullmatch, islice(site.beside(), 64)))
    return bool(is_on_page or (not is_bare and site.message.has_list))


# OAuth: RFC 6749 (tokens), 7009 and 7662 (revoking and introspection), 7591 (registration), 8628 (devices).

type Purpose = Literal["token", "device", "register", "hand in"]

_CLIENT = frozenset({"clientid", "clientsecret", "redirecturi", "redirecturis"})
_SHOWN: Mapping[Purpose, frozenset[str]] = {
    "token": _CLIENT | {"code", "codeverifier", "refreshtoken", "devicecode", "authreqid"},
    "device": _CLIENT,
    "register": _CLIENT,
    "hand in": _CLIENT | {"token"},
}
_VOUCHING = frozenset({"assertion", "clientassertion", "subjecttoken", "actortoken", "softwarestatement"})
"""One party issues these for another."""
_TOKENS = frozenset({"accesstoken", "refreshtoken", "idtoken", "token"})
_GRANTED: Mapping[Purpose, frozenset[str]] = {
    "token": _TOKENS,
    "device": frozenset({"devicecode", "usercode", "verificationuricomplete", "authreqid"}),
    "register": _CLIENT | {"registrationaccesstoken"},
    "hand in": frozenset(),
}
_ANY_GRANTED = frozenset().union(*_GRANTED.values())
_FORM = re.compile(rb"[\w.-]++=[\w.~*%+=&:/,@!$() -]*+\s*+")
_TOKEN_PATH = re.compile(r"(?i)[/_.-](?:access_?)?tokens?/?$")
_DEVICE_PATH = re.compile(r"(?i)device|bc-authorize")
_HAND_IN_PATH = re.compile(r"(?i)(?:revoke|revocation|introspect(?:ion)?)(?:_token)?/?$")


def is_oauth(request: HttpRequest) -> bool:
    """Whether its body is a part of a login, and nothing that could be read as JSON-RPC."""
    exchange = Exchange(request)
    fields = exchange.posted
    return bool(fields and exchange.purpose) and "method" not in fields and "".join(fields).isascii()


class Exchange:
    """A request, which says whether it and its response are a login. The path alone never does."""

    def __init__(self, request: HttpRequest) -> None:
        self._request = request

    @cached_property
    def url(self) -> str:
        return self._request.url

    @cached_property
    def posted(self) -> Mapping[str, Any]:
        """The body's fields, by their plain names."""
        body = self._request.body
        if self._request.method != "POST" or len(body) > LARGEST_LOGIN:
            return {}
        fields = parse_qsl(body.decode().strip()) if _FORM.fullmatch(body) else _json(body).items()
        return {_plain(name): value for name, value in fields}

    @cached_property
    def _fields(self) -> Mapping[str, Any]:
        query = parse_qsl(self._request.target.partition("?")[2][:LARGEST_LOGIN])
        return {**{_plain(name): value for name, value in query}, **self.posted}

    @cached_property
    def purpose(self) -> Purpose | None:
        fields, is_post = self._fields, self._request.method == "POST"
        has_client, at_token_path = "clientid" in fields, self._path_ends(_TOKEN_PATH)
        if "granttype" in fields and (is_post or at_token_path):
            return "token"
        if has_client and at_token_path:
            return "token"
        if "service" in fields and (at_token_path or str(fields.get("scope")).count(":") >= 2):
            return "token"  # A container registry's.
        if not is_post:
            return None
        if "redirecturis" in fields or "granttypes" in fields:
            return "register"
        if "token" in fields and ("tokentypehint" in fields or self._path_ends(_HAND_IN_PATH)):
            return "hand in"
        if {"clientid", "code"} <= fields.keys() and not fields.keys().isdisjoint(("clientsecret", "codeverifier")):
            return "token"
        return "device" if has_client and self._path_ends(_DEVICE_PATH) else None

    def _path_ends(self, ending: re.Pattern[str]) -> bool:
        return bool(ending.search(self._request.target.partition("?")[0][-_LONGEST_NAME:]))

    def shows(self, site: Site) -> bool:
        """Whether this field of the request is one by which a client proves itself."""
        if (name := _top_name(site)) in ("username", "password"):
            return self.purpose == "token" and self._fields.get("granttype") == "password"
        return bool(name) and self.purpose is not None and name in _SHOWN[self.purpose]

    def vouches(self, site: Site) -> bool:
        return _top_name(site) in _VOUCHING and self.purpose is not None

    def grants(self, site: Site, spot: Spot) -> bool:
        """Whether this field of the response is what the request asked for."""
        if len(site.piece.path) > 2 or (name := _plain(site.piece.key or spot.name)) not in _ANY_GRANTED:
            return False
        if self.purpose:
            return name in _GRANTED[self.purpose]
        # A client may prove itself in a header alone, as a GitHub App does.
        is_asked_for = self._request.method == "POST" and self._path_ends(_TOKEN_PATH)
        return is_asked_for and name in _TOKENS and ("tokentype" in site.beside() or _has_end(site.beside()))

    @cached_property
    def audience(self) -> tuple[str, ...]:
        """The hosts that the request wants a token for (RFC 8707)."""
        named = (self._fields.get(name) for name in ("resource", "audience"))
        return tuple(link.host for each in named if isinstance(each, str) and (link := Link.parse(each)))


def _top_name(site: Site) -> str:
    path = site.piece.path
    return _plain(path[0]) if path and all(isinstance(step, int) for step in path[1:]) else ""


# The answers.


class Issued(NamedTuple):
    forms: tuple[str, ...]
    hosts: tuple[str, ...]
    is_link: bool = False


def issued(site: Site, spot: Spot, label: Label, host: str, exchange: Exchange | None) -> Issued | None:
    """What the agent needs as it is, in a response from `host`."""
    if exchange and exchange.grants(site, spot):
        return Issued(spot.forms, (host, *exchange.audience))
    if link := spot.link:
        is_needed = is_signing(spot, label) or (
            is_opaque(label.name) and not _LASTING.search(_plain(spot.name)) and _is_for_one_use(site, spot)
        )
        if is_needed or _is_paging(site, spot, label):
            return Issued(spot.forms, link.hosts, is_link=is_needed)
    elif _is_paging(site, spot, label):
        return Issued(spot.forms, (host,))
    elif link := _link_that_needs(site, label):
        return Issued(spot.forms, (link.host,), is_link=True)
    return None


def is_signing(spot: Spot, label: Label) -> bool:
    """Whether a signed link would fail without it."""
    link, name = spot.link, spot.name.lower()
    if link is None or not link.is_signed:
        return False
    if name in link.own or label.name == LINK_SIGNATURE or (link.is_presigned and not label.is_secret):
        return not is_foreign_key(label)
    return is_opaque(label.name) and not _LASTING.search(_plain(name).removesuffix("authkey"))


def _is_paging(site: Site, spot: Spot, label: Label) -> bool:
    """Personal data counts only inside an opaque cursor, not where it is the cursor."""
    fits = is_opaque(label.name) if label.is_secret else bool(_ONE_RUN.fullmatch(spot.forms[-1]))
    return fits and _is_cursor(site, spot)


def is_named_as_cursor(spot: Spot, label: Label) -> bool:
    """For a request's finding under a name such as `startToken`. Its page may have named it so that none was found."""
    return label.name == "generic_api_key" and _pages(spot.name[-4 * _LONGEST_NAME :]) > 0


def _is_for_one_use(site: Site, spot: Spot) -> bool:
    """A redirect, or a link whose end is given beside it."""
    return site.message.url is not None or (spot.is_whole_link and _has_end(site.beside()))


def _has_end(fields: Mapping[str, str]) -> bool:
    return any(name.startswith("expir") or name.endswith("expiry") for name in islice(fields, 64))


def _link_that_needs(site: Site, label: Label) -> Link | None:
    """For the headers or form fields that come with a link, as in Git LFS and S3's POST policies.

    A client's settings have that shape too, so there must be a sign that this is for one transfer.
    """
    holder, outer = site.holder(), site.beside(2)
    if not holder.endswith(("header", "headers", "fields", "params", "formdata")):
        return None
    urls = (text for name, text in islice(outer.items(), 64) if name.endswith(("href", "url", "uri")))
    if (link := next(filter(None, map(site.message.link, urls)), None)) is None:
        return None
    if site.holder(3) == "actions" and site.holder(2) in ("download", "upload", "verify"):
        return link if label.is_secret else None
    names = list(islice(site.beside(), 64))
    if "policy" in names and any(name.endswith("signature") for name in names):
        return None if is_foreign_key(label) else link
    return link if is_opaque(label.name) and (link.is_signed or _has_end(outer)) else None


def leads_to(site: Site, spot: Spot, label: Label) -> Link | None:
    """The link at which a value's pseudonym may be restored, where nothing proves that the agent may read it."""
    if (link := spot.link) is None or site.message.url is not None:
        return link
    if link.is_signed:
        return None if is_foreign_key(label) else link
    return link if spot.is_whole_link and is_opaque(label.name) and not _LASTING.search(_plain(spot.name)) else None


def is_media_link(site: Site, spot: Spot) -> bool:
    """Whether it stands in a model's request where the provider fetches it, and the model does not read it."""
    if not spot.is_whole_link:
        return False
    key, holder = _plain(site.piece.key), site.holder()
    if key == "fileuri":
        return holder == "filedata"
    if key == "url" and holder == "source":
        return site.beside().get("type") == "url"
    name, kind = (holder, site.beside(2).get("type")) if key == "url" else (key, site.beside().get("type"))
    media = name.removesuffix("url")
    kinds = (f"{media}_url", f"input_{media}", "computer_screenshot")
    return media in ("image", "video", "audio", "file", "document") and kind in kinds
