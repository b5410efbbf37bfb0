"""Every shipped example is held to its result."""

import delaypower as dp
from delaypower.eval.benchmark.store import read_records
from helpers import ROOT


def test_every_example_has_a_test_here():
    assert all(f"test_{path.stem}" in globals() for path in (ROOT / "examples").glob("*.py"))


def test_q_learning(tmp_path):
    result = dp.bench(algos=[], agents={"q": f"{ROOT}/examples/q_learning.py:train"}, seeds=2, out=tmp_path)
    gaps = {row.algo: row.gap for row in result.ranking}
    assert list(gaps)[:2] == ["optimum", "q"] and gaps["q"] < 0.01
    for record in read_records(tmp_path):
        if record.job.algo == "q":
            steps, curve = zip(*record.outcome.curve, strict=True)
            assert steps == tuple(range(5_000, 100_001, 5_000)) and curve[-1] < curve[0] / 2
