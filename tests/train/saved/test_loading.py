import base64
import json
import sys
import types
import zipfile

import numpy as np
import pytest
import stable_baselines3 as sb3
import torch

import delaypower as dp
from wrapped import copies


def test_a_bare_network_is_shown_the_way(tmp_path):
    (tmp_path / "m.onnx").write_bytes(b"\x08\x09\x12\x07pytorch\x3a\xff\x01")
    with pytest.raises(dp.InputError, match=r"m.onnx: .*InferenceSession.*lambda seen"):
        dp.load_policy(tmp_path / "m.onnx")
    torch.save(torch.nn.Linear(2, 3).state_dict(), tmp_path / "m.pt")
    with pytest.raises(dp.InputError, match=r"m.pt: .*torch.load.*pass the module"):
        dp.load_policy(tmp_path / "m.pt")


def planted(path):
    """A model's zip whose unpickling makes the folder `ran`, in the working directory."""
    path.parent.mkdir(exist_ok=True)
    policy = {":serialized:": base64.b64encode(b"cos\nmkdir\n(Vran\ntR.").decode()}
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data", json.dumps({"policy_class": policy}))
    return path


@pytest.mark.parametrize("name", ["model.zip", "policy.json", "model", "m.onnx", "m.pt", "zoo/m.zip"])
def test_nothing_is_unpickled_without_trust(name, tmp_path, cli):
    path = planted(tmp_path / name)
    if name.startswith("zoo"):
        path.with_suffix("").mkdir()
        (path.with_suffix("") / "args.yml").write_text("{}")
        path = path.parent
    for command in ("evaluate", "diagnose"):
        assert "give trust=True, or --trust" in cli(command, path, status=2)
    with pytest.raises(dp.InputError, match="trust=True"):
        dp.load_policy(path)
    assert not (tmp_path / "ran").exists()
    cli("evaluate", path, "--trust", status=2)
    assert (tmp_path / "ran").exists()


def test_a_runs_pickled_policy_needs_trust_and_keeps_its_problem(tmp_path, no_pictures):
    def agent(make_env, steps, seed):
        return lambda seen: np.where(seen[:, 0] > 0, 1, 4)

    run = dp.learn(agent=agent, link="cell-2", lam=0.2, out=tmp_path / "run")
    assert dp.load_run(tmp_path / "run").score == run.score
    for path in (tmp_path / "run", tmp_path / "run" / "model.pkl"):
        with pytest.raises(dp.InputError, match=r"model.pkl: .*trust=True"):
            dp.load_policy(path)
    for policy in (run.policy, dp.load_policy(tmp_path / "run", trust=True)):
        assert dp.simulate(policy, steps=20_000).gap == run.score.gap


def test_an_sbx_zip_is_loaded_by_sbx(tmp_path, monkeypatch):
    class DQN(sb3.DQN):
        pass

    own = type("DQNPolicy", (sb3.dqn.MlpPolicy,), {"__module__": "sbx.dqn.policies"})
    sb3.DQN(own, copies(count=1), buffer_size=9).save(tmp_path / "model.zip")
    monkeypatch.setitem(sys.modules, "sbx", types.SimpleNamespace(__all__=["PPO", "DQN"], DQN=DQN))
    assert type(dp.load_policy(tmp_path / "model.zip", trust=True)) is DQN


def test_what_can_be_opened_may_have_a_networks_name(tmp_path):
    sb3.A2C("MlpPolicy", copies(count=1)).save(tmp_path / "model.pt")
    assert isinstance(dp.load_policy(tmp_path / "model.pt", trust=True), sb3.A2C)
    dp.solve().policy.save(tmp_path / "table.pt")
    assert isinstance(dp.load_policy(tmp_path / "table.pt"), dp.ThresholdPolicy)
