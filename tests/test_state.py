import errno
import os

import pytest

from exeat.errors import SetupError
from exeat.state import StateDir, replace_file, write_once


@pytest.mark.parametrize("write", [replace_file, write_once])
def test_a_write_that_fails_leaves_no_draft(write, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write(tmp_path / "key", b"secret")
    assert list(tmp_path.iterdir()) == []


def test_a_file_that_cannot_be_replaced_leaves_no_draft(tmp_path):
    (tmp_path / "key").mkdir()
    with pytest.raises(IsADirectoryError):
        replace_file(tmp_path / "key", b"secret")
    assert list(tmp_path.iterdir()) == [tmp_path / "key"]


def test_an_unknown_home_folder_is_named_as_the_cause():
    with pytest.raises(SetupError, match=r"home folder.*--state"):
        StateDir.locate("~no-such-user/state")
