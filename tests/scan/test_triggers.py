import pytest

from exeat.scan.triggers import HyperscanTriggers, build_triggers

pytest.importorskip("hyperscan")


def build(folder, word="cat"):
    return HyperscanTriggers([word], ["dog", word], folder)


def test_the_cache_is_reused(tmp_path):
    build(tmp_path)
    files = {path: path.stat().st_ino for path in tmp_path.iterdir()}
    assert build(tmp_path).fired(b"a cat") == {1: 5}
    assert len(files) == 2
    assert files == {path: path.stat().st_ino for path in tmp_path.iterdir()}


def test_a_variable_names_another_folder_for_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EXEAT_SCAN_CACHE", str(tmp_path / "chosen"))
    build_triggers("hyperscan", ["cat"], ["dog"], tmp_path / "usual")
    assert [path.parent.name for path in tmp_path.rglob("*.hyperscan")] == ["chosen", "chosen"]


def test_other_patterns_do_not_use_the_cache(tmp_path):
    build(tmp_path)
    assert build(tmp_path, "cow").fired(b"cat cow") == {1: 7}


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-1] + b"\x55"])
def test_a_damaged_cache_is_rebuilt(tmp_path, damage):
    build(tmp_path)
    damaged = {path: damage(path.read_bytes()) for path in tmp_path.iterdir()}
    for path, data in damaged.items():
        path.write_bytes(data)
    assert build(tmp_path).signs(b"a cat") == [-5]
    assert all(path.read_bytes() != data for path, data in damaged.items())


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    assert build(tmp_path / "file").fired(b"dog") == {0: 3}


def test_repetitive_input_stops_the_callbacks():
    assert build(None).signs(b"cat" * 1000) is None
    assert build(None).fired(b"cat" * 1000) == {1: 3}
