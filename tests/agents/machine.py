"""A machine for one trial: a network of loopback alone, processes that end with it, and a user who is not root.

`python -m tests.agents.machine FOLDER USER COMMAND...` finishes it from inside the namespaces, and runs the command.
"""

import os
import pwd
import re
import stat
import subprocess
import sys
from pathlib import Path

INDEX_ADDRESS = "10.0.0.2"
PIP_HOST, PIP_FILES_HOST, NPM_HOST = "pypi.acme.test", "files.acme.test", "npm.acme.test"
"""A company's own package indexes, which `exeat init` has to find."""


def command(folder, as_root, *inner):
    """Root hands over to `nobody`. Anyone else stays who they are, and holds capabilities only for the set-up."""
    unshare = ["unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]
    if os.getuid():
        unshare += ["--map-root-user"] if as_root else ["--map-current-user", "--keep-caps"]
    user = "root" if as_root else "same" if os.getuid() else "nobody"
    return [*unshare, sys.executable, "-m", "tests.agents.machine", str(folder), user, *inner]


def identity():
    """This process's user id, and whether it has any capability."""
    sets = re.findall(r"^Cap(?:Prm|Eff|Amb):\s*(\w+)", Path("/proc/self/status").read_text(), re.MULTILINE)
    return os.getuid(), any(int(bits, 16) for bits in sets)


def _run(*words, **options):
    subprocess.run([*map(str, words)], check=True, stdin=subprocess.DEVNULL, **options)


def _network(folder):
    _run("ip", "link", "set", "lo", "up")
    _run("ip", "address", "add", f"{INDEX_ADDRESS}/32", "dev", "lo")
    Path("/proc/sys/net/ipv4/ip_unprivileged_port_start").write_text("0")
    (folder / "hosts").write_text(f"127.0.0.1 localhost\n{INDEX_ADDRESS} {PIP_HOST} {PIP_FILES_HOST} {NPM_HOST}\n")
    _run("mount", "--bind", folder / "hosts", "/etc/hosts")


def _show(needed):
    """Where one lies in a folder that only root may enter, this namespace gets another in that folder's place."""
    closed = {
        path: above
        for path in sorted({path.resolve() for path in needed if path.is_dir()})
        if (above := next((each for each in path.parents[::-1] if not each.stat().st_mode & stat.S_IXOTH), None))
    }
    held = {path: os.open(path, os.O_PATH) for path in closed}
    for above in set(closed.values()):
        _run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", above)
    for path, descriptor in held.items():
        path.mkdir(parents=True, exist_ok=True)
        _run("mount", "--no-canonicalize", "--rbind", f"/proc/self/fd/{descriptor}", path, pass_fds=[descriptor])


def main(folder, user, *inner):
    _network(folder := Path(folder))
    drop = ["setpriv", "--inh-caps=-all", "--ambient-caps=-all"]
    if user == "nobody":
        nobody = pwd.getpwnam(user)
        os.chown(folder, nobody.pw_uid, nobody.pw_gid)
        programs = [Path(entry).parent for entry in os.environ["EXEAT_AGENTS_PATH"].split(":")]
        pythons = [(program / "bin/python").resolve().parents[1] for program in programs]
        _show([Path.cwd(), folder, Path(sys.prefix), Path(sys.base_prefix), *programs, *pythons])
        drop += [f"--reuid={nobody.pw_uid}", f"--regid={nobody.pw_gid}", "--clear-groups"]
    words = [*([] if user == "root" else drop), *inner]
    # A change of user cancels the signal that would end process 1 with its parent, so this process stays.
    return subprocess.call(words)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
