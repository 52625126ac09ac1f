"""Checks a set-up from where the agent stands: its variables, the proxy, the CA, and any way around."""

import base64
import contextlib
import http.client
import ipaddress
import json
import socket
import ssl
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from urllib.parse import SplitResult, unquote_to_bytes, urlsplit

from exeat.certs import BUNDLE_FILE
from exeat.errors import SetupError
from exeat.launch.environment import variables
from exeat.launch.isolate.git.session import INSIDE
from exeat.launch.isolate.inside.network import POOL
from exeat.launch.isolate.launcher import check_available, check_landlock
from exeat.policy import Policy
from exeat.state import StateDir

_OWN_HOST, _PING = "exeat.invalid", "/v1/ping"
_MAX_REPLY = 65536
_NEEDED = ("HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy")
_FIX = 'run the agent with `exeat run`, or after `eval "$(exeat env)"`'


class Status(StrEnum):
    OK = "ok"
    WARN = "warn"
    FAIL = "fail"
    SKIP = "skip"


@dataclass(frozen=True)
class Diagnosis:
    name: str
    status: Status
    detail: str


def diagnose(
    environ: Mapping[str, str], state: StateDir, proxy_url: str | None, direct: list[tuple[str, int]], timeout: float
) -> Iterator[Diagnosis]:
    """Connects to the proxy and to each address in `direct`, and to nothing else. Changes nothing."""
    yield from _check_proxy(environ, state, proxy_url, timeout)
    if not direct:
        yield Diagnosis(
            "direct", Status.SKIP, "not tested; name a server that agents must not reach: --direct HOST:PORT"
        )
    for address in direct:
        yield _check_direct(address, timeout)


def diagnose_files(policy: Policy | None) -> Iterator[Diagnosis]:
    """Nothing, unless this is a sandbox with closed files or the policy asks for one."""
    if INSIDE.is_dir():
        yield Diagnosis("files", Status.OK, "rules.filesystem is in force here")
    elif policy and policy.rules.filesystem:
        try:
            check_available()
            check_landlock()
        except SetupError as error:
            yield Diagnosis("files", Status.FAIL, str(error))
        else:
            detail = "open here; this kernel can enforce rules.filesystem, under `exeat run --isolate`"
            yield Diagnosis("files", Status.WARN, detail)


def _check_proxy(environ: Mapping[str, str], state: StateDir, url: str | None, timeout: float) -> Iterator[Diagnosis]:
    if not (url := url or next(filter(None, map(environ.get, _NEEDED)), None)):
        yield Diagnosis("variables", Status.FAIL, f"no proxy variable is set; {_FIX}")
        return
    try:
        wanted = variables(url, state, environ)
    except SetupError as error:
        yield Diagnosis("variables", Status.FAIL, str(error))
        return
    yield from _check_variables(environ, wanted, url)
    proxy = urlsplit(url)
    yield (reached := _check_reachable(proxy, timeout))
    if reached.status is not Status.OK:
        yield Diagnosis("trust", Status.SKIP, "not tested, since the proxy did not answer")
        return
    files: dict[str, list[str]] = {}
    for name, value in wanted.items():
        if value == str(state.certs / BUNDLE_FILE) and environ.get(name):
            files.setdefault(environ[name], []).append(name)
    if not environ.get("SSL_CERT_FILE"):
        yield _check_trust(proxy, None, "the system's store (SSL_CERT_FILE is not set)", timeout)
    for file, names in files.items():
        yield _check_trust(proxy, Path(file), f"{file} ({_listed(names)})", timeout)


def _check_variables(environ: Mapping[str, str], wanted: Mapping[str, str], url: str) -> list[Diagnosis]:
    """Only names are reported, since a proxy URL may hold a token."""
    unset = [name for name, value in wanted.items() if value and not environ.get(name)]
    elsewhere = [
        name
        for name, value in wanted.items()
        if value == url and environ.get(name, "").rstrip("/") not in {"", url.rstrip("/")}
    ]
    exemptions = {
        name: environ.get(name, "").replace(",", " ").split()
        for name in wanted
        if wanted[name] == wanted["NO_PROXY"] and environ.get(name)
    }
    bypassing = [name for name, hosts in exemptions.items() if not all(map(_is_loopback, hosts))]
    partial = [name for name, hosts in exemptions.items() if not {"localhost", "127.0.0.1"} <= set(hosts)]
    problems = [
        (Status.FAIL, "not set", [name for name in unset if name in _NEEDED]),
        (Status.FAIL, "set to another proxy", elsewhere),
        (Status.FAIL, "sending more than loopback around the proxy", bypassing),
        (Status.WARN, "sending some loopback traffic to the proxy", partial),
        (Status.WARN, "not set, though some clients need them", [name for name in unset if name not in _NEEDED]),
    ]
    found = [
        Diagnosis("variables", status, f"{what}: {', '.join(names)}; {_FIX}")
        for status, what, names in problems
        if names
    ]
    return found or [Diagnosis("variables", Status.OK, f"all {len(wanted)} are set, and name one proxy")]


def _check_reachable(proxy: SplitResult, timeout: float) -> Diagnosis:
    where = proxy.netloc.rpartition("@")[2]
    try:
        fault = _ping(proxy, None, timeout)
    except http.client.HTTPException:
        fault = "it does not speak HTTP"
    except (OSError, UnicodeError) as error:
        fault = f"{_cause(error)}; is `exeat serve` listening there?"
    if fault:
        return Diagnosis("proxy", Status.FAIL, f"{where}: {fault}")
    return Diagnosis("proxy", Status.OK, f"Exeat answers at {where}")


def _check_trust(proxy: SplitResult, file: Path | None, label: str, timeout: float) -> Diagnosis:
    try:
        context = ssl.create_default_context(cafile=file)
    except OSError as error:
        cause = "it holds no certificates" if isinstance(error, ssl.SSLError) else _cause(error)
        return Diagnosis("trust", Status.FAIL, f"cannot use {label}: {cause}")
    try:
        fault = _ping(proxy, context, timeout)
    except ssl.SSLCertVerificationError as error:
        fault = f"{error.verify_message}; it should hold certs/{BUNDLE_FILE} from this proxy's state folder"
    except (OSError, http.client.HTTPException) as error:
        fault = _cause(error)
    if fault:
        return Diagnosis("trust", Status.FAIL, f"{label} does not verify the proxy: {fault}")
    return Diagnosis("trust", Status.OK, f"{label} verifies the proxy")


def _ping(proxy: SplitResult, tls: ssl.SSLContext | None, timeout: float) -> str | None:
    """What is wrong with the answer, if anything."""
    host, headers = proxy.hostname or "", {}
    if credentials := unquote_to_bytes(proxy.netloc.rpartition("@")[0]):
        headers["Proxy-Authorization"] = f"Basic {base64.b64encode(credentials).decode()}"
    connection: http.client.HTTPConnection
    if tls:
        connection = http.client.HTTPSConnection(host, proxy.port, timeout=timeout, context=tls)
        connection.set_tunnel(_OWN_HOST, 443, headers)
        target, headers = _PING, {}
    else:
        connection = http.client.HTTPConnection(host, proxy.port, timeout=timeout)
        target = f"http://{_OWN_HOST}{_PING}"
    with contextlib.closing(connection):
        connection.request("GET", target, headers=headers)
        response = connection.getresponse()
        body = response.read(_MAX_REPLY)
    if response.status == http.HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
        return "it does not know this agent (407); the URL should be http://NAME:TOKEN@HOST:PORT"
    with contextlib.suppress(ValueError, RecursionError):
        if response.status == http.HTTPStatus.OK and isinstance(json.loads(body), dict):
            return None
    return f"something answered with status {response.status}, but not as Exeat does"


def _check_direct(address: tuple[str, int], timeout: float) -> Diagnosis:
    where = "{} port {}".format(*address)
    try:
        with socket.create_connection(address, timeout) as connection:
            source = ipaddress.ip_address(connection.getsockname()[0])
    except (socket.gaierror, UnicodeError):
        return Diagnosis("direct", Status.WARN, f"{address[0]} does not resolve; give an IP address to test the route")
    except ConnectionRefusedError:
        return Diagnosis(
            "direct", Status.WARN, f"{where} refused; that proves the route closed only if a server is listening there"
        )
    except OSError as error:
        return Diagnosis("direct", Status.OK, f"no connection to {where}: {_cause(error)}")
    if source in POOL:
        return Diagnosis("direct", Status.WARN, f"{where} leads to a relay, as under --isolate; give an IP address")
    return Diagnosis(
        "direct", Status.FAIL, f"connected to {where} without the proxy; use --isolate or close the network"
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_network(host.strip("[]"), strict=False).is_loopback
    except ValueError:
        return host.lower().rpartition(".")[2] == "localhost"


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _listed(names: Iterable[str]) -> str:
    first, *rest = names
    return f"{first} and {len(rest)} more" if len(rest) > 2 else ", ".join([first, *rest])
