"""delaypower plot"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from delaypower.cli import options, output


def plot(
    runs: Annotated[list[Path], Argument(help="Run folders of one link. The maps show the first.")],
    out: Annotated[Path, Option(help="The folder for the pictures.")] = Path("pictures"),
    force: options.Force = False,
) -> None:
    """Draw several runs together: their gaps against steps, and their points on the frontier."""
    from delaypower.eval.plots.picture_files import check_replaceable
    from delaypower.eval.plots.run_pictures import NAMES, draw_runs
    from delaypower.train.runs.folders import load_run

    for name in NAMES:
        check_replaceable(out / name, force)
    for path in draw_runs([load_run(folder) for folder in runs], out):
        output.say(f"Wrote {path}")
