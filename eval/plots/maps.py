"""The one place that chooses how the policies of a link or a cell are drawn."""

from delaypower.envs.model.link import Link
from delaypower.envs.model.system import System
from delaypower.eval.plots.cell_maps import CellMaps
from delaypower.eval.plots.policy_maps import PolicyMaps

# Each has `draw`, `chances_of` and `colours`; the `width` of one policy's picture and the `frame_width` of
# the animation, in inches; how many `checkpoints` fit side by side; the `reference_panels` that it draws
# first; `has_frontier`; and the `stretch` of its height that it needs.
Maps = PolicyMaps | CellMaps


def maps_for(system: System, lam: float) -> Maps:
    return PolicyMaps(system, lam) if isinstance(system, Link) else CellMaps(system, lam)
