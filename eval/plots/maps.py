"""The one place that chooses how the policies of a link or a cell are drawn."""

from collections.abc import Sequence
from typing import Any, Protocol

from matplotlib.figure import FigureBase

from delaypower.envs.model.link import Link
from delaypower.envs.model.system import System
from delaypower.eval.plots.cell_maps import CellMaps
from delaypower.eval.plots.policy_maps import PolicyMaps


class Maps(Protocol):
    width: float  # of one policy's picture, in inches
    frame_width: float  # of the animation
    has_frontier: bool
    checkpoints: int  # how many fit side by side
    reference_panels: int  # drawn before those that are given

    def draw(self, figure: FigureBase, panels: Sequence[tuple[str, Any]], per_row: int = 4) -> None: ...


def maps_for(system: System, lam: float) -> Maps:
    return PolicyMaps(system, lam) if isinstance(system, Link) else CellMaps(system, lam)
