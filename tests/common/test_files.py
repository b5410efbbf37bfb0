import os

import pytest

from delaypower.common import files


def test_the_content_reaches_the_disk_before_the_name(tmp_path, monkeypatch):
    target, synced = tmp_path / "a.txt", []
    monkeypatch.setattr(
        os, "fsync", lambda handle: synced.append((os.fstat(handle).st_size, target.exists()))
    )
    files.write_text(target, "12345")
    assert synced[0] == (5, False)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    files.write_text(target := tmp_path / "a.txt", "old")
    with pytest.raises(KeyError), files.replacing(target) as scratch:
        scratch.write_text("half")
        raise KeyError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
