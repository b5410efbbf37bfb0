from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image, ImageSequence

import delaypower as dp
from delaypower.eval import formats
from delaypower.eval.plots.frontier_plots import draw_points
from delaypower.eval.plots.run_pictures import classical_scores, draw_runs


def test_a_curve_holds_its_results_numbers():
    curve, tail = dp.frontier(bins=2), dp.latency(dp.solve().policy)
    assert dp.plot(curve).axes[0].lines[0].get_xydata() == pytest.approx(
        np.column_stack([curve.delay, curve.power])
    )
    assert dp.plot(tail).axes[0].lines[0].get_ydata()[:3] == pytest.approx([1, 0.515556808, 0.190933611])
    assert (
        repr(curve)
        == f"Frontier(17 points, delay 1 to {curve.delay[-1]:.4g}, power 0.3784 to {curve.power[-1]:.4g})"
    )


def test_a_map_shows_the_rates_and_names_its_slice():
    figure = dp.plot(dp.solve())
    key = figure.axes[1].collections[-1]
    assert figure.axes[0].collections[0].get_array()[2, [0, -1]].data == pytest.approx(
        key.to_rgba([0, 2])[:, :3]
    )
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "slice: phase" in dp.plot(dp.solve("frames").policy).legends[0].texts[0].get_text()
    assert repr(dp.solve("urllc").policy) == "ThresholdPolicy(243 states, rates up to 4, lam=0.05)"


def test_a_radios_rate_stands_above_its_level_and_beside_the_optimum():
    figure = dp.plot(dp.ThresholdPolicy("outdated", [], [7]))  # one packet at the highest power
    panels = np.reshape(figure.axes[:4], (2, 2))
    rate, level = (axes.collections[0].get_array()[-1, 0] for axes in panels[:, 1])
    assert rate[2] > rate[1] > 0.7 and level[0] < 0.1 and level[1] > level[2]  # pale blue, and dark green
    assert panels[0, 0].get_title() == "optimal"
    for above, below in panels.T:
        assert above.bbox.intervalx == pytest.approx(below.bbox.intervalx)


def test_a_radios_one_line_is_where_the_optimum_begins_to_send():
    best = dp.solve("nr").policy
    panels = dp.plot(best).axes
    assert len(panels) == 4  # two maps and their scales, as the optimum is not drawn twice
    for axes in panels[:2]:
        upright = [ends.mean(axis=0) for ends in axes.collections[1].get_segments() if np.ptp(ends[:, 1])]
        left, right = (best.predict([[q, gain * by] for gain, q in upright])[0] for by in (0.99, 1.01))
        assert len(upright) > 10 and not left.any() and right.all()


@pytest.mark.parametrize("name", ["outdated", "sensor"])
def test_the_bars_beside_a_map_show_which_queues_are_visited(name):
    best = dp.solve(name)
    above, below = (axes.child_axes[0].patches[0].get_data().values for axes in dp.plot(best).axes[:2])
    shares = above + below if name == "sensor" else above
    assert shares.sum() == pytest.approx(1, abs=1e-3)
    arrivals = np.array(dp.Link.load(name).arrivals)
    by_littles_law = best.delay * arrivals @ np.arange(len(arrivals))
    assert shares @ np.arange(len(shares)) == pytest.approx(by_littles_law, rel=1e-2)
    assert below.sum() == pytest.approx(best.asleep if name == "sensor" else 1, abs=1e-3)


def test_a_cells_policy_stands_beside_the_optimum():
    figure = dp.plot({"x" * 200: dp.classical_scheduler("index", "cell-2")})
    assert figure.axes[0].get_title() == "optimal" and len(figure.axes[1].get_title()) < 100


def test_a_run_shows_its_gap_and_its_progress(capsys):
    run = dp.learn("pds", {"buffer": 3}, steps=300, progress=True)
    assert "after 300 slots (100%)" in capsys.readouterr().err and f"gap={run.score.gap:.3g}" in repr(run)
    assert dp.plot(run).axes[-1].lines[0].get_ydata()[-1] == run.score.gap


def test_a_sleeping_links_pictures_have_all_five_schedulers():
    sleep = {"awake_power": 0.3, "wake_energy": 0.8}
    link = dp.Link(arrivals=[0.8, 0.2], buffer=2, max_rate=1, overflow="drop", drop_penalty=5, sleep=sleep)
    classical = classical_scores(dp.learn("pds", link, steps=100))
    axes = Figure().subplots()
    draw_points(axes, link, {}, {name: [score] for name, score in classical.items()})
    names = ["send-at-once", "channel-blind", "single-threshold", "drift-plus-penalty", "n-policy"]
    assert [text.get_text() for text in axes.get_legend().texts] == ["optimal", *names]


def test_anything_else_is_refused():
    with pytest.raises(dp.InputError, match="result: must be a solution"):
        dp.plot([1, 2])


def test_rounding_shows_as_zero():
    assert [formats.percent(share) for share in (2.2e-16, -1e-15, 1e-8)] == ["0%", "0%", "0.000001%"]


@pytest.mark.slow
def test_an_animation_shows_each_map_and_is_left_out_if_none_changes(tmp_path):
    run = dp.learn("pds", steps=3_000)
    draw_runs([run], tmp_path, ["convergence.gif"])
    with Image.open(tmp_path / "convergence.gif") as animation:
        maps = [np.array(frame.convert("L"), float)[60:330] for frame in ImageSequence.Iterator(animation)]
    assert len(maps) == 3 and np.abs(maps[0] - maps[-1]).mean() > 3
    run.curve = [replace(each, policy=run.policy) for each in run.curve]
    assert "convergence.gif" not in [path.name for path in draw_runs([run], tmp_path / "still")]
