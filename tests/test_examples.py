"""Every shipped example is held to its result."""

import nbformat
import pytest
from nbclient import NotebookClient

import delaypower as dp
from delaypower.eval.records.store import read_records
from helpers import ROOT


def test_every_example_has_a_test_here():
    assert all(f"test_{path.stem}" in globals() for path in (ROOT / "examples").glob("[!_]*.*"))


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_q_learning(tmp_path):
    result = dp.bench(algos=[], agents={"q": f"{ROOT}/examples/q_learning.py:train"}, seeds=2, out=tmp_path)
    gaps = {row.algo: row.gap for row in result.ranking}
    assert sorted(gaps, key=gaps.get)[:2] == ["optimum", "q"] and gaps["q"] < 0.01
    for record in read_records(tmp_path):
        if record.job.algo == "q":
            steps, curve = zip(*((each.steps, each.gap) for each in record.outcome.curve), strict=True)
            assert steps == tuple(range(0, 100_001, 5_000)) and curve[-1] < curve[1] / 2


@pytest.mark.slow
def test_tour(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", 4)
    notebook.cells.append(
        nbformat.v4.new_code_cell("print(simple.gap, run.score.gap, run.curve[-1].threshold_error)")
    )
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    *shown, last = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    simple, learned, threshold_error = map(float, last.text.split())
    assert simple == pytest.approx(0.1166, abs=5e-5) and 0 < learned < 0.002 and threshold_error < 0.05
    assert sum("image/png" in output.get("data", {}) for output in shown) == 3
