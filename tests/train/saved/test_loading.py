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


def test_what_can_be_opened_may_have_a_networks_name(tmp_path):
    sb3.A2C("MlpPolicy", copies(count=1)).save(tmp_path / "model.pt")
    assert isinstance(dp.load_policy(tmp_path / "model.pt"), sb3.A2C)
    dp.solve().policy.save(tmp_path / "table.pt")
    assert isinstance(dp.load_policy(tmp_path / "table.pt"), dp.ThresholdPolicy)
