"""Logs in a structure, with a word in the first row, lying on their side, or of no channel at all."""

import json
import re

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import delaypower as dp
from helpers import SAMPLES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOGS = SAMPLES / "logs"
LEVELS = [3, 9, 4, 12, 7, 5]


def decibels(gains):
    return np.round(10 * np.log10(gains), 6).tolist()


@pytest.mark.parametrize("name", ["drive", "delta_run", "time_left"])
def test_a_structure_is_read_as_its_fields_are(name, tmp_path):
    fields = loadmat(LOGS / "struct.mat", simplify_cells=True)["drive"]
    savemat(tmp_path / "log.mat", {name: fields})
    gains = dp.read_trace(tmp_path / "log.mat", column=f"{name}.rsrp", unit="dbm")
    assert decibels(gains) == fields["rsrp"][::-1].tolist()
    assert gains.gaps.tolist() == [40, 80]


def test_other_names_count_within_a_structure_too(tmp_path):
    gains = dp.read_trace({"gps": {"t": np.arange(6)[::-1]}, "radio": {"snr_db": np.array(LEVELS)}})
    assert decibels(gains) == LEVELS[::-1]
    assert decibels(dp.read_trace({"run": {"pl": np.array([80, 90])}}, unit="db")) == [-80, -90]
    savemat(tmp_path / "log.mat", {"run": {"t": [0, 1, 3], "seq": [1, 2, 3], "count": [2, 1, 2]}})
    with pytest.raises(dp.InputError, match=r"--packets-column run\.count"):
        dp.fit_arrivals(tmp_path / "log.mat", 1)
    assert dp.fit_arrivals(tmp_path / "log.mat", 1, packets="run.count") == [0.25, 0.25, 0.5]


def test_a_word_in_the_first_row_is_skipped_and_counted():
    with pytest.raises(dp.InputError, match=r"'sinr_db' such as 'about 11.01"):
        dp.read_trace(LOGS / "word_first.csv")
    gains = dp.read_trace(LOGS / "word_first.csv", as_is=True)
    assert (gains.recording.column, gains.used, gains.skipped) == ("sinr_db", 39, 1)


@pytest.mark.parametrize(
    "text",
    [
        "site,snr_db\nNorth,error\nSouth,3\nNorth,9\n",
        "# at,snr_db\n10:00:00,searching\n10:00:01,3\n10:00:02,9\n",
        "Drive,test\nsite,snr_db\nue1,error\nue1,3\nue1,9\n",
    ],
)
def test_a_row_that_is_like_the_data_is_no_header(text, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    gains = dp.read_trace(tmp_path / "log.csv")
    assert (decibels(gains), gains.skipped, gains.recording.column) == ([3, 9], 1, "snr_db")


def test_one_row_is_read_with_the_option_that_its_error_names(cli):
    path = LOGS / "one_row.csv"
    assert "--transpose (150 slots)" in cli("fit", str(path), "--unit", "dbm", status=2)
    gains = dp.read_trace(path, unit="dbm", transpose=True)
    assert decibels(gains) == np.loadtxt(path, delimiter=",").tolist() and gains.recording.transpose
    with pytest.raises(dp.InputError, match="--column 0"):
        dp.read_trace(path, unit="dbm", transpose=False)


MATRIX_WRITERS = {
    "spaces.txt": lambda path, matrix: np.savetxt(path, matrix, "%d"),
    "spaced_out.csv": lambda path, matrix: np.savetxt(path, matrix, "%d", ",", newline="\n\n"),
    "numbered.csv": lambda path, matrix: np.savetxt(
        path, matrix, "%d", ",", header=",".join(f"V{k}" for k in range(matrix.shape[1])), comments=""
    ),
    "lists.json": lambda path, matrix: path.write_text(json.dumps(matrix.tolist())),
    "array.npy": np.save,
}


@pytest.mark.parametrize("name", MATRIX_WRITERS)
@pytest.mark.parametrize("shape", [(6, 300), (216, 260), (260, 216)])
def test_a_wide_matrix_is_asked_about_even_if_a_column_is_given(name, shape, tmp_path):
    matrix = np.random.default_rng(0).integers(1, 20, shape)
    MATRIX_WRITERS[name](path := tmp_path / name, matrix)
    if shape[0] < shape[1]:
        with pytest.raises(dp.InputError, match=rf"\({shape[1]} slots\) . --no-transpose \({shape[0]} slots"):
            dp.read_trace(path, column=0, unit="db")
    else:
        assert decibels(dp.read_trace(path, column=0, unit="db")) == matrix[:, 0].tolist()
    for transpose, expected in ((True, matrix[0]), (False, matrix[:, 0])):
        assert decibels(dp.read_trace(path, column=0, unit="db", transpose=transpose)) == expected.tolist()


def test_an_array_that_is_no_table_is_not_passed_over():
    arrays = {"h": np.ones((9, 4, 2)), "snr_db": np.array(LEVELS)}
    with pytest.raises(dp.InputError, match=r"--column h \(72 values\) . --column snr_db"):
        dp.read_trace(arrays)
    with pytest.raises(dp.InputError, match=r"h has the shape \(9, 4, 2\); save a slice"):
        dp.read_trace(arrays, column="h")
    assert decibels(dp.read_trace(arrays, column="snr_db")) == LEVELS


def test_labelled_rows_become_named_columns(tmp_path):
    (tmp_path / "log.csv").write_text("t;0;1;2;3;4;5;\n\nsnr_db;3,5;9;;12;7;5;\n")
    gains = dp.read_trace(tmp_path / "log.csv", transpose=True)
    assert (decibels(gains), gains.skipped) == ([3.5, 9, 12, 7, 5], 1)


def test_a_row_of_a_sheet(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["A title"])
    book.active.append(LEVELS)
    book.save(tmp_path / "log.xlsx")
    assert decibels(dp.read_trace(tmp_path / "log.xlsx", unit="db", transpose=True)) == LEVELS


@pytest.mark.parametrize(
    ("source", "way"),
    [
        (LOGS / "sweep.csv", "upwards"),
        (np.tile(np.arange(10), 4), "upwards"),
        (np.repeat(np.arange(10), 4), "upwards"),
        (np.arange(10)[::-1], "downwards"),
    ],
)
def test_a_sweep_points_to_fit_bler(source, way):
    with pytest.raises(dp.InputError, match=f"only sweep {way}.*fit_bler"):
        dp.read_trace(source, unit="db")


def test_slow_fading_is_no_sweep():
    assert dp.read_trace(dp.clarke_trace(0.001, 1, 5_000), unit="linear").used == 5_000


def test_steady_traffic_is_not_correlated():
    assert dp.fit_arrivals(LOGS / "beacon.csv", 1) == pytest.approx([1 / 45, 44 / 45])


@pytest.mark.parametrize("frame", [[1, 1, 1, 0, 1, 1, 1], [9, 0, 0, 0, 0], [21, 20, 20]])
def test_the_correlation_is_the_sample_autocorrelation(frame):
    counts = np.array([*frame * 40, frame[0]])
    with pytest.warns(UserWarning, match=f"arrivals {len(frame)} slot") as caught:
        dp.fit_arrivals(np.repeat(np.arange(len(counts)), counts), 1)
    centred = counts - counts.mean()
    expected = centred[len(frame) :] @ centred[: -len(frame)] / (centred @ centred)
    assert re.search(r"\(([-\d.]+)\)", str(caught[0].message))[1] == f"{expected:.2f}"
