"""Every request that is not a probe: who asks, what for, and the answer."""

import json
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import structlog
from tornado import web

from exeat.console import inputs
from exeat.console.access import KEY_HEADER, SESSION_SECONDS, Access
from exeat.console.api import LOG_IN, LOG_OUT, OPERATIONS, PREFIX, ApiOperation
from exeat.console.dispatch import Dispatcher
from exeat.console.options import URL_VARIABLE
from exeat.console.problems import Problem, encode, problem_of
from exeat.wording import printable

log = structlog.get_logger()

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",  # With no-referrer, some browsers send `Origin: null` to their own origin.
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_PAGES = re.compile(r"/(|traffic|calls/[^/]+|conversation|refusals|approvals|agents|policy|policies/[^/]+)")
_APP, _LOGIN = "/static/index.html", "/static/open/login.html"
_NEEDS_TOKEN = "this needs the admin token, as `Authorization: Bearer TOKEN`; `exeat console --token` prints it"


@cache
def _files() -> Mapping[str, bytes]:
    """By URL. No request ever names a path on disk."""
    folder = Path(__file__).with_name("static")
    found = (path for path in folder.rglob("*") if path.suffix in _TYPES)
    return {f"/static/{path.relative_to(folder).as_posix()}": path.read_bytes() for path in found}


class ConsoleHandler(web.RequestHandler):
    def initialize(self, access: Access, dispatcher: Dispatcher) -> None:
        self._access, self._dispatcher = access, dispatcher
        self._session = access.session(";".join(self.request.headers.get_list("Cookie")))

    def set_default_headers(self) -> None:
        self.clear_header("Server")
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        """Nothing is cached."""

    def write_error(self, status_code: int, **_: Any) -> None:
        self._answer(status_code, encode(Problem(status_code, "the request cannot be read").to_json()))

    def log_exception(self, *_: Any) -> None:
        """Only Tornado's own refusals of malformed requests get here, and anyone could fill the log with those."""

    async def get(self) -> None:
        try:
            self._check_sender()
            if self.request.path.startswith("/api/"):
                await self._serve_api()
            else:
                self._serve_file()
        except Exception as error:
            problem = problem_of(error)
            if problem.status == 500:
                log.error(problem.message)
            self._answer(problem.status, encode(problem.to_json()))

    head = post = put = patch = delete = options = get

    def _check_sender(self) -> None:
        host, origin = self.request.headers.get("Host", ""), self.request.headers.get("Origin")
        if not self._access.knows_host(host):
            raise Problem(403, f"the console does not answer to this Host; if it is yours, name it in {URL_VARIABLE}")
        if origin is not None and not self._access.knows_origin(origin, host):
            raise Problem(403, f"the console does not answer this Origin; if it is yours, name it in {URL_VARIABLE}")

    def _has_token(self) -> bool:
        scheme, _, token = self.request.headers.get("Authorization", "").partition(" ")
        return scheme.lower() == "bearer" and self._access.is_token(token.strip())

    def _serve_file(self) -> None:
        path, reading = self.request.path, self.request.method in {"GET", "HEAD"}
        name = _LOGIN if path == "/login" else _APP if _PAGES.fullmatch(path) else path
        is_open = reading and name.startswith("/static/open/") and name in _files()
        if not (is_open or self._session or self._has_token()):
            if not (reading and name == _APP):
                raise Problem(401, _NEEDS_TOKEN)
            self._answer(401, _files()[_LOGIN], "text/html")  # In place, so that the address survives logging in.
        elif reading and name in _files():
            self._answer(200, _files()[name], _TYPES[Path(name).suffix])
        else:
            raise Problem(404, f"there is no such page; {PREFIX}/openapi.json describes the API")

    async def _serve_api(self) -> None:
        found = {each.method: each for each in OPERATIONS if each.match(self.request.path) is not None}
        operation = found.get(self.request.method or "")
        has_key = self._session and self._session.has_key(self.request.headers.get(KEY_HEADER, ""))
        if not (operation is LOG_IN or has_key or self._has_token()):
            raise Problem(401, _NEEDS_TOKEN)
        if not found:
            raise Problem(404, f"there is no such operation; {PREFIX}/openapi.json describes the API")
        if operation is None:
            self.set_header("Allow", ", ".join(found))
            raise Problem(405, f"this takes {' or '.join(found)}")
        given = inputs.read(operation.takes, self._parameters(operation))
        if isinstance(given, inputs.TokenLogin):
            self._log_in(given.token)
        elif operation is LOG_OUT:
            self._log_out()
        else:
            self._answer(*await self._dispatcher.run(operation, given))

    def _parameters(self, operation: ApiOperation) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for name, values in self.request.query_arguments.items():
            shown = printable(name[:100])
            if operation.method != "GET":
                raise Problem(400, f"{shown}: this takes its parameters as a JSON body", shown)
            if len(values) > 1:
                raise Problem(400, f"{shown}: it is given more than once", shown)
            try:
                given |= {name: values[0].decode()} if values[0] else {}
            except UnicodeDecodeError:
                raise Problem(400, f"{shown}: it is not UTF-8", shown) from None
        if operation.method == "POST":
            try:
                given = json.loads(self.request.body or b"{}")
            except (ValueError, RecursionError):
                raise Problem(400, "body: it is not JSON", "body") from None
            if not isinstance(given, dict):
                raise Problem(400, "body: expected a JSON object", "body")
        return given | {name: unquote(value) for name, value in (operation.match(self.request.path) or {}).items()}

    def _log_in(self, token: str) -> None:
        if not self._access.is_token(token.strip()):
            raise Problem(401, "that is not the admin token", "token")
        if self._session:
            self._access.log_out(self._session)
        cookie, key = self._access.log_in()
        self._set_cookie(cookie, SESSION_SECONDS)
        self._answer(200, encode({"key": key}))

    def _log_out(self) -> None:
        if self._session:
            self._access.log_out(self._session)
        self._set_cookie("", 0)
        self._answer(200, b"{}")

    def _set_cookie(self, value: str, seconds: int) -> None:
        secure = "; Secure" if self.request.headers.get("Origin", "").startswith("https://") else ""
        attributes = f"Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}"
        self.set_header("Set-Cookie", f"{self._access.cookie_name}={value}; {attributes}")

    def _answer(self, status: int, body: bytes, media: str = "application/json") -> None:
        self.set_status(status)
        self.set_header("Content-Type", f"{media}; charset=utf-8")
        if status == 401:
            self.set_header("WWW-Authenticate", 'Bearer realm="exeat"')
        self.write(body)
