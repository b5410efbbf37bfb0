"""The names that users' pickles and Stable-Baselines3 zips hold, of what has since moved or been renamed."""

import io
import pickle
from typing import Any

MOVED = {
    "delaypower.baselines.optimum.solving": "delaypower.baselines.solving.solve",
    "delaypower.baselines.paper.derandomization": "delaypower.eval.probing.derandomization",
    "delaypower.baselines.paper.lp": "delaypower.baselines.lp_solver.lp",
    "delaypower.baselines.scoring.exact": "delaypower.eval.scoring.exact",
    "delaypower.baselines.scoring.latencies": "delaypower.eval.scoring.latencies",
    "delaypower.baselines.scoring.simulation": "delaypower.eval.scoring.simulation",
    "delaypower.baselines.scoring.structures": "delaypower.eval.scoring.structures",
    "delaypower.baselines.solver.frontiers": "delaypower.baselines.link_solver.frontiers",
    "delaypower.baselines.solver.results": "delaypower.baselines.results",
    "delaypower.eval.benchmark.running": "delaypower.train.benchmark.running",
    "delaypower.eval.plots.results": "delaypower.plotting",
    "delaypower.train.runs.curve": "delaypower.eval.records.curve",
    "delaypower.train.runs.run": "delaypower.eval.records.run",
    "delaypower.train.scripts.shared_ppo": "delaypower.train.scripts.plain_ppo",
    "delaypower.train.heads.worth": "delaypower.train.heads.marginal_values",
}
RENAMED = {
    "Worth": "MarginalValues",
    "WorthPolicy": "MarginalValuePolicy",
    "MaskableWorthPolicy": "MaskableMarginalValuePolicy",
    "WorthQPolicy": "MarginalValueQPolicy",
}
REPLACED = {"plain_ppo.Standardised", "plain_ppo.AverageRewardBuffer", "shared_ppo.SharedNetwork"}


class Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}".removeprefix("delaypower.train.scripts.") in REPLACED:
            module = "delaypower.train.saved.old_networks"
        name = RENAMED.get(name, name) if module.startswith("delaypower.train.heads.") else name
        return super().find_class(MOVED.get(module, module), name)


def loads(pickled: bytes) -> Any:
    return Unpickler(io.BytesIO(pickled)).load()
