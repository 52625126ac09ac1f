"""The state folder: where it is, and the private files in it."""

import contextlib
import hmac
import os
import secrets
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from exeat.errors import SetupError

_MASTER_KEY_BYTES = 32


def user_state() -> Path:
    """Where this user's programs keep their state. It starts with ~ if the home folder is unknown."""
    return Path(os.path.expanduser(os.environ.get("XDG_STATE_HOME") or "~/.local/state"))  # noqa: PTH111 (Path's raises)


@dataclass(frozen=True)
class StateDir:
    path: Path

    @classmethod
    def locate(cls, given: Path | str | None = None) -> "StateDir":
        """The default is outside the working directory, where an agent would find the keys in its own project."""
        chosen = given or os.environ.get("EXEAT_STATE")
        path = Path(chosen) if chosen else user_state() / "exeat"
        try:
            return cls(path.expanduser().absolute())
        except RuntimeError:
            raise SetupError(f"the home folder in {path} is unknown; choose a state folder with --state") from None

    @property
    def flags(self) -> list[str]:
        """What a command needs to find it from a terminal that lacks this one's variables."""
        is_usual = str(self.path) == os.path.expanduser("~/.local/state/exeat")  # noqa: PTH111 (Path's can raise)
        return [] if is_usual else ["--state", str(self.path)]

    def create(self) -> "StateDir":
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            cause = "it is a file" if self.path.is_file() else error.strerror
            raise SetupError(
                f"cannot write to the state folder {self.path}: {cause}; choose one with --state"
            ) from error
        return self

    @property
    def database(self) -> Path:
        return self.path / "exeat.db"

    @property
    def certs(self) -> Path:
        return self.path / "certs"

    @property
    def keys(self) -> Path:
        return self.path / "keys"

    def key(self, purpose: str) -> bytes:
        """A 32-byte key for one purpose. All derive from keys/master.key, so nodes share a single file."""
        if (key := self._keys.get(purpose)) is None:
            key = self._keys[purpose] = hmac.digest(self._master_key, purpose.encode(), "sha256")
        return key

    @cached_property
    def _keys(self) -> dict[str, bytes]:
        return {}

    @cached_property
    def _master_key(self) -> bytes:
        path = self.keys / "master.key"
        try:
            if not path.exists():
                write_once(path, secrets.token_hex(_MASTER_KEY_BYTES).encode() + b"\n")
            key = bytes.fromhex(path.read_text())
        except OSError as error:
            raise SetupError(f"cannot use {path}: {error.strerror}") from error
        except ValueError:
            key = b""
        if len(key) != _MASTER_KEY_BYTES:
            raise SetupError(f"{path} is damaged: it should hold 64 hex digits; restore it from a backup")
        return key


def write_once(path: Path, data: bytes, mode: int = 0o600) -> None:
    """Create a file whole or not at all. Of several processes that race, the first wins."""
    with _draft(path, data, mode) as draft, contextlib.suppress(FileExistsError):
        os.link(draft, path)


def replace_file(path: Path, data: bytes, mode: int = 0o600) -> None:
    """Replace a file so that readers see the old content or the new, never a part."""
    with _draft(path, data, mode) as draft:
        draft.replace(path)


@contextlib.contextmanager
def _draft(path: Path, data: bytes, mode: int) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        draft.chmod(mode)
        yield draft
    finally:
        draft.unlink(missing_ok=True)
