"""Our learners' networks are stored as data, and a seed gives the same one wherever it is trained."""

import json
import os
import pickle
import signal
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from delaypower.eval.migrations import pickles
from delaypower.train.runs.folders import save_model
from helpers import SAMPLES

USER = dp.Link(arrivals=[0.7, 0.3], buffer=3, overflow="drop", drop_penalty=2)
CELL = dp.Cell(users=[USER, USER.replace(deadline=2)])
pytestmark = pytest.mark.usefixtures("few_checkpoints", "no_pictures")


def choices(policy, cell=CELL):
    envs = gym.make_vec("DelayPowerCell-v0", 300, link=cell)
    envs.reset(seed=0)
    seen = envs.step(np.zeros(envs.action_space.shape, int))[0]
    return policy.predict(seen, **{"deterministic": True} if hasattr(policy, "policy") else {})[0].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "aim"),
    [
        *(
            (algo, {"lam": 0.2})
            for algo in ("plain-ppo", "shared-ppo", "plain-dqn", "stock-ppo", "stock-dqn")
        ),
        ("shared-ppo", {"max_delay": (2.0, 1.5)}),
    ],
)
def test_a_run_on_a_cell_opens_and_plays_with_no_pickle(algo, aim, tmp_path, monkeypatch):
    run = dp.learn(algo, CELL, steps=300, out=tmp_path, **aim)
    for name in ("loads", "load", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    opened = dp.load_policy(tmp_path)
    assert choices(opened) == choices(dp.load_run(tmp_path).policy) == choices(run.policy)
    score = dp.simulate(opened, steps=20_000)  # on its own cell, for its own objective
    assert (score.lagrangian, score.violation) == (run.score.lagrangian, run.score.violation)
    assert not (tmp_path / "model.pkl").exists()


def test_on_a_link_the_network_lies_beside_its_thresholds(tmp_path):
    run = dp.learn("plain-ppo", USER, lam=0.2, steps=2_000, out=tmp_path)
    network = dp.load_policy(tmp_path / "network.json")
    assert dp.evaluate(network).gap == pytest.approx(run.score.gap, rel=1e-9)
    assert dp.evaluate(network, sampled=True).gap == pytest.approx(run.curve[-1].sampled_gap, rel=1e-9)
    with pytest.raises(dp.InputError, match="does not fit this link"):
        dp.evaluate(network, "wide")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"algo": "os.system"}, "algo: must be one of"),
        ({"width": 10**9}, "width: "),
        ({"width": 3}, "must be finite numbers of shape"),
        ({"dials": [0.0]}, "dials: must be finite numbers of shape"),
        ({"weights": {}}, "network.json"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    stored = json.loads((SAMPLES / "policy-network-v6.json").read_text())
    (tmp_path / "network.json").write_text(json.dumps(stored | {"parts": stored["parts"] | change}))
    with pytest.raises(dp.InputError, match=message):
        dp.load_policy(tmp_path / "network.json")


def test_version_6_of_a_network():
    policy = dp.load_policy(SAMPLES / "policy-network-v6.json")
    assert dp.simulate(policy, steps=20_000).delays == pytest.approx([2.331, 1.272], rel=0.01)


def test_the_pickle_of_shared_ppo_in_release_0_5_chooses_as_it_did():
    network = pickles.loads((SAMPLES / "shared-ppo-0.5.pkl").read_bytes())
    cell = dp.Cell(users=[USER, USER.replace(deadline=2), USER], blocks=2)
    assert choices(network, cell)[:40] == json.loads((SAMPLES / "shared-ppo-0.5.json").read_text())


@pytest.mark.slow
def test_a_seed_gives_the_same_network_alone_in_a_worker_and_after_a_kill(tmp_path):
    algo = "plain-ppo"
    radios = dp.Cell(users=[USER.replace(powers=[0.5, 2], bler_scale_db=0.5)] * 2, blocks=2)
    radios.save(cell := tmp_path / "cell.toml")
    dp.learn(algo, radios, steps=6_000, seed=1, out=tmp_path / "alone")
    script = (
        "from delaypower.baselines.bracketing import bracket; from delaypower.eval.scoring import appraisal; "
        "import delaypower as dp; bracket.EFFORT, appraisal.CHECKPOINT_SLOTS = 0.02, 2_000; "
        f"dp.learn({algo!r}, {str(cell)!r}, steps=6_000, seed=1, out={str(tmp_path / 'killed')!r})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], env=os.environ | {"OMP_NUM_THREADS": "2"}
    ) as process:
        while len(list(tmp_path.glob("killed/checkpoints/*"))) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert not dp.load_run(tmp_path / "killed").finished
    dp.resume(tmp_path / "killed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("delaypower.train.benchmark.planning.classical_kinds", lambda _: [])
        dp.bench([cell], [algo], seeds=[1], steps=6_000, out=tmp_path / "bench")
    weights = [json.loads(path.read_text())["parts"] for path in tmp_path.rglob("network.json")]
    assert weights == weights[:1] * 3


def test_a_network_file_keeps_its_dials(tmp_path, few_checkpoints):
    run = dp.learn("plain-ppo", max_delay=2, steps=200)
    run.model.dials[:] = 0.625
    save_model(run, tmp_path)
    assert dp.load_policy(tmp_path / "network.json").dials.tolist() == [0.625]
