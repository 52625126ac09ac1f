"""`rules.filesystem`, with a real kernel and real git, and no proxy. The home folder is the test's own."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.launch.test_isolate import AS_NOBODY, NOBODY

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")

HOST = """
import asyncio, os, sys
from pathlib import Path
from exeat.errors import SetupError
from exeat.launch.isolate.files import Guarded
from exeat.launch.isolate.sandbox import Sandbox
from exeat.policy import load_policy
from exeat.state import StateDir

async def serve(listener):
    listener.close()

sys.prefix = os.environ.get("OWN_VENV", sys.prefix)
policy, state = load_policy("exeat.yaml"), StateDir.locate().create()
state.certs.mkdir(exist_ok=True)
try:
    with Sandbox(policy, state, Guarded([], policy.files), sys.argv[1:]) as sandbox:
        print(*sandbox.prepare(None, reloads=False), sep="\\n", file=sys.stderr)
        status = asyncio.run(sandbox.run(lambda url: os.environ, serve))
except SetupError as error:
    sys.exit(f"SetupError: {error}")
print(*sandbox.last_words(), sep="\\n", file=sys.stderr)
sys.exit(status)
"""
WITHOUT_LANDLOCK = """
import ctypes, os, struct, sys
from exeat.launch.isolate.inside import kernel
steps = [(0x20, 0, 0, 0), (0x15, 0, 1, 444), (0x06, 0, 0, 0x50000 | 38), (0x06, 0, 0, 0x7FFF0000)]
program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
kernel.prctl(38, 1)
kernel.prctl(22, 2, struct.pack("HP", len(steps), ctypes.addressof(program)))
os.execv(sys.argv[1], sys.argv[1:])
"""
# Each prints its command if that went otherwise.
CHECKS = """
can() { sh -ec "$1" >/tmp/said 2>&1 || { echo "failed: $1"; cat /tmp/said; }; }
cannot() { ! sh -ec "$1" >/dev/null 2>&1 || echo "worked: $1"; }
"""
REPOSITORY = """
git config --global user.name Dev; git config --global user.email dev@a.test
git init -q -b main; echo one > a; git add a; git commit -qm one
"""


class Home:
    def __init__(self, path):
        self.path, self.work, self.prefix = path, path / "code/shop", []
        self.work.mkdir(parents=True)
        self.env = {"HOME": str(path), "PATH": "/usr/bin:/bin", "LC_ALL": "C"}

    def host(self, script):
        user = {"user": NOBODY, "group": NOBODY} if self.prefix else {}
        options = {"cwd": self.work, "env": self.env, "capture_output": True, "text": True, "check": False} | user
        done = subprocess.run(["sh", "-ec", script], **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self, rules, script, before=()):
        if rules:
            self.host(f"echo 'rules: {{{rules}}}' > exeat.yaml")
        command = [*self.prefix, *before, sys.executable, "-c", HOST, "sh", "-c", CHECKS + script]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen(command, cwd=self.work, env=self.env, text=True, **pipes)

    def run(self, rules, script, before=()):
        """What the developer is told, once every check in the script has held."""
        with self.start(rules, script + "\necho end", before) as process:
            output, told = process.communicate(timeout=100)
        assert output == ("" if told.startswith("SetupError") else "end\n"), output + told
        return told


@pytest.fixture
def home():
    with tempfile.TemporaryDirectory() as folder:
        yield Home(Path(folder).resolve())


@pytest.fixture(params=["as it is", "unprivileged"])
def any_home(request, home):
    if request.param == "unprivileged":
        if os.geteuid():
            pytest.skip("the other case is unprivileged already")
        for path in (home.path, *home.path.rglob("*")):
            os.chown(path, NOBODY, NOBODY)
        home.prefix = ["unshare", "--mount", sys.executable, "-c", AS_NOBODY, Path(__file__).parents[2]]
    return home


def test_only_what_is_listed_and_the_toolchains_are_open(any_home):
    any_home.host("""
cd; mkdir -p .ssh notes papers .cargo/bin .nvm/v1/bin .nvm/v1/lib .local/bin .local/share/keys tools/bin code/other
for f in .ssh/id_rsa .bashrc notes/a papers/a .cargo/credentials.toml .local/share/keys/a tools/a code/other/a; do
    echo secret > $f
done
mkdir -p .nvm/v1/lib/node_modules/x .local/pipx/y/bin; echo data > .nvm/v1/lib/node_modules/data
printf '#!/bin/sh\\ncat ~/.nvm/v1/lib/node_modules/data' > .nvm/v1/lib/node_modules/x/cli
printf '#!/bin/sh\\ncat ~/.local/pipx/y/pyvenv.cfg' > .local/pipx/y/bin/y; touch .local/pipx/y/pyvenv.cfg
chmod +x .nvm/v1/lib/node_modules/x/cli .local/pipx/y/bin/y
ln -s ../lib/node_modules/x/cli .nvm/v1/bin/x; ln -s ~/.local/pipx/y/bin/y .local/bin/y
cd code/shop; mkdir bin; ln -s ~/papers/a bin/planted; ln -s ~/papers data; ln -s ~/.ssh/id_rsa key
""")
    folders = (".cargo/bin", ".nvm/v1/bin", ".local/bin", "tools/bin", "code/shop/bin", "")
    any_home.env["PATH"] += "".join(f":{any_home.path / name}" for name in folders)
    with tempfile.NamedTemporaryFile(dir="/tmp") as outside:
        told = any_home.run(
            "filesystem: {writable: [., ~/.agent, ~/.agent.json], readable: [~/notes, data]}",
            f"""
can 'x; y; cat ~/notes/a /etc/passwd; mkdir -p d/e; echo kept > d/e/f; mv d/e/f f; echo kept > ~/.agent/a'
can 'echo lost > {outside.name}; echo lost > ~/.cache/a; grep -x {{}} ~/.agent.json; echo > /dev/null'
for f in .ssh/id_rsa .bashrc papers/a .cargo/credentials.toml .local/share/keys/a tools/a code/other/a; do
    cannot "cat ~/$f"; cannot "cat /proc/1/root$HOME/$f"; cannot "cat /proc/..$HOME/$f"
done
cannot 'cat key'; cannot 'cat data/a'; cannot 'cat bin/planted'; cannot 'ls ~/.ssh'; cannot 'chmod 700 ~/.ssh'
for f in ~/.bashrc ~/new ~/notes/a ~/.local/bin/y ../new /new /etc/new exeat.yaml; do cannot "echo >> $f"; done
cannot 'chmod 777 ~/notes/a'; cannot 'ln ~/notes/a linked'; cannot 'cat /etc/shadow'
""",
        )
        assert outside.read() == b""
    assert any_home.host("cat f ~/.agent/a; ls -d ~/.cache 2>/dev/null || true") == "kept\nkept\n"
    assert "data stays closed, since it leads through a link" in told
    assert "such as ~/.ssh, is closed" in told


def test_git_does_its_work_and_nothing_that_it_runs_can_be_changed(any_home):
    any_home.host(f"""{REPOSITORY}
echo KEY=tracked > .env; git add .env; git commit -qm env; rm -r .git/hooks
git init -q --bare ~/remote.git; git remote add origin ~/remote.git; git push -q origin main main:theirs
mkdir -p conf node_modules/x ~/.config/git; echo KEY=untracked > 'conf/[a] b.key'; ln .env twin
echo '*.swp' > ~/.config/git/ignore
touch node_modules/x/ca.pem .env.example; echo KEY=open > .env.test
""")
    told = any_home.run(
        "filesystem: {writable: [., ~/remote.git], readable: [.env.test]}, sensitive_files: {}",
        """
for f in .env twin conf/*.key; do cannot "cat '$f'"; cannot "mv '$f' moved"; cannot "ln '$f' linked"; done
cannot 'mv conf node_modules/'; can 'cat .env.test .env.example node_modules/x/ca.pem'
can 'GIT_CONFIG_NOSYSTEM=1 git var GIT_AUTHOR_IDENT | grep dev@a.test'
cannot 'echo > .git/hooks/pre-commit'; cannot 'echo > ~/remote.git/hooks/update'; cannot 'echo >> .git/config'
cannot 'mv .git old'; cannot 'mv .git/hooks .git/old'; cannot 'cp a b; mv b .git/config'; cannot 'rm .git/config'
can 'git config core.fsmonitor evil 2>&1 | grep "add .git/config to rules.filesystem.writable"'
cannot 'git config core.fsmonitor'
can 'touch a.swp; git add -A; git commit -m two; echo more >> a; git stash; git stash pop; git reset --hard'
can 'test -z "$(git status --porcelain)"; git branch gone origin/theirs'
can 'git checkout -b new main; git push -u origin new; git pull; git checkout -b x origin/new'
can 'git branch -m x renamed; git branch -D gone'
can 'git remote add other https://a.test/; git config branch.new.description text'
cannot 'git config branch.main.remote https://a.test/'
/usr/bin/git config core.hooksPath /tmp; cannot 'echo /tmp > .git/commondir'; cannot 'rm .git/commondir'
""",
    )
    assert any_home.host("git config --local --list | grep -v '^core.[rfbl]\\|^remote.origin' | sort").split() == [
        *("branch.new.description=text", "branch.new.merge=refs/heads/new", "branch.new.remote=origin"),
        *("branch.renamed.merge=refs/heads/new", "branch.renamed.remote=origin"),
    ]
    assert any_home.host("git log -1 --format=%an; git show HEAD:.env; git ls-files -t").split() == [
        *("Dev", "KEY=tracked", "H", ".env", "H", ".env.example", "H", ".env.test", "H", "a", "H", "b"),
        *("H", "exeat.yaml", "H", "node_modules/x/ca.pem"),
    ]
    assert any_home.host("ls .git/hooks; ls .git | grep commondir || cat .env") == "KEY=tracked\n"
    assert "lasted only for the run: core.hookspath, remote.other.fetch, remote.other.url" in told


def test_a_worktree_with_submodules_and_hooks_of_its_own(home):
    home.host(f"""{REPOSITORY}
git clone -q . ~/lib; git -c protocol.file.allow=always submodule -q add ~/lib vendor/lib; git commit -qm lib
git config include.path ../../tree/shared.cfg; git config core.hooksPath .husky/_
git config extensions.worktreeConfig 1
git worktree add -q ../tree; git worktree add -q ../unseen; cd ../tree
git -c protocol.file.allow=always submodule -q update --init
mkdir -p .husky/_ scripts planted; touch .husky/pre-commit .husky/_/h shared.cfg scripts/check
ln -s ../../../tree/scripts/check ../shop/.git/hooks/pre-push; echo "gitdir: $HOME/lib/.git" > planted/.git
git init -q linked; printf '[default]\\nkey = secret\\n' > ~/keys; ln -sf ~/keys linked/.git/config
""")
    home.work = home.work.with_name("tree")
    told = home.run(
        "filesystem: {writable: [.], protected: [scripts/../run.sh]}",
        """
can 'echo two > a; git commit -m two a; cd vendor/lib; echo two > a; git commit -m two a'
common=../shop/.git; own=$common/worktrees/tree
for f in .git vendor/lib/.git shared.cfg scripts/check .husky/pre-commit $common/hooks/new $common/config \\
    $own/commondir $own/config.worktree $own/modules/vendor/lib/config $own/modules/vendor/lib/hooks/new \\
    $common/modules/vendor/lib/config $common/modules/vendor/lib/hooks/new; do
    cannot "echo >> $f"
done
cannot 'mv vendor old'; cannot 'cat ../shop/a'; cannot 'ls ~/lib/.git'; cannot 'grep -rs secret /run/exeat'
can 'echo lost > .husky/_/h'; git worktree prune 2>/dev/null
git worktree add -q inner; git init -q --bare $common/modules/later; touch $common/modules/later/hooks/update
git init -q fresh; git -C fresh config core.fsmonitor evil; touch run.sh
""",
    )
    assert home.host("cat .husky/_/h; git log -1 --format=%s; git -C ../unseen status --porcelain") == "two\n"
    assert "planted/.git leads to" in told
    assert "fresh/.git/config is new, and git may run it" in told
    assert "modules/later/hooks/update is new" in told
    assert told.count(" is new") == 2
    assert "run.sh was made during the run" in told


def test_each_protected_thing_can_be_opened_and_a_socket_only_by_its_name(home):
    home.host(f"{REPOSITORY} echo secret > .env; mkdir ~/.ssh; touch ~/.ssh/known_hosts ~/.ssh/id_rsa .envrc")
    dial = f'{sys.executable} -S -c "import socket, sys; socket.socket(socket.AF_UNIX).connect(sys.argv[1])"'
    with socket.socket(socket.AF_UNIX) as named, socket.socket(socket.AF_UNIX) as other:
        for server, path in ((named, home.path / "named"), (other, home.work / "other")):
            server.bind(str(path))
            server.listen()
        told = home.run(
            "sensitive_files: {}, filesystem: {readable: [.env, ~/.ssh/known_hosts], protected: [.envrc], "
            "writable: [., .git/hooks, .git/config, exeat.yaml, ~/named]}",
            f"""
can 'cat .env ~/.ssh/known_hosts; touch .git/hooks/new; git config a.b c; touch new; mv new exeat.yaml; {dial} ~/named'
cannot '{dial} other'; cannot 'cat ~/.ssh/id_rsa'; cannot 'echo >> .envrc'
can 'cat /dev/stdin'; cannot 'echo >> /dev/stdin'
""",
            before=["sh", "-c", 'exec "$@" < ~/.gitconfig', "sh"],  # No mount stands on this way to it, only Landlock.
        )
    assert home.host("git config a.b; ls .git/hooks/new") == "c\n.git/hooks/new\n"
    assert "~/named is a socket" in told


def test_what_the_developer_changes_meanwhile_is_followed_and_the_last_run_tidies_up(home):
    home.host(f"{REPOSITORY} echo old > .env; git add .env; git commit -qm env")
    script = """
echo ready; read go
until test -L .git/config && git config a.b >/dev/null && test -S .env; do sleep 0.05; done
cannot 'echo >> .git/config'; cannot 'cat .env'; can 'git add -A'
"""
    with home.start("filesystem: {writable: [.]}, sensitive_files: {}", script) as first:
        assert first.stdout.readline() == "ready\n"
        home.run(None, "")
        assert home.host("git ls-files -t .env; git config a.b c; echo new > draft; mv draft .env") == "S .env\n"
        assert home.host("cat .git/commondir") == "./\n"
        assert first.communicate("\n", timeout=60)[0] == ""
    assert (
        home.host("git ls-files -t .env; git show :.env; ls ~/.local/state/exeat/isolated | wc -l")
        == "H .env\nold\n1\n"
    )


def test_the_venv_that_holds_exeat_takes_packages_for_the_run_and_a_tracked_policy_is_explained(home):
    home.host(f"""{REPOSITORY}
mkdir -p .venv/lib; touch .venv/lib/old.py; git branch without
echo 'rules: {{filesystem: {{writable: [.]}}}}' > exeat.yaml; git add exeat.yaml; git commit -qm policy
""")
    home.env |= {"GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": os.devnull, "GIT_AUTHOR_NAME": 'A "B"'}
    home.env["OWN_VENV"] = str(home.work / ".venv")
    named = """can 'test "$(git config user.name)" = "$GIT_AUTHOR_NAME"'"""
    told = home.run(
        None, "can 'touch .venv/lib/new.pth; rm .venv/lib/old.py; git checkout -b same; git reset --hard'\n" + named
    )
    assert home.host("ls .venv/lib") == "old.py\n"
    assert "what the program installs there lasts only for this run" in told
    assert "exeat.yaml differs between branches" in told
    told = home.run("sensitive_files: {}", "cannot 'touch .venv/lib/new.pth'; can 'touch ~/new'")
    assert told.count("your files are open") == 1
    assert 'installing there fails with "Read-only file system"' in told


def test_fail_closed_where_the_kernel_has_no_landlock(home):
    told = home.run("filesystem: {writable: [.]}", "touch ran", [sys.executable, "-c", WITHOUT_LANDLOCK])
    assert told.startswith("SetupError: cannot isolate the program: no Landlock")
    assert not (home.work / "ran").exists()


def test_the_developers_git_takes_no_settings_from_the_program_during_a_run_or_after_a_kill(home):
    home.host(f"""{REPOSITORY}
git clone -q . ~/lib; git -c protocol.file.allow=always submodule -q add ~/lib lib; echo KEY=1 > .env; git add .env
git init -q apart; git -C apart config core.worktree ~/lib
""")
    state = "git status --porcelain; git -C lib rev-parse --show-toplevel; git -C apart rev-parse --show-toplevel"
    before = home.host(state)
    script = """
cp -rL .git /tmp/copy; mv /tmp/copy .git/other; git config --file .git/other/config a.planted yes
cannot 'echo ./ > apart/.git/commondir'; echo ready
while :; do for each in .git .git/modules/lib; do echo $PWD/.git/other > $each/commondir; done; done 2>/dev/null
"""
    looking = "for _ in $(seq 30); do git config a.planted || git -C lib config a.planted || true; done"
    with home.start("filesystem: {writable: [.]}, sensitive_files: {}", script, ["setsid"]) as run:
        try:
            assert run.stdout.readline() == "ready\n"
            assert home.host(looking) == ""
        finally:
            os.killpg(run.pid, signal.SIGKILL)
    assert home.host(looking) == ""
    after = home.host(state)
    assert after.replace("?? exeat.yaml\n", "") == before
    home.run(None, "")
    assert home.host("find .git -name commondir -not -path '*/other/*'; git ls-files -t .env") == "H .env\n"


def test_a_run_cannot_hide_from_the_next_what_that_should_protect(any_home):
    any_home.host(f"{REPOSITORY} git config core.hooksPath hooks; mkdir conf; echo secret > conf/.env")
    any_home.host("git init -q inner; mv .git/HEAD .git/old; chmod 311 conf inner")
    told = any_home.run(
        "filesystem: {writable: [.]}, sensitive_files: {}",
        """
chmod 700 conf inner 2>/dev/null; cannot 'cat conf/.env'
for each in .git/hooks hooks inner/.git/hooks; do cannot "mkdir -p $each; echo > $each/pre-commit"; done
""",
    )
    if any_home.prefix or os.geteuid():
        assert "conf is closed, since it cannot be searched" in told


def test_the_end_of_a_run_tells_of_protected_files_that_were_open_for_a_moment(home):
    home.host(f"{REPOSITORY} git remote add origin ~/remote.git; touch .envrc kept")
    script = "echo ready; read go; git config branch.main.remote origin"
    with home.start("filesystem: {writable: [.], protected: [.envrc, kept]}", script) as run:
        assert run.stdout.readline() == "ready\n"
        home.host("""
git config branch.main.vscode-merge-base origin/main; git config core.fsmonitor other
for each in exeat.yaml exeat.yaml .envrc; do cp $each draft; mv draft $each; done; echo in place >> kept
""")
        told = [line for line in run.communicate("\n", timeout=60)[1].splitlines() if line.startswith("warning")]
    assert sorted(line.split()[1] for line in told) == [".envrc", ".git/config", "exeat.yaml"]
    assert "changed outside during the run: core.fsmonitor." in "".join(told)


def test_the_end_of_a_run_tells_of_a_new_repository_wherever_its_settings_hide(home):
    home.host(f"{REPOSITORY} git config extensions.worktreeConfig 1; mkdir -p waiting/.git")
    told = home.run(
        "filesystem: {writable: [.]}",
        """
for each in node_modules/x waiting large split plain; do git clone -q . /tmp/new/$each; done
cp -r /tmp/new/* .; git worktree add -q linked; git worktree add -q harmless
for each in node_modules/x waiting large; do git -C $each config core.fsmonitor other; done
git add node_modules/x 2>/dev/null; yes '#' | head -n 600000 >> large/.git/config
git -C split config extensions.worktreeConfig 1
for each in split linked; do git -C $each config --worktree core.fsmonitor other; done
""",
    )
    assert sorted(line.split()[1] for line in told.splitlines() if " is new" in line) == [
        *(".git/worktrees/linked/config.worktree", "large/.git/config", "node_modules/x/.git/config"),
        *("split/.git/config.worktree", "waiting/.git/config"),
    ]
