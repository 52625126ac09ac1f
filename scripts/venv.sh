# Sourced by the other scripts: makes .venv and keeps it in step with a lock file. Writes to stderr only.

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
venv=$root/.venv

usable() {
  "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

# Each candidate is run, since a pyenv shim can be on PATH for a version that is not selected.
find_python() {
  local candidate pyenv=${PYENV_ROOT:-${HOME:-}/.pyenv}
  for candidate in ${EXEAT_PYTHON:+"$EXEAT_PYTHON"} python3.13 "$pyenv"/versions/3.13*/bin/python3 \
    python3.12 python3.14 python3 python "$pyenv"/versions/3*/bin/python3 \
    "$(uv python find --system '>=3.12' 2>/dev/null)"; do
    if usable "$candidate"; then
      echo "$candidate"
      return
    fi
  done
  echo "exeat: found no Python 3.12 or newer with the venv module. Install one with 'uv python install 3.13'," \
    "'pyenv install 3.13' or your system's packages, or name one in EXEAT_PYTHON." >&2
  return 2
}

# ensure_venv runtime|dev
ensure_venv() {
  local lock=$root/requirements/$1.txt stamp=$venv/$1.stamp wanted python
  wanted="$root $(cat "$lock" "$root/pyproject.toml" | cksum)"
  installed || (install_lock) 9<"$root/pyproject.toml" </dev/null
}

installed() {
  [ -x "$venv/bin/python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]
}

install_lock() {
  # pip would skip whatever it finds on the caller's path, and Exeat runs without that path.
  unset PYTHONPATH
  # Two first uses at once would install over each other.
  if command -v flock >/dev/null; then
    flock 9
    installed && return
  fi
  if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    python=$(find_python) || exit 2
    "$python" -m venv --clear "$venv" >&2 || exit 2
  fi
  echo "exeat: installing into $venv" >&2
  if ! "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps -r "$lock" -e "$root" >&2; then
    echo "exeat: pip could not install $lock; its message is above" >&2
    exit 2
  fi
  # The dev lock holds the runtime lock whole.
  echo "$root $(cat "$root/requirements/runtime.txt" "$root/pyproject.toml" | cksum)" >"$venv/runtime.stamp"
  echo "$wanted" >"$stamp"
}

# The agent frameworks, without Exeat. Call it after `ensure_venv dev`, which brings uv.
ensure_frameworks() (
  local lock=$root/requirements/frameworks.txt uv=("$venv/bin/uv" --quiet --system-certs) base=$venv/bin/python
  local venv=$root/.venv-frameworks wanted
  local stamp=$venv/frameworks.stamp
  wanted="$root $(cksum <"$lock")"
  installed && return
  unset PYTHONPATH
  exec 9<"$lock" </dev/null >&2
  if command -v flock >/dev/null; then
    flock 9
    installed && return
  fi
  echo "exeat: installing into $venv"
  "${uv[@]}" venv --allow-existing --python "$base" "$venv" || return
  # uv is much the faster, but does not read pip's settings, which may name the only index in reach.
  "${uv[@]}" pip sync --python "$venv/bin/python" "$lock" ||
    "$base" -m pip --python "$venv/bin/python" install --quiet --disable-pip-version-check --no-deps --no-compile -r "$lock" ||
    return
  echo "$wanted" >"$stamp"
)

# The tool behind scripts/sbom.
ensure_sbom() (
  venv=$root/.venv-sbom
  ensure_venv sbom
)
