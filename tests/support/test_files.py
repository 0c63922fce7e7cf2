import os

import pytest

import spn
from spn.support.files import decode, read_bytes, write_atomically


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "out.csv", "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(spn.SpnError, match="no space left"):
        write_atomically(tmp_path / "out.csv", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.csv", "old")]


def test_a_write_keeps_a_link_and_the_permissions(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o600)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write_atomically(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_unreadable_input_is_refused(tmp_path):
    (tmp_path / "big").write_bytes(b"x" * 2000)
    with pytest.raises(spn.LimitError):
        read_bytes(tmp_path / "big", 1000)
    with pytest.raises(spn.SpnError, match="directory"):
        read_bytes(tmp_path, 1000)
    with pytest.raises(spn.SpnError, match="not a text file"):
        decode(b"\x89PNG\0\0\0\0", "picture")


def test_utf_16_needs_its_byte_order_mark():
    assert decode("\ufeffλ = 1".encode("utf-16-be"), "f") == ("λ = 1", [])
    with pytest.raises(spn.SpnError, match="save it as UTF-8"):
        decode("λ = 1".encode("utf-16-be"), "f")
