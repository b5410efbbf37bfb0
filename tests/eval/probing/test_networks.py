"""Every kind of torch module scores as its eager twin in evaluation mode, and is left as it was."""

from copy import deepcopy
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import pytest
import torch

import delaypower as dp

pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore::DeprecationWarning",
    "ignore::FutureWarning",
    "ignore::torch.jit.TracerWarning",
)
EXAMPLE = torch.tensor([[1.0, 2], [3, 8]])


def above_three():
    net = torch.nn.Sequential(torch.nn.BatchNorm1d(2, eps=1e-12), torch.nn.Linear(2, 3), torch.nn.Dropout())
    net[1].weight.data = torch.tensor([[0.0, 0], [0, 0], [0, 1]])
    net[1].bias.data = torch.tensor([0.0, -99, -3])
    return net


def simulated(policy):
    return dp.simulate(policy, env=gym.make("DelayPower-v0"), steps=200)


def state_of(net):
    modes = [getattr(part, "training", None) for part in net.modules()]
    return modes, {name: each.tolist() for name, each in net.state_dict().items()}


KINDS = {
    "eager": lambda net: net,
    "scripted": torch.jit.script,
    "scripted within": lambda net: torch.nn.Sequential(torch.jit.script(net)),
    "frozen": lambda net: torch.jit.freeze(torch.jit.script(net.eval())),
    "traced": lambda net: torch.jit.trace(net.eval(), EXAMPLE),
    "for inference": torch.inference_mode()(deepcopy),
    "fx": torch.fx.symbolic_trace,
}
HOLDERS = {
    "itself": lambda net: net,
    "forward": lambda net: net.forward,
    "closure": lambda net: lambda seen: net(seen).argmax(-1),
    "partial": lambda net: partial(lambda nets, seen: nets["actor"](seen), {"actor": net}),
    "predict": lambda net: SimpleNamespace(predict=lambda seen: net(torch.as_tensor(seen))),
}


@pytest.mark.parametrize(
    ("kind", "holder"),
    [(kind, "itself") for kind in KINDS]
    + [(kind, holder) for kind in ("eager", "scripted") for holder in list(HOLDERS)[1:]],
)
def test_it_is_asked_in_evaluation_mode_and_left_as_it_was(kind, holder):
    net = KINDS[kind](above_three())
    before, policy = state_of(net), HOLDERS[holder](net)
    assert dp.evaluate(policy, grid=16).gap == pytest.approx(0.0607, abs=5e-5)
    assert simulated(policy) == simulated(dp.ThresholdPolicy(None, [3], [0, 2]))
    assert state_of(net) == before


@pytest.mark.parametrize("layers", [slice(0, 2), slice(1, 3)], ids=["batch statistics", "dropout"])
@pytest.mark.parametrize(
    "record",
    [
        partial(torch.jit.trace, example_inputs=EXAMPLE, check_trace=False),
        lambda net: torch.export.export(net, (EXAMPLE,)).module(),
    ],
    ids=["traced", "exported"],
)
def test_a_graph_recorded_in_training_mode_is_refused(record, layers):
    net = record(above_three()[layers])
    before = state_of(net)
    with pytest.raises(dp.InputError, match=r"in training mode.*net.eval\(\) before"):
        dp.simulate(net, env=gym.make_vec("DelayPower-v0", 2), steps=64)
    assert state_of(net) == before


class Alternating(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("in_place", torch.zeros(1))
        self.register_buffer("replaced", torch.zeros(1))
        self.calls = 0

    def forward(self, seen):
        self.in_place.add_(1)
        self.replaced = self.replaced + 1
        self.calls += 1
        return (2 * ((self.in_place + self.replaced + self.calls) % 2)).expand(len(seen))


@pytest.mark.parametrize("kind", ["eager", "scripted"])
def test_memory_lasts_through_a_run_and_no_longer(kind):
    net = KINDS[kind](Alternating())
    link = {"arrivals": [0, 1], "channel": {"kind": "discrete", "gains": [1], "probs": [1]}}
    assert dp.simulate(net, env=gym.make("DelayPower-v0", link=link), steps=640).delay == pytest.approx(1.5)
    with pytest.raises(dp.InputError, match="no exact score"):
        dp.evaluate(net)
    assert net.in_place == net.replaced == net.calls == 0


@pytest.mark.slow
def test_an_export_with_a_batch_of_one():
    program = torch.export.export(above_three().eval(), (EXAMPLE[:1],))
    assert dp.evaluate(program, grid=16).gap == pytest.approx(0.0607, abs=5e-5)
    assert dp.simulate(program.module(), steps=200) == dp.simulate(
        lambda seen: 2 * int(seen[1] > 3), steps=200
    )


@pytest.mark.parametrize("precision", [torch.bfloat16, torch.float16])
def test_half_precision(precision):
    net = above_three()[1].to(precision)
    # Gains are rounded, so the switch lies half a step above 3.
    expected = dp.ThresholdPolicy(None, [3 + torch.finfo(precision).eps], [0, 2])
    assert dp.evaluate(net).gap == pytest.approx(dp.evaluate(expected).gap, rel=1e-5)
    drawing = torch.nn.Sequential(net, torch.nn.Softmax(-1))
    gaps = [dp.simulate(each, sampled=True, steps=3_200).gap for each in (drawing, deepcopy(drawing).float())]
    assert gaps[0] == pytest.approx(gaps[1], rel=0.05)
