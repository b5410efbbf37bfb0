"""The networks of our own algorithms as policy files: arrays and a description, which run no code."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from delaypower.baselines.policies.cell_policies import checked_array
from delaypower.baselines.policies.stored import NETWORK, POLICY_VERSION
from delaypower.common import files
from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.common.generators import global_generators_kept
from delaypower.envs.families import family_of
from delaypower.envs.model.objective import objective_for
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.probing.origins import Origin, record_origin
from delaypower.eval.records.run import Run
from delaypower.train.frames import Frames, Stacked
from delaypower.train.lagrangian import Dialled, Lagrangian

# By the name in a file: the module and the class, which is built from a vector environment and a width.
KINDS = {
    "plain-ppo": ("delaypower.train.scripts.plain_ppo", "PlainNetwork"),
    "shared-ppo": ("delaypower.train.scripts.plain_ppo", "SharedNetwork"),
    "plain-dqn": ("delaypower.train.scripts.plain_dqn", "QNetwork"),
}
STOCK = {"stock-ppo": "PPO", "stock-dqn": "DQN"}  # Stable-Baselines3's, with their default networks
MOST_WIDTH, WHITENING = 4_096, ("means", "weights")


def description_of(run: Run) -> dict[str, Any] | None:
    """None unless the run's model is one of ours."""
    network, parts = run.model, dict[str, Any]()
    if isinstance(network, Stacked):
        parts["frames"] = {name: getattr(network.whitening, name).tolist() for name in WHITENING}
        network = network.inner
    if isinstance(network, Dialled):
        parts |= {"dials": network.dials.tolist(), "safety_test": network.safety_test}
        network = network.inner
    names = {place: name for name, place in KINDS.items()}
    if not run.agent and run.algo in STOCK:
        network, parts["algo"] = network.policy, run.algo
    elif (name := names.get((type(network).__module__, type(network).__name__))) and not run.needs_env:
        parts |= {"algo": name, "width": network.width}
    else:
        return None
    # The shortest digits that give each number back.
    weights = {
        key: each.cpu().numpy().astype(str).astype(float) for key, each in network.state_dict().items()
    }
    parts["weights"] = {key: each.tolist() for key, each in weights.items()}
    return {"link": run.link.to_dict(), "lam": run.lam, "bounds": run.bounds, "kind": NETWORK, "parts": parts}


def read_network(path: Path) -> Any:
    stored = files.read_document(path, "policy", POLICY_VERSION)
    require("train", "opening a network")
    import torch

    with files.blaming(path), global_generators_kept():
        link, parts = system_from_dict(stored["link"]), stored["parts"]
        aim = objective_for(link, **stored["bounds"] or {"lam": stored["lam"]}).keywords
        envs: Any = family_of(link).vector(1, link, **aim)
        if "frames" in parts:
            envs = stacked = Frames(envs, np.shape(parts["frames"]["means"])[-1])
            for name in WHITENING:
                shape = getattr(stacked.whitening, name).shape
                setattr(stacked.whitening, name, checked_array(name, parts["frames"][name], shape))
        envs = Lagrangian(envs) if "dials" in parts else envs
        policy = _untrained(parts, envs)
        network = policy.policy if parts["algo"] in STOCK else policy
        shapes = {key: tuple(each.shape) for key, each in network.state_dict().items()}
        weights = {key: checked_array(key, parts["weights"][key], shape) for key, shape in shapes.items()}
        network.load_state_dict({key: torch.tensor(np.float32(each)) for key, each in weights.items()})
        if "dials" in parts:
            policy = envs.with_dials(policy, checked_array("dials", parts["dials"], envs.cost_limits.shape))
            policy.safety_test = parts["safety_test"]
        policy = stacked.with_memory(policy) if "frames" in parts else policy
    record_origin(policy, Origin(link, stored["lam"], stored["bounds"], ()))
    return policy


def _untrained(parts: dict[str, Any], envs: Any) -> Any:
    if (algo := parts["algo"]) in STOCK:
        kind, env = getattr(import_module("stable_baselines3"), STOCK[algo]), family_of(envs.link).single
        return kind("MlpPolicy", env(envs.link, envs.lam), device="cpu")
    if algo not in KINDS:
        raise InputError(f"algo: must be one of {', '.join([*KINDS, *STOCK])}, not {algo!r:.60}")
    module, name = KINDS[algo]
    return getattr(import_module(module), name)(
        envs, whole("width", parts["width"], least=1, most=MOST_WIDTH)
    )
