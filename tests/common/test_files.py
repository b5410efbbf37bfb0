import gzip
import os

import numpy as np
import pytest

from delaypower.common import files
from delaypower.common.errors import InputError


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


ROWS = "".join(f"{k},{k % 23 - 11.5:+.1e}\n" for k in range(9_000))
TEXTS = {
    "one line": "buffer = 3",
    "one column": "5\n-3\n",
    "one accent": "# é\nbuffer = 3\n",
    "units": "t (µs),Température (°C),snr (dB)\n0,21,-3.5\n",
    "dashes": "snr\r\n\u20133\r\n\u20134\r\n5\r\n",
    "long": "t (µs),Qualité (dB)\n" + ROWS,
    "late accent": ROWS + "é\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_reads_as_it_was_written(name, encoding, tmp_path):
    text = TEXTS[name].removesuffix("é\n" * (encoding == "cp1252"))  # only the start decides
    (path := tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert files.read_text(path, 1 << 20) == text.replace("\r", "")


@pytest.mark.parametrize("start", range(7))
def test_typeset_minus_signs_are_read_wherever_the_sample_ends(start, tmp_path):
    text = "1" * start + "\n\u22123.5" * 20_000
    (path := tmp_path / "a.txt").write_text(text, "utf-8")
    assert files.read_text(path, 1 << 20) == text


@pytest.mark.parametrize(
    "content", [gzip.compress(ROWS.encode()), np.geomspace(0.1, 10, 999).tobytes()], ids=["gzip", "floats"]
)
def test_a_binary_file_is_refused(content, tmp_path):
    (path := tmp_path / "a.txt").write_bytes(content)
    with pytest.raises(InputError, match=r"a\.txt: is a binary file"):
        files.read_text(path, 1 << 20)
