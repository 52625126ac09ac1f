"""The program's own /dev, /run, /proc and name service files."""

import contextlib
import os
import socket
from pathlib import Path

from . import kernel
from .network import LOOPBACK

PROC = Path("/proc")
_DEV = Path("/dev")
_SOCKET_FOLDERS = (Path("/run"), Path("/var/run"), Path("/tmp/.X11-unix"))
# Disks are left out, since they hold the hidden files. Graphics cards stay, for local models.
_DEVICES = ("null", "zero", "full", "random", "urandom", "tty", "dri", "kfd", "dxg", "nvidia*")
_DEVICE_LINKS = {
    "fd": "/proc/self/fd",
    "stdin": "/proc/self/fd/0",
    "stdout": "/proc/self/fd/1",
    "stderr": "/proc/self/fd/2",
    "ptmx": "pts/ptmx",
}
# User 0 may write to these without any capability, and some make the kernel start a program on the host.
_KERNEL_SETTINGS = ("sys", "sysrq-trigger", "irq", "bus", "fs", "acpi", "scsi")


def name_service_files() -> dict[Path, bytes]:
    """Every name goes to our resolver, except those that the host has for loopback."""
    hosts, switch = Path("/etc/hosts"), Path("/etc/nsswitch.conf")
    local = [line for line in _lines(hosts) if line.lstrip().startswith((b"127.", b"::1 ", b"::1\t"))]
    databases = [line for line in _lines(switch) if not line.lstrip().startswith(b"hosts")]
    return {
        Path("/etc/resolv.conf"): f"nameserver {LOOPBACK}\n".encode(),
        hosts: b"\n".join([*local, os.fsencode(f"{LOOPBACK} localhost {socket.gethostname()}\n")]),
        switch: b"\n".join([*databases, b"hosts: files dns\n"]),
    }


def terminal() -> Path | None:
    for descriptor in range(3):
        with contextlib.suppress(OSError):
            return Path(os.ttyname(descriptor))
    return None


def replace_system_folders(kept: list[Path], console: Path | None) -> None:
    """`kept` are paths that stay even if they lie in one that is replaced."""
    emptied = [folder for folder in _SOCKET_FOLDERS if folder.is_dir() and not folder.is_symlink()]
    trees = {
        path: kernel.clone_tree(path)
        for path in sorted(set(kept))
        if not {_DEV, *emptied}.isdisjoint(path.parents) and path != _DEV / "shm"
    }
    _replace_devices(console)
    for folder in emptied:
        # NixOS finds its programs through links in /run.
        links = {entry: entry.readlink() for entry in folder.iterdir() if entry.is_symlink()}
        kernel.mount_new("tmpfs", folder, "mode=1777")
        for link, target in links.items():
            link.symlink_to(target)
    if Path("/run") in emptied:
        Path("/run/user", str(os.getuid())).mkdir(0o700, parents=True, exist_ok=True)
    for path, tree in trees.items():
        kernel.graft(tree, path)
    if Path("/sys").is_dir():
        kernel.make_read_only(Path("/sys"))


def mount_proc() -> None:
    """Only a member of the PID namespace can do this."""
    kernel.mount_new("proc", PROC)
    for name in _KERNEL_SETTINGS:
        if (PROC / name).exists():
            kernel.make_read_only(PROC / name)


def _replace_devices(console: Path | None) -> None:
    sources = {path: path for pattern in _DEVICES for path in _DEV.glob(pattern)}
    if console:
        # The user's other terminals are gone with the host's /dev/pts. ttyname() finds this one here.
        sources[_DEV / "console"] = console
    trees = [(path, source.is_dir(), kernel.clone_tree(source)) for path, source in sources.items()]
    kernel.mount_new("tmpfs", _DEV, "mode=755")
    for path, is_folder, tree in trees:
        (path.mkdir if is_folder else path.touch)()
        kernel.attach(tree, path)
    for name, target in _DEVICE_LINKS.items():
        (_DEV / name).symlink_to(target)
    for name, kind, options in (("pts", "devpts", "ptmxmode=666,mode=620"), ("shm", "tmpfs", "mode=1777")):
        (_DEV / name).mkdir()
        kernel.mount_new(kind, _DEV / name, options)


def _lines(path: Path) -> list[bytes]:
    try:
        return path.read_bytes().splitlines()
    except OSError:
        return []
