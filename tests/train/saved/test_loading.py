import base64
import json
import sys
import types
import zipfile

import pytest
import stable_baselines3 as sb3
import torch

import delaypower as dp
from delaypower.cli.options import POLICY_HELP
from delaypower.train.saved.loading import PICKLE_SUFFIXES
from helpers import ROOT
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


@pytest.mark.parametrize("name", ["policy.json", "model", "m.onnx", "m.zip.txt", "m.toml"])
def test_a_zip_under_another_name_is_not_unpickled(name, tmp_path, cli):
    for command in ("evaluate", "diagnose"):
        assert "rename it to end in .zip" in cli(command, str(planted(tmp_path / name)), status=2)
    assert not (tmp_path / "ran").exists()
    cli("evaluate", str(planted(tmp_path / "model.zip")), status=2)
    assert (tmp_path / "ran").exists()


def test_nor_are_statistics_or_a_folder_under_another_name(tmp_path, cli):
    (tmp_path / "statistics.json").write_bytes(b"cos\nmkdir\n(Vran\ntR.")
    sb3.A2C("MlpPolicy", copies(count=1)).save(tmp_path / "model.zip")
    assert "end in .pkl" in cli("evaluate", "model.zip", "--normalization", "statistics.json", status=2)
    planted(tmp_path / "policy.json" / "m.zip").with_suffix("").mkdir()
    (tmp_path / "policy.json" / "m" / "args.yml").write_text("{}")
    assert "not a run folder" in cli("evaluate", "policy.json", status=2)
    assert not (tmp_path / "ran").exists()


def test_the_manual_and_the_help_list_all_that_is_unpickled():
    for text in (POLICY_HELP, dp.load_policy.__doc__, (ROOT / "docs" / "files.md").read_text()):
        assert all(name in text for name in (*PICKLE_SUFFIXES, "RL Zoo folder"))


def test_an_sbx_zip_is_loaded_by_sbx(tmp_path, monkeypatch):
    class DQN(sb3.DQN):
        pass

    own = type("DQNPolicy", (sb3.dqn.MlpPolicy,), {"__module__": "sbx.dqn.policies"})
    sb3.DQN(own, copies(count=1), buffer_size=9).save(tmp_path / "model.zip")
    monkeypatch.setitem(sys.modules, "sbx", types.SimpleNamespace(__all__=["PPO", "DQN"], DQN=DQN))
    assert type(dp.load_policy(tmp_path / "model.zip")) is DQN


def test_what_can_be_opened_may_have_a_networks_name(tmp_path):
    sb3.A2C("MlpPolicy", copies(count=1)).save(tmp_path / "model.pt")
    assert isinstance(dp.load_policy(tmp_path / "model.pt"), sb3.A2C)
    dp.solve().policy.save(tmp_path / "table.pt")
    assert isinstance(dp.load_policy(tmp_path / "table.pt"), dp.ThresholdPolicy)
