"""The ways in: the launcher, a wheel and a git URL. Nothing is downloaded; dependencies come from this environment."""

import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=150, **options)


@pytest.fixture
def checkout(tmp_path):
    """A repository of the files that git would take, as they are now."""
    copy = tmp_path / "checkout"
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    if listed.returncode:
        pytest.skip("this is not a git checkout")
    for name in filter(None, listed.stdout.split("\0")):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    for arguments in (["init"], ["add", "-A"], ["-c", "user.name=t", "-c", "user.email=t@a.test", "commit", "-m", "t"]):
        run("git", *arguments, cwd=copy, check=True)
    return copy


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo_outside_the_checkout(checkout, tmp_path, source):
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", "--without-pip", venv, check=True)
    (packages,) = venv.glob("lib/*/site-packages")
    # A path in a .pth file is not searched for further ones, so the editable install of the checkout stays unseen.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    pip, offline = [venv / "bin/python", "-m", "pip"], ["--no-index", "--no-deps", "--no-build-isolation"]
    wanted = f"git+{checkout.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", *offline, "-w", tmp_path, checkout, check=True)
        (wanted,) = tmp_path.glob("exeat-*.whl")
    installed = run(*pip, "install", *offline, "--ignore-installed", wanted)
    assert installed.returncode == 0, installed.stderr
    shutil.rmtree(checkout)

    done = run(venv / "bin/exeat", "demo", cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"The policy is {packages}" in done.stdout


def launcher_with_only(tmp_path, pythons, **variables):
    """A copy of the scripts, on a machine that has nothing but these stand-ins for Python."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copytree(ROOT / "requirements", tmp_path / "requirements")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "bin").mkdir()
    for tool in ("bash", "cat", "cksum", "dirname", "readlink"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    for name, script in pythons.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    return run(tmp_path / "scripts/exeat", "--help", env={"PATH": tmp_path / "bin", "HOME": tmp_path, **variables})


def test_with_no_usable_python_the_launcher_says_how_to_get_one(tmp_path):
    done = launcher_with_only(tmp_path, {"bin/python3": "exit 1", "bin/python3.13": "exit 127"})
    assert (done.returncode, done.stdout) == (2, "")
    assert "no Python 3.12 or newer" in done.stderr
    assert "uv python install" in done.stderr


@pytest.mark.parametrize("place", [".pyenv/versions/3.12.4/bin/python3", "elsewhere/python"])
def test_the_launcher_looks_past_broken_shims_to_pyenv_and_uv(tmp_path, place):
    working = '[ "$1" = -c ] || { echo "chose $0" >&2; exit 1; }'
    uv = f"echo {tmp_path}/elsewhere/python"
    done = launcher_with_only(
        tmp_path, {"bin/python3": "exit 1", "bin/python3.12": "exit 127", "bin/uv": uv, place: working}
    )
    assert f"chose {tmp_path / place}" in done.stderr


def test_the_launcher_installs_without_the_agents_import_path(tmp_path):
    python = '[ "$3" != install ] || { echo "pip saw [$PYTHONPATH]" >&2; exit 1; }'
    done = launcher_with_only(tmp_path, {".venv/bin/python": python}, PYTHONPATH="vendored")
    assert "pip saw []" in done.stderr


def test_the_lock_files_hold_only_pinned_names_and_agree():
    runtime, dev = (set((ROOT / "requirements" / name).read_text().splitlines()) for name in ("runtime.txt", "dev.txt"))
    assert all(re.fullmatch(r"[\w.-]+==[\w.!+-]+( ; [^/]+)?", line) for line in runtime | dev)
    assert {line.split()[0] for line in runtime} <= {line.split()[0] for line in dev}
