"""The same log, written by each format's own library."""

import gzip
import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import delaypower as dp
from delaypower.common import limits

FRAME = pd.DataFrame({"ue": [1, 2, 1, 2, 1, 2], "snr_db": [10, 3, np.nan, 4, 20, 5]})
ARRAYS = {name: FRAME[name].to_numpy() for name in FRAME}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def write_mat_73(path):
    with h5py.File(path, "w", userblock_size=512) as store:
        store.update({name: values[None] for name, values in ARRAYS.items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "log.csv.gz": FRAME.to_csv,
    "log.csv.bz2": FRAME.to_csv,
    "log.csv.xz": FRAME.to_csv,
    "columns.json": FRAME.to_json,
    "records.json.gz": lambda path: FRAME.to_json(path, orient="records", indent=1),
    "split.json": lambda path: FRAME.to_json(path, orient="split"),
    "index.json": lambda path: FRAME.to_json(path, orient="index"),
    "wrapped.json": lambda path: path.write_text(json.dumps({"run": 7, "data": FRAME.to_dict("records")})),
    "lines.txt": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "log.xlsx": lambda path: FRAME.to_excel(path, startrow=2),
    "log.parquet": FRAME.to_parquet,
    "log.npy": lambda path: np.save(path, FRAME.to_records(index=False)),
    "log.npz": lambda path: np.savez_compressed(path, **ARRAYS),
    "log.mat": lambda path: savemat(path, ARRAYS | {"fs": 1e3, "note": "a drive"}, do_compression=True),
    "new.mat": write_mat_73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_reads_alike_and_is_refused_when_cut_or_too_large(name, tmp_path, monkeypatch):
    WRITERS[name](path := tmp_path / name)
    gains = dp.read_trace(path, where={"ue": 1})
    assert (gains.tolist(), gains.skipped, gains.gaps.tolist()) == ([10, 100], 1, [1])
    with pytest.raises(dp.InputError, match="'ue' holds 2 values"):
        dp.read_trace(path)
    with monkeypatch.context() as patch, pytest.raises(dp.InputError, match="limit of 5"):
        patch.setattr(limits, "TRACE_ROWS", 5)
        dp.read_trace(path)
    if name != "lines.txt":
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
        with pytest.raises(dp.InputError, match="truncated or damaged"):
            dp.read_trace(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("log.gz", lambda path: path.write_bytes(gzip.compress(b"1.000000\n" * 50_000))),
        ("log.json.gz", lambda path: pd.Series(np.ones(50_000)).to_json(path)),
        ("log.npz", lambda path: np.savez_compressed(path, x=np.ones(50_000))),
        ("log.mat", lambda path: savemat(path, {"s": {"x": np.ones(50_000)}}, do_compression=True)),
        ("log.xlsx", lambda path: pd.Series(np.ones(4_000)).to_excel(path)),
    ],
)
def test_limits_apply_to_the_unpacked_data(name, write, tmp_path, monkeypatch):
    write(tmp_path / name)
    for limit in ("TRACE_BYTES", "LOADED_BYTES", "DOCUMENT_BYTES"):
        monkeypatch.setattr(limits, limit, 150_000)
    with pytest.raises(dp.InputError, match=r"unpacked size .* limit of 150,000"):
        dp.read_trace(tmp_path / name, unit="db")


class Touching:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "log.npy", np.array([Touching(tmp_path / "ran")] * 2))
    with pytest.raises(dp.InputError, match="pickled"):
        dp.read_trace(tmp_path / "log.npy", unit="db")
    assert not (tmp_path / "ran").exists()


def test_what_is_already_in_memory():
    series = pd.Series([10, None, 20], dtype="Int64", name="SNR (dB)", index=[7, 3, 5])
    assert dp.read_trace(series).tolist() == dp.read_trace(FRAME, where={"ue": 1}).tolist() == [10, 100]
    assert dp.read_trace(np.array([[1, 2], [3, 4], [5, 6]]), column=1, unit="linear").tolist() == [2, 4, 6]
    for gains in (series, series.astype(object), np.ma.masked_equal([10, 99, 20], 99)):
        assert dp.fit_channel(gains).gains == (10, 20)
    times = pd.Series(pd.to_datetime([0, 1, 3], unit="s", utc=True))
    for given in (times, pd.DatetimeIndex(times), times - times[0], times.to_numpy("datetime64[ms]")):
        assert dp.fit_arrivals(given, 1) == [0.25, 0.75]
