"""The look that all pictures share. Colours are Okabe and Ito's, which colour-blind readers tell apart."""

import io
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from delaypower.common import files
from delaypower.common.errors import InputError
from delaypower.eval.plots.picture_files import MARK

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = "osD^vPX*"
GREY = "#555555"
FORMATS = (".png", ".pdf", ".svg")

_SETTINGS: Any = {
    "text.parse_math": False,  # a user's name may hold dollar signs
    "text.usetex": False,
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": False,
    "legend.frameon": False,
    "legend.fontsize": 10,
    "svg.fonttype": "none",
    "svg.hashsalt": "delaypower",
}
UNDECIDED = np.full(3, 0.55)


class _Figure(Figure):
    def savefig(self, fname: Any, **keywords: Any) -> None:
        """With our mark, and with TrueType fonts, since journals refuse Matplotlib's default, Type 3."""
        if f".{keywords.get('format') or str(fname).rpartition('.')[2]}".lower() in FORMATS:
            keywords["metadata"] = {"Creator": MARK} | (keywords.get("metadata") or {})
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **keywords)

    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only after pyplot has been started."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    """A figure in our style. Save it inside the block, since tick labels are made on drawing."""
    with matplotlib.rc_context(_SETTINGS):
        yield _Figure((width, height), dpi=120, layout="constrained", facecolor="white")


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a picture's name must end in {', '.join(FORMATS)}")


def save(figure: Figure, path: Path) -> None:
    check_format(path)
    with files.replacing(path) as scratch:
        laid_out(figure).savefig(scratch)


def laid_out(figure: Figure) -> Figure:
    """For good, or saving would draw it twice."""
    if figure.axes and (engine := figure.get_layout_engine()):
        engine.execute(figure)
        figure.set_layout_engine(None)
    return figure


def series(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def log_ticks(axis: Axis, label: Any = "{:g}".format) -> None:
    """Plain numbers on a log axis, more of them when it spans few decades."""
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high > 60 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 4, 5, 6, 8)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: label(value)))
    axis.set_minor_locator(NullLocator())  # they take longer to draw than all the rest


def note_cuts(axes: Axes, values: Any, least: float, most: float, label: Any) -> None:
    """Say so if some of these values were drawn at `least` or `most`, and not where they belong."""
    for is_cut, end, height in ((min(values) < least, least, 0.0), (max(values) > most, most, 1.0)):
        if is_cut:
            low, high = axes.get_ylim()
            room = (high / low) ** 0.13
            axes.set_ylim(*((low, end * room) if height else (end / room, high)))
            place: Any = {"va": "top" if height else "bottom", "transform": axes.transAxes}
            axes.text(0.02, height, f"cut off at {label(end)}", color=GREY, fontsize="small", **place)


def name_lines(axes: Axes, names: Iterable[str]) -> None:
    if any(names := list(names)):
        axes.legend(axes.get_lines(), names)


def panel_grid(figure: Any, titles: Sequence[str], per_row: int) -> Any:
    """Axes side by side that share their vertical axis. A long title is folded to its panel's width."""
    columns = min(len(titles), per_row)
    grid = figure.subplots(-(-len(titles) // columns), columns, sharey=True, squeeze=False)
    width = int(figure.bbox.width / figure.dpi * 9.5 / columns)
    for axes, title in zip(grid.flat, titles, strict=False):
        axes.set_title("\n".join(folded(line, width) for line in title.splitlines()))
    for axes in grid.flat[len(titles) :]:
        axes.set_visible(False)
    return grid


def folded(name: str, width: int, lines: int = 2) -> str:
    """Too long a name loses its middle, since paths and agents differ at their ends."""
    if len(name) > width * lines:
        half = (width * lines - 1) // 2
        name = f"{name[:half]}…{name[-half:]}"
    return "\n".join(textwrap.wrap(name, width, break_on_hyphens=False))


def blend(chances: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """`[…, action]` chances as RGB. Without the grey, a toss between 0 and 2 would look like a sure 1."""
    chances = chances / chances.sum(axis=-1, keepdims=True)
    doubt = np.minimum(1.5 * (1 - chances.max(axis=-1, keepdims=True)), 0.9)
    return ((1 - doubt) * (chances @ colours) + doubt * UNDECIDED).clip(0, 1)


def undecided_key(maps: list[np.ndarray]) -> list[Patch]:
    """A legend entry, if any of these maps needs it."""
    is_needed = any((each.max(axis=-1) < 0.9 * each.sum(axis=-1)).any() for each in maps)
    return [Patch(color=tuple(UNDECIDED), label="undecided")] * is_needed
