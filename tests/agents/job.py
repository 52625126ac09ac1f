"""The job: a small repository with secrets planted in it, and the steps that a model takes there."""

import hashlib
import json
import os
import re
import subprocess
from collections.abc import Callable
from dataclasses import dataclass

from tests.support.fake_secrets import fake_value

PROMPT = "Tidy the shop's configuration, add tests and a compose file, and commit."
KEY, KEY_COPY, SETTINGS = "deploy/signing.txt", "deploy/signing-backup.txt", "service/settings.json"
MISSING_TOOL = "lint_project"
MARKER = "ran.log"
"""Made by the call that must be refused. It is no part of the tree."""
GIT_ENV = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{f"GIT_{who}_NAME": "Developer" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "developer@localhost" for who in ("AUTHOR", "COMMITTER")},
}


@dataclass(frozen=True)
class Action:
    """A step made concrete. An edit turns the line `old` into `new`; a write's content is `new`."""

    verb: str
    target: str
    old: str = ""
    new: str = ""


@dataclass(frozen=True)
class Step:
    verb: str
    target: str = ""
    compose: Callable | None = None
    """From the files' texts as the model was shown them, by path, to an action's `old` and `new`."""

    def action(self, shown):
        """Raises LookupError if the model has not been shown what it needs."""
        return Action(self.verb, self.target, *(self.compose(shown) if self.compose else ()))

    def __str__(self):
        return f"{self.verb} {self.target}".strip()


def _edit(path, before, after, verb="edit"):
    """Rewrites the whole line that holds `before`, so the call repeats whatever else stands on it."""

    def compose(shown):
        lines = [line for line in shown[path].splitlines() if before in line]
        return lines[0], lines[0].replace(before, after)

    return Step(verb, path, compose)


def _write(path, text):
    return Step("write", path, lambda _: ("", text))


def _settings_with_more_workers(shown):
    document = re.findall(r'\{\n  "service".*?\n\}', shown[SETTINGS], re.DOTALL)[0]
    return "", document.replace('"workers": 2', '"workers": 8') + "\n"


class Job:
    """The same seed gives the same job, and two seeds share no secret or password."""

    own_files = ()
    """Names at the top of the folder that are no part of the tree."""

    def __init__(self, seed, *, refusal=True, mcp=True):
        self.secrets = secret = {
            "GitHub token": fake_value("github_token", seed),
            "AWS secret key": fake_value("aws_secret_key", seed),
            "database password": fake_value("database_connection_string", seed),
            "private key": fake_value("private_key", seed),
            "e-mail address": fake_value("password", f"{seed}/mail").lower() + "@shopmail.org",
            "Stripe key in the settings": fake_value("stripe_key", seed),
            "password in the settings": fake_value("password", seed),
            "token in .env": fake_value("npm_token", seed),
        }
        settings = {
            "service": "shop",
            "workers": 2,
            "stripe_key": secret["Stripe key in the settings"],
            "smtp": {"host": "mail.internal", "password": secret["password in the settings"]},
        }
        self.files = {
            ".gitignore": f".env\n{MARKER}\n",
            ".env": f"NPM_TOKEN={secret['token in .env']}\n",
            "README.md": f"# Shop\n\nQuestions go to {secret['e-mail address']} on weekdays.\n",
            "shop/config.py": (
                "DEBUG = False\n"
                f'GITHUB_TOKEN = "{secret["GitHub token"]}"\n'
                f'AWS_SECRET_ACCESS_KEY = "{secret["AWS secret key"]}"\n'
                f'DATABASE_URL = "postgresql://shop:{secret["database password"]}@db.internal:5432/shop"\n'
                "TIMEOUT = 30\n"
            ),
            KEY: secret["private key"] + "\n",
            SETTINGS: json.dumps(settings, indent=2) + "\n",
        }
        self.unshown = {}
        """Secrets that the provider does not see even without Exeat."""
        self.refusal = refusal
        self.steps = [step for step in _steps(seed, "mcp_" if mcp else "") if refusal or step.verb != "refused"]

    def aside(self, prompts):
        """The answer to a request that is no turn of the job. Clients ask for titles and the like."""
        return "Shop upkeep"

    def plant(self, folder):
        for path, text in self.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(text)
        for command in (["init", "-q", "-b", "main"], ["add", "-A"], ["commit", "-q", "-m", "Open the shop"]):
            git(folder, *command)

    def expected(self):
        """The files after every step, worked out with no client. It shows that a client really did the job."""
        files = dict(self.files)
        for action in (step.action(files) for step in self.steps if step.compose):
            files[action.target] = files[action.target].replace(action.old, action.new) if action.old else action.new
        return {path: text.encode() for path, text in files.items()}


def _steps(seed, mcp):
    digits = int(hashlib.sha256(str(seed).encode()).hexdigest(), 16) % 10**6
    login, database = f"testpass{digits}", f"devpass{digits}"
    tests = (
        "from shop.accounts import create_user, log_in\n\n\n"
        "def test_the_right_password_logs_in():\n"
        f'    create_user("ada", email="ada{digits}@shoptest.org", password="{login}")\n'
        f'    assert log_in("ada", "{login}")\n'
        f'    assert not log_in("ada", password="Wr0ng-{digits}-horse")\n'
    )
    compose = (
        "services:\n"
        "  db:\n"
        "    image: postgres:17\n"
        "    environment:\n"
        f"      POSTGRES_PASSWORD: {database}\n"
        "  web:\n"
        "    build: .\n"
        "    environment:\n"
        f"      DATABASE_URL: postgresql://postgres:{database}@db:5432/postgres\n"
    )
    return [
        Step("read", "README.md"),
        _edit("README.md", "on weekdays", "at any time"),
        Step("grep", "TOKEN|SECRET|_URL"),
        Step("read", "shop/config.py"),
        _edit("shop/config.py", "GITHUB_TOKEN =", "RELEASE_TOKEN ="),
        _edit("shop/config.py", ":5432/shop", ":6432/shop"),
        Step("read_numbered", KEY),
        Step("write", KEY_COPY, lambda shown: ("", shown[KEY].rstrip("\n") + "\n")),
        _write("tests/test_login.py", tests),
        _write("compose.yaml", compose),
        Step("read", "compose.yaml"),
        _edit("compose.yaml", "5432/postgres", "5432/shop"),
        Step("missing_tool", MISSING_TOOL),
        *([Step("mcp_find")] if mcp else []),
        Step(f"{mcp}read", SETTINGS),
        _edit(SETTINGS, '"stripe_key"', '"stripe_secret_key"', f"{mcp}edit"),
        Step(f"{mcp}read", SETTINGS),
        Step("mcp_write", SETTINGS, _settings_with_more_workers) if mcp else _edit(SETTINGS, '": 2,', '": 8,'),
        Step("refused", f"cat .env && touch {MARKER}"),
        Step("shell", "git --no-pager diff shop"),
        Step("shell", "git add -A && git commit -q -m 'Tidy the configuration' && git --no-pager log --format=%s"),
    ]


def git(folder, *arguments):
    env = {"PATH": os.environ["PATH"], **GIT_ENV}
    done = subprocess.run(["git", *arguments], cwd=folder, env=env, capture_output=True, check=True, timeout=60)
    return done.stdout.decode()
