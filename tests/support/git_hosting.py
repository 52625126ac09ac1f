"""Real git at both ends of the proxy: `git http-backend` behind `upstream`, and a working copy in front."""

import asyncio
import gzip
import os
import subprocess

from tests.support.proxying import Reply

URL = "https://git.test/acme/shop.git"


class Hosting:
    """Serves the bare repository `origin` at `URL`. `work` is a repository whose remote that is."""

    def __init__(self, folder, upstream, object_format="sha1"):
        self._folder, self._upstream = folder, upstream
        self.origin, self.work = folder / "acme" / "shop.git", folder / "work"
        self.hidden = ()
        """Capabilities that the server does not offer for a push."""
        self._environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "GIT_CONFIG_NOSYSTEM": "1", "LC_ALL": "C"}
        (folder / ".gitconfig").write_text(
            "[user]\nname = Test\nemail = test@shop.example.net\n[init]\ndefaultBranch = main\n[gc]\nauto = 0\n"
            "[http]\nreceivepack = true\n[receive]\nadvertisePushOptions = true\ncertNonceSeed = seed\nautogc = false\n"
            "[core]\nfsync = none\n"
        )
        self.git("init", "--template=", "--bare", f"--object-format={object_format}", self.origin, cwd=folder)
        self.git("init", "--template=", f"--object-format={object_format}", self.work, cwd=folder)
        self.git("remote", "add", "origin", URL)
        upstream.reply = lambda seen: asyncio.to_thread(self._answer, seen)

    def git(self, *arguments, cwd=None, **options):
        """Off the network. Gives its output."""
        command = ["git", *map(str, arguments)]
        done = subprocess.run(command, cwd=cwd or self.work, env=self._environment, capture_output=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode().strip()

    def commit(self, files, message="Change"):
        for name, content in files.items():
            (path := self.work / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        self.git("add", "-A")
        self.git("commit", "--allow-empty", "-m", message)
        return self.git("rev-parse", "HEAD")

    def seed(self, ref="main"):
        """Puts the working copy's commits on the server, past the proxy."""
        self.git("push", self.origin, f"HEAD:refs/heads/{ref}")

    def refs(self):
        listed = self.git("for-each-ref", "--format=%(refname) %(objectname)", cwd=self.origin)
        return dict(line.split() for line in listed.splitlines())

    async def through(self, proxy, *arguments, cwd=None):
        environment = self._environment | {"https_proxy": proxy.url, "GIT_SSL_CAINFO": str(proxy.ca)}
        options = {"cwd": cwd or self.work, "env": environment, "capture_output": True, "text": True, "timeout": 120}
        return await asyncio.to_thread(subprocess.run, ["git", *map(str, arguments)], **options)

    @property
    def pushes(self):
        """The bodies that the server was sent, but for probes."""
        sent = (seen.body for seen in self._upstream.requests if seen.target.endswith("/git-receive-pack"))
        return [body for body in sent if body != b"0000"]

    def _answer(self, seen):
        path, _, query = seen.target.partition("?")
        request = {"REQUEST_METHOD": seen.method, "PATH_INFO": path, "QUERY_STRING": query}
        request |= {"CONTENT_TYPE": seen.headers.get("content-type", ""), "GIT_PROJECT_ROOT": str(self._folder)}
        request |= {"GIT_PROTOCOL": seen.headers.get("git-protocol", ""), "GIT_HTTP_EXPORT_ALL": "1"}
        body = gzip.decompress(seen.body) if "content-encoding" in seen.headers else seen.body
        done = subprocess.run(["git", "http-backend"], input=body, env=self._environment | request, capture_output=True)
        head, _, body = done.stdout.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().split("\r\n"))
        for name in self.hidden if query == "service=git-receive-pack" else ():
            body = body.replace(b"%s " % name.encode(), b"x" * len(name) + b" ")
        return Reply(iter([body]), int(headers.pop("Status", "200").split()[0]), headers)
