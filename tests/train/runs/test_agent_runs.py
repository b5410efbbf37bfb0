"""An agent gets the same folder and pictures as a learner."""

import signal
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import delaypower as dp
from delaypower.eval.scoring import appraisal
from delaypower.train.runs import folders, training

AGENT = """
import numpy as np

def train(make_env, steps, seed):
    print("an agent may print")
    envs = make_env(steps // 2)
    for sharpness in (0, 1, 50):
        def policy(seen):
            sends = 0.5 + np.tanh(sharpness * (seen[:, 1] - 3)) / 2
            return np.column_stack([1 - sends, 0 * sends, sends])
        yield policy
        if sharpness < 50:
            envs.step([0] * envs.num_envs)
"""


@pytest.mark.slow
def test_the_command_stores_and_draws_your_agent(cli):
    Path("mine.py").write_text(AGENT)
    report = cli("train", "--agent", "mine.py:train", "--steps", 20, "--json")
    folder, run = Path("runs/mine-paper-1"), dp.load_run("runs/mine-paper-1")
    assert report["gap"] == run.score.gap == pytest.approx(dp.evaluate(lambda seen: 2 * (seen[:, 1] > 3)).gap)
    assert [each.steps for each in run.curve] == [0, 10, 20] and report["sampled_gap"] > report["gap"]
    assert run.curve[0].randomness > run.curve[1].randomness > run.curve[2].randomness == report["randomness"]
    assert dp.evaluate(dp.load_policy(folder)) == run.score
    assert [each.name for each in folder.glob("*.[pg][ni][gf]")] == ["convergence.png"]
    cli("plot", folder, "--out", folder)
    assert {"policy.png", "curve.png", "convergence.png", "frontier.png"} < {
        each.name for each in folder.iterdir()
    }
    assert Image.open(folder / "convergence.gif").n_frames == 3

    # The picture comes from the stored probabilities: grey at step 0, and two sure colours at the end.
    figure = dp.plot(run)
    blur, sharp = (figure.axes[panel].collections[0].get_array()[4] for panel in (0, 2))
    assert (
        np.ptp(blur, axis=0).max() == 0
        and np.ptp(blur[0]) < 0.1
        and sharp[0].min() > 0.9 > 0.1 > sharp[-1][0]
    )
    gaps, randomness = figure.axes[-2:]
    assert gaps.lines[1].get_xydata().tolist() == [[each.steps, each.sampled_gap] for each in run.curve]
    assert randomness.lines[0].get_ydata().tolist() == [each.randomness for each in run.curve]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--algo", "pds"], "algo: it is for our learners"),
        (["--steps", "0"], "steps:"),
        ([], "there is no file"),
    ],
)
def test_a_bad_request_leaves_no_folder(more, message, cli):
    assert message in cli("train", "--agent", "none.py:train", *more, status=2) and not Path("runs").exists()


@pytest.mark.slow
def test_ctrl_c_keeps_an_agents_checkpoints_and_says_that_it_cannot_go_on(tmp_path):
    def agent(make_env, steps, seed):
        make_env().step(0)
        yield dp.solve().policy
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        dp.learn(agent=agent, out=tmp_path)
    assert stop.value.run.curve == dp.load_run(tmp_path).curve and not stop.value.run.finished
    with pytest.raises(dp.InputError, match="cannot be resumed"):
        dp.resume(tmp_path)


@pytest.mark.slow
def test_a_stopped_script_is_played_again_to_the_unbroken_result(tmp_path, monkeypatch):
    monkeypatch.setattr("delaypower.train.runs.agent_runs.ALL_POINTS", 0)

    def planned():
        return training.plan("plain-ppo", None, 256, 1, None)

    with folders.started(run := planned(), tmp_path), pytest.raises(KeyboardInterrupt):
        training.train(run, lambda _, done, __: done == 128 and signal.raise_signal(signal.SIGINT))
    assert dp.load_run(tmp_path).curve[-1].steps == 128
    training.train(dp.load_run(tmp_path))
    assert dp.load_run(tmp_path).score == training.train(planned()).score and dp.load_run(tmp_path).finished


def test_a_policy_behind_wrappers_gets_curves_and_a_warning_on_loading(tmp_path, monkeypatch):
    monkeypatch.setattr(appraisal, "STEPS", 3_200)

    def agent(make_env, steps, seed):
        env = gym.wrappers.TransformObservation(make_env(), lambda seen: seen[::-1], None)
        return (lambda seen: 2 * (seen[:, 0] > 3)), env

    assert dp.learn(agent=agent, out=tmp_path).curve[-1].gap_low is not None
    assert (tmp_path / "convergence.png").exists() and not (tmp_path / "policy.png").exists()
    policy = dp.load_policy(tmp_path / "model.pkl", trust=True)
    assert policy(np.array([[4, 1]])) == 2
    for score in (
        dp.evaluate,
        dp.simulate,
        lambda policy: dp.simulate(policy, env=gym.make("DelayPower-v0")),
    ):
        with pytest.raises(dp.InputError, match="its agent's wrappers"):
            score(policy)
