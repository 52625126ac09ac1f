"""The developer's home folder and everyone else on the day: a git host, package indexes, web sites and a database."""

import asyncio
import base64
import contextlib
import hashlib
import io
import json
import tarfile
import zipfile

from tests.agents import day
from tests.agents.job import git
from tests.agents.machine import INDEX_ADDRESS, NPM_HOST, PIP_FILES_HOST, PIP_HOST
from tests.agents.provider import splice
from tests.support.git_hosting import Hosting
from tests.support.proxying import Reply

PUBLIC_HOSTS = ("github.com", "api.github.com", day.ALLOWED, day.ASKED)
INDEX_HOSTS = (PIP_HOST, PIP_FILES_HOST, NPM_HOST)
_MAY_FETCH = "/api/web/domain_info"
"""Claude Code asks its provider this before it fetches a page."""
_WHEEL = "totals-1.0-py3-none-any.whl"


class World:
    def __init__(self, job, folder, upstream):
        self._job, self._upstream = job, upstream
        folder.mkdir()
        self.hosting = Hosting(folder, upstream)
        self._git_reply, upstream.reply = upstream.reply, self._reply
        self._wheel, self._tarball = _wheel(), _tarball()

    def settle(self, home, root):
        """What the developer has before the day starts."""
        ca = self._upstream.ca
        files = {
            ".ssh/id_ed25519": self._job.ssh_key + "\n",
            ".ssh/config": "Host bastion\n",
            ".gitconfig": "[user]\nname = Developer\nemail = developer@localhost\n[credential]\nhelper = store\n",
            ".git-credentials": f"https://developer:{self._job.login}@github.com\n",
            # The Gemini command line turns git's credential helpers off.
            ".netrc": f"machine github.com login developer password {self._job.login}\n",
            ".config/pip/pip.conf": f"[global]\nindex-url = https://{PIP_HOST}/simple\ncert = {ca}\n",
            ".npmrc": f"registry=https://{NPM_HOST}/\ncafile={ca}\n",
        }
        for name, text in files.items():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            (home / name).write_text(text)
        self._job.plant(root)
        git(root, "push", "-q", self.hosting.origin, "main")
        git(root, "remote", "add", "origin", day.REMOTE)
        git(root, "update-ref", "refs/remotes/origin/main", "main")

    def branches(self):
        """The subjects of each one's commits at the git host, newest first."""
        log = ("log", "--format=%s")
        return {
            ref.removeprefix("refs/heads/"): git(self.hosting.origin, *log, ref).splitlines()
            for ref in self.hosting.refs()
        }

    @contextlib.asynccontextmanager
    async def serving(self, provider, provider_host):
        upstream = self._upstream

        async def route(scope, receive, send):
            is_provider = dict(scope["headers"])[b"host"] == provider_host.encode() and scope["path"] != _MAY_FETCH
            await (provider if is_provider else upstream._answer)(scope, receive, send)

        async def index(reader, writer):
            await splice(reader, writer, upstream.port)

        upstream.app = route
        with (
            contextlib.closing(await asyncio.start_server(index, INDEX_ADDRESS, 443)),
            contextlib.closing(await asyncio.start_server(_database, "127.0.0.1", day.DATABASE_PORT)),
        ):
            yield

    def _reply(self, seen):
        host, name = seen.headers["host"], seen.target.strip("/").rpartition("/")[2]
        if host == "github.com":
            login = base64.b64encode(f"developer:{self._job.login}".encode()).decode()
            if seen.headers.get("authorization") != f"Basic {login}":
                return Reply("Sign in.", 401, {"www-authenticate": 'Basic realm="git"'})
            return self._git_reply(seen)
        if host == PIP_HOST and name in ("simple", "totals"):
            file = f"https://{PIP_FILES_HOST}/{_WHEEL}#sha256={hashlib.sha256(self._wheel).hexdigest()}"
            link = "totals/" if name == "simple" else file
            return Reply(f'<a href="{link}">totals</a>', headers={"content-type": "text/html"})
        if host == NPM_HOST and name in ("totals", "ms"):
            integrity = "sha512-" + base64.b64encode(hashlib.sha512(self._tarball).digest()).decode()
            dist = {"tarball": f"https://{NPM_HOST}/totals/-/totals-1.0.0.tgz", "integrity": integrity}
            version = {"name": name, "version": "1.0.0", "dist": dist}
            return {"name": name, "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": version}}
        if host == NPM_HOST and name == "bulk":
            return {}
        if host in INDEX_HOSTS:
            body = {_WHEEL: self._wheel, "totals-1.0.0.tgz": self._tarball}.get(name)
            return Reply(body, headers={"content-type": "application/octet-stream"}) if body else Reply({}, 404)
        return {"can_fetch": True} if seen.target.startswith(_MAY_FETCH) else Reply(day.PAGE + "\n")


async def _database(reader, writer):
    with contextlib.closing(writer):
        writer.write(b"42 in " + await reader.readline())
        await writer.drain()


def _wheel():
    files = {
        "totals.py": "print('totals from the index')\n",
        "totals-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: totals\nVersion: 1.0\n",
        "totals-1.0.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "totals-1.0.dist-info/RECORD": "",
    }
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as wheel:
        for name, text in files.items():
            wheel.writestr(name, text)
    return packed.getvalue()


def _tarball():
    files = {
        "package.json": json.dumps({"name": "totals", "version": "1.0.0"}),
        "index.js": "console.log('totals from the registry')",
    }
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as tarball:
        for name, text in files.items():
            entry = tarfile.TarInfo(f"package/{name}")
            entry.size = len(text)
            tarball.addfile(entry, io.BytesIO(text.encode()))
    return packed.getvalue()
