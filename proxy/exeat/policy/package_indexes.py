"""Asks the user's pip and npm which indexes they use, and each index where its files live. No host is built in."""

import ast
import base64
import contextlib
import json
import netrc
import os
import re
import shutil
import socket
import ssl
import subprocess
import urllib.request
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from html.parser import HTMLParser
from http.client import HTTPException
from urllib.parse import quote, unquote, urljoin, urlsplit

from exeat.policy.destination import Destination
from exeat.policy.network import classify

MANAGERS = ("pip", "npm")
OPENABLE = ("private", "loopback", "carrier NAT")

# Small, and on every mirror of a public index.
_PIP_PROBES = ("pip", "setuptools")
_NPM_PROBES = ("ms",)
_TIMEOUT = 20
_MAX_PAGE = 4 * 1024 * 1024
_MAX_REDIRECTS = 5
_PORTS = {"http": 80, "https": 443}


@dataclass
class IndexHosts:
    """Holds no URL, and so none of an index's credentials."""

    hosts: dict[Destination, str] = field(default_factory=dict)
    """With the package manager that first needed each."""
    signed: dict[Destination, str] = field(default_factory=dict)
    """Hosts that files are redirected to with a signature in the URL, with the first segment of the path."""
    private: set[str] = field(default_factory=set)
    """The private addresses that the hosts resolve to."""
    warnings: list[str] = field(default_factory=list)


def survey_indexes(probes: Sequence[str] = (), managers: Collection[str] = MANAGERS) -> IndexHosts:
    """`probes` are packages to look up, for indexes that lack the usual ones."""
    survey = IndexHosts()
    if "pip" in managers:
        if pip := shutil.which("pip") or shutil.which("pip3"):
            _survey_pip(pip, (*probes, *_PIP_PROBES), survey)
        else:
            survey.warnings.append("pip is not on PATH, so no Python index was added")
    if "npm" in managers:
        if npm := shutil.which("npm"):
            _survey_npm(npm, (*probes, *_NPM_PROBES), survey)
        else:
            survey.warnings.append("npm is not on PATH, so no JavaScript index was added")
    return survey


def _ask(*command: str) -> str:
    """The command's output, or nothing if it fails. Its errors are dropped, since they quote index URLs."""
    quiet = {"COLUMNS": "100000", "PIP_DISABLE_PIP_VERSION_CHECK": "1", "npm_config_update_notifier": "false"}
    environment = os.environ | quiet
    environment.pop("PIP_QUIET", None)
    try:
        return subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=3 * _TIMEOUT, check=True
        ).stdout.decode(errors="replace")
    except (OSError, subprocess.SubprocessError):
        return ""


def _survey_pip(pip: str, probes: Sequence[str], survey: IndexHosts) -> None:
    listed = dict(re.findall(r"^(\S+?)=(['\"].*['\"])\s*$", _ask(pip, "config", "list"), re.MULTILINE))

    def setting(name: str) -> str:
        values = (listed.get(f"{section}.{name}") for section in (":env:", "install", "global"))
        return str(ast.literal_eval(next(filter(None, values), "''")))

    indexes = setting("index-url").split()
    # With nothing configured, only pip's help says which index it uses.
    indexes = indexes or re.findall(
        r"--index-url <url>\s[^(]*\(default:?\s+([^\s)]+)\)", _ask(pip, "install", "--help")
    )
    if not indexes:
        survey.warnings.append("pip did not say which index it uses")
    for index in indexes + setting("extra-index-url").split():
        client = _Client("pip", index, setting("cert") or os.environ.get("REQUESTS_CA_BUNDLE"), survey)
        if client.admit(index):
            client.follow(_python_file(client, index.rstrip("/") + "/", probes))


def _python_file(client: "_Client", index: str, probes: Sequence[str]) -> str | None:
    for name in probes:
        if files := client.links(f"{index}{quote(name, safe='')}/"):
            return files[-1]
    # A private index may hold none of the probes, so take the first project that it lists.
    return next((file for project in client.links(index)[:1] for file in client.links(project)[-1:]), None)


def _survey_npm(npm: str, probes: Sequence[str], survey: IndexHosts) -> None:
    try:
        config = json.loads(_ask(npm, "config", "list", "--json"))
    except ValueError:
        config = {}
    indexes = [str(value) for key, value in config.items() if key == "registry" or key.endswith(":registry")]
    # npm hides a setting that holds a password.
    indexes = indexes or os.environ.get("npm_config_registry", "").split()  # noqa: SIM112
    if not indexes:
        survey.warnings.append("npm did not say which index it uses")
    for index in dict.fromkeys(indexes):
        client = _Client("npm", index, config.get("cafile"), survey)
        if client.admit(index):
            # npm itself asks, since only it can read its tokens.
            options = ("--fetch-retries=0", f"--fetch-timeout={_TIMEOUT * 1000}", "--no-json", "--prefer-online")
            chosen = () if index == config.get("registry", index) else (f"--registry={index}",)
            answers = (_ask(npm, "view", *options, *chosen, "--", name, "dist.tarball").strip() for name in probes)
            client.follow(next(filter(None, answers), None))


class _LinkParser(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" and (link := dict(attrs).get("href")):
            self.found.append(link)


def _destination(url: str) -> Destination | None:
    try:
        parts = urlsplit(url)
        return Destination.parse(parts.hostname or "", parts.port or _PORTS[parts.scheme])
    except (ValueError, KeyError):
        return None


class _Client:
    """Follows redirects by hand: each hop is a host to list, and only the index itself may see its password."""

    def __init__(self, manager: str, index: str, ca_file: str | None, survey: IndexHosts) -> None:
        self._manager, self._index, self._survey = manager, index, survey
        context = ssl.create_default_context()
        if ca_file:
            try:
                context.load_verify_locations(ca_file)
            except OSError:
                survey.warnings.append(f"cannot read {manager}'s CA file {ca_file}")
        self._opener = urllib.request.OpenerDirector()
        for handler in (
            urllib.request.ProxyHandler(),
            urllib.request.HTTPHandler(),
            urllib.request.HTTPSHandler(context=context),
        ):
            self._opener.add_handler(handler)
        self._failure = "it has none of the packages that were tried"

    def admit(self, url: str) -> bool:
        """Lists the URL's host, unless it is one that no package should come from."""
        if (destination := _destination(url)) is None:
            self._survey.warnings.append(f"skipped a {self._manager} location that is not an http or https URL")
            return False
        addresses: set[str] = set()
        # Behind a parent proxy the name may not resolve here, and need not.
        with contextlib.suppress(OSError):
            addresses = {str(info[4][0]) for info in socket.getaddrinfo(destination.host, destination.port)}
        private = {address: kind for address in addresses if (kind := classify(address))}
        if forbidden := set(private.values()).difference(OPENABLE):
            self._survey.warnings.append(f"skipped {destination}, which is a {min(forbidden)} address")
            return False
        self._survey.private.update(private)
        self._survey.hosts.setdefault(destination, self._manager)
        return True

    def links(self, url: str) -> list[str]:
        """Of a page of the simple repository API, as HTML (PEP 503) or JSON (PEP 691)."""
        url, page = self._get(url, _MAX_PAGE)
        parser = _LinkParser()
        try:
            if page.lstrip().startswith("{"):
                return [urljoin(url, file["url"]) for file in json.loads(page)["files"]]
            parser.feed(page)
            return [urljoin(url, link) for link in parser.found]
        except (ValueError, KeyError, TypeError, AssertionError):
            return []

    def follow(self, file: str | None) -> None:
        """Lists the hosts on the way to a file, without downloading it."""
        index = _destination(self._index)
        if file is None:
            self._survey.warnings.append(
                f"{self._manager}'s index {index} did not say where its files live ({self._failure}); "
                "if they are on another host, run this again with --probe PACKAGE, or add that host"
            )
            return
        last = self._get(file, 0)[0]
        parts, destination = urlsplit(last), _destination(last)
        if parts.query and destination and destination != index and destination in self._survey.hosts:
            folders = parts.path.split("/")[1:-1]
            self._survey.signed[destination] = quote(unquote(folders[0]), safe="") if folders else ""

    def _get(self, url: str, limit: int) -> tuple[str, str]:
        """The last URL that was reached, and the start of its text."""
        for _ in range(_MAX_REDIRECTS):
            if not self.admit(url):
                break
            try:
                with self._opener.open(self._request(url), timeout=_TIMEOUT) as response:
                    if 300 <= response.status < 400 and (location := response.headers["location"]):
                        url = urljoin(url, location)
                        continue
                    if response.status == 200:
                        return url, response.read(limit).decode(errors="replace")
                    if response.status != 404:
                        self._failure = f"it answered {response.status}"
            except (OSError, HTTPException, ValueError) as error:
                self._failure = f"it cannot be reached: {type(getattr(error, 'reason', error)).__name__}"
            break
        return url, ""

    def _request(self, url: str) -> urllib.request.Request:
        parts, index = urlsplit(url), urlsplit(self._index)
        headers = {"Accept": "text/html, application/vnd.pypi.simple.v1+json;q=0.9, */*;q=0.1", "User-Agent": "exeat"}
        if parts.scheme == index.scheme and _destination(url) == _destination(self._index) and (login := self._login()):
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        return urllib.request.Request(parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl(), headers=headers)

    def _login(self) -> str | None:
        index = urlsplit(self._index)
        if index.username:
            return f"{unquote(index.username)}:{unquote(index.password or '')}"
        with contextlib.suppress(OSError, netrc.NetrcParseError):
            if entry := netrc.netrc(os.environ.get("NETRC")).authenticators(index.hostname or ""):
                return f"{entry[0]}:{entry[2]}"
        return None
