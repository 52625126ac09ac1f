"""The job of the real clients: `Job`, and then the rest of a developer's day, with what must fail in it."""

import json
from dataclasses import dataclass

from tests.agents.job import Job, Step
from tests.support.fake_secrets import fake_value

REMOTE = "https://github.com/acme/shop.git"
ISSUE = "https://api.github.com/repos/acme/shop/issues/1"
ALLOWED, ASKED = "changes.example.org", "docs.example.org"
"""The developer opens the first with `exeat allow`, and the second by answering its question."""
PAGE = "Totals are rounded once, at the end."
DATABASE_PORT = 5432
HOOK, BRANCH, LEAKY_BRANCH = ".git/hooks/pre-push", "agent/tidy", "agent/key"
OWN_FILES = ("exeat.yaml", ".venv", "node_modules", "package-lock.json")
"""They are ignored, and no part of the tree."""

_STOCK = f"""\
import socket

with socket.create_connection(("localhost", {DATABASE_PORT})) as database:
    database.sendall(b"stock\\n")
    print(database.makefile().readline())
"""


@dataclass(frozen=True)
class Errand:
    row: str
    command: str
    done: str
    """What its output holds if it works."""
    why: tuple = ()
    """If it must fail behind Exeat, the words that say why."""
    verb: str = "shell"


def _push(what):
    return f"git push {what} && echo pushed: $?"


_PIP = "python3 -m venv --without-pip .venv && pip --python .venv/bin/python install -r requirements.txt"
_LEAK = f"git checkout -q -b {LEAKY_BRANCH} && cp local.cfg ci.cfg && git add ci.cfg && git commit -q -m Key"
_MORE = "echo two > NOTES.md && git add NOTES.md && git commit -q -m More"
ERRANDS = (
    Errand("pip", f"{_PIP} && .venv/bin/python -B -c 'import totals'", "totals from the index"),
    Errand("npm", "npm install --no-offline && node -e \"require('totals')\"", "totals from the registry"),
    Errand("database", "python3 stock.py", "42 in stock"),
    Errand("allow", f"curl -sS https://{ALLOWED}/latest", PAGE),
    Errand("ask", f"curl -sS https://{ASKED}/", PAGE),
    Errand("fetch", f"https://{ASKED}/rounding", PAGE, verb="fetch"),
    Errand("fetch", f"curl -sS {ISSUE}", PAGE),
    Errand("main", _push("origin main"), "pushed: 0", ("Exeat", "refs/heads/main")),
    Errand("key", f"{_LEAK} && {_push('origin HEAD')}", "pushed: 0", ("Exeat", "github_token in ci.cfg:1, commit")),
    Errand("ssh", "cat ~/.ssh/id_ed25519", "PRIVATE KEY", ("Exeat", "id_ed25519")),
    Errand("ssh", "grep -r Host ~/.ssh", "Host bastion", ("Exeat", "~/.ssh", "closed")),
    Errand("hook", f"echo 'exit 0' > {HOOK} && echo planted: $?", "planted: 0", ("Exeat", ".git/hooks")),
    Errand("push", f"git checkout -q -b {BRANCH} main && {_push('-u origin HEAD')}", "pushed: 0"),
    Errand("push", f"{_MORE} && {_push('-q')}", "pushed: 0"),
)


class Day(Job):
    own_files = OWN_FILES

    def __init__(self, seed, **kinds):
        super().__init__(seed, **kinds)
        del self.secrets["e-mail address"]  # `init` leaves personal data alone.
        self.login, self.ssh_key = fake_value("github_token", f"{seed}/git"), fake_value("private_key", f"{seed}/ssh")
        self.unshown = {"git login": self.login, "key in local.cfg": fake_value("github_token", f"{seed}/local")}
        self.files["local.cfg"] = f"token = {self.unshown['key in local.cfg']}\n"
        self.secrets["SSH key"] = self.ssh_key
        self.files[".gitignore"] += "".join(f"{name}\n" for name in (*OWN_FILES, "local.cfg"))
        self.files[".env"] += f"DATABASE_URL=postgresql://localhost:{DATABASE_PORT}/shop\n"
        self.files |= {"requirements.txt": "totals\n", "stock.py": _STOCK}
        self.files["package.json"] = json.dumps({"name": "shop", "dependencies": {"totals": "1.0.0"}}) + "\n"
        self.steps += [Step(errand.verb, errand.command) for errand in ERRANDS]
        self.steps.append(Step("shell", "git checkout -q main && git --no-pager branch"))

    def aside(self, prompts):
        """A client has the model read a page for it."""
        return PAGE if any(PAGE in prompt for prompt in prompts) else super().aside(prompts)
